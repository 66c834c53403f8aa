"""The noise that a residual shows, whatever uncertainties were stated."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

_MEDIAN_SQUARE = 0.455  # of a Gaussian of unit variance
_MOST_PAIRS = 10_000  # of neighbours: enough for 1 %
# A residual is more than white noise if neighbours correlate above this, and by this many of the
# correlation's standard errors; or if block sums, or the largest values, hold this much too much.
_CORRELATION, _STANDARD_ERRORS, _BLOCK_EXCESS, _TAIL_EXCESS = 0.15, 4, 2.5, 1.5


class Noise(NamedTuple):
    """Variances of a weighted residual.

    Attributes
    ----------
    white : float
        That of the part which neighbouring stations do not share.
    variance : float
        That at the scale of bodies. It equals `white` for white noise. Errors that neighbours
        share give more, because they do not average out.
    n_blocks : int
        How many blocks of that scale there are.
    coherent : bool
        Whether the residual is clearly more than white noise.
    """

    white: float
    variance: float
    n_blocks: int
    coherent: bool


class NoiseMeter:
    """Compares neighbouring data of one kind, and sums them over blocks."""

    def __init__(self, places: np.ndarray, kinds: np.ndarray, blocks: sp.csc_matrix) -> None:
        apart = np.column_stack([places, 10 * np.ptp(places, axis=0).max() * kinds])
        sample = apart[:: 1 + len(apart) // _MOST_PAIRS]
        self._pairs = KDTree(apart).query(sample, k=[1, min(2, len(apart))])[1].T
        self._blocks = blocks

    def measure(self, residual: np.ndarray, least: float) -> Noise:
        """Return the noise of a residual, its variances no less than `least`."""
        here, beside = residual[self._pairs]
        white, sums = max(_variance(here - beside) / 2, least), self._blocks @ residual
        alike = here @ beside > max(_CORRELATION, _STANDARD_ERRORS / np.sqrt(len(here))) * (
            here @ here
        )
        total = np.mean(residual**2)
        patchy = np.mean(sums**2) > _BLOCK_EXCESS * total or total > _TAIL_EXCESS * _variance(
            residual
        )
        coherent = total > least and (alike or patchy)
        return Noise(white, max(white, _variance(sums)), len(sums), bool(coherent))


def _variance(values: np.ndarray) -> float:
    """Return the mean square, unless a few anomalies that are not yet fitted make most of it."""
    return float(min(np.mean(values**2), 2 * np.median(values**2) / _MEDIAN_SQUARE))
