"""What many small edits of a state would each do to its whitened residual and its log prior.

They only guide a search, which then judges by `log_posterior`.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._basics.threads import split
from ..._numerics.sensitivity.cell import fast
from .likelihood import readings
from .prior import REGIONAL, crowding, log_class
from .state import Model, Point, Slots, build, filled, make_slots, total_field

_WORK = 50  # kernel evaluations of an edit at each sensor, roughly


class Changes(NamedTuple):
    """A row for each edit: of the residual, and of the part of the prior that is not Gaussian."""

    residuals: np.ndarray
    priors: np.ndarray


class Trials:
    """Edits of the states of one model."""

    def __init__(self, model: Model) -> None:
        likelihood = model.likelihood
        self._model, self._plane = model, likelihood.plane.astype(np.float32)
        shape = len(likelihood.observed), likelihood.lengths.size
        rows = (v.view(np.int32) for v in (likelihood.columns, likelihood.starts[: shape[0] + 1]))
        self._whitener = sp.csr_matrix((likelihood.entries.astype(np.float32), *rows), shape)

    def of_pieces(
        self, slots: Slots, shared: np.ndarray, replaced: np.ndarray, rows: np.ndarray
    ) -> Changes:
        """Put each of `rows` in the place of a slot that it resembles, or with -1 beside them."""
        likelihood, used = self._model.likelihood, np.arange(len(slots.rows))
        field = total_field(self._model, slots, used, shared)
        values = np.empty((len(rows), likelihood.lengths.size), np.float32)
        depths, priors = np.empty((len(rows), len(likelihood.logged))), np.empty(len(rows))

        def some(start: int, stop: int) -> None:
            parts = (part[start:stop] for part in (replaced, rows, values, depths, priors))
            _edit(self._model, slots, shared, field, *parts)

        split(some, len(rows), _WORK * values.size)
        before = slots.depths.max(axis=0, initial=-self._model.prior.width)
        wrong, was = (np.maximum(-at * likelihood.logged[:, 3], 0) for at in (depths, before))
        return Changes(self._whitened(values, wrong - was), priors)

    def of_shared(self, slots: Slots, shared: np.ndarray, others: np.ndarray) -> Changes:
        """Take each row of `others` for the shared coordinates."""
        model, used = self._model, np.arange(len(slots.rows))
        likelihood, field = model.likelihood, total_field(model, slots, used, shared)
        before = readings(likelihood, field)
        values = np.empty((len(others), len(before)), np.float32)
        for other, change in zip(others, values, strict=True):
            steps = (other - shared).astype(np.float32)
            if steps[:REGIONAL].any():
                own = total_field(model, *filled(model, Point(slots.rows, other)), other)
            else:
                parts = (steps[k] * likelihood.regional[k - REGIONAL] for k in steps.nonzero()[0])
                own = sum(parts, field)
            change[:] = readings(likelihood, own) - before
        holes = np.zeros((len(others), len(likelihood.logged)))
        return Changes(self._whitened(values, holes), np.zeros(len(others)))

    def _whitened(self, values: np.ndarray, holes: np.ndarray) -> np.ndarray:
        """Return rows of changes in the residual, from those in the readings and in the holes."""
        changes = self._whitener @ values.T
        changes -= self._plane.T @ (self._plane @ changes)
        return np.concatenate([changes, holes.T]).T


@fast
def _edit(
    model: Model,
    slots: Slots,
    shared: np.ndarray,
    field: np.ndarray,
    replaced: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    depths: np.ndarray,
    priors: np.ndarray,
) -> None:
    """Fill in the changes of the readings and of the prior, and the depths of the logged points."""
    pair, before = make_slots(model, 2), readings(model.likelihood, field)
    whole, total, levels = field.ravel(), field.copy(), np.zeros(2)
    old, new, edited = pair.fields[0].ravel(), pair.fields[1].ravel(), total.ravel()
    for n in range(len(rows)):
        k = replaced[n]
        # Slot 0 holds the old piece, whose quadrature the new one shares.
        for slot in range(k < 0 or (n > 0 and k == replaced[n - 1]), 2):
            for i in range(rows.shape[1]):
                pair.rows[slot, i] = rows[n, i] if slot else slots.rows[k, i]
            build(model, pair, slot, shared, pair.pieces[int(k < 0)])
            levels[slot] = log_class(model.prior, pair.rows[slot])
            for j in range(len(slots.rows)):
                levels[slot] -= 0.0 if j == k else crowding(pair.pieces[slot], slots.pieces[j])
        gone = np.float32(k >= 0)
        priors[n] = levels[1] - gone * levels[0]
        for i in range(len(whole)):
            edited[i] = whole[i] + (new[i] - gone * old[i])
        after = readings(model.likelihood, total)
        for i in range(len(after)):
            values[n, i] = after[i] - before[i]
        for i in range(depths.shape[1]):
            depths[n, i] = pair.depths[1, i]
            for j in range(len(slots.rows)):
                if j != k:
                    depths[n, i] = max(depths[n, i], slots.depths[j, i])
