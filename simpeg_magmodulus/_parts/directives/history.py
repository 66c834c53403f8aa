"""A record of every epoch."""

import time

import numpy as np
import pandas as pd

from ..._fitting.layout import GRADIENTS
from ..._numerics.arrays import r_squared
from .base import LevelSetDirective, Turn, acts_at
from .schedules import moved_share

_COLUMNS = [
    "epoch",
    "newton",
    "misfit",
    "r_squared",
    "volume",
    "n_bodies",
    "change",
    "cfl",
    "beta",
    "seconds",
]


def _stage(component: str) -> str:
    if component in GRADIENTS:
        return "gradients"
    return "components" if component[0] == "b" else component


@acts_at(Turn.RECORD)
class RecordHistory(LevelSetDirective):
    """Keeps one row of figures for each epoch.

    Examples
    --------
    >>> record = mm.RecordHistory()
    >>> level_set = BaseInversion(problem, [record]).run(start)
    >>> len(record.history)
    40
    """

    @property
    def history(self) -> pd.DataFrame:
        """The rows so far, with the columns of `Result.history`."""
        memory = self.memory if self.inversion and hasattr(self.opt, "state") else {}
        table = pd.DataFrame(memory.get("rows", []), columns=_COLUMNS)
        table.insert(1, "stage", memory.get("stage", ""))
        table.insert(2, "method", np.where(table.pop("newton"), "newton", "stochastic"))
        return table.astype({"epoch": int, "n_bodies": int})

    def open(self) -> None:
        """Start the table."""
        names = set().union(*(dataset.layout.names for dataset in self._misfit.datasets))
        stage = "+".join(sorted({_stage(name) for name in names}))
        self.memory.update(stage=stage, rows=[], seconds=0.0)
        self._note_start()

    def endIter(self) -> None:
        """Add the epoch's row."""
        memory = self.memory
        before, (newton, cfl, beta), clock = memory["filled"], memory["settings"], self._clock
        self._note_start()
        memory["seconds"] += self._clock - clock
        change = moved_share(before, memory["filled"])
        memory["rows"].append(
            [self.opt.iter, newton, *self._figures(), change, cfl, beta, memory["seconds"]]
        )

    def close(self) -> None:
        """Make the last row that of the bodies which the run returns."""
        for row in self.memory["rows"][-1:]:
            row[_COLUMNS.index("misfit") : _COLUMNS.index("change")] = self._figures()

    def _figures(self) -> list[float]:
        """Return the misfit, R², volume and number of bodies."""
        misfit, state = self._misfit, self.state
        used = misfit.weights > 0
        solid = set(np.unique(state.labels[state.level_set > 0]))
        return [
            self.invProb.phi_d / used.sum(),
            r_squared(misfit.observed[used], misfit.predicted[used]),
            float(misfit.filled.sum()) * misfit.grid.size**3,
            sum(label in solid or body.shape is not None for label, body in state.bodies.items()),
        ]

    def _note_start(self) -> None:
        """Remember what the coming epoch starts from."""
        self.memory["filled"] = self.opt.misfit.filled.astype(np.float32)
        self.memory["settings"] = [self.opt.newton, self.opt.cfl, self.invProb.beta]
        self._clock = time.perf_counter()
