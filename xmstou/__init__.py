from xmstou._checks import XmstouWarning
from xmstou.model import *
from xmstou import accessor
from xmstou.axes import grid
