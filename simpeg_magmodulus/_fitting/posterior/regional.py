"""The size of a modulus's regional. If it is too large, it takes a part of the bodies' field."""

import numpy as np
from scipy import special

from .polish import polish
from .prior import N_SHARED, REGIONAL
from .state import Model, Point

_SIZES = np.geomspace(0.02, 1, 40)  # shares of the observations' own; alike before the data
_STEPS = 2  # of the polish about whose end their evidence is taken


def sized(model: Model, size: float) -> Model:
    """Return a model whose regional fields are so many times as large."""
    fields = np.float32(size) * model.likelihood.regional
    return model._replace(likelihood=model.likelihood._replace(regional=fields))


def rescaled(point: Point, factor: float) -> Point:
    """Return a state whose coordinates of the regional are so many times as large."""
    return point._replace(shared=np.r_[point.shared[:REGIONAL], factor * point.shared[REGIONAL:]])


def regional_size(model: Model, point: Point, size: float) -> float:
    """Return the size's geometric mean under Laplace's evidence, from a state at the old `size`.

    The pieces move too, or a regional that had taken a part of their field would keep it.
    """
    count, free = N_SHARED - REGIONAL, [*range(len(point.rows)), -1]
    peak = polish(sized(model, size), point, free, _STEPS)
    covariance = np.linalg.inv(peak.curvature)[-count:]
    mean = peak.point.shared[REGIONAL:] - covariance @ peak.slope  # a polish stops short of it
    variances, axes = np.linalg.eigh(covariance[:, -count:])
    pulls, squares = mean @ axes / variances, (_SIZES[:, None] / size) ** 2
    narrowing = 1 + squares * np.maximum(1 / variances - 1, 0)
    evidence = np.sum(squares * pulls**2 / narrowing - np.log(narrowing), axis=1) / 2
    return float(np.exp(special.softmax(evidence) @ np.log(_SIZES)))
