"""The ground, from a grid, a table or a UBC topography file."""

import os
import re
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .columns import ColumnChooser, complete_rows
from .coordinates import Frame, follow, looks_like_degrees
from .delimited import parse_table
from .formats import read_content
from .geography import horizontal_unit, in_metres, parse_crs
from .grid import Grid
from .grid_stations import bounds_on, stations_at
from .names import SURVEY_NAMES
from .notes import Notes, counted
from .source import FilePath, naming
from .stations import Stations
from .table import Table
from .table_stations import choose_horizontal, stations_from
from .ubc_lines import check_count, leading_lines
from .units import length_unit

# Metres from the median elevation. No survey has such relief, so a value past it is a void.
_MOST_RELIEF = 8_000.0
# A terrain model is read this share of the survey's size beyond it, which covers a mesh's padding.
_SURROUNDINGS = 1.0


def read_topography(path: FilePath, *, crs: Any = None) -> np.ndarray:
    """Read points on the ground from a grid, a table or a UBC topography file.

    A table needs a header unless it has just three columns: easting, northing and elevation.

    Parameters
    ----------
    path : str or os.PathLike
        The file, plain or compressed.
    crs : str, int or pyproj.CRS, optional
        The projection of the survey, which the points go to. It is needed for a file in longitude
        and latitude; those are on WGS 84 unless the file says otherwise.

    Returns
    -------
    (n, 3) numpy.ndarray
        Easting, northing and elevation, in metres. Dummies and voids are left out.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous.

    Examples
    --------
    >>> np.savetxt("ground.xyz", [(1000, 2000, 310), (1100, 2000, 315), (1000, 2100, 312)], "%d")
    >>> mm.read_topography("ground.xyz")[:, 2].tolist()
    [310.0, 315.0, 312.0]
    """
    system = None if crs is None else parse_crs(crs)
    projection = in_metres(system) if system is not None and system.is_projected else None
    return _read_points(path, Frame(projection, system), None, Notes())


def load_topography(
    source: FilePath | ArrayLike, frame: Frame, stations: Stations, notes: Notes
) -> np.ndarray:
    """Give the (n, 3) points of a file or an array. Of a grid, those around the stations."""
    if isinstance(source, str | os.PathLike):
        notes.add(f"The ground comes from the file {os.path.basename(source)}.")
        x, y = stations.values["easting"], stations.values["northing"]
        margin = _SURROUNDINGS * max(np.ptp(x), np.ptp(y), 1000.0)
        bounds = [x.min() - margin, x.max() + margin, y.min() - margin, y.max() + margin]
        return _read_points(source, frame, bounds, notes)
    try:
        points = np.array(source, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 3 or not points.size or not np.isfinite(points).all():
        raise ValueError(
            "topography must be a file or an (n, 3) array of finite eastings, northings and "
            "elevations."
        )
    notes.add(f"The ground comes from the {counted(len(points), 'point')} given.")
    return _without_voids(points, notes)


def _read_points(
    path: FilePath, frame: Frame, bounds: list[float] | None, notes: Notes
) -> np.ndarray:
    with naming(path), ExitStack() as stack:
        content = read_content(path, stack, notes)
        if isinstance(content, Grid):
            points = _grid_points(content, frame, bounds, notes)
        else:
            points = _table_points(content, notes)
        follow(points, frame, notes)
        columns = [points.values[role] for role in ("easting", "northing", "ground")]
        return _without_voids(np.column_stack(columns), notes)


def nodes_around(grid: Grid, frame: Frame, bounds: list[float] | None, notes: Notes) -> np.ndarray:
    """Give the nodes of a grid that cover an area of a survey's projection."""
    if grid.crs is None and looks_like_degrees(*grid.corners()):
        raise ValueError(
            "The grid's coordinates look like degrees, but it names no coordinate system. Export "
            "it with one, or put its .prj file beside it."
        )
    grid.express_in(frame.system)
    area = None
    if bounds is not None and grid.crs is not None and frame.projection is not None:
        area = bounds_on(grid, bounds, frame.projection)
    elif bounds is not None and not (grid.crs is not None and grid.crs.is_geographic):
        system = grid.crs or frame.system
        area = [edge / (1.0 if system is None else horizontal_unit(system)) for edge in bounds]
    return grid.nodes(area, notes)


def _grid_points(grid: Grid, frame: Frame, bounds: list[float] | None, notes: Notes) -> Stations:
    points = stations_at(nodes_around(grid, frame, bounds, notes), "ground", grid.crs)
    if grid.downward:
        points.values["ground"] *= -1
        notes.add("The grid holds depths, positive down, and their sign was changed.")
    if grid.eight_bit:
        notes.warn("The terrain grid has only 8 bits, as a picture does. Check that it is heights.")
    if unit := length_unit("", grid.unit):
        points.values["ground"] *= unit.scale
        points.in_metres.add("ground")
        notes.add(f"The grid's elevations are in {unit.name}.")
    return points


def _table_points(content: Table | str, notes: Notes) -> Stations:
    chooser = ColumnChooser(SURVEY_NAMES)
    if isinstance(content, str):
        table = parse_table(re.sub("[ \t]!.*", "", content), notes, chooser.is_known)
        first = leading_lines(content, 1)
    else:
        table, first = content, []
    named = any(map(chooser.is_known, table.names))
    if not named and first and len(first[0].values) == 1:
        check_count(first[0], len(table.lines))
    if len(table.names) == 3 and not named:
        chosen = {"easting": 0, "northing": 1, "ground": 2}
    else:
        chosen = choose_horizontal(table, chooser, geographic=False)
        ground = chooser.find(table, "ground")
        chosen["ground"] = chooser.require(table, "elevation") if ground is None else ground
    points = stations_from(table, chosen, chooser, notes)
    points.keep(complete_rows(table, points.values, chosen, notes))
    if "easting" in chosen and "easting" not in map(str.lower, table.names):
        x, y = points.values["easting"], points.values["northing"]
        if looks_like_degrees(x, y):
            raise ValueError(
                f"The coordinates look like degrees, not metres ({x[0]:g}, {y[0]:g}). Name the "
                "columns in a header: longitude, latitude, elevation, or easting, northing, "
                "elevation."
            )
    return points


def _without_voids(points: np.ndarray, notes: Notes) -> np.ndarray:
    void = np.abs(points[:, 2] - np.quantile(points[:, 2], 0.5, method="higher")) > _MOST_RELIEF
    if void.any():
        notes.add(
            f"Dropped {counted(void.sum(), 'void')} in the ground, such as {points[void][0, 2]:g} "
            "m."
        )
    return points[~void]
