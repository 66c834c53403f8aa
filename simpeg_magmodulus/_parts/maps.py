"""The map from a level set to susceptibility."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from discretize import TensorMesh
from numpy.typing import ArrayLike
from simpeg.maps import IdentityMap

from .._basics.checks import check_finite, check_positive
from .._numerics.levelset.equations import heaviside, heaviside_derivative
from .meshes import check_active, check_mesh, make_grid

BODY_SHARE = 0.08  # of the cells, typically, in the bodies or the band of a level set


class LevelSetMap(IdentityMap):
    """Susceptibility κ₀ H(φ), or any other property, from a level set φ that is positive inside.

    The model is φ on the active cells, as a signed distance in metres. One φ may serve a map for
    each property, and be composed with SimPEG's maps on either side.

    Parameters
    ----------
    mesh : discretize.TensorMesh
        A 3D mesh.
    susceptibility : float
        What the bodies add to `background`, κ₀: an SI susceptibility, a density in g/cc, the
        logarithm of a ratio of conductivities. It may be negative, but not zero.
    active_cells : (n_cells,) array_like of bool, optional
        The cells that may be magnetic. By default all.
    width : float, optional
        The distance in metres over which H rises from 0 to 1. By default one cell of the mesh's
        uniform core, which makes H the cell's filled fraction. 0 gives the paper's sharp step,
        whose derivative is zero.
    background : float or (n_active,) array_like, optional
        The value outside the bodies.

    Notes
    -----
    H(φ) = clip(½ + φ / width, 0, 1), which is Eq. 4 of the manual with a ramp.

    Examples
    --------
    >>> chi_map = mm.LevelSetMap(mesh, susceptibility=0.1)
    >>> phi = np.full(mesh.n_cells, -50.0)
    >>> phi[:3] = 50, 0, -50
    >>> (chi_map * phi)[:3].tolist()
    [0.1, 0.05, 0.0]
    >>> (mm.LevelSetMap(mesh, -0.5, background=2.75) * phi)[:3].tolist()  # a light body
    [2.25, 2.5, 2.75]
    """

    def __init__(
        self,
        mesh: TensorMesh,
        susceptibility: float,
        active_cells: ArrayLike | None = None,
        *,
        width: float | None = None,
        background: ArrayLike = 0.0,
    ) -> None:
        self._active_cells = check_active(check_mesh(mesh), active_cells)
        super().__init__(mesh=mesh, nP=int(self._active_cells.sum()))
        self.susceptibility = susceptibility
        self._background = check_finite("background", background).copy()
        if self._background.shape not in ((), (self.nP,)):
            raise ValueError(
                f"background must be one value, or one for each of the {self.nP} active cells; "
                f"got shape {self._background.shape}."
            )
        self.grid = make_grid(mesh, self._active_cells)
        self._width = self.grid.size if width is None else check_positive("width", width, True)
        # The optimizer lends a sharp step a ramp, so that SimPEG can estimate β before a run.
        self.derivative_width = self._width

    @property
    def susceptibility(self) -> float:
        """What the bodies add to `background`."""
        return self._susceptibility

    @susceptibility.setter
    def susceptibility(self, value: float) -> None:
        try:
            number = float(value) if np.ndim(value) == 0 else np.nan
        except (TypeError, ValueError):
            number = np.nan
        if number == 0 or not np.isfinite(number):
            raise ValueError(
                f"susceptibility must be a positive or negative number, got {value!r}."
            )
        self._susceptibility = number

    @property
    def background(self) -> np.ndarray:
        """The value outside the bodies: one, or one for each active cell."""
        return self._background

    @property
    def active_cells(self) -> np.ndarray:
        """Mask of the cells that may be magnetic."""
        return self._active_cells

    @property
    def width(self) -> float:
        """The width of the Heaviside's ramp, in metres."""
        return self._width

    @property
    def shape(self) -> tuple[int, int]:
        """Number of active cells, twice."""
        return self.nP, self.nP

    @property
    def is_linear(self) -> bool:
        """False."""
        return False

    def deriv(self, m: np.ndarray, v: np.ndarray | None = None) -> Any:
        """Return the derivative at the level set `m` in SI per metre, or its product with `v`."""
        slope = heaviside_derivative(m, self.derivative_width)
        derivative = sp.diags(self.susceptibility * slope).tocsr()
        return derivative if v is None else derivative @ v

    def _transform(self, m: np.ndarray) -> np.ndarray:
        return self._background + self.susceptibility * heaviside(m, self.width)


def same_cells(chi_map: LevelSetMap, mesh: TensorMesh, active: np.ndarray) -> bool:
    """Return whether a map is for these cells."""
    same_mesh = mesh is chi_map.mesh or (isinstance(mesh, TensorMesh) and chi_map.mesh.equals(mesh))
    return same_mesh and np.array_equal(active, chi_map.active_cells)
