"""Saying what to distrust."""

import numpy as np
from scipy import ndimage

from ..._fitting.misfit import Misfit
from ..._numerics.levelset.bodies import Body
from ..stations.coverage import is_profile

_FEW_CELLS = 40  # a body of fewer has no shape to trust
_TOUCH, _BE = ("touches", "touch"), ("is", "are")
_SIDE = (
    "the side of the mesh. Either the source lies partly outside it, or the susceptibility is too "
    "low: widen the mesh and the window, or raise the susceptibility."
)
_FLOOR = (
    "the floor of the mesh. Either the susceptibility is too low or the mesh is too shallow: "
    "raise the susceptibility, or deepen the mesh."
)
_SMALL = (
    "only a few cells across, so trust the position and susceptibility × volume but not the "
    "shape. Use smaller cells, or a lower susceptibility if the rocks allow."
)


def warnings_about(misfit: Misfit, bodies: list[Body]) -> list[str]:
    """Return, in plain words and with the remedy, what is wrong with the survey and the bodies."""
    grid, found = misfit.grid, list[str]()
    phi = misfit.state.level_set
    if is_profile(misfit.places):
        found.append(
            "The stations lie along one line, so the data say little of the bodies' size or of "
            "where they lie beside it. Add the neighbouring lines."
        )
    thickness = grid.to_vector(
        ndimage.distance_transform_cdt(np.pad(grid.to_array(phi > 0, False), 1), "taxicab")[
            1:-1, 1:-1, 1:-1
        ],
        0,
    )
    sides, floor, small = [], [], []
    for number, body in enumerate(bodies, 1):
        shape = misfit.state.bodies[body.label].shape
        if shape is not None and thickness[body.cells].max() < 1 + 2 * shape.is_thin:
            continue  # cells neither limit nor resolve a thin sheet
        indices = grid.indices[body.cells[phi[body.cells] > 0]]
        if np.any((indices[:, :2] == 0) | (indices[:, :2] == np.subtract(grid.mask.shape[:2], 1))):
            sides.append(number)
        if indices[:, 2].min() == 0:
            floor.append(number)
        if body.volume < _FEW_CELLS or thickness[body.cells].max() < 2:
            small.append(number)
    for numbers, verbs, text in (
        (sides, _TOUCH, _SIDE),
        (floor, _TOUCH, _FLOOR),
        (small, _BE, _SMALL),
    ):
        if numbers:
            found.append(f"{_name(numbers, *verbs)} {text}")
    return found


def _name(numbers: list[int], singular: str, plural: str) -> str:
    if len(numbers) == 1:
        return f"Body {numbers[0]} {singular}"
    more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
    return f"Bodies {', '.join(map(str, numbers[:8]))}{more} {plural}"
