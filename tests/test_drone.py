"""Small objects under tracks that wander and cross, with errors in their positions."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import simpeg_magmodulus as mm
from flights import FIELD, anomaly, flight, unit, write_flight
from simpeg_magmodulus._fitting.channel import Channel
from simpeg_magmodulus._numerics.boreholes import downhole
from simpeg_magmodulus._numerics.ground.positions import Slips
from simpeg_magmodulus._parts.survey import layout_of
from simpeg_magmodulus._workflow.stations.screening import screen

PLACE, EXTENTS = (
    ["easting", "northing", "elevation"],
    ["extent_east", "extent_north", "extent_vertical"],
)
STRONG = [(5.3, 4.8, -0.3, *30 * unit(*FIELD[1:]))]
PER_MOMENT = 400 * np.pi / FIELD[0]  # SI m³ for 1 A m²

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")


@pytest.fixture
def read(tmp_path):
    def read(table):
        write_flight(tmp_path, table)
        return mm.read_survey(
            tmp_path / "flight.csv", FIELD, sensor_height=1, base_station=tmp_path / "base.csv"
        )

    return read


def channel_of(data):
    own = np.arange(len(data.dobs))
    channel = Channel(layout_of(data.survey), own, own, None, 1.0, smooth_errors=False)
    channel.find_position_errors(data.dobs)
    return channel


@pytest.mark.parametrize("error", [0.15, 0.3])
def test_errors_in_position_are_learned_from_the_readings(read, error):
    found = channel_of(read(flight(STRONG, error=error))).position_errors
    assert error / 2 < found.size < 2 * error


@pytest.mark.parametrize("digits", [2, 9])
def test_positions_that_are_only_rounded_have_no_errors(read, digits):
    table = flight(STRONG, error=0).round({"x": digits, "y": digits})
    assert channel_of(read(table)).position_errors is None


def over_dykes(strike, error):
    """Return lines a metre apart over two dykes, which run so many degrees from them."""
    rng = np.random.default_rng(0)
    x, y = np.meshgrid(np.arange(0, 40.1, 0.4), np.arange(0, 40.1, 1.0))
    x[1::2] = x[1::2, ::-1]
    stations, turn = np.c_[x.ravel(), y.ravel(), np.ones(x.size)], np.exp(1j * np.radians(strike))
    along, across, z = np.meshgrid(np.arange(-60, 60, 0.5), [0, 4.6], -np.arange(0.4, 8, 1))
    plan = (20 + 20j + turn * (along + 1j * across)).ravel()
    moments = np.tile(0.5 * unit(*FIELD[1:]), (len(plan), 1))
    true = stations + error * rng.normal(size=stations.shape) * [1, 1, 0]
    values = anomaly(true, np.c_[plan.real, plan.imag, z.ravel(), moments])
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "tmi": rng.normal(values)})


@pytest.mark.parametrize("strike", [4, 15, -22])
def test_a_dyke_along_the_lines_is_not_taken_for_errors_in_position(read, strike):
    assert channel_of(read(over_dykes(strike, 0))).position_errors is None


@pytest.mark.parametrize("strike", [4, 60])
def test_errors_in_position_are_learned_over_a_dyke(read, strike):
    assert 0.1 < channel_of(read(over_dykes(strike, 0.2))).position_errors.size < 0.4


def test_variances_that_were_learned_without_errors_in_position_gain_their_terms(read):
    channel = channel_of(read(flight(STRONG)))
    terms = channel.covariance(*np.ones((2, len(channel.data))))
    stored = np.arange(terms.n_terms - 2.0)
    whole = channel.with_every_term(stored)
    np.testing.assert_array_equal(np.delete(whole, terms.positions), stored)
    np.testing.assert_array_equal(whole[terms.positions], channel.position_errors.variances)


def test_the_modes_of_the_wander_give_its_covariance():
    rng, n = np.random.default_rng(0), 40
    slips = Slips(rng.uniform(-1, 1, (n, 3)), np.sort(rng.uniform(0, 12, n)))
    packed = np.zeros((1, 1, n * (n + 1) // 2))
    slips.add_to(packed, np.arange(n)[None], np.ones(n), np.array([0.0, 1.0]))
    modes = slips.modes().toarray()
    np.testing.assert_allclose((modes @ modes.T)[np.tril_indices(n)], packed[0, 0], atol=0.02)


@pytest.mark.parametrize("error", [0.03, 0.1, 0.3])
@pytest.mark.parametrize("seed", range(2))
def test_a_spike_is_set_aside_but_not_a_peak_that_tracks_disagree_on(read, error, seed):
    table = flight(STRONG, error=error, seed=seed)
    table.loc[20, "tmi"] += 3000
    assert list(np.flatnonzero(screen(read(table), 0.0).outliers)) == [20]


def test_a_strong_object_is_found_under_tracks_that_disagree(read):
    table = flight(STRONG, error=0.3)
    table.loc[20, "tmi"] += 3000
    result = mm.invert(read(table), 5.0, simplify=False, progress=False)
    (body,) = result.bodies.itertuples()
    assert np.linalg.norm(result.bodies[PLACE].to_numpy() - STRONG[0][:3]) < 0.5
    assert body.susceptibility_volume == pytest.approx(30 * PER_MOMENT, rel=0.3)
    assert np.abs(result.predicted - table.tmi.mask(result.outliers, 0)).max() < table.tmi.max() / 4
    assert any("positions were out" in note for note in result.assumptions)


def test_objects_of_any_direction_each_get_a_row(read):
    truth = np.array(
        [
            (2.5, 2.6, -0.5, *8 * unit(-40, 120)),
            (7.4, 3.2, -0.8, *4 * unit(10, 250)),
            (4.6, 7.5, -0.4, *1.5 * unit(70, 30)),
        ]
    )
    bodies = mm.invert(read(flight(truth)), 1.0, magnetization="per_body", progress=False).bodies
    assert len(bodies) == 3
    assert cdist(bodies[PLACE], truth[:, :3]).diagonal().max() < 0.5
    np.testing.assert_allclose(bodies["susceptibility_volume"] / PER_MOMENT, [8, 4, 1.5], 0.3)
    for body, moment in zip(bodies.itertuples(), truth[:, 3:], strict=True):
        cosine = unit(body.inclination, body.declination) @ moment / np.linalg.norm(moment)
        assert np.degrees(np.arccos(cosine)) < 3 * body.direction_error < 45


def test_remanent_objects_in_soil_are_each_pointed_out_once(read):
    truth = [(2.3, 2.4, -0.3, *0.6 * unit(-35, 140)), (7.6, 7.4, -0.3, *0.5 * unit(-60, 0))]
    result = mm.invert(read(flight(truth, error=0, soil=3)), 0.3, simplify=False, progress=False)
    hints = [text for text in result.warnings if "remanent" in text]
    places = np.array(re.findall(r"\(([\d.]+), ([\d.]+)", " ".join(hints)), float)
    assert len(places) == 2
    assert cdist(np.array(truth)[:, :2], places).min(axis=1).max() < 0.7
    assert all("'per_body'" in text for text in hints)


def test_an_object_smaller_than_a_cell_has_an_extent_that_holds_it_and_a_depth(tmp_path):
    table = flight([(3.2, 2.9, -0.4, *0.5 * unit(*FIELD[1:]))], side=6, error=0, soil=0)
    table.assign(z=101.0, ground=100.0).to_csv(tmp_path / "walk.csv", index=False)
    bodies = mm.invert(mm.read_survey(tmp_path / "walk.csv", FIELD), 1.0, progress=False).bodies
    (body,) = bodies.itertuples()
    assert body.volume == pytest.approx(0.5 * PER_MOMENT, rel=0.2)
    assert body.volume < bodies[EXTENTS].prod(axis=1)[0] < 4 * body.volume
    assert body.depth == pytest.approx(0.4, abs=0.1)
    assert body.depth == pytest.approx(100 - body.elevation)


def test_a_sensor_that_hovers_or_is_read_at_several_heights_is_not_in_a_hole():
    x, y, z = np.meshgrid(np.arange(10.0), np.arange(10.0), [0.5, 0.7, 0.9, 1.1])
    levels = np.c_[x.ravel(), y.ravel(), z.ravel()]
    assert not downhole(levels).any()
    walked = levels[3::4]
    for step, is_hole in (0.02, False), (0.3, True):
        string = np.c_[np.full((8, 2), 4.5), 1 - step * np.arange(8)]
        found = downhole(np.vstack([walked, string]))
        assert list(found) == [False] * 100 + [is_hole] * 8
