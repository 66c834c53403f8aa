"""The command, from files to a report, and what survives a broken run."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from discretize import TensorMesh

import simpeg_magmodulus as mm
from simpeg_magmodulus._command.cli import main
from simpeg_magmodulus._workflow.level_set import checkpoint
from simpeg_magmodulus._workflow.progress import ShowProgress
from small import FIELD, SUSCEPTIBILITY

pytestmark = pytest.mark.filterwarnings("default::simpeg_magmodulus.MagModulusWarning")


@pytest.fixture
def arguments(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(small.stations, columns=["x", "y", "z"])
    table.assign(m=small.tmi.dobs - 5, std=small.tmi.standard_deviation).to_csv(
        "survey.csv", index=False
    )
    small.mesh.write_UBC("given.msh")
    return ["survey.csv", "--field", *map(str, FIELD), "--mesh", "given.msh", "--columns", "data=m"]


def test_from_a_file_to_a_report(small, arguments, tmp_path, capsys):
    small.mesh.write_model_UBC("start.sus", 0.05 * (small.ball() > 0))
    (tmp_path / "holes.csv").write_text(
        "easting,northing,elevation,inside\n150,160,-110,yes\n30,560,-40,no\n"
    )
    words = [
        "invert",
        *arguments,
        "--susceptibility",
        "0.05",
        "--start",
        "start.sus",
        "--drill-holes",
        "holes.csv",
    ]
    assert main(words) == 0
    assert "2 bodies" in capsys.readouterr().out
    mesh = TensorMesh.read_UBC("run/mesh.msh")
    assert small.overlap(mesh.read_model_UBC("run/model.sus") - 0.025) > 0.7
    assert mm.load_result("run/result.npz").inside.sum() == 1
    assert (
        "--drill-holes holes.csv"
        in json.loads((tmp_path / "run/settings.json").read_text())["command"]
    )
    assert not list(tmp_path.glob("run/*checkpoint*"))

    before = (tmp_path / "run/result.npz").read_bytes()
    assert main(words) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert (tmp_path / "run/result.npz").read_bytes() == before


def test_an_ensemble_with_an_estimated_direction(arguments, tmp_path):
    options = [
        "--susceptibility",
        "0.04",
        "0.08",
        "--steps",
        "2",
        "--magnetization",
        "estimate",
        "--quiet",
    ]
    assert main(["ensemble", *arguments, *options]) == 0
    members = pd.read_csv("run/members.csv")
    np.testing.assert_allclose(members["inclination"], FIELD[1], atol=3)
    assert len(members) == 4
    report = (tmp_path / "run/report.html").read_text()
    assert "posterior" in report
    assert "Estimated from the data" in report


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--susceptibility", "0"], "positive"),
        (["--columns", "data=nothing"], "nothing"),
        (["--mesh", "missing.msh"], "missing.msh"),
        (["--magnetization", "estimate", "--fit", "modulus"], "modulus data alone"),
        (["--out", "survey.csv"], "not a directory"),
        (["--mesh", "mesh.msh", "--out", ".", "--overwrite"], "would be overwritten"),
    ],
)
def test_errors_are_one_message_and_leave_nothing(arguments, tmp_path, capsys, options, message):
    assert main(["invert", *arguments, "--susceptibility", "0.05", "--quiet", *options]) == 1
    *warnings, line = capsys.readouterr().err.splitlines()
    assert message in line
    assert not warnings
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("command", ["invert", "ensemble"])
def test_rocks_and_physics_reach_the_inversion(arguments, monkeypatch, command):
    calls = []

    def record(data, rocks, **options):
        calls.append((rocks, options))
        raise KeyboardInterrupt

    for name in "invert", "invert_ensemble":
        monkeypatch.setattr(f"simpeg_magmodulus._workflow.runs.{name}", record)
    words = "--rock 0.6 name=a=b near=150,160 near=9,8,-7 magnetization=-7,238 --demagnetization "
    words += "--background plane --total-field projected --magnetization per-body --susceptibility "
    words += "0.05" if command == "invert" else "0.3 0.6 --steps 2 --rock 0.05"
    assert main([command, *arguments, *words.split()]) == 130
    ((rocks, options),) = calls
    if command == "ensemble":
        assert [rock.susceptibility for rock in rocks[0]] == pytest.approx([0.3, 0.025])
        rocks = rocks[1]
    assert rocks[0] == mm.Rock(0.6, [(150, 160), (9, 8, -7)], (-7, 238), "a=b")
    assert (rocks[1].susceptibility, rocks[1].near) == (pytest.approx(0.05), None)
    chosen = [options[name] for name in ("demagnetization", "total_field", "magnetization")]
    assert chosen == [True, "projected", "per_body"]
    assert options["background"] == "plane"


@pytest.mark.parametrize("words", ["", "--rock name=a", "--rock 1 near=5", "--rock 1 colour=red"])
def test_a_missing_or_malformed_rock_is_a_usage_error(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["invert", "survey.csv", *words.split()])
    assert "--rock" in capsys.readouterr().err.splitlines()[-1]


def test_help_does_not_import_the_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "simpeg_magmodulus", "invert", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--susceptibility" in done.stdout
    assert "numpy" not in done.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_kill_and_resume(arguments, tmp_path, capsys, how):
    words = ["invert", *arguments, "--susceptibility", "0.05", "--quiet"]
    process = subprocess.Popen(
        [sys.executable, "-m", "simpeg_magmodulus", *words],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not (tmp_path / "run/checkpoint.npz").exists() and process.poll() is None:
        time.sleep(0.005)
    process.send_signal(getattr(signal, how))
    message = process.communicate()[1]
    assert not (tmp_path / "run/result.npz").exists()
    if how == "SIGINT":
        assert (process.returncode, "--resume" in message) == (130, True)
    assert main(words) == 1
    assert "--resume" in capsys.readouterr().err
    assert (
        main([*words, "--overwrite", "--seed", "-1"]) == 1
    )  # a mistake must not cost the checkpoint
    assert main([*words, "--resume", "--seed", "1"]) == 1
    assert "other data or settings" in capsys.readouterr().err
    assert main([*words, "--resume"]) == main([*words, "--out", "whole"]) == 0
    assert (tmp_path / "run/model.sus").read_text() == (tmp_path / "whole/model.sus").read_text()


@pytest.mark.parametrize(
    ("epoch", "options"), [(2, {}), (9, {"magnetization": "estimate", "engine": "fft"})]
)
def test_resuming_from_any_epoch_gives_the_unbroken_result(
    small, tmp_path, monkeypatch, epoch, options
):
    def run(**more):
        return mm.invert(small.tmi, SUSCEPTIBILITY, mesh=small.mesh, **options, **more)

    def interrupt(self):
        if self.opt.iter == epoch:
            raise KeyboardInterrupt

    whole, path = run(), tmp_path / "state.npz"
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "_wait", lambda seconds: 0)
        patch.setattr(ShowProgress, "endIter", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path)
    monkeypatch.delattr("simpeg_magmodulus._workflow.level_set.solve._lead_in")
    resumed = run(checkpoint=path, resume=True)
    np.testing.assert_array_equal(resumed.level_set, whole.level_set)
    np.testing.assert_array_equal(resumed.predicted, whole.predicted)
    pd.testing.assert_frame_equal(
        resumed.history.drop(columns="seconds"), whole.history.drop(columns="seconds")
    )
    assert resumed.assumptions == whole.assumptions


def test_the_ubc_amplitude_example(real_data, tmp_path):
    folder = real_data / "formats"
    words = [
        "invert",
        folder / "ubc_amplitude.mag",
        "--mesh",
        folder / "ubc_amplitude_mesh.txt",
        "--out",
        tmp_path,
    ]
    assert main([*map(str, words), "--susceptibility", "0.025"]) == 0
    body = pd.read_csv(tmp_path / "bodies.csv").iloc[0]
    np.testing.assert_allclose(
        body[["easting", "northing", "elevation"]].astype(float), [0, 0, -300], atol=30
    )
