"""Compiled differences and redistancing on a list of cells.

`neighbours` holds each cell's west, east, south, north, lower and upper neighbour, or -1. Where
one is missing there is air or the end of the mesh, which no body enters: the level set goes on
falling there, so a body's face against a wall counts as surface.
"""

import numpy as np
from numba import njit

compiled = njit(cache=True, nogil=True, error_model="numpy")


@njit(inline="always")
def _beside(phi: np.ndarray, cell: int, other: int, step: float) -> float:
    return phi[other] if other >= 0 else min(phi[cell] - step, -step / 2)


@compiled
def differences(
    phi: np.ndarray,
    neighbours: np.ndarray,
    spacing: np.ndarray,
    cells: np.ndarray,
    direction: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return |∇φ|, upwind for the speeds `direction` (Godunov), and the seven-point Δφ."""
    slope, laplacian = np.zeros(len(cells)), np.zeros(len(cells))
    for n, cell in enumerate(cells):
        sign = 1.0 if direction[n] > 0 else -1.0
        for axis in range(3):
            step = spacing[axis]
            low = (phi[cell] - _beside(phi, cell, neighbours[cell, 2 * axis], step)) / step
            high = (phi[cell] - _beside(phi, cell, neighbours[cell, 2 * axis + 1], step)) / step
            slope[n] += max(sign * low, sign * high, 0.0) ** 2
            laplacian[n] -= (low + high) / step
    return np.sqrt(slope), laplacian


@compiled
def gradients(
    phi: np.ndarray, neighbours: np.ndarray, spacing: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Return the (n, 3) central differences of φ."""
    out = np.empty((len(cells), 3))
    for n, cell in enumerate(cells):
        for axis in range(3):
            step = spacing[axis]
            high = _beside(phi, cell, neighbours[cell, 2 * axis + 1], step)
            out[n, axis] = (high - _beside(phi, cell, neighbours[cell, 2 * axis], step)) / (
                2 * step
            )
    return out


@compiled
def redistance(
    phi: np.ndarray, neighbours: np.ndarray, spacing: np.ndarray, cells: np.ndarray, limit: float
) -> None:
    """Relax |∇φ| = 1 once over `cells`, in order, leaving those beside the surface as they are."""
    largest = spacing.max()
    weights = spacing**-2.0
    for cell in cells:
        sign = 1.0 if phi[cell] > 0 else -1.0
        a, wa = _nearest(phi, neighbours, cell, 0, sign), weights[0]
        b, wb = _nearest(phi, neighbours, cell, 1, sign), weights[1]
        c, wc = _nearest(phi, neighbours, cell, 2, sign), weights[2]
        if b < a:
            a, b, wa, wb = b, a, wb, wa
        if c < b:
            b, c, wb, wc = c, b, wc, wb
        if b < a:
            a, b, wa, wb = b, a, wb, wa
        if a < 0:
            phi[cell] = sign * min(abs(phi[cell]), largest)
        elif a >= limit:
            phi[cell] = sign * limit
        else:
            distance = a + 1 / np.sqrt(wa)
            if distance > b:
                distance = _larger_root(wa + wb, wa * a + wb * b, wa * a * a + wb * b * b)
            if distance > c:
                total, first = wa + wb + wc, wa * a + wb * b + wc * c
                distance = _larger_root(total, first, wa * a * a + wb * b * b + wc * c * c)
            phi[cell] = sign * min(distance, limit)


@njit(inline="always")
def _nearest(phi: np.ndarray, neighbours: np.ndarray, cell: int, axis: int, sign: float) -> float:
    """Return the least distance among two neighbours; negative if one is across the surface."""
    nearest = np.inf
    for side in range(2):
        other = neighbours[cell, 2 * axis + side]
        if other < 0:
            if sign > 0:
                return -1.0
        elif (phi[other] > 0) != (sign > 0):
            return -1.0
        else:
            nearest = min(nearest, abs(phi[other]))
    return nearest


@njit(inline="always")
def _larger_root(total: float, first: float, second: float) -> float:
    return (first + np.sqrt(max(first * first - total * (second - 1), 0.0))) / total


@compiled
def newly_reached(
    phi: np.ndarray, neighbours: np.ndarray, cells: np.ndarray, level: float, seen: np.ndarray
) -> np.ndarray:
    """Return, and mark as seen, the unseen neighbours of those `cells` that are above `level`."""
    found, count = np.empty(6 * len(cells), np.int64), 0
    for cell in cells:
        if phi[cell] > level and seen[cell] < 2:
            seen[cell] = 2
            for other in neighbours[cell]:
                if other >= 0 and not seen[other]:
                    seen[other], found[count] = 1, other
                    count += 1
    return found[:count]
