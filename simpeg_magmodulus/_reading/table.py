"""The rows of a table, whichever format they came from."""

import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from .dummies import find_dummy_numbers, is_among
from .notes import Notes, quoted
from .numerals import DUMMIES, decimal_degrees, parse_cells

_SURE_DECIMAL_POINT = re.compile(rb"\.(?:\d{1,2}|\d{4,})(?![\d.])|(?:\d{4}|\b0)\.")


@dataclass
class Table:
    """The rows of a table, still as text, so that only the columns in use are converted.

    Attributes
    ----------
    names, units : list of str
        What the header and any row of units say of each column; empty where they say nothing.
    lines : numpy.ndarray
        The line of the file that each row came from.
    markers : list of (int, str, str)
        The line of the file, the type and the name of each Geosoft line marker.
    dummies : list of list of float
        The numbers that the file declares to be missing values in each column, if any.
    long_names : list of str
        A second name for each column, if the format has them.
    crs : pyproj.CRS or None
        The file's own coordinate system.
    commented : list of int
        The lines that look like rows but are marked as comments.
    strict_units : bool
        Whether the format defines `units`, so that one that is not understood cannot be ignored.
    """

    names: list[str]
    units: list[str]
    lines: np.ndarray
    separator: str
    body: bytes
    markers: list[tuple[int, str, str]] = field(default_factory=list)
    dummies: list[list[float]] = field(default_factory=list)
    long_names: list[str] = field(default_factory=list)
    crs: CRS | None = None
    commented: list[int] = field(default_factory=list)
    strict_units: bool = False

    def label(self, position: int) -> str:
        """Name a column in a message."""
        return quoted(self.names[position]) if self.names[position] else str(position + 1)

    def text(self, positions: Sequence[int]) -> np.ndarray:
        """Give the cells of some columns as a (rows, columns) array of text."""
        return self._parse(positions, dtype=object, na_filter=False)

    def first_row(self) -> list[str]:
        """Give the cells of the first row."""
        cells = self._parse(range(len(self.names)), dtype=object, na_filter=False, nrows=1)
        return [cell.strip() for cell in cells[0]]

    def numbers(
        self, positions: Sequence[int], notes: Notes, angles: Sequence[int] = ()
    ) -> np.ndarray:
        """Give some columns as a (rows, columns) array of floats, with NaN for every dummy.

        Those also listed in `angles` may be in degrees, minutes and seconds.
        """
        try:
            values = self._parse(positions, dtype=float, na_values=DUMMIES)
        except ValueError:
            cells = self.text(positions)
            values = np.full(cells.shape, np.nan)
            for at, position in enumerate(positions):
                if position in angles:
                    values[:, at] = decimal_degrees(cells[:, at])
            if (sexagesimal := ~np.isnan(values)).any():
                notes.add("Angles in degrees, minutes and seconds became decimal degrees.")
                cells[sexagesimal] = ""
            labels = [self.label(position) for position in positions]
            values = np.where(sexagesimal, values, parse_cells(cells, self.lines, labels, notes))
        else:
            # Where semicolons separate the values, 1.234 may well be a thousand and more.
            fractions = self.separator == ";" and (np.abs(np.modf(values)[0]) > 0).any()
            if fractions and not _SURE_DECIMAL_POINT.search(self.body):
                notes.warn(
                    "Every point in a number has three digits after it, and was read as a decimal "
                    "point. If they separate thousands, save the file without them."
                )
        for position, column in zip(positions, values.T, strict=True):
            dummies = is_among(column, self.dummies[position] if self.dummies else [])
            dummies |= find_dummy_numbers(np.where(dummies, np.nan, column))
            if dummies.any():
                found = ", ".join(f"{value:.12g}" for value in np.unique(column[dummies])[:5])
                notes.add(f"In column {self.label(position)}, {found} was read as a missing value.")
                column[dummies] = np.nan
        return values

    def delimited(self, positions: Sequence[int]) -> tuple[bytes, Sequence[int]]:
        """Give delimited rows that hold some columns, and where in those rows they are."""
        return self.body, positions

    def _parse(self, positions: Sequence[int], **options: Any) -> np.ndarray:
        body, places = self.delimited(positions)
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if self.separator == " " else self.separator,
            header=None,
            index_col=False,
            usecols=sorted(set(places)),
            skipinitialspace=True,
            **options,
        )
        return frame[list(places)].to_numpy(copy=True)


@dataclass
class ArrayTable(Table):
    """A table of a binary format, whose columns are loaded only if they are used."""

    loaders: list[Callable[[], np.ndarray]] = field(default_factory=list)

    @classmethod
    def of(cls, rows: int) -> "ArrayTable":
        """Give a table of so many rows, with no column yet."""
        return cls([], [], np.arange(1, rows + 1), "", b"", strict_units=True)

    def add(
        self, name: str, load: Callable[[], np.ndarray], unit: str = "", long_name: str = ""
    ) -> None:
        """Add a column."""
        self.names.append(name)
        self.units.append(unit)
        self.long_names.append(long_name)
        self.loaders.append(load)

    def _parse(self, positions: Sequence[int], **options: Any) -> np.ndarray:
        columns = [self.loaders[at]()[: options.get("nrows")] for at in positions]
        if options["dtype"] is float:
            values = np.column_stack([column.astype(float) for column in columns])
            return np.where(np.isfinite(values), values, np.nan)
        return np.column_stack([column.astype(str).astype(object) for column in columns])
