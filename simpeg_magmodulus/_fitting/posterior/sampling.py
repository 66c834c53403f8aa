"""One leg of a chain: a warm-up that learns the background and the atlas, and then draws."""

from collections.abc import Callable

import numpy as np

from . import prior as p
from .chain import advance
from .climb import Climb, learn
from .moves import Atlas
from .observations import Observations
from .polish import polish
from .regional import regional_size, rescaled, sized
from .state import Model, Point, point_of

ROUNDS, LATE_ROUNDS = 4, 2  # of the warm-up, with and without long jumps
ROUND_STEPS = 1500
DRAWS, STEPS = 50, 250  # in a leg, and between them
_STRETCHES = 5
TICKS = ROUNDS + LATE_ROUNDS + _STRETCHES

Sketch = tuple[np.ndarray, np.ndarray]


def make_atlas(model: Model, point: Point, sketches: list[Sketch]) -> Atlas:
    """Return the atlas of some pieces' coordinates and curvatures, led by the prior."""
    n, prior = p.N_COORDINATES, model.prior
    means = np.array([np.zeros(n), *(mean for mean, _ in sketches)])
    curvatures = np.array([np.eye(n), *(curvature for _, curvature in sketches)])
    roots = np.linalg.cholesky(np.linalg.inv(curvatures))
    rulers = np.full(means.shape, 0.25)
    rulers[:, p.STRENGTH] *= prior.spread > 0
    rulers[:, p.REMANENCE :] *= prior.rocks[:, 5].any() and not prior.one_direction
    # A sketch holds over about the depth of the piece's centre.
    depths = sum(
        m * np.exp(s * means[:, i]) for (m, s), i in ((p.TOP, p.DEPTH), (p.RADIUS, p.SIZE))
    )
    rulers[:, : p.DEPTH] = 0.8 * np.exp(-(means[:, : p.DEPTH] ** 2) / 2) / np.c_[depths]
    shared = np.linalg.cholesky(np.linalg.inv(polish(model, point, [-1], 0).curvature))
    logarithms = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return Atlas(means, roots, np.linalg.inv(roots), logarithms, rulers, shared)


def sketches_at(model: Model, point: Point) -> list[Sketch]:
    """Return a sketch of each piece of a state."""
    return [(row, polish(model, point, [k], 0).curvature) for k, row in enumerate(point.rows)]


def sample(
    prior: p.Prior,
    observations: Observations,
    point: Point,
    rng: np.random.Generator,
    tick: Callable[[], None],
) -> list[Point]:
    """Return the draws of one leg from a state. It calls `tick` after each of `TICKS` rounds."""
    model, variances, sketches = Model(prior, observations.plain), None, list[Sketch]()
    has_regional, size = len(model.likelihood.regional) > 0, 1.0
    for number in range(ROUNDS + LATE_ROUNDS):
        model, variances = learn(model, observations, point, variances, draws=True)
        if has_regional and len(point.rows):
            old, size = size, regional_size(model, point, size)
            point = rescaled(point, old / size)
        model = sized(model, size)
        if number < ROUNDS:
            first = has_regional and not len(point.rows)
            point = _first_pieces(model, observations.places, rng) if first else point
            climb = Climb(model, point, observations.places, rng)
            _jump_about(climb, rng, prune=number < 2 and not first)
            point = climb.point
            sketches = climb.sketches + (sketches if number > ROUNDS - 2 else [])
        sketches += sketches_at(model, point)
        steps = ROUND_STEPS * (1 if number < ROUNDS else 2)
        (point,) = advance(model, make_atlas(model, point, sketches), point, rng, steps, 1)
        tick()
    atlas, points = make_atlas(model, point, sketches + sketches_at(model, point)), [point]
    for _ in range(_STRETCHES):
        points += advance(model, atlas, points[-1], rng, STEPS, DRAWS // _STRETCHES)
        tick()
    return [rescaled(point, size) for point in points[1:]]


def _first_pieces(model: Model, places: np.ndarray, rng: np.random.Generator) -> Point:
    """Return the pieces that a modulus asks for if it has no regional.

    Fitted first, that would mimic smooth anomalies, and leave a birth nothing to gain.
    """
    likelihood = model.likelihood._replace(regional=model.likelihood.regional[:0])
    climb = Climb(model._replace(likelihood=likelihood), point_of(), places, rng)
    _add_pieces(climb)
    return climb.point


def _add_pieces(climb: Climb) -> None:
    """Try births until two are refused."""
    refusals = 0
    while refusals < 2:
        refusals += not climb.birth()


def _jump_about(climb: Climb, rng: np.random.Generator, prune: bool) -> None:
    """Add pieces, and try to better some. `prune` first tries deaths."""
    climb.settle(4)
    for k in reversed(range(len(climb.point.rows) * prune)):
        climb.death(min(k, len(climb.point.rows) - 1))
    _add_pieces(climb)
    for jump in (climb.split, *[climb.recast, climb.flip, climb.death] * 2):
        if count := len(climb.point.rows):
            jump(int(rng.integers(count)))
