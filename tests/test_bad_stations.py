"""Spikes, dropouts and stray stations are found and named; real anomalies are not."""

import numpy as np
import pandas as pd
import pytest
from discretize import TensorMesh
from hypothesis import given, settings
from hypothesis import strategies as st

import simpeg_magmodulus as mm
from simpeg_magmodulus._numerics.ground.bad_stations import misplaced, spikes
from simpeg_magmodulus._numerics.ground.lines import find_lines
from small import direction

seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)
FIELD = (52_000, -53, 7)


def lines(step=20.0, spacing=100.0, heading=0.0, back_and_forth=True):
    along, across = np.meshgrid(np.arange(60) * step, np.arange(10) * spacing)
    if back_and_forth:
        along[1::2] = along[1::2, ::-1]
    plan = (along + 1j * across).ravel() * np.exp(1j * heading)
    return np.c_[plan.real, plan.imag, np.zeros(600)], np.arange(600) // 60


def dipole(points, source, inclination=60):
    offsets, along = points - source, direction(inclination, 10)
    distance = np.linalg.norm(offsets, axis=1)
    values = (3 * (offsets @ along / distance) ** 2 - 1) / distance**3
    return 1000 * values / np.abs(values).max()


@seeded
@given(st.floats(0, 6.3), st.sampled_from([20.0, 50, 400]), st.booleans(), st.integers(0, 99))
def test_lines_follow_from_the_order(heading, spacing, back_and_forth, seed):
    points, true = lines(20, spacing, heading, back_and_forth)
    rng = np.random.default_rng(seed)
    found = find_lines(points + rng.normal(0, 1, points.shape))
    assert len(set(zip(found, true, strict=True))) == len(set(found)) == 10
    assert np.all(find_lines(rng.permutation(points)) == -1)


@seeded
@given(
    st.floats(0.25, 6), st.floats(-90, 90), st.floats(0, 1), st.sampled_from([0, 1]), st.booleans()
)
def test_a_real_peak_is_never_a_spike(depth, inclination, offset, noise, scattered):
    points, rng = lines()[0], np.random.default_rng(0)
    if scattered:
        points = rng.uniform(0, 500, (600, 3)) * [1, 1, 0]
    source = points[270] + [20 * offset**4, 0, -20 * depth]
    values = dipole(points, source, inclination) + rng.normal(0, noise, 600)
    assert not spikes(points, values, clearance=20 * depth)[0].any()
    assert depth < 1 or not spikes(points, values)[0].any()


@seeded
@given(
    st.integers(0, 9), st.integers(3, 35), st.integers(1, 20), st.sampled_from([0, -99_999, 9_000])
)
def test_spikes_and_dropouts_are_found_and_mended(line, first, length, value):
    points = lines()[0]
    clean = 3000 + dipole(points, (600, 450, -150)) + np.random.default_rng(0).normal(0, 1, 600)
    wrong = np.isin(np.arange(600), 60 * line + first + np.arange(length))
    bad, mended = spikes(points, np.where(wrong, value, clean), clearance=50)
    np.testing.assert_array_equal(bad, wrong)
    assert np.abs(mended - clean).max() < (30 if length == 1 else 1000)


@seeded
@given(st.integers(5, 594), st.integers(0, 2), st.sampled_from([-9999, 5000, 400]))
def test_a_stray_coordinate_is_found(station, axis, shift):
    points = lines()[0]
    points[:, 2] += 30 * np.sin(points[:, 0] / 200) + 10 * (points[:, 1] % 200 > 0)
    assert not misplaced(points).any()
    points[station, axis] += shift
    on_a_turn = min(station % 60, 59 - station % 60) < 5 and shift == 400
    assert on_a_turn or list(np.flatnonzero(misplaced(points))) == [station]


@pytest.fixture(scope="module")
def table():
    mesh = TensorMesh([[(50, 4)], [(50, 4)], [(50, 3)]], (455_400, 7_556_400, 75))
    points = lines(step=17)[0] + [455_000, 7_556_050, 350]
    data = mm.synthetic.make_data(mesh, np.full(48, 0.05), points, FIELD, kind="tmi")
    return pd.DataFrame(points, columns=["easting", "northing", "elevation"]).assign(tmi=data.dobs)


@pytest.mark.parametrize(
    ("column", "value"),
    [("tmi", 10_000), ("easting", 0), ("northing", 7_565_230), ("elevation", 0)],
)
def test_a_bad_row_is_named_and_sizes_nothing(table, tmp_path, column, value):
    table = table.copy()
    table.loc[83, column] = value
    table.to_csv(tmp_path / "survey.csv", index=False)
    with pytest.warns(mm.MagModulusWarning, match="line 85 of the file"):
        result = mm.invert(mm.read_survey(tmp_path / "survey.csv", FIELD), 0.05)
    assert list(np.flatnonzero(result.outliers)) == [83]
    np.testing.assert_allclose(np.c_[result.locations, result.observed], table)
    assert max(widths.sum() for widths in result.mesh.h) < 2000
    (body,) = result.bodies.itertuples()
    assert body.susceptibility_volume == pytest.approx(3e5, rel=0.05)
    assert (body.easting, body.northing, body.elevation) == pytest.approx(
        (455_500, 7_556_500, 150), abs=10
    )


def test_a_wrong_direction_is_told_from_the_anomaly(table, tmp_path):
    table.to_csv(tmp_path / "survey.csv", index=False)
    with pytest.warns(mm.MagModulusWarning, match="inclination's sign"):
        mm.invert(mm.read_survey(tmp_path / "survey.csv", (52_000, 53, 7)), 0.05, simplify=False)
    table.assign(tmi=-table["tmi"]).to_csv(tmp_path / "survey.csv", index=False)
    with pytest.raises(mm.BodiesVanishedError, match=r"looks remanent.*estimate"):
        mm.invert(mm.read_survey(tmp_path / "survey.csv", FIELD), 0.05)
