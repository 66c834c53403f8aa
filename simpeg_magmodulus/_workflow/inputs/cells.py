"""The mesh of a problem, and the cells that its bodies may occupy."""

from collections.abc import Sequence

import numpy as np
from discretize import TensorMesh
from numpy.typing import ArrayLike

from ..._basics.memory import require_memory
from ..._fitting.layout import Layout
from ..._parts.meshes import check_active, check_mesh, make_grid
from ..mesh.design import below_ground, design_mesh
from ..modulus.conversion import remove_plane
from ..stations.coverage import surface
from .surveys import Survey, footprint

_BYTES_PER_CELL, _BYTES_PER_DATUM = 400, 600  # of the inversion, beside its engine


def cells_of(
    layout: Layout,
    observed: np.ndarray,
    mesh: TensorMesh | None,
    active_cells: ArrayLike | None,
    topography: np.ndarray | None,
    others: Sequence[Survey] = (),
) -> tuple[TensorMesh, np.ndarray, list[str]]:
    """Return the mesh, the cells that bodies may occupy, and what was assumed."""
    stations, ground = layout.stations, None
    notes: list[str] = []
    anomaly = remove_plane(layout, observed)
    if topography is not None:
        _require_nearby("topography", topography.min(axis=0), topography.max(axis=0), stations)
    for other in others:
        corners = other.layout.stations.min(axis=0), other.layout.stations.max(axis=0)
        _require_nearby(other.name, *corners, stations)
    if mesh is None:
        covered = footprint(layout.spread(stations), anomaly, others)
        mesh, ground, notes = design_mesh(*covered, topography)
    require_memory(
        _BYTES_PER_CELL * float(check_mesh(mesh).n_cells) + _BYTES_PER_DATUM * len(observed),
        f"An inversion of {len(observed):,} data on {mesh.n_cells:,} cells",
        "Use larger cells or a smaller window.",
    )
    _require_nearby("mesh", mesh.origin, mesh.origin + [h.sum() for h in mesh.h], stations)
    if ground is None and topography is not None:
        ground = surface(topography, mesh.cell_centers_x, mesh.cell_centers_y, mesh.h[0].min() / 2)
    active = check_active(mesh, active_cells)
    if ground is not None:
        active &= below_ground(mesh, ground, stations)
        for other in others:
            below = below_ground(mesh, ground, other.surface)
            active &= below | (other.kind == "gravity")  # gravity is finite beside and in a cell
    elif active_cells is None:
        notes.append("No topography was given, so the top of the mesh is taken as the ground.")

    grid = make_grid(mesh, active)
    if min(grid.mask.shape) < 3 or not grid.in_core.any():
        raise ValueError(
            "Bodies need a core of equal, active cells, at least 3 along each axis; the mesh's "
            f"longest uniform runs are {grid.mask.shape} cells, {grid.in_core.sum()} active."
        )
    if not grid.in_core.all():
        notes.append("Bodies are kept to the mesh's uniform core; its padding is not magnetic.")
        active[active] = grid.in_core
    return mesh, active, notes


def _require_nearby(name: str, low: np.ndarray, high: np.ndarray, stations: np.ndarray) -> None:
    """Refuse something that lies farther from the stations than either is wide."""
    near, far = stations.min(axis=0)[:2], stations.max(axis=0)[:2]
    if np.max([low[:2] - far, near - high[:2]]) > np.max([far - near, (high - low)[:2]]):
        raise ValueError(
            f"The {name} spans {low[:2].tolist()} to {high[:2].tolist()}, far from the stations at "
            f"{near.tolist()} to {far.tolist()}. They must share one coordinate system."
        )
