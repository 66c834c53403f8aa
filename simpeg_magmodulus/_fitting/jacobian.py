"""The data misfit of a level-set inversion, linearized in the cells' filled fractions."""

from collections.abc import Iterator

import numpy as np

from .._numerics.arrays import dot
from .misfit import Dataset, Misfit

_SAMPLE = 32  # columns whose exact length scales the rough one


class Jacobian:
    """The derivative of the whitened residual by filled fractions, at the current field.

    What the linear terms could do instead is projected out.

    Attributes
    ----------
    axes : list of numpy.ndarray
        For each survey, the vector along which each datum measures the field, times its weight.
    """

    def __init__(self, misfit: Misfit) -> None:
        self.misfit, self._kappa = misfit, misfit.map.susceptibility
        self.axes = [
            d.layout.axes(d.layout.spread(d.field)) * misfit.weights[d.span, None]
            for d in misfit.datasets
        ]
        self._linear = misfit.linear.basis(misfit.weights)

    def project(self, residual: np.ndarray) -> np.ndarray:
        """Return what is left of a whitened residual once the linear terms are fitted to it."""
        return residual - self._linear @ (residual @ self._linear)

    def times(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the residual's change for changes of fill at `cells`."""
        parts = [
            dot(axes, dataset.layout.spread(dataset.forward.change(cells, self._kappa * values)))
            for dataset, axes in self._each()
        ]
        return self.project(self.misfit.linear.whiten(np.concatenate(parts)))

    def transposed(self, residual: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the transpose at `cells`."""
        weighted = self.misfit.linear.unwhiten(self.project(residual))
        parts = [
            d.forward.change_transposed(d.layout.collect(axes * weighted[d.span, None]), cells)
            for d, axes in self._each()
        ]
        return self._kappa * np.sum(parts, axis=0)

    def squares(self, cells: np.ndarray) -> np.ndarray:
        """Return the squared length of the columns `cells`, before whitening and projection."""
        parts = [dataset.forward.squares(axes, cells) for dataset, axes in self._each()]
        return self._kappa**2 * np.sum(parts, axis=0)

    def rough_lengths(self, cells: np.ndarray) -> np.ndarray:
        """Return an estimate of the length of the columns `cells`, from a sample of them."""
        rough = self.misfit.sensitivity[cells]
        sample = slice(None, None, 1 + len(cells) // _SAMPLE)
        return rough * np.median(np.sqrt(self.squares(cells[sample])) / rough[sample])

    def _each(self) -> Iterator[tuple[Dataset, np.ndarray]]:
        return zip(self.misfit.datasets, self.axes, strict=True)
