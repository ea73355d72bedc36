"""Is the source steady? Three tests, because three questions are asked.

`clearly_varies` decides how counts are pooled. It comes before any fit, so it knows no spectrum,
and it need only notice a variation that is large enough to bias WStat.

`steady_probability` decides whether runs get levels. One level for all tilts the spectrum only if
the flux goes with the threshold, so most of its power is spent on that trend. The spectrum is
still to be measured, so a wrong shape must not pass for a variation.

`constancy` is the probability that a light curve quotes. Its shape is given, any kind of scatter
counts alike, and the number must be right far into the tail, with a few events in a bin.

All three start from `FoldedRuns`: the first directly, the others through the weighted sums of
`RunFluxes` and `BinCounts`.
"""

import math
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, divide, filled_groups
from magic_unfold.core.statistics import chi2_probability
from magic_unfold.variability.bin_counts import BinCounts
from magic_unfold.variability.folded_runs import FoldedRuns

# A source clearly varies if its runs scatter by more than this share, beyond doubt.
_STEADY_WITHIN, _BEYOND_DOUBT = 0.1, 1e-3
# Only a flux that goes with the threshold biases the spectrum, so the test for such a trend gets
# this share of the false alarms, and that for any other scatter the rest.
_TREND_SHARE = 0.8
_SAME_THRESHOLD = 1e-3  # in ln E
_LARGEST_KURTOSIS = 10.0  # that of 0.1 events; a run that expects none must not blunt the test
# Neighbouring bins are tested together until they expect this many events. With fewer, a bin's
# chi² takes only a few values, and no smooth distribution describes it.
_FEWEST_EVENTS = 3.0


def clearly_varies(table: FoldedRuns) -> bool:
    """Test the runs' excesses against one flux in each measured bin, whatever the spectrum.

    The flux of a measured bin is f = Σ excess / Σ signal, over the runs. A run with the total
    excess x and the variance V then expects m = Σ f signal, over the bins, and

        chi² = Σ (x − m)² / (V + 1 + (0.1 m)²).

    The 1 stands for a run without events, and 0.1 m lets a variation pass that does no harm.
    """
    flux = divide(table.excess.sum(axis=0), table.signal.sum(axis=0))
    expected = table.signal @ flux
    variance = table.variance.sum(axis=1) + 1 + (_STEADY_WITHIN * expected) ** 2
    chi2 = float(((table.excess.sum(axis=1) - expected) ** 2 / variance).sum())
    runs = len(expected)
    return chi2 > runs and chi2_probability(chi2, runs - 1) < _BEYOND_DOUBT


def steady_probability(
    flux: Array, variance: Array, causes: Array, energy: Array, kurtosis: Array, mc_error: float
) -> float:
    """Return the chance that the runs of a steady source would show such a trend or scatter.

    The model is flux = constant + slope × energy + causes · z, where each z has a unit Gaussian
    prior. The chi² that the slope takes away tests the trend, with one degree of freedom, and the
    chi² that is left tests the scatter. The two probabilities are joined by `among`.

    With few counts a run's term of the chi² has the variance 2 + κ instead of 2. So the scatter's
    chi² and its degrees of freedom are both divided by 1 + ⟨κ⟩ / 2, which gives the distribution
    the right mean and variance (Satterthwaite's approximation).

    Parameters
    ----------
    flux, variance : ndarray
        Of each run, as factors on the assumed spectrum.
    causes : ndarray
        How one sigma of each uncertainty that the runs share moves their fluxes, [run, cause].
    energy : ndarray
        The mean ln E at which each run measures.
    kurtosis : ndarray
        The excess kurtosis κ of each flux: 1 / n for n expected events.
    mc_error : float
        A run's typical one. Runs at one zenith angle share their MC, so it can make a trend.
    """
    weights = 1 / variance
    shares = weights / weights.sum()
    flux, trend = flux - shares @ flux, energy - shares @ energy
    spread = math.sqrt(shares @ trend**2)
    has_trend = spread > _SAME_THRESHOLD
    priors = [*causes.T, mc_error * trend / spread] if has_trend else [*causes.T]
    free = [np.ones(len(flux)), trend / spread] if has_trend else [np.ones(len(flux))]
    rows = (np.array([*priors, *free, flux]) * np.sqrt(weights)).T
    # In the last column of a QR decomposition, the square of each entry is what one more parameter
    # takes from the chi² of the fluxes, and that of the last entry is what is left.
    triangle = np.asarray(np.linalg.qr(np.vstack([np.eye(len(priors), rows.shape[1]), rows]), "r"))
    gains = triangle[len(priors) :, -1] ** 2
    ndf = len(flux) - len(free)
    widening = 1 + np.fmin(kurtosis, _LARGEST_KURTOSIS).mean() / 2
    of_scatter = chi2_probability(gains[len(free)] / widening, ndf / widening) if ndf else 1.0
    of_trend = chi2_probability(gains[1], 1) if has_trend else 1.0
    if not (ndf and has_trend):
        return min(of_scatter, of_trend)
    return min(among(of_trend, _TREND_SHARE), among(of_scatter, 1 - _TREND_SHARE))


class Constancy(NamedTuple):
    """The test of a constant flux. Without two bins to compare, the probability is NaN."""

    chi2: float
    ndf: int
    probability: float


UNTESTED = Constancy(math.nan, 0, math.nan)


def constancy(counts: BinCounts, slopes: Array | None = None) -> Constancy:
    """Test the bins of a light curve for a constant flux, with the variances that it would give.

    A bin has the excess x and the variance V̂ from its own counts, and expects m and V. Then

        chi² = Σ ((x − m)² − h (V̂ − V)) / V + Σ z²,

    where h is the share of the bin's freedom that the fit leaves. For Poisson counts the term with
    V̂ gives the sum the mean and the variance of a chi², however few they are. Only its skewness is
    larger, so the probability is that of a chi² with the same three moments (Pearson's).

    The z are the MC errors and nuisances in sigma, which are fitted along with the mean. One that
    moves all bins by one factor changes nothing. One that differs between bins, such as a
    telescope's area, can explain scatter.

    To test a fitted profile in place of a constant, give the counts less the profile's, with its
    variances, and the `slopes` of its excess by its free parameters, [bin, parameter].
    """
    slopes = counts.signal[:, None] if slopes is None else slopes
    # A Poisson count with this mean would be as skewed.
    events = divide(counts.expected_variance**3, counts.third_moment**2, np.inf)
    fill = np.where(counts.expected_variance > 0, events / _FEWEST_EVENTS, 0)
    starts = [group[0] for group in filled_groups(range(len(fill)), fill)]
    if (ndf := len(starts) - slopes.shape[1]) < 1:
        return UNTESTED
    counts = counts.joined(np.array(starts))
    error = np.sqrt(counts.expected_variance)
    # The flux is fitted freely, and each shift under its unit Gaussian.
    free = np.linalg.qr(np.add.reduceat(slopes, starts) / error[:, None]).Q
    columns = np.column_stack([free, counts.shifts / error[:, None]])
    priors = np.diag([0.0] * slopes.shape[1] + [1.0] * counts.shifts.shape[1])
    gain = np.linalg.solve(columns.T @ columns + priors, columns.T)
    pulls = counts.excess / error
    fitted = gain @ pulls
    freedom = 1 - (columns * gain.T).sum(axis=1)
    chi2 = ((pulls - columns @ fitted) ** 2).sum() + fitted @ priors @ fitted
    chi2 -= freedom @ (counts.variance / error**2 - 1)
    skewness = counts.third_moment / error**3
    extra_skew = skewness**2 @ (freedom * (2 * freedom - 1)).clip(0)
    alike_ndf = ndf / (1 + extra_skew / (2 * ndf)) ** 2
    alike_chi2 = alike_ndf + (chi2 - ndf) * math.sqrt(alike_ndf / ndf)
    return Constancy(max(float(chi2), 0.0), ndf, chi2_probability(alike_chi2, alike_ndf))


def among(probability: float, share: float) -> float:
    """Return 1 − (1 − p)^(1 / share), for a test that has a `share` of the trials (Šidák)."""
    return -math.expm1(math.log1p(-probability) / share) if probability < 1 else 1.0
