"""Forward simulations of modulus and component data."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from discretize import TensorMesh, TreeMesh
from numpy.typing import ArrayLike, DTypeLike
from scipy.sparse.linalg import LinearOperator
from simpeg import props
from simpeg.maps import InjectActiveCells
from simpeg.potential_fields import magnetics
from simpeg.simulation import BaseSimulation

from .._basics.archive import PathLike
from .._basics.checks import check_choice, check_direction, check_finite, check_flag
from .._basics.errors import MagModulusWarning
from .._fitting.forward import Forward
from .._fitting.layout import TOTAL_FIELDS, Layout
from .._fitting.levels import OctreeForward
from .._fitting.response import Response, respond
from .._numerics.arrays import dot
from .._numerics.sensitivity.engine import Engine
from .._numerics.sensitivity.geometry import Geometry
from .._numerics.sensitivity.levels import levels_of
from .._numerics.sensitivity.svd import TOLERANCE
from . import simulation_docs, stock
from .engines import EngineOptions
from .maps import BODY_SHARE, same_cells
from .meshes import check_active, check_mesh, make_grid
from .receivers import ModulusReceiver
from .survey import layout_of, make_survey
from .wiring import chains

_MOST_ENTRIES = 4_000_000  # of the Jacobian held at a time
_ZERO_MODEL = (
    "This model makes no field, where a modulus has no gradient, so an inversion cannot leave it. "
    "Start from a small susceptibility instead, such as 1e-4."
)


class BaseSimulation3D(BaseSimulation):
    """What the two simulations share: all but the kind of data.

    The arithmetic is in ``forward``, which a level-set fit uses too. It is not for users.
    """

    forward: Forward

    chi, chiMap, chiDeriv = props.Invertible("Magnetic susceptibility (SI)")

    def __init__(
        self,
        mesh: TensorMesh | TreeMesh,
        survey: magnetics.Survey | None = None,
        *,
        chi: ArrayLike | None = None,
        chiMap: Any = None,
        active_cells: ArrayLike | None = None,
        magnetization: tuple[float, float] | None = None,
        engine: str = "auto",
        svd_tolerance: float = TOLERANCE,
        svd_threshold: float | None = None,
        svd_file: PathLike | None = None,
        demagnetization: bool = False,
        total_field: str = "projected",
        model_type: str = "scalar",
        sensitivity_dtype: DTypeLike = np.float32,
        **kwargs: Any,
    ) -> None:
        self._mesh = check_mesh(mesh, tree=True)
        level_set = next((chain.map for chain in chains(chiMap) if not chain.outer), None)
        if active_cells is None and level_set and level_set.mesh.n_cells == mesh.n_cells:
            active_cells = level_set.active_cells
        self._active_cells = check_active(mesh, active_cells)
        name = "auto" if engine in stock.ENGINES else engine
        self._engine = EngineOptions(name, svd_tolerance, svd_threshold, svd_file)
        self._direction = check_direction(magnetization)
        self._total_field = check_choice("total_field", total_field, TOTAL_FIELDS)
        if level_set is not None and not same_cells(level_set, mesh, self._active_cells):
            raise ValueError(
                "chiMap was made for another mesh or other active_cells. Give the map and the "
                "simulation the same active_cells."
            )
        if isinstance(mesh, TreeMesh) and (demagnetization or svd_file is not None):
            name = "demagnetization" if demagnetization else "svd_file"
            raise ValueError(f"{name} needs a TensorMesh, not a TreeMesh.")
        self._grid = None
        if check_flag("demagnetization", demagnetization):
            self._grid = level_set.grid if level_set else make_grid(mesh, self._active_cells)
        self.model_type, self.sensitivity_dtype = model_type, sensitivity_dtype
        kwargs = {k: v for k, v in kwargs.items() if not self._is_stock_option(k, v)}
        super().__init__(survey=survey, **kwargs)
        self.chi, self.chiMap = chi, chiMap
        if chiMap is not None and chiMap.shape[0] not in ("*", self._n_values):
            raise ValueError(
                f"chiMap gives {chiMap.shape[0]} values, but {self._wanted}. Give the map and the "
                "simulation the same active_cells."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        self._is_stock_option(name, value)
        super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name == "forward":
            raise ValueError("The simulation has no survey. Set simulation.survey.")
        return object.__getattribute__(self, name)

    def _is_stock_option(self, name: str, value: Any) -> bool:
        return stock.check_stock_option(name, value, isinstance(self, Simulation3DModulus))

    @property
    def mesh(self) -> TensorMesh | TreeMesh:
        """The mesh."""
        return self._mesh

    @property
    def active_cells(self) -> np.ndarray:
        """Mask of the cells that may be magnetic."""
        return self._active_cells

    @property
    def engine(self) -> str:
        """The engine asked for. `engine_info` tells which one ``"auto"`` chose."""
        return self._engine.name

    @property
    def demagnetization(self) -> bool:
        """Whether the cells' own field weakens and turns their magnetization."""
        return self._grid is not None

    @property
    def total_field(self) -> str:
        """How tmi and its gradients follow from the field: ``"projected"`` or ``"exact"``."""
        return self._total_field

    @property
    def model_type(self) -> str:
        """Whether a cell has a susceptibility, ``"scalar"``, or three, ``"vector"``."""
        return self._model_type

    @model_type.setter
    def model_type(self, value: str) -> None:
        vector = check_choice("model_type", value, ("scalar", "vector")) == "vector"
        if vector and (self.demagnetization or self.magnetization is not None):
            name = "demagnetization" if self.demagnetization else "magnetization"
            raise ValueError(
                f"model_type='vector' cannot take {name}: its model is the magnetization itself."
            )
        self._model_type = value

    @property
    def sensitivity_dtype(self) -> Any:
        """The precision of the sums: ``numpy.float32`` or ``numpy.float64``."""
        return np.dtype(self._engine.precision).type

    @sensitivity_dtype.setter
    def sensitivity_dtype(self, value: DTypeLike) -> None:
        before, self._engine = self._engine, replace(self._engine, precision=np.dtype(value).name)
        if "forward" in vars(self) and self._engine != before:
            vars(self.forward).pop("engine", None)

    @property
    def survey(self) -> magnetics.Survey:
        """The survey. Assign it again after changing its stations or field."""
        return self._survey

    @survey.setter
    def survey(self, survey: magnetics.Survey | None) -> None:
        self._direction = self.magnetization
        self._survey = None if survey is None else self._accepted(survey)
        if survey is None:
            self.__dict__.pop("forward", None)
            return
        mesh, cells = self.mesh, np.flatnonzero(self._active_cells)
        layout = layout_of(self._survey, self._total_field == "exact")
        if isinstance(mesh, TreeMesh):
            nodes = [at + np.r_[0, np.cumsum(h)] for at, h in zip(mesh.origin, mesh.h, strict=True)]
            levels = levels_of(nodes, mesh.cell_bounds[cells].reshape(-1, 3, 2))
            self.forward = OctreeForward(layout, levels, self._direction, self._build)
        else:
            edges = mesh.nodes_x, mesh.nodes_y, mesh.nodes_z
            self.forward = Forward(layout, edges, cells, self._direction, self._build, self._grid)
        buried = self.forward.buried
        if len(buried) and len(buried := buried[~layout.downhole[buried]]):
            raise ValueError(
                f"{len(buried)} stations are inside active cells, and not in a steep string as "
                f"down a hole; the first is number {buried[0]} at "
                f"{layout.stations[buried[0]].tolist()}. "
                "Elevation is positive up. Lower the mesh, or leave out the cells above ground and "
                "those that hold stations with active_cells."
            )

    @property
    def magnetization(self) -> tuple[float, float] | None:
        """Inclination and declination of the magnetization in degrees, or None if induced."""
        return self.forward.direction if "forward" in vars(self) else self._direction

    @magnetization.setter
    def magnetization(self, direction: tuple[float, float] | None) -> None:
        if direction is not None and self.model_type == "vector":
            raise ValueError("model_type='vector' cannot take magnetization: the model sets it.")
        self._direction = check_direction(direction)
        if "forward" in vars(self):
            self.forward.direction = self._direction

    def engine_info(self) -> dict[str, Any]:
        """Build the engine if need be, and describe it.

        Returns
        -------
        dict
            ``engine`` (its name) and ``memory`` (bytes held). For ``"svd"`` also the layers'
            ``ranks`` and measured relative ``errors``, top layer first, and the largest as
            ``error``. For ``"fft"`` also the number of ``planes`` and of near-field
            ``corrections``. On a TreeMesh, ``levels`` lists these for each size of cell.
        """
        return self.forward.engine.info()

    def fields(self, m: ArrayLike | None = None) -> np.ndarray:
        """Compute the anomalous field.

        Parameters
        ----------
        m : (n_parameters,) array_like, optional
            The model; by default the current one.

        Returns
        -------
        (n_stations, 3) or (n_stations, 9) numpy.ndarray
            The east, north and up components, in nT. If the survey holds gradients, bxx, bxy, bxz,
            byy, byz and bzz follow, in nT/m.
        """
        if m is not None:
            self.model = check_finite("The model", m)
        return self._response(np.zeros(0, int)).field()

    def dpred(self, m: ArrayLike | None = None, f: np.ndarray | None = None) -> np.ndarray:
        """Predict the data.

        Parameters
        ----------
        m : (n_parameters,) array_like, optional
            The model; by default the current one.
        f : numpy.ndarray, optional
            The model's `fields`, to save computing them.

        Returns
        -------
        (n_data,) numpy.ndarray
            The data in nT (gradients in nT/m), ordered by receiver, station and component.
        """
        return self._layout.measure(self.fields(m) if f is None else f) + self.forward.regional

    def Jvec(self, m: ArrayLike, v: np.ndarray, f: np.ndarray | None = None) -> np.ndarray:
        """Return the Jacobian at the model `m`, whose fields are `f`, times a model vector `v`."""
        return self.getJ(m, f) @ v

    def Jtvec(self, m: ArrayLike, v: np.ndarray, f: np.ndarray | None = None) -> np.ndarray:
        """Return the transposed Jacobian at `m`, whose fields are `f`, times a data vector `v`."""
        return self.getJ(m, f).T @ v

    def getJ(self, m: ArrayLike, f: np.ndarray | None = None) -> LinearOperator:
        """Return the Jacobian without forming it.

        Parameters
        ----------
        m : (n_parameters,) array_like
            The model.
        f : numpy.ndarray, optional
            The model's `fields`, to save computing them.

        Returns
        -------
        (n_data, n_parameters) scipy.sparse.linalg.LinearOperator
            The derivative of the data, in nT, by the model.
        """
        axes, derivative, cells = self._linearize(m, f)
        layout, response = self._layout, self._response(cells)

        def times(v: np.ndarray) -> np.ndarray:
            return dot(axes, layout.spread(response.change(derivative @ v.ravel())))

        def transposed_times(v: np.ndarray) -> np.ndarray:
            return derivative.T @ response.transposed(layout.collect(axes * v.reshape(-1, 1)))

        shape = len(axes), derivative.shape[1]
        return LinearOperator(shape, times, transposed_times, dtype=float)

    def getJtJdiag(self, m: ArrayLike, W: Any = None, f: np.ndarray | None = None) -> np.ndarray:
        """Return the diagonal of JᵀWᵀWJ.

        Parameters
        ----------
        m : (n_parameters,) array_like
            The model.
        W : (n_data, n_data) sparse matrix or (n_data,) numpy.ndarray, optional
            Diagonal data weights, in 1/nT.
        f : numpy.ndarray, optional
            The model's `fields`, to save computing them.

        Returns
        -------
        (n_parameters,) numpy.ndarray
            The squared length of each weighted column of the Jacobian. With `demagnetization` it
            is an estimate, for weights and preconditioners. So it is where a modulus is zero, and
            has no derivative: the field is then taken to lie along the inducing field.
        """
        axes, derivative, cells = self._linearize(m, f)
        if self._layout.is_modulus and (zero := ~axes.any(axis=1)).any():
            axes[zero] = self._layout.component("tmi")[0]
            if zero.all():
                warnings.warn(_ZERO_MODEL, MagModulusWarning, stacklevel=2)
        if W is not None:
            axes = axes * (W if np.ndim(W) == 1 else W.diagonal())[:, None]
        response, rows, derivative = self._response(cells), self._layout.rows, derivative[cells]
        if np.bincount(derivative.indices).max(initial=0) <= 1:  # one cell a parameter
            return derivative.power(2).T @ response.squares(axes)
        diagonal, step = np.zeros(derivative.shape[1]), 1 + _MOST_ENTRIES // len(cells)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            block = response.columns(axes[part], rows[part])
            diagonal += np.sum((block @ derivative) ** 2, axis=0)
        return diagonal

    def _accepted(self, survey: magnetics.Survey) -> magnetics.Survey:
        """Return the survey to simulate, or refuse the one given."""
        raise NotImplementedError

    def _linearize(
        self, m: ArrayLike | None, f: np.ndarray | None
    ) -> tuple[np.ndarray, sp.csr_matrix, np.ndarray]:
        """Return the data's axes, the map's derivative, and the cells where that is not zero."""
        if self.chiMap is None:
            raise ValueError("Derivatives need a chiMap, such as maps.IdentityMap.")
        if m is not None:
            self.model = check_finite("The model", m)
        if f is None:
            f = self._layout.stations if self._layout.is_linear else self.fields()
        derivative = sp.csr_matrix(self.chiDeriv @ sp.identity(len(self.model), format="csr"))
        derivative.eliminate_zeros()
        cells = np.flatnonzero(np.diff(derivative.indptr))
        return self._layout.axes(self._layout.spread(f)), derivative, cells

    def _response(self, varied: np.ndarray) -> Response:
        """Return the current model's field, and its derivative by the cells `varied`."""
        chi = check_finite("The susceptibility", self.chi)
        if chi.size not in (1, self._n_values):
            raise ValueError(f"Got {chi.size} susceptibilities, but {self._wanted}.")
        chi, vector = np.broadcast_to(chi, self._n_values), self.model_type == "vector"
        return respond(self.forward, chi, self._full, varied, vector)

    @property
    def _full(self) -> float | None:
        """The susceptibility of a full cell, if the model is bodies in a host that has none."""
        for outer, found, _ in chains(self.chiMap):
            placed = all(type(link) is InjectActiveCells for link in outer)
            if placed and found.susceptibility > 0 and not found.background.any():
                return found.susceptibility
        return None

    @property
    def _n_values(self) -> int:
        return int(np.count_nonzero(self._active_cells)) * (3 if self.model_type == "vector" else 1)

    @property
    def _wanted(self) -> str:
        each = ", with three values each" * (self.model_type == "vector")
        return f"{np.count_nonzero(self._active_cells)} cells are active{each}"

    @property
    def _layout(self) -> Layout:
        return self.forward.layout

    def _build(self, geometry: Geometry) -> Engine:
        """Make the engine, refusing one that cannot fit in memory."""
        turning = self.demagnetization or self.model_type == "vector"
        return self._engine.build(geometry, 1.0 if self._full is None else BODY_SHARE, turning)


class Simulation3DModulus(BaseSimulation3D):
    __doc__ = simulation_docs.MODULUS

    def _accepted(self, survey: magnetics.Survey) -> magnetics.Survey:
        layout = layout_of(survey)
        if layout.is_modulus:
            return survey
        if "tmi" in layout.names:
            raise ValueError(
                "This is a total-field (tmi) survey, and a total-field anomaly is not a modulus. "
                "Convert the data with to_modulus, or use Simulation3DComponents."
            )
        if layout.has_gradients:
            raise ValueError("The survey holds gradients. Use Simulation3DComponents for them.")
        given = survey.source_field.receiver_list
        if all(sorted(receiver.components) == ["bx", "by", "bz"] for receiver in given):
            locations = [receiver.locations for receiver in given]
        else:
            locations = [layout.stations[layout.rows[layout.triplets()[:, 0]]]]
        return make_survey([ModulusReceiver(points) for points in locations], layout.field)


class Simulation3DComponents(BaseSimulation3D):
    __doc__ = simulation_docs.COMPONENTS

    def _accepted(self, survey: magnetics.Survey) -> magnetics.Survey:
        if "modulus" in layout_of(survey).names:
            raise ValueError("The survey holds a ModulusReceiver. Use Simulation3DModulus for it.")
        return survey
