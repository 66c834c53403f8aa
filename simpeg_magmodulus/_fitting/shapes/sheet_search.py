"""Finding the sheets that a group of free forms stands for: plates first, then bent and joined.

Growing one bent sheet at a time fails, because the first bends to explain its neighbours.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import cast

import numpy as np

from ..._numerics.levelset.bodies import Body
from ..._numerics.shapes.block import unit
from ..._numerics.shapes.sheets import Sheet
from .fit import PRESENCE, Fit, Member, Setting, ShapeFit

_MOST_PLATES = 10
_ROUNDS, _PLATES_A_ROUND = 4, 2  # plates are joined and bent after every few
_NEEDED = 100  # a member that saves this much misfit for each parameter is not tried for removal
# Two parallel dykes fit as well if they are joined far down, where the data see nothing. So a
# turn of over 145° must come within twice the sheets' least distance from the stations.
_HAIRPIN, _BLIND = -0.82, 2.0
_JOIN_ODDS = 10.0  # where the data cannot tell, two plates are more likely than a twisted sheet
_SHELL_ODDS = 100.0  # curled sheets can mimic any thick body, so they must beat it decisively
_PROBES = 150  # cells of the free forms at which a new plate is considered
_GLANCE, _LOOK = 6, 25  # iterations to rank a trial, and to finish the best
_FEW = 6  # so few bodies may each be a plate of their own
_STOUT = 1.8  # cells from a thick body's core to its surface
_BLOCKY = 0.5  # a body whose plate is this share of its length or width thick is no sheet
_SEED = np.array([3.0, 2.5])  # a new plate's length and width, in distances from the stations
_LATTICE = 15  # points along each side of a sheet, to join or bend it
_GAP = 2.5  # edges are tried as one if they come within this many distances from the stations


def find_sheets(fitter: ShapeFit, setting: Setting, bodies: list[Body]) -> Fit:
    """Return the most probable plates and bent sheets that cancel a setting's residual."""
    return _Search(fitter, setting, bodies).run()


def are_stout(fitter: ShapeFit, bodies: list[Body]) -> bool:
    """Return whether the free forms are few and thick: they may be a plate, but are no fold."""
    phi = fitter.model.misfit.state.level_set
    cores = [phi[body.cells].max() for body in bodies if body.label]
    return 0 < len(cores) <= _FEW // 2 and min(cores) > _STOUT * fitter.grid.size


def _sheet(member: Member) -> Sheet:
    return cast(Sheet, member.shape)


class _Search:
    def __init__(self, fitter: ShapeFit, setting: Setting, bodies: list[Body]) -> None:
        self.fitter, self.setting, self.bodies = fitter, setting, bodies
        self.cell = fitter.grid.size
        cells = np.concatenate([body.cells for body in bodies])
        self.owners = np.concatenate([np.full(len(b.cells), k) for k, b in enumerate(bodies)])
        self.label = max(bodies, key=lambda body: (body.label > 0, body.volume)).label
        self.filled = np.concatenate([body.filled for body in bodies])
        self.points = fitter.grid.centres(cells)
        self.far = fitter.distance(self.points)
        seen = self.filled / self.far**2
        self.probes = np.unique(
            np.searchsorted(np.cumsum(seen), (np.arange(_PROBES) + 0.5) / _PROBES * seen.sum())
        )
        self.columns = setting.allow(fitter.model.project(fitter.model.columns(cells[self.probes])))

    def run(self) -> Fit:
        """Add and split plates, then join and bend them, while the evidence grows."""
        starts = [[plate] for plate in (*self._wholes(), *self._seeds(self._fit([])))]
        if 1 < len(self.bodies) <= _FEW:
            starts.append([self._plate_of(k) for k in range(len(self.bodies))])
        best = self._pruned(self._best(starts))
        sizes = np.array([_sheet(member).geometry.size for member in best.members])
        blocky = sizes[:, 2] > _BLOCKY * sizes[:, :2].min(axis=1)
        if are_stout(self.fitter, self.bodies) or (
            blocky.all() and len(best.members) == len(self.bodies)
        ):
            return best
        developed = self._developed(best)
        if best.members[0].shape.is_thin:
            # Each added plate is pulled into the drilled ore too, where they may then overlap.
            crowded = len(self.setting.inside) and not self._allowed(developed)
            return self._bent(best) if crowded else developed
        thick = self._bent(best)  # a pipe or a stock
        better = self._allowed(developed) and developed.score < thick.score - _SHELL_ODDS
        return developed if better else thick

    def _allowed(self, fit: Fit) -> bool:
        return self.fitter.limits.allow([m.shape for m in fit.members], self.setting.inside)

    def _developed(self, fit: Fit) -> Fit:
        """Return the fit after rounds of adding plates, and of joining and bending them."""
        most, growing = min(_MOST_PLATES, len(self.bodies) + 2), True
        for _ in range(_ROUNDS):
            for _ in range(_PLATES_A_ROUND):
                if growing:
                    fit, growing = self._grown(fit, most)
            fit = self._pruned(self._bent(self._joined(fit)))
            if growing:
                fit, growing = self._grown(fit, most)
            if not growing:
                break
        return self._flattened(self._joined(fit) if growing else fit)

    def _grown(self, fit: Fit, most: int) -> tuple[Fit, bool]:
        """Return the fit with one more plate and True, if that raises the evidence."""
        if len(fit.members) >= most:
            return fit, False
        added = [[*fit.members, plate] for plate in self._seeds(fit)]
        found = self._best([*added, *self._splits(fit)])
        if found.score < fit.score:
            found = self._pruned(found)
        return (found, True) if found.score < fit.score - PRESENCE else (fit, False)

    def _fit(self, members: list[Member], iterations: int = _LOOK) -> Fit:
        return self.fitter.run(self.setting, members, iterations)

    def _best(self, trials: list[list[Member]]) -> Fit:
        glances = [self._fit(members, _GLANCE) for members in trials]
        members = min(glances, key=lambda fit: fit.score).members
        return self._fit([m if m.shape.is_bent else self._plain(m) for m in members])

    def _plain(self, member: Member) -> Member:
        return Member(_sheet(member).flattened(), member.label)

    def _plate(self, weights: np.ndarray, dip: float | None, size: np.ndarray | None) -> Member:
        """Return a plate through weighted cells, of this dip and size or else of theirs."""
        centre = np.average(self.points, axis=0, weights=weights)
        covariance = np.cov(self.points.T, aweights=weights, ddof=0) + np.eye(3) * self.cell**2 / 12
        variances, axes = np.linalg.eigh(covariance[:2, :2])
        along = np.r_[axes[:, 1], 0]
        right = np.cross(along, [0, 0, 1])
        if dip is None or size is None:
            section = np.array([right, [0, 0, -1]])
            spreads, turned = np.linalg.eigh(section @ covariance @ section.T)
            down = turned[:, 1] @ section * np.sqrt(12 * spreads[1]) * np.copysign(1, turned[1, 1])
            along, top = along * np.sqrt(12 * variances[1]), centre - down / 2
        else:
            down = size[1] * (np.cos(dip) * right - [0, 0, np.sin(dip)])
            along, top = size[0] * along, centre
        top[2] = min(top[2], self.fitter.limits.ground(top[None])[0])
        volume = self.filled @ (weights > 0) * self.cell**3
        thickness = volume / np.linalg.norm(np.cross(along, down))
        label = self.bodies[np.bincount(self.owners, weights).argmax()].label or self.label
        return Member(Sheet.plate(top, along, down, thickness, self.cell), label)

    def _plate_of(self, owner: int) -> Member:
        """Return a plate with the moments of one body."""
        return self._plate(self.filled * (self.owners == owner), None, None)

    def _wholes(self) -> list[Member]:
        """Return plates for the whole group: one with its moments, one under its shallow part."""
        whole = self._plate(self.filled, None, None)
        size = _sheet(whole).geometry.size
        return [whole, self._plate(self.filled / self.far**4, np.pi / 2, size)]

    def _seeds(self, fit: Fit) -> list[Member]:
        """Return plates for the cell that best matches what a fit leaves: small, and its body's."""
        allow = self.setting.allow
        residual = allow(self.setting.rest + sum(member.effect for member in fit.members))
        match = -residual @ self.columns / np.linalg.norm(self.columns, axis=0)
        probe = self.probes[np.argmax(match / np.sqrt(self.far[self.probes]))]
        far, place = self.far[probe], self.points[probe]
        apart = np.sum((self.points - place) ** 2, axis=1) / (2 * far) ** 2
        weights = self.filled / self.far**2 * np.exp(-apart / 2)
        plate = self._plate(weights, np.pi / 2, far * _SEED)
        parameters = plate.shape.parameters.copy()
        parameters[:3], parameters[9] = place, np.log(self.cell / 2)
        effect = allow(
            self.fitter.ready(Member(Sheet(parameters.copy(), self.cell), plate.label)).effect
        )
        parameters[9] += np.log(np.clip(-residual @ effect / (effect @ effect), 0.05, 4))
        plate = Member(Sheet(parameters, self.cell), plate.label)
        return [plate, self._plate_of(self.owners[probe])] if len(self.bodies) > 1 else [plate]

    def _splits(self, fit: Fit) -> Iterator[list[Member]]:
        """Yield the fit with its worst plate cut in two: end to end, and side by side."""
        allow = self.setting.allow
        residual = allow(self.setting.rest + sum(member.effect for member in fit.members))
        plates = [member for member in fit.members if not member.shape.is_bent]
        if not plates:
            return
        effects = [allow(member.effect) ** 2 for member in plates]
        worst = plates[np.argmax([e @ residual**2 / e.sum() for e in effects])]
        others = [member for member in fit.members if member is not worst]
        top, along, down = _sheet(worst).geometry.locals(np.array([[0.5, 0]]))[0, :, :3]
        thickness = _sheet(worst).geometry.size[2]
        aside = np.cross(along, [0, 0, 1]) / np.hypot(*along[:2]) * self.fitter.distance(top[None])
        steep = np.array([0, 0, -np.linalg.norm(down) / 2])
        for halves in (
            [(top + side * along / 4, along / 2, down, thickness) for side in (-1, 1)],
            [
                (top + side * aside / 2, along, down / 2 + steep + side * aside, thickness / 2)
                for side in (-1, 1)
            ],
        ):
            yield others + [Member(Sheet.plate(*half, self.cell), worst.label) for half in halves]

    def _pruned(self, fit: Fit) -> Fit:
        """Drop members while that raises the evidence."""
        while len(fit.members) > 1:
            weakest = min(fit.members, key=lambda member: self._loss(fit, member))
            if self._loss(fit, weakest) > _NEEDED * len(weakest.shape.parameters):
                break
            found = self._fit([m for m in fit.members if m is not weakest], 2 * _GLANCE)
            if found.score > fit.score:
                break
            fit = self._fit(found.members)
        return fit

    def _loss(self, fit: Fit, member: Member) -> float:
        """Return the misfit that a member saves, to first order, if the others make up for it."""
        allow = self.setting.allow
        modes = allow(np.hstack([other.modes for other in fit.members if other is not member]))
        effect = allow(member.effect)
        pull = effect @ modes
        return effect @ effect - pull @ np.linalg.solve(modes.T @ modes + np.eye(len(pull)), pull)

    def _flattened(self, fit: Fit) -> Fit:
        """Straighten the sheets that bent only for want of a neighbour."""
        for k in range(len(fit.members) if len(fit.members) > 1 else 0):
            if (member := fit.members[k]).shape.is_bent:
                others = fit.members[:k], fit.members[k + 1 :]
                found = self._fit([*others[0], self._plain(member), *others[1]], _GLANCE)
                fit = min(fit, found, key=lambda fit: fit.score)
        return fit

    def _joined(self, fit: Fit) -> Fit:
        """Make one bent sheet of two whose edges meet, while that raises the evidence."""
        refused = 0
        while len(joins := self._joins(fit)) > refused < 3:
            pair, points = joins[refused]
            others = [member for member in fit.members if member not in pair]
            found = self._fit([Member(Sheet.through(points, self.cell), pair[0].label), *others])
            fit, refused = (
                (found, 0) if found.score < fit.score - _JOIN_ODDS else (fit, refused + 1)
            )
        return fit

    def _joins(self, fit: Fit) -> list[tuple[tuple[Member, Member], np.ndarray]]:
        """Return pairs of members and a lattice over both, the closest edges first."""
        joins = []
        lattices = {member: _sheet(member).lattice(_LATTICE, _LATTICE) for member in fit.members}
        for pair in combinations(fit.members, 2):
            ways, nearest = [], min(member.linear.reach.min() for member in pair)
            for axis, flip_first, flip_second, turn in product(range(2), *[(1, -1)] * 3):
                first, second = (np.moveaxis(lattices[member], axis, 0) for member in pair)
                first, second = first[::flip_first], second[::flip_second, ::turn]
                ends = first[-1, :, :3], second[0, :, :3]
                far = self.fitter.distance((ends[0] + ends[1]) / 2)
                gaps = np.linalg.norm(ends[0] - ends[1], axis=1) / far
                both = np.moveaxis(np.concatenate([first[:-1], second[1:]]), 0, axis)
                if both[:, 0, 2].mean() < both[:, -1, 2].mean():
                    both = both[:, ::-1]
                leaving, entering = (
                    unit(np.mean(a[-1] - a[0], axis=0)[:3]) for a in (first, second)
                )
                blind = leaving @ entering < _HAIRPIN and far.min() > _BLIND * nearest
                ways.append((np.inf if blind else np.average(gaps, weights=far**-2), both))
            gap, both = min(ways, key=lambda way: way[0])
            if gap < _GAP:
                joins.append((gap, (pair, both)))
        return [join for _, join in sorted(joins, key=lambda join: join[0])]

    def _bent(self, fit: Fit) -> Fit:
        """Let each plate bend, if that raises the evidence."""
        for k in range(len(fit.members)):
            member = fit.members[k]
            if not _sheet(member).is_bent:
                bent = Sheet.through(_sheet(member).lattice(_LATTICE, _LATTICE), self.cell)
                found = self._fit(
                    [*fit.members[:k], Member(bent, member.label), *fit.members[k + 1 :]]
                )
                fit = min(fit, found, key=lambda fit: fit.score)
        return fit
