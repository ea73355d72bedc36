"""Which times, and which runs, go into each bin of a light curve."""

from dataclasses import replace
from datetime import timedelta

import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time, TimeDelta
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.core import times
from magic_unfold.observation.time_bins import TimeBins, nights
from tests.readers.dl3.test_archives import part
from tests.studies.timed import START, Runs, at

HOUR = 1 / 24


def hours(*pairs):
    return START + np.array(pairs) * HOUR


@pytest.mark.parametrize("dusk", range(0, 24, 3))
def test_a_night_is_whole_at_any_longitude(dusk):
    gti = hours((0, 1), (1.1, 2), (10, 11), (24, 25), (33, 34), (72, 73)) + dusk * HOUR
    assert_allclose(nights(gti), hours((0, 11), (24, 34), (72, 73)) + dusk * HOUR, rtol=1e-14)


def test_sites_around_the_globe_do_not_make_one_endless_night():
    gti = hours(*((24 * day + a, 24 * day + a + 7) for day in range(3) for a in (0, 8)))
    assert_allclose(nights(gti), hours((0, 15), (24, 39), (48, 63)), rtol=1e-14)


def test_bins_of_days_take_whole_nights():
    gti = hours((2, 4), (24, 28), (49, 50), (71, 75))  # later nights start earlier
    assert_allclose(TimeBins.of("1 d").over(gti), gti, rtol=1e-14)
    assert_allclose(TimeBins.of("2 d").over(gti), hours((2, 28), (49, 75)), rtol=1e-14)


@pytest.mark.parametrize(
    "by", ["30 min", "0.5h", 1800 * u.s, timedelta(minutes=30), TimeDelta(30 * u.min)]
)
def test_a_duration_starts_anew_each_night(by):
    bins = TimeBins.of(by).over(hours((0, 1), (24.2, 24.9)))
    expected = hours((0, 0.5), (0.5, 1), (24.2, 24.7), (24.7, 24.9))
    assert_allclose(bins[bins[:, 1] > bins[:, 0]], expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("gti", "expected"),
    [
        ([(0, 2.1)], [(0, 1), (1, 2.1)]),
        ([(0, 2.3)], [(0, 1), (1, 2), (2, 2.3)]),
        ([(0, 1.05), (1.06, 1.1)], [(0, 1.1)]),  # with a pause
        ([(0, 1.05), (1.95, 3)], [(0, 1.05), (1.95, 3)]),  # each goes to its own run
        ([(0, 1.05), (1.5, 2)], [(0, 1), (1, 2)]),  # the bin has enough
        ([(0, 0.1), (1.4, 1.5), (2.95, 3.1)], [(0, 0.1), (1.4, 1.5), (2.95, 3.1)]),  # short runs
    ],
)
def test_a_sliver_of_a_run_joins_its_neighbour(gti, expected):
    gti = hours(*gti)
    held = (times.intersection(gti, each[None]) for each in TimeBins.of("1 h").over(gti))
    found = [(each.min(), each.max()) for each in held if len(each)]
    assert_allclose(found, hours(*expected), rtol=1e-14)


@pytest.mark.parametrize(
    "by",
    [
        [(58000, 58001), ("2017-09-05", 58003)],
        ["58000,58001", "2017-09-05,58003"],
        Time([[58000, 58001], [58001, 58003]], format="mjd"),
        [Time([58000, 58001], format="mjd"), Time([58001, 58003], format="mjd")],
    ],
)
def test_pairs_that_touch_stay_apart(by):
    assert TimeBins.of(by).intervals.tolist() == [[58000, 58001], [58001, 58003]]


def test_pairs_may_leave_gaps_and_have_open_ends(three):
    pairs = [(START + 2 * HOUR, None), (50_000, 50_001), (None, 50_000), hours(0, 1)]
    curve = mu.light_curve(three, pairs, spectrum=-2.6)
    assert_allclose(np.c_[curve.time_min, curve.time_max], hours((0, 1), (2, 3)), rtol=1e-14)
    assert "left out: number 2, 3." in curve.warnings[-1]


@pytest.mark.parametrize("by", [["2017-09-04", 58001], Time([58000, 58001], format="mjd")])
def test_edges_may_be_dates(by):
    assert TimeBins.of(by).intervals.tolist() == [[58000, 58001]]


@pytest.mark.parametrize(
    ("by", "said"),
    [
        ("nigth", "Did you mean 'night'"),
        (5, "with its unit"),
        ("5", "with its unit"),
        ("5 TeV", "by is '5 TeV'"),
        ("0 min", "positive"),
        ([58001, 58000], "each later"),
        ([58000], "two edges"),
        ([2017, 2018], "no time of an observation"),
        ([(58000, 58001), (58000.5, 58002)], "overlap before MJD 58001"),
        ([(58001, 58000)], "start before it stops"),
        ([(58000, 58001), 58002], "a start and a stop"),
        (TimeDelta([1, 2] * u.min), "one duration"),
        (TimeDelta(-1 * u.min), "positive"),
        ("1 ms", "time bins"),
        ([59000, 59001], "span MJD 58000.00000"),
    ],
)
def test_bad_bins_are_refused(three, by, said):
    with pytest.raises(mu.UnfoldError, match=said):
        mu.light_curve(three, by, spectrum=-2.6)


@pytest.fixture(scope="module")
def three():
    runs = Runs([3600] * 3).draw(np.random.default_rng(1))
    return [at(run, *hours(n, n + 1), "ABC"[n]) for n, run in enumerate(runs)]


def test_binned_runs_that_are_cut_or_left_out_are_named(three):
    with pytest.warns(mu.UnfoldWarning):
        curve = mu.light_curve(three, hours(-1, 0.9, 2.2), spectrum=-2.6)
    assert_allclose(np.c_[curve.time_min, curve.time_max], hours((0, 1), (1, 2)), rtol=1e-14)
    cut, left_out = curve.warnings
    assert "most of it: A." in cut and "half of one: C." in left_out
    with pytest.raises(mu.UnfoldError, match=r"A, B, C\. .*give the event files"):
        mu.light_curve(three, "5 min")


def test_binned_runs_between_the_edges_raise_no_doubt(three):
    curve = mu.light_curve(three[::-1], "2 h", spectrum=-2.6)
    assert curve.effective_time.tolist() == [7200, 3600] and not curve.warnings


def test_a_run_without_times_is_refused_by_name(three):
    with pytest.raises(mu.UnfoldError, match="none in B"):
        mu.light_curve([three[0], replace(three[1], gti=None)])


def test_the_event_classes_of_a_run_are_one_bin(tmp_path):
    whole = mu.light_curve(part(tmp_path / "whole.fits", slice(None), 1), "run", spectrum=-2.5)
    classes = [part(tmp_path / f"{n}.fits", slice(n, None, 2), 0.5) for n in (0, 1)]
    both = mu.light_curve(classes, "run", spectrum=-2.5, workers=1)
    assert_allclose([both.effective_time, both.on], [whole.effective_time, whole.on])
    assert_allclose(both.flux, whole.flux, rtol=0.02)
    assert both.warnings == whole.warnings


def test_runs_at_one_time_are_said_to_overlap(three):
    curve = mu.light_curve([three[0], at(three[1], *hours(0.5, 1.5))], spectrum=-2.6)
    assert len(curve.flux) == 2 and "overlap" in curve.warnings[0]
