"""Starting from barren ground, where the posterior's pieces are the first bodies.

That puts off the start from the modulus, which good pieces make needless.
"""

from collections.abc import Callable

import numpy as np

from ..._fitting.blending import blend
from ..._numerics.levelset.bodies import separate
from ..._parts.directives.base import LevelSetDirective, Turn, acts_at
from ..._parts.survey import layout_of
from ..inputs.problem import Problem


def may_start_barren(problem: Problem, start: np.ndarray | str) -> bool:
    """Return whether pieces can do without the modulus, which helps with unknown directions.

    Surveys that disagree leave no target, and only bodies from the modulus can then show why.
    """
    if not isinstance(start, str) or start != "data":
        return False
    plain = not (problem.estimate or problem.others)
    return plain and problem.background == "auto" and not layout_of(problem.data.survey).is_modulus


class NoStartError(Exception):
    """There is neither a body nor a background to go on from."""


@acts_at(Turn.SEED)
class BlendStart(LevelSetDirective):
    """Makes the start from the modulus once the pieces are known, if it has any share in them."""

    def __init__(self, make: Callable[[], np.ndarray]) -> None:
        super().__init__()
        self._make = make

    def endIter(self) -> None:
        """Look at what the posterior found in the first epoch."""
        if self.state.epoch > 1:
            return
        misfit = self._misfit
        if not (misfit.is_decided or self.state.memory["background"].get("targets")):
            raise NoStartError
        if misfit.own_share:
            blend(misfit, separate(misfit.grid, self._make(), misfit.map.width))
            self.opt.update()
