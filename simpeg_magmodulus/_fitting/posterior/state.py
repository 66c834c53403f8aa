"""A state of the ground, and its log posterior: the one score that every move is judged by."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics.pieces.field import piece_field
from ..._numerics.pieces.geometry import IS_TARGET, N_ENTRIES, depth_inside
from ..._numerics.sensitivity.cell import f32, fast, inner
from .likelihood import Likelihood, log_likelihood, whitened
from .prior import (
    N_COORDINATES,
    N_SHARED,
    REGIONAL,
    REMANENCE,
    Prior,
    crowding,
    log_class,
    log_density,
    make_piece,
)


class Model(NamedTuple):
    """The model of the ground."""

    prior: Prior
    likelihood: Likelihood


class Point(NamedTuple):
    """A state: a row of coordinates for each piece, and the coordinates that they share."""

    rows: np.ndarray
    shared: np.ndarray


def point_of(rows: Sequence[np.ndarray] = ()) -> Point:
    """Return the state of some pieces, which share the first one's remanence; or barren ground."""
    point = Point(np.array(rows, float).reshape(-1, N_COORDINATES), np.zeros(N_SHARED))
    point.shared[:REGIONAL] = rows[0][REMANENCE:] if len(rows) else 0
    return point


class Slots(NamedTuple):
    """Room for pieces: their coordinates, shapes, fields, and depths at the logged points.

    `crowds` keeps the crowding of each pair once it is known, and is negative until then.
    """

    rows: np.ndarray
    pieces: np.ndarray
    fields: np.ndarray
    depths: np.ndarray
    crowds: np.ndarray


@fast
def make_slots(model: Model, count: int) -> Slots:
    """Return room for so many pieces."""
    likelihood = model.likelihood
    return Slots(
        np.zeros((count, N_COORDINATES)),
        np.zeros((count, N_ENTRIES)),
        np.zeros((count, *likelihood.axes.shape), f32),
        np.zeros((count, len(likelihood.logged))),
        np.zeros((count, count)),
    )


@fast
def build(model: Model, slots: Slots, slot: int, shared: np.ndarray, like: np.ndarray) -> None:
    """Fill a slot from its coordinates, with the quadrature that suits the piece `like`.

    That may be the slot's own entry of `pieces`, which is filled first.
    """
    piece, logged = slots.pieces[slot], model.likelihood.logged
    make_piece(model.prior, slots.rows[slot], shared, piece)
    for other in range(len(slots.crowds)):
        slots.crowds[slot, other] = slots.crowds[other, slot] = -1
    sensors = model.likelihood.sensors
    piece_field(piece, like, model.prior.ground, sensors, slots.fields[slot])
    for i in range(len(logged)):
        depth = depth_inside(piece, logged[i, 0], logged[i, 1], logged[i, 2])
        slots.depths[slot, i] = depth if piece[IS_TARGET] else -model.prior.width


@fast
def total_field(model: Model, slots: Slots, used: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Return the field of the slots `used`, and the regional."""
    field = np.zeros(model.likelihood.axes.shape, f32)
    for k in range(len(model.likelihood.regional)):
        _add(field.ravel(), f32(shared[REGIONAL + k]), model.likelihood.regional[k].ravel())
    for slot in used:
        _add(field.ravel(), f32(1), slots.fields[slot].ravel())
    return field


@inner
def _add(total: np.ndarray, factor: f32, part: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * part[i]


@fast
def residual_of(model: Model, slots: Slots, used: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Return the whitened residual of the slots `used`."""
    likelihood = model.likelihood
    depths = np.full(len(likelihood.logged), -model.prior.width)
    for slot in used:
        for i in range(len(depths)):
            depths[i] = max(depths[i], slots.depths[slot, i])
    residual = np.empty(len(likelihood.observed) + len(depths))
    whitened(likelihood, total_field(model, slots, used, shared), depths, residual)
    return residual


@inner
def _log_shape(model: Model, slots: Slots, used: np.ndarray) -> float:
    """Return the part of the log prior that is not Gaussian: the classes and the crowding."""
    total = 0.0
    for i in range(len(used)):
        total += log_class(model.prior, slots.rows[used[i]])
        for j in range(i):
            a, b = used[i], used[j]
            if slots.crowds[a, b] < 0:
                slots.crowds[a, b] = slots.crowds[b, a] = crowding(slots.pieces[a], slots.pieces[b])
            total -= slots.crowds[a, b]
    return total


@fast
def log_prior(model: Model, slots: Slots, used: np.ndarray, shared: np.ndarray) -> float:
    """Return the log density of an unordered set of pieces, up to a constant."""
    total = log_density(shared) + len(used) * math.log(model.prior.rate)
    for slot in used:
        total += log_density(slots.rows[slot])
    return total + _log_shape(model, slots, used)


@fast
def log_posterior(model: Model, slots: Slots, used: np.ndarray, shared: np.ndarray) -> float:
    """Return the log prior plus the log likelihood of the slots `used`."""
    residual = residual_of(model, slots, used, shared)
    return log_prior(model, slots, used, shared) + log_likelihood(model.likelihood, residual)


def filled(model: Model, point: Point, spare: int = 0) -> tuple[Slots, np.ndarray]:
    """Return slots that hold a state and some to spare, and the numbers of those that it uses."""
    count = len(point.rows)
    slots = make_slots(model, count + spare)
    slots.rows[:count] = point.rows
    for slot in range(count):
        build(model, slots, slot, point.shared, slots.pieces[slot])
    return slots, np.arange(count)
