"""One table from the tiles' tables, in which a body on a seam appears once."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .record import Record
from .tiling import Tile

# A tile is trusted over this share of its margin. Beyond it, bodies stand in for sources outside.
_TRUSTED = 0.5
# Two tiles place one source this near each other on the map: so many cells, plus a share of its
# depth below the stations.
_REACH_CELLS, _REACH_DEPTH = 1.5, 0.15
_SAME = 0.5  # share of a piece within reach of another, from which they are one body
_WHOLE = 0.9  # share of a body that must be in a tile's trusted part for the tile to see it whole
_OWN = 1 / 3  # a body that one tile alone finds is kept if so much of it counts in that tile
_AXES = ["easting", "northing", "elevation"]
_EXTENTS = ["extent_east", "extent_north", "extent_vertical"]


@dataclass(eq=False)
class _Piece:
    """A body as one tile found it."""

    tile: Tile
    row: dict[str, Any]
    points: np.ndarray
    #: Each cell's susceptibility × volume, and the share of that which counts.
    amounts: np.ndarray
    shares: np.ndarray
    reach: float

    @property
    def counted(self) -> np.ndarray:
        return self.amounts * self.shares


def merge(tiles: list[Tile], records: dict[str, Record]) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Return the district's bodies, likeliest and then largest first, and the (n, 3) cells of each.

    A body that one tile sees whole keeps that tile's row. A longer one is summed over its tiles,
    with weights that add up to one at every place.
    """
    pieces = [
        p
        for tile in tiles
        if tile.name in records
        for p in _pieces(tile, tiles, records[tile.name])
    ]
    found = [body for group in _groups(pieces) for body in _bodies(group, tiles)]
    found.sort(key=lambda b: (-round(b[0].get("chance", 1), 1), -b[0]["susceptibility_volume"]))
    columns = [*next(iter(records.values())).bodies, "tile", "tile_body", "tiles"]
    table = pd.DataFrame([row for row, _ in found], columns=columns)
    table["body"] = np.arange(1, len(table) + 1)
    return table, [points for _, points in found]


def shares(tile: Tile, tiles: list[Tile], points: np.ndarray) -> np.ndarray:
    """Return a tile's weight at some points: 1 within its core, a half on a seam, 0 well beyond.

    Where there is no other tile, as around the survey, it stays 1.
    """
    near = [tile, *(other for other in tiles if other is not tile and _adjoin(tile, other))]
    distances = np.array([each.distance(points) for each in near])
    weights = (1 - (distances - distances.min(axis=0)) / (_TRUSTED * tile.margin)).clip(0)
    return weights[0] / weights.sum(axis=0)


def _adjoin(a: Tile, b: Tile) -> bool:
    return bool(np.max([a.core[0] - b.core[1], b.core[0] - a.core[1]]) <= 2 * a.margin)


def _pieces(tile: Tile, tiles: list[Tile], record: Record) -> list[_Piece]:
    pieces = [
        _Piece(
            tile,
            row,
            cells[:, :3],
            cells[:, 3] * row["susceptibility_volume"],
            shares(tile, tiles, cells),
            _REACH_CELLS * record.cell_size + _REACH_DEPTH * abs(record.height - row["elevation"]),
        )
        for row, cells in zip(record.bodies.to_dict("records"), record.cells, strict=True)
    ]
    return [piece for piece in pieces if piece.shares.any()]


def _groups(pieces: list[_Piece]) -> list[list[_Piece]]:
    """Return the pieces that are one body, because two tiles found them in one place."""
    on_seams = [k for k, piece in enumerate(pieces) if piece.shares.min() < 1]
    boxes = {k: [f(pieces[k].points[:, :2], axis=0) for f in (np.min, np.max)] for k in on_seams}
    links = []
    for i, j in combinations(on_seams, 2):
        a, b = pieces[i], pieces[j]
        gap = max(*boxes[i][0] - boxes[j][1], *boxes[j][0] - boxes[i][1])
        near = a.tile is not b.tile and gap <= max(a.reach, b.reach)
        if near and max(_share_near(a, b), _share_near(b, a)) >= _SAME:
            links.append((i, j))
    ends = np.array(links, int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(links)), tuple(ends)), shape=(len(pieces),) * 2)
    count, labels = connected_components(graph, directed=False)
    return [[pieces[k] for k in np.flatnonzero(labels == label)] for label in range(count)]


def _share_near(a: _Piece, b: _Piece) -> float:
    """Return the share of `a`, where both tiles are trusted, that is within reach of `b`."""
    seen = (a.shares > 0) & (b.tile.distance(a.points) < _TRUSTED * b.tile.margin)
    if not seen.any():
        return 0.0
    gaps = KDTree(np.unique(b.points[:, :2], axis=0)).query(a.points[seen, :2])[0]
    return float(np.average(gaps <= max(a.reach, b.reach), weights=a.amounts[seen]))


def _bodies(group: list[_Piece], tiles: list[Tile]) -> list[tuple[dict[str, Any], np.ndarray]]:
    """Return the row and the cells of a body, or of each that a tile tells apart in it."""
    lead = max(group, key=lambda piece: piece.counted.sum())
    if len(group) == 1 and lead.counted.sum() < _OWN * lead.amounts.sum():
        return []  # the tile that it belongs to finds nothing there
    views = [[p for p in group if p.tile is t] for t in dict.fromkeys(p.tile for p in group)]
    if not (whole := [own for own in views if _is_whole(own, group, tiles)]):
        return [_joined(lead, group)]
    mean = sum(piece.counted.sum() for piece in group)
    own = min(whole, key=lambda own: abs(sum(piece.amounts.sum() for piece in own) - mean))
    return [(piece.row | _source(piece, [piece]), piece.points) for piece in own]


def _is_whole(own: list[_Piece], group: list[_Piece], tiles: list[Tile]) -> bool:
    """Return whether the tile of the pieces `own` is trusted over nearly all of a body."""
    points = np.vstack([piece.points for piece in group])
    weights = np.concatenate([p.amounts if p in own else p.counted for p in group])
    return bool(np.average(shares(own[0].tile, tiles, points) > 0, weights=weights) >= _WHOLE)


def _source(lead: _Piece, group: list[_Piece]) -> dict[str, Any]:
    names = dict.fromkeys(piece.tile.name for piece in group)
    return {"tile": lead.tile.name, "tile_body": lead.row["body"], "tiles": " ".join(names)}


def _joined(lead: _Piece, group: list[_Piece]) -> tuple[dict[str, Any], np.ndarray]:
    """Return a body from its pieces. Its attitude, shape and rock are those of the largest."""
    counted = np.concatenate([piece.counted for piece in group])
    centre = np.average(np.vstack([piece.points for piece in group]), axis=0, weights=counted)
    corners, kept = [], []
    for piece in group:
        kept.append(part := piece.points[piece.shares >= min(0.5, piece.shares.max())])
        # The surface reaches as far beyond the part's cells as it does beyond the whole piece's.
        low, high = piece.points.min(axis=0), piece.points.max(axis=0)
        rim = (np.array([piece.row[name] for name in _EXTENTS]) - (high - low)) / 2
        below = np.r_[rim[:2], low[2] - piece.row["bottom"]]
        above = np.r_[rim[:2], piece.row["top"] - high[2]]
        corners += [part.min(axis=0) - below, part.max(axis=0) + above]
    low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    row = {
        "volume": sum(piece.counted.sum() / piece.row["susceptibility"] for piece in group),
        "susceptibility_volume": counted.sum(),
        "top": high[2],
        "bottom": low[2],
        "depth": lead.row.get("depth", np.nan) + lead.row["elevation"] - centre[2],
        "open_below": any(piece.row["open_below"] for piece in group),
        **dict(zip(_AXES + _EXTENTS, [*centre, *high - low], strict=True)),
    }
    if "chance" in lead.row:
        row["chance"] = max(piece.row["chance"] for piece in group)
    return lead.row | row | _source(lead, group), np.vstack(kept)
