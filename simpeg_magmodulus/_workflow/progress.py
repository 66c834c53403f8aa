"""Progress on standard error: a bar on a terminal, a rare line in a log."""

import sys
import time

from tqdm import tqdm

from .._numerics.arrays import r_squared
from .._parts.directives.base import LevelSetDirective, Turn, acts_at

_LOG_SECONDS = 30


def bodies_found(count: int) -> str:
    """Return a number of bodies in words."""
    return {0: "no significant body", 1: "1 body"}.get(count, f"{count} bodies")


class Progress:
    """Counts steps toward a total that may not be reached."""

    def __init__(self, shown: bool, total: int, unit: str, done: int = 0) -> None:
        self._shown, self._total, self._unit, self._first = shown, total, unit, done
        self._began = self._logged = time.monotonic()
        self._text = ""
        self._bar = None
        if shown and sys.stderr.isatty():
            self._bar = tqdm(total=total, initial=done, bar_format="{bar:20} {desc}", leave=False)

    def update(self, done: int, status: str) -> None:
        """Show how far the work is."""
        now = time.monotonic()
        left = (now - self._began) / max(1, done - self._first) * (self._total - done)
        self._text = f"{self._unit} {done}: {status}"
        line = f"{self._text}, at most {tqdm.format_interval(left)} left"
        if self._bar is not None:
            self._bar.n = done
            self._bar.set_description_str(line)
        elif self._shown and now - self._logged > _LOG_SECONDS:
            self._logged = now
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        """Replace the bar by its last state."""
        if self._bar is not None:
            self._bar.close()
        if self._shown and self._text:
            elapsed = tqdm.format_interval(time.monotonic() - self._began)
            print(f"{self._text}, after {elapsed}", file=sys.stderr, flush=True)


@acts_at(Turn.SHOW)
class ShowProgress(LevelSetDirective):
    """Shows the fit and the time left. Whoever runs the inversion calls `end`."""

    def __init__(self, shown: bool) -> None:
        super().__init__()
        self._shown = shown
        self._progress = Progress(False, 0, "")

    def open(self) -> None:
        """Start the display."""
        self._progress = Progress(self._shown, self.opt.maxIter, "Epoch", self.opt.iter)

    def endIter(self) -> None:
        """Show the epoch."""
        misfit = self._misfit
        used = misfit.weights > 0
        fit = r_squared(misfit.observed[used], misfit.predicted[used])
        status = f"misfit {self.invProb.phi_d / used.sum():.3g}, R2 {fit:.4f}"
        self._progress.update(self.opt.iter, status)

    def end(self) -> None:
        """End the display."""
        self._progress.close()
