"""Simple solids: affine images of a unit ball or cube.

The parameters are the centre (3) and the logarithm of the size. Then come the strike, stretches
of the axes (2) and shears east and north with height (2); or, for the turned ellipsoid, the five
entries of the logarithm of a symmetric stretch that keeps the volume.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import roots_gegenbauer

from .base import NUDGE, Distance, Shape
from .block import Block, unit
from .dipoles import Magnet, Sensors

# Orthonormal stretches of the axes that keep the volume, and the same with turned axes.
_STRETCH = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])
_TURNED = np.array(
    [np.diag(row) for row in _STRETCH]
    + [
        (np.outer(a, b) + np.outer(b, a)) / np.sqrt(2)
        for a, b in np.eye(3)[[[0, 1], [0, 2], [1, 2]]]
    ]
)
# Prior standard deviations, the first three in cells. Axes in a ratio of 1.8 to 1, or a dip of 55°,
# are one deviation out. The strike's is that of a Gaussian as dense as the even prior over a
# quarter turn. The turned ellipsoid is there for blades and pencils: ten to one is 2 deviations.
_SPREADS = np.array([2, 2, 2, 0.3, np.sqrt(np.pi / 8), 0.4, 0.4, 0.7, 0.7])
_TURNED_SPREADS = np.r_[_SPREADS[:4], np.full(5, 0.9)]
# Prior odds of e to 1 against corners: where the data cannot tell, a round solid errs less.
_CORNERS = 2.0
# Twice the log odds against each parameter. Many families fit a deep ball, and one would by chance.
_PARAMETER = 1.0
# Gauss points along an axis: this many for each distance from the nearest station, within limits.
_DENSITY, _ORDERS = 1.6, (3, 16)
_DIRECTIONS = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1, 13, axis=0)


class Family(NamedTuple):
    """A kind of solid: whether it is made from the ball, and how many parameters are free."""

    round: bool
    n_parameters: int
    turned: bool = False


FAMILIES = {
    "sphere": Family(True, 4),
    "cube": Family(False, 5),
    "upright ellipsoid": Family(True, 7),
    "upright prism": Family(False, 7),
    "dipping ellipsoid": Family(True, 9),
    "dipping prism": Family(False, 9),
    "turned ellipsoid": Family(True, 9, turned=True),
}


@dataclass(frozen=True, eq=False)
class Solid(Shape):
    """A member of the family that `kind` names in `FAMILIES`."""

    kind: str = "sphere"

    @property
    def name(self) -> str:
        """What its family is called."""
        return self.kind

    @property
    def family(self) -> Family:
        """Its family."""
        return FAMILIES[self.kind]

    @cached_property
    def spreads(self) -> np.ndarray:
        """The prior standard deviation of each parameter."""
        spreads = (_TURNED_SPREADS if self.family.turned else _SPREADS)[: len(self.parameters)]
        return spreads * np.where(np.arange(len(spreads)) < 3, self.cell, 1)

    @property
    def departures(self) -> np.ndarray:
        """Each stretch and shear in `spreads`. Any position, size and strike will do."""
        first = 4 if self.family.turned else 5
        return (np.arange(len(self.parameters)) >= first) * self.parameters / self.spreads

    @property
    def odds(self) -> float:
        """Twice the logarithm of the prior odds against its family."""
        extra = self.family.n_parameters - FAMILIES["sphere"].n_parameters
        return _PARAMETER * extra + _CORNERS * (not self.family.round)

    @cached_property
    def geometry(self) -> Block:
        """Where it is."""
        return Block(
            self.parameters[:3], self._matrices(self.parameters[None])[0], self.family.round
        )

    def rule(self, distance: Distance) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and weights of a Gauss rule in the unit solid."""
        axes, lengths = self.geometry.axes()
        nearest = distance(self.outline(self.parameters[None])[0]).min()
        orders = np.clip(np.ceil(_DENSITY * lengths / nearest + 1.5), *_ORDERS).astype(int)
        points, weights = _gauss(self.family.round, *orders.tolist())
        return points @ axes, weights

    def dipoles(self, rule: tuple[np.ndarray, np.ndarray], magnet: Magnet) -> np.ndarray:
        """Return the dipoles that stand for it."""
        return self._dipoles(self.parameters[None], rule, magnet)[0]

    def slopes(
        self, rule: tuple[np.ndarray, np.ndarray], magnet: Magnet, sensors: Sensors
    ) -> np.ndarray:
        """Return the derivative of its field."""
        dipoles = self._dipoles(self.nudged(), rule, magnet)
        return sensors.slopes(dipoles[0], (dipoles[1:] - dipoles[0]).swapaxes(0, 1) / NUDGE)

    def depths(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return about how far inside it points are, for each row of parameters."""
        inverses = np.linalg.inv(self._matrices(rows))
        at = (points - rows[:, None, :3]) @ inverses.transpose(0, 2, 1) + 1e-9
        if self.family.round:
            radius = np.linalg.norm(at, axis=2)
            return (1 - radius) * radius / np.linalg.norm(at @ inverses, axis=2)
        return np.min((1 - np.abs(at)) / np.linalg.norm(inverses, axis=2)[:, None], axis=2)

    def outline(self, rows: np.ndarray) -> np.ndarray:
        """Return its corners, edges and faces, or its farthest points in as many directions."""
        matrices = self._matrices(rows)
        at = unit(_DIRECTIONS @ matrices) if self.family.round else _DIRECTIONS
        return rows[:, None, :3] + at @ matrices.transpose(0, 2, 1)

    def _dipoles(
        self, rows: np.ndarray, rule: tuple[np.ndarray, np.ndarray], magnet: Magnet
    ) -> np.ndarray:
        """Return dipoles for each row. A prism demagnetizes like the ellipsoid inside it."""
        matrices, moments = self._matrices(rows), np.tile(magnet.applied, (len(rows), 1))
        if magnet.susceptibility:
            frames, half_axes, _ = np.linalg.svd(matrices)
            moments = np.array(list(map(magnet.within, frames.swapaxes(1, 2), half_axes)))
        points = rows[:, None, :3] + rule[0] @ matrices.swapaxes(1, 2)
        moments = moments * np.linalg.det(matrices)[:, None]
        return np.concatenate([points, rule[1][:, None] * moments[:, None]], axis=2)

    def _matrices(self, rows: np.ndarray) -> np.ndarray:
        """Return the map from the unit solid for each row of parameters."""
        if self.family.turned:
            logarithms, axes = np.linalg.eigh(np.tensordot(rows[:, 4:], _TURNED, 1))
            sizes = self.cell * np.exp(np.clip(rows[:, 3:4] + logarithms, -3, 7))
            return axes * sizes[:, None] @ axes.swapaxes(1, 2)
        full = np.zeros((len(rows), len(_SPREADS)))
        full[:, : rows.shape[1]] = rows
        logarithms = np.clip(full[:, 3:4] + full[:, 5:7] @ _STRETCH, -3, 7)
        matrices = np.zeros((len(full), 3, 3))
        matrices[:, 0, 0] = matrices[:, 1, 1] = np.cos(full[:, 4])
        matrices[:, 1, 0], matrices[:, 0, 1] = np.sin(full[:, 4]), -np.sin(full[:, 4])
        matrices[:, :2, 2], matrices[:, 2, 2] = full[:, 7:], 1
        return matrices * self.cell * np.exp(logarithms)[:, None]


def solids_like(
    centre: np.ndarray, covariance: np.ndarray, volume: float, cell: float
) -> list[Solid]:
    """Return members of every family with this centroid, about this covariance, and this volume."""
    solids = []
    for kind, family in FAMILIES.items():
        size = np.log(volume / cell**3 / (4 * np.pi / 3 if family.round else 8)) / 3
        if family.turned:
            variances, axes = np.linalg.eigh(covariance)
            stretch = np.tensordot(_TURNED, axes * np.log(variances) / 2 @ axes.T, 2)
            solids.append(Solid(np.r_[centre, size, stretch], cell, kind))
            continue
        shear = covariance[:2, 2] / covariance[2, 2] * (family.n_parameters > 7)
        plan = covariance[:2, :2] - np.outer(shear, shear) * covariance[2, 2]
        principal = np.arctan2(2 * plan[0, 1], plan[0, 0] - plan[1, 1]) / 2
        for strike in principal + np.radians([0] if family.round else [0, 45]):
            cos, sin = np.cos(strike), np.sin(strike)
            axes = np.array([[cos, sin], [-sin, cos]])
            stretch = _STRETCH @ np.log(np.r_[np.diag(axes @ plan @ axes.T), covariance[2, 2]]) / 2
            parameters = np.r_[centre, size, strike, stretch, shear][: family.n_parameters]
            solids.append(Solid(parameters, cell, kind))
    return solids


@cache
def _gauss(ball: bool, *orders: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a product rule on the unit cube, or on the ball as slices, chords and points."""
    rules = [roots_gegenbauer(n, 0.5 + ball * (2 - k) / 2) for k, n in enumerate(orders)]
    x, y, z = np.meshgrid(*(rule[0] for rule in rules), indexing="ij")
    if ball:
        y = y * np.sqrt(1 - x**2)
        z = z * np.sqrt(1 - x**2 - y**2)
    weights = np.einsum("i,j,k->ijk", *(rule[1] for rule in rules))
    return np.c_[x.ravel(), y.ravel(), z.ravel()], weights.ravel()
