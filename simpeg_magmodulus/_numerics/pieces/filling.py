"""The cells that a piece fills."""

import numpy as np

from ..levelset.grid import Grid
from ..sensitivity.cell import fast
from .geometry import (
    HEIGHT,
    LENGTH,
    PLAN,
    TAPER,
    VOLUME,
    WIDTH,
    place,
    section_scale,
)

_SAMPLES, _MOST = 4, 200  # points along a cell's side, and along one of the piece's axes


@fast
def _deposit(piece: np.ndarray, counts: np.ndarray, spacing: np.ndarray, out: np.ndarray) -> float:
    """Add the volumes of a lattice of points in a piece to their cells, and return the sum."""
    total = 0.0
    for k in range(counts[2]):
        w = (2 * k + 1) / counts[2] - 1
        scale = section_scale(piece, w)
        for i in range(counts[0]):
            u = (2 * i + 1) / counts[0] - 1
            half = scale * (1 - u * u) ** piece[PLAN]
            total += scale * half * counts[1]
            for j in range(counts[1]):
                across = half * piece[WIDTH] * ((2 * j + 1) / counts[1] - 1)
                x, y, z = place(piece, scale * piece[LENGTH] * u, across, w)
                a, b, c = x / spacing[0], y / spacing[1], z / spacing[2]
                if min(a, b, c) >= 0 and a < out.shape[0] and b < out.shape[1] and c < out.shape[2]:
                    out[int(a), int(b), int(c)] += scale * half
    return total


def filling(piece: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells and their filled shares, for a piece measured from the grid's corner."""
    sides = 2 * piece[[LENGTH, WIDTH, HEIGHT]] * np.exp(np.abs(piece[TAPER]))
    counts = np.clip(_SAMPLES * sides / grid.spacing.min(), 2 * _SAMPLES, _MOST).astype(np.int64)
    volumes = np.zeros(grid.mask.shape)
    total = _deposit(piece, counts, np.array(grid.spacing, float), volumes)
    filled = grid.to_vector(volumes, 0.0) * piece[VOLUME] / total / grid.size**3
    cells = np.flatnonzero(filled)
    # Sampling errs by a few per cent, which must not hollow the inside out.
    inner = np.all(np.r_[filled, 1][grid.neighbours[cells]] > 0.5, axis=1) & (filled[cells] > 0.7)
    volume, filled = filled.sum(), np.where(inner, 1, np.minimum(filled[cells], 1))
    if (room := filled * (1 - filled)).any():
        filled += room * np.clip((volume - filled.sum()) / room.sum(), -1, 1)
    return cells, filled
