"""Catching the slips in a response that would give a plausible wrong flux."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from magic_unfold.core import titles, units
from magic_unfold.core.arrays import Array, spans
from magic_unfold.core.caps import require_room_for
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.results.ownership import Owner
from magic_unfold.core.warning_codes import Code, Coded
from magic_unfold.observation.checks.counts import match_axes, odd_area
from magic_unfold.observation.checks.mc_reach import UNDESCRIBED_WARNING, undescribed_bins
from magic_unfold.observation.held_back import Reason
from magic_unfold.observation.mc.sample import McSample

_WIDEST_FINE_BIN = 0.15  # decades
_MIGRATION_SUM = 1e-3  # how near 1 an exposure's largest sum is if it is only a migration
_MIXED_UNITS = 2.0  # decades between the mean estimated and true energies; TeV for GeV gives 3

# A true bin's probabilities should add up to 1. Coarse tables miss that by some per cent.
_SUM_WARNED, MIGRATION_SUM_REFUSED = 1.1, 2.0  # factors, up or down
_WORST_RESOLUTION = 0.2  # decades; sets how much a narrow range of estimated energy may lose

_MOST_GAPS = 3  # stretches of bins without exposure; more mean that the bins are too narrow
_EXPOSURE_VARIANCE = units.squared(units.EXPOSURE)

# Simulations make many runs with few responses. These hold 20 MB as a rule, and 80 MB at most.
_REMEMBERED_RESPONSES, _REMEMBERED_CELLS = 256, 10_000


@dataclass(frozen=True, eq=False)
class CheckedResponse(Owner):
    """A response in our units, with what the checks found. Runs may share its arrays."""

    est_edges: Array
    true_edges: Array
    exposure: Array
    variance: Array | None
    mc: tuple[McSample, ...]
    exposed: Array  # for each measured bin
    undescribed: Array  # for each measured bin; see `undescribed_bins`
    peak: float  # the largest exposure of a true bin, m² s
    warnings: tuple[str, ...]

    def reasons_for(self, allowed: Array, filled: Array) -> Array:
        """Return the `Reason` to hold back each of the `allowed` measured bins, or 0.

        `filled` marks those with events. An end at which the input has masked bins itself is the
        choice of whoever made it, and stays. Nor is any bin held back if none would be left.
        """
        described = ~self.undescribed
        if not (allowed & described & self.exposed).any():
            return np.zeros(len(allowed), int)
        is_below = described.cumsum() == 0
        is_open = np.where(is_below, allowed[0], allowed[-1])
        reasons = np.where(self.exposed, Reason.MC, Reason.NO_EXPOSURE * filled)
        return reasons * (allowed & self.undescribed & is_open)

    def warnings_for(self, filled: Array, seconds: float | None) -> list[str]:
        """Return the warnings for a run with events in the `filled` bins, of those not held."""
        warnings = [*self.warnings, *([] if seconds is None else odd_area(self.peak / seconds))]
        if (lost := filled & ~self.exposed).any():
            warnings.append(_lost_events(self.est_edges, lost))
        if (doubtful := filled & self.exposed & self.undescribed).any():
            warnings.append(UNDESCRIBED_WARNING.format(spans(self.est_edges, doubtful)))
        return warnings


def _lost_events(est_edges: Array, lost: Array) -> str:
    """Say that the marked bins have events and no exposure."""
    where = spans(est_edges, lost)
    if np.count_nonzero(np.diff(lost, prepend=False) & lost) <= _MOST_GAPS:
        return (
            f"The events from {where} in estimated energy are not used: the response has no "
            "exposure there."
        )
    return (
        f"The events in {lost.sum()} scattered measured bins are not used, since no MC event fell "
        "into those. That makes the flux too low. Use wider measured bins, or more MC."
    )


def checked_response(
    exposure: Any, variance: Any, est_edges: Any, true_edges: Any
) -> CheckedResponse:
    """Convert and check a response. Plain arrays that were seen lately are not checked again."""
    given = (exposure, variance, est_edges, true_edges)
    if all(each is None or _is_small_and_plain(each) for each in given):
        return _remembered(*(None if a is None else (a.shape, a.tobytes()) for a in given))
    return _response(*given)


def _is_small_and_plain(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype == float and value.size <= _REMEMBERED_CELLS


@lru_cache(_REMEMBERED_RESPONSES)
def _remembered(*packed: tuple[tuple[int, ...], bytes] | None) -> CheckedResponse:
    """Check arrays that come as their shapes and bytes, which a cache can hash."""
    arrays = (None if each is None else np.frombuffer(each[1]).reshape(each[0]) for each in packed)
    return _response(*arrays)


def _response(exposure: Any, variance: Any, est_edges: Any, true_edges: Any) -> CheckedResponse:
    est, true = _edges(est_edges, "est_edges"), _edges(true_edges, "true_edges")
    require_room_for(len(est) - 1)
    values, own_variance = titles.contents(exposure, units.EXPOSURE, "exposure")
    shape = (len(est) - 1, len(true) - 1)
    if values.shape != shape:
        remedy = "Transpose it." if values.shape == shape[::-1] else "Check the edges."
        raise UnfoldError(
            f"exposure has shape {values.shape}, but the edges make it {shape}, as "
            f"[estimated, true]. {remedy}"
        )
    if values.min() < 0:
        raise UnfoldError("exposure holds negative values. Check the MC weights.")
    by_true = values.sum(axis=0)
    if not by_true.any():
        raise UnfoldError("exposure is all zero. Check the MC, its cuts and the time.")
    if abs(by_true.max() - 1) < _MIGRATION_SUM:
        raise UnfoldError(
            "exposure adds up to 1 in a true bin, as a migration matrix does. Multiply it by the "
            "area in m2 and the time in s."
        )
    match_axes(exposure, "exposure", est, true)
    _refuse_mixed_units(est, true, values.sum(axis=1), by_true)
    if variance is None and own_variance is not None:
        is_weighted = not np.array_equal(exposure.variances(), exposure.values())
        variance = own_variance if is_weighted else None
    elif variance is not None:
        variance = _exposure_variance(variance, exposure, values)
    if variance is not None:
        if (variance < 0).any():
            raise UnfoldError("exposure_variance holds negative values. It must not.")
        if variance.shape != shape:
            raise UnfoldError(f"exposure_variance must have the exposure's shape, {shape}.")
    if variance is not None and not variance.any():
        variance = None
    return CheckedResponse(
        est,
        true,
        values,
        variance,
        mc=() if variance is None else (McSample.of_exposure(values, variance),),
        exposed=np.asarray(values.any(axis=1)),
        undescribed=undescribed_bins(est, true, values, variance),
        peak=float(by_true.max()),
        warnings=tuple(_coarse_grid(true, by_true)),
    )


def _exposure_variance(given: Any, exposure: Any, converted: Array) -> Array:
    """Return the variance in m⁴ s². Plain numbers are refused beside an exposure in other units."""
    variance, _ = titles.contents(given, _EXPOSURE_VARIANCE, "exposure_variance")
    if not (units.has_unit(given) or titles.is_histogram(given)):
        bare = exposure.values() if titles.is_histogram(exposure) else exposure
        bare = getattr(bare, "value", bare)
        if isinstance(bare, np.ndarray) and not math.isclose(bare.max(), converted.max()):
            raise UnfoldError(
                "exposure is not in m2 s, and exposure_variance has no unit. Give it one."
            )
    return variance


def _edges(given: Any, what: str) -> Array:
    edges = units.energy_edges(given, what)
    if not units.has_unit(given):
        units.refuse_tev_for_gev(edges, what, "Convert them, or give them with a unit.")
    return edges


def _refuse_mixed_units(est: Array, true: Array, by_est: Array, by_true: Array) -> None:
    """Compare the exposure's mean log10 of the estimated energy with that of the true energy."""
    total = by_est.sum()
    mean_est = by_est @ np.log10(est[1:] * est[:-1]) / (2 * total)
    mean_true = by_true @ np.log10(true[1:] * true[:-1]) / (2 * total)
    if abs(mean_est - mean_true) > _MIXED_UNITS:
        raise UnfoldError(
            f"estimated energies are about {10 ** (mean_est - mean_true):.1g} times the true ones. "
            "Check their units: one may be in TeV and the other in GeV."
        )


def _coarse_grid(true_edges: Array, by_true: Array) -> list[str]:
    """Warn if the true bins are too wide to be averaged again with the source's spectrum."""
    widths = np.log10(true_edges[1:] / true_edges[:-1])
    width = widths @ by_true / by_true.sum()
    if width <= _WIDEST_FINE_BIN:
        return []
    sentence = (
        f"The response's true bins are {width:.2f} decades wide, so it depends on the spectrum "
        "that it was averaged with. Supply finer true bins if you can."
    )
    return [Coded(sentence, Code.WIDE_TRUE_BINS)]


def migration_sums(migration: Array, est_edges: Array) -> list[str]:
    """Raise or warn if a migration, [estimated, true], does not hold probabilities.

    The largest sum of a true bin must not exceed 1. Nor may it fall below what a Gaussian of the
    worst resolution σ keeps inside the measured range of D decades, erf(D / (2 √2 σ)).
    """
    largest = migration.sum(axis=0).max()
    filled = np.flatnonzero(migration.any(axis=1))
    if len(filled) == 0:
        raise UnfoldError("the migration matrix is all zero. Check that it was filled.")
    decades = math.log10(est_edges[filled[-1] + 1] / est_edges[filled[0]])
    least = math.erf(decades / 2 / _WORST_RESOLUTION / math.sqrt(2))
    miss = max(largest, least / largest)
    if miss <= _SUM_WARNED:
        return []
    found = (
        f"a true bin's probabilities add up to {largest:.3g}"
        if largest > 1
        else f"no true bin's probabilities add up to more than {largest:.3g}"
    )
    if miss > MIGRATION_SUM_REFUSED:
        raise UnfoldError(
            f"the migration matrix is not normalised: {found}. Check that it is no density, and "
            "that any efficiency is in the area."
        )
    return [f"The migration matrix is not normalised: {found}. The flux may be off by as much."]
