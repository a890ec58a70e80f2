"""Ambit sets: how far a jump reaches as it ages."""

from xmstou.model.ambits.base import AmbitSet
from xmstou.model.ambits.cone import Cone
from xmstou.model.ambits.function import Ambit
from xmstou.model.ambits.power import PowerAmbit

__all__ = ["Ambit", "AmbitSet", "Cone", "PowerAmbit"]
