"""Simple solids: their parameters, their prior, and the cells they fill.

Each is an affine image of a unit ball or cube. Lengths are in cells, from the grid's corner. The
parameters are the centre (3), the logarithm of the size, the strike, stretches of the axes (2),
and shears east and north with height (2).
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from ..levelset.bodies import Body
from ..levelset.grid import Grid

# Orthonormal stretches of the axes that keep the volume.
_STRETCH = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])
# Prior standard deviations. Axes in a ratio of 1.8 to 1, or a dip of 55°, are one deviation out.
# The strike's is that of a Gaussian as dense as the even prior over a quarter turn.
_SPREADS = np.array([2, 2, 2, 0.3, np.sqrt(np.pi / 8), 0.4, 0.4, 0.7, 0.7])
NUDGE = 1e-4


@dataclass(frozen=True)
class Family:
    """A kind of solid.

    Attributes
    ----------
    name : str
        What it is called.
    round : bool
        Whether it is made from the ball.
    n_parameters : int
        How many of the parameters are free. The rest are zero.
    """

    name: str
    round: bool
    n_parameters: int

    @property
    def spreads(self) -> np.ndarray:
        """The prior standard deviation of each parameter."""
        return _SPREADS[: self.n_parameters]

    def prior(self) -> np.ndarray:
        """Return the weights that turn parameters into standard deviations from the prior.

        Any position, size and strike is as likely as another.
        """
        return (np.arange(self.n_parameters) > 4) / self.spreads

    def guesses(self, grid: Grid, body: Body) -> list[np.ndarray]:
        """Return the parameters of solids with about the moments of a body."""
        centre, covariance = body.moments(grid)
        centre = (centre - [edge[0] for edge in grid.edges]) / grid.size
        size = np.log(body.volume / (4 * np.pi / 3 if self.round else 8)) / 3
        shear = covariance[:2, 2] / covariance[2, 2] * (self.n_parameters > 7)
        plan = covariance[:2, :2] - np.outer(shear, shear) * covariance[2, 2]
        principal = np.arctan2(2 * plan[0, 1], plan[0, 0] - plan[1, 1]) / 2
        guesses = []
        for strike in principal + np.radians([0] if self.round else [0, 45]):
            cos, sin = np.cos(strike), np.sin(strike)
            axes = np.array([[cos, sin], [-sin, cos]])
            stretch = _STRETCH @ np.log(np.r_[np.diag(axes @ plan @ axes.T), covariance[2, 2]]) / 2
            guesses.append(np.r_[centre, size, strike, stretch, shear][: self.n_parameters])
        return guesses

    def body(self, grid: Grid, parameters: np.ndarray) -> Body:
        """Return the cells that a solid fills."""
        cells, filled = self._fill(grid, parameters[None])
        return Body(cells, filled[:, 0])

    def derivative(self, grid: Grid, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells on a solid's surface, and their fill's derivative by each parameter."""
        cells, filled = self._fill(grid, nudged(parameters))
        ramp = filled[:, 0] < 1
        return cells[ramp], (filled[ramp, 1:] - filled[ramp, :1]) / NUDGE

    def depths(self, grid: Grid, parameters: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return about how far inside a solid these cells are, for each row of parameters."""
        inverses = np.linalg.inv(self._matrices(parameters))
        offsets = (grid.indices[cells] + 0.5) * grid.spacing / grid.size - parameters[:, None, :3]
        at = offsets @ inverses.transpose(0, 2, 1) + 1e-9
        if self.round:
            radius = np.linalg.norm(at, axis=2)
            return (1 - radius) * radius / np.linalg.norm(at @ inverses, axis=2)
        return np.min((1 - np.abs(at)) / np.linalg.norm(inverses, axis=2)[:, None], axis=2)

    def _matrices(self, parameters: np.ndarray) -> np.ndarray:
        """Return the map from the unit solid for each row of parameters."""
        full = np.zeros((len(parameters), len(_SPREADS)))
        full[:, : self.n_parameters] = parameters
        logarithms = np.clip(full[:, 3:4] + full[:, 5:7] @ _STRETCH, -3, 7)
        matrices = np.zeros((len(full), 3, 3))
        matrices[:, 0, 0] = matrices[:, 1, 1] = np.cos(full[:, 4])
        matrices[:, 1, 0], matrices[:, 0, 1] = np.sin(full[:, 4]), -np.sin(full[:, 4])
        matrices[:, :2, 2], matrices[:, 2, 2] = full[:, 7:], 1
        return matrices * np.exp(logarithms)[:, None]

    def _fill(self, grid: Grid, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spacing, matrices = grid.spacing / grid.size, self._matrices(parameters)
        centres = np.ascontiguousarray(parameters[:, :3])
        half = np.linalg.norm(matrices[0], 2 if self.round else 1, axis=1) + spacing
        box = np.floor((centres[0] + np.outer([-1, 1], half)) / spacing) + np.array([[0], [1]])
        box = np.clip(box, 0, grid.mask.shape).astype(np.int64)
        inverses = np.ascontiguousarray(np.linalg.inv(matrices))
        return _fill(self.round, centres, inverses, grid.numbers, spacing, box)


def nudged(parameters: np.ndarray) -> np.ndarray:
    """Return the parameters, and below them a row with each one raised by `NUDGE`."""
    return parameters + NUDGE * np.eye(len(parameters) + 1, len(parameters), -1)


FAMILIES = (
    Family("sphere", True, 4),
    Family("cube", False, 5),
    Family("upright ellipsoid", True, 7),
    Family("upright prism", False, 7),
    Family("dipping ellipsoid", True, 9),
    Family("dipping prism", False, 9),
)


@njit(cache=True, nogil=True, error_model="numpy")
def _fill(
    ball: bool,
    centres: np.ndarray,
    inverses: np.ndarray,
    numbers: np.ndarray,
    spacing: np.ndarray,
    box: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that the first of some nearly equal solids fills, and each one's fill."""
    size = (box[1, 0] - box[0, 0]) * (box[1, 1] - box[0, 1]) * (box[1, 2] - box[0, 2])
    cells, filled, count = np.empty(size, np.int64), np.empty((size, len(centres))), 0
    hx, hy, hz = spacing[0], spacing[1], spacing[2]
    for k in range(box[0, 2], box[1, 2]):
        for j in range(box[0, 1], box[1, 1]):
            for i in range(box[0, 0], box[1, 0]):
                if numbers[i, j, k] < 0:
                    continue
                for n in range(len(centres)):
                    x = (i + 0.5) * hx - centres[n, 0] + 1e-9
                    y, z = (j + 0.5) * hy - centres[n, 1], (k + 0.5) * hz - centres[n, 2]
                    share, square, gx, gy, gz = 1.0, 0.0, 0.0, 0.0, 0.0
                    for axis in range(3):
                        a, b, c = inverses[n, axis, 0], inverses[n, axis, 1], inverses[n, axis, 2]
                        at = a * x + b * y + c * z
                        if ball:
                            square += at * at
                            gx, gy, gz = gx + a * at, gy + b * at, gz + c * at
                        else:
                            share *= _slab(at, (a * hx) ** 2 + (b * hy) ** 2 + (c * hz) ** 2)
                    if ball:
                        slope = (gx * hx) ** 2 + (gy * hy) ** 2 + (gz * hz) ** 2
                        share = _slab(np.sqrt(square), slope / square)
                    filled[count, n] = share
                    if n == 0 and not 0 < share < 1:
                        break
                if filled[count, 0] > 0:
                    cells[count] = numbers[i, j, k]
                    count += 1
    return cells[:count], filled[:count]


@njit(inline="always")
def _slab(at: float, width_squared: float) -> float:
    """Return the share of a cell of this width, centred at `at`, that lies between -1 and 1."""
    reach = 1 / np.sqrt(width_squared)
    return max(0.0, min(0.5, (1 - at) * reach) - max(-0.5, (-1 - at) * reach))
