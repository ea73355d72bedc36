"""The fit of a function of time to a light curve: where it starts, and what it reports."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import AnalysisError, UnfoldError, one_of
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.results.display import Displayed
from magic_unfold.models.time_profiles import PROFILES, evaluate, parameters_of, plain_value
from magic_unfold.solvers.solution import LEAST_PROBABILITY
from magic_unfold.variability.profile_search import Minimum, ProfileSearch, Values
from magic_unfold.variability.steadiness import UNTESTED
from magic_unfold.variability.timed_counts import TimedCounts

DURATIONS = ("doubling_time", "halving_time")
# A duration is bounded by the shortest bin over this, and by the whole curve times this. The counts
# cannot tell any beyond from a step, or from no change.
_BEYOND_THE_DATA = 30.0
_MEASURED = 2.0  # errors; a duration below this has an interval that is far from symmetric
_TRIED_WIDTHS = 10
_TRIED_SKEWS = (1 / 6, 1.0, 6.0)  # halving time over doubling time; each may have its own minimum
_TRIED_DOUBLINGS = (0.0, 2.0, 6.0, 20.0, 60.0, 200.0)  # over the whole curve, up and down
_MOST_GUESSED = 5  # parameters without a starting value; every combination of guesses is tried
_DRAWN = 400  # times, over the whole curve and again over the good times


@dataclass(frozen=True, eq=False, repr=False)
class ProfileFit(Displayed):
    """A function of time, fitted to the counts of a light curve.

    Attributes
    ----------
    profile : str
        ``flare``, ``exponential``, or the name of the user's function.
    values, errors : mapping of float
        The parameters, and their errors of one sigma, which are zero for a fixed one. The built-in
        profiles have fluxes in cm⁻² s⁻¹, times in MJD (UTC), and durations in days.
    probability : float
        That the counts would scatter this much or more about the profile, if it were true. NaN for
        blocks, and if there are too few bins or events for a test.
    chi2, ndf : float, int
        Of that test. Bins that expect very few events are tested together with their neighbours.
    valid : bool
        Whether the search converged with every parameter determined. If not, a warning says why.
    time, flux : ndarray
        The fitted profile for drawing, in MJD and cm⁻² s⁻¹.
    warnings : tuple of str
    """

    profile: str
    _is_built_in: bool
    values: Mapping[str, float]
    errors: Mapping[str, float]
    probability: float
    chi2: float
    ndf: int
    valid: bool
    time: Array
    flux: Array
    warnings: tuple[str, ...]


def fit_profile(
    counts: TimedCounts,
    profile: str | Callable[..., Any],
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    are_blocks: bool = False,
) -> ProfileFit:
    """Do the work of `LightCurve.fit`, without putting anything on screen."""
    function = profile if callable(profile) else PROFILES[one_of("profile", profile, PROFILES)]
    built_in = "" if callable(profile) else profile
    defaults = parameters_of(function)
    start, fixed = _given(start, defaults, "start"), _given(fixed, defaults, "fixed")
    bins, bounds = _Bins.of(counts), {}
    if built_in == "flare":
        ends = bins.days.min() / _BEYOND_THE_DATA, bins.span * _BEYOND_THE_DATA
        bounds = dict.fromkeys(DURATIONS, ends)
        if any((start | fixed).get(name, 1) <= 0 for name in DURATIONS):
            raise UnfoldError("doubling_time and halving_time must be positive numbers of days.")
    if built_in == "exponential":
        fixed.setdefault("reference_time", start.get("reference_time", bins.centre_of_signal()))
    search = ProfileSearch.of(counts, function, defaults, fixed, bounds)
    if not search.free:
        raise UnfoldError("every parameter of the profile is fixed. Leave one free.")
    if len(search.free) > len(bins.days):
        raise AnalysisError(
            f"{len(bins.days)} bins cannot determine {len(search.free)} parameters. Measure the "
            "light curve in shorter bins, which may hold as few events as you like."
        )
    with single_threaded():
        if built_in:
            of_shapes = _flare_shapes if built_in == "flare" else _exponential_shapes
            starts = [
                [_with_fluxes(search, bins, shape | start | fixed) for shape in family]
                for family in of_shapes(bins)
            ]
        else:
            starts = [_guesses(bins, defaults | start | fixed)]
        found = search.minimum(starts)

    values = {name: found.values[name] for name in defaults}
    errors = {name: found.errors.get(name, 0.0) for name in defaults}
    if built_in == "exponential" and (rate := values["rate"]):
        name = "doubling_time" if rate > 0 else "halving_time"
        values[name], errors[name] = 1 / abs(rate), errors["rate"] / rate**2
    failure = _failure(found, bounds)
    test = UNTESTED if are_blocks else found.test
    doubts = [failure] if failure else _unmeasured(values, errors) if built_in else []
    time = _times_to_draw(search)
    return ProfileFit(
        profile=built_in or str(getattr(function, "__name__", "function")),
        _is_built_in=bool(built_in),
        values=values,
        errors=errors,
        **test._asdict(),
        valid=not failure,
        time=time,
        flux=evaluate(function, time, **found.values),
        warnings=(*doubts, *_objections(test.probability, are_blocks)),
    )


def _given(values: Mapping[str, float] | None, names: Mapping[str, float], what: str) -> Values:
    if not isinstance(values, Mapping | None):
        raise UnfoldError(f"{what} must give values by name, as in {{'baseline': 0}}.")
    return {one_of("parameter", k, names): plain_value(x, k) for k, x in (values or {}).items()}


@dataclass(frozen=True, eq=False)
class _Bins:
    """A rough view of the light curve, to find starting values in.

    Each bin has its mean time and its good time in days, its flux, and the weight that this flux
    would have if the source were steady. `span` is the length of the whole curve.
    """

    mjd: Array
    days: Array
    flux: Array
    weights: Array
    span: float

    @classmethod
    def of(cls, counts: TimedCounts) -> "_Bins":
        starts, stops = counts.gti.T
        per_flux = counts.signal / counts.unit_flux
        steady = counts.signal * counts.excess.sum() / counts.signal.sum()
        return cls(
            mjd=np.bincount(counts.gti_bins, counts.gti_shares * (starts + stops) / 2),
            days=np.bincount(counts.gti_bins, stops - starts),
            flux=counts.excess / per_flux,
            weights=per_flux**2 / counts.expected_variance(steady),
            span=float(stops.max() - starts.min()),
        )

    def centre_of_signal(self) -> float:
        """Return the time at which an exponential's flux depends least on its rate."""
        signal = self.weights * self.flux.clip(0)
        return round(float(np.average(self.mjd, weights=signal if signal.any() else None)), 4)

    def brightest(self, width: float) -> float:
        """Return the centre of the window of so many days that stands out most from the mean."""
        order = self.mjd.argsort()
        mjd, weights = self.mjd[order], self.weights[order]
        above_mean = weights * (self.flux[order] - np.average(self.flux, weights=self.weights))
        first, end = mjd.searchsorted(mjd - width / 2), mjd.searchsorted(mjd + width / 2, "right")
        excess, variance = (np.append(0, each.cumsum()) for each in (above_mean, weights))
        inside = (variance[end] - variance[first]).clip(weights)
        return float(mjd[((excess[end] - excess[first]) / np.sqrt(inside)).argmax()])


def _flare_shapes(bins: _Bins) -> list[list[Values]]:
    """Return for each skew flares from one bin wide to all, where the curve is then brightest."""

    def shape(width: float, centre: float, skew: float) -> Values:
        rise = width / 2 / (1 + skew)  # the full width is about twice the sum of the durations
        fall = skew * rise
        return {
            "peak_time": centre + (rise - fall) / 2,
            "doubling_time": rise,
            "halving_time": fall,
        }

    widths = np.geomspace(np.median(bins.days), bins.span, _TRIED_WIDTHS)
    windows = [(width, bins.brightest(width)) for width in widths]
    return [[shape(*window, skew) for window in windows] for skew in _TRIED_SKEWS]


def _exponential_shapes(bins: _Bins) -> list[list[Values]]:
    doublings = sorted({sign * each for each in _TRIED_DOUBLINGS for sign in (-1, 1)})
    return [[{"rate": each / bins.span} for each in doublings]]


def _with_fluxes(search: ProfileSearch, bins: _Bins, known: Values) -> Values:
    """Add the parameters that are not yet `known`, in which the profile is linear."""
    missing = [name for name in search.free if name not in known]
    if not missing:
        return known
    counts, zeros = search.counts, dict.fromkeys(missing, 0.0)
    unit, scale = counts.unit_flux, np.sqrt(bins.weights) / counts.signal
    without = search.excess(known | zeros)
    columns = np.array([search.excess(known | zeros | {name: unit}) - without for name in missing])
    fluxes = unit * np.linalg.lstsq((columns * scale).T, (counts.excess - without) * scale)[0]
    return known | dict(zip(missing, fluxes, strict=True))


def _guesses(bins: _Bins, known: Values) -> list[Values]:
    """Try what a parameter without a default tends to be: a flux, a time, a duration, or near 1."""
    if len(missing := [name for name, x in known.items() if math.isnan(x)]) > _MOST_GUESSED:
        raise UnfoldError(f"give starting values for some of {', '.join(missing)}.")
    duration = bins.span / 10
    guesses = [abs(np.average(bins.flux, weights=bins.weights)), bins.brightest(duration)]
    combinations = itertools.product([*guesses, duration, 1.0], repeat=len(missing))
    return [known | dict(zip(missing, each, strict=True)) for each in combinations]


def _failure(found: Minimum, bounds: Mapping[str, tuple[float, float]]) -> str:
    """Say why the values and errors do not hold, if they do not."""
    remedy = "Try shorter bins, other starting values, a fixed parameter or a simpler profile."
    for name in filter(bounds.__contains__, found.errors):
        if np.isclose(found.values[name], bounds[name], rtol=0.01, atol=0).any():
            return f"The profile's {name} is at its bound, so the errors do not hold. {remedy}"
    if not np.isfinite([*found.errors.values()]).all():
        return f"The counts do not determine every parameter of the profile. {remedy}"
    if not found.has_converged:
        return f"The fit of the profile did not converge. {remedy}"
    if not found.is_resolved:
        return f"The profile changes too fast to be averaged over the bins. {remedy}"
    return ""


def _unmeasured(values: Values, errors: Values) -> list[str]:
    return [
        f"The {name} is less than {_MEASURED:g} times its error, so it is not measured, and that "
        "error is only a rough guide."
        for name in DURATIONS
        if name in values and values[name] < _MEASURED * errors[name]
    ]


def _objections(probability: float, are_blocks: bool) -> list[str]:
    if are_blocks:
        return [
            "The data chose the blocks, so the profile's errors do not hold, and it is not tested. "
            "Fit a light curve in short bins of a fixed duration."
        ]
    if probability < LEAST_PROBABILITY:
        return [
            f"The profile does not describe the counts (probability {probability:.2g}), so its "
            "errors are too small. Try another profile, or a shorter time_range."
        ]
    return []


def _times_to_draw(search: ProfileSearch) -> Array:
    """Return times over the whole curve, and more of them where there are data."""
    gti, nodes = search.counts.gti, np.sort(search.nodes.mjd)
    in_data = nodes[:: math.ceil(len(nodes) / _DRAWN)]
    return np.union1d(np.linspace(gti.min(), gti.max(), _DRAWN), in_data)
