"""The linearized misfit on a few hundred patches of stations, where dense algebra is cheap."""

import numpy as np

from .._numerics.arrays import dot, orthonormal
from .._numerics.dense import gram
from .._numerics.levelset.bodies import Body
from .._numerics.sensitivity.engine import ALL
from .jacobian import Jacobian
from .octree import outline, patches_near

_ROUNDINGS = 100  # by which a Hessian's diagonal is raised, so that it stays positive
_CHUNK = 10_000  # cells whose columns are held at once
SHAPELESS = 20  # cells: a smaller body has no shape to speak of


class PatchModel:
    """The residual and its derivative, with each patch of stations merged into one.

    Parameters
    ----------
    jacobian : Jacobian
        The derivative at all stations.
    focus : numpy.ndarray
        The cells of interest. Patches are smaller near them.

    Attributes
    ----------
    residual : numpy.ndarray
        The current residual of each patch, after `project`.
    variance : float
        Its noise.
    centres : (n_patches, 3) numpy.ndarray
        Where the patches are.
    axes : (n_patches, n_channels) numpy.ndarray
        A patch's residual changes, before `project`, by this dotted with a change of its field.
    spans : list of slice
        The patches of each of the misfit's surveys.
    """

    def __init__(self, jacobian: Jacobian, focus: np.ndarray) -> None:
        self.misfit = misfit = jacobian.misfit
        self._patches = patches = patches_near(misfit, outline(misfit.grid, focus))
        sums, self.centres, self.spans = patches.sums, patches.centres, patches.spans
        most = max(axes.shape[1] for axes in jacobian.axes)
        self.axes = sums @ np.vstack(
            [np.pad(axes, [(0, 0), (0, most - axes.shape[1])]) for axes in jacobian.axes]
        )
        self._parts, means = [], sums.power(2)
        for dataset, span in zip(misfit.datasets, self.spans, strict=True):
            engine = dataset.forward.at_patches(self.centres[span], means[span, dataset.span])
            axes = self.axes[span, : dataset.layout.n_channels]
            self._parts.append((dataset.forward, engine, axes))
        self._linear = orthonormal(patches.whiten(sums @ misfit.linear.weighted(misfit.weights)))
        self.residual = self.project(sums @ misfit.weighted_residual)
        self.variance = misfit.noise(jacobian.project(misfit.residual)).variance

    def columns(self, cells: np.ndarray) -> np.ndarray:
        """Return the (n_patches, n_cells) derivative by fill, before `project`."""
        blocks = []
        for forward, engine, axes in self._parts:
            ratios, moments = forward.marginal(cells)
            blocks.append(engine.grouped(axes, cells, ALL, np.arange(len(axes)), moments))
            blocks[-1] *= np.float32(self.misfit.map.susceptibility * ratios)
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)

    def times(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the residual's change for several columns of changes of fill."""
        parts = (slice(at, at + _CHUNK) for at in range(0, len(cells) or 1, _CHUNK))
        changes = [self.columns(cells[at]) @ values[at].astype(np.float32) for at in parts]
        return self.project(np.sum(changes, axis=0))

    def effect(self, bodies: list[Body]) -> np.ndarray:
        """Return the part of the residual that these bodies make."""
        total = np.zeros(len(self.residual))
        for body in bodies:
            for (forward, engine, axes), span in zip(self._parts, self.spans, strict=True):
                ratios, moments = forward.sources(body.cells)
                field = engine.forward(body.cells, ratios * body.filled, moments=moments)
                total[span] += dot(axes, field)
        return self.project(self.misfit.map.susceptibility * total)

    def deformations(self, body: Body, degree: int) -> np.ndarray:
        """Return the residual's changes as a body deforms. A small one only moves and swells."""
        return self.times(
            *body.deformations(self.misfit.grid, degree if body.volume > SHAPELESS else 1)
        )

    def project(self, values: np.ndarray) -> np.ndarray:
        """Return what the linear terms cannot explain, with independent errors."""
        values = self._patches.whiten(values)
        return values - self._linear @ (self._linear.T @ values)

    def hessian(self, columns: np.ndarray) -> np.ndarray:
        """Return the lower triangle of JᵀJ, where J is single-precision columns after `project`.

        Whitened data hold a body loosely enough for the product to be in single precision too.
        """
        rows = self._patches.whiten(columns, single=True)
        if self._patches.whitener is None:
            rows = rows.astype(float)
        linear = self._linear.astype(rows.dtype)
        rows -= linear @ (linear.T @ rows)
        matrix = gram(rows).astype(float, copy=False)
        matrix[np.diag_indices_from(matrix)] *= 1 + _ROUNDINGS * float(np.finfo(rows.dtype).eps)
        return matrix


class Discount:
    """Discounts what other bodies could explain by deforming.

    Parameters
    ----------
    modes : list of numpy.ndarray
        Columns of residual changes, each for a deformation of one standard deviation.
    variance : float
        The noise.
    """

    def __init__(self, modes: list[np.ndarray], size: int, variance: float) -> None:
        columns = np.hstack([np.zeros((size, 0)), *modes])
        squares, turns = np.linalg.eigh(columns.T @ columns)
        # Along each of the columns' own axes, the residual is divided by this root.
        roots = np.sqrt(1 + np.maximum(squares, 0) / variance)
        self._basis = columns @ (turns / np.sqrt(variance * roots * (1 + roots)))
        self._deviation = np.sqrt(variance)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Return a vector whose squared length is the misfit after they did so."""
        return (residual - self._basis @ (self._basis.T @ residual)) / self._deviation
