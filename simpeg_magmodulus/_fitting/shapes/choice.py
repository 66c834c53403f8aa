"""Choosing the forms of a group of bodies: free, solid, sheet or none. The evidence decides."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._numerics.levelset.bodies import Body, separate
from ..._numerics.shapes.base import Shape
from ..._numerics.shapes.sheets import THIN, Sheet
from ..._numerics.shapes.solids import Solid, solids_like
from ..jacobian import Jacobian
from ..misfit import Misfit
from ..patches import PatchModel
from .fit import PRESENCE, Fit, Member, Setting, ShapeFit, record_of
from .sheet_search import FEW, find_sheets, grow_sheets, plate_like, plate_through

_CELLS = 2.0  # the prior standard deviation of a free form's deformations, as of a solid's place
# These limit the work, and decide nothing.
_LINK = 1.2  # bodies within this many distances from the stations of each other are tried together
_NEIGHBOURS = 6  # other bodies that may deform meanwhile
_GLANCE, _REFIT = 4, 20  # iterations to rank the solids, and to finish the best
_RIVALS = 3  # of them
_MOST_TRIED = 12  # forms of a group, one by one
_MOST_BUMPS = 3000  # cells of a surface, which stand for all of them


@dataclass(frozen=True, eq=False)
class _Form:
    """A free form or a shape: its part of the residual, how that can change, its drilled points."""

    of: Body | Member
    effect: np.ndarray
    modes: np.ndarray
    inside: np.ndarray


class Choice:
    """A group of bodies. Every change to it is made by `_offer`, if it lowers the score.

    The score is minus twice the log evidence, as in `ShapeFit.run`. A free form pays as a shape
    does for its presence, its smooth deformations and its bumps: for those, `roughness` at least.
    `hints` are the cells of the pieces that the group began as, if any.
    """

    def __init__(
        self, misfit: Misfit, group: list[Body], hints: list[Body], roughness: float
    ) -> None:
        grid, bodies, self._group, self._roughness = misfit.grid, misfit.bodies(), group, roughness
        self._hints = [Body(h.cells, h.filled, group[0].label if group else 0) for h in hints]
        focus = np.concatenate([body.cells for body in group + hints])
        self._model = PatchModel(Jacobian(misfit), focus)
        stoutness = _stoutness(ShapeFit(self._model), hints)
        self._fitter, tree = ShapeFit(self._model, stoutness), KDTree(_points(misfit, focus))
        drilled, labels = self._fitter.limits.drilled(bodies), [body.label for body in group]
        others = [body for body in bodies if body.label not in labels]
        others.sort(key=lambda body: tree.query(body.moments(grid)[0])[0])
        self._around = [self._form_of(body, drilled).modes for body in others[:_NEIGHBOURS]]
        self._forms = [self._form_of(body, drilled) for body in group]
        self._cleared = self._model.residual - sum(form.effect for form in self._forms)
        self._rigid, self._prices = False, dict[_Form, float]()
        self._may_vanish = bool(others) or misfit.linear.background is not None

    @property
    def free(self) -> list[Body]:
        """The bodies that keep their free form."""
        return [form.of for form in self._forms if isinstance(form.of, Body)]

    @property
    def members(self) -> list[Member]:
        """The shapes."""
        return [form.of for form in self._forms if isinstance(form.of, Member)]

    def explore(self) -> None:
        """Try a solid for each body, and sheets for them all. Many bodies try the sheets first."""
        beads, pieces = _beads(self._model.misfit, self.free), self._hints
        few = len(self._forms) <= FEW
        refused = {form: self._recast(form) for form in (list(self._forms) if few else ())}
        self._settle()
        self._recast_together({form: best for form, best in refused.items() if best})
        searched = pieces if pieces and self._search(pieces) else []
        if len(beads) > len(searched) and self._may_be_beads():
            self._search(beads)
        left = [form for form in self._forms if isinstance(form.of, Body)]
        for form in [] if few else left[:_MOST_TRIED]:
            self._recast(form)
        self._prune()

    def review(self) -> None:
        """Fit the shapes again and let the sheets grow, now that the noise is better known."""
        self._settle()
        for form in self._shaped:
            self._recast(form)
        if old := [form for form in self._shaped if _is_sheet(form)]:
            sheets, places = [cast(Member, form.of) for form in old], self._group + self._hints
            self._offer(old, grow_sheets(self._fitter, self._setting(old), places, sheets))
        self.finish()

    def finish(self) -> None:
        """Try without each form, and fit the shapes that stay."""
        self._prune()
        self._rigid = True  # the free forms will not in fact move
        self._settle(least=1)

    @property
    def _shaped(self) -> list[_Form]:
        return [form for form in self._forms if isinstance(form.of, Member)]

    def _settle(self, least: int = 2) -> None:
        """Fit the shapes together, if there are so many."""
        if len(shaped := self._shaped) >= least:
            self._offer(shaped, self._fitter.run(self._setting(shaped), self.members))

    def _may_be_beads(self) -> bool:
        """Return whether solids leave doubt, and no one sheet has taken the bodies' place."""
        if len(self._forms) == 1 and _is_sheet(self._forms[0]):
            return False
        thin = any(member.shape.is_thin for member in self.members)
        return bool(self.free) or thin or self._room() == np.inf

    def _room(self) -> float:
        """Return the most that other forms could pay for being there, and yet score better."""
        misfit, setting = self._model.misfit, self._setting(self._forms)
        # No shape fits much better than free forms that leave only noise.
        floor = self._fitter.misfit(setting, self._model.residual - self._cleared)
        now = self._fitter.misfit(setting, sum(form.effect for form in self._forms))
        if misfit.noise(misfit.residual).coherent or now < floor - 2 * self._roughness:
            return np.inf
        return self._score(self._forms) - floor

    def _offer(self, old: list[_Form], fit: Fit) -> bool:
        """Put fitted shapes in the place of some forms, if they may be there and score better."""
        inside, shapes = _inside(old), [member.shape for member in fit.members]
        if fit.score >= self._score(old) or not self._fitter.limits.allow(shapes, inside):
            return False
        if shapes and self._hints and not self._stands_for(fit.members, old):
            return False  # whether there is a body at all was the posterior's to say
        held = self._fitter.share(inside, fit.members) if shapes else []
        self._forms = [form for form in self._forms if form not in old]
        self._forms += [
            _Form(m, m.effect, m.modes, at) for m, at in zip(fit.members, held, strict=True)
        ]
        return True

    def _stands_for(self, new: list[Member], old: list[_Form]) -> bool:
        """Return whether some shapes' field is nearer to what they replace than to nothing.

        For the whole group that is its pieces' field. Cells may have lost a thin one, and the sum
        of its shapes may be far off, as each was fitted while the others could deform.
        """
        field, former = (sum(part.effect for part in parts) for parts in (new, old))
        if len(old) == len(self._forms):
            former = self._model.effect(self._hints)
        return bool(np.linalg.norm(field - former) < np.linalg.norm(field))

    def _score(self, forms: list[_Form]) -> float:
        """Return the score of some forms. The free ones may deform, and pay for that."""
        free = [form for form in forms if isinstance(form.of, Body)]
        members = [form.of for form in forms if isinstance(form.of, Member)]
        score = self._fitter.run(
            self._setting([f for f in forms if f not in free]), members, 0
        ).score
        if free:
            modes = _CELLS * self._setting(forms).allow(np.hstack([form.modes for form in free]))
            score += np.linalg.slogdet(np.eye(modes.shape[1]) + modes.T @ modes)[1]
        return score + sum(PRESENCE + self._bumps(form) for form in free)

    def _bumps(self, form: _Form) -> float:
        """Return the price of a free form's bumps, as if each cell of its surface were free."""
        if form not in self._prices:
            model, cells = self._model, cast(Body, form.of).surface
            step = 1 + len(cells) // _MOST_BUMPS
            smooth = self._fitter.setting(model.residual, [_CELLS * form.modes], form.inside)
            bumps = step**0.5 * smooth.allow(model.project(model.columns(cells[::step])))
            gram = bumps @ bumps.T if len(bumps) < len(bumps.T) else bumps.T @ bumps
            self._prices[form] = np.linalg.slogdet(np.eye(len(gram)) + gram)[1]
        return max(self._prices[form], self._roughness)

    def _setting(self, forms: list[_Form]) -> Setting:
        """Return the setting without some forms, in which the others may deform unless rigid."""
        others = [form for form in self._forms if form not in forms]
        rest = self._cleared + sum(form.effect for form in others)
        modes = [] if self._rigid else self._around + [form.modes for form in others]
        return self._fitter.setting(rest, modes, _inside(forms))

    def _recast(self, form: _Form) -> Member | None:
        """Try each family of solids, and a plate, for one form. Return the best, if all lose."""
        grid, setting, now = self._fitter.grid, self._setting([form]), form.of
        if isinstance(now, Body):
            points, volumes = grid.centres(now.cells), now.filled * grid.size**3
            moments = now.moments(grid)
        else:
            points, volumes = now.shape.geometry.samples(grid.size)
            moments = np.average(points, 0, volumes), np.cov(points.T, aweights=volumes)
        plate = plate_through(self._fitter, points, volumes, volumes.sum() / grid.size**3)
        shapes: list[Shape] = []
        if not self._model.misfit.beds:  # which would pick a family by chance
            shapes += solids_like(*moments, volumes.sum(), grid.size)
        shapes += [plate] * plate.is_thin + ([now.shape] if isinstance(now, Member) else [])
        fits = [self._fitter.run(setting, [Member(shape, now.label)], _GLANCE) for shape in shapes]
        fits = [self._fitter.run(setting, fit.members, _REFIT) for fit in _ranked(fits)[:_RIVALS]]
        fits = [fit for fit in _ranked(fits) if not _is_sheet_in_disguise(fit.members[0].shape)]
        if any(self._offer([form], fit) for fit in fits) or not fits:
            return None
        return fits[0].members[0]

    def _recast_together(self, best: dict[_Form, Member]) -> None:
        """Try these shapes all at once. Free forms make up for each other's errors."""
        if best and len(old := [*best, *self._shaped]) > 1:
            members = [*best.values(), *self.members]
            self._offer(old, self._fitter.run(self._setting(old), members, _REFIT))

    def _search(self, starts: list[Body]) -> bool:
        """Try sheets for the group, or the part they stand for; return whether any was fitted."""
        old = list(self._forms)
        setting = self._setting(old)
        fit = find_sheets(self._fitter, setting, starts, self._room())
        if not fit.members:
            return False
        gain = self._score(old) - fit.score
        # Each shape, the weakest first, may give way to the forms that it stands for.
        fit, place = fit._replace(members=sorted(fit.members, key=_strength)), 0
        while place < len(fit.members) > 1:
            new = [_Form(m, m.effect, m.modes, setting.inside) for m in fit.members]
            left = [f for f in old if self._nearest(self._points_of(f), new) is not new[place]]
            others = fit.members[:place] + fit.members[place + 1 :]
            found = self._fitter.run(self._setting(left), others, _REFIT) if left else None
            if found and (more := self._score(left) - found.score) > gain:
                fit, old, gain = found, left, more
            else:
                place += 1
        if self._offer(old, fit):
            for form in self._forms[len(self._forms) - len(fit.members) :]:
                self._recast(form)
        return True

    def _prune(self) -> None:
        """Try without each form, the weakest first, but those that the posterior told from host."""
        misfit = self._model.misfit
        hints = self._hints if misfit.is_decided and self._forms else []
        judged = [self._nearest(_points(misfit, hint.cells), self._forms) for hint in hints]
        for form in sorted(self._forms, key=_strength)[:_MOST_TRIED]:
            if form not in judged and (self._may_vanish or len(self._forms) > 1):
                self._offer([form], self._fitter.run(self._setting([form]), []))

    def _nearest(self, points: np.ndarray, forms: list[_Form]) -> _Form:
        """Return the form that most of some points are nearest to."""
        gaps = [KDTree(self._points_of(form)).query(points)[0] for form in forms]
        return forms[np.bincount(np.argmin(gaps, axis=0)).argmax()]

    def _points_of(self, form: _Form) -> np.ndarray:
        if isinstance(form.of, Body):
            return _points(self._model.misfit, form.of.cells)
        return form.of.linear.dipoles[:, :3]

    def _form_of(self, body: Body, drilled: dict[int, np.ndarray]) -> _Form:
        model, inside = self._model, drilled[body.label]
        if (shape := model.misfit.state.bodies[body.label].shape) is None:
            return _Form(body, model.effect([body]), model.deformations(body, 2), inside)
        member = self._fitter.ready(Member(shape, body.label))
        return _Form(member, member.effect, member.modes, inside)


def _beads(misfit: Misfit, bodies: list[Body]) -> list[Body]:
    """Return the connected parts of some bodies, largest first."""
    parts, found = separate(misfit.grid, misfit.state.level_set, misfit.map.width), []
    for body in bodies:
        shares = ((part, np.isin(part.cells, body.cells)) for part in parts)
        found += [Body(p.cells[own], p.filled[own], body.label) for p, own in shares if own.any()]
    return sorted(found, key=lambda bead: -bead.volume)


def _stoutness(fitter: ShapeFit, pieces: list[Body]) -> float:
    """Return the pieces' thickness over their lesser extent, as a geometric mean by volume."""
    sizes = [plate_like(fitter, piece).geometry.size for piece in pieces]
    ratios = np.log([thickness / min(length, width) for length, width, thickness in sizes])
    return float(np.exp(np.average(ratios, weights=[p.volume for p in pieces]))) if pieces else 0.0


def _is_sheet(form: _Form) -> bool:
    return isinstance(form.of, Member) and isinstance(form.of.shape, Sheet)


def _is_sheet_in_disguise(shape: Shape) -> bool:
    """Return whether a prism is as thin as a sheet. Only a sheet is treated as one later."""
    if not isinstance(shape, Solid) or shape.family.round:
        return False
    least, middle, _ = np.sort(shape.geometry.axes()[1])
    return bool(least < THIN * middle)


def _strength(part: _Form | Member) -> float:
    return float(np.linalg.norm(part.effect))


def _ranked(fits: list[Fit]) -> list[Fit]:
    return sorted(fits, key=lambda fit: fit.score)


def _inside(forms: list[_Form]) -> np.ndarray:
    return np.vstack([np.zeros((0, 3)), *(form.inside for form in forms)])


def _points(misfit: Misfit, cells: np.ndarray) -> np.ndarray:
    return misfit.grid.centres(cells[:: 1 + len(cells) // 300])


def groups_of(misfit: Misfit, bodies: list[Body], hints: list[Body]) -> list[list[Body]]:
    """Return the groups of neighbours of one rock. A hint has that of the body nearest it."""
    parts, stations = bodies + hints, KDTree(misfit.places)
    points = [_points(misfit, part.cells) for part in parts]
    trees, far = list(map(KDTree, points)), [np.median(stations.query(at)[0]) for at in points]
    rocks = [(r.rock, r.susceptibility) for r in (record_of(misfit, b.label) for b in parts)]
    for k in range(len(bodies), len(parts)) if bodies else ():
        rocks[k] = rocks[
            np.argmin([np.median(t.query(points[k])[0]) for t in trees[: len(bodies)]])
        ]
    links = np.zeros((len(parts),) * 2, bool)
    for i, j in zip(*np.triu_indices(len(parts), 1), strict=True):
        if rocks[i] == rocks[j]:
            reach = _LINK * (far[i] + far[j]) / 2
            links[i, j] = trees[i].query(points[j], distance_upper_bound=reach)[0].min() < reach
    count, numbers = connected_components(links, directed=False)
    return [[parts[k] for k in np.flatnonzero(numbers == n)] for n in range(count)]
