import json
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from discretize import TensorMesh

from made_results import CORNER, ball, drill, make_ensemble, make_result
from simpeg_magmodulus import load_result
from simpeg_magmodulus._basics.archive import write_archive
from simpeg_magmodulus._results.result import FORMAT_VERSION, Ensemble, Result


def assert_same(loaded, saved):
    assert type(loaded) is type(saved)
    if isinstance(saved, Result | Ensemble):
        for field in fields(saved):
            assert_same(getattr(loaded, field.name), getattr(saved, field.name))
    elif isinstance(saved, pd.DataFrame):
        pd.testing.assert_frame_equal(loaded, saved, check_exact=True)
    elif isinstance(saved, TensorMesh):
        np.testing.assert_array_equal(loaded.nodes, saved.nodes)
    elif isinstance(saved, np.ndarray):
        np.testing.assert_array_equal(loaded, saved, strict=True)
    else:
        assert loaded == saved


@pytest.fixture
def saved(tmp_path):
    result = make_result([ball((50, 50, -50), 40)], shape=(4, 4, 4), stations=np.eye(2))
    result.save(tmp_path / "result.npz")
    return result, tmp_path / "result.npz"


@pytest.mark.parametrize(
    "make",
    [
        lambda: drill(make_result(padding=2, warnings=["Åland, 60° N"]), 170, 150),
        lambda: make_result([], components=("bx", "by", "bz")),
        make_ensemble,
    ],
    ids=["result", "no bodies", "ensemble"],
)
def test_round_trip_is_exact(make, tmp_path):
    value = make()
    value.save(tmp_path / "any name")
    assert_same(load_result(tmp_path / "any name"), value)


def test_numpy_alone_reads_the_file(saved):
    result, path = saved
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    header = json.loads(arrays["header"].tobytes())
    assert (header["format"], header["version"]) == ("simpeg_magmodulus.result", 3)
    np.testing.assert_array_equal(arrays["result.level_set"], result.level_set)
    np.testing.assert_array_equal(arrays["result.bodies.top"], result.bodies["top"])


@pytest.mark.parametrize("make", [make_result, make_ensemble])
def test_a_file_is_replaced_only_when_asked(make, saved):
    earlier, path = saved
    with pytest.raises(FileExistsError, match="overwrite=True"):
        make().save(path)
    assert_same(load_result(path), earlier)
    make().save(path, overwrite=True)
    assert_same(load_result(path), make())


def test_an_interrupted_save_keeps_the_earlier_file(saved, monkeypatch):
    def interrupt(file, **_):
        file.write(b"PK")
        raise KeyboardInterrupt

    earlier, path = saved
    monkeypatch.setattr(np, "savez_compressed", interrupt)
    with pytest.raises(KeyboardInterrupt):
        make_result().save(path, overwrite=True)
    assert list(path.parent.iterdir()) == [path]
    assert_same(load_result(path), earlier)


def test_truncated_and_foreign_files_are_refused(saved):
    path = saved[1]
    whole = path.read_bytes()
    np.savez(path, level_set=np.zeros(3))
    cut = [whole[:length] for length in np.linspace(0, len(whole) - 1, 20, dtype=int)]
    for content in [path.read_bytes(), b"easting,northing\n1,2\n", *cut]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a saved result"):
            load_result(path)


@pytest.mark.parametrize(
    "part",
    ["arrays", "index"],
)
def test_a_changed_byte_is_refused_or_harmless(part, saved):
    result, path = saved
    whole = path.read_bytes()
    index = whole.index(b"PK\x01\x02")
    span = {"arrays": (0, index), "index": (index, len(whole))}[part]
    for position in np.random.default_rng(0).integers(*span, size=100):
        changed = bytearray(whole)
        changed[position] ^= 0xFF
        path.write_bytes(changed)
        try:
            loaded = load_result(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:
            assert_same(loaded, result)


def test_pickled_arrays_are_not_loaded(saved):
    path = saved[1]
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **arrays | {"result.observed": np.array([{}, {}])})
    with pytest.raises(ValueError, match="damaged"):
        load_result(path)


@pytest.mark.parametrize(
    ("kind", "version", "message"),
    [("result", FORMAT_VERSION + 1, "Upgrade"), ("checkpoint", 1, "checkpoint, not a result")],
)
def test_newer_versions_and_other_kinds_are_named(kind, version, message, tmp_path):
    write_archive(tmp_path / "file.npz", kind, version, {}, {})
    with pytest.raises(ValueError, match=message):
        load_result(tmp_path / "file.npz")


def test_body_at_follows_a_free_form_within_its_cells():
    result = make_result([ball((300, 250, -170), 90)])
    offsets = np.random.default_rng(0).uniform(-130, 130, (5000, 3))
    found = result.body_at(CORNER + offsets + np.array([300, 250, -170]))
    radius = np.linalg.norm(offsets, axis=1)
    assert found[radius < 87].all()
    assert not found[radius > 91].any()
    assert result.body_at([[0, 0, 0]]).tolist() == [0]
    assert result.body_at([]).shape == (0,)
    with pytest.raises(ValueError, match=r"\(n, 3\)"):
        result.body_at(np.zeros((3, 2)))
