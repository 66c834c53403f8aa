"""Compact objects of any direction, as dipoles that are free of the cells.

Among many objects, the level set finds the strongest and the background then takes the others for
ground, which hides the strongest too. Here dipoles and background are fitted in turn: each dipole
that is added makes the background smaller, so that weaker ones stand out.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from .._numerics.arrays import block_means
from .._numerics.shapes.dipoles import Sensors
from .background import Background
from .channel import Channel
from .directions import UNKNOWN
from .linear import LinearTerms
from .misfit import Misfit
from .shapes.fit import GRADIENT_STEP, PRESENCE
from .shapes.limits import Limits

# A dipole cannot be host rock, whose strongest patches reach ten standard deviations. So it must.
LEAST_IN_GROUND = 100.0
_ROUNDS = 8  # of background and dipoles in turn
_MOST_TRIED = 150  # peaks of the residual in a round
_DEPTHS = 1.5, 3.0  # clearances below a peak, at which a dipole is first tried
# In a dipole's distances from the stations: it is fitted to the data within the first, where its
# field falls to a hundredth, and together with the dipoles within the second.
_WINDOW, _NEIGHBOURS = 4.0, 2.0
_ITERATIONS, _CONVERGED = 12, 0.3
_LONGEST_STEP = 0.4  # of its distance from the stations
_UNITS = np.identity(6)[None]


class Fitted(NamedTuple):
    """Dipoles, and the fall in misfit that the first brings if the others may stand in for it.

    `turn` is the standard deviation of the least certain turn of its moment, in degrees.
    """

    dipoles: np.ndarray
    gain: float
    turn: float = UNKNOWN


class Residual:
    """What some field leaves of one survey's data, whitened, and the fitting of dipoles to it.

    A dipole is a row of its place and its moment, which is a magnetization in nT times m³.

    Attributes
    ----------
    values : numpy.ndarray
        The whitened residual, in standard deviations of its noise.
    cost : float
        Minus twice the log likelihood of the first residual, up to a constant.
    """

    def __init__(self, misfit: Misfit, field: np.ndarray, linear: LinearTerms) -> None:
        (dataset,), weights = misfit.datasets, misfit.weights
        self._misfit, self._used, self._background = misfit, weights > 0, linear.errors
        self._axes = dataset.layout.axes(dataset.layout.spread(field)) * weights[:, None]
        self._step, self._tree = GRADIENT_STEP * misfit.grid.size, KDTree(misfit.places)
        self._sensors = Sensors(misfit.places, self._axes, self._step)
        self._limits = Limits(misfit.grid, misfit.state)
        self._box = np.array([edge[[0, -1]] for edge in misfit.grid.edges]).T
        self._left = _beyond_plane(misfit, field, linear)
        whitened = linear.whiten(weights * self._left)
        self.cost = float(
            self._used.sum() * np.log(np.mean(whitened[self._used] ** 2))
            - 2 * np.log(linear.factor.diagonal()[self._used]).sum()
        )
        deviation = np.sqrt(misfit.noise(whitened).variance)
        self._factor, self.values = linear.factor / deviation, whitened / deviation

    def replace(self, old: np.ndarray, new: np.ndarray) -> None:
        """Put some dipoles in the place of others."""
        self.values += self._factor @ (self._sensors.field(new) - self._sensors.field(old))

    def suffices(self, fitted: Fitted, least: float) -> bool:
        """Return whether a dipole gains enough, where one in plain ground needs `least`."""
        if PRESENCE <= fitted.gain < least:
            # Errors in position have no strong patches, so they ask only what noise asks.
            least *= self._background.ground_share(self._sensors.field(fitted.dipoles[:1]))
        return fitted.gain >= least

    def distance(self, dipoles: np.ndarray) -> np.ndarray:
        """Return how far dipoles are from the stations, as no less than half their clearance."""
        return np.maximum(self._tree.query(dipoles[:, :3])[0], self._misfit.clearance / 2)

    def peaks(self, most: int) -> np.ndarray:
        """Return the stations at the strongest sharp highs and lows of the first residual."""
        places, height = self._misfit.places[self._used], self._misfit.clearance
        left = self._left[self._used]
        points, means, _ = block_means(places, left, np.ones(len(left)), height / 2)
        near = KDTree(points).query(points, np.arange(1, min(60, len(points)) + 1))[1]
        sizes = np.abs(means - np.median(means[near], axis=1))
        found = np.flatnonzero(sizes >= sizes[near[:, :12]].max(axis=1))
        return points[found[np.argsort(-sizes[found])[:most]]]

    def new_dipole(self, peak: np.ndarray) -> Fitted:
        """Return the dipole below a peak, which is refined only if it may come to count."""
        tries = []
        for depth in _DEPTHS:
            place = self._underground(peak[None] - [0, 0, depth * self._misfit.clearance])
            dipole = np.c_[place, np.zeros((1, 3))]
            rows, factor, sensors = self._window(dipole)
            columns = factor @ sensors.slopes(dipole, _UNITS[:, 3:])
            dipole[0, 3:] = -np.linalg.lstsq(columns, self.values[rows])[0]
            tries.append(Fitted(dipole, float(np.sum((columns @ dipole[0, 3:]) ** 2))))
        best = max(tries, key=lambda one: one.gain)
        return self.fit(best.dipoles, absent=True) if best.gain > PRESENCE / 3 else best

    def fit(self, dipoles: np.ndarray, absent: bool = False) -> Fitted:
        """Fit dipoles together by Levenberg-Marquardt steps. `absent` ones are not yet counted."""
        rows, factor, sensors = self._window(dipoles)
        rest = self.values[rows] - (0 if absent else factor @ sensors.field(dipoles))
        left, damping, settled = rest + factor @ sensors.field(dipoles), 1e-3, False
        for iteration in range(_ITERATIONS + 1):
            scales = np.c_[self.distance(dipoles), np.linalg.norm(dipoles[:, 3:], axis=1)]
            scales = scales.repeat(3, axis=1)
            slopes = factor @ np.hstack(
                [sensors.slopes(d[None], _UNITS * s) for d, s in zip(dipoles, scales, strict=True)]
            )
            hessian = slopes.T @ slopes + np.identity(dipoles.size)  # a prior as wide as `scales`
            if settled or iteration == _ITERATIONS:
                break
            settled = True
            for _ in range(6):
                damped = hessian + damping * np.diag(hessian.diagonal())
                steps = -np.linalg.solve(damped, left @ slopes).reshape(-1, 6)
                steps /= max(1, np.abs(steps[:, :3]).max() / _LONGEST_STEP)
                tried = dipoles + steps * scales
                tried[:, :3] = self._underground(tried[:, :3])
                found = rest + factor @ sensors.field(tried)
                if (fall := left @ left - found @ found) > 0:
                    dipoles, left, damping, settled = tried, found, damping / 5, fall < _CONVERGED
                    break
                damping *= 10
        own = factor @ sensors.field(dipoles[:1])
        # Without the first, the others move by the Gauss-Newton step.
        pull = (without := left - own) @ slopes[:, 6:]
        regained = pull @ np.linalg.solve(hessian[6:, 6:], pull)
        across = np.linalg.svd(dipoles[:1, 3:])[2][1:]
        turns = np.linalg.eigvalsh(across @ np.linalg.inv(hessian)[3:6, 3:6] @ across.T)
        gain = without @ without - regained - left @ left
        return Fitted(dipoles, float(gain), float(np.degrees(np.sqrt(turns[-1]))))

    def _underground(self, places: np.ndarray) -> np.ndarray:
        places = np.clip(places, *self._box)
        places[:, 2] = np.minimum(places[:, 2], self._limits.ground(places))
        return places

    def _window(self, dipoles: np.ndarray) -> tuple[np.ndarray, sp.csr_matrix, Sensors]:
        """Return the whitened data near dipoles, their rows of the factor, and what those name."""
        near = self._tree.query_ball_point(dipoles[:, :3], _WINDOW * self.distance(dipoles))
        factor = self._factor[rows := np.unique(np.concatenate(near))]
        named, columns = np.unique(factor.indices, return_inverse=True)
        factor = sp.csr_matrix((factor.data, columns, factor.indptr))
        return rows, factor, Sensors(self._misfit.places[named], self._axes[named], self._step)


def _beyond_plane(misfit: Misfit, field: np.ndarray, linear: LinearTerms) -> np.ndarray:
    """Return a field's data less the observed ones, and less any plane that is free."""
    left = misfit.datasets[0].layout.measure(field) - misfit.observed
    if (plane := misfit.linear.columns.get("plane")) is None:
        return left + misfit.state.plane
    return left - plane @ linear.solve(plane, left, misfit.weights)


def residual_of(
    misfit: Misfit, field: np.ndarray, channels: list[Channel] | None = None
) -> Residual:
    """Return what a field leaves, against the background that is learned beside it."""
    linear, weights = LinearTerms(len(misfit.weights)), misfit.weights
    if (own := misfit.linear.background) is not None:
        left, learned = weights * _beyond_plane(misfit, field, linear), dict[str, np.ndarray]()
        linear.background = Background(channels or own.channels, len(weights))
        linear.background.learn(learned, weights, left, misfit.datasets[0].layout.envelope(field))
        linear.background.follow(learned, weights)
    return Residual(misfit, field, linear)


class ObjectSearch:
    """Adds, fits and removes dipoles beside a field that is held.

    Parameters
    ----------
    held : (n_stations, n_channels) numpy.ndarray
        The field of the other bodies.
    occupied : (n, 3) numpy.ndarray
        Points in those bodies.
    magnetization : float
        That of a ball of the bodies' rock, in nT. No two objects' balls may overlap.

    Attributes
    ----------
    dipoles : (n, 6) numpy.ndarray
        Those found.
    turns : list of float
        Their `Fitted.turn`.
    """

    def __init__(
        self, misfit: Misfit, held: np.ndarray, occupied: np.ndarray, magnetization: float
    ) -> None:
        self._misfit, self._held, self._magnetization = misfit, held, magnetization
        self._occupied = KDTree(occupied)
        stations, step = misfit.datasets[0].layout.stations, GRADIENT_STEP * misfit.grid.size
        self._channels = [
            Sensors(stations, np.tile(axis, (len(stations), 1)), step)
            for axis in np.eye(held.shape[1])
        ]
        self.dipoles, self.turns = np.zeros((0, 6)), list[float]()

    def run(self, least: float) -> float:
        """Find the dipoles that each gain `least`, and return the `Residual.cost` with them.

        While others are missing the background is too large, so at first less gain will do.
        """
        residual = self._residual()
        for _ in range(_ROUNDS):
            count = len(self.dipoles)
            self._add(residual)
            self._refit(residual, PRESENCE)
            if not len(self.dipoles):
                return residual.cost
            residual = self._residual()
            if len(self.dipoles) <= count:
                break
        while self._refit(residual, least):
            residual = self._residual()
        return residual_of(self._misfit, self._field()).cost  # as for cells, which give no slopes

    def radii(self, dipoles: np.ndarray) -> np.ndarray:
        """Return the radii of the balls that have these dipoles' moments."""
        return np.cbrt(np.linalg.norm(dipoles[:, 3:], axis=1) / self._magnetization * 0.75 / np.pi)

    def _field(self, shift: np.ndarray | float = 0.0) -> np.ndarray:
        fields = [one.field(self.dipoles + shift) for one in self._channels]
        return self._held + np.column_stack(fields)

    def _residual(self) -> Residual:
        """Return the residual, in which errors in position follow the dipoles' own gradients.

        A track that is out of place moves a peak. Without the gradient's direction, what that
        leaves on each side would be taken for another object.
        """
        misfit, field, step = self._misfit, self._field(), GRADIENT_STEP * self._misfit.grid.size
        if (background := misfit.linear.background) is None:
            return residual_of(misfit, field)
        measure, shifts = misfit.datasets[0].layout.measure, step * np.eye(2, 6)
        changes = np.transpose([measure(self._field(-s)) - measure(self._field(s)) for s in shifts])
        rest = misfit.observed - measure(field) + measure(self._held)
        slopes, aside = changes / (2 * step), misfit.weights == 0
        channels = [own.beside(slopes, rest, aside) for own in background.channels]
        return residual_of(misfit, field, channels)

    def _add(self, residual: Residual) -> None:
        for peak in residual.peaks(_MOST_TRIED):
            fitted = residual.new_dipole(peak)
            new = fitted.dipoles
            if fitted.gain > PRESENCE and self._has_room(residual, new, self.dipoles):
                residual.replace(new[:0], new)
                self.dipoles = np.vstack([self.dipoles, new])

    def _refit(self, residual: Residual, needed: float) -> bool:
        """Fit each dipole with its neighbours, newest first; return whether any was needless."""
        count, self.turns = len(self.dipoles), []
        for k in reversed(range(count)):
            gaps = np.linalg.norm(self.dipoles[:, :3] - self.dipoles[k, :3], axis=1)
            near = gaps < _NEIGHBOURS * residual.distance(self.dipoles[[k]])
            group = np.r_[k, np.setdiff1d(np.flatnonzero(near), k)]
            fitted = residual.fit(self.dipoles[group])
            moved = fitted.dipoles
            residual.replace(self.dipoles[group], moved)
            self.dipoles[group] = moved
            others = np.delete(self.dipoles, k, axis=0)
            if not (
                residual.suffices(fitted, needed) and self._has_room(residual, moved[:1], others)
            ):
                residual.replace(moved[:1], moved[:0])
                self.dipoles = others
            else:
                self.turns.insert(0, fitted.turn)
        return len(self.dipoles) < count

    def _has_room(self, residual: Residual, dipole: np.ndarray, others: np.ndarray) -> bool:
        """Return whether a dipole's ball is clear of the stations and of all other bodies."""
        gaps = np.linalg.norm(others[:, :3] - dipole[:, :3], axis=1) - self.radii(others)
        bodies = self._occupied.query(dipole[:, :3])[0] - self._misfit.grid.size
        return bool(self.radii(dipole)[0] < np.r_[gaps, bodies, residual.distance(dipole)].min())
