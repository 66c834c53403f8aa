"""One run at a time in a folder."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .archive import PathLike

_LOCK_FILE = ".magmodulus.lock"
_held: set[tuple[int, int, Path]] = set()  # process, thread and folder


@contextmanager
def holding(folder: PathLike) -> Iterator[None]:
    """Create a folder and keep other runs out of it. If nothing is put in it, it goes again.

    The lock is the operating system's, so it ends with its process, however that ends.
    """
    key = os.getpid(), threading.get_ident(), (path := Path(folder).resolve())
    if key in _held:
        yield
        return
    created = [part for part in (path, *path.parents) if not part.exists()]
    path.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path / _LOCK_FILE)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise FileExistsError(
            f"Another run is writing to {folder}. Wait for it to end, or choose another folder."
        ) from None
    except NotImplementedError:  # some network file systems have no locks
        pass
    _held.add(key)
    try:
        yield
    finally:
        _held.remove(key)
        with suppress(OSError):  # on Windows, releasing removes it
            (path / _LOCK_FILE).unlink()
        lock.release()
        with suppress(OSError):
            for part in created:
                part.rmdir()
