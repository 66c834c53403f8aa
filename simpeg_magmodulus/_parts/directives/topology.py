"""Adding and removing whole bodies, which moving a surface cannot do."""

import numpy as np
from scipy import ndimage

from ..._basics.checks import check_count, check_positive
from ..._fitting.jacobian import Jacobian
from ..._fitting.patches import Discount, PatchModel, is_compact
from ..._fitting.significance import DEGREE, least_gain, needed, weigh
from .base import LevelSetDirective, Turn, acts_at

_MOST_SEEDS = 400  # candidates a round
_SEED_SHARE = 0.7  # of the gain that a body needs against a background: a seed is only a ball
_CLEAR, _APART = 1.5, 6  # cells from a surface, and between seeds
_LEAST_SEED, _SAFE_SEED = 0.5, 8  # cells: less holds no cell's centre, and more may overshoot
# Bodies that were fitted without the background need only this share of the gain at first, and
# all of it after so many epochs.
_FIRST_SHARE, _GRACE = 0.3, 12
_SEEDING = 0.75  # share of the epochs in which a seed still has time to grow


@acts_at(Turn.SEED)
class SeedBodies(LevelSetDirective):
    """Starts new bodies where the residual asks for one, away from any surface.

    Parameters
    ----------
    significance : float, optional
        By how many noise variances a seed must lower the misfit.
    every : int, optional
        Epochs between looks.

    Examples
    --------
    >>> astray = 30 - np.linalg.norm(mesh.cell_centers - (-160, -160, -210), axis=1)
    >>> level_set = BaseInversion(problem, [mm.SeedBodies(every=1)]).run(astray)
    >>> mm.synthetic.overlap(level_set, true) > 0.5
    True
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
        if opt.iter % self.every or self._is_last or opt.iter > _SEEDING * opt.maxIter:
            return
        misfit, grid = self._misfit, self.opt.misfit.grid
        if misfit.background_age > _GRACE:
            return  # a background always has one more patch to offer
        jacobian = Jacobian(misfit)
        residual = jacobian.project(misfit.residual)
        cells, descent = self._candidates(jacobian, residual)
        if not len(cells):
            return
        volumes = descent / jacobian.squares(cells)
        chosen = self._distinct(cells, volumes * descent, misfit.noise(residual).white)
        if not len(chosen):
            return
        cells, volumes, gains = cells[chosen], volumes[chosen], (volumes * descent)[chosen]
        # Noise is judged on what the seeds leave, as they may be most of the residual.
        change = jacobian.times(cells, volumes)
        scale = min(1.0, -(residual @ change) / (change @ change))
        variance = misfit.noise(residual + scale * change).variance
        volumes = scale * volumes
        if is_compact(bodies := misfit.bodies()):
            # What the present bodies can explain by deforming needs no new one.
            model = PatchModel(jacobian, np.concatenate([cells, *(body.cells for body in bodies)]))
            allow = Discount(
                [model.deformations(body, DEGREE) for body in bodies], len(model.residual), variance
            )
            columns = allow(model.times(cells, np.eye(len(cells))))
            descent = np.maximum(-allow(model.residual) @ columns, 0)
            wanted = descent / np.sum(columns**2, axis=0)
            volumes, gains = (
                np.maximum(volumes, np.minimum(wanted, _SAFE_SEED)),
                variance * wanted * descent,
            )
        chosen = np.flatnonzero((gains > self._least * variance) & (volumes > _LEAST_SEED))
        if not len(chosen):
            return
        phi = grid.to_array(opt.xc, -grid.limit)
        for cell, volume in zip(cells[chosen], volumes[chosen], strict=True):
            _add_ball(
                phi, grid.indices[cell], grid.size * np.cbrt(3 * volume / (4 * np.pi)), grid.spacing
            )
        self.memory["tried"] = np.r_[self.memory["tried"], cells[chosen]]
        self._go_on_from(grid.to_vector(phi, -grid.limit))

    @property
    def _least(self) -> float:
        return _SEED_SHARE * least_gain(self.opt.misfit, self.significance / _SEED_SHARE)

    def _candidates(
        self, jacobian: Jacobian, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that locally match the residual best, and the descent there."""
        grid = self.opt.misfit.grid
        lattice = grid.numbers[::2, ::2, ::-2]
        cells = np.sort(lattice[lattice >= 0])
        descent = np.zeros(grid.n_cells)
        descent[cells] = -jacobian.transposed(residual, cells)
        match = np.zeros(grid.n_cells)
        match[cells] = descent[cells] / jacobian.rough_lengths(cells)
        score = np.where(lattice >= 0, match[lattice], 0)
        peaks = lattice[(score > 0) & (score == ndimage.maximum_filter(score, 3))]
        peaks = peaks[self.opt.xc[peaks] < -_CLEAR * grid.spacing.max()]
        peaks = np.setdiff1d(peaks, np.r_[self.memory["tried"], self.state.outside])
        best = np.sort(peaks[np.argsort(-match[peaks])[:_MOST_SEEDS]])
        return best, descent[best]

    def _distinct(self, cells: np.ndarray, gains: np.ndarray, variance: float) -> np.ndarray:
        """Return the places of the seeds worth having that lie apart from any better one."""
        points = self.opt.misfit.grid.centres(cells)
        chosen: list[int] = []
        apart = _APART * self.opt.misfit.grid.spacing.max()
        for place in np.argsort(-gains):
            distances = np.linalg.norm(points[chosen] - points[place], axis=1)
            if gains[place] > self._least * variance and np.all(distances > apart):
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
    """Removes the bodies that the data do not need, and measures the others' significance.

    A body goes if the misfit would hardly rise without it, once the larger bodies have deformed
    to make up for it. Against a learned background it must bring a fall of 100 variances at least,
    because host rock has stronger patches than a Gaussian would. A body that a drill hole passes
    through stays, and so does the largest unless there is a `FitBackground`.

    Parameters
    ----------
    significance : float, optional
        By how many noise variances a body must lower the misfit to stay.
    every : int, optional
        Epochs between looks.

    Examples
    --------
    >>> speck = 25 - np.linalg.norm(mesh.cell_centers - (-150, -150, -210), axis=1)
    >>> level_set = BaseInversion(problem, [mm.RemoveSpecks()]).run(np.maximum(start, speck))
    >>> len(optimizer.state.bodies)
    1
    """

    def __init__(self, significance: float = 20.0, every: int = 4) -> None:
        super().__init__()
        self.significance = check_positive("significance", significance)
        self.every = check_count("every", every)

    def open(self) -> None:
        """Test the start's bodies, if there is a background that they may be part of."""
        self._meet_background()

    def endIter(self) -> None:
        """Test the bodies, smallest first."""
        self._meet_background()
        epoch = self.state.epoch
        if self._is_last and self.opt.misfit.linear.background is not None:
            self._prune(1.0)
        elif epoch % self.every == 0 and not self._is_last:
            age = self.opt.misfit.background_age
            self._prune(min(1, _FIRST_SHARE + (1 - _FIRST_SHARE) * age / _GRACE))

    def _meet_background(self) -> None:
        """Hand a new background the bodies that are part of it, which makes it grow in turn."""
        misfit = self._misfit
        since = self.state.epoch - misfit.background_age
        if misfit.linear.factor is not None and self.memory.get("met") != since:
            self.memory["met"] = since
            while self._prune(_FIRST_SHARE) and misfit.linear.factor is not None:
                misfit.learn_background()
            if misfit.linear.factor is not None:
                misfit.defer_faint_background()

    def close(self) -> None:
        """Measure the significance of the last bodies."""
        self._weigh(0.0)

    def _weigh(self, least: float) -> dict[int, float]:
        gains = weigh(self._misfit, least)
        for label, gain in gains.items():
            self.state.bodies[label].significance = float(np.sqrt(gain))
        return gains

    def _prune(self, share: float) -> bool:
        """Remove the bodies below a share of the least gain, and return whether there were any."""
        misfit, state = self._misfit, self.state
        least = max(self.significance, share * least_gain(misfit, self.significance))
        bodies = misfit.bodies()[misfit.linear.background is None :]
        gains = self._weigh(least) if bodies else {}
        needless = [b.cells for b in bodies if gains[b.label] < needed(misfit, b, least)]
        if needless:
            phi = state.level_set.copy()
            phi[np.concatenate(needless)] = -misfit.grid.limit
            self._go_on_from(phi)
        return bool(needless)
