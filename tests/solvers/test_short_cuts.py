"""The stacked scan and the early estimate, against one strength after the other."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from magic_unfold.solvers.inputs import checked_problem
from magic_unfold.solvers.methods.penalised import count_in_one_valley
from magic_unfold.solvers.path import Path
from magic_unfold.solvers.problem import Options
from magic_unfold.solvers.solve import Solving
from magic_unfold.solvers.strength import by_noise_ratio, first_fitting_crossing
from magic_unfold.solvers.table import SOLVERS
from tests.problems import gaussian_problem

METHODS = ["tikhonov", "schmelling", "spectral-window", "bertero", "bertero-weighted"]


def problem_of(seed, noise=1.0):
    """Return a problem whose errors are `noise` times the usual ones."""
    y, k, m, s = gaussian_problem(seed=seed)
    return checked_problem(m @ s + noise * (y - m @ s), noise**2 * k, m, None, Options())


@pytest.mark.parametrize("noise", [0.1, 1, 15])
@pytest.mark.parametrize("name", METHODS)
def test_a_stack_is_the_scan_one_by_one(name, noise):
    problem, method = problem_of(2, noise), SOLVERS[name]
    strengths = method.strengths(problem)
    stacked = Path(problem, method, strengths)
    single = Path(problem, replace(method, together=lambda *_: None), strengths)
    assert single.solved == 0 and stacked.solved >= 8
    for index in range(min(stacked.solved + 1, len(strengths))):
        ours, theirs = stacked.estimate(index), single.estimate(index)
        errors = np.sqrt(theirs.covariance.diagonal())
        assert (np.abs(ours.unfolded - theirs.unfolded) <= 1e-3 * errors).all()
        assert (
            np.abs(ours.covariance - theirs.covariance) <= 1e-3 * np.outer(errors, errors)
        ).all()
    assert_allclose(stacked.quantities[:, : single.solved], single.quantities, rtol=1e-3)


@pytest.mark.parametrize(
    "options", [Options(), Options(False, "sharp", "H", "zero")], ids=["default", "other"]
)
@pytest.mark.parametrize("name", METHODS)
def test_a_stack_of_matrices_is_each_alone(name, options):
    problem, method = replace(problem_of(2), options=options), SOLVERS[name]
    strength = method.strengths(problem)[7]
    factors = np.random.default_rng(0).normal(1, 0.02, (3, *problem.migration.shape))
    matrices = problem.given_migration * factors
    stack = method.estimate(replace(problem, given_migration=matrices), strength, None)
    for matrix, ours in zip(matrices, stack.unfolded, strict=True):
        alone = method.estimate(replace(problem, given_migration=matrix), strength, None)
        assert_allclose(ours, alone.unfolded, rtol=1e-6)


@pytest.mark.parametrize("name", METHODS[:2])
def test_a_stack_that_starts_from_another_is_no_shorter(name):
    problem, method = replace(problem_of(0, 5), given_prior=np.arange(1.0, 11)), SOLVERS[name]
    first = Path(problem, method, method.strengths(problem))
    second = Path(problem, method, first.strengths, first)
    assert second.solved >= first.solved >= 8


def test_a_stack_ends_where_the_minimum_jumps():
    strengths, is_sharp = np.geomspace(1, 1e4, 10), np.full(10, True)
    t = np.log(strengths)
    x, slopes = np.column_stack([t, t**2]), np.column_stack([np.ones(10), 2 * t])
    assert count_in_one_valley(strengths, x, slopes, is_sharp) == 10
    x[6:, -1] += 0.2
    assert count_in_one_valley(strengths, x, slopes, is_sharp) == 6
    is_sharp[4] = False
    assert count_in_one_valley(strengths, x, slopes, is_sharp) == 4


def test_minima_that_do_not_jump_are_all_stacked():
    problem, method = problem_of(1), SOLVERS["tikhonov"]
    assert Path(problem, method, method.strengths(problem)[:10]).solved == 10


def test_the_early_crossing_passes_over_one_that_does_not_fit_the_counts():
    problem, method = problem_of(1), SOLVERS["bertero"]
    path = Path(problem, method, method.strengths(problem))
    wanted = by_noise_ratio(path, 1.0).strength
    assert path.quantities[0, 2] > 100  # chi²
    path.quantities[1, :2] = 1.5, 1.5  # as a ratio that dips before it rises
    path.quantities[1, 2] = 0.5
    assert first_fitting_crossing(path, 1.0) == pytest.approx(wanted)


@pytest.mark.parametrize(("noise", "wanted"), [(1, 1), (15, 1), (15, 30), (1, 1e-3), (0.1, 1e6)])
@pytest.mark.parametrize("name", METHODS)
def test_the_early_estimate_is_the_reported_one(name, noise, wanted):
    solving = Solving(problem_of(4, noise), name, None, wanted)
    early, solution = solving.estimate, solving.solution()
    whole_scan = Path(solving.problem, SOLVERS[name], solution.scan.strength)
    assert solution.strength == by_noise_ratio(whole_scan, wanted).strength
    assert (np.abs(early.unfolded - solution.unfolded) <= 1e-3 * solution.errors).all()
    assert_allclose(early.covariance.diagonal(), solution.errors**2, rtol=1e-3)
    if not any("Fell back" in each for each in solution.warnings):
        assert solution.noise_ratio == pytest.approx(wanted, rel=2e-4)
