"""The cross-checks: whether the methods and a fit agree, and whether what they assume holds.

What speaks against the main spectrum is an *objection*, and says what to try. What only shows the
known limits of another method is a *note*.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from statistics import NormalDist

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide, spans
from magic_unfold.core.statistics import deviations
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.models.integrals import mean_flux
from magic_unfold.sky.checks import check_sky
from magic_unfold.solvers.solution import LEAST_PROBABILITY
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.methods import METHODS
from magic_unfold.unfolding.spectrum import Spectrum

_AGREEMENT = 2.0  # errors; one method smooths away a fluctuation that another follows
_THRESHOLD_REACH = 2.0  # times the energy at which the counts peak: up to there S bends sharply


def _aligned(main: Spectrum, other: Spectrum, values: Array) -> Array:
    """Return another method's values in the main one's bins; NaN where it has none."""
    index = np.searchsorted(other.edges, main.edges[:-1]).clip(max=len(values) - 1)
    same = (other.edges[index] == main.edges[:-1]) & (other.edges[index + 1] == main.edges[1:])
    return np.where(same & other.determined[index], values[index], np.nan)


def spread(main: Spectrum, spectra: Sequence[Spectrum]) -> Array:
    """Return half the range of some spectra's fluxes, in the bins of the main one."""
    fluxes = np.array([_aligned(main, each, each.flux) for each in spectra])
    half_range = (np.fmax.reduce(fluxes) - np.fmin.reduce(fluxes)) / 2
    return np.where(np.isfinite(fluxes).sum(axis=0) > 1, half_range, np.nan)


def _known_bias(analysis: SplineAnalysis, main: Spectrum, other: Spectrum, error: Array) -> Array:
    """Mark the bins in which a difference is the known bias of one of the paper's methods."""
    main_is_paper, other_is_paper = (not METHODS[x.method].is_likelihood for x in (main, other))
    photons, fine = analysis.spline[0].photons, analysis.dataset.edges
    events_per_log = analysis.dataset.exposure * photons / np.diff(np.log(fine))
    peak = centres(fine)[events_per_log.argmax()]
    known = (main.edges[:-1] < _THRESHOLD_REACH * peak) & (main_is_paper or other_is_paper)
    if other_is_paper and not main_is_paper:
        # It would give these points even without noise, if the likelihood's spectrum were true.
        smoothed = other.smearing.baseline + other.smearing.kernel @ photons
        known |= np.abs(_aligned(main, other, other.flux - smoothed)) <= _AGREEMENT * error
    return known


def _allowed_pull(points: int) -> float:
    """Return the pull that is as rare among some points as `_AGREEMENT` is for one.

    That is the z with points × Φ(−z) = Φ(−2), where Φ is the normal distribution.
    """
    normal = NormalDist()
    return -normal.inv_cdf(normal.cdf(-_AGREEMENT) / points)


def _differences(analysis: SplineAnalysis, main: Spectrum, other: Spectrum) -> list[list[str]]:
    """Return the objections and the notes on where another method differs from the main one."""
    errors = (deviations(main.covariance), _aligned(main, other, deviations(other.covariance)))
    error = np.fmax(*errors)
    difference = np.abs(_aligned(main, other, other.flux) - main.flux)
    pulls = np.nan_to_num(divide(difference, error))
    apart = (pulls > _AGREEMENT) & ~main.is_limit
    if not apart.any():
        return [[], []]
    known = _known_bias(analysis, main, other, error)
    is_alone = (apart & ~known).sum() == 1
    by_chance = ~known & is_alone & (pulls <= _allowed_pull(int((~main.is_limit).sum())))

    def said(bins: Array, ending: str) -> list[str]:
        if not bins.any():
            return []
        size, where = pulls[bins].max(), spans(main.edges, bins)
        return [f"{other.method} differs by up to {size:.1f} sigma from {where}{ending}"]

    return [
        said(apart & ~known & ~by_chance, " (try wider bins there, and a closure test of both)"),
        said(apart & known, ". That is the known bias of the methods that invert the matrix.")
        + said(apart & by_chance, ". Among this many points, chance can do that."),
    ]


def _above_limits(main: Spectrum, fit: ForwardFit) -> list[str]:
    """Object to a fit that lies above an upper limit in its own range, as a reader would."""
    low, high = fit.energy_range
    fitted = main.is_limit & (centres(main.edges) > low) & (centres(main.edges) < high)
    flux = mean_flux(partial(fit.dnde, observed=True), main.edges)
    if not (above := fitted & (flux > main.upper_limit)).any():
        return []
    factor = divide(flux, main.upper_limit)[above].max()
    return [
        f"the fitted {fit.model} lies above the upper limit from {spans(main.edges, above)}, by a "
        f"factor of {factor:.2f} (try a model that curves more, or leave those energies out of "
        "fit_range)"
    ]


def judge(
    analysis: SplineAnalysis, main: Spectrum, others: Sequence[Spectrum], fit: ForwardFit | None
) -> tuple[list[str], list[str]]:
    """Return the objections to the main spectrum, and the notes."""
    objections, notes = list[str](), list[str]()
    if not main.acceptable:
        remedy = "a larger strength, or the likelihood method"
        if METHODS[main.method].is_likelihood:
            remedy = "leaving out the lowest bins with est_range, or a background nuisance"
        objections.append(f"{main.method} is not acceptable (try {remedy})")
    for other in (each for each in others if each.acceptable):
        against, noted = _differences(analysis, main, other)
        objections, notes = objections + against, notes + noted
    if fit and not fit.valid:
        objections.append("the forward fit is not valid (try a simpler model, or fix a parameter)")
    elif fit and fit.probability < LEAST_PROBABILITY:
        objections.append(
            f"the points do not follow the fitted {fit.model}, whose probability is "
            f"{fit.probability:.1g} (try another model, or a narrower fit_range)"
        )
    elif fit:
        objections += _above_limits(main, fit)
    return objections, notes


def with_checks(result: Result) -> Result:
    """Add the checks of the sky in the bins that were used. The analysis has warned of them."""
    checks = check_sky(result.observation)
    failed = {name: each.objection for name, each in checks.items() if each.objection}
    return replace(
        result,
        checks={**result.checks, **{name: each.probability for name, each in checks.items()}},
        failed_checks=failed,
        objections=(*failed.values(), *result.objections),
    )
