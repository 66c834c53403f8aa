"""What the members of an ensemble agree on, and what they leave open."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..._numerics.levelset.grid import Grid
from ..._parts.meshes import make_grid
from ..._results.result import Ensemble, Result
from ..inputs.problem import Problem
from .ruling import compare

_NEAR = 4  # cells: a member's body that is farther from all the reference's is none of them


def summarize(problem: Problem, members: pd.DataFrame, outcomes: list[Result | str]) -> Ensemble:
    """Return the ensemble of the outcomes of `members` (susceptibility, seed and start)."""
    results = {k: outcome for k, outcome in enumerate(outcomes) if isinstance(outcome, Result)}
    if not results:
        raise RuntimeError(f"Every member of the ensemble failed. The first: {outcomes[0]}")
    misfits, ruled_out = compare(problem, results, dict(members["susceptibility"]))
    figures = {
        k: {
            "misfit": misfits[k],
            "r_squared": result.r_squared,
            "n_bodies": len(result.bodies),
            "susceptibility_volume": result.susceptibility @ problem.mesh.cell_volumes,
            "inclination": result.magnetization[0],
            "declination": result.magnetization[1],
        }
        for k, result in results.items()
    }
    members = members.join(pd.DataFrame.from_dict(figures, orient="index"))
    members["ruled_out"] = members.index.isin(ruled_out)
    members["error"] = [outcome if isinstance(outcome, str) else "" for outcome in outcomes]

    accepted = members[~members["ruled_out"] & (members["error"] == "")]
    reference = results[_typical(accepted)]
    kept = [results[k] for k in accepted.index]
    # The limit of what fits lies somewhere between an accepted value and a ruled-out neighbour.
    tried = members.loc[members["error"] == "", "susceptibility"]
    low, high = accepted["susceptibility"].agg(["min", "max"])
    beside = tried.isin([tried[tried < low].max(), tried[tried > high].min()])
    brackets = [results[k] for k in tried.index[beside & tried.between(low / 1.6, high * 1.6)]]
    return Ensemble(
        reference=reference,
        frequency=np.mean([result.body_labels > 0 for result in kept], axis=0),
        members=members,
        bodies=_spread(problem, reference, kept, brackets),
        warnings=_warnings(members, accepted),
    )


def _typical(accepted: pd.DataFrame) -> int:
    """Return the member nearest the middle susceptibility, of those with the usual bodies.

    What is usual is judged on the higher susceptibilities, as neighbours merge at low ones.
    """
    logarithms = np.log(accepted["susceptibility"])
    off_centre = (logarithms - (logarithms.min() + logarithms.max()) / 2).round(9)
    unusual = accepted["n_bodies"] != accepted.loc[off_centre >= 0, "n_bodies"].mode().iloc[0]
    return accepted.index[np.lexsort((accepted["misfit"], off_centre.abs(), unusual))[0]]


def _spread(
    problem: Problem, reference: Result, kept: list[Result], brackets: list[Result]
) -> pd.DataFrame:
    """Return the ranges of each reference body. `brackets` only widen its top and bottom."""
    grid = make_grid(problem.mesh, problem.active)
    labels = reference.body_labels[problem.active]
    rows = [
        [*row, result in kept]
        for result in (kept + brackets if labels.any() else [])
        for row in _measures(grid, labels, result, problem.active)
    ]
    names = ["top", "bottom", "susceptibility_volume"]
    every = pd.DataFrame(np.reshape(rows, (-1, 5)), columns=["body", *names, "kept"])
    accepted = every[every["kept"] > 0].groupby("body")
    table = reference.bodies[["body", "easting", "northing"]].assign(
        found=accepted.size().to_numpy() / len(kept)
    )
    for name in names:
        for statistic in "min", "median", "max":
            wide = name in ("top", "bottom") and statistic != "median"
            groups = every.groupby("body") if wide else accepted
            table[f"{name}_{statistic}"] = groups[name].agg(statistic).to_numpy()
    # No member places a surface to better than a cell, or above the mesh.
    half = grid.spacing[2] / 2
    for name in "top", "bottom":
        table[f"{name}_min"] -= half
        table[f"{name}_max"] = np.minimum(table[f"{name}_max"] + half, grid.edges[2][-1])
    return table


def _measures(
    grid: Grid, labels: np.ndarray, result: Result, active: np.ndarray
) -> Iterator[list[float]]:
    """Yield the number, top, bottom and susceptibility × volume of a member's part of each body.

    Each cell of the member's bodies goes to the nearest of the `labels`. Bodies far from all of
    those are left out.
    """
    own, chi = result.body_labels[active], result.susceptibility[active]
    anchors, cells, filled = np.flatnonzero(labels), np.flatnonzero(own), np.flatnonzero(chi)
    if not len(cells):
        return
    gaps, nearest = KDTree(grid.centres(anchors)).query(grid.centres(cells))
    near = np.isin(own[cells], own[cells[gaps < _NEAR * grid.size]])
    owners = labels[anchors[nearest]] * near
    heirs = owners[KDTree(grid.centres(cells)).query(grid.centres(filled))[1]]
    table = result.bodies.set_index("body")
    for number in np.unique(owners[near]):
        tops, bottoms = [], []
        for body in np.unique(own[cells[owners == number]]):
            whole = grid.centres(cells[own[cells] == body])[:, 2]
            part = grid.centres(cells[(own[cells] == body) & (owners == number)])[:, 2]
            # The table is finer than the cells, so a part is measured from its body's ends.
            tops.append(table.loc[body, "top"] + part.max() - whole.max())
            bottoms.append(table.loc[body, "bottom"] + part.min() - whole.min())
        yield [number, max(tops), min(bottoms), chi[filled[heirs == number]].sum() * grid.size**3]


def _warnings(members: pd.DataFrame, accepted: pd.DataFrame) -> list[str]:
    found = [
        f"The member with susceptibility {row.susceptibility:g}, seed {row.seed} and start "
        f"{row.start} failed. {row.error}"
        for row in members[members["error"] != ""].itertuples()
    ]
    tried, fitting = members["susceptibility"], accepted["susceptibility"]
    if tried.nunique() > 1 and fitting.nunique() == 1:
        found.append(
            f"Only {fitting.min():g} SI fits, so the spread is too narrow to trust. Try more "
            "susceptibilities near it"
            + (", and higher ones." if fitting.max() == tried.max() else ".")
        )
    return found
