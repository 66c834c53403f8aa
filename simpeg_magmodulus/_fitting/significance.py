"""How much each body is needed: the root of the rise in misfit if it were gone."""

import numpy as np
from scipy.spatial import KDTree

from .._numerics.levelset.bodies import Body
from .background import Background
from .jacobian import Jacobian
from .misfit import Misfit
from .patches import Discount, PatchModel, is_compact

DEGREE = 3  # of the polynomials by which a body may deform to stand in for another
_GROUPS = 6  # of bodies whose fields are computed together, when there are many
# Against a background a body needs ten standard deviations. Rock is log-normal and has units, so
# the strongest patches of a host reach about that, where a Gaussian one would stop near five.
LEAST_IN_GROUND, _LEAST_IN_NOISE = 100.0, 25.0
# A body on the mesh's floor or side, and this share of the survey's width from every station, is
# where a regional's sources are. A survey holds too few such broad waves to learn how strong they
# get, so that body needs this many times the gain.
_REMOTE, _REMOTE_FACTOR = 0.1, 25
_SAMPLE = 2000  # stations and cells, for that distance


def least_gain(misfit: Misfit, against_noise: float) -> float:
    """Return the gain that a body needs, given what it needs against white noise."""
    return against_noise if misfit.linear.factor is None else max(against_noise, LEAST_IN_GROUND)


def eased(least: float, background: Background | None, weighted: np.ndarray) -> float:
    """Return the gain that a weighted anomaly needs, to stand out from the ground by `least`.

    Errors in position have no strong patches, so against them it needs only what noise asks.
    """
    share = 1.0 if background is None else background.ground_share(weighted)
    return max(least * share, min(least, _LEAST_IN_NOISE))


def least_for(misfit: Misfit, body: Body, least: float) -> float:
    """Return `least`, eased for a body's own anomaly."""
    background = misfit.linear.background
    if background is None or not any(own.position_errors for own in background.channels):
        return least
    chi = misfit.map.susceptibility * body.filled
    own = [d.layout.measure(d.forward.field(body.cells, chi)) for d in misfit.datasets]
    return eased(least, background, misfit.weights * np.concatenate(own))


def needed(misfit: Misfit, body: Body, least: float) -> float:
    """Return the gain that this body needs, where an ordinary one needs `least`."""
    grid = misfit.grid
    if np.isin(body.cells, misfit.state.inside).any():
        return -np.inf
    least = least_for(misfit, body, least)
    at, last = grid.indices[body.cells], np.subtract(grid.mask.shape[:2], 1)
    if misfit.linear.factor is None or not (np.any(at == 0) or np.any(at[:, :2] == last)):
        return least
    stations = misfit.places[:: 1 + len(misfit.places) // _SAMPLE]
    distance = KDTree(stations).query(grid.centres(body.cells[:: 1 + len(at) // _SAMPLE]))[0].min()
    remote = distance > _REMOTE * np.ptp(stations[:, :2], axis=0).max()
    return least * (_REMOTE_FACTOR if remote else 1)


def weigh(misfit: Misfit, least: float) -> dict[int, float]:
    """Return each body's squared significance, by label, in noise variances.

    Bodies are tried from the smallest up. The larger ones may deform to stand in, and those that
    fall short of what is `needed` count as gone.
    """
    bodies = misfit.bodies()
    if not bodies:
        return {}
    if not is_compact(bodies):
        return _weigh_apart(misfit, bodies)
    model = PatchModel(Jacobian(misfit), np.concatenate([body.cells for body in bodies]))
    modes = [model.deformations(body, DEGREE) for body in bodies[:-1]]
    residual, gains = model.residual, {}
    for place, body in reversed(list(enumerate(bodies))):
        allow, effect = (
            Discount(modes[:place], len(residual), model.variance),
            model.effect([body]),
        )
        own = allow(effect)
        gains[body.label] = _gain(own @ own, own @ allow(residual))
        if gains[body.label] < needed(misfit, body, least):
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
