"""Solving Y = M S by any of the paper's methods, or by iterative Bayes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from magic_unfold.core.arrays import as_number
from magic_unfold.core.errors import AnalysisError, UnfoldError, announce, choose, one_of
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.warning_codes import Code, Coded
from magic_unfold.settings.signatures import public
from magic_unfold.solvers import mars
from magic_unfold.solvers.inputs import checked_problem
from magic_unfold.solvers.path import Path
from magic_unfold.solvers.problem import Inversion, Options, Problem, Window
from magic_unfold.solvers.solution import Solution, correction, fit_quantities, regularisations
from magic_unfold.solvers.strength import (
    CRITERIA,
    Choice,
    by_noise_ratio,
    first_fitting_crossing,
    weakened,
)
from magic_unfold.solvers.table import SOLVERS


@public()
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

    Examples
    --------
    >>> counts, migration = [900, 500, 100], [[0.8, 0.2], [0.2, 0.6], [0.0, 0.2]]
    >>> solution = mu.solve(counts, counts, migration, "tikhonov", strength=1.0)
    >>> unfolded, errors = solution.unfolded, solution.errors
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


@contextmanager
def refusing_singular(name: str) -> Iterator[None]:
    """Turn numpy's error for a singular matrix into ours."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise AnalysisError(
            f"{name} met a singular matrix ({error}). Use fewer true bins, or another strength."
        ) from None


class Solving:
    """One method at work on one problem.

    `estimate` is there at once, for all true bins. It is that of `solution()`, up to rounding, but
    needs neither the rest of the scan nor, at a sharp minimum, Minuit's confirmation. `before` is
    the same work on nearly the same problem, from which the scan may start.
    """

    def __init__(
        self,
        problem: Problem,
        name: str,
        strength: float | str | None,
        noise_ratio: float | None = None,
        before: "Solving | None" = None,
    ) -> None:
        self.problem, self._name, self._method = problem, name, SOLVERS[name]
        self._path: Path | None = None
        self._strength: float | None = None
        # What the choice of strength warns of. That may need the rest of the scan.
        self._doubts: Callable[[], tuple[str, ...]] = tuple
        with refusing_singular(name):
            if self._method.strengths is None:
                if strength is not None or noise_ratio is not None:
                    raise UnfoldError(f"{name} has no strength to set. Leave it out.")
                self._unfinished = self._method.estimate(problem, 0.0, None)
            else:
                path, strength = self._search(strength, noise_ratio, before)
                self.problem, self._path, self._strength = path.problem, path, float(strength)
                self._unfinished = path.at(self._strength)[0]
            early = self._finished if self._unfinished.is_rough else self._unfinished
            self.estimate = self._corrected(early)

    def _search(
        self, strength: float | str | None, noise_ratio: float | None, before: "Solving | None"
    ) -> tuple[Path, float]:
        """Return the scan and the strength, and note the doubts."""
        is_default = strength is None and noise_ratio is None
        if is_default:
            strength = self._method.default_strength
        asked, wanted = _checked_strength(strength, noise_ratio)
        if asked == mars.RULE:
            path, choice = mars.as_in_mars(self.problem, self._name)
        else:
            path = self._new_path(before._path if before else None)
            if not isinstance(asked, str):
                return path, asked
            if asked == "trace":
                crossing = first_fitting_crossing(path, wanted)
                choice = Choice(crossing or by_noise_ratio(path, wanted).strength)
                if is_default:
                    choice = weakened(path, choice.strength)
                self._doubts = lambda: by_noise_ratio(path, wanted).warnings + choice.warnings
                return path, choice.strength
            choice = CRITERIA[asked](path)
        self._doubts = lambda: choice.warnings
        return path, choice.strength

    def _new_path(self, like: Path | None) -> Path:
        """Begin a scan. A method that descends starts from the minima of a path `like` it."""
        problem, method = self.problem, self._method
        assert method.strengths is not None
        if like and method.descends and np.array_equal(like.problem.active, problem.active):
            return Path(problem, method, like.strengths, like)
        return Path(problem, method, method.strengths(problem))

    @cached_property
    def _finished(self) -> Inversion:
        """The estimate as it is reported: for a method that minimises, after Minuit."""
        if self._method.finish is None or self._strength is None:
            return self._unfinished
        return self._method.finish(self.problem, self._strength, self._unfinished)

    def _corrected(self, estimate: Inversion) -> Inversion:
        """Return C S, C D and C T Cᵀ, for the `correction` C that divides by A_addcut."""
        matrix, hesse = correction(self.problem), estimate.hesse
        return Inversion(
            matrix @ estimate.unfolded,
            matrix @ estimate.gain,
            matrix @ estimate.covariance @ matrix.T,
            None if hesse is None else matrix @ hesse @ matrix.T,
        )

    def solution(self) -> Solution:
        """Complete the scan, finish the estimate, and judge the result."""
        problem = self.problem
        with refusing_singular(self._name):
            scan = self._path.scan() if self._path else None
            warnings = [*problem.warnings, *self._doubts()]
            estimate, eigenvalues = self._finished, problem.plain_svd[1] ** 2
        if not problem.active.all():
            sentence = (
                f"True bins {np.flatnonzero(~problem.active).tolist()} feed no measured bin, so "
                "they are not determined. They are shown as zero."
            )
            warnings.append(Coded(sentence, Code.UNSEEN_TRUE_BINS))
        if problem.measured[problem.reached == 0].any():
            warnings.append("Some measured bins hold events that no true bin can explain.")
        corrected = self._corrected(estimate)
        chi2, noise_ratio, trace_r, judged_chi2 = map(float, fit_quantities(problem, estimate))
        reg_tikhonov, reg_schmelling = map(float, regularisations(problem, estimate.unfolded))
        constrained = "sum_constraint" in self._method.options and problem.options.sum_constraint
        return Solution(
            method=self._name,
            unfolded=corrected.unfolded.reshape(problem.true_shape),
            covariance=corrected.covariance,
            propagated_covariance=corrected.gain @ problem.covariance @ corrected.gain.T,
            hesse_covariance=corrected.hesse,
            gain=corrected.gain,
            acceptance=problem.acceptance.reshape(problem.true_shape),
            measured=problem.measured,
            measured_covariance=problem.covariance,
            migration=problem.given_migration,
            strength=self._strength,
            scan=scan,
            chi2=chi2,
            noise_ratio=noise_ratio,
            trace_r=trace_r,
            reg_tikhonov=reg_tikhonov,
            reg_schmelling=reg_schmelling,
            ndf=len(problem.measured) - problem.rank + constrained,
            eigenvalues=eigenvalues,
            converged=estimate.converged,
            warnings=(*warnings, *estimate.warnings),
            _judged_chi2=None if problem.mc_covariance is None else judged_chi2,
        )


def _checked_strength(
    strength: float | str | None, noise_ratio: float | None
) -> tuple[float | str, float]:
    """Return the strength or its criterion, and the Trace(T)/Trace(K) to aim for."""
    if noise_ratio is not None and strength not in (None, "trace"):
        raise UnfoldError("noise_ratio and strength both set the strength. Give one of them.")
    if strength is None or isinstance(strength, str):
        wanted = as_number(1 if noise_ratio is None else noise_ratio, "noise_ratio", positive=True)
        return one_of("criterion", strength or "trace", ("trace", *CRITERIA, mars.RULE)), wanted
    return as_number(strength, "strength", positive=True), 1.0
