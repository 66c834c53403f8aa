"""Whitening and maximum likelihood for a covariance, in time linear in the data.

The data are ordered from coarse to fine, and each is predicted from the nearest of those before it
(Vecchia, 1988; Guinness, 2018). The errors of those predictions, over their standard deviations,
are nearly independent: they are the whitened data.
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..._basics.threads import each
from ..arrays import block_labels
from .covariance import Covariance

_NEIGHBOURS = 22
_CHUNK = 1000  # data at a time
_SAMPLE = 600  # predictions from which variances are learned, to about a fifth
_TAILS = 8  # Student's degrees of freedom: a body not yet found must not pass for background
# Variances change by at most e to this power a step, until twice the log likelihood gains little.
_ITERATIONS, _REACH, _CONVERGED = 25, 3.0, 0.3
# As shares of the data's power: a variance's limits, and where one that had died starts again.
_RANGE, _REVIVED = (1e-10, 1e4), 1e-6
_PLANE = 3  # the first predictions only fix a plane, which is free
_JITTER = 1e-9  # of a datum's variance, which keeps a smooth covariance positive in rounding


def conditioning_sets(points: np.ndarray) -> np.ndarray:
    """Return a row for each datum, coarse to fine: its nearest earlier ones (or -1), then it."""
    order = _coarse_to_fine(points)
    ordered, sets, done = points[order], np.full((len(order), _NEIGHBOURS + 1), -1), 0
    while done < len(order):
        stop = min(len(order), max(2 * _NEIGHBOURS, done + min(done // 3, 100_000)))
        count = min(stop, 2 * _NEIGHBOURS)
        near = KDTree(ordered[:stop]).query(ordered[done:stop], np.arange(1, count + 1))[1]
        later = near >= np.arange(done, stop)[:, None]
        first = np.argsort(later, axis=1, kind="stable")[:, :_NEIGHBOURS]
        near = np.take_along_axis(np.where(later, -1, order[near]), first, axis=1)
        sets[done:stop, : near.shape[1]], done = near, stop
    sets[:, -1] = order
    return sets


def _coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """Order points so that each run from the first covers the map about evenly."""
    offsets = points - points.min(axis=0)
    size, rng = offsets.max() * (1 + 1e-3) or 1.0, np.random.default_rng(0)
    level = np.full(len(points), np.inf)
    for step in range(16):
        cubes = block_labels(offsets, size / 2**step)
        waiting = np.flatnonzero((np.bincount(cubes, np.isfinite(level)) == 0)[cubes])
        off_centre = np.sum((offsets[waiting] * (2**step / size) % 1 - 0.5) ** 2, axis=1)
        waiting = waiting[np.argsort(off_centre.round(6), kind="stable")]
        level[waiting[np.unique(cubes[waiting], return_index=True)[1]]] = step
        if np.isfinite(level).mean() > 0.9:
            break
    return np.lexsort((rng.random(len(level)), level))


def whitener(covariance: Covariance, variances: np.ndarray, sets: np.ndarray) -> sp.csr_matrix:
    """Return the sparse L for which LᵀL is about the inverse of the covariance."""
    entries = _rows(covariance, variances, sets)
    back = np.argsort(sets[:, -1])
    entries, sets = entries[back], sets[back]
    starts = np.r_[0, np.cumsum(np.sum(sets >= 0, axis=1))]
    return sp.csr_matrix((entries[sets >= 0], sets[sets >= 0], starts), (len(sets),) * 2)


def innovations(
    covariance: Covariance, variances: np.ndarray, sets: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the whitened value of the last datum of each of some sets."""
    return np.sum(_rows(covariance, variances, sets) * values[sets] * (sets >= 0), axis=1)


def _rows(covariance: Covariance, variances: np.ndarray, sets: np.ndarray) -> np.ndarray:
    def chunk(start: int) -> np.ndarray:
        data, local = np.unique(part := sets[start : start + _CHUNK], return_inverse=True)
        local = np.where(part < 0, -1, local.reshape(part.shape))
        return _predictors(covariance.take(data).blocks(local, variances)[:, 0])[0]

    return np.vstack(each(chunk, range(0, len(sets), _CHUNK)))


def _predictors(blocks: np.ndarray, values: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """Return the row that whitens each block's last datum, and its inverse times `values`."""
    diagonal = np.arange(blocks.shape[1])
    own = blocks[:, diagonal, diagonal]
    blocks[:, diagonal, diagonal] = np.where(own > 0, own * (1 + _JITTER), 1)
    right = np.zeros((*blocks.shape[:2], 1 if values is None else 2))
    right[:, -1, 0] = 1
    if values is not None:
        right[:, :, 1] = values
    solved = np.linalg.solve(blocks, right)
    return solved[:, :, 0] / np.sqrt(solved[:, -1:, 0]), solved[:, :, -1]


class Likelihood:
    """How probable weighted data are under each set of variances, from a sample of predictions.

    The sample has about as many predictions at each scale, so that the few coarse ones, which
    alone know the deep layers, are not drowned.
    """

    def __init__(self, covariance: Covariance, sets: np.ndarray, values: np.ndarray) -> None:
        sets = sets[covariance.weights[sets[:, -1]] > 0][_PLANE:]
        count = min(_SAMPLE, len(sets))
        extra = np.geomspace(1, len(sets) - count + 1, count) - 1
        sets = sets[np.arange(count) + extra.round().astype(int)]
        self._layers = covariance.layers
        self._terms = covariance.blocks(sets)
        self._values = np.where(sets >= 0, values[sets], 0)
        self._sizes = np.median(self._terms[:, :, -1, -1], axis=0)
        self._sizes = np.where(self._sizes > 0, self._sizes, self._terms[:, :, -1, -1].max(axis=0))
        self._power = float(np.mean(self._values[:, -1] ** 2)) or 1.0

    def maximize(
        self, first: np.ndarray | None, least: np.ndarray, allowed: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the best variances of the terms `allowed`, and twice their log likelihood."""
        allowed = allowed & (self._sizes > 0)
        even = self._power / np.where(allowed, self._sizes, 1)  # each term as large as the data
        start = even / len(even) if first is None else np.maximum(first, _REVIVED * even)
        start[self._layers] = np.maximum.accumulate(start[self._layers])
        low = np.log(np.maximum(least, _RANGE[0] * even)[allowed])
        high = np.maximum(low, np.log(_RANGE[1] * even[allowed]))
        terms = self._terms if allowed.all() else self._terms[:, allowed]
        at = np.clip(np.log(start[allowed]), low, high)
        (cost, slopes), reach = self._cost(terms, at), _REACH
        for _ in range(_ITERATIONS):
            # Scoring: the slopes' own scatter stands for the curvature.
            slope = slopes.sum(axis=0)
            moving = ~((at <= low) & (slope > 0) | (at >= high) & (slope < 0))
            curvature = slopes[:, moving].T @ slopes[:, moving] / 2
            curvature += np.diag(np.abs(slope[moving]) / reach + 1e-9)
            trial = at.copy()
            trial[moving] -= np.clip(np.linalg.solve(curvature, slope[moving]), -reach, reach)
            found = self._cost(terms, trial := np.clip(trial, low, high))
            if found[0] > cost:
                reach /= 3
                continue
            gain, at, (cost, slopes) = cost - found[0], trial, found
            if gain < _CONVERGED:
                break
        variances = np.zeros(len(allowed))
        variances[allowed] = np.exp(at)
        return variances, -cost

    def _cost(self, terms: np.ndarray, logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus twice the log likelihood, and each prediction's slope of it."""
        variances, flat = np.exp(logarithms), terms.reshape(*terms.shape[:2], -1)
        rows, solved = _predictors((variances @ flat).reshape(terms[:, 0].shape), self._values)
        z = np.einsum("ij,ij->i", rows, self._values)
        share = (_TAILS + 1) / (_TAILS + z**2)
        value = (_TAILS + 1) * np.log1p(z**2 / _TAILS) - 2 * np.log(rows[:, -1])
        right = (1 + share * z**2)[:, None] * rows - 2 * (share * z)[:, None] * solved
        outer = (rows[:, :, None] * right[:, None]).reshape(len(z), -1, 1)
        return float(value.sum()), variances * (flat @ outer)[:, :, 0]
