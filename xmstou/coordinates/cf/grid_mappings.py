"""Makes a CRS of a grid mapping's attributes, as appendix F of the CF conventions defines them.

`pyproj.CRS.from_cf` builds the CRS. It assumes a value for most parameters that are missing, and
reads some others otherwise than CF does, so it gets attributes that are complete and restated.
`_MAPPINGS` lists what each mapping needs, and how it is restated.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_Attributes = dict[str, Any]

_PARALLEL = "standard_parallel"
_LATITUDE = "latitude_of_projection_origin"
_LONGITUDE = "longitude_of_projection_origin"
_MERIDIAN = "longitude_of_central_meridian"
_OLD_LONGITUDE = "straight_vertical_longitude_from_pole"
_SCALE = "scale_factor_at_projection_origin"
_MERIDIAN_SCALE = "scale_factor_at_central_meridian"
_HEIGHT = "perspective_point_height"
_AZIMUTH = "azimuth_of_central_line"
_POLE = "grid_north_pole_latitude", "grid_north_pole_longitude"
_OFFSETS = "false_easting", "false_northing"
_FIGURE = "earth_radius", "semi_major_axis", "semi_minor_axis", "inverse_flattening"
_GREENWICH = {"prime_meridian_name": "Greenwich", "longitude_of_prime_meridian": 0.0}

# Files mix up the names within each group, which mean the same in every mapping.
_SYNONYMS = (_LONGITUDE, _MERIDIAN, _OLD_LONGITUDE), (_SCALE, _MERIDIAN_SCALE)
_NUMBERS = {_PARALLEL, _LATITUDE, _HEIGHT, _AZIMUTH}.union(*_SYNONYMS, _POLE, _OFFSETS, _FIGURE)
_NUMBERS |= {"longitude_of_prime_meridian", "north_pole_grid_longitude"}

# In metres. An offset beyond half the equator is not needed to make x or y positive. Larger false
# eastings begin with the number of a zone, up to 64, and end in 250 or 500 km.
_LARGEST_OFFSET = 20.04e6
_ZONE_EASTINGS = {1e6 * zone + rest for zone in range(65) for rest in (250e3, 500e3)}


def as_crs(attributes: Mapping[str, Any], metres: float) -> Any:
    """Return pyproj's CRS for x and y in units of so many `metres`, or raise a `ValueError`."""
    name = str(attributes["grid_mapping_name"]).strip()
    if name not in _MAPPINGS:
        raise ValueError(f"{name!r} is no projection of the CF conventions")
    needed, restated = _MAPPINGS[name]
    given = _with_numbers(attributes) | {"grid_mapping_name": name}
    if name == "polar_stereographic":
        _refuse_two_longitudes(given)
    for synonyms in _SYNONYMS:
        if present := [key for key in synonyms if key in given]:
            given = dict.fromkeys(synonyms, given[present[0]]) | given
    _require(given, *needed)
    given = {key: value for key, value in (given | restated(given)).items() if value is not None}
    return _on_its_figure(_with_offsets_in_metres(given, metres))


def _with_numbers(attributes: Mapping[str, Any]) -> _Attributes:
    """Return the attributes with a float for each number, and a list of the parallels."""
    result = dict(attributes)
    for key in result.keys() & _NUMBERS:
        value = result[key]
        words = value.replace(",", " ").split() if isinstance(value, str) else value
        numbers = np.ravel(words).astype(float)
        if not (1 <= numbers.size <= 1 + (key == _PARALLEL) and np.isfinite(numbers).all()):
            raise ValueError(f"its {key} cannot be {value!r}")
        result[key] = numbers.tolist() if key == _PARALLEL else numbers.item()
    return result


def _require(given: _Attributes, *keys: str) -> None:
    if missing := [key for key in keys if key not in given]:
        raise ValueError(f"it lacks {' and '.join(missing)}")


def _refuse_two_longitudes(given: _Attributes) -> None:
    longitudes = [given[key] for key in (_LONGITUDE, _OLD_LONGITUDE) if key in given]
    if longitudes and abs(math.remainder(longitudes[0] - longitudes[-1], 360)) > 1e-4:
        raise ValueError(f"its {_LONGITUDE} and its {_OLD_LONGITUDE} differ")


def _with_offsets_in_metres(given: _Attributes, metres: float) -> _Attributes:
    """CF gives the false easting and northing in the unit of x and y, and pyproj takes metres."""
    offsets = {key: given.get(key, 0.0) for key in _OFFSETS}
    largest = max(map(abs, offsets.values()))
    if given["grid_mapping_name"] == "geostationary" and largest < 1:
        metres = given[_HEIGHT]  # scan angles in radians, as x and y were before they were read
    elif largest * metres > _LARGEST_OFFSET and largest * metres not in _ZONE_EASTINGS:
        metres = 1.0  # x and y were converted from metres, and the mapping was not
    return given | {key: offset * metres for key, offset in offsets.items()}


def _on_its_figure(given: _Attributes) -> Any:
    """Return the CRS on the stated figure of the Earth, which pyproj lets any datum overrule."""
    import pyproj

    stated = {key: given[key] for key in _FIGURE if key in given}
    given = {key: value for key, value in given.items() if key not in _FIGURE}
    major = stated.get("semi_major_axis", stated.get("earth_radius"))
    if major is None:
        if stated:
            raise ValueError("it lacks semi_major_axis")
        return pyproj.CRS.from_cf(given)

    inverse_flattening = stated.get("inverse_flattening") or math.inf
    minor = stated.get("semi_minor_axis", major * (1 - 1 / inverse_flattening))
    # Ten metres allow for rounded numbers, and tell a sphere from an ellipsoid.
    if abs(stated.get("earth_radius", minor) - minor) > 10:
        raise ValueError("it gives both an earth_radius and another ellipsoid")
    given |= {"semi_major_axis": major, "semi_minor_axis": minor}
    if given.keys().isdisjoint(_GREENWICH):
        given |= _GREENWICH  # pyproj's search for this default is slow
    system = pyproj.CRS.from_cf(given)
    figure: Any = system.ellipsoid
    if max(abs(figure.semi_major_metre - major), abs(figure.semi_minor_metre - minor)) > 10:
        return pyproj.CRS.from_cf(given | {"horizontal_datum_name": None})
    return system


def _as_given(given: _Attributes) -> _Attributes:
    return {}


def _cone(given: _Attributes) -> _Attributes:
    """A cone with one parallel touches there. Pyproj would move its origin, or add the equator."""
    first, *others = given[_PARALLEL]
    if given.get(_SCALE, 1.0) != 1:
        raise ValueError(f"the CF conventions give a cone no {_SCALE}")
    # Lambert's cone with one parallel has its origin there by default.
    if others:
        _require(given, _LATITUDE)
    return {_PARALLEL: [first, given[_PARALLEL][-1]], _LATITUDE: given.get(_LATITUDE, first)}


def _cylinder(given: _Attributes) -> _Attributes:
    return _one_scale(given, lambda parallel: math.cos(math.radians(parallel)))


def _equal_area_cylinder(given: _Attributes) -> _Attributes:
    """Pyproj turns a scale factor `k` into a parallel on WGS 84, whatever the figure of the Earth.

    With the eccentricity `e`, that parallel has `sin² = (1 - k²) / (1 - k² e²)`.
    """
    scale = _cylinder(given)
    if scale[_PARALLEL] is not None:
        return scale
    if not 0 < given[_SCALE] <= 1:
        raise ValueError(f"its {_SCALE} must lie between 0 and 1")
    figure = _on_its_figure(given | {"grid_mapping_name": "latitude_longitude"}).ellipsoid
    e_squared = 1 - (figure.semi_minor_metre / figure.semi_major_metre) ** 2
    sine = math.sqrt((1 - given[_SCALE] ** 2) / (1 - given[_SCALE] ** 2 * e_squared))
    return {_PARALLEL: math.degrees(math.asin(sine)), _SCALE: None}


def _polar(given: _Attributes) -> _Attributes:
    """Pyproj knows only the deprecated longitude, and takes the pole from the parallel's sign."""
    scale = _one_scale(given, lambda parallel: (1 + abs(math.sin(math.radians(parallel)))) / 2)
    has_pole = abs(given.get(_LATITUDE, 0.0)) == 90
    if scale[_PARALLEL] is not None and has_pole:
        return scale | {_PARALLEL: math.copysign(scale[_PARALLEL], given[_LATITUDE])}
    if scale[_PARALLEL] is None and not has_pole:
        raise ValueError(f"its {_LATITUDE} must be 90 or -90")
    return scale


def _one_scale(given: _Attributes, scale_for: Callable[[float], float]) -> _Attributes:
    """Keep the parallel or the scale factor. Of both, one must be neutral or repeat the other.

    `scale_for` gives the scale factor at the origin of a sphere whose scale is true at a parallel.
    """
    scale = given.get(_SCALE)
    if _PARALLEL not in given and scale is None:
        raise ValueError(f"it lacks {_PARALLEL} or {_SCALE}")
    implied = [scale_for(parallel) for parallel in given.get(_PARALLEL, [])]
    if scale is not None and set(implied) <= {1.0}:
        return {_PARALLEL: None}
    # An ellipsoid changes the scale factor by less than its flattening, which is 1/298.
    stated = implied[-1] if scale in (None, 1.0) else scale
    if implied[0] != implied[-1] or not math.isclose(stated, implied[0], rel_tol=0.004):
        raise ValueError(f"its {_PARALLEL} and its {_SCALE} give two scales")
    return {_PARALLEL: given[_PARALLEL][0], _SCALE: None}


def _geostationary(given: _Attributes) -> _Attributes:
    """Pyproj ignores the latitude, and the fixed axis beside a sweep axis."""
    if given.get(_LATITUDE, 0.0) != 0:
        raise ValueError(f"its {_LATITUDE} must be 0")
    sweep, fixed = [str(given.get(f"{key}_angle_axis", "")).lower() for key in ("sweep", "fixed")]
    if sweep == fixed or not {sweep, fixed} <= {"x", "y", ""}:
        raise ValueError("it needs a sweep_angle_axis of 'x' or 'y', and the other as fixed axis")
    return {"sweep_angle_axis": sweep or ("x" if fixed == "y" else "y")}


def _oblique(given: _Attributes) -> _Attributes:
    """In PROJ's `omerc` y points north at the origin, and in pyproj along the central line."""
    if given[_AZIMUTH] % 360:
        raise ValueError(
            f"the CF conventions do not say whether x and y turn with its {_AZIMUTH}, so it needs "
            "a crs_wkt"
        )
    return {}


# For each mapping: the parameters that it needs, and a function that restates some. That function
# drops a parameter by giving it the value None.
_MAPPINGS: dict[str, tuple[tuple[str, ...], Callable[[_Attributes], _Attributes]]] = {
    "albers_conical_equal_area": ((_PARALLEL, _MERIDIAN, _LATITUDE), _cone),
    "azimuthal_equidistant": ((_LONGITUDE, _LATITUDE), _as_given),
    "geostationary": ((_LONGITUDE, _HEIGHT), _geostationary),
    "lambert_azimuthal_equal_area": ((_LONGITUDE, _LATITUDE), _as_given),
    "lambert_conformal_conic": ((_PARALLEL, _MERIDIAN), _cone),
    "lambert_cylindrical_equal_area": ((_MERIDIAN,), _equal_area_cylinder),
    "latitude_longitude": ((), _as_given),
    "mercator": ((_LONGITUDE,), _cylinder),
    "oblique_mercator": ((_AZIMUTH, _LONGITUDE, _LATITUDE, _SCALE), _oblique),
    "orthographic": ((_LONGITUDE, _LATITUDE), _as_given),
    "polar_stereographic": ((_LONGITUDE,), _polar),
    "rotated_latitude_longitude": (_POLE, _as_given),
    "sinusoidal": ((_LONGITUDE,), _as_given),
    "stereographic": ((_LONGITUDE, _LATITUDE, _SCALE), _as_given),
    "transverse_mercator": ((_MERIDIAN, _LATITUDE, _MERIDIAN_SCALE), _as_given),
    "vertical_perspective": ((_LONGITUDE, _LATITUDE, _HEIGHT), _as_given),
}
