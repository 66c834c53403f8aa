"""Cells known to be inside or outside a body, as from drill holes."""

import numpy as np
from discretize import TensorMesh
from numpy.typing import ArrayLike

from .._basics.checks import check_finite
from .maps import LevelSetMap


def held_cells(
    chi_map: LevelSetMap,
    inside: ArrayLike | None,
    outside: ArrayLike | None,
    sensors: ArrayLike = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Return the places among the active cells that are held inside, and outside, a body.

    `sensors` are the places of cells that hold stations down a hole, which are outside too.
    """
    mesh, active = chi_map.mesh, chi_map.active_cells
    within, without = _mask(mesh, inside, "inside"), _mask(mesh, outside, "outside")
    holding = np.flatnonzero(active)[np.asarray(sensors, int)]
    if within[holding].any():
        raise ValueError(
            f"inside holds {within[holding].sum()} cells with stations down a hole. The field "
            "within a body is not modelled: drop those stations."
        )
    without = without & ~within if _only_meet(inside, outside) else without.copy()
    without[holding] = True
    if (both := np.flatnonzero(within & without)).size:
        raise ValueError(
            f"inside and outside contradict each other in {len(both)} cells; the first is centred "
            f"at {mesh.cell_centers[both[0]].tolist()}. Correct them, or use smaller cells."
        )
    free = active.copy()
    free[active] = chi_map.grid.in_core
    if (barred := np.flatnonzero(within & ~free)).size:
        raise ValueError(
            f"inside holds {len(barred)} cells where no body can be (air, padding or inactive "
            f"cells); the first is centred at {mesh.cell_centers[barred[0]].tolist()}."
        )
    return np.flatnonzero(within[active]), np.flatnonzero((without & free)[active])


def _only_meet(inside: ArrayLike | None, outside: ArrayLike | None) -> bool:
    """Return whether both are intervals, and none runs within one of the other kind.

    A cell that both claim then only holds a contact, and a body passes through it.
    """
    first, second = (np.asarray([] if ends is None else ends, float) for ends in (inside, outside))
    if first.ndim < 3 or second.ndim < 3:
        return False
    for own, other in (first, second), (second, first):
        shares = np.linspace(0.02, 0.98, 25)[:, None]
        for start, stop in own:
            points = start + shares * (stop - start)
            ways = np.linalg.norm(points[:, None, None] - other, axis=3).sum(axis=2)
            if np.any(ways < np.linalg.norm(other[:, 1] - other[:, 0], axis=1) + 1e-6):
                return False
    return True


def _mask(mesh: TensorMesh, known: ArrayLike | None, name: str) -> np.ndarray:
    """Return the cells that a mask selects, or that hold points or lie along intervals."""
    mask = np.zeros(mesh.n_cells, bool)
    if known is None or not np.size(known):
        return mask
    given = np.asarray(known)
    if given.dtype == bool and given.shape == mask.shape:
        return given
    if given.dtype == bool or given.shape not in [(3,), (len(given), 3), (len(given), 2, 3)]:
        raise ValueError(
            f"{name} must be (n, 3) points, (n, 2, 3) ends of intervals, or a boolean mask of "
            f"{mesh.n_cells} cells; got {given.dtype} of shape {given.shape}."
        )
    ends = check_finite(name, given)
    if ends.ndim < 3:
        ends = np.repeat(ends.reshape(-1, 1, 3), 2, axis=1)
    edges = mesh.nodes_x, mesh.nodes_y, mesh.nodes_z
    points = np.vstack([_along(edges, *interval) for interval in ends])
    off = np.any((points < [e[0] for e in edges]) | (points > [e[-1] for e in edges]), axis=1)
    if off.all() or (name == "inside" and off.any()):
        raise ValueError(
            f"The {name} point {points[off][0].tolist()} lies beyond the mesh. Check the "
            "coordinates (elevation is positive up), or give a larger mesh."
        )
    index = [np.searchsorted(e[1:-1], at) for e, at in zip(edges, points[~off].T, strict=True)]
    mask[np.ravel_multi_index(index, mesh.shape_cells, order="F")] = True
    return mask


def _along(edges: tuple[np.ndarray, ...], start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return a point in each cell that an interval runs through.

    An end cell counts only if the interval covers more than half of the line's path through it,
    so that two intervals that meet at a contact do not claim the same cell.
    """
    crossings = [(e - a) / (b - a) for e, a, b in zip(edges, start, stop, strict=True) if a != b]
    cuts = np.unique(np.concatenate([[-1e9, 1e9], *crossings]).round(9))
    middles = (cuts[1:] + cuts[:-1]) / 2
    middles = middles[(middles > 0) & (middles < 1)]
    beyond = [t for t in (0.0, 1.0) if not cuts[1] - 1e-6 <= t <= cuts[-2] + 1e-6]
    shares = np.r_[middles if len(middles) else 0.5, beyond]
    return start + np.outer(shares, stop - start)
