"""The interval of the likelihood's points where the prior holds the spectrum back."""

import numpy as np
import pytest

import magic_unfold as mu
from tests.toys import Toy, bin_means

EDGES = np.geomspace(120, 12_000, 11)
CUT_OFF = Toy(lambda e: 5e-11 * (e / 1000) ** -2.1 * np.exp(-((e / 3000) ** 2)), 6, zenith=30)


def log_lengths(spectrum):
    """Return how far the interval reaches down and up, in errors of the logarithm."""
    ends = np.log([spectrum.flux / spectrum.flux_low, spectrum.flux_high / spectrum.flux])
    return ends * spectrum.flux / np.sqrt(spectrum.covariance.diagonal())


def test_it_is_one_error_long_where_the_prior_does_not_pull():
    toy = Toy(lambda e: 3e-11 * (e / 1000) ** -2.6, 20)
    np.testing.assert_allclose(
        log_lengths(mu.unfold(toy.expected(), true_edges=EDGES)), 1, atol=0.01
    )


def test_it_grows_towards_the_truth_at_a_sharp_cut_off():
    edges = EDGES[:9]
    spectrum = mu.unfold(CUT_OFF.expected(), true_edges=edges)
    down, up = log_lengths(spectrum)
    shoulder = edges.searchsorted(2500) - 1  # which the prior rounds off
    assert spectrum.flux[shoulder] < bin_means(CUT_OFF.dnde, edges)[shoulder]
    assert 1.1 < up[shoulder] < 1.5
    np.testing.assert_allclose(np.minimum(down, up), 1)


@pytest.mark.slow
def test_it_covers_at_a_sharp_cut_off():
    truth, scored = bin_means(CUT_OFF.dnde, EDGES), CUT_OFF.significance(EDGES) >= 2
    spectra = [mu.unfold(CUT_OFF.draw(seed), true_edges=EDGES) for seed in range(200)]
    covered = np.mean([(s.flux_low <= truth) & (truth <= s.flux_high) for s in spectra], axis=0)
    assert 0.58 < covered[scored].min() < covered[scored].max() < 0.85
