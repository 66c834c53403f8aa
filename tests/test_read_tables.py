"""Delimited tables and Geosoft XYZ files, in the forms that people save them."""

import bz2
import gzip
import io
import logging
import lzma
import re
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from simpeg.potential_fields import magnetics

from simpeg_magmodulus._basics.errors import MagModulusWarning
from simpeg_magmodulus._parts.receivers import ModulusReceiver
from simpeg_magmodulus._reading.survey import read_survey

pytestmark = pytest.mark.filterwarnings("error::simpeg_magmodulus.MagModulusWarning")

FIELD = (52000, -53, 6)
HEADER = "easting,northing,elevation,tmi\n"
ROWS = "500100.5,7000200.25,310,-12.5\n500200,7000250,312.5,1234.5\n500300.75,7000300,315,40\n"
CLEAN = HEADER + ROWS
VALUES = np.array(
    [
        [500100.5, 7000200.25, 310, -12.5],
        [500200, 7000250, 312.5, 1234.5],
        [500300.75, 7000300, 315, 40],
    ]
)
GEOSOFT = """\
/ Survey over the test block
/ XYZ EXPORT [01/02/2024]
/      X          Y    GPSALT      TMI
/======== ========== ========= ========
//Flight 7
//Date 2024/02/01
Line  1010.1
 500100.5 7000200.25       310    -12.5
   500200    7000250     312.5   1234.5
TIE 90
500300.75    7000300       315       40
"""


def zipped(content, names=("survey.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        member = tarfile.TarInfo("survey.csv")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def written(pattern, marks=",."):
    """The table with semicolons, its numbers grouped by marks[0] with the decimal mark marks[1]."""
    rows = "".join(";".join(format(value, pattern) for value in row) + "\n" for row in VALUES)
    return HEADER.replace(",", ";") + rows.translate(str.maketrans(",.", marks))


def with_column(name, *cells):
    lines = zip(CLEAN.splitlines(), (name, *cells), strict=True)
    return "".join(f"{line},{cell}\n" for line, cell in lines)


@pytest.fixture
def read(tmp_path):
    def read(content, field=FIELD, **options):
        path = tmp_path / "survey.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_survey(path, field, **options)

    return read


def table(data):
    return np.column_stack([data.survey.receiver_locations, data.dobs])


SAVED_FORMS = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "Windows-1252": ("Levé aérien\n" + CLEAN).encode("cp1252"),
    "Windows-1251": with_column("профиль", "а", "б", "в").encode("cp1251"),
    "Shift JIS": with_column("測線", "北", "南", "東").encode("shift_jis"),
    "Excel Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN, ["survey.csv", "__MACOSX/._survey.csv"]),
    "tar": tarred(CLEAN.encode()),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r", 1).replace("\n", "\r\n", 1),
    "page break": CLEAN.replace("\n5002", "\n\f5002"),
    "no last line end": CLEAN.rstrip(),
    "DOS end of file": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "tabs and spaces": re.sub(r",(?=[7n])", " ", CLEAN).replace(",", "\t"),
    "space after commas": CLEAN.replace(",", ", "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "thousands commas": written(",.2f"),
    "thousands points": written(",.2f", ".,"),
    "thousands spaces": written(",.2f", "\u00a0,"),
    "Fortran exponents": written(".9E").replace("E+", "D+"),
    "Unicode minus": CLEAN.replace("-", "\u2212"),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "quoted text": with_column("remark", '"fence, wire"', '5" pipe', ""),
    "a number as a name": with_column("2024", 1, 2, 3),
    "letter case": "EASTING, Northing ,ELEVATION,Tmi\n" + ROWS,
    "units and datums": "X_UTM_WGS84,Northing (m),gps_alt_m,Total Field Anomaly [nT]\n" + ROWS,
    "units after spaces": "X (m) Y (m) Z (m) TMI (nT)\n" + ROWS.replace(",", " "),
    "titles": "sep=,\nBlock 7, flown in 2024,,\nClient:,Somebody,,\n\n" + CLEAN,
    "row of units": HEADER + "m,m,m,nT\n" + ROWS,
    "row of groups": "position,position,position,reading\n" + CLEAN,
    "commented header": "# Block 7\n# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "one trailing separator": CLEAN.replace("1234.5", "1234.5,,"),
    "joined files": CLEAN.replace("500200,", HEADER + "500200,"),
    "column order": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "Geosoft XYZ": GEOSOFT,
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_give_the_clean_values(read, form):
    assert_array_equal(table(read(SAVED_FORMS[form])), VALUES)


def test_a_table_becomes_stock_total_field_data(read):
    data = read(CLEAN)
    source = data.survey.source_field
    (receiver,) = source.receiver_list
    assert type(receiver) is magnetics.Point
    assert receiver.components == ["tmi"]
    assert (source.amplitude, source.inclination, source.declination) == FIELD
    assert not data.standard_deviation.any()
    assert data.topography is None
    assert data.crs is None


def test_choices_are_noted_and_logged(read, caplog):
    with caplog.at_level(logging.INFO, "simpeg_magmodulus"):
        data = read(GEOSOFT)
    assert caplog.messages == data.notes
    assert "Columns used: easting = 'X', northing = 'Y', elevation = 'GPSALT', data = 'TMI'." in (
        data.notes
    )


@pytest.mark.parametrize(
    "dummy", ["*", "*****", "", "NaN", "n/a", "#N/A", "inf", "-99999", "-9999.99", "-999", "-1e32"]
)
@pytest.mark.parametrize("row", ["{},7000100,300,5\n", "500000,7000100,300,{}\n"])
def test_dummy_rows_are_dropped_and_counted(read, dummy, row):
    data = read(HEADER + 2 * row.format(dummy) + ROWS)
    assert_array_equal(table(data), VALUES)
    assert re.search(r"Dropped 2 rows of 5 .* line 2\.", " ".join(data.notes))


def test_points_that_may_separate_thousands_are_named(read):
    with pytest.warns(MagModulusWarning, match="If they separate thousands"):
        assert read("x;y;z;tmi\n457.491;557.936;332;-1.524\n").dobs == [-1.524]


def test_a_dummy_in_an_unused_column_drops_nothing(read):
    assert_array_equal(table(read(with_column("gravity", "*", "-99999", "broken"))), VALUES)


def test_nines_among_their_like_are_measurements(read):
    data = read(HEADER + "99999,0,10,-999\n100020,0,10,-950\n")
    assert_array_equal(table(data), [[99999, 0, 10, -999], [100020, 0, 10, -950]])


def test_rows_without_a_fix_are_dropped_unless_the_grid_is_local(read):
    assert_array_equal(table(read(CLEAN + "0,0,300,5\n")), VALUES)
    assert read(HEADER + "0,0,1,5\n0,50,1,-5\n").nD == 2


def test_rows_that_are_passed_over_are_named(read):
    assert "Passed over 1 row" in " ".join(read(CLEAN + "#500400,7000350,315,41\n").notes)
    with pytest.warns(MagModulusWarning, match="Line 1 holds numbers but lies above the header"):
        assert_array_equal(table(read("field,52000,-53,6\n" + CLEAN)), VALUES)


def test_leading_dummies_do_not_make_a_table_look_like_a_ubc_file(read):
    data = read("/ x y z tmi\n10 20 30 *\n10 30 30 *\n10 * * *\n" + 3 * ROWS.replace(",", " "))
    assert_array_equal(table(data)[:3], VALUES)


def test_columns_override_by_name_or_position(read):
    text = with_column("Mag Final", 1, -2, 3)
    assert_array_equal(read(text, columns={"data": "mag final"}).dobs, [1, -2, 3])
    assert_array_equal(read(text, columns={"data": 4}).dobs, VALUES[:, 3])
    positions = {"easting": "2", "northing": 1, "elevation": 3, "data": 4}
    assert_array_equal(table(read(ROWS, columns=positions)), VALUES[:, [1, 0, 2, 3]])
    names = {"easting": "Öst", "northing": "Norr", "elevation": "Höjd", "data": "Fält"}
    swedish = ("Öst,Norr,Höjd,Fält\n" + ROWS).encode("cp1252")
    assert_array_equal(table(read(swedish, columns=names)), VALUES)


@pytest.mark.parametrize(
    "header", ["x_km,y_km,alt_ft,tmi_pT\n", "x,y,alt,tmi\n(km),(km),(ft),(pT)\n"]
)
def test_stated_units_are_converted(read, header):
    data = read(header + "500,7000,1000,2500\n501,7000,1000,-500\n")
    assert_allclose(table(data), [[500e3, 7000e3, 304.8, 2.5], [501e3, 7000e3, 304.8, -0.5]])


def test_uncertainties(read):
    text = with_column("std", 1, 2, 3)
    assert_array_equal(read(text).standard_deviation, [1, 2, 3])
    assert not read(text, columns={"uncertainty": None}).standard_deviation.any()
    assert not read(with_column("std", 0, 0, 0)).standard_deviation.any()


def test_the_kind_comes_from_the_name_or_the_argument(read):
    positive = CLEAN.replace("-", "")
    for data in read(positive.replace("tmi", "Amplitude_nT")), read(positive, kind="modulus"):
        assert isinstance(data.survey.source_field.receiver_list[0], ModulusReceiver)
        assert_array_equal(data.dobs, np.abs(VALUES[:, 3]))
    with pytest.warns(MagModulusWarning, match="none is negative"):
        read(positive.replace("tmi", "value"))


def test_raw_readings_are_named_and_become_anomalies(read):
    raw = HEADER + "0,0,10,52010\n50,0,10,51900\n100,0,10,52400\n"
    with pytest.warns(MagModulusWarning, match="raw readings.*52,000 nT was subtracted") as caught:
        assert_array_equal(read(raw).dobs, [10, -100, 400])
    assert caught[0].filename == __file__
    with pytest.warns(MagModulusWarning) as caught:
        read(raw + "150,0,10,0\n")
    assert "line 5. Remove any that are dropouts" in str(caught[1].message)
    with pytest.raises(ValueError, match=r"raw readings.*not the modulus"):
        read(raw, kind="modulus")
    with pytest.raises(ValueError, match=r"raw readings.*strength is 30,000 nT"):
        read(raw, field=(30000, -53, 6))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (with_column("mag", 1, 2, 3), {}, r"data could be in any of 'tmi' .* 'mag' .*data=tmi"),
        (with_column("gpsalt", 1, 2, 3), {}, "elevation could be in any of"),
        (with_column("tmi", 1, 2, 3), {"columns": {"data": "tmi"}}, "2 columns are named"),
        (CLEAN.replace("tmi", "ch4"), {}, "for the data. .*'easting', 'northing', 'elevation'"),
        (CLEAN.replace("northing", "ch2"), {}, "no column for the northing"),
        (CLEAN.replace("elevation", "depth_m"), {}, "'depth_m' holds depths"),
        (ROWS, {}, "4 columns and no header.*easting=1"),
        (CLEAN, {"columns": {"data": "mag"}}, "'mag' for the data, but there is no such column"),
        (CLEAN, {"columns": {"data": 0}}, "counted from 1"),
        (CLEAN, {"columns": {"height": "z"}}, "'height'; the choices are easting"),
        (CLEAN, {"columns": {"data": 3, "elevation": 3}}, "both the elevation and the data"),
        (CLEAN.replace("312.5", "3l2.5"), {}, "'3l2.5' on line 3, column 'elevation'"),
        (CLEAN.replace("312.5", "312,5"), {}, "Line 3 has 5 values where the table has 4"),
        (CLEAN.replace(".", ","), {}, "Line 1 names 4 columns but the rows have"),
        (CLEAN + "500400,70003", {}, "Line 5 has 2 values.*cut short"),
        (GEOSOFT.replace("312.5", ""), {}, "Line 9 has 3 values"),
        (with_column("remark", "a", '"b', "c"), {}, "Line 3 has a misplaced or unclosed quote"),
        (written(".1f").replace("312.5", "312,5"), {}, "points .* mixed with decimal commas"),
        ("x;y;z;tmi\n10;20;30;1,234\n", {}, "'1,234' on line 2.*decimals or thousands"),
        (HEADER + "10,20,30,*\n", {}, "No row is complete: the data"),
        (HEADER + "10,20,30,0\n", {}, "Every datum is zero"),
        (with_column("std", 1, 0, 3), {}, "uncertainty is zero.* line 3"),
        (CLEAN, {"kind": "modulus"}, r"cannot be negative.* line 2 \(-12.5\)"),
        (CLEAN, {"kind": "rtp"}, "one of tmi, modulus, 1vd, .* not 'rtp'"),
        (CLEAN, {"field": None}, "does not state the inducing field"),
        (CLEAN, {"field": (-53, 6, 52000)}, "in that order"),
        (CLEAN, {"field": (52, -53, 6)}, "1,000 to 100,000 nT"),
        (HEADER, {}, "no rows of three or more numbers"),
        (" \n", {}, "empty"),
        (bytes(range(256)), {}, "binary"),
        (CLEAN.encode("utf-16")[:-1], {}, "UTF-16 text but is damaged"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "compressed file is damaged"),
        (zipped(CLEAN, ["a.csv", "b.csv"]), {}, r"holds 2 files \(a.csv, b.csv\)"),
        (zipped("<x/>", ["[Content_Types].xml"]), {}, "Save the table as CSV"),
    ],
    ids=lambda value: "",
)
def test_bad_files_and_arguments_are_explained(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read_survey(tmp_path / "absent.csv", FIELD)
    with pytest.raises(ValueError, match="folder"):
        read_survey(tmp_path, FIELD)


def test_a_long_file_keeps_its_rows_and_line_numbers(read):
    rows = "".join(
        f"{500000 + row}.000000,7000000.000000,300.000000,{row % 7}\n" for row in range(30_000)
    )
    assert_array_equal(table(read(HEADER + rows))[:, 0], 500000 + np.arange(30_000))
    with pytest.raises(ValueError, match="Line 30002 has 2 values"):
        read(HEADER + rows + "1,2\n")


SHARED = Path(__file__).parents[2] / "shared" / "data"


@pytest.mark.skipif(not SHARED.exists(), reason="the public survey files in ../shared are absent")
class TestOsborne:
    field = (52080, -53.35, 6.66)

    def test_the_table_and_the_geosoft_file_agree(self):
        plain = read_survey(SHARED / "formats" / "osborne_small.csv", self.field)
        geosoft = read_survey(SHARED / "formats" / "osborne_small.xyz", self.field)
        assert plain.nD == 228
        assert_array_equal(table(geosoft), table(plain))

    def test_the_mine_window(self):
        data = read_survey(
            SHARED / "osborne" / "osborne-magnetic-with-topography.csv.xz",
            self.field,
            window=(453000, 459000, 7553500, 7559500),
        )
        assert (data.nD, data.crs) == (17204, "EPSG:32754")
        clearance = data.survey.receiver_locations[:, 2] - data.topography[:, 2]
        assert np.median(clearance) == pytest.approx(80, abs=3)
