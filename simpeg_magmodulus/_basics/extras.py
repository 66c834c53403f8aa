"""Libraries that only some installations have."""

import importlib
from typing import Any


class MissingExtraError(ImportError):
    """A library of an optional extra is not installed."""


def import_extra(module: str, purpose: str, extra: str = "formats") -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with this package's "
            f"'{extra}' extra. In the package's folder, run: pip install \".[{extra}]\""
        ) from error
