"""One component of one survey, and the covariance that is learned for its background."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._numerics.arrays import block_labels, block_means
from .._numerics.ground.bad_stations import STANDS_OUT, mended, spikes
from .._numerics.ground.covariance import (
    LEVEL,
    N_TEXTURES,
    STATED,
    Covariance,
    azimuthal_harmonics,
)
from .._numerics.ground.lines import find_lines
from .._numerics.ground.positions import PositionErrors, slips_of
from .._numerics.ground.slip_search import find_slips
from .._numerics.ground.vecchia import Likelihood, conditioning_sets, innovations
from .._numerics.sensitivity.geometry import unit_vector
from .layout import COMPONENTS, Layout

_FEWEST = 60  # data in a channel, from which anything can be learned
_SHALLOWEST = 0.8  # of the clearance, for sources that crop out under the lowest stations
_DEEPEST = 1.0  # of the survey's width: a deeper layer is a plane
_MOST_LAYERS = 10
_DRAPE = 4  # the stations' usual height is taken over this many clearances
# A background is kept if it raises twice the log likelihood by this much, which chance does about
# once in a thousand, and is this share of the bodies' anomaly, which cells' errors are not.
# One that is a larger share still needs no test.
_EVIDENCE, _LEAST_SHARE, _PLAIN_SHARE = 25.0, 0.01, 0.25
# The bodies' texture, as a share of their field. Cells match no body more closely than the first.
# Beyond the second the background would take over what bodies should explain.
_TEXTURE_RANGE = 0.005, 0.1
# Only its size is learned, and it is spread thus over white noise and the three layers. Real
# readings are so smooth that a learned spectrum would have the bodies fit nothing but fine detail.
TEXTURE_SPECTRUM = 0.2, 0.3, 0.5, 0.8
OVER = 0.2  # stations are over the bodies where their field is this share of its largest
_CONTRAST = 2.0  # the background over the bodies may by chance be this many times that elsewhere
# The ground's activity is measured at spacings above this many of the shallowest layer's depths,
# where host rock outweighs cover, from so many predictions around; and is this share the usual one.
_HOST_SCALE, _AROUND, _USUAL = 1.5, 50, 0.3
_SAMPLE = 2000  # stations, for their usual spacing


@dataclass(eq=False)
class Channel:
    """One component of one survey, at its stations above ground.

    Attributes
    ----------
    own, data : numpy.ndarray
        Its data's places in the survey's, and in those of all the surveys.
    lines : numpy.ndarray or None
        Their lines, if those are known.
    clearance : float
        The usual distance from the stations down to the ground, in metres.
    smooth_errors : bool
        Whether the errors do not show in a residual, so that the stated ones must stand.
    position_errors : PositionErrors or None
        What `find_position_errors` found, if it was asked.
    """

    layout: Layout
    own: np.ndarray
    data: np.ndarray
    lines: np.ndarray | None
    clearance: float
    smooth_errors: bool
    position_errors: PositionErrors | None = None

    @cached_property
    def sets(self) -> np.ndarray:
        """The neighbours from which each datum is predicted."""
        return conditioning_sets(self._points)

    @cached_property
    def found_lines(self) -> np.ndarray:
        """`lines`, or else those that the stations' order shows."""
        return (find_lines(self._points) if self.lines is None else self.lines).astype(np.int64)

    def covariance(self, weights: np.ndarray, envelope: np.ndarray) -> Covariance:
        """Return the terms of its covariance, given all the data's weights and envelope."""
        return replace(
            self._unweighted,
            weights=weights[self.data],
            envelope=envelope[self.data],
            slips=self.position_errors and self.position_errors.slips,
        )

    def find_position_errors(self, values: np.ndarray) -> None:
        """Learn from its own readings, with no body, whether their positions err and how much."""
        if len(values) < _FEWEST or self.layout.is_modulus or self.smooth_errors:
            return
        self.position_errors = find_slips(self._unweighted, self._points, values, self._height)

    def beside(self, gradients: np.ndarray, rest: np.ndarray, aside: np.ndarray) -> "Channel":
        """Return a copy that knows which way part of the field slopes.

        `gradients` are that part's, east and north, at all the data, and `rest` is what it leaves.
        The data that are set `aside` do not count.
        """
        if self.position_errors is None:
            return self
        other, values = copy(self), mended(self._points, rest[self.data], aside[self.data])
        slips = slips_of(self._points, values, self._height)
        slips = replace(slips, gradients=np.c_[slips.gradients, gradients[self.data]])
        other.position_errors = self.position_errors._replace(slips=slips)
        return other

    def find_spikes(self, values: np.ndarray, clearance: float) -> tuple[np.ndarray, np.ndarray]:
        """Do as `spikes`, but keep the readings that an error in position can explain."""
        bad, smooth = spikes(self._points, values, clearance)
        if bad.any():
            self.find_position_errors(smooth)
        if (errors := self.position_errors) is None:
            return bad, smooth
        bad &= np.abs(values - smooth) > STANDS_OUT * errors.size * errors.slips.sizes
        return bad, mended(self._points, values, bad)

    def with_every_term(self, variances: np.ndarray) -> np.ndarray:
        """Return variances for its own terms, from a run that judged the positions either way."""
        stop, errors = self._unweighted.layers.stop, self.position_errors
        own = variances[stop:-N_TEXTURES]
        own = own[:0] if errors is None else own if len(own) else errors.variances
        return np.r_[variances[:stop], own, variances[-N_TEXTURES:]]

    def learn(
        self, weights: np.ndarray, envelope: np.ndarray, residual: np.ndarray, first: np.ndarray
    ) -> np.ndarray:
        """Return the variances that make a weighted residual most probable; none if it is white."""
        if np.count_nonzero(weights[self.data]) < _FEWEST:
            return np.zeros(0)
        covariance = self.covariance(weights, envelope)
        likelihood = Likelihood(covariance, self.sets, residual[self.data])
        least, allowed = np.zeros(covariance.n_terms), np.ones(covariance.n_terms, bool)
        least[STATED] = self.smooth_errors
        if self.position_errors is not None:
            least[covariance.positions] = self.position_errors.variances
        start = self.with_every_term(first) if len(first) else None
        variances, best = likelihood.maximize(start, least, allowed)
        allowed[LEVEL : covariance.layers.stop] = False
        share = np.sqrt(variances[~allowed].sum() / (np.mean(covariance.envelope**2) or 1e-300))
        if _LEAST_SHARE < share < _PLAIN_SHARE:
            share *= best - likelihood.maximize(variances, least, allowed)[1] > _EVIDENCE
        texture = np.sqrt(variances[covariance.textures].sum())
        if self.position_errors is None:  # which leave an excess of their own
            texture = max(texture, _excess(covariance, residual[self.data]))
        texture = np.clip(texture, *_TEXTURE_RANGE)
        variances[covariance.textures] = (texture * np.array(TEXTURE_SPECTRUM)) ** 2
        return variances if share > _LEAST_SHARE or self.position_errors else np.zeros(0)

    def activity(
        self, covariance: Covariance, variances: np.ndarray, residual: np.ndarray
    ) -> np.ndarray:
        """Return how much rougher than usual the ground is around each datum.

        Rock comes in units, and a patch stands out less within a restless one.
        """
        gaps = np.linalg.norm(
            self._points[self.sets[:, 0]] - self._points[self.sets[:, -1]], axis=1
        )
        sets = self.sets[
            (gaps > _HOST_SCALE * covariance.depths[0]) & (covariance.weights[self.sets[:, -1]] > 0)
        ]
        if len(sets) < 4 * _AROUND:
            return np.ones(len(self.data))
        squares = innovations(covariance, variances, sets, residual[self.data]) ** 2
        distances, near = KDTree(self._points[sets[:, -1]]).query(self._points, _AROUND)
        shares = 1 - (distances / distances[:, -1:]) ** 2 + 1e-9  # which makes the mean smooth
        local = np.average(squares[near], axis=1, weights=shares) / squares.mean()
        return np.sqrt(_USUAL + (1 - _USUAL) * local)

    @property
    def _height(self) -> float:
        return self._unweighted.depths[0] / _SHALLOWEST

    @cached_property
    def _points(self) -> np.ndarray:
        points = self.layout.stations[self.layout.rows[self.own]]
        return points - points.mean(axis=0)

    @cached_property
    def _unweighted(self) -> Covariance:
        points, layout, ones = self._points, self.layout, np.ones(len(self.own))
        step = np.median(KDTree(points).query(points[:: 1 + len(points) // _SAMPLE], 2)[0][:, 1])
        top = max(_SHALLOWEST * self.clearance, step / 2)
        octaves = np.log2(max(_DEEPEST * np.ptp(points[:, :2], axis=0).max() / top, 4))
        depths = top * 2 ** np.linspace(0, octaves, min(round(octaves + 1), _MOST_LAYERS))
        flat = points * [1, 1, 0]
        squares, levels, _ = block_means(flat, points[:, 2], ones, _DRAPE * top)
        near = KDTree(squares).query(squares, np.arange(1, min(9, len(levels)) + 1))[1]
        heights = points[:, 2] - levels[near].mean(axis=1)[block_labels(flat, _DRAPE * top)]
        harmonics = np.zeros(2, complex)
        if not layout.is_modulus:
            axis = layout.component(COMPONENTS[layout.codes[self.own[0]]])[0]
            harmonics = azimuthal_harmonics(unit_vector(*layout.field[1:]), axis)
        points = np.c_[points[:, :2], heights]
        return Covariance(points, ones, self.found_lines, ones, ones, depths, harmonics)


def _excess(covariance: Covariance, residual: np.ndarray) -> float:
    """Return the residual over the bodies far beyond the rest, as a share of their field."""
    used = covariance.weights > 0
    squares, envelope = (residual[used] / covariance.weights[used]) ** 2, covariance.envelope[used]
    over = envelope > OVER * envelope.max()
    if not 0 < over.mean() < 0.5:
        return 0.0
    excess = squares[over].mean() - _CONTRAST**2 * squares[~over].mean()
    return float(np.sqrt(max(excess, 0) / np.mean(envelope[over] ** 2)))
