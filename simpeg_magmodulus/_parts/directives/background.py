"""The learned background, and the stations that are set aside."""

import numpy as np
from numpy.typing import ArrayLike

from ..._fitting.background import Background
from ..._fitting.bending import finds_background
from ..._fitting.channel import Channel
from ..._fitting.misfit import Misfit
from ..._numerics.ground.bad_stations import mended
from .regional import FitRegional, free_planes

# A background is sought after these epochs. Any sooner, and the start's own misfit would be taken
# for one. Barren ground has no such misfit.
_LOOKS = 11, 19
# It is learned again so many epochs later, and then held, lest it and the bodies trade for ever.
_RELEARNING = 4, 8, 12


class FitBackground(FitRegional):
    """Learns what is not a body, and has the bodies fitted in its presence.

    It takes the place of `FitRegional`, and fits its planes too. Spikes and dropouts are set aside.
    Host rock, cover, a curved regional and a level for each line are treated as correlated noise,
    whose covariance is learned from the residual. Every step then fits the whitened data.
    `SeedBodies` and `RemoveSpecks` say which bodies stand out, which may be none, and add the
    units of host rock that they find to the background. If the residual is white, nothing is
    learned and nothing changes. Learning begins after 11 epochs, so that a poor start can find its
    anomalies first, or at once if there is no body. `regional` holds all that is not bodies.

    Parameters
    ----------
    lines : (n_data,) array_like of int, optional
        The line of each datum, or -1. By default lines follow from the order of the stations.
    outliers : (n_data,) array_like of bool, optional
        The data to set aside. By default they are found.

    Notes
    -----
    The covariance is C = white noise + line levels + Σ aₖ Kₖ, where Kₖ is that of a layer of
    random magnetization, at depths that double from the stations' clearance to the survey's
    width. The shallowest layers enter again, scaled by the bodies' own field, for their texture.
    If the readings show errors in their positions, those enter in proportion to the gradient.
    The variances maximize a Student's t likelihood. The misfit is rᵀC⁻¹r, with C⁻¹ applied as a
    sparse factor (Vecchia, 1988), so time and memory grow as the number of data.

    References
    ----------
    Vecchia, A. V. (1988). Estimation and model identification for continuous spatial
    processes. Journal of the Royal Statistical Society B, 50, 297-312.

    Examples
    --------
    >>> data.dobs[7] += 5000  # a spike
    >>> steps = mm.default_directives(background=mm.FitBackground())
    >>> level_set = BaseInversion(problem, steps).run(start)
    >>> np.flatnonzero(optimizer.state.outliers).tolist()
    [7]
    """

    def __init__(self, lines: ArrayLike | None = None, outliers: ArrayLike | None = None) -> None:
        super().__init__()
        self.lines, self.outliers = lines, outliers

    def open(self) -> None:
        """Set the bad stations aside, and fit the planes."""
        misfit, outliers = self._misfit, self.state.outliers
        lines, known = self._checked("lines", "iu"), self._checked("outliers", "b")
        for channel in _channels(misfit, lines) if known is None else []:
            at = channel.data
            outliers[at] |= channel.find_spikes(misfit.observed[at], misfit.clearance)[0]
        outliers |= False if known is None else known
        free_background(misfit, lines)
        free_planes(misfit)
        self._fit()
        self.endIter()

    def endIter(self) -> None:
        """Fit the background, and now and then learn its covariance again."""
        misfit, epoch = self._misfit, self.state.epoch
        if self._is_due():
            misfit.learn_background()
        self.state.memory["background"]["awaited"] = epoch < _LOOKS[0]
        super().endIter()

    def _is_due(self) -> bool:
        """Return whether to learn the covariance now."""
        misfit, state = self.opt.misfit, self.state
        if misfit.background_age >= 0:
            return misfit.background_age in _RELEARNING
        if not state.bodies or misfit.has_host_rock:
            return True
        # A first background has the posterior replace the bodies, so it must not be their misfit.
        placed = "targets" in state.memory["background"]
        return state.epoch in _LOOKS and (placed or finds_background(misfit))

    def _checked(self, name: str, kinds: str) -> np.ndarray | None:
        if getattr(self, name) is None:
            return None
        values, n = np.asarray(getattr(self, name)), len(self.state.outliers)
        if values.shape != (n,) or values.dtype.kind not in kinds:
            raise ValueError(
                f"{name} needs {'a boolean' if kinds == 'b' else 'a whole number'} for each of the "
                f"{n} data, got {values.dtype} values of shape {values.shape}."
            )
        return values


def free_background(misfit: Misfit, lines: np.ndarray | None) -> Background:
    """Make a background, not yet learned, one of the linear terms."""
    channels, outliers = _channels(misfit, lines), misfit.state.outliers
    for channel in channels:
        at = channel.data
        channel.find_position_errors(mended(misfit.places[at], misfit.observed[at], outliers[at]))
    misfit.linear.background = Background(channels, len(misfit.places))
    return misfit.linear.background


def _channels(misfit: Misfit, lines: np.ndarray | None) -> list[Channel]:
    channels = []
    for dataset in misfit.datasets:
        for own in dataset.layout.surface_channels():
            at = dataset.span.start + own
            known = None if lines is None else lines[at]
            channels.append(
                Channel(dataset.layout, own, at, known, misfit.clearance, dataset.smooth_errors)
            )
    return channels
