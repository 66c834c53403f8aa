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

    def squares(self, axes: np.ndarray) -> np.ndarray:
        """Return the squared length of the varied columns, for data measured along `axes`."""
        (ratios, moments), rows = self.marginal(), self._forward.layout.rows
        return ratios**2 * self._forward.direct.squares(axes, self._varied, rows, moments)

    def columns(self, axes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the varied columns, for data at the stations `rows` measured along `axes`."""
        (ratios, moments), each = self.marginal(), np.arange(len(rows))
        return ratios * self._forward.direct.grouped(axes, self._varied, rows, each, moments)


class VectorResponse(Response):
    """That of an effective susceptibility along x for every cell, then along y, then along z."""

    def change(self, chi: np.ndarray) -> np.ndarray:
        """Return the field's change for a small change of the model."""
        vectors = chi.reshape(3, -1).T
        cells, scale = np.flatnonzero(vectors.any(axis=1)), np.abs(chi).max() or 1.0
        moments = vectors[cells] / scale * self._forward.layout.field[0]
        return self._forward.engine.forward(cells, np.full(len(cells), scale), moments=moments)

    def transposed(self, vectors: np.ndarray) -> np.ndarray:
        """Return the transpose of `change`."""
        out = np.zeros((3, len(self._chi) // 3))
        cells = np.flatnonzero(np.bincount(self._varied % out.shape[1]))
        out[:, cells] = self._forward.engine.adjoint_by_moment(vectors, cells).T
        return self._forward.layout.field[0] * out.ravel()

    def squares(self, axes: np.ndarray) -> np.ndarray:
        """Return the squared length of the varied columns, for data measured along `axes`."""
        direct, rows = self._forward.direct, self._forward.layout.rows
        return np.concatenate([direct.squares(axes, at, rows, m) for at, m in self._by_axis()])

    def columns(self, axes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the varied columns, for data at the stations `rows` measured along `axes`."""
        direct, each = self._forward.direct, np.arange(len(rows))
        return np.hstack([direct.grouped(axes, at, rows, each, m) for at, m in self._by_axis()])

    def _by_axis(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the cells that vary along each axis, and the moment along it."""
        axis, cells = np.divmod(self._varied, len(self._chi) // 3)
        moments = self._forward.layout.field[0] * np.eye(3)
        return [(cells[axis == k], moment) for k, moment in enumerate(moments)]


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


def respond(
    forward: Forward, chi: np.ndarray, full: float | None, varied: np.ndarray, vector: bool = False
) -> Response:
    """Return the response of a model, refusing one that has a station inside a body."""
    drilled = np.abs(chi.reshape(3 if vector else 1, -1)[:, forward.drilled]).max(axis=0)
    if count := np.count_nonzero(drilled > (full or 0) / 2):
        raise ValueError(
            f"{count} magnetic cells hold stations down a hole, where the field depends on the "
            "hole itself. Drop those stations, or leave their cells out of active_cells."
        )
    if vector:
        return VectorResponse(forward, chi, varied)
    if forward.grid is None:
        return Response(forward, chi, varied)
    return DemagnetizedResponse(forward, chi, varied, full)
