"""A few dipoles that explain the broad anomalies, and so tell them from a regional plane.

An even layer of sources cannot: the flanks of an anomaly look like part of a plane to it, which
costs 5 to 20 % of the modulus. Compact sources fix how the flanks must decay.
"""

import numpy as np
import scipy.linalg

from ..._numerics.arrays import block_labels
from ..._numerics.dense import gram, inverse_factor, lower_times
from ..._numerics.sensitivity.kernels import dipole, f32, fast
from ..stations.coverage import extent, surface

_BLOCKS_ACROSS = 24
_PER_BLOCK = 24  # stations at most
_ITERATIONS = 10


def broad_field(
    stations: np.ndarray, values: np.ndarray, weights: np.ndarray, axis: np.ndarray
) -> np.ndarray:
    """Return the (n, 3) field of dipoles fitted, with a plane, to its component along `axis`."""
    points = (stations - stations.mean(axis=0)) * (_BLOCKS_ACROSS / extent(stations))
    labels = block_labels(points[:, :2], 1.0)
    used = np.random.default_rng(0).random(len(labels)) * np.bincount(labels)[labels] < _PER_BLOCK
    labels = np.unique(labels[used], return_inverse=True)[1]
    shares = weights[used] ** 2 / np.sqrt(np.bincount(labels, weights[used] ** 2))[labels]
    plane = np.column_stack([np.bincount(labels, shares * c) for c in (1, *points[used, :2].T)])
    beyond_plane = scipy.linalg.null_space(plane.T).T
    means = beyond_plane @ np.bincount(labels, shares * values[used])
    if len(means) < 30:
        return np.zeros_like(stations)
    sources = _candidates(points[used])
    responses = np.zeros((len(plane), len(sources), 3))
    _add_responses(points[used].astype(f32), sources, axis.astype(f32), labels, shares, responses)
    kept, moments = _relevant(np.tensordot(beyond_plane, responses, 1), means)
    return _field(points.astype(f32), sources[kept], moments.astype(f32))


def _candidates(points: np.ndarray) -> np.ndarray:
    """Return lattices of places, coarser with depth, from three blocks down."""
    low, span, levels = points.min(axis=0), np.ptp(points, axis=0), []
    for depth in 3 * 1.4 ** np.arange(5):
        counts = (span[:2] / (0.55 * depth) + 1e-6).astype(int) + 3
        x, y = (
            low[a] + span[a] / 2 + 0.55 * depth * (np.arange(n) - (n - 1) / 2)
            for a, n in enumerate(counts)
        )
        z = surface(points, x, y, 1.0) - depth
        levels.append(np.reshape([*np.meshgrid(x, y, indexing="ij"), z], (3, -1)).T)
    return np.ascontiguousarray(np.vstack(levels), dtype=f32)


def _relevant(responses: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sources that matter and their moments, by sparse Bayesian learning.

    Each source has a prior variance of its own, and the noise has one. MacKay's updates raise
    the data's likelihood, and drive most of the variances to zero.
    """
    lengths = np.sqrt(np.sum(responses**2, axis=(0, 2)))[:, None]
    responses, kept = responses / lengths, np.arange(len(lengths))
    power = values @ values / len(values)
    variances, noise = np.full(len(kept), values @ values / len(kept)), power / 100
    for _ in range(_ITERATIONS):
        alive = variances > 1e-6 * variances.max()
        kept, variances = kept[alive], variances[alive]
        columns = responses.take(kept, axis=1).reshape(len(values), -1)
        scaled = columns * np.sqrt(variances).repeat(3)
        whitener = inverse_factor(gram(scaled.T) + noise * np.identity(len(values)))
        solved = whitener @ values @ whitener
        pull = (solved @ columns).reshape(-1, 3)
        moments = variances[:, None] * pull
        whitened = lower_times(whitener, columns)
        expected = np.einsum("ij,ij->j", whitened, whitened).reshape(-1, 3).sum(axis=1)
        variances = variances * np.sum(pull**2, axis=1) / expected
        noise = max(noise * (solved @ solved) / np.sum(whitener**2), 1e-7 * power)
    return kept, moments / lengths[kept]


@fast
def _add_responses(
    points: np.ndarray,
    sources: np.ndarray,
    axis: np.ndarray,
    labels: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sum by block the data of three unit moments, which by symmetry are one field vector."""
    for i in range(len(points)):
        for j in range(len(sources)):
            x, y, z = (
                points[i, 0] - sources[j, 0],
                points[i, 1] - sources[j, 1],
                points[i, 2] - sources[j, 2],
            )
            field = dipole(x, y, z, axis[0], axis[1], axis[2], f32(1))
            for k in range(3):
                out[labels[i], j, k] += shares[i] * field[k]


@fast
def _field(points: np.ndarray, sources: np.ndarray, moments: np.ndarray) -> np.ndarray:
    out = np.zeros((len(points), 3))
    for i in range(len(points)):
        for j in range(len(sources)):
            x, y, z = (
                points[i, 0] - sources[j, 0],
                points[i, 1] - sources[j, 1],
                points[i, 2] - sources[j, 2],
            )
            field = dipole(x, y, z, moments[j, 0], moments[j, 1], moments[j, 2], f32(1))
            for k in range(3):
                out[i, k] += field[k]
    return out
