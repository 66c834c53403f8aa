"""Starting from barren ground, where the posterior's pieces are the first bodies.

That spares the start from the modulus, which the posterior would overrule. But cells break thin
pieces into beads, so in quiet ground such a run ends at once, and leaves its pieces to another.
"""

from typing import Any

import numpy as np

from ..._parts.directives.base import LevelSetDirective, Turn, acts_at
from ..._parts.survey import layout_of
from ..inputs.problem import Problem


def may_start_barren(problem: Problem, start: np.ndarray | str) -> bool:
    """Return whether pieces can do without the modulus, which helps with unknown directions."""
    if not isinstance(start, str) or start != "data":
        return False
    plain = not (problem.estimate or problem.others or problem.fit == "modulus")
    return plain and problem.background == "auto" and not layout_of(problem.data.survey).is_modulus


class NoStartError(Exception):
    """The pieces are no start for a level set. Its argument is their cells, if they were sought."""


@acts_at(Turn.STOP)
class RequireStart(LevelSetDirective):
    """Ends a run after its first epoch, unless it has a background or mostly full cells."""

    def endIter(self) -> None:
        """Look at what the posterior found."""
        if self.state.epoch == 1 and not self._misfit.is_decided:
            targets = self.state.memory["background"].get("targets")
            filled = np.concatenate([[], *(shares for _, shares in targets or ())])
            if filled[filled > 0.9].sum() <= filled.sum() / 2:
                raise NoStartError(targets)


@acts_at(Turn.REGIONAL)
class RecallPieces(LevelSetDirective):
    """Tells a run of the pieces that were found before it, so that it does not seek them again."""

    def __init__(self, targets: Any) -> None:
        super().__init__()
        self._targets = targets

    def open(self) -> None:
        """Put them where the posterior would have."""
        if self._targets is not None:
            self.state.memory.setdefault("background", {})["targets"] = self._targets
