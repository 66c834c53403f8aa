"""Replacing bodies by sheets and simple solids, where the data favour them."""

import numpy as np

from ..._basics.checks import check_positive
from ..._fitting.jacobian import Jacobian
from ..._fitting.layout import plane_columns
from ..._fitting.patches import PatchModel, is_compact
from ..._fitting.shapes.adoption import adopt
from ..._fitting.shapes.balls import choose_balls
from ..._fitting.shapes.choice import Choice
from ..._fitting.shapes.traces import find_traces
from ..._numerics.arrays import orthonormal
from ..._numerics.levelset.bodies import Body
from .base import LevelSetDirective, Turn, acts_at

_MOST_BODIES, _MOST_CELLS = 150, 60_000  # a few dykes can make this many beads
# Shapes are compared on some 1,500 patches of stations. Where those lie over more cells than this,
# a patch is six cells across, and a shape would be fitted to the background's broad waves.
_WIDEST_SURVEY = 50_000
# A body of over so many cells, whose texture is over this share of its field, is far from uniform.
# Shapes in and around it would only fit that texture, differently in every window.
_MASSIVE, _TEXTURED = 1000, 0.03
# The texture is that body's own if it alone explains this much of the data. A lump that stands in
# for the deep part of a sheet is as large, and leaves as much texture, but explains less.
_DOMINANT = 0.8
# Free forms that explain this much of the anomaly must not give way to shapes that explain under
# this share of that. Such shapes fit its sharp part, and the background takes the rest.
_MOST, _KEPT = 0.5, 0.5


@acts_at(Turn.SIMPLIFY)
class SimplifyBodies(LevelSetDirective):
    """After the last epoch, chooses for each body a free form, a simple solid or a sheet.

    Data fix a body's position, moment and elongation but hardly its corners, and the H1 term
    fills that gap with the roundest shape: it breaks a thin sheet into beads. So each group of
    neighbouring bodies is fitted with plates, which are joined and bent, and sheets replace the
    bodies for which their evidence is better. Each other body becomes the most probable of a
    sphere, a cube, and ellipsoids and prisms, if that fits the data as well, or else keeps its
    free form. Shapes stay underground and honour the drill holes.

    If `EstimateMagnetization` gives each body its own direction, small and dim bodies then give way
    to a ball for each compact object in the data, provided that this is more probable.

    Problems with over 150 bodies or 60,000 filled cells are left as they are, and solids are tried
    only for up to 30 bodies. Against a learned background, all keep their free forms, too, if:

    - the stations lie over more than 50,000 columns of cells, as those of a district do;
    - the largest body fills over 1,000 cells, explains over 80 % of the anomaly, and is shown by
      the background to be far from uniform; or
    - they explain most of the anomaly, and shapes would hand half of that to the background.

    Parameters
    ----------
    tolerance : float, optional
        By how many noise variances a shape may raise the misfit. A free form fits about 15 of
        them by chance.

    Notes
    -----
    Shapes are compared by minus twice the logarithm of their evidence, in Laplace's approximation:
    χ² + ‖p‖² + ln det(I + JᵀJ) + 25 for each body. Here p is the parameters' departure from their
    prior, and J the derivative of the weighted data, both in the prior's standard deviations.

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
        self._simplify()
        if self._may_add_balls() and choose_balls(misfit):
            misfit.fit_regional()
            misfit.learn_background()
            self.opt.update()

    def _may_add_balls(self) -> bool:
        """Return whether a new body may have any direction, and nothing else is known of bodies."""
        misfit, state = self.opt.misfit, self.state
        if not state.memory.get("EstimateMagnetization", {}).get("per_body"):
            return False
        rocks = any(b.rock or b.susceptibility for b in (misfit.newcomer, *state.bodies.values()))
        return len(misfit.datasets) == 1 and not (rocks or len(state.inside) or len(state.outside))

    def _simplify(self) -> None:
        misfit = self.opt.misfit
        bodies = misfit.bodies()
        if len(bodies) > _MOST_BODIES or sum(len(body.cells) for body in bodies) > _MOST_CELLS:
            return
        in_ground = misfit.linear.factor is not None
        if not (bodies or in_ground):
            return
        if in_ground and misfit.blocks(misfit.places[:, :2], 1).max() > _WIDEST_SURVEY:
            return
        if in_ground and bodies and self._is_massive_and_textured(bodies[0]):
            return
        state, explained = self.state, self._explained(misfit.anomaly)
        before, learned = dict(vars(state)), dict(state.memory.get("background", {}))
        self._fit_shapes(in_ground)
        if in_ground and explained > _MOST and self._explained(misfit.anomaly) < _KEPT * explained:
            vars(state).update(before)
            state.memory["background"] = learned
            self.opt.update()

    def _fit_shapes(self, in_ground: bool) -> None:
        misfit, choice = self.opt.misfit, self._choice(everywhere=in_ground)
        choice.choose_sheets(find_traces(choice.fitter) if in_ground else [])
        changed = bool(choice.members)
        if changed:
            # Beads fit poorly, so the noise was overrated, and a modulus was linearized wrongly.
            adopt(misfit, choice.free, choice.members)
            if in_ground:
                misfit.learn_background()
            choice = self._choice()
            if in_ground:
                choice.review_sheets()
            choice.settle()
            choice.drop_needless(choice.free)
            choice.settle()
        if is_compact(choice.free):
            choice.choose_solids()
        if changed or choice.members:
            adopt(misfit, choice.free, choice.members)
            if changed and in_ground:
                misfit.learn_background()
            misfit.fit_regional()
            self.opt.update()

    def _is_massive_and_textured(self, body: Body) -> bool:
        """Return whether one large, uneven body makes most of the anomaly in some survey."""
        misfit, variances = self.opt.misfit, self.state.memory["background"]["variances"]
        textured = any(own[-1] > _TEXTURED**2 for own in variances if len(own))  # the last term
        if body.volume <= _MASSIVE or not textured:
            return False
        chi = misfit.map.susceptibility * body.filled
        own = [d.layout.measure(d.forward.field(body.cells, chi)) for d in misfit.datasets]
        return self._explained(np.concatenate(own)) > _DOMINANT

    def _explained(self, anomaly: np.ndarray) -> float:
        """Return the largest share of a survey's variance, beyond a plane, that this explains."""
        misfit, shares = self.opt.misfit, [0.0]
        for dataset in misfit.datasets:
            used, observed = misfit.weights[dataset.span] > 0, dataset.observed
            both = np.column_stack([observed, observed - anomaly[dataset.span]])[used]
            plane = orthonormal(plane_columns(dataset.layout)[used])
            whole, left = np.sum((both - plane @ (plane.T @ both)) ** 2, axis=0)
            shares.append(1 - left / whole if whole else 0.0)
        return max(shares)

    def _choice(self, everywhere: bool = False) -> Choice:
        """Return the present bodies, with patches that are fine near them or everywhere."""
        misfit = self.opt.misfit
        bodies, grid = misfit.bodies(), misfit.grid
        focus = [body.cells for body in bodies]
        if everywhere or not bodies:
            focus.append(np.flatnonzero(grid.in_core & (grid.neighbours[:, 5] < 0)))
        return Choice(PatchModel(Jacobian(misfit), np.concatenate(focus)), bodies, self.tolerance)
