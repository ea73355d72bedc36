"""How bright a source of known spectral shape is, from the counts in a range of energy.

The likelihood is that of a forward fit to the same measured bins, with only the norm free.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, centres, spans
from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.statistics import deviations
from magic_unfold.likelihood.analysis import BACKGROUND_WARNING, Analysis
from magic_unfold.likelihood.counts.conditional import conditional_significance
from magic_unfold.likelihood.counts.statistic import Pooled
from magic_unfold.likelihood.dataset import Dataset
from magic_unfold.likelihood.goodness import of_model
from magic_unfold.likelihood.levels import has_only_faint_tiers, held_for_mean
from magic_unfold.likelihood.likelihood import Likelihood, Point
from magic_unfold.likelihood.limits import (
    limit_sigmas,
    no_convergence_warning,
    no_limit_warning,
    poisson_limit,
    upper_limits,
)
from magic_unfold.likelihood.profile import Profiles, ProfileValues
from magic_unfold.likelihood.shape import SmoothFit
from magic_unfold.likelihood.sources import LogLinear
from magic_unfold.likelihood.terms import CountsTerm
from magic_unfold.models.integrals import SCAN_STEP, Function, photons, warnings_of
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.observation.nuisance import BACKGROUND
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.selection import restrict
from magic_unfold.settings.analysis import Settings

_OF_COUNTS = ("confidence", "limit_floor", "nuisance", "systematics")  # the settings that count
_TOLERANCE = 1e-4  # of −2 ln L; this flux is quoted to three digits, and its fits are quick
_ONE_SIGMA = 0.683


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
        return Estimate(value, low, high, limit, float(self.significance))


class Normalisation(NamedTuple):
    """Factors on the assumed spectrum, and what they came from."""

    estimate: Estimate
    mc_error: float | None
    analysis: Analysis
    photons: Array  # of the assumed spectrum on the analysis's fine grid, scaled to the counts
    point: Point  # of the likelihood there, with the logarithm of the factor as its parameter
    warnings: list[str]

    @property
    def probability(self) -> float:
        """The chance that counts from a spectrum of that shape would match it less well."""
        free = np.ones(len(self.point.values), bool)
        return of_model(self.analysis.dataset, self.point, free).probability


def measured_bins(edges: Array, usable: Array, low: float, high: float) -> Array:
    """Mark the usable bins whose centres lie in a range, or else those that it touches."""
    inside = usable & (centres(edges) >= low) & (centres(edges) <= high)
    return inside if inside.any() else usable & (edges[1:] > low) & (edges[:-1] < high)


def _in_measured_bins(observation: Observation, low: float, high: float) -> Observation:
    """Mask all but the `measured_bins` of a range in GeV."""
    edges, usable = observation.est_edges, observation.usable
    inside = measured_bins(edges, usable, low, high)
    if not inside.any():
        raise AnalysisError(
            f"no usable measured bin lies between {low:g} and {high:g} GeV. They run from "
            f"{spans(edges, usable) or 'nowhere'}. A plain number is GeV."
        )
    if (inside == usable).all():
        return observation
    return restrict(observation, (edges[:-1][inside][0], edges[1:][inside][-1]))


def _linear_factor(point: Point) -> float:
    """Return the factor on a spectrum that one Newton step gives, from a `point` where it is 1.

    That is Σ w excess / Σ w s, with the weights w = s / (s + the background's variance) for the
    signal s. It has no bias, and may be negative. Only the background's nuisances follow.
    """
    names = point.likelihood.parameters
    free = [0, *(place for place, name in enumerate(names) if name.startswith(BACKGROUND))]
    step = np.linalg.solve(point.information[np.ix_(free, free)], point.score[free])
    return float(1 + step[0])


def _estimate(
    profile: Profiles, linear: float, confidence: float, fewest_events: float
) -> tuple[Estimate, bool]:
    """Find the photons, and whether that converged.

    The ends of the interval lie where −2 ln L has risen by 1. Below zero there is no likelihood,
    so the parabola at zero goes on: it has an error e, and its minimum at z e, with z = slope × e.
    A deficit has z sigma. A signal of s < 1 sigma has risen by s² at zero, so that its lower end is
    e (z − √(z² + 1 − s²)).

    With many counts a deficit is z e ± e. But bins with hardly any background make e tiny, and such
    deficits could not balance the upward fluctuations in a mean. So their value is the `linear`
    estimate, whose weights are those of a signal of about one sigma, as a fluctuation's are.
    """
    (sigmas,), (converged,) = profile.significance()  # first, since it fits best and null at once
    row, value, null = np.zeros(1, int), profile.photons[0], profile.null
    error = null.error[0]
    pull = null.slope[0] * error
    is_deficit = value <= 0
    if is_deficit:
        value, sigmas = min(linear, 0.0), pull
    ends = np.array([value + error, error * (pull - np.sqrt(pull**2 + max(1 - sigmas**2, 0)))])
    # The ends that lie above zero are searched for, in one stack with the limit.
    rise_to_high = np.sqrt(max(1 - min(sigmas, 0) ** 2, 0))
    rise_to_low = -1.0 if sigmas > 1 else 0.0
    rises = np.array([rise_to_high, rise_to_low])
    is_above_zero = rises != 0
    searched = np.append(rises[is_above_zero], limit_sigmas(profile, row, confidence, True))
    found = profile.ends(row.repeat(len(searched)), searched)
    ends[is_above_zero] = found.values[:-1]
    of_limit = ProfileValues(found.values[-1:], found.converged[-1:])
    limit = upper_limits(profile, row, confidence, fewest_events, is_signed=True, found=of_limit)
    converged = converged and found.converged.all()
    high, low = ends
    if is_deficit:
        low = value - error
    high = max(high, value + _least_upper_error(profile))
    return Estimate(value, low, high, limit.values[0], sigmas), bool(converged)


def _least_upper_error(profile: Profiles) -> float:
    """Return the photons between the fitted events and Poisson's exact 68.3% limit for them.

    That is 1.15 events if none was seen, where the likelihood's half an event would cover too
    seldom. From two events on, the likelihood's error is the larger one.
    """
    per_photon = profile.events[0]
    events = profile.photons[0] * per_photon
    return float(profile.is_poisson * (poisson_limit(events, _ONE_SIGMA) - events) / per_photon)


def _conditional_significance(dataset: Dataset, fitted: Array) -> float:
    """Return the `conditional_significance` of fitted photons, if some rows share a background.

    Otherwise the likelihood assumes no more than that test does, and the result is infinite.
    """
    terms = [term for term in dataset.row_terms if isinstance(term, CountsTerm)]
    if not (dataset.is_poisson and any(isinstance(term.statistic, Pooled) for term in terms)):
        return np.inf
    point, rows = dataset.fixed(fitted), []
    for term in terms:
        state = point.share(term)[1]
        ratio = state.signal / state.match.background
        rows.append([state.statistic.on, term.off, state.statistic.alpha, ratio])
    return conditional_significance(*np.hstack(rows))


def _scale_power(shape: Function, ends: Array) -> float:
    """Return the power of the energy scale with which the flux between two energies in GeV grows.

    A shape that is held must not measure that scale by where it bends: it is only assumed, or was
    itself fitted to counts with the same scale. The power is −d ln F(k E₁, k E₂) / d ln k.
    """
    step = 1.01
    lower, higher = (photons(shape, ends * each)[0] + 1e-300 for each in (1 / step, step))
    return float(np.log(lower / higher) / np.log(step**2))


class _Scaled(NamedTuple):
    """An assumed spectrum, scaled to the excess, or to its error if there is none."""

    photons: Array  # per m² per s in the fine bins
    factor: float
    point: Point  # of the likelihood there, with the logarithm of a further factor as its parameter


def _scaled(dataset: Dataset, shape: Function, low: float, high: float) -> _Scaled:
    assumed = photons(shape, dataset.edges)
    if not (dataset.matrix @ assumed).any():
        raise AnalysisError(
            f"the spectrum gives no events between {low:g} and {high:g} GeV. If it is a line "
            f"there, give it a width of {SCAN_STEP:.2%} or more."
        )
    factor = dataset.rough_scale(assumed)
    scaled = factor * assumed
    source = LogLinear(np.ones((len(scaled), 1)), np.log(scaled + 1e-300))
    return _Scaled(scaled, factor, Likelihood(source, dataset.terms).at_start(np.zeros(1)))


def normalise(
    observation: Observation, shape: Function, low: float, high: float, settings: Settings
) -> Normalisation:
    """Fit a factor on dN/dE to the measured bins between two energies in GeV.

    Of the settings, only those that concern the counts are heeded: the limit's confidence, and
    what is said of the instrument's uncertainties. The runs keep any levels that they have.
    """
    kept = {key: getattr(settings, key) for key in _OF_COUNTS}
    in_range = _in_measured_bins(observation, low, high)
    analysis = Analysis.of(in_range, Settings.of(kept), compare_runs=False, check_sky=False)
    if has_only_faint_tiers(analysis.observation):
        point = _scaled(analysis.dataset, shape, low, high).point
        held = held_for_mean(analysis.observation, analysis.dataset, point)
        analysis = replace(analysis, observation=held)
    if analysis.nuisances.given or any(run.nuisance for run in observation.runs):
        power = _scale_power(shape, np.clip([low, high], *observation.true_edges[[0, -1]]))
        analysis = replace(analysis, nuisances=replace(analysis.nuisances, scale_power=power))
    dataset = analysis.dataset
    scaled, per_assumed, point = _scaled(dataset, shape, low, high)
    fit = SmoothFit.fixed(dataset, scaled)
    profile = Profiles(fit, np.ones((1, len(scaled)), bool), _TOLERANCE)
    background = dataset.background(fit.point)
    floor = settings.limit_floor * background.sum()
    linear = _linear_factor(point) * scaled.sum()
    found, converged = _estimate(profile, linear, settings.confidence, floor)
    if found.significance > 0:
        borne_out = _conditional_significance(dataset, scaled * found.value / scaled.sum())
        found = found._replace(significance=min(found.significance, borne_out))
    warnings = [] if converged else [no_convergence_warning("of the integral flux")]
    if converged and found.limit == np.inf:
        warnings.append(no_limit_warning("on the integral flux"))
    warnings += warnings_of(shape)
    # To first order the factor follows the excess, as `gain` says.
    inverse = np.linalg.inv(point.information)
    gain = (inverse @ dataset.sensitivity(point))[:1]
    mc = dataset.mc_covariance(gain, scaled * max(found.value, 0) / scaled.sum())
    is_limit = found.significance < SIGNIFICANT
    if analysis.minds_background(gain @ background, deviations(inverse)[:1], is_limit)[0]:
        warnings.append(BACKGROUND_WARNING)
    return Normalisation(
        found.scaled(per_assumed / scaled.sum()),
        None if mc is None else float(deviations(mc)[0] * per_assumed),
        analysis,
        scaled,
        point,
        warnings,
    )
