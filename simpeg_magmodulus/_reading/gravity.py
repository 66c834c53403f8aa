"""Gravity anomalies from a table, a UBC GRAV3D file or a grid, to go with a magnetic survey."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS
from scipy.spatial import KDTree
from simpeg.potential_fields import gravity

from .._basics.checks import check_choice
from .._parts.data import SurveyData
from .columns import ColumnChooser, Columns, complete_rows
from .coordinates import Frame, follow, looks_like_degrees
from .delimited import parse_table
from .formats import read_content
from .geography import parse_crs
from .grid import Grid
from .grid_stations import node_deviations, redundancy, stations_at
from .heights import extent, place_stations
from .names import SURVEY_NAMES, mentions
from .notes import Notes, counted, quoted
from .readings import standard_deviations
from .source import FilePath, naming
from .stations import Stations
from .table import Table
from .table_stations import choose_horizontal, stations_from
from .topography import nodes_around
from .ubc_lines import check_count, leading_lines
from .ubc_observations import find_ubc_header
from .units import field_unit, is_stated, words

_PER_S2 = "( per)? ?s(ec)? ?2"
# Each unit's spellings, as words, and its size in mGal.
_UNITS = {
    "mGal": ("(m|milli ?)gals?", 1.0),
    "uGal": ("([uμ]|micro ?)gals?", 1e-3),
    "gu": (f"g ?u|gravity units?|([uμ]m|micromet(re|er)s?){_PER_S2}", 0.1),
    "nm/s2": (f"nm{_PER_S2}", 1e-4),
    "m/s2": (f"m{_PER_S2}", 1e5),
    "Gal": (f"gals?|cm{_PER_S2}", 1e3),
}
_END = r"(anomaly|anom|gravity|grav)*\d*((pos|positive)?(up|down)(wards?)?)?"
_END += "((m|milli|u|μ|micro)?gals?|gu|([uμn]m)?(per)?s2)?"
_BOUGUER, _FREE_AIR = "boug(u?er)?", "freeair|faa?"
_NAMES = {
    role: SURVEY_NAMES[role]
    for role in ("easting", "northing", "longitude", "latitude", "elevation", "ground", "clearance")
} | {
    "data": [
        f"(res|resid|residual|isostatic)(residual|{_BOUGUER}|gz)?{_END}"
        f"|({_BOUGUER}|gravity|grav|gz)(res|resid|residual){_END}",
        f"(cba|cscba|(complete|terraincorrected)(sphericalcap)?{_BOUGUER}){_END}",
        f"(s?ba|scba|(simple|sphericalcap)?{_BOUGUER}){_END}",
        f"(gz|dg|deltag|(gravity|grav)(anomaly|anom|disturbance)){_END}",
        f"({_FREE_AIR}){_END}",
        f"(g|gravity|grav|anomaly|data|value|obs|dobs|mgal){_END}",
    ],
    "uncertainty": [
        f"(g|gz|gravity|grav|data|{_BOUGUER})?"
        f"(uncertainty|uncert|standarddeviation|std|stdev|stddev|sd|sigma|error|err){_END}"
    ],
}
_NOT_GZ = "g[xy][xyz]?|gzz|gdd|guv|eotvos|eo|1vd|gradient|derivative"
_MARGIN = 0.25  # of the magnetic survey's width: stations beyond that see other bodies
_LARGEST = 1000.0  # mGal: no anomaly on Earth is larger
_DATUM_GAP = 20.0  # metres, which trees and a rough terrain model do not reach


def read_gravity(
    path: FilePath,
    magnetic: SurveyData,
    *,
    positive: str | None = None,
    unit: str | None = None,
    columns: Columns | None = None,
    crs: Any = None,
) -> SurveyData:
    """Read the gravity around a magnetic survey, as SimPEG's gz: in mGal, and positive up.

    Parameters
    ----------
    path : str or os.PathLike
        A table, a UBC GRAV3D observation file or a grid.
    magnetic : SurveyData
        The survey that gives the area, the projection, and the ground for stations with no height.
    positive : {"down", "up"}, optional
        Which way the file's gravity points. By default down, unless its name says up.
    unit : str, optional
        The file's unit, such as ``"uGal"``. By default the one that it states, or else mGal.
    columns : mapping, optional
        As for `read_survey`.
    crs : str, int or pyproj.CRS, optional
        The ``crs`` that `magnetic` was read with. It holds for a file that names none.
    """
    if positive is not None:
        check_choice("--gravity-positive", positive, ("down", "up"))
    if unit is not None and _unit_in(unit) is None:
        raise ValueError(f"--gravity-unit is {unit!r}. Give one of {', '.join(_UNITS)}.")
    projection = None if magnetic.crs is None else CRS(magnetic.crs)
    frame = Frame(projection, projection if crs is None else parse_crs(crs))
    flown = magnetic.survey.receiver_locations
    margin = _MARGIN * np.ptp(flown[:, :2], axis=0).max()
    low, high = flown[:, :2].min(axis=0) - margin, flown[:, :2].max(axis=0) + margin

    chooser, notes = ColumnChooser(_NAMES, columns, adjustable=True), Notes()
    with naming(path), ExitStack() as stack:
        content = read_content(path, stack, notes, chooser.given.get("data"))
        if isinstance(content, Grid):
            nodes = nodes_around(content, frame, [low[0], high[0], low[1], high[1]], notes)
            stations = stations_at(nodes, "data", content.crs)
            stations.redundancy = redundancy(nodes[2])
            stations.name = "" if content.name == Path(path).stem else content.name
            stations.values["data"] *= _scale(stations.name, content.unit, unit, notes)
        else:
            stations = _read_rows(content, chooser, unit, notes)
        follow(stations, frame, notes)
        _keep_within(stations, low, high, flown, notes)
        values = stations.values
        _check_anomalies(stations, notes)
        data = values["data"] * _sign(stations.name, positive, notes)
        locations, ground = _place(stations, magnetic, notes)
        gridded = stations.redundancy is not None
        deviations = (
            node_deviations(data, stations, notes)
            if gridded
            else standard_deviations(stations, notes, "mGal")
        )
    notes.add(f"The data are {len(data):,} gravity anomalies, over {extent(locations)}.")
    return SurveyData(
        gravity.Survey(gravity.SourceField([gravity.Point(locations, components="gz")])),
        dobs=data,
        standard_deviation=deviations,
        topography=ground,
        crs=magnetic.crs,
        notes=notes,
        file_lines=values.get("file_line"),
        gridded=gridded,
    )


def _read_rows(
    content: Table | str, chooser: ColumnChooser, unit: str | None, notes: Notes
) -> Stations:
    """Give the stations, with their data in mGal and with the file's sign."""
    table = content if isinstance(content, Table) else _parse(content, chooser, notes)
    try:
        places = choose_horizontal(table, chooser, geographic=False)
        for role in "elevation", "ground", "clearance":
            if (at := chooser.find(table, role)) is not None:
                places[role] = at
        measured = {"data": chooser.require(table, "data")}
        if (at := chooser.find(table, "uncertainty")) is not None:
            measured["uncertainty"] = at
    except ValueError as error:
        raise ValueError(f"{error} For gravity, that option is --gravity-columns.") from None
    if "elevation" in places:
        places.pop("clearance", None)
    stations = stations_from(table, places, chooser, notes)
    stations.name, at = table.names[measured["data"]], measured["data"]
    notes.add(f"The gravity is column {table.label(at)}.")
    values = stations.values
    values |= zip(measured, table.numbers(list(measured.values()), notes).T, strict=True)
    values["data"] *= (scale := _scale(stations.name, table.units[at], unit, notes))
    if (at := measured.get("uncertainty")) is not None:
        own = _unit_in(table.units[at]) or _unit_in(table.names[at])
        values["uncertainty"] *= scale if own is None else _UNITS[own][1]
    needed = [role for role in places if role != "ground" or "elevation" not in places]
    stations.keep(complete_rows(table, values, [*needed, "data"], notes))
    return stations


def _parse(text: str, chooser: ColumnChooser, notes: Notes) -> Table:
    """Parse a table, naming the columns if it is a UBC file: a count, and then bare rows."""
    if find_ubc_header(text) is not None or re.search(r"(?im)^\s*datacomp", text[:1000]):
        raise ValueError(
            "This UBC file holds magnetic data or gravity gradients. Give vertical gravity."
        )
    table = parse_table(re.sub("[ \t]!.*", "", text), notes, chooser.is_known)
    first, width = leading_lines(text, 1), len(table.names)
    if sum(map(chooser.is_known, table.names)) < 2 and first and len(first[0].values) == 1:
        check_count(first[0], len(table.lines))
        if width not in (4, 5):
            raise ValueError(
                f"Line {table.lines[0]} has {width} values, but a row of a UBC gravity file holds "
                "easting, northing, elevation, gravity and an optional uncertainty."
            )
        table.names = ["easting", "northing", "elevation", "gravity", "uncertainty"][:width]
        notes.add("The file is a UBC GRAV3D observation file.")
    return table


def _keep_within(
    stations: Stations, low: np.ndarray, high: np.ndarray, flown: np.ndarray, notes: Notes
) -> None:
    plan = np.column_stack([stations.values["easting"], stations.values["northing"]])
    near = np.asarray(((plan >= low) & (plan <= high)).all(axis=1))
    if not near.any() or looks_like_degrees(*plan.T):
        raise ValueError(
            f"The gravity covers {extent(plan)}, and the magnetic survey {extent(flown)}. Give "
            "both in the same coordinates, or name degrees with --gravity-columns longitude=NAME "
            "latitude=NAME."
        )
    if not near.all():
        notes.add(
            f"Left out {counted((~near).sum(), 'station')} of {len(near):,}, beyond the magnetic "
            f"survey by over {_MARGIN:.0%} of its width."
        )
    stations.keep(near)


def _unit_in(text: str) -> str | None:
    """Give the unit that a text ends in."""
    spelled = " ".join(words(text))
    return next((u for u, (ways, _) in _UNITS.items() if re.search(rf"\b({ways})$", spelled)), None)


def _scale(name: str, declared: str, given: str | None, notes: Notes) -> float:
    """Give the mGal in the file's unit."""
    label = quoted(f"{name} ({declared})" if declared else name)
    if mentions(f"{name} {declared}", _NOT_GZ) or field_unit("", declared) or "nt" in words(name):
        raise ValueError(f"The data, {label}, are not vertical gravity. Give the anomaly itself.")
    stated = _unit_in(declared) or _unit_in(name)
    bracketed = re.search(r"[(\[](.*[^\W\d].*)[)\]]\s*$", name)
    written = declared if is_stated(declared) else bracketed[1] if bracketed else ""
    if given is None and written and (_unit_in(written) is None or re.match(r"\s*[\d.]", written)):
        raise ValueError(
            f"The unit of {label} is not understood. Give it with --gravity-unit, as one of "
            f"{', '.join(_UNITS)}."
        )
    unit = _unit_in(given or "") or stated or "mGal"
    if stated not in (None, unit):
        notes.warn(f"The file says that the gravity is in {stated}, but {unit} was given and used.")
    elif given is None and stated is None:
        notes.add("The gravity was taken to be in mGal. If it is not, give --gravity-unit.")
    elif unit != "mGal":
        notes.add(f"The gravity was converted from {unit} to mGal.")
    return _UNITS[unit][1]


def _check_anomalies(stations: Stations, notes: Notes) -> None:
    if abs(level := np.median(stations.values["data"])) > _LARGEST:
        raise ValueError(
            f"The gravity lies around {level:,.0f} mGal, which no anomaly does. Give the Bouguer "
            "anomaly, not the readings; or give its unit with --gravity-unit."
        )
    if mentions(stations.name, f"({_FREE_AIR}|disturbance){_END}"):
        notes.warn(
            f"{quoted(stations.name)} still holds the pull of the hills, which is not modelled. "
            "Unless the ground is flat, give the Bouguer anomaly."
        )


def _sign(name: str, given: str | None, notes: Notes) -> float:
    """Give the factor that makes the gravity positive up."""
    found = re.search(r"(?:\b|(?<=z)|pos|positive)(up|down)(wards?)?\b", " ".join(words(name)))
    way = given or (found[1] if found else "down")
    if way == "up":
        notes.add("The gravity was taken to be positive up, so that a dense body gives a low.")
        return 1.0
    doubtful = not (given or found) and words(name)[:1] == ["gz"]  # SimPEG's name for its own
    (notes.warn if doubtful else notes.add)(
        "The gravity was taken to be positive down, so that a dense body gives a high. Its sign "
        "was changed, as SimPEG's gz and the outputs are positive up. If the file's is positive "
        "up already, give --gravity-positive up."
    )
    return -1.0


def _place(
    stations: Stations, magnetic: SurveyData, notes: Notes
) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the (n, 3) stations, and the ground if the file has it."""
    values, ground = stations.values, magnetic.topography
    if "elevation" not in values and "ground" not in values and ground is None:
        raise ValueError(
            "The gravity has no elevations, and the ground is not known. Give --topography, or "
            "name them with --gravity-columns elevation=NAME."
        )
    if "elevation" not in values and "clearance" not in values:
        values["clearance"] = np.zeros(len(values["data"]))
        notes.add("The file gives no sensor heights, so the gravity was put on the ground.")
    if "elevation" not in values and "ground" not in values:
        return place_stations(stations, ground, None, notes)
    locations, own = place_stations(stations, None, None, notes)
    known = magnetic.survey.receiver_locations if ground is None else ground
    below = known[KDTree(known[:, :2]).query(locations[:, :2])[1], 2]
    gap = np.median(locations[:, 2] - values.get("clearance", 0.0) - below)
    if gap > _DATUM_GAP or (ground is not None and gap < -_DATUM_GAP):
        other = "magnetic stations" if ground is None else "magnetic survey's ground"
        notes.warn(
            f"The gravity stations lie {abs(gap):.0f} m {'above' if gap > 0 else 'below'} the "
            f"{other}. Unless they were flown, check that both have one datum, and give "
            "--topography."
        )
    return locations, own
