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
_MOST_HALVINGS = 30  # of a step; if F still does not fall, the descent has stalled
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
    """F(x) = chi0² + (2/w) Reg, where S = eˣ.

    With the sum constraint S = N eˣ / Σeˣ, where N is the sum of Y over the bins that M reaches. A
    shift of all x then changes nothing, so x is held in the bin with the largest prior.
    """

    def __init__(self, problem: Problem, penalty: Regulariser, strength: float | Array) -> None:
        self.problem, self.penalty = problem, penalty
        self.weight = np.asarray(2 / strength)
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
        """Return the derivatives of F by the free elements of x.

        J = ∂S/∂x is diag(S), less S pᵀ with the sum constraint, where p = S/N. With A = W M J,
        chi0² has the gradient g = 2 Aᵀ W (M S − Y) and the Hessian 2 Aᵀ A + diag(g), less g pᵀ + p
        gᵀ with the constraint. The penalty's are added, times 2/w.

        Where the Hessian is not positive definite, its convex part stands in for it.
        """
        s = self.unfolded(x)
        shares = s / self.total
        weight = self.weight[..., None, None]
        jacobian = diagonal_matrix(s)
        if self.constrained:
            jacobian -= outer(s, shares)
        slopes = self.problem.whitened @ jacobian
        data_gradient = 2 * times(self.problem.residual(s), slopes)
        penalty_gradient, penalty_convex, penalty_rest = self.penalty.derivatives(x)
        gradient = data_gradient + weight[..., 0] * penalty_gradient
        convex_part = 2 * slopes.mT @ slopes + weight * penalty_convex
        sizes = convex_part.diagonal(0, -2, -1)
        hessian = convex_part + weight * penalty_rest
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
        value = self.value(x)
        step = np.zeros(x.shape)
        stalled = np.full(x.shape[:-1], False)
        for _ in range(most_steps):
            here = self.local(x)
            newton = -solved(here.hessian, here.gradient)
            step[..., self.free] = newton
            size = np.abs(step).max(axis=-1)
            decrement = -np.vecdot(here.gradient, newton)  # twice the fall that the step promises
            arrived = decrement < _ARRIVED
            moving = ~(arrived | stalled)
            if not moving.any():
                break
            length = moving * _LARGEST_STEP / np.maximum(size, _LARGEST_STEP)
            for _ in range(_MOST_HALVINGS):
                tried = x + length[..., None] * step
                trial = self.value(tried)
                worse = moving & ~(trial < value)
                if not worse.any():
                    break
                length = np.where(worse, length / 2, length)
            else:
                stalled = stalled | worse
                tried = np.where(worse[..., None], x, tried)
                trial = np.where(worse, value, trial)
            x, value = tried, trial
        return NewtonEnd(
            np.where(arrived[..., None], x + step.clip(-1e-2, 1e-2), x),
            here,
            converged=arrived | (stalled & (decrement < _NEARLY_THERE)),
            is_sharp=arrived & here.convex & (size < _NEGLIGIBLE_STEP),
        )

    def estimate(self, x: Array, here: Derivatives, inverse: Array | None = None) -> Inversion:
        """Return S at a minimum, with its gain D and both kinds of covariance.

        The gradient of F stays zero as Y changes, so D = −J F″⁻¹ ∂²F/∂x∂Y, with J = ∂S/∂x and the
        Hessian F″. That replaces the paper's minimisations with shifted Y. The covariance from the
        curvature is T = J (2 F″⁻¹) Jᵀ, or J `inverse` Jᵀ with HESSE's covariance of x.

        With the sum constraint S also grows with the total N = rᵀ Y, where r marks the bins that M
        reaches. That adds S rᵀ / N to D. T holds N fixed, so the share of N's own error is added to
        it: c cᵀ / (rᵀ K r), where c = D K r is the covariance of S with N.
        """
        problem, s = self.problem, self.unfolded(x)
        k, reached = problem.covariance, problem.reached
        slopes = problem.whitened @ here.jacobian
        mixed = -2 * slopes.mT @ problem.whitening  # ∂²F/∂x∂Y
        by_measured = self.penalty.by_measured(x)
        if isinstance(by_measured, np.ndarray):
            mixed += self.weight[..., None, None] * by_measured.take(self.free, -2)
        if self.constrained:
            folded = times(s, problem.whitened.mT)  # W M S
            by_total = here.data_gradient + 2 * times(folded, slopes)  # ∂²F / ∂x ∂ln N
            mixed += outer(by_total / self.total, reached)
        response = np.linalg.solve(here.hessian, here.jacobian.mT).mT  # J F″⁻¹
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
        # The gradient of F stays zero as w changes, so dx/d ln w = −F″⁻¹ ∂chi0²/∂x.
        slopes = -solved(end.here.hessian, end.here.data_gradient)
        count = count_in_one_valley(strengths, end.x[:, objective.free], slopes, end.is_sharp)
        if not count:
            return None
        return objective.estimate(end.x, end.here).row(slice(count))

    def strengths(self, problem: Problem) -> Array:
        """Return 30 weights, from where the penalty rules every mode to where it rules none.

        A mode is a combination of the x. Its curvature in chi0² over that in Reg is about 2 μ,
        where μ is a squared singular value of W M diag(ε / √stiffness) at the prior ε. So the two
        balance near w = 1/μ, and the scan runs from 0.001/μmax to 100/μmin.
        """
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
        # With all other bins known, the error of S_j would be 1/√H_jj.
        collapsed = result.unfolded * np.linalg.norm(problem.whitened, axis=0) < _COLLAPSED
        if collapsed.any():
            warnings.append(
                f"{collapsed.sum()} true bins are at zero, the limit of this method, so their "
                "errors are too small. Use wider bins or stronger regularisation."
            )
        return replace(result, converged=valid, warnings=tuple(warnings))


def count_in_one_valley(strengths: Array, x: Array, slopes: Array, is_sharp: Array) -> int:
    """Count the first minima, [strength, parameter], that lie on one smooth curve x(ln w).

    A minimum continues the curve if it is sharp, and if its distance from the one before is the
    mean of their `slopes`, dx/d ln w, times the step in ln w.
    """
    predicted = np.diff(np.log(strengths))[:, None] * (slopes[1:] + slopes[:-1]) / 2
    misses = np.abs(np.diff(x, axis=0) - predicted)
    continues = is_sharp & np.append(True, (misses < _SAME_VALLEY).all(axis=1))
    return int(continues.cumprod().sum())


def _migrad_hesse(objective: Objective, origin: Array) -> tuple[Array, Array | None, Minuit]:
    """Return MIGRAD's minimum x, HESSE's covariance of its free elements, and Minuit.

    Minuit works on u, with x = origin + A u and Aᵀ F″ A = 2. So its errors are near 1, and
    uncorrelated.
    """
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
