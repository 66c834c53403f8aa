"""Adding and removing whole bodies, which moving a surface cannot do."""

import numpy as np
from scipy import ndimage

from ..._basics.checks import check_count, check_positive
from ..._fitting.jacobian import Jacobian
from ..._fitting.patches import Allowance, PatchModel, is_compact
from ..._numerics.levelset.bodies import Body
from .base import LevelSetDirective, Turn, acts_at

_MOST_SEEDS = 400  # candidates a round


@acts_at(Turn.SEED)
class SeedBodies(LevelSetDirective):
    """Starts new bodies where the residual asks for one, away from any surface.

    Parameters
    ----------
    significance : float, optional
        By how many noise variances a seed must lower the misfit.
    every : int, optional
        Epochs between looks.
    """

    def __init__(self, significance: float = 20.0, every: int = 4) -> None:
        super().__init__()
        self.significance = check_positive("significance", significance)
        self.every = check_count("every", every)

    def open(self) -> None:
        """Note how the run starts."""
        self.memory["tried"] = np.zeros(0, int)

    def endIter(self) -> None:
        """Look for missing bodies."""
        opt = self.opt
        if opt.iter % self.every or self._is_last or opt.iter > 0.75 * opt.maxIter:
            return
        misfit, grid = self._misfit, self.opt.misfit.grid
        jacobian = Jacobian(misfit)
        residual = jacobian.project(misfit.residual)
        cells, pull = self._candidates(jacobian, residual)
        if not len(cells):
            return
        volumes = pull / jacobian.squares(cells)
        chosen = self._distinct(cells, volumes * pull, misfit.noise(residual).white)
        if not len(chosen):
            return
        cells, volumes, gains = cells[chosen], volumes[chosen], (volumes * pull)[chosen]
        # Noise is judged on what the seeds leave, as they may be most of the residual.
        change = jacobian.times(cells, volumes)
        scale = min(1.0, -(residual @ change) / (change @ change))
        variance = misfit.noise(residual + scale * change).variance
        volumes = scale * volumes
        if is_compact(bodies := misfit.bodies()):
            # What the present bodies can explain by deforming needs no new one.
            model = PatchModel(jacobian, np.concatenate([cells, *(body.cells for body in bodies)]))
            allow = Allowance(
                [model.deformations(body, 3) for body in bodies], len(model.residual), variance
            )
            columns = allow(model.times(cells, np.eye(len(cells))))
            pull = np.maximum(-allow(model.residual) @ columns, 0)
            wanted = pull / np.sum(columns**2, axis=0)
            volumes, gains = np.maximum(volumes, np.minimum(wanted, 8)), variance * wanted * pull
        chosen = np.flatnonzero((gains > self.significance * variance) & (volumes > 0.5))
        if not len(chosen):
            return
        phi = grid.to_array(opt.xc, -grid.limit)
        for cell, volume in zip(cells[chosen], volumes[chosen], strict=True):
            _add_ball(
                phi, grid.indices[cell], grid.size * np.cbrt(3 * volume / (4 * np.pi)), grid.spacing
            )
        self.memory["tried"] = np.r_[self.memory["tried"], cells[chosen]]
        self._go_on_from(grid.to_vector(phi, -grid.limit))

    def _candidates(
        self, jacobian: Jacobian, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that locally match the residual best, and the descent there."""
        misfit, grid = self._misfit, self.opt.misfit.grid
        lattice = grid.numbers[::2, ::2, ::-2]
        cells = np.sort(lattice[lattice >= 0])
        pull = np.zeros(grid.n_cells)
        pull[cells] = -jacobian.transposed(residual, cells)
        score = np.where(lattice >= 0, (pull / misfit.sensitivity)[lattice], 0)
        peaks = lattice[(score > 0) & (score == ndimage.maximum_filter(score, 3))]
        peaks = peaks[self.opt.xc[peaks] < -1.5 * grid.spacing.max()]
        peaks = np.setdiff1d(peaks, np.r_[self.memory["tried"], self.state.outside])
        best = np.sort(peaks[np.argsort(-(pull / misfit.sensitivity)[peaks])[:_MOST_SEEDS]])
        return best, pull[best]

    def _distinct(self, cells: np.ndarray, gains: np.ndarray, variance: float) -> np.ndarray:
        """Return the places of the seeds worth having that lie apart from any better one."""
        points = self.opt.misfit.grid.centres(cells)
        chosen: list[int] = []
        apart = 6 * self.opt.misfit.grid.spacing.max()
        for place in np.argsort(-gains):
            distances = np.linalg.norm(points[chosen] - points[place], axis=1)
            if gains[place] > self.significance * variance and np.all(distances > apart):
                chosen.append(place)
        return np.sort(np.array(chosen, int))


def _add_ball(phi: np.ndarray, centre: np.ndarray, radius: float, spacing: np.ndarray) -> None:
    reach = np.ceil(radius / spacing).astype(int) + 1
    box = tuple(
        map(slice, np.maximum(centre - reach, 0), np.minimum(centre + reach + 1, phi.shape))
    )
    x, y, z = ((at - c) * h for at, c, h in zip(np.ogrid[box], centre, spacing, strict=True))
    phi[box] = np.maximum(phi[box], radius - np.sqrt(x**2 + y**2 + z**2))


@acts_at(Turn.REMOVE)
class RemoveSpecks(LevelSetDirective):
    """Removes small bodies that the data do not need.

    A speck goes if the misfit would hardly rise without it, once the larger bodies have deformed
    to make up for it. A body that a drill hole passes through stays.

    Parameters
    ----------
    significance : float, optional
        By how many noise variances a body must lower the misfit to stay.
    every : int, optional
        Epochs between looks.
    """

    def __init__(self, significance: float = 20.0, every: int = 4) -> None:
        super().__init__()
        self.significance = check_positive("significance", significance)
        self.every = check_count("every", every)

    def endIter(self) -> None:
        """Test the small bodies, smallest first."""
        opt, misfit = self.opt, self._misfit
        if opt.iter % self.every or self._is_last:
            return
        bodies = misfit.bodies()
        specks = [
            body
            for body in reversed(bodies[1:])
            if not np.isin(body.cells, self.state.inside).any()
        ]
        if not specks:
            return
        needless = self._needless(bodies, specks) if is_compact(bodies) else self._idle(specks)
        if needless:
            phi = opt.xc.copy()
            phi[np.concatenate([body.cells for body in needless])] = -misfit.grid.limit
            self._go_on_from(phi)

    def _needless(self, bodies: list[Body], specks: list[Body]) -> list[Body]:
        """Return the specks that the larger bodies can stand in for."""
        model = PatchModel(Jacobian(self._misfit), np.concatenate([b.cells for b in bodies]))
        modes = [model.deformations(body, 3) for body in bodies]
        residual, needless = model.residual, []
        for speck in specks:
            allow = Allowance(modes[: bodies.index(speck)], len(residual), model.variance)
            without = residual - model.effect([speck])
            if np.sum(allow(without) ** 2) - np.sum(allow(residual) ** 2) < self.significance:
                needless.append(speck)
                residual = without
        return needless

    def _idle(self, specks: list[Body]) -> list[Body]:
        """Return the specks that explain next to nothing, with everything else held."""
        misfit, jacobian = self._misfit, Jacobian(self._misfit)
        specks = [speck for speck in specks if speck.volume < 27]
        if not specks:
            return []
        cells = np.sort(np.concatenate([speck.cells for speck in specks]))
        pull, length = np.zeros((2, misfit.grid.n_cells))
        pull[cells] = jacobian.transposed(misfit.residual, cells)
        length[cells] = jacobian.rough_lengths(cells)
        least = self.significance * misfit.noise(misfit.residual).variance
        return [
            speck
            for speck in specks
            if (speck.filled @ length[speck.cells]) ** 2 - 2 * speck.filled @ pull[speck.cells]
            < least
        ]
