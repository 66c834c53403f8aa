"""What every survey format is read into."""

from dataclasses import dataclass, field

import numpy as np
from pyproj import CRS

Field = tuple[float, float, float]


@dataclass
class Stations:
    """The rows of a file, or the nodes of a grid.

    Attributes
    ----------
    values : dict of numpy.ndarray
        One array a quantity, keyed as ``columns`` is. ``"file_line"`` holds each row's line in the
        file and ``"component"``, where the rows are not all of one kind, SimPEG's name for each.
        ``"row"`` is its place in a table, and ``"base"`` a base station's reading at its time.
    kind : str
        ``"modulus"``, SimPEG's name for a component, or ``"components"`` if the rows differ.
    field : tuple of float or None
        The strength (nT), inclination and declination (degrees) that the file states.
    name, file_name : str
        What the file calls the data and, for a grid, what the file is called.
    crs : pyproj.CRS or None
        The file's own coordinate system.
    in_metres : set of str
        The quantities whose unit the file states, and which are therefore in metres already.
    axis_names : (str, str) or None
        The names of the easting and northing columns, unless the user chose them.
    redundancy : float or None
        For a grid, the number of nodes that together are worth one measurement.
    """

    values: dict[str, np.ndarray]
    kind: str = "tmi"
    name: str = ""
    file_name: str = ""
    crs: CRS | None = None
    in_metres: set[str] = field(default_factory=set)
    axis_names: tuple[str, str] | None = None
    redundancy: float | None = None
    field: Field | None = None

    def keep(self, rows: np.ndarray) -> None:
        """Drop all rows but those marked."""
        if not rows.all():
            self.values = {role: column[rows] for role, column in self.values.items()}

    def where(self, marks: np.ndarray) -> str:
        """Say where the first marked row is: on its line, or at its place in a grid."""
        row, values = int(np.argmax(marks)), self.values
        if "file_line" in values:
            return f"on line {values['file_line'][row]}"
        x, y = ("easting", "northing") if "easting" in values else ("longitude", "latitude")
        return f"at ({values[x][row]:.10g}, {values[y][row]:.10g})"
