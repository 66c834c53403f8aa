"""What is fitted besides the shape: a regional plane and the magnetization's direction."""

import numpy as np

from ..._fitting.layout import plane_columns
from ..._fitting.objective import Term
from ..._numerics.sensitivity.geometry import angles, unit_vector
from .base import LevelSetDirective

NO_DIRECTION = (
    "The magnetization cannot be estimated from modulus data alone: a direction that is wrong by "
    "40° fits a modulus as well as the right one. Use total-field or three-component data, or "
    "give the direction."
)


class FitRegional(LevelSetDirective):
    """Fits a plane to the residual of each total-field or component survey, every epoch.

    The simulation's ``dpred`` includes the plane from then on. Modulus surveys are left alone.
    """

    def initialize(self) -> None:
        """Join the optimizer."""
        super().initialize()
        self.opt._openers.insert(0, self._first)

    def _first(self) -> None:
        """Take the plane out before any other directive judges the start."""
        for term in _linear(self._objective.terms):
            term.simulation._free["regional"] = plane_columns(term.layout)
        self.endIter()

    def _open(self) -> None:
        self.endIter()

    def endIter(self) -> None:
        """Fit the planes."""
        for term in _linear(self._objective.terms):
            columns = term.simulation._free["regional"]
            residual = term.observed - term.layout.measure(term.field)
            term.simulation._regional = columns @ _solve(columns, residual, term.weights)
        self.opt._publish()

    def finish(self) -> None:
        """Hold the planes as they are."""
        for term in self._objective.terms:
            term.simulation._free.pop("regional", None)


class EstimateMagnetization(LevelSetDirective):
    """Fits the direction of magnetization together with the shape, every epoch.

    With the shape held, total-field and component data are linear in the magnetization vector.
    Its direction becomes the ``magnetization`` of every simulation; its strength is left to the
    bodies' volume. Modulus data alone are refused. List this before `FitRegional`.
    """

    def _open(self) -> None:
        if not _linear(self._objective.terms):
            raise ValueError(NO_DIRECTION)
        self.endIter()

    def endIter(self) -> None:
        """Fit the direction."""
        objective = self._objective
        direction, responses = fit_direction(objective.terms, objective.map * self.opt.xc)
        across = np.linalg.svd(unit_vector(*direction)[None])[2][1:].T
        for term, response in zip(objective.terms, responses, strict=True):
            term.simulation.magnetization = direction
            term.simulation._free["direction"] = response @ across
        self.opt._evaluate(self.opt.xc)

    def finish(self) -> None:
        """Hold the direction as it is."""
        for term in self._objective.terms:
            term.simulation._free.pop("direction", None)


def fit_direction(
    terms: list[Term], chi: np.ndarray
) -> tuple[tuple[float, float], list[np.ndarray]]:
    """Return the best direction, and each survey's data for a unit magnetization along x, y, z."""
    cells = np.flatnonzero(chi)
    responses, normal, right = [], np.zeros((3, 3)), np.zeros(3)
    for term in terms:
        layout, engine = term.layout, term.simulation._engine
        responses.append(np.zeros((len(term.observed), 3)))
        if layout.is_modulus:
            continue
        for axis, moment in enumerate(layout.field[0] * np.eye(3)):
            responses[-1][:, axis] = layout.measure(
                engine.steered(moment).forward(cells, chi[cells])
            )
        both = np.column_stack([responses[-1], term.observed])
        if (plane := term.simulation._free.get("regional")) is not None:
            both -= plane @ _solve(plane, both, term.weights)
        else:
            both[:, 3] -= term.simulation._regional
        both *= term.weights[:, None]
        normal += both[:, :3].T @ both[:, :3]
        right += both[:, :3].T @ both[:, 3]
    return angles(np.linalg.lstsq(normal, right)[0]), responses


def _linear(terms: list[Term]) -> list[Term]:
    return [term for term in terms if not term.layout.is_modulus]


def _solve(columns: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted least-squares coefficients of a few columns."""
    weighted = columns.T * weights**2
    return np.linalg.lstsq(weighted @ columns, weighted @ values, rcond=1e-12)[0]
