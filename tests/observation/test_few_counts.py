import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.observation.few_counts import for_likelihood
from tests.toys import Toy

SHORT = Toy(lambda e: 2e-11 * (e / 1e3) ** -2.5, hours=0.3)


def of_excess(toy, excess, variance):
    return mu.Observation.from_excess(excess, variance, toy.exposure, toy.est_edges, toy.true_edges)


def as_excess(toy, run):
    return of_excess(toy, run.excess, run.covariance)


def weighted(toy, rng, mean=2.5):
    """An excess of events whose weights scatter about a mean."""
    sums = np.zeros((2, 24))
    for factor, rate in (
        (1, toy.signal + toy.background),
        (-toy.alpha, toy.background / toy.alpha),
    ):
        bins = np.repeat(np.arange(24), rng.poisson(rate / mean))
        weights = factor * mean * rng.uniform(0.5, 1.5, len(bins))
        sums += [np.bincount(bins, weights**power, 24) for power in (1, 2)]
    return of_excess(toy, *sums)


@pytest.mark.parametrize("hours", [0.02, 0.3, 50])
@pytest.mark.parametrize("alpha", [1 / 3, 0.0873, 1.0, 1.7])
def test_counts_are_recovered_exactly(hours, alpha):
    toy = Toy(hours=hours, alpha=alpha)
    for seed in range(5):
        right = toy.draw(seed)
        given = as_excess(toy, right)
        seen = for_likelihood(given)[0]
        assert given.on is None
        assert_array_equal([seen.on, seen.off], [right.on, right.off])
        assert_allclose(seen.alpha, alpha, rtol=1e-6)
        assert_array_equal(seen.covariance, given.covariance)
        assert seen.warnings == ()


def test_counts_are_recovered_from_a_printed_table():
    right = SHORT.draw(1)
    error = np.sqrt(right.covariance.diagonal())
    seen = for_likelihood(of_excess(SHORT, right.excess.round(2), error.round(2) ** 2))[0]
    assert_allclose(seen.on, right.on, atol=0.2, rtol=0.02)


def test_on_is_recovered_where_it_is_few_though_alpha_varies():
    alpha, rng = np.geomspace(0.1, 0.4, 24), np.random.default_rng(1)
    on, off = rng.poisson([SHORT.signal + SHORT.background, SHORT.background / alpha])
    seen = for_likelihood(of_excess(SHORT, on - alpha * off, on + alpha**2 * off))[0]
    assert_allclose(seen.on[on < 5], on[on < 5], atol=0.3)
    assert_allclose(seen.on - seen.alpha * seen.off, on - alpha * off, atol=1e-4)


def test_runs_without_off_or_without_events_take_the_alpha_of_the_others():
    one = np.eye(24)[9]
    runs = [
        as_excess(SHORT, SHORT.draw(1)),
        of_excess(SHORT, one, one),
        of_excess(SHORT, 0 * one, 0 * one),
    ]
    seen = for_likelihood(mu.combine(runs))[0].runs
    assert_array_equal([seen[1].on, seen[2].on, seen[1].off], [one, 0 * one, 0 * one])
    assert_allclose([run.alpha for run in seen], 1 / 3)


def test_errors_that_are_not_the_counts_own_are_left_alone():
    rng = np.random.default_rng(1)
    variance = SHORT.expected().covariance.diagonal()
    bright = Toy(hours=5000)
    for given in (
        SHORT.draw(1),
        of_excess(SHORT, SHORT.signal, variance),
        of_excess(SHORT, rng.normal(SHORT.signal, np.sqrt(variance)), variance),
        of_excess(SHORT, SHORT.signal, (0.1 * SHORT.signal) ** 2),
        weighted(bright, rng, 1.3),
    ):
        assert for_likelihood(given)[0] is given


def test_weighted_events_are_joined_and_none_is_lost():
    rng = np.random.default_rng(2)
    given = mu.combine([weighted(SHORT, rng) for _ in range(3)])
    (seen,) = (whole := for_likelihood(given)[0]).runs
    assert seen.on is None
    assert 3 < len(seen.excess) < 15
    assert seen.covariance.diagonal().min() > 12 * 2.5**2
    assert seen.excess.sum() == pytest.approx(given.excess.sum())
    assert seen.covariance.sum() == pytest.approx(given.covariance.sum())
    assert_allclose(seen.exposure.sum(axis=0), 3 * SHORT.exposure.sum(axis=0))
    assert "3 runs were added up and its bins from" in whole.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("hours", [0.005, 0.05, 0.5])
def test_joined_bins_give_an_unbiased_flux_and_limits_that_cover(hours):
    """The least-squares amplitude of the true shape, which is 1, has a closed form."""
    toy, rng, found = Toy(SHORT.dnde, hours=hours), np.random.default_rng(3), []
    for _ in range(150):
        seen = for_likelihood(weighted(toy, rng))[0]
        if seen.on is None:
            signal = (seen.exposure @ toy.photons)[seen.usable]
            gain = signal / seen.covariance.diagonal()[seen.usable]
            found.append(
                [gain @ seen.excess[seen.usable] / (gain @ signal), (gain @ signal) ** -0.5]
            )
    amplitude, error = np.array(found).T
    assert len(found) > 130
    assert abs(amplitude.mean() - 1) < 0.35 * amplitude.std()
    assert np.mean(amplitude + 1.96 * error > 1) > 0.94
    assert 0.85 < error.mean() / amplitude.std() < (1.2 if hours > 0.1 else 2)
