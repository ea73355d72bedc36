import warnings

import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.stats import norm, poisson

import magic_unfold as mu
from magic_unfold.simulation.telescope import crab
from magic_unfold.studies.quoted_fit import CURVED
from tests.toys import Toy, integral

EXPOSURE = 1e9  # m² s


def counting(on, off, alpha=0.25, **arguments):
    """Return the flux of a counting experiment, and the factor that takes it to events."""
    edges = np.geomspace(300, 3000, 21)
    observation = mu.Observation.from_counts(
        [on], [off], alpha, [[EXPOSURE] * 20], edges[::20], edges
    )
    return mu.integral_flux(observation, spectrum=-2.6, **arguments), EXPOSURE * 1e4


@pytest.mark.parametrize(
    ("on", "off"), [(3, 20), (5, 20), (7, 24), (14, 20), (230, 1000), (330, 1000)]
)
def test_a_counting_experiment_equals_gammapys(gammapy, on, off):
    from gammapy.stats import WStatCountsStatistic

    (flux, events), theirs = counting(on, off), WStatCountsStatistic(on, off, 0.25)
    assert flux.flux * events == pytest.approx(on - off / 4, abs=0.02)
    assert flux.significance == pytest.approx(theirs.sqrt_ts, abs=0.07)
    assert flux.is_limit == (theirs.sqrt_ts < 2)
    assert flux.upper_limit * events == pytest.approx(theirs.compute_upper_limit(1.96), rel=0.1)
    if on > off / 4:
        assert flux.upper_limit * events == pytest.approx(theirs.compute_upper_limit(1.96), 3e-3)
        assert (flux.flux_high - flux.flux) * events == pytest.approx(theirs.compute_errp(), 0.01)
        assert (flux.flux - flux.flux_low) * events == pytest.approx(theirs.compute_errn(), 0.1)


def test_no_events_allow_three_and_a_deep_deficit_still_gives_a_limit():
    flux, events = counting(0, 0)
    assert flux.upper_limit * events == pytest.approx(-np.log(0.05))
    deep, typical = (counting(on, 4000)[0] for on in (880, 1000))
    assert deep.flux < 0
    right = (1.96 - 1.5) / 1.96  # a deficit counts for 1.5 sigma at most
    assert deep.upper_limit / typical.upper_limit == pytest.approx(right, rel=0.1)


def test_limits_cover_exactly_without_a_background():
    counts = np.arange(14)
    limits = np.array(
        [flux.upper_limit * events for flux, events in (counting(n, 0) for n in counts)]
    )
    coverage = [1 - poisson.pmf(counts[limits < s], s).sum() for s in np.linspace(0, 12, 500)]
    assert 0.9499 < min(coverage) < 0.955


def test_an_uncertain_efficiency_is_rolkes_model():
    def profile(signal):
        def cost(p):
            counts = poisson.logpmf([30, 80], [p[0] * signal + p[1] / 4, p[1]]).sum()
            return -2 * (counts + norm.logpdf(p[0], 1, 0.3))

        return minimize(cost, [1, 80], method="Nelder-Mead", tol=1e-7).fun

    right = brentq(lambda signal: profile(signal) - profile(10) - 3.841, 10, 100)
    flux, events = counting(30, 80, nuisance={"area": 0.3})
    assert flux.upper_limit * events == pytest.approx(right, rel=0.01)
    assert "with an uncertainty of area" in flux.convention
    assert "index -2.6" in repr(flux)


def test_the_flux_is_over_true_energy_with_the_fitted_spectrum(toy, tmp_path):
    with warnings.catch_warnings(action="error"):
        flux = mu.integral_flux(toy.expected(), (300, "5 TeV"))
    assert flux.flux == pytest.approx(integral(crab, 300, 5000) / 1e3, rel=2e-3, abs=0)
    assert flux.flux / flux.crab_flux == pytest.approx(1, rel=2e-3)
    assert flux.spectrum == "the fitted log-parabola"
    mu.save(flux, tmp_path / "flux.json")
    assert repr(mu.load(tmp_path / "flux.json")) == repr(flux)


@pytest.mark.slow
def test_the_interval_covers_from_the_threshold_on():
    dnde = lambda e: 1e-11 * (e / 1000) ** -2.3  # noqa: E731
    toy, truth = Toy(dnde, 2), integral(dnde, 60, 50_000) / 1e3
    found = [mu.integral_flux(toy.draw(seed), (60, None)) for seed in range(100)]
    pulls = [2 * (each.flux - truth) / (each.flux_high - each.flux_low) for each in found]
    assert abs(np.mean(pulls)) < 0.3
    assert np.std(pulls) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "runs"), [(0.0, 1), (0.1, 1), (0.03, 12)])
def test_few_counts_are_unbiased_and_limits_cover(level, runs):
    toy = Toy(lambda e: level * 3e-11 * (e / 1000) ** -2.6, hours=0.1)
    truth = integral(toy.dnde, 280, 50_000) / 1e3
    found = [
        mu.integral_flux(mu.combine(toy.draw([seed, n]) for n in range(runs)), (280, None), -2.6)
        for seed in range(600 // min(runs, 4))
    ]
    fluxes = np.array([each.flux for each in found])
    assert abs(fluxes.mean() - truth) < 0.2 * fluxes.std()
    assert np.mean([each.upper_limit >= truth for each in found]) >= 0.95
    assert np.median([each.upper_limit for each in found]) < truth + 3.2 * fluxes.std()


def test_the_default_shape_takes_a_prior_at_the_users_e0():
    observation = Toy(lambda e: 2e-12 * (e / 3000) ** -2.4).expected()
    result = mu.compare(observation, methods=[], e0=3000, priors={"f0": (2e-12, 1e-13)})
    assert result.integral_flux.index == pytest.approx(-2.4, abs=0.01)


def bumpy(energy):
    return crab(energy) * (1 + 2 * np.exp(-0.5 * (np.log10(energy / 250) / 0.15) ** 2))


@pytest.mark.parametrize(
    ("dnde", "settings", "why"),
    [
        (bumpy, {}, "does not describe"),
        (crab, {"model": "power-law"}, "does not describe"),
        (crab, {"model": "power-law", "fit_range": (2000, 20_000)}, "does not describe"),
        (crab, {"limits": {"b": (-0.1, 0)}}, "is not valid"),
    ],
)
def test_a_poor_fit_leaves_the_shape_to_the_unfolding(dnde, settings, why):
    flux = mu.compare(Toy(dnde, 30).expected(), above=100, methods=[], **settings).integral_flux
    assert flux.spectrum == "the unfolded spectrum"
    assert any(why in each and "from the unfolding" in each for each in flux.warnings)
    assert flux.flux == pytest.approx(integral(dnde, 100, 50_000) / 1e3, rel=0.01, abs=0)


@pytest.mark.slow
def test_the_interval_covers_with_the_shape_of_the_unfolding():
    toy, truth = Toy(bumpy, 10), integral(bumpy, 80, 50_000) / 1e3
    found = [mu.integral_flux(toy.draw(seed), (80, None)) for seed in range(80)]
    pulls = [2 * (each.flux - truth) / (each.flux_high - each.flux_low) for each in found]
    assert {each.spectrum for each in found} == {"the unfolded spectrum"}
    assert abs(np.mean(pulls)) < 0.4
    assert np.std(pulls) == pytest.approx(0.9, abs=0.25)


@pytest.mark.parametrize("low", [60, 300, 2000])
def test_a_shape_from_the_same_counts_gives_the_error_of_the_fits_own_integral(low):
    observation = Toy(lambda e: 1e-11 * (e / 1000) ** -2.3, 5).expected()
    fit, flux = mu.forward(observation, "power-law"), mu.integral_flux(observation, (low, None))
    held = mu.integral_flux(observation, (low, None), fit)
    # Where the range leaves counts out, the fit knows more than the flux may use.
    own, of_fit = held.flux_high - held.flux, fit.integral_flux(*flux.energy_range).error
    if low == 60:
        assert flux.flux_high - flux.flux == pytest.approx(of_fit, rel=0.02, abs=0)
        assert of_fit > 1.2 * own
    assert own <= flux.flux_high - flux.flux < np.hypot(own, of_fit)


@pytest.mark.parametrize("spectrum", [None, -2.3])
def test_systematics_of_the_flux(spectrum, tmp_path):
    toy = Toy(lambda e: 1e-11 * (e / 1000) ** -2.3)
    sizes = {"area": 0.1, "energy_scale": 0.15, "background": 0.01}
    flux = mu.integral_flux(toy.expected(), (300, None), spectrum, systematics=sizes)
    shifts = {name: 1 + each / flux.flux for name, each in flux.systematics.items()}
    np.testing.assert_allclose(shifts["area"], [1 / 0.9, 1 / 1.1], rtol=2e-3)
    np.testing.assert_allclose(shifts["energy_scale"], np.array([0.85, 1.15]) ** 1.3, rtol=5e-3)
    share = toy.background[6:].sum() / toy.signal[6:].sum()
    assert 0.002 * share < shifts["background"][0] - 1 < 0.02 * share
    mu.save(flux, tmp_path / "flux.json")
    assert mu.load(tmp_path / "flux.json").systematics["area"][0] == flux.systematics["area"][0]


def test_a_limit_that_does_not_exist_is_saved_as_that(tmp_path):
    flux = mu.integral_flux(Toy(hours=0.1).draw(0), nuisance={"area": 0.45}, confidence=0.99)
    mu.save(flux, tmp_path / "flux.json")
    assert flux.upper_limit == mu.load(tmp_path / "flux.json").upper_limit == np.inf


def test_no_source_assumes_the_typical_index():
    flux = mu.integral_flux(Toy(lambda e: 0 * e).draw(1), (300, None))
    assert (flux.is_limit, flux.index, flux.warnings) == (True, -2.6, ())


def test_a_range_far_below_the_threshold_is_warned_of(toy):
    with pytest.warns(mu.UnfoldWarning, match="below the threshold"):
        mu.integral_flux(toy.draw(1), (10, None), -2.6)


def test_a_range_that_lies_mostly_beyond_the_data_is_warned_of(toy):
    # The data end at 50 TeV. Of E⁻² above E, the share E / 50 TeV lies beyond.
    assert not mu.integral_flux(toy.draw(1), ("22 TeV", "100 PeV"), -2).warnings
    with pytest.warns(mu.UnfoldWarning, match="beyond the end of the data at 50000 GeV"):
        mu.integral_flux(toy.draw(1), ("28 TeV", "100 PeV"), -2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spectrum": 2.6}, "index is negative"),
        ({"energy_range": (0.3, None)}, "looks like TeV"),
        ({"energy_range": ("100 TeV", None)}, "outside the data"),
        ({"confidence": 95}, "confidence"),
    ],
)
def test_bad_input(toy, arguments, message):
    with pytest.raises(mu.UnfoldError, match=message):
        mu.integral_flux(toy.draw(1), **arguments)


@pytest.mark.parametrize("low", [80, 300])
def test_a_curved_shape_does_not_measure_the_energy_scale(low):
    flux = mu.integral_flux(Toy(hours=100).expected(), (low, None), nuisance={"energy_scale": 0.15})
    seen = [integral(crab, low / scale, 50_000 / scale) for scale in (1.15, 1, 0.85)]
    assert flux.flux_low / flux.flux == pytest.approx(seen[1] / seen[0], abs=0.01)
    assert flux.flux_high / flux.flux == pytest.approx(seen[1] / seen[2], abs=0.01)


def test_the_error_allows_for_a_rival_model_that_fits_as_well():
    def between(energy):
        return crab(energy) * np.exp(-energy / 1500)

    observation = Toy(between, 5, zenith=35).expected()
    result = mu.compare(observation, methods=[])
    flux, fits = result.integral_flux, [result.models[name] for name in CURVED]
    assert abs(fits[0].aic - fits[1].aic) < 4
    apart = abs(np.diff([each.integral_flux(*flux.energy_range).value for each in fits])[0])
    named = mu.compare(observation, methods=[], model=result.recommended).integral_flux
    added = np.sqrt((flux.flux_high - flux.flux) ** 2 - (named.flux_high - named.flux) ** 2)
    own, rival = sorted(fits, key=lambda each: each.model != result.recommended)
    assert added == pytest.approx(
        apart / np.sqrt(1 + np.exp((rival.aic - own.aic) / 2)), rel=0.03, abs=0
    )
