"""Outsized files are refused by name, within a small allowance of memory."""

import bz2
import gzip
import io
import struct
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
import rasterio
from discretize import TensorMesh

import simpeg_magmodulus as mm
from grid_files import geosoft
from simpeg_magmodulus._basics import limits, memory

ROW = b"412000.5,7345000.5,900.5,-28.5\n"


def survey(path):
    return mm.read_survey(path, (23000, -35, -20), sensor_height=80)


def repeated(piece, count, compress=lambda content: content):
    def write(path):
        packed = compress(piece)
        with path.open("wb") as file:
            file.writelines(packed for _ in range(count))

    return write


def sparse(path):
    with path.open("wb") as file:
        file.write(ROW * 1000)
        file.truncate(limits.FILE_BYTES + 1)


def empty_geotiff(path):
    options = {"tiled": True, "sparse_ok": True, "transform": rasterio.Affine(5, 0, 0, 0, -5, 0)}
    rasterio.open(path, "w", "GTiff", 50_000, 50_000, 1, dtype="float32", **options).close()


def vast_geosoft(path):
    content = geosoft(path).read_bytes()
    path.write_bytes(content[:8] + struct.pack("<2i", 100_000, 100_000) + content[16:])


def stored(shape, claimed_bytes=None):
    def write(path):
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("header.npy", header.getvalue())
            archive.filelist[0].file_size = claimed_bytes or archive.filelist[0].file_size

    return write


@pytest.mark.parametrize(
    ("write", "read", "limit"),
    [
        (repeated(bytes(10**6), 5000, bz2.compress), survey, "200 times its size"),
        (repeated(ROW * 10**5, 1000, gzip.compress), mm.read_topography, "200 times"),
        (sparse, survey, "2,000,000,000 bytes"),
        (repeated(b"1," * 10**6, 20), survey, "1,000,000 characters in a line"),
        (repeated(b"1," * 6000 + b"\n", 100), survey, "5,000 columns"),
        (repeated(b"1\n" * 10**6, 21), mm.read_drill_holes, "20,000,000 lines"),
        (empty_geotiff, survey, "20,000,000 nodes"),
        (vast_geosoft, mm.read_topography, "20,000,000 nodes"),
        (
            repeated(b"999 999 999\n0 0 0\n999*5\n999*5\n999*5\n", 1),
            mm.read_mesh,
            "50,000,000 cells",
        ),
        (stored((10**12,)), mm.load_result, "2,000,000,000 bytes in an array"),
        (stored((1,), 2_100_000_000), mm.load_result, "2,000,000,000 bytes of compressed arrays"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_past_a_limit_is_refused_before_it_is_held(tmp_path, write, read, limit):
    write(path := tmp_path / "outsized")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"outsized: .*limit of {limit}"):
            read(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        path.unlink()
    assert peak < 30e6


def test_a_window_of_a_grid_past_the_limit_is_read(tmp_path):
    empty_geotiff(path := tmp_path / "tmi.tif")
    with rasterio.open(path, "r+") as file:
        file.write(np.arange(-50, 50, dtype="f4").reshape(1, 10, 10), window=((200, 210), (0, 10)))
    data = mm.read_survey(path, (23000, -35, -20), sensor_height=9, window=(0, 50, -1050, -1000))
    np.testing.assert_array_equal(data.dobs, np.arange(-50, 50))


def test_a_file_that_does_not_fit_in_memory_is_named(tmp_path, monkeypatch):
    (tmp_path / "model.sus").write_text("0.1\n" * 1000)
    monkeypatch.setattr(memory, "available_memory", lambda: 1000)
    with pytest.raises(MemoryError, match=r"model\.sus: Reading it needs about"):
        mm.read_model(tmp_path / "model.sus", TensorMesh([10, 10, 10]))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_available_memory_heeds_ulimit():
    import resource

    import psutil

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, before[1]))
    try:
        available = memory.available_memory()
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert available == pytest.approx(1e8, rel=0.1)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": "9000",
                "job/memory.current": "5000",
                "job/memory.stat": "anon 3000\nfile 2000",
            },
        ),
        (
            "5:cpu,cpuacct:/\n4:memory:/docker/abc",
            {
                "memory/memory.limit_in_bytes": "9000",
                "memory/memory.usage_in_bytes": "5000",
                "memory/memory.stat": "cache 7\ntotal_cache 2000",
            },
        ),
    ],
    ids=["version 2, in a parent", "version 1, in a container"],
)
def test_available_memory_heeds_control_groups(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available_memory() == 6000
