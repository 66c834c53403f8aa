"""The field of one model of susceptibility and its exact derivative, as a simulation gives them."""

import numpy as np

from .forward import Forward, Sources


class Response:
    """That of cells too weak to feel each other, which is linear.

    Parameters
    ----------
    forward : Forward
        The survey and the cells.
    chi : (n_active,) numpy.ndarray
        The model, in SI.
    varied : numpy.ndarray
        The cells by which it may be differentiated.
    """

    def __init__(self, forward: Forward, chi: np.ndarray, varied: np.ndarray) -> None:
        self._forward, self._chi, self._varied = forward, chi, varied

    def field(self) -> np.ndarray:
        """Return the field at the stations."""
        return self.change(self._chi)

    def change(self, chi: np.ndarray) -> np.ndarray:
        """Return the field's change for a small change of the model."""
        cells = np.flatnonzero(chi)
        ratios, moments = self._forward.inducing(cells)
        return self._forward.engine.forward(cells, ratios * chi[cells], moments=moments)

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """Return the transpose of `change`."""
        out, (ratios, moments) = np.zeros(len(self._chi)), self.marginal()
        out[self._varied] = ratios * self._forward.engine.adjoint(
            vectors, self._varied, moments=moments
        )
        return out

    def marginal(self) -> Sources:
        """Return the varied cells' factors and moments, whose kernels are about the derivative."""
        return self._forward.inducing(self._varied)


class DemagnetizedResponse(Response):
    """That of cells that magnetize each other. `full` is a full cell's susceptibility, or None."""

    def __init__(
        self, forward: Forward, chi: np.ndarray, varied: np.ndarray, full: float | None
    ) -> None:
        super().__init__(forward, chi, varied)
        self._cells = cells = np.union1d(np.flatnonzero(chi), varied)
        if forward.grid is not None and not forward.grid.in_core[cells].all():
            raise ValueError(
                "demagnetization needs the magnetic cells to lie in the mesh's uniform core, but "
                f"{np.sum(~forward.grid.in_core[cells])} do not. Leave the padding out of "
                "active_cells."
            )
        self._ratios = forward.inducing(cells)[0]
        self._solved = forward.demagnetized(cells, chi[cells], full)

    def field(self) -> np.ndarray:
        """Return the field at the stations."""
        values, moments = self._ratios * self._chi[self._cells], self._solved.solution.moments
        return self._forward.engine.forward(self._cells, values, moments=moments)

    def change(self, chi: np.ndarray) -> np.ndarray:
        """Return the field's change for a small change of the model."""
        moments = self._solved.solution.change(self._ratios * chi[self._cells])
        return self._forward.engine.forward(self._cells, np.ones(len(moments)), moments=moments)

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """Return the transpose of `change`."""
        out = np.zeros(len(self._chi))
        by_moment = self._forward.engine.adjoint_by_moment(vectors, self._cells)
        out[self._cells] = self._ratios * self._solved.solution.transposed(by_moment)
        return out

    def marginal(self) -> Sources:
        """Return the varied cells' factors and moments, whose kernels are about the derivative."""
        ratios, moments = super().marginal()
        return ratios, self._solved.marginal(self._varied, moments)


def respond(forward: Forward, chi: np.ndarray, full: float | None, varied: np.ndarray) -> Response:
    """Return the response of a model, refusing one that has a station inside a body."""
    if count := np.count_nonzero(np.abs(chi[forward.drilled]) > (full or 0) / 2):
        raise ValueError(
            f"{count} magnetic cells hold stations down a hole, where the field depends on the "
            "hole itself. Drop those stations, or leave their cells out of active_cells."
        )
    if forward.grid is None:
        return Response(forward, chi, varied)
    return DemagnetizedResponse(forward, chi, varied, full)
