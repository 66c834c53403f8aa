"""Decide which column of a table holds which quantity."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from numbers import Integral

import numpy as np

from .delimited import Table
from .notes import Notes, counted, quoted

Columns = Mapping[str, str | int | None]

_MODULUS = "modulus|amplitude|amp|(mag|magnetic|anomaly)(modulus|amplitude|amp)"
_TOTAL_FIELD = (
    "(res|residual)?(tmi|tfa|tma|rmi|rmf|mag|magnetics?|magneticfield|totalfield|totalmagnetic"
    "(field|intensity))(anomaly|anom|res|resid|residual|final|fin|lev|level+ed|mlev|microlevel+ed"
    "|cor|corr|corrected|igrf|raw)?|anomaly|deltat"
)
_UNSPECIFIC = "data|value|obs|observed|dobs"

# Whole names, once case, punctuation, units and datums are taken out.
SURVEY_NAMES = {
    "easting": "eastings?|east|x|e",
    "northing": "northings?|north|y|n",
    "longitude": "(gps)?(longitude|long|lon|lng)",
    "latitude": "(gps)?(latitude|lat)",
    "elevation": "z|rl|upward|(gps|gnss)z|zgps|galt|(gps|gnss|sensor|station)?"
    "(elevation|elev|height|ht|altitude|alt)(gps)?",
    "ground": "(ground|terrain|surface|topography|topo|dem|dtm|srtm)(elevation|elev|level|z|srtm)?",
    "clearance": "(terrain|ground)?clearance|radar|ralt|(rad|radar|radio|laser)"
    "(alt|altitude|altimeter)|(height|alt|altitude)?(agl|aboveground)",
    "data": f"{_TOTAL_FIELD}|{_MODULUS}|{_UNSPECIFIC}",
    "uncertainty": "(tmi|mag|data|modulus)?(uncertainty|uncert|standarddeviation|std|stdev|stddev"
    "|sigma|error|err)",
}

_LENGTHS = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    "km": 1000.0,
}
_FIELDS = {"nt": 1.0, "gamma": 1.0, "gammas": 1.0, "pt": 1e-3, "ut": 1e3, "μt": 1e3}
_DATUM = re.compile(
    r"(utm|mga|amg|wgs|nad|gda|agd|etrs|epsg|zone)\d*[ns]?|z?\d\d+[ns]?|coord(inate)?s?|deg(rees?)?"
    r"|dd|a?[ms]sl|m?asl|orthometric|ellipsoid(al)?"
)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())


def _stem(name: str) -> str:
    words = [word for word in _words(name) if word not in _LENGTHS and word not in _FIELDS]
    stem = "".join(word for word in words if not _DATUM.fullmatch(word))
    return re.sub("^(utm|mga)|(utm|coord|(above)?sealevel)$", "", stem)


def kind_named(name: str) -> str | None:
    """Tell the kind of data, ``"tmi"`` or ``"modulus"``, that a column's name implies, if any."""
    if re.fullmatch(_MODULUS, _stem(name)) or {"modulus", "amplitude"} & set(_words(name)):
        return "modulus"
    return "tmi" if re.search("tmi|total", _stem(name)) or _is(name, _TOTAL_FIELD) else None


def is_depth(name: str) -> bool:
    """Tell whether a column's name says that it grows downward."""
    return any(word.startswith("depth") or word in ("down", "tvd") for word in _words(name))


def _is(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, _stem(name)) is not None


class ColumnChooser:
    """Matches the columns of a table to quantities, by the user's choice or else by name.

    Parameters
    ----------
    patterns : mapping
        The usual names of each quantity, as a regular expression.
    given : mapping, optional
        The user's name or position (from 1) for some quantities; None leaves a quantity out.
    adjustable : bool
        Whether the caller takes a ``columns`` option, so that messages may suggest it.
    """

    def __init__(
        self, patterns: Mapping[str, str], given: Columns | None = None, adjustable: bool = False
    ) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"columns must map quantities to the file's columns, not {given!r}.")
        self.patterns, self.given, self.adjustable = patterns, dict(given or {}), adjustable
        for role in self.given:
            if role not in patterns:
                raise ValueError(f"columns has {role!r}; the choices are {', '.join(patterns)}.")

    def is_known(self, name: str) -> bool:
        """Tell whether a name is a usual one, or one that the user gave."""
        return any(_is(name, pattern) for pattern in self.patterns.values()) or any(
            isinstance(given, str) and _words(given) == _words(name) and not given.isdigit()
            for given in self.given.values()
        )

    def find(self, table: Table, role: str) -> int | None:
        """Give the position of a quantity's column, or None if there is none."""
        if role in self.given:
            return self._locate(table, role)
        taken = {self._locate(table, other) for other in self.given}
        found = [
            position
            for position, name in enumerate(table.names)
            if position not in taken and _is(name, self.patterns[role])
        ]
        # A one-letter or unspecific name gives way to a telling one.
        found = [at for at in found if not _is(table.names[at], f"e|n|{_UNSPECIFIC}")] or found
        if len(found) > 1:
            options = " and ".join(f"{table.label(at)} (column {at + 1})" for at in found)
            remedy = f"Choose with columns, as in {role}={table.names[found[0]]}."
            raise ValueError(
                f"The {role} could be in any of {options}. {self._listing(table)} "
                + (remedy if self.adjustable else "Rename or remove all but one.")
            )
        return found[0] if found else None

    def require(self, table: Table, role: str) -> int:
        """Give the position of a quantity's column, which must exist."""
        position = self.find(table, role)
        if position is None:
            raise self.missing(table, role)
        return position

    def missing(self, table: Table, role: str) -> ValueError:
        """Make the error for a quantity without a column."""
        depths = [name for name in table.names if is_depth(name)]
        if role == "elevation" and depths:
            remedy = f"{quoted(depths[0])} holds depths: turn them into elevations, positive up."
        elif not self.adjustable:
            remedy = f"Name one {role!r} in a header line."
        elif any(table.names):
            remedy = f"Say which it is with columns, as in {role}=NAME."
        else:
            remedy = (
                "Give their positions with columns, as in easting=1, northing=2, elevation=3, "
                "data=4."
            )
        return ValueError(f"Found no column for the {role}. {self._listing(table)} {remedy}")

    def _locate(self, table: Table, role: str) -> int | None:
        given = self.given[role]
        if given is None:
            return None
        if isinstance(given, str):
            found = [at for at, name in enumerate(table.names) if name == given] or [
                at for at, name in enumerate(table.names) if name and _words(name) == _words(given)
            ]
            if len(found) > 1:
                raise ValueError(
                    f"{len(found)} columns are named {given!r}. Give the position of the {role} in "
                    f"columns, as in {role}={found[0] + 1}."
                )
            if found:
                return found[0]
        is_position = isinstance(given, Integral) or str(given).strip().isdecimal()
        if is_position and 1 <= int(given) <= len(table.names):
            return int(given) - 1
        raise ValueError(
            f"columns gives {given!r} for the {role}, but there is no such column. "
            f"{self._listing(table)} Give a name, or a position counted from 1."
        )

    @staticmethod
    def _listing(table: Table) -> str:
        if not any(table.names):
            return f"The file has {len(table.names)} columns and no header that names them."
        return f"The columns are {', '.join(map(table.label, range(len(table.names))))}."


def read_columns(table: Table, chosen: Mapping[str, int], notes: Notes) -> dict[str, np.ndarray]:
    """Convert the chosen columns to metres and nT, with NaN for dummies, and note the choice."""
    for role, position in chosen.items():
        twin = next(other for other in chosen if chosen[other] == position)
        if twin != role and {twin, role} != {"elevation", "ground"}:
            raise ValueError(
                f"Column {table.label(position)} is given as both the {twin} and the {role}. Give "
                "each its own in columns."
            )
    choices = ", ".join(f"{role} = {table.label(position)}" for role, position in chosen.items())
    notes.add(f"Columns used: {choices}.")
    values = dict(zip(chosen, table.numbers(list(chosen.values()), notes).T, strict=True))
    for role, position in chosen.items():
        scales, target = (_FIELDS, "nT") if role in ("data", "uncertainty") else (_LENGTHS, "m")
        words = _words(table.names[position])[1:] + _words(table.units[position])
        unit = next((word for word in reversed(words) if word in scales), None)
        if unit is not None and scales[unit] != 1:
            values[role] = values[role] * scales[unit]
            notes.add(f"Column {table.label(position)} was converted from {unit} to {target}.")
    return values


def complete_rows(
    table: Table, values: Mapping[str, np.ndarray], needed: Collection[str], notes: Notes
) -> np.ndarray:
    """Mark the rows that have all the needed values, and count the others."""
    gaps = {role: np.isnan(values[role]) for role in needed}
    dropped = np.logical_or.reduce(list(gaps.values()))
    if dropped.all():
        role = max(gaps, key=lambda role: gaps[role].sum())
        raise ValueError(
            f"No row is complete: the {role} is a dummy or empty in "
            f"{counted(gaps[role].sum(), 'row')} of {len(dropped):,}. Use another column, or "
            "export the file again."
        )
    if dropped.any():
        report = notes.warn if dropped.mean() > 0.5 else notes.add
        report(
            f"Dropped {counted(dropped.sum(), 'row')} of {len(dropped):,} with a dummy or a gap "
            f"in the {' or '.join(role for role in gaps if gaps[role].any())}, the first on line "
            f"{table.lines[dropped][0]}."
        )
    return ~dropped
