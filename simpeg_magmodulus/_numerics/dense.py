"""Products of dense matrices, on every thread.

They are cut into blocks by their sizes alone, so the rounding does not depend on the threads.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, lapack

from .._basics.threads import each

_BLOCK = 192  # rows at a time
_LEAST_WORK = 3e7  # multiplications: for fewer, waking a thread costs more than it saves


def inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """Return the lower triangular W for which WᵀW inverts a matrix, given in its lower triangle."""
    upper = cholesky(matrix.T, overwrite_a=True, check_finite=False)
    return lapack.dtrtri(upper, overwrite_c=True)[0].T


def lower_times(lower: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a lower triangular matrix times a vector or a matrix."""
    out = np.empty(values.shape, np.result_type(lower, values))
    _by_rows(
        lambda a, b: np.matmul(lower[a:b, :b], values[:b], out=out[a:b]),
        len(lower),
        len(lower) * values.size / 2,
    )
    return out


def gram(columns: np.ndarray) -> np.ndarray:
    """Return the products of the columns with each other, in a lower triangle."""
    n = columns.shape[1]
    out = np.zeros((n, n), columns.dtype)
    _by_rows(
        lambda a, b: np.matmul(columns[:, a:b].T, columns[:, :b], out=out[a:b, :b]),
        n,
        n * columns.size / 2,
    )
    return out


def _by_rows(task: Callable[[int, int], object], size: int, work: float) -> None:
    """Run a task on each block of a triangle's rows, the longest first."""

    def block(start: int) -> None:
        task(start, min(start + _BLOCK, size))

    list((each if work > _LEAST_WORK else map)(block, range(0, size, _BLOCK)[::-1]))
