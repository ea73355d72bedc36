"""The profile's searches stop early where they can. That must not show in what they find."""

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.likelihood import profile
from magic_unfold.simulation.telescope import Telescope, crab
from tests.toys import EDGES, Toy

TOYS = {
    # With so poor a resolution, the neighbours' spill-over decides many significances.
    "spill-over": Toy(lambda e: crab(e) * np.exp(-e / 800), 20, Telescope(resolution=0.3)),
    "few counts": Toy(hours=0.1),
    "no source": Toy(lambda e: 0 * e, hours=1),
    "energy scale": Toy(hours=300),
}


def found(observation, nuisance):
    spectrum = mu.unfold(observation, true_edges=EDGES, nuisance=nuisance)
    return spectrum.significance, spectrum.upper_limit, spectrum.flux_high


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("toy", TOYS)
def test_searches_that_go_all_the_way_find_the_same(toy, seed, monkeypatch):
    observation = TOYS[toy].draw(seed)
    nuisance = {"energy_scale": 0.1} if toy == "energy scale" else None
    significance, limit, high = found(observation, nuisance)
    monkeypatch.setattr(profile, "_TOLERANCE", 1e-4)
    monkeypatch.setattr(profile, "_CLOSE", 0.01)
    monkeypatch.setattr(profile, "_as_a_guide", lambda _: 1e-4)
    monkeypatch.setattr(profile, "_above", lambda *_: 1e-4)
    exact = found(observation, nuisance)
    # The searches' tolerance is one of −2 ln L, which is the significance squared.
    np.testing.assert_allclose(significance**2, exact[0] ** 2, atol=0.03, rtol=0.01)
    np.testing.assert_allclose(limit, exact[1], rtol=0.02)
    np.testing.assert_allclose(high, exact[2], rtol=0.03)


def test_a_weak_bin_ends_between_the_limits_at_68_and_95_percent():
    toy, clipped = TOYS["spill-over"], set()
    edges = np.geomspace(40, 5000, 15)  # further up, a limit has the floor of an empty bin
    for seed in range(4):
        spectrum, one_sigma = (
            mu.unfold(toy.draw(seed), true_edges=edges, confidence=level)
            for level in (0.95, 0.6827)
        )
        free = spectrum.flux * np.exp(np.sqrt(spectrum.covariance.diagonal()) / spectrum.flux)
        wanted = np.maximum(free.clip(one_sigma.upper_limit, spectrum.upper_limit), spectrum.flux)
        weak = spectrum.significance < 1
        np.testing.assert_allclose(spectrum.flux_high[weak], wanted[weak], rtol=0.02)
        clipped |= set(np.sign(wanted - free)[weak])
    assert clipped >= {0, 1}
