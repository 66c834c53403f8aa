"""Sheets in the benchmarks' scenes, whose fields are those of SimPEG's prisms."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import pytest
from scipy import ndimage

import simpeg_magmodulus as mm

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    names = "measures", "sheets", "strata"
    return SimpleNamespace(**{name: importlib.import_module(name) for name in names})


def invert(scene, **options):
    return mm.invert(scene.data, scene.susceptibility, **scene.options, **options)


def test_a_dyke_in_a_magnetic_host_is_a_sheet(bench):
    scene = bench.sheets.make("dyke", 100, host=True)
    body = invert(scene).bodies.iloc[0]
    assert "sheet" in body["shape"]
    assert body["thickness"] == pytest.approx(scene.arrays["thickness"], rel=0.2)


def test_the_beads_of_one_dyke_in_a_magnetic_host_are_one_body(bench):
    result = invert(bench.sheets.make("dyke", 101, host=True), simplify=False)
    beads = ndimage.label((result.level_set > 0).reshape(result.mesh.shape_cells, order="F"))[1]
    assert len(result.bodies) == 1 < beads


def test_stout_targets_do_not_give_way_to_sheets_along_the_beds(bench):
    scene = bench.strata.strata_scene(130)
    assert bench.measures.overlap(invert(scene), scene.true) > 0.3


@pytest.mark.parametrize("seed", [200, 201])
def test_a_shallow_syncline_is_its_limbs_and_no_lumps(bench, seed):
    """Free forms fit the first poorly, which hides the bends; the second by their many bumps."""
    scene = bench.sheets.make("syncline", seed)
    result = invert(scene)
    assert result.bodies["shape"].str.contains("sheet").all()
    assert bench.measures.overlap(result, scene.true) > 0.55


def test_two_close_dykes_are_not_one_slab(bench):
    """After a few steps the slab fits better, and after some more the dykes do by far."""
    scene = bench.sheets.make("pair", 102)
    found = bench.measures.score(invert(scene), scene.true)
    assert found.bodies == 2
    assert found.closeness > 0.9


def test_a_long_dyke_is_tried_as_a_sheet_though_its_pieces_are_stout(bench, real_data, monkeypatch):
    """The dyke crosses 20 km of survey. Its pieces are as narrow rods along its top."""
    monkeypatch.setattr(bench.measures, "FOLDER", real_data)
    bodies = invert(bench.measures.load_model("tle_dyke_sill_batholith")).bodies
    (dyke,) = bodies.query("easting > 18_000").itertuples()
    assert "sheet" in dyke.shape
    assert dyke.dip > 80
