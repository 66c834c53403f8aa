"""Draws of the ground: pieces with lumpy surfaces, held to what the drill holes logged."""

import math
from typing import NamedTuple

import numpy as np

from ..._basics.threads import each
from ..sensitivity.cell import Vector, fast, inner
from .geometry import (
    COS,
    DRIFT_X,
    DRIFT_Y,
    HEIGHT,
    SIN,
    VOLUME,
    Ground,
    X,
    Y,
    Z,
    depth_inside,
    elevation,
    is_rock,
    reach,
)

N_WAVES = 3
ROUGHNESS = 0.14  # of a piece's radius: how far its lumps move its surface along each axis (rms)
_WAVENUMBER = 1.2  # over the radius, along each axis (rms)
_CHUNK = 4_000_000  # draws times points at a time
_SPOTS, _LATTICE = 13, np.array([1, 3, 9])  # points in a cell, and the steps between them


class Draws(NamedTuple):
    """The targets of many draws. Every coordinate is measured from `origin`.

    Attributes
    ----------
    owners : (n,) numpy.ndarray of int
        The draw that each of `pieces` belongs to, ascending.
    waves : (n, N_WAVES, 7) numpy.ndarray
        The wavevector, phase and displacement of each plane wave that makes a piece lumpy.
    logs : (m, 7) numpy.ndarray
        The two ends of each logged interval, and 1 if it is inside a target, else 0.
    core : float
        Within this many metres of a logged interval, the log decides.
    """

    n_draws: int
    origin: np.ndarray
    ground: Ground
    pieces: np.ndarray
    owners: np.ndarray
    waves: np.ndarray
    logs: np.ndarray
    core: float


def random_waves(pieces: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return waves for each piece. They are transverse, and so keep its volume."""
    radii = np.cbrt(pieces[:, VOLUME] * 3 / (4 * np.pi))[:, None, None]
    vectors, shifts = rng.standard_normal((2, len(pieces), N_WAVES, 3))
    shifts = np.cross(shifts, vectors) / np.linalg.norm(vectors, axis=2, keepdims=True)
    phases = rng.uniform(0, 2 * np.pi, (len(pieces), N_WAVES, 1))
    scale = ROUGHNESS * math.sqrt(3 / N_WAVES)
    return np.concatenate([_WAVENUMBER * vectors / radii, phases, scale * shifts * radii], axis=2)


@inner
def _displacement(waves: np.ndarray, x: float, y: float, z: float) -> Vector:
    dx = dy = dz = 0.0
    for k in range(len(waves)):
        size = math.sin(waves[k, 0] * x + waves[k, 1] * y + waves[k, 2] * z + waves[k, 3])
        dx, dy, dz = dx + size * waves[k, 4], dy + size * waves[k, 5], dz + size * waves[k, 6]
    return dx, dy, dz


@fast
def _nearest_logs(logs: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's distance from the nearest logged interval, and whether that is inside."""
    squares, inside = np.full(len(points), 1e30), np.zeros(len(points), np.bool_)
    for k in range(len(logs)):
        x0, y0, z0, state = logs[k, 0], logs[k, 1], logs[k, 2], logs[k, 6]
        a, b, c = logs[k, 3] - x0, logs[k, 4] - y0, logs[k, 5] - z0
        for i in range(len(points)):
            x, y, z = points[i, 0] - x0, points[i, 1] - y0, points[i, 2] - z0
            t = min(max((x * a + y * b + z * c) / (a * a + b * b + c * c + 1e-30), 0.0), 1.0)
            square = (x - t * a) ** 2 + (y - t * b) ** 2 + (z - t * c) ** 2
            if square < squares[i] - 1e-9:
                squares[i], inside[i] = square, state > 0
    return np.sqrt(squares), inside


@fast
def _mark(draws: Draws, points: np.ndarray, gaps: np.ndarray, out: np.ndarray) -> None:
    """Put into the (draws, points) array 1 plus the number of a piece that holds each point.

    The points are sorted by x.
    """
    rock, eastings = np.empty(len(points), np.bool_), points[:, 0].copy()
    for i in range(len(points)):
        rock[i] = is_rock(draws.ground, points[i, 0], points[i, 1], points[i, 2])
    for n in range(len(draws.pieces)):
        piece, waves, row = draws.pieces[n], draws.waves[n], out[draws.owners[n]]
        radius, cos, sin = (piece[VOLUME] * 3 / (4 * math.pi)) ** (1 / 3), piece[COS], piece[SIN]
        lumps = 3 * ROUGHNESS * radius
        along, across = reach(piece)
        along, across = along + lumps, across + lumps
        east = along * abs(cos) + across * abs(sin)
        first = np.searchsorted(eastings, piece[X] - east)
        for i in range(first, np.searchsorted(eastings, piece[X] + east)):
            x, y, z = points[i, 0] - piece[X], points[i, 1] - piece[Y], points[i, 2] - piece[Z]
            if abs(z) > piece[HEIGHT] + lumps or abs(y * cos - x * sin) > across:
                continue
            if abs(x * cos + y * sin) > along or row[i] or not rock[i]:
                continue
            dx, dy, dz = _displacement(waves, x, y, z)
            free = min(gaps[i] / radius, 1.0)  # there are no lumps where a hole shows the surface
            x, y, z = points[i, 0] + free * dx, points[i, 1] + free * dy, points[i, 2] + free * dz
            if depth_inside(piece, x, y, z) > 0:
                row[i] = n + 1


def holders(draws: Draws, points: np.ndarray) -> np.ndarray:
    """Return (draws, points) numbers: from 1 of the piece at each point, -1 in a core, or 0."""
    order = np.argsort(points[:, 0], kind="stable")
    points = np.ascontiguousarray(points[order] - draws.origin, float)
    gaps, inside = _nearest_logs(draws.logs, points)
    out = np.zeros((draws.n_draws, len(points)), np.int32)
    _mark(draws, points, gaps, out)
    out[:, (gaps <= draws.core) & ~inside] = 0
    core = np.flatnonzero((gaps <= draws.core) & inside)
    out[:, core] = np.where(out[:, core], out[:, core], -1)
    return out if np.all(np.diff(order) > 0) else out.take(np.argsort(order), axis=1)


def subset(draws: Draws, which: np.ndarray) -> tuple[Draws, np.ndarray]:
    """Return some of the draws, given by ascending numbers, and the pieces that they kept."""
    kept = np.flatnonzero(np.isin(draws.owners, which))
    owners = np.searchsorted(which, draws.owners[kept])
    some = draws._replace(pieces=draws.pieces[kept], waves=draws.waves[kept], owners=owners)
    return some._replace(n_draws=len(which)), kept


def shares(draws: Draws, points: np.ndarray) -> np.ndarray:
    """Return the share of draws that have a target at each point."""
    order, size = np.argsort(points[:, 0], kind="stable"), max(_CHUNK // draws.n_draws, 1)
    out = np.zeros(len(points))

    def chunk(start: int) -> None:
        at = order[start : start + size]
        out[at] = np.count_nonzero(holders(draws, points[at]), axis=0) / draws.n_draws

    each(chunk, range(0, len(points), size))
    return out


def cell_shares(
    draws: Draws, nodes: list[np.ndarray], groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of each cell of a mesh that is target, and of draws with one in each column.

    The first is (groups, x, y, z), for so many equal runs of draws. Each draw is tested at one
    point in each cell, and those points are spread evenly through it.
    """
    shape = [len(edge) - 1 for edge in nodes]
    cells, columns = np.zeros((groups, *shape), np.float32), np.zeros(shape[:2])
    step = max(_CHUNK * _SPOTS // (draws.n_draws * shape[1] * shape[2]), 1)

    def slab(start: int) -> None:
        for k in range(min(_SPOTS, draws.n_draws)):
            which, offsets = (
                np.arange(k, draws.n_draws, _SPOTS),
                (_LATTICE * k % _SPOTS + 0.5) / _SPOTS,
            )
            x, y, z = (e[:-1] + t * np.diff(e) for e, t in zip(nodes, offsets, strict=True))
            grid = np.stack(np.meshgrid(x[start : start + step], y, z, indexing="ij"), axis=-1)
            held = holders(subset(draws, which)[0], grid.reshape(-1, 3)) != 0
            for number, one in zip(which, held.reshape(-1, *grid.shape[:3]), strict=True):
                cells[number * groups // draws.n_draws, start : start + step] += one
                columns[start : start + step] += one.any(axis=2)

    each(slab, range(0, shape[0], step))
    return cells * (groups / draws.n_draws), columns / draws.n_draws


def lumpy_extent(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Return the elevations of each piece's top and bottom, as its lumps move them."""
    pieces, waves, ends = draws.pieces, draws.waves, []
    for side in 1, -1:
        end = side * pieces[:, [DRIFT_X, DRIFT_Y, HEIGHT]]
        sizes = np.sin(np.einsum("nkj,nj->nk", waves[:, :, :3], end) + waves[:, :, 3])
        ends.append(pieces[:, Z] + end[:, 2] - np.sum(sizes * waves[:, :, 6], axis=1))
    ground = np.array([elevation(draws.ground, x, y) for x, y in pieces[:, [X, Y]]])
    return np.minimum(np.max(ends, axis=0), ground) + draws.origin[2], np.min(
        ends, axis=0
    ) + draws.origin[2]
