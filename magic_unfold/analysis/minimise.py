"""Fitting a model: scoring steps find the minimum from nothing, and Minuit has the last word."""

from dataclasses import dataclass

import numpy as np
from iminuit import Minuit

from magic_unfold.analysis.parameters import Constraints
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.statistics import deviations
from magic_unfold.solvers.minuit_status import doubts
from magic_unfold.solvers.statistic import Statistic
from magic_unfold.spectra.absorption import Absorption
from magic_unfold.spectra.integrals import quadrature
from magic_unfold.spectra.models import BuiltIn, Model

_MOST_DESCENTS = 9
_FAR = 1e30  # the cost where a model is not finite


class Cost:
    """−2 ln L of a model's parameters, whose photons `matrix` takes to the statistic's rows.

    With `total`, a row vector that gives ΣY over its error, the paper's sum constraint holds:
    the shape is compared after scaling it to ΣY, and ΣY alone sets the normalisation.
    """

    def __init__(
        self,
        model: Model,
        statistic: Statistic,
        matrix: Array,
        fine_edges: Array,
        absorption: Absorption | None,
        total: Array | None = None,
    ) -> None:
        energies, self._weights = quadrature(fine_edges)
        if absorption:
            self._weights = self._weights * absorption(energies)
        self.model, self.statistic, self.energy = model, statistic, energies.ravel()
        self._matrix = (matrix[:, :, None] * self._weights).reshape(len(matrix), -1)
        self._total = total

    def photons(self, values: Array) -> Array:
        """Return the photons per m² per s that arrive in each fine bin."""
        return (self.model(self.energy, values).reshape(self._weights.shape) * self._weights).sum(1)

    def signal(self, values: Array) -> Array:
        """Return the expected rows."""
        return self._matrix @ self.model(self.energy, values)

    def __call__(self, values: Array) -> float:
        """Return the cost."""
        with np.errstate(all="ignore"):
            signal = self.signal(values)
            if self._total is None:
                value = self.statistic(signal)[0]
            else:
                wanted, found = self._total @ self.statistic.excess, self._total @ signal
                value = self.statistic(signal * (wanted / found))[0] + (wanted - found) ** 2
        return float(value) if value < _FAR else _FAR

    def linearised(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the residuals, their variances, and the derivatives [parameter, row]."""
        dnde, excess = self.model(self.energy, values), self.statistic.excess
        signal = self._matrix @ dnde
        slopes = self.model.gradient(self.energy, values, dnde) @ self._matrix.T
        if self._total is None:
            return excess - signal, self.statistic(signal)[1], slopes
        wanted, found, of_total = self._total @ excess, self._total @ signal, slopes @ self._total
        slopes = (slopes - np.outer(of_total / found, signal)) * (wanted / found)
        residual = np.append(excess - signal * (wanted / found), wanted - found)
        return residual, np.ones(len(residual)), np.column_stack([slopes, of_total])

    def gain(self, values: Array, free: Array) -> Array:
        """Return the derivative of the fitted parameters by the rows' excess."""
        _, variance, slopes = self.linearised(values)
        slopes = slopes * free[:, None]
        gain = _inverse((slopes / variance) @ slopes.T) @ (slopes / variance)
        if self._total is None:
            return gain
        signal = self.signal(values)  # the scaled shape moves with the total too
        by_total = gain[:, -1] - gain[:, :-1] @ signal / (self._total @ signal)
        return gain[:, :-1] + np.outer(by_total, self._total)

    @property
    def is_likelihood(self) -> bool:
        """False under the sum constraint, whose two terms are correlated: HESSE does not hold."""
        return self._total is None


def _inverse(information: Array, damping: float = 1e-10) -> Array:
    """Invert a matrix whose rows differ hugely in scale. Null rows stay null."""
    scale = divide(1.0, np.sqrt(information.diagonal()))
    scale = scale[:, None] * scale
    return np.linalg.inv(information * scale + damping * np.eye(len(scale))) * scale


@dataclass(frozen=True)
class Minimum:
    """Minuit after MIGRAD and HESSE, and what speaks against its result."""

    minuit: Minuit
    free: Array
    warnings: list[str]


class _Search:
    """Levenberg–Marquardt steps, in the logarithm of the parameters that are scales."""

    def __init__(self, cost: Cost, constraints: Constraints, low: float, high: float) -> None:
        self.cost, self.given = cost, constraints.start
        model, names = cost.model, cost.model.parameters
        self.free = np.array([name not in constraints.fixed for name in names])
        own = {
            name: (min(a, self.given.get(name, a)), max(b, self.given.get(name, b)))
            for name, (a, b) in model.limits(low, high).items()
        }
        limits = own | constraints.limits
        self.low, self.high = np.array([limits.get(name, (-np.inf, np.inf)) for name in names]).T
        self.starts = [
            each.clip(self.low, self.high) for each in model.starts(low, high, self.given)
        ]
        if self.given and isinstance(model, BuiltIn):  # a poor start must not spoil the fit
            held = {name: self.given[name] for name in constraints.fixed}
            self.starts += [x.clip(self.low, self.high) for x in model.starts(low, high, held)]
        tried = self.starts[:: max(len(self.starts) // 7, 1)]
        scales = (model.scale(cost.energy, each) for each in tried)
        self.scale = next((index for index in scales if index is not None), None)
        self.in_log = np.array([name in own for name in names])
        self.largest_step = np.full(len(names), 2.0 if isinstance(model, BuiltIn) else np.inf)
        if self.scale is not None:
            self.in_log[self.scale] = True

    def normalised(self, values: Array) -> Array:
        """Scale a start to the excess, or to its error if there is none."""
        if self.scale is None or not self.free[self.scale]:
            return values
        signal, statistic = self.cost.signal(values), self.cost.statistic
        weight = signal / statistic.rough_variance
        factor = max(weight @ statistic.excess, np.sqrt(weight @ signal)) / (weight @ signal)
        values = values.copy()
        values[self.scale] *= factor
        return values.clip(self.low, self.high)

    def descend(self, values: Array, value: float) -> tuple[float, Array]:
        damping = 1e-6
        for _ in range(100):
            residual, variance, slopes = self.cost.linearised(values)
            slopes = slopes * np.where(self.in_log, values, 1.0)[:, None]
            descent = slopes @ (residual / variance)
            blocked = np.where(descent > 0, values >= self.high, values <= self.low)
            slopes *= (self.free & ~blocked)[:, None]
            information = (slopes / variance) @ slopes.T
            if not np.isfinite(information).all():
                break
            while damping < 1e8:
                step = _inverse(information, damping) @ descent
                if step @ descent < 1e-5:
                    return value, values
                step /= max(1, np.abs(step / self.largest_step).max())
                trial = np.where(self.in_log, values * np.exp(step.clip(-5, 5)), values + step)
                trial = trial.clip(self.low, self.high)
                if (tried := self.cost(trial)) < value:
                    break
                damping = max(damping * 10, 1e-3)
            else:
                break
            gained, value, values, damping = value - tried, tried, trial, damping / 10 + 1e-10
            if gained < 1e-5:
                break
        return value, values

    def best(self) -> Array:
        """Descend from the most promising starts, and return the lowest point."""
        starts = [self.normalised(each) for each in self.starts]
        ranked = sorted(((self.cost(x), index) for index, x in enumerate(starts)))[:_MOST_DESCENTS]
        ends = [self.descend(starts[index], value) for value, index in ranked if value < _FAR]
        if not ends:
            raise AnalysisError(
                f"{self.cost.model.name} is not finite and positive at any starting values tried. "
                "Give some with start."
            )
        return min(ends, key=lambda end: end[0])[1]


def minimise(cost: Cost, constraints: Constraints, low: float, high: float) -> Minimum:
    """Fit the free parameters to data that lie between two energies in GeV."""
    names = cost.model.parameters
    with np.errstate(all="ignore"):
        search = _Search(cost, constraints, low, high)
        if (rows := len(cost.statistic.excess)) < search.free.sum():
            raise AnalysisError(
                f"{rows} bins cannot determine the {search.free.sum()} free parameters of "
                f"{cost.model.name}. Widen the range, fix some, or choose a simpler model."
            )
        values = search.best()
        _, variance, slopes = cost.linearised(values)
        slopes = slopes * search.free[:, None]
        errors = deviations(_inverse((slopes / variance) @ slopes.T))
    errors = np.where(np.isfinite(errors) & (errors > 0), errors, 0.1 * np.abs(values) + 1e-30)
    lower, upper = search.low, search.high
    if (index := search.scale) is not None and values[index] > 0:
        # Minuit's one-sided limit loses all precision at 1e-11; two sides make it scale-free.
        lower[index] = max(lower[index], 0)
        upper[index] = min(upper[index], 1e3 * (values[index] + errors[index]))
    minuit = Minuit(cost, values, name=names)
    minuit.errordef = Minuit.LEAST_SQUARES
    minuit.errors = np.minimum(errors, 0.3 * (upper - lower))
    for index in range(len(names)):
        if not search.free[index]:
            minuit.fixed[index] = True
        elif np.isfinite(lower[index]) or np.isfinite(upper[index]):
            minuit.limits[index] = lower[index], upper[index]
    if not search.free.any():
        return Minimum(minuit, search.free, [])
    minuit.migrad().hesse()
    warnings = doubts(minuit)
    found, errors = np.array(minuit.values), np.array(minuit.errors)
    margin = np.minimum(found - lower, upper - found)
    at_limit = search.free & ((margin < 0.5 * errors) | (margin < 1e-6 * np.abs(found)))
    if at_limit.any():
        warnings.append(
            f"Parameters at or near a limit: {', '.join(np.array(names)[at_limit])}. The errors do "
            "not hold there. Fix them, or choose a simpler model."
        )
    return Minimum(minuit, search.free, warnings)
