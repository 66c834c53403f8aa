"""Files that parse, but whose numbers do not mean what they first seem to."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

from simpeg_magmodulus import (
    MagModulusWarning,
    read_drill_holes,
    read_survey,
    read_topography,
)
from simpeg_magmodulus._parts.data import replaced

pytestmark = pytest.mark.filterwarnings("error::simpeg_magmodulus.MagModulusWarning")

FIELD = (23000, -35, -20)
EAST, NORTH = 412_000 + 100.0 * (np.arange(12) % 4), 7_345_000 + 100.0 * (np.arange(12) // 4)
LONGITUDE, LATITUDE = Transformer.from_crs(32723, 4326, always_xy=True).transform(EAST, NORTH)
DATA = np.arange(12.0) ** 2 - 30
PLACED = {"x": EAST, "y": NORTH, "z": 900.0}
US_FOOT = 1200 / 3937


@pytest.fixture
def save(tmp_path):
    def save(content, above=""):
        text = content if isinstance(content, str) else pd.DataFrame(content).to_csv(index=False)
        (tmp_path / "a.csv").write_text(above + text, encoding="utf-8")
        return tmp_path / "a.csv"

    return save


@pytest.fixture
def read(save):
    return lambda content, field=FIELD, above="", **options: read_survey(
        save(content, above), field, **options
    )


def stations(data):
    return data.survey.receiver_locations.T


def component(data):
    return data.survey.source_field.receiver_list[0].components[0]


def test_lines_come_from_a_column_or_from_markers(read):
    assert read(PLACED | {"tmi": DATA}).lines is None
    numbers = np.repeat([1010, 1020, 90], 4)
    assert_array_equal(read(PLACED | {"tmi": DATA, "Flight_Line": numbers}).lines, numbers)
    named = read(PLACED | {"tmi": DATA, "pass": list("aaaabbbbaaaa")}, columns={"line": "pass"})
    assert_array_equal(named.lines, np.repeat([1, 2, 1], 4))
    data = read("/ x y z tmi\nLine 10\n0 0 9 1\n0 50 9 *\nTie 10\n9 0 9 -2\nL10\n0 90 9 3\n")
    assert (list(data.lines), list(data.file_lines)) == ([1, 2, 1], [3, 6, 8])


def test_a_copy_keeps_what_the_file_said(read):
    data = read(PLACED | {"tmi": DATA, "line": 7, "std": 2.0}, crs=32723)
    copy = replaced(data, dobs=2 * DATA)
    assert_array_equal([copy.dobs, copy.standard_deviation], [2 * DATA, np.full(12, 2)])
    assert (copy.measured, copy.crs, copy.notes) == (True, data.crs, data.notes)
    assert copy.grid_north == pytest.approx(data.survey.source_field.declination - FIELD[2])
    fewer = replaced(data, survey=read("x,y,z,tmi\n0,0,9,1\n").survey, dobs=np.ones(1))
    assert (fewer.lines, fewer.file_lines, list(copy.lines)) == (None, None, 12 * [7])


@pytest.mark.parametrize(
    ("name", "scale"),
    [("TMI (T)", 1e9), ("tmi_T", 1e9), ("Mag [µT]", 1e3), ("mag_gamma", 1), ("Delta T", 1)],
)
def test_units_of_the_field(read, name, scale):
    data = read(PLACED | {name: DATA / scale, "std": 2 / scale})
    assert_allclose([data.dobs, data.standard_deviation], [DATA, np.full(12, 2)])


@pytest.mark.parametrize("unit", ["_usft", " (US survey feet)", "_ftUS", "USft"])
def test_survey_feet(read, unit):
    feet = {name + unit: np.divide(value, US_FOOT) for name, value in PLACED.items()}
    assert_allclose(stations(read(feet | {"tmi": DATA}))[1], NORTH, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "options", "expected", "scale"),
    [
        ("TMI_1VD", {}, "tmi_z", -1),
        ("Vertical gradient (nT/ft)", {}, "tmi_z", -1 / 0.3048),
        ("tmi_z", {}, "tmi_z", 1),
        ("Bzz (nT/km)", {}, "bzz", 1e-3),
        ("Mag (nT/m)", {"kind": "tmi_x"}, "tmi_x", 1),
    ],
)
def test_gradients_are_signed_upward(read, name, options, expected, scale):
    data = read(PLACED | {name: DATA}, **options)
    assert component(data) == expected
    assert_allclose(data.dobs, scale * DATA)


def test_units_that_do_not_suit_the_coordinates(read):
    with pytest.warns(MagModulusWarning, match="in feet, but column 'z' has no unit"):
        read({"x_ft": EAST, "y_ft": NORTH, "z": 900, "tmi": DATA})
    degrees = {"X (deg)": LONGITUDE, "Y (deg)": LATITUDE, "z": 900, "tmi": DATA}
    with pytest.raises(ValueError, match="is in degrees"):
        read(degrees, columns={"easting": 1, "northing": 2})


def test_a_gradient_is_never_a_total_field(read):
    with pytest.warns(MagModulusWarning, match="direction is not stated"):
        assert component(read(PLACED | {"Mag (nT/m)": DATA})) == "tmi_z"
    for kind in "tmi", "modulus":
        with pytest.raises(ValueError, match="are a gradient"):
            read(PLACED | {"Mag (nT/m)": DATA}, kind=kind)
    data = read(PLACED | {"TMI_RTP": 1, "TMI": DATA, "TMI_1VD": 2, "AS": 3})
    assert_array_equal(data.dobs, DATA)


@pytest.mark.parametrize(
    "name",
    ["RTP", "TMI_RTP", "MagRTP", "rtp_1vd", "Analytic Signal Amplitude", "TMI_AS", "TMI_2VD"],
)
def test_filtered_products_are_refused(read, name):
    for options in {}, {"columns": {"data": name}}:
        with pytest.raises(ValueError, match=r"reduced to the pole|filtered product|for the data"):
            read(PLACED | {name: DATA}, **options)


@pytest.mark.parametrize("above", ["/ Dummy value = -88.8\n", "# NODATA: -88.8\n", "Null,-88.8\n"])
def test_a_declared_dummy_is_honoured(read, above):
    data = read(PLACED | {"tmi": np.where(DATA == 6, -88.8, DATA)}, above=above)
    assert_array_equal(data.dobs, DATA[DATA != 6])


@pytest.mark.parametrize("void", [-32768, -32767, 32767, -9999, -15000])
def test_voids_in_the_ground_are_dropped_and_counted(read, save, tmp_path, void):
    path = save(PLACED | {"z": np.where(DATA == 6, void, 800)}).rename(tmp_path / "ground.csv")
    data = read(PLACED | {"tmi": DATA}, topography=path)
    assert_array_equal(data.topography[:, 2], np.full(11, 800))
    assert "Dropped 1 " in " ".join(data.notes)


@pytest.mark.parametrize("form", ["-{}.{:02}.{:07.4f}", "-{}:{}:{:.4f}", "{}°{}'{:.4f}''{side}"])
def test_degrees_minutes_and_seconds(read, form):
    def written(angles, side):
        return [form.format(int(-a), int(-a * 60 % 60), -a * 3600 % 60, side=side) for a in angles]

    degrees = {"Lat [DMS]": written(LATITUDE, "S"), "Long": written(LONGITUDE, "W")}
    data = read(degrees | {"z": 900, "tmi": DATA})
    assert_allclose(stations(data)[:2], [EAST, NORTH], rtol=0, atol=0.01)


@pytest.mark.parametrize("rows", [slice(None), slice(4)], ids=["an area", "one line"])
def test_x_and_y_are_checked_against_the_degrees(read, rows):
    table = pd.DataFrame({"LAT": LATITUDE, "LONG": LONGITUDE, "z": 900, "tmi": DATA})
    with pytest.warns(MagModulusWarning, match="'X' was read as the northing"):
        assert_array_equal(stations(read(table.assign(X=NORTH, Y=EAST)[rows]))[0], EAST[rows])
    with pytest.warns(MagModulusWarning, match=r"span 3\.2"):
        data = read(table.assign(X=EAST / US_FOOT, Y=NORTH / US_FOOT)[rows])
    assert_allclose(stations(data)[0], EAST[rows])
    mine_grid = (EAST - 4e5 + 1j * (NORTH - 7.3e6)) * np.exp(0.7j)
    data = read(table.assign(X=mine_grid.real, Y=mine_grid.imag))
    assert_allclose(stations(data)[0], mine_grid.real)


@pytest.mark.parametrize(
    ("crs", "place"), [(2180, (19.5, 51.5)), (6677, (139.7, 35.7)), (31467, (9.2, 48.8))]
)
def test_a_projection_whose_x_is_north(read, crs, place):
    east, north = Transformer.from_crs(4326, crs, always_xy=True).transform(*place)
    east, north = east + EAST - EAST[0], north + NORTH - NORTH[0]
    options = {"field": None, "date": 2020, "crs": crs}
    with pytest.warns(MagModulusWarning, match="'X' was read as the northing"):
        data = read({"X": north, "Y": east, "z": 90, "tmi": DATA}, **options)
    assert_allclose(stations(data)[:2], [east, north])
    data = read({"easting": east, "northing": north, "z": 90, "tmi": DATA}, **options)
    assert_allclose(stations(data)[:2], [east, north])


def test_a_system_in_feet(read):
    x, y = 1e6 + EAST - EAST[0], 2e5 + NORTH - NORTH[0]
    table, options = {"x": x, "y": y, "z": 900, "tmi": DATA}, {"field": None, "date": 2020}
    data = read(table, crs="EPSG:2263+6360", **options)
    assert_allclose(stations(data), US_FOOT * np.array([x, y, np.full(12, 900)]))
    degrees = [
        Transformer.from_crs(crs, 4326).transform(*plan)
        for crs, plan in [(2263, (x, y)), (data.crs, stations(data)[:2])]
    ]
    assert_allclose(*degrees, rtol=0, atol=1e-8)
    with pytest.warns(MagModulusWarning, match="no unit for heights"):
        assert stations(read(table, crs=2263, **options))[2, 0] == 900
    stated = {"x_usft": x, "y_usft": y, "z_m": 900, "tmi": DATA}
    assert_allclose(
        stations(read(stated, crs="EPSG:2263+6360", **options))[:, 0],
        [x[0] * US_FOOT, y[0] * US_FOOT, 900],
    )


def test_a_projection_that_stretches_east_and_west_only(read):
    with pytest.warns(MagModulusWarning, match=r"changes lengths by \+9\.4%"):
        read({"lon": LONGITUDE, "lat": LATITUDE, "z": 900, "tmi": DATA}, crs=4087)


def test_kilometres_are_suspected_unless_the_unit_is_stated(read):
    for spread in 1, 50:
        plan = 412 + spread * (EAST - EAST[0]) / 1e3, 7345 + spread * (NORTH - NORTH[0]) / 1e3
        with pytest.warns(MagModulusWarning, match="look like kilometres"):
            read({"x": plan[0], "y": plan[1], "z": 900, "tmi": DATA})
    read({"x_m": plan[0], "y_m": plan[1], "z": 900, "tmi": DATA})


@pytest.mark.parametrize(
    ("field", "doubt"),
    [
        ((23000, 35, -20), "sign of its incl"),
        ((52000, -35, -20), "strength"),
        ((23000, -35, 20), "declination"),
    ],
)
def test_a_given_field_is_checked_against_the_igrf(read, field, doubt):
    with pytest.warns(MagModulusWarning, match=f"not the Earth's.*Check .*{doubt}"):
        read(PLACED | {"tmi": DATA}, field, crs=32723)


def test_sensor_height_serves_a_table_without_heights(read):
    table = {"x": EAST, "y": NORTH, "tmi": DATA}
    with pytest.raises(ValueError, match="Give sensor_height"):
        read(table)
    assert_array_equal(stations(read(table, sensor_height=2))[2], 2)
    assert_array_equal(stations(read(table | {"dem": DATA}, sensor_height=2))[2], DATA + 2)
    assert_array_equal(read(table | {"z": 50}, sensor_height=2).topography[:, 2], 48)
    with pytest.warns(MagModulusWarning, match="sensor_height was not used"):
        read(table | {"z": 50, "radar": 30}, sensor_height=2)


def test_a_channel_logged_less_often_is_interpolated_within_a_line(read):
    slow = np.where(np.arange(12) % 3, np.nan, 500 + np.arange(12))
    data = read(PLACED | {"z": slow, "tmi": DATA})
    assert_allclose(stations(data)[2], 500 + np.arange(10))
    data = read(PLACED | {"z": slow, "tmi": DATA, "line": np.arange(12) > 4})
    assert_allclose(stations(data)[2], [500, 501, 502, 503, 506, 507, 508, 509])


def test_a_towed_sensor_is_at_its_depth(read):
    table = {"x": EAST, "y": NORTH, "tmi": DATA, "Altitude": 4, "Depth": 31}
    with pytest.warns(MagModulusWarning, match="'Depth' was taken to be the sensor's depth"):
        data = read(table)
    assert (stations(data)[2, 0], data.topography[0, 2]) == (-31, -35)
    assert stations(read(table, columns={"elevation": "Altitude"}))[2, 0] == 4
    assert stations(read(table, columns={"depth": "Depth"}))[2, 0] == -31
    table["Altimeter"] = table.pop("Altitude")
    assert read(table, columns={"depth": "Depth"}).topography[0, 2] == -35


def test_negative_elevations_are_doubted_with_a_clearance_too(read):
    with pytest.warns(MagModulusWarning, match="Every elevation is negative"):
        read(PLACED | {"z": -210, "clearance": 100, "tmi": DATA})


def test_nuls_may_pad_a_comment_but_not_a_row(read):
    assert read(PLACED | {"tmi": DATA}, above="/made on 01-02-03\0\0\r\nBlock 7\0\n").nD == 12
    with pytest.raises(ValueError, match="line 3 is not text"):
        read("x,y,z,tmi\n0,0,9,1\n0,5\0\0,9,2\n")


def test_a_hash_may_start_a_holes_name(save):
    rows = "hole,x,y,z,inside\n#1,1,2,3,yes\n#2,4,5,6,no\n"
    for text, outside in (rows, 1), (rows + "# drilled in 2020\nDH3,7,8,9,no\n", 2):
        assert [len(part) for part in read_drill_holes(save(text))] == [1, outside]
    with pytest.warns(MagModulusWarning, match="Line 2 of the drill holes is marked as a comment"):
        read_drill_holes(save(rows + "3,7,8,9,no\n"))


def test_slightly_negative_moduli_become_zero(read, small):
    noisy = small.modulus.dobs - np.quantile(small.modulus.dobs, 0.3)
    table = dict(zip("xyz", small.stations.T, strict=True), modulus=noisy, std=-noisy.min() / 3)
    with pytest.warns(MagModulusWarning, match="taken to be noise and set to 0"):
        data = read(table)
    assert_array_equal(data.dobs, np.maximum(noisy, 0))


FAULTS = {
    "x_is_northing.txt": ({}, 12, "read as the northing"),
    "z_down_with_clearance.csv": ({}, 12, "Every elevation is negative"),
    "gradient_unit.csv": ({}, 12, "are a gradient"),
    "gradiometer_no_height.csv": (
        {"field": (47000, 64, 3), "columns": {"data": "BOTTOM_RDG"}, "sensor_height": 0.3},
        12,
        "raw readings",
    ),
    "decimal_degrees_header.csv": ({}, 12, ""),
    "altitude_once_a_second.csv": ({"field": (48600, 64, 3)}, 21, "raw readings"),
    "towfish.csv": ({"columns": {"data": "Field"}}, 12, "'Depth'"),
    "nul_in_comment.xyz": ({}, 12, ""),
    "aseg.dat": ({}, 11, ""),
    "esri_grid.asc": ({"sensor_height": 80}, 48, ""),
    "surfer_ascii.grd": ({"sensor_height": 80}, 42, ""),
    "km.csv": ({}, 364, "look like kilometres"),
    "usft.csv": ({}, 364, ""),
    "stray_station.csv": ({}, 364, ""),
    "easting_zero.csv": ({}, 364, ""),
    "half_the_field.csv": ({"field": (23500, -20, -18)}, 231, ""),
}


@pytest.mark.parametrize("name", FAULTS)
def test_the_shared_faults(real_data, name):
    options, count, warning = FAULTS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read_survey(real_data / "faults" / name, **{"field": FIELD} | options)
    said = " ".join(str(one.message) for one in caught)
    assert data.nD == count
    assert warning in said if warning else not said


def test_the_shared_ground_and_holes(real_data):
    folder = real_data / "faults"
    assert len(read_topography(folder / "dem.tif")) == 48
    assert set(read_topography(folder / "topo_void.csv")[:, 2]) == {300}
    assert [len(part) for part in read_drill_holes(folder / "holes_hash.csv")] == [1, 2]
    with pytest.raises(ValueError, match="instrument's dump"):
        read_survey(folder / "geometrics_like.stn", FIELD)
