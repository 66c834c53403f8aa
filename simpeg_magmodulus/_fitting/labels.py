"""Body labels that last from epoch to epoch."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._numerics.levelset.bodies import separate
from .._numerics.levelset.grid import Grid
from .state import BodyState, LevelSetState

# Labels reach this many cells beyond a body, as far as the level set is a distance, so that a
# surface that moves stays among its own.
_HALO = 3


def relabel(state: LevelSetState, grid: Grid, width: float) -> None:
    """Carry the labels over to the state's present level set.

    Each connected piece, or its part of one kind of body, takes the label that most of its volume
    had, unless a larger piece has taken it. A body with a shape keeps its cells, joined or not, and
    so does a target of the posterior's while a background hides whether it is whole: cells break a
    thin one into beads.
    """
    before, known = state.labels, state.bodies
    counter = state.memory.setdefault("labels", {"last": 0})
    counter["last"] = max([counter["last"], *known])
    labels, bodies = np.zeros_like(before), dict[int, BodyState]()
    learned = state.memory.get("background", {})
    whole = learned.get("whole", ()) if "since" in learned else ()
    for piece in separate(grid, state.level_set, width):
        for part, owners in _by_kind(grid, piece.cells, before[piece.cells], known):
            votes = np.bincount(owners, piece.filled[part] * (owners > 0))
            label = int(votes.argmax())
            body = known.get(label) or BodyState()
            if label == 0 or (label in bodies and body.shape is None and label not in whole):
                counter["last"] += 1
                label, body = counter["last"], replace(body, significance=np.nan)
            labels[piece.cells[part]], bodies[label] = label, body
    beside = np.flatnonzero((state.level_set > -grid.limit) & (labels == 0))
    for _ in range(_HALO):
        others = grid.neighbours[beside]
        labels[beside] = np.where(others >= 0, labels[others], 0).max(axis=1, initial=0)
        beside = beside[labels[beside] == 0]
    state.labels, state.bodies = labels, bodies


def new_label(state: LevelSetState) -> int:
    """Return a label that no body has had."""
    return max([state.memory["labels"]["last"], *state.bodies]) + 1


def _kind(label: int, body: BodyState | None) -> Hashable:
    """Return what two bodies must share to become one when they touch."""
    body = body or BodyState()
    return label if body.shape is not None else (body.susceptibility, body.magnetization, body.rock)


def _by_kind(
    grid: Grid, cells: np.ndarray, owners: np.ndarray, known: dict[int, BodyState]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield a mask of a piece's cells of each kind, and the labels that those cells had."""
    kinds: dict[Hashable, list[int]] = {}
    for label in np.unique(owners[owners > 0]).tolist():
        kinds.setdefault(_kind(label, known.get(label)), []).append(label)
    if len(kinds) < 2:
        yield np.ones(len(cells), bool), owners
        return
    points = grid.centres(cells)
    owners = owners[owners > 0][KDTree(points[owners > 0]).query(points)[1]]
    for members in kinds.values():
        part = np.isin(owners, members)
        yield part, owners[part]
