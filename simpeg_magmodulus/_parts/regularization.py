"""The H1 regularization of a level set."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from discretize import TensorMesh
from numpy.typing import ArrayLike
from simpeg.maps import IdentityMap
from simpeg.regularization import BaseRegularization

from .meshes import check_active, check_mesh, make_grid
from .stock_directives import SENSITIVITY_WEIGHTS
from .wiring import derivative


class H1Regularization(BaseRegularization):
    """The H1 semi-norm of a level set: ∫ ‖∇φ‖² dV, divided by the volume of one core cell.

    It has no units and ignores any reference model. Under `StochasticLevelSet` it acts as a
    surface tension: each cell face of a body's surface costs 2β in the data misfit. Weights given
    to ``set_weights``, one an active cell, multiply that cost where they are.

    Parameters
    ----------
    mesh : discretize.TensorMesh
        A 3D mesh.
    active_cells : (n_cells,) array_like of bool, optional
        The cells on which φ is given. By default all.
    mapping : simpeg.maps.IdentityMap, optional
        From the model to φ, such as one of some ``Wires``. By default the model is φ.

    References
    ----------
    Li, W., Wang, K. and Fan, T. (2021). A stochastic gradient descent approach with
    partitioned-truncated singular value decomposition for large-scale inverse problems of magnetic
    modulus data.

    Examples
    --------
    A level set that rises a metre for each metre costs 1 for each face that it rises across:

    >>> round(mm.H1Regularization(mesh)(mesh.cell_centers[:, 0])), 15 * 16 * 10
    (2400, 2400)
    """

    def __init__(
        self, mesh: TensorMesh, active_cells: ArrayLike | None = None, *, mapping: Any = None
    ) -> None:
        self._mesh, self._active = check_mesh(mesh), check_active(mesh, active_cells)
        super().__init__(mesh, active_cells=self._active, mapping=mapping)

    def __call__(self, m: np.ndarray, f: Any = None) -> float:
        """Return the semi-norm of the model's level set, in metres on the active cells."""
        if self.weights_keys:
            return float(np.sum((self.W @ self.f_m(m)) ** 2))
        array = np.zeros(len(self._active))
        array[self._active] = level_set_of(self, m)
        array = array.reshape(self._mesh.shape_cells, order="F")
        total = 0.0
        for axis, weights in enumerate(self._faces):
            slopes = np.diff(array, axis=axis)
            slopes *= weights
            total += np.vdot(slopes.T, slopes.T)
        return float(total)

    @property
    def nP(self) -> int:
        """Number of parameters in the model."""
        size: Any = getattr(getattr(self, "_mapping", None), "nP", "*")
        return int(self._active.sum()) if size == "*" else size

    def set_weights(self, **weights: np.ndarray) -> None:
        """Set named weights, one an active cell. ``UpdateSensitivityWeights`` is refused."""
        if "sensitivity" in weights:
            raise ValueError(
                f"UpdateSensitivityWeights cannot be used with a level set. {SENSITIVITY_WEIGHTS} "
                "For weights of your own, choose another name than 'sensitivity'."
            )
        super().set_weights(**weights)

    @property
    def W(self) -> sp.csr_matrix:
        """The root of the mean weight of the two cells beside each face."""
        beside, weights = abs(self._gradient.sign()), cell_weights(self)
        return sp.diags(np.sqrt(beside @ weights / 2), format="csr")

    def f_m(self, m: np.ndarray) -> np.ndarray:
        """Return the weighted slope of `m` across each face between active cells."""
        return self._gradient @ level_set_of(self, m)

    def f_m_deriv(self, m: np.ndarray) -> sp.csr_matrix:
        """Return the derivative of `f_m`."""
        return self._gradient @ derivative([self.mapping], m)

    @cached_property
    def _faces(self) -> list[np.ndarray]:
        """For each axis, the square root of each inner face's share of the integral."""
        widths = np.ix_(*self._mesh.h)
        volume = make_grid(self._mesh, self._active).size ** 3
        active = self._active.reshape(self._mesh.shape_cells, order="F")
        faces = []
        for axis in range(3):
            low, high = _sides(axis)
            distance = (widths[axis][low] + widths[axis][high]) / 2
            area = widths[axis - 1] * widths[axis - 2]
            shares = np.sqrt(area / distance / volume) * (active[low] & active[high])
            faces.append(np.asfortranarray(shares))
        return faces

    @cached_property
    def _gradient(self) -> sp.csr_matrix:
        numbers = (np.cumsum(self._active) - 1).reshape(self._mesh.shape_cells, order="F")
        blocks, n = [], int(self._active.sum())
        for axis, weights in enumerate(self._faces):
            used = weights > 0
            columns = np.column_stack([numbers[side][used] for side in _sides(axis)]).ravel()
            entries = np.outer(weights[used], [-1, 1]).ravel()
            starts = np.arange(0, len(entries) + 1, 2)
            blocks.append(sp.csr_matrix((entries, columns, starts), (len(starts) - 1, n)))
        return sp.vstack(blocks, format="csr")


def level_set_of(regularization: H1Regularization, m: np.ndarray) -> np.ndarray:
    """Return the level set that a regularization sees in a model, refusing the wrong size."""
    n, plain = regularization.active_cells.sum(), type(regularization.mapping) is IdentityMap
    phi = m if plain or len(m) != regularization.nP else regularization.mapping * m
    if len(m) != regularization.nP or len(phi) != n:
        raise ValueError(
            f"The model has {len(m)} values, but H1Regularization was made for "
            f"{regularization.nP}, on {n} active cells. Make it with the same active_cells as the "
            "map, and with a mapping if the model holds more than the level set."
        )
    return phi


def cell_weights(regularization: H1Regularization) -> np.ndarray:
    """Return the product of the weights that were set, one an active cell."""
    weights = np.ones(regularization.active_cells.sum())
    for key in regularization.weights_keys:
        weights = weights * regularization.get_weights(key)
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        raise ValueError("The weights of H1Regularization must be finite and not negative.")
    return weights


def _sides(axis: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return the indices of the cells below and above the inner faces across an axis."""
    before = (slice(None),) * axis
    return (*before, slice(None, -1)), (*before, slice(1, None))
