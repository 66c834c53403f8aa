"""The background's covariance, its sparse factor, and learning its variances."""

import itertools

import numpy as np
import pytest
from discretize import TensorMesh
from simpeg.potential_fields import magnetics

from simpeg_magmodulus._numerics.ground import covariance, vecchia
from small import FIELD, direction, error, prism_matrix, survey_of


def terms_at(points, field=FIELD, axis=None, depths=(60.0, 120.0, 240.0), lines=None):
    ones, along = np.ones(len(points)), direction(*field[1:])
    harmonics = covariance.azimuthal_harmonics(along, along if axis is None else axis)
    lines = np.full(len(points), -1) if lines is None else lines
    return covariance.Covariance(points, ones, lines, ones, ones, np.array(depths), harmonics)


def dense_of(terms, variances):
    lower = terms.matrix(variances)
    return lower + np.tril(lower, -1).T


@pytest.mark.parametrize(("field", "name"), [((5e4, 15, 30), "tmi"), ((5e4, -50, -10), "bx")])
def test_a_layers_covariance_is_that_of_random_prisms(field, name, monkeypatch):
    monkeypatch.setattr(covariance, "_REMANENT", 0)
    points = np.random.default_rng(0).uniform((-90, -90, -10), (90, 90, 10), (12, 3))
    layer = TensorMesh([[(15, 90)], [(15, 90)], [(15, 1)]], ("C", "C", -67.5))
    matrix = prism_matrix(layer, survey_of([magnetics.Point(points, name)], field))
    terms = terms_at(points, field, np.eye(3)[0] if name == "bx" else None)
    found = dense_of(terms, np.eye(terms.n_terms)[covariance.FIRST_LAYER])
    expected = matrix @ matrix.T
    assert error(found / found.trace(), expected / expected.trace()) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_the_sparse_factor_whitens_and_the_variances_are_learned(seed):
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(np.arange(0, 1200, 20.0), np.arange(0, 1200, 80.0))
    points = np.c_[x.ravel(), y.ravel(), rng.normal(0, 2, x.size)]
    terms = terms_at(points, lines=(y.ravel() // 80).astype(int))
    true = np.zeros(terms.n_terms)
    true[[covariance.WHITE, covariance.LEVEL, covariance.FIRST_LAYER]] = 1, 9, 400
    dense, sets = dense_of(terms, true), vecchia.conditioning_sets(points)
    factor = vecchia.whitener(terms, true, sets)
    whitened = factor @ (factor @ dense).T
    np.testing.assert_allclose(whitened.diagonal(), 1, atol=1e-5)
    assert error(whitened, np.identity(x.size)) < 0.35
    assert factor.nnz <= 23 * x.size
    values = np.linalg.cholesky(dense) @ rng.standard_normal(x.size)
    allowed = np.isin(np.arange(terms.n_terms), [covariance.WHITE, *range(3, terms.layers.stop)])
    learned = vecchia.Likelihood(terms, sets, values).maximize(None, 0 * true, allowed)[0]
    assert np.sqrt(learned[[covariance.WHITE, covariance.FIRST_LAYER]]) == pytest.approx(
        [1, 20], rel=0.25
    )


def test_the_likelihoods_slopes_are_those_of_its_value():
    rng = np.random.default_rng(0)
    points = rng.uniform((0, 0, -5), (900, 900, 5), (300, 3))
    terms, sets = terms_at(points, lines=np.arange(300) % 7), vecchia.conditioning_sets(points)
    likelihood = vecchia.Likelihood(terms, sets, 3 * rng.standard_normal(300))
    at, along = rng.standard_normal((2, terms.n_terms))
    (low, _), (_, slopes), (high, _) = (
        likelihood._cost(likelihood._terms, at + step * along) for step in (-1e-5, 0, 1e-5)
    )
    assert slopes.sum(axis=0) @ along == pytest.approx((high - low) / 2e-5, rel=1e-5)


def test_a_step_to_a_singular_covariance_is_not_taken(monkeypatch):
    rng = np.random.default_rng(0)
    points = rng.uniform((0, 0, -5), (900, 900, 5), (300, 3))
    terms, sets = terms_at(points), vecchia.conditioning_sets(points)
    likelihood = vecchia.Likelihood(terms, sets, 3 * rng.standard_normal(300))
    limits = None, np.zeros(terms.n_terms), np.ones(terms.n_terms, bool)
    best, cost, calls = likelihood.maximize(*limits)[1], likelihood._cost, itertools.count()

    def singular_once(*arguments):
        value, slopes = cost(*arguments)
        return (np.nan, np.nan * slopes) if next(calls) == 1 else (value, slopes)

    monkeypatch.setattr(likelihood, "_cost", singular_once)
    variances, found = likelihood.maximize(*limits)
    assert np.isfinite(variances).all()
    assert found == pytest.approx(best, abs=1)
