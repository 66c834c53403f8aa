"""ASEG-GDF2, Excel, and the formats that are named but not read."""

import zipfile

import numpy as np
import openpyxl
import pytest
import xlwt
from numpy.testing import assert_array_equal

from simpeg_magmodulus import MagModulusWarning, read_drill_holes, read_survey, read_topography

pytestmark = pytest.mark.filterwarnings("error::simpeg_magmodulus.MagModulusWarning")

FIELD = (23000, -35, -20)
VALUES = np.array(
    [
        [412000.5, 7345000.5, 900.5, -28.5],
        [412100.5, 7345000.5, 901.5, 17.5],
        [412200.5, 7345100.5, 902.5, -1018.5],
    ]
)
DEFINITION = """\
DEFN   ST=RECD,RT=COMM;RT:A4;COMMENTS:A76
DEFN001ST=RECD,RT=DATA;LINE:A6;SPECTRUM:2I3:UNIT=cps
DEFN 2 ST=RECD,RT=;EAST_MGA:F9.1:UNIT=metres,Easting; on the grid
DEFN 3 ST=RECD,RT=;NORTH_MGA:f9.1:UNIT=m
DEFN 4 ST=RECD,RT=;H1:F6.1:NULL=-88.8:UNIT=m:NAME=gps_height
DEFN 5 ST=RECD,RT=;TMI:F7.1:UNIT=nT,NULL=-9999.0;END DEFN
"""
ROWS = [("L 10", *VALUES[0]), ("L 10", 412050.5, 7345000.5, -88.8, 3.0)]
ROWS += [("L 10", *VALUES[1]), ("L 20", *VALUES[2])]
# Fields touch, a name holds a space, and one field is blank.
RECORDS = "".join("{:6}123   {:9.1f}{:9.1f}{:6.1f}{:7.1f}\n".format(*row) for row in ROWS)


def table(data):
    return np.column_stack([data.survey.receiver_locations, data.dobs])


@pytest.fixture
def package(tmp_path):
    def package(records=RECORDS, definition=DEFINITION):
        (tmp_path / "a.dfn").write_text(definition)
        (tmp_path / "a.dat").write_text(records)
        return tmp_path / "a.dat"

    return package


@pytest.mark.parametrize(
    "records",
    [
        RECORDS,
        "COMM flown in 2009\n" + "".join(f"DATA{line}\r\n" for line in RECORDS.splitlines()),
        "".join("{} 1 2 {} {} {} {}\n".format(row[0][2:], *row[1:]) for row in ROWS),
        "".join("{},1,,{},{},{},{}\n".format(*row) for row in ROWS),
    ],
    ids=["fixed", "with record types", "spaces", "commas"],
)
def test_aseg_names_and_nulls_come_from_the_definition(package, records):
    data = read_survey(package(records), FIELD)
    assert_array_equal(table(data), VALUES)
    assert data.lines[0] == data.lines[1] != data.lines[2]


def test_an_aseg_package_is_read_from_either_file_or_its_archive(package, tmp_path):
    path = package()
    (tmp_path / "a.met").write_text(f"PROJ{'WGS 84 / UTM zone 23S':40}WGS 84\n")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for suffix in ".dat", ".dfn", ".met":
            archive.write(path.with_suffix(suffix), f"survey/b{suffix}")
    for suffix in ".dfn", ".zip":
        data = read_survey(path.with_suffix(suffix), FIELD)
        assert_array_equal(table(data), VALUES)
        assert (data.crs, list(data.file_lines)) == ("EPSG:32723", [1, 3, 4])


def test_aseg_units_are_honoured(package):
    path = package(definition=DEFINITION.replace("UNIT=nT", "UNIT=pT").replace("m:NAME", "ft:NAME"))
    assert_array_equal(table(read_survey(path, FIELD)), VALUES * [1, 1, 0.3048, 1e-3])


def test_only_the_last_aseg_record_may_be_cut(package):
    with pytest.warns(MagModulusWarning, match="line 4, is cut short"):
        assert_array_equal(table(read_survey(package(RECORDS[:-3]), FIELD)), VALUES[:2])
    with pytest.raises(ValueError, match=r"Line 3 does not have the 7 fields.*a\.dfn"):
        read_survey(package(RECORDS.replace("   17.5", "")), FIELD)
    with pytest.raises(ValueError, match=r"Line 6 of a\.dfn has 'TMI:X7"):
        read_survey(package(definition=DEFINITION.replace("F7", "X7")), FIELD)


def test_muppet_town(real_data):
    with pytest.warns(MagModulusWarning, match="line 1051, is cut short"):
        data = read_survey(real_data / "formats/Example_AeroMag_MuppetTown_2009.dat", date=2009.9)
    assert (data.nD, data.crs, set(data.lines)) == (1050, "EPSG:28355", {10010})
    assert_array_equal(table(data)[0], [540024.19, 6201024.0, 299.82, 334.758])
    assert data.topography[0, 2] == 265.71


def xlsx(path, sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def xls(path, sheets):
    book = xlwt.Workbook()
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for at, row in enumerate(rows):
            for column, cell in enumerate(row):
                if cell == "#DIV/0!":
                    sheet.row(at).set_cell_error(column, cell)
                elif cell is not None:
                    sheet.write(at, column, cell)
    book.save(path)
    return path


@pytest.mark.parametrize("write", [xlsx, xls])
def test_workbooks(tmp_path, write):
    rows = [["Block 7"], [], [None, "Easting", "Northing", "Elevation\n(m)", "TMI", "Remark"]]
    rows += [[None, *row] for row in VALUES.tolist()] + [[None, 1, 2, 3, "#DIV/0!", '5" pipe']]
    path = write(tmp_path / "a.bin", {"Read me": [["Flown in", 2024]], "Readings": rows})
    data = read_survey(path, FIELD)
    assert_array_equal(table(data), VALUES)
    assert list(data.file_lines) == [4, 5, 6]
    assert_array_equal(read_topography(path)[:3], VALUES[:, :3])
    with pytest.warns(MagModulusWarning, match="Only the sheet 'Day 2'.*'Day 1'"):
        read_survey(write(path, {"Day 1": rows[:5], "Day 2": rows}), FIELD)
    holes = [["hole", "x", "y", "z", "inside"], ["#1", 1, 2, 3, True], ["#2", 4, 5, 6, False]]
    inside, outside = read_drill_holes(write(path, {"Holes": holes}))
    assert (inside[0, 0].tolist(), outside[0, 0].tolist()) == ([1, 2, 3], [4, 5, 6])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"!CBD\0\0\0\0" + bytes(range(256)), "a Geosoft database.*export it as XYZ"),
        (b"SQLite format 3\0" + bytes(99), "GeoPackage"),
        (b"\x89PNG\r\n\x1a\n" + bytes(99), "colours and not values"),
        (
            b"99 0 0\n3 1.000 5.000 10:20:03.00 03/04/21 0 4 1 5\n"
            + 4 * b"0 51000.100 50990.200 10:20:03.00 03/04/21 0\n",
            r"file: This looks like an instrument's dump \(Geometrics\).*export XYZ",
        ),
        (b"/Gem Systems GSM-19T\n/time nT sq\n" + 4 * b"101502.0 51000.12 99\n", r"dump \(GEM\)"),
    ],
    ids=lambda value: "",
)
def test_formats_that_are_not_read_are_named(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_survey(tmp_path / "file", FIELD)
