"""chi0² + (2/w) Reg(S) as a function of x = ln S, with its derivatives and its Newton steps.

That is the paper's expression times 2/w: the same minimum, and with errordef 1 the right errors.
Everything here works for one strength w and one x, and alike for a stack of x, one for each of
several strengths or of several matrices M.
"""

from typing import NamedTuple, Protocol

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import AnalysisError
from magic_unfold.solvers.problem import Inversion, Problem
from magic_unfold.solvers.stacks import diagonal_matrix, is_positive_definite, outer, solved, times

_LARGEST_STEP = 2.0  # in ln S
_RIDGE = 1e-9  # keeps the Hessian invertible once a bin has run into zero
_ARRIVED = 1e-9  # a step that promises less, in units of chi², is the last
_NEARLY_THERE = 1e-4  # a descent that stalls this close counts as converged
_NEGLIGIBLE_STEP = 2e-4  # in ln S; the errors change by about as much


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
