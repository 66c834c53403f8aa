"""Time and memory against SimPEG: python benchmarks/speed.py [part ...]

Each job runs alone in a new process. Times leave out imports and the first compilation; memory is
the whole process's peak. The peer needs about 9 GB.
"""

import time

import numpy as np
import scipy.linalg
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
from harness import alone, main, peak_memory, table
from simpeg_magmodulus._numerics.levelset.front import Front

FLOPS_PER_PAIR = 36  # a square root and a division count as one each


def timed(work, repeats=1):
    """Return the least seconds that some work takes, and its result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def vector_survey(stations, field):
    return magnetics.Survey(
        magnetics.UniformBackgroundField([magnetics.Point(stations, ["bx", "by", "bz"])], *field)
    )


def stock(mesh, survey, **options):
    count = int(np.sum(options.get("active_cells", mesh.n_cells)))
    return magnetics.Simulation3DIntegral(
        mesh, survey=survey, chiMap=maps.IdentityMap(nP=count), engine="choclo", **options
    )


def sweep_seconds(simulation, model):
    def sweep():
        return simulation.Jtvec(model, simulation.Jvec(model, model))

    return timed(sweep, 5)[0]


class SingleMap(maps.IdentityMap):
    """Keeps SimPEG from copying its single-precision matrix to double at every iteration."""

    def _transform(self, m):
        return m.astype(np.float32)


def peer_inversion(case, dtype):
    mesh, stations = case.mesh, case.data.survey.receiver_locations
    assert stock(
        mesh, vector_survey(stations[:2], case.field), sensitivity_dtype=dtype
    ).G.size  # compiles
    simulation = stock(
        mesh, vector_survey(stations, case.field), is_amplitude_data=True, sensitivity_dtype=dtype
    )
    if dtype is np.float32:
        simulation.chiMap = SingleMap(mesh)
    build, matrix = timed(lambda: simulation.G)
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
    cuts, model = np.linspace(0.001, 0.049, 49), model.astype(dtype)
    return {
        "seconds": build + solve,
        "memory": peak_memory(),
        "overlap": max(mm.synthetic.overlap(model - cut, case.true_model) for cut in cuts),
        "build": build,
        "matrix": matrix.nbytes,
        "sweep": timed(lambda: matrix.T @ (matrix @ model), 5)[0],
    }


def our_inversion(case, engine):
    imported()
    seconds, result = timed(
        lambda: mm.invert(
            case.data, case.susceptibility, mesh=case.mesh, engine=engine, progress=False
        )
    )
    found = mm.synthetic.overlap(result.level_set, case.true_model)
    return {
        "seconds": seconds,
        "memory": peak_memory(),
        "overlap": found,
        "engine": result.settings["engine"],
    }


def ours(mesh, survey, engine, **options):
    return mm.Simulation3DComponents(
        mesh, survey, chiMap=maps.IdentityMap(), engine=engine, **options
    )


def our_engine(case, engine):
    stations = case.data.survey.receiver_locations
    simulation = ours(case.mesh, vector_survey(stations, case.field), engine)
    build, info = timed(simulation.engine_info)
    model = np.random.default_rng(0).standard_normal(case.mesh.n_cells)
    sweep = sweep_seconds(simulation, model)
    exact = stock(
        case.mesh, vector_survey(stations[:300], case.field), sensitivity_dtype=np.float64
    ).dpred(model)
    error = np.linalg.norm(simulation.dpred(model)[:900] - exact) / np.linalg.norm(exact)
    return {"build": build, "matrix": info["memory"], "sweep": sweep, "error": error}


def plain_svd(case):
    """LAPACK's SVD of each layer and component, cut at 1e-3 in the Frobenius norm."""
    kernel = ours(
        case.mesh, vector_survey(case.data.survey.receiver_locations, case.field), "direct"
    )._engine
    began, size = time.perf_counter(), 0
    for cells in np.split(np.arange(case.mesh.n_cells), case.mesh.shape_cells[2]):
        for matrix in kernel.matrix(cells).transpose(1, 0, 2):
            tail = np.cumsum(
                scipy.linalg.svd(matrix, full_matrices=False)[1][::-1].astype(float) ** 2
            )
            size += 4 * sum(matrix.shape) * np.sum(tail > 1e-6 * tail[-1])
    return {"build": time.perf_counter() - began, "matrix": size}


def case_1():
    case = alone(mm.synthetic.case, 1)
    for engine in "auto", "svd":  # fill the cache of compiled code
        alone(our_inversion, alone(_small_case), engine)
    runs = {engine: alone(our_inversion, case, engine) for engine in ("auto", "direct", "svd")}
    engines = {engine: alone(our_engine, case, engine) for engine in ("svd", "fft", "direct")}
    plain, peer = (alone(peer_inversion, case, dtype) for dtype in (np.float64, np.float32))
    named = {"SimPEG, stock": plain, "SimPEG, lean": peer}
    named |= {
        f"`{name}`" + f" (chose `{run['engine']}`)" * (name == "auto"): run
        for name, run in runs.items()
    }
    rows = [
        [
            name,
            f"{run['seconds']:.1f} s",
            ", ".join(f"{other['seconds'] / run['seconds']:.0f}×" for other in (plain, peer))
            * ("engine" in run),
            f"{run['memory'] / 1e6:,.0f} MB",
            ", ".join(f"1/{other['memory'] / run['memory']:.1f}" for other in (plain, peer))
            * ("engine" in run),
            f"{run['overlap']:.2f}",
        ]
        for name, run in named.items()
    ]
    header = ["", "Time", "Faster than stock, lean", "Peak memory", "Of stock, lean", "Overlap"]
    table(
        f"Case 1, from data to bodies. Imports alone take {alone(imported) / 1e6:.0f} MB.",
        header,
        rows,
    )
    rows = [
        [
            name,
            f"{run['build']:.2f} s ({run['build'] / peer['build']:.2g})",
            f"{run['matrix'] / 1e6:,.0f} MB (1/{peer['matrix'] / run['matrix']:.0f})",
            f"{1e3 * run['sweep']:.1f} ms ({peer['sweep'] / run['sweep']:.1f}×)"
            if "sweep" in run
            else "",
            f"{run['error']:.1e}" if "error" in run else "",
        ]
        for name, run in {
            "SimPEG's matrix": peer,
            **engines,
            "Plain SVD by layer": alone(plain_svd, case),
        }.items()
    ]
    table(
        "The kernel of case 1",
        ["", "Build (of the peer's)", "Held", "Forward + adjoint (faster)", "Error"],
        rows,
    )


def imported():
    assert mm.invert
    return peak_memory()


def _small_case():
    return mm.synthetic.case(1, n_stations=1000)


def rough_ground():
    mesh = TensorMesh([[(50, 40)], [(50, 40)], [(12.5, 32)]], (455_000, 7_556_000, -300))

    def ground(points):
        return 90 * np.sin(points[:, 0] / 300) * np.cos(points[:, 1] / 400)

    rng, field = np.random.default_rng(0), (52_080, -53.35, 6.66)
    stations = rng.uniform((455_000, 7_556_000, 0), (457_000, 7_558_000, 0), (400, 3))
    stations[:, 2] = ground(stations) + 40
    active, survey = (
        mesh.cell_centers[:, 2] < ground(mesh.cell_centers),
        vector_survey(stations, field),
    )
    model = rng.standard_normal(active.sum())
    exact = stock(mesh, survey, active_cells=active, sensitivity_dtype=np.float64).dpred(model)
    misses = {
        name: ours(mesh, survey, name, active_cells=active).dpred(model) - exact
        for name in ("direct", "svd", "fft")
    }
    return [f"{np.linalg.norm(miss) / np.linalg.norm(exact):.1e}" for miss in misses.values()]


def accuracy():
    table(
        "Error with 180 m of relief, flat cells and UTM coordinates",
        ["direct", "svd", "fft"],
        [alone(rough_ground)],
    )


def problem_of(stations, refinement, engine):
    """Return a hand-built inversion of two spheres, and a start near them."""
    shape = np.round(refinement * np.array([41, 41, 21])).astype(int)
    mesh = TensorMesh([[(1025 / shape[0], n)] for n in shape], "00N")
    phi = np.max(
        [
            130 - np.linalg.norm(mesh.cell_centers - c, axis=1)
            for c in ((280, 350, -230), (750, 700, -280))
        ],
        axis=0,
    )
    receiver = mm.ModulusReceiver(
        np.random.default_rng(0).uniform((0, 0, 87.5), (1025, 1025, 87.5), (stations, 3))
    )
    survey = magnetics.Survey(magnetics.UniformBackgroundField([receiver], 59_500, 75, 25))
    simulation = mm.Simulation3DModulus(
        mesh, survey, chiMap=mm.LevelSetMap(mesh, 0.05), engine=engine
    )
    data = Data(survey, simulation.dpred(phi + 10), relative_error=0.05)
    optimizer = mm.StochasticLevelSet(maxIter=5, random_seed=0, verbose=False)
    misfit = data_misfit.L2DataMisfit(data, simulation)
    return inverse_problem.BaseInvProblem(
        misfit, mm.H1Regularization(mesh), optimizer, print_version=False
    ), phi


def epochs(stations, refinement, engine):
    small, phi = problem_of(300, 0.3, engine)
    inversion.BaseInversion(small).run(phi)
    before = peak_memory()
    problem, phi = problem_of(stations, refinement, engine)
    record = mm.RecordHistory()
    inversion.BaseInversion(problem, [record]).run(phi)
    return np.median(np.diff(record.history["seconds"])), peak_memory(), before


def scaling():
    rows = []
    for engine in "direct", "fft", "svd":
        base, *larger = (
            alone(epochs, *size, engine)
            for size in ((10_000, 1), (100_000, 1), (10_000, 10 ** (1 / 3)))
        )
        ratios = [f"{run[0] / base[0]:.1f}×, {run[1] / base[1]:.1f}×" for run in larger]
        rows.append([f"`{engine}`", f"{1e3 * base[0]:.0f} ms, {base[1] / 1e6:,.0f} MB", *ratios])
    table(
        "Time of a stochastic epoch, and peak memory",
        ["", "10,000 stations, 35,301 cells", "Stations × 10", "Cells × 10"],
        rows,
    )


def rates():
    square = np.ones((3000, 3000), np.float32)
    tall = np.ones((100_000, 3000), np.float32)
    arithmetic = 2 * 3000**3 / timed(lambda: square @ square, 5)[0]
    bandwidth = tall.nbytes / timed(lambda: tall @ square[0], 5)[0]
    time.sleep(1)  # until the BLAS threads stop spinning
    rows = [
        ["Matrix product, single precision", f"{arithmetic / 1e9:.0f} GFLOP/s", "limit"],
        ["Matrix times vector", f"{bandwidth / 1e9:.1f} GB/s", "limit"],
    ]

    def add(name, pairs, seconds):
        flops = FLOPS_PER_PAIR * pairs / seconds
        rows.append([name, f"{flops / 1e9:.0f} GFLOP/s", f"{flops / arithmetic:.0%}"])

    problem, phi = problem_of(10_000, 1, "direct")
    optimizer, kernel = problem.opt, problem.dmisfit.objfcts[0].simulation._engine
    cells = np.arange(len(phi) * 4 // 5)
    add(
        "Direct kernel",
        10_000 * len(cells),
        timed(lambda: kernel.forward(cells, np.ones(len(cells))), 5)[0],
    )
    phi = inversion.BaseInversion(problem).run(phi)
    front = Front(optimizer._objective.grid, phi, *optimizer._held)
    touched = len(front.filled(25)[0]) + len(front.band(37.5))
    for size in 200, 2000:
        batch = np.arange(size)
        seconds = timed(lambda batch=batch: optimizer._step(front, batch), 200)[0]
        add(f"Whole step, {size} stations ({1e3 * seconds:.2f} ms)", size * touched, seconds)
    factors = problem_of(10_000, 1, "svd")[0].dmisfit.objfcts[0].simulation._engine
    rate = (
        factors.info()["memory"] / timed(lambda: factors.forward(np.arange(len(phi)), phi), 10)[0]
    )
    rows.append(["SVD forward", f"{rate / 1e9:.1f} GB/s", f"{rate / bandwidth:.0%}"])
    return rows


def limits():
    table("Against the machine's limits", ["", "Rate", "Of the limit"], alone(rates))


if __name__ == "__main__":
    main({part.__name__: part for part in (case_1, accuracy, scaling, limits)})
