"""Every column and keyword of a run is used, harmless or named."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time, TimeDelta
from astropy.utils import iers

from tests.readers.dl3.files import Telescope, run_hdus, write, write_store
from tests.readers.dl3.peer import read

SMALL = Telescope(None, 0.15, per_decade=5)
PULSE = {"phase": (0.9, 0.1), "off_phase": (0.4, 0.8)}
EVENTS = len(run_hdus(psf=None)[0].data)
PHASES = np.random.default_rng(1).random(EVENTS)


def with_columns(table, **columns):
    new = fits.ColDefs([fits.Column(name, "D", array=x) for name, x in columns.items()])
    return fits.BinTableHDU.from_columns(table.columns + new, table.header)


def run(tmp_path, columns=None, response=None, keys=None, **header):
    events, gti = run_hdus(psf=None, **header)
    events = with_columns(events, **columns) if columns else events
    path = write(tmp_path / "run.fits", events, gti, *(response or SMALL.hdus()))
    return read(path, **keys or {})


def test_what_is_unknown_is_named_and_what_is_harmless_is_not(tmp_path):
    extra = fits.BinTableHDU.from_columns([fits.Column("X", "D", array=[1])], name="CLOUDS")
    columns = {"GAMMANESS": PHASES, "EVENT_TYPE": PHASES, "WEIGHT": np.ones(EVENTS)}
    found = run(tmp_path, columns, [*SMALL.hdus(), extra], TRANSMIS=0.8, N_TELS=2)
    named = [each.partition("not used: ")[2] for each in found.origin.notes if "not used" in each]
    assert named == ["EVENT_TYPE.", "TRANSMIS.", "CLOUDS."] and not found.warnings


def test_what_may_change_the_flux_is_warned_of(tmp_path):
    aeff, edisp = SMALL.hdus()
    aeff = with_columns(aeff, CORRECTION=[0.8])
    aeff.header["EV_CLASS"] = "hard"
    found = run(tmp_path, {"WEIGHT": PHASES}, [aeff, edisp], EV_CLASS="std")
    for word, warning in zip(("WEIGHT", "CORRECTION", "EV_CLASS"), found.warnings, strict=True):
        assert word in warning


@pytest.mark.parametrize("name", ["hess-dl3", "magic-crab-dl3"])
def test_published_runs_hold_nothing_unknown(reference, name):
    found = read(min((reference / name).glob("*_0*.fits*")))
    assert not any("DL3 files are not used" in each for each in found.origin.notes)


@pytest.mark.parametrize("empty", [0 * PHASES, np.nan * PHASES, PHASES * (PHASES < 0.5)])
def test_an_empty_column_of_phases_gives_way_to_a_filled_one(tmp_path, empty):
    right = run(tmp_path, {"PHASE": PHASES}, keys=PULSE)
    found = run(tmp_path, {"PHASE": empty, "PULSE_PHASE": PHASES}, keys=PULSE)
    assert np.array_equal([found.on, found.off], [right.on, right.off]) and not found.warnings
    assert any("those of PULSE_PHASE" in each for each in found.origin.notes)


@pytest.mark.parametrize(("shift", "warnings"), [(-1, 0), (0.3, 1)])
def test_two_columns_with_different_phases_are_pointed_out(tmp_path, shift, warnings):
    found = run(tmp_path, {"PHASE": PHASES, "PULSE_PHASE": PHASES + shift}, keys=PULSE)
    assert sum("different phases" in each for each in found.warnings) == warnings


@pytest.mark.parametrize(
    ("written", "scale", "seconds"),
    [
        ("TDB", "tdb", 0.003),
        ("TCB", "tcb", 0.003),
        ("TCG", "tcg", 1e-4),
        ("TT(TAI)", "tt", 1e-4),
        ("TDT", "tt", 1e-4),
        ("UT1", "ut1", 0.9),
    ],
)
def test_each_time_scale_gives_astropys_utc(tmp_path, written, scale, seconds):
    found = run(tmp_path, TIMESYS=written, MJDREFF=0.0)
    start = fits.getdata(tmp_path / "run.fits", "GTI")["START"][0]
    with iers.conf.set_temp("auto_download", False):
        moment = Time(51910, format="mjd", scale=scale) + TimeDelta(start, format="sec")
        if scale == "ut1":
            moment.delta_ut1_utc = -0.06  # in July 2010, by the IERS
        assert found.gti[0, 0] == pytest.approx(moment.utc.mjd, abs=seconds / 86400, rel=0)
    assert found.effective_time == pytest.approx(1080) and not found.warnings


def test_a_safe_range_outside_the_areas_header_is_named(tmp_path):
    telescope = Telescope(None, 0.15, per_decade=5, thresholds=(None, 50))
    aeff, edisp = telescope.hdus()
    edisp.header.update(LO_THRES=0.3, HI_THRES=50)
    listed = [{"OBS_ID": 1, "SAFE_ENERGY_LO": 0.3, "SAFE_ENERGY_HI": 50.0}]
    for found, place in (
        (run(tmp_path, response=[aeff, edisp]), "LO_THRES of EDISP"),
        (read(write_store(tmp_path / "store", [1], telescope, listed)), "SAFE_ENERGY_LO"),
    ):
        assert [x.startswith(place) for x in found.origin.notes if "not used" in x] == [True]
