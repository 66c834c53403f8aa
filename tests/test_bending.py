"""Telling the bodies' own misfit from a background, and from a body that is missing."""

import numpy as np
import pytest
from discretize import TensorMesh
from hypothesis import given, settings
from hypothesis import strategies as st
from simpeg import Data
from simpeg.data_misfit import L2DataMisfit
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._fitting.bending import beyond_bending, finds_background, random_coefficients
from simpeg_magmodulus._fitting.significance import stray_price
from simpeg_magmodulus._parts.directives.background import free_background
from simpeg_magmodulus._parts.directives.regional import free_planes
from simpeg_magmodulus._parts.misfits import Surveys
from small import FIELD, survey_of

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")
CHI, MESH = 0.2, TensorMesh([[(40, 30)], [(40, 30)], [(40, 10)]], "00N")
X, Y = np.meshgrid(np.arange(0, 1201, 30.0), np.arange(0, 1201, 60.0))
STATIONS = np.c_[X.ravel(), Y.ravel(), np.full(X.size, 50)]
SURVEY = survey_of([magnetics.Point(STATIONS)])
BOX = mm.synthetic.prism((480, 720), (480, 720), (-280, -80))
BALL = 138 - np.linalg.norm(MESH.cell_centers - (600, 600, -190), axis=1)  # about as large
LEVELS = np.random.default_rng(1).normal(0, 8, len(X)).repeat(X.shape[1])


def data_of(*shapes, more=0):
    chi = CHI * mm.synthetic.voxelize(MESH, shapes)
    values = mm.synthetic.make_data(MESH, chi, STATIONS, FIELD, kind="tmi").dclean + more
    return Data(SURVEY, values + np.random.default_rng(0).normal(0, 1, X.size), noise_floor=1.0)


def misfit_of(level_set, data):
    simulation = mm.Simulation3DComponents(MESH, survey=SURVEY, chiMap=mm.LevelSetMap(MESH, CHI))
    misfit = Surveys(L2DataMisfit(data, simulation)).misfit(level_set)
    misfit.update()
    free_planes(misfit)
    free_background(misfit, None)
    misfit.reweigh()
    misfit.fit_regional()
    return misfit


@settings(deadline=None, derandomize=True, max_examples=20)
@given(seed=st.integers(0, 99), n_columns=st.sampled_from([60, 400]), size=st.floats(0.5, 20))
def test_random_coefficients_are_those_of_ridge_regression_at_the_true_sizes(seed, n_columns, size):
    rng = np.random.default_rng(seed)
    columns = (rng.normal(size=(200, 50)) * 0.9 ** np.arange(50)) @ rng.normal(size=(50, n_columns))
    values = columns @ rng.normal(0, size, n_columns) + rng.normal(0, 3, 200)
    ridge = columns.T @ columns + (3 / size) ** 2 * np.eye(n_columns)
    expected = np.linalg.solve(ridge, values @ columns)
    found = random_coefficients(columns, values, np.inf)
    assert np.linalg.norm(found - expected) < 0.3 * np.linalg.norm(expected)


def test_coefficients_stay_small_if_they_must():
    columns = np.random.default_rng(0).normal(size=(200, 20))
    assert np.ptp(random_coefficients(columns, columns @ np.full(20, 5.0), 100)) < 1e-3
    assert np.abs(random_coefficients(columns, columns @ np.full(20, 5.0), 0.01)).max() < 0.2


def test_a_wrong_shape_passes_for_a_background_only_if_it_may_not_bend():
    rod = 90 - np.linalg.norm(MESH.cell_centers[:, ::2] - (600, -170), axis=1)
    misfit = misfit_of(rod, data_of(mm.synthetic.prism((560, 640), (0, 1200), (-320, -40))))
    left = beyond_bending(misfit)
    assert left.std() < misfit.weighted_residual.std() / 10
    misfit.learn_background(left)
    assert not misfit.linear.errors.is_learned
    misfit.learn_background()
    assert misfit.linear.errors.is_learned


def test_line_levels_are_a_background_though_the_shape_errs_by_more():
    misfit = misfit_of(BALL, data_of(BOX, more=LEVELS))
    assert LEVELS.std() < misfit.weighted_residual.std() / 2 < misfit.anomaly.std() / 10
    misfit.learn_background(beyond_bending(misfit))
    assert misfit.linear.errors.is_learned


def test_bending_leaves_the_anomaly_of_a_distant_body():
    both = data_of(BOX, mm.synthetic.prism((120, 200), (920, 1000), (-160, -80)))
    own = both.dobs - data_of(BOX).dobs
    assert -beyond_bending(misfit_of(BALL, both)) @ own / (own @ own) == pytest.approx(1, abs=0.15)


def test_line_levels_are_no_host_rock_so_a_box_comes_back_as_a_solid():
    result = mm.invert(data_of(BOX, more=3 * LEVELS), CHI, mesh=MESH)
    assert result.bodies["shape"][0] != "free"
    assert np.corrcoef(result.regional, LEVELS)[0, 1] > 0.95
    assert mm.synthetic.overlap(result.level_set, mm.synthetic.voxelize(MESH, [BOX])) > 0.85


@pytest.mark.parametrize("levels", [0, 1])
def test_a_background_outlasts_the_question_only_if_there_is_one(levels):
    misfit = misfit_of(BALL, data_of(BOX, more=levels * LEVELS))
    misfit.learn_background()
    before = misfit.linear.factor
    assert finds_background(misfit) == levels == misfit.linear.errors.is_learned
    assert abs(misfit.linear.factor - (before if levels else np.eye(X.size))).max() < 1e-12


def test_a_stray_body_costs_more_the_more_the_ground_hides():
    ball, prices = mm.synthetic.ellipsoid((600, 600, -190), (138,) * 3), []
    rock = TensorMesh([[(100, 12)], [(100, 12)], [(100, 2)]], "00N")
    chi = np.random.default_rng(0).uniform(0, 0.002, rock.n_cells)
    host = mm.synthetic.make_data(rock, chi, STATIONS, FIELD, kind="tmi").dclean
    for strength in 0, 1, 10:
        misfit = misfit_of(BALL, data_of(ball, more=strength * host))
        misfit.state.memory["background"]["targets"] = []
        if finds_background(misfit):
            misfit.learn_background()
        prices.append(stray_price(misfit, 20))
    assert prices[0] == pytest.approx(20)
    assert 2 * prices[0] < prices[1] < prices[2] / 2
    misfit.state.memory["background"]["beds"] = 1.0
    assert stray_price(misfit, 20) == np.inf
