"""What the bodies would leave of the data if their surfaces were free to bend.

Bodies are never quite right, and their misfit can pass for a background or for one more body. So
the cells around each surface get random changes of fill, whose size the evidence sets.
"""

import numpy as np
from scipy import ndimage, special

from .jacobian import Jacobian
from .misfit import Misfit
from .patches import PatchModel

_REACH = 2  # cells on each side of a surface
_MOST_CELLS = 1200  # which stand for all of those
_SIZES = np.geomspace(1e-3, 1e12, 150)  # variances of the strongest change, over the noise's


def finds_background(misfit: Misfit) -> bool:
    """Return whether the evidence finds more than white noise, once the surfaces may bend.

    The background is left as it was if so, and otherwise is forgotten.
    """
    learned = misfit.state.memory["background"]
    former = dict(learned)
    for key in "variances", "since":
        learned.pop(key, None)
    misfit.reweigh()
    misfit.fit_regional()
    if misfit.may_have_background():
        misfit.learn_background(beyond_bending(misfit))
    if misfit.background_age < 0:
        return False
    learned.clear()
    learned.update(former)
    misfit.reweigh()
    misfit.fit_regional()
    return True


def beyond_bending(misfit: Misfit) -> np.ndarray:
    """Return the weighted residual, less what the surfaces would most probably explain."""
    residual, around = misfit.weighted_residual, _around_surfaces(misfit)
    # A sample by each cell's own number changes little when the surfaces do.
    cells = around[around * (5**0.5 - 1) / 2 % 1 * len(around) < _MOST_CELLS]
    if not len(cells):
        return residual
    model = PatchModel(jacobian := Jacobian(misfit), around)
    columns = model.project(model.columns(cells).astype(float))
    # A cell can change by no more than its whole fill.
    fills = random_coefficients(columns, -model.residual, len(around) / len(cells))
    change = jacobian.weighted(cells, fills)
    linear, whiten = misfit.linear.weighted(misfit.weights), misfit.linear.whiten
    return residual + change - linear @ np.linalg.lstsq(whiten(linear), whiten(change))[0]


def random_coefficients(columns: np.ndarray, values: np.ndarray, most: float) -> np.ndarray:
    """Return the posterior mean of the coefficients with which columns and noise make `values`.

    Both are white. Their variances are unknown, and the coefficients' is under `most`.
    """
    is_wide = len(columns) < len(columns.T)
    squares, modes = np.linalg.eigh(columns @ columns.T if is_wide else columns.T @ columns)
    if not (squares[-1] > 0 and values.any()):
        return np.zeros(len(columns.T))
    seen = squares > squares[-1] / _SIZES[-1]
    squares, modes = squares[seen], modes[:, seen]
    modes = modes if is_wide else columns @ modes / np.sqrt(squares)
    parts, variances = values @ modes, 1 + np.outer(_SIZES, squares / squares[-1])
    noises = (np.sum((values - modes @ parts) ** 2) + parts**2 @ (1 / variances).T) / len(values)
    costs = len(values) * np.log(noises) + np.log(variances).sum(axis=1)
    costs[1:][(_SIZES * noises)[1:] > most * squares[-1]] = np.inf
    return modes @ (parts * (special.softmax(-costs / 2) @ (1 - 1 / variances)) / squares) @ columns


def _around_surfaces(misfit: Misfit) -> np.ndarray:
    """Return the cells near the bodies' surfaces, and near targets that the cells have lost."""
    grid, filled = misfit.grid, misfit.filled
    touched = filled > 0
    for cells, _ in misfit.state.memory.get("background", {}).get("targets", ()):
        touched[cells] = True
    near = ndimage.binary_dilation(grid.to_array(touched, False), iterations=_REACH)
    deep = ndimage.binary_erosion(grid.to_array(filled >= 1, False), iterations=_REACH)
    return np.flatnonzero(grid.to_vector(near & ~deep, False))
