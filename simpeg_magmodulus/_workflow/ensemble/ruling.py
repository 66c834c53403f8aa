"""Which members of an ensemble the data rule out."""

import numpy as np

from ..._fitting.misfit import Misfit
from ..._parts.directives.background import free_background
from ..._parts.directives.regional import free_planes
from ..._parts.maps import LevelSetMap
from ..._parts.misfits import Surveys
from ..._results.result import Result
from ..inputs.problem import Problem

_SIGNIFICANCE = 80  # noise variances by which a member may fit worse than the best
_WHITE = 1.5  # times the white variance, beyond which that of blocks is coherent


def compare(
    problem: Problem, results: dict[int, Result], susceptibilities: dict[int, float]
) -> tuple[dict[int, float], list[int]]:
    """Return each member's mean squared residual, and the members that are ruled out.

    Each member has a background of its own, which would hide its faults. So all are measured
    against one: that of the member whose bodies explain the most. Where even the best leaves a
    coherent residual, half of that again is allowed: the model is then too simple for small
    differences to mean anything.

    A weak rock can take the host's anomalies for bodies, and so fit far better than the true one.
    Against a learned background, therefore, only members weaker than the best are ruled out.
    """
    if (merging := problem.merging) is not None:
        results = {number: merging.as_fitted(result) for number, result in results.items()}
    leader = max(results.values(), key=lambda result: result.explained)
    chi_map = LevelSetMap(problem.mesh, leader.susceptibility.max() or 1.0, problem.active)
    surveys = Surveys(problem.misfit(problem.target, chi_map, problem.magnetization))
    misfit = surveys.misfit(leader.level_set[problem.active])
    misfit.state.outliers = leader.outliers
    misfit.update()
    free_planes(misfit)
    _residual(misfit, leader)
    if problem.background == "auto":
        free_background(misfit, problem.lines)
        misfit.reweigh()
        misfit.learn_background()
    values = {number: np.sum(_residual(misfit, result) ** 2) for number, result in results.items()}
    best = min(values, key=values.__getitem__)
    white, variance, n_blocks, _ = misfit.noise(_residual(misfit, results[best]))
    coherent = max(0.0, variance - _WHITE * white) * n_blocks
    limit = values[best] + _SIGNIFICANCE * variance + coherent / 2
    weaker = [number for number in results if susceptibilities[number] < susceptibilities[best]]
    suspects = weaker if misfit.linear.errors.is_learned else results
    ruled_out, count = [n for n in suspects if values[n] > limit], np.count_nonzero(misfit.weights)
    if problem.background == "plane":
        return {number: result.misfit for number, result in results.items()}, ruled_out
    return {number: float(value / count) for number, value in values.items()}, ruled_out


def _residual(misfit: Misfit, result: Result) -> np.ndarray:
    """Return the whitened residual of a member's bodies."""
    misfit.anomaly = result.predicted - result.regional
    misfit.fit_regional()
    return misfit.residual
