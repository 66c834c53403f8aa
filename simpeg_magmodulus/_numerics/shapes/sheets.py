"""Sheets: plates, and plates that are bent.

A plate has ten parameters: the middle of its top edge (3), its strike, the logarithm of its
length, the slope of its top edge, its dip, the logarithm of its width down the dip, how far its
ends lean along the strike, and the logarithm of its thickness. The data fix the top edge best, so
the plate turns and stretches about that. A bent sheet adds sine waves along and down the plate.
"""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from .base import NUDGE, Distance, Shape
from .block import unit
from .dipoles import Magnet, Sensors
from .layer import Layer, lattice, splines

_PLATE = 10
# Prior standard deviations, the first three in cells, and the means of those that have one. A
# sheet whose ends or bottom the data do not see is then about 25 cells long and 15 wide.
_SPREADS = np.array([4, 4, 2, 0.7, 1.0, 0.25, 0.7, 0.7, 0.6, 1.0])
_HAS_MEAN = np.array([0, 0, 0, 0, 1, 1, 0, 1, 1, 0])
_LENGTH, _WIDTH = 25, 15
_LOGARITHMS = [4, 7, 9]
# Kinds of bend: of the top edge in plan and in height; of the down-dip direction along the strike;
# of the section; of the section along the strike; and of the thickness. Each kind has a standard
# deviation, a share of the sheet's length (the first two) or width, which the evidence sets between
# these limits (MacKay's rule).
_LEAST_BEND = np.array([0.002, 0.001, 0.005, 0.005, 0.002, 0.02])
_FIRST_BEND = np.array([0.05, 0.01, 0.1, 0.1, 0.02, 0.1])
_MOST_BEND = np.array([0.4, 0.2, 0.5, 0.6, 0.1, 0.3])
_SMOOTHNESS = 1.5  # a wave's standard deviation falls as this power of its number
_BENT_ODDS = 12.0  # 2 for each standard deviation that the data choose
_TURN = np.radians(20)  # the standard deviation of the change in dip, so that tight folds are rare
_KNOT_CELLS, _MOST_KNOTS = 6, (14, 7)  # cells between control points; the most along and down
THIN = 0.3  # a sheet is at most this share of its length, and of its width, thick

Rule = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Sheet(Shape):
    """A plate or a bent sheet.

    Attributes
    ----------
    knots : tuple of int
        How many control points it has along and down. A plate has (2, 2).
    bending : numpy.ndarray
        The prior standard deviation of each kind of bend, in metres or, for thickness, as a share.
    """

    knots: tuple[int, int] = (2, 2)
    bending: np.ndarray = field(default_factory=lambda: np.zeros(len(_FIRST_BEND)))

    @classmethod
    def plate(
        cls, top: np.ndarray, along: np.ndarray, down: np.ndarray, thickness: float, cell: float
    ) -> Self:
        """Make a plate from the middle of its top edge and the vectors along and down it."""
        length, strike = max(np.hypot(*along[:2]), cell / 10), np.arctan2(along[0], along[1])
        sin, cos = np.sin(strike), np.cos(strike)
        ahead, right = down[0] * sin + down[1] * cos, down[0] * cos - down[1] * sin
        width, dip = max(np.hypot(right, down[2]), cell / 10), np.arctan2(-down[2], right)
        rest = np.log(length), along[2] / length, dip, np.log(width), ahead / width
        return cls(np.r_[top, strike, rest, np.log(thickness)], cell)

    @classmethod
    def through(cls, points: np.ndarray, cell: float) -> Self:
        """Make a bent sheet close to an (along, down, 4) lattice of positions and ln(thickness)."""
        steps = [np.linalg.norm(np.diff(points[..., :3], axis=k), axis=2) for k in range(2)]
        places = [np.r_[0, np.cumsum(step.mean(axis=1 - k))] for k, step in enumerate(steps)]
        sides = np.array([place[-1] for place in places])
        wanted = sides / (cell * _KNOT_CELLS * np.array([1, 2])) + 3
        nu, nv = np.minimum(np.clip(wanted, 4, _MOST_KNOTS), points.shape[:2]).astype(int).tolist()
        left, right = (
            np.linalg.pinv(splines(n)[0](place / place[-1]) @ waves, 1e-3)
            for n, place, waves in zip((nu, nv), places, _waves((nu, nv)), strict=True)
        )
        middle = points.mean(axis=(0, 1))
        terms = np.einsum("ka,lb,abc->klc", left, right, points - middle)
        top = middle + terms[0, 0]
        plate = cls.plate(top[:3], 2 * terms[1, 0, :3], terms[0, 1, :3], np.exp(top[3]), cell)
        index, kinds, decay, _ = _bends((nu, nv))
        bends, scales = terms.ravel()[index], np.r_[sides[[0, 0, 1, 1, 1]], 1]
        seen = np.sqrt(np.bincount(kinds, bends**2) / np.bincount(kinds, decay**2))
        bending = scales * np.clip(seen / scales, _FIRST_BEND, _MOST_BEND)
        return cls(np.r_[plate.parameters, bends], cell, (nu, nv), bending)

    def deepened(self) -> Self:
        """Return it with its top and thickness, and at least the prior's width down the dip."""
        parameters = self.parameters.copy()
        parameters[7] = np.log(self.cell * _WIDTH)
        return replace(self, parameters=parameters) if parameters[7] > self.parameters[7] else self

    @property
    def is_bent(self) -> bool:
        """Whether it is more than a plate."""
        return self.knots != (2, 2)

    @property
    def is_thin(self) -> bool:
        """Whether it deserves the name of sheet."""
        length, width, thickness = self.geometry.size
        return bool(thickness < THIN * min(length, width))

    @property
    def name(self) -> str:
        """What its family is called."""
        return ("bent " if self.is_bent else "") + ("sheet" if self.is_thin else "slab")

    @cached_property
    def spreads(self) -> np.ndarray:
        """The prior standard deviation of each parameter."""
        plate = _SPREADS * np.where(np.arange(_PLATE) < 3, self.cell, 1)
        _, kinds, decay, _ = _bends(self.knots)
        return np.r_[plate, self.bending[kinds] * decay]

    @property
    def departures(self) -> np.ndarray:
        """Each parameter's distance from its prior mean, in `spreads`."""
        offsets = self.parameters.copy()
        offsets[_LOGARITHMS[:2]] -= np.log(self.cell * np.array([_LENGTH, _WIDTH]))
        offsets[:_PLATE] *= _HAS_MEAN
        return offsets / self.spreads

    @property
    def odds(self) -> float:
        """Twice the logarithm of the prior odds against its family."""
        if not self.is_bent:
            return 0.0
        down = unit(self.geometry.locals(np.c_[np.full(9, 0.5), np.linspace(0, 1, 9)])[:, 2, :3])
        turn = np.arccos(np.clip(np.min(down @ down.T), -1, 1))
        return _BENT_ODDS + float(turn / _TURN) ** 2

    @cached_property
    def geometry(self) -> Layer:
        """Its geometry."""
        return Layer(self._nets(self.parameters[None]).reshape(*self.knots, 4))

    def flattened(self) -> Self:
        """Return the plate between its corners, hung from the higher of its two edges."""
        top, along, down = Layer(self.lattice(2, 2)).locals(np.array([[0.5, 0]]))[0, :, :3]
        if down[2] > 0:
            top, down = top + down, -down
        return self.plate(top, along, down, self.geometry.size[2], self.cell)

    def lattice(self, n_along: int, n_down: int) -> np.ndarray:
        """Return positions and ln(thickness) over its mid-surface, as `through` takes them."""
        return self.geometry.locals(lattice(n_along, n_down))[:, 0].reshape(n_along, n_down, 4)

    def adapted(self, variances: np.ndarray) -> Self:
        """Return it with each kind of bend as stiff as the data favour."""
        if not self.is_bent:
            return self
        kinds = _bends(self.knots)[1]
        fixed = np.bincount(kinds, 1 - variances[_PLATE:])  # how many bends the data fix
        ratio = np.sqrt((np.bincount(kinds, self.departures[_PLATE:] ** 2) + 0.1) / (fixed + 0.1))
        scales = np.r_[self.geometry.size[[0, 0, 1, 1, 1]], 1]
        bending = np.clip(self.bending * ratio, _LEAST_BEND * scales, _MOST_BEND * scales)
        return replace(self, bending=bending)

    def rule(self, distance: Distance) -> Rule:
        """Return the (u, v, w), weights and spline basis of a quadrature."""
        uvw, weights = self.geometry.quadrature(distance)
        return uvw, weights, self.geometry.basis(uvw)

    def dipoles(self, rule: Rule, magnet: Magnet) -> np.ndarray:
        """Return the dipoles that stand for it."""
        return self._dipoles(rule[2] @ self.geometry.net.reshape(-1, 4), rule, magnet)

    def slopes(self, rule: Rule, magnet: Magnet, sensors: Sensors) -> np.ndarray:
        """Return the derivative of its field, by the chain parameters → net → locals → dipoles."""
        basis = rule[2]
        local = basis @ self.geometry.net.reshape(-1, 4)
        steps = NUDGE * np.tile([self.cell, self.cell, self.cell, 1], 3)[:11]
        nudged = local + (np.eye(12, 12, -1)[:, :12] * np.r_[steps, 0]).reshape(12, 1, 3, 4)
        dipoles = self._dipoles(nudged, rule, magnet)
        by_local = np.zeros((len(local), 12, 6), np.float32)
        by_local[:, :11] = ((dipoles[1:] - dipoles[0]) / steps[:, None, None]).swapaxes(0, 1)
        by_net = basis.swapaxes(1, 2).astype(np.float32) @ by_local.reshape(-1, 3, 24)
        nets = self._nets(self.nudged())
        slopes = sensors.slopes(dipoles[0], by_net.reshape(len(local), -1, 6))
        return slopes @ ((nets[1:] - nets[0]).reshape(len(nets) - 1, -1).T / NUDGE)

    def depths(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return about how far inside it points are, for rows of parameters close to its own."""
        uv = self.geometry.nearest(points)[1]
        return self.geometry.depths(self.geometry.basis(uv) @ self._nets(rows)[:, None], uv, points)

    def overhangs(self, holes: np.ndarray, rows: np.ndarray, inner: np.ndarray) -> np.ndarray:
        """Return, for each row, how far from its edge lines of points go right through it."""
        layer, uv = self.geometry, self.geometry.nearest(holes)[1]
        sides = layer.coordinates(layer.locals(uv), uv, holes)[:, 2] > 0
        at = np.flatnonzero((sides[1:] != sides[:-1]) & inner[:-1])
        local = layer.basis(uv[at]) @ self._nets(rows)[:, None]
        offsets = np.abs(layer.coordinates(local, uv[at], holes[at])[..., :2] - 0.5)
        return np.min((0.5 - offsets) * np.linalg.norm(local[..., 1:, :3], axis=-1), axis=-1)

    def outline(self, rows: np.ndarray) -> np.ndarray:
        """Return a lattice over its mid-surface, for each row of parameters."""
        return _outline(self.knots) @ self._nets(rows)[..., :3]

    def _dipoles(self, local: np.ndarray, rule: Rule, magnet: Magnet) -> np.ndarray:
        uvw, weights, _ = rule
        across, area = self.geometry.across(local, uvw[:, 1])
        volumes = weights * np.linalg.norm(area, axis=-1) * np.exp(local[..., 0, 3])
        moments = magnet.applied
        if magnet.susceptibility:
            along, normal = unit(local[..., 1, :3]), unit(area)
            frames = np.stack([along, np.cross(normal, along), normal], axis=-2)
            moments = magnet.within(frames, self.geometry.size)
        points = local[..., 0, :3] + uvw[:, 2:] * across
        return np.concatenate([points, volumes[..., None] * moments], axis=-1)

    def _nets(self, rows: np.ndarray) -> np.ndarray:
        """Return the (n_rows, n_controls, 4) control points for rows of parameters."""
        strike, slope, dip, lean = rows[:, [3, 5, 6, 8]].T
        sizes = np.log(self.cell) + np.clip(rows[:, _LOGARITHMS] - np.log(self.cell), -6, 7)
        sin, cos, zero = np.sin(strike), np.cos(strike), 0 * strike
        along = np.exp(sizes[:, :1]) * np.stack([sin, cos, slope, zero], axis=1)
        down = np.cos(dip) * cos + lean * sin, lean * cos - np.cos(dip) * sin, -np.sin(dip), zero
        u, v = np.meshgrid(*(splines(n)[1] for n in self.knots), indexing="ij")
        plate = np.stack(
            [np.c_[rows[:, :3], sizes[:, 2]], along, np.exp(sizes[:, 1:2]) * np.stack(down, 1)], 1
        )
        nets = np.c_[np.ones(u.size), u.ravel() - 0.5, v.ravel()] @ plate
        return nets + (rows[:, _PLATE:] @ _bends(self.knots)[3]).reshape(nets.shape)


def _waves(knots: tuple[int, int]) -> list[np.ndarray]:
    """Return, along and down, columns of control values: a constant, a slope and sine waves."""
    u, v = (splines(n)[1] for n in knots)
    return [
        np.c_[np.ones(len(at)), slope, np.sin(np.pi * np.outer(at, np.arange(1, len(at) - 1)))]
        for at, slope in ((u, 2 * u - 1), (v, v))
    ]


@cache
def _bends(knots: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each bend's place among all products of waves, its kind, its decay, and its net."""
    along, down, coordinate = np.indices((*knots, 4)).reshape(3, -1)
    kinds = np.select(
        [
            (coordinate == 3) & ((along > 0) != (down > 0)),
            (coordinate == 3) | (along + down < 2),
            down == 0,
            down == 1,
            along == 0,
        ],
        [5, -1, coordinate // 2, 2, 3],
        4,
    )
    index = np.flatnonzero((kinds >= 0) & (knots != (2, 2)))
    decay = (np.maximum(along - 1, 1) * np.maximum(down - 1, 1)) ** -_SMOOTHNESS
    nets = np.kron(np.kron(*_waves(knots)), np.eye(4)).T
    return index, kinds[index], decay[index], nets[index]


@cache
def _outline(knots: tuple[int, int]) -> np.ndarray:
    return Layer(np.zeros((*knots, 4))).basis(lattice(max(2 * knots[0], 9), 2 * knots[1] - 1))[:, 0]
