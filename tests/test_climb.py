"""The polish and the jumps, and the odds of host rock that a climb learns."""

from types import SimpleNamespace

import numpy as np
import pytest
from discretize import TensorMesh
from hypothesis import given, settings
from hypothesis import strategies as st
from simpeg import Data
from simpeg.potential_fields import magnetics

from simpeg_magmodulus._fitting.posterior import prior as p
from simpeg_magmodulus._fitting.posterior.climb import Climb, learn
from simpeg_magmodulus._fitting.posterior.newborn import best_ball
from simpeg_magmodulus._fitting.posterior.polish import _shortened, polish
from simpeg_magmodulus._fitting.posterior.state import (
    Model,
    point_of,
)
from simpeg_magmodulus._numerics.pieces import geometry as g
from simpeg_magmodulus._workflow.inputs.problem import prepare
from simpeg_magmodulus._workflow.posterior.model import make_setting
from small import prism_matrix, survey_of
from tiny import box, magnetic, setting_of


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
