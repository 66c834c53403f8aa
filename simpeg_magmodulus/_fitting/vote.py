"""What several climbs of one posterior agree on. Each of them ends at a peak of its own."""

import numpy as np

from .._numerics.levelset.bodies import Body


def confirmed(
    targets: dict[int, Body], climbs: np.ndarray, n_climbs: int, n_cells: int
) -> dict[int, int]:
    """Return the targets that most climbs meet, each with the one that leads in its place.

    `climbs` says whose each number is. The climb that shares most volume with the others leads
    wherever it has a target, and its own come first.
    """
    wholes = np.zeros((n_climbs, n_cells), np.float32)
    for k, target in targets.items():
        wholes[climbs[k], target.cells] += target.filled
    volumes = wholes.sum(axis=1) + 1e-9
    common = np.array([np.minimum(own, wholes).sum(axis=1) for own in wholes])
    support = np.sum(common / (volumes[:, None] + volumes), axis=1)
    leads: dict[int, int] = {}
    for k in sorted(targets, key=lambda k: -support[climbs[k]]):
        if wholes[:, targets[k].cells].any(axis=1).sum() > n_climbs / 2:
            rivals = (j for j in dict.fromkeys(leads.values()) if climbs[j] != climbs[k])
            met = {k: 0.0} | {j: _common(targets[j], targets[k]) for j in rivals}
            leads[k] = max(met, key=met.__getitem__)
    return leads


def with_surface(body: Body) -> Body:
    """Return a body that a level set can hold: if need be, its volume in its fullest cells.

    A thin target may fill no cell by half, and so may the mean of climbs that differ on its shape.
    """
    if body.filled.max() > 0.5:
        return body
    ranks = np.argsort(np.argsort(-body.filled, kind="stable"))
    filled = np.clip(body.volume - ranks, 0, 1)
    return Body(body.cells[filled > 0], filled[filled > 0], body.label)


def _common(one: Body, other: Body) -> float:
    """Return the volume that two bodies share, in cells."""
    _, here, there = np.intersect1d(one.cells, other.cells, assume_unique=True, return_indices=True)
    return float(np.minimum(one.filled[here], other.filled[there]).sum())
