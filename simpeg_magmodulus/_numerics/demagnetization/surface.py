"""What a smooth surface that cuts through a cell adds to the cell's own demagnetization."""

from itertools import product

import numpy as np

# Sampling an oblique surface by cells roughens it, and that weakens a body along its surface. The
# leading term of the error is 1/12 of the fill's second differences; 1/8 also takes up the next,
# and brings ellipsoids of 6 SI within 2 % down to a thickness of two and a half cells.
_STAIRCASE = 1 / 8
# Above this susceptibility the correction fades as 1 / χ, or it could outweigh the 1 / χ that keeps
# the system positive definite.
_STRONGEST = 8.0
_LEVEL = 1e-3  # squared changes of fill below this give no normal: the cell holds a small sphere

_OFFSETS = np.array(list(product((-1, 0, 1), repeat=3)))
# Rows that turn the 27 fills around a cell into the gradient at its 8 corners, and into the
# second difference along each axis.
_CORNERS = np.array(
    [
        np.all(_OFFSETS * corner >= 0, axis=1) * (2 * _OFFSETS - corner).T / 4
        for corner in np.array(list(product((-1, 1), repeat=3)))
    ]
)
_SECOND = (np.abs(_OFFSETS).sum(axis=1) == np.abs(_OFFSETS.T)) * (3 * np.abs(_OFFSETS.T) - 2.0)
_AXES = np.arange(3)


class Surface:
    """The tensor (1 - f - Σd) n nᵀ + diag(d) of each cell, and its derivative by the fills f.

    Rock that fills the share f of a cell is a slab with the normal n, across which it is
    demagnetized by 1 - f more than the whole cell is. The second differences d of f undo the
    staircase of the cells around it. n nᵀ is the mean of ∇f ∇fᵀ over the cell's corners, scaled
    to a trace of 1, so it is also right for a sheet within one cell.

    Parameters
    ----------
    indices : (n, 3) numpy.ndarray
        The cells' places in the grid. All other cells are empty.
    spacing : (3,) numpy.ndarray
        The cell size.
    fill : (n,) numpy.ndarray
        The cells' filled fractions.
    strongest : float
        The largest susceptibility.
    """

    def __init__(
        self, indices: np.ndarray, spacing: np.ndarray, fill: np.ndarray, strongest: float
    ) -> None:
        places = indices - indices.min(axis=0, initial=2**30) + 1
        numbers = np.full(places.max(axis=0, initial=1) + 2, len(fill), np.int32)
        strides = np.array(numbers.strides) // numbers.itemsize
        numbers[tuple(places.T)] = np.arange(len(fill))
        self._around = numbers.ravel()[(places @ strides)[:, None] + _OFFSETS @ strides]
        corners = _CORNERS * (np.cbrt(spacing.prod()) / spacing)[:, None]
        staircase = _STAIRCASE * _STRONGEST / max(strongest, _STRONGEST)
        self._stencil = np.vstack([corners.reshape(24, 27), staircase * _SECOND])

        self._slopes, second = self._differences(fill)
        spread = self._slopes.swapaxes(1, 2) @ self._slopes + _LEVEL * np.eye(3)
        self._trace = np.einsum("iaa->i", spread)
        self._normal = spread / self._trace[:, None, None]
        self._across = 1 - fill - second.sum(axis=1)
        self.tensor = self._across[:, None, None] * self._normal
        self.tensor[:, _AXES, _AXES] += second

    def change(self, fill: np.ndarray) -> np.ndarray:
        """Return the (n, 3, 3) change of the tensor for this change of the fills."""
        slopes, second = self._differences(fill)
        spread = slopes.swapaxes(1, 2) @ self._slopes
        spread = (spread + spread.swapaxes(1, 2)) * (self._across / self._trace)[:, None, None]
        across = -fill - second.sum(axis=1) - np.einsum("iaa->i", spread)
        out = spread + across[:, None, None] * self._normal
        out[:, _AXES, _AXES] += second
        return out

    def transposed(self, tensors: np.ndarray) -> np.ndarray:
        """Return the transpose of `change`, applied to (n, 3, 3) tensors."""
        across = np.einsum("iab,iab->i", tensors, self._normal)
        spread = tensors - across[:, None, None] * np.eye(3)
        spread = (spread + spread.swapaxes(1, 2)) * (self._across / self._trace)[:, None, None]
        slopes = (self._slopes @ spread).reshape(-1, 24)
        around = np.hstack([slopes, tensors[:, _AXES, _AXES] - across[:, None]]) @ self._stencil
        return np.bincount(self._around.ravel(), around.ravel(), len(across) + 1)[:-1] - across

    def _differences(self, fill: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n, 8, 3) gradients at the corners, and the scaled second differences."""
        both = np.r_[fill, 0][self._around] @ self._stencil.T
        return both[:, :24].reshape(-1, 8, 3), both[:, 24:]
