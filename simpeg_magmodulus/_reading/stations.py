"""What every survey format is read into, and the reader of tables and Geosoft XYZ files."""

from dataclasses import dataclass

import numpy as np

from .columns import ColumnChooser, Columns, complete_rows, read_columns
from .delimited import Table, parse_table
from .flight_lines import read_flight_lines
from .kinds import settle_kind
from .names import SURVEY_NAMES, is_depth
from .notes import Notes, counted

Field = tuple[float, float, float]


@dataclass
class Stations:
    """The rows of a survey file.

    Attributes
    ----------
    values : dict of numpy.ndarray
        One array a quantity, keyed as ``columns`` is. ``"file_line"`` holds each row's line in the
        file and ``"component"``, where the rows are not all of one kind, SimPEG's name for each.
    kind : str
        ``"modulus"``, SimPEG's name for a component, or ``"components"`` if the rows differ.
    field : tuple of float or None
        The strength (nT), inclination and declination (degrees) that the file states.
    name : str
        What the file calls the data.
    """

    values: dict[str, np.ndarray]
    kind: str
    field: Field | None = None
    name: str = ""

    def keep(self, rows: np.ndarray) -> None:
        """Drop all rows but those marked."""
        if not rows.all():
            self.values = {role: column[rows] for role, column in self.values.items()}


def read_table_stations(
    text: str, columns: Columns | None, kind: str | None, geographic: bool, notes: Notes
) -> Stations:
    """Read a delimited table or a Geosoft XYZ file; `geographic` says that x and y are degrees."""
    chooser = ColumnChooser(SURVEY_NAMES, columns, adjustable=True)
    table = parse_table(text, notes, chooser.is_known)
    chosen = choose_horizontal(table, chooser, geographic)
    chosen |= _choose_vertical(table, chooser, notes)
    chosen["data"] = chooser.require(table, "data")
    optional = ["ground", "clearance"] if "elevation" in chosen else []
    needed = [role for role in chosen if role not in optional]
    if (position := chooser.find(table, "uncertainty")) is not None:
        chosen["uncertainty"] = position
    values = read_columns(table, chosen, notes)
    rows = complete_rows(table, values, needed, notes)
    if (lines := read_flight_lines(table, chooser, notes)) is not None:
        values["line"] = lines
    name, unit = table.names[chosen["data"]], table.units[chosen["data"]]
    stations = Stations({**values, "file_line": table.lines}, "tmi", name=name)
    stations.keep(rows)
    stations.kind, stations.values["data"] = settle_kind(
        name, unit, kind, stations.values["data"], notes
    )
    _drop_lost_positions(stations, notes)
    if "easting" in chosen and "easting" not in chooser.given:
        _refuse_degrees(stations, table.names[chosen["easting"]], table.names[chosen["northing"]])
    return stations


def choose_horizontal(table: Table, chooser: ColumnChooser, geographic: bool) -> dict[str, int]:
    """Choose easting and northing or, failing them or if asked, longitude and latitude."""
    metres, degrees = ("easting", "northing"), ("longitude", "latitude")
    asked = [pair for pair in (metres, degrees) if any(chooser.given.get(role) for role in pair)]
    if len(asked) == 2:
        raise ValueError(
            "columns must give either easting and northing or longitude and latitude, not both."
        )
    pairs = asked or ([degrees, metres] if geographic else [metres, degrees])
    absent = []
    for pair in pairs:
        first, second = (chooser.find(table, role) for role in pair)
        if first is not None and second is not None:
            return dict(zip(degrees if geographic else pair, (first, second), strict=True))
        absent.append((first is None and second is None, pair[first is not None]))
    raise chooser.missing(table, min(absent, key=lambda entry: entry[0])[1])


def _choose_vertical(table: Table, chooser: ColumnChooser, notes: Notes) -> dict[str, int]:
    chosen: dict[str, int] = {}
    for role in ("elevation", "ground", "clearance"):
        if role == "clearance" and len(chosen) == 2:
            if not chooser.given.get(role):
                break
            if not chooser.given.get("ground"):
                del chosen["ground"]
        if (position := chooser.find(table, role)) is not None:
            chosen[role] = position
    if "elevation" not in chosen and "clearance" not in chosen:
        raise chooser.missing(table, "elevation")
    if "elevation" in chosen and is_depth(table.names[chosen["elevation"]]):
        notes.warn(
            f"Column {table.label(chosen['elevation'])} is named as a depth but was read as an "
            "elevation, positive up. If it grows downward, change its sign in the file."
        )
    return chosen


def _drop_lost_positions(stations: Stations, notes: Notes) -> None:
    """Drop the rows at (0, 0) that a receiver writes without a fix, if the survey is far away."""
    values = stations.values
    in_degrees = "longitude" in values
    x, y = ("longitude", "latitude") if in_degrees else ("easting", "northing")
    distance = np.maximum(np.abs(values[x]), np.abs(values[y]))
    lost = distance == 0
    if lost.any() and not lost.all() and distance[~lost].min() > (1 if in_degrees else 1e5):
        notes.add(
            f"Dropped {counted(lost.sum(), 'row')} placed at (0, 0), far from the survey, the "
            f"first on line {values['file_line'][lost][0]}."
        )
        stations.keep(~lost)


def looks_like_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether coordinates fit on the globe and would span under five metres otherwise."""
    on_globe = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
    return bool(on_globe and 0 < max(np.ptp(x), np.ptp(y)) < 5)


def _refuse_degrees(stations: Stations, x_name: str, y_name: str) -> None:
    x, y = stations.values["easting"], stations.values["northing"]
    if looks_like_degrees(x, y):
        raise ValueError(
            f"Columns {x_name!r} and {y_name!r} look like degrees, not metres ({x[0]:g}, "
            f"{y[0]:g}). Say which with columns: longitude={x_name}, latitude={y_name}, or "
            f"easting={x_name}, northing={y_name}."
        )
