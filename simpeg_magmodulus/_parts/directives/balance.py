"""The weight of each survey against the others."""

import numpy as np

from .base import LevelSetDirective, Turn, acts_at

_TOLERANCE = 1.2  # a survey's weights are left alone within this factor, as changing them is slow


@acts_at(Turn.BALANCE)
class BalanceSurveys(LevelSetDirective):
    """Weighs each survey by the noise that its residual shows, so that there is no weight to tune.

    After each epoch, a survey's weights are scaled to give its residual unit variance at the scale
    of bodies. So the multipliers of the misfits, and the overall size of each survey's stated
    uncertainties, have no effect. A survey for which `FitBackground` has learned a background is
    weighed by that instead. Gridded and converted data never count for more than was stated.

    Examples
    --------
    >>> both = misfit + 1e4 * L2DataMisfit(data, simulation)
    >>> twice = BaseInvProblem(both, problem.reg, optimizer, print_version=False)
    >>> level_set = BaseInversion(twice, [mm.BalanceSurveys()]).run(start)
    >>> first, second = optimizer.state.weights.reshape(2, -1)
    >>> bool(0.6 < second[0] / first[0] < 1.6)
    True
    """

    def open(self) -> None:
        """Weigh the surveys by the start's residual."""
        self.memory["scales"] = np.ones(len(self._misfit.datasets))
        self.endIter()

    def endIter(self) -> None:
        """Weigh the surveys again."""
        misfit, scales = self._misfit, self.memory["scales"]
        factors, noises = np.ones(len(scales)), misfit.noises(misfit.residual)
        for k, (dataset, noise) in enumerate(zip(misfit.datasets, noises, strict=True)):
            if noise.variance > 0 and not misfit.has_background(dataset):
                most = 1 / scales[k] if dataset.smooth_errors else np.inf
                factors[k] = min(noise.variance**-0.5, most)
        if np.abs(np.log(factors)).max() > np.log(_TOLERANCE):
            self.memory["scales"] = scales * factors
            misfit.rescale(factors)
            self.opt.update(field=False)
