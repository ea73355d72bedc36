"""Points before absorption, for a power law absorbed by another."""

import numpy as np
import pytest

import magic_unfold as mu
from tests.pinned.ideal import Ideal, power_law
from tests.toys import bin_means

IDEAL = Ideal()
ERROR = 0.05 * IDEAL.signal()
RTOL = 5e-3  # the attenuation is taken at the centres of the fine bins, which costs 0.1% of a flux


def attenuation(energy):
    return (energy / 50) ** -0.5


def observed(energy):
    return power_law(energy) * attenuation(energy)


FACTOR = bin_means(power_law, IDEAL.edges) / bin_means(observed, IDEAL.edges)


@pytest.fixture(scope="module")
def spectrum():
    energy = np.geomspace(50, 20_000, 200)
    return mu.unfold(
        IDEAL.excess(
            IDEAL.signal(observed),
            (ERROR / FACTOR) ** 2,
            exposure_variance=(0.1 * IDEAL.exposure) ** 2,
        ),
        true_edges=IDEAL.edges,
        attenuation=(energy, attenuation(energy)),
        systematics={"area": 0.1},
    )


def test_the_intrinsic_flux_is_the_source(spectrum):
    np.testing.assert_allclose(spectrum.intrinsic.flux, bin_means(power_law, IDEAL.edges), RTOL)


@pytest.mark.parametrize("name", ["covariance", "mc_covariance"])
def test_a_covariance_grows_by_both_bins_factors(spectrum, name):
    expected = getattr(spectrum, name) * np.outer(FACTOR, FACTOR)
    np.testing.assert_allclose(getattr(spectrum.intrinsic, name), expected, rtol=RTOL)


def test_the_intrinsic_limit_is_that_of_the_source_seen_without_absorption(spectrum):
    expected = (IDEAL.signal() + 1.96 * ERROR) * IDEAL.flux_per_event
    np.testing.assert_allclose(spectrum.intrinsic.upper_limit, expected, rtol=RTOL)


def test_intervals_and_systematics_grow_with_the_flux(spectrum):
    intrinsic = spectrum.intrinsic
    np.testing.assert_allclose(intrinsic.flux_low, spectrum.flux_low * FACTOR, rtol=RTOL)
    np.testing.assert_allclose(intrinsic.flux_high, spectrum.flux_high * FACTOR, rtol=RTOL)
    np.testing.assert_allclose(
        intrinsic.systematics["area"], spectrum.systematics["area"] * FACTOR, rtol=RTOL
    )


def test_the_intrinsic_resolution_is_the_same_in_relative_terms(spectrum):
    observed, intrinsic = (
        each.resolution * np.outer(1 / each.flux, each.flux)
        for each in (spectrum, spectrum.intrinsic)
    )
    np.testing.assert_allclose(intrinsic, observed, atol=1e-6)


def test_a_wrong_model_is_as_wrong_before_absorption_as_after(spectrum):
    """It is 10% high in ten bins, with errors of 5% and the MC's of 10% in each fine bin."""
    fine = (bin_means(observed, IDEAL.true_edges) * np.diff(IDEAL.true_edges)).reshape(10, -1)
    of_mc = 0.1 * np.linalg.norm(fine, axis=1) / fine.sum(axis=1)
    expected = (0.1**2 / (0.05**2 + of_mc**2)).sum()
    for points, dnde in [(spectrum, observed), (spectrum.intrinsic, power_law)]:
        comparison = mu.compare_model(points, lambda energy, dnde=dnde: 1.1 * dnde(energy))
        assert comparison.chi2 == pytest.approx(expected, rel=0.05)
