"""Between the data's own scale and that of the stationary field underneath, both ways."""

from xmstou.transforms.scaling import Scaling
from xmstou.transforms.transform import Transform

__all__ = ["Scaling", "Transform"]
