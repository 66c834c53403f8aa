"""The matrix-free engine in double precision, for tests of derivatives."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._basics.threads import split
from .cell import (
    Single,
    close_cell,
    dipole,
    dipole_slope,
    fast,
    inner,
    quadrupole,
    quadrupole_slope,
)
from .direct import DirectEngine
from .engine import Rows, StoredEngine
from .geometry import Geometry


class DoubleEngine(StoredEngine):
    """Sums the kernel of `DirectEngine` in double precision, several times more slowly.

    The entries are no more accurate. But each is the same in every call, and the sums are linear
    and adjoint to the last bits, which a Taylor test needs.
    """

    name = "direct"

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._direct = DirectEngine(replace(geometry, gradients=False))
        self._stations = geometry.normalized().stations

    def _own_forward(self, cells: np.ndarray, values: np.ndarray, rows: Rows) -> np.ndarray:
        stations, sources = self._stations[rows], self._direct.sources(cells, None)
        values, out = np.ascontiguousarray(values, float), np.zeros((len(stations), 3))
        split(
            lambda a, b: _sum(stations[a:b], *sources, values, out[a:b], (0, len(cells)), False),
            len(stations),
            len(stations) * len(cells),
        )
        return out

    def _own_adjoint(self, vectors: np.ndarray, cells: np.ndarray, rows: Rows) -> np.ndarray:
        stations, sources = self._stations[rows], self._direct.sources(cells, None)
        vectors, out = np.ascontiguousarray(vectors, float), np.zeros(len(cells))
        split(
            lambda a, b: _sum(stations, *sources, out, vectors, (a, b), True),
            len(cells),
            len(stations) * len(cells),
        )
        return out

    def _nbytes(self) -> int:
        return self._direct.info()["memory"]


@inner
def _entry(
    station: np.ndarray, table: np.ndarray, box: np.ndarray, along: Single | None, c: int
) -> Any:
    """Return the kernel of the table's column `c`. The station makes the arithmetic double."""
    x, y, z = station[0] - table[3, c], station[1] - table[4, c], station[2] - table[5, c]
    m, volume = (table[0, c], table[1, c], table[2, c]), table[6, c]
    if x * x + y * y + z * z < table[7, c]:
        return close_cell(station, box, m, along)
    if along is None:
        kx, ky, kz = dipole(x, y, z, m[0], m[1], m[2], volume)
    else:
        kx, ky, kz = dipole_slope(x, y, z, m, volume, along)
    if table.shape[0] == 8:
        return kx, ky, kz
    q = table[8, c], table[9, c], table[10, c]
    if along is None:
        qx, qy, qz = quadrupole(x, y, z, m, volume, q)
    else:
        qx, qy, qz = quadrupole_slope(x, y, z, m, volume, q, along)
    return kx + qx, ky + qy, kz + qz


@fast
def _sum(
    stations: np.ndarray,
    table: np.ndarray,
    boxes: np.ndarray,
    cells: np.ndarray,
    along: Single | None,
    values: np.ndarray,
    fields: np.ndarray,
    span: tuple[int, int],
    transpose: bool,
) -> None:
    """Add the field of the `values` of a span of cells to `fields`, or the transpose."""
    for c in range(span[0], span[1]):
        box = boxes[cells[c]]
        for i in range(len(stations)):
            kx, ky, kz = _entry(stations[i], table, box, along, c)
            if transpose:
                values[c] += fields[i, 0] * kx + fields[i, 1] * ky + fields[i, 2] * kz
            else:
                fields[i, 0] += values[c] * kx
                fields[i, 1] += values[c] * ky
                fields[i, 2] += values[c] * kz
