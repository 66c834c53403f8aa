"""Read a survey file into SimPEG data."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS
from simpeg.potential_fields import magnetics

from .._parts.data import SurveyData
from .._parts.receivers import ModulusReceiver
from . import geography
from .columns import Columns
from .kinds import check_kind, check_not_reduced, describe
from .notes import Notes, counted
from .readings import check_readings, standard_deviations
from .stations import Field, Stations, read_table_stations
from .text import FilePath, naming, read_text
from .topography import extent, load_topography, place_stations
from .ubc_observations import find_ubc_header, read_ubc_stations


def read_survey(
    path: FilePath,
    field: Sequence[float] | None = None,
    *,
    columns: Columns | None = None,
    kind: str | None = None,
    crs: Any = None,
    date: geography.Date | None = None,
    window: Sequence[float] | None = None,
    topography: FilePath | ArrayLike | None = None,
) -> SurveyData:
    """Read a UBC MAG3D observation file, a Geosoft XYZ file or a delimited table.

    The format, compression, encoding, separator and decimal mark are found from the content.

    Parameters
    ----------
    path : str or os.PathLike
        The file.
    field : (3,) sequence of float, optional
        The inducing field's strength (nT), inclination (degrees, positive down) and declination
        (degrees east of true north). The declination is corrected to grid north when the
        projection is known. By default the field comes from `date`, or else from a UBC header.
    columns : mapping, optional
        The file's name, or position counted from 1, for any of ``"easting"``, ``"northing"``,
        ``"longitude"``, ``"latitude"``, ``"elevation"``, ``"ground"``, ``"clearance"``, ``"data"``,
        ``"uncertainty"`` and ``"line"``. None leaves a quantity out. The others are found by their
        usual names.
    kind : str, optional
        What the data are: ``"tmi"`` (total-field anomalies), ``"modulus"``, ``"1vd"`` (the vertical
        gradient, positive downward), or SimPEG's name for a component or a gradient, such as
        ``"bz"``, ``"tmi_x"`` or ``"bzz"``, with z upward. By default a UBC flag or the data's name
        and unit decide, and failing those they are total-field anomalies.
    crs : str, int or pyproj.CRS, optional
        The projection that eastings and northings are in, or that longitudes and latitudes (on
        WGS 84) go to; by default those go to their UTM zone. A geographic system gives their
        datum instead.
    date : datetime.date, str or float, optional
        When the survey was made, such as ``"1990-07-01"`` or ``1990.5``. Without `field`, the field
        is the IGRF on that date at the middle of the stations.
    window : (4,) sequence of float, optional
        The west, east, south and north edges of the stations to keep, in projected metres. For
        longitudes and latitudes it may be in degrees.
    topography : str, os.PathLike or (n, 3) array_like, optional
        A topography file, or the easting, northing and elevation of points on the ground, in
        metres. By default the ground comes from a ground or clearance column, if there is one.

    Returns
    -------
    SurveyData
        A ``simpeg.Data`` in nT, with ``topography``, ``crs`` and ``notes`` on all that was chosen,
        dropped or assumed. Standard deviations are zero unless the file gives them.

    Raises
    ------
    FileNotFoundError
        If a file does not exist.
    ValueError
        If a file is damaged or ambiguous, or an argument does not suit it.

    Warns
    -----
    MagModulusWarning
        If something was read that deserves a check, such as raw magnetometer readings.
    """
    kind = check_kind(kind)
    given_field = None if field is None else _check_field(field, "field")
    edges = None if window is None else _check_window(window)
    day = None if date is None else geography.parse_date(date)
    system = None if crs is None else geography.parse_crs(crs)
    geographic = system is not None and system.is_geographic
    datum = system if geographic else CRS(geography.WGS84)

    notes = Notes()
    with naming(path):
        stations = _read_stations(path, columns, kind, geographic, notes)
        projection = _project(stations, None if geographic else system, datum, notes)
        if edges is not None:
            _crop(stations, edges, notes)
    ground = None if topography is None else load_topography(topography, projection, datum, notes)
    with naming(path):
        locations, ground = place_stations(stations.values, ground, notes)
        inducing, grid_north = _choose_field(
            given_field, day, stations.field, locations, projection, notes
        )
        check_not_reduced(stations.name, inducing[1])
        data = check_readings(stations, inducing[0], notes)
        deviations = standard_deviations(stations, notes)

    receivers, order = _make_receivers(stations, locations, notes)
    notes.add(f"The data are {len(data):,} {describe(stations.kind)}, over {extent(locations)}.")
    source = magnetics.UniformBackgroundField(
        receivers, amplitude=inducing[0], inclination=inducing[1], declination=inducing[2]
    )
    return SurveyData(
        magnetics.Survey(source),
        dobs=data[order],
        standard_deviation=None if deviations is None else deviations[order],
        topography=ground,
        crs=None if projection is None else projection.to_string(),
        notes=notes,
        lines=stations.values["line"][order] if "line" in stations.values else None,
        file_lines=stations.values["file_line"][order],
        measured=True,
        grid_north=grid_north,
    )


def _as_floats(values: Any, count: int) -> list[float] | None:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        return None
    return array.tolist() if array.shape == (count,) and not np.isnan(array).any() else None


def _check_field(field: Any, name: str) -> Field:
    values = _as_floats(field, 3)
    if not (values and 1e3 <= values[0] <= 1e5 and abs(values[1]) <= 90 and abs(values[2]) <= 360):
        raise ValueError(
            f"{name} is {field!r}. Give field as the strength (1,000 to 100,000 nT), the "
            "inclination (-90 to 90°) and the declination, in that order."
        )
    return values[0], values[1], values[2]


def _check_window(window: Any) -> list[float]:
    edges = _as_floats(window, 4)
    if not (edges and edges[0] < edges[1] and edges[2] < edges[3]):
        raise ValueError(
            f"window is {window!r}. Give the west, east, south and north edges, in that order."
        )
    return edges


def _read_stations(
    path: FilePath, columns: Columns | None, kind: str | None, geographic: bool, notes: Notes
) -> Stations:
    text = read_text(path, notes)
    header = find_ubc_header(text)
    if header is None:
        return read_table_stations(text, columns, kind, geographic, notes)
    if columns or geographic:
        raise ValueError(
            "This is a UBC observation file, whose columns are fixed and in metres. Leave out "
            + ("columns." if columns else "crs, or give a projected one.")
        )
    return read_ubc_stations(text, header, kind, notes)


def _project(stations: Stations, projection: CRS | None, datum: Any, notes: Notes) -> CRS | None:
    """Add eastings and northings if the file has none, and give their projection if known."""
    values = stations.values
    if "longitude" not in values:
        return projection
    degrees = values["longitude"], values["latitude"]
    geography.check_degrees(*degrees, values["file_line"])
    projection = projection or geography.utm_for(*degrees)
    values["easting"], values["northing"] = geography.transform(*degrees, datum, projection)
    notes.add(
        f"Longitude and latitude, taken to be on {datum.name}, were projected to "
        f"{projection.name} ({projection.to_string()})."
    )
    return projection


def _crop(stations: Stations, edges: list[float], notes: Notes) -> None:
    values = stations.values
    west, east, south, north = edges
    x, y, unit = values["easting"], values["northing"], "m"
    if "longitude" in values and max(-west, east) <= 360 and max(-south, north) <= 90:
        x, y, unit = values["longitude"], values["latitude"], "degrees"
    # Longitudes may run from -180 or from 0 in either the file or the window.
    along = (x - west) % 360 <= east - west if unit == "degrees" else (x >= west) & (x <= east)
    inside = along & (y >= south) & (y <= north)
    described = f"{west:.10g} to {east:.10g} east, {south:.10g} to {north:.10g} north ({unit})"
    if not inside.any():
        covered = extent(np.column_stack([values["easting"], values["northing"]]))
        raise ValueError(
            f"No station lies in the window {described}. The stations cover {covered}; give "
            "window as west, east, south and north within that."
        )
    notes.add(f"The window {described} keeps {counted(inside.sum(), 'row')} of {len(inside):,}.")
    stations.keep(inside)


def _choose_field(
    field: Field | None,
    date: datetime.datetime | None,
    in_file: Field | None,
    locations: np.ndarray,
    projection: CRS | None,
    notes: Notes,
) -> tuple[Field, float]:
    """Give the field, its declination from grid north, and the turn from true north to that."""
    middle = (locations.min(axis=0) + locations.max(axis=0)) / 2
    if field is not None:
        unused = "" if date is None else "; date was not used"
        notes.add(f"The field is as given: {geography.describe_field(field)}{unused}.")
    elif date is not None:
        if projection is None:
            raise ValueError(
                "The IGRF needs to know where the survey is. Give the projection of the eastings "
                "and northings as crs, or give field in place of date."
            )
        field = geography.reference_field(date, middle, projection, notes)
    elif in_file is not None:
        field = _check_field(in_file, "The header's field (strength, inclination, declination)")
        notes.add(
            f"The field is the header's: {geography.describe_field(field)}, taken to be from grid "
            "north."
        )
        return field, 0.0
    else:
        raise ValueError(
            "The file does not state the inducing field. Give field (strength in nT, inclination, "
            "declination), or the survey's date to use the IGRF."
        )
    if in_file is not None:
        notes.add(f"That replaces the header's field: {geography.describe_field(in_file)}.")
    if projection is None:
        notes.add("Without crs, grid north was taken to be true north.")
        return field, 0.0
    declination = geography.grid_declination(field[2], middle[0], middle[1], projection, notes)
    return (field[0], field[1], declination), (declination - field[2] + 180) % 360 - 180


def _make_receivers(
    stations: Stations, locations: np.ndarray, notes: Notes
) -> tuple[list[magnetics.Point], np.ndarray]:
    """Give the receivers, and the order of the rows that matches theirs."""
    order = np.arange(len(locations))
    if stations.kind == "modulus":
        return [ModulusReceiver(locations)], order
    if stations.kind != "components":
        return [magnetics.Point(locations, components=stations.kind)], order
    component = stations.values["component"]
    names = list(dict.fromkeys(component.tolist()))
    size = len(names)
    if (
        len(order) % size == 0
        and (component.reshape(-1, size) == names).all()
        and (locations.reshape(-1, size, 3) == locations[::size, None]).all()
    ):
        return [magnetics.Point(locations[::size], components=names)], order
    groups = [order[component == name] for name in names]
    if (np.concatenate(groups) != order).any():
        notes.add(f"The rows were grouped by component: {', '.join(names)}.")
    receivers = [
        magnetics.Point(locations[rows], components=name)
        for name, rows in zip(names, groups, strict=True)
    ]
    return receivers, np.concatenate(groups)
