"""Which flight line each row of a table belongs to."""

import numpy as np
import pandas as pd

from .columns import ColumnChooser
from .notes import Notes, counted
from .table import Table


def read_flight_lines(table: Table, chooser: ColumnChooser, notes: Notes) -> np.ndarray | None:
    """Give a whole number a row, from a line column or Geosoft's markers, or None if neither."""
    # A title such as "Test survey" looks like a marker too.
    markers = [m for m in table.markers if m[1] in ("line", "tie") or any(map(str.isdigit, m[2]))]
    if columns := chooser.candidates(table, "line"):
        # A line that is named only on its first row runs on to the next name.
        cells = pd.Series(table.text(columns[:1])[:, 0]).replace("", None).ffill().fillna("")
        codes, names = pd.factorize(cells)
        lines, source = _numbered(list(names))[codes], f"column {table.label(columns[0])}"
    elif markers and "line" not in chooser.given:
        starts = [start for start, _, _ in markers]
        keys = [(kind[0], name or str(start)) for start, kind, name in markers]
        place = {key: at for at, key in enumerate(dict.fromkeys(keys))}
        numbers = _numbered([name for _, name in place])[[place[key] for key in keys]]
        lines = np.append(numbers.min() - 1, numbers)[np.searchsorted(starts, table.lines)]
        source = "line markers"
    else:
        return None
    notes.add(f"The file has {counted(len(np.unique(lines)), 'line')}, by its {source}.")
    return lines


def _numbered(names: list[str]) -> np.ndarray:
    """Give distinct lines their own numbers if those are whole and distinct, or else 1, 2, ..."""
    numbers = pd.to_numeric(pd.Series(names), errors="coerce").to_numpy(float)
    whole = (np.abs(numbers) < 2**53).all() and (numbers == np.round(numbers)).all()
    if whole and len(set(numbers)) == len(names):
        return numbers.astype(np.int64)
    return np.arange(1, len(names) + 1)
