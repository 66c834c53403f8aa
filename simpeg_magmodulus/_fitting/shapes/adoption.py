"""Putting chosen shapes into the state: their cells, their labels and their exact field."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..._numerics.levelset.bodies import Body
from ..._numerics.levelset.grid import Grid
from ..._numerics.shapes.base import Shape
from ..._numerics.shapes.dipoles import Magnet, Sensors
from ..dataset import Dataset
from ..forward import Forward
from ..misfit import Misfit
from .fit import GRADIENT_STEP, NEAREST, Member, magnet_of, record_of

_WHOLE = 0.99  # a shape is all within the mesh if its cells hold this share of its volume
_DRILLED = 0.51  # the least fill of a drilled cell that a thin sheet passes through


def adopt(misfit: Misfit, free: list[Body], members: list[Member]) -> None:
    """Make these free forms and shapes the state's bodies, and update the misfit."""
    state, grid = misfit.state, misfit.grid
    filled, largest = np.zeros((2, grid.n_cells))
    labels = np.zeros_like(state.labels)
    records, bodies = {body.label: state.bodies[body.label] for body in free}, list(free)
    for member in members:
        body, label = member.shape.body(grid), member.label
        if not len(body.cells):
            continue
        if label in (0, *records):
            label = max([0, *state.bodies, *records]) + 1
        records[label] = replace(record_of(misfit, member.label), shape=member.shape)
        bodies.append(replace(body, label=label))
    for body in bodies:
        filled[body.cells] += body.filled
        own = body.filled > largest[body.cells]
        labels[body.cells[own]], largest[body.cells[own]] = body.label, body.filled[own]
    passed = filled[state.inside]
    thin = [label for label, record in records.items() if record.shape and record.shape.is_thin]
    filled[state.inside] = np.where(
        np.isin(labels[state.inside], thin), np.maximum(passed, _DRILLED), 1
    )
    filled[state.outside] = 0
    state.level_set = level_set_of(grid, np.minimum(filled, 1), misfit.map.width)
    state.labels, state.bodies = labels, records
    correct(misfit)


def correct(misfit: Misfit) -> None:
    """Update the misfit, with the exact field of the shapes that cells do not hold.

    Cells blur a thin sheet and end at the mesh's sides, so the state gets the difference between
    the field of such shapes and that of their cells. Call this after any edit of such a body.
    """
    state = misfit.state
    state.corrections = []
    misfit.update()
    shapes = {body: state.bodies[body.label].shape for body in misfit.bodies()}
    exact = [b for b, shape in shapes.items() if shape and not cells_hold(shape, b, misfit)]
    for dataset in misfit.datasets if exact else []:
        forward, correction = dataset.forward, np.zeros_like(dataset.field)
        for body in exact:
            correction += exact_field(misfit, dataset, body)
            correction -= forward.field(body.cells, misfit.map.susceptibility * body.filled)
        state.corrections.append(correction)
    if exact:
        misfit.update()


def exact_field(misfit: Misfit, dataset: Dataset, body: Body) -> np.ndarray:
    """Return one body's part of a survey's field."""
    forward, shape = dataset.forward, misfit.state.bodies[body.label].shape
    if shape is None or cells_hold(shape, body, misfit):
        return forward.field(body.cells, misfit.map.susceptibility * body.filled)
    return _field(shape, magnet_of(misfit, forward, body.label), forward, dataset.field.shape[1])


def level_set_of(
    grid: Grid, filled: np.ndarray, width: float, limit: float | None = None
) -> np.ndarray:
    """Return a level set that gives these filled fractions, also if none is over a half.

    Away from the bodies it is the distance to them, up to `limit`.
    """
    limit = grid.limit if limit is None else limit
    if not filled.any():
        return np.full(grid.n_cells, -grid.limit)
    empty = grid.to_array(filled == 0, True)
    reach = np.minimum(np.ceil(limit / grid.spacing), empty.shape).astype(int)
    at = grid.indices[filled > 0]
    near = tuple(map(slice, np.maximum(at.min(axis=0) - reach, 0), at.max(axis=0) + reach + 1))
    gaps = np.full(empty.shape, limit)
    gaps[near] = ndimage.distance_transform_edt(empty[near], grid.spacing)
    phi = np.where(
        filled > 0, (filled - 0.5) * width, -grid.to_vector(gaps, grid.limit) - width / 2
    )
    if filled.max() > 0.5:
        phi = np.maximum(phi, grid.extended(phi, width, limit))
    return np.maximum(phi, -limit)


def cells_hold(shape: Shape, body: Body, misfit: Misfit) -> bool:
    """Return whether a shape's cells give its field: it is thick, and all within the mesh."""
    within = body.volume * misfit.grid.size**3 > _WHOLE * shape.geometry.volume
    demagnetized = misfit.datasets[0].forward.grid is not None  # cells solve that less exactly
    return within and not (shape.is_thin or demagnetized) and body.filled.max() == 1


def _field(shape: Shape, magnet: Magnet, forward: Forward, n_channels: int) -> np.ndarray:
    """Return a shape's field at every station."""
    stations, step = forward.layout.stations, GRADIENT_STEP * shape.cell
    sensors = [
        Sensors(stations, np.tile(axis, (len(stations), 1)), step) for axis in np.eye(n_channels)
    ]
    rule = shape.rule(lambda at: np.maximum(sensors[0].distance(at), NEAREST * shape.cell))
    dipoles = shape.dipoles(rule, magnet)
    return np.column_stack([channel.field(dipoles) for channel in sensors])
