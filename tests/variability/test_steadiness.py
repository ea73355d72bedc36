"""The table of folded runs, and the tests of steadiness that compare runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import magic_unfold as mu
from magic_unfold.observation.selection import with_bins_asked_for
from magic_unfold.variability.folded_runs import FoldedRuns
from magic_unfold.variability.run_fluxes import RunFluxes
from magic_unfold.variability.steadiness import clearly_varies, steady_probability

EDGES = np.array([100.0, 1000.0, 10_000.0])
EXPOSURE = np.array([[3e8, 1e8], [0.0, 2e8]])
PHOTONS = np.array([2e-8, 1e-8])  # 7 and 2 events


def counted(on, off=(0, 0), alpha=0.5, exposure=EXPOSURE, **more):
    return mu.Observation.from_counts(on, off, alpha, exposure, EDGES, EDGES, **more)


pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


def test_the_table_holds_each_runs_usable_counts_and_its_signal():
    runs = [
        counted([12, 5], [8, 2], exposure_variance=(EXPOSURE / 10) ** 2),
        mu.Observation.from_excess([4, 3], [30, 20], EXPOSURE, EDGES, EDGES),
        counted([9, 6], [4, 4], usable=[False, True]),
    ]
    # Two true bins are too few for the rule on the MC's ends, so ask for both measured bins.
    runs[:2] = [with_bins_asked_for(run, EDGES[[0, -1]]) for run in runs[:2]]
    table = FoldedRuns.of(runs, [PHOTONS, 2 * PHOTONS, PHOTONS], EDGES)
    expected = {
        "excess": [[8, 4], [4, 3], [0, 4]],
        "variance": [[14, 5.5], [30, 20], [0, 7]],
        "off": [[8, 2], [30, 20], [0, 4]],
        "background": [[4, 1], [0, 0], [0, 2]],
        "signal": [[7, 2], [14, 4], [0, 2]],
        "poisson_signal": [[7, 2], [0, 0], [0, 2]],
        "noise": [[6.5, 2.5], [30, 20], [0, 4]],
        "mc_variance": [[0.37, 0.04], [0, 0], [0, 0]],
    }
    joined = FoldedRuns.of(runs, [PHOTONS, 2 * PHOTONS, PHOTONS], EDGES[::2])
    grouped = table.summed(np.array([1, 0, 1]))
    for name, values in expected.items():
        assert_allclose(getattr(table, name), values)
        assert_allclose(getattr(joined, name)[:, 0], np.sum(values, axis=1))
        assert_allclose(getattr(grouped, name), [values[1], np.add(values[0], values[2])])


@pytest.mark.parametrize(
    ("first", "second", "varies"),
    [([1e4, 1e3], [1.2e4, 1.2e3], False), ([1e4, 1e3], [2e4, 2e3], True), ([2, 0], [6, 1], False)],
)
def test_only_a_large_and_certain_variation_changes_the_pooling(first, second, varies):
    table = FoldedRuns.of([counted(first), counted(second)], [PHOTONS] * 2, EDGES)
    assert clearly_varies(table) == varies


def test_with_few_counts_a_steady_source_fails_as_often_as_the_probability_says():
    runs, mean = 40, 0.4
    counts = np.random.default_rng(0).poisson(mean, (3000, runs))
    variance, no_causes, energy = np.full(runs, 1 / mean), np.zeros((runs, 0)), np.zeros(runs)
    found = np.array(
        [steady_probability(x / mean, variance, no_causes, energy, variance, 0.0) for x in counts]
    )
    assert 0.04 < (found < 0.05).mean() < 0.075
    plain = chi2.sf(counts.var(axis=1) * runs / mean, runs - 1)
    assert (plain < 0.05).mean() > 0.11


def test_the_chi2_of_sparse_runs_is_widened_by_their_kurtosis():
    """Without a background, a run that expects n events has the kurtosis 1 / n."""
    counts, mean = np.array([0, 0, 1, 0, 3, 0, 0, 0, 1, 0]), 0.5
    runs = [counted([0, n], alpha=1e-9, usable=[False, True]) for n in counts]
    fluxes = RunFluxes.of(runs, np.arange(10), np.ones(10), (EDGES, PHOTONS / 4), 0.01)
    statistic, widening = ((counts - mean) ** 2).sum() / mean, 1 + 1 / mean / 2
    assert fluxes.probability == pytest.approx(chi2.sf(statistic / widening, 9 / widening))
    assert_allclose(fluxes.flux, counts / mean, atol=1e-6)


def test_a_background_error_of_each_runs_own_adds_to_its_variance():
    runs = [counted([0, on], [0, 2e4], usable=[False, True]) for on in (10_500, 11_500)]
    arguments = runs, np.arange(2), np.ones(2), (EDGES, 500 * PHOTONS), 0.0
    variance = 11_000 + 0.25 * 2e4 + (0.03 * 1e4) ** 2
    found = RunFluxes.of(*arguments, own_background_errors=0.03).probability
    assert found == pytest.approx(chi2.sf(1000**2 / (2 * variance), 1), rel=0.02)
