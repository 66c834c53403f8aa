"""A Gauss-Newton step for the surface of a level set."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from .._numerics.levelset.equations import heaviside_derivative
from .._numerics.levelset.front import Front
from .._numerics.levelset.operators import coarse_basis, stiffness
from .jacobian import Jacobian
from .misfit import Misfit
from .octree import outline
from .patches import PatchModel
from .tension import Tension

_BAND = 1.5  # cells each side of the surface that move with it
_MOST_NODES = 1800  # for a dense factorization
_REFOCUS = 4  # epochs for which the patches are kept, as whitening them takes long
_ITERATIONS = 10  # of conjugate gradients, without it
# Nodes are 3 cells apart on a surface of this many cells, else 2: a small one needs the detail,
# and a large one goes to conjugate gradients, whose cost does not depend on the nodes.
_COARSE_SURFACES = 600, 8000
_SMOOTHING = 0.01  # explicit H1 step on the wrinkles that the coarse nodes cannot see
# Damping, in noise variances: it starts cautious, and changes by a bounded factor an epoch.
_FIRST_DAMPING, _DAMPING_RANGE, _DAMPING_CHANGE = 30.0, (3e-3, 1e6), (0.3, 3.0)
_SHIFT_DAMPING = 0.03  # of that on bending, so that a body moves as a whole more easily
_DEPTH_RELIEF = 0.25  # damping falls as this power of sensitivity, which frees deep surfaces
_RIDGE = 0.01, 1e-4  # shares of the diagonal and of the damping, for nodes that touch few cells
_MOST_OF_SURFACE = 0.95  # the step is scaled by this quantile of the move; the rest is clipped
_FARTHEST = 1.25  # cells, to stay within the band
_SHORTEST = 0.25  # of a step. Some of what it misses is the redistancing's, however short it is
_SWEEPS = 3  # of that
# The trial on the cells cannot see a modulus or demagnetization bend the data.
# A step that multiplies the misfit by more than this went beyond where the data are linear. The
# trust in later steps then changes by the first factor, and otherwise by the second.
OVERSHOT, _TRUST_CHANGE = 1.5, (0.5, 1.1)


@dataclass
class NewtonStep:
    """One linearly implicit step of Eq. 8 on all the data.

    The move is smooth: it is interpolated from nodes a few cells apart. Its damping, the inverse
    of the time step, adapts so that the surface asks to move about `reach` cells, or less for a
    while after a step that overshot. Each is first tried on the cells, and shortened if what its
    slope does not foresee would cost over half of its gain.
    """

    reach: float

    def epoch(self, misfit: Misfit, front: Front, tension: Tension) -> None:
        """Take the step, and adapt the damping."""
        if misfit.map.width == 0:
            raise ValueError("Newton steps need a derivative: give LevelSetMap a width above 0.")
        memory = misfit.state.memory.setdefault("NewtonStep", {"damping": _FIRST_DAMPING})
        state, variance = misfit.state, misfit.noise(misfit.residual).variance
        if state.epoch % _REFOCUS == 0 or state.last_edit == state.epoch or "focus" not in memory:
            memory["focus"] = outline(misfit.grid, front.filled(misfit.map.width)[0])
        value, edited = misfit.progress, state.last_edit == state.epoch
        overshot = not edited and value > OVERSHOT * memory.get("misfit", np.inf)
        trust = memory.get("trust", 1.0)
        if overshot:  # that step may have been far shorter than it was allowed to be
            trust = min(trust, memory.get("asked", np.inf) / self.reach or trust)
        trust = min(trust * _TRUST_CHANGE[not overshot], 1.0)
        memory.update(misfit=value, trust=trust)
        reach, damping = trust * self.reach, memory["damping"] * variance
        asked = self._move(misfit, front, tension, reach, damping, memory["focus"])
        memory["asked"], factor = asked, np.clip(asked / reach, *_DAMPING_CHANGE)
        memory["damping"] = float(np.clip(memory["damping"] * factor, *_DAMPING_RANGE))

    def _move(
        self,
        misfit: Misfit,
        front: Front,
        tension: Tension,
        reach: float,
        damping: float,
        focus: np.ndarray,
    ) -> float:
        """Move the surface, and return how many cells most of it asked to move."""
        grid = misfit.grid
        band = front.band(_BAND * grid.spacing.max())
        slope = grid.size * heaviside_derivative(front.phi[band], misfit.map.width)
        slope[np.isin(band, np.r_[front.inside, front.outside])] = 0
        ramp = np.flatnonzero(slope)
        if not len(ramp):
            return 0.0
        cells = band[ramp]
        coarse = _COARSE_SURFACES[0] < len(cells) < _COARSE_SURFACES[1]
        basis = coarse_basis(grid, band, 3 if coarse else 2)
        fill = sp.diags(slope[ramp]) @ basis[ramp]
        prior = _prior(misfit, band, basis, tension, damping)
        laplacian = front.differences(band, slope)[1]
        force = grid.size * tension.force(front, band, laplacian)

        jacobian = Jacobian(misfit)
        descent = fill.T @ (force[ramp] - jacobian.transposed(misfit.residual, cells))
        system = jacobian, cells, fill, prior, descent
        if basis.shape[1] <= _MOST_NODES:
            nodes = _dense_solution(*system, focus if len(focus) else cells)
        else:
            nodes = _iterative_solution(*system)
        asked = float(np.quantile(np.abs((basis @ nodes)[ramp]), _MOST_OF_SURFACE))
        share = reach / max(asked, reach)
        step = np.clip(share * (basis @ nodes), -_FARTHEST, _FARTHEST)
        missed = _missed(jacobian, front, band, step, slope)
        step *= _shortening(float(descent @ nodes), share, missed)
        wrinkles = laplacian - basis @ (basis.T @ laplacian / (basis.T @ np.ones(len(band))))
        step += _SMOOTHING * grid.spacing.min() ** 2 / grid.size * wrinkles
        front.move(band, grid.size * step, _SWEEPS)
        return asked


def _missed(
    jacobian: Jacobian, front: Front, band: np.ndarray, step: np.ndarray, slope: np.ndarray
) -> float:
    """Return the squared length of the change in the residual that a step's slope does not foresee.

    Cells fill and empty as the surface passes, so the field is not linear in a long move.
    """
    grid, width = front.grid, jacobian.misfit.map.width
    trial, change = Front(grid, front.phi, front.inside, front.outside), np.zeros(grid.n_cells)
    trial.move(band, grid.size * step, _SWEEPS)
    for sign, (cells, filled) in (1, trial.filled(width)), (-1, front.filled(width)):
        change[cells] += sign * filled
    change[band] -= slope * step
    cells = np.flatnonzero(change)
    return float(np.sum(jacobian.times(cells, change[cells]) ** 2)) if len(cells) else 0.0


def _shortening(gain: float, share: float, missed: float) -> float:
    """Return the largest factor, up to 1, with which a step keeps half of the gain that it hopes.

    It is a `share` of one that hopes for `gain`. What it `missed` goes as the fourth power.
    """
    factors = np.linspace(_SHORTEST, 1, 16)
    excess = missed * factors**3 - gain * share * (2 - share * factors) / 2
    return float(np.interp(0, excess, factors))


def _prior(
    misfit: Misfit, band: np.ndarray, basis: sp.csr_matrix, tension: Tension, damping: float
) -> sp.csr_matrix:
    """Return the Hessian of the tension and the damping, by the nodes' moves."""
    grid, sensitivity = misfit.grid, misfit.sensitivity[band]
    matrix, taut = grid.size**2 * stiffness(grid, band), np.sqrt(tension.at(band))
    seen = np.sqrt(damping) * (sensitivity / sensitivity.max()) ** _DEPTH_RELIEF
    i, j = matrix.tocoo().coords
    damped = seen[i] * seen[j] * (matrix.data + _SHIFT_DAMPING * (i == j))
    matrix.data = taut[i] * taut[j] * matrix.data + damped
    # The band is several cells thick, and the data act on one: scale its terms to match.
    thickness = 2 * _BAND * grid.spacing.max() / grid.size
    prior = basis.T.tocsr() @ (matrix @ basis) / thickness
    return prior + sp.diags(_RIDGE[0] * prior.diagonal() + _RIDGE[1] * damping)


def _dense_solution(
    jacobian: Jacobian,
    cells: np.ndarray,
    fill: sp.csr_matrix,
    prior: sp.csr_matrix,
    descent: np.ndarray,
    focus: np.ndarray,
) -> np.ndarray:
    """Solve with the Hessian of patches around `focus`; take the length from all the data."""
    model, entries = PatchModel(jacobian, focus), prior.tocoo()
    matrix = model.hessian((fill.T.astype(np.float32) @ model.columns(cells).T).T)
    matrix[entries.coords] += entries.data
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
