"""Straight drill holes through the draws of a posterior: their odds, and the choice of the best."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._basics.checks import check_finite, check_points
from .._numerics.pieces.draws import Draws, holders, shares
from .._numerics.pieces.geometry import HEIGHT, Z, elevation

COLUMNS = ("easting", "northing", "elevation", "azimuth", "dip", "length")
ODDS = ("chance", "entry_low", "entry", "entry_high", "metres")
NO_HOLES = pd.DataFrame(columns=[*COLUMNS, *ODDS], dtype=float)
RANGE = 10, 50, 90  # the percentiles that every table calls low, the value itself, and high
WORTHWHILE = 0.1  # targets: what a hole must be expected to add to those that the others hit
_STEPS = 500, 60  # points along a hole: for its odds, and for choosing it
_AIMS, _AZIMUTHS = 120, 8  # of the holes that are tried
# Among holes that are as likely to hit, one that stays in the target is better, and so is a short
# one. These are the worth, in targets, of the longest hole's length in the target and in all.
_METRES, _COST = 0.15, 0.05


def ground_at(draws: Draws, plan: np.ndarray) -> np.ndarray:
    """Return the elevation of the ground at eastings and northings."""
    local = plan[:, :2] - draws.origin[:2]
    return np.array([elevation(draws.ground, x, y) for x, y in local]) + draws.origin[2]


def check_collars(draws: Draws, collars: ArrayLike, name: str) -> np.ndarray:
    """Return (n, 3) collars that are within the model, and not in the air."""
    given = np.atleast_2d(check_finite(name, collars))
    plan = given.ndim == 2 and given.shape[1] == 2
    points = check_points(name, np.c_[given, ground_at(draws, given)] if plan else given)
    low, ground = draws.origin[:2], draws.ground
    high = low + (np.array(ground.surface.shape) - 2) * ground.spacing[:2]
    if (beyond := np.any((points[:, :2] < low) | (points[:, :2] > high), axis=1)).any():
        raise ValueError(
            f"The collar {points[beyond][0].tolist()} lies outside the model, which spans "
            f"{low.round(1).tolist()} to {high.round(1).tolist()}. Give easting, then northing."
        )
    if (heights := points[:, 2] - ground_at(draws, points)).max() > ground.spacing[2]:
        raise ValueError(
            f"The collar {points[heights.argmax()].tolist()} is {heights.max():.3g} m up in the "
            "air. Give elevations on the survey's datum, or leave them out to use the ground's."
        )
    return points


def check_holes(draws: Draws, table: Any) -> pd.DataFrame:
    """Return a table of holes with numbers in each of `COLUMNS`, and its other columns as given."""
    if isinstance(table, np.ndarray | list | tuple) and np.shape(table)[-1:] == (len(COLUMNS),):
        table = pd.DataFrame(np.reshape(table, (-1, len(COLUMNS))), columns=COLUMNS)
    single = isinstance(table, dict) and all(np.ndim(value) == 0 for value in table.values())
    holes = pd.DataFrame([table] if single else table).copy()
    if missing := [name for name in COLUMNS if name not in holes and name != "elevation"]:
        raise ValueError(
            f"A table of holes needs the columns {list(COLUMNS)}, but lacks {missing}."
        )
    for name in holes.columns.intersection(COLUMNS):
        numbers = pd.to_numeric(holes[name], errors="coerce")
        holes[name] = check_finite(f"The holes' {name}", numbers)
    if not len(holes):
        return holes.assign(elevation=0.0)
    collars = holes[[name for name in COLUMNS[:3] if name in holes]]
    holes["elevation"] = check_collars(draws, collars, "The collars")[:, 2]
    if len(wrong := holes["dip"][~holes["dip"].between(-90, 0)]):
        raise ValueError(
            f"A hole's dip must be from -90 (straight down) to 0, got {wrong.iloc[0]:g}. A "
            "negative dip points down: change the sign if yours are positive down."
        )
    if holes["length"].min() <= 0:
        raise ValueError(f"A hole's length must be positive, got {holes['length'].min():g}.")
    return holes


def hole_names(holes: pd.DataFrame) -> list[str]:
    """Return the names in a table's column ``hole``, or else H1, H2 and so on."""
    return [str(name) for name in holes.get("hole", [f"H{k + 1}" for k in range(len(holes))])]


def points_along(holes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the (holes, shares, 3) points at shares of the lengths of rows of `COLUMNS`."""
    azimuth, dip = np.radians(holes[:, 3:5].T)
    along = np.c_[np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), np.sin(dip)]
    return holes[:, None, :3] + (holes[:, 5:] * shares)[:, :, None] * along[:, None]


def hole_ends(holes: pd.DataFrame) -> np.ndarray:
    """Return the (n, 2, 3) collars and ends of holes."""
    return points_along(holes[list(COLUMNS)].to_numpy(float), np.array([0.0, 1.0]))


def named_ends(holes: pd.DataFrame) -> list[tuple[str, list[list[float]]]]:
    """Return each hole's name, with its collar and its end."""
    return list(zip(hole_names(holes), hole_ends(holes).tolist(), strict=True))


def _cores(draws: Draws, holes: np.ndarray, steps: int) -> np.ndarray:
    """Return the (draws, holes, steps) `holders` at the middle of each step down each hole."""
    points = points_along(holes, (np.arange(steps) + 0.5) / steps)
    return holders(draws, points.reshape(-1, 3)).reshape(draws.n_draws, len(holes), steps)


def with_odds(draws: Draws, holes: pd.DataFrame) -> pd.DataFrame:
    """Return checked holes with their chance, their depths of entry, and their expected metres."""
    odds = np.full((len(holes), 5), np.nan)
    for row, hole in zip(odds, holes[list(COLUMNS)].to_numpy(float), strict=True):
        inside, step = _cores(draws, hole[None], _STEPS[0])[:, 0] != 0, hole[5] / _STEPS[0]
        hit = inside.any(axis=1)
        row[0], row[4] = hit.mean(), step * inside.sum(axis=1).mean()
        if hit.any():
            row[1:4] = step * np.percentile(inside[hit].argmax(axis=1), RANGE)
    return holes.assign(**dict(zip(ODDS, odds.T, strict=True)))


def best_holes(
    draws: Draws,
    labels: np.ndarray,
    count: int,
    max_length: float,
    min_dip: float,
    collars: np.ndarray | None,
) -> pd.DataFrame:
    """Return up to `count` holes that together hit the most targets, the most useful first.

    `labels` number the target of each piece. One that a logged hole has hit needs no other.
    """
    max_length = min(max_length, np.max(draws.ground.surface.shape * draws.ground.spacing[:2]))
    holes = _candidates(draws, labels, max_length, min_dip, collars)
    labels = np.r_[0, labels, 0]  # by holder: none, each piece, and a logged core
    worth = np.zeros((len(holes), draws.n_draws, labels.max() + 1), np.float32)
    ends = np.full(len(holes), max_length)
    for start in range(0, len(holes), 250):
        part = slice(start, start + 250)
        cores = _cores(draws, holes[part], _STEPS[1])
        draw, hole, step = np.nonzero(cores > 0)
        np.add.at(worth[part], (hole, draw, labels[cores[draw, hole, step]]), _METRES / _STEPS[1])
        # A hole ends once it has left its target in most of the draws in which it hit.
        last = np.zeros(cores.shape[:2])
        last[draw, hole] = step + 1
        beyond = np.sum(last[:, :, None] > np.arange(_STEPS[1]), axis=0)
        steps = np.sum(beyond > RANGE[0] / 100 * beyond[:, :1], axis=1) + 1
        ends[part] = np.minimum(steps / _STEPS[1], 1) * max_length
    worth += worth > 0
    known = np.zeros(worth.shape[1:], np.float32)
    inside = draws.logs[draws.logs[:, 6] > 0, :6].reshape(-1, 2, 3).mean(axis=1) + draws.origin
    held = holders(draws, inside)
    known[np.nonzero(held > 0)[0], labels[held[held > 0]]] = 1 + _METRES
    costs = _COST * ends / max_length + _COST * np.cos(np.radians(holes[:, 4]))

    def best(others: list[int]) -> tuple[int, float]:
        have = np.max([known, *worth[others]], axis=0)
        gains = np.maximum(worth - have, 0).sum(axis=2).mean(axis=1)
        k = int(np.argmax(gains - costs * gains))
        return k, float(np.mean(np.sum((worth[k] > 0) & (have == 0), axis=1)))

    chosen: list[int] = []
    while len(chosen) < count and len(holes) and (found := best(chosen))[1] >= WORTHWHILE:
        chosen.append(found[0])
    for k in range(len(chosen)):  # each again, now that the later ones are known
        chosen[k] = best(chosen[:k] + chosen[k + 1 :])[0]
    return pd.DataFrame(np.c_[holes[:, :5], ends][chosen], columns=COLUMNS)


def _candidates(
    draws: Draws, labels: np.ndarray, length: float, min_dip: float, collars: np.ndarray | None
) -> np.ndarray:
    """Return rows of `COLUMNS`: holes aimed at likely points of every target."""
    rng, pieces = np.random.default_rng(0), draws.pieces
    aims = pieces[:, : Z + 1] + draws.origin
    aims[:, 2] += pieces[:, HEIGHT] * rng.uniform(0, 0.8, len(aims))
    aims[:, 2] = np.maximum(aims[:, 2], ground_at(draws, aims) - 0.9 * length)
    chances = shares(draws, aims) + 1e-3
    # A target gets aims by the root of its chance, so that the weak ones are tried too.
    odds = chances / np.bincount(labels, chances)[labels] * np.sqrt(np.bincount(labels))[labels]
    aims = aims[np.argsort(-odds / rng.exponential(size=len(odds)))[:_AIMS]]
    if collars is not None:
        offsets = np.concatenate(
            [aims - collars[:, None], collars[:, None] * 0 - [0, 0, 1]], axis=1
        )
        east, north, up = offsets.reshape(-1, 3).T
        dips = np.minimum(np.degrees(np.arctan2(up, np.hypot(east, north))), -min_dip)
        angles = np.c_[np.degrees(np.arctan2(east, north)).round() % 360, np.floor(dips).clip(-90)]
        starts = np.repeat(collars, offsets.shape[1], axis=0)
        return np.unique(np.c_[starts, angles, np.full(len(starts), length)], axis=0)
    ring = np.arange(_AZIMUTHS) * 360 / _AZIMUTHS
    angles = np.r_[[(0, -90)], np.c_[ring, np.full(_AZIMUTHS, -min_dip)]]
    angles = np.r_[angles, np.c_[ring + 180 / _AZIMUTHS, np.full(_AZIMUTHS, -(90 + min_dip) / 2)]]
    angles = angles[(np.arange(len(angles)) == 0) | ((angles[:, 1] > -90) & (angles[:, 1] < 0))]
    aims, angles = np.repeat(aims, len(angles), axis=0), np.tile(angles, (len(aims), 1))
    holes = np.c_[aims, angles, np.zeros(len(aims))]
    starts = aims
    for _ in range(3):  # back up each hole to the ground
        holes[:, 5] = (ground_at(draws, starts) - aims[:, 2]) / np.sin(np.radians(angles[:, 1]))
        starts = points_along(holes, np.ones(1))[:, 0]
    holes[:, :2], holes[:, 2], holes[:, 5] = starts[:, :2], ground_at(draws, starts), length
    high = (np.array(draws.ground.surface.shape) - 2) * draws.ground.spacing[:2]
    local = holes[:, :2] - draws.origin[:2]
    return holes[np.all((local > 0) & (local < high), axis=1)]
