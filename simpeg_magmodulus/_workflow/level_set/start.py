"""A start from the data: a quick voxel inversion on coarse cells, condensed into bodies."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.optimize import minimize
from skimage.segmentation import watershed

from ..._basics.checks import check_finite
from ..._numerics.arrays import block_means, dot
from ..._numerics.levelset.grid import Grid
from ..._numerics.sensitivity.choice import working_engine
from ..._numerics.sensitivity.geometry import Geometry
from ..._numerics.sensitivity.weights import sensitivity
from ..._parts.maps import LevelSetMap
from ..._parts.optimization import check_surface

#: How strongly each kind of start leans toward the cells that the data see least.
STYLES = {"data": 1.0, "shallow": 0.75, "deep": 1.2}
_ITERATIONS = 50
_MOST_CELLS = 150_000


def voxel_start(
    grid: Grid,
    stations: np.ndarray,
    modulus: np.ndarray,
    weights: np.ndarray,
    moments: Callable[[np.ndarray], np.ndarray],
    style: str = "data",
) -> np.ndarray:
    """Return a level set of bodies that roughly explain modulus data.

    `moments` gives the magnetization that a body would have at (n, 3) points, as one vector or n:
    its direction times susceptibility times the field.
    """
    size = grid.size * max(
        2 if grid.mask.sum() > 8000 else 1, np.cbrt(grid.mask.sum() / _MOST_CELLS)
    )
    factors = np.maximum(1, np.round(size / grid.spacing)).astype(int)
    shape = -(-np.array(grid.mask.shape) // factors)
    overhang = shape * factors - grid.mask.shape
    mask = np.pad(grid.mask, [(n, 0) for n in overhang], mode="edge")
    share = mask.reshape(np.column_stack([shape, factors]).ravel()).mean(axis=(1, 3, 5))
    cells = np.flatnonzero((share > 0.51 * share.max()).ravel("F"))

    stations, modulus, weights = block_means(stations, modulus, weights, 0.75 * size)
    # The descent magnifies the last bits of its input. Freed of units and rounded, that input is
    # the same for the same problem at any scale.
    stations = (stations - [edge[-1] for edge in grid.edges]) / size
    stations, modulus, weights, steps = (
        values.astype(np.float32).astype(float)
        for values in (stations, modulus, weights / weights.max(), factors * grid.spacing / size)
    )
    edges = [step * np.arange(-n, 1) for step, n in zip(steps, shape, strict=True)]
    rough = sensitivity(stations, weights, edges).ravel("F")[cells] ** STYLES[style]
    coarse = np.zeros(shape.prod())
    places = np.column_stack(np.unravel_index(cells, shape, order="F")) - shape + 0.5
    full = moments([edge[-1] for edge in grid.edges] + places * factors * grid.spacing)
    geometry = Geometry(stations, tuple(edges), cells, np.atleast_2d(full)[0])
    coarse[cells] = _invert(geometry, full, modulus, weights, rough)
    filled = coarse.reshape(shape, order="F")
    for axis in range(3):
        filled = filled.repeat(factors[axis], axis)
    filled = filled[tuple(slice(n, None) for n in overhang)] * grid.mask
    inside = _condense(filled, grid.mask, 0.6 * factors)
    return grid.to_vector(inside - 0.5, -0.5)


def given_start(chi_map: LevelSetMap, model: ArrayLike) -> np.ndarray:
    """Return a level set from a level set, a mask, or a model of susceptibility."""
    grid, active = chi_map.grid, chi_map.active_cells
    if np.shape(model) not in (active.shape, (grid.n_cells,)):
        raise ValueError(
            f"starting_model has shape {np.shape(model)}, but the mesh has {len(active)} cells, "
            f"of which {grid.n_cells} are active."
        )
    values = np.asarray(model, dtype=float)
    values = check_finite(
        "starting_model", values[active] if len(values) == len(active) else values
    )
    if values.min() >= 0 and len(np.unique(values)) > 2:
        filled = grid.to_array(values / chi_map.susceptibility, 0)
        if filled.sum() < grid.mask.sum():
            values = grid.to_vector(_condense(filled, grid.mask, np.ones(3)) - 0.5, -0.5)
    elif values.min() == 0:
        values = (values > 0) - 0.5
    check_surface(values[grid.in_core])
    return values


def _invert(
    geometry: Geometry,
    moments: np.ndarray,
    modulus: np.ndarray,
    weights: np.ndarray,
    rough: np.ndarray,
) -> np.ndarray:
    """Return filled fractions that fit the modulus.

    They are written as 1 - exp(-p²). Descent on p then grows what is already large, so the image
    is compact. Scaling p by the sensitivity keeps it from gathering at the surface.
    """
    engine = working_engine(geometry, _ITERATIONS)
    cells = np.arange(len(rough))
    strengths = np.linalg.norm(moments, axis=-1)  # every rock starts with the same faint field
    faint = (rough.min() / rough) ** 2 * (strengths.min() / strengths)
    shape = weights * np.linalg.norm(engine.forward(cells, faint, moments=moments), axis=1)
    faint = np.minimum(faint * (shape @ (weights * modulus)) / (shape @ shape), 0.5)
    weights = weights / np.linalg.norm(weights * modulus)
    scale = np.sqrt(faint)

    def misfit(x: np.ndarray) -> tuple[float, np.ndarray]:
        empty = np.exp(-((x * scale) ** 2))
        field = engine.forward(cells, -np.expm1(-((x * scale) ** 2)), moments=moments)
        length = np.sqrt(dot(field, field)) + 1e-300
        residual = weights * (length - modulus)
        gradient = engine.adjoint(
            field * (weights * residual / length)[:, None], cells, moments=moments
        )
        return residual @ residual / 2, 2 * gradient * x * faint * empty

    options = {"maxiter": _ITERATIONS, "ftol": 0, "gtol": 0, "maxcor": 6}
    found = minimize(misfit, np.ones(len(cells)), jac=True, method="L-BFGS-B", options=options)
    return -np.expm1(-((found.x * scale) ** 2))


def _condense(filled: np.ndarray, mask: np.ndarray, blur: np.ndarray) -> np.ndarray:
    """Return solid bodies that hold the volume under each peak of a blurred image."""
    smooth = ndimage.gaussian_filter(filled, blur, mode="constant") * mask
    basins = watershed(-smooth, mask=smooth > 1e-3 * smooth.max()).ravel()
    volumes = np.bincount(basins, filled.ravel())
    volumes[0] = 0
    volumes[volumes < min(4, volumes.max() / 10)] = 0
    order = np.lexsort((-smooth.ravel(), basins))
    rank = np.empty(len(basins))
    rank[order] = np.arange(len(basins)) - np.searchsorted(basins[order], basins[order])
    inside = rank + 0.5 < volumes[basins]
    inside[smooth.argmax()] = True
    return inside.reshape(filled.shape)
