"""Choosing between the bodies that the data hardly shape, and a ball for each compact object."""

import numpy as np

from ..._numerics.sensitivity.geometry import angles
from ..._numerics.shapes.solids import Solid
from ..labels import new_label
from ..misfit import Misfit
from ..objects import LEAST_IN_GROUND, ObjectSearch, residual_of
from ..patches import SHAPELESS
from ..state import BodyState
from .adoption import adopt, exact_field
from .fit import PRESENCE, Member

_DIM = 100  # standard deviations, below which a body's shape may be only the ground's


def choose_balls(misfit: Misfit) -> bool:
    """Put balls of any direction in place of the small and dim bodies, if that is more probable.

    Each side gets the background that suits it, and pays for that and for each body. Return
    whether the state changed.
    """
    state, (dataset,), grid = misfit.state, misfit.datasets, misfit.grid
    bodies, records, chi = misfit.bodies(), misfit.state.bodies, misfit.map.susceptibility
    fields = {body: exact_field(misfit, dataset, body) for body in bodies}
    variance = misfit.noise(misfit.residual).variance
    kept = []
    for body, field in fields.items():
        shape = records[body.label].shape
        own = misfit.linear.whiten(misfit.weights * dataset.layout.measure(field))
        if (shape and shape.is_thin) or (
            body.volume >= SHAPELESS and own @ own > _DIM**2 * variance
        ):
            kept.append(body)
    search = ObjectSearch(
        misfit,
        sum((fields[body] for body in kept), np.zeros_like(dataset.field)),
        np.vstack([np.zeros((0, 3)), *(grid.centres(body.cells) for body in kept)]),
        chi * dataset.layout.field[0] / (1 + (dataset.forward.grid is not None) * chi / 3),
    )
    cost, more = search.run(LEAST_IN_GROUND), len(kept) + len(search.dipoles) - len(bodies)
    if not len(search.dipoles):
        return False
    if cost + PRESENCE * more >= residual_of(misfit, dataset.field).cost:
        return False
    state.memory.get("background", {}).pop("units", None)  # which the dipoles did without
    members = [Member(shape, b.label) for b in kept if (shape := records[b.label].shape)]
    radii = search.radii(search.dipoles)
    for dipole, radius, turn in zip(search.dipoles, radii, search.turns, strict=True):
        records[label := new_label(state)] = BodyState(
            magnetization=angles(dipole[3:]), direction_error=turn
        )
        members.append(
            Member(Solid(np.r_[dipole[:3], np.log(radius / grid.size)], grid.size), label)
        )
    adopt(misfit, [body for body in kept if records[body.label].shape is None], members)
    return True
