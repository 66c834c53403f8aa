"""Finding missing bodies of any direction, as the dipoles that best explain the residual."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._numerics.sensitivity.geometry import angles
from .directions import UNKNOWN
from .labels import new_label
from .misfit import Misfit
from .state import BodyState

_PER_LAYER = 6  # places tried in every second layer: the best matches there
_MOST_DIPOLES = 6  # a round
_MOST_MOVES = 6  # of a cell each, from the place that was tried
_CLEAR = 2  # cells between a new ball and any other body
_SIZES = 1, 2000  # cells: a smaller ball holds no cell's centre, and a larger one is a regional
_MOVES = np.array(list(product((-1, 0, 1), repeat=3)))


class Dipole(NamedTuple):
    """A cell, its moment in full cells, its whitened data, and the fall in misfit from them."""

    cell: int
    moment: np.ndarray
    data: np.ndarray
    fall: float


class DipoleSearch:
    """Matching pursuit with dipoles of free direction, in what the linear terms leave."""

    def __init__(self, misfit: Misfit) -> None:
        self._misfit, self._linear = misfit, misfit.linear.basis(misfit.weights)
        self._residual = self._projected(misfit.residual)
        self._surveys = [
            (d, d.axes * misfit.weights[d.span, None])
            for d in misfit.datasets
            if not d.layout.is_modulus
        ]

    def add_bodies(self, least: float) -> bool:
        """Add a ball for each dipole that gains `least` noise variances; return whether any did."""
        misfit, cells, added = self._misfit, self._places(), False
        columns, untried = self._columns(cells), np.ones(len(cells), bool)
        for _ in range(_MOST_DIPOLES):
            if not untried.any():
                break
            best = self._best(cells[untried], columns[:, untried])
            untried &= cells != best.cell
            best = self._moved(best)
            if best.fall < least * misfit.noise(self._residual + best.data).variance:
                break
            self._residual = self._residual + best.data
            added |= self._add_ball(best)
        return added

    def _places(self) -> np.ndarray:
        """Return the cells, away from the bodies, at which the residual locally matches best."""
        misfit, grid = self._misfit, self._misfit.grid
        lattice = grid.numbers[::2, ::2, ::-2]
        cells, pull = np.sort(lattice[lattice >= 0]), np.zeros((grid.n_cells, 3))
        weighted = misfit.linear.unwhiten(self._residual)
        for dataset, axes in self._surveys:
            vectors = dataset.layout.collect(axes * weighted[dataset.span, None])
            pull[cells] += dataset.forward.engine.adjoint_by_moment(vectors, cells)
        match = np.linalg.norm(pull[lattice], axis=-1) / misfit.sensitivity[lattice]
        match *= (lattice >= 0) & (misfit.state.labels[lattice] == 0)
        match *= match == ndimage.maximum_filter(match, (3, 3, 1))
        match, lattice = (array.reshape(-1, array.shape[2]) for array in (match, lattice))
        best = np.argsort(-match, axis=0)[:_PER_LAYER], np.arange(match.shape[1])
        return np.sort(lattice[best][match[best] > 0])

    def _columns(self, cells: np.ndarray) -> np.ndarray:
        """Return the (n_data, n_cells, 3) whitened data of full cells magnetized along x, y, z."""
        misfit = self._misfit
        columns = np.zeros((len(self._residual), len(cells), 3), np.float32)
        for dataset, axes in self._surveys:
            forward, rows = dataset.forward, dataset.layout.rows
            chi = misfit.map.susceptibility
            ball = chi * dataset.layout.field[0] / (1 + (forward.grid is not None) * chi / 3)
            for axis, moment in enumerate(ball * np.eye(3)):
                each = np.arange(len(rows))
                columns[dataset.span, :, axis] = forward.direct.grouped(
                    axes, cells, rows, each, moment
                )
        flat = misfit.linear.whiten(columns.reshape(len(columns), -1))
        return self._projected(flat).reshape(columns.shape)

    def _best(self, cells: np.ndarray, columns: np.ndarray) -> Dipole:
        each = columns.transpose(1, 2, 0)
        descents = -each @ self._residual
        moments = np.einsum("jab,jb->ja", np.linalg.pinv(each @ each.swapaxes(1, 2)), descents)
        falls = np.sum(moments * descents, axis=1) * (np.linalg.norm(moments, axis=1) < _SIZES[1])
        best = int(falls.argmax())
        return Dipole(cells[best], moments[best], columns[:, best] @ moments[best], falls[best])

    def _moved(self, dipole: Dipole) -> Dipole:
        """Return the dipole after it has climbed to the best cell nearby."""
        grid = self._misfit.grid
        for _ in range(_MOST_MOVES):
            places = np.clip(grid.indices[dipole.cell] + _MOVES, 0, np.subtract(grid.mask.shape, 1))
            cells = np.setdiff1d(grid.numbers[tuple(places.T)], -1)
            before, dipole = dipole, self._best(cells, self._columns(cells))
            if dipole.cell == before.cell:
                break
        return dipole

    def _add_ball(self, dipole: Dipole) -> bool:
        """Add the dipole's ball to the state, unless it is too small or would touch a body."""
        grid, state = self._misfit.grid, self._misfit.state
        volume = float(np.linalg.norm(dipole.moment))
        offsets = (grid.indices - grid.indices[dipole.cell]) * grid.spacing
        ball = grid.size * np.cbrt(3 * volume / (4 * np.pi)) - np.linalg.norm(offsets, axis=1)
        ball[~grid.in_core] = -np.inf
        if volume < _SIZES[0] or state.level_set[ball > -_CLEAR * grid.size].max() > 0:
            return False
        label = new_label(state)
        state.bodies[label] = BodyState(
            magnetization=angles(dipole.moment), direction_error=UNKNOWN
        )
        state.labels = np.where(ball > -grid.size, label, state.labels)
        state.level_set = np.maximum(state.level_set, ball)
        return True

    def _projected(self, values: np.ndarray) -> np.ndarray:
        return values - self._linear @ (self._linear.T @ values)
