"""The Gaussian smoothing of the migration. test_mars.py holds it against MARS's own."""

import hist
import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.solvers import smoothing
from tests.benchmarks.smoothing import distances, with_mc
from tests.problems import gaussian_problem, image_problem
from tests.toys import EDGES, Toy

Y, K, M, S = gaussian_problem(width=0.08)
BOUNDS, POSITIONS = np.arange(14) + np.array([[0.0], [1.0]]), np.arange(10) + 0.5


def from_mc(events, exact=M):
    """Return a histogram of M with its errors, from so many events a column."""
    drawn = np.random.default_rng(0).poisson(events * exact)
    matrix = hist.Hist.new.Reg(14, 0, 1).Reg(10, 0, 1).Weight()
    matrix[...] = np.stack([drawn / drawn.sum(axis=0), drawn / drawn.sum(axis=0) ** 2], axis=-1)
    return matrix


def test_a_thin_mc_comes_nearer_to_the_true_matrix():
    matrix = from_mc(200)
    solution = mu.solve(Y, K, matrix, "bertero", smooth_migration=True)
    assert np.linalg.norm(solution.migration - M) < np.linalg.norm(matrix.values() - M) / 1.5
    assert not solution.warnings
    assert np.array_equal(mu.solve(Y, K, matrix, "bertero").migration, matrix.values())


def test_a_gaussian_matrix_stays_with_its_acceptance():
    lossy = M * np.linspace(0.3, 1, 10)
    solution = mu.solve(Y, K, lossy, "direct", smooth_migration=True)
    assert solution.migration == pytest.approx(lossy, abs=1e-7)


def test_tails_that_the_mc_shows_are_warned_of():
    matrix = from_mc(20_000, 0.8 * M + 0.2 * gaussian_problem(width=0.25)[2])
    with pytest.warns(mu.UnfoldWarning, match="Gaussians do not describe"):
        mu.solve(Y, K, matrix, "bertero", smooth_migration=True)


def test_too_few_events_leave_the_matrix_as_it_is():
    with pytest.warns(mu.UnfoldWarning, match="not smoothed, since too few"):
        solution = mu.solve(Y, K, from_mc(15), "bertero", smooth_migration=True)
    assert np.array_equal(solution.migration, from_mc(15).values())


def test_a_nearby_matrix_is_smoothed_as_by_a_new_fit():
    errors, positions = np.sqrt(M / 500), np.append(np.nan, POSITIONS[1:])
    changed = M + 0.01 * errors * np.random.default_rng(1).normal(size=M.shape) * (M > 1e-3)
    first, second = (smoothing.smoothed(m, errors, BOUNDS, positions) for m in (M, changed))
    change = np.linalg.norm((second.migration - first.migration)[:, 1:])
    assert np.linalg.norm(first.nearby(changed) - second.migration) < 0.01 * change
    assert np.array_equal(second.migration[:, 0], changed[:, 0])


@pytest.mark.slow
def test_it_helps_a_spectrum_only_with_a_thin_mc():
    raw, smooth, warned = distances(Toy(hours=20), 100, 10, "bertero")
    assert smooth < 0.9 * raw and warned == 0
    raw, smooth, warned = distances(Toy(hours=20), 100_000, 2, "bertero")
    assert smooth > 2 * raw and warned == 1


@pytest.mark.slow
def test_the_mc_errors_are_those_of_the_smoothed_matrix():
    toy = Toy(hours=20)
    spectra = [
        mu.unfold(with_mc(toy, 1000, seed), "direct", EDGES, smooth_migration=True)
        for seed in range(60)
    ]
    scatter = np.std([each.flux for each in spectra], axis=0, ddof=1)
    assert np.mean(spectra[0].mc_covariance.diagonal() ** 0.5 / scatter) == pytest.approx(1, 0.2)


def test_bad_input():
    with pytest.raises(mu.UnfoldError, match="one measured and one true axis"):
        mu.solve(*image_problem()[:3], smooth_migration=True)
    with pytest.raises(mu.UnfoldError, match="true or false"):
        mu.solve(Y, K, M, smooth_migration="no")
