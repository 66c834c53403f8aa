"""From a file's own coordinates to metres east, north and up in the survey's projection."""

from typing import NamedTuple

import numpy as np
from pyproj import CRS

from . import geography
from .names import is_named
from .notes import Notes
from .stations import Stations

# Eastings and northings agree with the degrees beside them if a turn and a shift bring them within
# this share of the survey's size, and their scale is right to the same share.
_AGREEMENT = 0.05
# Grid north is within this many degrees of true north in any usual projection.
_CONVERGENCE = 10.0
_METRES_A_DEGREE = 111_200.0
_SAMPLE = 2000


class Frame(NamedTuple):
    """How a survey was placed, so that its topography can follow.

    Attributes
    ----------
    projection : pyproj.CRS or None
        The system, in metres, that the stations are now in.
    system : pyproj.CRS or None
        What the coordinates of a file that names no system of its own are taken to be in.
    """

    projection: CRS | None
    system: CRS | None


def locate(stations: Stations, given: CRS | None, notes: Notes) -> Frame:
    """Give the stations eastings and northings in metres, in a projection that suits them.

    That is `given` if it is projected, or else the file's own if it keeps shapes, or else UTM.
    """
    values, system = stations.values, stations.crs or given
    if stations.crs is not None:
        notes.add(f"The file's coordinate system is {stations.crs.name}.")
    _convert_units(stations, system, notes)
    projection = geography.in_metres(given) if given is not None and given.is_projected else None
    if "easting" in values:
        source = geography.in_metres(system) if system is not None and system.is_projected else None
        _check_axes(stations, system if source else None, notes)
        if projection is None and source is not None and "easting" in values:
            plan = values["easting"], values["northing"]
            projection = source
            if not geography.keeps_shapes(source, *map(np.median, plan)):
                projection = geography.utm_for(*geography.transform(*plan, source, geography.WGS84))
    if "easting" not in values:
        _check_degrees(stations)
        projection = projection or geography.utm_for(values["longitude"], values["latitude"])
    _project(stations, system, projection, notes)
    return Frame(projection, given or (system if system and system.is_projected else projection))


def follow(points: Stations, frame: Frame, notes: Notes) -> None:
    """Give the points of another file eastings and northings in a survey's projection."""
    system = points.crs or frame.system
    if "easting" not in points.values:
        _check_degrees(points)
        if frame.projection is None:
            raise ValueError(
                "The file is in longitude and latitude. Give the survey's projection as crs."
            )
    _convert_units(points, system, notes)
    _project(points, system, frame.projection, notes)


def looks_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether coordinates fit on the globe and would span under five metres otherwise."""
    on_globe = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
    return bool(on_globe and 0 < max(np.ptp(x), np.ptp(y)) < 5)


def _convert_units(stations: Stations, system: CRS | None, notes: Notes) -> None:
    """Convert from a system's units whatever the file does not give a unit for."""
    if system is None:
        return
    values = stations.values
    level, up = geography.horizontal_unit(system), geography.vertical_unit(system)
    unstated = [role for role in values if role not in stations.in_metres]
    plan = [role for role in unstated if role in ("easting", "northing")]
    heights = [role for role in unstated if role in ("elevation", "ground", "clearance", "depth")]
    for role in plan:
        values[role] = values[role] * level
    if plan and level != 1:
        notes.add(
            f"Eastings and northings were converted from {system.axis_info[0].unit_name} to m."
        )
    if heights and up is None and level != 1:
        notes.warn(
            f"{system.name} is not in metres and gives no unit for heights, which were taken to be "
            "metres. If they are feet, add a vertical system to crs, as in EPSG:2263+6360."
        )
    if heights and up not in (None, 1):
        for role in heights:
            values[role] = values[role] * (up if role in ("elevation", "ground") else abs(up))
        axis = system.axis_info[2]
        notes.add(f"Heights were converted from {axis.unit_name} ({axis.direction}) to m (up).")


def _project(stations: Stations, system: CRS | None, projection: CRS | None, notes: Notes) -> None:
    values = stations.values
    if projection is None:
        return
    target = f"{projection.name} ({geography.label(projection, short=True)})"
    if "easting" not in values:
        datum = (
            system.to_2d() if system is not None and system.is_geographic else CRS(geography.WGS84)
        )
        plan = geography.transform(values["longitude"], values["latitude"], datum, projection)
        notes.add(
            f"Longitude and latitude, taken to be on {datum.name}, were projected to {target}."
        )
    elif system is not None and system.is_projected and geography.in_metres(system) != projection:
        source = geography.in_metres(system)
        plan = geography.transform(values["easting"], values["northing"], source, projection)
        notes.add(f"The coordinates were projected from {system.name} to {target}.")
    else:
        return
    values["easting"], values["northing"] = plan


def _check_degrees(stations: Stations) -> None:
    longitude, latitude = stations.values["longitude"], stations.values["latitude"]
    if (outside := ~((np.abs(longitude) <= 360) & (np.abs(latitude) <= 90))).any():
        row, place = outside.argmax(), stations.where(outside).removeprefix("on ")
        raise ValueError(
            f"{place.replace('at', 'the node at').capitalize()} has longitude "
            f"{longitude[row]:.10g} and latitude {latitude[row]:.10g}, which is not on the globe. "
            "They must be degrees; check that the columns are not swapped or in metres."
        )


def _check_axes(stations: Stations, system: CRS | None, notes: Notes) -> None:
    """Catch eastings and northings that are exchanged, or are not metres."""
    values, names = stations.values, stations.axis_names
    if names and system is None and looks_like_degrees(values["easting"], values["northing"]):
        x, y = names
        raise ValueError(
            f"Columns {x!r} and {y!r} look like degrees, not metres ({values['easting'][0]:g}, "
            f"{values['northing'][0]:g}). Say which with columns: longitude={x}, latitude={y}, or "
            f"the reverse if {x} is the latitude; or easting={x}, northing={y}."
        )
    if _check_against_degrees(stations, notes):
        return
    if system is not None:
        _check_against_system(stations, system, notes)
    if "easting" not in stations.in_metres and _looks_like_kilometres(values):
        size = max(np.ptp(values["easting"]), np.ptp(values["northing"]))
        notes.warn(
            f"The survey is only {size:.3g} m across, and its coordinates look like kilometres. "
            "They were read as metres. State the unit in the header, as in easting_km or easting_m."
        )


def _exchange(stations: Stations, reason: str, notes: Notes) -> None:
    if stations.axis_names is None:
        notes.warn(f"Check whether the easting and the northing are exchanged: {reason}.")
        return
    values, (x, y) = stations.values, stations.axis_names
    values["easting"], values["northing"] = values["northing"], values["easting"]
    notes.warn(
        f"Column {x!r} was read as the northing and {y!r} as the easting, because {reason}. To "
        f"settle it, give easting={y}, northing={x} in columns, or the reverse."
    )


def _check_against_degrees(stations: Stations, notes: Notes) -> bool:
    """Compare with any longitudes and latitudes in the file, and tell whether those settled it."""
    values = stations.values
    if "longitude" not in values:
        return False
    longitude, latitude = values["longitude"], values["latitude"]
    usable = (np.abs(longitude) <= 360) & (np.abs(latitude) <= 90) & (longitude != 0)
    rows = np.flatnonzero(usable)[:: len(usable) // _SAMPLE + 1]
    if len(rows) < 3:
        return False
    east = (longitude[rows] - longitude[rows[0]] + 180) % 360 - 180
    true = _METRES_A_DEGREE * (
        east * np.cos(np.radians(latitude[rows].mean())) + 1j * latitude[rows]
    )
    x, y = values["easting"][rows], values["northing"][rows]
    fits = [_similarity(true, stated) for stated in (x + 1j * y, y + 1j * x)]
    # One straight line fits either way round, but only one way without a large turn.
    ranks = [
        (miss <= _AGREEMENT, abs(np.angle(ratio, deg=True)) < _CONVERGENCE) for ratio, miss in fits
    ]
    exchanged = bool(ranks[1] > ranks[0])
    if not ranks[exchanged][0]:
        return False
    if abs((scale := abs(fits[exchanged][0])) - 1) > _AGREEMENT:
        found = f"The eastings and northings span {scale:.4g} times the metres that the degrees do"
        if stations.axis_names is None or not usable.all():
            notes.warn(f"{found}. State their unit in the header, or use longitude and latitude.")
        else:
            notes.warn(f"{found}, so the longitudes and latitudes were used in their place.")
            del values["easting"], values["northing"]
    elif exchanged:
        _exchange(stations, "they disagree with the file's latitude and longitude otherwise", notes)
    return True


def _similarity(true: np.ndarray, stated: np.ndarray) -> tuple[complex, float]:
    """Give the scale and turn from one set of points to another, and the share that they miss by.

    Medians of the steps between far rows keep a stray station from deciding.
    """
    half = len(true) // 2
    steps, stated_steps = (points - np.roll(points, half) for points in (true, stated))
    steps = np.append(steps, true - true[len(true) // 3])
    stated_steps = np.append(stated_steps, stated - stated[len(true) // 3])
    far = np.abs(steps) > max(np.median(np.abs(steps)) / 2, 1.0)
    if not far.any():
        return 1, np.inf
    ratios = stated_steps[far] / steps[far]
    ratio = complex(np.median(ratios.real), np.median(ratios.imag))
    return ratio, float(np.quantile(np.abs(ratios - ratio), 0.9) / abs(ratio)) if ratio else np.inf


def _check_against_system(stations: Stations, system: CRS, notes: Notes) -> None:
    x, y = (np.median(stations.values[axis]) for axis in ("easting", "northing"))
    metric, names = geography.in_metres(system), stations.axis_names
    as_read, exchanged = geography.is_within(metric, x, y), geography.is_within(metric, y, x)
    if exchanged and not as_read:
        _exchange(stations, f"only then is the survey in the area of {system.name}", notes)
    elif (
        names and is_named(names[0], "x") and as_read == exchanged and geography.x_is_north(system)
    ):
        _exchange(stations, f"X points north in {system.name}", notes)


def _looks_like_kilometres(values: dict[str, np.ndarray]) -> bool:
    """Tell whether a survey is too small to be real, for its heights or for where it lies."""
    x, y = values["easting"], values["northing"]
    size = max(np.ptp(x), np.ptp(y))
    relief = np.ptp(values["elevation"]) if "elevation" in values else 0.0
    clearance = np.nan_to_num(values.get("clearance", np.zeros(1))).mean()
    # UTM eastings are 160 to 840 km, and few local grids start far from zero in both directions.
    like_utm = 160 < x.min() <= x.max() < 840 and 1000 < y.min() <= y.max() < 10_000 and size < 100
    return bool(
        size > 0 and len(x) > 3 and (size < 3 or like_utm or max(relief, clearance) > 2 * size)
    )
