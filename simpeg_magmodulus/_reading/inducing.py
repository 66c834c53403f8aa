"""The inducing field: given, a header's, or the International Geomagnetic Reference Field."""

import datetime
import re
from typing import Any

import numpy as np
import ppigrf
from pyproj import CRS

from . import geography
from .kinds import is_reduced
from .notes import Notes
from .stations import Field, Stations

Date = datetime.date | np.datetime64 | str | float

# A given field is doubted if it is this far from the IGRF in every decade of airborne surveying:
# as a share of the strength, and in degrees of inclination and of declination.
_STRENGTH_MARGIN, _INCLINATION_MARGIN, _DECLINATION_MARGIN = 0.1, 5.0, 10.0
_DECADES = [datetime.datetime(year, 1, 1) for year in (*range(1950, 2030, 10), 2025)]
_STEEP = 80.0  # degrees of inclination, beyond which the declination hardly matters


def as_floats(values: Any, count: int) -> list[float] | None:
    """Give `count` numbers as floats, or None if `values` is anything else."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        return None
    return array.tolist() if array.shape == (count,) and not np.isnan(array).any() else None


def check_field(field: Any, name: str) -> Field:
    """Give a strength, an inclination and a declination, if they could be the Earth's."""
    values = as_floats(field, 3)
    if not (values and 1e3 <= values[0] <= 1e5 and abs(values[1]) <= 90 and abs(values[2]) <= 360):
        raise ValueError(
            f"{name} is {field!r}. Give field as the strength (1,000 to 100,000 nT), the "
            "inclination (-90 to 90°) and the declination, in that order."
        )
    return values[0], values[1], values[2]


def parse_date(date: Date) -> datetime.datetime:
    """Read a date given as such, as year-month-day or as a decimal year."""
    text = str(date).strip()
    try:
        if re.fullmatch(r"\d{4}(\.\d*)?", text):
            start = datetime.datetime(int(text[:4]), 1, 1)
            return start + datetime.timedelta(days=365.25 * (float(text) % 1))
        text += "-15" if re.fullmatch(r"\d{4}-\d\d", text) else ""
        return datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        raise ValueError(
            f"date {date!r} is not understood. Write year-month-day, as in 1990-07-01, or a "
            "decimal year."
        ) from None


def choose_field(
    field: Field | None,
    date: datetime.datetime | None,
    stations: Stations,
    locations: np.ndarray,
    projection: CRS | None,
    notes: Notes,
) -> tuple[Field, float]:
    """Give the field, its declination from grid north, and the turn from true north to that."""
    middle = (locations.min(axis=0) + locations.max(axis=0)) / 2
    typical = np.median(locations, axis=0)
    if np.abs(middle - typical)[:2].max() > _stray_distance(locations):
        middle = typical
    place = _place(stations, middle, projection)
    from_header = field is None and date is None
    if field is not None:
        unused = "" if date is None else "; date was not used"
        notes.add(f"The field is as given: {_describe(field)}{unused}.")
    elif date is not None:
        if place is None:
            raise ValueError(
                "The IGRF needs to know where the survey is. Give the projection of the eastings "
                "and northings as crs, or give field in place of date."
            )
        (field,) = _reference_fields([date], *place, middle[2])
        notes.add(
            f"The field is the IGRF on {date.date()} at longitude {place[0]:.3f}°, latitude "
            f"{place[1]:.3f}°: {_describe(field)}."
        )
    elif stations.field is not None:
        field = check_field(
            stations.field, "The header's field (strength, inclination, declination)"
        )
        notes.add(f"The field is the header's: {_describe(field)}, taken to be from grid north.")
    else:
        raise ValueError(
            "The file does not state the inducing field. Give field (strength in nT, inclination, "
            "declination), or the survey's date to use the IGRF."
        )
    if place is not None and not is_reduced(f"{stations.name} {stations.file_name}"):
        _compare_with_reference(field, date, place, notes)
    if stations.field is not None and not from_header:
        notes.add(f"That replaces the header's field: {_describe(stations.field)}.")
    if projection is None:
        if not from_header:
            notes.add("Without crs, grid north was taken to be true north.")
        return field, 0.0
    turn = geography.grid_north(middle[0], middle[1], projection, notes)
    if from_header:
        return field, turn
    declination = float((field[2] + turn + 180) % 360 - 180)
    notes.add(
        f"The declination of {field[2]:.2f}° from true north is {declination:.2f}° from grid "
        "north, which is the one used."
    )
    return (field[0], field[1], declination), turn


def _stray_distance(locations: np.ndarray) -> float:
    """Give a distance that only a stray station can move the middle of the survey by."""
    low, high = np.quantile(locations[:, :2], [0.1, 0.9], axis=0)
    return max(10 * float((high - low).max()), 1e4)


def _place(
    stations: Stations, middle: np.ndarray, projection: CRS | None
) -> tuple[Any, Any] | None:
    """Give the survey's longitude and latitude, from its projection or from spare columns."""
    if projection is not None:
        return geography.transform(middle[0], middle[1], projection, geography.WGS84)
    if "longitude" not in stations.values:
        return None
    longitude, latitude = stations.values["longitude"], stations.values["latitude"]
    rows = np.flatnonzero((np.abs(longitude) <= 360) & (np.abs(latitude) <= 90) & (longitude != 0))
    return (longitude[rows[len(rows) // 2]], latitude[rows[len(rows) // 2]]) if rows.size else None


def _reference_fields(
    dates: list[datetime.datetime], longitude: float, latitude: float, elevation: float
) -> list[Field]:
    """Give the IGRF's strength (nT), inclination and true declination (degrees) on each date."""
    epochs = ppigrf.ppigrf.read_shc()[0].index
    for date in dates:
        if not epochs[0] <= date <= epochs[-1]:
            raise ValueError(
                f"The IGRF covers {epochs[0].date()} to {epochs[-1].date()}, not {date.date()}. "
                "Correct date, or give field."
            )
    latitude = min(max(latitude, -89.999), 89.999)  # east has no meaning at a pole
    components = ppigrf.igrf(longitude, latitude, elevation / 1000, dates)
    east, north, up = (np.ravel(component) for component in components)
    horizontal = np.hypot(east, north)
    angles = np.degrees([np.arctan2(-up, horizontal), np.arctan2(east, north)])
    return list(zip(np.hypot(horizontal, up).tolist(), *angles.tolist(), strict=True))


def _compare_with_reference(
    field: Field, date: datetime.datetime | None, place: tuple[float, float], notes: Notes
) -> None:
    dates = [date] if date is not None and _DECADES[0] <= date <= _DECADES[-1] else _DECADES
    if date is not None and date < _DECADES[0]:
        return
    fields = _reference_fields(dates, *place, 0.0)
    strength, inclination, declination = np.transpose(fields)
    doubts = []
    if np.abs(field[0] / strength - 1).min() > _STRENGTH_MARGIN:
        doubts.append("its strength")
    if np.abs(field[1] - inclination).min() > _INCLINATION_MARGIN:
        flipped = field[1] * inclination[-1] < 0
        doubts.append(
            "the sign of its inclination, positive down" if flipped else "its inclination"
        )
    turns = np.abs((field[2] - declination + 180) % 360 - 180)
    if turns.min() > _DECLINATION_MARGIN and np.abs(inclination).max() < _STEEP:
        doubts.append("its declination, positive east")
    if doubts:
        notes.warn(
            f"The field, {_describe(field)}, is not the Earth's at longitude {place[0]:.2f}°, "
            f"latitude {place[1]:.2f}°, where the IGRF in {dates[-1].year} is "
            f"{_describe(fields[-1])}. Check {', '.join(doubts)} and the survey's place, or give "
            "date in place of field."
        )


def _describe(field: Field) -> str:
    return f"{field[0]:,.0f} nT, inclination {field[1]:.2f}°, declination {field[2]:.2f}°"
