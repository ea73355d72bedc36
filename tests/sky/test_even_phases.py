"""Alpha and the exposure of a pulsar whose phases are uneven, and the check `phases`."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits

import magic_unfold as mu
from magic_unfold.observation.field_phases import IN_FIELD
from tests.readers.dl3 import files
from tests.readers.dl3.files import Telescope, run_hdus, write
from tests.readers.dl3.test_pulsar import FLUX

TELESCOPE = Telescope("king", per_decade=8)
RANGES = {"phase": (0, 0.3), "off_phase": (0.35, 1), "workers": 1}
BAND = (200, 20000)

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


@cache
def response():
    return TELESCOPE.hdus()


def written(path, period, pulsed=0, nebula=10, background=20_000, number=1, change=None):
    """Write 1200 s on a pulsar whose photons come evenly at the phases 0 to 0.3.

    `pulsed` is its mean flux. `change` turns the seconds and the true phases into those written.
    """
    steady, gti = run_hdus(number, psf="king", flux=nebula, background=background)
    pulse = run_hdus(number, psf="king", flux=pulsed / 0.3, background=0, seed=(number, 2))[0]
    events = np.concatenate([np.array(each.data) for each in (steady, pulse)])
    seconds = events["TIME"] - gti.data["START"][0]
    phase = seconds / period % 1
    kept = (np.arange(len(events)) < len(steady.data)) | (phase < 0.3)
    phase = change(seconds, phase) if change else phase
    columns = [
        fits.Column(x.name, x.format, x.unit, array=events[x.name][kept]) for x in steady.columns
    ]
    columns.append(fits.Column("PHASE", "D", array=phase[kept]))
    return write(path, fits.BinTableHDU.from_columns(columns, steady.header), gti, *response())


def flux_of(observation):
    found = mu.integral_flux(observation, BAND, files.INDEX)
    return found.flux / FLUX, (found.flux_high - found.flux_low) / 2 / FLUX


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """A nebula, folded with 900 s: the signal's range has 540 s, and the background's 585 s."""
    return written(tmp_path_factory.mktemp("slow") / "run.fits", 900)


def test_alpha_is_the_ratio_of_the_times_and_its_error_is_counted(slow):
    run = mu.read(slow, **RANGES)
    counted = run.phase_counts._field.kinds[IN_FIELD]
    raw_off = mu.read(slow, phase=RANGES["off_phase"], workers=1).on[run.usable].sum()
    background = (run.alpha * run.off)[run.usable].sum()
    assert background / raw_off == pytest.approx(540 / 585, rel=0.05)
    relative = (run.alpha**2 * run.off)[run.usable].sum() / background**2
    assert relative == pytest.approx(1 / raw_off + 1 / counted[0] + 1 / counted[1], rel=0.05)
    assert abs(run.significance) < 2.5 and any("equivalent" in x for x in run.origin.notes)


@pytest.mark.slow
def test_the_check_fails_also_in_a_saved_file(slow, tmp_path):
    mu.save(mu.read(slow, **RANGES), tmp_path / "filled.root")
    for given, keys in ((slow, RANGES), (tmp_path / "filled.root", {"workers": 1})):
        result = mu.run(given, **keys)
        assert not result.detected and result.checks["phases"] < 1e-20
        assert "the phases are uneven" in result.failed_checks["phases"]


@pytest.mark.parametrize(("off_phase", "truth"), [((0.35, 1), 10), (None, 10 + 0.3 * 10)])
def test_a_slow_pulsar_has_its_mean_flux(tmp_path, off_phase, truth):
    run = mu.read(written(tmp_path / "a.fits", 900, 10), phase=(0, 0.3), off_phase=off_phase)
    assert flux_of(run)[0] == pytest.approx(truth, rel=0.08)


def test_the_tail_of_a_bright_slow_pulsar_is_no_background(tmp_path):
    run = mu.read(written(tmp_path / "a.fits", 900, 100, 0, background=5000), **RANGES)
    assert flux_of(run)[0] == pytest.approx(100, rel=0.06)


def test_a_bright_fast_pulsar_keeps_the_ratio_of_the_widths(tmp_path):
    run = mu.read(written(tmp_path / "a.fits", 0.0337, 100, 0, background=1000), **RANGES)
    assert run.alpha == pytest.approx(0.3 / 0.65, rel=1e-12) and not run.warnings


@pytest.mark.parametrize("placeholder", [0, -1])
def test_a_time_without_phases_is_left_out(tmp_path, placeholder):
    def change(seconds, phase):
        return np.where(seconds < 900, phase, placeholder)

    path = written(tmp_path / "a.fits", 0.0337, 10, change=change)
    run = mu.read(path, **RANGES)
    assert (
        run.alpha == pytest.approx(0.3 / 0.65) and "share of the exposure, 25%" in run.warnings[0]
    )
    assert flux_of(run)[0] == pytest.approx(10, rel=0.08)
    curve = mu.light_curve(path, "200 s", BAND, files.INDEX, **RANGES)
    assert curve.flux / FLUX == pytest.approx([10] * 5, rel=0.25)
    assert "Check that the events have phases" in " ".join(curve.warnings)


def test_rounded_phases_are_no_placeholders(tmp_path):
    path = written(tmp_path / "a.fits", 0.0337, change=lambda _, phase: np.floor(phase * 20) / 20)
    assert not mu.read(path, **RANGES).warnings


def test_the_pieces_of_an_even_run_may_be_uneven(tmp_path):
    path = written(tmp_path / "a.fits", 40, nebula=30)
    assert not mu.read(path, **RANGES).warnings
    curve = mu.light_curve(path, "50 s", BAND, files.INDEX, **RANGES)
    assert len(curve.flux) == 24 and 0.6 < np.sqrt(np.mean(curve.significance**2)) < 1.4


def test_a_small_unevenness_adds_up_over_runs(tmp_path):
    keys = {"nebula": 1, "background": 600, "change": lambda _, phase: phase**1.12}
    paths = [written(tmp_path / f"{n}.fits", 0.0337, number=n, **keys) for n in range(1, 11)]
    total = mu.read(paths, **RANGES)
    assert all(run.alpha[0] != pytest.approx(0.3 / 0.65) for run in total.runs)


def test_a_run_within_one_range_is_refused(tmp_path):
    with pytest.raises(mu.UnfoldError, match=r"no run is left.*period is longer"):
        mu.read(written(tmp_path / "a.fits", 86_400, background=1000), **RANGES)
