"""The units that a column's name, a row of units or a format's header declares."""

import re
import unicodedata
from typing import NamedTuple

_US_FOOT = 1200 / 3937
_LENGTHS = {
    r"us ?(survey ?)?(ft|foot|feet)|(ft|foot|feet) ?us|survey ?(ft|foot|feet)|sft": _US_FOOT,
    r"(int(l|ernational)? ?)?(ft|foot|feet)|ift": 0.3048,
    r"m|mtrs?|met(re|er)s?": 1.0,
    r"km|kilomet(re|er)s?": 1e3,
    r"cm|centimet(re|er)s?": 1e-2,
    r"mm|millimet(re|er)s?": 1e-3,
}
_FIELDS = {
    r"nt|n(ano)? ?teslas?|gammas?|γ": 1.0,
    r"pt|pico ?teslas?": 1e-3,
    r"[uμ]t|micro ?teslas?": 1e3,
    r"mt|milli ?teslas?": 1e6,
    r"mg|mgauss|milli ?gauss": 1e2,
    r"gauss|oe|oersteds?": 1e5,
    r"teslas?": 1e9,
}
_ANY_LENGTH, _ANY_FIELD = ("|".join(table) for table in (_LENGTHS, _FIELDS))
_FIELD = re.compile(
    rf"\b(?P<field>{_ANY_FIELD})(?: (?:per )?(?P<length>{_ANY_LENGTH})(?: ?(?P<power>[12]))?)?\b"
)
_LENGTH = re.compile(rf"\b(?:{_ANY_LENGTH})\b")
_JOINED_LENGTH = re.compile(
    r"(\b[xyz]|ing|east|north|elev|elevation|alt|altitude|height|depth|radar|dem)"
    r"(?=(?:usft|ftus|ft|feet|km)\b)"
)
# "Delta T" and "Mag_T" (for top) name no unit, so a lone T counts only where units are written.
_LONE_TESLA = re.compile(r"(?:^|(?<=[(\[]))\s*T(?=\s*(?:$|[)\]/]))")

# Also a mount, a point, a state, a time or a person. In a name these are units only if they are
# spelled as the symbol is, are in brackets, or come last.
_DOUBTFUL = re.compile(r"(?<![^\W_])(?:[mpu]t|mg|oe|gauss|teslas?|oersteds?)(?![^\W_])", re.I)
_SYMBOLS = "mT", "pT", "uT", "mG", "Oe"
_LAST = re.compile(rf"(?:[\W_]+(?:per[\W_]+)?(?:{_ANY_LENGTH})\d?)?[\W_]*", re.IGNORECASE)
_FACTOR = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)[\s*x.]*(?=[^\W\d])", re.IGNORECASE)
_OTHER_FACTOR = re.compile(r"(?:(?<!\*)\*|[/×]|\sx)\s*\d|10\s*(?:\^|\*\*|-)")
_UNSTATED = "", "1", "none", "na", "n a", "unknown", "unitless", "dimensionless", "null"


class Unit(NamedTuple):
    """A unit as written, its size in metres, nT or nT/m, and its power of length in a gradient."""

    name: str
    scale: float
    per_length: int = 0


def words(name: str) -> list[str]:
    """Split a name into lower-case words."""
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())


def without_units(name: str) -> list[str]:
    """Give the words of a name that are not a unit."""
    return _LENGTH.sub("", _FIELD.sub("", _spelled_out(name))).split()


def is_stated(declared: str) -> bool:
    """Tell whether a format's field for the unit says anything."""
    return " ".join(words(declared)) not in _UNSTATED


def length_unit(name: str, declared: str = "") -> Unit | None:
    """Give the unit of length that is declared, or else that follows a name's first word."""
    factor, rest = _factor(declared)
    for text, size in (_spelled_out(rest), factor), (_spelled_out(name).partition(" ")[2], 1):
        if found := list(_LENGTH.finditer(text)):
            label = found[-1][0] if size == 1 else declared
            return Unit(label, size * _scale(_LENGTHS, found[-1][0]))
    return None


def field_unit(name: str, declared: str = "", title: bool = False) -> Unit | None:
    """Give the unit of a field or its gradient that is declared, or else that a name holds.

    A `title`, such as a grid's, often ends in a place, so a unit must be plainer there.
    """
    name = "" if name.strip() == "T" else name  # the usual letter for the total field

    def if_a_unit(word: re.Match[str]) -> str:
        before, after = name[: word.start()], name[word.end() :]
        last = _LAST.fullmatch(after) and words(before) and not (title and len(word[0]) == 2)
        bracketed = re.search(r"[(\[]\s*$", before) and re.match(r"\s*[)\]/]", after)
        joined = re.search(r"(?i)(nano|micro|milli|pico)[\W_]$", before)
        return word[0] if word[0] in _SYMBOLS or last or bracketed or joined else "x"

    factor, rest = _factor(declared)
    for text, size in (rest, factor), (_DOUBTFUL.sub(if_a_unit, name), 1):
        if found := list(_FIELD.finditer(_spelled_out(text))):
            field, length, power = found[-1].group("field", "length", "power")
            order = 0 if length is None else int(power or 1)
            scale = size * _scale(_FIELDS, field) / _scale(_LENGTHS, length or "m") ** order
            label = f"{field}/{length}" if order else field
            return Unit(label if size == 1 else declared, scale, order)
    return None


def _factor(declared: str) -> tuple[float, str]:
    """Split a unit such as "0.01 nT". One with a factor elsewhere may mean either way: none."""
    found = _FACTOR.match(declared)
    rest = declared[found.end() :] if found else declared
    return (1.0, "") if _OTHER_FACTOR.search(rest) else (float(found[1]) if found else 1.0, rest)


def _spelled_out(text: str) -> str:
    return _JOINED_LENGTH.sub(r"\1 ", " ".join(words(_LONE_TESLA.sub("tesla", text))))


def _scale(table: dict[str, float], unit: str) -> float:
    return next(scale for pattern, scale in table.items() if re.fullmatch(pattern, unit))
