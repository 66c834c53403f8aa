"""Decide which column of a table holds which quantity."""

import re
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral

import numpy as np

from .names import COMPONENTS, is_depth, is_named
from .notes import Notes, counted, quoted
from .table import Table
from .units import field_unit, is_stated, length_unit, words

Columns = Mapping[str, str | int | None]

_MOST_LISTED = 100
_PLACES = (
    "easting",
    "northing",
    "longitude",
    "latitude",
    "elevation",
    "ground",
    "clearance",
    "depth",
)


class ColumnChooser:
    """Matches the columns of a table to quantities, by the user's choice or else by name.

    Parameters
    ----------
    patterns : mapping
        The usual names of each quantity, as regular expressions in order of preference.
    given : mapping, optional
        The user's name or position (from 1) for some quantities; None leaves a quantity out.
    adjustable : bool
        Whether the caller takes a ``columns`` option, so that messages may suggest it.
    """

    def __init__(
        self,
        patterns: Mapping[str, Sequence[str]],
        given: Columns | None = None,
        adjustable: bool = False,
    ) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"columns must map quantities to the file's columns, not {given!r}.")
        self.patterns, self.given, self.adjustable = patterns, dict(given or {}), adjustable
        for role in self.given:
            if role not in patterns:
                raise ValueError(f"columns has {role!r}; the choices are {', '.join(patterns)}.")

    def is_known(self, name: str) -> bool:
        """Tell whether a name is a usual one, or one that the user gave."""
        usual = (pattern for patterns in self.patterns.values() for pattern in patterns)
        return any(is_named(name, pattern) for pattern in usual) or any(
            isinstance(given, str) and words(given) == words(name) and not given.isdigit()
            for given in self.given.values()
        )

    def candidates(self, table: Table, role: str) -> list[int]:
        """Give the positions of the columns with the best claim to a quantity."""
        if role in self.given:
            position = self._locate(table, role)
            return [] if position is None else [position]
        taken = {self._locate(table, other) for other in self.given}
        for names in table.names, table.long_names:
            free = [(at, name) for at, name in enumerate(names) if at not in taken]
            for pattern in self.patterns[role]:
                if found := [at for at, name in free if is_named(name, pattern)]:
                    return found
        return []

    def find(self, table: Table, role: str) -> int | None:
        """Give the position of a quantity's column, or None if there is none."""
        found = self.candidates(table, role)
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
            otherwise = f", or give depth={depths[0]} in columns" if self.adjustable else ""
            remedy = (
                f"{quoted(depths[0])} holds depths: turn them into elevations, positive up"
                f"{otherwise}."
            )
        elif role == "elevation" and self.adjustable:
            remedy = (
                "Give sensor_height (--sensor-height), the sensor's height above the ground in "
                "metres; or, if a column has elevations, name it in columns as elevation=NAME."
            )
        elif role == "easting" and self.adjustable and any(table.names):
            remedy = (
                "Say which it is with columns, as in easting=NAME northing=NAME or, for degrees, "
                "longitude=NAME latitude=NAME."
            )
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
                at for at, name in enumerate(table.names) if name and words(name) == words(given)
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
        labels = [table.label(at) for at in range(len(table.names))]
        more = " and more" * (len(labels) > _MOST_LISTED)
        return f"The columns are {', '.join(labels[:_MOST_LISTED])}{more}."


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
    angles = [chosen[role] for role in ("longitude", "latitude") if role in chosen]
    values = dict(zip(chosen, table.numbers(list(chosen.values()), notes, angles).T, strict=True))
    for role, position in chosen.items():
        is_field = role in ("data", "uncertainty", *COMPONENTS)
        declared = table.names[position], table.units[position]
        if is_field or role in _PLACES:
            _check_unit(table, position, role, notes)
        if position in angles:
            continue
        unit = field_unit(*declared) if is_field else length_unit(*declared)
        if role == "uncertainty" and unit is None:
            measured = chosen.get("data", chosen.get("bx", position))
            unit = field_unit(table.names[measured], table.units[measured])
        if unit is not None and unit.scale != 1:
            values[role] = values[role] * unit.scale
            target = "nT/m" if unit.per_length else "nT" if is_field else "m"
            notes.add(f"Column {table.label(position)} was converted from {unit.name} to {target}.")
    return values


def _check_unit(table: Table, position: int, role: str, notes: Notes) -> None:
    is_field, is_angle = role not in _PLACES, role in _PLACES[:4]
    name, declared = table.names[position], table.units[position]
    known = (field_unit if is_field else length_unit)("", declared) is not None
    known |= is_angle and re.search("(?i)deg|°|^d[dm]", declared) is not None
    if table.strict_units and is_stated(declared) and not known:
        raise ValueError(
            f"The unit of {table.label(position)} is {quoted(declared)}, which is not understood "
            f"for a {'magnetic field' if is_field else 'position or a height'}. Correct it, or "
            "choose another column."
        )
    if is_field and not known and (found := re.search(r"[\W_](M[TtG]|P[Tt]|UT)$", name)):
        notes.warn(
            f"{found[1]!r} in the name {table.label(position)} was taken to be its unit. If the "
            "values are in nT, say so in the header, as in TMI (nT)."
        )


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
