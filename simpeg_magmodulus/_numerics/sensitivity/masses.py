"""The vertical gravity of point masses, and its derivative: what a shape's fit needs."""

import numpy as np
from scipy.spatial import KDTree

from .cell import f32, fast
from .gravity import CONSTANT

_MASS = [0, 1, 2, 5]  # the columns of a dipole that are a point mass: x, y, z and upward moment


class Gravimeters:
    """Places that each measure gravity times a weight, with the calls of a shape's `Sensors`.

    A shape's dipoles stand for point masses: the upward moment is the mass, in g/cc m³.
    """

    def __init__(self, places: np.ndarray, weights: np.ndarray) -> None:
        self._origin, self._tree = places.mean(axis=0), KDTree(places)
        self._table = np.ascontiguousarray(np.c_[places - self._origin, CONSTANT * weights].T, f32)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Return how far each point is from the nearest place."""
        return self._tree.query(points)[0]

    def field(self, dipoles: np.ndarray) -> np.ndarray:
        """Return what each measures of these masses."""
        out = np.zeros(self._table.shape[1])
        _attraction(self._table, self._local(dipoles), out)
        return out

    def slopes(self, dipoles: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the (n_places, k) derivative of `field` for (n, k, 6) changes of the dipoles."""
        parts = np.empty((len(dipoles), 4, self._table.shape[1]), f32)
        _attraction_slopes(self._table, self._local(dipoles), parts)
        used = changes[:, :, _MASS].astype(f32).swapaxes(0, 1).reshape(changes.shape[1], -1)
        return (used @ parts.reshape(used.shape[1], -1)).T.astype(float)

    def _local(self, dipoles: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(dipoles[:, _MASS] - np.r_[self._origin, 0], f32)


@fast
def _attraction(table: np.ndarray, masses: np.ndarray, out: np.ndarray) -> None:
    sx, sy, sz, weights = table[0], table[1], table[2], table[3]
    for point in masses:
        px, py, pz, mass = point[0], point[1], point[2], point[3]
        for i in range(len(out)):
            x, y, z = sx[i] - px, sy[i] - py, sz[i] - pz
            inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-12))
            out[i] -= weights[i] * mass * z * inverse * inverse * inverse


@fast
def _attraction_slopes(table: np.ndarray, masses: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the derivative of `_attraction` by each point's x, y, z and mass."""
    sx, sy, sz, weights = table[0], table[1], table[2], table[3]
    for k in range(len(masses)):
        px, py, pz, mass = masses[k, 0], masses[k, 1], masses[k, 2], masses[k, 3]
        by_x, by_y, by_z, by_mass = out[k, 0], out[k, 1], out[k, 2], out[k, 3]
        for i in range(len(sx)):
            x, y, z = sx[i] - px, sy[i] - py, sz[i] - pz
            inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-12))
            cube = weights[i] * inverse * inverse * inverse
            radial = f32(-3) * mass * cube * z * inverse * inverse
            by_x[i], by_y[i], by_z[i] = radial * x, radial * y, radial * z + mass * cube
            by_mass[i] = -cube * z
