"""Whether the data fix the bottom of a body."""

import numpy as np
from scipy.spatial import KDTree

from ..._numerics.levelset.bodies import Body
from ..._numerics.shapes.dipoles import Sensors
from ..jacobian import Jacobian
from ..misfit import Misfit
from ..patches import Discount, PatchModel
from .fit import GRADIENT_STEP, magnet_of

_SEEN = 9.0  # noise variances: three standard deviations
_MOST_BODIES = 30  # the largest are tested; the others are too small to have a bottom of their own


def open_below(misfit: Misfit, bodies: list[Body]) -> np.ndarray:
    """Return whether each body reaches the mesh's floor, or could be twice as deep unnoticed.

    The lowest third of the body is repeated below it three times, along its plunge, while all the
    bodies may deform smoothly to hide that. A barren hole through that root rules it out.
    """
    grid, tested = misfit.grid, bodies[:_MOST_BODIES]
    found = np.array([grid.indices[body.cells, 2].min() == 0 for body in bodies], bool)
    if not bodies:
        return found
    model = PatchModel(Jacobian(misfit), np.concatenate([body.cells for body in tested]))
    modes = [model.deformations(body, 2) * body.filled.mean() for body in tested]
    allow = Discount(modes, len(model.residual), model.variance)
    step = GRADIENT_STEP * grid.size
    sensors = [Sensors(model.centres[span], model.axes[span], step) for span in model.spans]
    barren = KDTree(grid.centres(misfit.state.outside))
    for k, body in enumerate(tested):
        points = grid.centres(body.cells)
        centre, covariance = body.moments(grid)
        third = np.sqrt(12 * covariance[2, 2]) / 3
        lowest = np.clip(0.5 + (centre[2] - third / 2 - points[:, 2]) / grid.spacing[2], 0, 1)
        down, shares = third * covariance[2] / covariance[2, 2], np.tile(lowest * body.filled, 3)
        below = np.vstack([points - n * down for n in (1, 2, 3)])
        if barren.query(below[shares >= shares.max() / 2], p=np.inf)[0].min() <= grid.size / 2:
            continue
        fields = []
        for dataset, part in zip(misfit.datasets, sensors, strict=True):
            moment = magnet_of(misfit, dataset.forward, body.label).applied * grid.size**3
            fields.append(part.field(np.c_[below, np.outer(shares, moment)][shares > 0]))
        root = allow(model.project(np.concatenate(fields)))
        found[k] |= root @ (root + 2 * allow(model.residual)) < _SEEN
    return found
