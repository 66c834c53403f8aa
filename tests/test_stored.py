"""Files that a release wrote open whole, and its broken runs go on."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from discretize import TensorMesh

import simpeg_magmodulus as mm
from simpeg_magmodulus._command.cli import main
from simpeg_magmodulus._numerics.sensitivity.svd import SVDEngine
from simpeg_magmodulus._workflow.inputs import version_1
from small import error, prism_matrix

STORED, SECOND = (Path(__file__).parent / "stored" / name for name in ("652c85d", "1656a57"))
FIELD = (52_000, 60, 10)
DESIGNED = (28, 28, 13), 36.0  # the cells of the mesh that the release made for survey.csv

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")


@pytest.mark.parametrize("release", [STORED, SECOND], ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["result", "ensemble"])
def test_every_saved_array_and_setting_comes_back(release, name, tmp_path):
    first = mm.load_result(release / f"{name}.npz")
    mm.write_outputs(first, tmp_path)
    with np.load(release / f"{name}.npz") as file:
        arrays = dict(file)
    saved = json.loads(arrays.pop("header").tobytes())["content"]["parts"]
    saved = saved["reference"]["parts"] if name == "ensemble" else saved
    for loaded in first, mm.load_result(tmp_path / "result.npz"):
        for key, expected in arrays.items():
            value = loaded
            for part in key.split(".")[1:]:
                if isinstance(value, TensorMesh):
                    value = dict(zip("xyz", value.h, strict=True), origin=value.origin)
                if isinstance(value, dict | pd.DataFrame):
                    value = value[int(part) if part.isdigit() else part]
                else:
                    value = getattr(value, part)
            np.testing.assert_array_equal(value, expected, key)
        result = getattr(loaded, "reference", loaded)
        for key in "settings", "warnings", "assumptions":
            assert getattr(result, key) == saved[key]["value"]
        assert not result.outliers.any()
        assert result.bodies["susceptibility"][0] == pytest.approx(
            result.settings["susceptibility"]
        )


def test_saved_factors_are_used_and_right(monkeypatch):
    monkeypatch.delattr(SVDEngine, "_build")
    mesh = TensorMesh([[(80, 4)], [(80, 4)], [(80, 2)]], (500_080, 7_000_080, -280))
    survey, chi = mm.read_survey(STORED / "survey.csv", FIELD).survey, np.linspace(0, 0.1, 32)
    simulation = mm.Simulation3DComponents(
        mesh, survey, chi=chi, engine="svd", svd_file=STORED / "factors.npz"
    )
    assert error(simulation.dpred(), prism_matrix(mesh, survey) @ chi) < 2e-3


def resume(words, folder, survey=STORED / "survey.csv"):
    command, *options = words.split()
    field = ["--field", *map(str, FIELD)]
    return main([command, str(survey), *options, *field, "--out", str(folder), "--resume"])


def assert_on_the_old_mesh(result):
    assert (result.mesh.shape_cells, result.mesh.h[0][0]) == DESIGNED
    (body,) = result.bodies.itertuples()
    centre = body.easting, body.northing, body.elevation
    assert centre == pytest.approx((500_240, 7_000_240, -140), abs=15)


@pytest.mark.parametrize("rounding", [0, 1e-14])
def test_a_broken_run_goes_on_where_it_was(tmp_path, capsys, monkeypatch, rounding):
    anomaly = version_1._anomaly
    monkeypatch.setattr(version_1, "_anomaly", lambda *own: anomaly(*own) * (1 + rounding))
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    assert resume("invert --susceptibility 0.06", tmp_path) == 1
    assert "other data or settings" in capsys.readouterr().err
    assert resume("invert --susceptibility 0.05", tmp_path) == 0
    result = mm.load_result(tmp_path / "result.npz")
    assert_on_the_old_mesh(result)
    assert result.history["misfit"][7] == pytest.approx(0.156, abs=1e-3)  # as it printed then
    assert len(result.history) > 8


def test_a_broken_ensemble_keeps_its_members(tmp_path):
    (tmp_path / "checkpoint").mkdir()
    shutil.copy(STORED / "member0.npz", tmp_path / "checkpoint")
    assert resume("ensemble --susceptibility 0.045 0.08 --steps 2", tmp_path) == 1
    assert resume("ensemble --susceptibility 0.04 0.08 --steps 2", tmp_path) == 0
    ensemble = mm.load_result(tmp_path / "result.npz")
    assert ensemble.members["misfit"][0] == mm.load_result(STORED / "member0.npz").misfit
    assert list(ensemble.members["error"]) == [""] * 4
    assert_on_the_old_mesh(ensemble.reference)


def test_a_saved_sheet_and_solid_keep_their_geometry():
    result = mm.load_result(SECOND / "result.npz")
    assert list(result.bodies["shape"]) == ["sheet", "dipping ellipsoid"]
    volumes = [result.shapes[number].volume for number in (1, 2)]
    assert volumes == pytest.approx([2_293_976, 1_547_079])  # the sheet runs out of the mesh
    across = np.array([(250, 300, -130), (680, 300, -150), (700, 300, -150), (720, 300, -150)])
    assert list(result.body_at(np.add(across, (500_000, 7_000_000, 0)))) == [2, 0, 1, 0]


def test_a_run_goes_on_with_the_background_that_it_had_learned(tmp_path):
    shutil.copy(SECOND / "checkpoint.npz", tmp_path)
    assert resume("invert --susceptibility 0.06", tmp_path, SECOND / "survey.csv") == 1
    assert resume("invert --susceptibility 0.05", tmp_path, SECOND / "survey.csv") == 0
    result = mm.load_result(tmp_path / "result.npz")
    then, next_one = result.history["misfit"][18:20]  # two epochs on the modulus come first
    assert then == pytest.approx(0.0465, abs=1e-4)  # as it printed then
    assert next_one == pytest.approx(then, rel=0.3)
    assert any("was learned" in note for note in result.assumptions)
    places = result.bodies.sort_values("easting")[["easting", "northing"]]
    np.testing.assert_allclose(places, [(500_250, 7_000_300), (500_710, 7_000_300)], 0, 25)


def test_a_broken_district_keeps_its_finished_tile(tmp_path):
    tile = shutil.copytree(SECOND / "E1N1", tmp_path / "tiles/E1N1")
    saved = mm.load_result(tile / "result.npz")
    mm.write_report(saved, tile / "report.html")
    command = "tiles --size 600 --susceptibility"
    assert resume(f"{command} 0.06", tmp_path, SECOND / "district.csv") == 1
    assert resume(f"{command} 0.05", tmp_path, SECOND / "district.csv") == 0
    for name in "tile.npz", "result.npz":
        assert (tile / name).read_bytes() == (SECOND / "E1N1" / name).read_bytes()
    assert list(pd.read_csv(tmp_path / "tiles.csv")["status"]) == ["done", "done"]
    (body,) = pd.read_csv(tmp_path / "bodies.csv").itertuples()
    assert (body.tile, body.shape) == ("E1N1", "sphere")
    assert body.volume == pytest.approx(saved.bodies["volume"][0], rel=1e-4)
