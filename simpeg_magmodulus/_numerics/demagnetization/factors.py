"""Demagnetizing factors: minus the mean field in a body, for a unit of uniform magnetization."""

import numpy as np
from scipy import special


def cell_factors(counts: list[int], spacing: np.ndarray, a: int, b: int) -> np.ndarray:
    """Return entry (a, b) of a cell's demagnetizing tensor in the cells of an octant beside it.

    The field is averaged over the receiving cell (Newell, Williams and Dunlop 1993), which keeps
    the eigenvalues of any body's operator between 0 and 1 whatever the cells' shape.
    """
    axes = [np.arange(-1, n + 1) * h for n, h in zip(counts, spacing, strict=True)]
    offsets = np.meshgrid(*axes, indexing="ij", sparse=True)
    order = list(dict.fromkeys([a, b, 0, 1, 2]))
    x, y, z = (offsets[axis] + 1e-30 for axis in order)  # each 0 / 0 has a factor of zero
    r = np.sqrt(x * x + y * y + z * z)
    of_y, of_z = np.arcsinh(y / np.hypot(x, z)), np.arcsinh(z / np.hypot(x, y))
    about_x = np.arctan(y * z / (x * r))
    if a == b:
        integral = y / 2 * (z * z - x * x) * of_y + z / 2 * (y * y - x * x) * of_z
        integral += (2 * x * x - y * y - z * z) * r / 6 - x * y * z * about_x
    else:
        integral = x * y * z * of_z + x / 6 * (3 * z * z - x * x) * of_y - x * y * r / 3
        integral += y / 6 * (3 * z * z - y * y) * np.arcsinh(x / np.hypot(y, z))
        integral -= z / 2 * (x * x * about_x + y * y * np.arctan(x * z / (y * r)))
        integral -= z**3 / 6 * np.arctan(x * y / (z * r))
    for axis in range(3):
        integral = np.diff(integral, 2, axis)
    return -integral / (4 * np.pi * spacing.prod())


def own_factors(spacing: np.ndarray) -> np.ndarray:
    """Return the three demagnetizing factors of a cell itself: 1/3 each for a cube."""
    return np.array([cell_factors([1, 1, 1], spacing, a, a).item() for a in range(3)])


def ellipsoid_factors(semi_axes: np.ndarray) -> np.ndarray:
    """Return an ellipsoid's three demagnetizing factors, by Carlson's elliptic integral."""
    squares = semi_axes**2
    return semi_axes.prod() / 3 * special.elliprd(squares[[1, 2, 0]], squares[[2, 0, 1]], squares)
