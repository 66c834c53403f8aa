"""UBC-GIF observation, mesh and model files."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from discretize import TensorMesh
from numpy.testing import assert_allclose, assert_array_equal
from simpeg.utils.io_utils import read_mag3d_ubc, write_mag3d_ubc

from simpeg_magmodulus._basics.errors import MagModulusWarning
from simpeg_magmodulus._parts.receivers import ModulusReceiver
from simpeg_magmodulus._reading.survey import read_survey
from simpeg_magmodulus._reading.ubc_mesh import read_mesh, read_model

pytestmark = pytest.mark.filterwarnings("error::simpeg_magmodulus.MagModulusWarning")

ROWS = "0.0 10.0 30.5 4.5 0.5\n100.0 10.0 31.0 7.25 1.5\n"
CLEAN = "65.0 25.0 50000.0\n65.0 25.0 1\n2\n" + ROWS
MESH = "3 2 2\n100.5 200 50\n10 2*20\n2*12.5\n5 15\n"


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "file.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def second_line(line):
    return CLEAN.replace("65.0 25.0 1", line)


def directed(*rows):
    return "\n".join(["65 25 50000", "65 25 0", str(len(rows)), *rows, ""])


def receivers(data):
    return [(rx.components, len(rx.locations)) for rx in data.survey.source_field.receiver_list]


def saved_forms(text):
    return {
        "clean": text,
        "UTF-16": text.encode("utf-16"),
        "byte-order mark and CRLF": text.replace("\n", "\r\n").encode("utf-8-sig"),
        "gzip": gzip.compress(text.encode()),
        "comments": ("! levé 1 2 3\n" + text.replace("\n", " !! 4 5\n!\n")).encode("cp1252"),
        "blank lines": text.replace("\n", "\n\n \n"),
        "tabs": text.replace(" ", "\t"),
        "decimal commas": text.replace(".", ","),
        "semicolons": text.replace(".", ",").replace(" ", ";"),
        "commas": text.replace(" ", ","),
    }


OBSERVATIONS = saved_forms(CLEAN) | {
    "no flag": second_line("65 25"),
    "flag as a float": second_line("65.00 25.00 1.00"),
    "labels": CLEAN.replace("\n2\n", "\n2 stations\n"),
    "Fortran exponents": CLEAN.replace("50000.0", "5.0D+04").replace("7.25", "0.725D+01"),
    "flag 0 along the field": directed("0 10 30.5 65 25 4.5 .5", "100 10 31 65 -335 7.25 1.5"),
    "a dummy row": CLEAN.replace("\n2\n", "\n3\n50 10 30 -99999 -99999\n"),
}


@pytest.mark.parametrize("form", OBSERVATIONS)
def test_saved_observations_give_the_clean_values(save, form):
    data = read_survey(save(OBSERVATIONS[form]))
    source = data.survey.source_field
    assert (source.amplitude, source.inclination, source.declination) == (50000, 65, 25)
    assert receivers(data) == [(["tmi"], 2)]
    assert_array_equal(data.survey.receiver_locations, [[0, 10, 30.5], [100, 10, 31]])
    assert_array_equal(data.dobs, [4.5, 7.25])
    assert_array_equal(data.standard_deviation, [0.5, 1.5])


def test_what_simpeg_writes_is_read(save, tmp_path):
    write_mag3d_ubc(str(tmp_path / "simpeg.obs"), read_survey(save(CLEAN)))
    assert_array_equal(read_survey(tmp_path / "simpeg.obs").dobs, [4.5, 7.25])


def test_flag_2_is_modulus_data(save):
    data = read_survey(save(second_line("65 25 2")))
    assert isinstance(data.survey.source_field.receiver_list[0], ModulusReceiver)
    assert_array_equal(data.dobs, [4.5, 7.25])
    with pytest.warns(MagModulusWarning, match="flag 1 means tmi data, but kind is modulus"):
        data = read_survey(save(CLEAN), kind="modulus")
    assert isinstance(data.survey.source_field.receiver_list[0], ModulusReceiver)


def test_a_given_field_replaces_the_header_which_is_already_on_the_grid(save):
    assert read_survey(save(CLEAN), (51000, 60, 20)).survey.source_field.amplitude == 51000
    with pytest.warns(MagModulusWarning, match="is not the Earth's"):
        assert read_survey(save(CLEAN), crs=32633).survey.source_field.declination == 25


def test_directions_become_components_east_north_and_up(save):
    # The field (1, 2, 3) nT projected on east, north and down, then on west, south and up.
    rows = ["0 0 9 0 90 1", "0 0 9 0 0 2", "0 0 9 90 0 -3"]
    rows += ["5 0 9 0 270 -1", "5 0 9 0 180 -2", "5 0 9 -90 40 3"]
    data = read_survey(save(directed(*rows)))
    assert receivers(data) == [(["bx", "by", "bz"], 2)]
    assert_array_equal(data.dobs, [1, 2, 3, 1, 2, 3])


def test_mixed_directions_are_grouped_with_their_stations(save):
    rows = ["0 0 9 90 0 1 .1", "5 0 9 65 25 2 .2", "7 0 9 90 0 3 .3"]
    data = read_survey(save(directed(*rows)))
    assert receivers(data) == [(["bz"], 2), (["tmi"], 1)]
    assert_array_equal(data.survey.receiver_locations[:, 0], [0, 7, 5])
    assert_array_equal(data.dobs, [-1, -3, 2])
    assert_array_equal(data.standard_deviation, [0.1, 0.3, 0.2])


def test_another_header_direction_is_never_silently_total_field(save):
    with pytest.warns(MagModulusWarning, match="read as the component bz"):
        data = read_survey(save(second_line("90 0 1")))
    assert receivers(data) == [(["bz"], 2)]
    assert_array_equal(data.dobs, [-4.5, -7.25])
    oblique = save(second_line("30 100 1"))
    with pytest.raises(ValueError, match=r"\(30°, 100°\) is neither the field's.*kind tmi"):
        read_survey(oblique)
    with pytest.warns(MagModulusWarning, match="give it as magnetization"):
        assert receivers(read_survey(oblique, kind="tmi")) == [(["tmi"], 2)]


def test_flag_0_is_read_by_either_manual(save):
    vertical = save(directed("0 0 9 90 0 1", "5 0 9 90 0 2"))
    with pytest.warns(MagModulusWarning, match="component bz, as in MAG3D 5.*MAG3D 6, give kind"):
        assert_array_equal(read_survey(vertical).dobs, [-1, -2])
    oblique = save(directed("0 0 9 30 100 1", "5 0 9 -20 40 2"))
    with pytest.raises(ValueError, match="as in MAG3D 6, give kind tmi"):
        read_survey(oblique)
    with pytest.warns(MagModulusWarning, match="those of magnetization"):
        data = read_survey(oblique, kind="tmi")
    assert (receivers(data), list(data.dobs)) == ([(["tmi"], 2)], [1, 2])


def test_moduli_that_simpeg_wrote_are_asked_about(small, tmp_path):
    write_mag3d_ubc(str(tmp_path / "a.obs"), small.modulus)
    with pytest.warns(MagModulusWarning, match="SimPEG writes moduli under flag 1"):
        read_survey(tmp_path / "a.obs")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN.replace("\n2\n", "\n3\n"), {}, "Line 3 promises 3 rows but the file has 2"),
        (CLEAN.replace("\n2\n", "\n1\n"), {}, "promises 1 rows but the file has 2"),
        (CLEAN[:-5], {}, "Line 5 has 4 values"),
        (second_line("65 25 3"), {}, "Line 2 has the flag 3"),
        (second_line("65 25 0"), {}, "Line 4 has 5 values, but a row under flag 0"),
        ("65 25 50000\n65 25 1\n1\n0 0 9\n", {}, "locations without data"),
        (directed("0 0 9 0 0 1", "0 0 9 45 45 1"), {}, r"line 5 \(45°, 45°\) is not east"),
        (directed("0 0 9 0 0 1", "0 0 9 90 0 1"), {"kind": "tmi"}, "Leave kind out"),
        (CLEAN.replace("50000.0", "50.0"), {}, "header's field.*1,000 to 100,000 nT"),
        (CLEAN, {"columns": {"data": 4}}, "columns are fixed"),
    ],
    ids=lambda value: "",
)
def test_bad_observations_are_explained(save, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_survey(save(text), **options)


MESHES = saved_forms(MESH) | {"wrapped": MESH.replace("10 2*20\n", "10\n20\n20 ")}


@pytest.mark.parametrize("form", MESHES)
def test_saved_meshes_give_the_clean_nodes(save, form):
    mesh = read_mesh(save(MESHES[form]))
    assert_array_equal(mesh.nodes_x, [100.5, 110.5, 130.5, 150.5])
    assert_array_equal(mesh.nodes_y, [200, 212.5, 225])
    assert_array_equal(mesh.nodes_z, [30, 45, 50])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MESH[:-4], r"promises 3 \+ 2 \+ 2 cell widths but the file has 6"),
        ("8 8 8\n0 0 0\n5 5 5\n1\n1 1 1 8\n", "octree"),
        (MESH.replace("2*20", "2x20"), "'2x20' on line 3 is not a cell width"),
        (MESH.replace("5 15", "-5 -15"), "'-5' on line 5"),
        ("0.1\n0.2\n", "three cell counts"),
    ],
)
def test_bad_meshes_are_explained(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_mesh(save(text))


def test_what_discretize_writes_is_read(tmp_path):
    mesh = TensorMesh([[1, 2], [3, 4, 5], [6, 7, 8, 9]], origin=(500_000, 7_000_000, -20))
    model = np.random.default_rng(0).random(mesh.n_cells)
    mesh.write_UBC("mesh.msh", models={"model.sus": model}, directory=tmp_path)
    assert read_mesh(tmp_path / "mesh.msh").equals(mesh)
    assert_allclose(read_model(tmp_path / "model.sus", mesh), model)


MODELS = saved_forms("-100\n0.025\nNaN\n0.5\n") | {"one line": "-99999 2.5D-2 -1 0.5\n"}


@pytest.mark.parametrize("form", MODELS)
def test_saved_models_run_down_first_with_air_as_zero(save, form):
    assert_array_equal(read_model(save(MODELS[form]), TensorMesh([2, 1, 2])), [0.025, 0.5, 0, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [("1\n2\n3\n", "3 values but the mesh has 2 x 1 x 2"), ("1\n\n2\nx\n4\n", "'x' on line 4")],
)
def test_bad_models_are_explained(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_model(save(text), TensorMesh([2, 1, 2]))


SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.mark.skipif(not SHARED.exists(), reason="the public survey files in ../shared are absent")
class TestPublicFiles:
    @pytest.mark.parametrize("name", ["formats/ubc_blank_line.obs", "formats/ubc_amplitude.mag"])
    def test_observations_agree_with_simpeg(self, name):
        ours, theirs = read_survey(SHARED / name), read_mag3d_ubc(SHARED / name)
        assert_array_equal(ours.dobs, theirs.dobs)
        assert_array_equal(ours.survey.receiver_locations, theirs.survey.receiver_locations)

    def test_three_components_are_those_of_a_dipole_along_the_field(self):
        data = read_survey(SHARED / "formats" / "ubc_three_component.obs")
        assert receivers(data) == [(["bx"], 625), (["by"], 625), (["bz"], 625)]
        offsets = data.survey.receiver_locations[:625].T
        distance, moment = np.linalg.norm(offsets, axis=0), data.survey.source_field.b0
        dipole = 3 * (moment @ offsets) * offsets / distance**5 - moment[:, None] / distance**3
        assert abs(np.corrcoef(dipole.ravel(), data.dobs)[0, 1]) > 0.999

    def test_raglan(self):
        folder = SHARED / "raglan"
        mesh = read_mesh(folder / "mesh.msh")
        assert read_survey(folder / "obs.mag").nD == 1638
        assert mesh.equals(TensorMesh.read_UBC(str(folder / "mesh.msh")))
        model = folder / "maginv3d.sus"
        assert_array_equal(read_model(model, mesh), mesh.read_model_UBC(str(model)))
