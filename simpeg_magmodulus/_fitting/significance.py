"""How much each body is needed: the root of the rise in misfit if it were gone."""

import numpy as np

from .._numerics.levelset.bodies import Body
from .._numerics.levelset.grid import Grid
from .jacobian import Jacobian
from .misfit import Misfit
from .patches import PatchModel

_DEGREE = 3  # of the polynomials by which a body may deform to stand in for another
_LOT = 30  # bodies that share patches of stations, which would else grow too coarse to tell them


def is_drilled(misfit: Misfit, body: Body) -> bool:
    """Return whether a drill hole shows that a body is there."""
    return bool(np.isin(body.cells, misfit.state.inside).any())


def strays(misfit: Misfit) -> list[Body]:
    """Return the bodies that meet none of the posterior's targets."""
    targets = misfit.state.memory.get("background", {}).get("targets", ())
    cells = np.concatenate([np.zeros(0, int), *(cells for cells, _ in targets)])
    return [body for body in misfit.bodies() if not np.isin(body.cells, cells).any()]


def stray_price(misfit: Misfit, significance: float) -> float:
    """Return the squared significance that a body needs, if the posterior has not found it.

    It may be a patch of the ground. So the price rises as that hides more of the bodies, and
    without bound as more of the climbs find pieces of host rock. White noise leaves it as it is.
    """
    trust = 1 - misfit.beds
    if trust and "targets" in misfit.state.memory.get("background", {}):
        trust *= misfit.linear.errors.clarity(misfit.weights * misfit.anomaly)
    return significance / trust if trust else np.inf


def weigh(misfit: Misfit, least: float) -> dict[int, float]:
    """Return each body's squared significance, by label, in noise variances.

    Bodies are tried from the smallest up. The larger ones of their lot may deform to stand in, and
    those that fall short of `least` count as gone.
    """
    jacobian, gains = Jacobian(misfit), dict[int, float]()
    for lot in _lots(misfit.grid, misfit.bodies()):
        model = PatchModel(jacobian, np.concatenate([body.cells for body in lot]))
        residual, deviation = model.residual, np.sqrt(model.variance)
        modes = [model.deformations(body, _DEGREE) / deviation for body in lot[:-1]]
        ends = np.cumsum([0, *(own.shape[1] for own in modes)])
        # The leading columns of this basis serve for the leading modes alone.
        columns = np.hstack([np.zeros((len(residual), 0)), *modes])
        basis = np.linalg.qr(np.vstack([columns, np.eye(ends[-1])]))[0][: len(residual)]
        for body, end in zip(lot[::-1], ends[::-1], strict=True):
            effect = model.effect([body])
            own = (effect - basis[:, :end] @ (effect @ basis[:, :end])) / model.variance
            gains[body.label] = _gain(own @ effect, own @ residual)
            if gains[body.label] < least and not is_drilled(misfit, body):
                residual = residual - effect
    return gains


def _lots(grid: Grid, bodies: list[Body]) -> list[list[Body]]:
    """Return the bodies in lots of neighbours, each in the order given."""
    if len(bodies) <= _LOT:
        return [bodies] if bodies else []
    centres = np.array([body.moments(grid)[0] for body in bodies])
    order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
    halves = ([bodies[k] for k in np.sort(half)] for half in np.array_split(order, 2))
    return [lot for half in halves for lot in _lots(grid, half)]


def _gain(energy: float, excess: float) -> float:
    """Return the fall in misfit from a body of the best size.

    `energy` is the squared length of its field, and `excess` that field dotted with the residual.
    """
    return float(max(energy - excess, 0) ** 2 / (energy or 1))
