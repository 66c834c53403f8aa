"""The chain against the prior and the likelihood that it claims."""

import numpy as np
import pytest
from scipy import stats
from simpeg import Data
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._fitting.posterior import prior as p
from simpeg_magmodulus._fitting.posterior.chain import advance
from simpeg_magmodulus._fitting.posterior.likelihood import TAILS, log_likelihood
from simpeg_magmodulus._fitting.posterior.polish import polish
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
from simpeg_magmodulus._numerics.pieces.geometry import VOLUME
from simpeg_magmodulus._workflow.inputs.problem import prepare
from simpeg_magmodulus._workflow.posterior.model import make_setting
from small import XYZ, error, prism_matrix, survey_of
from tiny import MESH, STATIONS, blank, box, magnetic, setting_of


@pytest.fixture(scope="module")
def setting():
    return setting_of(magnetic("tmi"), total_field="projected")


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
