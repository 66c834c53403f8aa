"""What the package's directives share."""

from typing import Any

import numpy as np
from simpeg.directives import InversionDirective

from ..._fitting.objective import Objective
from ..._numerics.levelset.front import Front
from ..optimization import StochasticLevelSet


class LevelSetDirective(InversionDirective):
    """A directive of `StochasticLevelSet`.

    All that it remembers between epochs is in `_state`, as numbers and arrays, so that a
    checkpoint can hold it.
    """

    def __init__(self) -> None:
        super().__init__()
        self._state: dict[str, Any] = {}

    def initialize(self) -> None:
        """Join the optimizer."""
        if not isinstance(self.opt, StochasticLevelSet):
            raise TypeError(
                f"{type(self).__name__} needs the StochasticLevelSet optimizer, got "
                f"{type(self.opt).__name__}."
            )
        self._state = {}
        self.opt._openers.append(self._open)

    def _open(self) -> None:
        """Act on the start, once the optimizer has evaluated it."""

    @property
    def _objective(self) -> Objective:
        return self.opt._objective

    @property
    def _is_last(self) -> bool:
        """Whether no epoch follows."""
        return self.opt.stopNextIteration or self.opt.iter >= self.opt.maxIter

    def _go_on_from(self, phi: np.ndarray) -> None:
        """Hand the optimizer a level set whose bodies were edited."""
        self.opt._replace(Front(self._objective.grid, phi, *self.opt._held).settled())
        self.opt._edited = self.opt.iter
