"""Replacing bodies by sheets and simple solids, where the data favour them."""

import math

from ..._basics.checks import check_positive
from ..._fitting.shapes.adoption import adopt
from ..._fitting.shapes.balls import choose_balls
from ..._fitting.shapes.choice import Choice, groups_of
from ..._fitting.shapes.fit import Member
from ..._numerics.levelset.bodies import Body
from .base import LevelSetDirective, Turn, acts_at

_MOST_BODIES, _MOST_GROUPS = 150, 30  # which limit the work; a few dykes make that many beads
# The noise is measured on what the forms leave, so poor ones hide the gain of better ones. Forms
# and noise take turns, at most so often, while the noise's variance falls by this factor.
_TURNS, _QUIETER = 5, 0.7


@acts_at(Turn.SIMPLIFY)
class SimplifyBodies(LevelSetDirective):
    """After the last epoch, chooses for each body a free form, a simple solid or a sheet.

    Data fix a body's position, moment and elongation but hardly its corners, and the H1 term
    fills that gap with the roundest shape: it breaks a thin sheet into beads. So each body is
    fitted with a sphere, a cube, ellipsoids, prisms and a plate, and each group of neighbours with
    plates that are split, joined and bent. A form takes another's place, or a body goes, if that
    raises the evidence. Shapes stay underground and honour the drill holes. The 150 largest bodies
    are tried, in at most 30 groups. Where the posterior found pieces of host rock, only sheets
    are tried, and those cost the more the stouter its targets are.

    If `EstimateMagnetization` gives each body its own direction, small and dim bodies then give way
    to a ball for each compact object in the data, provided that this is more probable.

    Parameters
    ----------
    tolerance : float, optional
        The least price of a free form's bumps: about how many noise variances a shape may add to
        the misfit. A small free form fits about 15 of them by chance. A wide, shallow one fits
        many more, and pays for each bump that the data can see.

    Notes
    -----
    Forms are compared by minus twice the logarithm of their evidence, in Laplace's approximation:
    χ² + ‖p‖² + ln det(I + JᵀJ) + 25 for each body. Here p is the parameters' departure from their
    prior, and J the derivative of the whitened data, both in the prior's standard deviations.

    References
    ----------
    MacKay, D. J. C. (1992). Bayesian interpolation. Neural Computation, 4, 415-447.

    Examples
    --------
    >>> level_set = BaseInversion(problem, [mm.NewtonFinish(), mm.SimplifyBodies()]).run(start)
    >>> [body.shape.name for body in optimizer.state.bodies.values()]
    ['sphere']
    """

    def __init__(self, tolerance: float = 30.0) -> None:
        super().__init__()
        self.tolerance = check_positive("tolerance", tolerance)

    def endIter(self) -> None:
        """Fit the shapes, if this was the last epoch."""
        if self._is_last:
            self.close()

    def close(self) -> None:
        """Fit the shapes, once."""
        misfit = self._misfit
        if self.memory.get("done") or misfit.map.width == 0:
            return
        self.memory["done"] = True
        pieces = self.state.memory.get("background", {}).get("targets", [])
        hints = [Body(*piece) for piece in pieces]
        noise = math.inf
        for turn in range(_TURNS):
            before, noise = noise, misfit.noise(misfit.residual).variance
            if (turn > 1 and noise > _QUIETER * before) or not self._choose(hints, first=not turn):
                break
        if self._may_add_balls() and choose_balls(misfit):
            self._follow()

    def _choose(self, hints: list[Body], first: bool) -> bool:
        """Let each group choose beside the others as they are; return whether any has shapes."""
        misfit = self.opt.misfit
        bodies, members = misfit.bodies(), list[Member]()
        groups = groups_of(misfit, bodies[:_MOST_BODIES], hints)
        free = [body for group in groups[_MOST_GROUPS:] for body in group if body.label]
        free += bodies[_MOST_BODIES:]
        for group in groups[:_MOST_GROUPS]:
            own = [body for body in group if body.label]
            if not (first or own):
                continue
            choice = Choice(misfit, own, [b for b in group if not b.label], self.tolerance)
            (choice.explore if first else choice.review)()
            free, members = free + choice.free, members + choice.members
        if members or len(free) < len(bodies):
            adopt(misfit, free, members)
            self._follow()
        return bool(members)

    def _follow(self) -> None:
        """Fit the background to new bodies."""
        misfit = self.opt.misfit
        misfit.fit_regional()
        if misfit.background_age >= 0:
            misfit.learn_background()
        self.opt.update()

    def _may_add_balls(self) -> bool:
        """Return whether a new body may have any direction, and nothing else is known of bodies."""
        misfit, state = self.opt.misfit, self.state
        if not state.memory.get("EstimateMagnetization", {}).get("per_body"):
            return False
        rocks = any(b.rock or b.susceptibility for b in (misfit.newcomer, *state.bodies.values()))
        return len(misfit.datasets) == 1 and not (rocks or len(state.inside) or len(state.outside))
