"""Checks of a mesh and its active cells, and their level-set grid."""

from typing import Any

import numpy as np
from discretize import TensorMesh, TreeMesh
from numpy.typing import ArrayLike

from .._numerics.levelset.grid import Grid


def check_mesh(mesh: Any, tree: bool = False) -> Any:
    """Return `mesh` if it is a 3D TensorMesh or, if allowed, a finalized TreeMesh."""
    wanted = f"The mesh must be a 3D discretize.TensorMesh{' or TreeMesh' * tree}"
    if isinstance(mesh, TreeMesh) and not tree:
        raise TypeError(
            f"{wanted} here, not a TreeMesh: a level set moves on equal cells. invert takes a "
            "TreeMesh, and so do the simulations."
        )
    if not isinstance(mesh, TensorMesh | TreeMesh):
        raise TypeError(f"{wanted}, got {type(mesh).__name__}.")
    if mesh.dim != 3:
        raise ValueError(f"{wanted}, got a {mesh.dim}D one.")
    if isinstance(mesh, TreeMesh) and not mesh.finalized:
        raise ValueError("The TreeMesh is not finalized. Call its finalize method.")
    return mesh


def check_active(mesh: TensorMesh, active_cells: ArrayLike | None) -> np.ndarray:
    """Return a mask of the active cells, given a mask, indices or None for all."""
    if active_cells is None:
        return np.ones(mesh.n_cells, bool)
    given = np.asarray(active_cells)
    if given.dtype == bool:
        if given.shape != (mesh.n_cells,):
            raise ValueError(
                f"active_cells has shape {given.shape}, but the mesh has {mesh.n_cells} cells."
            )
        mask = given.copy()
    elif given.ndim == 1 and given.dtype.kind in "iu":
        if np.any(np.diff(given.astype(int)) <= 0) or np.any((given < 0) | (given >= mesh.n_cells)):
            raise ValueError(
                f"Indices in active_cells must ascend, without repeats, from 0 to at most "
                f"{mesh.n_cells - 1}. Give a mask as booleans."
            )
        mask = np.zeros(mesh.n_cells, bool)
        mask[given] = True
    else:
        raise TypeError(f"active_cells must be booleans or cell indices, got {given.dtype}.")
    if not mask.any():
        raise ValueError("active_cells selects no cell.")
    return mask


def make_grid(mesh: TensorMesh, active: np.ndarray) -> Grid:
    """Return the level-set grid of a mesh's active cells."""
    return Grid((mesh.nodes_x, mesh.nodes_y, mesh.nodes_z), active)
