"""The simulations, the map and the regularization as SimPEG parts."""

import numpy as np
import pytest
from discretize import TensorMesh, TreeMesh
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
from simpeg.meta import MetaSimulation
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from small import ENGINES, FIELD, XYZ, direction, error, prism_matrix, survey_of

MESH = TensorMesh([[(20, 2, -1.5), (20, 8)], [(20, 9)], [(20, 6)]], "00N")
ACTIVE = MESH.cell_centers[:, 2] < -0.1 * MESH.cell_centers[:, 0]
N = int(ACTIVE.sum())
STATIONS = np.random.default_rng(0).uniform((0, 0, 20), (230, 180, 50), (60, 3))
CHI = np.random.default_rng(1).uniform(0, 0.1, N)
BALL = 45 - np.linalg.norm(MESH.cell_centers[ACTIVE] - (140, 90, -70), axis=1)


def modulus(chi_map=None, receivers=None, **options):
    survey = survey_of(
        receivers or [mm.ModulusReceiver(STATIONS[:25]), mm.ModulusReceiver(STATIONS[25:])]
    )
    return mm.Simulation3DModulus(
        MESH, survey, chiMap=chi_map or maps.IdentityMap(nP=N), active_cells=ACTIVE, **options
    )


def mixed(chi_map, **options):
    receivers = [
        magnetics.Point(STATIONS[:20], ["bz", "tmi", "bx"]),
        magnetics.Point(STATIONS[20:], "tmi"),
    ]
    return mm.Simulation3DComponents(
        MESH, survey_of(receivers), chiMap=chi_map, active_cells=ACTIVE, **options
    )


@pytest.mark.parametrize(
    "receivers",
    [
        None,
        [magnetics.Point(STATIONS, ["bz", "bx", "by"])],
        [magnetics.Point(STATIONS, name) for name in XYZ],
    ],
)
def test_modulus_equals_simpegs_amplitude(receivers):
    stock = magnetics.Simulation3DIntegral(
        MESH,
        survey=survey_of([magnetics.Point(STATIONS, XYZ)]),
        chiMap=maps.IdentityMap(nP=N),
        active_cells=ACTIVE,
        is_amplitude_data=True,
    )
    ours = modulus(receivers=receivers)
    assert error(ours.dpred(CHI), stock.dpred(CHI)) < 1e-3
    assert error(ours.Jvec(CHI, CHI[::-1]), stock.Jvec(CHI, CHI[::-1])) < 1e-3
    data = ours.make_synthetic_data(CHI, add_noise=True, random_seed=0)
    assert data.nD == 60
    assert 0.03 < np.std(data.dobs / data.dclean) < 0.07


def test_components_come_in_simpegs_order():
    simulation = mixed(maps.IdentityMap(nP=N))
    assert error(simulation.dpred(CHI), prism_matrix(MESH, simulation.survey, ACTIVE) @ CHI) < 1e-3


HOLE = np.linspace((95, 95, -15), (130, 80, -110), 8)
GRADIENTS = ["tmi_x", "tmi_y", "tmi_z", "bxx", "bxy", "bxz", "byy", "byz", "bzz"]


@pytest.mark.parametrize("engine", ENGINES)
def test_gradients_above_ground_and_down_a_hole_equal_simpegs(engine):
    names = ["tmi", *GRADIENTS]
    survey = survey_of([magnetics.Point(STATIONS, names), magnetics.Point(HOLE, names)])
    simulation = mm.Simulation3DComponents(
        MESH, survey, chiMap=maps.IdentityMap(nP=N), active_cells=ACTIVE, engine=engine
    )
    with pytest.raises(ValueError, match="magnetic cells hold stations"):
        simulation.dpred(CHI)
    chi = CHI * (np.abs(MESH.cell_centers[ACTIVE, 1] - 90) > 25)
    found = simulation.dpred(chi).reshape(-1, 10)
    expected = (prism_matrix(MESH, survey, ACTIVE)[:, chi > 0] @ chi[chi > 0]).reshape(-1, 10)
    for part in slice(60), slice(60, None):
        assert max(map(error, found[part].T, expected[part].T)) < 3e-3


def test_the_exact_total_field_and_its_gradients_are_those_of_the_length():
    def length(stations):
        matrix = prism_matrix(MESH, survey_of([magnetics.Point(stations, XYZ)]), ACTIVE)
        whole = (matrix @ (40 * CHI)).reshape(-1, 3) + FIELD[0] * direction(*FIELD[1:])
        return np.linalg.norm(whole, axis=1) - FIELD[0]

    slopes = [(length(STATIONS + h) - length(STATIONS - h)) / 0.02 for h in 0.01 * np.eye(3)]
    survey = survey_of([magnetics.Point(STATIONS, ["tmi", *GRADIENTS[:3]])])
    for kind, (least, most) in {"exact": (0, 1e-3), "projected": (0.05, 1)}.items():
        found = mm.Simulation3DComponents(
            MESH, survey, chi=40 * CHI, active_cells=ACTIVE, total_field=kind
        ).dpred()
        for ours, expected in zip(found.reshape(-1, 4).T, [length(STATIONS), *slopes], strict=True):
            assert least < error(ours, expected) < most


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("make", [modulus, mixed])
def test_taylor_and_adjoint(make, engine):
    simulation, rng = make(maps.ExpMap(nP=N), engine=engine), np.random.default_rng(0)
    model, step = np.log(CHI), rng.standard_normal(N)
    base, slope = simulation.dpred(model), simulation.Jvec(model, step)
    misses = [
        np.linalg.norm(simulation.dpred(model + h * step) - base - h * slope) for h in (0.2, 0.02)
    ]
    assert 70 < misses[0] / misses[1] < 140
    vector = rng.standard_normal(len(base))
    assert vector @ slope == pytest.approx(simulation.Jtvec(model, vector) @ step, rel=1e-4)


@pytest.mark.parametrize("make", [modulus, mixed])
@pytest.mark.parametrize("kind", ["level set", "shared parameters"])
def test_jtj_diagonal_is_that_of_the_operator(make, kind):
    if kind == "level set":
        chi_map, model = mm.LevelSetMap(MESH, 0.05, ACTIVE), BALL
    else:
        chi_map, model = maps.SurjectUnits([BALL > 0, BALL <= 0]), np.array([0.1, 0.01])
    simulation = make(chi_map, engine="direct")
    weights = np.linspace(1, 2, simulation.survey.nD)
    rows = simulation.getJ(model).T @ np.diag(weights)
    assert error(simulation.getJtJdiag(model, W=np.diag(weights)), np.sum(rows**2, axis=1)) < 1e-4


def test_zero_field_has_zero_derivative():
    simulation, zero = modulus(), np.zeros(N)
    assert not simulation.dpred(zero).any()
    assert not simulation.Jtvec(zero, np.ones(60)).any()
    assert not simulation.Jvec(zero, CHI).any()


def test_a_model_edited_in_place_or_barely_changed_is_seen():
    simulation, model = modulus(), 1e-9 * CHI
    before = simulation.dpred(model)
    model *= 2
    np.testing.assert_allclose(simulation.dpred(model), 2 * before, rtol=1e-5)


def test_a_stock_sparse_voxel_inversion_finds_the_body(small):
    mesh, data = small.mesh, small.modulus
    simulation = mm.Simulation3DModulus(
        mesh, data.survey, chiMap=maps.IdentityMap(mesh), engine="fft"
    )
    optimizer = optimization.ProjectedGNCG(
        maxIter=12, lower=0, upper=0.05, cg_maxiter=10, cg_rtol=1e-3, cg_atol=0
    )
    sparse = regularization.Sparse(mesh, norms=[0, 1, 1, 1], reference_model=np.zeros(mesh.n_cells))
    problem = inverse_problem.BaseInvProblem(
        data_misfit.L2DataMisfit(data, simulation), sparse, optimizer
    )
    steps = [
        directives.UpdateSensitivityWeights(),
        directives.UpdateIRLS(),
        directives.BetaEstimate_ByEig(beta0_ratio=0.1, random_seed=0),
        directives.UpdatePreconditioner(),
    ]
    model = inversion.BaseInversion(problem, steps).run(np.full(mesh.n_cells, 1e-4))
    assert error(simulation.dpred(model), data.dclean) < 0.05
    assert model[small.true].mean() > 5 * model[~small.true].mean()


@pytest.mark.filterwarnings("ignore:The MetaSimulation class")
def test_meta_simulation_over_stations():
    parts = [modulus(receivers=[mm.ModulusReceiver(half)]) for half in np.split(STATIONS, 2)]
    meta, whole, vector = (
        MetaSimulation(parts, [maps.IdentityMap(nP=N)] * 2),
        modulus(),
        np.arange(60.0),
    )
    assert error(meta.dpred(CHI), whole.dpred(CHI)) < 1e-3
    assert error(meta.Jtvec(CHI, vector), whole.Jtvec(CHI, vector)) < 1e-3
    assert error(meta.getJtJdiag(CHI), whole.getJtJdiag(CHI)) < 1e-3


def test_the_map_gives_filled_fractions_and_their_derivative():
    mesh = TensorMesh([[(10, 20)]] * 3, "CCC")
    chi_map, phi = mm.LevelSetMap(mesh, 0.2), 63 - np.linalg.norm(mesh.cell_centers, axis=1)
    assert (chi_map * phi).sum() * 1e3 == pytest.approx(0.2 * 4 / 3 * np.pi * 63**3, rel=0.01)
    step = 1e-4 * np.random.default_rng(0).standard_normal(len(phi))
    np.testing.assert_allclose(
        chi_map * (phi + step) - chi_map * phi, chi_map.deriv(phi) @ step, atol=1e-12
    )
    assert not chi_map.is_linear
    np.testing.assert_array_equal(mm.LevelSetMap(mesh, 0.2, width=0) * phi, 0.2 * (phi >= 0))


def test_h1_is_the_integral_of_the_squared_gradient():
    h1 = mm.H1Regularization(MESH)
    h1.reference_model = np.arange(MESH.n_cells, dtype=float)
    between_centres = np.ptp(MESH.cell_centers_x) * 180 * 120
    assert h1(3 * MESH.cell_centers[:, 0]) == pytest.approx(9 * between_centres / 20**3)


def test_h1_derivatives():
    h1, step = mm.H1Regularization(MESH, ACTIVE), np.random.default_rng(0).standard_normal(N)
    expected = h1(BALL) + h1.deriv(BALL) @ step + step @ h1.deriv2(BALL, step) / 2
    assert h1(BALL + step) == pytest.approx(expected)
    assert h1(np.full(N, 7.0)) == 0


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: modulus(receivers=[magnetics.Point(STATIONS)]), "to_modulus"),
        (lambda: modulus(receivers=[magnetics.Point(STATIONS, ["bx", "bz"])]), "bx, by and bz"),
        (lambda: modulus(receivers=[magnetics.Point(STATIONS, "bxx")]), "holds gradients"),
        (lambda: modulus(receivers=[mm.ModulusReceiver([[100, 90, -65]])]), "inside active cells"),
        (lambda: modulus(receivers=[mm.ModulusReceiver([[115, 80, -60]])]), "inside active cells"),
        (lambda: modulus(receivers=[mm.ModulusReceiver([[0, np.nan, 9]])]), "NaN"),
        (lambda: modulus(maps.IdentityMap(nP=5)), "5 values"),
        (lambda: modulus(engine="gpu"), "Unknown engine"),
        (lambda: modulus(magnetization=(120, 0)), "inclination"),
        (lambda: modulus(magnetization="estimate"), "EstimateMagnetization"),
        (lambda: modulus().dpred(CHI * np.nan), "NaN"),
        (lambda: mm.Simulation3DComponents(MESH, modulus().survey), "Simulation3DModulus"),
        (lambda: mm.LevelSetMap(TreeMesh([8, 8, 8], diagonal_balance=True), 0.1), "equal cells"),
        (lambda: mm.LevelSetMap(MESH, 0.1, background=[1, 2]), "background"),
        (lambda: mm.LevelSetMap(TensorMesh([4, 4]), 0.1), "2D"),
        (lambda: mm.LevelSetMap(MESH, 0), "positive"),
        (lambda: mm.LevelSetMap(MESH, np.nan), "positive"),
        (lambda: mm.LevelSetMap(MESH, 0.1, ACTIVE.astype(int)), "booleans"),
        (lambda: mm.H1Regularization(MESH, ACTIVE[1:]), "shape"),
        (lambda: Data(modulus().survey, dobs=np.ones(180)), "60"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
