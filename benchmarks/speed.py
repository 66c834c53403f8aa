"""Time and memory: SURVEYS=folder python benchmarks/speed.py [part ...]

Each job runs alone in a new process. Times leave out imports and compilation; memory is the whole
process's peak. The folder holds osborne/osborne-magnetic.csv.xz. Jobs also run on an earlier
release, so this file imports no private name.
"""

import os
import tempfile
import time
from functools import cache
from unittest import mock

import numpy as np
from discretize import TensorMesh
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

import simpeg_magmodulus as mm
from harness import RELEASE, alone, at_release, compiled, main, peak_memory, table
from measures import FOLDER, Scene, score, voxels
from scenes import MESH, SUSCEPTIBILITY, TROUBLES, ground_scene
from shapes import best_threshold, coarsened, sparse_model
from strata import strata_scene
from surveys import MINE_WINDOW

MINE = 456_200, 7_556_500
WANTED, MOST_EPOCHS = 0.75, 300  # the overlap to which batches race, and when they give up


def timed(work):
    """Return the seconds that some work takes, and its result."""
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def both(job, *arguments):
    """Return a job's figures by release."""
    return {RELEASE: at_release(compiled, job, *arguments), "Now": now(job, *arguments)}


now = cache(compiled)


def compare(title, runs, **columns):
    """Print runs' time and memory, the time in units of the last one's, and further columns."""
    last = list(runs.values())[-1]["seconds"]
    rows = [
        [name, f"{run['seconds']:.1f} s", f"{run['seconds'] / last:.3g}"]
        + [f"{run['memory'] / 1e6:,.0f} MB"]
        + [format(run[key], style) if key in run else "" for key, style in columns.items()]
        for name, run in runs.items()
    ]
    names = [key[0].upper() + key[1:].replace("_", " ") for key in columns]
    table(title, ["", "Time", "Of the last", "Peak memory", *names], rows)


def vector_survey(stations, field):
    return magnetics.Survey(
        magnetics.UniformBackgroundField([magnetics.Point(stations, ["bx", "by", "bz"])], *field)
    )


def stock(mesh, survey, **options):
    count = int(np.sum(options.get("active_cells", mesh.n_cells)))
    return magnetics.Simulation3DIntegral(
        mesh, survey=survey, chiMap=maps.IdentityMap(nP=count), engine="choclo", **options
    )


class SingleMap(maps.IdentityMap):
    """Keeps SimPEG from copying its single-precision matrix to double at every iteration."""

    def _transform(self, m):
        return m.astype(np.float32)


def peer_inversion():
    case, dtype = mm.synthetic.case(1), np.float32
    mesh, stations = case.mesh, case.data.survey.receiver_locations
    assert stock(
        mesh, vector_survey(stations[:2], case.field), sensitivity_dtype=dtype
    ).G.size  # compiles
    simulation = stock(
        mesh, vector_survey(stations, case.field), is_amplitude_data=True, sensitivity_dtype=dtype
    )
    simulation.chiMap = SingleMap(mesh)
    build = timed(lambda: simulation.G)[0]
    sparse = regularization.Sparse(mesh, norms=[0, 2, 2, 2], reference_model=np.zeros(mesh.n_cells))
    optimizer = optimization.ProjectedGNCG(
        maxIter=40, lower=0, upper=case.susceptibility, cg_maxiter=10, cg_rtol=1e-3, cg_atol=0
    )
    misfit = data_misfit.L2DataMisfit(case.data, simulation)
    problem = inverse_problem.BaseInvProblem(misfit, sparse, optimizer)
    steps = [
        directives.UpdateSensitivityWeights(),
        # The true model's misfit is 0.65, as the uncertainties are generous.
        directives.UpdateIRLS(chifact_target=0.7, max_irls_iterations=25, cooling_factor=4),
        directives.BetaEstimate_ByEig(beta0_ratio=0.1, random_seed=0),
        directives.UpdatePreconditioner(),
    ]
    start = np.full(mesh.n_cells, 1e-4)
    solve, model = timed(lambda: inversion.BaseInversion(problem, steps).run(start))
    cuts = np.linspace(0.001, 0.049, 49)
    return {
        "seconds": build + solve,
        "memory": peak_memory(),
        "overlap": max(mm.synthetic.overlap(model - cut, case.true_model) for cut in cuts),
    }


def our_case_1():
    case, invert = mm.synthetic.case(1), mm.invert
    seconds, result = timed(
        lambda: invert(case.data, case.susceptibility, mesh=case.mesh, progress=False)
    )
    found = mm.synthetic.overlap(result.level_set, case.true_model)
    return {"seconds": seconds, "memory": peak_memory(), "overlap": found}


def case_1():
    compare("Case 1", both(our_case_1), overlap=".2f")


def case_1_simpeg():
    runs = {"SimPEG, lean": alone(peer_inversion), "Now": now(our_case_1)}
    compare("Case 1 against SimPEG", runs, overlap=".2f")


def build(engine, count=10_000):
    """Build case 1's kernel: SimPEG's matrix, or an engine. The error is for a random model."""
    case = mm.synthetic.case(1, n_stations=count)
    mesh, stations = case.mesh, case.data.survey.receiver_locations
    survey, model = (
        vector_survey(stations, case.field),
        np.random.default_rng(0).standard_normal(mesh.n_cells),
    )
    few = vector_survey(stations[:100], case.field)
    if engine == "SimPEG's matrix":
        assert stock(mesh, few).G.size  # compiles
        seconds, matrix = timed(lambda: stock(mesh, survey).G)
        return {"seconds": seconds, "memory": peak_memory(), "MB_held": matrix.nbytes / 1e6}
    simulation = mm.Simulation3DComponents(mesh, survey, chiMap=maps.IdentityMap(), engine=engine)
    seconds, info = timed(simulation.engine_info)
    figures = {"seconds": seconds, "memory": peak_memory(), "MB_held": info["memory"] / 1e6}
    exact = stock(mesh, few, sensitivity_dtype=np.float64).dpred(model)
    miss = simulation.dpred(model)[: len(exact)] - exact
    return figures | {"error": np.linalg.norm(miss) / np.linalg.norm(exact)}


def kernels():
    runs = {f"`{name}`": compiled(build, name) for name in ("direct", "fft", "svd")}
    runs["SimPEG's matrix"] = alone(build, "SimPEG's matrix")
    compare("Building the kernel of case 1", runs, MB_held=",.0f", error=".1e")


def read_osborne(window):
    path = FOLDER / "osborne/osborne-magnetic.csv.xz"
    return mm.read_survey(path, field=(52_080, -53.35, 6.66), window=window)


def at_the_mine(bodies):
    """Return the count of bodies, and the figures of the largest within 600 m of the mine."""
    near = bodies[np.hypot(*(bodies[["easting", "northing"]].to_numpy() - MINE).T) < 600]
    if near.empty:
        return {"bodies": len(bodies)}
    body = near.loc[near["susceptibility_volume"].idxmax()]
    amount = body["susceptibility_volume"]
    return {"bodies": len(bodies), "top_at_mine": body["top"], "SI_m³_at_mine": amount}


AT_THE_MINE = {"bodies": "d", "top_at_mine": ".0f", "SI_m³_at_mine": ".3g", "cell": ".0f"}


def in_one_piece(window):
    data = read_osborne(window)
    seconds, result = timed(lambda: mm.invert(data, 0.5, progress=False))
    figures = {"seconds": seconds, "memory": peak_memory(), "cell": result.mesh.h[0][0]}
    return figures | at_the_mine(result.bodies)


def mine():
    compare("The mine window at 0.5 SI", both(in_one_piece, MINE_WINDOW), **AT_THE_MINE)


def ground_run(seed):
    ground, invert = ground_scene(seed), mm.invert
    data, options = ground.data("targets", "noise", *TROUBLES), {"topography": ground.topography}
    seconds, result = timed(lambda: invert(data, SUSCEPTIBILITY, progress=False, **options))
    figures = {"seconds": seconds, "memory": peak_memory(), "cells": result.mesh.n_cells}
    figures |= score(result, voxels(MESH, ground.true))._asdict()
    return figures | {"mesh": result.mesh, "deviations": result.standard_deviation}


def peer_ground_run(seed, mesh, deviations):
    """SimPEG fits no regional and drops no spike, so it is given the data without them."""
    ground = ground_scene(seed)  # which also compiles its kernels
    data = ground.data("targets", "noise", "host", "cover", "levels")
    plane = np.column_stack([np.ones(data.nD), ground.stations[:, :2]])
    data.dobs -= plane @ np.linalg.lstsq(plane, data.dobs)[0]
    options = {"topography": ground.topography}
    scene = Scene(data, SUSCEPTIBILITY, options, voxels(MESH, ground.true), {})
    seconds, model = timed(lambda: sparse_model(scene, mesh, deviations))
    figures = {"seconds": seconds, "memory": peak_memory(), "cells": mesh.n_cells}
    return figures | score(best_threshold(scene, mesh, model), scene.true, scene.stations)._asdict()


def real_ground():
    """SimPEG on coarser cells, as its users would run it; in the last scene also on our mesh."""
    for seed in range(4):
        ours = now(ground_run, seed)
        meshes = {"SimPEG, on our mesh": ours["mesh"]} if seed == 3 else {}
        meshes["SimPEG, on coarser cells"] = coarsened(ours["mesh"])
        runs = {
            name: alone(peer_ground_run, seed, mesh, ours["deviations"])
            for name, mesh in meshes.items()
        }
        columns = {"cells": ",d", "overlap": ".2f", "false_bodies": "d"}
        compare(f"Three bodies in real ground, seed {seed}", runs | {"Now": ours}, **columns)


def strata_run(seed, posterior=False):
    scene, work = strata_scene(seed), mm.invert_posterior if posterior else mm.invert
    seconds, found = timed(
        lambda: work(scene.data, scene.susceptibility, progress=False, **scene.options)
    )
    result = found.result if posterior else found
    return {"seconds": seconds, "mesh": result.mesh, "deviations": result.standard_deviation}


def peer_strata_run(seed, mesh, deviations):
    scene = strata_scene(seed)  # which also compiles its kernels
    plane = np.column_stack([np.ones(scene.data.nD), scene.stations[:, :2]])
    scene.data.dobs -= plane @ np.linalg.lstsq(plane, scene.data.dobs)[0]
    return timed(lambda: sparse_model(scene, coarsened(mesh), deviations))[0]


def strata():
    rows = []
    for seed in 200, 201:
        ours, odds = now(strata_run, seed), now(strata_run, seed, True)["seconds"]
        theirs = alone(peer_strata_run, seed, ours["mesh"], ours["deviations"])
        times = [f"{t:.0f} s, {t / theirs:.2f}" for t in (ours["seconds"], odds)]
        rows.append([seed, f"{theirs:.0f} s", *times])
    header = ["Seed", "SimPEG", "`invert`; of SimPEG's", "`invert_posterior`; of SimPEG's"]
    table("Strata against SimPEG", header, rows)


def race(count, full):
    """Return the time that two buried balls take to reach the wanted overlap from one between."""
    mesh, rng = TensorMesh([[(25, 41)], [(25, 41)], [(25, 21)]], "00N"), np.random.default_rng(0)

    def ball(centre, radius):
        return radius - np.linalg.norm(mesh.cell_centers - centre, axis=1)

    true = np.maximum(ball((280, 350, -230), 130), ball((750, 700, -280), 130))
    receiver = mm.ModulusReceiver(rng.uniform((0, 0, 87.5), (1025, 1025, 87.5), (count, 3)))
    survey = magnetics.Survey(magnetics.UniformBackgroundField([receiver], 59_500, 75, 25))
    simulation = mm.Simulation3DModulus(mesh, survey, chiMap=mm.LevelSetMap(mesh, 0.05))
    observed = simulation.dpred(true) * (1 + 0.05 * rng.standard_normal(count))
    simulation.engine_info()

    class Stop(mm.LevelSetDirective):
        def endIter(self):
            self.overlap = mm.synthetic.overlap(self.state.level_set, true > 0)
            self.opt.stopNextIteration = self.overlap >= WANTED

    optimizer = mm.StochasticLevelSet(
        batch_size=count if full else None, maxIter=MOST_EPOCHS, random_seed=0, verbose=False
    )
    misfit = data_misfit.L2DataMisfit(Data(survey, observed, relative_error=0.05), simulation)
    problem = inverse_problem.BaseInvProblem(
        misfit, mm.H1Regularization(mesh), optimizer, print_version=False
    )
    run = inversion.BaseInversion(problem, [stop := Stop()]).run
    seconds = timed(lambda: run(ball((510, 520, -250), 200)))[0]
    return {
        "seconds": seconds,
        "memory": peak_memory(),
        "epochs": optimizer.iter,
        "overlap": stop.overlap,
    }


def batches():
    for count in 10_000, 100_000:
        runs = {
            "Full batches": compiled(race, count, True),
            "Mini-batches": compiled(race, count, False),
        }
        compare(f"{count:,} stations, to an overlap of {WANTED}", runs, epochs="d", overlap=".2f")


def first_run():
    """Return the seconds spent compiling for a first total-field survey."""
    from numba.core import event

    case, seconds = mm.synthetic.case(1, n_stations=1000), []
    stations = case.data.survey.receiver_locations
    data = mm.synthetic.make_data(
        case.mesh, 0.05 * case.true_model, stations, case.field, kind="tmi"
    )
    with event.install_timer("numba:compile", seconds.append):
        mm.invert(data, 0.05, progress=False)
    return {"seconds": sum(seconds), "memory": peak_memory()}


def compiling():
    runs = {}
    for name, run in (RELEASE, lambda job: at_release(alone, job)), ("Now", alone):
        with (
            tempfile.TemporaryDirectory() as empty,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty),
        ):
            runs[name] = run(first_run)
    compare("Compiling, in the first run after installing", runs)


if __name__ == "__main__":
    parts = case_1, case_1_simpeg, mine, real_ground, strata, batches, kernels, compiling
    main({part.__name__: part for part in parts})
