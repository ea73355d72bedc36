"""Against what MARS's own class MUnfold returned for three inputs."""

import json

import numpy as np
import pytest

import magic_unfold as mu
from tests.problems import tikhonov_cost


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
