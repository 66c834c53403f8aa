"""The README, the docs and the examples run, on small stand-ins for the survey files."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import pytest
from discretize import TensorMesh

import simpeg_magmodulus as mm
from flights import flight, write_flight
from grid_files import geotiff
from simpeg_magmodulus._command.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.M | re.S)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")


def anomaly(x, y, height):
    """Return the total field of one body at Osborne, under a lattice of stations."""
    mesh = TensorMesh([[(50, 12)]] * 3, (455_700, 7_556_200, -500))
    true = mm.synthetic.voxelize(
        mesh, [mm.synthetic.ellipsoid((456_000, 7_556_500, -200), (280, 220, 200))]
    )
    stations = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, height)])
    data = mm.synthetic.make_data(mesh, 0.5 * true, stations, (52_080, -53.35, 6.5), kind="tmi")
    return data.dobs.reshape(x.shape) + 370


@pytest.fixture(scope="module")
def stand_in():
    """Lines with the columns of the real file, and a grid."""
    x, y = np.meshgrid(np.arange(454_800, 457_201, 80.0), np.arange(7_555_300, 7_557_701, 200.0))
    longitude, latitude = pyproj.Transformer.from_crs(32754, 4326, always_xy=True).transform(
        x.ravel(), y.ravel()
    )
    columns = {"longitude": longitude, "latitude": latitude, "height_orthometric_m": 350}
    lines = pd.DataFrame({**columns, "total_field_anomaly_nt": anomaly(x, y, 350).ravel()})
    steps = 50 + 100.0 * np.arange(24)
    return lines, 0.4 * anomaly(*np.meshgrid(454_800 + steps, 7_555_300 + steps), 350)


@pytest.fixture(autouse=True)
def folder(stand_in, short_chains, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "survey.csv", "osborne-magnetic.csv.xz":
        stand_in[0].to_csv(name, index=False)
    geotiff("tmi.tif", stand_in[1], 32754, (454_800, 7_557_700), 100)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    names = {}
    if page.name == "drone.md":
        write_flight(Path(), flight([(3, 3, -0.5, 2, 1, -2)], side=6))
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.splitlines():
            program, *words = shlex.split(line)
            assert (program, main(words)) == ("magmodulus", 0)
            out = Path(words[words.index("--out") + 1] if "--out" in words else "demo")
            assert (out / "report.html").exists()
            for name in "demo.png", "chances.html":
                assert (out / name).exists() == (words[0] == "demo")
            assert (out / "holes.csv").exists() == ("--holes" in words)


def test_the_pages_give_the_figures_that_the_benchmarks_kept():
    page = runpy.run_path(str(ROOT / "benchmarks/page.py"))
    for path in page["PAGES"]:
        text = path.read_text("utf-8")
        assert page["filled"](text) == text, f"{path.name} is stale: run benchmarks/page.py"
        assert page["filled"](spoiled := text.replace("| 0.", "| 1.")) != spoiled
    holes = json.loads((ROOT / "benchmarks/figures.json").read_text("utf-8"))["holes"]
    readme = (ROOT / "README.md").read_text("utf-8")
    told = re.search(r"(\d+) of 30.* given (\S+) to hit, and (\S+) did", readme).groups()
    assert list(map(float, told)) == [holes[k] for k in ("targets_hit", "said", "true")]


@pytest.mark.parametrize(
    ("example", "arguments", "figure", "least"),
    [
        ("paper", ["--cases=1", "--stations=400", "--epochs=300"], r"overlap (\S+)", 0.3),
        ("joint", [], r"Joint: overlap (\S+)", 0.8),
        ("tree_mesh", [], r"on the tree: (\S+)", 0.8),
        ("osborne", ["osborne-magnetic.csv.xz"], r"R2 (\S+)", 0.97),
        ("drill_holes", [], r"two holes: overlap ([\d.]+)", 0.6),
    ],
)
def test_examples(example, arguments, figure, least, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example, *arguments])
    runpy.run_path(str(ROOT / f"examples/{example}.py"), run_name="__main__")
    assert float(re.search(figure, capsys.readouterr().out)[1]) > least
    assert Path(f"{example}.png").exists()
