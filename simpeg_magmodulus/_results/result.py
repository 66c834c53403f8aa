"""What an inversion and an ensemble return, and their stored format."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from discretize import TensorMesh, TreeMesh
from discretize.utils import volume_average
from numpy.typing import ArrayLike

from .._basics.archive import PathLike, read_archive, refuse_existing, write_archive
from .._basics.checks import check_finite
from .._numerics.arrays import orthonormal, r_squared
from .._numerics.shapes.block import Block
from .._numerics.shapes.layer import Layer
from .._parts.meshes import check_mesh
from .lookup import numbers_at

FORMAT_VERSION = 3  # which added `survey_labels`
#: The attributes of a `Result` that have a row for each datum.
PER_DATUM = (
    *("observed", "predicted", "regional", "standard_deviation"),
    *("locations", "components", "outliers", "survey_labels"),
)


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    """The bodies that `invert` found, and how well they explain the data.

    Attributes
    ----------
    mesh : discretize.TensorMesh
        The mesh.
    level_set : (n_cells,) numpy.ndarray
        Signed distance to the nearest body's surface in metres, positive inside. It cannot
        show a sheet that is thinner than a cell: `body_at`, `body_labels` and `susceptibility` do.
    susceptibility : (n_cells,) numpy.ndarray
        SI susceptibility: the bodies' value times each cell's filled fraction, 0 in air.
    active_cells : (n_cells,) numpy.ndarray of bool
        The cells that bodies were free to occupy.
    inside, outside : (n_cells,) numpy.ndarray of bool
        The cells that drill holes held inside and outside a body.
    observed, predicted : (n_data,) numpy.ndarray
        The data in input order, survey after survey, in nT; gravity in mGal, positive up.
        `predicted` includes `regional`.
    survey_labels : (n_data,) numpy.ndarray of int
        Each datum's survey: its place in the list that was inverted, from 1.
    regional : (n_data,) numpy.ndarray
        All of `predicted` that is not bodies, in nT: the regional plane and the background.
    outliers : (n_data,) numpy.ndarray of bool
        The data that were set aside. They count in no measure of fit.
    standard_deviation : (n_data,) numpy.ndarray
        The uncertainties that weighted the fit, in nT.
    locations : (n_data, 3) numpy.ndarray
        Easting, northing and elevation of each datum, in metres.
    components : (n_data,) numpy.ndarray of str
        What each datum is: ``"modulus"``, ``"tmi"``, ``"bx"`` and so on, a gradient or ``"gz"``.
    field : tuple of float
        Strength (nT), inclination and declination (degrees) of the inducing field. Of several
        surveys, it is that of the widest magnetic one.
    magnetization : tuple of float
        Inclination and declination of the bodies' magnetization, in degrees.
    bodies : pandas.DataFrame
        One row a body, largest first: ``body`` (its number, from 1), ``volume`` (m³),
        ``susceptibility_volume`` (SI m³), the centroid's ``easting``, ``northing`` and
        ``elevation``, the elevations of its ``top`` and ``bottom``, its ``extent_east``,
        ``extent_north`` and ``extent_vertical`` (m), the ``strike`` and ``dip`` of its plane
        (degrees; it dips to the right of its strike; NaN for a body with no plane) and its
        ``thickness`` (m). ``shape`` is ``"free"``, ``"sheet"``, ``"bent sheet"``, or the simple
        solid that stands for the body. ``open_below`` is true if the data do not fix the bottom.
        ``significance`` is the root of the fall in misfit that the body brings, in standard
        deviations. ``rock``, ``susceptibility`` (SI), ``inclination`` and ``declination``
        (degrees) say what it is made of and how it is magnetized. ``direction_error`` is the
        standard deviation of an estimated direction, in degrees, and else NaN. ``depth`` is that
        of the centroid below the ground (m). With gravity there is also ``density``, the contrast
        in g/cc.
    body_labels : (n_cells,) numpy.ndarray of int
        The number of the body that holds each cell's centre, or 0. A sheet also numbers every cell
        that it passes through.
    shapes : dict
        The exact geometry of each sheet and solid, by body number, which `body_at` and the
        surfaces use. Its classes are not public.
    history : pandas.DataFrame
        One row an epoch: ``epoch``, ``stage`` (the data being fitted), ``method``, ``misfit``
        (mean squared residual in standard deviations), ``r_squared``, ``volume`` (m³),
        ``n_bodies``, ``change`` (share of the volume that moved), ``cfl``, ``beta`` and
        ``seconds``.
    warnings, assumptions : list of str
        What to distrust, with the remedy; and what was assumed or chosen for you.
    settings : dict
        The arguments and library versions that repeat the run.

    Examples
    --------
    >>> result.body_at([(0, 0, -125), (150, 0, -125)]).tolist()
    [1, 0]
    """

    mesh: TensorMesh
    level_set: np.ndarray
    susceptibility: np.ndarray
    active_cells: np.ndarray
    inside: np.ndarray
    outside: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    regional: np.ndarray
    standard_deviation: np.ndarray
    locations: np.ndarray
    components: np.ndarray
    field: tuple[float, float, float]
    magnetization: tuple[float, float]
    bodies: pd.DataFrame
    body_labels: np.ndarray
    history: pd.DataFrame
    warnings: list[str]
    assumptions: list[str]
    settings: dict[str, Any]
    outliers: np.ndarray = None  # type: ignore[assignment]
    shapes: dict[int, Block | Layer] = None  # type: ignore[assignment]
    survey_labels: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.outliers is None:
            self.outliers = np.zeros(len(self.observed), bool)
        self.shapes = self.shapes or {}
        if self.survey_labels is None or np.ptp(self.survey_labels) == 0:  # as many as the data
            self.survey_labels = np.ones(len(self.observed), int)

    def body_at(self, points: ArrayLike) -> np.ndarray:
        """Find the body at each of some points, such as those down a planned drill hole.

        It is exact for sheets and solids, however thin. A free form's surface is interpolated
        between the centres of the cells. There is no body beyond the mesh.

        Parameters
        ----------
        points : (n, 3) array_like
            Easting, northing and elevation, in metres.

        Returns
        -------
        (n,) numpy.ndarray of int
            The body's number in `bodies`, or 0.
        """
        return numbers_at(self, check_queries(points))

    def on_mesh(self, mesh: TensorMesh | TreeMesh) -> np.ndarray:
        """Average the susceptibility by volume onto another mesh, as a start or a reference model.

        Susceptibility × volume is kept, wherever that mesh covers the bodies.

        Parameters
        ----------
        mesh : discretize.TensorMesh or discretize.TreeMesh
            Any 3D mesh in the same coordinates.

        Returns
        -------
        (mesh.n_cells,) numpy.ndarray
            SI susceptibility, which is zero beyond the result's own mesh.
        """
        own = self.mesh
        reach = sum(h.sum() for h in (*check_mesh(mesh, tree=True).h, *own.h))
        reach += np.abs(mesh.origin - own.origin).max()
        # discretize would repeat the outermost cells beyond the mesh, so empty ones go around it.
        padded = TensorMesh([np.r_[reach, h, reach] for h in own.h], own.origin - reach)
        values = np.pad(self.susceptibility.reshape(own.shape_cells, order="F"), 1)
        return volume_average(padded, mesh, values.ravel("F"))

    @property
    def surveys(self) -> pd.DataFrame:
        """Each survey's fit, one row a survey.

        The columns are ``survey`` (its number), ``components``, ``n_data``, ``set_aside``, and its
        own `explained`, `r_squared` and `misfit`.
        """
        rows = [
            {
                "survey": number,
                "components": ", ".join(np.unique(part.components)),
                "n_data": len(part.observed),
                "set_aside": int(part.outliers.sum()),
                **{name: getattr(part, name) for name in ("explained", "r_squared", "misfit")},
            }
            for number, part in by_survey(self).items()
        ]
        return pd.DataFrame(rows)

    @property
    def r_squared(self) -> float:
        """Share of the data's variance that the prediction explains: the mean over the surveys."""
        kept = [(self.survey_labels == k) & ~self.outliers for k in np.unique(self.survey_labels)]
        return float(np.mean([r_squared(self.observed[at], self.predicted[at]) for at in kept]))

    @property
    def explained(self) -> float:
        """Share of the anomaly's variance that the bodies alone explain, beyond a plane."""
        if len(parts := by_survey(self)) > 1:
            return float(np.mean([part.explained for part in parts.values()]))
        share = []
        for name in np.unique(self.components):
            used = (self.components == name) & ~self.outliers
            both = np.column_stack([self.observed, self.observed - self.predicted + self.regional])[
                used
            ]
            plane = np.column_stack([np.ones(len(both)), self.locations[used, :2]])
            plane[:, 1:] -= plane[:, 1:].mean(axis=0)
            plane = orthonormal(plane[:, : 1 if name == "modulus" else 3])
            anomaly, left = np.sum((both - plane @ (plane.T @ both)) ** 2, axis=0)
            share.append(1 - left / anomaly if anomaly else 0.0)
        return float(np.mean(share))

    @property
    def misfit(self) -> float:
        """Mean squared residual in standard deviations: 1 at the stated noise."""
        residual = (self.predicted - self.observed) / self.standard_deviation
        return float(np.mean(residual[~self.outliers] ** 2))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the result to one file, which `load_result` reads.

        Parameters
        ----------
        path : str or os.PathLike
            The file, by convention ``*.npz``.
        overwrite : bool, optional
            Replace the file if it exists.
        """
        _save(self, path, overwrite)

    def __repr__(self) -> str:
        return (
            f"<Result: {len(self.bodies)} bodies, R² {self.r_squared:.4f}, "
            f"{len(self.warnings)} warnings>"
        )


@dataclass(kw_only=True, eq=False, repr=False)
class Ensemble:
    """The spread of bodies over susceptibilities, seeds and starts. It is not a posterior.

    Members that failed, or that the data rule out, are listed but take no part in the spread,
    with one exception. The limit of what fits lies between two of the susceptibilities tried, so
    the ranges of top and bottom reach to the next ruled-out one, if it is within a factor of 1.6.
    They are also half a cell wider at each end than the members' values.

    Attributes
    ----------
    reference : Result
        The member nearest the middle of the accepted susceptibilities, of those with the usual
        number of bodies. Its mesh and body numbers are the ensemble's.
    frequency : (n_cells,) numpy.ndarray
        The share of accepted members that put each cell inside a body.
    members : pandas.DataFrame
        One row a member: ``susceptibility`` (SI), ``seed``, ``start``, ``misfit`` (against one
        background for all),
        ``r_squared``, ``n_bodies``, ``susceptibility_volume`` (SI m³), the magnetization's
        ``inclination`` and ``declination`` (degrees), ``ruled_out``, and ``error`` (empty
        unless the member failed, when its figures are NaN).
    bodies : pandas.DataFrame
        One row a body of `reference`: ``body``, ``easting``, ``northing``, ``found`` (the share
        of accepted members that have it), and ``top``, ``bottom`` (elevations, m) and
        ``susceptibility_volume`` (SI m³), each with the suffixes ``_min``, ``_median`` and
        ``_max``.
    warnings : list of str
        Failed members, and what the range of susceptibilities leaves open.

    Examples
    --------
    >>> ensemble = mm.invert_ensemble(data, [0.1, 0.3], mesh=mesh, progress=False)
    >>> np.unique(ensemble.frequency).tolist()  # in neither member, in the weaker, and in both
    [0.0, 0.5, 1.0]
    """

    reference: Result
    frequency: np.ndarray
    members: pd.DataFrame
    bodies: pd.DataFrame
    warnings: list[str]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the ensemble to one file, which `load_result` reads.

        Parameters
        ----------
        path : str or os.PathLike
            The file, by convention ``*.npz``.
        overwrite : bool, optional
            Replace the file if it exists.
        """
        _save(self, path, overwrite)

    def __repr__(self) -> str:
        return f"<Ensemble: {len(self.members)} members, {len(self.bodies)} bodies>"


def check_queries(points: ArrayLike) -> np.ndarray:
    """Return none, one or many points as (n, 3) rows."""
    at = check_finite("points", points)
    if at.size and (at.ndim > 2 or at.shape[-1:] != (3,)):
        raise ValueError(
            f"points must be (n, 3) eastings, northings and elevations, got shape {at.shape}."
        )
    return at.reshape(-1, 3)


def by_survey(result: Result) -> dict[int, Result]:
    """Return, by its number, the result with the data of each survey alone."""
    labels = result.survey_labels
    if len(numbers := np.unique(labels).tolist()) == 1:
        return {1: result}
    return {
        number: replace(result, **{k: getattr(result, k)[labels == number] for k in PER_DATUM})
        for number in numbers
    }


def load_bodies(path: PathLike) -> Result | Ensemble:
    """Read what `Result.save` or `Ensemble.save` wrote."""
    header, arrays = read_archive(path, "result", FORMAT_VERSION)
    value = unpack(header["content"], "result", arrays)
    if header["version"] == 1:
        _from_version_1(value.reference if isinstance(value, Ensemble) else value)
    return value


def _save(value: Result | Ensemble, path: PathLike, overwrite: bool) -> None:
    refuse_existing(path, overwrite)
    arrays: dict[str, np.ndarray] = {}
    content = pack(value, "result", arrays)
    write_archive(path, "result", FORMAT_VERSION, {"content": content}, arrays, compress=True)


def pack(value: Any, name: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Describe `value` in JSON, moving its arrays into `arrays`."""
    if isinstance(value, np.ndarray):
        arrays[name] = value.astype(str) if value.dtype == object else value
        return {"type": "array"}
    if isinstance(value, Result | Ensemble | Block | Layer):
        kind = type(value).__name__.lower()
        parts = {field.name: getattr(value, field.name) for field in fields(value)}
    elif name.endswith(".shapes"):
        kind, parts = "shapes", {str(number): shape for number, shape in value.items()}
    elif isinstance(value, pd.DataFrame):
        kind, parts = "table", {column: value[column].to_numpy() for column in value}
    elif isinstance(value, TensorMesh):
        kind, parts = (
            "mesh",
            dict(zip(("x", "y", "z", "origin"), (*value.h, value.origin), strict=True)),
        )
    else:
        return {"type": "tuple" if isinstance(value, tuple) else "json", "value": value}
    packed = {key: pack(part, f"{name}.{key}", arrays) for key, part in parts.items()}
    return {"type": kind, "parts": packed}


def unpack(node: dict[str, Any], name: str, arrays: dict[str, np.ndarray]) -> Any:
    """Undo `pack`."""
    kind = node["type"]
    if kind == "array":
        return arrays[name]
    if "value" in node:
        return tuple(node["value"]) if kind == "tuple" else node["value"]
    parts = {key: unpack(part, f"{name}.{key}", arrays) for key, part in node["parts"].items()}
    if kind == "table":
        return pd.DataFrame(parts)
    if kind == "mesh":
        return TensorMesh([parts[axis] for axis in "xyz"], origin=parts["origin"])
    if kind == "shapes":
        return {int(number): shape for number, shape in parts.items()}
    return {"result": Result, "ensemble": Ensemble, "block": Block, "layer": Layer}[kind](**parts)


def _from_version_1(result: Result) -> None:
    """Give the bodies of a version 1 result the columns that it lacks."""
    inclination, declination = result.magnetization
    result.bodies = result.bodies.assign(
        thickness=np.nan,
        open_below=False,
        significance=np.nan,
        rock="",
        susceptibility=result.bodies["susceptibility_volume"] / result.bodies["volume"],
        inclination=inclination,
        declination=declination,
        direction_error=np.nan,
    )
