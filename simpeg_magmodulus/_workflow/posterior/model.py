"""The prior, the observations and the starts of a prepared problem."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial import KDTree

from ..._fitting.layout import Field
from ..._fitting.posterior import prior as p
from ..._fitting.posterior.observations import TEXTURE, Observations, Survey
from ..._fitting.posterior.state import Point, empty_point
from ..._fitting.rocks import Rock
from ..._numerics.levelset.grid import Grid
from ..._numerics.pieces.geometry import Ground, elevation, make_ground
from ..._numerics.sensitivity.geometry import unit_vector
from ..._parts.meshes import make_grid
from ..._results.result import Result
from ..coverage import surface
from ..physics import Material, rocks_of
from ..problem import Problem
from ..surveys import Survey as Given

_TOLERANCE = 0.25  # of a cell: how nearly a piece must meet a log, and how often that is tested
_MOST_LOGGED = 600  # points
_MOST_STARTS = 12  # of the level set's bodies, the largest


@dataclass(frozen=True, eq=False)
class Setting:
    """All that a chain needs but its start. Coordinates are measured from `origin`."""

    origin: np.ndarray
    cell: float
    spread: float
    prior: p.Prior
    observations: Observations
    #: The logged intervals, as `Draws` keeps them.
    logs: np.ndarray


def make_setting(problem: Problem, material: Material, spread: float, estimate: str) -> Setting:
    """Return the model of the ground. `estimate` says how directions are unknown, if they are."""
    grid = make_grid(problem.mesh, problem.active)
    origin, field = np.array([edge[0] for edge in grid.edges]), problem.surveys[0].layout.field
    ground, surveys = _ground(problem, grid, origin), []
    for survey in problem.surveys:
        _require_one_field(survey, field)
        layout = replace(survey.layout, stations=survey.layout.stations - origin)
        clearance = _clearance(ground, layout.stations[~layout.downhole], grid.size)
        smooth = bool(getattr(survey.data, "converted", False))
        surveys.append(
            Survey(layout, survey.data.dobs, survey.weights, survey.lines, clearance, smooth)
        )
    logs = np.vstack(
        [_intervals(problem, known, origin, 1 - k) for k, known in enumerate(problem.drill_holes)]
    )
    sensors = np.vstack([s.layout.stations[s.layout.downhole] for s in surveys])
    logged = _logged(np.r_[logs, np.c_[sensors, sensors, np.zeros(len(sensors))]], grid.size)
    rocks = rocks_of(problem, material) if isinstance(material, tuple) else (Rock(material),)
    usual = problem.magnetization or field[1:]
    table = [
        (
            rock.susceptibility,
            rock.density or 0,
            *unit_vector(*(rock.magnetization or usual)),
            bool(estimate and not rock.magnetization),
        )
        for rock in rocks
    ]
    marks = [
        (*(np.r_[mark, np.inf][:3] - origin).clip(max=1e301), number)
        for number, rock in enumerate(rocks)
        for mark in rock.near or ()
    ]
    box = np.array([[0, 0], [np.ptp(edge) for edge in grid.edges[:2]]], float)
    prior = p.Prior(
        ground,
        box,
        float(np.sqrt(box[1].prod())),
        p.MEAN_COUNT,
        float(np.log(spread) / special.ndtri(0.9)),
        float(field[0]),
        np.array(table, float),
        np.array(marks, float).reshape(-1, 4),
        next((number for number, rock in enumerate(rocks) if rock.near is None), -1),
        estimate == "estimate",
        bool(problem.demagnetization),
    )
    observations = Observations(surveys, logged, grid.size, problem.background == "auto")
    return Setting(origin, grid.size, spread, prior, observations, logs)


def _require_one_field(survey: Given, field: Field) -> None:
    ours, theirs = (f[0] * unit_vector(*f[1:]) for f in (field, survey.layout.field))
    if survey.kind == "magnetic" and np.linalg.norm(ours - theirs) > TEXTURE[0] * field[0]:
        raise ValueError(
            f"The inducing field of {survey.name} is {survey.layout.field}, and another's is "
            f"{field}. A posterior needs one field for all its surveys, to within {TEXTURE[0]:.0%}."
        )


def _ground(problem: Problem, grid: Grid, origin: np.ndarray) -> Ground:
    """Return where rock may be: under the topography, and in the user's cells if there are any."""
    options, edges = problem.options, [e - e[0] for e in grid.edges]
    tops = edges[2][grid.mask.shape[2] - np.argmax(grid.mask[:, :, ::-1], axis=2)]
    if problem.topography is not None:
        x, y = ((edge[1:] + edge[:-1]) / 2 for edge in grid.edges[:2])
        smooth = surface(problem.topography, x, y, grid.spacing[0] / 2) - origin[2]
        tops = np.minimum(smooth, tops + grid.spacing[2])
    given = problem.given.reshape(problem.mesh.shape_cells, order="F")[grid.core]
    return make_ground(edges, tops, None if options["mesh"] is None else given)


def _clearance(ground: Ground, stations: np.ndarray, cell: float) -> float:
    sample = stations[:: 1 + len(stations) // 200]
    heights = [z - elevation(ground, x, y) for x, y, z in sample]
    return float(max(np.median(heights or [0]), cell / 2))


def _intervals(
    problem: Problem, known: ArrayLike | None, origin: np.ndarray, inside: int
) -> np.ndarray:
    """Return rows of the two ends of what is known, and `inside`. A point is both of its ends."""
    ends = np.asarray([] if known is None else known)
    if ends.dtype == bool:
        ends = problem.mesh.cell_centers[ends]
    ends = ends if ends.ndim == 3 else np.repeat(ends.reshape(-1, 1, 3), 2, axis=1)
    return np.column_stack([(ends - origin).reshape(-1, 6), np.full(len(ends), inside)])


def _logged(logs: np.ndarray, cell: float) -> np.ndarray:
    """Return points along the logs, each with its inverse tolerance, which is negative outside."""
    lengths = np.linalg.norm(logs[:, 3:6] - logs[:, :3], axis=1)
    step = max(_TOLERANCE * cell, lengths.sum() / _MOST_LOGGED)
    counts = np.maximum(np.round(lengths / step), 1).astype(int)
    rows = np.repeat(logs, counts, axis=0)
    shares = np.concatenate([[], *((np.arange(n) + 0.5) / n for n in counts)])[:, None]
    points = rows[:, :3] + shares * (rows[:, 3:6] - rows[:, :3])
    logged = np.column_stack([points, (2 * rows[:, 6] - 1) / (_TOLERANCE * cell)])
    return logged[:: 1 + len(logged) // (2 * _MOST_LOGGED)]


def start_from(setting: Setting, result: Result, grid_north: float) -> Point:
    """Return a piece for each of a result's largest bodies: the ellipsoid of its moments."""
    mesh, prior, rows = result.mesh, setting.prior, []
    filled = np.flatnonzero(result.susceptibility > 0)
    labelled = np.flatnonzero(result.body_labels)
    if not len(labelled):
        return empty_point()
    centres = mesh.cell_centers - setting.origin
    numbers = result.body_labels[labelled[KDTree(centres[labelled]).query(centres[filled])[1]]]
    for body in result.bodies.head(_MOST_STARTS).itertuples():
        if not len(cells := filled[numbers == body.body]):
            continue
        shares = result.susceptibility[cells]
        moments = (
            np.cov(centres[cells].T, aweights=shares, bias=True) + np.eye(3) * setting.cell**2 / 50
        )
        # What the cells or a bend add to its volume comes off its thinnest axis.
        sizes, axes = np.linalg.eigh(moments)
        sizes[0] *= np.clip((body.volume * 3 / (4 * np.pi)) ** 2 / np.prod(5 * sizes), 0.02, 1)
        row = p.coordinates_of(prior, shares @ centres[cells] / shares.sum(), axes * sizes @ axes.T)
        turn = (
            unit_vector(body.inclination, body.declination + grid_north) - prior.rocks[0, 2:5] / 2
        )
        row[p.REMANENCE :] = *(1.5 * turn), 0.6
        rows.append(row)
    point = empty_point()._replace(rows=np.array(rows).reshape(-1, p.N_COORDINATES))
    point.shared[: p.REGIONAL] = rows[0][p.REMANENCE :] if rows else 0
    return point
