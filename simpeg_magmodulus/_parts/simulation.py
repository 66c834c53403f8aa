"""Forward simulations of modulus and component data."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from discretize import TensorMesh
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator
from simpeg import props
from simpeg.potential_fields import magnetics
from simpeg.simulation import BaseSimulation

from .._basics.archive import PathLike
from .._basics.checks import check_choice, check_direction, check_finite, check_flag, check_positive
from .._fitting.forward import Forward
from .._fitting.layout import TOTAL_FIELDS, Layout
from .._fitting.response import Response, respond
from .._numerics.arrays import dot
from .._numerics.sensitivity.choice import ENGINES, check_engine, choose_engine
from .._numerics.sensitivity.engine import Engine
from .._numerics.sensitivity.geometry import Geometry
from .._numerics.sensitivity.svd import TOLERANCE, SVDEngine
from . import simulation_docs, stock
from .maps import BODY_SHARE, LevelSetMap, same_cells
from .meshes import check_active, check_mesh, make_grid
from .receivers import ModulusReceiver
from .survey import layout_of, make_survey

_MOST_ENTRIES = 4_000_000  # of the Jacobian held at a time


class BaseSimulation3D(BaseSimulation):
    """What the two simulations share: all but the kind of data.

    The arithmetic is in ``forward``, which a level-set fit uses too. It is not for users.
    """

    forward: Forward

    chi, chiMap, chiDeriv = props.Invertible("Magnetic susceptibility (SI)")

    def __init__(
        self,
        mesh: TensorMesh,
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
        **kwargs: Any,
    ) -> None:
        self._mesh = check_mesh(mesh)
        if active_cells is None and isinstance(chiMap, LevelSetMap):
            active_cells = chiMap.active_cells
        self._active_cells = check_active(mesh, active_cells)
        self._engine_name = check_engine("auto" if engine in stock.ENGINES else engine)
        if check_positive("svd_tolerance", svd_tolerance) >= 1:
            raise ValueError(f"svd_tolerance is relative and must be below 1, got {svd_tolerance}.")
        if svd_threshold is not None:
            svd_threshold = check_positive("svd_threshold", svd_threshold)
        if svd_file is not None and engine != "svd":
            raise ValueError(f"svd_file needs engine='svd', not {engine!r}.")
        if svd_file is not None and not Path(svd_file).parent.is_dir():
            raise FileNotFoundError(f"The folder of svd_file {svd_file} does not exist.")
        self._svd_options, self._svd_file = (float(svd_tolerance), svd_threshold), svd_file
        self._direction = check_direction(magnetization)
        self._total_field = check_choice("total_field", total_field, TOTAL_FIELDS)
        self._grid = None
        if check_flag("demagnetization", demagnetization):
            shared = isinstance(chiMap, LevelSetMap) and same_cells(
                chiMap, mesh, self._active_cells
            )
            self._grid = chiMap.grid if shared else make_grid(mesh, self._active_cells)
        kwargs = {k: v for k, v in kwargs.items() if not self._is_stock_option(k, v)}
        super().__init__(survey=survey, **kwargs)
        self.chi, self.chiMap = chi, chiMap
        if chiMap is not None and chiMap.shape[0] not in ("*", self._n_active):
            raise ValueError(
                f"chiMap gives {chiMap.shape[0]} values, but {self._n_active} cells are active. "
                "Give the map and the simulation the same active_cells."
            )
        if isinstance(chiMap, LevelSetMap) and not same_cells(chiMap, mesh, self._active_cells):
            raise ValueError("chiMap was made for another mesh or other active_cells.")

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
    def mesh(self) -> TensorMesh:
        """The mesh."""
        return self._mesh

    @property
    def active_cells(self) -> np.ndarray:
        """Mask of the cells that may be magnetic."""
        return self._active_cells

    @property
    def engine(self) -> str:
        """The engine asked for. `engine_info` tells which one ``"auto"`` chose."""
        return self._engine_name

    @property
    def demagnetization(self) -> bool:
        """Whether the cells' own field weakens and turns their magnetization."""
        return self._grid is not None

    @property
    def total_field(self) -> str:
        """How tmi and its gradients follow from the field: ``"projected"`` or ``"exact"``."""
        return self._total_field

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
        edges = self.mesh.nodes_x, self.mesh.nodes_y, self.mesh.nodes_z
        cells = np.flatnonzero(self._active_cells)
        layout = layout_of(self._survey, self._total_field == "exact")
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
            ``corrections``.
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
            is an estimate, for weights and preconditioners.
        """
        axes, derivative, cells = self._linearize(m, f)
        if W is not None:
            axes = axes * (W if np.ndim(W) == 1 else W.diagonal())[:, None]
        forward, rows, derivative = self.forward, self._layout.rows, derivative[cells]
        ratios, moments = self._response(cells).marginal()
        if np.bincount(derivative.indices).max(initial=0) <= 1:  # one cell a parameter
            squares = ratios**2 * forward.direct.squares(axes, cells, rows, moments)
            return derivative.power(2).T @ squares
        diagonal, step = np.zeros(derivative.shape[1]), 1 + _MOST_ENTRIES // len(cells)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            each = np.arange(len(rows[part]))
            block = ratios * forward.direct.grouped(
                axes[part], cells, rows[part], each, moments=moments
            )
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
        if chi.size not in (1, self._n_active):
            raise ValueError(f"Got {chi.size} susceptibilities for {self._n_active} active cells.")
        full = self.chiMap.susceptibility if isinstance(self.chiMap, LevelSetMap) else None
        return respond(self.forward, np.broadcast_to(chi, self._n_active), full, varied)

    @property
    def _n_active(self) -> int:
        return int(np.count_nonzero(self._active_cells))

    @property
    def _layout(self) -> Layout:
        return self.forward.layout

    def _build(self, geometry: Geometry) -> Engine:
        """Make the engine, refusing one that cannot fit in memory."""
        path = self._svd_file
        if path is not None and Path(path).exists():
            return SVDEngine.load(path, geometry, *self._svd_options)
        filled = BODY_SHARE if isinstance(self.chiMap, LevelSetMap) else 1.0
        if (
            name := choose_engine(self._engine_name, geometry, filled, self.demagnetization)
        ) != "svd":
            return ENGINES[name](geometry)
        factors = SVDEngine(geometry, *self._svd_options)
        if path is not None:
            factors.save(path)
        return factors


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
