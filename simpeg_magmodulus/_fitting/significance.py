"""How much each body is needed: the root of the rise in misfit if it were gone."""

import numpy as np
from scipy.spatial import KDTree

from .._numerics.levelset.bodies import Body
from .jacobian import Jacobian
from .misfit import Misfit
from .patches import Discount, PatchModel

_DEGREE = 3  # of the polynomials by which a body may deform to stand in for another
_MOST_BODIES, _MOST_CELLS = 30, 30_000  # beyond these, weighing bodies one by one takes minutes
_GROUPS = 6  # of bodies whose fields are computed together, when there are many


def is_drilled(misfit: Misfit, body: Body) -> bool:
    """Return whether a drill hole shows that a body is there."""
    return bool(np.isin(body.cells, misfit.state.inside).any())


def weigh(misfit: Misfit, least: float) -> dict[int, float]:
    """Return each body's squared significance, by label, in noise variances.

    Bodies are tried from the smallest up. The larger ones may deform to stand in, and those that
    fall short of `least` count as gone.
    """
    bodies = misfit.bodies()
    if not bodies:
        return {}
    if len(bodies) > _MOST_BODIES or sum(len(body.cells) for body in bodies) > _MOST_CELLS:
        return _weigh_apart(misfit, bodies)
    model = PatchModel(Jacobian(misfit), np.concatenate([body.cells for body in bodies]))
    modes = [model.deformations(body, _DEGREE) for body in bodies[:-1]]
    residual, gains = model.residual, {}
    for place, body in reversed(list(enumerate(bodies))):
        allow, effect = (
            Discount(modes[:place], len(residual), model.variance),
            model.effect([body]),
        )
        own = allow(effect)
        gains[body.label] = _gain(own @ own, own @ allow(residual))
        if gains[body.label] < least and not is_drilled(misfit, body):
            residual = residual - effect
    return gains


def _gain(energy: float, excess: float) -> float:
    """Return the fall in misfit from a body of the best size.

    `energy` is the squared length of its field, and `excess` that field dotted with the residual.
    """
    return float(max(energy - excess, 0) ** 2 / (energy or 1))


def _weigh_apart(misfit: Misfit, bodies: list[Body]) -> dict[int, float]:
    """Weigh many bodies a group at a time, each by the data that are nearest it in its group."""
    jacobian, gains = Jacobian(misfit), dict[int, float]()
    residual = jacobian.project(misfit.residual)
    variance = misfit.noise(residual).variance
    centres = np.array([body.moments(misfit.grid)[0] for body in bodies])
    groups = np.full(len(bodies), -1)
    for place, near in enumerate(KDTree(centres).query(centres, np.arange(2, 3 * _GROUPS))[1]):
        taken = groups[near[near < len(bodies)]].tolist()
        groups[place] = max(range(_GROUPS), key=lambda g: taken.index(g) if g in taken else np.inf)
    for group in np.unique(groups):
        members = [body for body, own in zip(bodies, groups, strict=True) if own == group]
        cells = np.concatenate([body.cells for body in members])
        order = np.argsort(cells)
        field = jacobian.times(
            cells[order], np.concatenate([body.filled for body in members])[order]
        )
        outline = np.concatenate([body.cells[:: 1 + len(body.cells) // 50] for body in members])
        owners = misfit.state.labels[outline][
            KDTree(misfit.grid.centres(outline)).query(misfit.places)[1]
        ]
        size = max(body.label for body in members) + 1
        energies, excesses = (np.bincount(owners, field * v, size) for v in (field, residual))
        gains |= {b.label: _gain(energies[b.label], excesses[b.label]) / variance for b in members}
    return gains
