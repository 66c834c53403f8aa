"""Read a survey file into SimPEG data."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS
from simpeg.potential_fields import magnetics

from .._basics.checks import check_positive
from .._parts.data import SurveyData
from .._parts.receivers import ModulusReceiver
from . import geography
from .base_station import add_base_readings
from .columns import ColumnChooser, Columns
from .coordinates import locate, looks_like_degrees
from .delimited import parse_table
from .formats import name_dump, read_content
from .grid import Grid
from .grid_stations import node_deviations, read_grid_stations
from .heights import extent, place_stations
from .inducing import Date, check_field, choose_field, parse_date
from .kinds import check_kind, check_not_reduced, describe
from .names import SURVEY_NAMES
from .notes import Notes
from .readings import check_readings, check_vertical_sign, standard_deviations
from .source import FilePath, naming
from .stations import Stations
from .table import Table
from .table_stations import name_gem_degrees, read_table_stations
from .times import read_times
from .topography import load_topography
from .tracks import check_height_drift, spread_held_positions
from .ubc_observations import find_ubc_header, read_ubc_stations
from .window import check_window, crop, system_of_window, window_on


def read_survey(
    path: FilePath,
    field: Sequence[float] | None = None,
    *,
    columns: Columns | None = None,
    kind: str | None = None,
    crs: Any = None,
    date: Date | None = None,
    window: Sequence[float] | None = None,
    topography: FilePath | ArrayLike | None = None,
    sensor_height: float | None = None,
    base_station: FilePath | None = None,
) -> SurveyData:
    """Read a magnetic survey from a table, a UBC observation file or a grid.

    Tables are delimited text, Geosoft XYZ, ASEG-GDF2, Excel, netCDF or geoh5. Grids are GeoTIFF,
    ER Mapper, Geosoft, GXF, Surfer, ESRI ASCII or netCDF. The format, compression, encoding,
    separator and decimal mark are found from the content.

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
        ``"longitude"``, ``"latitude"``, ``"elevation"``, ``"depth"``, ``"ground"``,
        ``"clearance"``, ``"data"``, ``"uncertainty"``, ``"line"``, ``"date"``, ``"time"``, and
        ``"bx"``, ``"by"`` and ``"bz"`` for a fluxgate's axes. None leaves a quantity out. The
        others are found by their usual names. For a grid, ``"data"`` is its band or variable.
    kind : str, optional
        What the data are: ``"tmi"`` (total-field anomalies), ``"modulus"``, ``"1vd"`` (the vertical
        gradient, positive downward), or SimPEG's name for a component or a gradient, such as
        ``"bz"``, ``"tmi_x"`` or ``"bzz"``, with z upward. ``"bz_down"`` is the vertical component,
        positive downward. By default a UBC flag or the data's name and unit decide, and failing
        those they are total-field anomalies. A file's name never does.
    crs : str, int or pyproj.CRS, optional
        The projection that eastings and northings are in, or that longitudes and latitudes (on
        WGS 84) go to; by default those go to their UTM zone. A geographic system gives their
        datum instead. A file that names its own system is converted from that one to this.
    date : datetime.date, str or float, optional
        When the survey was made, such as ``"1990-07-01"`` or ``1990.5``. Without `field`, the field
        is the IGRF on that date at the middle of the stations.
    window : (4,) sequence of float, optional
        The west, east, south and north edges of the stations to keep, in projected metres. For
        longitudes and latitudes it may be in degrees.
    topography : str, os.PathLike or (n, 3) array_like, optional
        A terrain grid or a topography file, or the easting, northing and elevation of points on
        the ground, in metres. By default it comes from a ground or clearance column, if any.
    sensor_height : float, optional
        The sensor's height above the ground, in metres, for a grid or a table without heights.
    base_station : str or os.PathLike, optional
        A table of a base station's times and total field (nT). Its reading at each station's time
        is subtracted. Stations at times that it does not cover are dropped, with a warning.

    Returns
    -------
    SurveyData
        A ``simpeg.Data`` in nT, with ``topography``, ``crs`` and ``notes`` on all that was chosen,
        dropped or assumed. Standard deviations are zero unless the file gives them or is a grid.

    Raises
    ------
    FileNotFoundError
        If a file does not exist.
    ValueError
        If a file is damaged or ambiguous, or an argument does not suit it.
    ImportError
        If the format needs the ``formats`` extra, and it is not installed.

    Warns
    -----
    MagModulusWarning
        If something was read that deserves a check, such as raw magnetometer readings.

    Examples
    --------
    >>> rows = np.column_stack([stations + [500_000, 7_000_000, 0], data.dobs])
    >>> np.savetxt("survey.csv", rows, "%.2f", ",", header="x,y,elevation,tmi", comments="")
    >>> mm.read_survey("survey.csv", field=(50_000, 60, 0)).nD
    400
    """
    kind = check_kind(kind)
    given_field = None if field is None else check_field(field, "field")
    edges = None if window is None else check_window(window)
    day = None if date is None else parse_date(date)
    system = None if crs is None else geography.parse_crs(crs)
    height = None if sensor_height is None else check_positive("sensor_height", sensor_height)
    chooser = ColumnChooser(SURVEY_NAMES, columns, adjustable=True)

    notes, table = Notes(), None
    with naming(path), ExitStack() as stack:
        content = read_content(path, stack, notes, chooser.given.get("data"))
        if isinstance(content, Grid):
            _check_grid_options(content, chooser, system, height)
            content.express_in(system)
            system = system_of_window(content, system, edges)
            bounds = window_on(content, system, edges)
            stations = read_grid_stations(content, Path(path).stem, bounds, kind, notes)
        else:
            stations, table = _read_rows(content, chooser, kind, system, height is None, notes)
        if base_station is not None:
            if table is None:
                raise ValueError(
                    "A base station needs the time of each reading, which a grid or a UBC file "
                    "does not have. Leave base_station out."
                )
            times = read_times(table, chooser, notes)
        tabular = table is not None
        del content, table
        frame = locate(stations, system, notes)
        if tabular:
            spread_held_positions(stations, notes)
        if edges is not None:
            crop(stations, edges, notes)
        if tabular:
            check_height_drift(stations, height, notes)
    if base_station is not None:
        add_base_readings(stations, times.of(stations.values["row"]), base_station, day, notes)
    ground = None if topography is None else load_topography(topography, frame, stations, notes)
    with naming(path):
        locations, ground = place_stations(stations, ground, height, notes)
        inducing, grid_north = choose_field(
            given_field, day, stations, locations, frame.projection, notes
        )
        check_not_reduced(stations.name, "" if kind else stations.file_name, inducing[1])
        data = check_readings(stations, inducing[0], notes)
        if kind is None and stations.name:
            check_vertical_sign(stations, inducing[1], notes)
        gridded = stations.redundancy is not None
        deviations = (
            node_deviations(data, stations, notes)
            if gridded
            else standard_deviations(stations, notes)
        )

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
        crs=None if frame.projection is None else geography.label(frame.projection),
        notes=notes,
        lines=stations.values["line"][order] if "line" in stations.values else None,
        file_lines=None if gridded else stations.values["file_line"][order],
        gridded=gridded,
        measured=True,
        grid_north=grid_north,
    )


def _read_rows(
    content: Table | str,
    chooser: ColumnChooser,
    kind: str | None,
    system: CRS | None,
    needs_height: bool,
    notes: Notes,
) -> tuple[Stations, Table | None]:
    """Give the stations, and their table unless they are UBC observations."""
    geographic = system is not None and system.is_geographic
    if isinstance(content, Table):
        return read_table_stations(content, chooser, kind, geographic, needs_height, notes), content
    if (header := find_ubc_header(content)) is not None:
        if chooser.given or geographic:
            raise ValueError(
                "This is a UBC observation file, whose columns are fixed and in metres. Leave out "
                + ("columns." if chooser.given else "crs, or give a projected one.")
            )
        return read_ubc_stations(content, header, kind, notes), None
    table = None
    try:
        table = parse_table(content, notes, chooser.is_known)
        name_gem_degrees(table, content, chooser, notes)
        return read_table_stations(table, chooser, kind, geographic, needs_height, notes), table
    except ValueError as error:
        if (advice := name_dump(content)) is None:
            raise
        raise ValueError(advice if table is None else f"{error} {advice}") from None


def _check_grid_options(
    grid: Grid, chooser: ColumnChooser, system: CRS | None, height: float | None
) -> None:
    if others := sorted(set(chooser.given) - {"data"}):
        raise ValueError(f"This is a grid, which has no columns. Leave {others[0]} out of columns.")
    if height is None:
        raise ValueError(
            "This is a grid, which does not say how high the sensor was. Give sensor_height "
            "(--sensor-height), its height above the ground in metres."
        )
    if (
        grid.crs is None
        and not grid.in_metres
        and not (system and system.is_geographic)
        and looks_like_degrees(*grid.corners())
    ):
        raise ValueError(
            "The grid's coordinates look like degrees, but it names no coordinate system. Give its "
            "datum as crs, such as EPSG:4326."
        )
    if grid.crs is None and system is not None and system.is_geographic:
        grid.crs = system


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
