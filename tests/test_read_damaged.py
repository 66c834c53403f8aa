"""Whatever happens to a file, a reader gives the right values or one clear error."""

import gzip
import lzma
import re
import traceback

import numpy as np
import pytest
from discretize import TensorMesh
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import grid_files
from simpeg_magmodulus._reading.drill_holes import read_drill_holes
from simpeg_magmodulus._reading.survey import read_survey
from simpeg_magmodulus._reading.topography import read_topography
from simpeg_magmodulus._reading.ubc_mesh import read_mesh, read_model

pytestmark = pytest.mark.filterwarnings(
    "ignore::simpeg_magmodulus._basics.errors.MagModulusWarning"
)
seeded = settings(max_examples=60, derandomize=True, database=None, deadline=None)


def survey(path):
    data = read_survey(path, (50000, 65, 25))
    receivers = data.survey.source_field.receiver_list
    stations = np.vstack([rx.locations.repeat(len(rx.components), axis=0) for rx in receivers])
    return np.column_stack([stations, data.dobs])


ROWS = "".join(f"{100 + 25 * row}.5 {900 - row}.25 30.5 {7 * row - 9}.5\n" for row in range(5))
FILES = {
    "table": (survey, "x,y,z,tmi\n" + ROWS.replace(" ", ",")),
    "degrees": (survey, "lon;lat;dem;radar;mag\n15,1;60,5;9;80;1\n15,2;60,5;9;80;-2\n"),
    "angles": (survey, "lon lat z tmi\n15.06.00.5 60.30.00 80 1\n15:12:00E 60:30:00N 80 -2\n"),
    "Geosoft": (survey, "/ X Y Z TMI\nLine 10\n" + ROWS),
    "UBC": (survey, "65 25 50000\n65 25 1\n5\n" + ROWS),
    "UBC flag 0": (survey, "65 25 50000\n0 0 0\n2\n5 6 7 0 90 1.5 1\n5 6 7 90 0 2.5 1\n"),
    "mesh": (lambda path: read_mesh(path).nodes, "2 3 2\n10 20 30\n2*25\n10 20 30\n5 8\n"),
    "model": (lambda path: read_model(path, TensorMesh([2, 1, 2])), "0.1\n-100\n0.3\n0.4\n"),
    "topography": (read_topography, "3\n0 0 10.5\n50 0 11.5\n0 50 12.5\n"),
    "holes": (lambda path: np.vstack(read_drill_holes(path)), "x,y,z,inside\n1,2,3,1\n4,5,6,0\n"),
}
each_file = pytest.mark.parametrize("name", FILES)


@pytest.fixture(scope="module")
def attempt(tmp_path_factory):
    """Read some bytes; give the values, or None after checking that the error is the reader's."""
    path = tmp_path_factory.mktemp("damaged") / "file"

    def attempt(name, content):
        path.write_bytes(content)
        try:
            return FILES[name][0](path)
        except ValueError as error:
            cause = error.__context__ or error
            origin = traceback.extract_tb(cause.__traceback__)[-1]
            assert "simpeg_magmodulus" in origin.filename, error
            assert origin.line.startswith("raise"), error
            assert re.fullmatch(rf"{re.escape(str(path))}: [A-Z'\"].*\.", str(error))
            return None

    return attempt


@each_file
def test_a_cut_file_is_refused_or_right_up_to_its_last_value(attempt, name):
    content = FILES[name][1].encode()
    whole = attempt(name, content)
    assert whole is not None
    for length in range(len(content)):
        part = attempt(name, content[:length])
        if part is None:
            continue
        if name in ("table", "degrees", "angles", "Geosoft", "holes"):
            assert_array_equal(part.ravel()[:-1], whole.ravel()[: part.size - 1])
        else:  # these state their size, so only a cut within the last value can pass
            assert len(content[length:].split()) <= 1
            assert part.shape == whole.shape


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress])
def test_a_cut_compressed_file_is_always_refused(attempt, compress):
    content = compress(FILES["table"][1].encode())
    assert all(attempt("table", content[:length]) is None for length in range(len(content)))


@each_file
@seeded
@given(
    start=st.sampled_from([b"", b"\xff\xfe", b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ\0"]),
    garbage=st.binary(max_size=200) | st.text(max_size=200).map(str.encode),
)
def test_garbage_is_refused(attempt, name, start, garbage):
    assert attempt(name, start + garbage) is None


PIECES = [*'\n\t ,;|"*#/!-.0e9x\0é', "", "1e999", "1e29", "nan", "Line 1\n"]


@each_file
@seeded
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 200), st.integers(0, 6), st.sampled_from(PIECES)),
        min_size=1,
        max_size=4,
    )
)
def test_a_mangled_file_is_refused_or_gives_finite_values(attempt, name, edits):
    text = FILES[name][1]
    for position, length, piece in edits:
        position %= len(text) + 1
        text = text[:position] + piece + text[position + length :]
    values = attempt(name, text.encode())
    assert values is None or np.isfinite(values).all()


def overwritten(content, edits):
    content = bytearray(content)
    for position, piece in edits:
        position %= len(content)
        content[position : position + len(piece)] = piece
    return bytes(content)


def gives_data_or_an_error_that_names(path):
    try:
        data = read_survey(path, (23000, -35, -20), sensor_height=80)
    except ValueError as error:
        origin = traceback.extract_tb((error.__context__ or error).__traceback__)[-1]
        assert "simpeg_magmodulus" in origin.filename, error
        assert re.fullmatch(rf"{re.escape(str(path))}: [A-Z'\"].*\.", str(error))
    else:
        assert np.isfinite([*data.survey.receiver_locations.T, data.dobs]).all()
        assert np.isfinite(data.standard_deviation).all()


# A Geosoft grid's header ends at byte 76, and its values begin at 512.
byte_edits = st.lists(
    st.tuples(st.integers(0, 80) | st.integers(0, 700), st.binary(min_size=1, max_size=4)),
    min_size=1,
    max_size=3,
)


@pytest.mark.parametrize(
    "name", ["Geosoft", "Geosoft compressed", "ESRI by corner", "Surfer ASCII", "GeoTIFF", "GXF"]
)
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # rasterio's logger
@seeded
@given(edits=byte_edits)
def test_a_mangled_grid_is_refused_or_gives_finite_values(tmp_path_factory, name, edits):
    path = grid_files.WRITERS[name](tmp_path_factory.mktemp("grid") / "grid")
    path.write_bytes(overwritten(path.read_bytes(), edits))
    gives_data_or_an_error_that_names(path)


@pytest.mark.parametrize("suffix", [".dat", ".dfn"])
@seeded
@given(
    edits=byte_edits
    | st.lists(st.tuples(st.integers(0, 400), st.sampled_from(PIECES).map(str.encode)), max_size=4)
)
def test_a_mangled_aseg_package_is_refused_or_gives_finite_values(tmp_path_factory, suffix, edits):
    path = tmp_path_factory.getbasetemp() / "package.dat"
    fields = enumerate(["X:F6.1", "Y:F7.2:UNIT=m", "Z:F5.1:NULL=-99.9", "TMI:F6.1"])
    path.with_suffix(".dfn").write_text("".join(f"DEFN {k} ST=RECD,RT=;{f}\n" for k, f in fields))
    path.write_text("".join(f" {100 + 25 * row}.5 900.25 30.5  -{row}.5\n" for row in range(5)))
    damaged = path.with_suffix(suffix)
    damaged.write_bytes(overwritten(damaged.read_bytes(), edits))
    gives_data_or_an_error_that_names(path)
