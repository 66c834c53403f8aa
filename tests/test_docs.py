"""The README, the docs and the examples run, on small stand-ins for the survey files."""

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
from simpeg_magmodulus._command.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.M | re.S)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]

pytestmark = pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")


@pytest.fixture(scope="module")
def stand_in():
    """A synthetic survey at Osborne, with the columns of the real file."""
    mesh = TensorMesh([[(50, 12)]] * 3, (455_700, 7_556_200, -500))
    true = mm.synthetic.voxelize(
        mesh, [mm.synthetic.ellipsoid((456_000, 7_556_500, -200), (280, 220, 200))]
    )
    x, y = np.meshgrid(np.arange(454_800, 457_201, 80.0), np.arange(7_555_300, 7_557_701, 200.0))
    stations = np.column_stack([x.ravel(), y.ravel(), np.full(x.size, 350)])
    data = mm.synthetic.make_data(mesh, 0.5 * true, stations, (52_080, -53.35, 6.5), kind="tmi")
    longitude, latitude = pyproj.Transformer.from_crs(32754, 4326, always_xy=True).transform(
        x.ravel(), y.ravel()
    )
    columns = {"longitude": longitude, "latitude": latitude, "height_orthometric_m": 350}
    return pd.DataFrame({**columns, "total_field_anomaly_nt": data.dobs + 370})


@pytest.fixture(autouse=True)
def folder(stand_in, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "survey.csv", "osborne-magnetic.csv.xz":
        stand_in.to_csv(name, index=False)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.splitlines():
            program, *words = shlex.split(line)
            assert (program, main(words)) == ("magmodulus", 0)
            out = Path(words[words.index("--out") + 1] if "--out" in words else "demo")
            assert (out / "report.html").exists()
            assert (out / "demo.png").exists() == (words[0] == "demo")


@pytest.mark.parametrize(
    ("example", "arguments", "figure", "least"),
    [
        ("case1_svd", ["--stations", "2000"], r"true bodies: (\S+)", 0.6),
        ("osborne", ["osborne-magnetic.csv.xz"], r"R2 (\S+)", 0.97),
        ("drill_holes", [], r"two holes: overlap ([\d.]+)", 0.6),
    ],
)
def test_examples(example, arguments, figure, least, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [example, *arguments])
    runpy.run_path(str(ROOT / f"examples/{example}.py"), run_name="__main__")
    assert float(re.search(figure, capsys.readouterr().out)[1]) > least
    assert Path(f"{example}.png").exists()
