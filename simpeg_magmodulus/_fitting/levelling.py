"""The level of each line, told from the geology by the background's covariance."""

import numpy as np
import scipy.sparse as sp
from pymatsolver import SolverLU
from scipy.spatial import KDTree

from .._numerics.ground.covariance import LEVEL
from .._numerics.ground.vecchia import Likelihood, whitener
from .channel import Channel
from .layout import Layout

_EVIDENCE = 10.0  # twice the log likelihood that levels must add, as chance does once in a thousand
_NEAR = 40  # stations whose largest anomaly is the local envelope
_ROBUST = 2.0  # standard deviations beyond which a datum loses weight


def line_levels(layout: Layout, anomaly: np.ndarray, lines: np.ndarray | None) -> np.ndarray:
    """Return the level of each datum's line, for one component; zeros if the lines agree."""
    everyone, ones, stations = np.arange(len(anomaly)), np.ones(len(anomaly)), layout.stations
    if len(anomaly) < 2 * _NEAR:
        return 0 * anomaly
    tree = KDTree(stations)
    envelope = np.abs(anomaly - np.median(anomaly))[tree.query(stations, _NEAR)[1]].max(axis=1)
    step = float(np.median(tree.query(stations, 2)[0][:, 1]))
    channel = Channel(layout, everyone, everyone, lines, 2 * step, smooth_errors=False)
    covariance = channel.covariance(ones, envelope)
    if len(np.unique(covariance.lines[on_line := np.flatnonzero(covariance.lines >= 0)])) < 3:
        return 0 * anomaly
    likelihood, terms = Likelihood(covariance, channel.sets, anomaly), np.arange(covariance.n_terms)
    variances, best = likelihood.maximize(None, 0 * terms, terms >= 0)
    if best - likelihood.maximize(variances, 0 * terms, terms != LEVEL)[1] < _EVIDENCE:
        return 0 * anomaly
    factor = whitener(covariance, variances * (terms != LEVEL), channel.sets)
    numbers = np.unique(covariance.lines[on_line], return_inverse=True)[1]
    members = sp.csr_matrix((ones[on_line], (on_line, numbers)), (len(ones), numbers.max() + 1))
    columns, levels = factor @ members, np.zeros(numbers.max() + 1)
    for _ in range(3):
        left = factor @ anomaly - columns @ levels
        weighted = sp.diags(1 / (1 + (left / _ROBUST) ** 2)) @ columns
        normal = columns.T @ weighted + sp.identity(len(levels)) / variances[LEVEL]
        levels = SolverLU(normal.tocsc()) @ (weighted.T @ (factor @ anomaly))
    return members @ levels
