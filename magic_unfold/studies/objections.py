"""What speaks against a fitted model. The verdict and the choice of a model both go by it."""

from collections.abc import Iterable

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide, spans
from magic_unfold.fitting.fit import ForwardFit, gain_over, observed_dnde
from magic_unfold.models.integrals import mean_flux
from magic_unfold.solvers.solution import LEAST_PROBABILITY
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.bins import spline_edges
from magic_unfold.unfolding.detection import detected

# The confidences of the limits that a model is held against, whichever the user has chosen to
# show: the customary one, and three sigma.
_CUSTOMARY, _BEYOND_CHANCE = 0.95, 0.9973
_CONFIRMING_GAIN = 4.0  # two sigma, in −2 ln L


def _over_limits(analysis: SplineAnalysis, fit: ForwardFit, confidence: float) -> Array:
    """Return the fit's flux over the upper limit in each true bin of the likelihood method.

    It is zero where the bin has a point, and outside the fit's range.
    """
    edges, (low, high) = spline_edges(analysis), fit.energy_range
    findings = analysis.findings(edges, confidence)
    unexpected = analysis.default_bins.unexpected(edges) if analysis.true_edges is None else None
    is_limit = ~detected(findings.significance, unexpected)
    is_fitted = (centres(edges) > low) & (centres(edges) < high)
    flux = mean_flux(observed_dnde(fit), edges)
    return np.where(is_limit & is_fitted, divide(flux, findings.upper_limit), 0)


def judge_fit(
    analysis: SplineAnalysis, fit: ForwardFit, rivals: Iterable[ForwardFit]
) -> tuple[list[str], list[str]]:
    """Return the objection to a fit, if there is one, and any note.

    A fit must be valid, have a probability of 1%, and respect the upper limits, as a reader would
    expect. But the true model lies above a 95% limit in about 2% of spectra. So that is an
    objection only if it is confirmed: by one of the `rivals` that stays below the limits and fits
    better by two sigma, or by the limit at three sigma.
    """
    if not fit.valid:
        return ["the forward fit is not valid (try a simpler model, or fix a parameter)"], []
    if fit.probability < LEAST_PROBABILITY:
        remedy = "another model, or a narrower fit_range"
        if fit.statistic == "poisson" and fit._mc_ratios:
            remedy = "the default statistic, which allows for the MC's errors, or another model"
        return [
            f"the points do not follow the fitted {fit.model}, whose probability is "
            f"{fit.probability:.1g} (try {remedy})"
        ], []
    factors = _over_limits(analysis, fit, _CUSTOMARY)
    if not (above := factors > 1).any():
        return [], []
    finding = (
        f"the fitted {fit.model} lies above the {_CUSTOMARY:.0%} upper limit from "
        f"{spans(spline_edges(analysis), above)}, by a factor of {factors[above].max():.2f}"
    )
    better = (x for x in rivals if x.valid and gain_over(fit, x) >= _CONFIRMING_GAIN)
    if (
        any(not (_over_limits(analysis, x, _CUSTOMARY) > 1).any() for x in better)
        or (_over_limits(analysis, fit, _BEYOND_CHANCE) > 1).any()
    ):
        remedy = "a model that curves more, or leave those energies out of fit_range"
        return [f"{finding} (try {remedy})"], []
    return [], [f"{finding}. Chance can do that, and no other model does clearly better."]
