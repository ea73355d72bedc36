"""Catching the slips in a run's counts and time that would give a plausible wrong flux."""

from typing import Any

import numpy as np

from magic_unfold.core import titles, units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, same_edges
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.histograms import axis_edges
from magic_unfold.solvers.inputs import checked_covariance

_LARGEST_AREA = 5e7  # m²; ten times CTAO South, and below any telescope's area in cm²
_SMALLEST_AREA = 300.0  # m²; a hundredth of the smallest telescope's
_POISSON_VARIANCE = 1e-3  # relative; how far a count's stored variance may be from the count
_ROUNDING = 1e-6  # relative; a few roundings in single precision
_SMALLEST_SCALE, _MOST_SCALES = 0.01, 20_000  # of the factors that scaled counts are tried with
_CHANCE_SCALE = 1e-3  # that numbers which are no scaled counts have such a factor
_COUNTS_VARIANCE = units.squared(units.COUNTS)


def match_axes(given: Any, what: str, *edges: Array) -> None:
    """Raise if a histogram's axes do not have the edges given."""
    if not hasattr(given, "variances"):
        return
    for axis, wanted in zip(given.axes, edges, strict=True):
        own = axis_edges(axis)
        with blame(what), np.errstate(over="ignore"):
            stated = titles.energy_axis(axis)
            guesses = [each * gev for each in (own, 10.0**own) for gev in (1, units.GEV_PER_TEV)]
        readings = guesses if stated is None else [stated]
        if not any(same_edges(wanted, each, RANGE_TOLERANCE) for each in readings):
            raise UnfoldError(
                f"the histogram {what} has an axis from {own[0]:g} to {own[-1]:g} whose edges do "
                "not match those given. Check the edges and the order of the axes."
            )


def per_bin(given: Any, edges: Array, what: str, kind: units.Units = units.COUNTS) -> Array:
    """Return one value for each measured bin."""
    values, _ = titles.contents(given, kind, what)
    if values.shape != (len(edges) - 1,):
        raise UnfoldError(
            f"{what} has shape {values.shape}, but est_edges make {len(edges) - 1} bins. Give one "
            "value a bin."
        )
    match_axes(given, what, edges)
    return values


def counts(given: Any, edges: Array, what: str) -> Array:
    """Return the events in each measured bin. Expected counts need not be whole."""
    values = per_bin(given, edges, what)
    if values.min() < 0:
        raise UnfoldError("on and off must not be negative. For an excess use from_excess.")
    own = titles.contents(given, units.COUNTS, what)[1] if titles.is_histogram(given) else None
    if own is not None and own.any() and not np.allclose(own, values, rtol=_POISSON_VARIANCE):
        raise UnfoldError(
            f"{what} is weighted or scaled, so it is not a count. Give the events as they were "
            "counted, or use from_excess."
        )
    return values


def alphas(given: Any, edges: Array, usable: Array) -> Array:
    """Return alpha in each measured bin. It is positive in those that are not usable too."""
    values, _ = titles.contents(given, units.NUMBER, "alpha")
    if values.ndim == 0:
        values = np.full(len(usable), values)
    else:
        values = per_bin(given, edges, "alpha", units.NUMBER)
    positive = values > 0
    if not positive[usable].all() or not positive.any():
        raise UnfoldError("alpha must be positive: it is the ON exposure over the OFF one.")
    return np.where(positive, values, values.max())


def scaled_counts(on: Array, off: Array, alpha: Array) -> list[str]:
    """Warn of counts that are not whole numbers, but a multiple of such."""
    warnings = []
    for name, values in (("ON", on), ("OFF", off)):
        if _is_whole(values):
            continue
        if name == "OFF" and _is_whole(on) and _are_counts(values / alpha):
            factor = "alpha"
        elif scale := _common_factor(values):
            factor = f"{scale:.4g}"
        else:
            continue
        warnings.append(
            f"The {name} counts are whole numbers times {factor}, so they were scaled, and the "
            "flux or its errors will be wrong. Give the events as they were counted."
        )
    return warnings


def _is_whole(values: Array) -> bool:
    fractions = values - values.round()
    return not fractions.any() or bool((np.abs(fractions) <= _ROUNDING * values).all())


def _are_counts(values: Array) -> bool:
    """Tell whether numbers are whole, and small enough for that to be no chance."""
    chance = np.prod(np.minimum(2 * _ROUNDING * np.unique(values[values > 0]), 1))
    return _is_whole(values) and bool(chance < _CHANCE_SCALE)


def _common_factor(values: Array) -> float | None:
    """Return the largest number of which all values are multiples, unless that may be chance.

    The least value is tried as 1, 2, 3, ... events. Another value v fits a wrong factor f by chance
    with the probability 2 × `_ROUNDING` × v / f.
    """
    least, *others = np.unique(values[values > 0])
    trials = np.arange(1, min(least / _SMALLEST_SCALE, _MOST_SCALES))
    factors = least / trials
    for value in others:
        multiples = value / factors
        factors = factors[np.abs(multiples - multiples.round()) <= _ROUNDING * multiples]
        if len(factors) == 0:
            return None
    if not others:
        return None
    chance = np.prod(np.minimum(2 * _ROUNDING * np.array(others) / factors[0], 1))
    tried = least / factors[0]
    return float(factors[0]) if chance * tried < _CHANCE_SCALE else None


def mask(usable: Any, edges: Array) -> Array:
    """Return which measured bins the user allows."""
    if usable is None:
        return np.ones(len(edges) - 1, bool)
    return np.asarray(per_bin(usable, edges, "usable", units.NUMBER) != 0)


def excess_covariance(given: Any, excess: Array, usable: Array) -> Array:
    """Return K as a matrix. Only empty bins may have no variance."""
    if given is None:
        raise UnfoldError("the excess has no errors. Give its variances, or ON and OFF counts.")
    k, _ = titles.contents(given, _COUNTS_VARIANCE, "covariance")
    if k.shape == excess.shape:
        k = np.diag(k)
    if k.shape != excess.shape * 2:
        raise UnfoldError(f"covariance must be {len(excess)} variances, or a matrix of that size.")
    filled = usable & ((excess != 0) | k.any(axis=0))
    if (k.diagonal()[filled] == 0).any() or (excess.any() and not k.any()):
        raise UnfoldError(
            "the excess has no errors in some bins. Give its variances, or ON and OFF counts."
        )
    if filled.any():
        checked_covariance(k[np.ix_(filled, filled)], (int(filled.sum()),))
    return k


def odd_area(area: float) -> list[str]:
    """Raise for an area in m² that no telescope has, and warn of one too small for ours."""
    if area > _LARGEST_AREA:
        raise UnfoldError(
            f"the collection area reaches {area:.2g} m2, which no telescope has. Check the units: "
            "it may be in cm2, or the time in hours."
        )
    if area > _SMALLEST_AREA:
        return []
    return [
        f"The collection area reaches only {area:.2g} m2, which is tiny for a Cherenkov telescope. "
        "Check the units of the area, the exposure and the time."
    ]
