"""Districts in tiles, here and on a Dask cluster of this machine."""

import os
import re
import shutil
import threading
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from discretize import TensorMesh
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import simpeg_magmodulus as mm
from simpeg_magmodulus._command.cli import main
from simpeg_magmodulus._workflow.district import seams, tiles, tiling, workers
from small import FIELD

CHI, SIZE = 0.1, 1200
MESH = TensorMesh([[(20, 180)], [(20, 120)], [(20, 16)]], "00N")
BODIES = {
    "on a corner": mm.synthetic.ellipsoid((1200, 1190, -170), (130, 100, 80)),
    "on a seam": mm.synthetic.prism((400, 560), (1100, 1320), (-220, -100), 0.4),
    "a dyke through two seams": mm.synthetic.prism((700, 2900), (400, 460), (-240, -80)),
}


@pytest.fixture(scope="module")
def data():
    x, y = np.meshgrid(np.arange(0, 3601, 100.0), np.arange(0, 2401, 50.0), indexing="ij")
    stations = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, 60)])
    true = mm.synthetic.voxelize(MESH, list(BODIES.values()))
    return mm.synthetic.make_data(MESH, CHI * true, stations, FIELD, kind="tmi")


def run(data, folder, **options):
    ground = data.survey.receiver_locations * [1, 1, 0]
    options = {"topography": ground, "simplify": False} | options
    return mm.invert_tiles(data, CHI, folder, SIZE, progress=False, **options)


@pytest.fixture(scope="module")
def local(data, tmp_path_factory):
    folder, before = tmp_path_factory.mktemp("district"), mm.set_threads(2)
    try:
        return run(data, folder), folder
    finally:
        mm.set_threads(before)


@pytest.fixture
def copied(local, tmp_path):
    """A finished run's folder, and tiles that run in this process."""
    before = mm.set_threads(1)
    yield shutil.copytree(local[1], tmp_path / "run")
    mm.set_threads(before)


def test_each_body_across_the_seams_is_found_once(local):
    table, _ = local
    assert len(table) == len(BODIES)
    assert table["susceptibility_volume"].is_monotonic_decreasing
    for shape in BODIES.values():
        cells = MESH.cell_centers[mm.synthetic.voxelize(MESH, [shape]) > 0]
        gaps = np.linalg.norm(table[["easting", "northing"]] - cells.mean(axis=0)[:2], axis=1)
        body = table.iloc[gaps.argmin()]
        assert gaps.min() < 0.05 * np.ptp(cells[:, 0]) + 20
        assert body["susceptibility_volume"] == pytest.approx(CHI * 20**3 * len(cells), rel=0.15)
    assert table["tiles"][0] == "E1N1 E2N1 E3N1"
    assert table["extent_east"][0] == pytest.approx(2200, rel=0.1)


def test_bodies_across_seams_under_line_levels_get_a_row_each(tmp_path):
    mesh, rng = TensorMesh([[(20, 100)], [(20, 100)], [(20, 16)]], "00N"), np.random.default_rng(5)
    centres = np.array([(1000, 1010), (420, 990), (1010, 1600)])
    shapes = [mm.synthetic.ellipsoid((*at, -170), (120, 90, 80)) for at in centres]
    x, y = np.meshgrid(np.arange(0, 2001, 100.0), np.arange(0, 2001, 40.0), indexing="ij")
    stations = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, 60)])
    true = mm.synthetic.voxelize(mesh, shapes)
    data = mm.synthetic.make_data(mesh, CHI * true, stations, FIELD, kind="tmi")
    data.dobs += rng.normal(0, 5, len(x)).repeat(x.shape[1])
    ground = stations * [1, 1, 0]
    table = mm.invert_tiles(data, CHI, tmp_path, 1000, topography=ground, progress=False)
    gaps = np.linalg.norm(table[["easting", "northing"]].to_numpy()[:, None] - centres, axis=2)
    assert gaps.shape == (3, 3) and gaps.min(axis=0).max() < 40


def test_the_map_leads_to_every_tile(local):
    table, folder = local
    links = set(re.findall(r'href="(tiles/.*?)"', (folder / "report.html").read_text("utf-8")))
    assert len(links) == 6 and all((folder / link).exists() for link in links)
    listed = pd.read_csv(folder / "tiles.csv", index_col="tile")
    assert set(listed["status"]) == {"done"} and listed["n_bodies"]["E3N2"] == 0
    np.testing.assert_allclose(pd.read_csv(folder / "bodies.csv")["top"], table["top"])
    body = table.iloc[-1]
    result = mm.load_result(folder / "tiles" / body["tile"] / "result.npz")
    assert result.bodies.set_index("body")["top"][body["tile_body"]] == body["top"]


def test_two_workers_give_the_local_table_though_one_is_killed(data, local, tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim, done = psutil.Process(min(client.run(os.getpid).values())), []

        def kill_midway():
            deadline = time.monotonic() + 300
            while not list(tmp_path.glob("tiles/*/tile.npz")) and time.monotonic() < deadline:
                time.sleep(0.02)
            victim.kill()
            done.extend(tmp_path.glob("tiles/*/tile.npz"))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        remote = run(data, tmp_path, client=client.scheduler.address)
        killer.join()
    assert 0 < len(done) < 6
    pd.testing.assert_frame_equal(remote, local[0], rtol=1e-4)


def test_a_failed_tile_loses_no_other_and_is_all_that_is_run_again(
    data, local, copied, monkeypatch
):
    (copied / "tiles/E3N2/tile.npz").unlink()
    sent = []

    def fail(part, **options):
        sent.append(np.vstack([part.survey.receiver_locations, options["topography"]]))
        raise MemoryError("<no room>")

    with monkeypatch.context() as patch:
        patch.setattr(workers, "prepare", fail)
        with pytest.warns(mm.MagModulusWarning, match="1 of 6 tiles failed.*E3N2: MemoryError"):
            pd.testing.assert_frame_equal(run(data, copied), local[0])
        assert len(sent) == 1 and np.all(sent[0].min(axis=0)[:2] >= (1600, 400))
        assert "E3N2: MemoryError: &lt;no room&gt;" in (copied / "report.html").read_text("utf-8")
        with pytest.raises(RuntimeError, match=r"Every tile failed.*no room"):
            run(data, copied / "other")
    pd.testing.assert_frame_equal(run(data, copied), local[0])
    assert "MemoryError" not in (copied / "report.html").read_text("utf-8")


def test_a_run_is_replaced_only_once_a_new_tile_is_done(data, local, copied, monkeypatch):
    def files():
        return {path: path.read_bytes() for path in copied.rglob("*") if path.is_file()}

    before = files()
    monkeypatch.setattr(workers, "run_tile", lambda job: "no room")
    with pytest.raises(RuntimeError, match="Every tile failed"):
        run(data, copied, overwrite=True)
    assert files() == before
    done = {name: before[copied / "tiles/E1N1" / name] for name in workers.FILES}
    monkeypatch.setattr(workers, "run_tile", lambda job: done if job.name == "E1N1" else "no room")
    with pytest.warns(mm.MagModulusWarning, match="5 of 6 tiles failed"):
        run(data, copied, overwrite=True)
    assert [path.name for path in copied.glob("tiles/*")] == ["E1N1"]


def test_damaged_tiles_are_all_that_is_done_again(data, local, copied, monkeypatch):
    harm = {
        "E1N1/tile.npz": lambda content: content[:100],
        "E2N1/result.npz": lambda content: b"",
        "E3N1/result.npz": lambda content: content[:900] + bytes(900) + content[1800:],
        "E1N2/report.html": lambda content: content[:-200],
    }
    for name, change in harm.items():
        (copied / "tiles" / name).write_bytes(change((copied / "tiles" / name).read_bytes()))
    redone = []

    def as_before(job):
        redone.append(job.name)
        return {name: (local[1] / "tiles" / job.name / name).read_bytes() for name in workers.FILES}

    monkeypatch.setattr(workers, "run_tile", as_before)
    pd.testing.assert_frame_equal(run(data, copied), local[0])
    assert sorted(redone) == sorted(name[:4] for name in harm)
    assert len(mm.load_result(copied / "tiles/E2N1/result.npz").bodies)


def test_an_adaptive_cluster_with_no_worker_is_given_work(data, local, copied):
    (copied / "tiles/E3N2/tile.npz").unlink()
    options = {"n_workers": 0, "processes": False, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        pd.testing.assert_frame_equal(run(data, copied, client=client), local[0], rtol=1e-4)
    assert (copied / "tiles/E3N2/tile.npz").exists()


class _Fatal:
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


def test_a_process_that_dies_loses_only_its_tile():
    jobs = [
        workers.Job(str(k), _Fatal() if k == 0 else None, 1, 0, None, {}, {}, "") for k in (0, 1)
    ]
    outcomes = dict(workers._in_processes(iter(jobs), 1))
    assert outcomes["0"].startswith("TerminatedWorkerError")
    assert outcomes["1"].startswith("TypeError: data must be")


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"random_seed": 1}, FileExistsError, "other data or settings"),
        ({"simplify": True}, FileExistsError, "other data or settings"),
        ({"mesh": MESH}, ValueError, "take no mesh"),
        ({"simplfy": False}, TypeError, "simplfy"),
        ({"inside": [(9000, 0, -50)]}, ValueError, "outside the survey"),
        ({"overwrite": True, "magnetization": (120, 0)}, ValueError, "inclination"),
        ({"overwrite": True, "background": "flat"}, ValueError, "background"),
        ({"overwrite": True, "client": 7}, TypeError, "client must be"),
    ],
)
def test_what_does_not_suit_is_refused_before_any_work(data, copied, options, error, text):
    with pytest.raises(error, match=text):
        run(data, copied, **options)
    assert len(list(copied.glob("tiles/*/tile.npz"))) == 6


def test_marks_and_holes_go_to_the_tiles_that_hold_them(data):
    rocks = mm.Rock(0.5, [(100, 100), (1210, 100)], name="a"), mm.Rock(0.1, (3500, 2300), name="b")
    district = tiles._District(data, rocks, SIZE, {"inside": [[(50, 50, -90), (60, 50, -200)]]})
    jobs = {tile.name: district.job(tile, {}) for tile in district.surveyed}
    assert jobs["E1N1"].material == rocks[:1]
    assert jobs["E2N1"].material == (mm.Rock(0.5, (1210, 100), name="a"),)
    assert jobs["E1N2"].material == (mm.Rock(0.5, name="a"),)
    assert [name for name, job in jobs.items() if job.options["inside"] is not None] == ["E1N1"]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(300, 9000))
def test_the_tiles_weights_add_up_to_one_everywhere(seed, size):
    rng = np.random.default_rng(seed)
    stations = rng.uniform(0, rng.uniform(0.1, 5, 3) * size, (60, 3)) + 7e6
    cut = tiling.cut(stations, size)
    assert np.min([tile.distance(stations) for tile in cut], axis=0).max() < 1e-6
    points = stations + rng.uniform(-0.05, 0.05, stations.shape) * size
    total = sum(seams.shares(tile, cut, points) * tile.holds(points) for tile in cut)
    np.testing.assert_allclose(total, 1)


def test_the_command_with_a_stray_station(data, tmp_path, capsys):
    table = pd.DataFrame(data.survey.receiver_locations, columns=["x", "y", "z"])
    table = table.assign(tmi=data.dobs).query("x <= 900 and 700 < y < 1700")
    table.loc[-1] = 90_000, 1000, 60, 0
    table.to_csv(tmp_path / "survey.csv", index=False)
    words = f"--susceptibility {CHI} --size 1500 --field {' '.join(map(str, FIELD))}".split()
    assert main(["tiles", str(tmp_path / "survey.csv"), "--out", str(tmp_path / "o"), *words]) == 0
    assert "Map:" in capsys.readouterr().out
    assert list(pd.read_csv(tmp_path / "o/tiles.csv")["status"]) == ["done", "empty"]
    assert pd.read_csv(tmp_path / "o/bodies.csv")["easting"].sub(480).abs().min() < 40
