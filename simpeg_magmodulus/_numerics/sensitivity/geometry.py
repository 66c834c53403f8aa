"""Where the stations and cells are, and how the cells are magnetized."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np


def unit_vector(inclination: float, declination: float) -> np.ndarray:
    """Return the (east, north, up) unit vector of a direction in degrees, inclination down."""
    dip, azimuth = np.radians([inclination, declination])
    return np.array([np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), -np.sin(dip)])


def angles(vector: np.ndarray) -> tuple[float, float]:
    """Return the inclination and declination of a vector, in degrees."""
    east, north, up = vector
    inclination = np.arctan2(-up, np.hypot(east, north))
    return float(np.degrees(inclination)), float(np.degrees(np.arctan2(east, north)))


def uniform_run(widths: np.ndarray) -> slice:
    """Return the longest run of equal cell widths; of equally long runs, the finest."""
    breaks = np.flatnonzero(~np.isclose(widths[1:], widths[:-1], rtol=1e-5, atol=0)) + 1
    starts, stops = np.r_[0, breaks], np.r_[breaks, len(widths)]
    best = np.lexsort((widths[starts], starts - stops))[0]
    return slice(int(starts[best]), int(stops[best]))


@dataclass(frozen=True, eq=False)
class Geometry:
    """Everything that the field of unit susceptibility depends on.

    Attributes
    ----------
    stations : (n, 3) numpy.ndarray
        Station coordinates.
    edges : tuple of numpy.ndarray
        Cell boundaries along x, y and z, ascending.
    cells : (m,) numpy.ndarray
        Ascending flat indices (x fastest) of the active cells. Engines number cells by their
        place in this array.
    magnetization : (3,) numpy.ndarray
        The magnetization's direction times the inducing field's strength, in nT.
    gradients : bool
        Whether the engine gives the field's gradients as well: all of `CHANNELS`.
    along : (3,) numpy.ndarray or None
        If given, the engine's three channels are the field's derivative along this vector. Engines
        with `gradients` are made of such engines.
    """

    stations: np.ndarray
    edges: tuple[np.ndarray, ...]
    cells: np.ndarray
    magnetization: np.ndarray
    gradients: bool = False
    along: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Number of cells along x, y and z."""
        return tuple(len(edge) - 1 for edge in self.edges)

    @cached_property
    def indices(self) -> np.ndarray:
        """The (3, m) indices of the active cells along x, y and z."""
        return np.array(np.unravel_index(self.cells, self.shape, order="F"), dtype=np.int32)

    def normalized(self) -> "Geometry":
        """Return the same geometry, centred and in units of the finest cell.

        The field does not change, and single precision then holds the coordinates.
        """
        unit = min(np.diff(edge).min() for edge in self.edges)
        origin = np.array([edge[len(edge) // 2] for edge in self.edges])
        edges = tuple((edge - at) / unit for edge, at in zip(self.edges, origin, strict=True))
        stations = np.ascontiguousarray((self.stations - origin) / unit)
        along = None if self.along is None else self.along / unit
        return replace(self, stations=stations, edges=edges, along=along)

    @property
    def slope(self) -> Any:
        """`along`, as the compiled kernels take it."""
        return None if self.along is None else tuple(self.along.astype(np.float32))

    def buried_stations(self) -> np.ndarray:
        """Return the stations that active cells surround. The outer surface is outside."""
        return np.flatnonzero(np.all(self.cells_around() >= 0, axis=0))

    def cells_holding(self, rows: np.ndarray) -> np.ndarray:
        """Return the active cells that the stations `rows` are in or on."""
        around = self.cells_around()[:, rows] if len(rows) else np.zeros(0, int)
        return np.unique(around[around >= 0])

    def cells_around(self) -> np.ndarray:
        """Return the active cell, or -1, in each of the 8 octants right beside each station."""
        numbers = np.full(np.prod(self.shape), -1, np.int32)
        numbers[self.cells] = np.arange(len(self.cells))
        padded = np.pad(numbers.reshape(self.shape, order="F"), 1, constant_values=-1)
        sides = []
        for edge, at in zip(self.edges, self.stations.T, strict=True):
            margin = 1e-6 * np.diff(edge).min()
            sides.append([np.searchsorted(edge, at + shift) for shift in (-margin, margin)])
        return np.array([padded[i, j, k] for i in sides[0] for j in sides[1] for k in sides[2]])
