"""Whitening and maximum likelihood for a covariance, in time linear in the data.

The data are ordered from coarse to fine, and each is predicted from the nearest of those before it
(Vecchia, 1988; Guinness, 2018). The errors of those predictions, over their standard deviations,
are nearly independent: they are the whitened data.
"""

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..._basics.threads import each, split
from ..arrays import block_labels
from ..sensitivity.cell import fast, inner
from .covariance import Covariance

_NEIGHBOURS = 22
_CHUNK = 1000  # data at a time
_SAMPLE = 600  # predictions from which variances are learned, to about a fifth
_TAILS = 8  # Student's degrees of freedom: a body not yet found must not pass for background
# Variances change by at most e to this power a step, until twice the log likelihood gains little.
_ITERATIONS, _REACH, _CONVERGED = 25, 3.0, 0.02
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
    """Return the row that whitens the last datum of each set."""
    rows, one = np.empty(sets.shape), np.ones(1)

    def chunk(start: int) -> None:
        part = slice(start, start + _CHUNK)
        _predict(covariance.packed(sets[part], variances), one, rows[:0], rows[part], rows[:0])

    each(chunk, range(0, len(sets), _CHUNK))
    return rows


@fast
def _predict(
    terms: np.ndarray,
    variances: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill in each set's whitening row and, given its `values`, its cost's slope by each term."""
    m, n_pairs = rows.shape[1], terms.shape[2]
    factor, inverses, solved = np.empty(n_pairs), np.empty(m), np.empty(m)
    for n in range(len(terms)):
        for p in range(n_pairs):
            factor[p] = 0
        for k in range(len(variances)):
            variance, term = variances[k], terms[n, k]
            for p in range(n_pairs):
                factor[p] += variance * term[p]
        _factorize(factor, inverses)
        row = rows[n]
        for a in range(m):
            row[a] = a == m - 1
        _solve_upper(factor, inverses, row)
        if not len(values):
            continue
        for a in range(m):
            solved[a] = values[n, a]
            for b in range(a):
                solved[a] -= factor[a * (a + 1) // 2 + b] * solved[b]
            solved[a] *= inverses[a]
        z = solved[m - 1]
        _solve_upper(factor, inverses, solved)
        share, p = (_TAILS + 1) / (_TAILS + z * z), 0
        for a in range(m):
            solved[a] = (1 + share * z * z) * row[a] - 2 * share * z * solved[a]
            for b in range(a):
                factor[p + b] = row[a] * solved[b] + row[b] * solved[a]
            factor[p + a] = row[a] * solved[a]
            p += a + 1
        for k in range(len(variances)):
            total, term = 0.0, terms[n, k]
            for p in range(n_pairs):
                total += term[p] * factor[p]
            slopes[n, k] = variances[k] * total


@inner
def _factorize(packed: np.ndarray, inverses: np.ndarray) -> None:
    """Turn a packed matrix into its Cholesky factor, whose diagonal is kept as `inverses`."""
    # Unsigned indices spare the loops a test for negative ones.
    for b in range(len(inverses)):
        above = np.uint64(b * (b + 1) // 2)
        for a in range(b, len(inverses)):
            own, total = np.uint64(a * (a + 1) // 2), 0.0
            for k in range(np.uint64(b)):
                total += packed[own + k] * packed[above + k]
            entry = packed[own + np.uint64(b)]
            if a > b:
                packed[own + np.uint64(b)] = (entry - total) * inverses[b]
            else:
                pivot = max(entry - total, 0) + _JITTER * entry
                inverses[b] = 1 / np.sqrt(pivot) if entry > 0 else 1


@inner
def _solve_upper(factor: np.ndarray, inverses: np.ndarray, values: np.ndarray) -> None:
    """Divide `values` by the transpose of a factor."""
    for a in range(len(values) - 1, -1, -1):
        values[a] = value = values[a] * inverses[a]
        own = np.uint64(a * (a + 1) // 2)
        for b in range(np.uint64(a)):
            values[b] -= factor[own + b] * value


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
        self._terms = covariance.packed(sets)
        self._values = np.where(sets >= 0, values[sets], 0.0)
        self._sizes = np.median(self._terms[:, :, -1], axis=0)
        self._sizes = np.where(self._sizes > 0, self._sizes, self._terms[:, :, -1].max(axis=0))
        self._power = float(np.mean(self._values[:, -1] ** 2)) or 1.0

    def maximize(
        self,
        first: np.ndarray | None,
        least: np.ndarray,
        allowed: np.ndarray,
        most: np.ndarray | float = np.inf,
    ) -> tuple[np.ndarray, float]:
        """Return the best variances of the terms `allowed`, and twice their log likelihood.

        Each lies between its `least` and its `most`.
        """
        allowed = allowed & (self._sizes > 0)
        even = self._power / np.where(allowed, self._sizes, 1)  # each term as large as the data
        start = even / len(even) if first is None else np.maximum(first, _REVIVED * even)
        start[self._layers] = np.maximum.accumulate(start[self._layers])
        low = np.log(np.maximum(least, _RANGE[0] * even)[allowed])
        high = np.maximum(low, np.log(np.minimum(most, _RANGE[1] * even)[allowed]))
        terms = self._terms if allowed.all() else self._terms.compress(allowed, axis=1)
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
            if not found[0] <= cost:  # also if the covariance has become singular in rounding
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
        variances, values = np.exp(logarithms), self._values
        rows, slopes = np.empty(values.shape), np.empty(terms.shape[:2])
        split(
            lambda a, b: _predict(terms[a:b], variances, values[a:b], rows[a:b], slopes[a:b]),
            len(terms),
            terms.size,
        )
        z = np.einsum("ij,ij->i", rows, values)
        value = (_TAILS + 1) * np.log1p(z**2 / _TAILS) - 2 * np.log(rows[:, -1])
        return float(value.sum()), slopes
