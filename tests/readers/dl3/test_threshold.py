"""The threshold of a response that states none, and a signal below any threshold."""

import numpy as np
import pytest
from scipy.stats import norm

import magic_unfold as mu
from magic_unfold.cli.main import main
from tests.readers.dl3 import files
from tests.readers.dl3.files import Telescope, run_hdus, write, write_run

NO_THRESHOLD = Telescope(None, 0.1, thresholds=(None, None))


def first_usable(observation):
    return observation.est_edges[observation.usable.argmax()]


def response(growth=0.0, bias=lambda energy: 1 + 0 * energy):
    """Return the toy response, with an area that grows as a power above 0.2 TeV, and a bias."""
    aeff, edisp = NO_THRESHOLD.hdus()
    energy = np.sqrt(aeff.data["ENERG_LO"][0] * aeff.data["ENERG_HI"][0])
    aeff.data["EFFAREA"] *= np.maximum(energy / 0.2, 1) ** growth
    migra = NO_THRESHOLD.migra[:, None]
    below = norm.cdf(np.log(migra / bias(energy)) / files.RESOLUTION)
    edisp.data["MATRIX"][:] = np.diff(below, axis=0) / np.diff(migra, axis=0)
    return aeff, edisp


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        # E^−1.6 / (1 + (150 GeV / E)³) peaks at 143 GeV, and has half of that at 58 GeV.
        ({}, 63.1),
        ({"growth": 0.6}, 63.1),  # a tenth of the largest area comes only at 2 TeV
        ({"growth": 0.6, "bias": lambda energy: 1 + 0.018 / energy}, 199.5),  # 10% at 180 GeV
        ({"growth": 0.6, "bias": lambda energy: 1.2 + 0 * energy}, 63.1),
        ({"bias": lambda energy: 1 + 0.018 / energy}, 79.4),  # a tenth of the area at 72 GeV
    ],
)
def test_our_threshold_follows_the_rate_and_the_bias(tmp_path, keys, start):
    found = mu.read(write(tmp_path / "run.fits", *run_hdus(psf=None), *response(**keys)))
    assert first_usable(found) == pytest.approx(start, rel=1e-3)
    assert any("as LO_THRES gives none" in each for each in found.origin.notes)


def test_a_threshold_at_the_start_of_the_axis_is_none(tmp_path):
    found = mu.read(write_run(tmp_path / "run.fits", Telescope(thresholds=(0.01, 100.0))))
    assert first_usable(found) == pytest.approx(63.1, rel=1e-3)


def test_ctaos_northern_array_starts_near_30_gev(tmp_path, reference):
    events = write(tmp_path / "run.fits", *run_hdus(psf=None))
    found = mu.read([events, *(reference / "ctao-prod5").glob("*.fits.gz")])
    assert first_usable(found) == pytest.approx(31.6, rel=1e-2) and not found.warnings


def test_the_integral_flux_starts_at_the_peak_of_the_rate_if_the_area_keeps_growing(tmp_path):
    found = mu.read(write(tmp_path / "run.fits", *run_hdus(psf=None), *response(0.6)))
    assert 125 < mu.integral_flux(found, spectrum=-2.5).energy_range[0] < 160


def test_our_threshold_leaves_room_for_the_regions(tmp_path):
    telescope = Telescope(None, lambda e: np.where(e < 0.16, 0.5, 0.1), thresholds=(None, None))
    found = mu.read(write_run(tmp_path / "run.fits", telescope))
    assert first_usable(found) == pytest.approx(158.5, rel=1e-3)
    assert any("too wide for so many OFF" in each for each in found.origin.notes)


def soft_source(path, telescope):
    """Write a run whose source has 100 events, all at 45 GeV."""
    events, gti = run_hdus(psf=None, flux=0)
    events.data["RA"][:100], events.data["DEC"][:100] = files.SOURCE
    events.data["ENERGY"][:100] = 0.045
    return write(path, events, gti, *telescope.hdus())


def about_excess(sentences):
    return [each for each in sentences if "sigma lies below the threshold" in each]


@pytest.mark.parametrize(("stated", "remedy"), [(None, "est_range"), (0.3, "rules these bins out")])
def test_a_source_that_lies_below_the_threshold_is_warned_of(tmp_path, stated, remedy):
    path = soft_source(tmp_path / "run.fits", Telescope(None, 0.1, thresholds=(stated, None)))
    # Li and Ma for 100 events over none, at an alpha of 1/3: √(200 ln 4) = 16.7 sigma.
    for found in (mu.read(path), mu.light_curve(path, spectrum=-3)):
        (warning,) = about_excess(found.warnings)
        assert "at 39.8 to" in warning and remedy in warning
    assert stated or "16." in warning


def test_a_binned_source_below_the_threshold_is_warned_of(tmp_path):
    mu.save(mu.read(soft_source(tmp_path / "run.fits", NO_THRESHOLD)), tmp_path / "a.pha")
    assert about_excess(mu.read(tmp_path / "a.pha").warnings)


def test_the_excess_of_a_detected_source_below_its_threshold_is_a_note(tmp_path):
    found = mu.read(write_run(tmp_path / "run.fits", Telescope(thresholds=(0.3, 50))))
    assert about_excess(found.origin.notes) and not found.warnings


@pytest.mark.slow
def test_a_range_of_the_users_overrides_our_threshold_by_every_route(tmp_path):
    path, wanted = soft_source(tmp_path / "run.fits", NO_THRESHOLD), (39, 1000)
    right = mu.read(path)
    on = right.on[(right.est_edges[:-1] > 39) & (right.est_edges[1:] < 1001)].sum()
    assert on >= 100 > right.on[right.usable].sum()
    table = '[[observation]]\nformat = "dl3"\nfiles = "run.fits"\n'
    (card := tmp_path / "card.toml").write_text(f"{table}est_range = [39, 1000]\n")
    mu.save(mu.read(path), filled := tmp_path / "filled.root")
    out = tmp_path / "out"
    main(["run", str(path), "--est-range", "39", "1000", "-o", str(out), "--no-plots"])
    for found in (
        mu.read(card),
        mu.load(out).observation,
        mu.compare(mu.read(filled), est_range=wanted).observation,
    ):
        assert found.on[found.usable].sum() == on and not about_excess(found.warnings)
    curve = mu.light_curve(path, energy_range=wanted, spectrum=-4, est_range=wanted)
    assert curve.significance[0] > 5 and not about_excess(curve.warnings)
