"""Gravity files: their sign, unit and place, and the command that inverts them."""

import numpy as np
import pandas as pd
import pytest
from discretize import TensorMesh
from numpy.testing import assert_allclose
from pyproj import Transformer
from simpeg import Data
from simpeg.potential_fields import gravity, magnetics
from simpeg.utils.io_utils import write_grav3d_ubc

import grid_files
import simpeg_magmodulus as mm
from grid_files import NODES
from simpeg_magmodulus._command.cli import main
from simpeg_magmodulus._reading.gravity import read_gravity
from simpeg_magmodulus._workflow import runs
from small import FIELD, survey_of

pytestmark = pytest.mark.filterwarnings("error::simpeg_magmodulus.MagModulusWarning")

GROUND = np.column_stack([NODES[:, :2], np.full(len(NODES), 300)])
DOWN = NODES[:, 2]  # mGal
FLOWN = survey_of([magnetics.Point(GROUND + np.array([0, 0, 80]))])
MAGNETIC = mm.SurveyData(FLOWN, dobs=DOWN, topography=GROUND, crs="EPSG:32723")


@pytest.fixture
def read(tmp_path):
    def read(header, *values, magnetic=MAGNETIC, **options):
        rows = np.column_stack(values or (GROUND, DOWN))
        np.savetxt(tmp_path / "g.csv", rows, "%.15g", ",", header=header, comments="")
        return read_gravity(tmp_path / "g.csv", magnetic, **options)

    return read


def assert_true(data):
    order = np.argsort(-data.dobs)
    assert isinstance(data.survey, gravity.Survey)
    assert_allclose(data.survey.receiver_locations[order], GROUND, rtol=0, atol=1e-4)
    assert_allclose(data.dobs[order], -DOWN, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "factor", "options"),
    [
        ("Bouguer", 1, {}),
        ("CBA_267 (mGal)", 1, {}),
        ("Residual uGal", 1e3, {}),
        ("Bouguer anomaly (um/s^2)", 10, {}),
        ("gravity [m s-2]", 1e-5, {}),
        ("grav\nm,m,m,gu", 10, {}),
        ("gz_up", -1, {}),
        ("gz_down_mGal", 1, {}),
        ("gz", -1e3, {"positive": "up", "unit": "µGal"}),
        ("mine", 1, {"columns": {"data": "mine"}}),
    ],
)
def test_sign_and_unit(read, name, factor, options):
    assert_true(read(f"x,y,z,{name}", GROUND, factor * DOWN, **options))


def test_what_was_assumed_is_said(read):
    notes = " ".join(read("x,y,z,gravity").notes)
    assert "--gravity-unit" in notes
    assert "--gravity-positive up" in notes
    for name, doubt in ("gz", "--gravity-positive up"), ("free_air", "pull of the hills"):
        with pytest.warns(mm.MagModulusWarning, match=doubt):
            assert_true(read(f"x,y,z,{name}"))
    with pytest.warns(mm.MagModulusWarning, match="300 m below the magnetic survey's ground"):
        read("x,y,z,gravity", GROUND * [1, 1, 0], DOWN)


def test_the_anomaly_is_chosen_among_its_reductions(read):
    header = "x,y,elev,gravity,free_air,bouguer,complete_bouguer,std_uGal"
    data = read(header, GROUND, 978_000 + DOWN, DOWN + 30, DOWN - 1, DOWN, 0 * DOWN + 20)
    assert_true(data)
    assert_allclose(data.standard_deviation, 0.02)


def test_gravity_is_placed_as_the_magnetic_survey_is(read, tmp_path):
    degrees = Transformer.from_crs(32723, 4326, always_xy=True).transform(*GROUND.T[:2])
    assert_true(read("lon,lat,dem,bouguer", *degrees, GROUND[:, 2], DOWN))
    assert_true(read("x,y,bouguer", np.vstack([NODES, NODES[0] + 900])))
    grid = grid_files.geotiff(tmp_path / "Gal_up.tif", 10 * grid_files.VALUES, units=["um/s2"])
    assert_true(read_gravity(grid, MAGNETIC))
    with pytest.raises(ValueError, match="no elevations, and the ground is not known"):
        read_gravity(grid, mm.SurveyData(FLOWN, dobs=DOWN))


def test_a_ubc_file_as_simpeg_writes_it(tmp_path):
    survey = gravity.Survey(gravity.SourceField([gravity.Point(GROUND)]))
    path = tmp_path / "a"
    write_grav3d_ubc(str(path), Data(survey, dobs=-DOWN, standard_deviation=0.1))
    assert_true(data := read_gravity(path, MAGNETIC))
    assert_allclose(data.standard_deviation, 0.1)
    path.write_text("\n".join(path.read_text().splitlines()[:-1]))
    with pytest.raises(ValueError, match="cut short"):
        read_gravity(path, MAGNETIC)


@pytest.mark.parametrize(
    ("name", "shift", "cause"),
    [
        ("gravity", [0, 0, 0, 978_000], "not the readings"),
        ("gravity", [9000, 0, 0, 0], "same coordinates"),
        ("anomaly (nT)", 0, "not vertical gravity"),
        ("gravity\nm,m,m,Eotvos", 0, "not vertical gravity"),
        ("gravity (0.01 mGal)", 0, "not understood"),
        ("tmi", 0, "no column for the data.*--gravity-columns"),
    ],
)
def test_what_is_not_a_gravity_anomaly_here_is_refused(read, name, shift, cause):
    with pytest.raises(ValueError, match=cause):
        read(f"x,y,z,{name}", np.column_stack([GROUND, DOWN]) + shift)


@pytest.mark.filterwarnings("ignore::simpeg_magmodulus.MagModulusWarning")
def test_the_command_fits_gravity_with_the_magnetic_data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    results = []
    monkeypatch.setattr(runs, "write_outputs", lambda result, *_, **__: results.append(result))
    mesh = TensorMesh([[(25, 12)], [(25, 12)], [(25, 8)]], "CCN")
    mesh.write_UBC("given.msh")
    true = mm.synthetic.voxelize(mesh, [mm.synthetic.ellipsoid((0, 0, -100), 60)])
    stations = np.random.default_rng(0).uniform((-200, -200, 20), (200, 200, 20), (200, 3))
    table = pd.DataFrame(stations, columns=[*"xyz"])
    table["tmi"] = mm.synthetic.make_data(mesh, 0.05 * true, stations, FIELD, kind="tmi").dobs
    mass = 600 * mesh.cell_volumes @ true
    table["pull"] = 6.674e-3 * mass * 120 / np.linalg.norm(stations - (0, 0, -100), axis=1) ** 3
    table.to_csv("survey.csv", index=False)

    def run(words):
        common = f"invert survey.csv --field {' '.join(map(str, FIELD))} --mesh given.msh --quiet"
        return main(f"{common} {words}".split()), capsys.readouterr().err

    joint = "--gravity survey.csv --gravity-columns data=pull --gravity-unit uGal"
    for words, cause in {
        f"--susceptibility 0.05 {joint}": "--gravity needs the bodies' density",
        f"--rock 0.05 --density 0.6 {joint}": "--density goes with --susceptibility",
        f"--rock 0.05 density=600 {joint}": "not kg/m³",
        "--susceptibility 0.05 --density 0.6": "--density needs --gravity",
        "--susceptibility 0.05 --gravity-unit gu": "--gravity-unit needs the --gravity",
    }.items():
        assert cause in run(words)[1]
    assert run(f"--susceptibility 0.05 --density 0.6 {joint}")[0] == 0
    (result,) = results
    assert result.bodies["density"].tolist() == [0.6]
    assert_allclose(result.observed[200:], -table["pull"] / 1000)
    assert_allclose(result.predicted[200:], result.observed[200:], atol=0.02)
    assert result.settings["reading"]["gravity"]["unit"] == "uGal"
