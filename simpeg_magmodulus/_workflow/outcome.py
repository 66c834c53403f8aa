"""The result of a finished run."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from .._fitting.layout import COMPONENTS
from .._fitting.misfit import Misfit
from .._results.result import Result
from .appraisal import warnings_about
from .problem import Problem
from .table import tabulate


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
    bodies = [body for body in misfit.bodies() if phi[body.cells].max() > 0]
    distance = grid.extended(phi, chi_map.width) if bodies else phi
    # Inactive cells continue the field of the nearest active one, but are outside.
    shape = problem.mesh.shape_cells
    nearest = ndimage.distance_transform_edt(
        ~active.reshape(shape, order="F"), return_distances=False, return_indices=True
    )
    level_set, susceptibility = np.zeros((2, len(active)))
    ratios = dataset.forward.sources(np.arange(len(phi)))[0]
    level_set[active] = distance
    susceptibility[active] = ratios * chi_map.susceptibility * misfit.filled
    beside = level_set.reshape(shape, order="F")[tuple(nearest)].ravel("F")
    level_set[~active] = np.minimum(beside[~active] - grid.size, -grid.size / 2)
    numbers, labels = np.zeros(len(phi), int), np.zeros(len(active), int)
    for number, body in enumerate(bodies, 1):
        numbers[body.cells] = number
    labels[active] = numbers * (phi > 0)

    if any(record.shape is not None for record in state.bodies.values()):
        notes = [
            *notes,
            "Bodies whose shape is not 'free' are shown as the most probable simple solid that "
            "fits the data as well as a free form. Their corners and flat faces are that "
            "assumption's, not the data's.",
        ]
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
        history=history,
        warnings=warnings_about(misfit, bodies),
        assumptions=notes,
        settings=settings,
    )
