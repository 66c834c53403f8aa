"""Mixing the posterior's pieces with the level set's own bodies, by how poorly the pieces fit.

Many heaps of pieces fit a body of no simple shape alike, and which one a climb finds changes with
its seed and the survey's edges. They still say which rock is target, but less and less of its
shape.
"""

from dataclasses import replace

import numpy as np
from scipy.stats import median_abs_deviation

from .._numerics.levelset.bodies import Body
from .labels import new_label
from .misfit import Misfit
from .posterior.observations import CLIMB_TEXTURE, TEXTURE
from .shapes.adoption import adopt
from .significance import is_drilled
from .state import BodyState
from .vote import with_surface

# Own shapes count in full where the ground's field is the first share of the pieces', and not at
# all where it is the second.
_GROUND = 0.2, 0.4


def own_share(misfit: Misfit) -> float:
    """Return the weight of the level set's own shapes beside the state's bodies, which are pieces.

    It grows with the texture, from what a climb allows any piece to the most that it allows. It
    falls with the ground's field, because those shapes were made as if there were none.
    Errors in position pass for texture, which counts only as far as they leave the anomaly sharp.
    """
    dataset = misfit.datasets[0]
    if not (size := np.sqrt(np.mean(dataset.layout.envelope(dataset.field) ** 2))):
        return 0.0
    left = (misfit.observed - misfit.anomaly - misfit.state.plane)[dataset.span]
    ground = median_abs_deviation(left, scale="normal") / size
    errors = misfit.linear.errors
    texture = errors.texture * errors.ground_share(misfit.weights * misfit.anomaly) ** 0.5
    poor = np.interp(texture, (TEXTURE[0], CLIMB_TEXTURE), (0, 1))
    return float(poor * np.interp(ground, _GROUND, (1, 0)))


def blend(misfit: Misfit, own: list[Body]) -> None:
    """Give their `Misfit.own_share` to those of these bodies that meet a target or a drill hole.

    The state's bodies keep the rest. But one that is nearer to a station than to any of those has
    an anomaly to itself, and stays whole.
    """
    state, grid, share = misfit.state, misfit.grid, misfit.own_share
    if not (share and own):
        return
    parts, learned = [], state.memory["background"]
    targets = dict(zip(learned["whole"], learned["targets"], strict=True))
    for body in own:
        met = {k: filled @ np.isin(cells, body.cells) for k, (cells, filled) in targets.items()}
        if any(met.values()) or is_drilled(misfit, body):
            like = state.bodies.get(max(met, key=met.__getitem__), BodyState())
            state.bodies[label := new_label(state)] = replace(like)
            parts.append(Body(body.cells, share * body.filled, label))
    others = misfit.places, *(grid.centres(body.cells) for body in parts)
    for body in misfit.bodies():
        gaps = [np.linalg.norm(at - body.moments(grid)[0], axis=1).min() for at in others]
        left = 1 - share if np.argmin(gaps) else 1
        parts += [Body(body.cells, left * body.filled, body.label)] * (left > 0)
    adopt(misfit, parts, [])
    gather(misfit, list(state.bodies))
    del learned["variances"]  # those of the pieces' residual would steer the search
    misfit.reweigh()
    misfit.fit_regional()
    misfit.learn_background()


def gather(misfit: Misfit, labels: list[int]) -> None:
    """Give each of these bodies a surface, if it has none."""
    bodies = misfit.bodies()
    gathered = [with_surface(body) if body.label in labels else body for body in bodies]
    if gathered != bodies:
        adopt(misfit, gathered, [])
