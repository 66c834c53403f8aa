"""The result of a finished run."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from ..._fitting.layout import COMPONENTS
from ..._fitting.misfit import Misfit
from ..._fitting.shapes.adoption import level_set_of
from ..._numerics.levelset.bodies import Body
from ..._numerics.levelset.grid import Grid
from ..._numerics.shapes.base import Shape
from ..._numerics.shapes.layer import Layer
from ..._results.result import Result
from ..inputs.problem import Problem
from .appraisal import warnings_about
from .table import tabulate

_SOLIDS = (
    "A body shown as a simple solid is the most probable one that fits the data as well as a free "
    "form. Its corners and flat faces are that assumption's, not the data's."
)
_SHEETS = (
    "For a sheet the data fix the top, the dip near it, and susceptibility × thickness. The "
    "thickness follows from the susceptibility given, and the deeper part is the smoothest that "
    "fits. Its volume is that within the mesh."
)


def make_result(
    problem: Problem,
    misfit: Misfit,
    history: pd.DataFrame,
    notes: list[str],
    settings: dict[str, Any],
) -> Result:
    """Return the state's bodies on the whole mesh. `notes` are the assumptions made so far."""
    state, active = misfit.state, problem.active
    phi, grid, chi_map, (dataset,) = state.level_set, misfit.grid, misfit.map, misfit.datasets
    shapes = {label: record.shape for label, record in state.bodies.items() if record.shape}
    bodies = [b for b in misfit.bodies() if b.label in shapes or phi[b.cells].max() > 0]
    if shapes:
        distance = level_set_of(grid, misfit.filled, chi_map.width, np.inf)
    else:
        distance = grid.extended(phi, chi_map.width) if bodies else phi
    # Inactive cells continue the field of the nearest active one, but are outside.
    shape = problem.mesh.shape_cells
    nearest = ndimage.distance_transform_edt(
        ~active.reshape(shape, order="F"), return_distances=False, return_indices=True
    )
    level_set, susceptibility = np.zeros((2, len(active)))
    ratios = dataset.forward.inducing(np.arange(len(phi)))[0]
    level_set[active] = distance
    susceptibility[active] = ratios * chi_map.susceptibility * misfit.filled
    beside = level_set.reshape(shape, order="F")[tuple(nearest)].ravel("F")
    level_set[~active] = np.minimum(beside[~active] - grid.size, -grid.size / 2)
    numbers, labels = np.zeros(len(phi), int), np.zeros(len(active), int)
    for number, body in enumerate(bodies, 1):
        numbers[_cells_of(body, shapes.get(body.label), grid, phi)] = number
    labels[active] = numbers

    notes = list(notes)
    if any(not shape.is_thin for shape in shapes.values()):
        notes.append(_SOLIDS)
    if any(shape.is_thin for shape in shapes.values()):
        notes.append(_SHEETS)
    layout = dataset.layout
    return Result(
        mesh=problem.mesh,
        level_set=level_set,
        susceptibility=susceptibility,
        active_cells=active,
        inside=problem.inside,
        outside=problem.outside,
        observed=misfit.observed.copy(),
        predicted=misfit.predicted,
        regional=state.regional,
        outliers=state.outliers,
        standard_deviation=1 / state.weights,
        locations=misfit.places,
        components=np.array(COMPONENTS)[layout.codes],
        field=layout.field,
        magnetization=dataset.forward.direction or layout.field[1:],
        bodies=tabulate(misfit, bodies),
        body_labels=labels,
        shapes={n: shapes[b.label].geometry for n, b in enumerate(bodies, 1) if b.label in shapes},
        history=history,
        warnings=warnings_about(misfit, bodies),
        assumptions=notes,
        settings=settings,
    )


def _cells_of(body: Body, shape: Shape | None, grid: Grid, phi: np.ndarray) -> np.ndarray:
    """Return a body's cells that are over half full, and those that a thin one passes through."""
    held = phi[body.cells] > 0
    if shape is not None and isinstance(shape.geometry, Layer) and shape.is_thin:
        points = shape.geometry.middle(grid.spacing.min() / 4)[1][:, 0, :3]
        index = [np.searchsorted(e[1:-1], at) for e, at in zip(grid.edges, points.T, strict=True)]
        held |= np.isin(body.cells, grid.numbers[tuple(index)])
    return body.cells[held if held.any() else body.filled > body.filled.max() / 2]
