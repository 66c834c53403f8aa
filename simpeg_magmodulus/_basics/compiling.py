"""Saying so while Numba compiles, which it does once after installing."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from numba.core import event

NOTICE = "Compiling the kernels for this machine. That adds up to a minute, to this run only."


class _Announcer(event.Listener):
    """Speaks once in a process, at the first function that is not in Numba's cache."""

    spoken = False

    def on_start(self, started: event.Event) -> None:
        if not _Announcer.spoken:
            _Announcer.spoken = True
            print(NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


@contextmanager
def announcing_compilation(shown: bool) -> Iterator[None]:
    """Put a line on standard error, if `shown`, should the block have to compile."""
    with event.install_listener("numba:compile", _Announcer()) if shown else nullcontext():
        yield
