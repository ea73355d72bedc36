"""The flux as a function of time. Times are MJD, durations days, and fluxes cm⁻² s⁻¹."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_number
from magic_unfold.core.errors import UnfoldError

_MOST_DOUBLINGS = 200.0  # keeps the square of any flux finite


def flare(
    mjd: Array,
    baseline: float,
    amplitude: float,
    peak_time: float,
    doubling_time: float,
    halving_time: float,
) -> Array:
    """Return B + A (T₁ + T₂) / (T₁ 2^(−t / T₁) + T₂ 2^(t / T₂)), with t counted from the peak.

    This is the usual rounded pair of exponentials, written so that its maximum is B + A, at t = 0.
    Well before it the flux above B doubles every T₁, and well after it halves every T₂.
    """
    since = mjd - peak_time
    rise = doubling_time * _two_to_the(-since / doubling_time)
    fall = halving_time * _two_to_the(since / halving_time)
    return baseline + amplitude * (doubling_time + halving_time) / (rise + fall)


def exponential(mjd: Array, amplitude: float, rate: float, reference_time: float) -> Array:
    """Return A 2^(r t), with t counted from the reference time. It falls if r is negative."""
    return amplitude * _two_to_the(rate * (mjd - reference_time))


def _two_to_the(power: Array) -> Array:
    return np.asarray(np.exp2(np.clip(power, -_MOST_DOUBLINGS, _MOST_DOUBLINGS)))


PROFILES: dict[str, Callable[..., Array]] = {"flare": flare, "exponential": exponential}


def parameters_of(function: Callable[..., Any]) -> dict[str, float]:
    """Return the arguments after the first, each with its default, or NaN if it has none."""
    try:
        arguments = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        arguments = []
    if not arguments or any(a.kind in (a.VAR_POSITIONAL, a.VAR_KEYWORD) for a in arguments):
        raise UnfoldError("a profile must name its parameters, as in profile(mjd, flux, slope).")
    return {
        each.name: math.nan if each.default is each.empty else plain_value(each.default, each.name)
        for each in arguments
    }


def plain_value(value: Any, name: str) -> float:
    """Return a parameter's value. A unit is refused, since the function gets bare numbers."""
    if hasattr(value, "unit"):
        raise UnfoldError(f"{name} must be a plain number, such as days or cm-2 s-1, not {value}.")
    return as_number(value, name)


def evaluate(function: Callable[..., Any], mjd: Array, **values: float) -> Array:
    """Call a profile, which may be a user's, and return its fluxes."""
    try:
        with np.errstate(all="ignore"):
            result = function(mjd.copy(), **values)
        if hasattr(result, "unit"):
            result = result.to_value("cm-2 s-1")
        return np.broadcast_to(np.asarray(result, float), mjd.shape)
    except ArithmeticError:
        return np.full(mjd.shape, np.nan)
    except Exception as error:
        raise UnfoldError(
            f"the profile raised {type(error).__name__}: {error}. It must take an array of MJD, "
            "and return the flux in cm-2 s-1 at each."
        ) from error
