"""Dykes, folds and other people's models: SURVEYS=folder python benchmarks/shapes.py [part ...]

The folder holds models/NAME.npz for each of MODELS: see docs/benchmarks.md.
No default was tuned on the seeds of the random scenes.
"""

import matplotlib.pyplot as plt
import numpy as np
from discretize import TensorMesh
from discretize.utils import active_from_xyz
from scipy import ndimage
from scipy.sparse import identity, kron
from scipy.spatial import KDTree
from simpeg import (
    Data,
    data_misfit,
    directives,
    inverse_problem,
    inversion,
    maps,
    optimization,
    regularization,
)
from simpeg.potential_fields import magnetics
from simpeg.utils.mat_utils import dip_azimuth2cartesian

import sheets
import simpeg_magmodulus as mm
from harness import main, table, together
from measures import load_model, recovered, score, voxels

DYKE_SEEDS, PAIR_SEEDS, FOLD_SEEDS = range(400, 410), range(402, 410), range(402, 404)
MODELS = (
    "do27",
    "flinflon",
    "pinga_complex",
    "camp_serpentinite",
    "tle_dyke_sill_batholith",
    "do27_real",
)
VOXELS = 60_000  # SimPEG stores every sensitivity, so its cells are larger than ours
PATCH = 100.0  # metres: the radius over which a local dip is measured


def invert(scene):
    return mm.invert(scene.data, scene.susceptibility, progress=False, **scene.options)


def coarsened(mesh, cells=VOXELS):
    """Return a mesh of the same extent with about so many cubes."""
    sides = np.array([h.sum() for h in mesh.h])
    counts = np.round(sides / np.cbrt(sides.prod() / cells)).astype(int)
    return TensorMesh([[(s / n, n)] for s, n in zip(sides, counts, strict=True)], mesh.origin)


def sparse_inversion(scene, result):
    """Return SimPEG's sparse model of the same data, as the `Volume` of its best threshold."""
    mesh = coarsened(result.mesh)
    return best_threshold(scene, mesh, sparse_model(scene, mesh, result.standard_deviation))


def sparse_model(scene, mesh, deviations):
    active = active_from_xyz(mesh, scene.options["topography"], method="nearest")
    n, survey = int(active.sum()), scene.data.survey
    simulation = magnetics.Simulation3DIntegral(
        mesh, survey=survey, chiMap=maps.IdentityMap(nP=n), active_cells=active, engine="choclo"
    )
    if "magnetization" in scene.options:  # one direction: a map onto the three components
        vector = dip_azimuth2cartesian(*scene.options["magnetization"]).ravel()
        turn = maps.LinearMap(kron(vector[:, None], identity(n), "csr"))
        simulation = magnetics.Simulation3DIntegral(
            mesh,
            survey=survey,
            chiMap=turn,
            active_cells=active,
            engine="choclo",
            model_type="vector",
        )
    data = Data(survey, scene.data.dobs, standard_deviation=deviations)
    problem = inverse_problem.BaseInvProblem(
        data_misfit.L2DataMisfit(data, simulation),
        regularization.Sparse(
            mesh, active_cells=active, norms=[0, 1, 1, 1], reference_model=np.zeros(n)
        ),
        optimization.ProjectedGNCG(maxIter=25, lower=0, upper=np.inf, cg_maxiter=15, cg_rtol=1e-3),
    )
    steps = [
        directives.UpdateSensitivityWeights(every_iteration=False),
        directives.UpdateIRLS(max_irls_iterations=12),
        directives.BetaEstimate_ByEig(beta0_ratio=10, random_seed=0),
        directives.UpdatePreconditioner(),
    ]
    model = np.zeros(mesh.n_cells)
    model[active] = inversion.BaseInversion(problem, steps).run(np.full(n, 1e-4))
    return model


def best_threshold(scene, mesh, model):
    counts = mesh.shape_cells
    points, volumes, _ = scene.true.sample(scene.stations)
    nodes = mesh.nodes_x, mesh.nodes_y, mesh.nodes_z
    values = np.pad(model.reshape(counts, order="F"), 1)[
        tuple(map(np.searchsorted, nodes, points.T))
    ]

    def overlap(level):
        shared = volumes[values > level].sum()
        return shared / (volumes.sum() + mesh.cell_volumes[model > level].sum() - shared)

    level = max(model.max() * np.geomspace(0.01, 0.9, 40), key=overlap)
    labels = ndimage.label(model.reshape(counts, order="F") > level)[0]
    return voxels(mesh, labels.ravel("F"))


def dip_error(found, scene):
    """Return the mean error in local dip, in degrees, over the upper third of the true body."""
    true, ours = (volume.sample(scene.stations)[0] for volume in (scene.true, found))
    upper = true[true[:, 2] > true[:, 2].max() - np.ptp(true[:, 2]) / 3]
    places, tree = upper[:: 1 + len(upper) // 200], KDTree(ours)
    errors = []
    for place, normal in zip(places, scene.arrays["normal"](places), strict=True):
        near = ours[tree.query_ball_point(ours[tree.query(place)[1]], PATCH)]
        across = np.linalg.eigh(np.cov(near.T))[1][:, 0]
        errors.append(
            np.arccos(abs(across[2])) - np.arccos(abs(normal[2]) / np.linalg.norm(normal))
        )
    return np.degrees(np.mean(np.abs(errors)))


def pole(strike, dip):
    strike, dip = np.radians([strike, dip])
    return np.array([np.cos(strike) * np.sin(dip), -np.sin(strike) * np.sin(dip), np.cos(dip)])


def one_dyke(kind, seed, host):
    scene = sheets.make(kind, seed, host)
    result, true = invert(scene), scene.arrays
    bodies = result.bodies
    right = 1 if kind == "dyke" else 2
    errors = [
        (
            np.degrees(
                np.arccos(min(1, abs(pole(b.strike, b.dip) @ pole(true["strike"], true["dip"]))))
            ),
            abs(b.top - true["top"]),
            100 * abs(b.thickness / true["thickness"] - 1),
        )
        for b in bodies.head(right).itertuples()
    ]
    worst = np.max(errors, axis=0) if errors else [np.nan] * 3
    return len(bodies) == right, *worst, *score(result, scene.true)[:2]


def dykes():
    def row(name, kind, seeds, host):
        right, *errors, overlap, closeness = np.transpose(
            together(one_dyke, [(kind, seed, host) for seed in seeds])
        )
        return [
            name,
            f"{right.sum():.0f} of {len(seeds)}",
            *(f"{np.nanmedian(error):.1f} ({np.nanmax(error):.1f})" for error in errors),
            f"{overlap.mean():.2f}",
            f"{closeness.mean():.2f}",
        ]

    rows = [
        ("One dyke", "dyke", DYKE_SEEDS, False),
        ("In a magnetic host", "dyke", DYKE_SEEDS, True),
        ("Two parallel dykes", "pair", PAIR_SEEDS, False),
        ("A faulted dyke", "faulted", PAIR_SEEDS, False),
    ]
    header = [
        "",
        "Right count",
        "Plane (°)",
        "Top (m)",
        "Thickness (%)",
        "Overlap",
        "Closeness",
    ]
    table("Dykes: median error (largest)", header, (row(*arguments) for arguments in rows))


def one_fold(kind, seed):
    scene = sheets.make(kind, seed)
    result = invert(scene)
    return *score(result, scene.true)[:3], dip_error(recovered(result), scene)


def folds():
    cases = [(kind, seed) for kind in sheets.FOLDS for seed in FOLD_SEEDS]
    found = together(one_fold, cases)
    names = [f"{kind}, seed {seed}" for kind, seed in cases]
    rows = [
        [name, f"{overlap:.2f}", f"{closeness:.2f}", f"{bodies:.2g}", f"{dip:.1f}"]
        for name, (overlap, closeness, bodies, dip) in zip(
            [*names, "Mean"], [*found, np.mean(found, axis=0)], strict=True
        )
    ]
    table("Folds", ["", "Overlap", "Closeness", "Bodies", "Local dip error (°)"], rows)


def one_model(name):
    scene = load_model(name)
    result = invert(scene)
    theirs = score(sparse_inversion(scene, result), scene.true, scene.stations)
    return *score(result, scene.true)[:3], *theirs[:3]


def models():
    found = together(one_model, [(name,) for name in MODELS])
    names = [*(f"`{name}`" for name in MODELS[:-1]), "Mean", f"`{MODELS[-1]}`"]
    rows = [
        [name, *(f"{v:.2g}" if k % 3 == 2 else f"{v:.2f}" for k, v in enumerate(values))]
        for name, values in zip(
            names, [*found[:-1], np.mean(found[:-1], axis=0), found[-1]], strict=True
        )
    ]
    measures = ["Overlap", "Closeness", "Bodies"]
    table(
        "Other people's models", ["", *measures, *(f"SimPEG: {m.lower()}" for m in measures)], rows
    )


def figure():
    """Draw a plunging syncline in plan and in section, as fold.png."""
    scene = sheets.make("syncline", FOLD_SEEDS[0])
    result = invert(scene)
    volumes = {"invert": recovered(result), "SimPEG, sparse": sparse_inversion(scene, result)}
    along, down = np.linspace(-1000, 1000, 500), np.linspace(-700, 0, 175)
    north = np.median(scene.true.sample(scene.stations)[0][:, 1])
    drawing, axes = plt.subplots(
        2,
        2,
        figsize=(9, 6.2),
        height_ratios=[2000, 700],
        sharex=True,
        sharey="row",
        layout="constrained",
    )
    for (name, volume), column in zip(volumes.items(), axes.T, strict=True):
        for ax, up in zip(column, (along, down), strict=True):
            x, y = (grid.ravel() for grid in np.meshgrid(along, up))
            points = np.c_[x, y, 0 * x - 200] if up is along else np.c_[x, 0 * x + north, y]
            found, true = (
                np.reshape(v.body_at(points) > 0, (len(up), -1)) for v in (volume, scene.true)
            )
            ax.contourf(along, up, found, [0.5, 2], colors="#d9772b")
            ax.contour(along, up, true, [0.5], colors="black", linewidths=0.7)
            ax.set_aspect("equal")
        overlap, closeness, *_ = score(volume, scene.true, scene.stations)
        column[0].set_title(
            f"{name}: overlap {overlap:.2f}, closeness {closeness:.2f}", size="medium"
        )
        column[0].axhline(north, color="grey", linestyle=":")
        column[1].set_xlabel("Easting (m)")
    axes[0, 0].set_ylabel("Northing (m), in plan at −200 m")
    axes[1, 0].set_ylabel("Elevation (m)")
    drawing.savefig("fold.png", dpi=80)


if __name__ == "__main__":
    main({part.__name__: part for part in (dykes, folds, models, figure)})
