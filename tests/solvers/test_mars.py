"""Against what MARS's own class MUnfold returned for three inputs."""

import json

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.solvers import mars
from tests.problems import gaussian_problem, tikhonov_cost
from tests.toys import EDGES, bin_means


@pytest.fixture(params=["crab", "steep", "real"])
def case(request, reference):
    return load(reference, request.param)


def load(reference, name):
    return json.loads((reference / "mars-munfold" / f"{name}.json").read_text())


def problem_of(case, matrix="raw"):
    given = case["input"]
    m = np.array(given["migration"] if matrix == "raw" else case["smoothed_migration"])
    return np.array(given["y"]), np.array(given["variance"]), m / m.sum(axis=0)


def distance(solution, s):
    """Return the largest difference in S, in our errors."""
    return np.abs((solution.unfolded - s) / solution.errors).max()


def solved_by_mars(case, matrix, method):
    """Return the weights at which MARS did not fail, each with its S, up to the one it chose."""
    run = case[matrix][method]
    rows = list(zip(case["weights"], run["scan"]["s"], strict=True))
    rows = rows[: run["final"]["index"] + 1] if run["final"] else []
    return [(weight, np.array(s)) for weight, s in rows if s and None not in s]


@pytest.mark.parametrize("matrix", ["raw", "smoothed"])
def test_bertero_at_the_same_weight(case, matrix):
    # Below one iteration MARS's numbers rest on rounding.
    rows = [(w, s) for w, s in solved_by_mars(case, matrix, "bertero") if w >= 1]
    misses = [distance(mu.solve(*problem_of(case, matrix), "bertero", w), s) for w, s in rows]
    assert max(misses) < 1e-4


@pytest.mark.parametrize("matrix", ["raw", "smoothed"])
def test_schmelling_at_the_same_weight(case, matrix):
    # Far from the data, MARS's S can be a saddle of our chi². So these are the weights that fit.
    for weight, s in solved_by_mars(case, matrix, "schmelling")[-3:]:
        arguments = (*problem_of(case, matrix), "schmelling", weight / s.sum(), np.ones(len(s)))
        assert distance(mu.solve(*arguments, sum_constraint=False), s) < 1e-4


@pytest.mark.parametrize(
    ("name", "matrix"),
    [(name, "raw") for name in ("crab", "steep", "real")]
    + [("crab", "smoothed"), ("real", "smoothed")],  # MARS has no result for the third
)
def test_tikhonov_at_the_same_weight(reference, name, matrix):
    case = load(reference, name)
    y, k, m = problem_of(case, matrix)
    for weight, s in solved_by_mars(case, matrix, "tikhonov"):
        ours = mu.solve(y, k, m, "tikhonov", weight, sum_constraint=False)
        # At stronger weights than the one it chose, MARS stops up to 0.6 errors short.
        cost = tikhonov_cost(y, np.diag(k), m, weight)
        assert -1e-4 < cost(s) - cost(ours.unfolded) < 2
    assert distance(ours, s) < 0.02


@pytest.mark.parametrize("method", ["tikhonov", "schmelling", "bertero"])
def test_twenty_hours_of_the_crab_are_acceptable(reference, method):
    case = load(reference, "crab")
    crossing, default = (mu.solve(*problem_of(case), method, rule) for rule in ("trace", None))
    assert crossing.chi2 > 30 and not crossing.acceptable
    assert default.acceptable and "Went on to a weaker" in default.warnings[0]
    assert distance(default, case["input"]["truth"]) < distance(crossing, case["input"]["truth"])


@pytest.mark.parametrize("matrix", ["raw", "smoothed"])
@pytest.mark.parametrize("run", ["bertero", "schmelling", "schmelling_given_prior"])
def test_the_rule_gives_the_result_of_mars(case, matrix, run):
    final, method = case[matrix][run]["final"], run.split("_")[0]
    prior = case["input"]["given_prior"] if run.endswith("prior") else None
    solution = mu.solve(*problem_of(case, matrix), method, "mars", prior)
    total = solution.unfolded.sum() if method == "schmelling" else 1
    assert solution.strength * total == pytest.approx(final["weight"], rel=2e-4)
    assert (abs(solution.unfolded - final["s"]) < 2e-3 * np.diag(final["covariance"]) ** 0.5).all()
    assert not solution.warnings


def test_the_noise_by_which_mars_chooses_for_schmelling(case):
    (y, k, m), prior = problem_of(case), case["input"]["given_prior"]
    chosen = mu.solve(y, k, m, "schmelling", "mars", prior)
    weights = chosen.scan.strength[18:21]
    solutions = [mu.solve(y, k, m, "schmelling", w, prior, sum_constraint=False) for w in weights]
    ours = mars.noise_at_fixed_total(
        np.array([each.before_correction for each in solutions]),
        weights,
        chosen.migration / chosen.acceptance,
        chosen.measured_covariance,
    )
    theirs = case["raw"]["schmelling_given_prior"]["scan"]["noise_ratio"]
    assert ours == pytest.approx(theirs[18:21], rel=1e-3)


def test_tikhonov_keeps_its_own_errors_under_the_rule(case):
    solution = mu.solve(*problem_of(case), "tikhonov", "mars")
    assert solution.scan.strength == pytest.approx(case["weights"], rel=1e-6)
    assert solution.chi2 < case["significant_bins"]
    assert 0.7 < solution.noise_ratio < 2  # MARS has 7 to 300
    same = mu.solve(*problem_of(case), "tikhonov", solution.strength, sum_constraint=False)
    assert solution.errors == pytest.approx(same.errors, rel=1e-3)


def test_where_nothing_fits_the_rule_allows_twice_the_least_chi2(reference):
    y, k, m = problem_of(load(reference, "crab"))
    solution = mu.solve(y + 3 * k**0.5 * (-1) ** np.arange(18), k, m, "bertero", "mars")
    scan = solution.scan
    assert 18 < scan.chi2.min() < solution.chi2 < 2 * scan.chi2.min()
    assert (scan.chi2[scan.strength < solution.strength] > 2 * scan.chi2.min()).all()


@pytest.mark.parametrize("method", ["bayes", "spectral-window"])
def test_the_rule_is_only_for_the_methods_of_mars(method):
    with pytest.raises(mu.UnfoldError, match=f"MARS has no {method}"):
        mu.solve(*gaussian_problem()[:3], method, "mars")


@pytest.mark.parametrize("method", mars.MARS_METHODS)
def test_the_rule_unfolds_a_spectrum(toy, method):
    observation = toy.draw(1, exposure_variance=(toy.exposure / 30) ** 2)
    spectrum = mu.unfold(observation, method, EDGES, strength="mars")
    total = spectrum.solution.before_correction.sum() if method == "schmelling" else 1
    index = 3 * np.log10(spectrum.strength * total)
    assert index == pytest.approx(round(index), abs=1e-3)
    pulls = (spectrum.flux - bin_means(toy.dnde, EDGES)) / spectrum.covariance.diagonal() ** 0.5
    assert 0.3 < np.sqrt(np.mean(pulls**2)) < 2
    assert (spectrum.mc_covariance.diagonal() ** 0.5 < 0.05 * spectrum.flux).all()


def test_the_smoothing_is_that_of_mars(case):
    with pytest.warns(mu.UnfoldWarning, match="no MC errors"):
        solution = mu.solve(*problem_of(case), "bertero", "mars", smooth_migration=True)
    assert abs(solution.migration - case["smoothed_migration"]).max() < 2e-5
    assert distance(solution, case["smoothed"]["bertero"]["final"]["s"]) < 2e-3
