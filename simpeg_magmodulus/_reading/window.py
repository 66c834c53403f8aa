"""The part of a survey that is wanted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyproj import CRS

from . import geography
from .grid import Grid
from .grid_stations import bounds_on
from .heights import extent
from .inducing import as_floats
from .notes import Notes, counted
from .stations import Stations


def check_window(window: Any) -> list[float]:
    """Give the four edges, if they are in order."""
    edges = as_floats(window, 4)
    if not (edges and edges[0] < edges[1] and edges[2] < edges[3]):
        raise ValueError(
            f"window is {window!r}. Give the west, east, south and north edges, in that order."
        )
    return edges


def _in_degrees(edges: list[float]) -> bool:
    west, east, south, north = edges
    return max(-west, east) <= 360 and max(-south, north) <= 90


def system_of_window(grid: Grid, system: CRS | None, edges: list[float] | None) -> CRS | None:
    """Fix the projection that a window in metres is in, before it selects a grid's nodes."""
    if edges is None or grid.crs is None or (system is not None and system.is_projected):
        return system
    corners = grid.corners()
    if grid.crs.is_geographic:
        return system if _in_degrees(edges) else geography.utm_for(*corners)
    middle = corners.mean(axis=1) * geography.horizontal_unit(grid.crs)
    if geography.keeps_shapes(geography.in_metres(grid.crs), *middle):
        return system
    return geography.utm_for(
        *geography.transform(corners[0], corners[1], grid.crs.to_2d(), geography.WGS84)
    )


def window_on(grid: Grid, system: CRS | None, edges: list[float] | None) -> Sequence[float] | None:
    """Give the window in a grid's own coordinates."""
    if edges is None:
        return None
    if grid.crs is not None and grid.crs.is_geographic and _in_degrees(edges):
        return bounds_on(grid, edges, grid.crs)
    if grid.crs is not None and system is not None and system.is_projected:
        return bounds_on(grid, edges, geography.in_metres(system))
    own = grid.crs or system
    return [edge / (1.0 if own is None else geography.horizontal_unit(own)) for edge in edges]


def crop(stations: Stations, edges: list[float], notes: Notes) -> None:
    """Keep the stations in a window, which may be in degrees if the file is."""
    values = stations.values
    west, east, south, north = edges
    x, y, unit = values["easting"], values["northing"], "m"
    on_plan = x.min() <= east and west <= x.max() and y.min() <= north and south <= y.max()
    if "longitude" in values and _in_degrees(edges) and not on_plan:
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
