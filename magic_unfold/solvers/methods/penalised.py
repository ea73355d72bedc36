"""Minimising chi0² + (2/w) Reg(S) for a positive S: Tikhonov's and Schmelling's methods.

That is the paper's expression times 2/w: the same minimum, and with errordef 1 the right errors.
The parameters are x = ln S. Newton steps scan the strengths; Minuit gives the reported minimum.

The objective works for one strength w and one x, and alike for a stack of x, one for each of
several strengths or of several matrices M.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from iminuit import Minuit

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import AnalysisError
from magic_unfold.solvers.minuit import minuit_warnings, new_minuit, silenced
from magic_unfold.solvers.problem import Inversion, Problem, scan_between
from magic_unfold.solvers.stacks import diagonal_matrix, is_positive_definite, outer, solved, times

_LARGEST_STEP = 2.0  # in ln S
_RIDGE = 1e-9  # keeps the Hessian invertible once a bin has run into zero
_ARRIVED = 1e-9  # a step that promises less, in units of chi², is the last
_NEARLY_THERE = 1e-4  # a descent that stalls this close counts as converged
_NEGLIGIBLE_STEP = 2e-4  # in ln S; the errors change by about as much
_COLLAPSED = 1e-3  # S below this share of its least possible error has run into zero
# Weaker strengths than these are seldom chosen, and lie many steps from the prior.
_STACKED_STRENGTHS = 17
_STACKED_STEPS = 12  # a strength that needs more is better started from its neighbour
_SAME_VALLEY = 0.05  # in ln S: how well the slopes at two minima must predict their distance


class Regulariser(Protocol):
    """A Reg(S) that depends only on the shape of S, as a function of x = ln S."""

    reports_hesse: bool

    def value(self, x: Array) -> Array:
        """Return Reg."""

    def derivatives(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the gradient, and the convex and the remaining part of the Hessian."""

    def by_measured(self, x: Array) -> Array | float:
        """Return the gradient's derivative by Y."""

    def stiffness(self, x: Array) -> Array:
        """Return the rough size of the Hessian's diagonal."""


class Derivatives(NamedTuple):
    """The objective's derivatives at one point, over the free parameters."""

    gradient: Array
    hessian: Array  # the true one where `convex`, else a positive stand-in
    convex: Array
    jacobian: Array  # of S
    data_gradient: Array  # chi0²'s part of the gradient


class NewtonEnd(NamedTuple):
    """Where Newton steps have ended."""

    x: Array
    here: Derivatives  # before the last, tiny step
    converged: Array
    is_sharp: Array  # it is a true minimum, and no bin is still on its way to zero


class Objective:
    """With the sum constraint S = ΣY · softmax(x), and the largest bin's x is held."""

    def __init__(self, problem: Problem, penalty: Regulariser, strength: float | Array) -> None:
        self.problem, self.penalty, self.weight = problem, penalty, np.asarray(2 / strength)
        self.total = float(problem.reached @ problem.measured)
        self.constrained = problem.options.sum_constraint
        if self.total <= 0:
            raise AnalysisError(
                f"the measured bins add up to {self.total:.3g}, but this method needs a positive "
                "distribution. Choose bins with a signal, or another method."
            )
        prior = np.atleast_2d(problem.prior)[0]
        self._held = prior.argmax() if self.constrained else -1
        (self.free,) = (np.arange(len(prior)) != self._held).nonzero()

    def with_held_as(self, x: Array, other: Array) -> Array:
        """Return x of the same S, whose held element is the `other`'s. Such x can be compared."""
        return x + (other[self._held] - x[..., [self._held]]) if self.constrained else x

    def unfolded(self, x: Array) -> Array:
        """Return S."""
        s = np.exp(np.minimum(np.maximum(x, -300), 300))
        return s * (self.total / s.sum(axis=-1, keepdims=True)) if self.constrained else s

    def value(self, x: Array) -> Array:
        """Return chi0² + (2/w) Reg."""
        residual = self.problem.residual(self.unfolded(x))
        return np.vecdot(residual, residual) + self.weight * self.penalty.value(x)

    def _free_block(self, matrix: Array) -> Array:
        return matrix.take(self.free, -1).take(self.free, -2)

    def local(self, x: Array) -> Derivatives:
        """Return the derivatives."""
        s, weight = self.unfolded(x), self.weight[..., None, None]
        jacobian, shares = diagonal_matrix(s), s / self.total
        if self.constrained:
            jacobian -= outer(s, shares)
        slopes = self.problem.whitened @ jacobian
        data_gradient = 2 * times(self.problem.residual(s), slopes)
        gradient, convex_part, rest = self.penalty.derivatives(x)
        gradient = data_gradient + weight[..., 0] * gradient
        convex_part = 2 * slopes.mT @ slopes + weight * convex_part
        sizes = convex_part.diagonal(0, -2, -1)
        hessian = convex_part + weight * rest
        hessian += diagonal_matrix(data_gradient + (1e-14 * sizes + _RIDGE))
        if self.constrained:
            cross = outer(data_gradient, shares)
            hessian -= cross + cross.mT
        hessian = self._free_block(hessian)
        convex = is_positive_definite(hessian)
        if not convex.all():
            ridge = 1e-10 * sizes + 0.1 * np.abs(data_gradient) + _RIDGE
            stand_in = self._free_block(convex_part + diagonal_matrix(ridge))
            hessian = np.where(convex[..., None, None], hessian, stand_in)
        gradient, jacobian, data_gradient = (
            each.take(self.free, -1) for each in (gradient, jacobian, data_gradient)
        )
        return Derivatives(gradient, hessian, convex, jacobian, data_gradient)

    def descend(self, x: Array, most_steps: int = 200) -> NewtonEnd:
        """Take damped Newton steps to the minimum. In a stack, each row stops by itself.

        The likelihood's minimiser in core finds the same minima, but made a closure toy 1.2 times
        as slow. It is built for fits that end at different times, and takes derivatives at every
        trial. Here a trial needs only the value, and a stack gives up after `most_steps`.
        """
        value, step, stalled = self.value(x), np.zeros(x.shape), np.full(x.shape[:-1], False)
        for _ in range(most_steps):
            here = self.local(x)
            step[..., self.free] = newton = -solved(here.hessian, here.gradient)
            decrement, size = -np.vecdot(here.gradient, newton), np.abs(step).max(axis=-1)
            arrived = decrement < _ARRIVED
            if not (moving := ~(arrived | stalled)).any():
                break
            length = moving * _LARGEST_STEP / np.maximum(size, _LARGEST_STEP)
            for _ in range(30):
                trial = self.value(tried := x + length[..., None] * step)
                if not (worse := moving & ~(trial < value)).any():
                    break
                length = np.where(worse, length / 2, length)
            else:
                stalled = stalled | worse
                tried, trial = np.where(worse[..., None], x, tried), np.where(worse, value, trial)
            x, value = tried, trial
        return NewtonEnd(
            np.where(arrived[..., None], x + step.clip(-1e-2, 1e-2), x),
            here,
            converged=arrived | stalled & (decrement < _NEARLY_THERE),
            is_sharp=arrived & here.convex & (size < _NEGLIGIBLE_STEP),
        )

    def estimate(self, x: Array, here: Derivatives, inverse: Array | None = None) -> Inversion:
        """Differentiate the minimum by Y implicitly. `inverse` is HESSE's covariance of x."""
        problem, s = self.problem, self.unfolded(x)
        k, reached, slopes = problem.covariance, problem.reached, problem.whitened @ here.jacobian
        mixed = -2 * slopes.mT @ problem.whitening
        by_measured = self.penalty.by_measured(x)
        if isinstance(by_measured, np.ndarray):
            mixed += self.weight[..., None, None] * by_measured.take(self.free, -2)
        if self.constrained:
            by_total = here.data_gradient + 2 * times(times(s, problem.whitened.mT), slopes)
            mixed += outer(by_total / self.total, reached)
        response = np.linalg.solve(here.hessian, here.jacobian.mT).mT
        gain = -response @ mixed
        hesse = (2 * response if inverse is None else here.jacobian @ inverse) @ here.jacobian.mT
        if self.constrained:
            gain += outer(s / self.total, reached)
            with_total = gain @ (k @ reached)
            hesse = hesse + outer(with_total, with_total) / (reached @ k @ reached)
        reported = hesse if self.penalty.reports_hesse else gain @ k @ gain.mT
        return Inversion(s, gain, reported, hesse)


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
