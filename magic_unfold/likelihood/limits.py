"""The one rule for upper limits, and what to tell the user when it gives none."""

from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_number, divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.likelihood.profile import Profiles, ProfileValues

# A larger deficit counts as this many sigma. Beyond it a limit would boast of a sensitivity that
# the data do not have.
_LARGEST_DEFICIT = 1.5


def checked_confidence(given: Any) -> float:
    """Return the confidence of a limit."""
    if not 0.5 <= (confidence := as_number(given, "confidence")) < 1:
        raise UnfoldError(f"confidence must be from 0.5 to below 1, not {given}.")
    return confidence


def two_sided_sigmas(confidence: Array | float) -> Any:
    """Return the half width of a Gaussian interval of that confidence: 1.96 for 95%."""
    from scipy.special import ndtri

    return ndtri((1 + confidence) / 2)


def poisson_limit(events: Array | float, confidence: Array | float) -> Any:
    """Return the exact limit for N events: the quantile of a gamma distribution of shape N + 1."""
    from scipy.special import gammaincinv

    return gammaincinv(events + 1, confidence)


def limit_sigmas(
    profiles: Profiles, rows: Array, confidence: Array | float, is_signed: bool = False
) -> Array:
    """Return the `sigmas_left` of each profile, at which `upper_limits` looks for its end."""
    return sigmas_left(profiles.deficit[rows], confidence, is_signed)


def sigmas_left(deficit: Array | float, confidence: Array | float, is_signed: bool) -> Any:
    """Return the root of the rise above the best flux that is not negative, at its limit.

    That is n = `two_sided_sigmas`. If the flux `is_signed`, a deficit of d sigma has used up d² of
    the rise below zero, which leaves √(n² − d²).
    """
    sigmas = two_sided_sigmas(confidence)
    counted = np.minimum(deficit, _largest_deficit(sigmas))
    return np.sqrt(sigmas**2 - is_signed * counted**2)


def _largest_deficit(sigmas: Array) -> Array:
    """Return the deficit that counts at most. It is below `sigmas`, so a limit is above zero."""
    return np.minimum(_LARGEST_DEFICIT, 0.9 * sigmas)


def upper_limits(
    profiles: Profiles,
    rows: Array,
    confidence: Array | float,
    fewest_events: Array | float = 0.0,
    is_signed: bool = False,
    found: ProfileValues | None = None,
) -> ProfileValues:
    """Return the upper ends of the two-sided intervals, as Rolke's method and MAGIC do.

    The rise is counted from the best photons. Only if the flux `is_signed` may these be negative.
    No limit is lower than the `least_limit`, or than `fewest_events`.
    The ends at `limit_sigmas` may have been `found` already, in one search with others.
    """
    sigmas = limit_sigmas(profiles, rows, confidence, is_signed)
    ends, converged = found or profiles.ends(rows, sigmas)
    deficit, error, events = (
        profiles.deficit[rows],
        profiles.best.error[rows],
        profiles.events[rows],
    )
    fitted_events = profiles.photons[rows] * events
    least = least_limit(
        sigmas, confidence, deficit, error, fitted_events, events, profiles.is_poisson
    )
    return ProfileValues(np.max([ends, least, divide(fewest_events, events)], axis=0), converged)


def least_limit(
    sigmas: Array | float,
    confidence: Array | float,
    deficit: Array | float,
    error: Array | float,
    fitted_events: Array | float,
    events_per_flux: Array | float,
    is_poisson: bool,
) -> Any:
    """Return the flux below which no upper limit lies, in the unit of its `error`.

    That is the limit for the largest deficit that counts, if the `deficit` in sigma is larger. Or
    it is Poisson's exact one for the fitted events, which matters if they are fewer than three.
    """
    # On a parabola whose minimum lies d errors below zero, the end is at √(n² + d²) − d errors.
    largest = _largest_deficit(two_sided_sigmas(confidence))
    for_deficit = error * (np.hypot(sigmas, largest) - largest) * (deficit > largest)
    exact = poisson_limit(fitted_events, confidence) * is_poisson
    return np.maximum(for_deficit, divide(exact, events_per_flux))


def no_limit_warning(where: str) -> str:
    """Say why a limit is infinite, although there is exposure."""
    return (
        f"There is no upper limit {where}: the nuisance parameters are so wide that any flux "
        "could hide at this confidence level. Lower the confidence, or their widths."
    )


def no_convergence_warning(where: str) -> str:
    """Say what is left of a search that has failed."""
    return (
        f"The profile likelihood {where} did not converge. An end that was not found is infinite, "
        "and the significance may be too high. Try wider bins, or narrower nuisance parameters."
    )
