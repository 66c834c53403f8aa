"""Geosoft binary grids (version 2), plain or compressed.

Harmonica reads them too, but only whole, with no bound on what a block unpacks to, and in a time
that grows with the square of a compressed grid's size.
"""

import re
import struct
import zlib
from typing import IO, NamedTuple

import numpy as np
from pyproj import CRS

from .._basics import limits
from .._basics.limits import check_limit
from .geography import crs_named
from .grid import Grid, check_shape, library_errors, turned_axes
from .notes import Notes
from .source import Source

_HEADER = struct.Struct("<5i7d")
_HEADER_BYTES, _BLOCK_HEADER_BYTES = 512, 16
_COMPRESSED = 1024  # added to the size of an element
_COLOUR = 3
# By the size of an element and whether it is unsigned, signed or floating: its type and dummy.
_TYPES = {
    (1, 0): ("u1", 255),
    (1, 1): ("i1", -127),
    (2, 0): ("<u2", 65535),
    (2, 1): ("<i2", -32767),
    (4, 0): ("<u4", 4294967295),
    (4, 1): ("<i4", -2147483647),
    (4, 2): ("<f4", -1e32),
    (8, 2): ("<f8", -1e32),
}


class _Header(NamedTuple):
    """A grid is `vectors` runs of `elements`: rows from the south if `sense` is 1, else columns."""

    element_bytes: int
    sign: int
    elements: int
    vectors: int
    sense: int
    element_step: float
    vector_step: float
    x: float
    y: float
    rotation: float
    base: float
    factor: float


def is_geosoft_grid(head: bytes) -> bool:
    """Tell the format, which has no signature, by its header's first numbers."""
    if len(head) < _HEADER.size:
        return False
    header = _Header(*_HEADER.unpack_from(head))
    known = (header.element_bytes & ~_COMPRESSED, header.sign) in (*_TYPES, (4, _COLOUR))
    return known and abs(header.sense) == 1


def open_geosoft_grid(source: Source, notes: Notes) -> Grid:
    """Open a file that `is_geosoft_grid`."""
    header = _Header(*_HEADER.unpack_from(source.head))
    if header.sign == _COLOUR:
        raise ValueError(
            "This is a Geosoft colour grid, which holds colours and not values. Export the data "
            "grid behind it."
        )
    check_shape(header.elements, header.vectors)
    if not np.isfinite(header).all() or header.factor == 0:
        raise ValueError("The Geosoft grid's header is damaged. Copy or export it again.")
    dtype, dummy = _TYPES[header.element_bytes & ~_COMPRESSED, header.sign]
    notes.add("The file is a Geosoft grid.")

    def read(vectors: slice, elements: slice) -> np.ndarray:
        with library_errors("Geosoft grid"), source.path.open("rb") as file:
            stored = _read_vectors(file, header, np.dtype(dtype), vectors, elements)
        with np.errstate(all="ignore"):
            return np.where(
                stored == dummy, np.nan, stored.astype(float) / header.factor + header.base
            )

    axes = turned_axes(header.rotation)
    return Grid(
        np.arange(header.elements, dtype=float),
        np.arange(header.vectors, dtype=float),
        np.array([header.x, header.y]),
        axes[:, :: header.sense] * [header.element_step, header.vector_step],
        read,
        crs=_crs(source),
    )


def _read_vectors(
    file: IO[bytes], header: _Header, dtype: np.dtype, vectors: slice, elements: slice
) -> np.ndarray:
    vector_bytes = header.elements * dtype.itemsize
    if not header.element_bytes & _COMPRESSED:
        shape = header.vectors, header.elements
        return np.array(np.memmap(file, dtype, "r", _HEADER_BYTES, shape)[vectors, elements])
    file.seek(_HEADER_BYTES)
    _, _, blocks, per_block = struct.unpack("<4I", file.read(16))
    if not 0 < blocks <= header.vectors <= blocks * per_block:
        raise ValueError("its blocks do not hold its rows")
    per_block = min(per_block, header.vectors)
    check_limit(per_block * header.elements, limits.ROWS, "nodes in a block", "Export it again.")
    offsets = struct.unpack(f"<{blocks}q", file.read(8 * blocks))
    sizes = struct.unpack(f"<{blocks}I", file.read(4 * blocks))
    parts = []
    for block in range(vectors.start // per_block, (vectors.stop - 1) // per_block + 1):
        first = block * per_block
        count = min(per_block, header.vectors - first)
        file.seek(offsets[block])
        packed = file.read(min(sizes[block], 2 * per_block * vector_bytes + 1024))
        unpacker = zlib.decompressobj()
        raw = unpacker.decompress(
            packed[_BLOCK_HEADER_BYTES:], per_block * vector_bytes + (1 << 16)
        )
        if not unpacker.eof:
            raise ValueError("a compressed block does not end")
        values = np.frombuffer(raw, dtype, count * header.elements).reshape(count, -1)
        parts.append(values[max(vectors.start - first, 0) : vectors.stop - first, elements].copy())
    return np.concatenate(parts)


def _crs(source: Source) -> CRS | None:
    """Find the coordinate system in the ``.xml`` or ``.gi`` file that Geosoft writes beside it."""
    if (xml := source.companion(".xml")) is not None:
        # The lineage holds earlier systems, but escaped, so the first element is the grid's own.
        element = re.search(rb"<projection\s[^>]*", next(xml.blocks(), b""))
        for key, prefix in (rb"wellknown_epsg", "EPSG:"), (rb"name", ""):
            value = element and re.search(rb'\s%b="([^"]+)"' % key, element[0])
            if value and (crs := crs_named(prefix + value[1].decode("latin-1"))):
                return crs
    if (gi := source.companion(".gi")) is not None:
        name = re.search(rb'[A-Z][\w() -]{2,40}"? / "?[\w() -]{2,60}', next(gi.blocks(), b""))
        return crs_named(name[0].decode().replace('"', "")) if name else None
    return None
