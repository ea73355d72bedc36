import numpy as np
import pytest
from numpy.linalg import inv
from scipy.stats import chi2

import magic_unfold as mu
from tests.problems import gaussian_problem
from tests.solvers.test_identities import REGULARISED

Y, K, M, S = gaussian_problem(seed=3)


@pytest.mark.parametrize("wanted", [None, 0.6])
@pytest.mark.parametrize("method", REGULARISED)
def test_trace_criterion(method, wanted):
    solution = mu.solve(Y, K, M, method, "trace", noise_ratio=wanted and wanted + 0.3)
    assert solution.covariance.trace() / K.trace() == pytest.approx(0.9 if wanted else 1, 1e-3)
    scan = solution.scan
    assert scan.strength[0] < solution.strength < scan.strength[-1]
    assert scan.trace_r[0] < solution.trace_r < scan.trace_r[-1] <= 10 + 1e-6


def test_a_ratio_out_of_reach_is_a_stated_fall_back():
    with pytest.warns(mu.UnfoldWarning, match="never reaches 50.*Fell back"):
        solution = mu.solve(*gaussian_problem(30, 4, width=0.02, seed=1)[:3], noise_ratio=50)
    assert "Fell back" in solution.warnings[0]
    assert "never falls" in mu.solve(Y, K, M, noise_ratio=1e-4).warnings[0]


def test_least_global_correlation():
    def mean_correlation(solution):
        t = solution.covariance
        return np.sqrt(1 - 1 / (t.diagonal() * inv(t).diagonal())).mean()

    best = mu.solve(Y, K, M, strength="correlation")
    for factor in (0.5, 2):
        assert mean_correlation(best) < mean_correlation(
            mu.solve(Y, K, M, strength=best.strength * factor)
        )


def test_the_l_curve_corner_beats_both_extremes():
    y, k, m, s = gaussian_problem(30, 24, seed=2)
    corner = mu.solve(y, k, m, strength="l-curve")
    assert not corner.warnings
    for extreme in corner.scan.strength[[0, -1]]:
        miss = mu.solve(y, k, m, strength=extreme).unfolded - s
        assert np.linalg.norm(corner.unfolded - s) < np.linalg.norm(miss) / 3


def test_the_three_conditions():
    assert mu.solve(M @ S, K, M).acceptable
    with pytest.warns(mu.UnfoldWarning, match="noise is amplified"):
        assert not mu.solve(Y, K, M, "direct").acceptable
    reasons = " ".join(mu.solve(Y, K, M, strength=1e-9).reasons)
    assert "chi2 probability" in reasons
    assert "Trace(R)" in reasons


def test_a_bin_pushed_to_zero_is_flagged():
    y = np.where(np.arange(14) > 10, -60, Y)
    assert any("at zero" in each for each in mu.solve(y, K, M, strength=1e4).warnings)


SQUARE = gaussian_problem(8, 8, width=0.15)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((Y, K, M.T), {}, "transposed"),
        ((*SQUARE[:2], SQUARE[2].T), {}, "transposed"),
        ((Y, K, 100 * M), {}, "not normalised"),
        ((Y, K, -M), {}, "negative"),
        ((Y, None, M), {}, "no errors"),
        ((Y, np.ones((14, 14)), M), {}, "not positive definite"),
        ((Y, np.zeros(14), M), {}, "not positive definite"),
        ((Y, np.triu(K + 1), M), {}, "not symmetric"),
        ((Y * np.nan, K, M), {}, "NaN"),
        ((Y, K, M), {"method": "tikonov"}, "Did you mean 'tikhonov'"),
        ((Y, K, M), {"strength": "lcurve"}, "Did you mean 'l-curve'"),
        ((Y, K, M), {"strength": -1}, "positive"),
        ((Y, K, M), {"window": "sharp"}, "takes no window"),
        ((Y, K, M), {"method": "direct", "strength": 1}, "no strength"),
        ((Y, K, M), {"method": "schmelling", "prior": np.zeros(10)}, "positive values"),
        ((Y, K, M), {"method": "correction-factors"}, "same measured and true bins"),
        ((-Y, K, M), {}, "needs a positive"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(mu.UnfoldError, match=message):
        mu.solve(*arguments, **options)


def peaked(height):
    """Return Y, K and M without noise, with a peak that the crossing smooths away."""
    s = S * np.where(np.arange(10) == 6, height, 1)
    return 30 * M @ s, 30 * K, M


def probability(solution):
    return chi2.sf(solution.chi2, 14 - solution.trace_r)


@pytest.mark.parametrize("method", [each for each in REGULARISED if each != "bertero"])
def test_the_default_goes_on_until_it_fits_the_counts(method):
    problem = peaked(3)
    crossing = mu.solve(*problem, method, "trace")
    assert crossing.noise_ratio == pytest.approx(1, 1e-3)
    assert "does not fit" in crossing.reasons[0]
    assert mu.solve(*problem, method, noise_ratio=1).strength == crossing.strength
    with pytest.warns(mu.UnfoldWarning, match="too strong.*Went on to a weaker"):
        solution = mu.solve(*problem, method)
    assert solution.strength > crossing.strength
    assert solution.noise_ratio > 2  # so it goes no further than it must
    assert 0.01 < probability(solution) < 0.012


@pytest.mark.parametrize("method", ["bertero", "bertero-weighted"])
def test_the_default_goes_on_to_the_median_chi2_or_the_largest_noise(method):
    """Without noise the weakest strength fits exactly, so half the best probability is 50%."""
    with pytest.warns(mu.UnfoldWarning, match="Went on to a weaker"):
        mild, sharper = (mu.solve(*peaked(height), method) for height in (1.06, 1.15))
    assert probability(mild) == pytest.approx(0.5, abs=0.005) and mild.noise_ratio < 1.97
    assert 0.05 < probability(sharper) < 0.2 and 1.97 < sharper.noise_ratio < 2
    assert mild.acceptable and sharper.acceptable


def test_bertero_stays_at_the_crossing_if_no_strength_is_acceptable():
    solution = mu.solve(*peaked(3), "bertero")
    assert solution.noise_ratio == pytest.approx(1, 1e-3)
    assert "so it was not taken" in solution.warnings[0] and not solution.acceptable


def test_the_default_stays_at_a_crossing_that_is_acceptable():
    y = gaussian_problem(seed=1)[0]
    solution = mu.solve(y, K, M)
    assert solution.strength == mu.solve(y, K, M, strength="trace").strength
    assert not solution.warnings


def test_the_default_goes_on_until_it_keeps_enough_of_the_rank():
    y, k, m, _ = gaussian_problem(30, 28)
    assert "Trace(R)" in mu.solve(y, k, m, strength="trace").reasons[0]
    assert 0.35 < mu.solve(y, k, m).trace_r / 28 < 0.36


def test_where_nothing_fits_the_default_comes_near_the_least_chi2():
    y, k, m = peaked(3)
    y = y + 3 * np.sqrt(k.diagonal()) * (-1) ** np.arange(14)
    least, solution = mu.solve(y, k, m, "direct").chi2, mu.solve(y, k, m)
    assert solution.chi2 == pytest.approx(2 * least, rel=0.01)
    assert "least chi2" in solution.warnings[0] and not solution.acceptable


def test_a_sharp_window_goes_on_by_whole_steps():
    arguments = (*peaked(3), "spectral-window")
    solution = mu.solve(*arguments, window="sharp")
    stronger = mu.solve(*arguments, solution.strength - 1, window="sharp")
    assert solution.strength % 1 == 0
    assert "does not fit" in " ".join(stronger.reasons)
    assert "does not fit" not in " ".join(solution.reasons)
