"""The spectral index in each bin of a light curve, and whether it is constant.

A bin's spectrum is the assumed one times a power of the energy. That power is its *tilt*. It adds
to the index, and leaves the curvature, any cut-off and the absorption as they are.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, centres, short
from magic_unfold.core.errors import AnalysisError
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.likelihood.dataset import Dataset
from magic_unfold.likelihood.likelihood import Likelihood
from magic_unfold.likelihood.nuisance.shifts import nuisance_shifts
from magic_unfold.likelihood.shape import SmoothFit
from magic_unfold.likelihood.sources import LogLinear
from magic_unfold.models.built_in import MODELS
from magic_unfold.models.integrals import Function, Product, photons, scaled
from magic_unfold.observation.combine import with_parts
from magic_unfold.observation.nuisance import LEVEL
from magic_unfold.observation.observation import Observation
from magic_unfold.settings.analysis import Settings
from magic_unfold.studies.assumed_shape import Shape
from magic_unfold.variability.curve_runs import CurveBin
from magic_unfold.variability.steadiness import constancy
from magic_unfold.variability.tilt_counts import TiltCounts

# A bin has an index if its flux is this many errors from zero, and the index can be expected to
# be this precise. Both are judged at the assumed shape: the fitted index's own error is smaller
# where it came out hard, so a cut on that would bias it.
FAINTEST, LARGEST_ERROR = 4.0, 1.0
# Priors on the logarithm of the norm and on the tilt, which only keep a search finite.
_WIDTHS = np.array([300.0, 20.0])
_PRIOR = np.diag(_WIDTHS**-2)
_TOLERANCE = 1e-4  # of −2 ln L, which leaves a hundredth of an error
_MOST_STEPS, _LARGEST_STEP = 50, 0.5  # in the search for a common tilt, which mostly takes three


def assumed_index(shape: Shape, fit: ForwardFit | None, low: float) -> tuple[float, str]:
    """Return the index to which tilts are added, and what it is in words.

    For a function it is the slope at `low`, GeV.
    """
    if fit is not None and fit.model in MODELS:
        kind = "intrinsic " * bool(fit.absorption) + fit.model
        place = f" at {short(fit.e0)} GeV" * ("b" in fit.values)
        return fit.values["a"], f"the parameter a of the {kind}{place}"
    if shape.index is not None:
        return shape.index, "that of a power law"
    energy = low * np.array([1 / 1.001, 1.001])
    slope = np.diff(np.log(shape.dnde(energy) + 1e-300))[0] / np.diff(np.log(energy))[0]
    return float(slope), f"the slope of dN/dE at {short(low)} GeV"


def _tilted(shape: Function, tilt: float, ends: Array) -> Function:
    """Return dN/dE times a power of the energy, with the same flux between two `ends` in GeV."""
    unscaled = _with_power(shape, tilt, ends[0])
    factor = photons(shape, ends) / photons(unscaled, ends)
    return scaled(unscaled, factor)


@dataclass(frozen=True, eq=False)
class Tilt:
    """One bin's tilt, fitted together with its norm and any nuisances.

    Attributes
    ----------
    value, error : float
    dnde : callable
        The tilted spectrum, with the integral flux of the assumed one.
    flux_variance, statistical_flux_variance : float
        The relative variance that the tilt's error adds to that flux, with and without nuisances.
    correlation : float
        Of the tilt and that flux.
    """

    value: float
    error: float
    dnde: Function
    flux_variance: float
    statistical_flux_variance: float
    correlation: float


def fit_tilt(observation: Observation, shape: Function, ends: tuple[float, float]) -> Tilt | None:
    """Fit the usable bins, for a flux between two energies in GeV. None if they are too faint.

    The runs keep any levels that they have. With the covariance C of ln flux and the tilt, the
    tilt's error adds the relative variance C₀₁² / C₁₁ to the flux.
    """
    dataset = _dataset(observation)
    source = _source(dataset, shape, ends[0])
    start = Likelihood(source, dataset.terms).at_start(np.zeros(2))
    information = start.information[0, 0]
    # One Newton step gives the factor 1 + score / information, with the error 1 / √information.
    sigmas = (information + start.score[0]) / math.sqrt(information)
    if sigmas < FAINTEST or _covariance(start.information)[1, 1] > LARGEST_ERROR**2:
        return None
    fit = statistical = _fitted(dataset, source, np.zeros(2))
    if dataset.uncertainties:
        bare = [
            replace(run, nuisance=tuple(each for each in run.nuisance if each.kind == LEVEL))
            for run in observation.runs
        ]
        statistical = _fitted(_dataset(with_parts(observation, bare)), source, np.zeros(2))
    value, span = float(fit.point.values[1]), np.array(ends)
    own = _tilted(shape, value, span)
    weighted = photons(Product(own, lambda energy: np.log(energy / ends[0])), span)
    # From the norm and the tilt to the logarithm of the flux and the tilt.
    mean_log_energy = (weighted / photons(own, span))[0]
    slopes = np.array([[1, mean_log_energy], [0, 1]])
    whole, part = (slopes @ _covariance(x.point.information) @ slopes.T for x in (fit, statistical))
    return Tilt(
        value=value,
        error=math.sqrt(whole[1, 1]),
        dnde=own,
        flux_variance=whole[0, 1] ** 2 / whole[1, 1],
        statistical_flux_variance=part[0, 1] ** 2 / part[1, 1],
        correlation=whole[0, 1] / math.sqrt(whole[0, 0] * whole[1, 1]),
    )


def _dataset(observation: Observation) -> Dataset:
    return Analysis.of(observation, Settings(), compare_runs=False).dataset


def _source(dataset: Dataset, shape: Function, low: float) -> LogLinear:
    """Return the spectrum with a free norm and tilt, which starts roughly at the data."""
    assumed = photons(shape, dataset.edges)
    if not (dataset.matrix @ assumed).any():
        raise AnalysisError("the spectrum gives no events.")
    norm, logs = dataset.rough_scale(assumed), np.log(centres(dataset.edges) / low)
    return LogLinear(np.vander(logs, 2, increasing=True), np.log(norm * assumed + 1e-300))


def _covariance(information: Array) -> Array:
    """Return that of the norm and the tilt, with any other parameters free."""
    with_prior = information.copy()
    with_prior[:2, :2] += _PRIOR
    return np.linalg.inv(with_prior)[:2, :2]


def _fitted(dataset: Dataset, source: LogLinear, values: Array) -> SmoothFit:
    count = len(values)
    fit = SmoothFit.of(dataset, source, _PRIOR[:count, :count], values, _TOLERANCE)
    if not fit.converged:
        raise AnalysisError("its fit did not converge. Try longer bins.")
    return fit


class ConstantTilt(NamedTuple):
    """The tilt that fits all bins best, and the chance that it would fit as badly."""

    value: float
    probability: float


def constant_tilt(tilts: Sequence[Tilt], bins: Sequence[CurveBin], shape: Function) -> ConstantTilt:
    """Find the one tilt of all bins, with each bin's norm free, and test it.

    It is where the sums of `TiltCounts` add up to zero, which for many counts is the maximum of the
    joint likelihood. The bins' own tilts only start the search, since their bias would add up.
    """
    if len(tilts) < 2:
        return ConstantTilt(tilts[0].value if tilts else math.nan, math.nan)
    counts = TiltCounts(bins, shape)
    tilt = float(np.average([x.value for x in tilts], weights=[x.error**-2 for x in tilts]))
    for _ in range(_MOST_STEPS):
        sums = counts.against(_with_power(shape, tilt))
        information = sums.signal.sum()
        step = float(sums.excess.sum() / information)
        tilt += min(max(step, -_LARGEST_STEP), _LARGEST_STEP)
        if step**2 * information < _TOLERANCE:
            test = constancy(counts.against(_with_power(shape, tilt), nuisance_shifts))
            return ConstantTilt(tilt, test.probability)
    raise AnalysisError("the search for the one index of all bins did not converge.")


def _with_power(shape: Function, tilt: float, pivot: float = units.GEV_PER_TEV) -> Function:
    """Return dN/dE times (E / pivot)^tilt, for energies in GeV."""
    return Product(shape, lambda energy: (energy / pivot) ** tilt)
