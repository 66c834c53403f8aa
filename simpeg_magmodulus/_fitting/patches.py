"""The linearized misfit on a few hundred patches of stations, where dense algebra is cheap."""

from itertools import pairwise

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.spatial import KDTree

from .._numerics.arrays import dot, orthonormal
from .._numerics.levelset.bodies import Body
from .jacobian import Jacobian

_OPENING = 0.35  # a patch is at most this share of its distance from the bodies across
_MOST_PATCHES = 1500
_WIDER, _WIDEST = 1.3, 100  # the opening grows by this factor until the patches are few enough
_MOST_BODIES, _MOST_CELLS = 30, 30_000  # beyond these, treating bodies one by one takes minutes
_SHAPELESS = 20  # cells: a smaller body has no shape to speak of


def is_compact(bodies: list[Body]) -> bool:
    """Return whether there is little enough to treat the bodies one by one."""
    return len(bodies) <= _MOST_BODIES and sum(len(body.cells) for body in bodies) <= _MOST_CELLS


class PatchModel:
    """The residual and its derivative, with each patch of stations merged into one.

    Parameters
    ----------
    jacobian : Jacobian
        The derivative at all stations.
    focus : numpy.ndarray
        The cells of interest. Patches are smaller near them.

    Attributes
    ----------
    residual : numpy.ndarray
        The current residual of each patch, after `project`.
    variance : float
        Its noise.
    centres : (n_patches, 3) numpy.ndarray
        Where the patches are.
    axes : (n_patches, n_channels) numpy.ndarray
        A patch's residual changes, before `project`, by this dotted with a change of its field.
    spans : list of slice
        The patches of each of the misfit's surveys.
    """

    def __init__(self, jacobian: Jacobian, focus: np.ndarray) -> None:
        self.misfit = misfit = jacobian.misfit
        labels = self._patches(focus)
        sums = misfit.block_sums(labels)
        sums = sums[used := sums @ misfit.weights > 0]
        self.centres = sums.power(2) @ misfit.places
        self.axes = sums @ np.vstack(jacobian.axes)
        ends = [used[: labels[d.span].max() + 1].sum() for d in misfit.datasets]
        self.spans = [slice(a, b) for a, b in pairwise([0, *ends])]
        self._parts = [
            (dataset.forward, dataset.forward.direct.moved(self.centres[span]), self.axes[span])
            for dataset, span in zip(misfit.datasets, self.spans, strict=True)
        ]
        self._whitener = None
        if (background := misfit.linear.background) and background.factor is not None:
            factor = cholesky(background.of_patches(sums), lower=True, check_finite=False)
            self._whitener = lapack.dtrtri(factor, lower=True)[0]
        self._linear = orthonormal(self._whiten(sums @ misfit.linear.weighted(misfit.weights)))
        self.residual = self.project(sums @ misfit.weighted_residual)
        self.variance = misfit.noise(jacobian.project(misfit.residual)).variance

    def columns(self, cells: np.ndarray) -> np.ndarray:
        """Return the (n_patches, n_cells) derivative by fill, before `project`."""
        blocks = []
        for forward, engine, axes in self._parts:
            ratios, moments = forward.marginal(cells)
            kernel = engine.matrix(cells, moments=moments)
            blocks.append(np.einsum("ia,iaj->ij", axes.astype(np.float32), kernel))
            blocks[-1] *= np.float32(self.misfit.map.susceptibility * ratios)
        return np.vstack(blocks)

    def times(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the residual's change for several columns of changes of fill."""
        return self.project(self.columns(cells) @ values.astype(np.float32))

    def effect(self, bodies: list[Body]) -> np.ndarray:
        """Return the part of the residual that these bodies make."""
        total = np.zeros(len(self.residual))
        for body in bodies:
            for (forward, engine, axes), span in zip(self._parts, self.spans, strict=True):
                ratios, moments = forward.sources(body.cells)
                field = engine.forward(body.cells, ratios * body.filled, moments=moments)
                total[span] += dot(axes, field)
        return self.project(self.misfit.map.susceptibility * total)

    def deformations(self, body: Body, degree: int) -> np.ndarray:
        """Return the residual's changes as a body deforms. A small one only moves and swells."""
        return self.times(
            *body.deformations(self.misfit.grid, degree if body.volume > _SHAPELESS else 1)
        )

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return what the linear terms cannot explain, with independent errors."""
        values = self._whiten(values)
        return values - self._linear @ (self._linear.T @ values)

    def _whiten(self, values: np.ndarray) -> np.ndarray:
        return values if self._whitener is None else self._whitener @ values

    def _patches(self, focus: np.ndarray) -> np.ndarray:
        """Label the data by the leaves of an octree that is finer near `focus`."""
        misfit, grid = self.misfit, self.misfit.grid
        blocks = misfit.fine_blocks
        sample = np.empty(blocks.max() + 1, int)
        sample[blocks] = np.arange(len(blocks))
        points, width = misfit.places[sample], grid.spacing[:2].max()
        spread = np.unique(grid.indices[focus] // 3 @ [1, 2**20, 2**40], return_index=True)[1]
        distance = KDTree(grid.centres(focus[spread])).query(points, eps=0.2)[0] / width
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


class Discount:
    """Discounts what other bodies could explain by deforming.

    Parameters
    ----------
    modes : list of numpy.ndarray
        Columns of residual changes, each for a deformation of one standard deviation.
    variance : float
        The noise.
    """

    def __init__(self, modes: list[np.ndarray], size: int, variance: float) -> None:
        columns = np.hstack([np.zeros((size, 0)), *modes])
        self._basis, strengths, _ = np.linalg.svd(columns, full_matrices=False)
        self._share = 1 - 1 / np.sqrt(1 + strengths**2 / variance)
        self._deviation = np.sqrt(variance)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Return a vector whose squared length is the misfit after they did so."""
        return (
            residual - (self._basis * self._share) @ (self._basis.T @ residual)
        ) / self._deviation
