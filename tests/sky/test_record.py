import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.observation.phases import PhaseCounts, count_phases
from magic_unfold.observation.selection import rebin, restrict
from magic_unfold.observation.sky_record import PIXELS, PSF_RADII
from magic_unfold.sky.filling import count_in_camera, count_on_sky, count_psf
from magic_unfold.sky.geometry import offsets, position_of, share_inside
from tests.sky.fields import Source, observe, with_phases

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


@pytest.mark.parametrize("centre", [(83.6, 22.0), (0.1, -59.0), (40.0, 89.5)])
def test_offsets_are_astropys(centre):
    far = SkyCoord(*centre, unit="deg").directional_offset_by(70 * u.deg, 1.2 * u.deg)
    offset = complex(offsets(far.ra.deg, far.dec.deg, centre))
    assert offset == pytest.approx(np.degrees(np.tan(1.2 * u.deg).value) * 1j ** (1 - 70 / 90))
    assert SkyCoord(*position_of(offset, centre), unit="deg").separation(far).deg < 1e-8
    assert offsets(centre[0] + 180, -centre[1], centre) == 180


def test_the_share_of_a_ring_in_a_circle():
    assert_allclose(share_inside(np.array([1.0, 3.0]), 1.0, 1.0), [1 / 3, 0])
    assert_allclose(share_inside(np.array([0.5, 2.0]), 1.0, 0.0), [1, 0])


def test_the_map_holds_the_source_and_no_more():
    sky = observe(Source(3000, 0.12 - 0.06j), background=300).sky
    excess, near = sky.counts - sky.background, abs(PIXELS) < 0.45
    assert PIXELS.flat[excess.argmax()] == pytest.approx(0.12 - 0.06j)
    assert excess[near].sum() == pytest.approx(3000, abs=300)


def test_an_excluded_source_stays_out_of_the_maps_background():
    events = np.full(500, 181.0), np.zeros(500), np.zeros(500, int), np.array([0.1])
    plain = count_on_sky(*events, (180, 0), (180.5, 0))
    clean = count_on_sky(*events, (180, 0), (180.5, 0), exclude=[((181, 0), 0.2)])
    assert plain.background[20, 20] > 0 == clean.background.max()


def test_the_regions_hold_the_off_events_through_selection_and_stacking():
    whole = observe(Source(300), runs=4)
    assert len(whole.sky.regions.places) == 6
    for each in (whole, restrict(whole, (300, 3000)), rebin(whole, [100, 1000, 3000])):
        for total in (each, mu.combine(each.runs, stack=True)):
            assert_allclose(total.sky.regions.counts.sum(axis=0), total.off, atol=1)
            assert_allclose(total.sky.regions.expected.sum(axis=0), total.off, atol=1)
            assert_array_equal(total.sky.counts, whole.sky.counts)
            assert total.sky.psf.shape == (len(total.usable), len(PSF_RADII))


@pytest.mark.parametrize(("zenith", "azimuth"), [(30, 180), (35, 100), (50, 320)])
def test_the_camera_is_turned_onto_the_sky(zenith, azimuth):
    """An event 0.3 degrees east and 0.6 north of the source is put into MARS's camera."""
    import erfa

    latitude, z0, a0 = np.radians([28.7618, zenith, azimuth])
    hour, dec = erfa.ae2hd(a0, np.pi / 2 - z0, latitude)
    event = SkyCoord(-hour, dec, unit="rad").spherical_offsets_by(0.3 * u.deg, 0.6 * u.deg)
    a, height = erfa.hd2ae(-event.ra.rad, event.dec.rad, latitude)
    x = -np.cos(height) * np.sin(a - a0)
    y = np.cos(z0) * np.cos(height) * np.cos(a - a0) - np.sin(z0) * np.sin(height)
    direction = np.array([np.degrees(x) + 1j * np.degrees(y)])
    horizontal = np.array([zenith]), np.array([azimuth])
    sky = count_in_camera(direction, 0 * direction, np.array([0]), np.array([0.1]), 0, horizontal)
    assert PIXELS.flat[sky.counts.argmax()] == pytest.approx(0.3 + 0.6j)


def test_each_event_in_the_camera_has_its_own_off_positions():
    source = 0.4 * np.exp(1j * np.linspace(0, 6, 50))
    sky = count_in_camera(-source, source, np.zeros(50, int), np.array([0.01]), 3)
    regions = sky.regions
    assert regions.counts[regions.places[:, 2] == 180].sum() == regions.counts.sum() == 50
    assert not sky.is_north_up


def test_the_psf_of_mc_events_is_cumulative():
    psf = count_psf(np.array([0.015, 0.095, 0.095, 2.0]) ** 2, np.array([0, 0, 1, 1]), 2)
    assert psf[:, [0, 1, 2, 9, 10, -1]].tolist() == [[0, 0, 1, 1, 2, 2], [0, 0, 0, 0, 1, 1]]


def test_the_records_are_saved(tmp_path):
    counts = count_phases(np.array([0.01, 1.01, -0.01]), np.array([0, 0, 2]), 3)
    phases = PhaseCounts(counts, np.array([[0, 0.1]]), np.zeros((0, 2)))
    whole = mu.combine(with_phases(run, phases) for run in observe(Source(300)).runs)
    mu.save(whole, tmp_path / "saved.root")
    loaded = mu.read(tmp_path / "saved.root")
    assert loaded.phase_counts.counts[[0, 2], [0, -1]].tolist() == [4, 2]
    for ours, theirs in zip((whole, *whole.runs), (loaded, *loaded.runs), strict=True):
        assert theirs.sky.centre == (180, 0)
        assert_array_equal(theirs.sky.background, ours.sky.background)
        assert_array_equal(theirs.sky.psf, ours.sky.psf)
        assert_array_equal(theirs.sky.regions.totals, ours.sky.regions.totals)


def test_narrow_wedges_count_a_part_of_each_ring():
    """Far from the pointing, a wedge is a strip: here 0.1 degrees to either side."""
    events = np.zeros(0), np.zeros(0), np.zeros(0, int), np.array([0.1])
    sky = count_on_sky(*events, (180, 0), (185, 0), wedge=0.02)
    share = np.arcsin((0.2 / (PSF_RADII[1:] + PSF_RADII[:-1])).clip(max=1)) * 2 / np.pi
    assert_allclose(sky.counted, share, atol=0.04)
