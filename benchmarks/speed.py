"""Time and memory: SURVEYS=folder python benchmarks/speed.py [part ...]

Each job runs alone in a new process. Times leave out imports and compilation; memory is the whole
process's peak. The folder holds osborne/osborne-magnetic.csv.xz. Jobs also run on the last
release, so they use no name that it lacks.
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
from measures import FOLDER, total_field_data
from shapes import coarsened, sparse_model
from strata import strata_scene
from surveys import MINE_WINDOW

MINE = 456_200, 7_556_500
STRATA = range(200, 210)  # seeds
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


def compare(title, runs, kept=True, **columns):
    """Print runs' time and memory, the time in units of the last one's, and further columns."""
    last = list(runs.values())[-1]["seconds"]
    rows = [
        [name, f"{run['seconds']:.1f} s", f"{run['seconds'] / last:.3g}"]
        + [f"{run['memory'] / 1e6:,.0f} MB"]
        + [format(run[key], style) if key in run else "" for key, style in columns.items()]
        for name, run in runs.items()
    ]
    names = [key[0].upper() + key[1:].replace("_", " ") for key in columns]
    table(title, ["", "Time", "Of the last", "Peak memory", *names], rows, kept)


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
    runs = {"SimPEG, lean": alone(peer_inversion), "`invert`": now(our_case_1)}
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


def in_one_piece(window, posterior=False):
    data = read_osborne(window)
    work = mm.invert_posterior if posterior else mm.invert
    seconds, result = timed(lambda: work(data, 0.5, progress=False))
    result = result.result if posterior else result
    figures = {"seconds": seconds, "memory": peak_memory(), "cell": result.mesh.h[0][0]}
    return figures | at_the_mine(result.bodies)


def mine():
    runs = {"`invert_posterior`": now(in_one_piece, MINE_WINDOW, True)}
    compare("The mine window at 0.5 SI", runs | {"`invert`": now(in_one_piece, MINE_WINDOW)})


def strata_run(seed, posterior=False, threads=None):
    scene, work = strata_scene(seed), mm.invert_posterior if posterior else mm.invert
    mm.set_threads(threads or os.cpu_count())
    seconds, found = timed(
        lambda: work(scene.data, scene.susceptibility, progress=False, **scene.options)
    )
    result = found.result if posterior else found
    figures = {"seconds": seconds, "memory": peak_memory()}
    with tempfile.TemporaryDirectory() as folder:
        figures["report"] = timed(lambda: mm.write_report(found, f"{folder}/report.html"))[0]
    return figures | {"mesh": result.mesh, "deviations": result.standard_deviation}


def peer_strata_run(seed, mesh, deviations):
    """SimPEG fits no regional, so it is given the data without their plane."""
    scene = strata_scene(seed)  # which also compiles its kernels
    plane = np.column_stack([np.ones(scene.data.nD), scene.stations[:, :2]])
    scene.data.dobs -= plane @ np.linalg.lstsq(plane, scene.data.dobs)[0]
    seconds = timed(lambda: sparse_model(scene, coarsened(mesh), deviations))[0]
    return {"seconds": seconds, "memory": peak_memory()}


def _mean(runs):
    names = {"seconds", "memory", "report"} & set(runs[0])
    return {name: np.mean([run[name] for run in runs]) for name in names}


def strata():
    ours = [now(strata_run, seed) for seed in STRATA]
    peer = [
        alone(peer_strata_run, seed, run["mesh"], run["deviations"])
        for seed, run in zip(STRATA, ours, strict=True)
    ]
    runs = {
        "`invert`": ours,
        "`invert_posterior`": [now(strata_run, seed, True) for seed in STRATA],
        "`invert_posterior`, one core": [alone(strata_run, seed, True, 1) for seed in STRATA],
        "SimPEG, sparse": peer,
    }
    compare("Strata against SimPEG", {name: _mean(own) for name, own in runs.items()}, report=".1f")


def release():
    """Compare with the last release. These figures are for developers, and are not kept."""
    compare("Case 1", both(our_case_1), kept=False, overlap=".2f")
    runs = {RELEASE: [at_release(compiled, strata_run, seed) for seed in STRATA]}
    runs["Now"] = [now(strata_run, seed) for seed in STRATA]
    compare("Strata", {name: _mean(own) for name, own in runs.items()}, False, report=".1f")


def lines_run(spacing, posterior):
    """Invert three balls under a smooth regional, read every so many metres on 31 lines."""
    x, y = (grid.ravel() for grid in np.mgrid[0:3001:100, 0:3001:spacing])
    stations, along = np.c_[x, y, np.full(x.size, 60.0)], np.array([0, 0.5, -np.sqrt(0.75)])
    tmi = np.random.default_rng(0).normal(40 * np.sin(x / 900) * np.cos(y / 700))
    for centre in (700, 900, -200), (2100, 1200, -250), (1400, 2300, -180):
        r = np.linalg.norm(offsets := stations - centre, axis=1)
        tmi += 0.2 * 52_000 / 3 * (100 / r) ** 3 * (3 * (offsets @ along / r) ** 2 - 1)
    data = total_field_data(stations, tmi, (52_000, 60, 0))
    work = mm.invert_posterior if posterior else mm.invert
    return timed(lambda: work(data, 0.2, topography=stations * [1, 1, 0], progress=False))[0]


def scaling():
    rows = []
    for name, posterior in ("`invert`", False), ("`invert_posterior`", True):
        few, many = (compiled(lines_run, spacing, posterior) for spacing in (30, 3))
        rows.append([name, f"{few:.1f} s", f"{many:.1f} s", f"{many / few:.1f}"])
    table("Ten times the stations", ["", "3,131 stations", "31,031", "Ratio"], rows)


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
    return {"seconds": seconds, "epochs": optimizer.iter, "overlap": stop.overlap}


def batches():
    rows = []
    for count in 10_000, 100_000:
        runs = [compiled(race, count, full) for full in (False, True)]
        cells = ["{overlap:.2f} in {seconds:.1f} s, {epochs} epochs".format(**run) for run in runs]
        rows.append([f"{count:,}", *cells, f"{runs[1]['seconds'] / runs[0]['seconds']:.1f}"])
    table("Mini-batches", ["Stations", "Mini-batches", "Full batches", "Ratio of times"], rows)


def demo_run():
    from simpeg_magmodulus._command.cli import main as command  # the same in every release

    with tempfile.TemporaryDirectory() as folder:
        seconds = timed(lambda: command(["demo", "--out", folder]))[0]
    return {"seconds": seconds, "memory": peak_memory()}


def first_runs(run, count):
    """Return the figures of the demo's first runs after installing."""
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty),
    ):
        return [run(demo_run) for _ in range(count)]


def compiling():
    first, second = first_runs(alone, 2)
    compare("The demo", {"First run": first, "Later runs": second})
    (before,) = first_runs(lambda job: at_release(alone, job), 1)
    compare("The demo's first run", {"Now": first, RELEASE: before}, kept=False)


if __name__ == "__main__":
    parts = case_1, mine, strata, scaling, batches, kernels, compiling, release
    main({part.__name__: part for part in parts})
