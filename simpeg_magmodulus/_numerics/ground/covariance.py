"""The covariance of everything in one channel of a survey that is not a body.

It is a sum of terms, each with a variance of its own:

- the stated uncertainties, and a white noise of one size everywhere;
- a level for each line;
- the field of a layer of random magnetization, at each of several depths;
- white noise and the shallowest layers again, scaled by the bodies' own field. That is the bodies'
  texture, which no uniform body can match;
- for a survey whose positions err, the terms of `positions`.

A layer at depth h has the power spectrum k² exp(-2kh), times a factor that depends on the
wavenumber's azimuth through the directions of the field and of the measurement. Its transform has
a closed form in each of that factor's three harmonics.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..sensitivity.cell import fast, inner
from .positions import N_SLIPS, Slips

STATED, WHITE, ROUGH, LEVEL, FIRST_LAYER = range(5)
N_TEXTURES = 3
_PAIRS = 512  # at a time, which stay in the first-level cache
_REMANENT = 0.1  # share of the layers' power that has no preferred azimuth


@dataclass(frozen=True, eq=False)
class Covariance:
    """The terms of the covariance of weighted data.

    Attributes
    ----------
    points : (n, 3) numpy.ndarray
        Easting, northing, and height above the usual height of the stations nearby.
    weights : (n,) numpy.ndarray
        What the data were multiplied by.
    lines : (n,) numpy.ndarray of int
        Each datum's line, or -1.
    envelope : (n,) numpy.ndarray
        The strength of the bodies' field.
    activity : (n,) numpy.ndarray
        How much stronger than usual the layers are here.
    depths : numpy.ndarray
        The layers' depths below the stations, ascending.
    harmonics : (2,) numpy.ndarray of complex
        The second and fourth harmonics of the layers' power by azimuth, over its mean.
    slips : Slips or None
        How errors in position change the data, if there are any.
    """

    points: np.ndarray
    weights: np.ndarray
    lines: np.ndarray
    envelope: np.ndarray
    activity: np.ndarray
    depths: np.ndarray
    harmonics: np.ndarray
    slips: Slips | None = None

    @property
    def layers(self) -> slice:
        """The terms that are layers."""
        return slice(FIRST_LAYER, FIRST_LAYER + len(self.depths))

    @property
    def positions(self) -> slice:
        """The terms that are errors in position, if any."""
        return slice(self.layers.stop, self.layers.stop + N_SLIPS * (self.slips is not None))

    @property
    def textures(self) -> list[int]:
        """The terms that scale with the envelope, from the finest."""
        return [ROUGH, *range(self.positions.stop, self.n_terms)]

    def white(self, variances: np.ndarray) -> np.ndarray:
        """Return the part of each datum's variance that it shares with no other."""
        own = variances[WHITE] + variances[ROUGH] * self.envelope**2
        if self.slips is not None:
            own = own + variances[self.positions.start] * self.slips.sizes**2
        return variances[STATED] + own * self.weights**2

    @property
    def n_terms(self) -> int:
        """The number of terms."""
        return self.positions.stop + N_TEXTURES

    def packed(self, sets: np.ndarray, variances: np.ndarray | None = None) -> np.ndarray:
        """Return the covariance within each row of `sets`, in which -1 is a datum of no weight.

        Each matrix is its lower triangle, row after row. They are (n_sets, n_terms, n_pairs), or
        summed to (n_sets, 1, n_pairs) with these `variances`.
        """
        m, n_terms = sets.shape[1], self.n_terms if variances is None else 1
        out = np.zeros((len(sets), n_terms, m * (m + 1) // 2))
        scales = np.ones(self.n_terms) if variances is None else variances
        sets = np.ascontiguousarray(sets, np.int64)
        _fill(sets, self._table, self.lines, self.depths, self.harmonics, scales, out)
        if self.slips is not None:
            own = out[:, self.positions] if variances is None else out
            self.slips.add_to(own, sets, self.weights, scales[self.positions])
        return out

    def matrix(self, variances: np.ndarray) -> np.ndarray:
        """Return the lower triangle of the covariance of all the data."""
        n = len(self.points)
        return lapack.dtpttr(n, self.packed(np.arange(n)[None], variances)[0, 0])[0].T

    @cached_property
    def _table(self) -> np.ndarray:
        return np.column_stack([self.points, self.weights, self.envelope, self.activity])


def azimuthal_harmonics(field: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return the harmonics for rock magnetized along `field` and measured along `axis`."""
    azimuths = np.arange(16) * np.pi / 8
    plan = np.array([np.cos(azimuths), np.sin(azimuths)])
    power = np.prod([v[2] ** 2 + (v[:2] @ plan) ** 2 for v in (field, axis)], axis=0)
    return (1 - _REMANENT) * np.fft.fft(power)[[2, 4]] / (power.sum() or 1)


@fast
def _fill(
    sets: np.ndarray,
    table: np.ndarray,
    lines: np.ndarray,
    depths: np.ndarray,
    harmonics: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
) -> None:
    apart, n_layers, n_pairs = out.shape[1] > 1, len(depths), out.shape[2]
    # The pairs lie in rows, so that the loop over them runs in the vector units.
    pairs = np.empty((7, _PAIRS))
    for n in range(len(sets)):
        a = b = 0
        for start in range(0, n_pairs, _PAIRS):
            stop = min(start + _PAIRS, n_pairs)
            for p in range(stop - start):
                i, j = sets[n, a], sets[n, b]
                both = table[i, 3] * table[j, 3] if i >= 0 and j >= 0 else 0.0
                x, y = table[i, 0] - table[j, 0], table[i, 1] - table[j, 1]
                real, imaginary = x * x - y * y, 2 * x * y
                pairs[0, p], pairs[1, p], pairs[2, p] = x * x + y * y, table[i, 2], table[j, 2]
                pairs[3, p] = 2 * (harmonics[0].real * real - harmonics[0].imag * imaginary)
                real, imaginary = real * real - imaginary * imaginary, 2 * real * imaginary
                pairs[4, p] = 2 * (harmonics[1].real * real - harmonics[1].imag * imaginary)
                pairs[5, p] = both * table[i, 5] * table[j, 5]
                pairs[6, p] = both * table[i, 4] * table[j, 4]
                if lines[i] == lines[j] and lines[i] >= 0:
                    out[n, LEVEL * apart, start + p] += scales[LEVEL] * both
                b += 1
                if b > a:
                    out[n, STATED * apart, start + p] += scales[STATED]
                    out[n, WHITE * apart, start + p] += scales[WHITE] * both
                    out[n, ROUGH * apart, start + p] += scales[ROUGH] * pairs[6, p]
                    a, b = a + 1, 0
            for k in range(n_layers):
                layer, texture = FIRST_LAYER + k, len(scales) - max(N_TEXTURES - k, 1)
                plain, textured = scales[layer], scales[texture] * (k < N_TEXTURES)
                row = out[n, layer * apart, start:stop]
                _add_layer(pairs, depths[k], plain, 0.0 if apart else textured, row)
                if apart and k < N_TEXTURES:
                    _add_layer(pairs, depths[k], 0.0, textured, out[n, texture, start:stop])


@inner
def _add_layer(pairs: np.ndarray, h: float, plain: float, textured: float, row: np.ndarray) -> None:
    """Add the covariance of a layer at depth `h`, with these variances."""
    for p in range(len(row)):
        height = max(h + pairs[1, p], h / 2) + max(h + pairs[2, p], h / 2)
        square = 1 / (pairs[0, p] + height * height)
        c = height * np.sqrt(square)
        shape = 3 * c * (5 * c * c - 3) - 15 * c * pairs[3, p] * square
        polynomial = ((15 * c + 60) * c + 87) * c + 48
        shape += pairs[4, p] * square * square * polynomial / ((1 + c) * (1 + c)) ** 2
        size = plain * pairs[5, p] + textured * pairs[6, p]
        row[p] += size * shape * (4 * h * h * square) ** 2 / 6
