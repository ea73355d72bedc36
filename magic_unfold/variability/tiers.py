"""Which runs share a level, and which share a parameter of the likelihood.

A free parameter for each of many faint runs would be biased and slow. So the runs are sorted into
a few *tiers*, which are alike in threshold, in rate and in brightness, and each tier gets a free
level. Within a tier the runs keep the ratios that `RunFluxes` has found. These hardly matter,
because the responses are alike: their errors cancel in the sum.
"""

import math
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, filled_groups
from magic_unfold.observation.sums import ALIKE
from magic_unfold.variability.run_fluxes import RunFluxes

_MOST_HALVINGS = 7  # so one calibration has up to eight tiers
_TIER_SIGMAS = 3.0  # from which the level of a tier counts as measured
_ALONE_SIGMAS = 5.0  # from which a run has its own level; others join up to `_SHARED_SIGMAS`
_SHARED_SIGMAS = 4.0
# Adding up runs of unlike brightness costs precision but brings no bias, so it counts for less:
# so little that the noise of the levels splits no tier.
_BRIGHTNESS_WEIGHT = 0.025
_LEAST_VARIANCE = 1e-4  # of a logarithm over all runs, for which a tier is worth halving
# The standard deviation of ln(rate) or ln(threshold) for two runs that are only just `ALIKE`. If
# the less sensitive one has all the flux, one level for both misses a fifth of the mean.
_UNLIKE_SPREAD = math.log(ALIKE) / 2
_FAINTEST = 0.5  # errors; a level must be positive
# Runs share no energies if this is the Bhattacharyya coefficient of what their bins tell.
_NO_OVERLAP = 0.05


def _together(fluxes: RunFluxes, runs: Array | slice = slice(None)) -> tuple[float, float]:
    """Return the flux of some runs, Σ (F / σ²) / Σ (1 / σ²), and its error."""
    weights = fluxes.error[runs] ** -2
    return weights @ fluxes.flux[runs] / weights.sum(), weights.sum() ** -0.5


def has_signal(fluxes: RunFluxes) -> bool:
    """Tell whether the runs together, or one of them, have a flux that counts as measured."""
    flux, error = _together(fluxes)
    return bool(max(flux / error, (fluxes.flux / fluxes.error).max()) >= _TIER_SIGMAS)


def shared_fluxes(fluxes: RunFluxes, tiers: Array, order: Array) -> Array:
    """Return each run's flux. A faint one takes that of its neighbours in `order` and its tier.

    Neighbours join until the flux of all runs would give them `_SHARED_SIGMAS`.
    """
    shared = fluxes.flux.copy()
    expected_sigmas = max(_together(fluxes)[0], 0) / fluxes.error
    fill = (expected_sigmas / _SHARED_SIGMAS) ** 2
    faint = order[(fluxes.flux / fluxes.error)[order] < _ALONE_SIGMAS]
    for tier in np.unique(tiers):
        groups = filled_groups(faint[tiers[faint] == tier].tolist(), fill)
        if not groups:
            continue
        runs = np.concatenate(groups)
        group = np.arange(len(groups)).repeat([len(each) for each in groups])
        weights = fluxes.error[runs] ** -2
        precision = np.bincount(group, weights)
        flux = np.bincount(group, weights * fluxes.flux[runs]) / precision
        shared[runs] = np.maximum(flux, _FAINTEST / np.sqrt(precision))[group]
    return shared


class _Halving(NamedTuple):
    variance: float  # of the feature by which the tier is halved; zero if it should stay whole
    upper: Array  # the runs above the mean of that feature


class Tiers:
    """Sorts runs into tiers, by halving the most diverse tier while that is of use.

    Parameters
    ----------
    fluxes : RunFluxes
    seconds, order : ndarray
        The runs' effective times, and their numbers in the order of time.
    calibrations : ndarray of int
        Counted from zero. Runs of different ones never share a tier.
    is_forced : bool
        Part runs of unlike response even if they are too faint for their levels to be measured.
        The flux may then hide in the least sensitive runs, and errors and limits allow for that.

    Attributes
    ----------
    of_runs : ndarray of int
        The tier of each run.
    """

    def __init__(
        self, fluxes: RunFluxes, seconds: Array, order: Array, calibrations: Array, is_forced: bool
    ) -> None:
        self._fluxes, self._seconds, self._is_forced = fluxes, seconds, is_forced
        # The most sensitive runs may be the faint ones, so the mean over the time counts too.
        self._mean = max(_together(fluxes)[0], np.average(fluxes.flux, weights=seconds))
        shared = shared_fluxes(fluxes, calibrations, order)
        self._responses = np.array([fluxes.energy, np.log(fluxes.rate + 1e-300)])
        self._features = np.vstack([self._responses, _BRIGHTNESS_WEIGHT * np.log(shared)])
        # The mean flux rests on the time, and the shape on the signal.
        information = (shared / fluxes.error) ** 2
        self._weights = (seconds / seconds.sum() + information / information.sum()) / 2
        self.of_runs = calibrations.copy()
        halvings = [self._halving(tier) for tier in range(calibrations.max() + 1)]
        for _ in range(_MOST_HALVINGS):
            old, new = int(np.argmax([each.variance for each in halvings])), len(halvings)
            if not halvings[old].variance:
                break
            self.of_runs[halvings[old].upper] = new
            halvings[old] = self._halving(old)
            halvings.append(self._halving(new))

    def too_faint(self) -> list[bool]:
        """Tell of each tier whether it would not measure any flux that the source was seen at.

        Only forced tiers can be so faint.
        """
        tiers = [self.of_runs == tier for tier in range(self.of_runs.max() + 1)]
        measured = [_together(self._fluxes, runs) for runs in (*tiers, slice(None))]
        seen = max((flux for flux, error in measured if flux >= _TIER_SIGMAS * error), default=0.0)
        return [self._is_forced and bool(seen < _TIER_SIGMAS * x) for _, x in measured[:-1]]

    def _halving(self, tier: int) -> _Halving:
        """Halve at the mean of the feature that varies most, among those by which it is useful."""
        runs = np.flatnonzero(self.of_runs == tier)
        features, weights = self._features[:, runs], self._weights[runs]
        offsets = features - np.average(features, axis=1, weights=weights)[:, None]
        variances = offsets**2 @ weights
        for feature in (-variances).argsort():
            is_upper = offsets[feature] > 0
            if variances[feature] <= _LEAST_VARIANCE or is_upper.all() or not is_upper.any():
                continue
            if self._are_measured(runs[is_upper], runs[~is_upper]) or (
                self._is_forced and self._are_unlike(runs, feature)
            ):
                return _Halving(variances[feature], runs[is_upper])
        return _Halving(0.0, runs)

    def _are_measured(self, *halves: Array) -> bool:
        """Tell whether one half has a signal, and they differ or both could measure the mean."""
        flux, error = np.array([_together(self._fluxes, half) for half in halves]).T
        brighter = (flux / error).max()
        difference = np.ptp(flux) / np.hypot(*error)
        at_mean = (np.maximum(flux, self._mean) / error).min()
        return bool(brighter >= _TIER_SIGMAS and max(difference, at_mean) >= _TIER_SIGMAS)

    def _are_unlike(self, runs: Array, feature: int) -> bool:
        """Tell whether a feature is one of the response, and spreads widely over the runs' time."""
        if feature >= len(self._responses):
            return False
        values, seconds = self._responses[feature, runs], self._seconds[runs]
        offsets = values - np.average(values, weights=seconds)
        return bool(np.average(offsets**2, weights=seconds) > _UNLIKE_SPREAD**2)


def gap(fluxes: RunFluxes) -> float | None:
    """Return the energy in GeV, if any, below which other runs see the source than above.

    The runs are sorted by threshold, and cut in two at every place. With the information a and b
    of the two sides in each measured bin, their overlap is Σ √(a b) / √(Σ a Σ b).
    """
    cumulative = fluxes.information[fluxes.energy.argsort()].cumsum(axis=0)
    below = cumulative[:-1]
    above = (cumulative[-1] - below).clip(0)
    totals = np.array([below.sum(axis=1), above.sum(axis=1)]) + 1e-100
    overlap = np.sqrt(below * above).sum(axis=1) / np.sqrt(totals.prod(axis=0))
    is_apart = (overlap < _NO_OVERLAP) & (totals.min(axis=0) > _SHARED_SIGMAS**2)
    if not is_apart.any():
        return None
    cut = is_apart.argmax()
    return float(fluxes.edges[(above[cut] > below[cut]).argmax()])
