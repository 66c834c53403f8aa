import errno
import json
import tempfile

import numpy as np
import pandas as pd
import pytest
from discretize import TensorMesh

from made_results import drill, make_ensemble, make_result
from simpeg_magmodulus import load_result
from simpeg_magmodulus._writing import export
from simpeg_magmodulus._writing.export import OUTPUTS, check_directory, write_outputs
from simpeg_magmodulus._writing.tables import write_csv

# Before pandas 3.1, only this argument reads every digit.
pytestmark = pytest.mark.filterwarnings("ignore:The 'float_precision' argument")

ENSEMBLE_ONLY = {"frequency.mod", "members.csv", "spread.csv"}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    result = make_result(cell=(25.0, 70 / 3, 20.0), padding=2, components=("bx", "bz"))
    ensemble = make_ensemble(drill(result, 170, 150))
    directory = tmp_path_factory.mktemp("run") / "new" / "folder"
    assert write_outputs(ensemble, directory) == directory / "report.html"
    return ensemble, directory


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(export, "write_report", lambda result, path, **_: path.touch())


def names(directory):
    return {path.name for path in directory.iterdir()}


def read_csv(path):
    return pd.read_csv(path, float_precision="round_trip")


def test_every_output_is_written_and_nothing_else(run):
    assert names(run[1]) == set(OUTPUTS)


def test_ubc_files_read_back_through_discretize(run):
    ensemble, directory = run
    mesh = TensorMesh.read_UBC(str(directory / "mesh.msh"))
    np.testing.assert_allclose(mesh.nodes, ensemble.reference.mesh.nodes, rtol=0, atol=1e-9)
    model = mesh.read_model_UBC(str(directory / "model.sus"))
    np.testing.assert_array_equal(model, ensemble.reference.susceptibility)
    frequency = mesh.read_model_UBC(str(directory / "frequency.mod"))
    np.testing.assert_array_equal(frequency, ensemble.frequency)


def test_tables_and_settings_read_back_exactly(run):
    ensemble, directory = run
    result, data = ensemble.reference, read_csv(directory / "data.csv")
    np.testing.assert_array_equal(data[["easting", "northing", "elevation"]], result.locations)
    np.testing.assert_array_equal(data["component"], result.components)
    np.testing.assert_array_equal(data["observed"], result.observed)
    np.testing.assert_allclose(data["predicted"] + data["residual"], result.observed, atol=1e-12)
    tables = {"bodies": result.bodies, "history": result.history, "spread": ensemble.bodies}
    for name, table in tables.items():
        pd.testing.assert_frame_equal(read_csv(directory / f"{name}.csv"), table, check_exact=True)
    assert list(read_csv(directory / "members.csv")["ruled_out"]) == [True] + 4 * [False]
    assert json.loads((directory / "settings.json").read_text()) == result.settings


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    formulas = ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", "\r=1"]
    plain = ['a, "b"', "one\r=two", "one\n=two", "Åland"]
    write_csv(tmp_path / "a.csv", pd.DataFrame({"text": formulas + plain, "number": -1.5}))
    table = read_csv(tmp_path / "a.csv")
    assert list(table["text"]) == [f"'{text}" for text in formulas] + plain
    assert (table["number"] == -1.5).all()


def test_a_run_without_bodies_is_written(tmp_path):
    report = write_outputs(make_result([]), tmp_path)
    assert read_csv(tmp_path / "bodies.csv").empty
    assert "No bodies were recovered" in report.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["result.npz", "data.csv", "spread.csv"])
def test_earlier_outputs_are_not_overwritten_unasked(name, tmp_path):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(FileExistsError, match=f"{name}.*overwrite"):
        write_outputs(make_result(), tmp_path)
    assert names(tmp_path) == {name}
    assert (tmp_path / name).read_text() == "earlier"


def test_checking_accepts_a_checkpoint_and_creates_nothing(tmp_path):
    (tmp_path / "checkpoint.npz").touch()
    check_directory(tmp_path, False)
    check_directory(tmp_path / "a" / "b", False)
    assert names(tmp_path) == {"checkpoint.npz"}


def test_places_that_cannot_be_written_are_refused(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for place in ("file", "file/run"):
        with pytest.raises(NotADirectoryError, match="file is not a directory"):
            check_directory(tmp_path / place, True)
    (tmp_path / "model.sus").mkdir()
    with pytest.raises(IsADirectoryError, match=r"model\.sus"):
        check_directory(tmp_path, True)

    def read_only(**_):  # Permission bits would not stop a test that runs as root.
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "TemporaryFile", read_only)
    with pytest.raises(PermissionError, match="run: Read-only"):
        check_directory(tmp_path / "run", False)


def test_overwriting_leaves_nothing_stale_and_spares_other_files(tmp_path, no_report):
    write_outputs(make_ensemble(), tmp_path)
    for name in ("notes.txt", ".original.data.csv", ".0123abcd.model.sus"):
        (tmp_path / name).touch()
    write_outputs(make_result([]), tmp_path, overwrite=True)
    assert names(tmp_path) == set(OUTPUTS) - ENSEMBLE_ONLY | {"notes.txt", ".original.data.csv"}
    assert load_result(tmp_path / "result.npz").bodies.empty


def test_a_full_disk_keeps_the_result_and_no_partial_or_earlier_file(
    tmp_path, no_report, monkeypatch
):
    def fill_disk(table, path, **_):
        path.write_text("half a tab")
        raise OSError(errno.ENOSPC, "No space left on device")

    write_outputs(make_result([]), tmp_path)
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_disk)
    with pytest.raises(OSError, match="No space"):
        write_outputs(make_result(), tmp_path, overwrite=True)
    assert names(tmp_path) == {"result.npz", "settings.json", "mesh.msh", "model.sus"}
    assert len(load_result(tmp_path / "result.npz").bodies) == 2
