"""The response in bins of azimuth, and in rings of diffuse MC."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.readers.events.mc.views import Views
from magic_unfold.simulation.events import Generator
from magic_unfold.simulation.melibea_trees import write_mc
from magic_unfold.simulation.telescope import Telescope
from magic_unfold.simulation.wobble import FIRST_NIGHT, Scene, Wobble
from tests.readers.events.files import (
    assert_same,
    load_trees,
    read_card,
    read_runs,
    rows,
    write_trees,
)
from tests.readers.events.tracked import TELESCOPE, bright, flux_ratio, write_runs

PHI = "MMcEvt_1.fTelescopePhi", "MMcEvtBasic_1.fTelescopePhi"


def small_mc(path, offsets, telescope=TELESCOPE):
    generator = Generator(100_000, -1.8, (40, 5e4), (22, 38), 200)
    write_mc(path, telescope, generator, np.random.default_rng(1), offsets)
    return path


def test_azimuth_bins_give_the_true_flux_and_one_bin_is_warned_of(tmp_path, on_track):
    found = read_card(tmp_path, **on_track)
    assert flux_ratio(found) == pytest.approx(1, abs=0.05)
    (warning,) = found.warnings  # the runs use a sixth of the MC
    assert "an error of about 4%, beside 2.8% from the counts" in warning
    # Half of the area is left in the east, and three quarters on average.
    with pytest.warns(mu.UnfoldWarning, match=r"about 3\d% too low. Set azimuth_bins"):
        averaged = read_card(tmp_path, **on_track | {"azimuth_bins": 1})
    assert flux_ratio(averaged) == pytest.approx(2 / 3, abs=0.03)
    assert averaged.effective_time == found.effective_time


def test_one_bin_is_enough_for_an_even_area(tmp_path, on_track):
    mc = small_mc(tmp_path / "mc.root", (0.4, 0.4), Telescope(azimuth_loss=0))
    assert not read_card(tmp_path, **on_track | {"azimuth_bins": 1, "mc": mc}).warnings


def test_azimuths_that_cancel_in_the_total_are_warned_of_in_a_light_curve(tmp_path, on_track):
    """Half of the area is left in the east, and all in the west."""
    east, west = (Wobble(35, FIRST_NIGHT + days, 300) for days in (0.01, 0.208))
    keys = on_track | {"data": write_runs(tmp_path, Scene(bright), [east, west]), "azimuth_bins": 1}
    assert not read_card(tmp_path, **keys).warnings
    (warning,) = read_runs(tmp_path, **keys)[0].whole.warnings
    assert re.search(r"flux of run0(1.root is about 3\d% too low|2.root .* 3\d% too high)", warning)


def without_azimuths(tracked, path, low, high):
    trees = load_trees(tracked / "GA_mc.root")
    for name, phi in zip(("Events", "OriginalMC"), PHI, strict=True):
        azimuth = (173 - np.degrees(trees[name][phi])) % 360
        trees[name] = rows(trees[name], (azimuth < low) | (azimuth > high))
    return write_trees(path, trees)


def test_mc_that_is_uneven_in_azimuth(tmp_path, tracked, on_track):
    east = without_azimuths(tracked, tmp_path / "east.root", 150, 360)
    assert flux_ratio(read_card(tmp_path, **on_track | {"mc": east})) == pytest.approx(1, abs=0.05)
    west = without_azimuths(tracked, tmp_path / "west.root", 0, 270)
    with pytest.warns(mu.UnfoldWarning, match="For 100% of the time the azimuth is unknown or"):
        read_card(tmp_path, **on_track | {"mc": west})


def test_diffuse_mc_is_used_in_a_ring(tmp_path, tracked, on_track):
    point, diffuse = (
        read_card(tmp_path, **on_track | {"mc": tracked / name, "azimuth_bins": 4})
        for name in ("GA_mc.root", "diffuse.root")
    )
    # All of it would give 11% less area.
    assert flux_ratio(diffuse) == pytest.approx(flux_ratio(point), abs=0.05)
    assert "from 0.30 to 0.50 degrees" in diffuse.origin.notes[0]
    # The ring holds a quarter of the showers.
    assert diffuse.exposure_variance.sum() / point.exposure_variance.sum() == pytest.approx(
        4, rel=0.25
    )


def test_a_few_events_without_a_source_do_not_move_the_ring(tmp_path, tracked, on_track):
    trees = load_trees(tracked / "run01.root")
    for axis in "XY":
        trees["Events"][f"MSrcPosCam_1.f{axis}"][::500] = 0
    data = [write_trees(tmp_path / "run.root", trees), tracked / "run03.root"]
    keys = {"data": data, "mc": tracked / "diffuse.root", "off_from": "wobble-partner"}
    assert "from 0.30 to 0.50 degrees" in read_card(tmp_path, **on_track | keys).origin.notes[-1]


def test_runs_have_their_own_response_whatever_the_chunks(tmp_path, tracked, on_track):
    keys = on_track | {"mc": [tracked / "GA_mc.root", tracked / "diffuse.root"]}
    total = read_card(tmp_path, **keys)
    assert_same(total, read_card(tmp_path, {"chunk_size": 9001}, **keys))
    runs = [run.whole for run in read_runs(tmp_path, **keys)]
    assert_allclose(sum(run.exposure for run in runs), total.exposure, rtol=1e-9)


def test_rings_about_several_offsets_do_not_overlap():
    times = [np.full((2, 1), seconds) for seconds in (1.0, 3.0, 1.0, 1.0)]
    views = Views.of(np.array([0, 5]), times, np.array([0.38, 0.42, 0.57, 1.0]))
    assert_allclose(views.rings, [[0.33, 0.49], [0.49, 0.65], [0.9, 1.1]])
    assert_allclose(views.time[:, 0, 0], [4, 1, 1])


def test_mc_that_does_not_suit_the_offset(tmp_path, on_track):
    with pytest.warns(mu.UnfoldWarning, match="0.40 degrees .* in the data, and 0.70 in the MC"):
        read_card(tmp_path, **on_track | {"mc": small_mc(tmp_path / "mc.root", (0.7, 0.7))})
    with pytest.raises(mu.UnfoldError, match=r"no shower from 0\.30 to 0\.50 degrees"):
        read_card(tmp_path, **on_track | {"mc": small_mc(tmp_path / "mc.root", (0.6, 1.0))})
    trees = load_trees(tmp_path / "mc.root")
    del trees["OriginalMC"]
    with pytest.raises(mu.UnfoldError, match=r"bare\.root: is diffuse MC, but"):
        read_card(tmp_path, **on_track | {"mc": write_trees(tmp_path / "bare.root", trees)})


def test_azimuth_bins_need_azimuths(tmp_path, keys):
    with pytest.raises(mu.UnfoldError, match=r"unknown branch .*fAz"):
        read_card(tmp_path, **keys, azimuth_bins=12)
