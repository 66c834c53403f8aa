"""Drone and walking surveys: base stations, fluxgates, and the faults of a GPS receiver."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from simpeg_magmodulus import MagModulusWarning, read_survey

pytestmark = pytest.mark.filterwarnings("error::simpeg_magmodulus.MagModulusWarning")

FIELD = (51000, 66, 8)
# Eleven lines 1 m apart, walked to and fro.
LINE, ALONG = np.divmod(np.arange(11 * 40), 40)
X, Y = 1.0 * LINE, 0.25 * np.where(LINE % 2, 39 - ALONG, ALONG)
PLACED = {"x": X, "y": Y, "z": 1.0}
# Two hours either side of midnight.
WALKED = pd.Timestamp("2024-06-03 22:00:07") + pd.to_timedelta(31 * np.arange(len(X)), "s")
LOGGED = pd.date_range("2024-06-03 21:30", "2024-06-04 02:30", freq="47s")


def dipole(x, y, inclination=66):
    """The field, east, north and up, of a body 2 m under the middle of the survey."""
    moment = np.array([0, np.cos(np.radians(inclination)), -np.sin(np.radians(inclination))])
    offset = np.column_stack([x - 5, y - 5, np.full(len(x), 2.0)])
    distance = np.linalg.norm(offset, axis=1, keepdims=True)
    return 400 * (3 * (offset @ moment)[:, None] * offset / distance**2 - moment) / distance**3


ANOMALY = -dipole(X, Y)[:, 2]


def base_field(times):
    return 51_020 + 20 * np.sin((times - LOGGED[0]).total_seconds().to_numpy() / 5000)


def of_day(times):
    return (times - times.normalize()).total_seconds()


CLOCKS = {
    "date and time": lambda t: {"date": t.strftime("%Y-%m-%d"), "time": t.strftime("%X")},
    "day first": lambda t: {"Date": t.strftime("%d/%m/%Y"), "Time": t.strftime("%I:%M:%S %p")},
    "month first": lambda t: {"timestamp": t.strftime("%m/%d/%y %X.000")},
    "joined": lambda t: {"DATE": t.strftime("%Y%m%d"), "TIME": t.strftime("%H%M%S.0")},
    "first date kept": lambda t: {"date": "3-Jun-2024", "time": t.strftime("%X")},
    "another zone": lambda t: {"when": (t + pd.Timedelta("2h")).strftime("%FT%X+02:00")},
    "Unix": lambda t: {"time": (t - pd.Timestamp(0)).total_seconds() * 1000},
    "spreadsheet": lambda t: {"time": (t - pd.Timestamp("1899-12-30")) / pd.Timedelta("24h")},
    "time alone": lambda t: {"time": t.strftime("%X")},
    "seconds": lambda t: {"UTC_time": of_day(t)},
    "hours": lambda t: {"time": of_day(t) / 3600},
}
STAMPED = {"time": WALKED.strftime("%F %X")}
RAW = PLACED | {"tmi": ANOMALY + base_field(WALKED)}


@pytest.fixture
def read(tmp_path):
    def read(survey, base=None, field=FIELD, **options):
        pd.DataFrame(survey).to_csv(tmp_path / "a.csv", index=False)
        if base is not None:
            text = base if isinstance(base, str) else pd.DataFrame(base).to_csv(index=False)
            options["base_station"] = tmp_path / "base.csv"
            options["base_station"].write_text(text)
        return read_survey(tmp_path / "a.csv", field, **options)

    return read


def record(times=LOGGED):
    return pd.DataFrame({"time": times.strftime("%FT%XZ"), "nT": base_field(times)})


@pytest.mark.parametrize("name", CLOCKS)
def test_the_base_is_taken_off_through_midnight_however_times_are_written(read, name):
    survey, base = RAW | CLOCKS[name](WALKED), CLOCKS[name](LOGGED) | {"F": base_field(LOGGED)}
    for pair in (survey, base), (survey, record()), (RAW | {"utc": STAMPED["time"]}, base):
        assert_allclose(read(*pair).dobs, ANOMALY, atol=1e-3)


def test_rows_need_not_be_in_order_of_time(read):
    order = np.random.default_rng(0).permutation(len(X))
    survey = pd.DataFrame(RAW | CLOCKS["time alone"](WALKED)).iloc[order]
    assert_allclose(read(survey, record()[::-1]).dobs, ANOMALY[order], atol=1e-3)


def test_a_base_without_a_header_or_from_an_observatory(read):
    rows = list(zip(LOGGED, base_field(LOGGED), strict=True))
    bare = "".join(f"{time:%F %X} {value:.3f} 99\n" for time, value in rows)
    iaga = " Format    IAGA-2002    |\nDATE TIME DOY BOUH BOUD BOUZ BOUF   |\n" + "".join(
        f"{time:%F %X}.000 155 20800.1 -12.3 47000.2 {value:.3f}\n" for time, value in rows
    )
    for base in bare, iaga:
        assert_allclose(read(RAW | STAMPED, base).dobs, ANOMALY, atol=2e-3)


def test_either_file_may_have_lost_the_main_field_already(read):
    variation = record().assign(nT=base_field(LOGGED) - 51_020)
    assert_allclose(read(RAW | STAMPED, variation).dobs, ANOMALY + 20, atol=1e-3)
    residual = read(RAW | STAMPED | {"tmi": RAW["tmi"] - 51_000}, record()).dobs - ANOMALY
    assert np.ptp(residual) < 1e-3 and abs(residual[0]) < 50


def test_times_that_the_base_does_not_cover_are_counted_and_named(read):
    kept = LOGGED[(LOGGED < "2024-06-03 23:00") | (LOGGED > "2024-06-03 23:30")]
    message = r"Dropped 57 readings of 440 .* line 119: from 2024-06-03 23:00:34 to .* 23:29:30"
    with pytest.warns(MagModulusWarning, match=message):
        assert read(RAW | STAMPED, record(kept)).nD == 383
    with pytest.raises(ValueError, match=r"base\.csv: .* ran from 2024-06-04 07:30.*same clock"):
        read(RAW | STAMPED, record(LOGGED + pd.Timedelta("10h")))


def test_spikes_and_dropouts_at_the_base_are_passed_over(read):
    base = record()
    base.loc[[100, 200], "nT"] = 0, 51_300
    with pytest.warns(MagModulusWarning, match="2 readings .* line 102"):
        assert_allclose(read(RAW | STAMPED, base).dobs, ANOMALY, atol=2e-3)


def test_a_survey_without_dates_needs_one_if_the_base_ran_for_days(read):
    survey = RAW | CLOCKS["time alone"](WALKED)
    base = record(pd.date_range("2024-06-02", "2024-06-05", freq="2min"))
    with pytest.raises(ValueError, match="on several days"):
        read(survey, base)
    assert_allclose(read(survey, base, date="2024-06-03").dobs, ANOMALY, atol=0.01)


@pytest.mark.parametrize(
    ("survey", "base", "message"),
    [
        (RAW, record(), r"a\.csv: Found no column for the time"),
        (RAW | STAMPED, record()[:1], "two times or more"),
        (RAW | {"time": "8:0x"}, record(), "'8:0x' on line 2"),
        (RAW | {"time": "8:00", "date": "June"}, record(), "'June' on line 2"),
        (PLACED | STAMPED | {"1vd": ANOMALY}, record(), "corrects total-field readings"),
        (RAW | STAMPED, "time,F\n8:00,51000\n16:00,51001\n9:00,51002\n", "runs back on line 4"),
    ],
    ids=lambda value: "",
)
def test_what_a_base_station_cannot_correct_is_explained(read, survey, base, message):
    with pytest.raises(ValueError, match=message):
        read(survey, base)


@pytest.mark.parametrize(
    ("names", "scale", "columns"),
    [
        (["Bx", "By", "Bz"], 1, None),
        (["MagX (uT)", "MagY (uT)", "MagZ (uT)"], 1e3, None),
        (["X [nT]", "Y [nT]", "Z [nT]"], 1, None),
        (["a", "b", "c"], 1, {"bx": "a", "by": "b", "bz": "c"}),
    ],
)
def test_three_turning_axes_give_the_total_field(read, names, scale, columns):
    axes = Rotation.random(len(X), 0).apply([0, 0, 1]).T * RAW["tmi"] / scale
    survey = PLACED | STAMPED | dict(zip(names, axes, strict=True))
    assert_allclose(read(survey, record(), columns=columns).dobs, ANOMALY, atol=1e-3)


def test_three_axes_of_an_anomaly_are_not_a_total_field(read):
    with pytest.raises(ValueError, match=r"not the Earth's.*data=Bz"):
        read(PLACED | dict(zip(["Bx", "By", "Bz"], dipole(X, Y).T, strict=True)))


@pytest.mark.parametrize("inclination", [66, -50])
def test_the_sign_of_a_vertical_component(read, inclination):
    up, field = dipole(X, Y, inclination)[:, 2], (51000, inclination, 0)
    for table, kind in [
        ({"Bz": up}, None),
        ({"Bz": -up}, "bz_down"),
        ({"Bz_down": -up}, None),
        ({"Z down (nT)": -up}, None),
    ]:
        data = read(PLACED | table, field=field, kind=kind)
        assert data.survey.source_field.receiver_list[0].components == ["bz"]
        assert_allclose(data.dobs, up)
    with pytest.warns(MagModulusWarning, match="looks positive down.*--kind bz_down"):
        read(PLACED | {"Bz": -up}, field=field)
    assert_allclose(read(PLACED | {"Bz": -up}, field=field, kind="bz").dobs, -up)


@pytest.mark.parametrize("every", [2, 5, 10])
def test_positions_that_are_held_until_the_next_fix_are_interpolated(read, every):
    fix = np.arange(len(X)) // every * every
    data = read({"line": LINE, "x": X[fix], "y": Y[fix], "z": 1 + Y[fix] / 50, "tmi": ANOMALY})
    assert_allclose(data.survey.receiver_locations.T, [X, Y, 1 + Y / 50], atol=1e-9)


def test_repeats_at_a_station_and_sensors_above_each_other_stay_where_they_are(read):
    twice = np.repeat(np.arange(len(X)), 2)
    noise = np.random.default_rng(0).normal(0, 0.5, len(twice))
    for z, tmi in (1.0, ANOMALY[twice] + noise), (np.tile([1, 1.2], len(X)), np.arange(-9.0, 871)):
        data = read({"x": X[twice], "y": Y[twice], "z": z, "tmi": tmi})
        assert_array_equal(data.survey.receiver_locations.T[:2], [X[twice], Y[twice]])


def test_drifting_heights_are_told_from_hills_and_from_jitter(read):
    drift = 100 + np.sin(np.arange(len(X)) / 23) + np.arange(len(X)) / 200
    for height in None, 0.5:
        advice = f"drift by 3.* m between lines.*elevation= --sensor-height {height or 1}"
        with pytest.warns(MagModulusWarning, match=advice):
            read(PLACED | {"z": drift, "tmi": ANOMALY}, sensor_height=height)
    jitter = np.random.default_rng(0).normal(0, 0.3, len(X))
    for z in 0.6 * X, 2 * np.sin(X / 3) * np.cos(Y / 3) + 5, 100 + jitter:
        assert_allclose(read(PLACED | {"z": z, "tmi": ANOMALY}).survey.receiver_locations[:, 2], z)
