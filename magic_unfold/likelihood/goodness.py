"""Whether a fitted spectrum describes the counts, however few they are or however they are split.

WStat follows a chi² distribution only where bins are well filled. So the counts are added over the
runs, and neighbouring bins are joined, from the top down, until each holds enough of them. No model
has a say in that, so one more parameter takes one degree of freedom. The fit was made in finer
bins, and is therefore moved to its best place for these, in one linear step.

A finite MC makes the expected counts scatter too. Its covariance is added to that of the counts
before the step, so bins that the MC describes poorly weigh less. The fit itself stays as it is.
"""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.statistics import chi2_probability, whitening
from magic_unfold.likelihood.dataset import Data, Dataset
from magic_unfold.likelihood.likelihood import Point

_LEAST_EIGENVALUE = 1e-10  # of a correlation matrix; below it a direction is not measured
_NO_GAIN = 1e-3  # in chi²; a fit stops about so far from a free minimum
_FEWEST_BINS = 5  # that we try to keep even for very few counts: two more than a curved model needs


@dataclass(frozen=True)
class Goodness:
    """A chi² in well-filled bins, and its degrees of freedom."""

    chi2: float
    ndf: float

    @property
    def probability(self) -> float:
        """The chance of a larger chi². With no freedom left, nothing speaks against the fit."""
        return chi2_probability(self.chi2, self.ndf) if self.ndf > 0.5 else 1.0


def _residuals(dataset: Dataset, data: Data, point: Point) -> tuple[Array, Array]:
    """Return independent unit Gaussian residuals r, and the slopes J of their expectation.

    The MC's errors add a covariance C to the residuals' own. With 1 + C = L Lᵀ, they are then
    L⁻¹ r and L⁻¹ J.
    """
    pairs = [term.residuals(point, _FEWEST_BINS) for term in data.terms]
    residuals = np.concatenate([each for each, _ in pairs])
    jacobian = np.vstack([each for _, each in pairs])
    if not dataset.has_mc_errors:
        return residuals, jacobian
    # The terms of rows come first. Priors and outside points do not depend on the MC.
    gain, first, first_row = np.zeros((len(residuals), len(data.excess))), 0, 0
    for term in data.row_terms:
        own = term.residual_gain(point, _FEWEST_BINS)
        gain[first : first + len(own), first_row : first_row + own.shape[1]] = own
        first, first_row = first + len(own), first_row + own.shape[1]
    of_mc = dataset.mc_covariance(gain, point.photons)
    if of_mc is None or not np.isfinite(of_mc).all():
        return residuals, jacobian
    weights = whitening(np.eye(len(gain)) + of_mc)
    return weights @ residuals, weights @ jacobian


def of_model(dataset: Dataset, point: Point, free: Array, data: Data | None = None) -> Goodness:
    """Judge a model of which the `free` parameters were fitted, to the dataset or to other `data`.

    These have the dataset's rows, and may have priors, points or the sum constraint.

    With the residuals r and their slopes J, χ² is the least |r − J δ|² over all steps δ, plus
    `_barred_gain`. It has as many degrees of freedom as r has rows, less the rank of J.
    """
    data = data or dataset
    residuals, jacobian = _residuals(dataset, data, point)
    jacobian = divide(jacobian[:, free], np.linalg.norm(jacobian[:, free], axis=0))
    if not all(np.isfinite(x).all() for x in (jacobian, residuals, point.information)):
        return Goodness(np.inf, len(residuals))
    step, _, rank, _ = np.linalg.lstsq(jacobian, residuals, rcond=_LEAST_EIGENVALUE**0.5)
    left = residuals - jacobian @ step
    barred = _barred_gain(dataset, data, point, free)
    return Goodness(float(left @ left) + barred, float(len(left) - rank))


def _barred_gain(dataset: Dataset, data: Data, point: Point, free: Array) -> float:
    """Return what the fit would gain beyond its parameters' bounds; nothing at a free minimum.

    The linear step knows no bounds. It would credit a cut-off, say, with bending upwards. For the
    score s and the information I, the barred step is δ = I⁻¹ s, and it would gain g = δ·s. The
    counts give δ·s the variance g. If the MC adds v to that, the gain counts as g² / (g + v).
    """
    information = point.information[np.ix_(free, free)]
    scale = divide(1.0, np.sqrt(information.diagonal()))
    score, scaled = point.score[free] * scale, information * np.outer(scale, scale)
    step = np.linalg.lstsq(scaled, score, rcond=_LEAST_EIGENVALUE)[0]
    gain = float(score @ step)
    if gain < _NO_GAIN or not dataset.has_mc_errors:
        return gain
    by_excess = (step * scale) @ data.sensitivity(point)[free]
    of_mc = dataset.mc_covariance(by_excess[None], point.photons)
    assert of_mc is not None
    return gain**2 / (gain + float(of_mc[0, 0]))


def of_spline(dataset: Dataset, point: Point, precision: Array) -> Goodness:
    """Judge a spectrum whose parameters have a Gaussian prior of that `precision` about zero.

    With the residuals r and their slopes J at the values c, the data are d = r + J c, and the fit
    to them is H d, where H = J (Jᵀ J + precision)⁻¹ Jᵀ. Then χ² = |d − H d|², with as many degrees
    of freedom as d has rows, less the trace of H.
    """
    residuals, jacobian = _residuals(dataset, dataset, point)
    gain = np.linalg.solve(jacobian.T @ jacobian + precision, jacobian.T)
    # The prior pulls towards zero, not towards the fit.
    measured = residuals + jacobian @ point.values
    left = measured - jacobian @ (gain @ measured)
    fitted_freedom = (gain * jacobian.T).sum()
    return Goodness(float(left @ left), float(len(left) - fitted_freedom))
