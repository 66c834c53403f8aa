"""The self-demagnetized magnetization of cells, and its derivative."""

from functools import cached_property

import numpy as np

from .factors import own_factors
from .interaction import Interaction
from .surface import Surface

TOLERANCE = 1e-5  # of the residual; single-precision transforms allow little less
_MOST_ITERATIONS = 200  # 6 SI takes about 12


class Demagnetized:
    """The magnetization M = χ (H₀ + field of M) of some cells of a uniform grid.

    Parameters
    ----------
    indices : (n, 3) numpy.ndarray
        The cells' places in the grid. Empty cells may be among them.
    spacing : (3,) numpy.ndarray
        The cell size.
    values : (n,) numpy.ndarray
        The cells' mean susceptibility, SI.
    inducing : (3,) or (n, 3) numpy.ndarray
        The moments without demagnetization: H₀, in nT.
    rock : (n,) numpy.ndarray or None
        The susceptibility of the rock in each cell, if `values` are that times a filled fraction.
        None if each cell is uniform.
    tolerance : float
        The relative residual at which a solve stops.

    Attributes
    ----------
    moments : (n, 3) numpy.ndarray
        M / values, as engines take it. In an empty cell, that of the first rock to enter.

    Notes
    -----
    A cell with the own demagnetizing tensor N has M = P E, with P = χ̄ (1 + χ N)⁻¹ and the
    exciting field E = H₀ + T M, where T is the `Interaction`. (P⁻¹ - T) M = H₀ is symmetric and
    positive definite, and is solved by conjugate gradients with P as the preconditioner.
    """

    def __init__(
        self,
        indices: np.ndarray,
        spacing: np.ndarray,
        values: np.ndarray,
        inducing: np.ndarray,
        rock: np.ndarray | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._values, self._rock, self._tolerance = values[:, None], rock, tolerance
        self._interaction, self._own = Interaction(indices, spacing), own_factors(spacing)
        shielding = np.eye(3) * (1 + self._values * self._own)[:, None]
        if rock is not None:
            self._surface = Surface(indices, spacing, values / rock, rock.max(initial=0))
            shielding += rock[:, None, None] * self._surface.tensor
        self._admittance = _inverse(shielding)
        exciting = self._excited(np.broadcast_to(inducing, (len(values), 3)), tolerance)
        self.moments = _times(self._admittance, exciting)

    def change(self, values: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """Return the (n, 3) change of the magnetization, for this change of the values."""
        direct = values[:, None] * self._by_value
        if self._rock is not None:
            tensors = self._rock[:, None, None] * self._surface.change(values / self._rock)
            direct -= self._polarized(_times(tensors, self.moments))
        return direct + self._polarized(self._excited(self._interaction(direct), tolerance))

    def transposed(self, vectors: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """Return the transpose of `change`, applied to (n, 3) vectors."""
        exciting = self._excited(vectors, tolerance)
        out = np.einsum("ia,ia->i", exciting, self._by_value)
        if self._rock is not None:
            left = self._rock[:, None] * self._polarized(exciting)
            out -= self._surface.transposed(left[:, :, None] * self.moments[:, None]) / self._rock
        return out

    def response(self, inducing: np.ndarray, tolerance: float | None = None) -> np.ndarray:
        """Return the `moments` that other (n, 3) inducing moments would give."""
        return _times(self._admittance, self._excited(inducing, tolerance))

    @cached_property
    def _by_value(self) -> np.ndarray:
        """The derivative of each cell's magnetization by its value, if the others stayed."""
        return self.moments - self._polarized(self._own * self.moments)

    def _polarized(self, field: np.ndarray) -> np.ndarray:
        return self._values * _times(self._admittance, field)

    def _excited(self, source: np.ndarray, tolerance: float | None) -> np.ndarray:
        """Return E = source + T P E. Only P is ever applied, so empty cells do no harm."""
        residual, exciting = source.astype(float), source.astype(float)
        # The search direction is P times `unpolarized`.
        unpolarized, search = residual.copy(), self._polarized(residual)
        energy = np.vdot(residual, search)
        enough = (tolerance or self._tolerance) ** 2 * abs(energy)
        for _ in range(_MOST_ITERATIONS):
            if abs(energy) <= enough:
                return exciting
            field = self._interaction(search)
            product = unpolarized - field
            step = energy / np.vdot(search, product)
            exciting += step * field
            residual -= step * product
            polarized, previous = self._polarized(residual), energy
            energy = np.vdot(residual, polarized)
            search = polarized + energy / previous * search
            unpolarized = residual + energy / previous * unpolarized
        raise ValueError(
            "The self-demagnetized field does not converge for susceptibilities from "
            f"{self._values.min():.3g} to {self._values.max():.3g}. Rocks have 0 to 20 SI."
        )


def _times(tensors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("iab,ib->ia", tensors, vectors)


def _inverse(tensors: np.ndarray) -> np.ndarray:
    """Return the inverses of symmetric 3 by 3 matrices, several times faster than LAPACK."""
    cofactors = np.cross(tensors[:, [1, 2, 0]], tensors[:, [2, 0, 1]])
    return cofactors / np.einsum("ia,ia->i", cofactors[:, 0], tensors[:, 0])[:, None, None]
