"""Adding and removing whole bodies, which moving a surface cannot do."""

import numpy as np
from scipy import ndimage

from ..._basics.checks import check_count, check_positive
from ..._fitting.bending import beyond_bending
from ..._fitting.decision import decide, has_pieces
from ..._fitting.jacobian import Jacobian
from ..._fitting.misfit import Misfit
from ..._fitting.significance import is_drilled, stray_price, strays, weigh
from .base import LevelSetDirective, Turn, acts_at

_MOST_SEEDS = 400  # candidates a round
_CLEAR, _APART = 1.5, 6  # cells from a surface, and between seeds
_LEAST_SEED = 0.5  # cells: less holds no cell's centre
_SEEDING = 0.75  # share of the epochs in which a seed still has time to grow


class _Topology(LevelSetDirective):
    def __init__(self, significance: float = 20.0, every: int = 4) -> None:
        super().__init__()
        self.significance = check_positive("significance", significance)
        self.every = check_count("every", every)

    def _meet_background(self) -> bool:
        """Have the posterior decide the bodies if a background is new; return whether it did."""
        misfit = self._misfit
        if misfit.linear.background is None or "targets" in self.state.memory["background"]:
            return False
        if not (has_pieces(misfit) and (misfit.background_age >= 0 or _fits_regional(misfit))):
            return False
        births = any(isinstance(one, SeedBodies) for one in self.inversion.directiveList.dList)
        decide(misfit, self.opt.random_seed, births, self.significance)
        self.state.last_edit = self.state.epoch
        self.opt.update()
        return True


def _fits_regional(misfit: Misfit) -> bool:
    """Return whether the largest body has settled on the mesh's walls, in data with no plane.

    It may then stand for a regional, and leave no residual from which to learn that.
    """
    grid, bodies = misfit.grid, misfit.bodies()
    awaited = misfit.state.memory["background"].get("awaited", True)
    if misfit.datasets[0].layout.has_plane or awaited or not bodies:
        return False
    at = grid.indices[bodies[0].cells]
    return bool(np.any(at == 0) or np.any(at[:, :2] + 1 == grid.mask.shape[:2]))


@acts_at(Turn.SEED)
class SeedBodies(_Topology):
    """Starts new bodies where the residual asks for one, away from any surface.

    Once `FitBackground` has learned a background, a new body might be a patch of host rock. All the
    bodies are then sought afresh, by five climbs of the posterior that `invert_posterior` samples,
    and those that most of them find stay. The more poorly pieces fit them, and the weaker the
    ground, the more the present bodies that meet those keep their own shapes. A later seed must
    gain the more, the more of the bodies' field the background hides.

    Parameters
    ----------
    significance : float, optional
        By how many noise variances a seed must lower the misfit, in white noise.
    every : int, optional
        Epochs between looks.

    Examples
    --------
    >>> astray = 30 - np.linalg.norm(mesh.cell_centers - (-160, -160, -210), axis=1)
    >>> level_set = BaseInversion(problem, [mm.SeedBodies(every=1)]).run(astray)
    >>> mm.synthetic.overlap(level_set, true) > 0.5
    True
    """

    def open(self) -> None:
        """Note how the run starts."""
        self.memory["tried"] = np.zeros(0, int)

    def endIter(self) -> None:
        """Look for missing bodies."""
        opt, misfit, grid = self.opt, self._misfit, self.opt.misfit.grid
        if self._meet_background() or opt.iter % self.every:
            return
        if self._is_last or opt.iter > _SEEDING * opt.maxIter:
            return
        if (price := stray_price(misfit, self.significance)) == np.inf:
            return
        jacobian = Jacobian(misfit)
        residual = jacobian.project(misfit.residual)
        cells, descent = self._candidates(jacobian, residual)
        if not len(cells):
            return
        volumes = descent / jacobian.squares(cells)
        chosen = self._distinct(cells, volumes * descent, price * misfit.noise(residual).white)
        if not len(chosen):
            return
        cells, volumes, gains = cells[chosen], volumes[chosen], (volumes * descent)[chosen]
        # Noise is judged on what the seeds leave, as they may be most of the residual.
        change = jacobian.times(cells, volumes)
        scale = min(1.0, -(residual @ change) / (change @ change))
        variance = misfit.noise(residual + scale * change).variance
        volumes = scale * volumes
        chosen = np.flatnonzero((gains > price * variance) & (volumes > _LEAST_SEED))
        if len(chosen) and "targets" in self.state.memory.get("background", {}):
            # The bodies are in place, so a seed must explain what their surfaces could not.
            left = jacobian.project(misfit.linear.whiten(beyond_bending(misfit)))
            descent = np.minimum(jacobian.transposed(left, cells[chosen]), 0)
            gains = descent**2 / jacobian.squares(cells[chosen])
            chosen = chosen[gains > price * variance]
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

    def _distinct(self, cells: np.ndarray, gains: np.ndarray, least: float) -> np.ndarray:
        """Return the places of the seeds worth having that lie apart from any better one."""
        points = self.opt.misfit.grid.centres(cells)
        chosen: list[int] = []
        apart = _APART * self.opt.misfit.grid.spacing.max()
        for place in np.argsort(-gains):
            distances = np.linalg.norm(points[chosen] - points[place], axis=1)
            if gains[place] > least and np.all(distances > apart):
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
class RemoveSpecks(_Topology):
    """Removes the bodies that the data do not need, and measures the others' significance.

    Once `FitBackground` has learned a background, the posterior that `invert_posterior` samples
    says which bodies there are. Each must be more probable than host rock in its place, the smaller
    the more so. Any other body goes if the misfit would hardly rise without it, once the larger
    bodies have deformed to make up for it: it must gain as much as a seed of `SeedBodies`. A body
    that a drill hole passes through stays, and so does the largest unless there is a
    `FitBackground`.

    Parameters
    ----------
    significance : float, optional
        By how many noise variances a body must lower the misfit to stay, in white noise.
    every : int, optional
        Epochs between looks.

    Examples
    --------
    >>> speck = 25 - np.linalg.norm(mesh.cell_centers - (-150, -150, -210), axis=1)
    >>> level_set = BaseInversion(problem, [mm.RemoveSpecks()]).run(np.maximum(start, speck))
    >>> len(optimizer.state.bodies)
    1
    """

    def endIter(self) -> None:
        """Test the bodies."""
        misfit, state = self._misfit, self.state
        due = (
            misfit.linear.background is not None if self._is_last else state.epoch % self.every == 0
        )
        if self._meet_background() or not due:
            return
        weak = strays(misfit)[misfit.linear.background is None :]
        if weak and (price := stray_price(misfit, self.significance)) < np.inf:
            gains = self._weigh(price)
            weak = [body for body in weak if gains[body.label] < price]
        if needless := [body.cells for body in weak if not is_drilled(misfit, body)]:
            phi = state.level_set.copy()
            phi[np.concatenate(needless)] = -misfit.grid.limit
            self._go_on_from(phi)

    def close(self) -> None:
        """Measure the significance of the last bodies."""
        self._weigh(0.0)

    def _weigh(self, least: float) -> dict[int, float]:
        gains = weigh(self._misfit, least)
        for label, gain in gains.items():
            self.state.bodies[label].significance = float(np.sqrt(gain))
        return gains
