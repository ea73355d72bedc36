"""The cross-checks: whether the methods agree, and whether what they assume holds.

What speaks against the main spectrum is an *objection*, and says what to try. What only shows the
known limits of another method is a *note*.
"""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide, spans
from magic_unfold.core.statistics import deviations
from magic_unfold.sky.checks import check_sky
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


def _counting_errors(spectrum: Spectrum) -> Array:
    return deviations(spectrum.covariance)


def _errors_with_mc(spectrum: Spectrum) -> Array:
    """Return the errors with the MC's, whose noise the methods follow as unequally as any other."""
    of_mc = spectrum.mc_covariance
    return deviations(spectrum.covariance + (0 if of_mc is None else of_mc))


def _differences(analysis: SplineAnalysis, main: Spectrum, other: Spectrum) -> list[list[str]]:
    """Return the objections and the notes on where another method differs from the main one."""
    difference = np.abs(_aligned(main, other, other.flux) - main.flux)
    # The MC's errors are slow to find, and can only make a difference smaller.
    for errors_of in (_counting_errors, _errors_with_mc):
        error = np.fmax(errors_of(main), _aligned(main, other, errors_of(other)))
        pulls = np.nan_to_num(divide(difference, error))
        apart = (pulls > _AGREEMENT) & ~main.is_limit
        if not apart.any():
            return [[], []]
    known = _known_bias(analysis, main, other, error)
    # Neighbouring points share their events, so one fluctuation often shows in two of them.
    unexplained = np.flatnonzero(apart & ~known)
    is_alone = len(unexplained) > 0 and np.ptp(unexplained) <= 1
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


def judge(
    analysis: SplineAnalysis, main: Spectrum, others: Sequence[Spectrum]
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
