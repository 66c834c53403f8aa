"""The ground: topography files, and the heights of stations above it."""

import os
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from .columns import ColumnChooser, complete_rows, read_columns
from .delimited import parse_table
from .geography import WGS84, check_degrees, parse_crs, transform
from .names import SURVEY_NAMES
from .notes import Notes, counted
from .stations import choose_horizontal, looks_like_degrees
from .text import FilePath, naming, read_text
from .ubc_lines import check_count, leading_lines

# Metres by which a station may lie under the ground before it counts: terrain models are rough.
_GROUND_TOLERANCE = 1.0


def read_topography(path: FilePath, *, crs: Any = None) -> np.ndarray:
    """Read points on the ground from a UBC topography file or a table.

    A table needs a header unless it has just three columns: easting, northing and elevation.

    Parameters
    ----------
    path : str or os.PathLike
        The file, plain or compressed.
    crs : str, int or pyproj.CRS, optional
        The projection of the survey. It is needed for a table of longitudes and latitudes, which
        are taken to be on WGS 84.

    Returns
    -------
    (n, 3) numpy.ndarray
        Easting, northing and elevation, in metres. Rows with dummies are left out.

    Raises
    ------
    ValueError
        If the file is damaged or ambiguous.
    """
    return _read_points(path, None if crs is None else parse_crs(crs), WGS84, Notes())


def load_topography(source: FilePath | ArrayLike, crs: Any, datum: Any, notes: Notes) -> np.ndarray:
    """Give the (n, 3) points of a file or an array; degrees are on `datum` and go to `crs`."""
    if isinstance(source, str | os.PathLike):
        notes.add(f"The ground comes from the file {os.path.basename(source)}.")
        return _read_points(source, crs, datum, notes)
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
    return points


def _read_points(path: FilePath, crs: Any, datum: Any, notes: Notes) -> np.ndarray:
    with naming(path):
        text = read_text(path, notes)
        chooser = ColumnChooser(SURVEY_NAMES)
        table = parse_table(re.sub("[ \t]!.*", "", text), notes, chooser.is_known)
        named = any(map(chooser.is_known, table.names))
        first = leading_lines(text, 1)
        if not named and first and len(first[0].values) == 1:
            check_count(first[0], len(table.lines))
        if len(table.names) == 3 and not named:
            chosen = {"easting": 0, "northing": 1, "ground": 2}
        else:
            chosen = choose_horizontal(table, chooser, geographic=False)
            ground = chooser.find(table, "ground")
            chosen["ground"] = chooser.require(table, "elevation") if ground is None else ground
        values = read_columns(table, chosen, notes)
        rows = complete_rows(table, values, chosen, notes)
        x, y, elevation = (column[rows] for column in values.values())
        if "longitude" in chosen:
            check_degrees(x, y, table.lines[rows])
            if crs is None or not crs.is_projected:
                raise ValueError(
                    "The ground is in longitude and latitude. Give the survey's projection as crs."
                )
            x, y = transform(x, y, datum, crs)
        elif "easting" not in map(str.lower, table.names) and looks_like_degrees(x, y):
            raise ValueError(
                f"The coordinates look like degrees, not metres ({x[0]:g}, {y[0]:g}). Name the "
                "columns in a header: longitude, latitude, elevation, or easting, northing, "
                "elevation."
            )
    return np.column_stack([x, y, elevation])


def place_stations(
    values: dict[str, np.ndarray], topography: np.ndarray | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the (n, 3) stations and the ground points, from whichever heights the file has."""
    plan = np.column_stack([values["easting"], values["northing"]])
    elevation, ground, clearance = (values.get(k) for k in ("elevation", "ground", "clearance"))
    if topography is not None:
        _check_cover(plan, topography, notes)
    if elevation is None:
        if ground is None and topography is not None:
            ground = _interpolate(topography, plan)
        elif ground is None:
            ground = np.zeros(len(plan))
            notes.warn(
                "The file has clearances but no elevations, so the ground was taken to be flat at "
                "0 m. Give topography for true elevations."
            )
        elevation = ground + values["clearance"]
        notes.add("The stations' elevations are the ground plus the clearance.")
    elif ground is None and clearance is not None:
        ground = elevation - clearance
    stations = np.column_stack([plan, elevation])

    if topography is not None:
        if "elevation" in values:
            ground = topography[KDTree(topography[:, :2]).query(plan)[1], 2]
    elif ground is not None and not np.isnan(ground).all():
        topography = np.column_stack([plan, ground])[~np.isnan(ground)]
        if "ground" in values or "elevation" in values:
            source = "ground column" if "ground" in values else "elevation less the clearance"
            notes.add(f"The ground is the {source} at {counted(len(topography), 'station')}.")
    if topography is not None and ground is not None:
        _check_clearance(elevation - ground, values["file_line"], notes)
    else:
        notes.add("The file says nothing of the ground, and no topography was given.")
        if elevation.max() < 0:
            notes.warn(
                f"Every elevation is negative ({elevation.min():g} to {elevation.max():g} m). If "
                "these are depths, or z points down, change their sign in the file."
            )
    return stations, topography


def _interpolate(topography: np.ndarray, plan: np.ndarray) -> np.ndarray:
    """Interpolate the ground linearly, and take the nearest point's elevation beyond its edge."""
    neighbours = KDTree(topography[:, :2]).query(plan, k=min(8, len(topography)))[1]
    neighbours = neighbours.reshape(len(plan), -1)
    nearest = topography[neighbours[:, 0], 2]
    near, origin = topography[np.unique(neighbours)], plan.mean(axis=0)
    try:
        linear = LinearNDInterpolator(near[:, :2] - origin, near[:, 2])(plan - origin)
    except QhullError:  # the points lie on one line
        return nearest
    return np.where(np.isnan(linear), nearest, linear)


def _check_cover(plan: np.ndarray, topography: np.ndarray, notes: Notes) -> None:
    low, high = topography[:, :2].min(axis=0), topography[:, :2].max(axis=0)
    margin = 0.05 * np.ptp(plan, axis=0).max()
    outside = ((plan < low - margin) | (plan > high + margin)).any(axis=1)
    extents = f"The topography covers {extent(topography)}, and the stations {extent(plan)}"
    if outside.all():
        raise ValueError(f"{extents}. Give both in the same coordinates.")
    if outside.any():
        notes.warn(
            f"{extents}, so the ground is a guess under {counted(outside.sum(), 'station')}."
        )


def extent(points: np.ndarray) -> str:
    """Describe the area that some points cover."""
    low, high = points.min(axis=0), points.max(axis=0)
    return f"easting {low[0]:.0f} to {high[0]:.0f} m, northing {low[1]:.0f} to {high[1]:.0f} m"


def _check_clearance(clearance: np.ndarray, lines: np.ndarray, notes: Notes) -> None:
    known = ~np.isnan(clearance)
    clearance, lines = clearance[known], lines[known]
    below = clearance < -_GROUND_TOLERANCE
    found = (
        f"The ground is above {counted(below.sum(), 'station')} of {len(below):,}, by "
        f"{-clearance.min():.1f} m on line {lines[clearance.argmin()]}."
    )
    # A ground survey on a coarse terrain model is under it about half the time, but not by much.
    if below.mean() > 0.9:
        raise ValueError(
            f"{found} The heights may be depths, which need their sign changed, or heights above "
            "the ground, which go in columns as clearance; or the two are on different datums."
        )
    if below.any():
        notes.warn(f"{found} Check the heights and the ground there.")
    notes.add(
        f"The median height of the stations above the ground is {np.median(clearance):.1f} m."
    )
