"""Coverage, limits, resolution, MC errors and systematics."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.simulation.telescope import crab
from magic_unfold.unfolding.methods import METHODS
from tests.benchmarks import coverage
from tests.toys import EDGES, Toy

INNER = EDGES[1:-1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["likelihood", "likelihood-smooth"])
def test_intervals_cover(method):
    cases = list(coverage.held_out_cases().values())[::3]
    mean, _, _, failed = np.mean([coverage.measure(method, 40, case) for case in cases], axis=0)
    assert 0.66 < mean < 0.78  # 0.76, and twice the noise of so few toys
    assert failed == 0


@pytest.mark.slow
def test_limits_cover_and_background_is_not_detected():
    assert coverage.limits(40, coverage.limit_cases(0.015)[1])[:, 0].mean() >= 0.93
    empty = coverage.limits(40, coverage.limit_cases(0.0)[1])
    assert empty[:, 1].mean() < 0.04
    assert not empty[:, 2].any()


@pytest.mark.parametrize("method", METHODS)
def test_fitting_through_the_resolution_agrees_with_the_forward_fit(method):
    observation = Toy(hours=40).draw(1)
    arguments = {"est_range": (50, 12_000), "e0": 1000}
    spectrum = mu.unfold(observation, method, est_range=arguments["est_range"])
    forward, points = mu.forward(observation, **arguments), mu.fit_points(spectrum, e0=1000)
    for name, value in forward.values.items():
        assert abs(points.values[name] - value) < 0.6 * forward.errors[name]
        # The points leave out what the bins beyond their ends know, so they can only know less.
        assert 0.97 < points.errors[name] / forward.errors[name] < 1.25
    assert mu.compare_model(spectrum, crab).probability > 0.01
    assert mu.compare_model(spectrum, lambda energy: 1.1 * crab(energy)).probability < 1e-4


@pytest.mark.parametrize("method", ["likelihood", "bertero"])
def test_resolution_is_the_response_to_a_changed_true_bin(method):
    changed = Toy(lambda e: crab(e) * (1 + 0.02 * ((e > EDGES[4]) & (e < EDGES[5]))))
    before = mu.unfold(Toy().expected(), method, EDGES, (50, 12_000))
    after = mu.unfold(changed.expected(), method, EDGES, (50, 12_000), before.strength)
    predicted = before.resolution[:, 4] * 0.02 * crab(before.energy[4])
    assert_allclose((after.flux - before.flux) / before.flux, predicted / before.flux, atol=1e-3)


def test_the_papers_fit_is_generalised_least_squares():
    spectrum = mu.unfold(Toy(hours=50).draw(1), "schmelling", INNER)
    fit = mu.fit_points(spectrum, "power-law", 1000, resolution=False, fixed={"a": -2.0})
    shape, inverse = 1e6 / (INNER[1:] * INNER[:-1]), np.linalg.inv(spectrum.covariance)
    assert fit.values["f0"] == pytest.approx(
        shape @ inverse @ spectrum.flux / (shape @ inverse @ shape), rel=1e-3, abs=0
    )
    assert (fit.rank, fit.ndf) == (8, 7)


def noisy_responses(toy, count):
    """Yield exposures from MCs of a few thousand events, and their expected variance."""
    weight = toy.exposure.sum(axis=0).max() / 150
    rng = np.random.default_rng(0)
    for _ in range(count):
        yield {
            "exposure": rng.poisson(toy.exposure / weight) * weight,
            "exposure_variance": toy.exposure * weight,
        }


@pytest.mark.slow
@pytest.mark.parametrize("method", ["likelihood", "tikhonov", "bertero", "correction-factors"])
def test_mc_errors_equal_the_scatter_over_mcs(method):
    toy, edges = Toy(hours=20), INNER[1:]
    responses = list(noisy_responses(toy, 80))
    arguments = (method, edges, (250, 12_000))
    exact = mu.unfold(toy.expected(exposure_variance=responses[0]["exposure_variance"]), *arguments)
    fluxes = [
        mu.unfold(toy.expected(**each), *arguments, exact.strength).flux for each in responses
    ]
    assert_allclose(np.std(fluxes, axis=0), np.sqrt(exact.mc_covariance.diagonal()), rtol=0.3)


def test_mc_errors_of_the_forward_fit():
    toy = Toy(hours=20)
    fits = [
        mu.forward(toy.expected(**each), e0=1000, est_range=(150, 2e4), mc_errors=True)
        for each in noisy_responses(toy, 80)
    ]
    scatter = np.std([list(fit.values.values()) for fit in fits], axis=0)
    assert_allclose(scatter, np.sqrt(fits[0].mc_covariance.diagonal()), rtol=0.25)
    assert fits[0].errors["a"] ** 2 == pytest.approx(
        fits[0].minuit.errors["a"] ** 2 + fits[0].mc_covariance[1, 1]
    )


@pytest.mark.parametrize("method", ["likelihood", "bertero"])
def test_a_shared_mc_does_not_average_down(method):
    def relative_error(*errors):
        toys = Toy(hours=10), Toy(hours=10.01)
        parts = [
            t.expected(exposure_variance=(t.exposure * e) ** 2)
            for t, e in zip(toys, errors, strict=True)
        ]
        spectrum = mu.unfold(mu.combine(parts), method, INNER)
        return np.sqrt(spectrum.mc_covariance.diagonal()) / spectrum.flux

    assert_allclose(relative_error(0.1, 0.1), np.sqrt(2) * relative_error(0.1, 0.1005), rtol=0.02)


def test_a_few_mc_events_are_warned_of(toy):
    variance = np.where(np.arange(24)[:, None] == 8, 9 * toy.exposure**2, 0)
    with pytest.warns(mu.UnfoldWarning, match="MC events drive the measured bins from 500 to 667"):
        mu.unfold(toy.expected(exposure_variance=variance))


def test_a_few_mc_events_do_not_matter_where_hardly_a_gamma_ray_is_expected():
    toy = Toy(hours=2)
    last = np.flatnonzero(toy.signal > 1)[-1]
    variance = np.where(np.arange(24)[:, None] == last, 9 * toy.exposure**2, 0)
    assert toy.signal[last] < 2
    assert not mu.unfold(toy.expected(exposure_variance=variance)).warnings


def test_systematics_of_a_power_law_in_closed_form():
    toy = Toy(lambda e: 3e-11 * (e / 1000) ** -2.6, hours=50)
    sizes = {"energy_scale": 0.15, "area": 0.1, "background": 0.01}
    factors = {"energy_scale": np.array([0.85, 1.15]) ** 1.6, "area": 1 / np.array([0.9, 1.1])}
    fit = mu.forward(toy.expected(), "power-law", 1000, systematics=sizes)
    spectra = [
        mu.unfold(toy.expected(), m, INNER, systematics=sizes) for m in ("likelihood", "schmelling")
    ]
    for name, factor in factors.items():
        assert_allclose(1 + fit.systematics[name][:, 0] / fit.values["f0"], factor, rtol=2e-3)
        for spectrum in spectra:
            assert_allclose(
                1 + spectrum.systematics[name] / spectrum.flux, np.tile(factor, (8, 1)).T, rtol=0.02
            )
    less, more = spectra[0].systematics["background"][:, 0]
    assert less > 0 > more
