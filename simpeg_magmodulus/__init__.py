"""Shapes of buried magnetic bodies from modulus or total-field data: a SimPEG plugin.

The public names are listed in ``_api.py``. They are imported on first use, so that
``magmodulus --help`` does not wait for SimPEG.
"""

import importlib as _importlib
import typing as _typing

from ._basics.numba_cache import ensure_numba_cache as _ensure_numba_cache
from ._version import __version__ as __version__

_ensure_numba_cache()

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "synthetic":
            return _importlib.import_module(".synthetic", __name__)
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module("._api", __name__)
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
