"""When each row of a table was read, however its date and time are written."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .columns import ColumnChooser
from .notes import Notes, quoted
from .numerals import is_dummy
from .table import Table
from .units import words

DAY = 86_400.0

_STAMP = re.compile(
    r"^(?:(?P<date>\S.*?)[T ]+)??(?P<h>\d\d?):(?P<m>[0-5]\d)(?::(?P<s>[0-6]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<zh>\d\d):?(?P<zm>\d\d)?)?$",
    re.IGNORECASE | re.ASCII,
)
# With "-" for any separator. Every one that fits a whole column is a way to read it.
_DATE_FORMS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%b-%d-%Y", "%d-%B-%Y", "%B-%d-%Y"),
    *("%d-%m-%y", "%m-%d-%y", "%y-%m-%d", "%d-%b-%y", "%Y-%j"),
)
_JOINED_FORMS = {8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"), 7: ("%Y%j",), 6: ("%y%m%d", "%d%m%y", "%m%d%y")}
_EXCEL_1970 = 25_569  # a spreadsheet counts days from the end of 1899


class Times(NamedTuple):
    """The times of a table's rows.

    Attributes
    ----------
    seconds : list of numpy.ndarray
        On the file's own clock, with NaN for gaps. A date such as 03/06/2024 can be read in several
        ways, and each has an entry.
    dated : bool
        Whether they count from 1970, or only from a midnight.
    zone : numpy.ndarray or None
        The seconds by which the clock is ahead of UTC, if the file says.
    """

    seconds: list[np.ndarray]
    dated: bool
    zone: np.ndarray | None

    def of(self, rows: np.ndarray) -> "Times":
        """Give the times of some rows."""
        zone = None if self.zone is None else self.zone[rows]
        return Times([way[rows] for way in self.seconds], self.dated, zone)


def is_time(cell: str) -> bool:
    """Tell whether a cell is a time of day, with or without a date."""
    return ":" in cell and _STAMP.match(cell) is not None


def read_times(table: Table, chooser: ColumnChooser, notes: Notes) -> Times:
    """Read the time column and, if there is one, the date column."""
    date, at = chooser.find(table, "date"), chooser.find(table, "time")
    if at is None:
        first = table.first_row()
        stamped = [place for place, cell in enumerate(first) if is_time(cell)]
        if len(stamped) != 1 or "time" in chooser.given:
            raise chooser.missing(table, "time")
        at = stamped[0]
        if date is None and at and not table.names[at - 1] and _is_date(first[at - 1]):
            date = at - 1
    cells, label = _cells(table, at), table.label(at)
    said = set(words(f"{table.names[at]} {table.units[at]}"))
    zone = np.zeros(len(cells)) if said & {"utc", "gmt", "utctime"} else None
    days = None
    if cells.str.contains(":").any():
        seconds, days, stated = _read_stamps(cells, table.lines, label)
        zone = zone if stated is None else stated
    else:
        seconds, form = _read_counts(table.numbers([at], notes)[:, 0], said, cells, label)
        notes.add(
            f"The times in column {label} were read as {form}. If they are not, write them as "
            "hh:mm:ss."
        )
        if "1970" in form or "spreadsheet" in form:
            return Times([seconds], True, np.zeros(len(cells)) if "1970" in form else zone)
    if days is None and date is not None and date != at:
        dates = _cells(table, date)
        footer = (cells == "") & ~dates.str.contains(r"\d")  # such as a row of totals
        days = _read_days(dates.mask(footer, ""), table.lines, table.label(date))
    if days is None:
        return Times([_past_midnight(seconds)], False, zone)
    return Times([_on_days(way, seconds) for way in days], True, zone)


def clock(seconds: float, dated: bool) -> str:
    """Write a time for a message."""
    return pd.Timestamp(round(seconds), unit="s").strftime("%Y-%m-%d " * dated + "%H:%M:%S")


def _cells(table: Table, position: int) -> pd.Series:
    cells = pd.Series(table.text([position])[:, 0], dtype=object).str.strip()
    return cells.mask(cells.isin([cell for cell in cells.unique() if is_dummy(cell)]), "")


def _is_date(cell: str) -> bool:
    return re.fullmatch(r"\d+([-/.])\w+\1\d+", cell) is not None


def _read_stamps(
    cells: pd.Series, lines: np.ndarray, label: str
) -> tuple[np.ndarray, list[np.ndarray] | None, np.ndarray | None]:
    """Give the seconds of the day, the days and the zone of cells such as 2024-06-03T08:00:15Z."""
    parts = cells.str.extract(_STAMP)
    hours, minutes, seconds, zone_hours, zone_minutes = (
        parts[key].astype(object).fillna("0").str.replace(",", ".").to_numpy(float)
        for key in ("h", "m", "s", "zh", "zm")
    )
    absent = parts["h"].isna().to_numpy()
    if (bad := absent & (cells != "").to_numpy()).any():
        raise ValueError(
            f"The time {quoted(cells[bad.argmax()])} on line {lines[bad][0]}, column {label}, is "
            "not understood. Write it as 08:00:15 or 2024-06-03 08:00:15."
        )
    half = parts["half"].astype(object).fillna("").str.upper().to_numpy()
    hours = np.where(half == "", hours, hours % 12 + 12 * (half == "PM"))
    dates, zone = parts["date"].astype(object).fillna(""), None
    # A spreadsheet gives a bare time of day a date before any survey's.
    dates = dates.mask(dates.str.match("1899|1900"), "")
    if parts["utc"].notna().any() or parts["sign"].notna().any():
        zone = np.where(parts["sign"] == "-", -60, 60) * (60 * zone_hours + zone_minutes)
    seconds = np.where(absent, np.nan, 3600 * hours + 60 * minutes + seconds)
    return seconds, _read_days(dates, lines, label), zone


def _read_counts(
    values: np.ndarray, said: set[str], cells: pd.Series, label: str
) -> tuple[np.ndarray, str]:
    """Give plain numbers as seconds, and say what they were taken for."""
    known = values[~np.isnan(values)]
    if not known.size:
        raise ValueError(f"Column {label} holds no times. Choose another with columns.")
    top = known.max()
    for scale, unit in (1, "seconds"), (1e3, "milliseconds"), (1e6, "µs"), (1e9, "ns"):
        if 3e8 < known.min() / scale <= top / scale < 5e9:
            return values / scale, f"{unit} since 1970"
    if said & {"ms", "msec", "millis", "milliseconds"}:
        return values / 1e3, "milliseconds after midnight"
    if said & {"s", "sec", "secs", "seconds", "sod", "sow", "tow"}:
        return values, "seconds after midnight"
    if said & {"min", "minutes"}:
        return 60 * values, "minutes after midnight"
    padded = cells.str.match(r"0\d{5}").any()
    if said & {"h", "hr", "hrs", "hour", "hours"} or (1 < top <= 24 and not padded):
        return 3600 * values, "decimal hours"
    if top <= 1 and not padded:
        return DAY * values, "fractions of a day"
    if known.min() > 30_000 and top < 60_000 and np.ptp(known) < min(30, len(known) / 100 + 1):
        return DAY * (values - _EXCEL_1970), "a spreadsheet's days"
    if top < 240_000 and (known % 100 < 60).all() and (known % 10_000 < 6000).all():
        return 3600 * (values // 10_000) + 60 * (values // 100 % 100) + values % 100, "hhmmss"
    return values, "seconds after midnight"


def _read_days(cells: pd.Series, lines: np.ndarray, label: str) -> list[np.ndarray] | None:
    """Give the days since 1970 in each way that all the dates can be read, or None if no dates."""
    if (cells == "").all():
        return None
    # A date that is written only where it changes runs on to the next.
    codes, distinct = pd.factorize(cells.mask(cells == "").ffill().bfill())
    texts = pd.Series(distinct, dtype=object).str.replace(
        r"[T ]\d\d?:\d\d.*|(?<=^\d{8})\.0+$|(?<=^\d{6})\.0+$", "", regex=True
    )
    texts = texts.str.replace(r"[-/., ]+", "-", regex=True)
    if texts.str.fullmatch(r"[34]\d{4}(-0+)?").all() and np.ptp(texts.str[:5].astype(int)) < 1000:
        return [texts.str[:5].to_numpy(float)[codes] - _EXCEL_1970]
    forms = _JOINED_FORMS.get(len(texts[0]), ()) if texts[0].isdecimal() else _DATE_FORMS
    ways, fewest = [], np.ones(len(texts), bool)
    for form in forms:
        dates = pd.to_datetime(texts, format=form, errors="coerce")
        bad = ~dates.dt.year.between(1900, 2100).to_numpy()
        fewest = min(fewest, bad, key=np.sum)
        if not bad.any():
            ways.append(dates.to_numpy("datetime64[D]").astype(float)[codes])
    if not ways:
        row = int(fewest[codes].argmax())
        raise ValueError(
            f"The date {quoted(distinct[codes[row]])} on line {lines[row]}, column {label}, is not "
            "understood. Write it as 2024-06-03."
        )
    return ways


def _on_days(days: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Join dates and times. Some loggers keep the date on which they started past midnight."""
    same = np.diff(days, prepend=np.nan) == 0
    steps = np.diff(pd.Series(seconds).ffill().to_numpy(), prepend=np.nan)
    turns = np.where(same & (np.abs(steps) > DAY - 3600), -np.sign(steps), 0)
    return DAY * (days + pd.Series(turns).groupby(np.cumsum(~same)).cumsum().to_numpy()) + seconds


def _past_midnight(seconds: np.ndarray) -> np.ndarray:
    """Count times of day on through midnight: in the rows' order, or else from the longest rest."""
    known = ~np.isnan(seconds)
    times, counted_on = seconds[known], seconds.copy()
    if not known.any() or times.max() > DAY:
        return seconds
    counted_on[known] = times + DAY * np.cumsum(np.diff(times, prepend=times[0]) < -DAY / 2)
    if (np.diff(counted_on[known]) >= 0).all():
        return counted_on
    ordered = np.sort(times)
    start = ordered[np.diff(ordered, prepend=ordered[-1] - DAY).argmax()]
    return seconds + DAY * (seconds < start)
