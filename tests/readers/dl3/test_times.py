"""Headers whose times disagree with each other, with the GTIs or with the events."""

import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

import magic_unfold as mu
from magic_unfold.readers.dl3.run_times import without_pauses
from tests.readers.dl3.files import START, Telescope, run_hdus, write
from tests.readers.dl3.peer import read

RESPONSE = Telescope(None, 0.15, per_decade=5).hdus()
PAUSED, DAY = ((0, 300), (700, 1200)), 86400
BEGIN = START + 2000  # of the first run
MOMENT = Time("2021-03-01T22:00:00")


def run(tmp_path, taken=((0, 1200),), gti=(0, 1200), **header):
    """Read a run that took data at some times, 90% of them live, and whose GTI may say others."""
    events, table = run_hdus(psf=None, gti=taken, **header)
    table.data = table.data[:1]
    table.data[0] = tuple(BEGIN + np.array(gti or (0, 0)))
    return read(write(tmp_path / "run.fits", events, *[table][: bool(gti)], *RESPONSE))


@pytest.mark.parametrize(
    ("header", "said"),
    [
        ({}, None),
        ({"LIVETIME": None}, None),
        ({"ONTIME": None}, None),
        ({"DEADC": None}, None),
        ({"ONTIME": 1200}, None),
        ({"ONTIME": 1200, "LIVETIME": 1080}, "No events came for (399|400|401) s of the 1200 s"),
        ({"ONTIME": 1200, "DEADC": 0.6}, "LIVETIME is so short"),
        ({"ONTIME": None, "LIVETIME": None}, "No events came"),
    ],
)
def test_a_pause_is_found_in_the_events(tmp_path, header, said):
    found = run(tmp_path, PAUSED, **header)
    assert found.effective_time == pytest.approx(720, abs=1.5)
    assert (found.gti - found.gti[0, 0]) * DAY == pytest.approx(np.array(PAUSED), abs=1.5)
    assert (
        found.on.sum()
        == read(write(tmp_path / "a.fits", *run_hdus(psf=None, gti=PAUSED), *RESPONSE)).on.sum()
    )
    assert len(found.warnings) == bool(said)
    assert not said or re.search(said, found.warnings[0])


@pytest.mark.parametrize(
    ("keys", "live", "said"),
    [
        ({"gti": (0, 600), "ONTIME": None}, 540, "shorter than ONTIME"),
        ({"gti": (0, 600), "LIVETIME": 540}, 540, None),
        ({"ONTIME": 800, "LIVETIME": 720}, 720, "show no pause"),
        ({"LIVETIME": 1200}, 1200, "DEADC says 90%"),
        ({"LIVETIME": 0.3, "DEADC": None}, 0.3, "only 0% of the time is live"),
        ({"LIVETIME": None, "DEADC": 0.1}, 120, "only 10% of the time is live"),
        ({"LIVETIME": 840, "DEADC": 0.7}, 840, None),
        ({"DEADC": 1}, 1080, None),
        ({"DEADC": 1, "ONTIME": None}, 1080, None),
        ({"LIVETIME": 0, "ONTIME": 0}, 1080, None),
        ({"gti": None}, 1080, None),
        ({"gti": None, "TSTART": None, "TSTOP": None}, 1080, None),
    ],
)
def test_the_live_time_is_the_best_that_is_there(tmp_path, keys, live, said):
    found = run(tmp_path, **keys)
    assert found.effective_time == pytest.approx(live)
    assert [said in each for each in found.warnings] == ([True] if said else [])


def test_a_repeated_row_counts_once_but_a_shared_time_does_not(tmp_path):
    events, gti = run_hdus(psf=None)
    events.data["TIME"] = events.data["TIME"].round()
    once = read(write(tmp_path / "once.fits", events, gti, *RESPONSE))
    events.data = events.data[np.arange(len(events.data) * 3 // 2) % len(events.data)]
    again = read(write(tmp_path / "again.fits", events, gti, *RESPONSE))
    assert once.on.tolist() == again.on.tolist() == run(tmp_path).on.tolist()
    assert not once.warnings and "repeats events" in again.warnings[0]


def test_sparse_rounded_or_fading_events_make_no_pause():
    random, good = np.random.default_rng(1), np.array([[0, 500], [700, 1200.0]])
    lists = [random.uniform(0, 1000, n) for n in (0, 1, 5, 40, 150, 3000) for _ in range(30)]
    lists += [random.uniform(0, 1000, 10**5).round(), np.geomspace(0.01, 999, 3000)]
    for time in map(np.sort, lists):
        assert np.array_equal(without_pauses(good, time + 200 * (time >= 500)), good)


def test_a_real_run_that_ended_early_gets_the_rate_of_its_neighbour(reference):
    whole, short = (read(reference / "hess-dl3-extended" / f"*02028{n}*") for n in (2, 3))
    rates = [len(fits.getdata(x.origin.files[0], 1)) / x.effective_time for x in (whole, short)]
    assert rates[1] == pytest.approx(rates[0], rel=0.03)  # by its header it is 30% lower
    assert not whole.warnings and "No events came for 503 s" in short.warnings[0]


DATES = {"DATE-OBS": "2021-03-01", "TIME-OBS": "22:00:00", "DATE-END": "2021-03-01T22:20:00"}
IN_TT = {"DATE-OBS": MOMENT.tt.isot, "DATE-END": "2021-03-01T22:21:09"}
UNIX = {"MJDREFI": 40587, "TIMESYS": "UTC"}
SINCE_2003, IN_2003 = (MOMENT.mjd - 52706) * DAY, {"MJDREFI": 52706, "TIMESYS": "UTC"}
TODAY = {"MJDREFI": 59274, "TIMESYS": "UTC"}


@pytest.mark.parametrize(
    ("first", "clock", "late", "said"),
    [
        (MOMENT.unix, UNIX, 0, None),
        (MOMENT.unix, UNIX | DATES, 0, None),
        ((MOMENT - Time("1970-01-01")).sec, UNIX | DATES, 0, None),
        (SINCE_2003, IN_2003 | DATES, 0, None),
        (SINCE_2003 + 5, IN_2003 | DATES, 0, None),
        (SINCE_2003 + 5, IN_2003, 0, None),
        (0, TODAY | {"TIMEOFFS": 79200.0}, 0, None),
        (0, TODAY | {"TIMEOFFS": 79200.0, "TIMEZERO": 79200.0}, 0, None),
        (0, TODAY | {"TIMEZERI": 79199, "TIMEZERF": 1.0}, 0, None),
        (79269.184, TODAY | DATES | {"TIMESYS": "TT"}, 0, None),
        (79269.184, TODAY | IN_TT | {"TIMESYS": "TT"}, 0, None),
        (79200, TODAY | {"DATE-OBS": "01/03/21"}, 0, None),
        (79260, TODAY | DATES, 60, "60 s outside DATE-OBS"),
        (79200, TODAY | DATES | {"MJDREFI": 59273}, -DAY, "outside DATE-OBS"),
        (500, DATES | {"MJDREFI": None}, 0, "count from DATE-OBS"),
    ],
)
def test_clocks_are_read_as_they_were_meant(tmp_path, first, clock, late, said):
    hdus = run_hdus(psf=None, gti=np.array([[0, 1200]]) + first - BEGIN, MJDREFF=0.0, **clock)
    hdus[1].header.update({key: x for key, x in clock.items() if key.startswith("TIME")})
    found = read(write(tmp_path / "run.fits", *hdus, *RESPONSE))
    assert (found.gti[0, 0] - MOMENT.mjd) * DAY == pytest.approx(late, abs=0.01)
    assert [said in each for each in found.warnings] == ([True] if said else [])


@pytest.mark.parametrize(
    ("header", "angle"),
    [({"ALT_PNT": 70.0}, 20), ({"ALT_PNT": "high", "ZEN_PNT": 35.0}, 35), ({"ALT_PNT": 0}, None)],
)
def test_the_zenith_angle_is_kept_if_it_is_stated(tmp_path, header, angle):
    mu.save(run(tmp_path, **header), tmp_path / "run.root")
    assert mu.read(tmp_path / "run.root").origin.zenith_angle == angle


def test_two_offsets_of_one_clock_are_refused(tmp_path):
    with pytest.raises(mu.UnfoldError, match="TIMEZERO and TIMEOFFS"):
        run(tmp_path, TIMEZERO=5.0, TIMEOFFS=6.0)
