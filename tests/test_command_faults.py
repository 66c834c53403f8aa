"""The command on a machine that is shared, locked down or short of something."""

import io
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import simpeg_magmodulus as mm
from made_results import make_result
from simpeg_magmodulus._command.cli import main
from simpeg_magmodulus._workflow import runs
from simpeg_magmodulus._workflow.ensemble import members

HOLD = """
import sys
from simpeg_magmodulus._basics.lock import holding
with holding(sys.argv[1]):
    print(flush=True)
    input()
"""


@pytest.fixture
def words(tmp_path, monkeypatch):
    """A command whose inversion finds nothing, at once."""
    (tmp_path / "a.csv").write_text("x,y,tmi\n0,0,1\n50,0,-2\n0,50,3\n")
    monkeypatch.setattr(runs, "invert", lambda *_, **__: make_result([]))
    monkeypatch.setattr("simpeg_magmodulus._writing.export.write_report", lambda *_, **__: None)
    reading = [str(tmp_path / "a.csv"), "--field", "52000", "60", "0", "--sensor-height", "2"]
    return ["invert", *reading, "--susceptibility", "0.1", "--out", str(tmp_path / "run")]


def test_a_second_run_is_refused_until_the_first_is_killed(words, tmp_path, capsys):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path / "run"], **pipes) as first:
        first.stdout.readline()
        for more in [], ["--overwrite"], ["--resume"]:
            assert main([*words, *more]) == 1
            assert "Another run is writing to" in capsys.readouterr().err
        with pytest.raises(FileExistsError, match="Another run"):
            mm.write_outputs(make_result([]), tmp_path / "run")
        first.kill()
    assert main([*words, "--resume"]) == 0
    assert capsys.readouterr().out.startswith("no significant body")
    assert not list((tmp_path / "run").glob(".*"))


def test_messages_survive_a_western_code_page(words, tmp_path, monkeypatch):
    for name in "stdout", "stderr":
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main([*words, "--out", str(tmp_path / "Łódź")]) == 0
    assert b"\\u0141\xf3d\\u017a" in sys.stdout.buffer.getvalue()
    assert main([*words, "--columns", "data=ΔT"]) == 1
    assert b"'\\u0394T' for the data" in sys.stderr.buffer.getvalue()


def test_a_base_station_is_used_and_never_overwritten(words, tmp_path, monkeypatch, capsys):
    (tmp_path / "a.csv").write_text(
        "time,x,y,tmi\n8:00,0,0,52001\n8:01,50,0,52003\n8:02,0,50,52013\n"
    )
    (tmp_path / "data.csv").write_text("time,tmi\n8:00,52000\n8:02,52010\n")
    given, base = [], ["--base-station", str(tmp_path / "data.csv")]
    monkeypatch.setattr(
        runs, "invert", lambda data, *_, **__: given.append(data) or make_result([])
    )
    assert main([*words, *base]) == 0
    assert list(given[0].dobs) == [1, -2, 3]
    assert main([*words, *base, "--overwrite", "--out", str(tmp_path)]) == 1
    assert "would be overwritten" in capsys.readouterr().err


def test_drill_logs_in_several_files_with_a_rule_for_what_is_inside(
    words, tmp_path, monkeypatch, capsys
):
    (tmp_path / "c.csv").write_text("hole,x,y,z,azimuth,dip\nA,5,6,0,0,-90\n")
    (tmp_path / "i.csv").write_text(
        "hole,from,to,Unit2,magsus\nA,0,9,clay,7\nA,9,20,BIF,1\nA,20,30,MGT,1\n"
    )
    holes = ["--drill-holes", str(tmp_path / "c.csv"), "--drill-holes", str(tmp_path / "i.csv")]
    given = {}
    monkeypatch.setattr(runs, "invert", lambda *_, **all: given.update(all) or make_result([]))
    for rule, ends in ("rock=bif,mgt column=Unit2", [-9, -30]), ("susceptibility=5", [0, -9]):
        assert main([*words, *holes, "--overwrite", "--inside", *rule.split()]) == 0
        assert given["inside"][0, :, 2] == pytest.approx(ends)
    assert main([*words, "--overwrite", "--inside", "rock=BIF"]) == 1
    assert "needs the --drill-holes" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        main([*words, *holes, "--inside", "BIF"])


def test_running_out_of_memory_has_a_message(words, monkeypatch, capsys):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr(runs, "invert", exhaust)
    assert main(words) == 1
    assert "error: The run is out of memory" in capsys.readouterr().err


def test_kernels_compile_with_nowhere_to_cache_them(tmp_path):
    # A file where each folder should go stops even the administrator from writing there.
    package = tmp_path / "simpeg_magmodulus"
    shutil.copytree(Path(mm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    homes = dict.fromkeys(("HOME", "USERPROFILE", "LOCALAPPDATA"), str(tmp_path / "home"))
    script = "import numba, simpeg_magmodulus._numerics.levelset.stencils as s; print(s.__file__)"
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=kept | homes,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout.startswith(str(package))) == (0, True), done.stderr


def test_a_cluster_without_workers_gets_a_message(small, monkeypatch, caplog):
    monkeypatch.setattr(members, "_WORKER_SECONDS", 0.2)
    options = {"n_workers": 0, "processes": False, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        with pytest.raises(RuntimeError, match=r"has no workers\. Start some"):
            mm.invert_ensemble(small.modulus, [0.05], mesh=small.mesh, client=client)
        assert "Waiting up to" in caplog.text
        with pytest.raises(RuntimeError, match="has no workers"):
            list(members.as_finished([client.submit(int)], client))
