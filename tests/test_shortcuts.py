"""Work that is left out for speed changes nothing that matters."""

import numba
import numpy as np
import pytest
from discretize import TensorMesh
from hypothesis import given, settings
from hypothesis import strategies as st

import simpeg_magmodulus as mm
from simpeg_magmodulus._basics import compiling
from simpeg_magmodulus._numerics.levelset.bodies import separate
from simpeg_magmodulus._numerics.levelset.grid import Grid
from simpeg_magmodulus._numerics.sensitivity.fft import FFTEngine
from simpeg_magmodulus._numerics.sensitivity.geometry import Geometry
from simpeg_magmodulus._numerics.sensitivity.svd import SVDEngine
from simpeg_magmodulus._workflow.inputs.problem import prepare
from simpeg_magmodulus._workflow.stations import merging
from small import FIELD, SUSCEPTIBILITY, error


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_work_around_the_bodies_gives_what_the_whole_grid_would(seed):
    rng = np.random.default_rng(seed)
    grid = Grid(tuple(np.arange(n + 1.0) for n in (24, 20, 14)), rng.random(24 * 20 * 14) > 0.03)
    centres = rng.uniform(0, 9, (4, 3))
    phi = rng.uniform(1, 3) - np.linalg.norm(grid.centres()[:, None] - centres, axis=2).min(axis=1)
    bodies, (labels, count) = separate(grid, phi, 1.0), grid.label(phi)
    cells = np.concatenate([body.cells for body in bodies])
    np.testing.assert_array_equal(np.sort(cells), np.flatnonzero(phi > -0.5))
    held = [set(labels[body.cells]) - {0} for body in bodies]
    assert sorted(label for (label,) in filter(None, held)) == list(range(1, count + 1))
    whole = grid.signed_distance(phi).clip(-2.6, 2.6)
    np.testing.assert_allclose(grid.signed_distance(phi, 2.6), whole, atol=1e-9)


def test_few_cells_are_summed_without_setting_up_a_convolution(monkeypatch):
    rng, edges = np.random.default_rng(0), (np.arange(41.0), np.arange(41.0), np.arange(-12.0, 1))
    stations = rng.uniform((0, 0, 2), (40, 40, 3), (500, 3))
    engine = FFTEngine(Geometry(stations, edges, np.arange(19_200), np.array([1.0, 2, -3])))
    cells, values, vectors = np.arange(0, 19_200, 99), rng.random(194), rng.random((500, 3))
    summed = engine.forward(cells, values), engine.adjoint(vectors, cells)
    assert "_tables" not in vars(engine)
    monkeypatch.setattr(engine, "shortcut", False)
    assert 0 < error(engine.forward(cells, values), summed[0]) < 3e-3
    assert 0 < error(engine.adjoint(vectors, cells), summed[1]) < 3e-3


@pytest.fixture(scope="module")
def dense():
    """Lines read every 5 m at 70 m, with one spike, over a shallow body."""
    mesh = TensorMesh([[(25, 24)], [(25, 24)], [(25, 12)]], "00N")
    true = mm.synthetic.voxelize(mesh, [mm.synthetic.prism((225, 350), (200, 375), (-150, -25))])
    y, x = np.meshgrid(np.arange(0, 601, 5.0), np.arange(0, 601, 60.0))
    y[1::2] = y[1::2, ::-1]
    stations = np.column_stack([x.ravel(), y.ravel(), 70 + 5 * np.sin(y.ravel() / 90)])
    data = mm.synthetic.make_data(mesh, 0.1 * true, stations, FIELD, kind="tmi")
    data.dobs[300] += 3000
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(merging, "_LARGE", 0)
        yield mesh, true, data


def test_merged_stations_keep_the_peaks_and_average_the_noise(dense):
    mesh, true, data = dense
    merged = prepare(data, mesh=mesh).data
    assert len(merged.dobs) < len(data.dobs) / 5
    stations = merged.survey.receiver_locations
    exact = mm.synthetic.make_data(mesh, 0.1 * true, stations, FIELD, kind="tmi").dclean
    assert 0.8 < np.std((merged.dobs - exact) / merged.standard_deviation) < 1.2
    assert np.median(merged.standard_deviation) < 0.6 * np.median(data.standard_deviation)
    assert prepare(data, mesh=mesh, background="plane").merging is None


@pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")
def test_a_merged_run_predicts_every_station(dense):
    mesh, true, data = dense
    options = {"mesh": mesh, "starting_models": ["data"], "progress": False}
    result = mm.invert_ensemble(data, [0.1], **options).reference
    np.testing.assert_array_equal(result.observed, data.dobs)
    np.testing.assert_array_equal(result.locations, data.survey.receiver_locations)
    assert list(np.flatnonzero(result.outliers)) == [300]
    assert error(result.predicted, data.dclean) < 0.01
    assert mm.synthetic.overlap(result.level_set, true) > 0.8


@pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")
def test_invert_and_ensembles_reuse_saved_factors(small, tmp_path, monkeypatch):
    options = {"mesh": small.mesh, "simplify": False, "progress": False, "svd_file": tmp_path / "f"}
    first = mm.invert(small.modulus, SUSCEPTIBILITY, **options)
    monkeypatch.delattr(SVDEngine, "_build")
    again = mm.invert_ensemble(small.modulus, [SUSCEPTIBILITY], starting_models=["data"], **options)
    assert first.settings["engine"] == "svd"
    np.testing.assert_array_equal(again.reference.level_set, first.level_set)
    with pytest.raises(ValueError, match="svd_file needs engine"):
        mm.invert(small.modulus, SUSCEPTIBILITY, engine="fft", **options)


def test_compiling_is_announced_once(capsys, monkeypatch):
    monkeypatch.setattr(compiling._Announcer, "spoken", False)
    for shown, lines in (False, 0), (True, 1), (True, 0):
        with compiling.announcing_compilation(shown):
            numba.njit(lambda: 1)()
        assert capsys.readouterr().err.count(compiling.NOTICE) == lines
