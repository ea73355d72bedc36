"""Minimising chi0² + (2/w) Reg(S) for a positive S.

The parameters are x = ln S. Newton steps scan the strengths; Minuit gives the reported minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from iminuit import Minuit

from magic_unfold.core.arrays import Array
from magic_unfold.solvers.methods.objective import NewtonEnd, Objective, Regulariser
from magic_unfold.solvers.minuit import minuit_warnings, new_minuit, silenced
from magic_unfold.solvers.problem import Inversion, Problem, scan_between
from magic_unfold.solvers.stacks import solved

_COLLAPSED = 1e-3  # S below this share of its least possible error has run into zero
# Weaker strengths than these are seldom chosen, and lie many steps from the prior.
_STACKED_STRENGTHS = 17
_STACKED_STEPS = 12  # a strength that needs more is better started from its neighbour
_SAME_VALLEY = 0.05  # in ln S: how well the slopes at two minima must predict their distance


@dataclass(frozen=True)
class Penalised:
    """A method made of chi0² and one penalty."""

    penalty: Callable[[Problem], Regulariser]

    def estimate(self, problem: Problem, strength: float, start: Inversion | None) -> Inversion:
        """Find the minimum by Newton steps."""
        objective = Objective(problem, self.penalty(problem), strength)
        x = np.log(start.unfolded if start else problem.prior)
        end = objective.descend(np.broadcast_to(x, problem.prior.shape))
        estimate = objective.estimate(end.x, end.here)
        return replace(
            estimate, converged=bool(end.converged.all()), is_rough=not end.is_sharp.all()
        )

    def together(
        self, problem: Problem, strengths: Array, start: Inversion | None
    ) -> Inversion | None:
        """Find the minima at the first strengths at once, from the prior or from `start`.

        There can be several minima, and a scan follows the one that it begins in. So the stack
        ends before the first minimum that does not continue those before it.
        """
        strengths = strengths[:_STACKED_STRENGTHS]
        objective = Objective(problem, self.penalty(problem), strengths)
        x = np.tile(np.log(problem.prior), (len(strengths), 1))
        if start:
            x[: len(start.unfolded)] = objective.with_held_as(np.log(start.unfolded), x[0])
        end = objective.descend(x, _STACKED_STEPS)
        count = _in_one_valley(objective, end, strengths)
        if not count:
            return None
        return objective.estimate(end.x, end.here).row(slice(count))

    def strengths(self, problem: Problem) -> Array:
        """Return 30 weights, from where the penalty rules every mode to where it rules none."""
        scale = problem.prior / np.sqrt(self.penalty(problem).stiffness(np.log(problem.prior)))
        modes = np.linalg.svd(problem.whitened * scale, compute_uv=False) ** 2
        return scan_between(1e-3 / modes[0], 100 / max(modes[-1], 1e-12 * modes[0]))

    def finish(self, problem: Problem, strength: float, start: Inversion) -> Inversion:
        """Run MIGRAD and HESSE from the Newton minimum."""
        objective = Objective(problem, self.penalty(problem), strength)
        x = np.log(start.unfolded)
        warnings, inverse, valid = [], None, True
        if len(objective.free):
            x, inverse, minuit = _migrad_hesse(objective, x)
            warnings, valid = minuit_warnings(minuit), minuit.valid
        here = objective.local(x)
        if not here.convex:
            warnings.append("The minimum is flat in some direction: do not trust the errors.")
        result = objective.estimate(x, here, inverse)
        collapsed = result.unfolded * np.linalg.norm(problem.whitened, axis=0) < _COLLAPSED
        if collapsed.any():
            warnings.append(
                f"{collapsed.sum()} true bins are at zero, the limit of this method, so their "
                "errors are too small. Use wider bins or stronger regularisation."
            )
        return replace(result, converged=valid, warnings=tuple(warnings))


def _in_one_valley(objective: Objective, end: NewtonEnd, strengths: Array) -> int:
    """Count the first minima of a stack that lie on one smooth curve x(ln w)."""
    slopes = -solved(end.here.hessian, end.here.data_gradient)  # of that curve
    predicted = np.diff(np.log(strengths))[:, None] * (slopes[1:] + slopes[:-1]) / 2
    misses = np.abs(np.diff(end.x[:, objective.free], axis=0) - predicted)
    continues = end.is_sharp & np.append(True, (misses < _SAME_VALLEY).all(axis=1))
    return int(continues.cumprod().sum())


def _migrad_hesse(objective: Objective, origin: Array) -> tuple[Array, Array | None, Minuit]:
    """Minimise in coordinates in which the errors are near one and uncorrelated."""
    axes = np.sqrt(2) * np.linalg.inv(np.linalg.cholesky(objective.local(origin).hessian)).T

    def point(u: Array) -> Array:
        x = origin.copy()
        x[objective.free] += axes @ u
        return x

    minuit = new_minuit(
        lambda u: float(objective.value(point(u))),
        np.zeros(len(axes)),
        lambda u: objective.local(point(u)).gradient @ axes,
        lambda u: axes.T @ objective.local(point(u)).hessian @ axes,
    )
    minuit.errors = 1.0
    with silenced(minuit):
        minuit.migrad().hesse()
    inverse = None if minuit.covariance is None else axes @ np.array(minuit.covariance) @ axes.T
    return point(np.array(minuit.values)), inverse, minuit
