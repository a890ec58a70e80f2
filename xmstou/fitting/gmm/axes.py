"""Which axes a fitted model has for some data, and which parameters act along each."""

from typing import NamedTuple, Self

from xmstou.coordinates import COLUMN, LEVEL, ROW, TIME, Coordinates
from xmstou.fitting.options import Options

# A trial's lags, speeds and scales lie along x, y and z. These are the slots of the data for them.
SPACE_SLOTS = (COLUMN, ROW, LEVEL)


class ModelAxes(NamedTuple):
    """The axes of a fitted model, and the names of the parameters that belong to them.

    Attributes
    ----------
    names : tuple of str
        The model's name for each space dimension. On the globe, "lon" names both equatorial ones.
    speeds, drifts : tuple of str or None
        The parameter for the speed and for the advection along x, y and z, if there is one. Axes
        may share a speed.
    widths : tuple of str
        The footprint's parameters.
    valid_along : {"time", "space"} or None
        All that one series, or one map, can show.
    station_slot : int or None
        The slot that lists stations. Their order means nothing, so it is no axis of space.
    """

    names: tuple[str, ...]
    speeds: tuple[str | None, ...]
    drifts: tuple[str | None, ...]
    widths: tuple[str, ...]
    valid_along: str | None
    station_slot: int | None

    @classmethod
    def for_data(cls, coordinates: Coordinates, options: Options) -> Self:
        """Return the axes that some data and the options call for."""
        names = coordinates.geometry.embedding
        if coordinates.shape[LEVEL] > 1:
            names = (*names, "z")
        valid_along = None
        if coordinates.shape[TIME] == 1:
            valid_along = "space"
        elif not names:
            valid_along = "time"
        names = names or ("x",)  # a series is one place of a field on a line

        speeds: list[str | None] = []
        drifts: list[str | None] = []
        for axis in (*coordinates.surface.model_axes, "z"):
            exists = axis in names
            speeds.append(_speed_along(axis, coordinates, options) if exists else None)
            drifts.append(f"advection_{axis}" if exists and options.advection else None)

        station_slot = None if coordinates.stations is None else COLUMN
        widths = []
        # A footprint counts grid steps, and stations have those in time only. One map of them
        # has a length instead.
        if options.footprint and station_slot is None and valid_along != "time":
            widths.append("footprint_space")
        if options.footprint and station_slot is not None and valid_along == "space":
            widths.append("footprint_length")
        if options.footprint and valid_along != "space":
            widths.append("footprint_time")
        return cls(
            names=names,
            speeds=tuple(speeds),
            drifts=tuple(drifts),
            widths=tuple(widths),
            valid_along=valid_along,
            station_slot=station_slot,
        )

    @property
    def distinct_speeds(self) -> list[str]:
        """The names of the speeds, each once."""
        return [name for name in dict.fromkeys(self.speeds) if name]

    @property
    def has_angle(self) -> bool:
        """Whether the horizontal speeds may be turned."""
        return "c_x" in self.speeds and "c_y" in self.speeds

    @property
    def held(self) -> dict[str, float]:
        """What one series or one map cannot show, and the value at which it is held."""
        if self.valid_along == "time":
            return {"c": 1.0}
        if self.valid_along == "space":
            return {"rate": 1.0}
        return {}

    @property
    def unidentified(self) -> list[str]:
        """The parameters whose values depend on what is held."""
        if self.valid_along is None:
            return []
        in_time = ["beta", "rate"] if self.valid_along == "space" else []
        return [*in_time, *self.distinct_speeds, "basis_mean", "basis_variance"]


def _speed_along(axis: str, coordinates: Coordinates, options: Options) -> str:
    """Return the name of the speed along an axis that the model has."""
    if axis == "z" and coordinates.geometry.embedding and not coordinates.levels_are_distances:
        return "c_z"  # it has another unit than the horizontal speed
    if options.anisotropy and _count_directions(coordinates) > 1:
        return f"c_{axis}"
    return "c"


def _count_directions(coordinates: Coordinates) -> int:
    """Count the directions in which the data have lags of one unit, so that speeds compare."""
    count = sum(coordinates.shape[slot] > 1 for slot in (ROW, COLUMN))
    if coordinates.stations is not None:
        count += 1  # they fill one slot, but spread over two directions
    if coordinates.shape[LEVEL] > 1 and coordinates.surface.has_parallel_directions:
        count += 1
    return count
