"""The fluxes of a light curve, and its measures of variability."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, kstest

import magic_unfold as mu
from magic_unfold.observation.observation import ZenithResponse
from magic_unfold.simulation.nights import FIRST_START, simulate_nights
from magic_unfold.simulation.telescope import crab
from magic_unfold.variability.bin_counts import BinCounts, excess_variance
from magic_unfold.variability.steadiness import constancy
from tests.studies.timed import ABOVE, CRAB_FLUX, TOP, Runs, crab_counts, power_law

RANGE = (ABOVE, TOP)
FLUXES = ("flux", "flux_low", "flux_high", "significance", "upper_limit")


def drawn(seconds, flux=1.0, seed=0, **options):
    return Runs(seconds).draw(np.random.default_rng(seed), flux, **options)


@pytest.mark.parametrize("options", [{}, {"confidence": 0.99, "nuisance": {"area": 0.2}}])
def test_each_bin_is_an_integral_flux(options):
    runs = drawn([3600, 60, 3600, 600], [1, 1, 0, 0])
    curve = mu.light_curve(runs, "run", (400, 10_000), -2.4, **options)
    alone = [mu.integral_flux(run, (400, 10_000), -2.4, **options) for run in runs]
    for key in FLUXES:
        assert_allclose(getattr(curve, key), [getattr(each, key) for each in alone], rtol=1e-9)
    assert curve.is_limit.tolist() == [each.significance < 2 for each in alone]
    assert (
        not curve.is_limit[:2].any() and curve.is_limit[2:].any()
    )  # an empty run may pass two sigma
    assert (curve.convention, curve.index) == (alone[0].convention, -2.4)
    night = mu.light_curve(runs, "night", (400, 10_000), -2.4, **options)
    whole = mu.integral_flux(mu.combine(runs), (400, 10_000), -2.4, **options)
    assert_allclose(night.flux, whole.flux, rtol=1e-9)
    assert np.isnan([night.probability, night.fractional_variability]).all()
    assert "one bin" in repr(night)


def test_the_default_shape_is_fitted_to_all_data_and_then_held():
    runs = drawn([1200] * 4)
    curve, fit = mu.light_curve(runs, "run", RANGE), mu.run(runs, methods=[])
    held = mu.light_curve(runs, "run", RANGE, fit)
    assert curve.spectrum == held.spectrum and curve.spectrum.startswith("the fitted")
    assert_allclose(curve.flux_high, held.flux_high, rtol=1e-3)
    assert mu.light_curve(drawn([1200] * 4, 0), "run", RANGE).index == -2.6


@pytest.mark.slow
@pytest.mark.parametrize(("flux", "seconds"), [(1, 20), (0, 120)])
def test_the_mean_flux_is_unbiased_at_two_counts_a_bin(flux, seconds):
    curve = mu.light_curve(drawn([seconds] * 200, flux), "run", RANGE, crab)
    error = curve.flux.std() / 200**0.5
    assert curve.on.mean() < 2.5 and abs(curve.flux.mean() - flux * CRAB_FLUX) < 2.5 * error


def test_the_threshold_is_the_telescopes_and_not_where_the_range_starts():
    runs = drawn([1200] * 2)  # from 300 GeV on; the first bin inside the range starts at 475
    assert not mu.light_curve(runs, "run", (380, None), -4.5).warnings
    runs[1] = replace(runs[1], usable=runs[1].est_edges[:-1] > 1000)
    (warning,) = mu.light_curve(runs, "run", (380, None), -4.5).warnings
    assert "MJD 58000.0139" in warning and "threshold of 1190 GeV" in warning


def test_a_bin_without_usable_energies_is_said():
    runs = drawn([1200] * 3)
    runs[1] = replace(runs[1], usable=runs[1].est_edges[:-1] > 3000)
    curve = mu.light_curve(runs, "run", (300, 1000), crab)
    assert len(curve.flux) == 2 and len(curve.warnings) == 1
    assert "MJD 58000.0139" in curve.warnings[0] and "300 to 1000 GeV" in curve.warnings[0]
    by_default = mu.light_curve(runs, spectrum=crab)  # starts where all runs have data
    assert by_default.energy_range[0] > 3000 and not by_default.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flux", "seconds"), [(1, [8] * 30), (0, [400] * 12), (1, [1, 1200, 3, 600, 30, 1200])]
)
def test_the_probability_is_uniform_for_a_constant_source(flux, seconds):
    rng, runs = np.random.default_rng(2), Runs(seconds)
    found = [constancy(crab_counts(runs.draw(rng, flux))).probability for _ in range(200)]
    assert kstest(found, "uniform").pvalue > 0.01


def gaussian_chi2(curve, correlated=0.0):
    """Take the errors as a bright source has them at its mean flux."""
    variance = ((curve.flux_high - curve.flux_low) / 2) ** 2 * curve.mean_flux / curve.flux
    inverse = np.linalg.inv(np.diag(variance) + correlated)
    deviation = curve.flux - (inverse @ curve.flux).sum() / inverse.sum()
    return deviation @ inverse @ deviation


def test_with_many_counts_the_textbook_formulas_hold():
    curve = mu.light_curve(drawn([7200] * 8, [1, 1.3, 0.7, 1, 1, 1.2, 1, 0.8]), "run", RANGE, crab)
    flux, variance = curve.flux, ((curve.flux_high - curve.flux_low) / 2) ** 2
    assert (curve.chi2, curve.ndf) == (pytest.approx(gaussian_chi2(curve), rel=0.06), 7)
    assert chi2.isf(curve.probability, 7) == pytest.approx(curve.chi2, rel=0.01)
    noise = variance.mean() / flux.mean() ** 2
    fraction = (flux.var(ddof=1) / flux.mean() ** 2 - noise) ** 0.5
    error = np.hypot(noise / (16**0.5 * fraction), (noise / 8) ** 0.5)
    assert curve.fractional_variability == pytest.approx(fraction, abs=error / 2)
    assert curve.fractional_variability_error == pytest.approx(error, rel=0.02)


def with_gaussian_errors(flux, error):
    return BinCounts.gaussian(flux / error, 1 / error, np.zeros((len(flux), 0)))


def test_the_fractional_variability_is_gammapys(gammapy):
    from gammapy.stats import compute_fvar

    curve = mu.light_curve(drawn([600] * 2), "run", RANGE, crab)

    def ours(flux, error):
        value, sigma = excess_variance(with_gaussian_errors(flux, error))
        found = replace(curve, excess_variance=value, excess_variance_error=sigma)
        return found.fractional_variability, found.fractional_variability_error

    flux = np.array([3.6, 2.6, 2.3, 1.2, 1.3, 1.1, 1.5, 1.0])
    for error in (np.full(8, 0.1), np.full(8, 0.8)):  # each term of the error leads once
        assert_allclose(ours(flux, error), compute_fvar(flux, error), rtol=1e-12)
    unequal = np.linspace(0.1, 1, 8)
    (value, error), theirs = ours(flux, unequal), compute_fvar(flux, unequal)
    assert value == pytest.approx(theirs[0], rel=1e-12) and error > theirs[1]


def test_the_error_of_the_excess_variance_is_its_scatter_for_unequal_errors():
    rng, error = np.random.default_rng(0), np.tile([0.02, 0.02, 0.02, 0.2], 10)
    draws = (with_gaussian_errors(rng.normal(1, error), error) for _ in range(2000))
    value, sigma = np.array([excess_variance(each) for each in draws]).T
    assert np.median(sigma) == pytest.approx(value.std(), rel=0.07)
    assert np.sqrt(2 / 40) * (error**2).mean() < 0.6 * value.std()  # Vaughan's and Gammapy's


@pytest.mark.slow
@pytest.mark.parametrize("swing", [0, 0.5])
def test_the_excess_variance_and_its_error_are_right_at_few_counts(swing):
    rng, runs, flux = np.random.default_rng(3), Runs([60] * 20), 1 + swing * (-1) ** np.arange(20)
    found = np.array([excess_variance(crab_counts(runs.draw(rng, flux))) for _ in range(120)])
    assert found[:, 0].mean() == pytest.approx(flux.var(ddof=1), abs=0.025)
    assert found[:, 0].std() == pytest.approx(found[:, 1].mean(), rel=0.3)


def test_a_negative_excess_variance_is_shown_as_such():
    curves = (mu.light_curve(drawn([600] * 4, seed=n), "run", RANGE, crab) for n in range(9))
    curve = next(each for each in curves if each.excess_variance < 0)
    assert np.isnan([curve.fractional_variability, curve.fractional_variability_error]).all()
    assert "scatter less than their errors" in repr(curve)


def test_shared_nuisances_widen_the_errors_but_hide_no_variability():
    runs, shared = drawn([3600] * 4, [1, 1.3, 1, 0.8]), {"area": 0.3}
    plain, wide = (mu.light_curve(runs, "run", RANGE, crab, nuisance=x) for x in (None, shared))
    assert (wide.flux_high - wide.flux > 4 * (plain.flux_high - plain.flux)).all()
    assert wide.probability == pytest.approx(plain.probability, rel=1e-6, abs=0)
    assert wide.probability < 1e-6
    assert wide.fractional_variability == pytest.approx(plain.fractional_variability)


@pytest.mark.parametrize(("kind", "width"), [("area", 0.15), ("energy_scale", 0.1)])
def test_one_instruments_nuisance_explains_a_step_between_instruments(kind, width):
    runs = drawn([36_000] * 4, [1, 1.3, 1, 1.3])
    runs = [replace(run, instrument="AB"[n % 2]) for n, run in enumerate(runs)]
    plain = mu.light_curve(runs, "run", RANGE, crab)
    allowed = mu.light_curve(runs, "run", RANGE, crab, nuisance={kind: {"B": width}})
    assert plain.probability < 1e-20 and 0.01 < allowed.probability < 0.6


@pytest.mark.parametrize("index", [-2, -3.5])
def test_an_energy_scale_moves_a_flux_by_its_integral_index(index):
    """Counts go as the scale to the power −(index + 1), where an area would have the power 1."""
    runs = Runs([36_000] * 2, zeniths=[20]).draw(np.random.default_rng(1), [1, 1.3])
    runs = [replace(run, instrument=name) for run, name in zip(runs, "AB", strict=True)]

    def chi2_with(kind, width):
        return mu.light_curve(runs, "run", RANGE, index, nuisance={kind: {"B": width}}).chi2

    as_area = chi2_with("area", -0.05 * (index + 1))
    assert chi2_with("energy_scale", 0.05) == pytest.approx(as_area, rel=0.02)


@pytest.mark.parametrize("index", [-1.5, -3.5])
def test_an_energy_scale_widens_a_bins_errors_by_its_integral_index(index):
    runs = Runs([3.6e6], zeniths=[20], dnde=power_law(index)).draw(np.random.default_rng(1))
    curve = mu.light_curve(runs, "run", RANGE, index, nuisance={"energy_scale": 0.05})
    error = (curve.flux_high - curve.flux_low) / 2 / curve.flux
    assert error == pytest.approx(-0.05 * (index + 1), rel=0.1)


def test_no_limit_is_below_the_floor():
    runs = drawn([36_000] * 2, 0)
    curve = mu.light_curve(runs, "run", RANGE, crab, limit_floor=0.5)
    toy = Runs([36_000] * 2)
    floors = 0.5 * np.sum(toy.background, axis=1) / np.sum(toy.signal, axis=1) * CRAB_FLUX
    assert_allclose(curve.upper_limit, floors, rtol=0.1)


def test_a_background_nuisance_explains_a_false_flux_that_follows_the_background():
    runs = drawn([3.6e6] * 4, 0, mismatch=1.1)
    runs[1:3] = [replace(run, exposure=run.exposure / 2) for run in runs[1:3]]
    plain = mu.light_curve(runs, "run", RANGE, crab)
    allowed = mu.light_curve(runs, "run", RANGE, crab, nuisance={"background": 0.1})
    assert plain.probability < 1e-4 and allowed.probability > 0.01


def test_mc_errors_count_where_they_differ_between_bins():
    alike = Runs([36_000] * 4, zeniths=[20]).draw(np.random.default_rng(1), [1, 1, 1.2, 1.2])

    def curve(zenith_bins):
        runs = []
        for run, place in zip(alike, zenith_bins, strict=True):
            area = np.dstack([run.exposure / 36_000] * 2)
            zenith = ZenithResponse(np.arange(3.0), 36_000 * np.eye(2)[place], area, area**2)
            origin = replace(run.origin, mc_id="one")
            runs.append(
                replace(run, zenith=zenith, exposure_variance=run.exposure**2, origin=origin)
            )
        return mu.light_curve(runs, "run", RANGE, crab)

    shared, apart = curve([0, 0, 0, 0]), curve([0, 0, 1, 1])
    assert (shared.mc_error > 0.1 * shared.flux).all()
    error = apart.mc_error / apart.flux * apart.mean_flux
    in_pairs = np.outer(error, error) * np.kron(np.eye(2), np.ones((2, 2)))
    assert shared.chi2 == pytest.approx(gaussian_chi2(shared), rel=0.1)
    assert apart.chi2 == pytest.approx(gaussian_chi2(apart, in_pairs), rel=0.1)
    assert shared.chi2 > 4 * apart.chi2


def test_an_excess_without_counts_has_the_same_variability():
    runs = drawn([600] * 4, [1, 1.3, 1, 0.8])
    bare = [replace(run, on=None, off=None, alpha=None) for run in runs]
    counted, curve = (mu.light_curve(each, "run", RANGE, crab) for each in (runs, bare))
    assert curve.chi2 == pytest.approx(counted.chi2, rel=0.1) and np.isnan(curve.on).all()


@pytest.mark.slow
def test_events_from_5_to_50_degrees_give_a_flat_curve_and_the_flare(tmp_path):
    def flare(mjd):  # of 20 minutes, in the second night
        return np.where(abs(mjd - FIRST_START - 1 - 30 / 1440) < 10 / 1440, 4.0, 1.0)

    card = simulate_nights(tmp_path, relative_flux=flare)
    curve = mu.light_curve(card, "2 min", RANGE, crab, workers=1)
    truth = CRAB_FLUX * flare((curve.time_min + curve.time_max) / 2)
    pulls = (curve.flux - truth) / ((curve.flux_high - curve.flux_low) / 2)
    assert len(pulls) > 120 and 0.85 < pulls.std() < 1.15
    flaring, number = truth > CRAB_FLUX, np.arange(len(truth))
    for part in (flaring, number < 40, number > 85):
        assert curve.flux[part].mean() == pytest.approx(truth[part].mean(), rel=0.12, abs=0)
    assert curve.probability < 1e-20 and not curve.warnings
    steady = [(None, FIRST_START + 0.5), (FIRST_START + 1.5, None)]
    nights = mu.light_curve(card, "night", RANGE, crab, time_range=steady, workers=1)
    assert len(nights.flux) == 2 and nights.probability > 0.01
