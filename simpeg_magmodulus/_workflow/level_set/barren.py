"""Starting from barren ground, where the posterior's pieces are the first bodies.

That spares the start from the modulus, which the posterior would overrule. But pieces that fit
poorly in weak ground are no guide to a shape, and quiet ground may give none. Such a run ends at
once, and leaves what it found to another.
"""

from typing import Any

import numpy as np

from ..._fitting.decision import keep_targets
from ..._parts.directives.base import LevelSetDirective, Turn, acts_at
from ..._parts.survey import layout_of
from ..inputs.problem import Problem

_RECALLED = "targets", "overruled", "units", "beds"


def may_start_barren(problem: Problem, start: np.ndarray | str) -> bool:
    """Return whether pieces can do without the modulus, which helps with unknown directions.

    Surveys that disagree leave no target, and only bodies from the modulus can then show why.
    """
    if not isinstance(start, str) or start != "data":
        return False
    plain = not (problem.estimate or problem.others)
    return plain and problem.background == "auto" and not layout_of(problem.data.survey).is_modulus


class NoStartError(Exception):
    """The pieces are no start for a level set. Its argument is what the next run should know."""


@acts_at(Turn.STOP)
class RequireStart(LevelSetDirective):
    """Ends a run after its first epoch, if the pieces are overruled, or quiet ground has none."""

    def endIter(self) -> None:
        """Look at what the posterior found."""
        if self.state.epoch > 1:
            return
        found = self.state.memory["background"]
        if found.get("overruled") or not (self._misfit.is_decided or found.get("targets")):
            raise NoStartError({key: found[key] for key in _RECALLED if key in found})


@acts_at(Turn.REGIONAL)
class RecallPieces(LevelSetDirective):
    """Tells a run of the pieces that were found before it, so that it does not seek them again."""

    def __init__(self, known: dict[str, Any]) -> None:
        super().__init__()
        self._known = known

    def open(self) -> None:
        """Put them where the posterior would have."""
        self.state.memory.setdefault("background", {}).update(self._known)
        if "units" in self._known:
            keep_targets(self._misfit)
            self.opt.update()
