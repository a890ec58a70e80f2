"""Other names for the search, which `prediction` imports."""

from typing import Self

from xmstou import kriging
from xmstou.coordinates.points import Points
from xmstou.kriging import Exclusion
from xmstou.model import RandomField

__all__ = ["Exclusion", "Search"]


class Search(kriging.Search):
    """See `xmstou.kriging.Search`."""

    @classmethod
    def of(cls, model: RandomField, data: Points, count: int, scattered: bool) -> Self:
        """See `for_data`."""
        return cls.for_data(model, data, count, scattered)

    @property
    def frames(self) -> int:
        """See `frames_in_reach`."""
        return self.frames_in_reach
