"""How bright a source of known spectral shape is, from the counts in a range of energy."""

from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, centres, filled_groups, spans
from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.statistics import deviations
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.likelihood.likelihood import Likelihood
from magic_unfold.likelihood.profile import Estimate, Profiler, Question
from magic_unfold.likelihood.shape import SmoothFit
from magic_unfold.likelihood.sources import LogLinear
from magic_unfold.observation.observation import Observation
from magic_unfold.settings.analysis import Settings
from magic_unfold.spectra.integrals import Function, photons

# Bins are joined until each has this many OFF counts. With few counts the flux is then the plain
# excess over the exposure, which has no bias; with many, each bin has its proper weight.
_WELL_FILLED = 20.0
_HANDFUL = 10  # ON counts


class Normalisation(NamedTuple):
    """Factors on the assumed spectrum, and what they came from."""

    estimate: Estimate
    mc_error: float | None
    analysis: Analysis
    photons: Array  # of the assumed spectrum on the analysis's fine grid, scaled to the counts
    is_limited_by_background: bool


def measured_bins(edges: Array, usable: Array, low: float, high: float) -> Array:
    """Mark the usable bins whose centres lie in a range, or else those that it touches."""
    inside = usable & (centres(edges) >= low) & (centres(edges) <= high)
    return inside if inside.any() else usable & (edges[1:] > low) & (edges[:-1] < high)


def _measured_edges(observation: Observation, low: float, high: float) -> Array:
    """Return the edges of the `measured_bins`, joined until they are well filled."""
    edges, usable = observation.est_edges, observation.usable
    inside = measured_bins(edges, usable, low, high)
    if not inside.any():
        raise AnalysisError(
            f"no usable measured bin lies between {low:g} and {high:g} GeV. They run from "
            f"{spans(edges, usable) or 'nowhere'}. A plain number is GeV."
        )
    first, last = np.flatnonzero(inside)[[0, -1]]
    if observation.off is None:
        return edges[first : last + 2]
    groups = filled_groups(range(last, first - 1, -1), observation.off * usable / _WELL_FILLED)
    return edges[[*(group[-1] for group in groups[::-1]), last + 1]]


def _exact_limit(observation: Observation, confidence: float) -> float:
    """Return the one-sided Poisson limit on the signal events, for a known background.

    For a handful of events the likelihood's limit falls short of it, and would not cover.
    """
    from scipy.special import gammaincinv

    assert observation.on is not None
    on, excess = (each[observation.usable].sum() for each in (observation.on, observation.excess))
    return float(gammaincinv(on + 1, confidence) - (on - excess)) if on < _HANDFUL else 0.0


def normalise(
    observation: Observation, shape: Function, low: float, high: float, settings: Settings
) -> Normalisation:
    """Fit a factor on dN/dE to the measured bins between two energies in GeV.

    Of the settings, only those that concern the counts are heeded: the level of the limit, and
    what is said of the instrument's uncertainties.
    """
    kept = {key: getattr(settings, key) for key in ("confidence", "nuisance", "systematics")}
    edges = _measured_edges(observation, low, high)
    analysis = Analysis.of(observation, Settings.of(kept | {"est_edges": edges}))
    dataset = analysis.dataset
    assumed = photons(shape, dataset.edges)
    if not (dataset.matrix @ assumed).any():
        raise AnalysisError(f"the spectrum gives no events between {low:g} and {high:g} GeV.")
    scaled = assumed * dataset.rough_scale(assumed)
    fit = SmoothFit.fixed(dataset, scaled)
    everywhere = Question(np.ones(len(scaled), bool), lambda x: x.estimate(settings.confidence))
    (found,) = Profiler(fit).answer([everywhere])
    if dataset.is_poisson:
        exact = (
            _exact_limit(analysis.observation, settings.confidence)
            / (dataset.matrix @ scaled).sum()
        )
        found = found._replace(limit=max(found.limit, exact * scaled.sum()))
    # To first order the factor follows the excess, as `gain` says.
    level = LogLinear(np.ones((len(scaled), 1)), fit.source.offset)
    point = Likelihood(level, dataset.terms).at_start(np.zeros(1))
    inverse = np.linalg.inv(point.information)
    gain = (inverse @ dataset.sensitivity(point))[:1]
    per_assumed = scaled.sum() / assumed.sum()
    mc = dataset.mc_covariance(gain, scaled * max(found.value, 0) / scaled.sum())
    return Normalisation(
        found.scaled(1 / assumed.sum()),
        None if mc is None else float(deviations(mc)[0] * per_assumed),
        analysis,
        scaled,
        bool(analysis.limited_by_background(point, gain, deviations(inverse)[:1])[0]),
    )
