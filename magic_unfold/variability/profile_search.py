"""The search for the parameters of a function of time that fit the `TimedCounts` best.

A bin's weighted excess x has the mean m, and the variance V(m) = b + k m. The fit solves

    Σ (x − m) / V(m) ∂m/∂p = 0,

whose terms have a mean of zero at the true parameters, however few the events. That is the minimum
of Wedderburn's quasi-likelihood, which is Poisson's if there is no background. WStat is no choice,
since its bias at few counts adds up over the bins. Nor is a chi² with each bin's own error: it
gives most weight to the bins that fluctuate down.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import AnalysisError
from magic_unfold.models.time_profiles import evaluate
from magic_unfold.variability.bin_counts import BinCounts
from magic_unfold.variability.steadiness import Constancy, constancy
from magic_unfold.variability.timed_counts import TimedCounts, TimeNodes

Values = dict[str, float]

# The good times are cut into so many pieces, and more finely until the means move by less than
# `_CLOSE` sigma.
_PIECES = (300, 1200, 4800, 19_200, 76_800)
_CLOSE = 0.1  # sigma; it is also how far from its minimum a search may end
# The step of a derivative changes the model by this many sigma. It cannot be relative to the value,
# since a time of MJD 60000 may be known to seconds.
_STEP = 0.02
_STEP_TRIALS, _MOST_GROWTH = 12, 100.0
_POLISHED = 3  # starting points, shared between the families
_ROUNDS, _MOST_CALLS = 4, 60  # each round takes new steps
_DEGENERATE = 1e-9  # of the least eigenvalue of the information, scaled to a unit diagonal


class Minimum(NamedTuple):
    """The end of a search. `errors` are those of the free parameters, and infinite if unknown."""

    values: Values
    errors: Values
    test: Constancy
    has_converged: bool
    is_resolved: bool  # the means over the bins are accurate


@dataclass(frozen=True, eq=False)
class ProfileSearch:
    """A profile and the counts. A *point* holds the `free` parameters, then the shifts in sigma.

    Those that have `bounds` are positive, and a point holds their logarithm.
    """

    counts: TimedCounts
    function: Callable[..., Any]
    free: tuple[str, ...]
    fixed: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    nodes: TimeNodes

    @classmethod
    def of(
        cls,
        counts: TimedCounts,
        function: Callable[..., Any],
        names: Iterable[str],
        fixed: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
    ) -> "ProfileSearch":
        """Prepare the fit of those parameters among `names` that are not `fixed`."""
        free = tuple(name for name in names if name not in fixed)
        return cls(counts, function, free, fixed, bounds, counts.nodes(_PIECES[0]))

    def excess(self, values: Mapping[str, float]) -> Array:
        """Return the excess that each bin expects, before any shift."""
        flux = self.nodes.means(lambda mjd: evaluate(self.function, mjd, **values))
        return flux / self.counts.unit_flux * self.counts.signal

    def minimum(self, families: Sequence[Iterable[Values]]) -> Minimum:
        """Search from the most promising starting values of each family of them."""
        with np.errstate(all="ignore"):
            promising = []
            for starts in families:
                points = [x for x in map(self._point, starts) if math.isfinite(self._cost(x))]
                promising += sorted(points, key=self._cost)[: math.ceil(_POLISHED / len(families))]
            if not promising:
                raise AnalysisError(
                    "the profile is not finite at all good times. Give other starting values."
                )
            point = min(map(self._descend, promising), key=self._cost)
            search = self
            for pieces in _PIECES[1:]:
                finer = replace(self, nodes=self.counts.nodes(pieces))
                coarse, fine = (each._expected(point) for each in (search, finer))
                if self._distance(fine - coarse, fine) < _CLOSE:
                    return search._judged(point, is_resolved=True)
                if not np.isfinite(fine).all():
                    break
                search, point = finer, finer._descend(point)
            return search._judged(point, is_resolved=False)

    def _point(self, values: Values) -> Array:
        own = [np.log(values[x]) if x in self.bounds else values[x] for x in self.free]
        return np.append(own, np.zeros(self.counts.signal_shifts.shape[1])).clip(*self._ends())

    def _values(self, point: Array) -> Values:
        pairs = zip(self.free, point, strict=False)
        return {name: np.exp(x) if name in self.bounds else x for name, x in pairs} | {**self.fixed}

    def _ends(self) -> Array:
        """Return the lowest and the highest point."""
        ends = np.tile([-np.inf, np.inf], (len(self.free) + self.counts.signal_shifts.shape[1], 1))
        for number, name in enumerate(self.free):
            if name in self.bounds:
                ends[number] = np.log(self.bounds[name])
        return ends.T

    def _shifts(self, excess: Array) -> Array:
        return self.counts.background_shifts + excess[:, None] * self.counts.signal_shifts

    def _expected(self, point: Array) -> Array:
        excess = self.excess(self._values(point))
        return np.asarray(excess + self._shifts(excess) @ point[len(self.free) :])

    def _distance(self, change: Array, expected: Array) -> float:
        """Return the size in sigma of a change to the expected excess."""
        return math.sqrt((change**2 / self.counts.expected_variance(expected)).sum())

    def _steps(self, point: Array) -> Array:
        """Find the change of each free parameter that moves the model by about `_STEP` sigma."""
        centre, steps = self._expected(point), []
        for value, direction in zip(point[: len(self.free)], np.eye(len(point)), strict=False):
            step = 1e-9 * abs(value) or 1e-15
            longest = max(abs(value), 1.0)  # for a parameter that has no effect here
            for _ in range(_STEP_TRIALS):
                moved = self._distance(self._expected(point + step * direction) - centre, centre)
                if _STEP / 2 < moved < 2 * _STEP or (step == longest and moved < _STEP):
                    break
                growth = _STEP / max(moved, _STEP / _MOST_GROWTH) if math.isfinite(moved) else 0.1
                step = min(step * growth, longest)
            steps.append(step)
        return np.array(steps)

    def _slopes(self, point: Array, steps: Array) -> Array:
        """Return ∂m/∂point, [bin, parameter]."""
        columns = [
            (self._expected(point + step * way) - self._expected(point - step * way)) / (2 * step)
            for step, way in zip(steps, np.eye(len(point)), strict=False)
        ]
        slopes = np.column_stack([*columns, self._shifts(self.excess(self._values(point)))])
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def _weighing(self, expected: Array) -> Array:
        """Return the V by which the bins are weighed. Its background is the widely shared one."""
        own_background = self.counts.variance_terms[:, 0]
        of_signal = self.counts.expected_variance(expected) - own_background
        return np.asarray(of_signal + self.counts.shared_background)

    def _residuals(self, expected: Array, near: Array) -> Array:
        """Return the signed roots of the deviance. The term q m² of V is held at m = `near`."""
        counts, (_, k, q) = self.counts, self.counts.variance_terms.T
        deviance = _deviance(counts.excess, expected, counts.shared_background + q * near**2, k)
        return np.asarray(np.sign(expected - counts.excess) * np.sqrt(deviance.clip(0)))

    def _cost(self, point: Array) -> float:
        residuals = self._residuals(self._expected(point), near=self.counts.excess)
        return float((residuals**2).sum() + (point[len(self.free) :] ** 2).sum())

    def _descend(self, point: Array) -> Array:
        for _ in range(_ROUNDS):
            before, point = self._expected(point), self._least_squares(point)
            if self._distance(self._expected(point) - before, before) < _CLOSE:
                break
        return point

    def _least_squares(self, start: Array) -> Array:
        """Minimise the deviance and the shifts' priors, in units in which all errors are alike."""
        from scipy.optimize import least_squares  # slow to import

        free, near, steps = len(self.free), self._expected(start), self._steps(start)
        units = np.append(steps / _STEP, np.ones(len(start) - free))
        _, k, q = self.counts.variance_terms.T

        def residuals(moved: Array) -> Array:
            point = start + (moved - 1) * units
            return np.append(self._residuals(self._expected(point), near), point[free:])

        def jacobian(moved: Array) -> Array:
            point = start + (moved - 1) * units
            expected = self._expected(point)
            variance = self.counts.shared_background + q * near**2 + k * expected.clip(0)
            roots = self._residuals(expected, near)
            # From r² = deviance follows dr/dm = (m − x) / (V r), which tends to 1 / √V.
            exact = (expected - self.counts.excess) / (variance * roots)
            by_mean = np.where(abs(roots) > 1e-3, exact, variance**-0.5)
            of_bins = by_mean[:, None] * self._slopes(point, steps) * units
            return np.vstack([of_bins, np.eye(len(start))[free:]])

        # The search starts at 1 and not at 0, since its first step is as long as its start.
        ends = (self._ends() - start) / units + 1
        found = least_squares(
            residuals, np.ones(len(start)), jacobian, tuple(ends), xtol=1e-5, max_nfev=_MOST_CALLS
        )
        return np.asarray(start + (found.x - 1) * units).clip(*self._ends())

    def _judged(self, point: Array, is_resolved: bool) -> Minimum:
        """Find the errors, and test the fit.

        With the slopes J, the weights W and the priors P, the information is H = Jᵀ W J + P. The
        variances V have each bin's own background, and the covariance is H⁻¹ (Jᵀ W V W J + P) H⁻¹.
        """
        counts, free, values = self.counts, len(self.free), self._values(point)
        expected, slopes = self._expected(point), self._slopes(point, self._steps(point))
        variance = counts.expected_variance(expected)
        weighted = slopes / self._weighing(expected)[:, None]
        priors = np.diag((np.arange(len(point)) >= free).astype(float))
        information = weighted.T @ slopes + priors
        score = weighted.T @ (counts.excess - expected) - priors @ point
        sizes = np.sqrt(information.diagonal())
        errors, has_converged = np.full(free, np.inf), False
        scaled = information / np.outer(sizes, sizes)
        if np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > _DEGENERATE:
            inverse = np.linalg.inv(scaled) / np.outer(sizes, sizes)
            scatter = weighted.T @ (weighted * variance[:, None]) + priors
            errors = np.sqrt((inverse @ scatter @ inverse).diagonal()[:free])
            has_converged = bool(score @ inverse @ score < _CLOSE**2)
        errors = errors * [values[name] if name in self.bounds else 1 for name in self.free]
        unshifted = self.excess(values)
        left = BinCounts(
            excess=counts.excess - unshifted,
            signal=counts.signal,
            variance=counts.variance,
            expected_variance=variance,
            third_moment=counts.event_weight * variance,
            shifts=self._shifts(unshifted),
            by_energy=np.zeros((len(variance), 3, 0)),
        )
        return Minimum(
            {name: float(value) for name, value in values.items()},
            dict(zip(self.free, errors.tolist(), strict=True)),
            constancy(left, slopes[:, :free]),
            has_converged,
            is_resolved,
        )


def _deviance(x: Array, m: Array, b: Array, k: Array) -> Array:
    """Return 2 ∫ (x − t) / V(t) dt from m to x, for V(t) = b + k max(t, 0).

    Above zero this is Poisson's deviance, for (x + b / k) / k events. Below zero it is Gaussian, so
    that a flux of zero is not at a bound.
    """
    x_above, m_above = x.clip(0), m.clip(0)
    logarithm = np.log1p(k * (x_above - m_above) / (b + k * m_above))
    above = 2 * ((x + b / k) * logarithm - (x_above - m_above)) / k
    below = ((x - np.minimum(m, 0)) ** 2 - x_above**2) / b
    return np.asarray(above + below)
