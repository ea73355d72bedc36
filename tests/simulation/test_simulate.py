import json

import numpy as np
import pytest
import uproot

import magic_unfold as mu
from magic_unfold.simulation.telescope import Telescope


def test_the_telescope_is_magic_like():
    telescope, energy, rng = Telescope(), np.geomspace(20, 1000, 500), np.random.default_rng(0)
    thresholds = [energy[(telescope.area(energy, z) * energy**-2.6).argmax()] for z in (0, 45)]
    assert thresholds[0] == pytest.approx(60, rel=0.02)
    assert thresholds[1] > 2 * thresholds[0]
    assert telescope.area(5000, 0) == pytest.approx(1e5, rel=0.05)
    for true, width, bias in ((60, 0.25, 0.15), (3000, 0.15, 0)):
        logs = np.log(telescope.estimate(np.full(50_000, true), np.zeros(50_000), rng) / true)
        low, middle, high = np.quantile(logs, [0.16, 0.5, 0.84])
        assert ((high - low) / 2, middle) == pytest.approx((width, bias), abs=0.015)
        assert (np.abs(logs - middle) > 4 * width).mean() > 0.005


def test_files_are_ttrees_and_seeded(tmp_path):
    read = [
        mu.read(mu.simulate(tmp_path, hours=0.5, showers=100_000, seed=seed)) for seed in (1, 1, 2)
    ]
    assert set(uproot.open(tmp_path / "mc.root").classnames().values()) == {"TTree"}
    assert np.array_equal(read[0].on, read[1].on)
    assert not np.array_equal(read[0].on, read[2].on)


def test_a_users_files_are_not_overwritten(tmp_path):
    (tmp_path / "data.root").write_text("precious")
    with pytest.raises(mu.UnfoldError, match="not from a simulation"):
        mu.simulate(tmp_path, hours=0.1, showers=1000)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize("given", [{"seed": np.int64(3)}, {"seed": 3, "mc_slope": "-1.6"}])
def test_any_number_that_passes_the_checks_can_be_used(tmp_path, given):
    mu.simulate(tmp_path, hours=0.01, showers=1000, **given)
    assert json.loads((tmp_path / "truth.json").read_text())["seed"] == 3


def test_the_wobble_layout_comes_with_a_card_that_suits_it(tmp_path):
    found = mu.read(mu.simulate(tmp_path, hours=0.1, showers=300_000, layout="wobble"))
    assert found.effective_time == pytest.approx(360, rel=2e-3)
    assert "wobble partners of 4 pointings" in found.origin.notes[0]
    assert (tmp_path / "diffuse.root").exists()
