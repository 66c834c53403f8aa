"""Somewhere for Numba's compiled code, in an installation that cannot be written to."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path


def ensure_numba_cache() -> None:
    """Give Numba a temporary folder if none of its usual ones can be written to.

    It refuses to define a cached function otherwise. Each run then compiles anew.
    """
    places = os.environ.get("NUMBA_CACHE_DIR"), Path(__file__).parent / "__pycache__", _user_cache()
    if any(place and _is_writable(place) for place in places):
        return
    folder = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="magmodulus-numba-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def _user_cache() -> str:
    if sys.platform == "win32":
        return os.environ.get("LOCALAPPDATA", "")
    if sys.platform == "darwin":
        return os.path.expanduser("~/Library/Caches/numba")
    return os.path.join(os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")), "numba")


def _is_writable(folder: str | Path) -> bool:
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
