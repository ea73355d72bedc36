"""The runs of a melibea observation as its parts."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.observation.sums import add_up
from magic_unfold.simulation.events import Generator
from magic_unfold.simulation.melibea_trees import write_mc
from magic_unfold.simulation.telescope import Telescope
from magic_unfold.simulation.wobble import FIRST_NIGHT, Scene, Wobble
from tests.readers.events.files import assert_same, load_trees, read_card, rows, write_trees
from tests.readers.events.tracked import background, write_runs

PARTNER = {"off_from": "wobble-partner"}
PULSAR = {"phase": [0.95, 0.05], "off_phase": [0.2, 0.8], "azimuth_bins": 1}


@pytest.mark.parametrize("keys", [PARTNER, PULSAR])
def test_the_runs_add_up_to_the_whole(tmp_path, on_track, keys):
    whole = read_card(tmp_path, **on_track | keys)
    summed = add_up(whole.runs)
    assert [run.name for run in whole.runs] == [f"run0{n}.root" for n in range(1, 9)]
    for name in ("on", "off", "alpha", "exposure", "effective_time", "gti"):
        assert_allclose(getattr(summed, name), getattr(whole, name), rtol=1e-9)
    assert_allclose(summed.theta2.background, whole.theta2.background)
    assert_allclose(summed.sky.background, whole.sky.background, rtol=1e-5)


def test_a_run_is_what_it_would_be_alone(tmp_path, tracked, on_track):
    alone = read_card(tmp_path, **on_track | {"data": tracked / "run03.root"})
    run = read_card(tmp_path, **on_track).runs[2]
    assert not alone.parts
    assert_array_equal([run.on, run.off], [alone.on, alone.off])
    assert_allclose(run.zenith.area, alone.zenith.area)
    assert_array_equal(run.zenith.edges, alone.zenith.edges)


def test_the_partners_background_follows_each_runs_rate(tmp_path, tracked, on_track):
    """Two runs have one pointing and one length, and the second loses half of its events."""
    trees = load_trees(tracked / "run05.root")
    trees["Events"] = rows(trees["Events"], slice(None, None, 2))
    data = [tracked / "run0[137].root", write_trees(tmp_path / "cloudy.root", trees)]
    clear, _, cloudy, _ = read_card(tmp_path, **on_track | PARTNER | {"data": data}).runs
    assert cloudy.effective_time == pytest.approx(clear.effective_time, rel=0.01)
    assert background(cloudy) / background(clear) == pytest.approx(0.5, abs=0.1)


def test_subruns_are_one_run(tmp_path, tracked, on_track):
    for number, name in enumerate(("05000007.001", "05000007.002", "05000008.001"), 1):
        shutil.copy(tracked / f"run0{number}.root", tmp_path / f"20141209_{name}_Q_Crab.root")
    runs = read_card(tmp_path, **on_track | {"data": tmp_path / "2014*.root"}).runs
    assert [run.name for run in runs] == ["run 5000007", "run 5000008"]
    assert_allclose([run.effective_time for run in runs], [720, 360], rtol=0.01)


@pytest.mark.slow
def test_the_whole_stays_when_it_is_restricted_or_saved(tmp_path, on_track):
    whole = read_card(tmp_path, **on_track)
    kept = read_card(tmp_path, **on_track, est_range=[300, 1e4], instrument="MAGIC-II")
    mu.save(whole, tmp_path / "filled.root")
    for other in (kept, mu.read(tmp_path / "filled.root")):
        assert_same(whole, other)
        assert_array_equal(other.zenith.area, whole.zenith.area)
        assert len(other.runs) == 8
    assert {(run.instrument, run.usable.sum()) for run in kept.runs} == {("MAGIC-II", 6)}
    assert not read_card(tmp_path, {"stack": True}, **on_track).parts


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, PARTNER])
def test_a_flare_at_a_large_zenith_angle_does_not_tilt_the_spectrum(tmp_path, keys):
    telescope, rng = Telescope(azimuth_loss=0), np.random.default_rng(0)
    for zenith in ((48, 53), (6, 11)):
        generator = Generator(300_000, -1.8, (30, 5e4), zenith, 250)
        write_mc(tmp_path / f"mc{zenith[0]}.root", telescope, generator, rng, (0.4, 0.4))
    sky = Scene(
        lambda energy: 4e-10 * (energy / 1000) ** -2.5,
        relative_flux=lambda mjd: 1.8 if mjd < FIRST_NIGHT else 0.2,
    )
    starts = FIRST_NIGHT + np.array([-0.048, -0.044, 0.105, 0.109])
    runs = [Wobble(35 + 180 * (n % 2), start, 300) for n, start in enumerate(starts)]
    card = {"format": "melibea", "mc": "mc*.root", "theta2": 0.02, "hadronness": 0.3}
    card |= {"est_edges": {"min": 70, "max": 10_000, "bins": 10}, "zenith_edges": [6, 11, 48, 53]}
    data = write_runs(tmp_path, sky, runs, telescope=telescope)
    found = read_card(tmp_path, **card | keys, data=data)
    fit, steady = (mu.forward(found, "power-law", e0=1000, variable=x) for x in (None, False))
    assert_allclose(fit.levels, [1.8, 1.8, 0.2, 0.2], rtol=0.1, atol=0.03)  # 3 sigma
    assert fit.values["a"] == pytest.approx(-2.5, abs=2.5 * fit.errors["a"])
    assert fit.values["f0"] == pytest.approx(4e-10, rel=0.08)
    assert steady.values["a"] > -2.5 + 5 * steady.errors["a"]
