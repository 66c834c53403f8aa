"""Tables of drill-hole intervals."""

import pytest
from numpy.testing import assert_array_equal

from simpeg_magmodulus._reading.drill_holes import read_drill_holes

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
