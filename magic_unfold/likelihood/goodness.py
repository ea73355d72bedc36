"""Whether a fitted spectrum describes the counts, however few they are or however they are split.

WStat follows a chi² distribution only where bins are well filled. So the counts are added over the
runs, and neighbouring bins are joined, from the top down, until each holds enough of them. No model
has a say in that, so one more parameter takes one degree of freedom. The fit was made in finer
bins, and is therefore moved to its best place for these, in one linear step.
"""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.statistics import chi2_probability
from magic_unfold.likelihood.dataset import Data
from magic_unfold.likelihood.likelihood import Point

_LEAST_EIGENVALUE = 1e-10  # of a correlation matrix; below it a direction is not measured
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


def _residuals(data: Data, point: Point) -> tuple[Array, Array]:
    pairs = [term.residuals(point, _FEWEST_BINS) for term in data.terms]
    return np.concatenate([each for each, _ in pairs]), np.vstack([each for _, each in pairs])


def of_model(data: Data, point: Point, free: Array) -> Goodness:
    """Judge a model of which the `free` parameters were fitted.

    With the residuals r and their slopes J, χ² is the least |r − J δ|² over all steps δ, plus
    `_barred_gain`. It has as many degrees of freedom as r has rows, less the rank of J.
    """
    residuals, jacobian = _residuals(data, point)
    jacobian = divide(jacobian[:, free], np.linalg.norm(jacobian[:, free], axis=0))
    if not all(np.isfinite(x).all() for x in (jacobian, residuals, point.information)):
        return Goodness(np.inf, len(residuals))
    step, _, rank, _ = np.linalg.lstsq(jacobian, residuals, rcond=_LEAST_EIGENVALUE**0.5)
    left = residuals - jacobian @ step
    return Goodness(float(left @ left) + _barred_gain(point, free), float(len(left) - rank))


def _barred_gain(point: Point, free: Array) -> float:
    """Return what the fit would gain beyond its parameters' bounds; nothing at a free minimum.

    The linear step knows no bounds. It would credit a cut-off, say, with bending upwards. The
    gain is sᵀ I⁻¹ s, for the score s and the information I.
    """
    information = point.information[np.ix_(free, free)]
    scale = divide(1.0, np.sqrt(information.diagonal()))
    score, scaled = point.score[free] * scale, information * np.outer(scale, scale)
    return float(score @ np.linalg.lstsq(scaled, score, rcond=_LEAST_EIGENVALUE)[0])


def of_spline(data: Data, point: Point, precision: Array) -> Goodness:
    """Judge a spectrum whose parameters have a Gaussian prior of that `precision` about zero.

    With the residuals r and their slopes J at the values c, the data are d = r + J c, and the fit
    to them is H d, where H = J (Jᵀ J + precision)⁻¹ Jᵀ. Then χ² = |d − H d|², with as many degrees
    of freedom as d has rows, less the trace of H.
    """
    residuals, jacobian = _residuals(data, point)
    gain = np.linalg.solve(jacobian.T @ jacobian + precision, jacobian.T)
    # The prior pulls towards zero, not towards the fit.
    measured = residuals + jacobian @ point.values
    left = measured - jacobian @ (gain @ measured)
    fitted_freedom = (gain * jacobian.T).sum()
    return Goodness(float(left @ left), float(len(left) - fitted_freedom))
