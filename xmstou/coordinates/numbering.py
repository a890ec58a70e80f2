"""Numbers the sensors that share a place, in a way that survives reordering and subsetting.

A sensor is recognised by its name: its `timeseries_id` (CF, section 9.5), or else its label along
the stations' dimension. Without distinct names it is recognised by its order among the stations at
its place, which works only if all of them are present. Any other station at that place counts as a
new sensor.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from xmstou._types import Floats, Ints
from xmstou.coordinates import colocation
from xmstou.coordinates.axis import in_unit
from xmstou.coordinates.cf import rules
from xmstou.coordinates.colocation import NO_MATCH
from xmstou.coordinates.coordinates import Coordinates
from xmstou.coordinates.sensors import ALONE, Register, SharedPlace
from xmstou.coordinates.slots import COLUMN, ROW


def numbered(coordinates: Coordinates, known: Register | None = None) -> Coordinates:
    """Return the coordinates with their `sensors`. Those that are `known` keep their numbers."""
    if not _are_stations(coordinates):
        return coordinates
    known = known or Register(unit=coordinates.geometry.unit)
    positions = _positions(coordinates, known.unit)
    places = colocation.places_of(positions)
    if places is None and not known.places and coordinates.sensors is None:
        return coordinates

    place_of_station = np.arange(len(positions)) if places is None else places.of_points
    is_shared = np.bincount(place_of_station)[place_of_station] > 1
    error = in_unit(coordinates.geometry.position_error, coordinates.geometry.unit, known.unit)
    entries = _entries_in(known, positions, error)
    names = _names(coordinates)
    numbers = np.full(len(positions), ALONE)
    shared_places = list(known.places)
    for place in np.unique(place_of_station[is_shared | (entries != NO_MATCH)]):
        stations = np.flatnonzero(place_of_station == place)
        position = positions[stations[0]]
        entry = entries[stations[0]]
        names_here = [names[station] for station in stations]
        if entry != NO_MATCH and _belong_to(known.places[entry], position, names_here):
            numbers[stations], shared_places[entry] = _registered(shared_places[entry], names_here)
        elif len(stations) > 1:
            empty = SharedPlace(position=tuple(position.tolist()), names=(), numbers=())
            numbers[stations], new_place = _registered(empty, names_here)
            shared_places.append(new_place)

    if not shared_places:
        return dataclasses.replace(coordinates, sensors=None, register=None)
    register = known._replace(places=tuple(shared_places))
    return dataclasses.replace(coordinates, sensors=numbers, register=register)


def numbered_alike(data: Coordinates, targets: Coordinates) -> tuple[Coordinates, Coordinates]:
    """Number data and targets so that, at one place, equal numbers mean the same sensor.

    The data's numbers do not depend on the targets, so any window of targets shows the same field.
    """
    if data.sensors is None and targets.sensors is None:
        return data, targets
    if _are_stations(data) and _are_stations(targets) and data.in_degrees == targets.in_degrees:
        targets = _numbered_as(data, targets)
    return _without_first_number(data), _without_first_number(targets)


def _numbered_as(data: Coordinates, targets: Coordinates) -> Coordinates:
    """Return the targets with the numbers that their sensors have among the data."""
    unit = data.geometry.unit
    data_positions = _positions(data, unit)
    positions = _positions(targets, unit)
    data_names = _names(data)
    names = _names(targets)
    if names == data_names and np.array_equal(positions, data_positions, equal_nan=True):
        return dataclasses.replace(targets, sensors=data.sensors, register=data.register)

    targets = numbered(targets, data.register)
    if targets.sensors is None or positions.shape[1] != data_positions.shape[1]:
        return targets
    # A sensor may share its place among the targets, and yet be the only one there in the data.
    numbers = targets.sensors.copy()
    stations = colocation.matches(positions, data_positions)
    for target in np.flatnonzero((numbers != ALONE) & (stations != NO_MATCH)):
        station = stations[target]
        is_alone = data.sensors is None or data.sensors[station] == ALONE
        if is_alone and names[target] is not None and names[target] == data_names[station]:
            numbers[target] = ALONE
    return dataclasses.replace(targets, sensors=numbers)


def _without_first_number(coordinates: Coordinates) -> Coordinates:
    """Count sensors from 2, since number 1 would share its noise with a grid point at its place."""
    if coordinates.sensors is None:
        return coordinates
    shifted = np.where(coordinates.sensors == ALONE, ALONE, coordinates.sensors + 1)
    return dataclasses.replace(coordinates, sensors=shifted)


def _are_stations(coordinates: Coordinates) -> bool:
    return coordinates.stations is not None and coordinates.axes[ROW] is None


def _positions(coordinates: Coordinates, unit: str | None) -> Floats:
    """Return the positions on (station, axis), with the heights if those are an axis."""
    assert coordinates.stations is not None
    (positions,) = coordinates.positions(unit)
    heights = coordinates.stations.heights
    return positions if heights is None else np.column_stack([positions, heights.values])


def _names(coordinates: Coordinates) -> list[str | None]:
    """Return each station's name as text, which is the same however the names were stored."""
    labels = coordinates.labels
    dim = coordinates.dims[COLUMN]
    identifiers = [
        name
        for name, variable in labels.variables.items()
        if variable.dims == (dim,) and rules.text(variable, "cf_role") == "timeseries_id"
    ]
    name = identifiers[0] if identifiers else dim
    if name not in labels.variables:
        return [None] * coordinates.shape[COLUMN]
    return [_as_text(label) for label in labels.load(name).values.tolist()]


def _as_text(label: object) -> str:
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return str(label).strip()


def _entries_in(register: Register, positions: Floats, error: float) -> Ints:
    """Return for each station the index of the registered place that it matches, or `NO_MATCH`."""
    registered = np.array([place.position for place in register.places])
    if registered.shape[1:] != positions.shape[1:]:
        return np.full(len(positions), NO_MATCH)
    error += colocation.unrecorded_error(registered)
    return colocation.matches(positions, registered, error)


def _belong_to(place: SharedPlace, position: Floats, names: list[str | None]) -> bool:
    """Tell whether stations that match a place are its sensors, rather than close neighbours."""
    if np.abs(position - place.position).max() <= colocation.rounding(position[None]):
        return True
    return len(names) > 1 or (names[0] is not None and names[0] in place.names)


def _registered(place: SharedPlace, names: list[str | None]) -> tuple[list[int], SharedPlace]:
    """Return the numbers of the stations with these names, and the place with new sensors added."""
    has_names = _are_distinct(names)
    if len(names) == len(place.names) and not (has_names and _are_distinct(place.names)):
        return list(place.numbers), place

    numbers = [ALONE] * len(names)
    newcomers = []
    for turn, name in enumerate(names):
        if has_names and place.names.count(name) == 1:
            numbers[turn] = place.numbers[place.names.index(name)]
        else:
            newcomers.append(turn)
    # New sensors are numbered in the order of their names, which does not depend on the array's
    # order.
    ranked = sorted(newcomers, key=lambda turn: names[turn] or "")
    for number, turn in enumerate(ranked, start=len(place.numbers) + 1):
        numbers[turn] = number
    return numbers, place._replace(
        names=place.names + tuple(names[turn] for turn in newcomers),
        numbers=place.numbers + tuple(numbers[turn] for turn in newcomers),
    )


def _are_distinct(names: Sequence[str | None]) -> bool:
    return None not in names and len(set(names)) == len(names)
