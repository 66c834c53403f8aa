"""The free-format lines that all UBC-GIF files are made of."""

import math
import re
from typing import NamedTuple

from .text import numbered_lines

_FORTRAN_NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MOST_TITLE_LINES = 10


class HeaderLine(NamedTuple):
    """A line's number in the file and the numbers that it starts with."""

    number: int
    values: list[float]


def words_of(line: str) -> list[str]:
    """Split a line of a UBC file, without its comment, turning decimal commas into points."""
    line = re.split("[!#]", line, maxsplit=1)[0].replace('"', " ").strip(" \t,;")
    words = line.replace(";", " ").split()
    if len(words) > 1 and "." not in line and all(re.fullmatch("[^,]+(,[^,]+)?", w) for w in words):
        return [word.replace(",", ".") for word in words]
    return re.sub("[,;]", " ", line).split()


def to_float(word: str) -> float | None:
    """Read a number as Fortran writes it, or give None."""
    return float(word.lower().replace("d", "e")) if _FORTRAN_NUMBER.fullmatch(word) else None


def leading_lines(text: str, count: int) -> list[HeaderLine]:
    """Give the first lines that start with numbers, passing over comments and a few titles."""
    lines: list[HeaderLine] = []
    titles = 0
    for number, line in numbered_lines(text):
        words = words_of(line)
        values: list[float] = []
        for word in words:
            # A dummy counts, so that a table's row with gaps does not pass for a header line.
            value = math.nan if values and word.lower() in ("*", "nan") else to_float(word)
            if value is None:
                break
            values.append(value)
        if values:
            lines.append(HeaderLine(number, values))
        elif words:
            titles += 1
        if len(lines) == count or titles > _MOST_TITLE_LINES:
            break
    return lines


def check_count(count: HeaderLine, found: int) -> None:
    """Refuse a file that does not have the number of rows that its header states."""
    if found != count.values[0]:
        raise ValueError(
            f"Line {count.number} promises {count.values[0]:.12g} rows but the file has {found}. "
            "The file may be cut short; if it is whole, correct the count."
        )
