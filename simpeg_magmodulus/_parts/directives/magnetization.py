"""The direction of magnetization."""

import numpy as np

from ..._fitting.misfit import Misfit
from ..._numerics.sensitivity.geometry import angles, unit_vector
from .base import LevelSetDirective, Turn, acts_at

NO_DIRECTION = (
    "The magnetization cannot be estimated from modulus data alone: a direction that is wrong by "
    "40° fits a modulus as well as the right one. Use total-field or three-component data, or "
    "give the direction."
)


@acts_at(Turn.MAGNETIZATION)
class EstimateMagnetization(LevelSetDirective):
    """Fits the direction of magnetization together with the shape, every epoch.

    With the shape held, total-field and component data are linear in the magnetization vector.
    Its direction becomes the ``magnetization`` of every simulation; its strength is left to the
    bodies' volume. Modulus data alone are refused.
    """

    def open(self) -> None:
        """Fit the direction to the start."""
        if all(dataset.layout.is_modulus for dataset in self._misfit.datasets):
            raise ValueError(NO_DIRECTION)
        self.endIter()

    def endIter(self) -> None:
        """Fit the direction."""
        misfit = self._misfit
        self.state.magnetization, responses = fit_direction(misfit, misfit.filled)
        across = np.linalg.svd(unit_vector(*self.state.magnetization)[None])[2][1:].T
        misfit.linear.columns["direction"] = responses @ across
        self.opt.update()
        misfit.fit_regional()
        self.opt.update(field=False)

    def finish(self) -> None:
        """Hold the direction as it is."""
        self.opt.misfit.linear.columns.pop("direction", None)


def fit_direction(misfit: Misfit, filled: np.ndarray) -> tuple[tuple[float, float], np.ndarray]:
    """Return the best direction, and the data for a unit magnetization along x, y and z."""
    cells, responses = np.flatnonzero(filled), np.zeros((len(misfit.observed), 3))
    chi, wanted = misfit.map.susceptibility * filled[cells], misfit.observed - misfit.state.plane
    for dataset in misfit.datasets:
        layout, engine = dataset.layout, dataset.forward.engine
        for axis, moment in enumerate([] if layout.is_modulus else layout.field[0] * np.eye(3)):
            responses[dataset.span, axis] = layout.measure(
                engine.forward(cells, chi, moments=moment)
            )
    plane = misfit.linear.columns.get("plane", responses[:, :0])
    vector = misfit.linear.solve(np.hstack([responses, plane]), wanted, misfit.weights)[:3]
    return angles(vector), responses
