"""Stations from the nodes of a grid, and how many measurements those are worth."""

from pathlib import Path

import numpy as np
from pyproj import CRS

from .geography import transform_bounds
from .grid import Bounds, Grid
from .kinds import settle_kind
from .names import UPWARD, is_named
from .notes import Notes, quoted
from .stations import Stations
from .units import field_unit, is_stated, words

# Each node's error, as a share of its anomaly and of the anomalies' standard deviation, if it were
# a measurement. These are the shares that `invert` gives to a table without uncertainties.
_SHARE, _FLOOR = 0.02, 0.05
_SAMPLED_NODES = 250_000


def read_grid_stations(
    grid: Grid, file_name: str, bounds: Bounds | None, kind: str | None, notes: Notes
) -> Stations:
    """Read the nodes that have data. The file's name sets nothing, but may be cause for doubt."""
    nodes = grid.nodes(bounds, notes)
    stations = stations_at(nodes, "data", grid.crs)
    stations.redundancy, stations.file_name = redundancy(nodes[2]), file_name
    # Many programs name a band after its file.
    copied = len(words(file_name)) > 1 and Path(grid.name).stem == file_name
    stations.name = "" if copied else grid.name
    data = stations.values["data"]
    if is_stated(grid.unit) and field_unit("", grid.unit) is None:
        found = f"The grid's unit is {quoted(grid.unit)}, which is not one of a magnetic field"
        if kind is None:
            raise ValueError(f"{found}. If the values are in nT all the same, give kind.")
        notes.warn(f"{found}, so its values were taken to be in nT.")
    if (unit := field_unit(stations.name, grid.unit, title=True)) is None:
        notes.add(
            "The grid states no unit, so its values were taken to be in nT. If they are not, state "
            "the unit in its band or variable: a file's name does not set one."
        )
        _check_not_a_picture(grid, data, notes)
    elif unit.scale != 1:
        data = data * unit.scale
        notes.add(f"The grid was converted from {unit.name} to nT{'/m' * unit.per_length}.")
    if grid.downward and kind is None and is_named(stations.name.partition(" ")[0], UPWARD):
        kind = "bz_down"
    stations.kind, stations.values["data"] = settle_kind(
        stations.name, grid.unit, kind, data, notes, file_name
    )
    return stations


def _check_not_a_picture(grid: Grid, data: np.ndarray, notes: Notes) -> None:
    low, high = data.min(), data.max()
    stretched = any(0 <= low <= 0.01 * top and 0.99 * top <= high <= top for top in (255, 65_535))
    if grid.eight_bit or (stretched and (data == np.round(data)).all()):
        notes.warn(
            f"This looks like a picture of a grid: its values are whole numbers from {low:g} to "
            f"{high:g}, as shades of grey are. They were taken to be nT. If they are shades, "
            "export the grid itself, with floating-point numbers."
        )


def stations_at(nodes: np.ndarray, role: str, crs: CRS | None) -> Stations:
    """Give the nodes with a value as stations, with that value as `role`."""
    in_degrees = crs is not None and crs.is_geographic
    roles = ("longitude", "latitude") if in_degrees else ("easting", "northing")
    values = dict(zip((*roles, role), nodes[:, ~np.isnan(nodes[2])], strict=True))
    return Stations(values, crs=crs)


def bounds_on(grid: Grid, bounds: Bounds, system: CRS | None) -> Bounds:
    """Give in a grid's own coordinates an area that is in those of `system`."""
    if grid.crs is None or system is None:
        return bounds
    west, east, south, north = transform_bounds(bounds, system, grid.crs)
    if grid.crs.is_geographic:  # longitudes may run from -180 or from 0
        east += 360 * (east < west)
        turns = 360 * np.round((grid.corners()[0].mean() - (west + east) / 2) / 360)
        west, east = west + turns, east + turns
    return west, east, south, north


def redundancy(values: np.ndarray) -> float:
    """Give the number of a grid's nodes that together are worth one measurement.

    It is the product, over both axes, of the widest spacing, in cells, from which cubic
    interpolation gives back the other nodes to within a measurement's error. So a finer grid of the
    same survey is worth no more.
    """
    tolerance = _FLOOR**2 * float(np.nanvar(values))
    return _widest_spacing(values, tolerance) * _widest_spacing(values.T, tolerance)


def _widest_spacing(values: np.ndarray, tolerance: float) -> float:
    """Give the spacing along rows at which the mean squared miss reaches `tolerance`."""
    values = values[:: values.size // _SAMPLED_NODES + 1]
    spacing, error, half = 1.0, 0.0, 1
    while 6 * half < values.shape[1]:
        count = values.shape[1] - 6 * half
        a, b, middle, c, d = (values[:, k * half : k * half + count] for k in (0, 2, 3, 4, 6))
        misses = middle - (9 * (b + c) - (a + d)) / 16
        if np.isnan(misses).all():
            break
        wider = float(np.nanmean(misses**2))
        if wider > tolerance:
            return float(np.interp(tolerance, [error, wider], [spacing, 2 * half]))
        spacing, error, half = 2.0 * half, wider, half + 1 + half // 4
    return spacing


def node_deviations(data: np.ndarray, stations: Stations, notes: Notes) -> np.ndarray:
    """Give the nodes of a grid standard deviations that weigh them as its measurements."""
    anomaly = data
    if stations.kind != "modulus":
        plan = [
            stations.values[axis] - stations.values[axis].mean() for axis in ("easting", "northing")
        ]
        plane = np.column_stack([np.ones(len(data)), *plan])
        anomaly = data - plane @ np.linalg.lstsq(plane, data)[0]
    factor = float(np.sqrt(stations.redundancy or 1.0))
    floor = _FLOOR * max(anomaly.std(), 1e-6 * np.abs(data).max())
    notes.add(
        f"A grid's nodes are interpolated, and every {factor**2:.1f} of these are worth one "
        f"measurement. So each is given {factor:.2f} times the uncertainty of one, which is "
        f"{_SHARE:.0%} of its anomaly plus {floor:.3g}."
    )
    return factor * (_SHARE * np.abs(anomaly) + floor)
