"""UBC-GIF MAG3D observation files.

Three header lines give the field (inclination, declination, strength), a direction with a flag,
and the number of rows. Flag 1 is one direction for all rows, flag 0 a direction on each row, and
flag 2 modulus data. In the manual of MAG3D 5 a direction is the one that the anomaly is projected
on. In that of MAG3D 6 it is the magnetization's, and flags 0 and 1 both mean total-field data.
"""

import re

import numpy as np
from simpeg.utils.mat_utils import dip_azimuth2cartesian

from .columns import complete_rows
from .delimited import parse_table
from .notes import Notes, counted
from .stations import Stations
from .ubc_lines import HeaderLine, check_count, leading_lines

# Headers round their angles, some to whole degrees.
_SAME_DIRECTION = np.cos(np.radians(0.75))
# With fewer rows than this, total-field anomalies may all be positive by chance.
_TELLING_ROWS = 20
_IF_MAGNETIZATION = (
    "If it is the direction of magnetization and the data are total-field anomalies, as in MAG3D "
    "6, give kind tmi."
)


def find_ubc_header(text: str) -> list[HeaderLine] | None:
    """Give the three header lines, or None if the text is not a UBC observation file."""
    lines = leading_lines(text, 3)
    return lines if [len(line.values) for line in lines] in ([3, 2, 1], [3, 3, 1]) else None


def read_ubc_stations(
    text: str, header: list[HeaderLine], kind: str | None, notes: Notes
) -> Stations:
    """Read the rows under a header found by `find_ubc_header`."""
    inclination, declination, strength = header[0].values
    direction, flag = header[1].values[:2], [*header[1].values, 1][2]
    if flag not in (0, 1, 2):
        raise ValueError(
            f"Line {header[1].number} has the flag {flag:g}. A UBC magnetic observation file has 0 "
            "(a direction on each row), 1 (one direction) or 2 (modulus data)."
        )
    if not np.isfinite([inclination, declination, *direction]).all():
        raise ValueError("The UBC header has an angle that is missing or out of range. Correct it.")
    if kind not in (None, "tmi", "modulus"):
        raise ValueError(
            f"kind is {kind}, but a UBC file's header gives its components. Leave it out."
        )
    notes.add(f"The file is a UBC MAG3D observation file with flag {flag:g}.")
    stations = Stations(
        _read_rows(text, header[2], flag, notes), field=(strength, inclination, declination)
    )
    field = _unit_vectors(inclination, declination)[0]
    along_field = _unit_vectors(*direction)[0] @ field > _SAME_DIRECTION
    stated = f"The header's second direction ({direction[0]:g}°, {direction[1]:g}°)"
    if flag == 0:
        _read_directed_rows(stations, field, kind, notes)
    elif flag == 2 or kind is not None:
        flagged = "modulus" if flag == 2 else "tmi"
        stations.kind = kind or flagged
        if stations.kind != flagged:
            notes.warn(f"The header's flag {flag:g} means {flagged} data, but kind is {kind}.")
        if not along_field:
            notes.warn(
                f"{stated} is not the field's, and was not used. If it is the direction of "
                "magnetization, give it as magnetization."
            )
    elif not along_field:
        size = len(stations.values["data"])
        stations.values["inclination"] = np.full(size, direction[0])
        stations.values["declination"] = np.full(size, direction[1])
        try:
            _name_components(stations, field)
        except ValueError:
            raise ValueError(
                f"{stated} is neither the field's ({inclination:g}°, {declination:g}°) nor an "
                f"axis, and data projected on it cannot be modelled. {_IF_MAGNETIZATION}"
            ) from None
        notes.warn(
            f"{stated} is not the field's, so the data were read as the component "
            f"{stations.values['component'][0]}. {_IF_MAGNETIZATION}"
        )
    data = stations.values["data"]
    if stations.kind == "tmi" and kind is None and len(data) >= _TELLING_ROWS and data.min() >= 0:
        notes.warn(
            f"The flag {flag:g} means total-field anomalies, but none is negative, and SimPEG "
            "writes moduli under flag 1 too. Give kind, tmi or modulus, to settle it."
        )
    if stations.kind == "components":
        notes.add("Components were signed so that bx points east, by north and bz up.")
    return stations


def _read_directed_rows(
    stations: Stations, field: np.ndarray, kind: str | None, notes: Notes
) -> None:
    """Read the directions under flag 0 as projections or, if `kind` says so, as magnetizations."""
    values = stations.values
    vectors = _unit_vectors(values["inclination"], values["declination"])
    along_field = (vectors @ field > _SAME_DIRECTION).all()
    places = np.column_stack([values[axis] for axis in ("easting", "northing", "elevation")])
    # Only projections can give one station several directions.
    projections = len(np.unique(np.hstack([places, vectors.round(2) + 0.0]), axis=0)) > len(
        np.unique(places, axis=0)
    )
    if kind is not None and projections:
        raise ValueError(
            f"kind is {kind}, but the file gives several directions at a station (flag 0), so its "
            "rows are components. Leave kind out."
        )
    if kind is not None:
        del values["inclination"], values["declination"]
        stations.kind = kind
        if not along_field:
            notes.warn(
                "The rows' directions were taken to be those of magnetization, as in MAG3D 6, and "
                "were not used. Give one as magnetization, or have it estimated."
            )
        return
    _name_components(stations, field)
    if not along_field and len(set(values["component"])) == 1:
        notes.warn(
            "The rows' direction is not the field's, so the data were read as the component "
            f"{values['component'][0]}, as in MAG3D 5. {_IF_MAGNETIZATION}"
        )


def _read_rows(text: str, count: HeaderLine, flag: float, notes: Notes) -> dict[str, np.ndarray]:
    table = parse_table(re.sub("!.*", "", text), notes, after=count.number)
    check_count(count, len(table.lines))
    angles = ["inclination", "declination"] if flag == 0 else []
    needed = ["easting", "northing", "elevation", *angles, "data"]
    width = len(table.names)
    if width not in (len(needed), len(needed) + 1):
        cause = "Check the flag in the header."
        if width == len(needed) - 1:
            cause = "This looks like a file of locations without data."
        raise ValueError(
            f"Line {table.lines[0]} has {width} values, but a row under flag {flag:g} holds "
            f"{', '.join(needed)} and an optional uncertainty. {cause}"
        )
    columns = table.numbers(range(width), notes).T
    values = dict(zip([*needed, "uncertainty"], columns, strict=False), file_line=table.lines)
    rows = complete_rows(table, values, needed, notes)
    return {role: column[rows] for role, column in values.items()}


def _unit_vectors(inclination: float | np.ndarray, declination: float | np.ndarray) -> np.ndarray:
    return dip_azimuth2cartesian(np.atleast_1d(inclination), np.atleast_1d(declination))


def _name_components(stations: Stations, field: np.ndarray) -> None:
    """Replace each row's direction by the SimPEG component along it, changing signs to suit."""
    values = stations.values
    inclination, declination = values.pop("inclination"), values.pop("declination")
    vectors = _unit_vectors(inclination, declination)
    total = vectors @ field > _SAME_DIRECTION
    if total.all():
        return
    axis = np.abs(vectors).argmax(axis=1)
    cosine = vectors[np.arange(len(axis)), axis]
    on_axis = np.abs(cosine) > _SAME_DIRECTION
    if (oblique := ~(on_axis | total)).any():
        row = oblique.argmax()
        raise ValueError(
            f"The direction on line {values['file_line'][row]} ({inclination[row]:g}°, "
            f"{declination[row]:g}°) is not east, north, vertical or along the field "
            f"({counted(oblique.sum(), 'such row')} in all). Rotate the data to those axes, or "
            f"remove the rows. {_IF_MAGNETIZATION}"
        )
    stations.kind = "components"
    values["component"] = np.where(on_axis, np.array(["bx", "by", "bz"])[axis], "tmi")
    values["data"] = values["data"] * np.where(on_axis, np.sign(cosine), 1)
