"""Choosing for each body between a free form, a simple solid and a sheet."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._numerics.levelset.bodies import Body
from ..._numerics.shapes.solids import solids_like
from ..patches import PatchModel
from ..significance import least_for, least_gain
from .fit import Fit, Member, Setting, ShapeFit, record_of
from .sheet_search import are_stout, find_sheets

LEAST_VOLUME = 20  # cells; a smaller body has no shape to speak of
_SPECK = 0.05  # of the largest body: a smaller one may only stand in for a neighbour's corner
_LINK = 1.2  # bodies within this many distances from the stations of each other may be one sheet
# A shape with less than this share of its group's strongest field may only mend that one's errors.
# The second limit is for one where the level set saw no body.
_FAINT, _FAINT_AND_NEW = 0.04, 0.2
_PROBATION = 45.0  # the gain that a sheet needs where the level set had none: host rock gives 30
# Without a background, free forms have fitted the data and so hold about the right volume. Sheets
# of this many times theirs stand for something else, such as the sources beyond the survey.
_MOST_GROWTH = 30.0
_REFIT = 10  # iterations, to see whether a changed group does as well
_MOST_GROUPS = 12  # the strongest are searched for sheets
_RIVALS, _RIVALRY = 3, 8.0  # so many solids within this score of the best get a second fit
# A solid must share this much of its volume with its free form, to be a tidier form of it rather
# than another body. A free form only dimples around a drill hole, so it is less of a guide there.
_SHARED, _SHARED_IF_DRILLED = 0.62, 0.4
# Below this significance against a background, a free form's bumps and a solid's corners follow
# the host rock. Only one round shape is tried then, and the free form is less of a guide and rival.
DIM, _DIM_SHAPE, _DIM_TOLERANCE, _SHARED_IF_DIM = 100, "dipping ellipsoid", 2.5, 0.3


class Choice:
    """The bodies of a state, as free forms and shapes that stand for the others.

    Parameters
    ----------
    tolerance : float
        By how many noise variances a shape may raise the misfit, beyond what it saves in evidence.

    Attributes
    ----------
    free : list of Body
        The bodies that keep their free form.
    members : list of Member
        The shapes.
    """

    def __init__(self, model: PatchModel, bodies: list[Body], tolerance: float) -> None:
        self.model, self.fitter, self.tolerance = model, ShapeFit(model), tolerance
        shapes = {body: model.misfit.state.bodies[body.label].shape for body in bodies}
        self.free = [body for body in bodies if shapes[body] is None]
        self._replaced = [body for body in bodies if shapes[body] is not None]
        self.members = [self.fitter.ready(Member(shapes[b], b.label)) for b in self._replaced]
        self._effects = {body: model.effect([body]) for body in self.free}
        in_ground, faint = model.misfit.linear.factor is not None, DIM**2 * model.variance
        self._dim = {b for b, own in self._effects.items() if in_ground and own @ own < faint}
        self._modes = {body: model.deformations(body, 2) for body in self.free}
        self._cleared = model.residual - sum(self._effects.values())
        self._cleared = self._cleared - sum(member.effect for member in self.members)
        self._drilled = {0: np.zeros((0, 3))} | self.fitter.limits.drilled(bodies)
        self._least = max([LEAST_VOLUME, *(_SPECK * body.volume for body in bodies)])
        self._needed = least_gain(model.misfit, tolerance)

    def choose_sheets(self, traces: list[Body]) -> None:
        """Replace each group of neighbours, or part of it, by sheets with better evidence.

        `traces` are places where the residual hints at a sheet. One that is found there is on
        probation: until the background is learned again, it holds most of that sheet's field.
        """
        misfit = self.model.misfit
        fitted = misfit.linear.factor is None and not misfit.noise(misfit.residual).coherent
        for group in self._groups(self.free + traces)[:_MOST_GROUPS]:
            group = [body for body in group if body in self.free + traces]
            # Thick bodies that leave nothing but white noise give a sheet nothing to gain.
            if group and not (fitted and are_stout(self.fitter, group)):
                self._try_sheets(group, [], -self.tolerance)

    def review_sheets(self) -> None:
        """Search again where there are shapes, and drop weak ones that are on probation."""
        shaped = dict(zip(self._replaced, self.members, strict=True))
        for group in self._groups(self.free + self._replaced):
            group = [body for body in group if body in self.free or body in shaped]
            if before := [shaped[body] for body in group if body in shaped]:
                self.members = [member for member in self.members if member not in before]
                self._replaced = [body for body in self._replaced if body not in group]
                records = [record_of(self.model.misfit, member.label) for member in before]
                proven = any(record.significance > 0 for record in records)
                if not self._try_sheets(group, before, _PROBATION) and proven:
                    self.members += before
                    self._replaced += [body for body in group if body in shaped]

    def _try_sheets(self, group: list[Body], before: list[Member], unseen: float) -> bool:
        """Replace bodies of a group by sheets if they gain enough, and return whether they did.

        `before` are earlier shapes for it. Sheets that replace no free form must gain `unseen`.
        """
        setting, free = self._setting(group), [body for body in group if body in self.free]
        costs = {body: self.fitter.free_cost(body) if body in free else 0.0 for body in group}
        present = self.fitter.misfit(setting, sum(self._effects[body] for body in free))
        fits = [find_sheets(self.fitter, setting, group)]
        fits += [self.fitter.run(setting, before)] if before else []
        fit, gone = self._mixed(min(fits, key=lambda fit: fit.score), group, costs)
        gain = present + sum(costs[body] for body in gone) - fit.score
        replaced = sum(body in free for body in gone)
        if replaced > len(fit.members):  # beads are joined
            needed = -self.tolerance
        elif any(member.shape.is_thin for member in fit.members):
            needed = self.tolerance if replaced else unseen
        else:  # a thick body that stays one body is left to `choose_solids`
            needed = np.inf
        if gain <= needed or self._outgrow(fit, gone) or not self._allowed(fit, gone):
            return False
        fit = self._rounded(self._setting(gone), fit, gone)
        self.free = [body for body in self.free if body not in gone]
        self.members, self._replaced = self.members + fit.members, self._replaced + gone
        self.drop_needless(self.free)
        return True

    def _mixed(
        self, fit: Fit, group: list[Body], costs: dict[Body, float]
    ) -> tuple[Fit, list[Body]]:
        """Let each shape, weakest first, give way to the free forms that it stands for.

        Return the shapes that stay, and the bodies that they replace.
        """
        members = sorted(fit.members, key=lambda member: np.linalg.norm(member.effect))
        fit, place = fit._replace(members=members), 0
        while place < len(fit.members) > 1:
            member = fit.members[place]
            own = self._owned(member, fit.members, group)
            left = [body for body in group if body not in own]
            if left:
                share = np.linalg.norm(member.effect) / np.linalg.norm(fit.members[-1].effect)
                others = [other for other in fit.members if other is not member]
                found = self.fitter.run(self._setting(left), others, _REFIT)
                rival = found.score + sum(costs[body] for body in own)
                if share < (_FAINT if own else _FAINT_AND_NEW) or rival < fit.score:
                    fit, group = found, left
                    continue
            place += 1
        return fit, group

    def _rounded(self, setting: Setting, fit: Fit, bodies: list[Body]) -> Fit:
        """Replace each plate by a solid with its moments, if that has better evidence."""
        for k in range(len(fit.members)):
            member = fit.members[k]
            if member.shape.is_bent:
                continue
            points, volumes = member.shape.geometry.samples(self.fitter.grid.size)
            moments = np.average(points, 0, volumes), np.cov(points.T, aweights=volumes)
            for solid in solids_like(*moments, volumes.sum(), self.fitter.grid.size):
                if solid.family.turned or not member.shape.is_thin:
                    members = [*fit.members[:k], Member(solid, member.label), *fit.members[k + 1 :]]
                    found = self.fitter.run(setting, members, _REFIT)
                    if found.score < fit.score and self._allowed(found, bodies):
                        fit = found
        return fit

    def drop_needless(self, bodies: list[Body]) -> None:
        """Drop those of these free forms that the other bodies can stand in for, smallest first."""
        for body in sorted(bodies, key=lambda body: body.volume):
            if len(self._drilled[body.label]) or len(self.free) + len(self.members) == 1:
                continue
            setting = self._setting([body], specks=False)
            loss = self.fitter.misfit(setting) - self.fitter.misfit(setting, self._effects[body])
            if loss < least_for(self.model.misfit, body, self._needed):
                self.free = [other for other in self.free if other is not body]

    def choose_solids(self) -> None:
        """Replace each free form by its most probable solid, if that fits the data as well.

        Each is tried while the others may deform, and again once they have their solids.
        """
        grid, before = self.fitter.grid, (list(self.free), list(self.members), self._replaced)
        start = self.fitter.misfit(self._plain(), sum(member.effect for member in self.members))
        tries = {
            body: [
                Member(solid, body.label)
                for solid in solids_like(*body.moments(grid), body.volume * grid.size**3, grid.size)
                if body not in self._dim or solid.name == _DIM_SHAPE
            ]
            for body in self.free
            if body.volume >= LEAST_VOLUME
        }
        effects = dict(self._effects)
        for final in (False, True):
            for body in [body for body in tries if body in self.free]:
                setting = self._setting([body], specks=not final)
                limit = self.fitter.misfit(setting, effects[body]) + self._tolerance(body) * (
                    2 - final
                )
                fits = [self.fitter.run(setting, [member], 20) for member in tries[body]]
                fits = [fit for fit in fits if self._resembles(fit, body)]
                fits.sort(key=lambda fit: fit.score)
                if fits and fits[0].misfit < limit:
                    close = [fit for fit in fits[:_RIVALS] if fit.score < fits[0].score + _RIVALRY]
                    tries[body] = [fit.members[0] for fit in close]
                    self._effects[body] = tries[body][0].effect
                else:
                    self._effects[body] = effects[body]
                    del tries[body]
            if tries:
                self.drop_needless([body for body in self.free if body.volume < self._least])
        self._effects = effects
        solid = [body for body in tries if body in self.free]
        self.members += [tries[body][0] for body in solid]
        self.free = [body for body in self.free if body not in solid]
        self._replaced = self._replaced + solid
        allowed = sum(self._tolerance(body) for body in before[0] if body not in self.free)
        if not solid or self.settle().misfit > start + allowed:
            self.free, self.members, self._replaced = before

    def settle(self) -> Fit:
        """Fit all the shapes together, beside the free forms as they are."""
        fit = self.fitter.run(self._plain(), self.members)
        if self._allowed(fit, self._replaced):
            self.members = fit.members
            return fit
        return self.fitter.run(self._plain(), self.members, 0)

    def _tolerance(self, body: Body) -> float:
        return self.tolerance * (_DIM_TOLERANCE if body in self._dim else 1)

    def _plain(self) -> Setting:
        rest = self._cleared + sum(self._effects[body] for body in self.free)
        return self.fitter.setting(rest, [], self._inside(self._replaced))

    def _setting(self, bodies: list[Body], specks: bool = True) -> Setting:
        """Return the setting without some free forms. Others deform, and `specks` may vanish."""
        others = [body for body in self.free if body not in bodies]
        rest = self._cleared + sum(self._effects[body] for body in others)
        modes = [self._modes[body] for body in others] + [member.modes for member in self.members]
        if specks:
            modes += [self._effects[b][:, None] for b in others if b.volume < self._least]
        rest = rest + sum(member.effect for member in self.members)
        return self.fitter.setting(rest, modes, self._inside(bodies))

    def _inside(self, bodies: list[Body]) -> np.ndarray:
        return np.vstack([np.zeros((0, 3)), *(self._drilled[body.label] for body in bodies)])

    def _groups(self, bodies: list[Body]) -> list[list[Body]]:
        """Return the groups of neighbouring bodies of one rock, the strongest first."""
        grid = self.fitter.grid
        points = [grid.centres(body.cells[:: 1 + len(body.cells) // 300]) for body in bodies]
        trees = [KDTree(own) for own in points]
        far = [np.median(self.fitter.distance(own)) for own in points]
        links = np.zeros((len(points),) * 2, bool)
        for i, j in zip(*np.triu_indices(len(points), 1), strict=True):
            reach = _LINK * (far[i] + far[j]) / 2
            if self.fitter.alike(bodies[i].label, bodies[j].label):
                links[i, j] = trees[i].query(points[j], distance_upper_bound=reach)[0].min() < reach
        count, numbers = connected_components(links, directed=False)
        groups = [[bodies[k] for k in np.flatnonzero(numbers == n)] for n in range(count)]
        return sorted(groups, key=lambda g: -np.sum(self.model.effect(g) ** 2))

    def _owned(self, member: Member, members: list[Member], bodies: list[Body]) -> list[Body]:
        """Return the bodies whose cells are mostly nearer to this member than to the others."""
        trees, owned = [KDTree(m.linear.dipoles[:, :3]) for m in members], []
        for body in bodies:
            points = self.fitter.grid.centres(body.cells)
            nearest = np.argmin([tree.query(points)[0] for tree in trees], axis=0)
            if body.filled @ (nearest == members.index(member)) > body.volume / 2:
                owned.append(body)
        return owned

    def _allowed(self, fit: Fit, bodies: list[Body]) -> bool:
        return self.fitter.limits.allow([m.shape for m in fit.members], self._inside(bodies))

    def _outgrow(self, fit: Fit, bodies: list[Body]) -> bool:
        """Return whether shapes are far too large to be another form of these bodies."""
        volume = sum(member.shape.geometry.volume for member in fit.members)
        most = _MOST_GROWTH * self.fitter.grid.size**3 * sum(body.volume for body in bodies)
        return self.model.misfit.linear.factor is None and volume > most

    def _resembles(self, fit: Fit, body: Body) -> bool:
        """Return whether a solid is a tidier form of a body, rather than another one."""
        grid, (member,) = self.fitter.grid, fit.members
        depths = member.shape.depths(grid.centres(body.cells), member.shape.parameters[None])[0]
        shared = np.minimum(np.clip(0.5 + depths / grid.size, 0, 1), body.filled).sum()
        volume = member.shape.geometry.volume / grid.size**3
        least = _SHARED_IF_DRILLED if len(self._drilled[body.label]) else _SHARED
        least = _SHARED_IF_DIM if body in self._dim else least
        return shared > least * max(body.volume, volume) and self._allowed(fit, [body])
