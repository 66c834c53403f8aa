"""The field of a shape as a sum over dipoles, and its derivative.

*Dipoles* are an (n, 6) array: a position in metres, and a moment in nT m³, which is the
magnetization (susceptibility times field) times the volume that the dipole stands for.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._basics.threads import split
from ..demagnetization.factors import ellipsoid_factors
from ..sensitivity.cell import f32, fast, inner

# The rows and columns of bxx, bxy, bxz, byy, byz and bzz.
_TENSOR = np.triu_indices(3)
_BLOCK = 384  # sensors at most, whose derivatives stay in the first-level cache


class Magnet(NamedTuple):
    """What magnetizes a shape.

    Attributes
    ----------
    applied : (3,) numpy.ndarray
        Its magnetization without demagnetization, in nT.
    susceptibility : float
        The SI susceptibility with which it demagnetizes itself, or 0 to neglect that.
    """

    applied: np.ndarray
    susceptibility: float = 0.0

    def within(self, frames: np.ndarray, half_axes: np.ndarray) -> np.ndarray:
        """Return M = (1/χ + N)⁻¹ H in an ellipsoid whose axes are the rows of (..., 3, 3) frames.

        N is diagonal in the frame. For a thin sheet it is 1 along the normal and 0 in the plane.
        """
        factors = ellipsoid_factors(half_axes / half_axes.max())
        along = frames @ self.applied / (1 + self.susceptibility * factors)
        return np.einsum("...a,...ab->...b", along, frames)


class Sensors:
    """Places that each measure one linear function of the field.

    Parameters
    ----------
    places : (n, 3) numpy.ndarray
        Where they are, in metres.
    axes : (n, 3) or (n, 9) numpy.ndarray
        The weights of bx, by and bz, and perhaps of bxx, bxy, bxz, byy, byz and bzz.
    step : float
        Gradients are differences over twice this distance.
    """

    def __init__(self, places: np.ndarray, axes: np.ndarray, step: float) -> None:
        self._origin, self._size = places.mean(axis=0), len(places)
        self._tree = KDTree(places)
        at, along = [places], [axes[:, :3]]
        if axes[:, 3:].any():
            tensor = np.zeros((len(axes), 3, 3))
            tensor[:, _TENSOR[0], _TENSOR[1]] = axes[:, 3:] / (2 * step)
            for axis in np.flatnonzero(tensor.any(axis=(0, 2))):
                at += [places + sign * step * np.eye(3)[axis] for sign in (1, -1)]
                along += [tensor[:, axis], -tensor[:, axis]]
        table = np.hstack([np.vstack(at) - self._origin, np.vstack(along) / (4 * np.pi)])
        self._count, blocks = len(table), -(-len(table) // _BLOCK)
        table = np.resize(table, (blocks, 32 * -(-len(table) // (32 * blocks)), 6))
        self._table = np.ascontiguousarray(table.swapaxes(1, 2), f32)

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Return how far each point is from the nearest sensor."""
        return self._tree.query(points)[0]

    def field(self, dipoles: np.ndarray) -> np.ndarray:
        """Return what each sensor measures of these dipoles."""
        out, local = np.zeros(self._table.shape[::2]), self._local(dipoles)
        split(
            lambda a, b: _field(self._table[a:b], local, out[a:b]), len(out), out.size * len(local)
        )
        return out.ravel()[: self._count].reshape(-1, self._size).sum(axis=0)

    def slopes(self, dipoles: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Return the (n_sensors, k) derivative of `field` for (n, k, 6) changes of the dipoles."""
        local, changes = self._local(dipoles), np.ascontiguousarray(changes, f32)
        out = np.zeros((len(self._table), changes.shape[1], self._table.shape[2]), f32)
        split(
            lambda a, b: _slopes(self._table[a:b], local, changes, out[a:b]),
            len(out),
            4 * self._count * len(local),
        )
        out = out.swapaxes(1, 2).reshape(-1, out.shape[1])[: self._count]
        return out.reshape(-1, self._size, out.shape[1]).sum(axis=0, dtype=float)

    def _local(self, dipoles: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(dipoles - np.r_[self._origin, 0, 0, 0], f32)


@fast
def _field(tables: np.ndarray, dipoles: np.ndarray, out: np.ndarray) -> None:
    for b in range(len(tables)):
        _block_field(tables[b], dipoles, out[b])


@fast
def _slopes(tables: np.ndarray, dipoles: np.ndarray, changes: np.ndarray, out: np.ndarray) -> None:
    for b in range(len(tables)):
        _block_slopes(tables[b], dipoles, changes, out[b])


@inner
def _block_field(table: np.ndarray, dipoles: np.ndarray, out: np.ndarray) -> None:
    """Add a·b = (3 (a·r̂)(m·r̂) − a·m) / r³ for each sensor's axis a, over the dipoles m."""
    sx, sy, sz, ax, ay, az = table[0], table[1], table[2], table[3], table[4], table[5]
    for d in dipoles:
        px, py, pz, mx, my, mz = d[0], d[1], d[2], d[3], d[4], d[5]
        for i in range(len(out)):
            x, y, z = sx[i] - px, sy[i] - py, sz[i] - pz
            inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-12))
            square = inverse * inverse
            both = (ax[i] * x + ay[i] * y + az[i] * z) * (mx * x + my * y + mz * z) * square
            out[i] += (f32(3) * both - ax[i] * mx - ay[i] * my - az[i] * mz) * square * inverse


@inner
def _block_slopes(
    table: np.ndarray, dipoles: np.ndarray, changes: np.ndarray, out: np.ndarray
) -> None:
    """Add the derivative of `_field` by each dipole's position and moment, times its changes."""
    n = table.shape[1]
    sx, sy, sz, ax, ay, az = table[0], table[1], table[2], table[3], table[4], table[5]
    gx, gy, gz = np.zeros(n, f32), np.zeros(n, f32), np.zeros(n, f32)
    hx, hy, hz = np.zeros(n, f32), np.zeros(n, f32), np.zeros(n, f32)
    for d, change in zip(dipoles, changes):  # noqa: B905 (numba's zip has no strict)
        if not change.any():
            continue
        px, py, pz, mx, my, mz = d[0], d[1], d[2], d[3], d[4], d[5]
        for i in range(n):
            x, y, z = sx[i] - px, sy[i] - py, sz[i] - pz
            inverse = f32(1) / np.sqrt(x * x + y * y + z * z + f32(1e-12))
            x, y, z = x * inverse, y * inverse, z * inverse
            cube = inverse * inverse * inverse
            a, m = ax[i] * x + ay[i] * y + az[i] * z, mx * x + my * y + mz * z
            radial = f32(5) * a * m - ax[i] * mx - ay[i] * my - az[i] * mz
            scale = f32(3) * cube * inverse
            gx[i] = scale * (radial * x - a * mx - m * ax[i])
            gy[i] = scale * (radial * y - a * my - m * ay[i])
            gz[i] = scale * (radial * z - a * mz - m * az[i])
            hx[i] = cube * (f32(3) * a * x - ax[i])
            hy[i] = cube * (f32(3) * a * y - ay[i])
            hz[i] = cube * (f32(3) * a * z - az[i])
        for k in range(len(change)):
            c0, c1, c2 = change[k, 0], change[k, 1], change[k, 2]
            c3, c4, c5 = change[k, 3], change[k, 4], change[k, 5]
            if c0 or c1 or c2 or c3 or c4 or c5:
                row = out[k]
                for i in range(n):
                    moved = c0 * gx[i] + c1 * gy[i] + c2 * gz[i]
                    row[i] += moved + c3 * hx[i] + c4 * hy[i] + c5 * hz[i]
