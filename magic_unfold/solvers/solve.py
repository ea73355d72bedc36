"""Solving Y = M S by any of the paper's methods, or by iterative Bayes."""

from collections.abc import Mapping
from typing import Any

from magic_unfold.core.errors import UnfoldError, announce, choose
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.solvers import mars
from magic_unfold.solvers.inputs import checked_problem
from magic_unfold.solvers.problem import Options, Window
from magic_unfold.solvers.solution import Solution
from magic_unfold.solvers.solving import Solving
from magic_unfold.solvers.table import SOLVERS


def solve(
    measured: Any,
    covariance: Any,
    migration: Any,
    method: str = "tikhonov",
    strength: float | str | None = None,
    prior: Any = None,
    *,
    noise_ratio: float | None = None,
    sum_constraint: bool | None = None,
    window: str | Window | None = None,
    basis: str | None = None,
    start: str | None = None,
    smooth_migration: bool | None = None,
) -> Solution:
    """Unfold a distribution of any quantity, in any number of dimensions.

    Parameters
    ----------
    measured : array_like or hist.Hist
        Y, in any unit.
    covariance : array_like or None
        K: variances in the shape of Y, or a full matrix. None takes a histogram's own variances.
    migration : array_like or hist.Hist
        M, measured axes first, then true axes. Each true bin adds up to 1, or to less where
        events fall outside the measured bins.
    method : str
        ``direct``, ``tikhonov``, ``schmelling``, ``spectral-window``, ``bertero``,
        ``bertero-weighted``, ``correction-factors`` or ``bayes``.
    strength : float or {"trace", "l-curve", "correlation", "mars"}, optional
        The paper's w or i (larger is weaker), or the criterion that finds it. ``trace``
        is Trace(T) = Trace(K). The default is the same, but goes on to a weaker strength where
        that one is too strong. For ``bayes`` it is the number of iterations, by default 4.
        ``mars`` takes MARS's 30 weights and its rule of choice, and makes MARS's free total and
        flat prior the defaults of `sum_constraint` and `prior`.
    prior : array_like or hist.Hist, optional
        The shape of S: Schmelling's prior, or the assumed distribution of the correction
        factors. By default Y moved onto the true bins. For ``bayes`` it is where the iteration
        starts, by default the same in every true bin.
    noise_ratio : float, optional
        The Trace(T)/Trace(K) to aim for instead of 1.
    sum_constraint : bool, optional
        Tikhonov and Schmelling hold sum(S) = sum(Y) unless this is False.
    window : {"smooth", "sharp"} or callable, optional
        The spectral window: 1/(1 + (λmax/iλ)²), the i largest eigenvalues, or a function of the
        eigenvalues and i that returns their factors.
    basis : {"G", "H"}, optional
        The matrix that the spectral window acts on.
    start : {"measured", "zero"}, optional
        Where Bertero's iteration starts.
    smooth_migration : bool, optional
        Replace each column of M by a fitted Gaussian, as MARS does. That helps only with a thin
        MC. The fit takes a histogram's own errors, and counts in bins, which should be equal.

    Returns
    -------
    Solution
    """
    options = checked_options(
        method,
        {
            "sum_constraint": sum_constraint,
            "window": window,
            "basis": basis,
            "start": start,
            "smooth_migration": smooth_migration,
            "prior": prior,
        },
        strength,
    )
    with single_threaded():
        problem = checked_problem(measured, covariance, migration, prior, options)
        solution = Solving(problem, method, strength, noise_ratio).solution()
    announce(solution.warnings)
    announce(f"{method} is not acceptable: {reason}." for reason in solution.reasons)
    return solution


def checked_options(name: str, given: Mapping[str, Any], strength: object) -> Options:
    """Collect the options that are set, refusing those that the method would ignore."""
    method = choose("method", name, SOLVERS)
    chosen = {key: value for key, value in given.items() if value is not None}
    for key in chosen.keys() - {"smooth_migration", *method.options}:
        users = [other for other, each in SOLVERS.items() if key in each.options]
        listed = " and ".join(filter(None, [", ".join(users[:-1]), users[-1]]))
        raise UnfoldError(f"{name} takes no {key}. It is for {listed}.")
    chosen.pop("prior", None)
    if isinstance(strength, str) and strength == mars.RULE:
        chosen.setdefault("sum_constraint", False)
    return Options(**chosen)
