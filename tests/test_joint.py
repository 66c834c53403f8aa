"""One level set under several surveys: ours, SimPEG's, and through composed maps."""

from functools import partial

import numpy as np
import pytest
from discretize import TensorMesh
from simpeg import Data, data_misfit, directives, inverse_problem, inversion, maps, regularization
from simpeg.electromagnetics.static import resistivity
from simpeg.potential_fields import gravity, magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._numerics.sensitivity.gravity import GravityEngine
from simpeg_magmodulus._numerics.sensitivity.masses import Gravimeters
from simpeg_magmodulus._parts.misfits import Surveys
from simpeg_magmodulus._parts.stock_directives import check_directives
from small import FIELD, error

MESH = TensorMesh([[(25, 14)], [(25, 14)], [(25, 9)]], "CCN")
TRUE = mm.synthetic.voxelize(MESH, [mm.synthetic.ellipsoid((15, -10, -105), (85, 65, 60))])
START = 55 - np.linalg.norm(MESH.cell_centers - (-25, 20, -85), axis=1)
RNG = np.random.default_rng(0)
AIR = RNG.uniform((-250, -250, 40), (250, 250, 40), (300, 3))
GROUND = RNG.uniform((-220, -220, 1), (220, 220, 1), (120, 3))
CHI, RHO = mm.LevelSetMap(MESH, 0.1), mm.LevelSetMap(MESH, -0.5)
ROCK = mm.Rock(0.1, density=-0.5)


def gravity_simulation(rho_map, component="gz", mesh=MESH, stations=GROUND):
    survey = gravity.Survey(gravity.SourceField([gravity.Point(stations, component)]))
    return gravity.Simulation3DIntegral(mesh, survey=survey, rhoMap=rho_map)


def fit_to_truth(simulation, model=50 * (TRUE - 0.5)):
    clean = simulation.dpred(model)
    deviation = 0.005 * np.ptp(clean)
    noisy = clean + deviation * np.random.default_rng(1).normal(size=len(clean))
    data = Data(simulation.survey, noisy, standard_deviation=deviation)
    return data_misfit.L2DataMisfit(data, simulation)


def run(misfit, steps=(), start=START, h1=None, **options):
    optimizer = mm.StochasticLevelSet(random_seed=0, verbose=False, **options)
    problem = inverse_problem.BaseInvProblem(misfit, h1 or mm.H1Regularization(MESH), optimizer)
    return inversion.BaseInversion(problem, list(steps)).run(start), problem


@pytest.fixture(scope="module")
def tmi():
    return mm.synthetic.make_data(MESH, 0.1 * TRUE, AIR, FIELD, kind="tmi")


@pytest.fixture(scope="module")
def gz():
    return fit_to_truth(gravity_simulation(RHO)).data


def magnetic(data, chi_map=CHI):
    simulation = mm.Simulation3DComponents(MESH, data.survey, chiMap=chi_map)
    return data_misfit.L2DataMisfit(data, simulation)


def test_the_gravity_engine_is_simpegs_also_on_and_in_flat_cells():
    mesh = TensorMesh([[(30, 9)], [(20, 12)], [(10, 8)]], (5e5, 7e6, -80))
    stations = mesh.origin + np.r_[[(60, 40, 80), (65, 47, 33)], GROUND[:20] + np.r_[135, 120, 85]]
    expected = gravity_simulation(maps.IdentityMap(mesh), mesh=mesh, stations=stations).G
    engine = GravityEngine(stations, mesh.cell_centers, np.array([30.0, 20, 10]))
    cells, rho, up = (
        np.arange(mesh.n_cells),
        RNG.random(mesh.n_cells),
        np.outer(np.ones(22), [0, 0, 1]),
    )
    assert error(engine.grouped(up, cells, slice(None), np.arange(22)), expected) < 5e-4
    assert error(engine.forward(cells, rho)[:, 2], expected @ rho) < 5e-4
    assert error(engine.adjoint(up, cells), expected.sum(axis=0)) < 5e-4
    assert error(engine.squares(up, cells), np.sum(expected**2, axis=0)) < 5e-4


def test_point_masses_give_simpegs_gravity_and_its_derivative(gz):
    meters, centres = Gravimeters(GROUND, np.ones(120)), MESH.cell_centers[TRUE]
    masses = np.c_[centres, np.outer(np.ones(len(centres)), [0, 0, -0.5 * 25**3])]
    assert error(meters.field(masses), gravity_simulation(RHO).dpred(50 * (TRUE - 0.5))) < 1e-3
    change = RNG.random(masses.shape) * [1, 1, 1, 0, 0, 100]
    difference = (meters.field(masses + change) - meters.field(masses - change)) / 2
    assert error(meters.slopes(masses, change[:, None])[:, 0], difference) < 1e-3


def test_the_modulus_and_simpegs_gravity_find_a_light_magnetic_body():
    data = mm.synthetic.make_data(MESH, 0.1 * TRUE, AIR, FIELD)
    modulus = mm.Simulation3DModulus(MESH, data.survey, chiMap=CHI)
    misfit = fit_to_truth(gravity_simulation(RHO)) + data_misfit.L2DataMisfit(data, modulus)
    phi, problem = run(misfit, mm.default_directives())
    assert mm.synthetic.overlap(phi, TRUE) > 0.8
    assert error(problem.dpred[:120], misfit.objfcts[0].data.dobs) < 0.03
    assert misfit.objfcts[0](phi) < 3 * 120


@pytest.mark.filterwarnings("ignore:The 'pymatsolver", "ignore:splu converted")
def test_dc_resistivity_and_magnetics_both_improve(tmi):
    line = np.c_[np.linspace(-150, 150, 7), np.zeros((7, 2))]
    sources = [
        resistivity.sources.Dipole([resistivity.receivers.Dipole(line[:-1], line[1:])], a, b)
        for a, b in [((-160, 50, 0), (160, -50, 0)), ((20, -160, 0), (-20, 160, 0))]
    ]
    conductivity = maps.ExpMap() * mm.LevelSetMap(MESH, np.log(20), background=np.log(0.01))
    dc = resistivity.Simulation3DNodal(
        MESH, survey=resistivity.Survey(sources), sigmaMap=conductivity
    )
    terms = fit_to_truth(dc), magnetic(tmi)
    with pytest.raises(ValueError, match="simplify=False"):
        run(terms[0] + terms[1], mm.default_directives())
    steps = [mm.BalanceSurveys(), *mm.default_directives(simplify=False)]
    before = [term(START) for term in terms]
    weights = [term.W for term in terms]
    phi, problem = run(terms[0] + terms[1], steps, maxIter=12, batch_size=150)
    assert error(problem.dpred[:12], dc.dpred(phi)) < 1e-5
    for term, weight, value in zip(terms, weights, before, strict=True):
        term.W = weight
        assert term(phi) < 0.3 * value


@pytest.mark.parametrize("width", [None, 0])
@pytest.mark.parametrize("linear", [True, False])
def test_a_foreign_simulation_gives_simpegs_gradient_by_rows_or_whole(linear, width):
    def simulation(width):
        own = mm.LevelSetMap(MESH, -0.5, width=width, background=0.2)
        return gravity_simulation(own if linear else maps.ExpMap() * own, "gzz")

    term, ramp = fit_to_truth(simulation(width)), simulation(None)
    misfit = Surveys(term, START).misfit(START)
    misfit.update()
    assert misfit.n_stations == (120 if linear else 1)
    assert error(misfit.anomaly, term.simulation.dpred(START)) < 1e-5
    band, batch = np.flatnonzero(np.abs(START) < 10), np.arange(misfit.n_stations)
    speed = misfit.velocity(batch, misfit.front(), band, misfit.weights)[0]
    same_fill = START if width is None else 12.4999 * np.sign(START)
    expected = data_misfit.L2DataMisfit(term.data, ramp).deriv(same_fill)[band]
    assert error(2 * len(batch) * speed / 25, expected) < 1e-3


def test_simpegs_own_magnetic_simulation_is_enough(tmi):
    stock = magnetics.Simulation3DIntegral(MESH, survey=tmi.survey, chiMap=CHI)
    phi, problem = run(data_misfit.L2DataMisfit(tmi, stock), mm.default_directives(simplify=False))
    assert mm.synthetic.overlap(phi, TRUE) > 0.8
    assert problem.phi_d == pytest.approx(problem.dmisfit(phi), rel=1e-3)


def test_a_hole_in_a_magnetic_dense_host_is_found():
    chi_map, rho_map = (mm.LevelSetMap(MESH, -c, background=c) for c in (0.02, 0.3))
    survey = mm.synthetic.make_data(MESH, TRUE, AIR, FIELD).survey
    modulus = mm.Simulation3DModulus(MESH, survey, chiMap=chi_map)
    misfit = fit_to_truth(modulus) + fit_to_truth(gravity_simulation(rho_map))
    phi, problem = run(misfit, [mm.NewtonFinish(), mm.StepDecay()], maxIter=20)
    assert mm.synthetic.overlap(phi, TRUE) > 0.8
    assert problem.phi_d == pytest.approx(misfit(phi), rel=0.01)


def test_composed_maps_give_the_run_of_the_plain_one(tmi):
    active = MESH.cell_centers[:, 2] < -25
    own, n = mm.LevelSetMap(MESH, 0.1, active), int(active.sum())

    def ran(chi_map, start, **h1):
        misfit = magnetic(Data(tmi.survey, tmi.dobs + 40, standard_deviation=2.0), chi_map)
        h1 = mm.H1Regularization(MESH, active, **h1)
        model, problem = run(misfit, [mm.FitRegional()], start, h1, maxIter=3)
        assert problem.phi_d == pytest.approx(misfit(model), rel=1e-4)
        assert problem.phi_m == pytest.approx(h1(model))
        return model

    plain = ran(own, START[active])
    injected = ran(maps.InjectActiveCells(MESH, active, 0.0) * own, START[active])
    np.testing.assert_allclose(injected, plain, atol=1e-2)
    held = ran(CHI * maps.InjectActiveCells(MESH, active, -50.0), START[active])
    assert mm.synthetic.overlap(held, plain) > 0.85
    wires = maps.Wires(("other", 2), ("phi", n))
    with pytest.warns(mm.MagModulusWarning, match="other 2 parameters"):
        wired = ran(own * wires.phi, np.r_[7, 8, START[active]], mapping=wires.phi)
    np.testing.assert_allclose(wired, np.r_[7, 8, plain], atol=1e-6)
    assert mm.H1Regularization(MESH, active, mapping=wires.phi).test(wired, random_seed=0)


def test_maps_that_the_optimizer_cannot_follow_are_refused(tmi):
    n = MESH.n_cells
    wires = maps.Wires(("a", n), ("b", n))
    both, on_a = np.r_[START, START], mm.H1Regularization(MESH, mapping=wires.a)
    small = regularization.Smallness(MESH, reference_model=0 * START)
    for misfit, start, h1, message in [
        (magnetic(tmi, maps.IdentityMap(MESH)), START, None, "needs a LevelSetMap"),
        (magnetic(tmi, CHI * maps.SurjectVertical1D(MESH)), np.arange(9.0) - 4, None, "one param"),
        (magnetic(tmi, CHI * wires.b), both, on_a, "the same mapping"),
        (magnetic(tmi, CHI * wires.a) + magnetic(tmi, CHI * wires.b), both, on_a, "same param"),
        (magnetic(tmi), START, small, "needs H1Regularization"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            run(misfit, [], start, h1)


def working_directives(folder):
    """Return SimPEG's directives that serve a level set, in lists that a user might write."""
    cool, seeded = (
        partial(directives.BetaSchedule, coolingFactor=3, coolingRate=1),
        {"random_seed": 0},
    )
    return [
        [directives.BetaEstimateMaxDerivative(**seeded), cool()],
        [directives.BetaEstimate_ByEig(**seeded), cool(), directives.UpdatePreconditioner()],
        [
            directives.ScalingMultipleDataMisfits_ByEig(**seeded),
            directives.MultiTargetMisfits(TriggerSmall=False),
            directives.JointScalingSchedule(),
        ],
        [
            directives.SaveModelEveryIteration(directory=folder),
            directives.SaveOutputEveryIteration(directory=folder),
            directives.SaveOutputDictEveryIteration(),
            directives.TargetMisfit(),
        ],
    ]


def test_each_stock_directive_finds_the_body_or_is_refused_with_a_reason(tmi, tmp_path):
    bases = {"InversionDirective", "BaseBetaEstimator", "SaveEveryIteration"}
    left = {
        kind
        for name, kind in vars(directives).items()
        if isinstance(kind, type) and issubclass(kind, directives.InversionDirective)
        if name not in bases
    }
    simulation = gravity_simulation(RHO)
    for steps in working_directives(tmp_path):
        phi = run(magnetic(tmi) + fit_to_truth(simulation), steps, maxIter=25)[0]
        assert mm.synthetic.overlap(phi, TRUE) > 0.8
        assert (CHI * phi).sum() == pytest.approx(0.1 * TRUE.sum(), rel=0.1)
        left -= set(map(type, steps))
    for kind in left:
        with pytest.raises(ValueError, match=rf"{kind.__name__} cannot be used with \w+\. \w"):
            check_directives([object.__new__(kind)])


@pytest.mark.filterwarnings("ignore:Without a Linear preconditioner")
@pytest.mark.parametrize(
    ("name", "reason"),
    [("UpdateSensitivityWeights", "only at its surface"), ("UpdateIRLS", "compact already")],
)
def test_stock_directives_that_would_spoil_a_run_are_refused(tmi, name, reason):
    with pytest.raises(ValueError, match=f"{name}.*{reason}"):
        run(magnetic(tmi), [getattr(directives, name)()])


def test_a_tutorials_other_directives_find_the_body(tmi, tmp_path):
    steps = [
        directives.BetaEstimate_ByEig(beta0_ratio=10, random_seed=0),
        directives.BetaSchedule(coolingFactor=5, coolingRate=1),
        directives.UpdatePreconditioner(),
        directives.SaveOutputDictEveryIteration(),
        directives.TargetMisfit(chifact=2),
    ]
    phi, problem = run(magnetic(tmi), steps, maxIter=30)
    assert (CHI * phi).sum() == pytest.approx(0.1 * TRUE.sum(), rel=0.1)
    assert steps[3].outDict[problem.opt.iter]["phi_d"] == pytest.approx(problem.phi_d)


def invert(data, rock=ROCK, **options):
    return mm.invert(data, rock, **{"mesh": MESH, "progress": False} | options)


def test_invert_takes_gravity_with_no_weight_to_tune(tmi, gz, tmp_path):
    regional = 30 + 1e-3 * GROUND[:, 0]
    stated, loose = (
        Data(gz.survey, gz.dobs + regional, standard_deviation=factor * gz.standard_deviation)
        for factor in (1, 1024)
    )
    result = invert([stated, tmi], checkpoint=tmp_path / "run.npz")
    assert mm.synthetic.overlap(result.level_set, TRUE) > 0.85
    assert mm.synthetic.overlap(invert([loose, tmi]).level_set, result.level_set) > 0.97
    np.testing.assert_array_equal(result.observed, np.r_[stated.dobs, tmi.dobs])
    np.testing.assert_allclose(result.regional[:120], regional, atol=0.01)
    assert result.surveys["components"].tolist() == ["gz", "tmi"]
    drawn = np.mean(np.random.default_rng(1).normal(size=120) ** 2)
    assert result.surveys["misfit"].tolist() == pytest.approx([drawn, 1], rel=0.2)
    assert (result.bodies["density"].tolist(), result.warnings) == ([-0.5], [])

    again = invert([stated, tmi], checkpoint=tmp_path / "run.npz", resume=True)
    np.testing.assert_array_equal(again.level_set, result.level_set)
    with pytest.raises(ValueError, match="other data or settings"):
        invert([loose, tmi], checkpoint=tmp_path / "run.npz", resume=True)
    result.save(tmp_path / "result.npz")
    assert mm.load_result(tmp_path / "result.npz").surveys.equals(result.surveys)
    page = mm.write_report(result, tmp_path / "report.html").read_text("utf-8")
    assert all(text in page for text in ("<h3>Survey 2</h3>", "<td>upward gravity</td>", "mGal"))


def test_gravity_of_the_wrong_sign_is_pointed_out(tmi, gz):
    with pytest.warns(mm.MagModulusWarning, match="survey 2 .gz.*positive up"):
        invert([tmi, Data(gz.survey, -gz.dobs)], simplify=False)


def test_each_rock_has_its_density_and_gravity_leaves_directions_alone():
    balls = [
        mm.synthetic.voxelize(MESH, [mm.synthetic.ellipsoid((x, x, -85), 55)]) for x in (-80, 80)
    ]
    both, turned = balls[0] | balls[1], (20, 70)
    data = mm.synthetic.make_data(MESH, 0.1 * both, AIR, FIELD, kind="tmi", magnetization=turned)
    plain = gravity_simulation(maps.IdentityMap(MESH))
    heavy = fit_to_truth(plain, 0.8 * balls[0] - 0.3 * balls[1]).data
    rocks = [mm.Rock(0.1, density=0.8), mm.Rock(0.1, near=(80, 80), density=-0.3)]
    result = invert([data, heavy], rocks, magnetization="estimate")
    assert result.bodies.sort_values("easting")["density"].tolist() == [0.8, -0.3]
    assert result.surveys["explained"].min() > 0.99
    assert result.magnetization == pytest.approx(turned, abs=3)


def test_ground_gradients_and_an_airborne_survey_share_a_designed_mesh(tmi):
    receiver = magnetics.Point(0.7 * GROUND, "bzz")
    survey = magnetics.Survey(magnetics.UniformBackgroundField([receiver], 48_000, 60, 10))
    ground = fit_to_truth(mm.Simulation3DComponents(MESH, survey, chiMap=CHI)).data
    result = invert([ground, tmi], 0.1, mesh=None, simplify=False, starting_model="data")
    assert result.mesh.cell_centers[result.active_cells, 2].max() < 0
    assert result.field == FIELD
    assert result.surveys["explained"].min() > 0.95
    assert mm.synthetic.overlap(result.on_mesh(MESH) - 0.05, TRUE) > 0.75


def test_bad_lists_are_refused(tmi, gz):
    far = Data(gravity_simulation(RHO, stations=GROUND + np.r_[1e5, 0, 0]).survey, gz.dobs)
    here, there = (mm.SurveyData(d.survey, dobs=d.dobs, crs=c) for d, c in [(tmi, "a"), (gz, "b")])
    for data, rock, options, message in [
        ([tmi, gz], 0.1, {}, r"Rock\(0.1, density="),
        ([tmi, gz], mm.Rock(0.1), {}, "density contrast for each rock"),
        ([gz], ROCK, {}, "include a magnetic survey"),
        ([], ROCK, {}, "include a magnetic survey"),
        ([tmi, gz.dobs], ROCK, {}, "Survey 2: data must be a simpeg.Data"),
        ([tmi, Data(gravity_simulation(RHO, "gzz").survey, gz.dobs)], ROCK, {}, "gz alone"),
        ([tmi, far], ROCK, {}, "survey 2 .gz. spans"),
        ([here, there], ROCK, {}, "one coordinate system"),
        ([tmi, gz], ROCK, {"fit": "modulus"}, "takes one survey"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            invert(data, rock, **options)
    with pytest.raises(ValueError, match="one survey"):
        mm.invert_ensemble([tmi, gz], [ROCK])
    with pytest.raises(ValueError, match="not kg/m³"):
        mm.Rock(0.1, density=600)


def test_a_rock_with_no_density_keeps_the_text_that_checkpoints_know():
    assert repr(mm.Rock(0.1)) == "Rock(susceptibility=0.1, near=None, magnetization=None, name='')"
