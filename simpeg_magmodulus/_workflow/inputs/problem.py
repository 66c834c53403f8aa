"""The checked inputs of an inversion, and the set-up that runs can share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from discretize import TensorMesh, TreeMesh
from numpy.typing import ArrayLike
from simpeg import Data
from simpeg.data_misfit import L2DataMisfit
from simpeg.potential_fields import gravity

from ..._basics.archive import PathLike, fingerprint
from ..._basics.checks import check_choice, check_direction, check_flag, check_points
from ..._basics.threads import serial_blas
from ..._numerics.sensitivity.choice import ENGINES, check_engine, choose_engine
from ..._numerics.sensitivity.engine import Engine
from ..._numerics.sensitivity.svd import SVDEngine
from ..._parts.constraints import held_cells
from ..._parts.directives.magnetization import NO_DIRECTION
from ..._parts.maps import BODY_SHARE, LevelSetMap
from ..._parts.meshes import check_active, check_mesh
from ..._parts.simulation import BaseSimulation3D, Simulation3DComponents, Simulation3DModulus
from ..._parts.survey import layout_of
from ..mesh.tree import Resampling, uniform_mesh
from ..modulus.conversion import convert, per_modulus, unpack
from ..stations.coverage import extent
from ..stations.guide import guide_of
from ..stations.merging import Merging, merging_of
from . import version_1
from .cells import cells_of
from .north import turned
from .surveys import Survey, checked_survey, listed, read, with_deviations

Direction = tuple[float, float] | None


@dataclass(kw_only=True, eq=False)
class Problem:
    """All that an inversion needs but the susceptibility, the seed and the start.

    `given` are the cells that the user called active, and `active` those of them that bodies may
    occupy. These, `inside` and `outside` are masks of the mesh.

    Of several surveys, the attributes and `misfit` are those of the magnetic one that leads.
    `surveys` and `joint_misfit` hold them all.
    """

    data: Data
    mesh: TensorMesh
    given: np.ndarray
    active: np.ndarray
    inside: np.ndarray
    outside: np.ndarray
    #: The part of `data` that the mesh and the start are made from.
    guide: Data
    #: The given direction, from the y axis, and the degrees that were added to make it so.
    magnetization: Direction
    grid_north: float
    #: "estimate" or "per_body" if directions are estimated, else "".
    estimate: str
    demagnetization: bool
    total_field: str
    fit: str
    engine_name: str
    simplify: bool
    background: str
    #: The data that are set aside, and mended in `data`; and the warnings that name them.
    outliers: np.ndarray
    set_aside: list[str]
    notes: list[str]
    mesh_notes: list[str]
    drill_holes: tuple[Any, Any]
    #: The data and the options as they were given, by which a checkpoint knows its run.
    given_data: Data
    options: dict[str, Any]
    #: How `data` were made from more stations, if they were.
    merging: Merging | None = None
    svd_file: PathLike | None = None
    #: The place of `data` in the list of surveys, from 1; and the rest, with gravity last.
    number: int = 1
    others: tuple[Survey, ...] = ()
    #: How `mesh` stands in for a TreeMesh, if one was given.
    resampling: Resampling | None = None
    #: Points on the ground, if any are known.
    topography: np.ndarray | None = None

    @cached_property
    def surveys(self) -> tuple[Survey, ...]:
        """Every survey as it is fitted, in the order of a `Misfit`: `target`, then `others`."""
        lead = Survey(
            number=self.number,
            given=self.given_data,
            data=self.target,
            outliers=self.of_target(self.outliers),
            total_field=self.total_field,
        )
        return lead, *self.others

    @property
    def has_gravity(self) -> bool:
        """Whether any survey is of gravity."""
        return any(survey.kind == "gravity" for survey in self.others)

    @property
    def joint_lines(self) -> np.ndarray | None:
        """`lines`, for the data of all the `surveys`."""
        return np.concatenate([s.lines for s in self.surveys]) if self.others else self.lines

    @property
    def joint_outliers(self) -> np.ndarray:
        """The data of all the `surveys` that are set aside."""
        return np.concatenate([survey.outliers for survey in self.surveys])

    @cached_property
    def modulus(self) -> Data:
        """The data as moduli, with uncertainties. A rough conversion will do for a start."""
        if self.fit == "modulus":
            modulus = convert(self.guide, self.total_field, level=self.background == "auto")
        else:
            modulus = convert(self.guide, "projected", level=False, rough=True)
        return with_deviations(modulus)[0]

    @property
    def target(self) -> Data:
        """The data that the inversion finishes on."""
        converted = self.fit == "modulus" and self.guide is self.data
        return self.modulus if converted else self.data

    @property
    def turning(self) -> bool:
        """Whether every run needs the engine for more than one direction."""
        return bool(self.estimate or self.demagnetization)

    @property
    def lines(self) -> np.ndarray | None:
        """The line of each of the target's data, if the file named them."""
        lines = getattr(self.data, "lines", None)
        return None if lines is None else self.of_target(lines)

    def of_target(self, values: np.ndarray) -> np.ndarray:
        """Return one value for each of the target's data, given one for each of `data`."""
        return (
            values if self.target is self.data else per_modulus(layout_of(self.data.survey), values)
        )

    @cached_property
    def engine(self) -> Engine:
        """The engine at the stations of `data`."""
        geometry, path = self.simulation(self.data, None).forward.geometry, self.svd_file
        engine = (
            ENGINES[self.engine_name](geometry) if path is None else SVDEngine.kept(path, geometry)
        )
        engine.prepare(turning=self.turning)
        return engine

    def simulation(
        self, data: Data, chi_map: LevelSetMap | None, **changes: Any
    ) -> BaseSimulation3D:
        """Return a simulation of `data` or of `modulus`, its engine not yet built."""
        options: dict[str, Any] = {"engine": self.engine_name, "total_field": self.total_field}
        kind = Simulation3DModulus if layout_of(data.survey).is_modulus else Simulation3DComponents
        return kind(
            self.mesh,
            data.survey,
            chiMap=chi_map,
            active_cells=self.active,
            magnetization=self.magnetization,
            demagnetization=self.demagnetization,
            **options | changes,
        )

    def misfit(self, data: Data, chi_map: LevelSetMap, direction: Direction) -> L2DataMisfit:
        """Return the misfit of `data` or of `modulus`, on the shared engine if it can be."""
        simulation = self.simulation(data, chi_map)
        own, shared = simulation.forward.geometry, self.engine.geometry
        if own.gradients == shared.gradients and np.array_equal(own.stations, shared.stations):
            simulation.forward.engine = self.engine
        if direction != self.magnetization:
            simulation.magnetization = direction
        return L2DataMisfit(data=data, simulation=simulation)

    def joint_misfit(self, chi_map: LevelSetMap, direction: Direction, density: float = 1.0) -> Any:
        """Return the sum of the `surveys`' misfits. `density` is the bodies' contrast, in g/cc."""
        total = self.misfit(self.target, chi_map, direction)
        for survey in self.others:
            if survey.kind == "gravity":
                simulation = gravity.Simulation3DIntegral(
                    self.mesh,
                    survey=survey.data.survey,
                    rhoMap=LevelSetMap(self.mesh, density, self.active),
                    active_cells=self.active,
                    engine="choclo",
                    store_sensitivities="forward_only",
                )
            else:
                simulation = self.other_simulation(survey, chi_map)
                simulation.magnetization = direction
            total = total + L2DataMisfit(data=survey.data, simulation=simulation)
        return total

    def other_simulation(self, survey: Survey, chi_map: LevelSetMap) -> BaseSimulation3D:
        """Return the simulation of a magnetic survey that does not lead."""
        own = {"engine": self.options["engine"], "total_field": survey.total_field}
        return self.simulation(survey.data, chi_map, **own)

    def digest(self, *job: Any) -> str:
        """Return a fingerprint of the inputs, which later defaults and meshes do not change."""
        parts: list[Any] = []
        for data in self.given_data, *(survey.given for survey in self.others):
            layout, observed, deviations = read(data)
            parts += [layout.stations, layout.codes, layout.field, observed, deviations]
        parts += [part for item in sorted(self.options.items()) for part in _digestible(*item)]
        # Rocks are known by their text, which holds every digit.
        job = tuple(repr(part) if isinstance(part, tuple) else part for part in job)
        return fingerprint(*parts, *job)

    def matches(self, digest: str, *job: Any) -> bool:
        """Return whether a checkpoint with this digest, of any version, is of this run."""
        cells = *self.mesh.h, self.mesh.origin, self.active, self.inside, self.outside
        if digest == self.digest(*job):
            return True
        old = not (isinstance(job[0], tuple) or self.demagnetization or self.estimate == "per_body")
        return (
            old
            and not (self.others or self.resampling)
            and digest in version_1.digests(*unpack(self.given_data), cells, self.options, job)
        )


def _digestible(name: str, value: Any) -> list[Any]:
    """Return an option as `fingerprint` takes it. None and False add nothing."""
    if value is None or value is False:
        return []
    if isinstance(value, TreeMesh):
        return [name, value.cell_bounds]
    return [name, *([*value.h, value.origin] if isinstance(value, TensorMesh) else [value])]


class Earlier(NamedTuple):
    """What a run that is being resumed had chosen: options, and a stand-in for mesh design."""

    options: dict[str, Any]
    cells: Callable[..., tuple[TensorMesh, np.ndarray, list[str]]]


@serial_blas()
def prepare(
    data: Data | Sequence[Data],
    earlier: Earlier | None = None,
    /,
    *,
    mesh: TensorMesh | TreeMesh | None = None,
    active_cells: ArrayLike | None = None,
    topography: ArrayLike | None = None,
    magnetization: tuple[float, float] | str | None = None,
    fit: str = "measured",
    engine: str = "auto",
    inside: ArrayLike | None = None,
    outside: ArrayLike | None = None,
    simplify: bool = True,
    demagnetization: bool = False,
    total_field: str | None = None,
    background: str = "auto",
    svd_file: PathLike | None = None,
) -> Problem:
    """Check the arguments of `invert`, and choose what they leave open. Nothing here is slow."""
    options = {k: v for k, v in locals().items() if k not in ("data", "earlier", "svd_file")}
    if earlier is not None and earlier.options:
        return prepare(
            data, Earlier({}, earlier.cells), svd_file=svd_file, **options | earlier.options
        )
    everything, place = listed(data)
    data = given_data = everything[place]
    check_engine(engine)
    if svd_file is not None:
        engine = "svd" if engine == "auto" else engine
        if engine != "svd":
            raise ValueError(f"svd_file needs engine='svd' or 'auto', not {engine!r}.")
        if not Path(svd_file).parent.is_dir():
            raise FileNotFoundError(f"The folder of svd_file {svd_file} does not exist.")
    check_choice("fit", fit, ("measured", "modulus"))
    if fit == "modulus" and len(everything) > 1:
        raise ValueError(
            "fit='modulus' takes one survey. To fit a modulus beside other surveys, list "
            "to_modulus(data) with them."
        )
    if topography is None and active_cells is None:
        grounds = (getattr(each, "topography", None) for each in (data, *everything))
        topography = next((ground for ground in grounds if ground is not None), None)
    points = None if topography is None else check_points("topography", topography)
    screened = check_choice("background", background, ("auto", "plane")) == "auto"
    tree = check_mesh(mesh, tree=True) if isinstance(mesh, TreeMesh) else None
    top = None if mesh is None or tree is not None else check_mesh(mesh).nodes_z[-1]
    surveys = [
        checked_survey(each, number, top if points is None else points, screened, total_field)
        for number, each in enumerate(everything, 1)
    ]
    lead = surveys.pop(place)
    others = tuple(sorted(surveys, key=lambda survey: survey.kind == "gravity"))
    data, outliers, layout = lead.data, lead.outliers, lead.layout
    guide = guide_of(data)
    extent(layout_of(guide.survey).stations)
    if fit == "modulus" and guide is not data and not layout.is_modulus:
        raise ValueError(
            "fit='modulus' needs one component, or bx, by and bz, at stations above ground. These "
            f"data hold {sorted(layout.names)}, {layout.downhole.sum()} stations down holes."
        )
    estimated = isinstance(magnetization, str) and magnetization in ("estimate", "per_body")
    estimate, grid_north = str(magnetization) if estimated else "", getattr(data, "grid_north", 0.0)
    if estimate and (layout.is_modulus or fit == "modulus"):
        raise ValueError(NO_DIRECTION)
    direction = None if estimate else turned(check_direction(magnetization), grid_north)

    if mesh is None and active_cells is not None:
        raise ValueError("active_cells needs the mesh that it refers to.")
    cells = partial(cells_of, others=others) if earlier is None else earlier.cells
    design, resampling = partial(cells, layout_of(guide.survey), guide.dobs), None
    if tree is not None:
        in_tree, mesh = check_active(tree, active_cells), design(None, None, points)[0]
        mesh = uniform_mesh(tree, in_tree, mesh) if earlier is None else mesh
        resampling = Resampling(tree, in_tree, mesh)
        active_cells = None if active_cells is None else resampling.mask(in_tree)
        inside, outside = resampling.mask(inside), resampling.mask(outside)
    mesh, active, mesh_notes = design(mesh, active_cells, points)
    if resampling is not None and earlier is None:
        mesh_notes.insert(0, resampling.note)
    chi_map = LevelSetMap(mesh, 1.0, active)
    masks = np.zeros((2, mesh.n_cells), bool)
    for mask, held in zip(masks, held_cells(chi_map, inside, outside), strict=True):
        mask[np.flatnonzero(active)[held]] = True
    merging = None
    if background == "auto" and fit == "measured" and guide is data:
        merging = merging_of(data, outliers, chi_map.grid)
    if merging is not None:
        data = guide = merging.data
        outliers = outliers[merging.first]

    problem = Problem(
        data=data,
        mesh=mesh,
        given=check_active(mesh, active_cells),
        active=active,
        inside=masks[0],
        outside=masks[1],
        magnetization=direction,
        guide=guide,
        grid_north=float(grid_north),
        estimate=estimate,
        demagnetization=check_flag("demagnetization", demagnetization),
        total_field=lead.total_field,
        fit=fit,
        engine_name=engine,
        simplify=bool(simplify),
        background=background,
        outliers=outliers,
        set_aside=list(lead.set_aside),
        notes=list(lead.notes),
        mesh_notes=mesh_notes,
        drill_holes=(inside, outside),
        given_data=given_data,
        options=options,
        merging=merging,
        svd_file=svd_file,
        number=lead.number,
        others=others,
        resampling=resampling,
        topography=points,
    )
    forward = problem.simulation(data, chi_map).forward
    more = [problem.other_simulation(s, chi_map).forward for s in others if s.kind == "magnetic"]
    if len(drilled := np.concatenate([each.drilled for each in (forward, *more)])):
        held_cells(chi_map, inside, outside, drilled)
    for each in more:
        choose_engine(engine, each.geometry, BODY_SHARE, problem.turning)
    problem.engine_name = choose_engine(engine, forward.geometry, BODY_SHARE, problem.turning)
    return problem
