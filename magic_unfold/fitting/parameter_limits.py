"""A limit on one parameter of a fit: an end of its profile-likelihood interval.

The rule is that of `likelihood.limits`, but not the search. `Profiles` follows a flux, whose
profile rises smoothly. That of a cut-off can be flat for decades and have several valleys, and the
fit's errors say nothing of it. So this walks outwards, and takes the outermost crossing.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.fitting.cost import FAR
from magic_unfold.fitting.log_likelihood import LogLikelihood
from magic_unfold.fitting.minimise import SAME_MINIMUM
from magic_unfold.likelihood.likelihood import Point
from magic_unfold.likelihood.limits import least_limit, sigmas_left, two_sided_sigmas
from magic_unfold.likelihood.profile import OnProfile
from magic_unfold.solvers.brent import root_between

SIDES = {"lower": -1, "upper": 1}
LEAST_TEST_STATISTIC = 9.0  # three sigma against no source; below it a model follows the noise
_GROWTH = 1.6  # of a step, from one to the next
_MOST_STEPS = 30  # these reach a million times the first step, or a factor of 1e15
_FIRST_STEP = 0.7  # at most: in an index, a curvature or the logarithm of a scale
_LONGEST_LOG_STEP = 1.2  # half a decade, within which a cut-off or a break hides no valley
# A profile that has risen by three sigma more than asked for, in quadrature, or has stayed too high
# for so many steps, is not expected to come down again.
_SAFE_RISE, _STEPS_BEYOND = 9.0, 4
_PRECISION = 1e-3  # of a limit, as a share of the step that holds it
_MOST_REPEATS = 5  # of a descent that still gains
_HIGHEST_RISE = 1e4  # stands in where the model is not finite
# A normalisation that was fitted to nothing is walked from this share of one that would be seen.
_FAINT = 1e-3


class Limit(NamedTuple):
    """A limit, and why it is none if the search has found none."""

    value: float
    warning: str = ""


def parameter_limit(
    function: LogLikelihood, name: str, side: str, confidence: float, mc_ratio: float = 0.0
) -> Limit:
    """Return the value at which the profile has risen by n², for the n of `two_sided_sigmas`.

    If the MC's error is `mc_ratio` times that of the counts, n² grows by 1 + `mc_ratio`². The upper
    limit of the normalisation is a flux's: it has the floors of `least_limit`, and if the shape is
    held, the rise counts from a best value that may be negative, as an integral flux's does.
    """
    widening = math.hypot(1, mc_ratio)
    with np.errstate(all="ignore"):
        walk = _Walk(function, name, SIDES[side], confidence)
        is_flux = walk.is_normalisation and walk.side > 0 and walk.can_vanish
        sigmas = two_sided_sigmas(confidence)
        if is_flux and walk.has_held_shape:
            sigmas = sigmas_left(walk.deficit(walk.best)[0], confidence, is_signed=True)
        end = walk.crossing(widening * walk.for_few_events() * sigmas)
        if end is None:
            return _no_limit(walk, name, side, confidence)
        if not walk.converged:
            return Limit(
                walk.open_end,
                f"The search for the {side} limit on {name} did not converge, so there is none. "
                "Fix or limit other parameters, or choose a simpler model.",
            )
        value = float(end[name])
        if is_flux:
            value = min(max(value, _floor(walk, end, sigmas, confidence)), walk.bound)
    return Limit(value)


def _floor(walk: "_Walk", end: Point, sigmas: float, confidence: float) -> float:
    """Return the `least_limit` of the normalisation, for the shape at the `end` of its interval."""
    data = walk.search.data
    fitted, at_end = (np.abs(data.matrix @ each.photons).sum() for each in (walk.best, end))
    deficit, error = walk.deficit(end)
    per_unit = at_end / end.values[walk.place]
    return float(least_limit(sigmas, confidence, deficit, error, fitted, per_unit, data.is_poisson))


def _no_limit(walk: "_Walk", name: str, side: str, confidence: float) -> Limit:
    """Return the user's own bound if there is one, and else the end of all possible values."""
    value, remedy = walk.open_end, "Fix or limit other parameters, or choose a simpler model."
    is_of_model = name in walk.search.model.parameters
    if is_of_model and name in walk.search.given_bounds:
        value, remedy = walk.bound, "That is the end of its own limits."
    elif walk.needs_no_source:
        remedy = "The source is too faint."
    elif walk.side > 0 and name == "ecut":
        remedy = "The data need no cut-off, and give only a lower limit."
    return Limit(
        value,
        f"There is no {side} limit on {name} at a confidence of {100 * confidence:g}%: the data "
        f"allow values as far as {value:g}. {remedy}",
    )


class _Walk:
    """The profile along one parameter, on one side of the best fit."""

    def __init__(self, function: LogLikelihood, name: str, side: int, confidence: float) -> None:
        self.search = search = function._search
        self.side, self.best = side, search.likelihood.at(function._values)
        self.place = place = self.best.place(name)
        own = function.parameters.index(name)
        self._error, (low, high) = function.errors[own], function.limits[own].tolist()
        self._others = search.free & (np.arange(len(search.free)) != place)
        scale = search.scale
        self.is_normalisation = place == scale
        self.can_vanish = scale is not None and search.free[scale] and search.low[scale] <= 0
        self.has_held_shape = not self._others[search.likelihood.of_source].any()
        self._in_log = bool(search.in_log[place]) and self.best.values[place] >= 0
        low = max(low, 0.0) if self._in_log else low
        self.bound = high if side > 0 else low
        self.open_end = 0.0 if side < 0 <= low else side * math.inf
        self.converged, self.needs_no_source = True, False
        self._gain, self._free_count = 0.0, int(search.free[search.likelihood.of_source].sum())
        if self.can_vanish:  # over no source, in −2 ln L
            self._gain = float(self._at_zero(self.best.values, search.free).value - self.best.value)
        self._by_chance = self._gain_by_chance(confidence)
        self._origin, self._allowance = self.best, 0.0
        if self._by_chance and self.is_normalisation and side > 0 and not self.has_held_shape:
            self._allow_for_usual_shapes()

    def _gain_by_chance(self, confidence: float) -> float:
        """Return what the fit gains over no source, if chance explains that, and else zero.

        Without a source every shape is as true as another, but one of them fits the noise best,
        and by more than one parameter would. So for a limit on the shape "no source" counts as no
        worse than the best fit, unless the gain is a detection, and also too large for a chi² in
        all free parameters.
        """
        from scipy.special import chdtri

        by_chance = max(chdtri(self._free_count, 1 - confidence), LEAST_TEST_STATISTIC)
        return self._gain if 0 < self._gain < by_chance else 0.0

    def for_few_events(self) -> float:
        """Return √(1 + k / TS), by which the sigmas grow for the shape of a detected source.

        With few events the rise at the truth is larger than a chi²'s, and a curvature's upper limit
        would cover 93% of the time. This has the form of Bartlett's correction, for k free
        parameters and the gain TS over no source. Its size is borne out by toys, and not derived.
        """
        is_shape = self.place < len(self.search.model.parameters) and not self.is_normalisation
        if not is_shape or self._by_chance or self._gain < LEAST_TEST_STATISTIC:
            return 1.0
        return math.sqrt(1 + self._free_count / self._gain)

    def _allow_for_usual_shapes(self) -> None:
        """Count the rise of an undetected flux from the best fit of a starting shape.

        An absurd index can fit the noise of one bin so well that it would exclude every flux of a
        usual one. This way, setting the shape free does not lower the limit.
        """
        search = self.search
        free = search.free.copy()
        free[search.likelihood.of_source] = False
        free[self.place] = True
        starts = (search.likelihood.at(search.normalised(each)) for each in search.starts)
        fits = [search.descend(each, free) for each in starts if each.value < FAR]
        usual = min(fits, key=lambda each: each.value, default=self.best)
        self._allowance = float(np.clip(usual.value - self.best.value, 0, self._by_chance))
        if usual.value <= self.best.value + self._by_chance:
            self._origin = max(self.best, usual, key=lambda each: each.values[self.place])

    def crossing(self, sigmas: float) -> Point | None:
        """Return the outermost point at which the profile has risen by `sigmas`², if any."""
        sigmas = math.sqrt(sigmas**2 + self._allowance)
        least, inside, near = self.best.value, self._origin, self._origin
        outside: list[Point] = []
        for value in self._steps():
            goal = least + sigmas**2
            nothing = self._without_source(value)
            if nothing and nothing.value - self._by_chance < goal:
                inside, outside, self.needs_no_source = nothing, [], True
                continue
            point = self._lowest(value, near, enough=goal)
            near = point if point.value < FAR else near
            if point.value < goal:
                least, inside, outside = min(least, point.value), point, []
                continue
            outside.append(point)
            if not point.value < goal + _SAFE_RISE or len(outside) == _STEPS_BEYOND:
                break
        if not outside:
            return None
        known = {float(each.values[self.place]): each for each in (inside, outside[0])}
        ends = sorted(known)

        def at(value: float) -> Point:
            if value not in known:
                known[value] = self._lowest(value, inside)
            return known[value]

        def beyond(value: float) -> float:
            nothing = self._without_source(value)
            of_nothing = nothing.value - self._by_chance if nothing else np.inf
            rise = np.fmin(np.fmin(at(value).value, of_nothing) - least, _HIGHEST_RISE)
            return float(math.sqrt(max(rise, 0)) - sigmas)

        tolerance = _PRECISION * (ends[1] - ends[0])
        if self._in_log and ends[0]:
            tolerance = min(tolerance, _PRECISION * ends[0])
        return at(root_between(beyond, ends[0], ends[1], tolerance))

    def _steps(self) -> Iterator[float]:
        """Yield values ever further from the best, up to the bound. A scale moves by factors."""
        value, search = float(self._origin.values[self.place]), self.search
        step = self._error / value if self._in_log and value else self._error
        if self.is_normalisation and self._in_log and self.side > 0:
            faint = _FAINT * search.normalised(search.starts[0])[self.place]
            value, step = (faint, _FIRST_STEP) if value < faint else (value, step)
            step = step if self._origin is self.best else _FIRST_STEP
        if self._in_log or np.isfinite(search.largest_step[self.place]):
            step = min(step, _FIRST_STEP)
        for number in range(1, _MOST_STEPS + 1):
            if self._in_log:
                value *= math.exp(self.side * min(step, _LONGEST_LOG_STEP))
            else:
                value += self.side * step
            is_last = number == _MOST_STEPS and math.isfinite(self.bound)
            if is_last or self.side * (value - self.bound) >= 0:
                yield self.bound
                return
            yield value
            step *= _GROWTH

    def _moved(self, values: Array, value: float) -> Array:
        return np.where(np.arange(len(values)) == self.place, value, values)

    def _without_source(self, value: float) -> Point | None:
        """Return the fit with no flux, which a descent in the logarithm of f0 never reaches."""
        if self.is_normalisation or not self.can_vanish:
            return None
        return self._at_zero(self._moved(self.best.values, value), self._others)

    def _at_zero(self, values: Array, free: Array) -> Point:
        is_scale = np.arange(len(values)) == self.search.scale
        return self.search.descend(
            self.search.likelihood.at(np.where(is_scale, 0.0, values)), free & ~is_scale
        )

    def _lowest(self, value: float, near: Point, enough: float = -math.inf) -> Point:
        """Fit all others, from a point `near` and afresh, until one fit is low `enough`.

        A fit that is stuck too high would exclude a value that the data allow.
        """
        best = self.search.likelihood.at(self._moved(near.values, value))
        for point in self._fits(value, near):
            if point.value < best.value or not best.value < FAR:
                best = point
            if best.value < enough:
                return best
        for _ in range(_MOST_REPEATS):
            before, best = best, self.search.descend(best, self._others)
            if not best.value < before.value - SAME_MINIMUM:
                return best
        self.converged &= best.value < enough or best.value > self.best.value + _HIGHEST_RISE
        return best

    def _fits(self, value: float, near: Point) -> Iterator[Point]:
        search = self.search
        yield search.follow(self._start(near.values, value), self.place)
        if self.has_held_shape:
            return
        for values in sorted({tuple(self._moved(each, value)) for each in search.starts}):
            start = search.likelihood.at(self._start(np.array(values), value))
            if start.value < FAR:
                yield search.descend(start, self._others)

    def _start(self, values: Array, value: float) -> Array:
        """Return values with the parameter moved, and with a flux that suits the counts again."""
        moved = self._moved(values, value)
        if self.is_normalisation:
            return moved
        scaled = self.search.normalised(moved)
        return scaled if np.isfinite(scaled).all() else moved

    def deficit(self, shape: Point) -> tuple[float, float]:
        """Return by how many sigma a shape's counts prefer a negative flux, and its error there."""
        values = self._moved(shape.values, 0.0)
        follows = self._others.copy()
        follows[self.search.likelihood.of_source] = False
        null = self.search.descend(self.search.likelihood.at(values), follows)
        rows = (null.values, null.value, null.score, null.information, follows, True)
        on_profile = OnProfile(self.place, *(np.array([each]) for each in rows))
        error = float(on_profile.error[0])
        return max(-float(on_profile.slope[0]) * error, 0.0), error
