"""A record of every epoch."""

import time

import numpy as np
import pandas as pd

from ..._numerics.arrays import r_squared
from ..._numerics.levelset.equations import heaviside
from .base import LevelSetDirective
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


class RecordHistory(LevelSetDirective):
    """Keeps one row of figures for each epoch. List it last."""

    @property
    def history(self) -> pd.DataFrame:
        """The rows so far, with the columns of `Result.history`."""
        table = pd.DataFrame(self._state.get("rows", []), columns=_COLUMNS)
        table.insert(1, "stage", self._state.get("stage", ""))
        table.insert(2, "method", np.where(table.pop("newton"), "newton", "stochastic"))
        return table.astype({"epoch": int, "n_bodies": int})

    def _open(self) -> None:
        names = set().union(*(term.layout.names for term in self._objective.terms))
        stage = "+".join(sorted({"components" if name[0] == "b" else name for name in names}))
        self._state = {"stage": stage, "rows": [], "seconds": 0.0}
        self._note_start()

    def endIter(self) -> None:
        """Add the epoch's row."""
        objective, state, grid = self._objective, self._state, self._objective.grid
        before, (newton, cfl, beta), clock = state["filled"], state["settings"], self._clock
        self._note_start()
        state["seconds"] += self._clock - clock
        state["rows"].append(
            [
                self.opt.iter,
                newton,
                self.invProb.phi_d / len(objective.observed),
                r_squared(objective.observed, self.invProb.dpred),
                float(state["filled"].sum(dtype=float)) * grid.size**3,
                grid.label(self.opt.xc)[1],
                moved_share(before, state["filled"]),
                cfl,
                beta,
                state["seconds"],
            ]
        )

    def _note_start(self) -> None:
        """Remember what the coming epoch starts from."""
        opt = self.opt
        self._state["filled"] = heaviside(opt.xc, self._objective.map.width).astype(np.float32)
        self._state["settings"] = [opt.newton, opt.cfl, self.invProb.beta]
        self._clock = time.perf_counter()
