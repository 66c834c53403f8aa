"""How well the true shapes come back: python benchmarks/recovery.py [part ...]"""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from simpeg import Data, data_misfit, inverse_problem, inversion

import simpeg_magmodulus as mm
from harness import main, table, together
from models import SUSCEPTIBILITY, random_model

CASES, SEEDS, RANDOM_SEEDS = range(1, 6), range(3), range(24)
overlap = mm.synthetic.overlap


def published(case, seed):
    chi_map = mm.LevelSetMap(case.mesh, case.susceptibility, width=0)
    simulation = mm.Simulation3DModulus(case.mesh, case.data.survey, chiMap=chi_map, engine="svd")
    problem = inverse_problem.BaseInvProblem(
        data_misfit.L2DataMisfit(case.data, simulation),
        mm.H1Regularization(case.mesh),
        mm.StochasticLevelSet.published(random_seed=seed, maxIter=200, verbose=False),
        print_version=False,
    )
    record = mm.RecordHistory()
    level_set = inversion.BaseInversion(problem, [record]).run(case.starting_model)
    last = record.history.iloc[-1]
    return level_set, last["n_bodies"], last["volume"], problem.dpred


def one_case(number, seed, slow):
    case = mm.synthetic.case(number, random_seed=seed)
    runs = {}
    for name, options in {
        "Defaults": {},
        "`simplify=False`": {"simplify": False},
        **({} if seed or slow else {'`engine="svd"`': {"engine": "svd"}}),
    }.items():
        result = mm.invert(
            case.data, case.susceptibility, mesh=case.mesh, progress=False, **options
        )
        runs[name] = (
            result.level_set,
            len(result.bodies),
            result.bodies["volume"].sum(),
            result.predicted,
        )
    if slow:
        runs["Algorithm 1 as published"] = published(case, seed)
    volume, clean = np.count_nonzero(case.true_model) * 25**3, case.data.dclean
    scores = {
        name: (
            overlap(phi, case.true_model),
            n == case.n_bodies,
            abs(v / volume - 1),
            np.linalg.norm(d - clean) / np.linalg.norm(clean),
        )
        for name, (phi, n, v, d) in runs.items()
    }
    return scores, case.mesh, case.true_model, {name: run[0] for name, run in runs.items()}


def cases():
    found = together(one_case, list(product(CASES, SEEDS, [False])))
    summarize("The five cases", found, found[0][0])


def algorithm_1():
    found = together(one_case, list(product(CASES, [0], [True])))
    summarize("Algorithm 1", found, ["Algorithm 1 as published"])
    draw_sections(found)


def summarize(title, found, names):
    rows = []
    for name in names:
        scores = np.reshape([run[0][name] for run in found if name in run[0]], (len(CASES), -1, 4))
        cells = [f"{s.mean():.2f}" for s in scores[:, :, 0]]
        worst = [f"{scores[..., k].max():.1%}" for k in (2, 3)]
        rows.append(
            [
                name,
                *cells,
                f"{scores[..., 0].mean():.2f}",
                f"{scores[..., 1].sum():.0f} of {scores[..., 1].size}",
                *worst,
            ]
        )
    header = ["", *CASES, "Mean", "Right count", "Volume error", "Data error"]
    table(title, header, rows)


def draw_sections(found):
    figure, axes = plt.subplots(
        2, 5, figsize=(13, 5.4), layout="constrained", sharex=True, sharey=True
    )
    styles = {"Algorithm 1 as published": "C0", "`simplify=False`": "C2", "Defaults": "C3"}
    for number, column, (_, mesh, true, level_sets) in zip(CASES, axes.T, found, strict=True):
        for ax, easting in zip(column, (200, 650) if number == 5 else (250, 750), strict=True):
            true_cut, *cuts = (
                v.reshape(mesh.shape_cells, order="F")[easting // 25].T
                for v in (true, *map(level_sets.get, styles))
            )
            ax.pcolormesh(mesh.nodes_y, mesh.nodes_z, true_cut, cmap="Greys", vmin=0, vmax=0.15)
            for cut, colour in zip(cuts, styles.values(), strict=True):
                ax.contour(
                    mesh.cell_centers_y,
                    mesh.cell_centers_z,
                    cut,
                    [0],
                    colors=colour,
                    linewidths=1.2,
                )
            ax.set(aspect="equal", title=f"Case {number}, easting {easting} m")
    handles = [
        plt.Line2D([], [], color=colour, label=name.strip("`")) for name, colour in styles.items()
    ]
    figure.legend(
        handles=[plt.Rectangle((0, 0), 1, 1, color="0.75", label="True"), *handles],
        loc="outside upper center",
        ncols=4,
    )
    figure.supxlabel("Northing (m)")
    figure.supylabel("Elevation (m)")
    figure.savefig("sections.png", dpi=80)


def one_random(seed):
    model = random_model(seed)
    options = {"mesh": model.mesh, "active_cells": model.active, "progress": False}
    result, free = (
        mm.invert(model.data, SUSCEPTIBILITY, simplify=s, **options) for s in (True, False)
    )
    scores = overlap(result.level_set, model.true), overlap(free.level_set, model.true)
    return *scores, len(result.bodies), len(model.bodies), model.description


def random():
    found = together(one_random, [(seed,) for seed in RANDOM_SEEDS])
    print(*found, sep="\n")
    *overlaps, counts, true = np.transpose([run[:4] for run in found])
    rows = [
        [name, *(f"{f(own):.2f}" for f in (np.median, np.min, np.max))]
        for name, own in zip(("Defaults", "`simplify=False`"), overlaps, strict=True)
    ]
    rows[0].append(f"{np.sum(counts == true)} of {len(found)}")
    rows[1].append("")
    table("Random models", ["", "Median overlap", "Least", "Most", "Right count of bodies"], rows)


def vector(inclination, declination):
    down, east = np.radians([inclination, declination])
    return np.array([np.cos(down) * np.sin(east), np.cos(down) * np.cos(east), -np.sin(down)])


def one_total_field(number, seed, turn, variants):
    """Invert tmi with a plane, the magnetization turned `turn` degrees about a random axis."""
    case, rng = mm.synthetic.case(number, n_stations=10), np.random.default_rng(seed)
    stations = rng.uniform((-500, -500, 100), (1500, 1500, 100), (10_000, 3))
    induced = vector(*case.field[1:])
    aside = np.cross(induced, rng.standard_normal(3))
    true = np.cos(np.radians(turn)) * induced + np.sin(np.radians(turn)) * aside / np.linalg.norm(
        aside
    )
    angles = np.degrees([np.arcsin(-true[2]), np.arctan2(true[0], true[1])])
    made = mm.synthetic.make_data(
        case.mesh,
        case.true_model,
        stations,
        case.field,
        kind="tmi",
        magnetization=angles,
        random_seed=rng,
    )
    data = Data(
        made.survey,
        made.dobs + 100 + stations @ [0.03, -0.02, 0],
        standard_deviation=made.standard_deviation,
    )
    results = [
        mm.invert(data, case.susceptibility, mesh=case.mesh, progress=False, **options)
        for options in variants
    ]
    return [
        (
            overlap(r.level_set, case.true_model),
            len(r.bodies) == case.n_bodies,
            np.degrees(np.arccos(min(1, vector(*r.magnetization) @ true))),
        )
        for r in results
    ]


def summary(scores):
    overlaps, right, _ = np.transpose(scores)
    return [f"{overlaps.mean():.2f} ({overlaps.min():.2f})", f"{right.sum():.0f} of {len(right)}"]


def total_field():
    jobs = [(number, seed, 0, [{}, {"fit": "modulus"}]) for number in (1, 2) for seed in SEEDS]
    found = np.reshape(together(one_total_field, jobs), (2, len(SEEDS), 2, 3))
    rows = [[k + 1, *summary(found[k, :, 0]), *summary(found[k, :, 1])] for k in range(2)]
    table(
        "Total field with a plane",
        ["Case", "Overlap", "Right count", '`fit="modulus"`', "Right count"],
        rows,
    )


def direction():
    pairs = list(product((1, 2), (40, 170)))
    jobs = [
        (number, seed, turn, [{"magnetization": "estimate"}])
        for number, turn in pairs
        for seed in SEEDS
    ]
    found = np.reshape(together(one_total_field, jobs), (len(pairs), len(SEEDS), 3))
    rows = [
        [number, f"{turn}°", f"{s[:, 2].max():.1f}°", *summary(s)]
        for (number, turn), s in zip(pairs, found, strict=True)
    ]
    table(
        "Estimated direction",
        ["Case", "From the field", "Largest error", "Overlap", "Right count"],
        rows,
    )


def one_ensemble(seed):
    """The user's guess is off by up to a factor of three, and is tried that far either way."""
    model = random_model(seed)
    guess = SUSCEPTIBILITY * 3 ** np.random.default_rng(seed).uniform(-1, 1)
    ensemble = mm.invert_ensemble(
        model.data,
        np.geomspace(guess / 3, guess * 3, 7),
        mesh=model.mesh,
        active_cells=model.active,
        progress=False,
    )
    rows = []
    for top, bottom, volume, cells in model.bodies:
        labels = ensemble.reference.body_labels[cells]
        if not labels.any():
            rows.append([0, 0, np.nan, np.nan, np.inf])
            continue
        body = ensemble.bodies.iloc[np.bincount(labels[labels > 0]).argmax() - 1]
        covered = body.top_min <= top <= body.top_max, body.bottom_min <= bottom <= body.bottom_max
        widths = body.top_max - body.top_min, body.bottom_max - body.bottom_min
        rows.append(
            [
                *covered,
                *widths,
                abs(body.susceptibility_volume_median / (SUSCEPTIBILITY * volume) - 1),
            ]
        )
    total = ensemble.bodies["susceptibility_volume_median"].sum() / (
        SUSCEPTIBILITY * sum(b[2] for b in model.bodies)
    )
    print(seed, f"guess {guess:.3f}", np.round(rows, 2).tolist(), flush=True)
    return rows, abs(total - 1)


def ensembles():
    found = together(one_ensemble, [(seed,) for seed in RANDOM_SEEDS[:12]])
    top, bottom, top_width, bottom_width, moment = np.vstack([rows for rows, _ in found]).T
    rows = [
        ["Range covers the true top", f"{top.mean():.0%}"],
        ["Range covers the true bottom", f"{bottom.mean():.0%}"],
        ["Range covers both", f"{np.mean(top * bottom):.0%}"],
        [
            "Median width of the range: top, bottom",
            f"{np.nanmedian(top_width):.0f} m, {np.nanmedian(bottom_width):.0f} m",
        ],
        ["Bodies whose susceptibility × volume is within 10 %", f"{np.mean(moment < 0.1):.0%}"],
        ["Its median error", f"{np.median(moment):.1%}"],
        ["Its largest error, summed over a model", f"{max(total for _, total in found):.1%}"],
    ]
    table(f"Ensembles: {len(top)} bodies in {len(found)} random models", ["Measure", "Value"], rows)


if __name__ == "__main__":
    main(
        {
            part.__name__: part
            for part in (cases, algorithm_1, random, total_field, direction, ensembles)
        }
    )
