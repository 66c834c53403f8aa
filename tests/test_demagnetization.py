"""Self-demagnetization, against ellipsoids' analytic fields and SimPEG's differential solution."""

import numpy as np
import pytest
from scipy import integrate
from scipy.spatial.transform import Rotation

from simpeg_magmodulus._numerics.demagnetization.solution import Demagnetized
from small import FIELD, direction, error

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
