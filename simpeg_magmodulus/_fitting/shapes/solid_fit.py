"""Fitting simple solids to the data and to drill holes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from ..._numerics.levelset.grid import Grid
from ..._numerics.shapes.solids import NUDGE, Family, nudged
from ..patches import Allowance, PatchModel

# A drilled cell's centre should be this many cells on its side of the surface, give or take.
_MARGIN, _SLACK = 0.45, 0.05
# Prior odds of e to 1 against corners: where the data cannot tell, a round solid errs less.
_CORNERS = 2.0


@dataclass(frozen=True, eq=False)
class Solid:
    """A family's member, and the drilled cells that it must hold."""

    family: Family
    parameters: np.ndarray
    drilled: np.ndarray

    def penalties(self, grid: Grid, parameters: np.ndarray, outside: np.ndarray) -> np.ndarray:
        """Return departures from the prior and the drill holes, for each row of parameters."""
        departures = [self.family.prior() * parameters]
        for sign, cells in (1, self.drilled), (-1, outside):
            if len(cells):
                depths = sign * self.family.depths(grid, parameters, cells)
                departures.append(np.maximum(_MARGIN - depths, 0) / _SLACK)
        return np.hstack(departures)


class Fit(NamedTuple):
    """Fitted solids, their data misfit, and minus twice the logarithm of their evidence."""

    solids: list[Solid]
    misfit: float
    score: float


def fit_solids(
    grid: Grid,
    model: PatchModel,
    allow: Allowance,
    rest: np.ndarray,
    solids: list[Solid],
    outside: np.ndarray,
) -> Fit:
    """Fit solids together to cancel the residual `rest`, keeping clear of the cells `outside`.

    The evidence is Laplace's approximation, which charges for every parameter that the data had
    to pin down.
    """
    first = np.concatenate([solid.parameters for solid in solids])
    cuts = np.cumsum([len(solid.parameters) for solid in solids])[:-1]
    spreads = np.concatenate([solid.family.spreads for solid in solids])

    def each(change: np.ndarray) -> list[tuple[Solid, np.ndarray]]:
        return list(zip(solids, np.split(first + spreads * change, cuts), strict=True))

    def residual(change: np.ndarray) -> np.ndarray:
        effect = model.effect([solid.family.body(grid, p) for solid, p in each(change)])
        penalties = [solid.penalties(grid, p[None], outside)[0] for solid, p in each(change)]
        return np.concatenate([allow(rest + effect), *penalties])

    def jacobian(change: np.ndarray) -> np.ndarray:
        columns = [model.times(*solid.family.derivative(grid, p)) for solid, p in each(change)]
        penalties = [solid.penalties(grid, nudged(p), outside) for solid, p in each(change)]
        slopes = block_diag(*[(rows[1:] - rows[0]).T / NUDGE for rows in penalties])
        return np.vstack([allow(np.hstack(columns)), slopes]) * spreads

    found = least_squares(residual, 0 * first, jacobian, max_nfev=60, ftol=1e-5, xtol=1e-4)
    flat = np.concatenate([solid.family.prior() == 0 for solid in solids])
    occam = np.linalg.slogdet(found.jac.T @ found.jac + np.diag(flat))[1]
    occam += _CORNERS * sum(not solid.family.round for solid in solids)
    fitted = [replace(solid, parameters=p) for solid, p in each(found.x)]
    return Fit(fitted, float(np.sum(found.fun[: len(rest)] ** 2)), 2 * found.cost + occam)
