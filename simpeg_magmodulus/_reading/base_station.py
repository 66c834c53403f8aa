"""The daily drift of the field, from a base station's record, at the time of each reading."""

import datetime
import os
import re
from contextlib import ExitStack
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from .columns import ColumnChooser, read_columns
from .delimited import parse_table
from .fluxgate import WEAKEST_FIELD, find_axes, total_field
from .formats import read_content
from .grid import Grid
from .names import SURVEY_NAMES
from .notes import Notes, counted
from .numerals import is_number
from .source import FilePath, naming
from .stations import Stations
from .table import Table
from .times import DAY, Times, clock, is_time, read_times

_NAMES = {role: SURVEY_NAMES[role] for role in ("date", "time", "bx", "by", "bz")} | {
    # The last is an observatory's code and F, as in IAGA-2002 files.
    "data": [
        "(mag|tmi)?(base(station)?|diurnal|drift|variation)(mag|tmi|field|reading|value)?",
        *SURVEY_NAMES["data"],
        "[a-z]{3}f",
    ]
}
# A gap in the record is bridged if it is no longer than this many seconds, or usual intervals.
_GAP_SECONDS, _GAP_INTERVALS = 600.0, 5
# A reading is a spike if it leaves its neighbours by this many nT and this many usual steps.
_SPIKE, _SPIKE_STEPS = 10.0, 20
_DROPOUT = 5000.0  # nT from the median, which no magnetic storm reaches


class _Record(NamedTuple):
    """A base station's readings, in order of time."""

    seconds: np.ndarray
    values: np.ndarray

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Mark the times that lie between two near readings, or within a moment of one."""
        usual = float(np.median(np.diff(self.seconds)))
        after = np.clip(np.searchsorted(self.seconds, times), 1, len(self.seconds) - 1)
        start, end = self.seconds[after - 1], self.seconds[after]
        bridged = end - start <= max(_GAP_SECONDS, min(_GAP_INTERVALS * usual, DAY / 4))
        near = np.minimum(np.abs(times - start), np.abs(times - end)) <= min(usual, 60.0)
        return near | (bridged & (start <= times) & (times <= end))


def add_base_readings(
    stations: Stations, times: Times, path: FilePath, date: datetime.datetime | None, notes: Notes
) -> None:
    """Give each station the base's reading at its time, and drop those that have none."""
    with naming(path), ExitStack() as stack:
        if stations.kind != "tmi":
            raise ValueError(
                "A base station corrects total-field readings, and the survey's data are "
                f"{stations.kind}. Leave base_station out, or choose the total field with columns."
            )
        notes.add(f"The daily drift comes from the file {os.path.basename(path)}.")
        base, values = _read_base(path, stack, notes)
        own, record = _on_one_clock(times, base, values, date, notes)
        dated, covered = times.dated or base.dated, record.covers(own)
        if not covered.any():
            raise ValueError(
                f"The base station ran {_span(record.seconds, dated)}, and the survey "
                f"{_span(own, dated)}, so it covers no reading. Check that both are of the same "
                "day and on the same clock, UTC or local."
            )
    if not covered.all():
        notes.warn(
            f"Dropped {counted((~covered).sum(), 'reading')} of {len(own):,} that the base station "
            f"does not cover, the first {stations.where(~covered)}: {_gaps(own, covered, dated)}. "
            f"The base ran {_span(record.seconds, dated)}. Check that the two clocks agree."
        )
    stations.values["base"] = np.interp(own, *record)
    stations.keep(covered)


def _read_base(path: FilePath, stack: ExitStack, notes: Notes) -> tuple[Times, np.ndarray]:
    chooser, table = ColumnChooser(_NAMES), read_content(path, stack, notes)
    if isinstance(table, Grid):
        raise ValueError("This is a grid. A base station's record is a table of times and fields.")
    if isinstance(table, str):
        text = re.sub(r"(?m) +\|$", "", table)  # IAGA-2002 ends each line of its header so
        table = parse_table(text, notes, chooser.is_known, is_data=_is_reading)
    times, values = read_times(table, chooser, notes), _read_field(table, chooser, notes)
    usable = ~np.isnan(values + times.seconds[0])
    if usable.any():
        usable &= np.abs(values - np.median(values[usable])) < _DROPOUT
    if len(np.unique(times.seconds[0][usable])) < 2:
        raise ValueError("A base station's record needs readings at two times or more.")
    kept = values[usable]
    limit = max(_SPIKE, _SPIKE_STEPS * float(np.median(np.abs(np.diff(kept)))))
    usable[usable] = np.abs(kept - median_filter(kept, 5, mode="mirror")) <= limit
    if not usable.all():
        notes.warn(
            f"Passed over {counted((~usable).sum(), 'reading')} of the base station with a gap, "
            f"a dropout or a spike, the first on line {table.lines[~usable][0]}."
        )
    steps = np.diff(times.seconds[0][usable])
    if not times.dated and steps.min() < -_GAP_SECONDS and steps.max() > 0:
        raise ValueError(
            f"The time runs back on line {table.lines[usable][steps.argmin() + 1]}, so the record "
            "may be of several days. Give it a date column."
        )
    return times.of(usable), values[usable]


def _is_reading(cells: list[str]) -> bool:
    numbers = sum(map(is_number, cells))
    return numbers >= 1 and numbers + sum(map(is_time, cells)) >= 2


def _read_field(table: Table, chooser: ColumnChooser, notes: Notes) -> np.ndarray:
    if axes := find_axes(table, chooser):
        return total_field(read_columns(table, axes, notes), notes)
    at = chooser.find(table, "data")
    if at is None:
        strong = [
            place
            for place, cell in enumerate(table.first_row())
            if re.fullmatch(r"\d{5}([.,]\d*)?", cell) and WEAKEST_FIELD < int(cell[:5]) < 70_000
        ]
        strong = [place for place in strong if place not in chooser.candidates(table, "time")]
        if len(strong) != 1:
            raise chooser.missing(table, "data")
        at = strong[0]
    return read_columns(table, {"data": at}, notes)["data"]


def _on_one_clock(
    survey: Times, base: Times, values: np.ndarray, date: datetime.datetime | None, notes: Notes
) -> tuple[np.ndarray, _Record]:
    """Give the survey's times and the base's record, with the dates that make them overlap most."""
    ahead = 0.0 if survey.zone is None or base.zone is None else survey.zone[0] - base.zone
    if survey.zone is None or base.zone is None:
        notes.add("The survey and the base station were taken to keep the same clock.")
    changed = 0.0 if survey.zone is None or base.zone is None else survey.zone - survey.zone[0]
    pairs = []
    for written, seconds in product(survey.seconds, base.seconds):
        own = written - changed
        distinct, codes = np.unique(seconds + ahead, return_inverse=True)
        means = np.bincount(codes, values) / np.bincount(codes)
        if (survey.dated and base.dated) or np.isnan(own).all():
            pairs.append((own, _Record(distinct, means)))
            continue
        first, last = distinct[0] - np.nanmax(own), distinct[-1] - np.nanmin(own)
        for shift in DAY * np.arange(np.floor(first / DAY), np.ceil(last / DAY) + 1):
            moved = (0, shift) if survey.dated else (shift, 0)
            pairs.append((own + moved[0], _Record(distinct - moved[1], means)))
    counts = [int(record.covers(own).sum()) for own, record in pairs]
    best = [pair for pair, count in zip(pairs, counts, strict=True) if count == max(counts)]
    if survey.dated and base.dated:
        return min(best, key=lambda pair: np.ptp(pair[1].seconds))
    if date is not None and base.dated:
        day = (date - datetime.datetime(1970, 1, 1)).days
        best = [pair for pair in pairs if np.nanmin(pair[0]) // DAY == day] or best
    readings = [np.interp(own, *record) for own, record in best]
    if max(counts) and not all(np.allclose(readings[0], r, 0, 1e-3, True) for r in readings):
        raise ValueError(
            "The survey's times of day are in the base station's record on several days. Give both "
            "files a date column" + ", or give the survey's date." * base.dated + "." * survey.dated
        )
    return best[0]


def _span(seconds: np.ndarray, dated: bool) -> str:
    if np.isnan(seconds).all():
        return "has no times"
    return f"from {clock(np.nanmin(seconds), dated)} to {clock(np.nanmax(seconds), dated)}"


def _gaps(seconds: np.ndarray, covered: np.ndarray, dated: bool) -> str:
    """Name the stretches of time that are not covered."""
    order = np.argsort(seconds)[: (~np.isnan(seconds)).sum()]
    edges = np.flatnonzero(np.diff(~covered[order], prepend=False, append=False)).reshape(-1, 2)
    named = [_span(seconds[order[start:end]], dated) for start, end in edges[:5]]
    named += [f"{len(edges) - 5} more stretches"] * (len(edges) > 5)
    named += [f"{len(seconds) - len(order):,} without a time"] * (len(order) < len(seconds))
    return ", ".join(named)
