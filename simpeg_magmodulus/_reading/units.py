"""The units that a column's name, a row of units or a format's header declares."""

import re
import unicodedata
from typing import NamedTuple

_US_FOOT = 1200 / 3937
_LENGTHS = {
    r"us ?(survey ?)?(ft|foot|feet)|(ft|foot|feet) ?us|survey ?(ft|foot|feet)|sft": _US_FOOT,
    r"(int(l|ernational)? ?)?(ft|foot|feet)|ift": 0.3048,
    r"m|met(re|er)s?": 1.0,
    r"km|kilomet(re|er)s?": 1e3,
    r"cm|centimet(re|er)s?": 1e-2,
}
_FIELDS = {
    r"nt|nano ?teslas?|gammas?|γ": 1.0,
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


def length_unit(name: str, declared: str = "") -> Unit | None:
    """Give the unit of length that is declared, or else that follows a name's first word."""
    for text in _spelled_out(declared), _spelled_out(name).partition(" ")[2]:
        if found := list(_LENGTH.finditer(text)):
            return Unit(found[-1][0], _scale(_LENGTHS, found[-1][0]))
    return None


def field_unit(name: str, declared: str = "") -> Unit | None:
    """Give the unit of a field or its gradient that is declared, or else that a name holds."""
    name = "" if name.strip() == "T" else name  # the usual letter for the total field
    for text in _spelled_out(declared), _spelled_out(name):
        if found := list(_FIELD.finditer(text)):
            field, length, power = found[-1].group("field", "length", "power")
            if length is None:
                return Unit(field, _scale(_FIELDS, field))
            order = int(power or 1)
            scale = _scale(_FIELDS, field) / _scale(_LENGTHS, length) ** order
            return Unit(f"{field}/{length}", scale, order)
    return None


def _spelled_out(text: str) -> str:
    return _JOINED_LENGTH.sub(r"\1 ", " ".join(words(_LONE_TESLA.sub("tesla", text))))


def _scale(table: dict[str, float], unit: str) -> float:
    return next(scale for pattern, scale in table.items() if re.fullmatch(pattern, unit))
