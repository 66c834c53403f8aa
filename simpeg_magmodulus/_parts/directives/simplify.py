"""Replacing a body by a simple solid, where the data allow it."""

from dataclasses import replace

import numpy as np

from ..._basics.checks import check_positive
from ..._fitting.jacobian import Jacobian
from ..._fitting.patches import Allowance, PatchModel, is_compact
from ..._fitting.shapes.solid_fit import Solid, fit_solids
from ..._numerics.levelset.bodies import Body
from ..._numerics.shapes.solids import FAMILIES
from .base import LevelSetDirective, Turn, acts_at

_LEAST_VOLUME = 20  # cells; a smaller body has no shape to speak of


@acts_at(Turn.SIMPLIFY)
class SimplifyBodies(LevelSetDirective):
    """After the last epoch, replaces each body by a simple solid if that fits the data as well.

    Data fix a body's position, moment and elongation but hardly its corners, and the H1 term
    fills that gap with the roundest shape. This fills it instead with the most probable of a
    sphere, a cube, and upright and dipping ellipsoids and prisms. Drill holes guide the solids.
    A body that none of them fits keeps its free form. Problems with over 30 bodies or 30,000
    filled cells are left as they are.

    Parameters
    ----------
    tolerance : float, optional
        By how many noise variances a solid may raise the misfit. A free form fits about 15 of
        them by chance.
    """

    def __init__(self, tolerance: float = 30.0) -> None:
        super().__init__()
        self.tolerance = check_positive("tolerance", tolerance)

    def endIter(self) -> None:
        """Fit the solids, if this was the last epoch."""
        if self._is_last:
            self.close()

    def close(self) -> None:
        """Fit the solids, once."""
        misfit, grid = self._misfit, self.opt.misfit.grid
        if self.memory.get("done") or misfit.map.width == 0:
            return
        self.memory["done"] = True
        bodies = misfit.bodies()
        if not is_compact(bodies):
            return
        model = PatchModel(Jacobian(misfit), np.concatenate([body.cells for body in bodies]))
        solids, kept = self._choose(model, bodies)
        if not solids:
            return
        rest = model.residual - model.effect(bodies) + model.effect(kept)
        plain = Allowance([], len(rest), model.variance)
        solids, value, _ = fit_solids(grid, model, plain, rest, solids, self.state.outside)
        shapes = [solid.family.body(grid, solid.parameters) for solid in solids]
        filled = np.zeros(grid.n_cells)
        for body in kept + shapes:
            filled[body.cells] += body.filled
        allowed = self.tolerance * (len(bodies) - len(kept))
        loss = value - np.sum(plain(model.residual) ** 2)
        if loss > allowed or filled.max() > 1.5 or not self._honours_holes(filled, kept + shapes):
            return
        filled[self.state.inside], filled[self.state.outside] = 1, 0
        state = self.state
        state.level_set = grid.from_fill(filled, misfit.map.width)
        labels, records = np.zeros_like(state.labels), {}
        for body in kept:
            labels[body.cells], records[body.label] = body.label, state.bodies[body.label]
        remaining = [body for body in bodies if body not in kept]
        for solid, shape in zip(solids, shapes, strict=True):
            body = max(remaining, key=lambda body: np.isin(body.cells, shape.cells).sum())
            remaining.remove(body)
            labels[shape.cells] = body.label
            records[body.label] = replace(state.bodies[body.label], shape=solid.family)
        state.labels, state.bodies = labels, records
        self.opt.update()

    def _choose(self, model: PatchModel, bodies: list[Body]) -> tuple[list[Solid], list[Body]]:
        """Return solids for the bodies that can have one, and the bodies to keep as they are.

        Each body is tried while the others may deform, and then again, once they have their
        solids. A speck that stood in for a neighbour's corner is dropped on the way.
        """
        grid = self.opt.misfit.grid
        now = dict(enumerate(bodies))
        small = {
            k for k in now if k and bodies[k].volume < max(_LEAST_VOLUME, bodies[0].volume / 20)
        }
        small = {k for k in small if not len(self._drilled(bodies[k]))}
        tries = {
            k: [
                Solid(family, guess, self._drilled(body))
                for family in FAMILIES
                for guess in family.guesses(grid, body)
            ]
            for k, body in now.items()
            if body.volume >= _LEAST_VOLUME
        }
        cleared = model.residual - model.effect(bodies)
        for final in (False, True):
            for k in list(now):
                others = [n for n in tries if n != k]
                modes = [model.deformations(now[n], 2) for n in others]
                if not final:
                    modes += [model.effect([now[n]])[:, None] for n in small & now.keys() - {k}]
                allow = Allowance(modes, len(cleared), model.variance)
                rest = cleared + model.effect([now[n] for n in now if n != k])
                limit = np.sum(allow(rest + model.effect([bodies[k]])) ** 2) + self.tolerance
                if k in small and np.sum(allow(rest) ** 2) < limit:
                    del now[k]
                    tries.pop(k, None)
                elif k in tries:
                    fits = [
                        fit_solids(grid, model, allow, rest, [solid], self.state.outside)
                        for solid in tries[k]
                    ]
                    fits = [fit for fit in fits if self._resembles(fit.solids[0], bodies[k])]
                    fits.sort(key=lambda fit: fit.score)
                    if fits and fits[0].misfit < limit + (0 if final else self.tolerance):
                        tries[k] = [
                            fit.solids[0] for fit in fits[:3] if fit.score < fits[0].score + 8
                        ]
                        now[k] = tries[k][0].family.body(grid, tries[k][0].parameters)
                    else:
                        now[k] = bodies[k]
                        del tries[k]
        return [tries[k][0] for k in tries], [now[k] for k in now if k not in tries]

    def _drilled(self, body: Body) -> np.ndarray:
        """Return the body's cells that are known to be inside."""
        return np.intersect1d(self.state.inside, body.cells)

    def _resembles(self, solid: Solid, body: Body) -> bool:
        """Return whether a solid is a tidier form of the body, rather than another one."""
        grid = self.opt.misfit.grid
        shape = solid.family.body(grid, solid.parameters)
        filled = np.bincount(shape.cells, shape.filled, grid.n_cells)
        shared = np.minimum(filled[body.cells], body.filled).sum()
        # A free form only dimples around a drill hole, so it is less of a guide there.
        least = (0.4 if len(solid.drilled) else 0.62) * max(body.volume, shape.volume)
        return shared > least and self._honours_holes(filled, [body])

    def _honours_holes(self, filled: np.ndarray, bodies: list[Body]) -> bool:
        """Return whether a fill agrees with the drill holes in and around these bodies."""
        inside, outside = self.state.inside, self.state.outside
        inside = np.intersect1d(inside, np.concatenate([body.cells for body in bodies]))
        return bool(np.all(filled[inside] > 0.5) and np.all(filled[outside] < 0.5))
