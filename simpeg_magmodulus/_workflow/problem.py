"""The checked inputs of an inversion, and the set-up that runs can share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from discretize import TensorMesh
from numpy.typing import ArrayLike
from simpeg import Data
from simpeg.data_misfit import L2DataMisfit

from .._basics.archive import fingerprint
from .._basics.checks import check_choice, check_direction, check_points
from .._basics.memory import require_memory
from .._fitting.layout import Layout
from .._numerics.sensitivity.choice import ENGINES, check_engine
from .._numerics.sensitivity.engine import Engine
from .._parts.constraints import held_cells
from .._parts.data import SurveyData
from .._parts.directives.nuisance import NO_DIRECTION
from .._parts.maps import LevelSetMap
from .._parts.meshes import check_active, check_mesh, make_grid
from .._parts.simulation import BaseSimulation3D, Simulation3DComponents, Simulation3DModulus
from .._parts.survey import layout_of
from .conversion import remove_plane, to_modulus, unpack
from .coverage import extent, surface
from .mesh_design import below_ground, design_mesh

_BYTES_PER_CELL, _BYTES_PER_DATUM = 400, 600  # of the inversion, beside its engine


@dataclass(kw_only=True, eq=False)
class Problem:
    """All that an inversion needs but the susceptibility, the seed and the start.

    `given` are the cells that the user called active, and `active` those of them that bodies may
    occupy. These, `inside` and `outside` are masks of the mesh.
    """

    data: Data
    mesh: TensorMesh
    given: np.ndarray
    active: np.ndarray
    inside: np.ndarray
    outside: np.ndarray
    magnetization: tuple[float, float] | None
    estimate: bool
    fit: str
    engine_name: str
    simplify: bool
    notes: list[str]

    @cached_property
    def modulus(self) -> Data:
        """The data as moduli, with uncertainties."""
        return with_deviations(to_modulus(self.data))[0]

    @property
    def target(self) -> Data:
        """The data that the inversion finishes on."""
        return self.modulus if self.fit == "modulus" else self.data

    @cached_property
    def engine(self) -> Engine:
        """The engine at the stations of `data`."""
        engine = ENGINES[self.engine_name](self.simulation(self.data, None)._geometry())
        if self.estimate:
            engine.steered(engine.geometry.magnetization)  # builds what steering needs, once
        return engine

    def simulation(self, data: Data, chi_map: LevelSetMap | None) -> BaseSimulation3D:
        """Return a simulation of `data` or of `modulus`, its engine not yet built."""
        kind = Simulation3DModulus if layout_of(data.survey).is_modulus else Simulation3DComponents
        return kind(
            self.mesh,
            data.survey,
            chiMap=chi_map,
            active_cells=self.active,
            magnetization=self.magnetization,
            engine=self.engine_name,
        )

    def misfit(
        self, data: Data, chi_map: LevelSetMap, direction: tuple[float, float] | None
    ) -> L2DataMisfit:
        """Return the misfit of `data` or of `modulus`, on the shared engine if it can be."""
        simulation = self.simulation(data, chi_map)
        if np.array_equal(simulation._layout.stations, self.engine.geometry.stations):
            simulation._built = self.engine
        if direction != self.magnetization:
            simulation.magnetization = direction
        return L2DataMisfit(data=data, simulation=simulation)

    def digest(self, *more: Any) -> str:
        """Return a fingerprint of everything that the result depends on."""
        layout, mesh = layout_of(self.data.survey), self.mesh
        return fingerprint(
            *(
                layout.stations,
                layout.codes,
                layout.field,
                self.data.dobs,
                self.data.standard_deviation,
            ),
            *(*mesh.h, mesh.origin, self.active, self.inside, self.outside),
            *(self.magnetization, self.estimate, self.fit, self.engine_name, self.simplify, *more),
        )


def prepare(
    data: Data,
    *,
    mesh: TensorMesh | None = None,
    active_cells: ArrayLike | None = None,
    topography: ArrayLike | None = None,
    magnetization: tuple[float, float] | str | None = None,
    fit: str = "measured",
    engine: str = "auto",
    inside: ArrayLike | None = None,
    outside: ArrayLike | None = None,
    simplify: bool = True,
) -> Problem:
    """Check the arguments of `invert`, and choose what they leave open. Nothing here is slow."""
    check_engine(engine)
    check_choice("fit", fit, ("measured", "modulus"))
    data, notes = with_deviations(data)
    layout = layout_of(data.survey)
    extent(layout.stations)
    estimate = isinstance(magnetization, str) and magnetization == "estimate"
    if estimate and (layout.is_modulus or fit == "modulus"):
        raise ValueError(NO_DIRECTION)
    direction = None if estimate else check_direction(magnetization)
    if magnetization is None:
        notes.append("The magnetization is assumed to be induced, along the Earth's field.")

    if topography is None and active_cells is None:
        topography = getattr(data, "topography", None)
    points = None if topography is None else check_points("topography", topography)
    if mesh is None and active_cells is not None:
        raise ValueError("active_cells needs the mesh that it refers to.")
    mesh, active, mesh_notes = _cells(layout, data.dobs, mesh, active_cells, points)
    chi_map = LevelSetMap(mesh, 1.0, active)
    masks = np.zeros((2, mesh.n_cells), bool)
    for mask, held in zip(masks, held_cells(chi_map, inside, outside), strict=True):
        mask[np.flatnonzero(active)[held]] = True

    problem = Problem(
        data=data,
        mesh=mesh,
        given=check_active(mesh, active_cells),
        active=active,
        inside=masks[0],
        outside=masks[1],
        magnetization=direction,
        estimate=estimate,
        fit=fit,
        engine_name=engine,
        simplify=bool(simplify),
        notes=notes + mesh_notes,
    )
    problem.engine_name = problem.simulation(data, chi_map)._chosen_engine(turning=estimate)
    return problem


def with_deviations(data: Data) -> tuple[Data, list[str]]:
    """Return the data with standard deviations, chosen if they have none, and a note if so."""
    layout, observed, deviations = unpack(data)
    if deviations is not None:
        return data, []
    if layout.is_modulus:
        anomaly, share, floor = observed, 0.04, 0.005 * observed.max()
    else:
        anomaly = remove_plane(layout, observed)
        share, floor = 0.02, 0.05 * anomaly.std()
    chosen = SurveyData(
        data.survey,
        dobs=observed,
        standard_deviation=share * np.abs(anomaly) + floor,
        topography=getattr(data, "topography", None),
        crs=getattr(data, "crs", None),
        notes=getattr(data, "notes", []),
    )
    rule = f"{share:.0%} of its anomaly plus {floor:.3g} nT"
    return chosen, [f"The data have no uncertainties, so each is given {rule}."]


def _cells(
    layout: Layout,
    observed: np.ndarray,
    mesh: TensorMesh | None,
    active_cells: ArrayLike | None,
    topography: np.ndarray | None,
) -> tuple[TensorMesh, np.ndarray, list[str]]:
    """Return the mesh, the cells that bodies may occupy, and what was assumed."""
    stations, ground = layout.stations, None
    notes: list[str] = []
    anomaly = remove_plane(layout, observed)
    if topography is not None:
        _require_nearby("topography", topography.min(axis=0), topography.max(axis=0), stations)
    if mesh is None:
        mesh, ground, notes = design_mesh(layout.spread(stations), anomaly, topography)
    require_memory(
        _BYTES_PER_CELL * float(check_mesh(mesh).n_cells) + _BYTES_PER_DATUM * len(observed),
        f"An inversion of {len(observed):,} data on {mesh.n_cells:,} cells",
        "Use larger cells or a smaller window.",
    )
    _require_nearby("mesh", mesh.origin, mesh.origin + [h.sum() for h in mesh.h], stations)
    if ground is None and topography is not None:
        ground = surface(topography, mesh.cell_centers_x, mesh.cell_centers_y, mesh.h[0].min() / 2)
    active = check_active(mesh, active_cells)
    if ground is not None:
        active &= below_ground(mesh, ground, stations)
    elif active_cells is None:
        notes.append("No topography was given, so the top of the mesh is taken as the ground.")

    grid = make_grid(mesh, active)
    if min(grid.mask.shape) < 3 or not grid.free.any():
        raise ValueError(
            "Bodies need a core of equal, active cells, at least 3 along each axis; the mesh's "
            f"longest uniform runs are {grid.mask.shape} cells, {grid.free.sum()} of them active."
        )
    if not grid.free.all():
        notes.append("Bodies are kept to the mesh's uniform core; its padding is not magnetic.")
        active[active] = grid.free
    return mesh, active, notes


def _require_nearby(name: str, low: np.ndarray, high: np.ndarray, stations: np.ndarray) -> None:
    """Refuse something that lies farther from the stations than either is wide."""
    near, far = stations.min(axis=0)[:2], stations.max(axis=0)[:2]
    if np.max([low[:2] - far, near - high[:2]]) > np.max([far - near, (high - low)[:2]]):
        raise ValueError(
            f"The {name} spans {low[:2].tolist()} to {high[:2].tolist()}, far from the stations at "
            f"{near.tolist()} to {far.tolist()}. They must share one coordinate system."
        )
