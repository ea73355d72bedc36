"""The spectral index in each bin of a light curve."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, norm

import magic_unfold as mu
from magic_unfold.simulation.telescope import crab
from magic_unfold.studies.bin_index import constant_tilt
from magic_unfold.variability.curve_runs import CurveBin
from tests.studies.timed import ABOVE, CRAB_FLUX, START, TOP, WIDE, Runs, at, power_law

RANGE = (ABOVE, TOP)


def drawn(indices, seconds=7200, flux=1.0, seed=0):
    """Runs of one integral flux, each with an index of its own."""
    rng, length = np.random.default_rng(seed), [seconds] * len(indices)
    each = {x: Runs(length, dnde=power_law(x)).draw(rng, flux) for x in sorted(set(indices))}
    return [each[index][number] for number, index in enumerate(indices)]


def free(runs, spectrum=-2.6, energy_range=RANGE, **options):
    return mu.light_curve(runs, "run", energy_range, spectrum, free_index=True, **options)


@pytest.fixture(scope="module")
def varying():
    return drawn([-2.0, -3.2, -2.0, -3.2], 72_000)


def test_a_changing_index_is_found_and_its_flux_is_right(varying):
    curve = free(varying)
    assert abs((curve.bin_index - [-2, -3.2, -2, -3.2]) / curve.bin_index_error).max() < 3
    assert abs((curve.flux - CRAB_FLUX) / (curve.flux_high - curve.flux)).max() < 3
    assert curve.index_probability < 1e-50
    held = mu.light_curve(varying, "run", RANGE, -2.6)
    assert abs(held.flux / CRAB_FLUX - 1).max() > 0.1 and held.bin_index is None
    assert held.probability < 1e-10 and 0.01 < curve.probability < 0.99


def test_the_test_of_a_constant_flux_has_the_errors_of_the_free_indices():
    runs = Runs([36_000] * 4, zeniths=[55]).draw(np.random.default_rng(2), [1, 1.1, 1, 0.9])
    runs = [replace(run, usable=run.est_edges[:-1] > 500) for run in runs]
    curve, held = free(runs), mu.light_curve(runs, "run", RANGE, -2.6)
    weights = (2 / (curve.flux_high - curve.flux_low)) ** 2
    expected = weights @ (curve.flux - np.average(curve.flux, weights=weights)) ** 2
    assert curve.chi2 == pytest.approx(expected, rel=0.15) and held.chi2 > 2 * expected


@pytest.mark.parametrize("nuisance", [None, {"area": 0.05, "background": 0.3}])
def test_a_bin_is_the_forward_fit_with_its_curvature_held(nuisance):
    runs = Runs([7200] * 4).draw(np.random.default_rng(1))
    whole = mu.forward(mu.combine(runs), "log-parabola", e0=700)
    curve = free(runs, whole, nuisance=nuisance)
    held = {"e0": 700, "fixed": {"b": whole.values["b"]}, "nuisance": nuisance}
    fits = [mu.forward(run, "log-parabola", **held) for run in runs]
    assert_allclose(curve.bin_index, [fit.values["a"] for fit in fits], atol=0.003)
    assert_allclose(curve.bin_index_error, [fit.errors["a"] for fit in fits], rtol=0.05)
    assert "a of the log-parabola at 700 GeV" in repr(curve)
    assert f"b = {whole.values['b']:.4g}, e0 = 700 GeV" in repr(curve)


def test_the_flux_has_the_error_and_the_correlation_of_a_free_power_law():
    (run,) = Runs([7200], zeniths=[55], dnde=power_law(-2.6)).draw(np.random.default_rng(2))
    run = replace(run, usable=run.est_edges[:-1] > 700)  # so that the flux leans on the index
    curve, fit = free([run]), mu.forward(run, "power-law", e0=ABOVE)
    power, span = fit.values["a"] + 1, TOP / ABOVE
    by_index = np.log(span) / (1 - span**-power) - 1 / power
    slopes = np.array([1 / fit.values["f0"], by_index])
    error = np.sqrt(slopes @ fit.covariance @ slopes)
    assert (curve.flux_high - curve.flux_low) / curve.flux / 2 == pytest.approx(error, rel=0.05)
    correlation = slopes @ fit.covariance[1] / error / fit.errors["a"]
    assert correlation < -0.7 and curve.index_flux_correlation == pytest.approx(
        correlation, abs=0.02
    )


def test_the_index_of_a_function_is_its_slope_where_the_range_starts():
    curve = free(Runs([3.6e6]).draw(np.random.default_rng(0)), crab)
    slope = -2.47 - 2 * 0.24 * np.log10(0.3)
    assert curve.bin_index == pytest.approx(slope, abs=0.01) and "300 GeV" in curve.index_meaning


def test_with_many_counts_the_test_is_the_textbooks():
    runs = drawn([-2.6, -2.7, -2.5, -2.6], 36_000)
    curve, trials = free(runs), np.array([-2.62, -2.6, -2.58])
    joint = [sum(mu.forward(x, "power-law", fixed={"a": a}).stat for x in runs) for a in trials]
    square, line, _ = np.polyfit(trials, joint, 2)
    assert curve.mean_index == pytest.approx(-line / (2 * square), abs=0.002)
    expected = curve.bin_index_error**-2 @ (curve.bin_index - curve.mean_index) ** 2
    assert chi2.isf(curve.index_probability, 3) == pytest.approx(expected, rel=0.05)


def test_only_nuisances_that_differ_between_bins_explain_a_change_of_index():
    runs = Runs([3.6e6] * 2, zeniths=[20]).draw(np.random.default_rng(0))
    # B takes all energies for 12% higher, which steepens a curved spectrum.
    (moved,) = Runs([3.6e6], zeniths=[20], dnde=lambda e: crab(1.12 * e)).draw(
        np.random.default_rng(1)
    )
    runs = [replace(runs[0], instrument="A"), replace(moved, instrument="B", gti=runs[1].gti)]
    plain, shared, own = (
        free(runs, crab, nuisance={"energy_scale": width}) for width in (0, 0.1, {"B": 0.1})
    )
    assert (shared.bin_index_error > 3 * plain.bin_index_error).all()
    assert max(plain.index_probability, shared.index_probability) < 1e-3
    assert 0.1 < own.index_probability < 0.5


@pytest.mark.parametrize("nuisance", [None, {"area": 0.01}])
def test_a_flare_that_sets_tilts_neither_the_shape_nor_its_nights_index(nuisance):
    toy, rng = Runs([7200] * 12, 1 / 3, *WIDE, power_law(-2.6)), np.random.default_rng(0)
    levels = np.geomspace(0.4, 4, 12)
    runs = [
        at(x, START + n / 140, START + (n + 1) / 140) for n, x in enumerate(toy.draw(rng, levels))
    ]
    options = {"energy_range": (170, TOP), "free_index": True, "nuisance": nuisance}
    curve = mu.light_curve(runs, "night", **options)
    assert curve.index == pytest.approx(-2.6, abs=0.04) and not curve.warnings
    assert abs(curve.bin_index[0] + 2.6) < 2.5 * curve.bin_index_error[0] < 0.05
    truth = levels.mean() * CRAB_FLUX * (ABOVE / 170) ** 1.6
    assert abs(curve.flux[0] - truth) < 2.5 * (curve.flux_high[0] - curve.flux[0]) < 0.1 * truth
    one_level = mu.light_curve(runs, "night", spectrum=-2.6, variable=False, **options)
    assert one_level.bin_index + 2.6 > 3 * one_level.bin_index_error


def test_a_faint_bin_has_no_index_and_keeps_its_limit():
    runs = drawn([-2.6] * 4, 1200, [1, 0, 0.05, 1])
    curve, held = free(runs), mu.light_curve(runs, "run", RANGE, -2.6)
    assert np.isnan(curve.bin_index).tolist() == [False, True, True, False]
    assert_allclose(curve.upper_limit[1:3], held.upper_limit[1:3])
    assert "2 of 4 bins have no index" in repr(curve) and not curve.warnings


def test_one_measured_bin_gives_no_index(varying):
    curve = free(varying, energy_range=(ABOVE, 470))
    assert np.isnan([*curve.bin_index, curve.index_probability]).all()
    assert "The bins have no index" in repr(curve)


@pytest.mark.slow
def test_the_pulls_are_right_at_three_dozen_events_a_bin():
    curve = free(drawn([-2.8] * 300, 350), -2.4)
    pulls = ((curve.bin_index + 2.8) / curve.bin_index_error)[np.isfinite(curve.bin_index)]
    assert len(pulls) > 240 and abs(np.median(pulls)) < 0.2 and 0.88 < pulls.std() < 1.15
    assert 0.01 < curve.index_probability < 0.99


def common_indices(runs, fluxes, toys):
    """Return the common index of toys with an index of −2.6, and its probability."""
    found = []
    for seed in range(toys):
        drawn = runs.draw(np.random.default_rng(seed), fluxes)
        bins = [CurveBin(run, power_law(-2.6)) for run in drawn]
        start = [SimpleNamespace(value=0.1, error=1.0)] * len(bins)
        found.append(constant_tilt(start, bins, power_law(-2.6)))
    tilts, probabilities = np.array(found).T
    return tilts - 2.6, probabilities


@pytest.mark.slow
def test_no_bias_adds_up_over_a_thousand_bins():
    runs = Runs([250] * 1000, 1 / 3, *WIDE, power_law(-2.6))
    indices, probabilities = common_indices(runs, np.resize([1, 2, 0.7], 1000), toys=6)
    assert indices.mean() == pytest.approx(-2.6, abs=0.008) and indices.std() < 0.015
    sigmas = norm.isf(probabilities)
    assert abs(sigmas.mean()) < 1 and 0.4 < sigmas.std() < 1.7


@pytest.mark.slow
def test_the_mean_index_of_many_bins_is_that_of_the_same_bins_together():
    runs = drawn([-2.6] * 300, 7200, flux=0.12)
    curve = free(runs)
    with_index = [x for x, index in zip(runs, curve.bin_index, strict=True) if np.isfinite(index)]
    together = mu.light_curve(with_index, [START, START + 1000], RANGE, -2.6, free_index=True)
    assert abs(curve.mean_index - together.bin_index[0]) < together.bin_index_error[0]
    assert "weighted by exposure" in repr(curve)
