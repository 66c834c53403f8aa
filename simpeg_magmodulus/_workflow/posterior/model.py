"""The model of the ground for a prepared problem, and the start from the level set."""

import numpy as np
from scipy.spatial import KDTree

from ..._fitting.layout import Field
from ..._fitting.posterior.observations import TEXTURE, Survey
from ..._fitting.posterior.setting import Known, Setting, row_like, setting_of
from ..._fitting.posterior.state import Point, point_of
from ..._fitting.rocks import Rock
from ..._numerics.levelset.grid import Grid
from ..._numerics.pieces.geometry import Ground, make_ground
from ..._numerics.sensitivity.geometry import unit_vector
from ..._parts.meshes import make_grid
from ..._results.result import Result
from ..inputs.material import Material, rocks_of
from ..inputs.problem import Problem
from ..inputs.surveys import Survey as Given
from ..stations.coverage import surface

_MOST_STARTS = 12  # of the level set's bodies, the largest


def make_setting(problem: Problem, material: Material, spread: float, estimate: str) -> Setting:
    """Return the model of the ground. `estimate` says how directions are unknown, if they are."""
    grid, field = make_grid(problem.mesh, problem.active), problem.surveys[0].layout.field
    surveys = []
    for survey in problem.surveys:
        _require_one_field(survey, field)
        smooth = bool(getattr(survey.data, "converted", False))
        surveys.append(
            Survey(survey.layout, survey.data.dobs, survey.weights, survey.lines, smooth)
        )
    given = [np.asarray([] if ends is None else ends) for ends in problem.drill_holes]
    known = Known(
        edges=grid.edges,
        cell=grid.size,
        ground=_ground(problem, grid),
        rocks=rocks_of(problem, material) if isinstance(material, tuple) else (Rock(material),),
        direction=problem.magnetization or field[1:],
        estimate=estimate,
        demagnetization=problem.demagnetization,
        holes=[problem.mesh.cell_centers[at] if at.dtype == bool else at for at in given],
        spread=spread,
    )
    return setting_of(known, surveys, problem.background == "auto")


def _require_one_field(survey: Given, field: Field) -> None:
    ours, theirs = (f[0] * unit_vector(*f[1:]) for f in (field, survey.layout.field))
    if survey.kind == "magnetic" and np.linalg.norm(ours - theirs) > TEXTURE[0] * field[0]:
        raise ValueError(
            f"The inducing field of {survey.name} is {survey.layout.field}, and another's is "
            f"{field}. A posterior needs one field for all its surveys, to within {TEXTURE[0]:.0%}."
        )


def _ground(problem: Problem, grid: Grid) -> Ground:
    """Return where rock may be: under the topography, and in the user's cells if there are any."""
    options, edges = problem.options, [e - e[0] for e in grid.edges]
    tops = edges[2][grid.mask.shape[2] - np.argmax(grid.mask[:, :, ::-1], axis=2)]
    if problem.topography is not None:
        x, y = ((edge[1:] + edge[:-1]) / 2 for edge in grid.edges[:2])
        smooth = surface(problem.topography, x, y, grid.spacing[0] / 2) - grid.edges[2][0]
        tops = np.minimum(smooth, tops + grid.spacing[2])
    given = problem.given.reshape(problem.mesh.shape_cells, order="F")[grid.core]
    return make_ground(edges, tops, None if options["mesh"] is None else given)


def start_from(setting: Setting, result: Result, grid_north: float) -> Point:
    """Return a piece for each of a result's largest bodies: the ellipsoid of its moments."""
    filled = np.flatnonzero(result.susceptibility > 0)
    labelled, rows = np.flatnonzero(result.body_labels), list[np.ndarray]()
    if not len(labelled):
        return point_of(rows)
    centres = result.mesh.cell_centers
    numbers = result.body_labels[labelled[KDTree(centres[labelled]).query(centres[filled])[1]]]
    for body in result.bodies.head(_MOST_STARTS).itertuples():
        if len(cells := filled[numbers == body.body]):
            along = unit_vector(body.inclination, body.declination + grid_north)
            shares = result.susceptibility[cells]
            rows.append(row_like(setting, centres[cells], shares, body.volume, along))
    return point_of(rows)
