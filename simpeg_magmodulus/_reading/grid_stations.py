"""Stations from the nodes of a grid, and how many measurements those are worth."""

import numpy as np
from pyproj import CRS

from .geography import transform_bounds
from .grid import Bounds, Grid
from .kinds import settle_kind
from .notes import Notes
from .stations import Stations
from .units import field_unit

# Each node's error, as a share of its anomaly and of the anomalies' standard deviation, if it were
# a measurement. These are the shares that `invert` gives to a table without uncertainties.
_SHARE, _FLOOR = 0.02, 0.05
_SAMPLED_NODES = 250_000


def read_grid_stations(
    grid: Grid, file_name: str, bounds: Bounds | None, kind: str | None, notes: Notes
) -> Stations:
    """Read the nodes that have data. A grid is often named only by its file."""
    nodes = grid.nodes(bounds, notes)
    stations = stations_at(nodes, "data", grid.crs)
    stations.redundancy = redundancy(nodes[2])
    stations.name = f"{grid.name} {file_name}".strip()
    data = stations.values["data"]
    if (unit := field_unit(stations.name, grid.unit)) and unit.scale != 1:
        data = data * unit.scale
        notes.add(f"The grid was converted from {unit.name} to nT{'/m' * unit.per_length}.")
    stations.kind, stations.values["data"] = settle_kind(
        stations.name, grid.unit, kind, data, notes
    )
    return stations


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
