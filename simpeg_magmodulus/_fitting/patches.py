"""The linearized misfit on a few hundred patches of stations, where dense algebra is cheap."""

import numpy as np
from scipy.spatial import KDTree

from .._numerics.arrays import dot, orthonormal
from .._numerics.levelset.bodies import Body
from .jacobian import Jacobian

_OPENING = 0.35  # a patch is at most this share of its distance from the bodies across
_MOST_PATCHES = 1500


def is_compact(bodies: list[Body]) -> bool:
    """Return whether there is little enough to treat the bodies one by one."""
    return len(bodies) <= 30 and sum(len(body.cells) for body in bodies) <= 30_000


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
        The current residual of each patch.
    variance : float
        Its noise.
    """

    def __init__(self, jacobian: Jacobian, focus: np.ndarray) -> None:
        self._objective = objective = jacobian.objective
        labels = self._patches(focus)
        sums = objective.block_sums(labels)
        centres = sums.power(2) @ objective.places
        vectors = sums @ np.vstack(jacobian.axes)
        firsts = [part.min() for part in np.split(labels, objective.cuts)][1:]
        self._parts = [
            (term.simulation._direct.moved(at), along)
            for term, at, along in zip(
                objective.terms, np.split(centres, firsts), np.split(vectors, firsts), strict=True
            )
        ]
        self._free = orthonormal(sums @ jacobian.free)
        residual = jacobian.project(objective.residual)
        self.residual = self.project(sums @ residual)
        self.variance = objective.noise(residual).variance

    def columns(self, cells: np.ndarray) -> np.ndarray:
        """Return the (n_patches, n_cells) derivative by fill, before `project`."""
        blocks = [
            np.einsum("ia,iaj->ij", v.astype(np.float32), e.matrix(cells)) for e, v in self._parts
        ]
        return np.vstack(blocks)

    def times(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the residual's change for several columns of changes of fill."""
        return self.project(self.columns(cells) @ values.astype(np.float32))

    def effect(self, bodies: list[Body]) -> np.ndarray:
        """Return the part of the residual that these bodies make."""
        total = np.zeros(len(self.residual))
        for body in bodies:
            total += np.concatenate(
                [dot(v, e.forward(body.cells, body.filled)) for e, v in self._parts]
            )
        return self.project(total)

    def deformations(self, body: Body, degree: int) -> np.ndarray:
        """Return the residual's changes as a body deforms. A small one only moves and swells."""
        return self.times(
            *body.deformations(self._objective.grid, degree if body.volume > 20 else 1)
        )

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return what a regional plane or a turn of the magnetization cannot explain."""
        return values - self._free @ (self._free.T @ values)

    def _patches(self, focus: np.ndarray) -> np.ndarray:
        """Label the data by the leaves of an octree that is finer near `focus`."""
        objective, grid = self._objective, self._objective.grid
        blocks = objective.fine_blocks
        sample = np.empty(blocks.max() + 1, int)
        sample[blocks] = np.arange(len(blocks))
        points, width = objective.places[sample], grid.spacing[:2].max()
        spread = np.unique(grid.indices[focus] // 3 @ [1, 2**20, 2**40], return_index=True)[1]
        distance = KDTree(grid.centres(focus[spread])).query(points, eps=0.2)[0] / width
        index = np.floor((points - objective.places.min(axis=0)) / width + 1e-6).astype(np.int64)
        opening = _OPENING
        while True:
            level = np.log2(np.maximum(opening * distance, 1)).astype(np.int64)
            keys = objective.kinds[sample], level, *(index >> level[:, None]).T
            flat = np.ravel_multi_index(keys, [key.max() + 1 for key in keys])
            labels = np.unique(flat, return_inverse=True)[1]
            if labels.max() < _MOST_PATCHES or opening > 100:
                return labels[blocks]
            opening *= 1.3


class Allowance:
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
