"""The one call: what it chooses, reports and refuses."""

import numpy as np
import pytest
from discretize import TensorMesh
from simpeg import Data
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._workflow.inputs.problem import Problem
from small import FIELD, SUSCEPTIBILITY, XYZ, direction, error, prism_matrix, survey_of

quiet = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")


def test_the_prediction_is_the_field_of_the_returned_model(small, inverted):
    filled = inverted.susceptibility > 0
    matrix = prism_matrix(small.mesh, small.components.survey, filled)
    field = (matrix @ inverted.susceptibility[filled]).reshape(-1, 3)
    assert error(inverted.predicted, np.linalg.norm(field, axis=1)) < 2e-3
    np.testing.assert_allclose(
        mm.LevelSetMap(small.mesh, SUSCEPTIBILITY) * inverted.level_set, inverted.susceptibility
    )
    np.testing.assert_array_equal(inverted.body_labels > 0, inverted.level_set > 0)
    assert inverted.history["misfit"].iloc[-1] == pytest.approx(inverted.misfit)


def test_the_body_table(small):
    slab = mm.synthetic.prism((125, 475), (200, 275), (-200, -50), 1)
    data = mm.synthetic.make_data(
        small.mesh,
        0.1 * mm.synthetic.voxelize(small.mesh, [slab]),
        small.stations,
        FIELD,
        noise=0.05,
    )
    (body,) = mm.invert(data, 0.1, mesh=small.mesh).bodies.itertuples()
    assert body.susceptibility_volume == pytest.approx(0.1 * 350 * 100 * 150, rel=0.03)
    assert (body.easting, body.northing, body.elevation) == pytest.approx((300, 312.5, -125), abs=5)
    assert (body.top, body.bottom, body.extent_east) == pytest.approx((-50, -200, 350), abs=25)
    assert body.strike == pytest.approx(
        270, abs=5
    )  # it dips north, which is on the right going west
    assert body.dip == pytest.approx(42, abs=6)


def test_the_mesh_ground_and_uncertainties_are_chosen_and_stated(small):
    result = mm.invert(Data(small.tmi.survey, small.tmi.dobs), SUSCEPTIBILITY)
    assert result.bodies["susceptibility_volume"].sum() == pytest.approx(
        SUSCEPTIBILITY * small.true.sum() * 25**3, rel=0.1
    )
    np.testing.assert_allclose(
        result.bodies[["easting", "northing", "elevation"]],
        [[412, 412, -187], [150, 160, -110]],
        atol=20,
    )
    for phrase in "no uncertainties", "No topography", "mesh was designed", "induced":
        assert any(phrase in note for note in result.assumptions)


@quiet
def test_bodies_stay_below_ground_and_in_the_core(small):
    padding = [(25, 3, -1.5), (25, 24), (25, 3, 1.5)]
    width = TensorMesh([padding]).nodes_x[3]
    mesh = TensorMesh([padding, padding, [(25, 3, -1.5), (25, 14)]], (-width, -width, "N"))
    ground = np.array([[x, y, -90 + 0.15 * x] for x in (-300, 900) for y in (-300, 900)])
    result = mm.invert(small.modulus, SUSCEPTIBILITY, mesh=mesh, topography=ground)
    x, y, z = mesh.cell_centers.T
    allowed = (z < -90 + 0.15 * x) & (z > -350) & (np.abs(x - 300) < 300) & (np.abs(y - 300) < 300)
    np.testing.assert_array_equal(result.active_cells, allowed)
    assert not result.susceptibility[~allowed].any()
    assert result.level_set[~allowed].max() < 0
    assert result.r_squared > 0.98


def test_fit_modulus_returns_moduli(small):
    result = mm.invert(small.tmi, SUSCEPTIBILITY, mesh=small.mesh, fit="modulus")
    assert error(result.observed, small.modulus.dclean) < 0.05
    assert set(result.components) == set(result.history["stage"]) == {"modulus"}
    assert small.overlap(result.level_set) > 0.6


@pytest.mark.parametrize("kind", ["level set", "mask", "smooth model"])
def test_starts_of_each_kind(small, kind):
    phi = small.ball()
    start = {"level set": phi, "mask": phi > 0, "smooth model": 0.01 * np.exp(phi / 60)}[kind]
    result = mm.invert(small.modulus, SUSCEPTIBILITY, mesh=small.mesh, starting_model=start)
    assert small.overlap(result.level_set) > 0.7


def test_a_slow_start_on_a_clean_modulus_leaves_no_background(small):
    # Some of these still fit poorly when a background is first sought.
    for seed in range(8):
        result = mm.invert(
            small.modulus,
            SUSCEPTIBILITY,
            mesh=small.mesh,
            starting_model=small.ball(),
            random_seed=seed,
            simplify=False,
        )
        assert not result.regional.any(), seed


SHALLOW = TensorMesh([[(25, 24)], [(25, 24)], [(25, 8)]], (0, 0, -200))  # the prism goes deeper


@pytest.mark.parametrize(
    ("options", "phrases"),
    [
        ({"susceptibility": 0.003}, ["not fitted", "the side"]),
        ({"susceptibility": 0.02, "mesh": SHALLOW}, ["the floor"]),
        ({"susceptibility": 1.0}, ["few cells across"]),
        ({"susceptibility": 0.05, "magnetization": (10, 100)}, ["not fitted"]),
    ],
)
def test_warnings(small, options, phrases):
    with pytest.warns(mm.MagModulusWarning) as caught:
        result = mm.invert(small.tmi, **{"mesh": small.mesh} | options)
    assert [str(warning.message) for warning in caught] == result.warnings
    for phrase in phrases:
        assert any(phrase in text for text in result.warnings)


@quiet
def test_a_regional_in_a_tight_window_is_not_called_a_bad_fit():
    mesh = TensorMesh([[(30, 20)], [(30, 20)], [(30, 14)]], "CCN")
    true = mm.synthetic.voxelize(mesh, [mm.synthetic.ellipsoid((0, 0, -220), (150, 180, 110))])
    x, y = np.mgrid[-300:301:30, -300:301:30].reshape(2, -1)
    stations = np.c_[x, y, np.full(x.size, 40.0)]
    made = mm.synthetic.make_data(mesh, 0.1 * true, stations, FIELD, kind="tmi", noise=0.001)
    ground = 400 * np.cos(x / 700 + 0.3) * np.cos(y / 700) + 3 * np.sin(x / 70) * np.cos(y / 90)
    result = mm.invert(Data(made.survey, made.dobs + ground), 0.1, mesh=mesh, simplify=False)
    assert mm.synthetic.overlap(result.level_set, true) > 0.6
    assert not any("not fitted" in text for text in result.warnings)


@quiet
def test_a_single_line_is_warned_of(small):
    line = np.linspace((-100, -100, 50), (700, 700, 50), 100)
    data = mm.synthetic.make_data(small.mesh, SUSCEPTIBILITY * small.true, line, FIELD)
    assert any("one line" in text for text in mm.invert(data, SUSCEPTIBILITY).warnings)


def test_data_that_no_body_can_explain_are_reported(small):
    with pytest.raises(mm.BodiesVanishedError, match="direction"):
        mm.invert(small.tmi, SUSCEPTIBILITY, mesh=small.mesh, magnetization=(-65, 195))


@quiet
def test_drill_holes_hold_in_every_epoch_even_against_the_data(small, inverted):
    barren, ore = [[[137, 162, 20], [137, 162, -170]]], [[540, 60, -300]]
    held = []

    class Look(mm.RecordHistory):
        def endIter(self):
            held.append(self.opt.xc[result.inside].min() > 0 > self.opt.xc[result.outside].max())

    result = mm.invert(small.modulus, SUSCEPTIBILITY, mesh=small.mesh, inside=ore, outside=barren)
    assert (result.inside.sum(), result.outside.sum()) == (1, 7)
    assert inverted.level_set[result.outside].max() > 0 > inverted.level_set[result.inside].max()
    assert not result.susceptibility[result.outside].any()
    assert result.susceptibility[result.inside] == SUSCEPTIBILITY
    small.run(
        small.ball(),
        [*mm.default_directives(), Look()],
        inside=result.inside,
        outside=barren,
        maxIter=14,
    )
    assert len(held) > 8
    assert all(held)


def test_intervals_that_meet_at_a_contact_do_not_contradict(small):
    collar, contact, end = [412, 412, 0], [412, 412, -130], [412, 412, -240]
    result = mm.invert(
        small.modulus,
        SUSCEPTIBILITY,
        mesh=small.mesh,
        outside=[[collar, contact]],
        inside=[[contact, end]],
    )
    z = small.mesh.cell_centers[:, 2]
    assert (z[result.outside].min(), z[result.inside].max(), z[result.inside].min()) == (
        -112.5,
        -137.5,
        -237.5,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"susceptibility": -1}, "positive"),
        ({"magnetization": "estimate"}, "modulus data alone"),
        ({"magnetization": "remanent"}, "inclination, declination"),
        ({"fit": "tmi"}, "must be one of"),
        ({"starting_model": np.ones(24 * 24 * 14)}, "no surface"),
        ({"starting_model": np.ones(5)}, "shape"),
        ({"active_cells": np.ones(5, bool)}, "shape"),
        ({"topography": [[0, 0, 300], [600, 600, 300]]}, "below the topography"),
        ({"topography": [[455e3, 7e6, 0]]}, "coordinate system"),
        ({"mesh": TensorMesh([[(25, 9)]] * 3, (455e3, 7e6, "N"))}, "coordinate system"),
        ({"mesh": TensorMesh([[(25, 24)]] * 3, "00C")}, "inside active cells"),
        ({"mesh": TensorMesh([[(25, 9, 1.2)]] * 3, "00N")}, "core"),
        ({"mesh": TensorMesh([[(1, 4000)]] * 3, "00N")}, "GB"),
        ({"inside": [[10, 10, -10]], "outside": [[[12, 12, 0], [12, 12, -99]]]}, "contradict"),
        ({"inside": [[10, 10, 100]]}, "beyond the mesh"),
        ({"inside": [[10, 10, -10]], "topography": [[0, 0, -50]]}, "no body can be"),
        ({"inside": np.ones(7, bool)}, "boolean mask"),
        ({"resume": True}, "checkpoint"),
    ],
)
def test_bad_input_is_refused_before_any_long_work(small, options, message, monkeypatch):
    monkeypatch.delattr(Problem, "modulus")
    monkeypatch.delattr(Problem, "engine")
    with pytest.raises((ValueError, MemoryError), match=message):
        mm.invert(small.modulus, **{"susceptibility": 0.05, "mesh": small.mesh, **options})


@pytest.mark.parametrize(
    ("kind", "values", "deviations", "message"),
    [
        ("modulus", lambda d: np.r_[np.nan, d[1:]], None, "NaN"),
        ("modulus", lambda d: d - 10, None, "negative"),
        ("modulus", lambda d: d, np.arange(1200.0), "uncertainties must be positive"),
        ("tmi", lambda d: d + 52_000, None, "raw readings"),
        ("tmi", lambda d: 0 * d, None, "no anomaly"),
    ],
)
def test_bad_data_are_refused(small, kind, values, deviations, message):
    good = getattr(small, kind)
    with pytest.raises(ValueError, match=message):
        mm.invert(Data(good.survey, values(good.dobs), standard_deviation=deviations), 0.05)


@pytest.mark.parametrize("field", [(52_000, -53, 7), (35_000, 15, -10)])
def test_to_modulus_on_draped_lines_over_a_remanent_body(small, field):
    x, y = (
        grid.ravel() for grid in np.meshgrid(np.arange(-300, 900, 10.0), np.arange(-300, 901, 80))
    )
    stations = np.column_stack([x, y, 70 + 20 * np.sin(x / 200) * np.cos(y / 300)])
    vectors = mm.synthetic.make_data(
        small.mesh, 0.1 * small.true, stations, field, kind="components", magnetization=(-20, 100)
    ).dclean.reshape(-1, 3)
    tmi = (
        vectors @ direction(*field[1:])
        + 150
        + 0.05 * x
        - 0.03 * y
        + np.random.default_rng(0).normal(0, 1, len(x))
    )
    modulus = mm.to_modulus(
        Data(survey_of([magnetics.Point(stations + np.array([455e3, 7e6, 0]))], field), tmi)
    )
    true = np.linalg.norm(vectors, axis=1)
    assert error(modulus.dobs, true) < 0.05
    assert np.mean(np.abs(modulus.dobs - true) < 2 * modulus.standard_deviation) > 0.95


def test_to_modulus_of_three_components_in_any_arrangement(small):
    vectors = small.components.dobs.reshape(-1, 3)
    apart = survey_of([magnetics.Point(small.stations, name) for name in XYZ[::-1]])
    for data in (
        small.components,
        Data(apart, vectors.T[::-1].ravel(), noise_floor=small.components.standard_deviation),
    ):
        modulus = mm.to_modulus(data)
        np.testing.assert_allclose(modulus.dobs, np.linalg.norm(vectors, axis=1))
        np.testing.assert_allclose(
            modulus.standard_deviation, small.components.standard_deviation[0]
        )
