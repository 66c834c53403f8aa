"""The data misfit of a level-set inversion, linearized in the cells' filled fractions."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from .._numerics.arrays import dot, orthonormal
from .objective import Objective, Term


class Jacobian:
    """The derivative of the weighted residual by filled fractions, at the current field.

    What a regional plane or a turn of the magnetization could do instead is projected out.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, terms = objective, objective.terms
        kappa = objective.map.susceptibility
        self.axes = [t.layout.axes(t.field) * (kappa * t.weights)[:, None] for t in terms]
        planes = [t.simulation._free.get("regional", np.zeros((len(t.weights), 0))) for t in terms]
        columns = [block_diag(*planes)]
        if all("direction" in term.simulation._free for term in terms):
            columns.append(np.vstack([term.simulation._free["direction"] for term in terms]))
        self.free = orthonormal(np.hstack(columns) * objective.weights[:, None])

    def project(self, residual: np.ndarray) -> np.ndarray:
        """Return what is left of a residual once the free columns are fitted to it."""
        return residual - self.free @ (residual @ self.free)

    def times(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the residual's change for changes of fill at `cells`."""
        parts = [
            dot(axes, term.layout.spread(term.simulation._engine.forward(cells, values)))
            for term, axes in zip(self.objective.terms, self.axes, strict=True)
        ]
        return self.project(np.concatenate(parts))

    def transposed(self, residual: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the transpose at `cells`."""
        return np.sum(
            [
                term.simulation._engine.adjoint(term.layout.collect(axes * part[:, None]), cells)
                for term, axes, part in self._each(self.project(residual))
            ],
            axis=0,
        )

    def squares(self, cells: np.ndarray) -> np.ndarray:
        """Return the squared length of the columns `cells`, before projection."""
        return np.sum(
            [
                term.simulation._direct.squares(axes, cells, term.layout.rows)
                for term, axes in zip(self.objective.terms, self.axes, strict=True)
            ],
            axis=0,
        )

    def rough_lengths(self, cells: np.ndarray) -> np.ndarray:
        """Return an estimate of the length of the columns `cells`, from a sample of them."""
        rough, sample = self.objective.sensitivity[cells], slice(None, None, 1 + len(cells) // 32)
        return rough * np.median(np.sqrt(self.squares(cells[sample])) / rough[sample])

    def _each(self, per_datum: np.ndarray) -> Iterator[tuple[Term, np.ndarray, np.ndarray]]:
        parts = np.split(per_datum, self.objective.cuts)
        return zip(self.objective.terms, self.axes, parts, strict=True)
