"""The pieces' fields against SimPEG's prisms, and the chain against the prior that it claims."""

from types import SimpleNamespace

import numpy as np
import pytest
from discretize import TensorMesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from simpeg import Data, maps
from simpeg.potential_fields import gravity, magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._fitting.posterior import prior as p
from simpeg_magmodulus._fitting.posterior.chain import advance
from simpeg_magmodulus._fitting.posterior.climb import Climb, learn
from simpeg_magmodulus._fitting.posterior.likelihood import TAILS, log_likelihood, readings
from simpeg_magmodulus._fitting.posterior.newborn import best_ball
from simpeg_magmodulus._fitting.posterior.observations import TEXTURE
from simpeg_magmodulus._fitting.posterior.polish import _shortened, polish
from simpeg_magmodulus._fitting.posterior.regional import regional_size, sized
from simpeg_magmodulus._fitting.posterior.sampling import make_atlas, sample, sketches_at
from simpeg_magmodulus._fitting.posterior.state import (
    Model,
    Point,
    filled,
    log_prior,
    point_of,
    residual_of,
)
from simpeg_magmodulus._fitting.posterior.trials import Trials
from simpeg_magmodulus._numerics.pieces import geometry as g
from simpeg_magmodulus._numerics.pieces.draws import N_WAVES, Draws, holders
from simpeg_magmodulus._numerics.pieces.field import field_at, piece_field
from simpeg_magmodulus._numerics.pieces.filling import filling
from simpeg_magmodulus._numerics.pieces.geometry import VOLUME
from simpeg_magmodulus._workflow.inputs.material import check_material
from simpeg_magmodulus._workflow.inputs.problem import prepare
from simpeg_magmodulus._workflow.posterior.invert import prepare_posterior
from simpeg_magmodulus._workflow.posterior.model import make_setting
from small import FIELD, XYZ, direction, error, prism_matrix, survey_of

MESH = TensorMesh([[(25, 40)], [(25, 40)], [(25, 20)]], (0, 0, -500))
STATIONS = np.c_[np.indices((8, 8)).reshape(2, -1).T * 130.0 + 45, np.full(64, 40.0)]
KINDS = "tmi", "bx", "bz", "tmi_z", "bxy"


def setting_of(data, material=0.1, spread=2, **options):
    problem, estimate = prepare_posterior(data, {"background": "plane"} | options | {"mesh": MESH})
    return make_setting(problem, check_material(material), spread, estimate)


def blank(survey):
    values = np.random.default_rng(0).uniform(1, 2, survey.nD)
    return Data(survey, values, standard_deviation=np.ones(survey.nD))


def magnetic(kind):
    return blank(survey_of([magnetics.Point(STATIONS, components=kind)]))


def predicted(setting, piece):
    observations = setting.observations
    field = np.zeros(observations.plain.axes.shape, np.float32)
    piece_field(piece, piece, setting.prior.ground, observations.plain.sensors, field)
    return observations._data @ readings(observations.plain, field)


def box():
    """Return a piece that is a box, and the one cell that is the same box."""
    piece = np.zeros(g.N_ENTRIES)
    piece[: g.SIN + 1] = 480, 520, 350, 200, 60, 100, 1, 0
    piece[g.VOLUME], piece[g.DENSITY] = 400 * 120 * 200, 0.5
    piece[g.M_X : g.M_Z + 1] = 0.1 * FIELD[0] * direction(*FIELD[1:])
    return piece, TensorMesh([[400], [120], [200]], (280, 460, -250))


@pytest.mark.parametrize("kind", KINDS)
def test_a_box_has_the_field_of_simpegs_prism_to_within_the_least_texture(kind):
    (piece, cell), data = box(), magnetic(kind)
    expected = prism_matrix(cell, data.survey) @ [0.1]
    assert error(predicted(setting_of(data, total_field="projected"), piece), expected) < TEXTURE[0]


def test_a_climbs_rules_match_a_prism_within_the_noise_of_a_good_survey():
    (piece, cell), data = box(), magnetic("bz")
    ground, places = setting_of(data).prior.ground, STATIONS - MESH.origin
    found = field_at(piece[None], ground, places, 1.0, False)[:, 2]
    assert error(found, prism_matrix(cell, data.survey) @ [0.1]) < 0.001


def test_a_box_that_rises_through_the_ground_loses_its_field_smoothly():
    (piece, _), setting = box(), setting_of(magnetic("bz"))
    ground, places = setting.prior.ground, STATIONS - setting.origin
    errors = []
    for rise in np.linspace(60, 160, 21):
        risen = piece + rise * np.eye(g.N_ENTRIES)[g.Z]
        buried = TensorMesh([[400], [120], [250 - rise]], (280, 460, rise - 250))
        expected = prism_matrix(buried, magnetic("bz").survey) @ [0.1]
        errors.append(error(field_at(risen[None], ground, places, 1.0, False)[:, 2], expected))
    assert max(errors) < TEXTURE[1] / 2  # a dipole that is either in or out errs by 40 %


@pytest.mark.parametrize("length", [150, 300, 450])
def test_a_long_ellipsoid_under_the_sensors_has_the_field_of_a_confocal_one(length):
    ground, places = setting_of(magnetic("bz")).prior.ground, STATIONS - MESH.origin
    fields = []
    for added in 0, 45**2:  # Maclaurin's theorem
        piece, axes = box()[0], np.sqrt(np.square([length, 8, 80]) + added)
        piece[[g.LENGTH, g.WIDTH, g.HEIGHT, g.Z, g.PLAN, g.PROFILE]] = *axes, 400, 0.5, 0.5
        fields.append(field_at(piece[None], ground, places, 1.0, False))
    assert error(*fields) < TEXTURE[0] / 2


def test_a_box_has_the_modulus_and_the_gravity_of_simpegs_prism():
    piece, cell = box()
    source = gravity.SourceField([gravity.Point(STATIONS, components="gz")])
    surveys = survey_of([mm.ModulusReceiver(STATIONS)]), gravity.Survey(source)
    found = predicted(setting_of(list(map(blank, surveys)), mm.Rock(0.1, density=0.5)), piece)
    vectors = prism_matrix(cell, magnetic(["bx", "by", "bz"]).survey) @ [0.1]
    assert error(found[:64], np.linalg.norm(vectors.reshape(-1, 3), axis=1)) < 0.01
    simulation = gravity.Simulation3DIntegral(
        cell, survey=surveys[1], rhoMap=maps.IdentityMap(nP=1), engine="choclo"
    )
    assert error(found[64:], simulation.dpred(np.array([0.5]))) < 0.01


@pytest.fixture(scope="module")
def setting():
    return setting_of(magnetic("tmi"), total_field="projected")


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_piece_has_the_volume_and_the_field_of_the_points_inside_it(setting, seed):
    rng = np.random.default_rng(seed)
    row = rng.standard_normal(p.N_COORDINATES).clip(-1.3, 1.3)
    row[[p.EAST, p.NORTH, p.SIZE, p.HOST]] = *row[:2] / 2, row[p.SIZE] / 2, -1  # within the mesh
    (piece,) = p.make_pieces(setting.prior, row[None], np.zeros(p.N_SHARED))
    half, turn = [*g.reach(piece), piece[g.HEIGHT]], piece[[g.COS, g.SIN]]
    along, across, up = (half * (2 * stats.qmc.Sobol(3, seed=rng).random(2**15) - 1)).T
    points = piece[:3] + np.c_[np.c_[along, across] @ [turn, turn[::-1] * [-1, 1]], up]
    smooth, no_logs = np.zeros((1, N_WAVES, 7)), np.zeros((0, 7))
    parts = setting.prior.ground, piece[None], np.zeros(1, int), smooth, no_logs
    points = points[holders(Draws(1, np.zeros(3), *parts, 0.0), points)[0] > 0]
    each = 8 * np.prod(half) / 2**15
    assert each * len(points) == pytest.approx(piece[g.VOLUME], rel=0.03)
    offsets, moment = (STATIONS - setting.origin)[:, None] - points, piece[g.M_X : g.M_Z + 1]
    r, axis = np.linalg.norm(offsets, axis=2), direction(*FIELD[1:])
    dipoles = 3 * (offsets @ moment) * (offsets @ axis) / r**5 - moment @ axis / r**3
    assert error(predicted(setting, piece), each / (4 * np.pi) * dipoles.sum(axis=1)) < 0.04


def test_a_strong_ball_demagnetizes_itself_by_a_third():
    prior = setting_of(magnetic("tmi"), 3.0, 1, demagnetization=True).prior
    row = np.zeros((1, p.N_COORDINATES))
    row[0, [p.PLAN, p.PROFILE, p.HOST]] = *[stats.norm.ppf(0.5 / 0.7)] * 2, -1
    found = p.make_pieces(prior, row, np.zeros(p.N_SHARED))[0, g.M_X : g.M_Z + 1]
    assert error(found, 3 / (1 + 3 / 3) * FIELD[0] * direction(*FIELD[1:])) < 0.01


def test_the_spread_holds_four_targets_in_five(setting):
    rows = np.random.default_rng(0).standard_normal((4000, p.N_COORDINATES))
    pieces = p.make_pieces(setting.prior, rows, np.zeros(p.N_SHARED))
    chi = pieces[pieces[:, g.IS_TARGET] > 0, g.SUSCEPTIBILITY]
    assert np.percentile(chi, [10, 50, 90]) == pytest.approx([0.05, 0.1, 0.2], rel=0.07)


def test_the_likelihood_is_students_density_with_its_determinant():
    data = magnetic("tmi")
    data.standard_deviation = deviations = np.linspace(1, 5, 64)
    likelihood = setting_of(data).observations.plain
    residual = np.random.default_rng(0).normal(0, 3, 64)
    expected = stats.t.logpdf(residual, TAILS, scale=deviations).sum()
    assert log_likelihood(likelihood, residual / deviations) == pytest.approx(expected)


def described(prior, point):
    pieces = p.make_pieces(prior, *point)
    targets = pieces[pieces[:, g.IS_TARGET] > 0]
    top = np.max(targets[:, g.Z] + targets[:, g.HEIGHT], initial=-1000)
    moment = pieces[:, g.VOLUME] @ pieces[:, g.SUSCEPTIBILITY]
    return len(pieces), len(targets), targets[:, g.VOLUME].sum(), top, pieces[:, g.X].sum(), moment


def lopsided_atlas(model, rng):
    """Return proposals that favour a few pieces, which the chain must not come to favour."""
    point = Point(rng.standard_normal((3, p.N_COORDINATES)), np.zeros(p.N_SHARED))
    return make_atlas(model, point, [(row, 3 * np.eye(len(row))) for row in point.rows])


def test_with_no_data_the_chain_returns_the_prior_and_its_count(setting):
    rng, prior = np.random.default_rng(1), setting.prior
    blind = setting.observations.plain._replace(observed=np.zeros(0), plane=np.zeros((0, 0)))
    model = Model(prior, blind)
    # The draws are far enough apart to be independent, as the test of their distribution assumes.
    points = advance(model, lopsided_atlas(model, rng), Point(*p.draw(prior, rng)), rng, 600, 500)
    found = np.array([described(prior, point) for point in points])
    expected = np.array([described(prior, p.draw(prior, rng)) for _ in range(3000)])
    assert found[:, 0].mean() == pytest.approx(expected[:, 0].mean(), abs=0.3)
    assert min(stats.ks_2samp(found, expected, method="asymp").pvalue) > 0.003
    rows = np.vstack([point.rows for point in points])
    assert np.abs(rows.mean(axis=0)).max() < 0.13
    assert np.abs(rows.std(axis=0) - 1).max() < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_trials_change_a_state_as_building_it_afresh_does(seed):
    rng, hole = np.random.default_rng(seed), [[[500, 500, -20], [500, 500, -300]]]
    data = blank(survey_of([mm.ModulusReceiver(STATIONS)]))
    setting = setting_of(data, magnetization="estimate", inside=hole)
    model = Model(setting.prior, setting.observations.plain)
    rows = 0.3 * rng.standard_normal((3, p.N_COORDINATES)) - np.eye(p.N_COORDINATES)[p.HOST]
    point = Point(rows, 0.3 * rng.standard_normal(p.N_SHARED))

    def state(rows, shared=point.shared):
        slots, used = filled(model, Point(rows, shared))
        gaussian = sum(map(stats.norm.logpdf, [*rows.ravel(), *shared])) + len(rows) * np.log(4)
        return residual_of(model, slots, used, shared), log_prior(
            model, slots, used, shared
        ) - gaussian

    (residual, prior), replaced = state(rows), np.array([0, 0, 2, -1])
    edits = rows[replaced] + 0.05 * rng.standard_normal((4, p.N_COORDINATES))
    trials, slots = Trials(model), filled(model, point)[0]
    found = trials.of_pieces(slots, point.shared, replaced, edits)
    assert np.abs(found.priors).max() > 1  # the pieces do crowd each other
    for k, edit, change, price in zip(replaced, edits, *found, strict=True):
        after = state(np.vstack([np.delete(rows, [k] * int(k >= 0), axis=0), edit]))
        assert error(change, after[0] - residual) < 0.05
        assert price == pytest.approx(after[1] - prior, abs=1e-6)
    others = point.shared + 0.1 * np.eye(p.N_SHARED)[[1, p.REGIONAL + 2]]
    for other, change in zip(others, trials.of_shared(slots, point.shared, others)[0], strict=True):
        assert error(change, state(rows, other)[0] - residual) < 1e-3


def test_on_scenes_from_the_prior_the_ranks_of_the_truth_are_uniform():
    data, rng, ranks, errors = magnetic("tmi"), np.random.default_rng(2), [], []
    data.standard_deviation = np.full(64, 25.0)
    setting = setting_of(data)
    prior = setting.prior._replace(rate=1.5)
    quiet = setting.observations.plain._replace(observed=np.zeros(64), plane=np.zeros((0, 64)))
    for _ in range(70):
        true, model = Point(*p.draw(prior, rng)), Model(prior, quiet)
        observed = residual_of(model, *filled(model, true), true.shared) + rng.standard_t(TAILS, 64)
        model = Model(prior, quiet._replace(observed=observed))
        point = Point(*p.draw(prior, rng))
        (point,) = advance(model, make_atlas(model, point, []), point, rng, 2500, 1)
        atlas = make_atlas(model, point, sketches_at(model, point))
        found = np.array([described(prior, x) for x in advance(model, atlas, point, rng, 200, 19)])
        value = np.array(described(prior, true))
        ties = rng.random(len(value)) * (1 + np.sum(found == value, axis=0))
        ranks.append((np.sum(found < value, axis=0) + ties) / 20)
        errors.append((np.median(found[:, -1]), value[-1]))
    assert min(stats.kstest(np.array(ranks), "uniform").pvalue) > 0.003
    assert stats.spearmanr(errors).statistic > 0.6  # the data did tell the moment


@pytest.mark.parametrize("seed", range(4))
def test_a_pieces_cells_have_its_volume_and_its_field(small, seed):
    setting, rng = (
        make_setting(prepare(small.tmi, mesh=small.mesh), 0.05, 1, ""),
        np.random.default_rng(seed),
    )
    row = 0.5 * rng.standard_normal(p.N_COORDINATES)
    row[[p.EAST, p.NORTH, p.DEPTH, p.SIZE, p.HOST]] = 0, 0, 1.2, 1.2, -1
    pieces, grid = (
        p.make_pieces(setting.prior, row[None], np.zeros(p.N_SHARED)),
        mm.LevelSetMap(small.mesh, 1.0).grid,
    )
    cells, shares = filling(pieces[0], grid)
    assert shares.sum() * 25**3 == pytest.approx(pieces[0, VOLUME], rel=0.03)
    stations, names = (
        small.stations[:100],
        ["bx", "by", "bz", "bxx", "bxy", "bxz", "byy", "byz", "bzz"],
    )
    matrix = prism_matrix(
        small.mesh,
        survey_of([magnetics.Point(stations, names)]),
        np.isin(np.arange(small.mesh.n_cells), cells),
    )
    expected = (0.05 * matrix @ shares).reshape(-1, 9)
    found = field_at(pieces, setting.prior.ground, stations - setting.origin, 1.0, True)
    assert error(found[:, :3], expected[:, :3]) < 0.04
    assert error(found[:, 3:], expected[:, 3:]) < 0.06


def test_a_tiny_change_in_the_data_hardly_moves_a_newborn_piece(small):
    rows, data = [], small.tmi
    for size in 0, 0.002:
        noise = size * np.random.default_rng(0).normal(0, data.standard_deviation)
        moved = Data(data.survey, data.dobs + noise, standard_deviation=data.standard_deviation)
        setting = make_setting(prepare(moved, mesh=small.mesh), 0.05, 1, "")
        model, places = (
            Model(setting.prior, setting.observations.plain),
            setting.observations.places,
        )
        balls = [best_ball(model, point_of(), places, np.random.default_rng(k)) for k in range(7)]
        rows.append([polish(model, point_of([ball]), [0], 1).point.rows[0] for ball in balls])
    # In standard deviations of the prior. The odd close call may go the other way.
    assert np.median(np.abs(np.subtract(*rows)).max(axis=1)) < 0.0012


@settings(deadline=None, derandomize=True)
@given(st.floats(0, 30))
def test_the_share_of_a_step_that_a_polish_takes_has_no_cliff(curvature):
    def taken(curvature):
        parabola = SimpleNamespace(look=lambda step: step - curvature * step**2)
        return _shortened(parabola, 1.0, 0.0, 0.0, 1.0)

    shares = np.array([taken(curvature + k / 100) for k in range(50)])
    assert np.abs(np.diff(shares, axis=0)).max() < 0.03


def test_two_halves_of_a_dyke_that_meet_end_to_end_are_joined():
    data, halves = magnetic("tmi"), []
    dyke = TensorMesh([[800], [25], [200]], (100, 490, -240))
    data.dobs = prism_matrix(dyke, data.survey) @ [0.1]
    data.standard_deviation = np.full(data.nD, 10.0)
    setting = setting_of(data, spread=1, total_field="projected")
    for east in 270, 730:
        moments = np.diag([230, 14, 115]) ** 2 / 5
        halves.append(p.coordinates_of(setting.prior, np.array([east, 502, 360]), moments))
    model, places = Model(setting.prior, setting.observations.plain), setting.observations.places
    climb = Climb(model, point_of(halves), places, np.random.default_rng(0))
    climb.needed = 0.0
    assert climb.join(0)
    (piece,) = p.make_pieces(model.prior, *climb.point)
    assert piece[[g.X, g.LENGTH]] == pytest.approx([500, 400], rel=0.25)


def test_a_polish_reaches_the_peak_where_only_the_prior_parts_two_targets():
    setting = setting_of(magnetic("tmi"))
    plain = setting.observations.plain
    deaf = plain._replace(entries=0 * plain.entries, observed=0 * plain.observed)
    model, rows = Model(setting.prior, deaf), np.zeros((2, p.N_COORDINATES))
    rows[:, p.HOST], rows[:, p.EAST] = -0.5, (-0.02, 0.02)

    def crowding(point):
        return p.crowding(*p.make_pieces(model.prior, *point))

    assert crowding(point_of(rows)) > 5
    assert crowding(polish(model, point_of(rows), [0, 1], 30, 1e-3).point) < 0.5


def odds_of_host(stations, ground, spread):
    """Return the prior's factor on them in eight scenes: a box, under cells of random rock."""
    survey, (piece, cell), n = survey_of([magnetics.Point(stations)]), box(), len(stations)
    patches, body = prism_matrix(ground, survey), prism_matrix(cell, survey) @ [0.004]
    odds = []
    for rng in map(np.random.default_rng, range(8)):
        values = body + patches @ rng.normal(0, spread, ground.n_cells) + rng.normal(0, 1, n)
        data = Data(survey, values, standard_deviation=np.ones(n))
        setting = setting_of(data, 0.004, background="auto")
        row = p.coordinates_of(setting.prior, piece[:3], np.diag([200, 60, 100]) ** 2 / 3)
        model = Model(setting.prior, setting.observations.plain)
        odds.append(learn(model, setting.observations, point_of([row]), None)[0].prior.hosts)
    return odds


@pytest.mark.parametrize("host", [0, 0.002])
def test_white_noise_gives_host_rock_no_odds_but_magnetic_ground_does(host):
    stations = np.c_[np.indices((50, 11)).reshape(2, -1).T * [20.0, 100.0], np.full(550, 40.0)]
    odds = odds_of_host(stations, TensorMesh([[(50, 20)], [(50, 20)], [50]], (0, 0, -50)), host)
    assert min(odds) > 0.5 if host else max(odds) < 1e-6


def test_thin_cover_over_a_wide_survey_is_no_sign_of_host_rock():
    stations = np.c_[np.indices((50, 16)).reshape(2, -1).T * [60.0, 200.0], np.full(800, 40.0)]
    cover = TensorMesh([[(60, 50)], [(60, 50)], [15]], (0, 0, -15))
    assert np.median(odds_of_host(stations, cover, 0.004)) < 0.1


@pytest.mark.parametrize("true", [0.1, 0.4])
@pytest.mark.parametrize("old", [0.05, 1.0])
def test_the_size_of_a_moduluss_regional_is_found_whatever_it_was_taken_to_be(true, old):
    """The state is a draw, so it is far from the peak in all that the data do not fix."""
    (piece, cell), found = box(), []
    body = prism_matrix(cell, survey_of([magnetics.Point(STATIONS, XYZ)])) @ [0.1]
    body, survey = body.reshape(-1, 3), survey_of([mm.ModulusReceiver(STATIONS)])

    def setting(field):
        return setting_of(Data(survey, np.linalg.norm(field, axis=1), noise_floor=1.0))

    parts = np.array(list(setting(body).observations.regional(STATIONS - MESH.origin)))
    for rng in map(np.random.default_rng, range(5)):
        regional = np.tensordot(rng.normal(0, true, len(parts)), parts, 1)
        made = setting(body + regional + rng.normal(size=body.shape))
        row = p.coordinates_of(made.prior, piece[:3], np.diag([200, 60, 100]) ** 2 / 3)
        model = Model(made.prior, made.observations.plain)
        peak = polish(sized(model, old), point_of([row]), [0, -1], 40)
        spread = np.linalg.cholesky(np.linalg.inv(peak.curvature[-p.N_SHARED :, -p.N_SHARED :]))
        shared = peak.point.shared + spread @ rng.standard_normal(p.N_SHARED)
        unit = next(made.observations.regional(STATIONS))[0, 0] / parts[0, 0, 0]
        found.append(unit * regional_size(model, peak.point._replace(shared=shared), old))
    assert np.median(found) == pytest.approx(true, rel=0.5)


@pytest.mark.parametrize("seed", [50, 51, 52])
def test_a_moduluss_regional_does_not_take_the_place_of_plain_bodies(seed):
    case = mm.synthetic.case(1)
    setting = make_setting(prepare(case.data, mesh=case.mesh), case.susceptibility, 1.0, "")
    rng, true = np.random.default_rng(seed), case.mesh.cell_volumes @ (case.true_model > 0)
    draws = sample(setting.prior, setting.observations, point_of(), rng, lambda: None)
    pieces = np.vstack([p.make_pieces(setting.prior, *point) for point in draws])
    assert pieces[:, VOLUME] @ pieces[:, g.IS_TARGET] / len(draws) == pytest.approx(true, rel=0.35)
