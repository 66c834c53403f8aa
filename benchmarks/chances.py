"""Whether the chances come true: SURVEYS=folder python benchmarks/chances.py [part ...]

The parts `implants`, `others` and `surveys` need the files that docs/benchmarks.md lists. No seed
here was used to choose a default. Each part also puts its figures into benchmarks/figures.json.
"""

import os
import time
from functools import cache
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import simpeg_magmodulus as mm
from harness import main, record, table, together
from measures import FOLDER, Scene, load_model, score, touched, voxels
from odds import drill, pooled, ranges_held, tally
from page import KINDS
from simpeg_magmodulus._fitting.posterior.prior import draw, make_pieces
from simpeg_magmodulus._numerics.pieces.draws import Draws, holders, random_waves
from simpeg_magmodulus._numerics.pieces.geometry import IS_TARGET
from simpeg_magmodulus._workflow.inputs.problem import prepare
from simpeg_magmodulus._workflow.posterior.model import make_setting
from simpeg_magmodulus._workflow.posterior.summary import body_chances
from strata import OSBORNE_FIELD, implant_scene, strata_scene
from surveys import MINE_WINDOW

FIRST_SEED = 200
OTHERS = "do27", "flinflon", "pinga_complex", "camp_serpentinite", "tle_dyke_sill_batholith"
COUNTS = {"strata": 10, "implants": 6, "others": 5, "quiet": 3, "paper": 5, "barren": 5}  # else 4


def scene_of(kind, number):
    seed = FIRST_SEED + number
    if kind == "others":
        return load_model(OTHERS[number])
    if kind == "implants":
        return implant_scene(seed)
    if kind == "paper":
        case = mm.synthetic.case(number + 1)
        true = voxels(case.mesh, case.true_model > 0)
        return Scene(case.data, case.susceptibility, {"mesh": case.mesh}, true, {})
    remanent, modulus, count = "remanent" in kind, "modulus" in kind, 3 * (kind != "barren")
    scene = strata_scene(
        seed, count=count, remanent=remanent, modulus=modulus, quiet=kind == "quiet"
    )
    if kind == "remanent":
        scene.options["magnetization"] = "per_body"
    if kind == "misjudged":
        scene.susceptibility *= 2.5 ** np.random.default_rng(seed).uniform(-1, 1)
    return scene


def sample(scene, kind, **more):
    spread = 2.5 if kind == "misjudged" else 1
    options = scene.options | more
    return mm.invert_posterior(
        scene.data, scene.susceptibility, spread=spread, progress=False, **options
    )


def measure(kind, number):
    scene = scene_of(kind, number)
    posterior = sample(scene, kind)
    found = {
        "tally": tally(posterior, scene.true, scene.stations),
        "invert": _bodies_of(posterior.result, scene),
        "targets": posterior.targets["chance"].to_numpy(),
        "warned": any("not converged" in text for text in posterior.warnings),
    }
    if kind in ("strata", "barren"):
        labels, centres = posterior.result.body_labels, posterior.result.mesh.cell_centers
        bodies = posterior.result.bodies["body"]
        real = [scene.true.body_at(centres[labels == body]).any() for body in bodies]
        found["bodies"] = np.c_[body_chances(posterior), real]
    if kind == "strata":
        start, holes = time.process_time(), posterior.plan_holes(3)
        found |= {"planning": time.process_time() - start, "posterior": posterior}
        found["holes"], *found["logs"] = drill(holes, scene.true)
        found["ranges"] = ranges_held(posterior, scene.true, scene.stations)
    return found


@cache
def measured(kind):
    return together(measure, [(kind, number) for number in range(COUNTS.get(kind, 4))])


def keep(name, figures):
    figures = {key: np.round(value, 2).tolist() for key, value in figures.items()}
    record(name, figures)
    table(name, list(figures), [figures.values()], kept=False)


def scores(kind):
    runs = measured(kind)
    whole, each = pooled([run["tally"] for run in runs]), [run["tally"].overlap for run in runs]
    said, true = whole.calibration()
    figures = {"overlap": np.mean(each)}
    _keep_bodies(kind, [run["invert"] for run in runs])
    figures |= {"skill": whole.skill, "said": said, "true": true, "each": each}
    keep(kind, figures | {"warned": sum(run["warned"] for run in runs)})


def _bodies_of(result, scene):
    found = score(result, scene.true, scene.stations)
    return found.overlap, found.false_bodies, touched(result, scene.true)


def _keep_bodies(kind, runs):
    each, false, met = np.transpose(runs)
    keep(
        f"{kind}, invert",
        {"overlap": each.mean(), "each": each, "false": int(false.sum()), "met": int(met.sum())},
    )


def _inverted(kind, number):
    scene = scene_of(kind, number)
    return _bodies_of(
        mm.invert(scene.data, scene.susceptibility, progress=False, **scene.options), scene
    )


def bodies():
    """`invert` alone, which is much quicker than the chances."""
    for kind in "implants", "modulus", "others", "paper":
        _keep_bodies(kind, together(_inverted, [(kind, k) for k in range(COUNTS.get(kind, 4))]))


def holes():
    runs = measured("strata")
    drilled, ranges = (pd.concat([run[name] for run in runs]) for name in ("holes", "ranges"))
    hits = drilled.dropna(subset="true_entry")
    figures = {
        "holes": len(drilled),
        "targets_hit": sum(len(set().union(*run["holes"]["hit"])) for run in runs),
        "said": drilled["chance"].mean(),
        "true": len(hits) / len(drilled),
        "entries_in_range": hits["true_entry"]
        .between(hits["entry_low"], hits["entry_high"])
        .mean(),
        "seconds": np.median([run["planning"] for run in runs]),
    }
    keep("holes", figures)
    keep("ranges", {"targets": len(ranges), **ranges[["top", "volume"]].mean()})


def _after(number, inside, outside):
    scene = scene_of("strata", number)
    posterior = sample(scene, "strata", inside=inside, outside=outside)
    return tally(posterior, scene.true, scene.stations)


def drilled():
    """Drill the planned holes in the truth, and sample again."""
    runs = measured("strata")
    before = [run["tally"] for run in runs]
    after = together(_after, [(number, *run["logs"]) for number, run in enumerate(runs)])
    said, true = pooled(after).calibration()
    figures = {"each_before": [t.overlap for t in before], "each": [t.overlap for t in after]}
    figures |= {"before": np.mean(figures["each_before"]), "overlap": np.mean(figures["each"])}
    keep("drilled", figures | {"said": said, "true": true})


def barren():
    chances = np.concatenate([run["targets"] for run in measured("barren")])
    keep("barren", {"over_0.8": np.sum(chances > 0.8), "over_0.5": np.sum(chances > 0.5)})
    said, real = np.vstack([run["bodies"] for k in ("strata", "barren") for run in measured(k)]).T
    keep("bodies", {"bodies": len(said), "said": said.mean(), "true": real.mean()})


def picture():
    """The README's: the scene of median overlap, through its first hole; and the reliability."""
    runs = measured("strata")
    number = int(np.argsort([run["tally"].overlap for run in runs])[len(runs) // 2])
    posterior, hole = runs[number]["posterior"], runs[number]["holes"].head(1)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 4.3), layout="constrained", width_ratios=[1.5, 1]
    )
    row, true = hole.iloc[0], scene_of("strata", number).true
    reach = row["entry"] * np.cos(np.radians(row["dip"]))
    east = row["easting"] + reach * np.sin(np.radians(row["azimuth"]))
    north = row["northing"] + reach * np.cos(np.radians(row["azimuth"]))
    mm.plot_section(posterior, northing=north, holes=hole, ax=left)
    x, z = np.meshgrid(np.linspace(east - 520, east + 520, 200), np.linspace(-650, 60, 150))
    inside = true.body_at(np.c_[x.ravel(), np.full(x.size, north), z.ravel()]).reshape(x.shape) > 0
    left.contour(x, z, inside, [0.5], colors="black", linestyles="--", linewidths=1.2)
    left.set(xlim=x[0, [0, -1]], ylim=z[[0, -1], 0])
    left.set_title("Chance of a target, a planned hole, and the true body", fontsize="medium")
    right.plot([0, 1], [0, 1], color="grey", linewidth=1)
    for kind, marker in ("strata", "o-"), ("implants", "s-"):
        said, share = pooled([run["tally"] for run in measured(kind)]).calibration(
            np.linspace(0, 1, 11)
        )
        right.plot(said, share, marker, markersize=4, label=KINDS[kind])
    right.set(xlabel="Chance that we gave", ylabel="Share that was target", aspect="equal")
    right.set_title("Do the chances come true?", fontsize="medium")
    right.legend(frameon=False, fontsize="small")
    figure.savefig("chances.png", dpi=85)


def prior():
    """Draws from the prior, as shadows in plan and from the south."""
    scene, rng = scene_of("barren", 0), np.random.default_rng(FIRST_SEED)
    setting = make_setting(prepare(scene.data, **scene.options), 0.15, 2, "")
    axes = [np.arange(0, 2501, 20.0), np.arange(0, 2501, 20.0), np.arange(-1000, 41, 15.0)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    figure, panels = plt.subplots(
        2,
        4,
        figsize=(12, 4.6),
        sharex=True,
        sharey="row",
        layout="constrained",
        height_ratios=[2.4, 1],
    )
    for plan, side in panels.T:
        pieces = make_pieces(setting.prior, *draw(setting.prior, rng))
        parts = pieces, np.arange(len(pieces)), random_waves(pieces, rng), setting.logs
        draws = Draws(len(pieces), setting.origin, setting.prior.ground, *parts, 0.0)
        held = holders(draws, points.reshape(-1, 3)).reshape(-1, *points.shape[:3]) > 0
        for is_target, colour in (0, "#c4c9ce"), (1, "#d9772b"):
            inside = held[pieces[:, IS_TARGET] == is_target].any(axis=0)
            plan.contourf(axes[0], axes[1], inside.any(axis=2).T, [0.5, 1], colors=colour)
            side.contourf(axes[0], axes[2], inside.any(axis=1).T, [0.5, 1], colors=colour)
        plan.set(aspect="equal")
        side.set(aspect="equal", xlabel="Easting (m)")
    panels[0, 0].set_ylabel("Northing (m)")
    panels[1, 0].set_ylabel("Elevation (m)")
    figure.savefig("prior.png", dpi=75)


def _in_window(name, edges):
    if name == "osborne":
        path = FOLDER / "osborne/osborne-magnetic.csv.xz"
        return mm.invert_posterior(
            mm.read_survey(path, OSBORNE_FIELD, window=edges), 0.5, progress=False
        )
    data = mm.read_survey(FOLDER / "raglan/obs.mag", window=edges)
    return mm.invert_posterior(data, 0.3, progress=False)


def surveys():
    """Move each window's edges, and compare the chances within the part that they share."""
    windows = {
        "osborne": np.add(MINE_WINDOW, [(0, 0, 0, 0), (-700, 1000, -800, 500), (600, 0, 0, -1000)]),
        "raglan": np.add(
            (490, 4510, 39_000, 43_000), [(0, 0, 0, 0), (300, 0, 0, -400), (0, -400, 300, 0)]
        ),
    }
    found = iter(
        together(_in_window, [(name, edges) for name in windows for edges in windows[name]])
    )
    for name, edges in windows.items():
        first, *others = (next(found) for _ in edges)
        low, high, z = (
            edges[:, ::2].max(axis=0),
            edges[:, 1::2].min(axis=0),
            first.result.mesh.nodes_z,
        )
        points = np.random.default_rng(0).uniform([*low, z[0]], [*high, z[-1]], (400_000, 3))
        p, moved = first.probability_at(points), [other.probability_at(points) for other in others]
        agreement = [np.minimum(p, q).sum() / np.maximum(p, q).sum() for q in moved]
        figures = {"chance": first.targets["chance"][0], "chains": first.agreement}
        keep(name, figures | {"windows": agreement})
        if folder := os.environ.get("REPORTS"):
            mm.write_report(first, Path(folder, f"{name}.html"), overwrite=True)


if __name__ == "__main__":
    parts = {kind: lambda kind=kind: scores(kind) for kind in KINDS}
    main(
        parts
        | {
            part.__name__: part
            for part in (bodies, holes, drilled, barren, picture, prior, surveys)
        }
    )
