"""Stations from the columns of a table."""

import re

import numpy as np

from .columns import ColumnChooser, complete_rows, read_columns
from .coordinates import looks_like_degrees
from .flight_lines import read_flight_lines
from .fluxgate import find_axes, total_field
from .formats import GEM
from .kinds import settle_kind
from .names import is_depth, is_named, mentions
from .notes import Notes, counted
from .source import HEAD_BYTES
from .stations import Stations
from .table import Table
from .units import Unit, length_unit, words

_METRES, _DEGREES = ("easting", "northing"), ("longitude", "latitude")
_DEGREE_WORDS = {"longitude", "latitude", "deg", "degree", "degrees"}
_FOOT = 0.3048
# The ground disagrees with the elevation less the clearance if they are usually this far apart, in
# metres and as a share of the clearance. Trees and the geoid make smaller differences.
_GROUND_GAP, _GROUND_SHARE = 2.0, 0.5


def read_table_stations(
    table: Table,
    chooser: ColumnChooser,
    kind: str | None,
    geographic: bool,
    needs_height: bool,
    notes: Notes,
) -> Stations:
    """Read the stations and their data; `geographic` says that x and y are degrees."""
    chosen = choose_horizontal(table, chooser, geographic)
    chosen |= _choose_vertical(table, chooser, needs_height, notes)
    axes = find_axes(table, chooser)
    chosen |= axes or {"data": chooser.require(table, "data")}
    optional = ["ground", "clearance"] if {"elevation", "depth"} & set(chosen) else []
    needed = [role for role in chosen if role not in (*optional, *axes)] + ["data"] * bool(axes)
    if (position := chooser.find(table, "uncertainty")) is not None:
        chosen["uncertainty"] = position
    stations = stations_from(table, chosen, chooser, notes)
    values = stations.values
    if axes:
        values["data"] = total_field(values, notes)
    if {"elevation", "ground"} <= set(chosen) and not {"ground", "clearance"} & set(chooser.given):
        _check_ground(table, chosen, chooser, stations, notes)
    values["row"] = np.arange(len(table.lines))
    if (lines := read_flight_lines(table, chooser, notes)) is not None:
        values["line"] = lines
    for role in (role for role in needed if role != "data"):
        _fill_slow_channel(values, role, notes)
    stations.keep(complete_rows(table, values, needed, notes))
    at = chosen.get("data")
    stations.name, unit = ("total field", "") if at is None else (table.names[at], table.units[at])
    stations.kind, stations.values["data"] = settle_kind(
        stations.name, unit, kind, stations.values["data"], notes
    )
    _drop_lost_positions(stations, notes)
    return stations


def name_gem_degrees(table: Table, text: str, chooser: ColumnChooser, notes: Notes) -> None:
    """Rename X and Y in a GEM magnetometer's export, where in degrees X is the latitude."""
    names = [name.lower() for name in table.names]
    is_gem = {"nt", "sq"} <= set(names) or re.search(GEM, text[:HEAD_BYTES])
    if not (is_gem and {"x", "y"} <= set(names)) or {*_METRES, *_DEGREES} & set(chooser.given):
        return
    positions = [names.index("x"), names.index("y")]
    x, y = table.numbers(positions, Notes(), positions).T
    fixed = np.abs(x) + np.abs(y) > 0
    if fixed.any() and looks_like_degrees(y[fixed], x[fixed]) and (1000 * x[fixed] % 1).any():
        table.names[positions[0]], table.names[positions[1]] = "latitude", "longitude"
        notes.add(
            "X was read as the latitude and Y as the longitude, as GEM instruments write them. If "
            "they are not, name them in columns."
        )


def _check_ground(
    table: Table, chosen: dict[str, int], chooser: ColumnChooser, stations: Stations, notes: Notes
) -> None:
    """Compare the ground with a measured clearance. A "surface" may be the one planned to fly."""
    try:
        at = chooser.require(table, "clearance")
        clearance = read_columns(table, {"clearance": at}, Notes())["clearance"]
    except ValueError:  # it is only a check
        return
    values = stations.values
    gaps = values["ground"] - (values["elevation"] - clearance)
    if not (known := ~np.isnan(gaps)).any():
        return
    gap, usual = np.median(gaps[known]), np.median(clearance[known])
    if usual <= 0 or abs(gap) <= max(_GROUND_GAP, _GROUND_SHARE * usual):
        return
    ground = table.names[chosen["ground"]]
    found = (
        f"Column {table.label(chosen['ground'])} and the elevation less {table.label(at)} disagree "
        f"on the ground by {abs(gap):.0f} m"
    )
    if is_named(ground, "surface(elevation|elev|level|z)?") and abs(gap / usual - 1) < 0.5:
        values["clearance"] = clearance
        stations.in_metres |= (
            {"clearance"} if length_unit(table.names[at], table.units[at]) else set()
        )
        del values["ground"]
        notes.warn(
            f"{found}. The first lies at the sensor, like a planned drape, so the second was used. "
            f"Give clearance={table.names[at]} or ground={ground} in columns to settle it."
        )
    else:
        notes.warn(
            f"{found}. The first was used. Check their units and datums, and give ground={ground} "
            f"or clearance={table.names[at]} in columns to settle it."
        )


def stations_from(
    table: Table, chosen: dict[str, int], chooser: ColumnChooser, notes: Notes
) -> Stations:
    """Read the chosen columns, with what the table says of their units and coordinate system."""
    values = read_columns(table, chosen, notes) | {"file_line": table.lines}
    units = {role: length_unit(table.names[at], table.units[at]) for role, at in chosen.items()}
    stations = Stations(values, crs=table.crs, in_metres={role for role in units if units[role]})
    if "easting" in chosen:
        _check_plan_unit(table, chosen, units, notes)
        if not set(_METRES) & set(chooser.given):
            stations.axis_names = table.names[chosen["easting"]], table.names[chosen["northing"]]
        # Degrees beside the eastings and northings are only a check on them, so may be unreadable.
        spare = [chooser.candidates(table, role)[:1] for role in _DEGREES]
        if all(spare):
            positions = [found[0] for found in spare]
            try:
                degrees = table.numbers(positions, Notes(), positions)
            except ValueError:
                return stations
            values["longitude"], values["latitude"] = degrees.T
    return stations


def _check_plan_unit(
    table: Table, chosen: dict[str, int], units: dict[str, Unit | None], notes: Notes
) -> None:
    at, unit = chosen["easting"], units["easting"]
    if unit is None and _DEGREE_WORDS & set(words(f"{table.names[at]} {table.units[at]}")):
        raise ValueError(
            f"Column {table.label(at)} is in degrees, by its name or unit, so it is not an "
            "easting. Give it and its partner in columns as longitude and latitude."
        )
    unstated = [
        role for role in ("elevation", "ground", "clearance") if role in units and not units[role]
    ]
    if unit is not None and round(unit.scale, 4) == _FOOT and unstated:
        notes.warn(
            f"The eastings are in feet, but column {table.label(chosen[unstated[0]])} has no unit. "
            "State it in the header, as in elevation_ft or elevation_m."
        )


def choose_horizontal(table: Table, chooser: ColumnChooser, geographic: bool) -> dict[str, int]:
    """Choose easting and northing or, failing them or if asked, longitude and latitude."""
    asked = [pair for pair in (_METRES, _DEGREES) if any(chooser.given.get(role) for role in pair)]
    if len(asked) == 2:
        raise ValueError(
            "columns must give either easting and northing or longitude and latitude, not both."
        )
    # A name such as "Mine X" may be of a grid that is turned from north.
    plain = "|".join(chooser.patterns["easting"][:2])
    local = not any(is_named(name, plain) for name in (*table.names, *table.long_names))
    local = local and all(len(chooser.candidates(table, role)) == 1 for role in _DEGREES)
    pairs = asked or ([_DEGREES, _METRES] if geographic or local else [_METRES, _DEGREES])
    absent = []
    for pair in pairs:
        first, second = (chooser.find(table, role) for role in pair)
        if first is not None and second is not None:
            return dict(zip(_DEGREES if geographic else pair, (first, second), strict=True))
        absent.append((first is None and second is None, pair[first is not None]))
    raise chooser.missing(table, min(absent, key=lambda entry: entry[0])[1])


def _choose_vertical(
    table: Table, chooser: ColumnChooser, needs_height: bool, notes: Notes
) -> dict[str, int]:
    chosen: dict[str, int] = {}
    for role in ("elevation", "ground", "clearance"):
        if role == "clearance" and len(chosen) == 2:
            if not chooser.given.get(role):
                break
            if not chooser.given.get("ground"):
                del chosen["ground"]
        if (position := chooser.find(table, role)) is not None:
            chosen[role] = position
    if (depths := chooser.candidates(table, "depth")) and not chooser.given.get("elevation"):
        _choose_depth(table, chosen, depths[0], "depth" in chooser.given, notes)
    if needs_height and not {"elevation", "clearance", "depth"} & set(chosen):
        raise chooser.missing(table, "elevation")
    if "elevation" in chosen and is_depth(table.names[chosen["elevation"]]):
        notes.warn(
            f"Column {table.label(chosen['elevation'])} is named as a depth but was read as an "
            "elevation, positive up. If it grows downward, give it as depth in columns."
        )
    return chosen


def _choose_depth(
    table: Table, chosen: dict[str, int], depth: int, asked: bool, notes: Notes
) -> None:
    """Use a depth if asked to, or beside a bare altitude, which is how a towed sensor is logged."""
    altitude = chosen.get("elevation")
    towed = altitude is not None and is_named(table.names[altitude], "(sensor)?alt(itude)?")
    if altitude is None and "clearance" in chosen:
        altitude = chosen["clearance"]
        towed = mentions(table.names[altitude], "altimeter|seabed|seafloor|bottom")
    if altitude is not None and towed:
        chosen.setdefault("clearance", altitude)
        if not asked:
            notes.warn(
                f"Column {table.label(depth)} was taken to be the sensor's depth below the water's "
                f"surface, at 0 m, and {table.label(altitude)} its height above the seabed. If "
                f"that is an elevation instead, give elevation={table.names[altitude]} in columns."
            )
    if asked or towed:
        chosen.pop("elevation", None)
        chosen["depth"] = depth
    elif altitude is not None:
        notes.warn(
            f"Column {table.label(depth)} was not used. If it is the sensor's depth, give "
            f"depth={table.names[depth]} in columns; if not, give depth= to say so."
        )


def _fill_slow_channel(values: dict[str, np.ndarray], role: str, notes: Notes) -> None:
    """Interpolate a position or a height that is logged less often than the data.

    It is, if values usually come two or more rows apart. Only gaps up to twice the usual one are
    filled, and none between lines.
    """
    column = values[role]
    known = np.flatnonzero(~np.isnan(column))
    if len(known) < 3 or (usual := np.median(np.diff(known))) < 2:
        return
    gaps = known[0] + np.flatnonzero(np.isnan(column[known[0] : known[-1]]))
    following = np.searchsorted(known, gaps)
    before, after = known[following - 1], known[following]
    short = (after - before <= 2 * usual) & ~np.isnan(values["data"][gaps])
    if "line" in values:
        short &= values["line"][before] == values["line"][after]
    if short.any():
        samples = np.unwrap(column[known], period=360) if role == "longitude" else column[known]
        column[gaps[short]] = np.interp(gaps[short], known, samples)
        notes.add(
            f"The {role} is logged about every {usual:g} rows, and was interpolated in "
            f"{counted(short.sum(), 'row')}."
        )


def _drop_lost_positions(stations: Stations, notes: Notes) -> None:
    """Drop the rows at (0, 0) that a receiver writes without a fix, if the survey is far away."""
    values = stations.values
    in_degrees = "easting" not in values
    x, y = _DEGREES if in_degrees else _METRES
    distance = np.maximum(np.abs(values[x]), np.abs(values[y]))
    lost = distance == 0
    if lost.any() and not lost.all() and distance[~lost].min() > (1 if in_degrees else 1e5):
        notes.add(
            f"Dropped {counted(lost.sum(), 'row')} placed at (0, 0), far from the survey, the "
            f"first {stations.where(lost)}."
        )
        stations.keep(~lost)
