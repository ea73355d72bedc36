"""Fitting a model: scoring steps find the minimum from nothing, and Minuit has the last word."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from heapq import nsmallest
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.newton import descend
from magic_unfold.core.statistics import deviations
from magic_unfold.fitting.cost import FAR, Cost, scaled_inverse
from magic_unfold.fitting.parameters import ParameterChoices
from magic_unfold.likelihood.dataset import Data
from magic_unfold.likelihood.likelihood import Likelihood, Point
from magic_unfold.likelihood.points import PointsTerm
from magic_unfold.likelihood.sources import ModelSource
from magic_unfold.models.built_in import ENERGY_PARAMETERS, BuiltIn
from magic_unfold.models.integrals import Accuracy, integration_warnings
from magic_unfold.models.user_models import UserModel
from magic_unfold.solvers.minuit import minuit_warnings, new_minuit, silenced

_MOST_DESCENTS = 9
_TOLERANCE = 1e-5  # of −2 ln L
SAME_MINIMUM = 0.01  # of −2 ln L
_NEAR_A_BOUND = 0.5  # errors
_HESSIAN_STEP = 0.01  # of an error with the other parameters held; that near, all is linear
_RESCUED = 1.0  # of −2 ln L, by which a fresh start must be better than a parameter that ran off


@dataclass(frozen=True)
class Minimum:
    """Minuit after MIGRAD and HESSE, and what speaks against its result."""

    minuit: Minuit
    point: Point
    free: Array
    warnings: list[str]
    search: "Search"
    has_hesse: bool = True

    @property
    def integration_warnings(self) -> list[str]:
        """What is to be said of a user's model's integrals. It leaves the minimum valid."""
        search = self.search
        return integration_warnings(f"model {search.model.name}", search.integration_error)

    def inverse_information(self) -> Array:
        """Return the covariance that the expected curvature gives; zero for what is fixed."""
        return scaled_inverse(self.point.information * np.outer(self.free, self.free))


class _InLog(NamedTuple):
    """A point, with its derivatives by the logarithms of some parameters."""

    point: Point
    unit: Array  # the values of those, and 1 for the others

    @property
    def value(self) -> Any:
        return self.point.value

    @property
    def score(self) -> Array:
        return self.point.score * self.unit

    @property
    def information(self) -> Array:
        return self.point.information * self.unit * self.unit[:, None]


class _Judged(NamedTuple):
    """How well the data fix the parameters at a point."""

    point: Point
    errors: Array  # from the expected curvature; zero for what is fixed
    undetermined: Array


class Search:
    """Descents from several starts, in the logarithm of the parameters that are scales."""

    def __init__(
        self, likelihood: Likelihood, data: Data, choices: ParameterChoices, low: float, high: float
    ) -> None:
        source, names = likelihood.source, likelihood.parameters
        assert isinstance(source, ModelSource)
        self.likelihood, self.data, self.model = likelihood, data, source.model
        count = len(self.model.parameters)
        given = {name: x for name, x in choices.start.items() if name in names[:count]}
        self.free = np.array([name not in choices.fixed for name in names])
        # The model's own bounds give way to a start that the user has put beyond them.
        own = {
            name: (min(a, given.get(name, a)), max(b, given.get(name, b)))
            for name, (a, b) in self.model.bounds(low, high).items()
        }
        self.given_bounds, bounds = choices.bounds, own | choices.bounds
        self.low, self.high = np.array([bounds.get(name, (-np.inf, np.inf)) for name in names]).T
        starts, built_in = self.model.starts(low, high, given), isinstance(self.model, BuiltIn)
        if given and built_in:  # a poor start must not spoil the fit
            starts += self.model.starts(
                low, high, {name: x for name, x in given.items() if name in choices.fixed}
            )
        if means := {n: x.value for n, x in choices.priors.items() if n in names[:count]}:
            starts += self.model.starts(low, high, means | given)
        others = [(likelihood.nuisance | choices.start)[name] for name in names[count:]]
        self.starts = [np.append(each, others).clip(self.low, self.high) for each in starts]
        # `scale` is the parameter to which the flux is proportional, as seen at some of the starts.
        tried = self.starts[:: max(len(starts) // 7, 1)]
        scales = (source.integrand.scale(source.energy, each[:count]) for each in tried)
        self.scale = next((index for index in scales if index is not None), None)
        self.in_log = np.array([name in own for name in names])
        self._energies = low * (high / low) ** np.array([0.25, 0.5, 0.75])
        self._judged: _Judged | None = None
        self.integration_error = 0.0  # relative, of what a user's model expects in the data
        self.largest_step = np.full(len(names), 2.0 if built_in else np.inf)
        if self.scale is not None:
            self.in_log[self.scale] = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_judged": None}  # a copy need not carry the last point's derivatives

    def normalised(self, values: Array) -> Array:
        """Scale a start to the excess, or to its error if there is none."""
        if self.scale is None or not self.free[self.scale]:
            return values
        photons, _ = self.likelihood.source.evaluate(values[self.likelihood.of_source])
        values = values.copy()
        values[self.scale] *= self.data.rough_scale(photons)
        return values.clip(self.low, self.high)

    def descend(self, point: Point, free: Array) -> Point:
        """Return the minimum that is reached from a point, by moving the `free` parameters.

        The steps are taken in x = ln(value / its first value) for a scale, and else in the value.
        """
        origin, in_log = point.values, self.in_log & (point.values != 0)

        def placed(x: Array) -> Array:
            return np.where(in_log, origin * np.exp(x * in_log), x).clip(self.low, self.high)

        def cost(x: Array, _: Array) -> _InLog:
            values = placed(x)
            at = point if (values == origin).all() else self.likelihood.at(values)
            return _InLog(at, np.where(in_log, values, 1.0))

        ends = np.array([self.low, self.high])
        logs = np.sort(np.log((ends / origin).clip(0)), axis=0)
        (low, high), start = np.where(in_log, logs, ends), np.where(in_log, 0, origin)
        return descend(cost, start, _TOLERANCE, self.largest_step, free, (low, high)).last.point

    def follow(self, values: Array, held: int) -> Point:
        """Return the minimum with one more parameter `held`, from that of a neighbouring value.

        A cut-off far beyond the data asks for such long steps that all others are cut to nothing,
        and a break may have several places. So these wait at first, and are then started afresh.
        """
        free = self.free & (np.arange(len(values)) != held)
        shapes = free & self.in_log & (np.arange(len(values)) != self.scale)
        point = self.descend(self.likelihood.at(values), free & ~shapes)
        if not shapes.any():
            return point
        starts = []
        for each in sorted({tuple(each[shapes]) for each in self.starts}):
            values = point.values.copy()
            values[shapes] = each
            starts.append(self.descend(self.likelihood.at(values), free & ~shapes))
        ranked = nsmallest(1, (x for x in starts if x.value < FAR), lambda x: x.value)
        return min((self.descend(x, free) for x in (point, *ranked)), key=lambda end: end.value)

    def best(self) -> Point:
        """Descend from the most promising starts, and return the lowest point."""
        starts = (self.likelihood.at(self.normalised(each)) for each in self.starts)
        ranked = nsmallest(_MOST_DESCENTS, (x for x in starts if x.value < FAR), lambda x: x.value)
        if not ranked:
            raise AnalysisError(
                f"{self.model.name} is not finite and positive at any starting values tried. "
                "Give some with start."
            )
        best = min((self.descend(each, self.free) for each in ranked), key=lambda end: end.value)
        # A parameter that has run off to where it does nothing is most likely an energy.
        for place in np.flatnonzero(self.judged(best).undetermined & self._may_be_energies()):
            for energy in self._energies:
                values = np.where(np.arange(len(self.free)) == place, energy, best.values)
                again = self.likelihood.at(self.normalised(values.clip(self.low, self.high)))
                if again.value < FAR and (again := self.descend(again, self.free)).value < (
                    best.value - _RESCUED
                ):
                    best = again
        return best

    def _may_be_energies(self) -> Array:
        """Mark the parameters that can be energies. Only a built-in model says which are.

        From a curvature or an index of some thousands, a descent crawls to its last step in vain.
        """
        is_known = isinstance(self.model, BuiltIn)
        return np.array(
            [not is_known or x in ENERGY_PARAMETERS for x in self.likelihood.parameters]
        )

    def accuracy(self, values: Array) -> Accuracy:
        """Scan a user's model, and judge its integrals by what they expect in the data."""
        source, data = self.likelihood.source, self.data
        assert isinstance(source, ModelSource)
        rows = [source.sampled_sums(values) @ data.matrix.T / np.sqrt(data.rough_variance)]
        rows += [x.sampled_rows(values) for x in self.likelihood.terms if isinstance(x, PointsTerm)]
        return Accuracy.of_data(np.hstack(rows))

    def judged(self, point: Point) -> _Judged:
        """Return the errors at a point, and what is undetermined there. The last one is kept."""
        if self._judged is None or self._judged.point is not point:
            information = point.information * np.outer(self.free, self.free)
            errors = deviations(scaled_inverse(information))
            self._judged = _Judged(point, errors, self._undetermined(point, errors))
        return self._judged

    def _undetermined(self, point: Point, errors: Array) -> Array:
        """Mark the model's free parameters that can move by three errors, and cost less than one.

        The others are held, so the profile rises still less.
        """
        own = self.free & (np.arange(len(self.free)) < len(self.model.parameters))
        moves = 3 * np.diag(errors)[own]
        tried = point.values + np.concatenate([moves, -moves])
        is_allowed = ((self.low <= tried) & (tried <= self.high)).all(axis=1)
        rises = np.full(len(tried), np.inf)
        if is_allowed.any():
            rises[is_allowed] = self.likelihood.at(tried[is_allowed]).value - point.value
        own[own] = (rises < 1).reshape(2, -1).any(axis=0)
        return own


def minimise(
    likelihood: Likelihood,
    data: Data,
    choices: ParameterChoices,
    low: float,
    high: float,
    near: Point | None = None,
) -> Minimum:
    """Fit the free parameters to `data` that lie between two energies in GeV.

    If a point `near` the minimum is known, no other starts are tried.
    """
    with np.errstate(all="ignore"):
        search = Search(likelihood, data, choices, low, high)
        rows = len(data.excess) + data.outside_rows
        unknown = search.free[likelihood.of_source].sum()
        if rows < unknown:
            raise AnalysisError(
                f"{rows} bins cannot determine the {unknown} free parameters of "
                f"{search.model.name}. Widen the range, fix some, or choose a simpler model."
            )
        if near:
            point = search.descend(near, search.free)
        else:
            search, point = _best_integrated(
                search, partial(Search, likelihood, data, choices, low, high)
            )
        errors = search.judged(point).errors
    # Where the curvature gives no error, a tenth of the value stands in.
    errors = np.where(np.isfinite(errors) & (errors > 0), errors, _tenth(point.values))
    minuit, cost, bounds = _prepared(search, point, errors)
    if not search.free.any():
        return Minimum(minuit, point, search.free, [], search)
    with silenced(minuit):
        warnings = minuit_warnings(minuit.migrad().hesse())
    found = np.array(minuit.values)
    # An absorption of zero is a common result, where the likelihood still slopes. MIGRAD takes
    # that slope for a failure, and HESSE does not hold on it.
    of_absorption = slice(len(search.model.parameters), len(likelihood.source.parameters))
    on_edge = (search.free & (point.values == bounds).any(axis=0))[of_absorption].any()
    if on_edge and cost(found) > point.value - SAME_MINIMUM:
        found, warnings = point.values, []
    end = cost.at(found)
    warnings += _parameter_warnings(search, point, end, errors, bounds)
    return Minimum(minuit, end, search.free, warnings, search, not on_edge)


def _best_integrated(search: Search, afresh: Callable[[], Search]) -> tuple[Search, Point]:
    """Return the best point, with a user's model integrated to the tolerance, and its search.

    The model is first taken as smooth, which is far quicker, and scanned once at the end. If that
    finds a line or a step that the data see, the model is marked and the search begins `afresh`.
    """
    model = search.model
    if not isinstance(model, UserModel):
        return search, search.best()
    if not model.has_features:
        try:
            point = search.best()
        except AnalysisError:  # the nodes may have missed all of a line
            if not search.accuracy(search.starts[0]).has_features:
                raise
        else:
            accuracy = search.accuracy(_with_all_components(search, point))
            if not accuracy.has_features:
                search.integration_error = accuracy.plain_error
                return search, point
        model.has_features = True
        search = afresh()
    point = search.best()
    search.integration_error = search.accuracy(point.values).scanned_error
    return search, point


def _with_all_components(search: Search, point: Point) -> Array:
    """Return a point's values, with those that may be zero back at their start, or else at 1.

    A line that was fitted to nothing leaves the model smooth, but its limit needs the line.
    """
    sizes, errors = abs(point.values), search.judged(point).errors
    start = np.where(search.starts[0] == 0, 1.0, search.starts[0])
    is_measured = (errors > 0) & (sizes > errors)
    return np.where(search.free & ~is_measured & (sizes < abs(start)), start, point.values)


def _tenth(values: Array) -> Array:
    return 0.1 * np.abs(values) + 1e-30


def _errors_alone(point: Point, free: Array) -> Array:
    """Return each free parameter's error with all others held: 1 / √(its information)."""
    return divide(1.0, np.sqrt(point.information.diagonal() * free), np.inf)


def _prepared(search: Search, point: Point, errors: Array) -> tuple[Minuit, Cost, Array]:
    """Return Minuit set up at a point, its cost, and its bounds as [low and high, parameter]."""
    values, free, scale = point.values, search.free, search.scale
    lower, upper = search.low, search.high.copy()
    if scale is not None and values[scale] > 0:
        # Minuit's one-sided bound loses all precision at 1e-11; two sides make it scale-free.
        # The lower one is the search's own from here on.
        lower[scale] = max(lower[scale], 0)
        upper[scale] = min(upper[scale], 1e3 * (values[scale] + errors[scale]))
    widths = np.where(search.in_log, _tenth(values), errors)
    steps = _HESSIAN_STEP * np.fmin(_errors_alone(point, free), widths) * free
    cost = Cost(point.likelihood, steps, scale)
    names = point.likelihood.parameters
    minuit = new_minuit(cost, values, cost.slope, cost.curvature, names, ~free)
    minuit.errors = np.minimum(errors, 0.3 * (upper - lower))
    for index in np.flatnonzero(free & (np.isfinite(lower) | np.isfinite(upper))).tolist():
        minuit.limits[index] = lower[index], upper[index]
    return minuit, cost, np.array([lower, upper])


def _parameter_warnings(
    search: Search, start: Point, end: Point, errors: Array, bounds: Array
) -> list[str]:
    """Name the parameters whose errors do not hold at the `end` of Minuit's search."""
    found, scale, (lower, upper) = end.values, search.scale, bounds
    names = np.array(start.likelihood.parameters)
    # Zero is near a normalisation only if it is near with the shape held too.
    is_normalisation = (np.arange(len(names)) == scale) & (lower == 0)
    reach = np.where(is_normalisation, _errors_alone(start, search.free), errors)
    at_bound = search.free & (np.minimum(found - lower, upper - found) < _NEAR_A_BOUND * reach)
    with np.errstate(all="ignore"):
        undetermined = search.judged(end).undetermined & ~at_bound
    warnings = []
    if undetermined.any():
        warnings.append(
            f"The data do not determine {', '.join(names[undetermined])}. Fix or limit "
            "what is named, or choose a simpler model. A model's energies are in GeV."
        )
    if at_bound.any():
        warnings.append(
            f"Parameters at or near a limit: {', '.join(names[at_bound])}. The errors do "
            "not hold there. Fix them, or choose a simpler model."
        )
    elif scale is not None and search.free[scale] and errors[scale] > abs(found[scale]):
        warnings.append(
            f"The error of {names[scale]} exceeds its value, so it does not hold. Choose an e0 "
            "among the significant energies."
        )
    return warnings
