"""Coordinate systems: their units, their axes, their distortion and their grid north."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import ProjError

from .notes import Notes

WGS84 = "EPSG:4326"

_STEP = 100.0  # metres over which a projection's scale and turn are measured
_MOST_STRETCH = 0.01  # of lengths, before a projection is said to distort bodies
_AREA_MARGIN = 3.0  # degrees by which a survey may overstep a projection's area, as across a zone


def parse_crs(crs: Any) -> CRS:
    """Read a coordinate system that is geographic, or projected with axes east and north."""
    try:
        system = CRS.from_user_input(crs)
    except ProjError:
        raise ValueError(
            f"crs {crs!r} is not a known coordinate system. Give a code such as EPSG:32754."
        ) from None
    if system.is_geographic and system.axis_info[0].unit_name == "degree":
        return system
    if not system.is_projected or _is_mirrored(system):
        raise ValueError(
            f"crs {crs!r} ({system.name}) does not measure metres east and north. Use a projection "
            "that does, such as a UTM zone."
        )
    return system


def crs_named(name: str) -> CRS | None:
    """Give the system with exactly this name or EPSG code, or None. PROJ alone would guess."""
    try:
        system = CRS(name)
    except ProjError:
        return None
    return system if name.startswith("EPSG:") or system.name.lower() == name.lower() else None


def registered(system: CRS) -> CRS:
    """Give the EPSG system that a file's definition is equivalent to, or else the definition."""
    code = ((system.source_crs if system.is_bound else None) or system).to_epsg()
    return system if code is None else CRS.from_epsg(code)


def label(system: CRS, short: bool = False) -> str:
    """Give a system's code or, if it has none, its definition or a `short` remark."""
    if short and system.to_authority(min_confidence=100) is None:
        return "which has no code"
    return system.to_string()


def horizontal_unit(system: CRS) -> float:
    """Give the metres in a unit of easting, or 1 for a system in degrees."""
    return system.axis_info[0].unit_conversion_factor if system.is_projected else 1.0


def vertical_unit(system: CRS) -> float | None:
    """Give the metres up in a unit of height, or None if the system has no vertical axis."""
    if len(system.axis_info) < 3:
        return None
    axis = system.axis_info[2]
    return axis.unit_conversion_factor * (-1 if axis.direction == "down" else 1)


@lru_cache(maxsize=16)
def in_metres(system: CRS) -> CRS:
    """Give the same projection in two dimensions and in metres."""
    flat = system.to_2d()
    if horizontal_unit(flat) == 1:
        return flat
    definition = (flat.source_crs if flat.is_bound else flat).to_json_dict()  # type: ignore[union-attr]
    definition.pop("id", None)
    definition["name"] = f"{flat.name} in metres"
    for axis in definition["coordinate_system"]["axis"]:
        axis["unit"] = "metre"
    return CRS(CRS.from_json_dict(definition).to_wkt())


def x_is_north(system: CRS) -> bool:
    """Tell whether the axis that a projection calls X points north, as in Poland and Japan."""
    axes = system.axis_info[:2]
    north = any(axis.abbrev.lower() == "x" and axis.direction == "north" for axis in axes)
    return north and any(axis.direction == "east" for axis in axes)


def is_within(system: CRS, easting: float, northing: float) -> bool:
    """Tell whether a point is in or near the area that a projection is meant for, if it has one."""
    if (area := system.area_of_use) is None:
        return True
    try:
        longitude, latitude = transform(easting, northing, system, WGS84)
    except ValueError:
        return False
    width = (area.east - area.west) % 360 or 360
    along = (longitude - area.west + _AREA_MARGIN) % 360 <= width + 2 * _AREA_MARGIN
    return along and area.south - _AREA_MARGIN <= latitude <= area.north + _AREA_MARGIN


def keeps_shapes(system: CRS, easting: float, northing: float) -> bool:
    """Tell whether bodies near a point would have their true size, shape and handedness."""
    return (
        not _is_mirrored(system)
        and abs(_stretch(_steps(system, easting, northing))) <= _MOST_STRETCH
    )


def _is_mirrored(system: CRS) -> bool:
    directions = {axis.direction for axis in system.axis_info[:2]}
    return "west" in directions or directions == {"east", "south"}


def utm_for(longitude: np.ndarray, latitude: np.ndarray) -> CRS:
    """Give the UTM zone, or polar stereographic projection, of the middle of some points."""
    step = len(longitude) // 10_000 + 1
    east = np.angle(np.exp(1j * np.radians(longitude[::step])).mean(), deg=True)  # spans 180° too
    north = latitude.mean()
    zone = 61 if not -80 <= north <= 84 else int((east + 180) // 6) % 60 + 1
    return CRS.from_epsg((32600 if north >= 0 else 32700) + zone)


def transform(x: Any, y: Any, source: Any, target: Any) -> tuple[Any, Any]:
    """Convert coordinates, easting or longitude first, from one system to another."""
    try:
        return Transformer.from_crs(source, target, always_xy=True).transform(x, y, errcheck=True)
    except ProjError:
        raise ValueError(
            f"Points near ({np.mean(x):.10g}, {np.mean(y):.10g}) cannot be converted from "
            f"{CRS(source).name} to {CRS(target).name}. Check crs and the coordinate columns."
        ) from None


def transform_bounds(bounds: Sequence[float], source: CRS, target: CRS) -> list[float]:
    """Give the west, east, south and north edges, in `target`, around an area in `source`."""
    west, east, south, north = bounds
    try:
        transformer = Transformer.from_crs(source.to_2d(), target.to_2d(), always_xy=True)
        west, south, east, north = transformer.transform_bounds(west, south, east, north)
    except ProjError:
        west = np.inf
    if not np.isfinite([west, east, south, north]).all():
        raise ValueError(
            f"The area wanted cannot be converted from {source.name} to {target.name}. Check crs "
            "and window."
        )
    return [west, east, south, north]


def grid_north(easting: float, northing: float, system: CRS, notes: Notes) -> float:
    """Give the degrees that turn an azimuth from true north into one from grid north at a point."""
    steps = _steps(system, easting, northing)
    if abs(stretch := _stretch(steps)) > _MOST_STRETCH:
        notes.warn(
            f"{system.name} changes lengths by {stretch:+.1%} at the survey, and so the sizes and "
            "depths of bodies. Give a local projection as crs."
        )
    return float(np.degrees(np.arctan2(*steps[0])))


def _steps(system: CRS, easting: float, northing: float) -> np.ndarray:
    """Give, as rows, the moves on the map that a step true north and a step true east make."""
    longitude, latitude = transform(easting, northing, system, WGS84)
    start = transform(longitude, latitude, WGS84, system)
    ends = (Geod(ellps="WGS84").fwd(longitude, latitude, azimuth, _STEP)[:2] for azimuth in (0, 90))
    return np.array([np.subtract(transform(*end, WGS84, system), start) for end in ends])


def _stretch(steps: np.ndarray) -> float:
    """Give the largest change of length, as a share, in any direction."""
    return float(max(np.linalg.svd(steps, compute_uv=False) / _STEP - 1, key=abs))
