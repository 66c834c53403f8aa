"""Whatever is linear besides the shape, and so is fitted anew for every shape."""

import numpy as np
import scipy.sparse as sp

from .._numerics.arrays import orthonormal
from .background import Background


class LinearTerms:
    """Parts of the data whose size is free: a regional plane, a turn of the magnetization.

    A step sees only what they cannot explain, so that they and the shape do not chase each other.

    Attributes
    ----------
    columns : dict of str to numpy.ndarray
        For each part, (n_data, k) patterns in nT. Directives put them here.
    background : Background or None
        The parts whose size is random instead. They enter as the covariance of the data's errors.
        With none, those errors are white.
    """

    def __init__(self, n_data: int) -> None:
        self.columns: dict[str, np.ndarray] = {}
        self.background: Background | None = None
        self._white = Background([], n_data)

    @property
    def errors(self) -> Background:
        """The covariance of the data's errors. White noise is a background with no channel."""
        return self.background or self._white

    @property
    def factor(self) -> sp.csr_matrix:
        """The matrix that whitens weighted data."""
        return self.errors.factor

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """Return all the columns, times the data's weights."""
        return np.hstack([np.zeros((len(weights), 0)), *self.columns.values()]) * weights[:, None]

    def whiten(self, weighted: np.ndarray) -> np.ndarray:
        """Return weighted data, or columns of them, with independent errors."""
        return self.factor @ weighted

    def unwhiten(self, whitened: np.ndarray) -> np.ndarray:
        """Return the transpose of `whiten`."""
        return self.factor.T @ whitened

    def basis(self, weights: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis of the whitened columns."""
        return orthonormal(self.whiten(self.weighted(weights)))

    def solve(self, columns: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the coefficients of a few columns that best explain `values`, both in nT."""
        whitened = self.whiten(columns * weights[:, None])
        lengths = np.linalg.norm(whitened, axis=0)
        whitened = whitened / (lengths := np.where(lengths > 0, lengths, 1))
        right = self.whiten(weights * values) @ whitened
        return np.linalg.lstsq(whitened.T @ whitened, right, rcond=1e-12)[0] / lengths
