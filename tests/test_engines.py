"""One suite for every engine, against SimPEG's prisms and analytic fields."""

import logging
import pickle
from functools import cache

import numpy as np
import pytest
from discretize import TensorMesh
from hypothesis import given, settings
from hypothesis import strategies as st
from simpeg import maps
from simpeg.potential_fields import magnetics

import simpeg_magmodulus as mm
from simpeg_magmodulus._basics import memory
from simpeg_magmodulus._numerics.sensitivity import choice
from simpeg_magmodulus._numerics.sensitivity.engine import CHANNELS
from simpeg_magmodulus._numerics.sensitivity.geometry import Geometry
from small import ENGINES, FIELD, XYZ, direction, error, prism_matrix, survey_of

TOLERANCE = {"direct": 1e-3, "svd": 3e-3, "fft": 3e-3}
PADDED = [(20, 3, -1.4), (20, 8), (20, 3, 1.4)]
# cell widths, corner, relief, clearance, field
SETTINGS = {
    "cubes": ([[(25, 14)], [(25, 12)], [(25, 8)]], (0, 0), 0, 90, FIELD),
    "utm, south, hills": (
        [[(25, 14)], [(25, 12)], [(25, 10)]],
        (455_000.3, 7_556_000.7),
        40,
        25,
        (52_080, -53, 7),
    ),
    "flat cells, hills": ([[(50, 10)], [(50, 9)], [(10, 14)]], (0, 0), 30, 20, (30_000, 5, -20)),
    "bricks": ([[(20, 12)], [(35, 9)], [(50, 6)]], (0, 0), 0, 40, FIELD),
    "padded": ([PADDED, PADDED, [(20, 3, -1.4), (20, 6)]], (0, 0), 10, 30, FIELD),
    "ground survey": ([[(25, 10)], [(25, 10)], [(25, 6)]], (0, 0), 0, 0.5, FIELD),
}


@pytest.fixture(autouse=True)
def always_convolve(monkeypatch):
    monkeypatch.setattr(choice.FFTEngine, "shortcut", False)


@cache
def setting(name):
    widths, corner, relief, clearance, field = SETTINGS[name]
    mesh = TensorMesh(widths, (*corner, "N"))

    def ground(points):
        return relief * (np.sin(points[:, 0] / 110) * np.cos(points[:, 1] / 140) - 1)

    low, high = mesh.nodes.min(axis=0) - 60, mesh.nodes.max(axis=0) + 60
    stations = np.random.default_rng(0).uniform(low, high, (250, 3))
    stations[:, 2] = ground(stations) + clearance
    active = mesh.cell_centers[:, 2] < ground(mesh.cell_centers)
    survey = survey_of([magnetics.Point(stations, XYZ)], field)
    return mesh, survey, active, prism_matrix(mesh, survey, active)


def components(mesh, survey, engine, active=None, **options):
    return mm.Simulation3DComponents(
        mesh, survey, chiMap=maps.IdentityMap(), active_cells=active, engine=engine, **options
    )


@cache
def built(name, engine):
    mesh, survey, active, _ = setting(name)
    return components(mesh, survey, engine, active)


@cache
def bare(name, engine, gradients):
    mesh, survey, active, _ = setting(name)
    strength, *angles = SETTINGS[name][4]
    edges, moment = (mesh.nodes_x, mesh.nodes_y, mesh.nodes_z), strength * direction(*angles)
    geometry = Geometry(survey.receiver_locations, edges, np.flatnonzero(active), moment, gradients)
    return choice.ENGINES[engine](geometry)


@cache
def prism_tensor(name):
    """SimPEG's (station, channel, cell, axis) response to a moment of 1 nT."""
    mesh, survey, active, _ = setting(name)
    survey = survey_of([magnetics.Point(survey.receiver_locations, list(CHANNELS))], (1, 90, 0))
    matrix = magnetics.Simulation3DIntegral(
        mesh,
        survey=survey,
        active_cells=active,
        chiMap=maps.IdentityMap(nP=3 * int(active.sum())),
        model_type="vector",
        engine="choclo",
        sensitivity_dtype=np.float64,
    ).G
    return matrix.reshape(250, 9, 3, -1).swapaxes(2, 3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", SETTINGS)
def test_forward_and_adjoint_match_simpeg(name, engine):
    simulation, matrix = built(name, engine), setting(name)[3]
    rng = np.random.default_rng(1)
    rough, vector = rng.standard_normal(matrix.shape[1]), rng.standard_normal(len(matrix))
    for model in rough, np.abs(rough), 1.0 * (rough > 2):
        assert error(simulation.dpred(model), matrix @ model) < TOLERANCE[engine]
    assert error(simulation.Jtvec(rough, vector), matrix.T @ vector) < TOLERANCE[engine]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", SETTINGS)
def test_gradients_and_a_moment_for_each_cell_match_simpeg(name, engine):
    core, tensor, rng = bare(name, engine, True), prism_tensor(name), np.random.default_rng(2)
    cells, own = np.arange(tensor.shape[2]), core.geometry.magnetization
    mixed = np.where(cells[:, None] % 2, own, 3e4 * rng.standard_normal((len(cells), 3)))
    vectors = rng.standard_normal((250, 9)) / np.linalg.norm(tensor @ own, axis=(0, 2))
    by_moment = np.einsum("ic,icja->ja", vectors, tensor)
    assert error(core.adjoint_by_moment(vectors, cells), by_moment) < 3e-3
    for moments in None, np.array([2e4, -1e4, 3e4]), mixed:
        matrix = np.sum(tensor * (own if moments is None else moments), axis=3)
        for values in rng.standard_normal(len(cells)), rng.random(len(cells)):
            found, expected = core.forward(cells, values, moments=moments), matrix @ values
            assert max(error(*pair) for pair in zip(found.T, expected.T, strict=True)) < 3e-3
        columns = np.einsum("ic,icj->ij", vectors, matrix)
        assert error(core.adjoint(vectors, cells, moments=moments), columns.sum(axis=0)) < 3e-3
        if engine == "direct":
            squares = core.squares(vectors, cells, moments=moments)
            np.testing.assert_allclose(squares, np.sum(columns**2, axis=0), rtol=3e-3)
            assert error(core.matrix(cells, moments=moments)[:, 3:], matrix[:, 3:]) < 1e-3


def test_moments_along_the_geometrys_own_build_nothing_more():
    core = bare.__wrapped__("cubes", "fft", False)
    before, cells = core.info()["memory"], np.arange(50)
    moments = np.outer(np.linspace(-1, 2, 50), core.geometry.magnetization)
    core.forward(cells, np.ones(50), moments=moments)
    assert core.info()["memory"] == before
    core.forward(cells, np.ones(50), moments=np.ones(3))
    assert core.info()["memory"] == 3 * before


@pytest.mark.parametrize("engine", ENGINES)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    name=st.sampled_from(["padded", "flat cells, hills"]),
    seed=st.integers(0, 999),
    share=st.floats(0.01, 1),
)
def test_batches_and_bands_are_parts_of_one_adjoint_pair(engine, name, seed, share):
    core, rng = bare(name, engine, gradients=False), np.random.default_rng(seed)
    everything = np.arange(len(core.geometry.cells))
    cells, rows = (
        everything[rng.random(len(everything)) < share],
        rng.permutation(250)[: 1 + int(249 * share)],
    )
    values, vectors = rng.random(len(cells)), rng.standard_normal((len(rows), 3))
    field = core.forward(cells, values, rows)
    whole = core.forward(everything, np.bincount(cells, values, len(everything)))
    np.testing.assert_allclose(field, whole[rows], atol=2e-5 * np.abs(whole).max())
    mismatch = np.sum(field * vectors) - core.adjoint(vectors, cells, rows) @ values
    assert abs(mismatch) <= 2e-5 * np.linalg.norm(field) * np.linalg.norm(vectors)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_remanent_ball_has_the_field_of_a_dipole(engine):
    mesh = TensorMesh([[(10, 12)]] * 3, "CCC")
    chi = 0.1 * mm.synthetic.voxelize(mesh, [mm.synthetic.ellipsoid((0, 0, 0), 55)])
    stations = np.random.default_rng(0).uniform((-300, -300, 200), (300, 300, 260), (50, 3))
    survey = survey_of([magnetics.Point(stations, XYZ)])
    turned = components(mesh, survey, engine)
    turned.dpred(chi)
    turned.magnetization = (-30, 120)
    moment, distance = (
        FIELD[0] * chi.sum() * 1e3 * direction(-30, 120),
        np.linalg.norm(stations, axis=1)[:, None],
    )
    expected = (3 * (stations @ moment)[:, None] * stations / distance**2 - moment) / (
        4 * np.pi * distance**3
    )
    for simulation in turned, components(mesh, survey, engine, magnetization=(-30, 120)):
        assert error(simulation.dpred(chi), expected.ravel()) < 2e-3


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("height", [0, 1e-9, 5])
def test_stations_over_edges_and_corners(engine, height):
    """Edges between equal cells are no edges: the block's field is that of a single prism."""
    mesh = TensorMesh([[(10, 8)]] * 3, "00N")
    stations = np.array([[40, 40, height], [30, 45, height], [20, 50, height], [45, 45, height]])
    found = components(mesh, survey_of([magnetics.Point(stations, XYZ)]), engine).dpred(
        np.ones(512)
    )
    above = survey_of([magnetics.Point(stations + np.array([0, 0, 1e-6]), XYZ)])
    assert error(found, prism_matrix(TensorMesh([[80.0]] * 3, "00N"), above)[:, 0]) < 3e-3
    rim = survey_of([magnetics.Point([[0, 0, height], [80, 30, height], [0, 30, -20]], XYZ)])
    assert np.isfinite(components(mesh, rim, engine).dpred(np.ones(512))).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_threads_and_pickling_change_nothing(small, engine):
    simulation, model = (
        components(small.mesh, small.tmi.survey, engine),
        np.random.default_rng(0).random(small.mesh.n_cells),
    )
    previous = mm.set_threads(1)
    try:
        data = simulation.dpred(model)
        gradient = simulation.Jtvec(model, data)
        mm.set_threads(3)
        copy = pickle.loads(pickle.dumps(simulation))
        np.testing.assert_array_equal(copy.dpred(model), data)
        np.testing.assert_array_equal(copy.Jtvec(model, data), gradient)
    finally:
        mm.set_threads(previous)


def test_svd_reports_ranks_memory_and_its_true_error():
    mesh, survey, _, matrix = setting("cubes")
    simulation = components(mesh, survey, "svd", svd_tolerance=0.02)
    info, top = simulation.engine_info(), slice(-14 * 12, None)
    layer = np.column_stack([simulation.dpred(cell) for cell in np.eye(mesh.n_cells)[top]])
    assert info["errors"][0] == pytest.approx(error(layer, matrix[:, top]), rel=0.3)
    assert info["error"] < 0.03
    assert info["ranks"] == sorted(info["ranks"], reverse=True)
    assert info["memory"] == sum(info["ranks"]) * (2 * len(matrix) + 4 * 14 * 12)


def test_the_papers_threshold_cuts_where_a_plain_svd_does():
    mesh, survey, _, matrix = setting("cubes")
    in_km = matrix / (FIELD[0] / (4 * np.pi) * 0.025**3)
    expected = [
        np.sum(np.linalg.svdvals(layer) >= 30) for layer in np.split(in_km, 8, axis=1)[::-1]
    ]
    ranks = components(mesh, survey, "svd", svd_threshold=30).engine_info()["ranks"]
    np.testing.assert_allclose(ranks, expected, atol=1)
    assert ranks[-1] < 100


def test_the_threshold_keeps_at_least_what_the_paper_keeps_of_each_component():
    mesh, survey, _, matrix = setting("cubes")
    simulation, unit = components(mesh, survey, "svd", svd_threshold=30), FIELD[0] / (4 * np.pi)
    layer = np.arange(14 * 12) + 4 * 14 * 12
    kept = np.column_stack([simulation.dpred(cell) for cell in np.eye(mesh.n_cells)[layer]])
    kept, whole = kept / (unit * 0.025**3), matrix[:, layer] / (unit * 0.025**3)
    for axis in range(3):
        assert 3 < np.linalg.norm((whole - kept)[axis::3], 2) < 30
        assert simulation.engine_info()["ranks"][3] >= np.sum(
            np.linalg.svdvals(whole[axis::3]) > 30
        )


def test_saved_factors_are_reused_only_for_their_geometry(tmp_path, monkeypatch):
    mesh, survey, _, _ = setting("cubes")
    path, model = tmp_path / "factors.npz", np.arange(mesh.n_cells, dtype=float)
    expected = components(mesh, survey, "svd", svd_file=path).dpred(model)
    monkeypatch.delattr(choice.SVDEngine, "_build")
    np.testing.assert_array_equal(
        components(mesh, survey, "svd", svd_file=path).dpred(model), expected
    )
    stations, before = survey.receiver_locations, path.read_bytes()
    for other in [
        components(mesh, survey_of([magnetics.Point(stations + 0.01, XYZ)]), "svd", svd_file=path),
        components(
            mesh,
            survey_of([magnetics.Point(stations, XYZ)], (50_000, 65, 15)),
            "svd",
            svd_file=path,
        ),
        components(TensorMesh(mesh.h, mesh.origin - 1), survey, "svd", svd_file=path),
        components(mesh, survey, "svd", model > 0, svd_file=path),
        components(mesh, survey, "svd", svd_file=path, magnetization=(60, 15)),
        components(mesh, survey, "svd", svd_file=path, svd_tolerance=1e-4),
    ]:
        with pytest.raises(ValueError, match="were made"):
            other.engine_info()
    assert path.read_bytes() == before


def test_auto_follows_the_size_and_says_why(caplog):
    mesh, rng = TensorMesh([[(25, 60)], [(25, 60)], [(25, 20)]], "00N"), np.random.default_rng(0)
    for count, expected in (200, "direct"), (20_000, "fft"):
        survey = survey_of(
            [magnetics.Point(rng.uniform((0, 0, 150), (1500, 1500, 150), (count, 3)))]
        )
        with caplog.at_level(logging.INFO, "simpeg_magmodulus"):
            simulation = mm.Simulation3DComponents(mesh, survey, chiMap=mm.LevelSetMap(mesh, 0.1))
            assert simulation.engine_info()["engine"] == expected
        assert f"Engine '{expected}'" in caplog.text


def test_a_job_that_cannot_fit_is_refused_with_the_estimate():
    mesh = TensorMesh([[(25, 400)], [(25, 400)], [(25, 10)]], "00N")
    survey = survey_of(
        [
            magnetics.Point(
                np.random.default_rng(0).uniform((0, 0, 30), (1e4, 1e4, 30), (300_000, 3))
            )
        ]
    )
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*engine='auto'"):
        components(mesh, survey, "svd").engine_info()


def test_free_memory_can_refuse_an_engine_but_not_choose_one(monkeypatch):
    mesh = TensorMesh([[(25, 60)], [(25, 60)], [(25, 20)]], "00N")
    stations = np.random.default_rng(0).uniform((0, 0, 150), (1500, 1500, 150), (20_000, 3))

    def chosen():
        survey = survey_of([magnetics.Point(stations)])
        return mm.Simulation3DComponents(mesh, survey, chi=np.ones(mesh.n_cells)).engine_info()

    usual = chosen()
    assert usual["engine"] == "fft"
    monkeypatch.setattr(memory, "available_memory", lambda: usual["memory"] / 2)
    with pytest.raises(MemoryError, match=r"'fft' engine.*engine='direct'"):
        chosen()
