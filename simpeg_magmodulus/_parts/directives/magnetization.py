"""The direction of magnetization."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ..._basics.checks import check_flag
from ..._fitting import directions
from ..._fitting.dipole_search import DipoleSearch
from ..._fitting.directions import Turnable, degrees_between, is_given, vector_of
from ..._fitting.misfit import Misfit
from ..._fitting.shapes.adoption import correct
from ..._fitting.turned_sheets import turn_sheets
from ..._numerics.levelset.bodies import Body
from ..._numerics.sensitivity.geometry import angles
from .base import LevelSetDirective, Turn, acts_at

NO_DIRECTION = (
    "The magnetization cannot be estimated from modulus data alone: a direction that is wrong by "
    "40° fits a modulus as well as the right one. Use total-field or three-component data, or "
    "give the direction."
)
_MOST_BODIES = 30  # the largest get directions of their own: each costs three sums an epoch
_LEAST_VOLUME = 4  # cells: a speck that may turn can mimic any residual
_ASKED = 3.5  # standard deviations from the shared direction; noise goes so far once in 450
# `SeedBodies` finds only bodies of the shared direction. Others are sought after these epochs, and
# need a gain of this many variances.
_SEARCHES, _SEED_GAIN = (1, 3, 6, 10), 50.0
_EVERY, _FREE_EPOCHS = 4, 8  # epochs between tests of that, and before the first
# Bodies that touch are one if their directions are within so many degrees, or if the smaller has
# less than this share of the larger's volume.
_ALIKE, _APPENDAGE = 30.0, 0.15


@acts_at(Turn.MAGNETIZATION)
class EstimateMagnetization(LevelSetDirective):
    """Fits the direction of magnetization together with the shape, every epoch.

    With the shape held, total-field and component data are linear in the magnetization vector.
    Its strength is left to the bodies' volume. A `Rock`'s own direction is kept. Modulus data
    alone are refused.

    Parameters
    ----------
    per_body : bool, optional
        Fit a direction for each body, as the ``magnetization`` of its `BodyState`. A body keeps it
        only if it is over 3.5 standard deviations from the simulation's. Missing bodies are
        sought as dipoles of any direction. If False, all bodies share one direction, which becomes
        the ``magnetization`` of every simulation.

    Notes
    -----
    Each body's ``direction_error`` is the standard deviation of its least certain turn when all
    bodies may also deform smoothly by a few cells, with 2° added in quadrature for the corners
    that a smooth shape lacks. With demagnetization, the direction is that before it.

    Examples
    --------
    >>> steps = [mm.EstimateMagnetization(), *mm.default_directives()]
    >>> level_set = BaseInversion(problem, steps).run(start)
    >>> round(simulation.magnetization[0] / 5) * 5
    60
    """

    def __init__(self, *, per_body: bool = False) -> None:
        super().__init__()
        self.per_body = check_flag("per_body", per_body)

    def open(self) -> None:
        """Fit the directions to the start."""
        if all(dataset.layout.is_modulus for dataset in self._misfit.datasets):
            raise ValueError(NO_DIRECTION)
        misfit, self.memory["per_body"] = self._misfit, self.per_body
        self._fit(_turnable(misfit))

    def endIter(self) -> None:
        """Fit the directions, and now and then ask which bodies need their own."""
        misfit, epoch = self._misfit, self.opt.iter
        if self.per_body and not self._is_last:
            if _join(misfit):
                self.opt.update()
            sought = epoch in _SEARCHES and not misfit.is_decided
            if sought and DipoleSearch(misfit).add_bodies(_SEED_GAIN):
                self._go_on_from(self.state.level_set)
            if epoch >= _FREE_EPOCHS and epoch % _EVERY == 0:
                self._judge(decide=True)
        if self._is_last:
            turn_sheets(misfit, self.per_body)
        bodies = self.state.bodies
        self._fit([b for b in _turnable(misfit) if bodies[b.label].magnetization is not None])

    def close(self) -> None:
        """Measure the directions' errors."""
        self._judge(decide=False)

    def finish(self) -> None:
        """Hold the directions as they are."""
        self.opt.misfit.linear.columns.pop("direction", None)

    def _fit(self, bodies: list[Body]) -> None:
        misfit = self._misfit
        if self.per_body:
            directions.fit_each(misfit, bodies)
        else:
            directions.fit_shared(misfit)
        if self.state.corrections:
            correct(misfit)
        self.opt.update()
        misfit.fit_regional()
        self.opt.update(field=False)

    def _judge(self, decide: bool) -> None:
        """Measure each direction's error; to `decide`, also whether a body has its own."""
        misfit, records = self._misfit, self.state.bodies
        bodies = misfit.bodies()
        groups = [[body] for body in _turnable(misfit)]
        if not self.per_body:
            groups = [[body for body in bodies if not is_given(misfit, body)]]
        if not any(groups):
            return
        shared = misfit.datasets[0].forward.moment
        evidence = Turnable(misfit, groups).evidence(bodies[:_MOST_BODIES])
        for group, found in zip(groups, evidence, strict=True):
            for body in group:
                record = records[body.label] = replace(
                    records[body.label], direction_error=found.error
                )
                asked, had = found.distance(shared) > _ASKED, record.magnetization is not None
                if decide and asked != had:
                    record.magnetization = angles(vector_of(misfit, body)) if asked else None
                    self.state.last_edit = self.state.epoch
        if decide:
            self.opt.update()


def _turnable(misfit: Misfit) -> list[Body]:
    """Return the bodies that may have directions of their own."""
    bodies = [body for body in misfit.bodies() if not is_given(misfit, body)][:_MOST_BODIES]
    return [body for k, body in enumerate(bodies) if k == 0 or body.volume >= _LEAST_VOLUME]


def _join(misfit: Misfit) -> bool:
    """Give one direction to touching bodies that are one, and return whether there were any."""
    state, joined = misfit.state, False
    pieces = misfit.grid.label(state.level_set)[0]
    bodies = [body for body in misfit.bodies() if not is_given(misfit, body)]
    held = {body.label: set(np.unique(pieces[body.cells])) - {0} for body in bodies}
    for large, small in combinations(bodies, 2):
        first, second = state.bodies[large.label], state.bodies[small.label]
        if held[large.label].isdisjoint(held[small.label]) or first.rock != second.rock:
            continue
        angle = degrees_between(vector_of(misfit, large), vector_of(misfit, small))
        if angle < _ALIKE or small.volume < _APPENDAGE * large.volume:
            state.bodies[small.label], joined = replace(first), True
    return joined
