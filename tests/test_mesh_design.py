"""The designed mesh follows the anomalies, not the window or the regional."""

import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from threadpoolctl import threadpool_info, threadpool_limits

import simpeg_magmodulus as mm
from simpeg_magmodulus._workflow.mesh.design import design_mesh


def lines(west, east, south, north):
    x, y = np.meshgrid(np.arange(west, east, 20.0), np.arange(south, north, 100.0))
    return np.c_[x.ravel() + 456_003, y.ravel() + 7_556_011, np.full(x.size, 50.0)]


def pole_anomaly(stations, depth, east=0):
    """The field of a vertical dipole, with a peak of 1."""
    offsets = (stations[:, :2] - (456_000 + east, 7_556_000)) / (depth + 50)
    square = np.sum(offsets**2, axis=1)
    return (1 - square / 2) / (1 + square) ** 2.5


def design(stations, anomaly):
    return design_mesh(stations, anomaly, stations * [1, 1, 0])[0]


@pytest.mark.parametrize("seed", range(4))
def test_moving_the_window_keeps_the_cells(seed):
    first = lines(-2000, 2000, -2000, 2000)
    moved = lines(*(2000 + 100 * np.random.default_rng(seed).integers(0, 11, 4)) * [-1, 1, -1, 1])
    one, other = (design(stations, pole_anomaly(stations, 250)) for stations in (first, moved))
    assert one.h[0][0] == other.h[0][0]
    np.testing.assert_array_equal(one.nodes_z[-24:], other.nodes_z[-24:])
    assert np.isin(one.nodes_x, other.nodes_x).all()
    assert np.isin(one.nodes_y, other.nodes_y).all()


def test_deeper_sources_get_larger_cells_and_a_deeper_mesh():
    stations = lines(-2000, 2000, -2000, 2000)
    shallow, deep = (design(stations, pole_anomaly(stations, depth)) for depth in (150, 700))
    assert deep.h[0][0] > 1.5 * shallow.h[0][0]
    assert shallow.origin[2] < -3 * 150
    assert deep.origin[2] < min(-3 * 700, shallow.origin[2])


def test_a_regional_as_strong_as_the_target_does_not_coarsen_the_cells():
    stations = lines(-1500, 1500, -1500, 1500)
    target = pole_anomaly(stations, 200)
    both = target + 2 * pole_anomaly(stations, 2000, east=1000)
    assert design(stations, both).h[0][0] == design(stations, target).h[0][0] <= 50


@pytest.mark.parametrize("heading", [0, 40, 90])
def test_one_profile_is_sized_from_its_length(heading):
    along = np.outer(
        np.arange(-300, 301, 10), [np.sin(np.radians(heading)), np.cos(np.radians(heading)), 0]
    )
    stations = along + np.array([456_000, 7_556_000, 50])
    mesh, _, notes = design_mesh(stations, pole_anomaly(stations, 100), None)
    assert min(h.sum() for h in mesh.h) > 230
    assert "across the line is unknown" in notes[-1]


def test_the_ground_is_triangulated_on_one_thread_of_blas(monkeypatch, tmp_path):
    """With more, each triangle waits for them all, which stalls if another run has the cores."""
    seen, call = [], LinearNDInterpolator.__call__

    def spy(self, *points):
        seen.append({one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"})
        return call(self, *points)

    monkeypatch.setattr(LinearNDInterpolator, "__call__", spy)
    stations, file = lines(-500, 500, -500, 500), tmp_path / "survey.csv"
    anomaly = 500 * pole_anomaly(stations, 100)
    table = np.c_[stations[:, :2], anomaly]
    np.savetxt(file, table, delimiter=",", header="easting,northing,tmi", comments="")
    with threadpool_limits(2, "blas"):
        design(stations, anomaly)
        mm.read_survey(file, (50_000, 90, 0), topography=stations * [1, 1, 0], sensor_height=50)
    assert len(seen) >= 2
    assert all(counts <= {1} for counts in seen)
