"""A light curve whose source varies within its bins."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.simulation.telescope import crab
from tests.studies.timed import ABOVE, CRAB_FLUX, START, TOP, Runs, at
from tests.toys import integral

RANGE = (ABOVE, TOP)
pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


def nights(fluxes, threshold=1500, seconds=(3600, 3600), seed=0):
    """Two runs a night, of which the second sees nothing below a threshold in GeV."""
    rng, runs, found = np.random.default_rng(seed), Runs(seconds, zeniths=[20]), []
    for night, pair in enumerate(fluxes):
        low, high = runs.draw(rng, list(pair))
        high = replace(high, usable=high.est_edges[:-1] > threshold)
        for run, start in ((low, START + night), (high, START + night + 0.3)):
            found.append(at(run, start, start + run.effective_time / 86400))
    return found


def errors(curve):
    return (curve.flux_high - curve.flux_low) / 2


@pytest.mark.parametrize("options", [{}, {"variable": True}, {"stack": True}, {"free_index": True}])
def test_a_run_without_a_bin_in_the_range_is_in_neither_the_times_nor_the_flux(options):
    runs = nights([(1, 5), (1, 1)])
    curve = mu.light_curve(runs, "night", (300, 1200), crab, **options)
    alone = mu.light_curve(runs[::2], "night", (300, 1200), crab, **options)
    for key in ("time_max", "effective_time", "on", "flux", "flux_high", "probability"):
        assert_allclose(getattr(curve, key), getattr(alone, key))
    assert (abs(curve.flux - integral(crab, 300, 1200) / 1e3) < 3 * errors(curve)).all()
    assert "left out" in curve.notes[-1] and not alone.notes


@pytest.mark.parametrize("options", [{}, {"variable": True}, {"nuisance": {"area": 0.01}}])
def test_the_statistics_are_those_of_the_mean_fluxes_over_the_time(options):
    runs = nights([(2, 2), (2, 14)] * 3, seconds=(3600, 1800))
    curve, truth = mu.light_curve(runs, "night", RANGE, crab, **options), np.tile([2.0, 6.0], 3)
    assert (abs(curve.flux - truth * CRAB_FLUX) < 3 * errors(curve)).all()
    fraction, error = curve.fractional_variability, curve.fractional_variability_error
    assert fraction == pytest.approx(truth.std(ddof=1) / 4, abs=2.5 * error) and error < 0.03
    assert curve.mean_flux == pytest.approx(curve.flux.mean(), rel=1e-6)  # equal exposures


def test_nights_of_one_mean_flux_are_constant_whichever_run_is_the_bright_one():
    runs = nights([(1, 5), (5, 1)] * 2, seconds=(7200, 7200))
    curve = mu.light_curve(runs, "night", RANGE, crab)
    weights = errors(curve) ** -2
    by_hand = weights @ (curve.flux - np.average(curve.flux, weights=weights)) ** 2
    assert curve.probability > 0.01 and curve.chi2 == pytest.approx(by_hand, abs=1.5)
    assert mu.light_curve(runs, "night", RANGE, crab, variable=False).probability < 1e-20
    with_area = mu.light_curve(runs, "night", RANGE, crab, nuisance={"area": 0.3})
    assert with_area.chi2 == pytest.approx(curve.chi2, rel=0.01)


def test_a_stack_in_each_bin_keeps_the_levels():
    runs = nights([(200, 200), (200, 800)] * 2)
    joint, stacked = (mu.light_curve(runs, "night", RANGE, crab, stack=x) for x in (False, True))
    assert_allclose(stacked.flux / CRAB_FLUX, [200, 500] * 2, rtol=0.03)
    assert stacked.excess_variance == pytest.approx(joint.excess_variance)
    assert any("weighed by their levels" in each for each in stacked.warnings)


def test_a_source_that_is_said_to_vary_has_one_mean_over_two_instruments():
    runs = nights([(2, 2), (2, 14)] * 3, seconds=(3600, 1800))
    runs = [replace(run, instrument="AB"[number % 2]) for number, run in enumerate(runs)]
    curve, truth = mu.light_curve(runs, "night", RANGE, crab, variable=True), np.tile([2.0, 6.0], 3)
    assert (abs(curve.flux - truth * CRAB_FLUX) < 3 * errors(curve)).all()
    assert curve.fractional_variability == pytest.approx(truth.std(ddof=1) / 4, abs=0.05)


def test_variable_is_refused_for_runs_that_were_stacked_as_steady():
    runs = nights([(1, 1)] * 2)
    stacks = [mu.combine(runs[:2], stack=True), mu.combine(runs[2:], stack=True)]
    with pytest.raises(mu.UnfoldError, match="needs the runs"):
        mu.light_curve(stacks, "night", RANGE, crab, variable=True)


@pytest.mark.slow
def test_the_chi2_allows_for_the_errors_of_the_levels():
    curve = mu.light_curve(nights([(1, 5), (5, 1)] * 50), "night", RANGE, crab)
    assert 0.7 < curve.chi2 / curve.ndf < 1.35
