"""A first model from the modulus, which hardly depends on the direction of magnetization."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from ..._fitting import directions
from ..._fitting.misfit import Misfit
from ..._fitting.rocks import Claims, Rock, assign_rocks, body_of
from ..._numerics.sensitivity.geometry import unit_vector
from ..._parts.directives.regional import free_planes
from ..._parts.maps import LevelSetMap
from ..._parts.misfits import Surveys
from ..._parts.survey import layout_of
from ..inputs.problem import Direction, Problem
from .start import voxel_start

_DIRECTION_ROUNDS = 2  # of directions and start in turn


def first_model(
    problem: Problem, chi_map: LevelSetMap, rocks: tuple[Rock, ...], style: str
) -> tuple[np.ndarray, Direction]:
    """Return a level set, and the direction that its bodies share.

    It is first made of one rock, and then again with each place magnetized like the body nearest
    it. Directions for each body wait until the fit: here, opposed ones could cancel at any size.
    """
    modulus, grid, direction = problem.modulus, chi_map.grid, problem.magnetization
    layout = layout_of(modulus.survey)

    def from_modulus(moments: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        def apparent(points: np.ndarray) -> np.ndarray:
            full = moments(points)
            chi = np.linalg.norm(full, axis=-1, keepdims=True)
            return layout.field[0] * full / (1 + problem.demagnetization * chi / 3)  # as in a ball

        weights = 1 / modulus.standard_deviation
        return voxel_start(grid, layout.stations, modulus.dobs, weights, apparent, style)

    typical = np.exp(np.mean(np.log([r.susceptibility for r in rocks]))) if rocks else None
    chi = typical or chi_map.susceptibility
    phi = from_modulus(lambda _: chi * unit_vector(*direction or layout.field[1:]))
    shared = problem.estimate == "estimate"
    for _ in range(_DIRECTION_ROUNDS if shared else len(rocks[:1])):
        data = problem.data if shared else modulus
        misfit = Surveys(problem.misfit(data, chi_map, direction)).misfit(phi * 2 * grid.limit)
        misfit.update()
        if rocks:
            assign_rocks(misfit, rocks, resize=False)
            misfit.update()
        if shared:
            free_planes(misfit)
            directions.fit_shared(misfit)
            direction = misfit.state.magnetization
        phi = from_modulus(_territories(misfit, rocks, direction or layout.field[1:]))
    return phi, direction


def _territories(
    misfit: Misfit, rocks: tuple[Rock, ...], shared: tuple[float, float]
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the susceptibility times the direction of the body or lone mark nearest any points."""
    grid = misfit.grid
    sources = [(grid.centres(b.cells), misfit.state.bodies[b.label]) for b in misfit.bodies()]
    for rock, mark in Claims(misfit, rocks).unmet():
        heights = mark[2:] if len(mark) > 2 else grid.edges[2]
        sources.append((np.c_[np.tile(mark[:2], (len(heights), 1)), heights], body_of(rock)))
    vectors = [
        (body.susceptibility or misfit.map.susceptibility)
        * unit_vector(*body.magnetization or shared)
        for _, body in sources
    ]
    if np.ptp(vectors, axis=0).max() == 0:
        return lambda _: vectors[0]
    tree = KDTree(np.vstack([points for points, _ in sources]))
    each = np.repeat(vectors, [len(points) for points, _ in sources], axis=0)
    return lambda points: each[tree.query(points, eps=0.1)[1]]
