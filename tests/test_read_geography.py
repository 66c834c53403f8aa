"""Projections, the inducing field, windows and the ground."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from simpeg_magmodulus._basics.errors import MagModulusWarning
from simpeg_magmodulus._reading.survey import read_survey
from simpeg_magmodulus._reading.topography import read_topography

# One field serves for places all over the globe.
pytestmark = pytest.mark.filterwarnings(
    "error::simpeg_magmodulus.MagModulusWarning", "ignore:The field, 52.*is not the Earth"
)

FIELD = (52000, -53, 6)
# A degree of latitude at the equator is 110,574 m, and UTM scales its central meridian by 0.9996.
EQUATOR = "lon,lat,z,tmi\n141,0,100,1\n141,0.01,100,2\n141,0.02,100,3\n"
ON_EQUATOR = [[500_000, 1105.3 * step, 100] for step in range(3)]
PLAN = [[0, 0], [100, 0], [0, 100]]
SLOPE = np.array([[x, y, 200 + 0.1 * x] for x in (-100, 300) for y in (-100, 300)])


@pytest.fixture
def save(tmp_path):
    def save(text, name="topography.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.fixture
def read(save):
    return lambda text, field=FIELD, **options: read_survey(save(text, "a.csv"), field, **options)


def heights(**columns):
    rows = np.column_stack([PLAN, [1, -2, 3], *columns.values()])
    return "\n".join([",".join(["x,y,tmi", *columns]), *(",".join(map(str, row)) for row in rows)])


def test_degrees_go_to_their_utm_zone(read):
    data = read(EQUATOR)
    assert data.crs == "EPSG:32654"
    assert_allclose(data.survey.receiver_locations, ON_EQUATOR, atol=0.1)


def test_crs_chooses_the_projection(read):
    data = read(EQUATOR, crs=32754)
    assert data.crs == "EPSG:32754"
    assert_allclose(data.survey.receiver_locations - [0, 1e7, 0], ON_EQUATOR, atol=0.1)


def test_a_survey_across_the_antimeridian_stays_whole(read):
    data = read("lon,lat,z,tmi\n179.99,0,9,1\n-179.99,0,9,2\n", window=(179, 181, -1, 1))
    assert np.diff(data.survey.receiver_locations[:, 0]) == pytest.approx(2228, abs=2)


def test_degrees_named_x_and_y_are_not_taken_for_metres(read):
    text = EQUATOR.replace("lon,lat", "x,y")
    with pytest.raises(ValueError, match=r"look like degrees.*longitude=x, latitude=y"):
        read(text)
    for options in {"columns": {"longitude": "x", "latitude": "y"}}, {"crs": "EPSG:4326"}:
        assert_allclose(read(text, **options).survey.receiver_locations, ON_EQUATOR, atol=0.1)
    assert read(text, columns={"easting": "x"}).survey.receiver_locations[0, 0] == 141


@pytest.mark.parametrize(("offset", "latitude"), [(2.5, 60), (-2.5, 60), (2.5, -30), (0, 45)])
def test_declination_is_corrected_to_grid_north(read, offset, latitude):
    data = read(f"lon,lat,z,tmi\n{141 + offset},{latitude},100,1\n")
    convergence = offset * np.sin(np.radians(latitude))
    assert data.survey.source_field.declination == pytest.approx(6 - convergence, abs=0.005)


def test_projected_stations_are_corrected_only_with_crs(read):
    text = "x,y,z,tmi\n640000,6650000,100,1\n"
    assert read(text).survey.source_field.declination == 6
    corrected = read(text, crs="EPSG:32633").survey.source_field.declination
    assert corrected == pytest.approx(6 - 2.17, abs=0.01)


def test_a_projection_that_stretches_lengths_is_named(read):
    with pytest.warns(MagModulusWarning, match=r"changes lengths by \+99"):
        read("lon,lat,z,tmi\n15,60,100,1\n", (51000, 73, 6), crs=3857)


@pytest.mark.parametrize("date", ["1990-07-01", "1990-07", 1990.5, datetime.date(1990, 7, 1)])
def test_date_gives_the_igrf(read, date):
    data = read("lon,lat,z,tmi\n140.573,-22.096,350,1\n", None, date=date)
    source = data.survey.source_field
    assert source.amplitude == pytest.approx(52080, abs=15)
    assert (source.inclination, source.declination) == pytest.approx((-53.35, 6.50), abs=0.02)


def test_a_window_is_in_metres_or_degrees(read):
    assert_array_equal(read(EQUATOR, window=(499e3, 501e3, 1000, 3000)).dobs, [2, 3])
    assert_array_equal(read(EQUATOR, window=(140, 142, -1, 0.015)).dobs, [1, 2])
    data = read(heights(z=[9, 9, 9], ground=[1, 2, 3], std=[4, 5, 6]), window=(-1, 1, 0, 90))
    assert_array_equal(data.topography, [[0, 0, 1]])
    assert_array_equal(data.standard_deviation, [4])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (EQUATOR.replace("lon,lat", "lat,lon"), {}, "Line 2 .* latitude 141.*swapped"),
        (EQUATOR, {"crs": "somewhere"}, "not a known coordinate system"),
        (EQUATOR, {"crs": 2053}, "does not measure metres east and north"),
        (EQUATOR, {"columns": {"easting": 1, "latitude": 2}}, "not both"),
        (EQUATOR, {"date": "01/02/1990"}, "year-month-day"),
        (EQUATOR, {"field": None, "date": 1850}, "IGRF covers 1900"),
        (heights(z=[9, 9, 9]), {"field": None, "date": 1990}, "Give the projection"),
        (EQUATOR, {"window": (0, 1000, 0, 1000)}, "No station .* easting 500000 to 500000 m"),
        (EQUATOR, {"window": (1, 0, 0, 1)}, "west, east, south and north"),
        (EQUATOR, {"topography": SLOPE}, "in the same coordinates"),
        (EQUATOR, {"topography": SLOPE[:, :2]}, r"\(n, 3\) array"),
        (heights(z=[-80, -80, -80], ground=[0, 0, 0]), {}, "above 3 stations.*depths"),
        (heights(z=[80, 80, 80]), {"topography": SLOPE}, "heights above the ground"),
    ],
    ids=lambda value: "",
)
def test_bad_places_are_explained(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    "names", [("z", "dem"), ("z", "radar"), ("dem", "radar"), ("z", "dem", "radar")]
)
def test_any_two_heights_give_the_stations_and_the_ground(read, names):
    columns = {"z": [280, 295, 270], "dem": [200, 210, 200], "radar": [80, 85, 70]}
    data = read(heights(**{name: columns[name] for name in names}))
    assert_array_equal(data.survey.receiver_locations, np.column_stack([PLAN, columns["z"]]))
    assert_array_equal(data.topography, np.column_stack([PLAN, columns["dem"]]))


def test_a_gap_in_the_ground_keeps_the_station(read):
    data = read(heights(z=[280, 295, 270], dem=[200, np.nan, 200]))
    assert data.nD == 3
    assert_array_equal(data.topography, [[0, 0, 200], [0, 100, 200]])


def test_clearances_are_draped_on_the_topography(read):
    data = read(heights(clearance=[80, 85, 70]), topography=SLOPE)
    assert_allclose(data.survey.receiver_locations[:, 2], [280, 295, 270])
    assert_array_equal(data.topography, SLOPE)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"clearance": [80, 85, 70]}, {}, "flat at 0 m"),
        ({"z": [-80, -85, -70]}, {}, "Every elevation is negative.*depths"),
        ({"depth": [5, 6, 7]}, {"columns": {"elevation": "depth"}}, "named as a depth"),
        ({"z": [9, 2, 9], "dem": [5, 5, 5]}, {}, "above 1 station of 3, by 3.0 m on line 3"),
        ({"z": [9, 9, 9]}, {"topography": [[0, 0, 1], [0, 100, 1]]}, "a guess under 1 station"),
    ],
)
def test_doubtful_heights_are_named(read, columns, options, message):
    with pytest.warns(MagModulusWarning, match=message):
        data = read(heights(**columns), **options)
    assert_array_equal(data.survey.receiver_locations[:, 2], next(iter(columns.values())))


@pytest.mark.parametrize(
    "text",
    [
        "! ground\n2 ! points\n0 10 5.5 ! first\n\n100 20 6\n",
        "0,10,5.5\n100,20,6\n",
        "2024 terrain model\nElevation;Northing;Easting\n5,5;10;0\n*;15;50\n6;20;100\n",
        "x y gpsalt dem\n0 10 90 5.5\n100 20 90 6\n",
    ],
)
def test_topography_files(save, text):
    assert_array_equal(read_topography(save(text)), [[0, 10, 5.5], [100, 20, 6]])


def test_topography_in_degrees_follows_the_survey(read, save):
    path = save("lon,lat,elevation\n141,0,20\n141,0.02,30\n")
    expected = [[500_000, 0, 20], [500_000, 2210.6, 30]]
    assert_allclose(read(EQUATOR, topography=path).topography, expected, atol=0.1)
    assert_allclose(read_topography(path, crs=32654), expected, atol=0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("3\n0 10 5\n100 20 6\n", "promises 3 rows but the file has 2"),
        ("lon,lat,z\n141,0,20\n", "Give the survey's projection as crs"),
        ("141,0,20\n141,0.1,20\n", "look like degrees"),
        ("1,0,10,5\n2,100,20,6\n", "4 columns and no header"),
    ],
)
def test_bad_topography_is_explained(save, text, message):
    with pytest.raises(ValueError, match=rf"topography\.txt: .*{message}"):
        read_topography(save(text))
