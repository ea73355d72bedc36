from datetime import date, datetime

import numpy as np
import pytest
from astropy.time import Time, TimeDelta
from astropy.utils import iers

from magic_unfold import UnfoldError
from magic_unfold.core import times


@pytest.mark.parametrize(
    "noon",
    [51544.5, "51544.5", "2000-01-01T12:00", "2000-01-01 13:00+01:00", datetime(2000, 1, 1, 12)],
)
def test_every_spelling_of_a_time(noon):
    assert times.as_mjd(noon, "t") == 51544.5
    assert times.as_mjd(date(2000, 1, 1), "t") == 51544


@pytest.mark.parametrize(
    "given",
    [5e4, [], [2004, 2005], [2453343.5, None], ["20041204", None], [53001, 53000], ["May", None],
     [53000, 53001, 53002], [[53000, 53001], 53002], [True, None], [np.nan, 53000], "53000"],
)  # fmt: skip
def test_what_is_no_interval_is_refused(given):
    with pytest.raises(UnfoldError, match="time_range"):
        times.as_intervals(given, "time_range")


def test_intervals_are_sorted_and_merged():
    given = [[53005, None], [53001, 53003], ["2003-12-27", 53002]]
    assert times.as_intervals(given, "t").tolist() == [[53000, 53003], [53005, np.inf]]
    assert times.as_intervals(Time([53000, 53001], format="mjd"), "t") == pytest.approx(
        np.array([[53000, 53001]]), abs=1e-10
    )


def test_interval_algebra_agrees_with_sets_of_days():
    rng = np.random.default_rng(1)

    def days(intervals):
        return {day for start, stop in intervals for day in range(int(start), int(stop))}

    for _ in range(100):
        raw = [np.sort(rng.integers(0, 30, (rng.integers(4), 2))).astype(float) for _ in range(2)]
        a, b = map(times.union, raw)
        assert days(times.union(a, b)) == days(raw[0]) | days(raw[1])
        assert days(times.intersection(a, b)) == days(a) & days(b)
        assert days(times.difference(a, b)) == days(a) - days(b)
        assert set(np.flatnonzero(times.contains(a, np.arange(30)))) == days(a)
        assert times.duration(a) == 86400 * len(days(raw[0]))


@pytest.mark.parametrize("scale", ["TT", "utc", "TAI"])
def test_mission_time_agrees_with_astropy(scale):
    seconds, reference = np.array([0, 1.2e8, 4e8, 6e8]), 51910.00074287037
    with iers.conf.set_temp("auto_download", False):
        start = Time(reference, format="mjd", scale=scale.lower())
        right = (start + TimeDelta(seconds, format="sec")).utc.mjd
    mjd = times.mission_to_mjd(seconds, reference, scale)
    assert np.abs(mjd - right).max() * 86400 < 1e-4
    assert times.mjd_to_mission(mjd, reference, scale) == pytest.approx(seconds, abs=1e-4)
    assert times.mjd_to_mission([-np.inf, np.inf], reference, scale).tolist() == [-np.inf, np.inf]


def test_unknown_time_scale_is_refused():
    with pytest.raises(UnfoldError, match="LOCAL"):
        times.mission_to_mjd(0, 51910, "LOCAL")


@pytest.mark.parametrize(
    "day",
    ["2006-07-29", "2006/07/29", "2006-7-29", "2006_07_29", "2006.07.29", "2006-Jul-29",
     "29 July 2006", "Jul 29, 2006"],
)  # fmt: skip
def test_dates_as_people_type_them(day):
    assert times.as_mjd(day, "t") == 53945
    for clock in (" 21:36 UTC", "T21:36:00Z", ", 21:36 (UT)", "  23:36+02:00", "_21:36:00.0"):
        assert times.as_mjd(day + clock, "t") == pytest.approx(53945.9, abs=1e-9)
    assert times.as_mjd(f"{day} 6:00", "t") == 53945.25


@pytest.mark.parametrize("text", ["MJD 53945.91", "mjd53945.91", "MJD=53945.91", "53945.91 MJD"])
def test_an_mjd_may_be_called_one(text):
    assert times.as_mjd(text, "t") == 53945.91


@pytest.mark.parametrize(
    "text",
    ["07/08/2006", "06-07-29", "2006-07", "2006-13-01", "2006-07-29 21:50 CEST", "53_945", "MJD",
     "2006-07-29 9:50 PM", "2006-07-29 21:50 TT", "JD 53945.91", "2006/07/29 25:00"],
)  # fmt: skip
def test_dates_that_could_mean_something_else_are_refused(text):
    with pytest.raises(UnfoldError, match="year first"):
        times.as_mjd(text, "t")
