"""The data misfit of a level-set inversion, linearized in the cells' filled fractions."""

from collections.abc import Iterator

import numpy as np

from .._numerics.arrays import dot
from .dataset import Dataset
from .misfit import Misfit

_MOST_ENTRIES = 4_000_000  # of the Jacobian held at a time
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
        self.axes = [d.axes * misfit.weights[d.span, None] for d in misfit.datasets]
        self._linear = misfit.linear.basis(misfit.weights)

    def project(self, residual: np.ndarray) -> np.ndarray:
        """Return what is left of a whitened residual once the linear terms are fitted to it."""
        return residual - self._linear @ (residual @ self._linear)

    def times(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the residual's change for changes of fill at `cells`."""
        return self.project(self.misfit.linear.whiten(self.weighted(cells, values)))

    def weighted(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return that change in the weighted residual, neither whitened nor projected."""
        parts = [
            dot(axes, dataset.layout.spread(dataset.forward.change(cells, self._kappa * values)))
            for dataset, axes in self._each()
        ]
        return np.concatenate(parts)

    def transposed(self, residual: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the transpose at `cells`."""
        weighted = self.misfit.linear.unwhiten(self.project(residual))
        parts = [
            d.forward.change_transposed(d.layout.collect(axes * weighted[d.span, None]), cells)
            for d, axes in self._each()
        ]
        return self._kappa * np.sum(parts, axis=0)

    def squares(self, cells: np.ndarray) -> np.ndarray:
        """Return the squared length of the whitened columns `cells`, before projection."""
        squares = []
        for some in np.array_split(
            cells, 1 + len(cells) * len(self.misfit.places) // _MOST_ENTRIES
        ):
            blocks = [d.forward.columns(axes, some) for d, axes in self._each()]
            squares.append(np.sum(self.misfit.linear.whiten(np.vstack(blocks)) ** 2, axis=0))
        return self._kappa**2 * np.concatenate(squares)

    def rough_lengths(self, cells: np.ndarray) -> np.ndarray:
        """Return an estimate of the length of the columns `cells`, from a sample of them."""
        rough = np.log(self.misfit.sensitivity[cells])
        ranks = np.linspace(0, len(cells) - 1, min(len(cells), _SAMPLE)).astype(int)
        sample = np.sort(np.argsort(rough)[ranks])
        ratios = np.log(self.squares(cells[sample]) + 1e-300) / 2 - rough[sample]
        if len(sample) < _SAMPLE or not self.misfit.linear.errors.is_learned:
            return np.exp(rough + np.median(ratios))
        # Whitening shortens the broad columns of deep cells the most.
        return np.exp(rough + np.polynomial.Polynomial.fit(rough[sample], ratios, 2)(rough))

    def _each(self) -> Iterator[tuple[Dataset, np.ndarray]]:
        return zip(self.misfit.datasets, self.axes, strict=True)
