"""Turning a sheet and its magnetization together, which changes the data little."""

from dataclasses import replace

import numpy as np

from .._numerics.levelset.bodies import Body
from .._numerics.sensitivity.geometry import angles
from .directions import Turnable, degrees_between, is_given, patch_model
from .misfit import Misfit
from .shapes.adoption import adopt, correct
from .shapes.choice import Choice
from .shapes.fit import Member, ShapeFit

_MOST_ROUNDS = 12
_LONGEST_TURN, _SHORTEST_TURN = 15.0, 1.0  # degrees in a round


def turn_sheets(misfit: Misfit, per_body: bool) -> None:
    """Move the sheets' estimated directions, with all shapes following, while the misfit falls.

    Fitting direction and shape in turn would creep along the valley in which one makes up for the
    other. So each turn is the one that is best once the shapes have followed it. Then the forms go
    that only made up for the former directions.
    """
    former = misfit.state.level_set
    _turn(misfit, per_body)
    if misfit.state.level_set is former or len(bodies := misfit.bodies()) < 2:
        return
    pieces = misfit.state.memory.get("background", {}).get("targets", [])
    choice = Choice(misfit, bodies, [Body(*piece) for piece in pieces], roughness=0.0)
    choice.finish()
    if len(choice.free) + len(choice.members) < len(bodies):
        adopt(misfit, choice.free, choice.members)
        misfit.fit_regional()
        _turn(misfit, per_body)


def _turn(misfit: Misfit, per_body: bool) -> None:
    state, longest = misfit.state, _LONGEST_TURN
    for _ in range(_MOST_ROUNDS):
        bodies = misfit.bodies()
        free = [body for body in bodies if not is_given(misfit, body)]
        thin = [b for b in free if (shape := state.bodies[b.label].shape) and shape.is_thin]
        groups = [[b] for b in thin if state.bodies[b.label].magnetization] if per_body else [free]
        if not (thin and groups):
            return
        turnable = Turnable(misfit, groups)
        wanted = np.array([found.vector for found in turnable.evidence(bodies)])
        largest = max(map(degrees_between, turnable.vectors, wanted))
        if min(largest, longest) < _SHORTEST_TURN:
            return
        before, value = replace(state, bodies=dict(state.bodies)), misfit.value
        vectors = turnable.vectors + min(1, longest / largest) * (wanted - turnable.vectors)
        for (body, *_), vector in zip(groups, vectors, strict=True):
            if per_body:
                state.bodies[body.label] = replace(
                    state.bodies[body.label], magnetization=angles(vector)
                )
            else:
                state.magnetization = angles(vector)
        correct(misfit)
        _refit(misfit)
        if misfit.value > value:
            vars(state).update(vars(before))
            misfit.update()
            longest = min(longest, largest) / 3


def _refit(misfit: Misfit) -> None:
    """Fit the shapes to their new directions."""
    bodies, records = misfit.bodies(), misfit.state.bodies
    fitter = ShapeFit(model := patch_model(misfit, bodies))
    shaped = [body for body in bodies if records[body.label].shape]
    members = [fitter.ready(Member(records[body.label].shape, body.label)) for body in shaped]
    drilled = fitter.limits.drilled(shaped)
    inside = np.vstack([drilled[body.label] for body in shaped])
    rest = model.residual - sum(member.effect for member in members)
    fit = fitter.run(fitter.setting(rest, [], inside), members)
    if fitter.limits.allow([member.shape for member in fit.members], inside):
        adopt(misfit, [body for body in bodies if body not in shaped], fit.members)
    misfit.fit_regional()
