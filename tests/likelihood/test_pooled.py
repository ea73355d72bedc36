import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import kstest, poisson

import magic_unfold as mu
from magic_unfold.likelihood.counts.pooling import Cells, pool
from magic_unfold.likelihood.counts.statistic import Pooled
from magic_unfold.observation.smooth_counts import smooth_counts
from magic_unfold.simulation.telescope import crab
from tests.benchmarks import runs
from tests.toys import EDGES, Toy

ON, OFF = np.array([40.0, 7, 0, 3, 1]), np.array([60.0, 6, 3, 0, 0])
ALPHA, SHARE = np.array([0.3, 0.5, 0.5, 0.4, 0.5]), np.array([1, 0.5, 0.3, 0.15, 0.05])
SHARED = Pooled(ON, OFF, ALPHA, np.array([-1, 0, 0, 0, 0]), SHARE)
SIGNAL = np.array([15.0, 3, 1.5, 0.8, 0.1])


def test_a_shared_norm_is_the_profiled_poisson_likelihood():
    def cost(rows, level):
        expected = SIGNAL[rows] + (ALPHA * SHARE)[rows] * level
        counts = np.append(ON[rows], OFF[rows].sum())
        return (
            2 * (poisson.logpmf(counts, counts) - poisson.logpmf(counts, [*expected, level])).sum()
        )

    least = [
        minimize_scalar(lambda level, rows=rows: cost(rows, level), bounds=(1e-9, 200)).fun
        for rows in (slice(0, 1), slice(1, 5))
    ]
    assert SHARED.match(SIGNAL).value == pytest.approx(sum(least), abs=1e-6)


def test_the_score_is_the_weighted_residual_and_the_derivative():
    match = SHARED.match(SIGNAL)
    steps = 1e-5 * np.eye(5)
    slope = (SHARED.match(SIGNAL + steps).value - SHARED.match(SIGNAL - steps).value) / 2e-5
    assert_allclose(match.score, -slope / 2, rtol=1e-4)
    assert_allclose(SHARED.weigh(match, (SHARED.excess - SIGNAL)[:, None])[:, 0], match.score, 1e-4)


def test_the_backgrounds_shape_is_a_power_law_beyond_the_last_count():
    decades = np.linspace(2, 4.5, 26)
    truth = 100 * 10 ** (-1.5 * (decades - 2))
    draws = np.random.default_rng(0).poisson(truth, (50, 26))
    found = np.median([smooth_counts(each, decades, np.ones(26)) for each in draws], axis=0)
    assert_allclose(found, truth, rtol=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("name", runs.CAMPAIGNS)
def test_the_fit_is_unbiased_and_its_probability_uniform(name):
    found = np.array([runs.outcome(runs.CAMPAIGNS[name], None, None, n) for n in range(120)])
    medians, widths = runs.pulls(found)
    assert np.abs(medians).max() < 0.35  # three times the noise of 120 toys
    assert np.abs(widths - 1).max() < 0.25
    assert kstest(found[:, 2], "uniform").pvalue > 0.003


@pytest.mark.parametrize("name", ["100 runs of 5 min, 10% Crab", "a source that varies threefold"])
def test_wstat_in_each_run_is_biased_and_says_so(name):
    campaign = runs.CAMPAIGNS[name]
    with pytest.warns(mu.UnfoldWarning, match="poisson statistic is biased"):
        fit = mu.forward(campaign.draw(0), "power-law", runs.E0, "poisson")
    assert fit.values["f0"] < campaign.dnde(runs.E0) - 2 * fit.errors["f0"]


def test_splitting_the_counts_changes_nothing():
    whole, rng = Toy(lambda e: 0.1 * crab(e), hours=5).draw(1), np.random.default_rng(0)
    on, off = (rng.multinomial(x.astype(int), np.full(60, 1 / 60)).T for x in (whole.on, whole.off))
    short = Toy(hours=5 / 60)
    split = mu.combine(short.observation(*counts) for counts in zip(on, off, strict=True))
    one, many = (mu.forward(each, "power-law", 300) for each in (whole, split))
    for name, value in one.values.items():
        assert abs(many.values[name] - value) < 0.03 * one.errors[name]
    one, many = (mu.unfold(each, true_edges=EDGES) for each in (whole, split))
    assert_allclose(many.upper_limit, one.upper_limit, rtol=0.02)
    assert_allclose(many.significance, one.significance, atol=0.1)


def test_well_filled_bins_give_wstat_and_no_warning():
    kinds = ((10, 1.0), (35, 1 / 3), (50, 1 / 3))
    toys = [Toy(hours=100, zenith=zenith, alpha=alpha) for zenith, alpha in kinds]
    observation = mu.combine(toy.draw(n) for n, toy in enumerate(toys))
    pooled, wstat = (mu.forward(observation, e0=500, statistic=s) for s in (None, "poisson"))
    assert wstat.warnings == pooled.warnings
    assert pooled.statistic == "pooled"
    for name, value in wstat.values.items():
        assert abs(pooled.values[name] - value) < 0.1 * wstat.errors[name]


def test_a_power_law_is_rejected_for_thirty_runs_of_the_crab():
    toy = Toy(hours=1 / 3)
    for seed in range(3):
        observation = mu.combine(toy.draw([seed, n]) for n in range(30))
        assert mu.forward(observation, "power-law").probability < 1e-3
        assert mu.forward(observation, "log-parabola").probability > 1e-2


def test_rows_share_a_background_by_their_width_and_by_the_size_of_the_runs_that_reach_them():
    """A rate that is a plain power law, so the counts' own shares are the right ones."""
    true, runs = np.geomspace(10, 1e5, 41), []
    edges = np.array([100, 200, 400, 800, 1600, 2000, 5000, 6000, 15_000, 18_000, 40_000.0])
    for size, last in ((1.0, 10), (6.0, 6)):
        off = size * 20 * -np.diff((edges / 100) ** -1.7)
        usable = np.arange(10) < last
        runs.append(
            mu.Observation.from_counts(
                off / 3, off, 1 / 3, np.full((10, 40), 1e8 * size), edges, true, usable=usable
            )
        )
    cells = Cells.of(runs)
    pooling = pool(runs, cells, np.zeros(2, int))
    off, shared = (
        np.bincount(pooling.row, cells.off),
        pooling.norm == pooling.norm[pooling.row[9]],
    )
    assert shared.sum() >= 6
    assert_allclose(pooling.share[shared], off[shared] / off[shared].sum(), rtol=0.15)


def test_the_information_is_that_of_the_weighed_columns():
    match, columns = SHARED.match(SIGNAL), np.vander(SIGNAL, 3)
    assert_allclose(SHARED.information(match, columns), columns.T @ SHARED.weigh(match, columns))
