"""What the chains found: chances, a table of targets, and whether the chains agree."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage
from skimage.morphology import reconstruction
from skimage.segmentation import watershed

from ..._fitting.posterior.prior import make_pieces
from ..._fitting.posterior.setting import Setting
from ..._fitting.posterior.state import Point
from ..._numerics.pieces import geometry as g
from ..._numerics.pieces.draws import Draws, cell_shares, lumpy_extent, random_waves
from ..._results.drilling import RANGE
from ..._results.posterior import Posterior, Sample
from ..._results.result import Result

LISTED = 0.1  # the least chance, below some place, of a target in the table
_SADDLE = 0.5  # two peaks of the map are two targets if it falls to this share of the lower between
_FRINGE = 0.1  # of its peak: where a target's part of the map ends
_CORE = 1 / 50  # of a cell: the radius within which a hole's log decides
_AGREEMENT, _R_HAT, _EFFECTIVE = 0.3, 1.3, 20  # beyond which the chains have not converged
_MOST_POINTS = 2000  # at which a body is tested
_RANGED = "top", "bottom", "volume", "susceptibility", "susceptibility_volume"


def summarize(
    setting: Setting, result: Result, chains: list[list[Point]], rng: np.random.Generator
) -> dict[str, Any]:
    """Return the parts of a `Posterior` that follow from its chains."""
    points = [point for chain in chains for point in chain]
    pieces = np.vstack([make_pieces(setting.prior, *point) for point in points])
    owners = np.repeat(np.arange(len(points)), [len(point.rows) for point in points])
    pieces, owners = (values[pieces[:, g.IS_TARGET] > 0] for values in (pieces, owners))
    ground, waves, core = setting.prior.ground, random_waves(pieces, rng), _CORE * setting.cell
    draws = Draws(len(points), setting.origin, ground, pieces, owners, waves, setting.logs, core)

    mesh = result.mesh
    nodes = [mesh.nodes_x, mesh.nodes_y, mesh.nodes_z]
    cells, below = cell_shares(draws, nodes, len(chains))
    labels, targets, volumes = _targets(draws, _labels(draws, nodes, below))
    traces = {
        "pieces": np.bincount(owners, minlength=len(points)),
        "volume": np.bincount(owners, pieces[:, g.VOLUME], len(points)),
        **{f"volume_{k}": volumes[k - 1] for k in targets["target"][targets["chance"] > 0.5]},
    }
    traces = {name: values.reshape(len(chains), -1) for name, values in traces.items()}
    weighted = cells * mesh.cell_volumes.reshape(mesh.shape_cells, order="F").astype(np.float32)
    agreement = float(np.mean([_agreement(*pair) for pair in combinations(weighted, 2)]))
    convergence = _convergence(traces)
    return {
        "probability": np.minimum(cells.mean(axis=0, dtype=float), 1).ravel("F"),
        "targets": targets,
        "traces": traces,
        "convergence": convergence,
        "agreement": agreement,
        "warnings": _doubts(agreement, convergence, len(chains)),
        "_sample": Sample(draws, labels, below),
    }


def body_chances(posterior: Posterior) -> np.ndarray:
    """Return, for each body of the level set, the share of draws with a target somewhere in it."""
    result, chances = posterior.result, []
    for body in result.bodies.itertuples():
        cells = np.flatnonzero(result.body_labels == body.body)
        points = result.mesh.cell_centers[cells[:: 1 + len(cells) // _MOST_POINTS]]
        if len(cells) <= 1:  # which may be smaller than its cell
            points = np.array([[body.easting, body.northing, body.elevation]])
        chances.append(posterior.draws_at(points).any(axis=1).mean())
    return np.array(chances, float)


def _labels(draws: Draws, nodes: list[np.ndarray], below: np.ndarray) -> np.ndarray:
    """Part the map of chance among its peaks, and return the part that each piece lies under."""
    smooth = ndimage.gaussian_filter(below, 0.7)
    hills = reconstruction(_SADDLE * smooth, smooth)
    peaks = ndimage.label((hills <= _SADDLE * smooth) & (smooth >= LISTED), np.ones((3, 3)))[0]
    parts = watershed(-smooth, peaks)
    heights = np.r_[np.inf, ndimage.maximum(smooth, parts, np.arange(1, peaks.max() + 1))]
    parts[smooth < _FRINGE * heights[parts]] = 0
    # A piece is known by its upper half, which is what the data see.
    pieces = draws.pieces
    plan = pieces[:, [g.X, g.Y]] + pieces[:, [g.DRIFT_X, g.DRIFT_Y]] / 2 + draws.origin[:2]
    return parts[tuple(np.searchsorted(e[1:-1], at) for e, at in zip(nodes, plan.T, strict=False))]


def _targets(draws: Draws, labels: np.ndarray) -> tuple[np.ndarray, pd.DataFrame, np.ndarray]:
    """Return each piece's target, the table of targets, and each target's volume in each draw."""
    pieces, (top, bottom) = draws.pieces, lumpy_extent(draws)
    volume, (east, north) = pieces[:, g.VOLUME], (pieces[:, [g.X, g.Y]] + draws.origin[:2]).T
    frame = pd.DataFrame({"label": labels, "draw": draws.owners, "top": top, "bottom": bottom})
    sums = {"volume": 1, "easting": east, "northing": north}
    sums["susceptibility_volume"] = pieces[:, g.SUSCEPTIBILITY]
    frame = frame.assign(**{name: volume * values for name, values in sums.items()})[labels > 0]
    ways = {"top": "max", "bottom": "min"} | dict.fromkeys(sums, "sum")
    bodies = frame.groupby(["label", "draw"], as_index=False).agg(ways)
    bodies["susceptibility"] = bodies["susceptibility_volume"]
    for name in "easting", "northing", "susceptibility":
        bodies[name] /= bodies["volume"]
    groups = [group for _, group in bodies.groupby("label")]
    groups.sort(
        key=lambda group: (-round(len(group) / draws.n_draws, 2), -group["volume"].median())
    )
    numbers, rows = np.zeros(labels.max(initial=0) + 1, int), []
    volumes = np.zeros((len(groups), draws.n_draws))
    for number, group in enumerate(groups, 1):
        numbers[group["label"]], volumes[number - 1, group["draw"]] = number, group["volume"]
        ranges = np.percentile(group[list(_RANGED)], RANGE, axis=0).T.ravel()
        rows.append([len(group) / draws.n_draws, *group[["easting", "northing"]].median(), *ranges])
    names = [f"{name}{end}" for name in _RANGED for end in ("_low", "", "_high")]
    table = pd.DataFrame(rows, columns=["chance", "easting", "northing", *names], dtype=float)
    table.insert(0, "target", np.arange(1, len(rows) + 1))
    return numbers[labels], table, volumes


def _agreement(one: np.ndarray, other: np.ndarray) -> float:
    either = np.maximum(one, other).sum(dtype=float)
    return float(np.minimum(one, other).sum(dtype=float) / either) if either else 1.0


def _convergence(traces: dict[str, np.ndarray]) -> pd.DataFrame:
    from arviz_stats.base import array_stats  # only now, as it takes a while

    with np.errstate(all="ignore"):  # a trace that never changes has no R-hat
        rows = [
            (name, float(array_stats.rhat(values)), float(array_stats.ess(values)))
            for name, values in ((name, values.astype(float)) for name, values in traces.items())
        ]
    return pd.DataFrame(rows, columns=["trace", "r_hat", "ess"])


def _doubts(agreement: float, convergence: pd.DataFrame, chains: int) -> list[str]:
    signs = [f"their chances agree only {agreement:.2f}"] * (agreement < _AGREEMENT)
    poor = convergence[(convergence["r_hat"] > _R_HAT) | (convergence["ess"] < _EFFECTIVE)]
    signs += [
        f"{row.trace} has an R-hat of {row.r_hat:.2f} and {row.ess:.0f} effective draws"
        for row in poor.sort_values("ess").head(3).itertuples()
    ]
    text = (
        f"The chains have not converged: {'; '.join(signs)}. Each leg keeps near one answer, so "
        f"the chances rest on about {2 * chains} of them, and another seed would change them. Use "
        f"chains={4 * chains} (--chains), or a smaller window."
    )
    return [text] if signs else []
