"""Ensembles, here and on a Dask cluster of this machine."""

import os
import sys
import threading
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from simpeg import maps
from simpeg.meta import DaskMetaSimulation

import simpeg_magmodulus as mm
from simpeg_magmodulus._workflow.ensemble import members
from small import SUSCEPTIBILITY, error, survey_of

pytestmark = pytest.mark.filterwarnings("ignore:Only .* SI fits")
VALUES = [0.006, 0.03, 0.06, 0.12]


def run(small, values=VALUES, **options):
    return mm.invert_ensemble(small.modulus, values, mesh=small.mesh, progress=False, **options)


@pytest.fixture(scope="module")
def local(small):
    return run(small)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
        yield connected


def assert_same(a, b):
    np.testing.assert_array_equal(a.frequency, b.frequency)
    pd.testing.assert_frame_equal(a.members, b.members)
    pd.testing.assert_frame_equal(a.bodies, b.bodies)


def test_the_spread_covers_the_truth_and_low_values_are_ruled_out(small, local):
    ruled_out = local.members.groupby("susceptibility")["ruled_out"].all()
    assert list(ruled_out) == [True, False, False, False]
    for body, (top, bottom) in zip(
        local.bodies.itertuples(), [(-125, -250), (-40, -180)], strict=True
    ):
        assert body.top_min < top < body.top_max
        assert body.bottom_min < bottom < body.bottom_max
    moment = SUSCEPTIBILITY * small.true.sum() * 25**3
    assert local.bodies["susceptibility_volume_median"].sum() == pytest.approx(moment, rel=0.05)
    assert local.frequency[small.true].mean() > 0.55
    assert local.frequency[~small.true].mean() < 0.03


def test_a_failed_member_is_reported_and_loses_no_other(small, monkeypatch):
    def solve(problem, value, *rest):
        if value == 0.06:
            raise MemoryError("out of memory")
        return real(problem, value, *rest)

    real = members.solve
    monkeypatch.setattr(members, "solve", solve)
    with pytest.warns(mm.MagModulusWarning, match="susceptibility 0.06.*out of memory"):
        ensemble = run(small, [0.04, 0.06, 0.08], starting_models=["data"])
    assert (
        list(ensemble.members["error"] != "")
        == list(ensemble.members["misfit"].isna())
        == [False, True, False]
    )
    with pytest.raises(RuntimeError, match="Every member"):
        run(small, [0.06])


def test_finished_members_are_resumed(small, tmp_path, monkeypatch):
    options = {
        "values": [0.04, 0.06],
        "starting_models": ["data"],
        "checkpoint": tmp_path / "members",
    }
    whole = run(small, **options)
    with pytest.raises(FileExistsError):
        run(small, **options)
    with pytest.raises(ValueError, match="other data or settings"):
        run(small, **options, resume=True, simplify=False)
    (tmp_path / "members" / "member1.npz").unlink()
    solved, real = [], members.solve
    monkeypatch.setattr(members, "solve", lambda *job: solved.append(job[1]) or real(*job))
    assert_same(run(small, **options, resume=True), whole)
    assert solved == [0.06]


def test_a_missing_dask_is_explained(small, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match="'dask' extra"):
        run(small, client="tcp://127.0.0.1:1")


@pytest.mark.filterwarnings("ignore:The .*MetaSimulation class")
def test_dask_meta_simulation(small, client):
    def simulation(stations):
        return mm.Simulation3DModulus(
            small.mesh,
            survey_of([mm.ModulusReceiver(stations)]),
            chiMap=maps.IdentityMap(small.mesh),
        )

    parts = [simulation(half) for half in np.split(small.stations, 2)]
    meta = DaskMetaSimulation(parts, [maps.IdentityMap(small.mesh) for _ in parts], client)
    model, vector = SUSCEPTIBILITY * small.true, small.modulus.dobs
    assert error(meta.dpred(model), small.modulus.dclean) < 1e-3
    assert error(meta.Jtvec(model, vector), simulation(small.stations).Jtvec(model, vector)) < 3e-3


def test_a_cluster_gives_the_local_ensemble_though_a_worker_is_killed(
    small, local, client, tmp_path
):
    victim, left = psutil.Process(min(client.run(os.getpid).values())), []

    def kill_midway():
        deadline = time.monotonic() + 120
        while not list(tmp_path.glob("member*")) and time.monotonic() < deadline:
            time.sleep(0.02)
        victim.kill()
        left.append(8 - len(list(tmp_path.glob("member*"))))

    killer = threading.Thread(target=kill_midway)
    killer.start()
    remote = run(small, client=client.scheduler.address, checkpoint=tmp_path)
    killer.join()
    assert 0 < left[0] < 8
    assert_same(remote, local)
