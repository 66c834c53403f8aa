"""Time and memory: SURVEYS=folder python benchmarks/speed.py [part ...]

Each job runs alone in a new process. Times leave out imports and compilation; memory is the whole
process's peak. The folder holds osborne/osborne-magnetic.csv.xz. Jobs also run on an earlier
release, so this file imports no private name.
"""

import os
import tempfile
import threading
import time
from functools import cache
from unittest import mock

import numpy as np
import psutil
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
from measures import FOLDER, Scene, score, total_field_data, voxels
from scenes import MESH, SUSCEPTIBILITY, TROUBLES, ground_scene
from surveys import WINDOWS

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
    compare("The mine window at 0.5 SI", both(in_one_piece, WINDOWS["Mine window"]), **AT_THE_MINE)


def in_tiles(data, susceptibility):
    """Return the table, the time, and the peak memory of all the processes and of one worker."""
    samples, done, own = [[0, 0]], threading.Event(), psutil.Process()

    def watch():
        while not done.wait(0.5):
            try:
                sizes = [p.memory_info().rss for p in (own, *own.children(recursive=True))]
            except psutil.Error:  # a process has just ended
                continue
            samples.append([sum(sizes), max(sizes[1:] or sizes)])

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        seconds, bodies = timed(lambda: mm.invert_tiles(data, susceptibility, folder))
        finished = len(os.listdir(f"{folder}/tiles"))
    done.set()
    total, worker = np.max(samples, axis=0)
    return bodies, {
        "seconds": seconds,
        "memory": total,
        "MB_a_worker": worker / 1e6,
        "tiles": finished,
    }


def osborne_in_tiles():
    bodies, figures = in_tiles(read_osborne(None), 0.5)
    return figures | at_the_mine(bodies)


def district():
    runs = {"Mine window": now(in_one_piece, WINDOWS["Mine window"])}  # which also compiles
    runs["Whole survey, in tiles"] = alone(osborne_in_tiles)
    compare("Osborne at 0.5 SI", runs, tiles="d", **AT_THE_MINE)


def district_at_release():
    at_release(compiled, our_case_1)
    run = at_release(alone, in_one_piece, None)
    compare("The whole of Osborne at 0.5 SI, in one piece", {RELEASE: run}, **AT_THE_MINE)


def ground_run(with_peer):
    """Invert a scene with all its troubles; and then, if asked, have SimPEG do so."""
    from shapes import sparse_inversion

    ground = ground_scene(0)
    data, options = ground.data("targets", "noise", *TROUBLES), {"topography": ground.topography}
    scene, invert = Scene(data, SUSCEPTIBILITY, options, voxels(MESH, ground.true), {}), mm.invert
    seconds, found = timed(lambda: invert(data, SUSCEPTIBILITY, progress=False, **options))
    if with_peer:  # which fits no regional and drops no spike, so it is given data without them
        result = found
        scene.data = ground.data("targets", "noise", "host", "cover", "levels")
        plane = np.column_stack([np.ones(len(scene.stations)), scene.stations[:, :2]])
        scene.data.dobs -= plane @ np.linalg.lstsq(plane, scene.data.dobs)[0]
        seconds, found = timed(lambda: sparse_inversion(scene, result))
    memory = peak_memory()
    measured = score(found, scene.true, scene.stations)
    return {"seconds": seconds, "memory": memory} | measured._asdict()


def real_ground():
    ours = now(ground_run, False)
    runs = {"SimPEG, sparse": alone(ground_run, True), "Now": ours}
    compare("Three bodies in real ground", runs, overlap=".2f", false_bodies="d")


def balls_in_tiles(east, north):
    """Invert so many tiles of 5 km, each with two buried balls of 0.2 SI and 150 m radius."""
    rng, field = np.random.default_rng(0), (52_000, 60, 0)
    x, y = np.meshgrid(
        np.arange(0, 5000 * east + 1, 200), np.arange(0, 5000 * north + 1, 50), indexing="ij"
    )
    stations = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, 80.0)])
    tmi, along = rng.standard_normal(x.size), np.array([0, 0.5, -np.sqrt(0.75)])
    for corner in list(np.ndindex(east, north)) * 2:
        offsets = stations - np.r_[5000 * (corner + rng.uniform(0.05, 0.95, 2)), -300]
        r = np.linalg.norm(offsets, axis=1)
        tmi += 0.2 * field[0] / 3 * (150 / r) ** 3 * (3 * (offsets @ along / r) ** 2 - 1)
    bodies, figures = in_tiles(total_field_data(stations, tmi, field), 0.2)
    share = bodies["susceptibility_volume"].sum() / (
        2 * east * north * 0.2 * 4 / 3 * np.pi * 150**3
    )
    return figures | {"bodies": len(bodies), "share_of_true_SI_volume": share}


def area():
    now(ground_run, False)  # compiles
    runs = {
        "500 km², 40 balls": alone(balls_in_tiles, 5, 4),
        "50 km², 4 balls": alone(balls_in_tiles, 2, 1),
    }
    compare(
        "Ten times the area", runs, MB_a_worker=",.0f", bodies="d", share_of_true_SI_volume=".2f"
    )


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
    parts = case_1, mine, real_ground, batches, kernels, compiling, area, district
    main({part.__name__: part for part in (*parts, case_1_simpeg, district_at_release)})
