"""The record of what a reader chose, dropped or assumed."""

import inspect
import logging
import warnings
from typing import SupportsIndex

from .._basics.errors import MagModulusWarning

_LOGGER = logging.getLogger("simpeg_magmodulus")


class Notes(list[str]):
    """Sentences for the user, each logged as it is added."""

    def add(self, sentence: str) -> None:
        """Record a choice, a count or an assumption."""
        self.append(sentence)
        _LOGGER.info("%s", sentence)

    def warn(self, sentence: str) -> None:
        """Record something to distrust, and warn of it at the line that called the reader."""
        self.add(sentence)
        level, frame = 1, inspect.currentframe()
        while frame is not None and frame.f_globals.get("__package__") == __package__:
            level, frame = level + 1, frame.f_back
        warnings.warn(sentence, MagModulusWarning, stacklevel=level)


def counted(number: SupportsIndex, noun: str) -> str:
    """Write a count with its noun, such as ``1 row`` or ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(text: str) -> str:
    """Quote a piece of a user's file, shortened to fit in a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
