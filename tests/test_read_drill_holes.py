"""Tables of drill-hole intervals."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from simpeg_magmodulus import MagModulusWarning
from simpeg_magmodulus._reading.drill_holes import read_drill_holes

pytestmark = pytest.mark.filterwarnings("error::simpeg_magmodulus.MagModulusWarning")

HOLES = """\
hole,easting,northing,elevation,easting_to,northing_to,elevation_to,inside
DH 1,10,20,-5.5,11,21,-40,yes
DH 1,11,21,-40,12,22,-90,no
DH 2,50,60,-70,,,,yes
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "holes.csv").write_text(text, encoding=encoding)
        return read_drill_holes(tmp_path / "holes.csv")

    return read


@pytest.mark.parametrize(
    ("yes", "no"), [("yes", "no"), ("1", "0"), ("TRUE", "False"), ("Inside", "outside")]
)
@pytest.mark.parametrize("european", [False, True])
def test_intervals_and_points(read, yes, no, european):
    text = HOLES.replace(",yes\n", f",{yes}\n").replace(",no\n", f",{no}\n")
    if european:
        text = "Forages\n" + text.replace(",", ";").replace(".", ",")
    inside, outside = read(text, "utf-16" if european else "utf-8")
    assert_array_equal(inside, [[[10, 20, -5.5], [11, 21, -40]], [[50, 60, -70], [50, 60, -70]]])
    assert_array_equal(outside, [[[11, 21, -40], [12, 22, -90]]])


def test_points_alone(read):
    inside, outside = read("X Y Z Inside\n1 2 3 1\n")
    assert_array_equal(inside, [[[1, 2, 3], [1, 2, 3]]])
    assert outside.shape == (0, 2, 3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",no\n", ",maybe\n", "Line 3 has 'maybe' in column 'inside'"),
        ("12,22,-90", "12,,-90", "Line 3 has no northing_to"),
        ("50,60,-70", "50,60,*", "Line 4 has no elevation"),
        (",inside", ",ore", "no column for the inside"),
        (",elevation_to", ",length", "no column for the elevation_to"),
        (",elevation,", ",depth,", "'depth' holds depths"),
    ],
)
def test_bad_tables_are_explained(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(HOLES.replace(old, new))


TABLES = {
    "collar": "HoleID,East,North,RL,Max_Depth\nDH1,400,500,300,260\nDH2,500,380,300,300\n",
    "survey": "HoleID,Depth,Azimuth,Dip\nDH1,0,90,-60\nDH2,0,350,-70\nDH2,100,0,-60\n"
    "DH2,200,10,-50\nDH2,300,20,-40\n",
    "geology": "HoleID,From,To,Lith\nDH1,160,200,BIF\ndh1,200,240,mt\nDH2,0,60,Shale\n"
    "DH2,60,130,\nDH2,130,250,BIF\n",
    "samples": "HoleID,mFrom,mTo,MagSus (x10-3 SI)\nDH1,160,240,180\nDH2,0,60,0.4\nDH2,60,130,*\n"
    "DH2,130,250,95\n",
}
STRAIGHT = [(480, 500, 161.4), (520, 500, 92.2)]


@pytest.fixture
def database(tmp_path):
    def database(old="", new="", form="files", tables=TABLES, **options):
        texts = {name: text.replace(old, new) for name, text in tables.items()}
        if form == "files":
            path = [tmp_path / f"{name}.csv" for name in texts]
            for file, text in zip(path, texts.values(), strict=True):
                file.write_text(text)
        elif form == "zip":
            with zipfile.ZipFile(path := tmp_path / "holes.zip", "w") as archive:
                for name, text in (texts | {"notes": "Logged in 2024."}).items():
                    archive.writestr(f"export/{name}.csv", text)
        else:
            with pd.ExcelWriter(path := tmp_path / "holes.xlsx") as book:
                for name, text in texts.items():
                    pd.read_csv(io.StringIO(text)).to_excel(book, sheet_name=name, index=False)
        return read_drill_holes(path, **options or {"rock_codes": ["bif", "MT"]})

    return database


@pytest.mark.parametrize("form", ["files", "zip", "workbook"])
@pytest.mark.parametrize("rule", [{}, {"min_susceptibility": 50}])
def test_collars_surveys_and_intervals(database, form, rule):
    inside, outside = database(form=form, **rule)
    assert_allclose(inside[0], STRAIGHT, atol=0.06)
    curved = [inside[1, 0], inside[-1, 1], outside[0, 0], outside[-1, 1]]
    ends = [(497.5, 437.6, 183.9), (510.1, 511.7, 90.7), (500, 380, 300), (497.5, 403.2, 244.8)]
    assert_allclose(curved, ends, atol=0.06)
    assert_array_equal(inside[1:-1, 1], inside[2:, 0])


def test_a_hole_of_even_curvature_follows_its_circle(database):
    radius, turns = 400, np.radians([10, 25, 31, 55])
    ahead, aside = np.array([0.6, 0, -0.8]), np.array([0.64, 0.6, 0.48])  # a tilted plane
    east, north, up = (np.outer(np.cos(turns), ahead) + np.outer(np.sin(turns), aside)).T
    rows = zip(radius * turns, *np.degrees([np.arctan2(east, north), np.arcsin(up)]), strict=True)
    tables = {
        "collar": f"hole,x,y,z,azimuth,dip\nA,0,0,0,90,{np.degrees(np.arcsin(-0.8))}\n",
        "survey": "hole;at;azi;dip\n" + "".join("A;{};{};{}\n".format(*row) for row in rows),
        "log": "hole from to rock\nA 30 350 BIF\nA 500 600 shale\n",
    }

    def circle(turn):
        return radius * (np.sin(turn) * ahead + (1 - np.cos(turn)) * aside)

    inside, (beyond,) = database(tables=tables, rock_codes="BIF")
    assert_allclose(inside[[0, -1], [0, 1]], [circle(30 / radius), circle(350 / radius)], atol=1e-6)
    assert_allclose(np.linalg.norm(inside - radius * aside, axis=2), radius)
    assert np.linalg.norm(inside.mean(axis=1) - radius * aside, axis=1).min() > radius - 0.5
    onward = np.outer([500, 600] - radius * turns[-1], [east[-1], north[-1], up[-1]])
    assert_allclose(beyond, circle(turns[-1]) + onward, atol=1e-6)


@pytest.mark.parametrize("name", ["hole", "note"])
def test_one_table_of_straight_holes(read, name):
    text = f"{name},x,y,z,azimuth,dip,from,to,inside\nDH1,400,500,300,90,-60,160,240,yes\n"
    assert_allclose(read(text)[0], [STRAIGHT], atol=0.06)
    with pytest.raises(ValueError, match="No table gives the holes' directions"):
        read(text.replace("dip", "core"))
    with pytest.warns(MagModulusWarning, match="read as a point"):
        read(text.replace("from,to", "a,b"))


def test_desurveyed_samples_stay_points(read):
    inside, outside = read("hole,from,to,x,y,z,inside\nA,0,2,5,5,-1,no\nA,2,4,5,5,-3,yes\n")
    assert (inside[0, 1].tolist(), outside[0, 1].tolist()) == ([5, 5, -3], [5, 5, -1])


def test_a_sheet_of_assays_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "holes.xlsx") as book:
        assays = pd.DataFrame({"hole": "DH1", "from": range(50), "to": range(1, 51), "Cu": 0.1})
        assays.to_excel(book, sheet_name="Assays", index=False)
        pd.read_csv(io.StringIO(HOLES)).to_excel(book, sheet_name="Holes", index=False)
    assert [len(part) for part in read_drill_holes(tmp_path / "holes.xlsx")] == [2, 1]


def test_unusual_names_and_feet(database):
    options = {"rock_codes": ["BIF", "MT"], "columns": {"rock": "strat"}}
    assert_array_equal(database("Lith", "Strat", **options)[0], database()[0])
    feet = TABLES | {"geology": "HoleID,From_ft,To_ft,Lith\nDH1,525,600,BIF\nDH1,600,787.4,MT\n"}
    assert_allclose(database(",Depth", ",Depth_ft", tables=feet)[0], [STRAIGHT], atol=0.06)
    with pytest.raises(ValueError, match=r"is in ft, but column 'Depth' .* states no unit"):
        database(tables=feet)


@pytest.mark.parametrize(
    ("old", "new", "message", "bottom"),
    [
        (",-", ",", "positive dips were read as pointing down", STRAIGHT[1]),
        ("90,-60", "90,60", "line 2, was read as pointing up", (520, 500, 507.8)),
        ("DH1,0,90,-60\n", "", "no survey row, and taken as vertical: DH1", (400, 500, 60)),
        ("300,260", "300,200", "beyond the length .*: DH1", STRAIGHT[1]),
        (",mt", ",bif", "No interval has the rock code MT", STRAIGHT[1]),
    ],
)
def test_doubtful_tables_get_a_stated_reading(database, old, new, message, bottom):
    with pytest.warns(MagModulusWarning, match=message):
        assert_allclose(database(old, new)[0][0, 1], bottom, atol=0.06)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "DH2,0,60,",
            "DH2,0,140,",
            "line 4 of .*geology.csv and line 6 .* overlap from 130 to 140",
        ),
        ("160,200", "200,160", "geology.csv: Line 2 runs from 200 to 160"),
        ("160,200", "-160,200", "Line 2 has -160 m as its 'from'"),
        ("160,200", "160,", "Line 2 has no 'to'"),
        ("dh1", "DH3", "Hole DH3 on line 3 has no collar"),
        ("DH2,500", "DH1,500", "collar.csv: Line 3 gives hole DH1 a second collar"),
        ("DH2,200,10", "DH2,100,10", "second direction at 100 m"),
        ("90,-60", "-60,120", "Line 2 has a dip that is not from -90 to 90"),
        ("90,-60", ",-60", "Line 2 has a dip and no azimuth"),
        ("200,10,-50", "200,190,-20", "Hole DH2 turns by"),
        ("Lith", "Strat", "no column for the rock"),
        (",Shale", "", "Line 4 has 3 values"),
    ],
)
def test_tables_that_cannot_be_right_are_refused(database, old, new, message):
    with pytest.raises(ValueError, match=message):
        database(old, new)


def test_what_is_missing_is_named(database, read):
    with pytest.raises(ValueError, match=r"rock code ORE\. The codes logged are BIF, MT, SHALE"):
        database(rock_codes="ore")
    with pytest.raises(ValueError, match="not both"):
        database(rock_codes="BIF", min_susceptibility=1)
    with pytest.raises(ValueError, match="may be measured from the vertical"):
        database(tables=TABLES | {"survey": "hole,md,azimuth,inclination\nDH1,0,90,30\n"})
    for name in "collar", "survey":
        with pytest.raises(ValueError, match="collars, surveys and intervals together"):
            read(TABLES[name])
    with pytest.raises(ValueError, match="which rock_codes"):
        read(TABLES["geology"])
