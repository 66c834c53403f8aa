"""Small operations on arrays of points and data."""

import numpy as np


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the dot products of the rows of two (n, 3) arrays."""
    return np.einsum("ij,ij->i", a, b)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of a few long columns."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1)
    energy, vectors = np.linalg.eigh(columns.T @ columns)
    keep = energy > 1e-10 * energy.max(initial=0)
    return columns @ (vectors[:, keep] / np.sqrt(energy[keep]))


def block_labels(points: np.ndarray, size: float) -> np.ndarray:
    """Label the occupied squares, or cubes, of this size that the points fall in."""
    index = np.floor((points - points.min(axis=0)) / size + 1e-6).astype(np.int64)
    flat = np.ravel_multi_index(tuple(index.T), tuple(index.max(axis=0) + 1))
    return np.unique(flat, return_inverse=True)[1]


def block_means(
    stations: np.ndarray, values: np.ndarray, weights: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return stations, values and inverse deviations, averaged in cubes of this size."""
    labels = block_labels(stations, size)
    total = np.bincount(labels, weights**2)
    means = [np.bincount(labels, weights**2 * column) / total for column in (*stations.T, values)]
    return np.column_stack(means[:3]), means[3], np.sqrt(total)


def r_squared(observed: np.ndarray, predicted: np.ndarray) -> float:
    """Return the coefficient of determination, or 0 for constant observations."""
    variance = np.var(observed)
    return float(1 - np.mean((predicted - observed) ** 2) / variance) if variance else 0.0
