"""Measuring the bodies, and saying what to distrust."""

import numpy as np
import pandas as pd
from scipy import ndimage

from .._fitting.objective import Objective
from .._numerics.arrays import r_squared
from .._numerics.levelset.bodies import Body
from .._numerics.levelset.grid import Grid

_COLUMNS = [
    *("volume", "susceptibility_volume", "easting", "northing", "elevation", "top", "bottom"),
    *("extent_east", "extent_north", "extent_vertical", "strike", "dip"),
]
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


def bounds(grid: Grid, phi: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and highest coordinates that the surface around `cells` reaches."""
    cells = cells[phi[cells] > 0]
    walls = grid.neighbours[cells] < 0
    reach = np.minimum(phi[cells, None], np.repeat(grid.spacing, 2) * np.where(walls, 0.5, 1))
    centres = grid.centres(cells)
    return (centres - reach[:, 0::2]).min(axis=0), (centres + reach[:, 1::2]).max(axis=0)


def tabulate(
    grid: Grid, phi: np.ndarray, bodies: list[Body], susceptibility: float, solids: dict[int, str]
) -> pd.DataFrame:
    """Return the table of `Result.bodies`. `solids` names the shape at a cell of each solid."""
    rows = []
    for body in bodies:
        centre, covariance = body.moments(grid)
        low, high = bounds(grid, phi, body.cells)
        volume = body.volume * grid.size**3
        attitude = _attitude(np.linalg.eigh(covariance)[1][:, 0])
        rows.append(
            [volume, susceptibility * volume, *centre, high[2], low[2], *high - low, *attitude]
        )
    table = pd.DataFrame(np.reshape(rows, (-1, len(_COLUMNS))), columns=_COLUMNS)
    table.insert(0, "body", np.arange(1, len(bodies) + 1))
    names = [[name for cell, name in solids.items() if cell in body.cells] for body in bodies]
    table["shape"] = [" + ".join(parts) or "free" for parts in names]
    return table


def _attitude(normal: np.ndarray) -> tuple[float, float]:
    """Return the strike and dip of a plane, by the right-hand rule."""
    east, north, up = normal if normal[2] >= 0 else -normal
    return (np.degrees(np.arctan2(east, north)) - 90) % 360, np.degrees(np.arccos(min(up, 1)))


def warnings_about(objective: Objective, phi: np.ndarray, bodies: list[Body]) -> list[str]:
    """Return, in plain words and with the remedy, what is wrong with a result."""
    grid, found = objective.grid, _about_fit(objective, len(bodies))
    across, along = np.linalg.eigvalsh(np.cov(objective.places[:, :2].T))
    if across < 1e-3 * along:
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
        if body.volume < 40 or thickness[body.cells].max() < 2:
            small.append(number)
    for numbers, verbs, text in (
        (sides, _TOUCH, _SIDE),
        (floor, _TOUCH, _FLOOR),
        (small, _BE, _SMALL),
    ):
        if numbers:
            found.append(f"{_name(numbers, *verbs)} {text}")
    return found


def _about_fit(objective: Objective, n_bodies: int) -> list[str]:
    residual, regional = objective.residual, objective.terms[0].simulation._regional
    size = np.sqrt(np.mean(residual**2))
    fit = r_squared(objective.observed - regional, objective.predicted - regional)
    coherent = objective.noise(residual).coherent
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
