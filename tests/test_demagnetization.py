"""Self-demagnetization, against ellipsoids' analytic fields and SimPEG's differential solution."""

import numpy as np
import pytest
from discretize import TensorMesh
from pymatsolver import BiCGJacobi
from scipy import integrate, optimize
from scipy.constants import mu_0
from scipy.spatial.transform import Rotation
from simpeg import Data, maps
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._numerics.demagnetization.solution import Demagnetized
from small import ENGINES, FIELD, XYZ, direction, error, survey_of

INDUCING = FIELD[0] * direction(*FIELD[1:])
TILT = Rotation.from_euler("xyz", [25, -40, 65], degrees=True).as_matrix()


def factors(axes, shift=0.0):
    """Maxwell's integrals: with no shift, an ellipsoid's demagnetizing factors."""

    def integrand(s):
        return 1 / (axes**2 + s) / np.sqrt(np.prod(axes**2 + s))

    return axes.prod() / 2 * integrate.quad_vec(integrand, shift, np.inf)[0]


def ellipsoid_magnetization(axes, turn, chi):
    return turn @ (chi / (1 + chi * factors(axes)) * (turn.T @ INDUCING))


def filled(axes, turn, spacing, centre=0.0, samples=4):
    """Return the grid indices and filled fractions of the cells that an ellipsoid touches."""
    low = np.floor((centre - axes.max()) / spacing)
    counts = np.ceil(2 * axes.max() / spacing).astype(int) + 1
    fine = np.moveaxis(np.indices(samples * counts), 0, -1)
    inside = (
        np.linalg.norm(((low + (fine + 0.5) / samples) * spacing - centre) @ turn / axes, axis=-1)
        < 1
    )
    fill = inside.reshape(np.c_[counts, [samples] * 3].ravel()).mean(axis=(1, 3, 5))
    return np.argwhere(fill) + low.astype(int) + 40, fill[fill > 0]


@pytest.mark.parametrize("chi", [0.5, 6])
@pytest.mark.parametrize("spacing", [(10, 10, 10), (12, 10, 6)])
@pytest.mark.parametrize("axes", [(40, 40, 40), (100, 55, 30), (100, 70, 16), (110, 25, 25)])
def test_an_ellipsoids_moment_is_maxwells(axes, spacing, chi):
    axes, spacing = np.array(axes, float), np.array(spacing, float)
    indices, fill = filled(axes, TILT, spacing, 1.7)
    found = Demagnetized(indices, spacing, chi * fill, INDUCING, np.full(len(fill), chi))
    assert (
        error(chi * fill @ found.moments / fill.sum(), ellipsoid_magnetization(axes, TILT, chi))
        < 0.02
    )


@pytest.mark.parametrize("distance", [110, 190])
def test_two_balls_magnetize_each_other_as_dipoles_do(distance):
    """The nearer pair shares a box; the farther one does not."""
    radius, spacing, chi = np.full(3, 35.0), np.full(3, 10.0), 6.0
    balls = [filled(radius, np.eye(3), spacing, np.array([0, 0, z])) for z in (0, distance)]
    indices, fill = (np.concatenate(parts) for parts in zip(*balls, strict=True))
    sums = []
    for part in slice(len(balls[0][1])), slice(None):
        rock = np.full(len(fill[part]), chi)
        found = Demagnetized(indices[part], spacing, chi * fill[part], INDUCING, rock)
        sums.append(fill[part] @ found.moments / fill[part].sum())
    coupling = chi / (3 + chi) * (35 / distance) ** 3 * np.array([-1, -1, 2])
    np.testing.assert_allclose(sums[1] / sums[0] - 1, coupling / (1 - coupling), rtol=0.06)


@pytest.mark.parametrize("smooth", [True, False])
def test_the_derivative_passes_taylor_and_adjoint_tests(smooth):
    rng, spacing = np.random.default_rng(0), np.array([10.0, 12, 8])
    blobs = [filled(np.array([40.0, 25, 20]), TILT, spacing, centre) for centre in (0, 150)]
    indices, fill = (np.concatenate(parts) for parts in zip(*blobs, strict=True))
    fill[::7] = 0
    rock = np.where(indices[:, 0] > 41, 5.0, 2.0)
    inducing = INDUCING + 2e4 * rng.standard_normal((len(fill), 3))

    def solved(values):
        found = Demagnetized(indices, spacing, values, inducing, rock if smooth else None, 1e-7)
        return values[:, None] * found.moments, found

    (start, found), step = solved(rock * fill), rng.random(len(fill))
    change = found.change(step)
    left = [error(solved(rock * fill + h * step)[0] - h * change, start) for h in (0.02, 0.002)]
    assert left[0] / left[1] > 80
    vectors = rng.standard_normal((len(fill), 3))
    assert found.transposed(vectors) @ step == pytest.approx(np.vdot(vectors, change), rel=1e-4)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (1, 1, 0.25)])
def test_the_strongest_rock_in_the_roughest_shape_is_stable(spacing):
    """Demagnetization lowers the magnetic energy, and leaves it positive."""
    rng = np.random.default_rng(0)
    indices = np.argwhere(rng.random((10, 10, 10)) < 0.6)
    for fill in np.ones(len(indices)), rng.random(len(indices)):
        rock = np.full(len(fill), 20.0)
        found = Demagnetized(indices, np.array(spacing, float), rock * fill, INDUCING, rock)
        assert 1 / 21 < fill @ found.moments @ INDUCING / fill.sum() / FIELD[0] ** 2 < 1
        assert np.linalg.norm(found.moments, axis=1).max() < 1.5 * FIELD[0]


def ellipsoid_field(points, axes, turn, chi):
    """The field outside an ellipsoid at the origin, from its confocal one through each point."""
    local, fields = turn.T @ ellipsoid_magnetization(axes, turn, chi), []
    for x in points @ turn:
        shift = optimize.brentq(lambda s, x=x: np.sum(x**2 / (axes**2 + s)) - 1, 0, 1e8)
        normal = x / (axes**2 + shift)
        scale = axes.prod() / np.sqrt(np.prod(axes**2 + shift)) / (normal @ normal)
        fields.append(scale * normal * (normal @ local) - factors(axes, shift) * local)
    return np.array(fields) @ turn.T


MESH = TensorMesh([[(10, 24)]] * 3, "CCC")
AXES = np.array([100.0, 55, 30])
STATIONS = np.random.default_rng(0).uniform((-300, -300, 130), (300, 300, 150), (40, 3))


def level_set():
    scaled = MESH.cell_centers @ TILT / AXES
    radius = np.linalg.norm(scaled, axis=1)
    return (1 - radius) * radius / np.linalg.norm(scaled / AXES, axis=1)


@pytest.mark.parametrize(("engine", "chi"), list(zip(ENGINES, (6, 0.5, 2), strict=True)))
def test_both_simulations_give_an_ellipsoids_field(engine, chi):
    expected = ellipsoid_field(STATIONS, AXES, TILT, chi)
    options = {"chiMap": mm.LevelSetMap(MESH, chi), "demagnetization": True, "engine": engine}
    survey = survey_of([magnetics.Point(STATIONS, XYZ)])
    vectors = mm.Simulation3DComponents(MESH, survey, **options).dpred(level_set())
    assert error(vectors, expected.ravel()) < 0.02
    modulus = mm.Simulation3DModulus(MESH, survey, **options).dpred(level_set())
    assert error(modulus, np.linalg.norm(expected, axis=1)) < 0.02


def test_a_block_of_6_si_agrees_with_simpegs_differential_simulation():
    mesh = TensorMesh([[(6.25, 6, -1.6), (6.25, 32), (6.25, 6, 1.6)]] * 3, "CCC")
    block = mm.synthetic.voxelize(mesh, [mm.synthetic.prism((-62, 62), (-37, 37), (-75, -25))])
    stations = np.random.default_rng(0).uniform((-85, -85, 40), (85, 85, 50), (60, 3))
    survey = survey_of([magnetics.Point(stations, name) for name in XYZ])
    solver = {"solver": BiCGJacobi, "solver_opts": {"rtol": 1e-7, "maxiter": 5000}}
    theirs = magnetics.Simulation3DDifferential(
        mesh, survey=survey, mu=mu_0 * (1 + 6 * block), **solver
    )
    ours = mm.Simulation3DComponents(
        mesh, survey, chi=6.0, active_cells=block, demagnetization=True
    )
    assert error(ours.dpred(), theirs.dpred()) < 0.02


@pytest.mark.parametrize("kind", ["level set", "cells"])
@pytest.mark.parametrize("names", [XYZ, ["tmi", "tmi_z", "bxy"]])
def test_the_simulations_derivatives_pass_taylor_and_adjoint_tests(names, kind):
    mesh, rng = TensorMesh([[(20, 9)]] * 3, "CCC"), np.random.default_rng(0)
    model, chi_map = 63 - np.linalg.norm(mesh.cell_centers * [1, 1.3, 1.6], axis=1), None
    if kind == "level set":  # the step keeps clear of the kinks at the ramp's ends
        step, chi_map = 5 * rng.random(729) * (np.abs(model) < 8), mm.LevelSetMap(mesh, 4)
    else:
        model, step = 4.0 * (model > 0), rng.random(729)
    simulation = (mm.Simulation3DModulus if names == XYZ else mm.Simulation3DComponents)(
        mesh,
        survey_of([magnetics.Point(STATIONS, names)]),
        chiMap=chi_map or maps.IdentityMap(mesh),
        demagnetization=True,
        total_field="exact",
    )
    base, slope = simulation.dpred(model), simulation.Jvec(model, step)
    misses = [error(simulation.dpred(model + h * step) - h * slope, base) for h in (0.3, 0.03)]
    assert 70 < misses[0] / misses[1] < 140
    vector = slope * rng.random(len(base))
    assert vector @ slope == pytest.approx(simulation.Jtvec(model, vector) @ step, rel=1e-4)


def test_magnetic_padding_is_refused():
    mesh = TensorMesh([[(10, 2, -1.5), (10, 4)]] * 3, "CCN")
    survey = survey_of([magnetics.Point(STATIONS)])
    with pytest.raises(ValueError, match="uniform core"):
        mm.Simulation3DComponents(mesh, survey, chi=1.0, demagnetization=True).dpred()


def test_a_strong_ellipsoid_is_recovered_from_its_analytic_field():
    stations = np.random.default_rng(0).uniform((-350, -350, 130), (350, 350, 140), (300, 3))
    values = ellipsoid_field(stations, AXES, TILT, 3) @ direction(*FIELD[1:])
    data = Data(survey_of([magnetics.Point(stations)]), dobs=values, noise_floor=2.0)
    mesh = TensorMesh([[(20, 18)], [(20, 18)], [(20, 12)]], "CCC")
    result = mm.invert(data, 3, mesh=mesh, demagnetization=True, progress=False)
    found = result.body_at(MESH.cell_centers)
    assert mm.synthetic.overlap(found, level_set()) > 0.85
