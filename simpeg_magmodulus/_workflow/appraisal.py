"""Saying what to distrust."""

import numpy as np
from scipy import ndimage

from .._fitting.misfit import Misfit
from .._numerics.arrays import r_squared
from .._numerics.levelset.bodies import Body

_ONE_LINE = 1e-3  # ratio of the stations' variances across and along the survey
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
    """Return, in plain words and with the remedy, what is wrong with a result."""
    grid, found = misfit.grid, _about_fit(misfit, len(bodies))
    phi = misfit.state.level_set
    across, along = np.linalg.eigvalsh(np.cov(misfit.places[:, :2].T))
    if across < _ONE_LINE * along:
        found.append(
            "The stations lie along one line, so the data say little of the bodies' size or of "
            "where they lie beside it. Add the neighbouring lines."
        )
    if not bodies:
        found.append(
            "No body fills even half a cell: the anomalies are too weak for cells of this size at "
            "this susceptibility. Lower the susceptibility, or use smaller cells."
        )
    thickness = grid.to_vector(
        ndimage.distance_transform_cdt(np.pad(grid.to_array(phi > 0, False), 1), "taxicab")[
            1:-1, 1:-1, 1:-1
        ],
        0,
    )
    sides, floor, small = [], [], []
    for number, body in enumerate(bodies, 1):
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


def _about_fit(misfit: Misfit, n_bodies: int) -> list[str]:
    residual, regional = misfit.residual, misfit.state.regional
    size = np.sqrt(np.mean(residual**2))
    fit = r_squared(misfit.observed - regional, misfit.predicted - regional)
    coherent = misfit.noise(residual).coherent
    if coherent and (size > 1.4 or fit < 0.9):
        return [
            f"The data are not fitted: the residual is {size:.2g} standard deviations and "
            f"{1 - fit:.1%} of the anomaly's variance, and it is not random. Try another "
            "susceptibility, a finer or larger mesh, or another magnetization ('estimate')."
        ]
    if fit < 0.5:
        return [
            f"The data are not fitted: the bodies explain only {max(fit, 0):.0%} of the anomaly's "
            "variance and the rest looks like noise. Check the data and the susceptibility."
        ]
    if size > 1.4:
        return [
            f"The data are not fitted to their uncertainties: the residual is {size:.2g} standard "
            "deviations. It looks random, so the uncertainties are probably too tight: raise them. "
            "If they are right, there are sources finer than the cells."
        ]
    if coherent and size < 0.85 and n_bodies > 5:
        return [
            f"The fit is closer than the uncertainties ask ({size:.2g} standard deviations), and "
            f"takes {n_bodies} bodies. The small and the deep ones may only stand in for weakly "
            "magnetic rock, levelling errors or a curved regional. Trust those that an ensemble "
            "finds in every member."
        ]
    return []


def _name(numbers: list[int], singular: str, plural: str) -> str:
    if len(numbers) == 1:
        return f"Body {numbers[0]} {singular}"
    more = f" and {len(numbers) - 8} more" if len(numbers) > 8 else ""
    return f"Bodies {', '.join(map(str, numbers[:8]))}{more} {plural}"
