"""What the counts alone say of the flux in some true energies: its significance and its limits.

That flux is a free parameter which no prior touches. The rest of the spectrum may be refitted for
every value of it, so that spill-over from the neighbours is accounted for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from statistics import NormalDist
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.likelihood.likelihood import Likelihood
from magic_unfold.likelihood.scoring import (
    LARGEST_STEP,
    Local,
    Search,
    climb,
    held_parabolas,
    together,
)
from magic_unfold.likelihood.shape import SmoothFit
from magic_unfold.likelihood.sources import FreeBin
from magic_unfold.likelihood.terms import LevelPrior

T = TypeVar("T")

# A search stops this close to its goal, and covers the rest of the way along the local parabola.
_TOLERANCE = 0.02  # of −2 ln L
_CLOSE = 0.15  # sigma
# A fit that stays above a threshold by this many times the fall it promises need not be finished.
_SAFE_MARGIN = 10.0
_LARGEST_FORECAST = 1.0  # of a coefficient; a longer move along the valley is not to be trusted
# Of a coefficient. Those under the free bins feel only the prior, so they can go far in one step.
_LONG_STEP = 10.0
_LARGEST_DEFICIT = 1.5  # sigma, that lowers the limit on a flux that may be negative
_MOST_CELLS = 300_000  # of the Jacobians that are evaluated at once; more would leave the cache


class _Best(NamedTuple):
    photons: float
    value: float  # −2 ln L
    nearby: Local


class Estimate(NamedTuple):
    """A value that may be negative, its 68.3% interval, its upper limit and its significance."""

    value: float
    low: float
    high: float
    limit: float
    significance: float

    def scaled(self, factor: float) -> "Estimate":
        """Return the estimate in another unit."""
        value, low, high, limit = (float(factor * each) for each in self[:4])
        return Estimate(value, low, high, limit, self.significance)


def two_sided_sigmas(confidence: float) -> float:
    """Return the half width of a Gaussian interval of that level: 1.96 for 95%."""
    return NormalDist().inv_cdf((1 + confidence) / 2)


def _fully(_: Local) -> float:
    return _TOLERANCE


def _as_a_guide(local: Local) -> float:
    """Return the tolerance on the way to the best photons: the nearer they are, the tighter."""
    return min(max((local.slope * local.error) ** 2, _TOLERANCE), 1.0)


def _above(threshold: float, local: Local) -> float:
    """Return the tolerance of a fit of which we only ask whether it stays above a threshold."""
    return max((local.value - threshold) / _SAFE_MARGIN, _TOLERANCE)


class Profile:
    """The profile likelihood of the photons per m² per s in some fine bins.

    Those photons are the parameter at `place` among the values that it `start`s from, and each
    gives so many `events`. The methods are searches, which `Profiler.answer` carries out.
    """

    def __init__(self, start: Array, place: int, events: float, is_poisson: bool) -> None:
        self._start, self._place, self._fitted = start, place, float(start[place])
        self._events, self._is_measured, self._is_poisson = events, events > 1e-30, is_poisson
        # Far from the start, such a parameter can open a valley that no parabola foresees. The
        # searches then take short steps, and finish the fit at zero.
        self._has_nuisance = len(start) > place + 1
        self._first: Local | None = None
        self._null: Local | None = None
        self._best: _Best | None = None
        self._ends: dict[float, float] = {}

    def _at_start(self) -> Search[Local]:
        if self._first is None:
            self._first = yield self._start
        return self._first

    def _at(
        self, photons: float, nearby: Local, tolerance: Callable[[Local], float] = _fully
    ) -> Search[Local]:
        """Fit the rest for some photons, starting where the valley at `nearby` leads."""
        move = nearby.step + nearby.valley * (photons - nearby.values[self._place])
        if (largest := max(map(abs, move.tolist()))) > _LARGEST_FORECAST:
            move *= _LARGEST_FORECAST / largest
        values = nearby.values + move
        values[self._place] = photons
        largest_step = LARGEST_STEP if self._has_nuisance else _LONG_STEP
        found, _ = yield from climb(values, tolerance, largest_step)
        return found

    def _at_zero(self) -> Search[Local]:
        if self._null is None:
            self._null = yield from self._at(0.0, (yield from self._at_start()))
        return self._null

    def _find_best(self) -> Search[_Best]:
        """Find the best photons that are not negative."""
        here, low, high = (yield from self._at_start()), 0.0, math.inf
        if here.promised > _as_a_guide(here):
            here = yield from self._at(self._fitted, here, _as_a_guide)
        for _ in range(40):
            photons, shift = here.values.item(self._place), here.slope * here.error**2
            if abs(shift) < min(_CLOSE * here.error, 0.2 * photons):
                return _Best(photons + shift, _least(here) - here.slope * shift, here)
            low, high = (photons, high) if shift > 0 else (low, photons)
            if low == 0 and shift < -photons / 2:
                null = yield from self._at_zero()
                # The profile need not be convex, so a fall from zero does not prove a deficit.
                if null.slope <= 0 and _least(null) < here.value - here.promised + _TOLERANCE:
                    return _Best(0.0, _least(null), null)
                if 0 < null.slope * null.error**2 < high / 2:  # the best is nearer from there
                    here, photons, shift = null, 0.0, null.slope * null.error**2
            if high - low < 0.02 * here.error:
                break
            photons = photons + shift if low < photons + shift < high else (low + high) / 2
            here = yield from self._at(photons, here, _as_a_guide)
        if here.promised > _TOLERANCE:
            here = yield from self._at(here.values[self._place], here)
        return _Best(here.values[self._place], _least(here), here)

    def _at_best(self) -> Search[_Best]:
        if self._best is None:
            self._best = yield from self._find_best()
        return self._best

    def significance(self, cap: float) -> Search[float]:
        """Find the root of the likelihood ratio to no flux, or `cap` if that is less.

        It is zero for a deficit. Where it is plainly above the cap, the slow fits are spared.
        """
        if not self._is_measured or cap <= 0:
            return 0.0
        first = yield from self._at_start()
        if self._fitted / first.error + min(first.slope * first.error, 0) > 1.5 * cap + 1:
            return cap
        enough = first.value + cap**2  # since the best is no worse than the first
        tolerance = _fully if self._has_nuisance else partial(_above, enough)
        null = self._null or (yield from self._at(0.0, first, tolerance))
        if null.promised < _TOLERANCE or _least(null) < enough:
            self._null = null
        if _least(null) >= enough:
            return cap
        best = yield from self._at_best()
        return min(math.sqrt(max(_least(null) - best.value, 0)), cap)

    def upper_end(self, sigmas: float) -> Search[float]:
        """Find the photons at which −2 ln L has risen by `sigmas` squared."""
        if self._is_measured and sigmas not in self._ends:
            self._ends[sigmas] = yield from self._find_end(sigmas)
        return self._ends.get(sigmas, math.inf)

    def _find_end(self, sigmas: float) -> Search[float]:
        best, minimum, here = yield from self._at_best()
        low, high = best, math.inf
        deficit = -here.slope * here.error if best == 0 else 0.0
        reach = here.error * (math.hypot(sigmas, deficit) - deficit)
        event = self._is_poisson / self._events
        photons = best + max(reach + event * sigmas**2 / 3, event * sigmas)  # as for Poisson counts
        for _ in range(60):
            here = yield from self._at(photons, here)
            rise = math.sqrt(max(_least(here) - minimum, 0))
            low, high = (photons, high) if rise < sigmas else (low, photons)
            is_rising = here.slope < 0 < rise
            guess = photons - (sigmas - rise) * rise / here.slope if is_rising else math.inf
            if abs(rise - sigmas) < _CLOSE and is_rising:
                return guess
            ceiling = min(high, best + 10 * (photons - best))
            photons = guess if low < guess < ceiling else (low + ceiling) / 2
            if high - low < 1e-3 * low:
                break
        return photons

    def upper_limit(self, confidence: float, deficit: float = 0.0) -> Search[float]:
        """Find the upper end of the two-sided interval, as Rolke's method and MAGIC do.

        With no events the chi² approximation is too tight, so the limit is never below the
        exact one for an empty bin: −ln(1 − confidence) expected events. A `deficit`, in sigma,
        counts as a rise that has already happened below zero.
        """
        limit = yield from self.upper_end(math.sqrt(two_sided_sigmas(confidence) ** 2 - deficit**2))
        if self._is_measured and self._is_poisson:
            return max(limit, -math.log1p(-confidence) / self._events)
        return limit

    def _lower_end(self, best: _Best) -> Search[float]:
        """Find the positive photons below the best at which −2 ln L has risen by one."""
        low, high, here = 0.0, best.photons, best.nearby
        photons = best.photons - here.error
        for _ in range(60):
            photons = photons if low < photons < high else (low + high) / 2
            here = yield from self._at(photons, here)
            rise = math.sqrt(max(_least(here) - best.value, 0))
            low, high = (low, photons) if rise < 1 else (photons, high)
            if here.slope > 0:
                photons -= (1 - rise) * rise / here.slope
            if abs(rise - 1) < _CLOSE or high - low < 1e-3 * high:
                break
        return max(photons, 0.0)

    def estimate(self, confidence: float) -> Search[Estimate]:
        """Find the photons, allowing negative ones: below zero the parabola at zero goes on.

        A deficit lowers the limit as in Rolke's unbounded method, but counts for 1.5 sigma at
        most. Beyond that a limit would boast of a sensitivity that the data do not have.
        """
        best = yield from self._at_best()
        null = yield from self._at_zero()
        pull = null.slope * null.error
        if best.photons > 0:
            value, sigmas = best.photons, math.sqrt(max(_least(null) - best.value, 0))
            high = yield from self.upper_end(1)
            low = null.error * (pull - math.sqrt(pull**2 + max(1 - sigmas**2, 0)))
            if sigmas > 1:
                low = yield from self._lower_end(best)
        else:
            value, sigmas = pull * null.error, pull
            low, high = value - null.error, value + null.error
            if sigmas > _CLOSE - 1:
                high = yield from self.upper_end(math.sqrt(1 - sigmas**2))
        # A limit at a low level must still lie above zero.
        largest = min(_LARGEST_DEFICIT, 0.9 * two_sided_sigmas(confidence))
        limit = yield from self.upper_limit(confidence, min(max(-sigmas, 0), largest))
        return Estimate(value, low, high, limit, sigmas)


def _least(local: Local) -> float:
    """Return −2 ln L with all but the held parameter at their best."""
    return local.value - min(local.promised, _TOLERANCE)


class Question(NamedTuple, Generic[T]):
    """Something to `ask` of the profile of the fine bins that `mask` marks."""

    mask: Array
    ask: Callable[[Profile], Search[T]]


@dataclass(frozen=True, eq=False)
class Profiler:
    """Makes and keeps the profiles of one fit, and runs their searches together."""

    fit: SmoothFit
    _profiles: dict[bytes, Profile] = field(default_factory=dict)

    def answer(self, questions: Sequence[Question[T]]) -> list[T]:
        """Answer some questions. Many take hardly more steps than the hardest of them."""
        if not questions:
            return []
        fit, place = self.fit, len(self.fit.source.parameters)
        masks = np.array([each.mask for each in questions])
        fitted, outside = masks @ fit.photons, 1.0 - masks
        templates = masks * fit.photons / fitted[:, None]
        starts = np.empty((len(masks), len(fit.point.values) + 1))
        starts[:, :place], starts[:, place + 1 :] = (
            fit.point.values[:place],
            fit.point.values[place:],
        )
        starts[:, place] = fitted
        events = np.abs(templates @ fit.data.matrix.T).sum(axis=1).tolist()
        keys = [mask.tobytes() for mask, _ in questions]
        rows = {key: row for row, key in enumerate(keys)}  # one for each different mask
        for key, row in rows.items():
            if key not in self._profiles:
                self._profiles[key] = Profile(starts[row], place, events[row], fit.data.is_poisson)
        searches = [ask(self._profiles[key]) for key, (_, ask) in zip(keys, questions, strict=True)]

        def evaluate(numbers: list[int], values: Array) -> list[Local]:
            source = FreeBin(fit.source, outside.take(numbers, 0), templates.take(numbers, 0))
            priors = (fit.penalty, LevelPrior(fit.data.gram, source.outside)) if place else ()
            return held_parabolas(Likelihood(source, fit.data.terms + priors).at(values), place)

        cells = max(fit.data.matrix.shape) * (len(fit.point.values) + 1)
        return together(
            searches, evaluate, [rows[key] for key in keys], max(_MOST_CELLS // cells, 1)
        )
