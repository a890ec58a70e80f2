from xmstou._checks import XmstouWarning
from xmstou.model import *
