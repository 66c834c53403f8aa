"""Errors in the stations' positions, as errors in the data.

A reading taken δ from its stated place is wrong by about δ times the field's gradient. That
gradient comes from the readings themselves, so it neither waits for a body nor changes with one.
Tracks are too far apart to give its direction, so only its size is used, except for a part of the
field that has been fitted. There are two terms, each with a variance in m²: jitter, which is new at
each reading, and wander, which readings share along a track but not with another that crosses it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..arrays import block_labels
from ..sensitivity.cell import fast

N_SLIPS = 2
_WANDER = 2.0  # heights of track, about an anomaly's width, over which its correlation falls to 0.6
_BLOCK, _NEAR = (
    0.5,
    20,
)  # the gradient is kriged from so many means over squares of this many heights
_RANGE, _NUGGET = 2.0, 0.02  # of that kriging, in heights and as a share of the variance
_BUMPS = 0.7  # of their width apart, so that their sum is even
_CHUNK = 5000


@dataclass(frozen=True, eq=False)
class Slips:
    """How errors in position change each datum.

    Attributes
    ----------
    gradients : (n, m) numpy.ndarray
        The change for a metre of each of m independent errors. The first is the root mean square
        length of the horizontal gradients around the datum.
    along : (n,) numpy.ndarray
        The distance along the track, in lengths of the wander's correlation.
    """

    gradients: np.ndarray
    along: np.ndarray

    @cached_property
    def sizes(self) -> np.ndarray:
        """The standard deviation of each datum, for errors of a metre."""
        return np.linalg.norm(self.gradients, axis=1)

    def of(self, rows: np.ndarray) -> "Slips":
        """Return those of some data."""
        return Slips(self.gradients[rows], self.along[rows])

    def add_to(
        self, out: np.ndarray, sets: np.ndarray, weights: np.ndarray, variances: np.ndarray
    ) -> None:
        """Add the terms within each set to (n_sets, 2 or 1, n_pairs) packed matrices."""
        _add(sets, self.gradients, self.along, weights, variances, out)

    def modes(self) -> sp.csr_matrix:
        """Return the M, of Gaussian bumps along the track, for which M Mᵀ is the wander's term."""
        nodes = np.round(self.along / _BUMPS)[:, None] + np.arange(-3, 4)
        values = np.exp(-((self.along[:, None] - _BUMPS * nodes) ** 2))
        values /= np.linalg.norm(values, axis=1, keepdims=True)
        columns = np.unique(nodes, return_inverse=True)[1].ravel()
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        bumps = sp.csr_matrix((values.ravel(), columns, starts))
        return sp.hstack([sp.diags(own) @ bumps for own in self.gradients.T], "csr")


class PositionErrors(NamedTuple):
    """How errors in position change a channel's data, and the variances of their terms in m²."""

    slips: Slips
    variances: np.ndarray

    @property
    def size(self) -> float:
        """The standard deviation of an easting or a northing, in metres."""
        return float(np.sqrt(self.variances.sum()))


def slips_of(points: np.ndarray, values: np.ndarray, height: float) -> Slips:
    """Return the slips of readings in the order taken, whose sources are `height` or more away."""
    plan = points[:, :2] / height
    labels = block_labels(plan, _BLOCK)
    counts = np.bincount(labels)
    *centres, means = (np.bincount(labels, column) / counts for column in (*plan.T, values))
    known = np.column_stack(centres)
    gaps, near = KDTree(known).query(known, np.arange(1, min(_NEAR, len(known)) + 1))
    gradients = np.empty_like(plan)
    order = np.argsort(labels, kind="stable")
    for start in range(0, len(order), _CHUNK):
        rows = order[start : start + _CHUNK]
        blocks, own = np.unique(labels[rows], return_inverse=True)
        places, around = known[near[blocks]] / _RANGE, means[near[blocks]]
        east, north = (at[:, :, None] - at[:, None] for at in places.transpose(2, 0, 1))
        squares = 1 + east**2 + north**2
        matrix = 1 / (squares * np.sqrt(squares)) + _NUGGET * np.identity(near.shape[1])
        shares = np.linalg.solve(matrix, (around - around.mean(axis=1, keepdims=True))[..., None])
        offsets = plan[rows, None] / _RANGE - places[own]
        squares = 1 + offsets[..., :1] ** 2 + offsets[..., 1:] ** 2
        slopes = -3 * offsets / (squares * squares * np.sqrt(squares))
        gradients[rows] = np.sum(shares[own] * slopes, axis=1) / (_RANGE * height)
    squares = np.bincount(labels, np.sum(gradients**2, axis=1)) / counts
    sizes = np.sqrt(np.average(squares[near], axis=1, weights=np.exp(-2 * gaps**2)))
    # Steps are taken over a few readings, so that jitter adds little to the track's length.
    ahead, behind = (plan[np.clip(np.arange(len(plan)) + k, 0, len(plan) - 1)] for k in (2, -2))
    along = np.cumsum(np.linalg.norm(ahead - behind, axis=1)) / 4
    return Slips(sizes[labels, None], along / _WANDER)


@fast
def _add(
    sets: np.ndarray,
    gradients: np.ndarray,
    along: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    out: np.ndarray,
) -> None:
    apart = out.shape[1] > 1
    for n in range(len(sets)):
        for a in range(sets.shape[1]):
            for b in range(a + 1):
                i, j, p = sets[n, a], sets[n, b], a * (a + 1) // 2 + b
                if i >= 0 and j >= 0 and abs(along[i] - along[j]) < 8:
                    both = 0.0
                    for k in range(gradients.shape[1]):
                        both += weights[i] * weights[j] * gradients[i, k] * gradients[j, k]
                    shared = np.exp(-((along[i] - along[j]) ** 2) / 2)
                    out[n, 0, p] += variances[0] * both * (a == b)
                    out[n, 1 * apart, p] += variances[1] * both * shared
