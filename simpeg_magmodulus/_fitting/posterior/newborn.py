"""Where a new piece should start: the candidate that a matched filter likes best."""

import numpy as np

from ..._numerics.pieces.geometry import elevation
from . import prior as p
from .likelihood import precisions
from .state import Model, Point, filled, residual_of
from .trials import Trials

_BALLS, _DYKES = 300, 120  # candidates
_DYKE = 0.25, 0.05  # its half length, of the survey's width; its half thickness, of its depth


class _Filter:
    """What a state leaves of the data, and places under the largest of that."""

    def __init__(
        self, model: Model, point: Point, places: np.ndarray, rng: np.random.Generator, count: int
    ) -> None:
        self._model, self._shared, self._rng = model, point.shared, rng
        self._slots, used = filled(model, point)
        self._residual = residual_of(model, self._slots, used, point.shared)
        odds = np.minimum(self._residual**2, 50) ** 2 + 0.1
        # A race, as a cumulative sum would let the least change in the data shift every choice.
        plan = places[np.argmin(rng.standard_exponential((count, len(odds))) / odds, axis=1), :2]
        usual = model.prior.width * (p.TOP[0] + p.RADIUS[0])
        self.depths = usual * np.exp(rng.normal(-0.3, 0.7, count))
        self.plan = plan + 0.4 * self.depths[:, None] * rng.standard_normal(plan.shape)

    def match(self, rows: np.ndarray, most: float) -> tuple[np.ndarray, np.ndarray]:
        """Return how many times stronger each piece should be, and its gain in log likelihood."""
        weights = precisions(self._residual)
        trials, beside = Trials(self._model), np.full(len(rows), -1)
        changes = trials.of_pieces(self._slots, self._shared, beside, rows).residuals
        along, squares = changes @ (weights * self._residual), changes**2 @ weights
        times = np.clip(-along / (squares + 1e-30), 1e-3, most)
        return times, -times * along - times**2 * squares / 2


def best_ball(
    model: Model, point: Point, places: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the coordinates of a piece that is nearly a ball."""
    left, rows = _Filter(model, point, places, rng, _BALLS), np.zeros((_BALLS, p.N_COORDINATES))
    rows[:, p.HOST], rows[:, p.REMANENCE :] = -1, rng.standard_normal((_BALLS, 4))
    p.place_balls(model.prior, rows, left.plan, left.depths, radii := left.depths / 5)
    times, gains = left.match(rows, 5**3)
    p.place_balls(model.prior, rows, left.plan, left.depths, radii * np.cbrt(times))
    gains -= np.sum(rows[:, : p.LONG] ** 2, axis=1) / 2
    best = rows[np.argmax(gains + rng.gumbel(size=_BALLS))]
    best[p.LONG : p.STRENGTH] = 0.3 * rng.standard_normal(p.STRENGTH - p.LONG)
    return best


def best_dyke(
    model: Model, point: Point, places: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the coordinates of an upright sheet that crosses half of the survey."""
    prior, left = model.prior, _Filter(model, point, places, rng, _DYKES)
    strikes, remanences = rng.uniform(0, np.pi, _DYKES), rng.standard_normal((_DYKES, 4))

    def dyke(k: int, times: float = 1.0) -> np.ndarray:
        (x, y), depth, cos, sin = (
            left.plan[k],
            left.depths[k],
            np.cos(strikes[k]),
            np.sin(strikes[k]),
        )
        sizes = np.array([_DYKE[0] * prior.width, times * _DYKE[1] * depth, 0.7 * depth])
        axes = sizes[:, None] * np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        centre = np.array([x, y, elevation(prior.ground, x, y) - depth])
        row = p.coordinates_of(prior, centre, axes.T @ axes / 5)
        row[p.REMANENCE :] = remanences[k]
        return row

    times, gains = left.match(np.array([dyke(k) for k in range(_DYKES)]), 1 / _DYKE[1])
    return dyke(best := int(np.argmax(gains)), times[best])
