"""Tables as people and contractors keep them."""

import gzip
import zipfile
from contextlib import nullcontext

import netCDF4
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer

from simpeg_magmodulus import MagModulusWarning, read_survey
from test_read_packages import FIELD, table, xlsx

pytestmark = pytest.mark.filterwarnings("error::simpeg_magmodulus.MagModulusWarning")

LINE, STATION = np.divmod(np.arange(12), 4)
TRUE = np.column_stack(
    [412_000 + 100 * STATION, 7_345_000 + 100 * LINE, np.full(12, 350), 4.25 * np.arange(12) - 20.5]
)
LINES, NAMES = 10 + 10 * LINE, ["x", "y", "z", "tmi"]
LONGITUDE, LATITUDE = Transformer.from_crs(32723, 4326, always_xy=True).transform(*TRUE.T[:2])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("kept") / "a"


def read(path, text=None, **options):
    if text is not None:
        path.write_text(text)
    return read_survey(path, FIELD, **options)


def csv(names=NAMES, values=TRUE, **options):
    return pd.DataFrame(values, columns=names).to_csv(index=False, **options)


@pytest.mark.parametrize(
    "names",
    [
        "GPS_Easting,GPS_Northing,Flight Altitude,Mag Field",
        "Grid E,Grid N,Height (m),Reading (nT)",
        "Local X,Local Y,Local Z,nT",
        "UTME,UTMN,elev,Total Intensity",
        "POINT_X,POINT_Y,POINT_Z,Btotal",
        "Mine East,Mine North,mRL,MAG_1",
        "CoordX,CoordY,BaroAlt,dT",
        *(
            f"x,y,z,{name}"
            for name in ("Field", "Magnetic Intensity", "Residual", "Corrected", "TF")
        ),
    ],
)
def test_everyday_names(path, names):
    assert_array_equal(table(read(path, csv(names.split(",")))), TRUE)


def test_degrees_come_before_a_grid_that_may_be_turned(path):
    rows = np.column_stack([TRUE[:, 1::-1] * [1, -1], LONGITUDE, LATITUDE, TRUE[:, 2:]])
    data = read(path, csv(["Mine X", "Mine Y", "lon", "lat", "z", "tmi"], rows))
    assert_allclose(table(data), TRUE, rtol=0, atol=1e-4)


def test_a_place_in_a_columns_name_is_not_a_unit(path):
    for name in "Mt Isa TMI", "TMI Pt Hedland", "UT_TMI", "TMI_MG (nT)":
        assert_array_equal(table(read(path, csv([*"xyz", name]), columns={"data": 4})), TRUE)
    with pytest.warns(
        MagModulusWarning, match="'PT' in the name 'TMI_PT' was taken to be its unit"
    ):
        assert_allclose(read(path, csv([*"xyz", "TMI_PT"])).dobs, TRUE[:, 3] / 1000)


@pytest.mark.parametrize(
    ("above", "dummy"),
    [
        ("/ NULL VALUE:\n/   -88.8\n", -88.8),
        ("No data,,,\n\n-88.8 nT,,,\n", -88.8),
        ("# Dummies are -77.7 and -88.8\n", -88.8),
        ("# dummy = -88.8\n", float(np.float32(-88.8))),
        ("/ The dummy value used in\n/ this file is -88.8\n", -88.8),
        ("# Missing values are represented by\n# -88.8\n", -88.8),
        ("# Blank value for TMI (nT): '-88.8'\n", -88.8),
        ("# -88.8 indicates no data\n", -88.8),
        ("# No missing data.\n# -20.5 is the least\n# Dummy: -7, inclination -16.25\n", -7),
        ("", float(np.float32(-99999.9))),
        ("", float(np.float32(-999999.99))),
        ("", -88888),
    ],
)
def test_dummies_on_the_next_line_or_rounded(path, above, dummy):
    data = read(path, above + csv(values=np.where(TRUE == 5, dummy, TRUE)))
    assert_array_equal(table(data), TRUE[TRUE[:, 3] != 5])


@pytest.mark.parametrize(("line", "note"), [(5, ",fence"), (1, ",,a;b"), (0, ",,by the road")])
def test_a_side_note(path, line, note):
    lines = csv().splitlines()
    lines[line] += note
    assert_array_equal(table(read(path, "\n".join(lines))), TRUE)
    rows = [NAMES.copy(), *TRUE.tolist()]
    rows[line] += note.split(",")[1:]
    assert_array_equal(table(read(xlsx(path, {"Survey": rows}))), TRUE)


def test_remarks_on_lines_of_their_own(path):
    text = csv(values=np.where(TRUE == 5, -88.8, TRUE))
    for footer in "Missing values are -88.8,,,\n", "Surveyed by J. Brown\n# dummy = -88.8\n":
        assert_array_equal(table(read(path, text + footer)), TRUE[TRUE[:, 3] != 5])
    rows = [NAMES, *TRUE[:4].tolist(), ["New battery"], [*TRUE[4], "?"], *TRUE[5:].tolist()]
    with pytest.warns(MagModulusWarning, match="line 6: 'New battery'"):
        assert_array_equal(table(read(xlsx(path, {"Survey": rows}))), TRUE)


def test_a_last_value_that_lacks_decimals_may_be_cut(path):
    assert_array_equal(table(read(path, csv(float_format="%.2f")[:-1])), TRUE)
    with pytest.warns(MagModulusWarning, match="may be cut short"):
        read(path, csv(float_format="%.2f")[:-2])


def test_an_archive_with_notes_and_packed_members(path):
    def zipped(**members):
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                archive.writestr(name.replace("_", "."), content)
        return path

    packed = gzip.compress(csv().encode())
    about = "Flown on 2024-06-03\nby us\n"
    assert_array_equal(table(read(zipped(a_csv_gz=packed, about_txt=about, a_csvt="x"))), TRUE)
    with pytest.raises(ValueError, match="holds 2 files"):
        read(zipped(dem_tif="", survey_txt=csv()))


def test_a_remark_that_a_stray_comma_pushed_aside_is_not_a_side_note(path):
    with pytest.raises(ValueError, match="Line 4 has 6 values"):
        read(path, "x,y,z,tmi,remark\n0,0,9,1,a\n0,9,9,-2,\n9,0,9,5,3,fence\n")


def test_a_sheet_for_each_line(path):
    sheets = {f"Line {n}": [[f"Walked {n} June"], NAMES, *TRUE[n == LINES].tolist()] for n in LINES}
    sheets["Line 20"] = [row[::-1] for row in sheets["Line 20"]]
    data = read(xlsx(path, sheets))
    assert_array_equal(table(data), TRUE)
    assert_array_equal(data.lines, LINES)
    sheets["Line 30"][1:3] = [["x", "y", "z (ft)", "tmi"]]
    sheets["Again"] = sheets["Line 10"]
    with pytest.warns(MagModulusWarning, match="also numbers in 'Line 30', 'Again'"):
        assert read(xlsx(path, sheets)).nD == 8


def test_sheets_that_differ_only_in_their_headers_are_joined(path):
    first, second, third = (TRUE[n == LINES].tolist() for n in (10, 20, 30))
    sheets = {"a": [NAMES, ["m", "m", "m", "nT"], *first], "b": second}
    sheets["c"] = [["X (m)", "Y", "Z", "TMI", "Remark"], [*third[0], "gate"], *third[1:]]
    assert_array_equal(table(read(xlsx(path, sheets))), TRUE)


def test_a_planned_drape_is_not_the_ground(path):
    def flown(name, level):
        return csv([*NAMES, name, "radar"], np.column_stack([TRUE, np.tile([level, 95], (12, 1))]))

    with pytest.warns(MagModulusWarning, match="planned drape"):
        assert_array_equal(read(path, flown("surface", 348)).topography[:, 2], 255)
    with pytest.warns(MagModulusWarning, match="'dem' and the elevation less 'radar' disagree"):
        assert_array_equal(read(path, flown("dem", 321)).topography[:, 2], 321)
    assert_array_equal(read(path, flown("surface", 250)).topography[:, 2], 250)


def test_x_is_the_latitude_in_a_gem_export_unless_it_is_in_metres(path):
    for plan in [LATITUDE, LONGITUDE], TRUE.T[:2]:
        rows = np.column_stack([*plan, TRUE[:, 2:], np.full(12, 99)])
        text = "/Gem Systems GSM-19W\n/" + csv(["X", "Y", "elevation", "nT", "sq"], rows, sep=" ")
        assert_allclose(table(read(path, text)), TRUE, rtol=0, atol=1e-4)


@settings(max_examples=40, derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from(["UNIT=ft", "UNIT:feet", "UNITS = ft,NAME=height", "ft", "Height in feet"]),
    st.sampled_from(["", "GAP:3X", "3X"]),
    st.sampled_from(["F", "E", "D"]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_aseg_formats_and_attributes(path, unit, gap, letter, implied, star, spaced):
    fields = ["X:F9.1", "Y:F10.1", gap, f"Z:F12.6:{unit}", f"TMI:{letter}8.2:NULL:-88.88"]
    path.with_suffix(".dfn").write_text("".join(f"DEFN ST=RECD,RT=;{f}\n" for f in fields if f))
    records = ""
    for x, y, z, value in [*TRUE, (1, 2, 3, -88.88)]:
        last = f"{round(100 * value):8d}" if implied and not spaced else f"{value:8.2f}"
        line = f"{x:9.1f}{y:10.1f}{'   ' * bool(gap)}{z / 0.3048:12.6f}{last}"
        records += (" ".join(line.split()) if spaced else line) + "*" * star + "\n"
    with pytest.warns(match="as in Fortran") if implied and not spaced else nullcontext():
        data = read(path.with_suffix(".dat"), records)
    assert_allclose(table(data), TRUE, rtol=0, atol=1e-6)


def aseg(path, last="TMI:F8.2", cells=None):
    fields = "X:F9.1", "Y:F10.1", "Z:F6.1", last
    path.with_suffix(".dfn").write_text("".join(f"DEFN ST=RECD,RT=;{f}\n" for f in fields))
    cells = cells or [f"{value:g}" for value in TRUE[:, 3]]
    rows = (
        f"{x:9.1f}{y:10.1f}{z:6.1f}{c:>8}\n" for (x, y, z, _), c in zip(TRUE, cells, strict=True)
    )
    return read(path.with_suffix(".dat"), "".join(rows))


def test_aseg_points_are_implied_with_a_warning_unless_the_other_records_disagree(path):
    with pytest.warns(MagModulusWarning, match="last 2 digits became decimals"):
        assert_allclose(table(aseg(path, cells=[f"{100 * v:.0f}" for v in TRUE[:, 3]])), TRUE)
    assert_array_equal(table(aseg(path)), TRUE)


@pytest.mark.parametrize(
    ("last", "named"),
    [("TMI:F8.2:UNIT=mGal", "'mGal'"), ("TMI:F8.2:SCALE=0.1", "SCALE"), ("TMI:2PF8.2", "2PF8")],
)
def test_an_aseg_field_that_cannot_be_honoured_is_named(path, last, named):
    with pytest.raises(ValueError, match=named):
        aseg(path, last)


def test_aseg_records_may_lack_the_blanks_of_a_last_text(path):
    assert_array_equal(table(aseg(path, "TMI:F8.2;REMARK:A9")), TRUE)


def test_aseg_files_that_are_each_packed(tmp_path):
    aseg(tmp_path / "a")
    for one in tmp_path / "a.dat", tmp_path / "a.dfn":
        one.with_name(f"b{one.suffix}.gz").write_bytes(gzip.compress(one.read_bytes()))
    assert_array_equal(table(read(tmp_path / "b.dat.gz")), TRUE)


def test_an_aseg_projection_with_no_usual_name(tmp_path):
    method = (
        "WGS 84    6378137 0.0818191908426215 0Transverse Mercator  0 -45 0.9996 500000 10000000"
    )
    (tmp_path / "a.met").write_text(f"PROJ{'Our grid':40}{method}\n")
    assert CRS(aseg(tmp_path / "a").crs).equals(CRS(32723))
    (tmp_path / "a.met").write_text(f"PROJ{'Our grid':40}{method.replace('Transverse', 'Odd')}\n")
    with pytest.warns(MagModulusWarning, match="PROJ record, 'Our grid', is not known"):
        assert aseg(tmp_path / "a").crs is None


@pytest.mark.parametrize("link", ["lookup", "instance_dimension", "sample_dimension"])
def test_line_data_in_netcdf(path, link):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:

        def add(name, dimension, values, **attributes):
            variable = file.createVariable(name, "f8", dimension)
            variable[:] = values
            variable.setncatts(attributes)

        file.createDimension("point", 12), file.createDimension("line", 3)
        add("line", "line", [10, 20, 30])
        if link == "sample_dimension":
            add("size", "line", 4, sample_dimension="point")
        else:
            add("line_index", "point", LINE, **{link: "line"})
        add("a", "point", LONGITUDE, units="degrees_east")
        add("b", "point", LATITUDE, standard_name="latitude")
        add("z", "point", -TRUE[:, 2] / 1000, units="km", positive="down")
        add("time", "point", np.arange(12), units="minutes since 2024-06-03 08:00")
        add("mag_levelled", "point", 2 * TRUE[:, 3], units="nT", scale_factor=0.5)
    path.with_name("base").write_text("time,tmi\n2024-06-03 08:00,0\n2024-06-03 08:11,11\n")
    data = read(path)
    assert_allclose(table(data), TRUE, rtol=0, atol=1e-4)
    assert (data.crs, list(data.lines)) == ("EPSG:32723", list(LINES))
    corrected = read(path, base_station=path.with_name("base"))
    assert_allclose(corrected.dobs, TRUE[:, 3] - np.arange(12))


@pytest.mark.parametrize("form", ["points", "one curve", "a curve a line"])
def test_line_data_in_geoh5(tmp_path, form):
    geoh5py = pytest.importorskip("geoh5py")
    kind = geoh5py.objects.Points if form == "points" else geoh5py.objects.Curve
    values = np.where(TRUE[:, 3] == 5, np.nan, TRUE[:, 3])
    with geoh5py.Workspace.create(tmp_path / "a.geoh5") as workspace:
        geoh5py.objects.Points.create(workspace, name="Collars", vertices=TRUE[:2, :3])
        for n, rows in enumerate(np.split(np.arange(12), 3 if form == "a curve a line" else 1)):
            parts = {"parts": LINE} if form == "one curve" else {}
            one = kind.create(workspace, name=f"L{n}", vertices=TRUE[rows, :3], **parts)
            one.add_data({"TMI": {"values": values[rows]}})
    data = read(tmp_path / "a.geoh5")
    assert_array_equal(table(data), TRUE[~np.isnan(values)])
    assert (
        data.lines is None if form == "points" else list(data.lines) == list(np.delete(LINE + 1, 6))
    )
