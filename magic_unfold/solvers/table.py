"""The table of solvers: the ways to solve Y = M S."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.solvers.methods import (
    bayes,
    bertero,
    correction_factors,
    direct,
    schmelling,
    spectral_window,
    tikhonov,
)
from magic_unfold.solvers.methods.penalised import Penalised, Regulariser
from magic_unfold.solvers.problem import Inversion, Problem, Strength

Size = Callable[[Problem, Array], Array]


def _squared_norm(problem: Problem, unfolded: Array) -> Array:
    return np.vecdot(unfolded, unfolded)


@dataclass(frozen=True)
class Solver:
    """How to solve at one strength, and which strengths to scan."""

    # The last argument is the estimate at a nearby strength, if there is one.
    estimate: Callable[[Problem, float, Inversion | None], Inversion]
    # Rising, so from strong regularisation to weak. None for a method without a strength.
    strengths: Callable[[Problem], Array] | None = None
    # Turns the estimate at the chosen strength into the reported one.
    finish: Callable[[Problem, float, Inversion], Inversion] | None = None
    # The ordinate of the L-curve.
    size: Size = _squared_norm
    # A short cut for small problems: the stack of estimates at the first strengths, or at all.
    # The last argument is that stack for nearly the same problem, if there is one.
    together: Callable[[Problem, Array, Inversion | None], Inversion | None] = lambda *_: None
    # `estimate` also takes a problem with a stack of matrices M, as the MC errors need.
    takes_stacks: Callable[[Problem], bool] = lambda _: False
    # `estimate` descends from its start to a positive S, so that a good start saves steps.
    descends: bool = False
    is_stepped: Callable[[Problem], bool] = lambda _: False
    # The arguments of `solve` that it listens to.
    options: tuple[str, ...] = ()
    # It pairs each true bin with measured bins, and scales an assumed distribution.
    is_bin_by_bin: bool = False
    # Without a prior it starts from the problem's guess, and propagates the noise of that.
    starts_from_guess: bool = False
    # Where no strength both fits the counts and keeps the noise acceptable, the default keeps the
    # paper's. For Bertero's unweighted iteration the noise of going on costs more than the bias
    # that it removes: on the coverage benchmark, up to seven times the interval score.
    stays_if_too_noisy: bool = False
    # None stands for Trace(T) = Trace(K), or weaker where that is too strong.
    default_strength: float | None = None
    # It is left out of a comparison of methods unless the user names it.
    is_on_request: bool = False


def _penalised(penalty: Callable[[Problem], Regulariser], size: Size, *options: str) -> Solver:
    solver = Penalised(penalty)
    return Solver(
        solver.estimate,
        solver.strengths,
        solver.finish,
        size,
        solver.together,
        takes_stacks=lambda _: True,
        descends=True,
        options=("sum_constraint", *options),
    )


def _bertero(estimate: Callable[[Problem, Strength, Inversion | None], Inversion]) -> Solver:
    def together(problem: Problem, strengths: Array, start: Inversion | None) -> Inversion:
        return estimate(problem, strengths[:, None], None)

    return Solver(
        estimate,
        bertero.strengths,
        together=together,
        takes_stacks=lambda _: True,
        options=("start",),
    )


SOLVERS = {
    "direct": Solver(direct.estimate),
    "tikhonov": _penalised(tikhonov.Curvature, tikhonov.regularisation),
    "schmelling": _penalised(schmelling.CrossEntropy, schmelling.regularisation, "prior"),
    "spectral-window": Solver(
        spectral_window.estimate,
        spectral_window.strengths,
        together=spectral_window.together,
        takes_stacks=spectral_window.takes_stacks,
        is_stepped=spectral_window.is_stepped,
        options=("window", "basis"),
    ),
    "bertero": replace(_bertero(bertero.estimate), stays_if_too_noisy=True),
    "bertero-weighted": _bertero(bertero.estimate_weighted),
    "correction-factors": Solver(
        correction_factors.estimate, options=("prior",), is_bin_by_bin=True
    ),
    "bayes": Solver(
        bayes.estimate,
        bayes.strengths,
        is_stepped=lambda _: True,
        options=("prior",),
        starts_from_guess=True,
        default_strength=bayes.DEFAULT_ITERATIONS,
        is_on_request=True,
    ),
}
