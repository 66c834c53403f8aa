"""Numbers as people write them: decimal commas, grouped thousands, Fortran exponents, dummies."""

import re

import numpy as np
import pandas as pd

from .notes import Notes, quoted


def _number_pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)"
    return re.compile(
        rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )


_WITH_POINT = _number_pattern(".", ", '’")
_WITH_COMMA = _number_pattern(",", ". '’")
_FROM_POINT = str.maketrans("dD", "ee", ", '’")
_FROM_COMMA = str.maketrans("dD,", "ee.", ". '’")

SPREADSHEET_ERRORS = ("#N/A", "#VALUE!", "#DIV/0!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
DUMMIES = ("", "*", "-", "--", "?", "NaN", "NA", "N/A", "null", "None", *SPREADSHEET_ERRORS)
_DUMMIES = {dummy.lower() for dummy in DUMMIES} | {"-nan", "inf", "-inf", "infinity", "-infinity"}
# Geosoft's deg.mm.ss.ss, or parts set off by colons, spaces or the signs for them.
_ANGLE = re.compile(
    r"(?P<before>[-+NSEW]?) ?"
    r"(?:(?P<d>\d{1,3})\.(?P<m>[0-5]?\d)\.(?P<s>(?:[0-5]?\d|60)(?:\.\d+)?)"
    r"|(?P<D>\d{1,3}(?:\.\d+)?)(?:[°od: ]{1,2}(?:(?P<M>[0-5]?\d(?:\.\d+)?)"
    r"(?:['′: ]{1,2}(?:(?P<S>(?:[0-5]?\d|60)(?:\.\d+)?)[\"'′]{0,2})?)?)?)?)"
    r" ?(?P<after>[NSEWnsew]?)",
    re.ASCII,
)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


def is_angle(cell: str) -> bool:
    """Tell whether a cell is an angle with minutes or a hemisphere, and so not a plain number."""
    return _ANGLE.fullmatch(cell) is not None and not is_number(cell)


def decimal_degrees(cells: np.ndarray) -> np.ndarray:
    """Convert the cells for which `is_angle` holds to degrees east or north; the rest give NaN."""
    codes, distinct = pd.factorize(cells)
    degrees = np.full(len(distinct), np.nan)
    for at, cell in enumerate(map(str.strip, distinct)):
        if (angle := _ANGLE.fullmatch(cell)) and not is_number(cell):
            parts = (float(angle[part] or angle[part.upper()] or 0) for part in "dms")
            negative = {"-", "S", "W"} & {angle["before"], angle["after"].upper()}
            size = sum(part / 60**place for place, part in enumerate(parts))
            degrees[at] = -size if negative else size
    return degrees[codes]


def is_dummy(cell: str) -> bool:
    """Tell whether a cell marks a missing value. Fortran fills an overflowing field with stars."""
    return cell.lower() in _DUMMIES or not cell.strip("*")


def parse_cells(cells: np.ndarray, lines: np.ndarray, names: list[str], notes: Notes) -> np.ndarray:
    """Convert a (rows, columns) array of text to floats, with NaN for dummies.

    One decimal mark holds for the whole table. It is found from the cells that can be read in only
    one way, so ``1,234`` is never guessed at.
    """
    codes, distinct = pd.factorize(cells.ravel())
    texts = [cell.strip() for cell in distinct]
    point = np.array([bool(_WITH_POINT.fullmatch(text)) for text in texts])
    comma = np.array([bool(_WITH_COMMA.fullmatch(text)) for text in texts])

    def first(mask: np.ndarray) -> str:
        row, column = divmod(int(mask[codes].argmax()), cells.shape[1])
        return f"{quoted(cells[row, column])} on line {lines[row]}, column {names[column]}"

    numeric = point | comma
    unreadable = np.array(
        [not (ok or is_dummy(text)) for ok, text in zip(numeric, texts, strict=True)]
    )
    if unreadable.any():
        raise ValueError(
            f"The value {first(unreadable)}, is not a number. Correct it, or write * for a "
            "missing value."
        )
    only_point, only_comma = point & ~comma, comma & ~point
    if only_point.any() and only_comma.any():
        raise ValueError(
            f"Decimal points ({first(only_point)}) are mixed with decimal commas "
            f"({first(only_comma)}). Save the file with one of them."
        )
    with_comma = numeric & np.array(["," in text for text in texts])
    if only_comma.any():
        notes.add("Commas in numbers were read as decimal marks.")
    elif with_comma.any() and only_point.any():
        notes.add("Commas in numbers were read as thousands separators.")
    elif with_comma.any():
        raise ValueError(
            f"The comma in {first(with_comma)}, may mark decimals or thousands. Save the file with "
            "decimal points and no thousands separators."
        )
    plain = _FROM_COMMA if only_comma.any() else _FROM_POINT
    values = [
        float(text.translate(plain)) if ok else np.nan
        for ok, text in zip(numeric, texts, strict=True)
    ]
    return np.array(values)[codes].reshape(cells.shape)
