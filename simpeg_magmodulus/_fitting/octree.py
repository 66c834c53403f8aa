"""Merging stations into patches that are small near the bodies and large far from them."""

from functools import cached_property
from itertools import pairwise
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from .._numerics.dense import inverse_factor, lower_times
from .._numerics.levelset.grid import Grid
from .misfit import Misfit

_OPENING = 0.35  # a patch is at most this share of its distance from the bodies across
_MOST_PATCHES = 1500
_WIDER, _WIDEST = 1.3, 100  # the opening grows by this factor until the patches are few enough


class Patches:
    """The patches around some cells, for a misfit's present weights and background.

    Attributes
    ----------
    sums : scipy.sparse.csc_matrix
        Orthonormal rows that sum the weighted data of each patch.
    centres : (n_patches, 3) numpy.ndarray
        Where the patches are.
    spans : list of slice
        The patches of each of the misfit's surveys.
    whitener : numpy.ndarray or None
        The lower triangular matrix that makes their errors independent, if they are not.
    """

    def __init__(self, misfit: Misfit, focus: np.ndarray) -> None:
        self._made_for = focus, misfit.weights, misfit.linear.factor
        labels = _leaves(misfit, focus)
        sums = misfit.block_sums(labels)
        self.sums = sums = sums[used := sums @ misfit.weights > 0]
        self.centres = sums.power(2) @ misfit.places
        ends = [used[: labels[d.span].max() + 1].sum() for d in misfit.datasets]
        self.spans = [slice(a, b) for a, b in pairwise([0, *ends])]
        errors = misfit.linear.errors  # a dense identity would only cost time
        self.whitener = inverse_factor(errors.of_patches(sums)) if errors.is_learned else None

    def serve(self, misfit: Misfit, focus: np.ndarray) -> bool:
        """Return whether new patches would be the same."""
        own, weights, factor = self._made_for
        return (
            weights is misfit.weights
            and factor is misfit.linear.factor
            and np.array_equal(own, focus)
        )

    def whiten(self, values: np.ndarray, single: bool = False) -> np.ndarray:
        """Return values at the patches with independent errors, in `single` precision if asked."""
        if self.whitener is None:
            return values
        if single:
            return lower_times(self._single, values)
        return lower_times(self.whitener, np.asarray(values, float))

    @cached_property
    def _single(self) -> np.ndarray:
        return np.asarray(self.whitener, np.float32)


_LAST: WeakKeyDictionary[Misfit, Patches] = WeakKeyDictionary()


def patches_near(misfit: Misfit, focus: np.ndarray) -> Patches:
    """Return the patches around an `outline`: the last ones, if they serve."""
    if misfit not in _LAST or not _LAST[misfit].serve(misfit, focus):
        _LAST[misfit] = Patches(misfit, focus)
    return _LAST[misfit]


def outline(grid: Grid, cells: np.ndarray) -> np.ndarray:
    """Return one of these cells from each cube of three cells a side."""
    cells = np.sort(cells)
    return cells[np.unique(grid.indices[cells] // 3 @ [1, 2**20, 2**40], return_index=True)[1]]


def _leaves(misfit: Misfit, focus: np.ndarray) -> np.ndarray:
    """Label the data by the leaves of an octree that is finer near `focus`."""
    grid, blocks = misfit.grid, misfit.fine_blocks
    sample = np.empty(blocks.max() + 1, int)
    sample[blocks] = np.arange(len(blocks))
    points, width = misfit.places[sample], grid.spacing[:2].max()
    distance = KDTree(grid.centres(focus)).query(points, eps=0.2)[0] / width
    index = np.floor((points - misfit.places.min(axis=0)) / width + 1e-6).astype(np.int64)
    opening = _OPENING
    while True:
        level = np.log2(np.maximum(opening * distance, 1)).astype(np.int64)
        keys = misfit.kinds[sample], level, *(index >> level[:, None]).T
        flat = np.ravel_multi_index(keys, [key.max() + 1 for key in keys])
        labels = np.unique(flat, return_inverse=True)[1]
        if labels.max() < _MOST_PATCHES or opening > _WIDEST:
            return labels[blocks]
        opening *= _WIDER
