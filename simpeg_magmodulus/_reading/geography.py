"""Map projections, grid north and the International Geomagnetic Reference Field."""

import datetime
import re
from typing import Any

import numpy as np
import ppigrf
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import ProjError

from .notes import Notes
from .stations import Field

WGS84 = "EPSG:4326"
Date = datetime.date | np.datetime64 | str | float


def parse_crs(crs: Any) -> CRS:
    """Read a coordinate system that is geographic, or projected in metres east and north."""
    try:
        system = CRS.from_user_input(crs).to_2d()
    except ProjError:
        raise ValueError(
            f"crs {crs!r} is not a known coordinate system. Give a code such as EPSG:32754."
        ) from None
    units = {axis.unit_name for axis in system.axis_info}
    if system.is_geographic and units == {"degree"}:
        return system
    directions = {axis.direction for axis in system.axis_info}
    mirrored = "west" in directions or directions == {"east", "south"}
    if not system.is_projected or units != {"metre"} or mirrored:
        raise ValueError(
            f"crs {crs!r} ({system.name}) does not measure metres east and north. Use a projection "
            "that does, such as a UTM zone."
        )
    return system


def utm_for(longitude: np.ndarray, latitude: np.ndarray) -> CRS:
    """Give the UTM zone, or polar stereographic projection, of the middle of some points."""
    step = len(longitude) // 10_000 + 1
    east = np.angle(np.exp(1j * np.radians(longitude[::step])).mean(), deg=True)  # spans 180° too
    north = latitude.mean()
    zone = 61 if not -80 <= north <= 84 else int((east + 180) // 6) % 60 + 1
    return CRS.from_epsg((32600 if north >= 0 else 32700) + zone)


def check_degrees(longitude: np.ndarray, latitude: np.ndarray, lines: np.ndarray) -> None:
    """Refuse longitudes and latitudes that are not on the globe."""
    outside = (np.abs(longitude) > 360) | (np.abs(latitude) > 90)
    if outside.any():
        row = outside.argmax()
        raise ValueError(
            f"Line {lines[row]} has longitude {longitude[row]:.10g} and latitude "
            f"{latitude[row]:.10g}, which is not on the globe. They must be decimal degrees; check "
            "that the columns are not swapped or in metres."
        )


def transform(x: Any, y: Any, source: Any, target: Any) -> tuple[Any, Any]:
    """Convert coordinates, easting or longitude first, from one system to another."""
    try:
        return Transformer.from_crs(source, target, always_xy=True).transform(x, y, errcheck=True)
    except ProjError:
        raise ValueError(
            f"Points near ({np.mean(x):.10g}, {np.mean(y):.10g}) cannot be converted from "
            f"{CRS(source).name} to {CRS(target).name}. Check crs and the coordinate columns."
        ) from None


def grid_declination(
    declination: float, easting: float, northing: float, crs: CRS, notes: Notes
) -> float:
    """Turn a declination from true north into one from grid north at a point, in degrees."""
    step = 100.0
    longitude, latitude = transform(easting, northing, crs, WGS84)
    ahead = Geod(ellps="WGS84").fwd(longitude, latitude, 0, step)[:2]
    east, north = np.subtract(
        transform(*ahead, WGS84, crs), transform(longitude, latitude, WGS84, crs)
    )
    stretch = np.hypot(east, north) / step - 1
    if abs(stretch) > 0.01:
        notes.warn(
            f"{crs.name} changes lengths by {stretch:+.1%} at the survey, and so the sizes and "
            "depths of bodies. Give a local projection as crs."
        )
    corrected = float((declination + np.degrees(np.arctan2(east, north)) + 180) % 360 - 180)
    notes.add(
        f"The declination of {declination:.2f}° from true north is {corrected:.2f}° from grid "
        "north, which is the one used."
    )
    return corrected


def parse_date(date: Date) -> datetime.datetime:
    """Read a date given as such, as year-month-day or as a decimal year."""
    text = str(date).strip()
    try:
        if re.fullmatch(r"\d{4}(\.\d*)?", text):
            start = datetime.datetime(int(text[:4]), 1, 1)
            return start + datetime.timedelta(days=365.25 * (float(text) % 1))
        text += "-15" if re.fullmatch(r"\d{4}-\d\d", text) else ""
        return datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        raise ValueError(
            f"date {date!r} is not understood. Write year-month-day, as in 1990-07-01, or a "
            "decimal year."
        ) from None


def reference_field(date: datetime.datetime, location: np.ndarray, crs: CRS, notes: Notes) -> Field:
    """Give the IGRF's strength (nT), inclination and true declination (degrees) at a point."""
    epochs = ppigrf.ppigrf.read_shc()[0].index
    if not epochs[0] <= date <= epochs[-1]:
        raise ValueError(
            f"The IGRF covers {epochs[0].date()} to {epochs[-1].date()}, not {date.date()}. "
            "Correct date, or give field."
        )
    longitude, latitude = transform(location[0], location[1], crs, WGS84)
    components = ppigrf.igrf(longitude, latitude, location[2] / 1000, date)
    east, north, up = (component.item() for component in components)
    horizontal = np.hypot(east, north)
    field = (
        float(np.hypot(horizontal, up)),
        float(np.degrees(np.arctan2(-up, horizontal))),
        float(np.degrees(np.arctan2(east, north))),
    )
    notes.add(
        f"The field is the IGRF on {date.date()} at longitude {longitude:.3f}°, latitude "
        f"{latitude:.3f}°: {describe_field(field)}."
    )
    return field


def describe_field(field: Field) -> str:
    """Write out a field's strength, inclination and declination."""
    return f"{field[0]:,.0f} nT, inclination {field[1]:.2f}°, declination {field[2]:.2f}°"
