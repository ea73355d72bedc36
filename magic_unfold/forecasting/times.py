"""How long it takes to detect a source, and to see that its spectrum is curved.

The significance of the expected counts is the median of that of random counts (Cowan et al. 2011,
Eur. Phys. J. C 71, 1554). So half of all observations succeed in the time in which the expected
counts just do.
"""

import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import divide
from magic_unfold.core.statistics import li_ma
from magic_unfold.core.units import TIME
from magic_unfold.fitting.fit import ForwardFit, mc_inflation
from magic_unfold.fitting.forward import in_fit_range
from magic_unfold.forecasting.telescope import in_time
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.likelihood.normalisation import Normalisation
from magic_unfold.observation.expected import on_off_alpha
from magic_unfold.observation.observation import Observation
from magic_unfold.studies.integral_flux import has_uncertain_background, typical_normalisation
from magic_unfold.studies.quoted_fit import (
    CURVATURE,
    CURVED,
    DETECTION,
    SIMPLEST,
    fit_models,
)

# No search goes beyond this time, which is all the dark time of ten years.
LONGEST = 1e4 * TIME["h"]
_TOLERANCE = 0.005  # of a significance, and so 1% of a time
_MOST_STEPS = 40
_LARGEST_STEP = 1e3  # a factor on the time
_LEAST_GAIN = 0.05  # of −2 ln L; a smaller difference of two fits may be their rounding


def _repeated(analysis: Analysis, time: float) -> Analysis:
    """Return the same analysis of the expected counts of another time, in s."""
    return analysis.repeated(in_time(analysis.selected, time), analysis.true_edges)


def time_to_reach(wanted: float, sigmas_after: Callable[[float], float], guess: float) -> float:
    """Return the time in s after which a rising significance is that `wanted`.

    It is infinite if `LONGEST` is not enough. Each step assumes that the significance grows as a
    power of the time: first as its root, and then as between the last two tries. A step that
    would leave the range between a failure and a success halves that range instead.
    """
    failed, passed, power = 0.0, math.inf, 0.5
    time, last = min(guess, LONGEST), None
    for _ in range(_MOST_STEPS):
        ratio = max(sigmas_after(time) / wanted, _TOLERANCE)
        if abs(ratio - 1) < _TOLERANCE:
            return time / ratio**2
        failed, passed = (time, passed) if ratio < 1 else (failed, time)
        if failed == LONGEST or passed < failed * (
            1 + 2 * _TOLERANCE
        ):  # a step, as bins are joined
            break
        if last:
            power = max(math.log(ratio / last[1]) / math.log(time / last[0]), 0.1)
        last = time, ratio
        factor = min(max(ratio ** (-1 / power), 1 / _LARGEST_STEP), _LARGEST_STEP)
        time = min(time * factor, LONGEST)
        if not failed < time < passed:
            time = math.sqrt(failed * passed)
    return passed


class _Significances(NamedTuple):
    """Those of the expected counts, by the likelihood and by Li and Ma, and their correlation."""

    weighted: float
    plain: float
    correlation: float

    def larger(self, factor: float = 1.0) -> float:
        """Return the median of the larger one, if both are multiplied by a factor.

        Each scatters by one sigma, so the larger one lies a little above both. With their
        difference d, which scatters by θ = √(2 − 2ρ), it is about (Clark 1961, Oper. Res. 9, 145)

            plain + d Φ(d / θ) + θ φ(d / θ).
        """
        scatter, normal = math.sqrt(max(2 - 2 * self.correlation, 1e-12)), NormalDist()
        pull = factor * (self.weighted - self.plain) / scatter
        return factor * self.plain + scatter * (pull * normal.cdf(pull) + normal.pdf(pull))


def _significances(analysis: Analysis, time: float) -> _Significances:
    """Return what `detection` chooses from after a time in s. It may have only the likelihood's."""
    longer = _repeated(analysis, time)
    typical = typical_normalisation(longer)
    weighted = typical.estimate.significance
    if has_uncertain_background(longer):
        return _Significances(weighted, weighted, 1.0)
    return _Significances(weighted, longer.selected.significance, _correlation(typical))


def median_significance(analysis: Analysis, time: float) -> float:
    """Return the significance of `detection` that half of the observations exceed after a time."""
    return _significances(analysis, time).larger()


def _correlation(typical: Normalisation) -> float:
    """Return the correlation ρ of the plain excess with the one that the likelihood weighs.

    A bin with the variance V = ON + α² OFF counts with w = s / (α (1 + α) OFF + s), for the
    signal s of the typical spectrum. So ρ = Σ w V / √(Σ V × Σ w² V).
    """
    dataset, columns = typical.analysis.dataset, []
    for run in dataset.runs:
        on, off, alpha = on_off_alpha(run)
        signal = run.exposure @ dataset.own_photons(run, typical.photons)
        weight = divide(signal, alpha * (1 + alpha) * off + signal)
        columns.append(np.array([weight, on + alpha**2 * off])[:, run.usable])
    w, variance = np.hstack(columns)
    return float(w @ variance / np.sqrt(variance.sum() * (w**2 @ variance)))


def detection_time(analysis: Analysis, guess: float) -> float:
    """Return the time in s in which `run` detects half of the observations.

    Beyond `LONGEST`, the significance goes on as the root of the time. With an uncertain background
    it levels off instead, and the source is never detected.
    """
    time = time_to_reach(DETECTION, lambda time: median_significance(analysis, time), guess)
    if time < math.inf or has_uncertain_background(analysis):
        return time
    reached = _significances(analysis, LONGEST)
    if (best := max(reached.weighted, reached.plain)) <= 0:
        return math.inf
    factor = DETECTION / best
    return LONGEST * (factor * DETECTION / reached.larger(factor)) ** 2


class AboveThreshold(NamedTuple):
    """All events above an estimated `energy` in GeV, and their significance by Li and Ma."""

    significance: float
    energy: float
    excess: float
    background: float


def best_threshold(expected: Observation) -> AboveThreshold:
    """Return the threshold above which the expected counts are most significant.

    That significance grows exactly as the root of the time, so the threshold holds for any time.
    """
    cells = [
        np.array([run.est_edges[:-1], *on_off_alpha(run)])[:, run.usable] for run in expected.runs
    ]
    low, *counts = np.hstack(cells)
    found = []
    for energy in np.unique(low).tolist():
        on, off, alpha = (each[low >= energy] for each in counts)
        background, variance = float(alpha @ off), float(alpha**2 @ off)
        if background > 0:
            sigmas = li_ma(on.sum(), background**2 / variance, variance / background)
            found.append(AboveThreshold(sigmas, energy, float(on.sum()) - background, background))
    return max(found, key=lambda each: each.significance)


def curvature_time(analysis: Analysis, fits: Mapping[str, ForwardFit], detected: float) -> float:
    """Return the time in s after which `run` prefers a curved model in half of the observations.

    That needs a gain of `CURVATURE` in −2 ln L over the power law, and a source that is `detected`
    (a time in s). `fits` are those of the analysis itself, if it has made them.
    """
    if (time := analysis.selected.effective_time) is None or detected > LONGEST:
        return math.inf

    def fits_after(time: float) -> Mapping[str, ForwardFit]:
        return fit_models(in_fit_range(_repeated(analysis, time)))

    if max((gain for gain, _ in _gains(fits)), default=0) < _LEAST_GAIN:
        time, fits = LONGEST, fits_after(LONGEST)
    # A gain g grows with the time, as does ρ² in the MC's inflation 1 + ρ², by which it is divided.
    # After k times as long it is k g / (1 + k ρ²).
    margins = [gain - CURVATURE * (inflation - 1) for gain, inflation in _gains(fits)]
    needed = time * float(divide(CURVATURE, max([*margins, 0]), math.inf))
    settings = analysis.settings
    if needed <= LONGEST and (analysis.dataset.widths or settings.priors or settings.points):

        def sigmas_after(time: float) -> float:  # what is known beforehand does not grow
            return math.sqrt(
                max([0, *(g / inflation for g, inflation in _gains(fits_after(time)))])
            )

        needed = time_to_reach(math.sqrt(CURVATURE), sigmas_after, needed)
    return max(needed, detected) if needed <= LONGEST else math.inf


def _gains(fits: Mapping[str, ForwardFit]) -> list[tuple[float, float]]:
    """Return each curved model's gain in −2 ln L over the power law, with its `mc_inflation`."""
    if (simplest := fits.get(SIMPLEST)) is None:
        return []
    curved = [fits[name] for name in CURVED if name in fits]
    return [(simplest.stat - fit.stat, mc_inflation(fit, simplest)) for fit in curved]
