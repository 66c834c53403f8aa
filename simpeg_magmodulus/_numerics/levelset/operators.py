"""Sparse operators on the narrow band."""

import numpy as np
import scipy.sparse as sp
from pymatsolver import SolverLU

from .grid import Grid


def stiffness(grid: Grid, band: np.ndarray) -> sp.csr_matrix:
    """Return minus the seven-point Laplacian among the band's cells, with no flux out of it."""
    numbers = np.full(grid.n_cells + 1, -1, np.int32)
    numbers[band] = own = np.arange(len(band))
    columns = np.column_stack([numbers[grid.neighbours[band]], own])
    entries = (columns >= 0) * np.r_[-np.repeat(grid.spacing**-2.0, 2), 0]
    entries[:, -1] = -entries.sum(axis=1)
    starts = np.r_[0, np.cumsum(np.sum(kept := columns >= 0, axis=1))]
    return sp.csr_matrix((entries[kept], columns[kept], starts), (len(band),) * 2)


def implicit_change(
    grid: Grid, band: np.ndarray, change: np.ndarray, diffusion: np.ndarray
) -> np.ndarray:
    """Turn an explicit change into one whose H1 term is taken at the end of the step.

    `diffusion` is α Δt. The change is stable however large that is. Cells outside the band stay
    as they are.
    """
    matrix = stiffness(grid, band)
    matrix.setdiag(2 * np.sum(grid.spacing**-2.0))
    scaled = sp.diags(np.broadcast_to(diffusion, len(band))) @ matrix
    return SolverLU((sp.identity(len(band)) + scaled).tocsc()) @ change


def coarse_basis(grid: Grid, band: np.ndarray, stride: float) -> sp.csr_matrix:
    """Return trilinear interpolation to the band from nodes about `stride` cells apart."""
    at = grid.indices[band] / np.maximum(1, np.round(stride * grid.size / grid.spacing))
    corner, share = np.divmod(at, 1)
    offsets = np.indices((2, 2, 2)).reshape(3, 8).T
    x, y, z = np.stack([1 - share.T, share.T], axis=2)
    weights = (x[:, :, None, None] * y[:, None, :, None] * z[:, None, None]).reshape(-1, 8)
    shape = np.add(grid.mask.shape, 2)
    corners, back = np.unique(
        np.ravel_multi_index(tuple(corner.astype(int).T), shape), return_inverse=True
    )
    around = corners[:, None] + np.ravel_multi_index(tuple(offsets.T), shape)
    nodes = np.unique(around, return_inverse=True)[1].reshape(-1, 8)[back][touched := weights > 0]
    numbers = np.cumsum(np.bincount(nodes) > 0) - 1
    starts = np.r_[0, np.cumsum(touched.sum(axis=1))]
    return sp.csr_matrix((weights[touched], numbers[nodes], starts))
