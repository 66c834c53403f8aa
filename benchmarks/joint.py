"""What gravity adds to magnetic data, and a vector inversion beside SimPEG's.

SURVEYS=folder python benchmarks/joint.py [gravity] [vector]
"""

import time
from itertools import product

import numpy as np
from discretize import TreeMesh
from discretize.utils import active_from_xyz
from simpeg import Data, data_misfit, directives, inverse_problem, inversion, maps, optimization
from simpeg.potential_fields import gravity, magnetics
from simpeg.regularization import VectorAmplitude

import harness
import measures
import simpeg_magmodulus as mm

MODELS = ["camp_serpentinite", "flinflon_joint", "do27_joint", "strata_a", "strata_b"]
MISJUDGED = 2.0  # times the right susceptibility
VECTOR = {"model_type": "vector", "engine": "choclo"}


def gravity_data(arrays):
    survey = gravity.Survey(gravity.SourceField([gravity.Point(arrays["gravity_stations"], "gz")]))
    return Data(survey, dobs=arrays["gz"], standard_deviation=arrays["gravity_std"])


def overlap(name, factor, joint):
    scene = measures.load_model(name)
    rock = mm.Rock(factor * scene.susceptibility, density=float(scene.arrays["density"]))
    given = ([scene.data, gravity_data(scene.arrays)], rock)
    given = given if joint else (scene.data, rock.susceptibility)
    result = mm.invert(*given, progress=False, **scene.options)
    return measures.overlap(result, scene.true, scene.stations)


def with_gravity():
    jobs = list(product(MODELS, (1.0, MISJUDGED), (False, True)))
    scores = np.reshape(harness.together(overlap, jobs), (len(MODELS), -1))
    rows = zip([*MODELS, "Mean"], [*scores, scores.mean(axis=0)], strict=True)
    harness.table(
        "Gravity",
        ["Model", "Magnetic", "With gravity", f"Magnetic, χ × {MISJUDGED:g}", "With gravity"],
        [[name, *(f"{value:.2f}" for value in row)] for name, row in rows],
    )


def hill(side):
    """Return an octree under a hill, its active cells, a block in it and a survey over it."""
    x, y = (grid.ravel() for grid in np.meshgrid(*[np.linspace(-100, 100, side)] * 2))
    ground = np.column_stack([x, y, 50 * np.exp(-(x**2 + y**2) / (2 * 75**2))])
    tree = TreeMesh([[(5, 128)]] * 3, "CCC", diagonal_balance=True)
    tree.refine_surface(ground, padding_cells_by_level=[2, 3, 3])
    active = active_from_xyz(tree, ground, method="nearest")
    block = mm.synthetic.prism((-30, 30), (-20, 20), (-10, 25))(tree.cell_centers)
    receivers = magnetics.Point(ground + np.array([0, 0, 10]), "tmi")
    survey = magnetics.Survey(magnetics.UniformBackgroundField([receivers], 50_000, 90, 0))
    return tree, active, block, survey


def remanent_data(side):
    tree, _, block, survey = hill(side)
    true = np.repeat([0.035, 0, -0.035], block.sum())
    options = {"chi": true, "active_cells": block, "store_sensitivities": "forward_only"}
    exact = magnetics.Simulation3DIntegral(tree, survey=survey, **VECTOR, **options)
    return exact.dpred() + 5 * np.random.default_rng(0).normal(size=survey.nD)


def vector_inversion(side, noisy, ours):
    """Run a sparse vector inversion after SimPEG's tutorial, with either simulation."""
    tree, active, _, survey = hill(side)
    start = np.full(3 * active.sum(), 1e-4)
    mapping = maps.IdentityMap(nP=len(start))
    options = {"survey": survey, "chiMap": mapping, "active_cells": active, **VECTOR}
    kind = mm.Simulation3DComponents if ours else magnetics.Simulation3DIntegral
    if not ours:  # compiles, as SimPEG keeps no kernel between processes
        assert kind(tree, **options | {"survey": hill(2)[3]}).G.size

    began = time.perf_counter()
    misfit = data_misfit.L2DataMisfit(Data(survey, noisy, noise_floor=5.0), kind(tree, **options))
    penalty = VectorAmplitude(tree, mapping=mapping, active_cells=active, norms=[0, 2, 2, 2])
    penalty.reference_model = 0 * start
    optimizer = optimization.ProjectedGNCG(maxIter=12, cg_maxiter=10, cg_rtol=1e-3)
    steps = [
        directives.UpdateSensitivityWeights(),
        directives.BetaEstimate_ByEig(random_seed=0),
        directives.UpdateIRLS(),
        directives.UpdatePreconditioner(),
    ]
    problem = inverse_problem.BaseInvProblem(misfit, penalty, optimizer)
    model = inversion.BaseInversion(problem, steps).run(start)
    return time.perf_counter() - began, harness.peak_memory(), problem.phi_d / survey.nD, model


def vector():
    rows = []
    for side in 20, 40:
        noisy = remanent_data(side)
        theirs = harness.alone(vector_inversion, side, noisy, False)
        ours = harness.compiled(vector_inversion, side, noisy, True)
        both = list(zip(theirs, ours, strict=True))
        rows.append(
            [
                f"{side**2:,}",
                f"{len(ours[3]) // 3:,}",
                "{:.1f} s, {:.1f} s".format(*both[0]),
                f"{theirs[1] / 1e6:,.0f} MB, {ours[1] / 1e6:,.0f} MB",
                "{:.2f}, {:.2f}".format(*both[2]),
                f"{np.linalg.norm(ours[3] - theirs[3]) / np.linalg.norm(theirs[3]):.1%}",
            ]
        )
    harness.table(
        "A vector inversion: SimPEG's, then ours",
        ["Stations", "Cells", "Time", "Peak memory", "Misfit", "Difference of the models"],
        rows,
    )


if __name__ == "__main__":
    harness.main({"gravity": with_gravity, "vector": vector})
