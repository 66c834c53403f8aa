"""Shapes, synthetic data, and the five test cases.

Data come from SimPEG's own prism forward model, never from this package's engines.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from discretize import TensorMesh
from numpy.typing import ArrayLike
from simpeg import maps
from simpeg.data import SyntheticData
from simpeg.potential_fields import magnetics

from ._basics.checks import (
    check_choice,
    check_direction,
    check_finite,
    check_points,
    check_positive,
)
from ._numerics.sensitivity.geometry import unit_vector
from ._parts.meshes import check_mesh
from ._parts.receivers import ModulusReceiver
from ._parts.survey import layout_of, make_survey

__all__ = ["Case", "case", "cube", "ellipsoid", "make_data", "overlap", "prism", "voxelize"]

_Shape = Callable[[np.ndarray], np.ndarray]
_ON = 1 + 1e-9  # a cell centre on the surface is inside


def ellipsoid(center: ArrayLike, radii: ArrayLike) -> _Shape:
    """Make an ellipsoid with its axes along x, y and z, or a sphere.

    Parameters
    ----------
    center : (3,) array_like
        Easting, northing and elevation, in metres.
    radii : float or (3,) array_like
        The radius, or the three semi-axes, in metres.

    Returns
    -------
    callable
        A shape: it takes (n, 3) points and returns which are inside or on it.

    Examples
    --------
    >>> ball = mm.synthetic.ellipsoid((0, 0, -125), 25)
    >>> int(mm.synthetic.voxelize(mesh, [ball]).sum())
    8
    """
    middle, scale = check_finite("center", center), check_finite("radii", radii)
    check_positive("The smallest radius", scale.min())
    return lambda points: np.linalg.norm((points - middle) / scale, axis=1) <= _ON


def prism(x: ArrayLike, y: ArrayLike, z: ArrayLike, shift: float = 0.0) -> _Shape:
    """Make a prism that may dip north or south.

    Parameters
    ----------
    x, y, z : (2,) array_like
        Its span in easting, in northing at its top, and in elevation, in metres.
    shift : float, optional
        How many metres north it moves for each metre of depth.

    Returns
    -------
    callable
        A shape: it takes (n, 3) points and returns which are inside or on it.

    Examples
    --------
    >>> dyke = mm.synthetic.prism(x=(-100, 100), y=(-25, 25), z=(-150, -50))
    >>> int(mm.synthetic.voxelize(mesh, [dyke]).sum())
    64
    """
    spans = np.sort(check_finite("The prism's spans", np.array([x, y, z])), axis=1)
    middle, half = spans.mean(axis=1), np.ptp(spans, axis=1) / 2

    def contains(points: np.ndarray) -> np.ndarray:
        upright = points - np.outer(spans[2, 1] - points[:, 2], [0, shift, 0])
        return np.all(np.abs(upright - middle) <= half * _ON, axis=1)

    return contains


def cube(center: ArrayLike, side: float) -> _Shape:
    """Make a cube.

    Parameters
    ----------
    center : (3,) array_like
        Easting, northing and elevation, in metres.
    side : float
        The length of an edge, in metres.

    Returns
    -------
    callable
        A shape: it takes (n, 3) points and returns which are inside or on it.

    Examples
    --------
    >>> int(mm.synthetic.voxelize(mesh, [mm.synthetic.cube((0, 0, -125), 100)]).sum())
    64
    """
    half = check_positive("side", side) / 2
    x, y, z = np.add.outer(np.asarray(center), [-half, half])
    return prism(x, y, z)


def voxelize(mesh: TensorMesh, shapes: list[_Shape]) -> np.ndarray:
    """Find the cells whose centres lie in any of the shapes.

    Parameters
    ----------
    mesh : discretize.TensorMesh
        A 3D mesh.
    shapes : list of callable
        Shapes from this module, or any functions of (n, 3) points that return booleans.

    Returns
    -------
    (n_cells,) numpy.ndarray of bool
        The cells inside.

    Examples
    --------
    >>> cubes = [mm.synthetic.cube((east, 0, -125), 50) for east in (-100, 100)]
    >>> int(mm.synthetic.voxelize(mesh, cubes).sum())
    16
    """
    return np.any([shape(check_mesh(mesh).cell_centers) for shape in shapes], axis=0)


def overlap(level_set: ArrayLike, true_model: ArrayLike) -> float:
    """Measure how well bodies were recovered.

    Parameters
    ----------
    level_set, true_model : (n_cells,) array_like
        Positive inside the recovered and the true bodies.

    Returns
    -------
    float
        Intersection over union: 1 for the same cells, 0 for none in common.

    Examples
    --------
    >>> small = mm.synthetic.voxelize(mesh, [mm.synthetic.cube((0, 0, -125), 50)])
    >>> large = mm.synthetic.voxelize(mesh, [mm.synthetic.cube((0, 0, -125), 100)])
    >>> mm.synthetic.overlap(small - 0.5, large)
    0.125
    """
    found, true = np.greater(level_set, 0), np.greater(true_model, 0)
    return float(np.sum(found & true) / max(1, np.sum(found | true)))


def make_data(
    mesh: TensorMesh,
    susceptibility: ArrayLike,
    locations: ArrayLike,
    field: tuple[float, float, float],
    *,
    kind: str = "modulus",
    magnetization: tuple[float, float] | None = None,
    noise: float | None = None,
    random_seed: int | np.random.Generator | None = 0,
) -> SyntheticData:
    """Simulate a survey.

    Parameters
    ----------
    mesh : discretize.TensorMesh
        A 3D mesh.
    susceptibility : (n_cells,) array_like
        SI susceptibility of each cell.
    locations : (n, 3) array_like
        The stations, in metres.
    field : tuple of float
        Strength (nT), inclination and declination (degrees) of the inducing field.
    kind : {"modulus", "tmi", "components"}, optional
        The data to make; ``"components"`` are bx, by and bz.
    magnetization : tuple of float, optional
        Inclination and declination of the magnetization, in degrees. By default induced.
    noise : float, optional
        For a modulus, the relative Gaussian noise on each component (default 0.05); the data's
        standard deviation is 0.9 times that share of each datum plus 0.1 % of the largest.
        Otherwise the noise's standard deviation as a share of the largest datum (default 0.005).
    random_seed : int or numpy.random.Generator, optional
        The source of the noise.

    Returns
    -------
    simpeg.data.SyntheticData
        Noisy data in ``dobs`` and noise-free data in ``dclean``, in nT.

    Examples
    --------
    >>> mm.synthetic.make_data(mesh, 0.1 * true, stations, (50_000, 60, 0), kind="components").nD
    1200
    """
    check_choice("kind", kind, ("modulus", "tmi", "components"))
    chi, stations = (
        check_finite("susceptibility", susceptibility),
        check_points("locations", locations),
    )
    if chi.shape != (check_mesh(mesh).n_cells,) or not chi.any():
        raise ValueError(f"susceptibility needs {mesh.n_cells} values, not all of them zero.")
    if noise is None:
        noise = 0.05 if kind == "modulus" else 0.005
    check_positive("noise", noise, zero=True)
    direction = unit_vector(*(check_direction(magnetization) or field[1:]))
    survey = make_survey([magnetics.Point(stations, ["bx", "by", "bz"])], field)
    simulation = magnetics.Simulation3DIntegral(
        mesh,
        survey=survey,
        chiMap=maps.IdentityMap(nP=3 * np.count_nonzero(chi)),
        active_cells=chi != 0,
        model_type="vector",
        store_sensitivities="forward_only",
        engine="choclo",
    )
    vectors = simulation.dpred(np.outer(direction, chi[chi != 0]).ravel()).reshape(-1, 3)
    if kind != "components":
        receiver = ModulusReceiver(stations) if kind == "modulus" else magnetics.Point(stations)
        survey = make_survey([receiver], field)
    layout, rng = layout_of(survey), np.random.default_rng(random_seed)
    clean = layout.measure(vectors)
    if kind == "modulus":
        noisy = layout.measure(vectors * (1 + noise * rng.standard_normal(vectors.shape)))
        deviation = 0.9 * noise * noisy + 1e-3 * noisy.max()
    else:
        deviation = np.full(len(clean), noise * np.abs(clean).max())
        noisy = clean + deviation * rng.standard_normal(len(clean))
    data = SyntheticData(survey, dobs=noisy, dclean=clean)
    data.standard_deviation = deviation
    return data


@dataclass(frozen=True, eq=False)
class Case:
    """One of the five test cases.

    Attributes
    ----------
    mesh : discretize.TensorMesh
        Cubes of 25 m.
    susceptibility : float
        The bodies' SI susceptibility.
    true_model : (n_cells,) numpy.ndarray
        SI susceptibility of each cell.
    n_bodies : int
        The number of true bodies.
    field : tuple of float
        Strength (nT), inclination and declination (degrees) of the inducing field.
    data : simpeg.data.SyntheticData
        Modulus data with 5 % noise on each component.
    starting_model : (n_cells,) numpy.ndarray
        The paper's starting level set: an ellipsoid or a sphere in the middle of the mesh.
    """

    mesh: TensorMesh
    susceptibility: float
    true_model: np.ndarray
    n_bodies: int
    field: tuple[float, float, float]
    data: SyntheticData
    starting_model: np.ndarray


_BODIES = {
    1: [
        cube((750, 200, -300), 150),
        ellipsoid((800, 750, -200), 100),
        prism((150, 350), (300, 450), (-325, -125), 1),
    ],
    2: [
        prism((150, 350), (250, 400), (-350, -100), 1),
        prism((650, 850), (600, 750), (-350, -100), -1),
    ],
    3: [
        cube((750, 200, -200), 150),
        ellipsoid((800, 750, -350), 100),
        prism((125, 275), (125, 250), (-250, -100), 1),
        prism((125, 275), (750, 875), (-350, -200), -1),
    ],
    4: [prism((150, 350), (200, 350), (-350, -150), 1), ellipsoid((750, 750, -700), 100)],
    5: [
        prism((125, 275), (200, 350), (-350, -150), 1),
        cube((650, 250, -450), 150),
        ellipsoid((650, 750, -650), 125),
    ],
}


def case(number: int, *, random_seed: int = 0, n_stations: int = 10_000) -> Case:
    """Make a test case after Li, Wang and Fan (2021).

    The paper shows its dipping prisms, and all of case 5, only in figures. Their dimensions
    here are this project's.

    Parameters
    ----------
    number : {1, 2, 3, 4, 5}
        The case.
    random_seed : int, optional
        The seed of the stations and the noise.
    n_stations : int, optional
        How many stations are scattered 100 m above the top cells' centres.

    Returns
    -------
    Case
        The mesh, the true model and the data.

    Examples
    --------
    >>> case = mm.synthetic.case(1, n_stations=100)
    >>> case.n_bodies, case.susceptibility, case.data.nD
    (3, 0.05, 100)
    """
    deep = check_choice("number", number, tuple(_BODIES)) > 3
    layers, (low, high) = (41, (-1000, 2000)) if deep else (21, (0, 1000))
    mesh = TensorMesh([[(25, 41)], [(25, 41)], [(25, layers)]], (-12.5, -12.5, 12.5 - 25 * layers))
    field = (59_500.0, 90.0, 0.0) if number == 4 else (59_500.0, 75.0, 25.0)
    model = 0.05 * voxelize(mesh, _BODIES[number])
    rng = np.random.default_rng(random_seed)
    stations = rng.uniform((low, low, 100), (high, high, 100), (n_stations, 3))
    middle, radii = ((500, 500, -500), 400) if deep else ((500, 500, -250), (350, 350, 150))
    start = 1 - np.linalg.norm((mesh.cell_centers - middle) / radii, axis=1)
    data = make_data(mesh, model, stations, field, random_seed=rng)
    return Case(mesh, 0.05, model, len(_BODIES[number]), field, data, start)
