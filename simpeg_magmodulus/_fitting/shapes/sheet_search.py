"""Finding the sheets that a group of free forms stands for: plates first, then bent and joined.

Growing one bent sheet at a time fails, because the first bends to explain its neighbours.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import cast

import numpy as np

from ..._numerics.levelset.bodies import Body
from ..._numerics.shapes.sheets import Sheet
from .fit import PRESENCE, Fit, Member, Setting, ShapeFit

# These shape the proposals and limit the work. The score decides.
_MOST_PLATES = 10
_ROUNDS, _PLATES_A_ROUND = 4, 2  # plates are joined and bent after every few
_NEEDED = 100  # a member that saves this much misfit for each parameter is not tried for removal
_PROBES = 150  # cells of the free forms at which a new plate is considered
# Iterations to rank a trial, and to finish the best. Two plates gain more slowly than one slab.
_GLANCE, _LOOK = 12, 25
FEW = 6  # so few bodies may each be a plate of their own
_SEED = np.array([3.0, 2.5])  # a new plate's length and width, in distances from the stations
_LATTICE = 15  # points along each side of a sheet, to join or bend it
_GAP = 2.5  # edges are tried as one if they come within this many distances from the stations


def find_sheets(fitter: ShapeFit, setting: Setting, bodies: list[Body], room: float) -> Fit:
    """Return the most probable plates and bent sheets that cancel a setting's residual.

    A thick slab is pursued only for many beads. Sheets are of no use if their price is over `room`.
    """
    return _Search(fitter, setting, bodies).run(room)


def grow_sheets(
    fitter: ShapeFit, setting: Setting, bodies: list[Body], sheets: list[Member]
) -> Fit:
    """Return the most probable sheets that these can become, with new plates among `bodies`."""
    return _Search(fitter, setting, bodies).developed(fitter.run(setting, sheets, _LOOK))


def plate_like(fitter: ShapeFit, body: Body) -> Sheet:
    """Return a plate with a body's moments."""
    return plate_through(fitter, fitter.grid.centres(body.cells), body.filled, body.volume)


def plate_through(
    fitter: ShapeFit,
    points: np.ndarray,
    weights: np.ndarray,
    volume: float,
    size: np.ndarray | None = None,
) -> Sheet:
    """Return a plate of so many cells through weighted points: like them, or upright of a size."""
    centre, cell = np.average(points, axis=0, weights=weights), fitter.grid.size
    covariance = np.cov(points.T, aweights=weights, ddof=0) + np.eye(3) * cell**2 / 12
    variances, axes = np.linalg.eigh(covariance[:2, :2])
    along = np.r_[axes[:, 1], 0]
    if size is None:
        section = np.array([np.cross(along, [0, 0, 1]), [0, 0, -1]])
        spreads, turned = np.linalg.eigh(section @ covariance @ section.T)
        down = turned[:, 1] @ section * np.sqrt(12 * spreads[1]) * np.copysign(1, turned[1, 1])
        along, top = along * np.sqrt(12 * variances[1]), centre - down / 2
    else:
        along, down, top = size[0] * along, np.array([0, 0, -size[1]]), centre
    top[2] = min(top[2], fitter.limits.ground(top[None])[0])
    thickness = volume * cell**3 / np.linalg.norm(np.cross(along, down))
    return Sheet.plate(top, along, down, thickness, cell)


def _sheet(member: Member) -> Sheet:
    return cast(Sheet, member.shape)


def _has_sheet(members: list[Member]) -> bool:
    """Return whether most of the members' area is that of sheets, and not of thick slabs."""
    areas = [_sheet(member).geometry.size[:2].prod() for member in members]
    return bool(np.average([member.shape.is_thin for member in members], weights=areas) > 0.5)


class _Search:
    def __init__(self, fitter: ShapeFit, setting: Setting, bodies: list[Body]) -> None:
        self.fitter, self.setting, self.bodies = fitter, setting, bodies
        self.cell = fitter.grid.size
        cells = np.concatenate([body.cells for body in bodies])
        self.owners = np.concatenate([np.full(len(b.cells), k) for k, b in enumerate(bodies)])
        self.filled = np.concatenate([body.filled for body in bodies])
        self.points = fitter.grid.centres(cells)
        self.far = fitter.distance(self.points)
        seen = self.filled / self.far**2
        self.probes = np.unique(
            np.searchsorted(np.cumsum(seen), (np.arange(_PROBES) + 0.5) / _PROBES * seen.sum())
        )
        self.columns = setting.allow(fitter.model.project(fitter.model.columns(cells[self.probes])))

    def run(self, room: float) -> Fit:
        """Add and split plates, then join and bend them, while the evidence grows."""
        starts = [[plate] for plate in self._wholes()]
        if 1 < len(self.bodies) <= FEW:
            starts.append([self._plate_of(k) for k in range(len(self.bodies))])
        beads = np.bincount(self.owners, self.filled).max() < self.filled.sum() / 3
        if not (starts := [members for members in starts if beads or _has_sheet(members)]):
            return self._fit([])
        best = self._pruned(self._best(starts + [[one] for one in self._seeds(self._fit([]))]))
        # Plates may yet be joined, which can halve their price.
        dear = (best.score - best.misfit) / min(len(best.members), 2) + PRESENCE > room
        if dear or not (beads or _has_sheet(best.members)):
            return best
        developed = self.developed(best)
        shapes = [member.shape for member in developed.members]
        return (
            developed if self.fitter.limits.allow(shapes, self.setting.inside) else self._bent(best)
        )

    def developed(self, fit: Fit) -> Fit:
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
        return (found, True) if found.score < fit.score else (fit, False)

    def _fit(self, members: list[Member], iterations: int = _LOOK) -> Fit:
        return self.fitter.run(self.setting, members, iterations)

    def _best(self, trials: list[list[Member]]) -> Fit:
        glances = [self._fit(members, _GLANCE) for members in trials]
        members = min(glances, key=lambda fit: fit.score).members
        return self._fit([m if m.shape.is_bent else self._plain(m) for m in members])

    def _plain(self, member: Member) -> Member:
        return Member(_sheet(member).flattened(), member.label)

    def _plate(self, weights: np.ndarray, size: np.ndarray | None = None) -> Member:
        label = self.bodies[np.bincount(self.owners, weights).argmax()].label
        volume = self.filled @ (weights > 0)
        return Member(plate_through(self.fitter, self.points, weights, volume, size), label)

    def _plate_of(self, owner: int) -> Member:
        """Return a plate with the moments of one body."""
        return self._plate(self.filled * (self.owners == owner))

    def _wholes(self) -> list[Member]:
        """Return plates for the whole group: one with its moments, and two under its shallow part.

        A free form holds only the top of a deep dyke, so the last reaches as deep as sheets do.
        """
        whole = self._plate(self.filled)
        upright = self._plate(self.filled / self.far**4, _sheet(whole).geometry.size)
        deep = _sheet(upright).deepened()
        return [whole, upright] + [Member(deep, upright.label)] * (deep is not upright.shape)

    def _seeds(self, fit: Fit) -> list[Member]:
        """Return plates for the cell that best matches what a fit leaves: small, and its body's."""
        allow = self.setting.allow
        residual = allow(self.setting.rest + sum(member.effect for member in fit.members))
        match = -residual @ self.columns / np.linalg.norm(self.columns, axis=0)
        probe = self.probes[np.argmax(match / np.sqrt(self.far[self.probes]))]
        far, place = self.far[probe], self.points[probe]
        apart = np.sum((self.points - place) ** 2, axis=1) / (2 * far) ** 2
        weights = self.filled / self.far**2 * np.exp(-apart / 2)
        plate = self._plate(weights, far * _SEED)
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
            found = self._fit([m for m in fit.members if m is not weakest])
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
            fit, refused = (found, 0) if found.score < fit.score else (fit, refused + 1)
        return fit

    def _joins(self, fit: Fit) -> list[tuple[tuple[Member, Member], np.ndarray]]:
        """Return pairs of members and a lattice over both, the closest edges first."""
        joins = []
        lattices = {member: _sheet(member).lattice(_LATTICE, _LATTICE) for member in fit.members}
        for pair in combinations(fit.members, 2):
            ways = []
            for axis, flip_first, flip_second, turn in product(range(2), *[(1, -1)] * 3):
                first, second = (np.moveaxis(lattices[member], axis, 0) for member in pair)
                first, second = first[::flip_first], second[::flip_second, ::turn]
                ends = first[-1, :, :3], second[0, :, :3]
                far = self.fitter.distance((ends[0] + ends[1]) / 2)
                gaps = np.linalg.norm(ends[0] - ends[1], axis=1) / far
                both = np.moveaxis(np.concatenate([first[:-1], second[1:]]), 0, axis)
                if both[:, 0, 2].mean() < both[:, -1, 2].mean():
                    both = both[:, ::-1]
                ways.append((np.average(gaps, weights=far**-2), both))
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
