"""Whether a survey's positions err, and how much, from its readings alone.

Any field of sources below the ground is smooth over the stations' height, however strong. Readings
that disagree over less, and most where the field is steep, are out of place. But a dyke that runs
nearly along the tracks also differs between them, so the ground may have a grain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .covariance import ROUGH, Covariance
from .positions import PositionErrors, slips_of
from .vecchia import Likelihood, conditioning_sets

_STEEPEST = 1500  # data, from which errors in position are learned
# Positions are always rounded, and errors of this share of the stations' height are left to the
# bodies' texture. Larger ones need twice a background's evidence against those, because no survey's
# strongest anomalies are Gaussian.
_LEAST_SLIP, _EVIDENCE = 0.01, 50.0
_GRAIN, _STRIKES = 4.0, 12  # its anomalies' length over their width, and the directions tried


class _Fit(NamedTuple):
    """The most probable variances of some terms, and twice their log likelihood."""

    likelihood: Likelihood
    variances: np.ndarray
    score: float


def find_slips(
    terms: Covariance, points: np.ndarray, values: np.ndarray, height: float
) -> PositionErrors | None:
    """Return the errors in position of readings in the order taken, if the ground cannot mimic any.

    `terms` are those of their background, and no source is within `height` of them.
    """
    slips = slips_of(points, values, height)
    rows = np.sort(np.argsort(-slips.sizes, kind="stable")[:_STEEPEST])
    ones, envelope = np.ones(len(rows)), height * slips.sizes[rows]
    places, lines = terms.points[rows], terms.lines[rows]
    terms = Covariance(
        places, ones, lines, envelope, ones, terms.depths, terms.harmonics, slips.of(rows)
    )
    sets, values = conditioning_sets(points[rows]), values[rows] - np.median(values)
    least, allowed = np.zeros(terms.n_terms), np.arange(terms.n_terms) != ROUGH  # as jitter is
    most = np.full(terms.n_terms, np.inf)
    most[terms.positions] = (_LEAST_SLIP * height) ** 2

    def fitted(places: np.ndarray, start: np.ndarray | None) -> _Fit:
        likelihood = Likelihood(replace(terms, points=places), sets, values)
        return _Fit(likelihood, *likelihood.maximize(start, least, allowed))

    def needs_slips(fit: _Fit) -> bool:
        return bool(np.any(fit.variances > most)) and (
            fit.score - fit.likelihood.maximize(fit.variances, least, allowed, most)[1] > _EVIDENCE
        )

    even = fitted(places, None)
    if not needs_slips(even):
        return None
    strikes = np.arange(_STRIKES) * np.pi / _STRIKES
    grained = (fitted(_shortened(places, strike), even.variances) for strike in strikes)
    best = max(even, *grained, key=lambda fit: fit.score)
    if best is not even and not needs_slips(best):
        return None
    return PositionErrors(slips, best.variances[terms.positions])


def _shortened(points: np.ndarray, strike: float) -> np.ndarray:
    """Return points in which a ground with a grain, so many radians from east, has none."""
    along = np.array([np.cos(strike), np.sin(strike), 0])
    return points - (1 - 1 / _GRAIN) * np.outer(points @ along, along)
