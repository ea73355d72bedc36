"""D'Agostini's iterative Bayes: share the measured events out among the true bins, and repeat.

S equals PyUnfold's to rounding, and the errors are those from differentiating its S numerically.
The errors that PyUnfold itself reports differ by a few percent, from the second iteration on.
"""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.solvers.problem import Inversion, Problem

DEFAULT_ITERATIONS = 4  # as in RooUnfold
_MOST_ITERATIONS = 100_000  # each is computed, and these take seconds
_LONGEST_SCAN = 100  # iterations; PyUnfold gives up there too
# Of its error. An empty bin holds this much, so that the shares of its events stay defined.
_NEARLY_EMPTY = 1e-12
_MOSTLY = 0.5  # a true bin with more of its events in empty measured bins sinks towards zero


@dataclass(frozen=True, kw_only=True)
class _Iterated(Inversion):
    """An estimate from which the iteration can go on."""

    iterations: int
    next_prior: Array
    next_prior_gain: Array


def estimate(problem: Problem, strength: float, start: Inversion | None) -> Inversion:
    """Iterate `strength` times, carrying the derivative by Y along.

    A prior cannot be negative, so the priors are made with a small positive number in place of a
    negative Y. The last iteration shares out Y as it is, which keeps the total unbiased.
    """
    iterations = _checked_iterations(strength)
    if isinstance(start, _Iterated) and start.iterations < iterations:
        done, prior, gain = start.iterations, start.next_prior, start.next_prior_gain
    else:
        done = 0
        prior, gain = _first_prior(problem)
    negative = problem.measured < 0
    least = _NEARLY_EMPTY * np.sqrt(problem.covariance.diagonal())
    positive = np.where(negative, problem.positive_measured, np.maximum(problem.measured, least))
    for _ in range(done, iterations - 1):
        prior, gain = _iterate(problem.migration, prior, gain, positive, ~negative)
    unfolded, total_gain = _iterate(problem.migration, prior, gain, problem.measured, True)
    next_prior, next_gain = _iterate(problem.migration, prior, gain, positive, ~negative)
    return _Iterated(
        unfolded,
        total_gain,
        total_gain @ problem.covariance @ total_gain.T,
        warnings=_warnings(problem),
        iterations=iterations,
        next_prior=next_prior,
        next_prior_gain=next_gain,
    )


def strengths(problem: Problem) -> Array:
    """Return every count of iterations up to 10, and then fewer and fewer."""
    return np.unique(np.geomspace(1, _LONGEST_SCAN, 41).round())


def _checked_iterations(strength: float) -> int:
    if strength % 1 or strength > _MOST_ITERATIONS:
        raise UnfoldError(
            f"the strength of bayes is its number of iterations. Give a whole number from 1 to "
            f"{_MOST_ITERATIONS}, not {strength:.15g}."
        )
    return int(strength)


def _first_prior(problem: Problem) -> tuple[Array, Array]:
    """Return the user's prior, or else the guess, or else a flat S; and its derivative by Y."""
    prior, log_gain = problem.acceptance[problem.active], np.zeros(problem.migration.T.shape)
    if problem.given_prior is not None:
        prior = problem.prior
    elif problem.guess is not None:
        prior = prior * problem.guess[problem.active]
        if problem.guess_gain is not None:
            log_gain = problem.guess_gain[problem.active]
    prior = prior / prior.max()
    return prior, prior[:, None] * log_gain


def _iterate(
    migration: Array, prior: Array, prior_gain: Array, events: Array, follows: Array | bool
) -> tuple[Array, Array]:
    """Return S_j = P_j Σ_i M_ij Y_i / (M P)_i for the prior P, and its derivative by Y.

    With the shares B_ji = P_j M_ij / (M P)_i and the ratios r_i = Y_i / (M P)_i,

        ∂S/∂Y = B + diag(Mᵀ r) ∂P/∂Y − B diag(r) M ∂P/∂Y.

    The first term is D'Agostini's. The others, Adye's, come from the prior's own dependence on Y.
    `events` stand for Y, and change with it only in the bins that `follows` marks.
    """
    expected = migration @ prior
    shares = divide(migration.T * prior[:, None], expected)
    ratio = divide(events, expected)
    gain = (
        shares * follows
        + (ratio @ migration)[:, None] * prior_gain
        - (shares * ratio) @ (migration @ prior_gain)
    )
    return shares @ events, gain


def _warnings(problem: Problem) -> tuple[str, ...]:
    if (problem.reached * problem.measured < 0).any():
        cause = "Some measured bins are negative, so the priors took them as nearly empty."
    elif ((problem.measured == 0) @ problem.migration > _MOSTLY).any():
        cause = "Some true bins feed mostly empty measured bins."
    else:
        return ()
    return (
        f"{cause} Iterating drives the true bins there towards zero, with errors that can be far "
        "too small. Use wider bins, or a narrower range.",
    )
