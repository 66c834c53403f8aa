"""The numbers that stand for missing values: the usual ones, and those that a file declares."""

import re
from collections.abc import Sequence

import numpy as np

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(4, 11) for part in range(7)]
_INTEGER_ENDS = (-32768.0, -32767.0, 32767.0, 65535.0, -2147483648.0, -2147483647.0)
_ROUND = [10.0**power for power in range(6, 30)] + [
    float(f"{digit * whole}.{digit * part}")
    for digit in "78"
    for whole in range(4, 9)
    for part in range(4)
]

_VALUE = r"[+-]?\d{1,40}(?:\.\d*|(?<=\d),\d+(?![\d.]))?(?:[eE][+-]?\d+)?"
_WORD = (
    r"(?:dumm(?:y|ies)|nulls?|no[ _-]?data|missing|_?fill|undefined|invalid|bad[ _]data"
    r"|blank(?:s|ed|ing)?)(?:[ _]?(?:data|values?|flag|code|readings?|entries|samples|points)){0,2}"
)
_LINK = (
    r"(?:is|are|was|were|ha(?:s|ve) been|used|given|shown|written|stored|set|marked|flagged|coded"
    r"|represented|denoted|indicated|replaced|assigned|ha(?:s|ve)|as|by|to|with|of|an?|the|values?"
    r"|here|throughout|(?:in|for)(?: th(?:e|is)| all)? \w{1,20})\b|\([a-z ]{1,9}\)|[:=,;]"
)
_DECLARED = re.compile(
    rf"""\b{_WORD}(?:\s{{0,9}}(?:{_LINK})){{0,7}}\s{{0,40}}["']?"""
    rf"({_VALUE}(?:(?:, | and | or )(?=-){_VALUE}){{0,5}})(?!\.?\d| ?(?!nT\b)[a-z%])"
    rf"""|(?<![^\s\0"'])((?=-|\d{{3}}){_VALUE})["']?(?: ?nT)? ?"""
    rf"(?:=|is|are|means?|marks?|indicates?|denotes?|represents?|stands for)"
    rf" ?(?:an? |the )?{_WORD}",
    re.IGNORECASE | re.ASCII,
)
# The second line of a declaration has a value, and no words but those that lead up to one.
_RUN_ON = re.compile(
    rf"(?i)(?:\s{{0,9}}(?:{_LINK}|this file)){{0,7}}\s{{0,40}}(?:{_VALUE}(?: ?nT)?)?"
)


def declared_dummies(lines: list[str]) -> list[float]:
    """Find the dummies that titles and comments declare, on one line or over two."""
    text = ""
    for line in (line.strip(' \t,;|"') for line in lines):
        text += f"{' ' if _RUN_ON.fullmatch(line) else chr(0)}{line}"
    found = " ".join(after or before for after, before in _DECLARED.findall(text))
    return [float(value.replace(",", ".")) for value in re.findall(_VALUE, found)]


def is_among(values: np.ndarray, dummies: Sequence[float]) -> np.ndarray:
    """Mark the values that are one of some dummies, or are one as single precision rounds it."""
    with np.errstate(over="ignore"):
        single = np.array(dummies, np.float32)
        # Rounding must not make a dummy of a number as ordinary as 10,000.
        single = single[(single == dummies) | (single % 1000 != 0) | (np.abs(single) >= 1e8)]
        return np.isin(values, dummies) | np.isin(values.astype(np.float32), single)


def find_dummy_numbers(values: np.ndarray) -> np.ndarray:
    """Mark the numbers of a column that stand for missing values, such as -1e32 and -99999.

    A run of nines, or the end of an integer type such as a terrain model's -32768, counts as a
    measurement when another value lies within 1 % of it. As -999 is a common anomaly, it is a dummy
    only when it lies well below all the rest. A power of ten from a million, or a run of sevens or
    eights, is one when it is over ten times the size of all the rest.
    """
    size = np.abs(values)
    dummies = size >= 0.999e30
    nines = is_among(size, _NINES) | np.isin(values, _INTEGER_ENDS)
    short = is_among(values, (-999.0, -999.9, -999.99, -999.999, -999.25))
    others = values[~(dummies | nines | short | np.isnan(values))]
    for value in np.unique(values[nines]):
        if not np.any(np.abs(others - value) < 0.01 * abs(value)):
            dummies |= values == value
    odd = is_among(size, _ROUND)
    if (rest := size[~(dummies | nines | odd | np.isnan(values))]).size:
        dummies |= odd & (size > 10 * rest.max())
    if np.all(others > -800):
        dummies |= short
    return dummies
