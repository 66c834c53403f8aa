"""The background as correlated noise: what its channels have learned, and whitening by it."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._numerics.ground.bad_stations import mended
from .._numerics.ground.covariance import (
    LEVEL,
    Covariance,
)
from .._numerics.ground.vecchia import whitener
from .channel import Channel

_PATCH_DEPTH = 1.0  # a mean over a patch is like a reading this many of its radii higher


class Background:
    """The covariance of the weighted data, in each channel where they have more than white noise.

    What it has learned is in a dictionary of the state: the ``variances`` of each channel's terms
    (empty where there is no background), and the bodies' ``envelope``.

    Attributes
    ----------
    factor : scipy.sparse.csr_matrix
        The sparse matrix that whitens weighted data: the identity, where they are white.
    """

    def __init__(self, channels: list[Channel], n_data: int) -> None:
        self.channels, self._n = channels, n_data
        self.factor = sp.identity(n_data, format="csr")
        self._of_ground: sp.csr_matrix | None = None
        self._made_for: tuple[Any, ...] = None, None
        self._active: list[tuple[Channel, Covariance, np.ndarray]] = []

    @property
    def is_learned(self) -> bool:
        """Whether any channel has more than white noise."""
        return bool(self._active)

    def learn(
        self,
        learned: dict[str, Any],
        weights: np.ndarray,
        residual: np.ndarray,
        envelope: np.ndarray,
    ) -> None:
        """Put into `learned` the variances that make a weighted residual most probable."""
        before = learned.get("variances") or [np.zeros(0)] * len(self.channels)
        learned["envelope"] = envelope
        learned["variances"] = [
            channel.learn(weights, envelope, residual, first)
            for channel, first in zip(self.channels, before, strict=True)
        ]
        learned["activity"] = np.ones(self._n)

    def localize(self, learned: dict[str, Any], weights: np.ndarray, residual: np.ndarray) -> None:
        """Scale the layers that were just learned by the roughness of the ground at each datum."""
        envelope, activity = learned["envelope"], learned["activity"]
        for channel, variances in zip(self.channels, learned["variances"], strict=True):
            if len(variances):
                covariance = channel.covariance(weights, envelope)
                activity[channel.data] = channel.activity(covariance, variances, residual)

    def follow(self, learned: dict[str, Any], weights: np.ndarray) -> None:
        """Make the factor for what was learned and these weights."""
        key = learned.get("variances"), weights
        if key[0] is self._made_for[0] and weights is self._made_for[1]:
            return
        self._made_for = key
        self._active = [
            (
                channel,
                replace(
                    channel.covariance(weights, learned["envelope"]),
                    activity=learned["activity"][channel.data],
                ),
                channel.with_every_term(variances),
            )
            for channel, variances in zip(self.channels, key[0] or [], strict=False)
            if len(variances)
        ]
        self.factor, self._of_ground = self._whitener(positions=True), None

    def ground_share(self, weighted: np.ndarray) -> float:
        """Return the share of an anomaly's whitened energy that errors in position leave it.

        They grow with the anomaly, so they blur it without making it any more like the ground.
        """
        if all(terms.slips is None for _, terms, _ in self._active):
            return 1.0
        if self._of_ground is None:
            self._of_ground = self._whitener(positions=False)
        blurred, sharp = (np.sum((one @ weighted) ** 2) for one in (self.factor, self._of_ground))
        return float(blurred / sharp) if sharp > blurred else 1.0

    def clarity(self, weighted: np.ndarray) -> float:
        """Return the share of an anomaly's whitened energy that the ground and positions leave it.

        It is 1 in white noise.
        """
        clear = self._whitener(positions=False, ground=False)
        blurred, sharp = (np.sum((one @ weighted) ** 2) for one in (self.factor, clear))
        return float(blurred / sharp) if sharp else float(not self._active)

    def _whitener(self, positions: bool, ground: bool = True) -> sp.csr_matrix:
        white, parts = np.ones(self._n), []
        for channel, covariance, variances in self._active:
            white[channel.data], variances = 0, variances.copy()
            variances[covariance.positions] *= positions
            variances[LEVEL : covariance.layers.stop] *= ground
            own = whitener(covariance, variances, channel.sets).tocoo()
            at = channel.data[own.row], channel.data[own.col]
            parts.append(sp.csr_matrix((own.data, at), (self._n, self._n)))
        return sum(parts, sp.diags(white, format="csr"))

    @property
    def texture(self) -> float:
        """The share of their field that the bodies fail to match, in the worst channel."""
        parts = (variances[terms.textures].sum() for _, terms, variances in self._active)
        return float(np.sqrt(max(parts, default=0)))

    def correlated_part(self, residual: np.ndarray) -> np.ndarray:
        """Return the most probable background in a weighted residual: all but its white part.

        A datum of no weight gets that of its neighbours, unweighted.
        """
        part, solved = np.zeros(self._n), self.factor.T @ (self.factor @ residual)
        for channel, covariance, variances in self._active:
            own = residual[channel.data] - covariance.white(variances) * solved[channel.data]
            if (aside := covariance.weights == 0).any():
                plain = own / np.where(aside, 1, covariance.weights)
                own[aside] = mended(covariance.points, plain, aside)[aside]
            part[channel.data] = own
        return part

    def of_patches(self, sums: sp.spmatrix) -> np.ndarray:
        """Return the covariance of orthonormal sums of the weighted data, in a lower triangle."""
        total, sums = np.identity(sums.shape[0]), sp.csc_matrix(sums)
        for channel, covariance, variances in self._active:
            own = sp.csr_matrix(sums[:, channel.data])
            own = own[patches := np.flatnonzero(np.diff(own.indptr))]
            shares, w = own.power(2), covariance.weights
            centres = shares @ covariance.points
            spread = shares @ np.sum(covariance.points[:, :2] ** 2, axis=1)
            radii = np.sqrt(np.maximum(spread - np.sum(centres[:, :2] ** 2, axis=1), 0))
            centres[:, 2] += _PATCH_DEPTH * radii**2 / (radii + covariance.depths[0])
            merged = replace(
                covariance,
                points=centres,
                weights=own @ w,
                lines=np.full(len(patches), -1),
                envelope=shares @ covariance.envelope,
                activity=shares @ covariance.activity,
                slips=None,
            )
            smooth = np.where(np.arange(len(variances)) > LEVEL, variances, 0)
            block = merged.matrix(np.delete(smooth, covariance.positions))
            if covariance.slips is not None:
                modes = own @ sp.diags(w) @ covariance.slips.modes()
                block += variances[covariance.positions][1] * (modes @ modes.T).toarray()
            block[np.diag_indices_from(block)] += shares @ covariance.white(variances)
            on_line = np.flatnonzero(covariance.lines >= 0)
            lines = np.unique(covariance.lines[on_line], return_inverse=True)[1]
            levels = own @ sp.csr_matrix(
                (w[on_line], (on_line, lines)), (len(w), lines.max(initial=0) + 1)
            )
            shared = (levels @ levels.T).tocoo()
            block[shared.coords] += variances[LEVEL] * shared.data
            if len(patches) == len(total):
                return block
            total[np.ix_(patches, patches)] = block
        return total
