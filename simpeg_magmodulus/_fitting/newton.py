"""A Gauss-Newton step for the surface of a level set."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from .._numerics.levelset.equations import heaviside_derivative
from .._numerics.levelset.front import Front
from .._numerics.levelset.operators import coarse_basis, stiffness
from .jacobian import Jacobian
from .objective import Objective
from .patches import PatchModel

_MOST_NODES = 1800  # for a dense factorization
_ITERATIONS = 10  # of conjugate gradients, without it
_SMOOTHING = 0.01  # explicit H1 step on the wrinkles that the coarse nodes cannot see


def newton_step(
    objective: Objective, front: Front, beta: float, damping: float, reach: float
) -> float:
    """Move the surface by one linearly implicit step of eqn27 on all the data.

    The move is smooth: it is interpolated from nodes a few cells apart. `damping` is the inverse
    of the time step.

    Returns
    -------
    float
        How many cells most of the surface asked to move; it moved at most `reach`.
    """
    grid = objective.grid
    band = front.band(1.5 * grid.spacing.max())
    slope = grid.size * heaviside_derivative(front.phi[band], objective.map.width)
    slope[np.isin(band, np.r_[front.inside, front.outside])] = 0
    ramp = np.flatnonzero(slope)
    if not len(ramp):
        return 0.0
    cells = band[ramp]
    basis = coarse_basis(grid, band, 3 if 600 < len(cells) < 8000 else 2)
    fill = sp.diags(slope[ramp]) @ basis[ramp]

    # Damping resists bending far more than shifting, and less where the data see little, so that
    # a deep body can move as a whole while a shallow surface is held back.
    bending = grid.size**2 * stiffness(grid, band)
    seen = sp.diags((objective.sensitivity[band] / objective.sensitivity[band].max()) ** 0.25)
    stiff = beta * bending + damping * seen @ (bending + 0.03 * sp.identity(len(band))) @ seen
    # The band is several cells thick, and the data act on one: scale its terms to match.
    prior = basis.T @ stiff @ basis * (grid.size / (3 * grid.spacing.max()))
    prior = prior + sp.diags(0.01 * prior.diagonal() + 1e-4 * damping)
    laplacian = grid.size * front.differences(band, slope)[1]

    jacobian = Jacobian(objective)
    descent = fill.T @ (beta * laplacian[ramp] - jacobian.transposed(objective.residual, cells))
    solve = _dense_solution if basis.shape[1] <= _MOST_NODES else _iterative_solution
    step = basis @ solve(jacobian, cells, fill, prior, descent)
    asked = float(np.quantile(np.abs(step[ramp]), 0.95))
    step = np.clip(step * reach / max(asked, reach), -1.25, 1.25)
    wrinkles = laplacian - basis @ (basis.T @ laplacian / (basis.T @ np.ones(len(band))))
    step += _SMOOTHING * (grid.spacing.min() / grid.size) ** 2 * wrinkles
    front.move(band, grid.size * step, sweeps=3)
    return asked


def _dense_solution(
    jacobian: Jacobian,
    cells: np.ndarray,
    fill: sp.csr_matrix,
    prior: sp.csr_matrix,
    descent: np.ndarray,
) -> np.ndarray:
    """Solve with the Hessian of the data merged into patches; take the length from all data."""
    model = PatchModel(jacobian, cells)
    rows = model.project((fill.T.astype(np.float32) @ model.columns(cells).T).T)
    matrix = rows.T @ rows + prior.toarray()
    matrix[np.diag_indices_from(matrix)] += 1e-12 * matrix.trace()
    factor = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    nodes = scipy.linalg.cho_solve(factor, descent, check_finite=False)
    curvature = np.sum(jacobian.times(cells, fill @ nodes) ** 2) + nodes @ (prior @ nodes)
    return nodes * (descent @ nodes) / (curvature or 1)


def _iterative_solution(
    jacobian: Jacobian,
    cells: np.ndarray,
    fill: sp.csr_matrix,
    prior: sp.csr_matrix,
    descent: np.ndarray,
) -> np.ndarray:
    """Solve roughly by conjugate gradients, for a surface too large for a dense matrix."""

    def times(v: np.ndarray) -> np.ndarray:
        return fill.T @ jacobian.transposed(jacobian.times(cells, fill @ v), cells) + prior @ v

    diagonal = (fill.T @ jacobian.rough_lengths(cells)) ** 2 + prior.diagonal()
    hessian = LinearOperator(prior.shape, times, dtype=float)
    return cg(hessian, descent, M=sp.diags(1 / diagonal), maxiter=_ITERATIONS, rtol=1e-3)[0]
