"""What the package's directives share, and what a user's own can build on."""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import Any, TypeVar

import numpy as np
from simpeg.directives import InversionDirective

from ..._fitting.dataset import Dataset
from ..._fitting.misfit import Misfit
from ..._fitting.state import LevelSetState
from ..._numerics.levelset.front import Front
from ..optimization import StochasticLevelSet


class Turn(IntEnum):
    """The order in which the package's directives act after an epoch."""

    REMOVE = auto()
    SEED = auto()
    ROCKS = auto()
    STOP = auto()
    SIMPLIFY = auto()
    MAGNETIZATION = auto()
    REGIONAL = auto()
    BALANCE = auto()
    STEP = auto()
    WEIGHT = auto()
    RECORD = auto()
    SAVE = auto()
    SHOW = auto()


# No directive may judge a start that has no plane yet, or the wrong magnetization.
_OPENING: dict[Turn | None, int] = {
    Turn.REGIONAL: 0,
    Turn.BALANCE: 1,
    Turn.ROCKS: 2,
    Turn.MAGNETIZATION: 3,
}
_TURNS: dict[type, Turn] = {}
Directive = TypeVar("Directive", bound=type)


def acts_at(turn: Turn) -> Callable[[Directive], Directive]:
    """Give a class of directives, and its subclasses, their place in the order."""

    def register(kind: Directive) -> Directive:
        _TURNS[kind] = turn
        return kind

    return register


def _turn_of(directive: InversionDirective) -> Turn | None:
    return next((_TURNS[kind] for kind in type(directive).__mro__ if kind in _TURNS), None)


def _check_surveys(directive: InversionDirective, datasets: list[Dataset]) -> None:
    """Refuse a directive that needs more of a survey than its simulation gives."""
    turn, name = _turn_of(directive), type(directive).__name__
    if turn not in (Turn.ROCKS, Turn.SIMPLIFY, Turn.MAGNETIZATION):
        return
    advice = ", as default_directives(simplify=False) does" * (turn is Turn.SIMPLIFY)
    if datasets[0].layout.kind != "magnetic" or datasets[-1].layout.kind == "other":
        raise ValueError(
            f"{name} needs this package's simulations on the level set's own cells, with or "
            f"without SimPEG's gravity of gz, and no other. Leave it out{advice}."
        )
    if turn is not Turn.SIMPLIFY and any(dataset.host is not None for dataset in datasets):
        raise ValueError(f"{name} needs maps that are zero outside the bodies, with no background.")


class LevelSetDirective(InversionDirective):
    """The base of directives for `StochasticLevelSet`.

    Override `open`, ``endIter`` or `close`. Read and edit `state` there, and after an edit call
    ``self.opt.update()``. The package's own directives put themselves in the order that they need;
    any other acts where it is listed.

    Examples
    --------
    >>> class Count(mm.LevelSetDirective):
    ...     def endIter(self):
    ...         self.memory["bodies"] = len(self.state.bodies)
    >>> count = Count()
    >>> level_set = BaseInversion(problem, [count]).run(start)
    >>> count.memory
    {'bodies': 1}
    """

    def __init__(self) -> None:
        super().__init__()

    @property
    def state(self) -> LevelSetState:
        """What the run has found so far."""
        return self.opt.state

    @property
    def memory(self) -> dict[str, Any]:
        """A place in `state` for this directive's numbers, text and arrays."""
        return self.state.memory.setdefault(type(self).__name__, {})

    def validate(self, directiveList: Any = None) -> bool:
        """Put the package's directives in order, among the places that they hold in the list."""
        listed = [] if directiveList is None else directiveList.dList
        turns = {k: turn for k, d in enumerate(listed) if (turn := _turn_of(d))}
        ordered = [listed[k] for k in sorted(turns, key=turns.__getitem__)]
        for place, directive in zip(turns, ordered, strict=True):
            listed[place] = directive
        return True

    def initialize(self) -> None:
        """Join the optimizer."""
        if not isinstance(self.opt, StochasticLevelSet):
            raise TypeError(
                f"{type(self).__name__} needs the StochasticLevelSet optimizer, got "
                f"{type(self.opt).__name__}."
            )
        _check_surveys(self, self.opt.surveys.datasets)
        if self not in self.opt.listeners:
            self.opt.listeners.append(self)
            self.opt.listeners.sort(key=lambda listener: _OPENING.get(_turn_of(listener), np.inf))

    def open(self) -> None:
        """Act on the start, once its field is known."""

    def close(self) -> None:
        """Act on the last epoch's bodies, before the run returns them."""

    @property
    def _misfit(self) -> Misfit:
        """The misfit, with any change that an earlier directive made to the weights."""
        self.opt.update(field=False)
        return self.opt.misfit

    @property
    def _is_last(self) -> bool:
        """Whether no epoch follows."""
        return self.opt.stopNextIteration or self.opt.iter >= self.opt.maxIter

    def _go_on_from(self, phi: np.ndarray) -> None:
        """Hand the optimizer a level set to which bodies were added, or from which some went."""
        state = self.state
        state.level_set = Front(self.opt.misfit.grid, phi, state.inside, state.outside).settled()
        state.last_edit = state.epoch
        self.opt.update()
