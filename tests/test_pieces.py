"""The pieces' fields and cells against SimPEG's prisms and analytic bodies."""

import numpy as np
import pytest
from discretize import TensorMesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from simpeg import maps
from simpeg.potential_fields import gravity, magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._fitting.posterior import prior as p
from simpeg_magmodulus._fitting.posterior.likelihood import readings
from simpeg_magmodulus._fitting.posterior.observations import TEXTURE
from simpeg_magmodulus._numerics.pieces import geometry as g
from simpeg_magmodulus._numerics.pieces.draws import N_WAVES, Draws, holders
from simpeg_magmodulus._numerics.pieces.field import field_at, piece_field
from simpeg_magmodulus._numerics.pieces.filling import filling
from simpeg_magmodulus._numerics.pieces.geometry import VOLUME
from simpeg_magmodulus._workflow.inputs.problem import prepare
from simpeg_magmodulus._workflow.posterior.model import make_setting
from small import FIELD, direction, error, prism_matrix, survey_of
from tiny import MESH, STATIONS, blank, box, magnetic, setting_of

KINDS = "tmi", "bx", "bz", "tmi_z", "bxy"


@pytest.fixture(scope="module")
def setting():
    return setting_of(magnetic("tmi"), total_field="projected")


def predicted(setting, piece):
    observations = setting.observations
    field = np.zeros(observations.plain.axes.shape, np.float32)
    piece_field(piece, piece, setting.prior.ground, observations.plain.sensors, field)
    return observations._data @ readings(observations.plain, field)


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
