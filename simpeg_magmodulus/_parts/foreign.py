"""Any SimPEG simulation on the level set, as a forward model of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from simpeg.simulation import LinearSimulation

from .._fitting.gravity import NonMagnetic
from .._fitting.layout import scalar_layout
from .._numerics.levelset.grid import Grid
from .._numerics.sensitivity.engine import ALL, Rows
from .maps import LevelSetMap
from .wiring import Wiring, derivative, maps_of

_WITHIN = 1e-9  # of the ramp, by which every cell is kept on it
_SAME = 1e-4  # relative: single precision, summed over many cells


class Simulated:
    """A simulation's data as a function of the cells' fill, with the calls of an engine.

    A map has a derivative only on its ramp. So the simulation is given the level set that has the
    same fill and lies all on the ramp. Derivatives are taken where `predict` was last called. Data
    take the place of bz in a field of three channels.
    """

    has_rows, overhead = False, np.inf

    def __init__(self, simulation: Any, maps: list[LevelSetMap], wiring: Wiring) -> None:
        self._simulation, self._maps, self._wiring = simulation, maps, wiring
        self._n, self._width = maps[0].nP, maps[0].width or maps[0].grid.size
        self._tangent = self._width * wiring.tangent

    def predict(self, cells: np.ndarray, filled: np.ndarray, rows: Rows) -> np.ndarray:
        """Return the field of these filled cells."""
        self._model = self._model_of(self._whole(cells, filled))
        vars(self).pop("_jacobian", None)
        with self._ramped():
            self._fields = self._simulation.fields(self._model)
            return _as_field(self._simulation.dpred(self._model, f=self._fields)[rows])

    def forward(
        self, cells: np.ndarray, values: np.ndarray, rows: Rows = ALL, moments: Any = None
    ) -> np.ndarray:
        """Return the field's change for a small change of fill."""
        step = self._tangent @ self._whole(cells, values)
        with self._ramped():
            return _as_field(self._simulation.Jvec(self._model, step, f=self._fields)[rows])

    def adjoint(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL, moments: Any = None
    ) -> np.ndarray:
        """Return the transpose of `forward`, for all the rows."""
        return (self._tangent.T @ self._transposed(vectors[:, 2]))[cells]

    def matrix(self, cells: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the derivative of the data `rows` by the fill of `cells`."""
        return self._jacobian[:, cells][rows]

    def grouped(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows, groups: Any, moments: Any = None
    ) -> np.ndarray:
        """Return `matrix` times each row's weight. Every row is a group."""
        return vectors[:, 2:] * self.matrix(cells, rows)

    @cached_property
    def _jacobian(self) -> np.ndarray:
        with self._ramped():
            whole = getattr(self._simulation, "getJ", lambda *_: None)(self._model, self._fields)
        if not isinstance(whole, np.ndarray):
            n = self._simulation.survey.nD
            whole = np.array([self._transposed(np.eye(1, n, k)[0]) for k in range(n)])
        return whole @ self._tangent

    def _transposed(self, values: np.ndarray) -> np.ndarray:
        with self._ramped():
            return self._simulation.Jtvec(self._model, values.copy(), f=self._fields)

    def _whole(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, self._n)

    def _model_of(self, filled: np.ndarray) -> np.ndarray:
        return self._wiring.model(self._width * (np.clip(filled, _WITHIN, 1 - _WITHIN) - 0.5))

    @contextmanager
    def _ramped(self) -> Iterator[None]:
        """Lend a ramp to the derivative of a sharp step."""
        before = [each.derivative_width for each in self._maps]
        for each in self._maps:
            each.derivative_width = self._width
        try:
            yield
        finally:
            for each, width in zip(self._maps, before, strict=True):
                each.derivative_width = width


class Stored(Simulated):
    """A linear simulation that keeps its matrix, from whose rows batches are drawn."""

    has_rows, overhead = True, 0.0

    def __init__(self, simulation: Any, maps: list[LevelSetMap], wiring: Wiring) -> None:
        super().__init__(simulation, maps, wiring)
        mapping, empty = maps_of(simulation)[0], self._model_of(np.zeros(self._n))
        with self._ramped():
            self._slopes = sp.csc_matrix(derivative([mapping], empty) @ self._tangent)
        self._empty = simulation.dpred(empty)

    def is_faithful(self) -> bool:
        """Return whether its rows give the simulation's own data, as a nonlinear map's do not."""
        cells = np.arange(0, self._n, 1 + self._n // 100)
        filled = np.ones(len(cells))
        if self._simulation.G.shape != (len(self._empty), self._slopes.shape[0]):
            return False
        own, theirs = self.predict(cells, filled, ALL), super().predict(cells, filled, ALL)
        return bool(np.linalg.norm(own - theirs) <= _SAME * np.linalg.norm(theirs))

    def predict(self, cells: np.ndarray, filled: np.ndarray, rows: Rows) -> np.ndarray:
        """Return the field of these filled cells."""
        return _as_field(self._empty[rows]) + self.forward(cells, filled, rows)

    def forward(
        self, cells: np.ndarray, values: np.ndarray, rows: Rows = ALL, moments: Any = None
    ) -> np.ndarray:
        """Return the field's change for a change of fill."""
        block, slopes = self._factors(cells, rows)
        return _as_field(block @ (slopes @ values))

    def adjoint(
        self, vectors: np.ndarray, cells: np.ndarray, rows: Rows = ALL, moments: Any = None
    ) -> np.ndarray:
        """Return the transpose of `forward`."""
        block, slopes = self._factors(cells, rows)
        return slopes.T @ (vectors[:, 2] @ block)

    def matrix(self, cells: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the derivative of the data `rows` by the fill of `cells`."""
        block, slopes = self._factors(cells, rows)
        return block @ slopes

    def _factors(self, cells: np.ndarray, rows: Rows) -> tuple[np.ndarray, sp.csr_matrix]:
        """Return the part of G that these cells touch, and the map's derivative to go with it."""
        slopes = self._slopes[:, cells]
        touched, rows = np.unique(slopes.indices), np.arange(len(self._empty))[rows]
        return self._simulation.G[np.ix_(rows, touched)], slopes.tocsr()[touched]


class Averaged:
    """The `forward` and `grouped` of a `Simulated`, for weighted means of its data."""

    def __init__(self, engine: Simulated, means: sp.spmatrix) -> None:
        self._engine, self._means = engine, means

    def forward(self, cells: np.ndarray, values: np.ndarray, moments: Any = None) -> np.ndarray:
        """Return the means' change for a small change of fill."""
        return self._means @ self._engine.forward(cells, values)

    def grouped(self, vectors: np.ndarray, cells: np.ndarray, *_: Any) -> np.ndarray:
        """Return the means' weighted derivative by the fill of `cells`."""
        return (vectors[:, 2:] * (self._means @ self._engine.matrix(cells))).astype(np.float32)


class ForeignForward(NonMagnetic):
    """The forward model of any simulation whose maps hold these level sets."""

    def __init__(self, simulation: Any, maps: list[LevelSetMap], wiring: Wiring) -> None:
        self._simulated = Simulated(simulation, maps, wiring)
        if _keeps_matrix(simulation) and (rows := Stored(simulation, maps, wiring)).is_faithful():
            self._simulated = rows
        places = _places(simulation.survey, maps[0].grid)
        super().__init__(scalar_layout(places, "other"), self._simulated)
        self.has_rows = self._simulated.has_rows

    def field(self, cells: np.ndarray, chi: np.ndarray, rows: Rows = ALL) -> np.ndarray:
        """Return the data `rows`, in the place of bz."""
        return self._simulated.predict(cells, chi * self.inducing(cells)[0], rows)

    def at_patches(self, centres: np.ndarray, means: sp.spmatrix) -> Averaged:
        """Return an engine for the patches' means."""
        return Averaged(self._simulated, means)


def _keeps_matrix(simulation: Any) -> bool:
    stores = getattr(simulation, "store_sensitivities", "ram") != "forward_only"
    linear = isinstance(simulation, LinearSimulation) and len(maps_of(simulation)) == 1
    return stores and linear and isinstance(simulation.G, np.ndarray)


def _as_field(values: np.ndarray) -> np.ndarray:
    return np.outer(values, [0.0, 0.0, 1.0])


def _places(survey: Any, grid: Grid) -> np.ndarray:
    """Return where each datum is read, roughly; or points over the mesh, if the survey cannot say.

    The places only tell which data are neighbours, and which cells they see well.
    """
    sources = [survey.source_field] if hasattr(survey, "source_field") else survey.source_list
    places = [np.zeros((0, 3))]
    for receiver in (receiver for source in sources for receiver in source.receiver_list):
        points = np.asarray(receiver.locations, float)
        points = points.mean(axis=0) if points.ndim == 3 else points  # the middle of a dipole
        if points.ndim == 2 and points.shape[1] == 3:
            places.append(np.repeat(points, receiver.nD // len(points), axis=0))
    if len(found := np.vstack(places)) == survey.nD:
        return found
    low, high = np.array([edge[[0, -1]] for edge in grid.edges]).T
    return np.random.default_rng(0).uniform([*low[:2], high[2]], high, (survey.nD, 3))
