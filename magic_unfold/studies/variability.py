"""Whether the flux varies between the bins of a light curve, and by how much."""

import math
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import divide, filled_groups
from magic_unfold.core.statistics import Measurement, chi2_probability
from magic_unfold.variability.bin_counts import BinCounts

# Neighbours are tested together until they expect this many events. With fewer, a bin's chi² takes
# only a few values, and no smooth distribution describes it.
_FEWEST_EVENTS = 3.0
_WELL_MEASURED = 3.0  # sigma, of a mean flux that can be divided by
UNKNOWN = Measurement(math.nan, math.nan)


class Constancy(NamedTuple):
    """The test of a constant flux. Without two bins to compare, the probability is NaN."""

    chi2: float
    ndf: int
    probability: float


UNTESTED = Constancy(math.nan, 0, math.nan)


def constancy(counts: BinCounts) -> Constancy:
    """Test for a constant flux, with the variances that such a flux would give.

    From each squared deviation we take the bin's own variance, and add the expected one. For
    Poisson counts the sum then has the mean and the variance of a chi², however few they are.
    Only its skewness is larger, which the probability allows for.

    MC errors and nuisances are fitted along with the mean. One that moves all bins by one factor
    changes nothing. One that differs between bins, such as a telescope's area, can explain scatter.
    """
    events = divide(counts.expected_variance**3, counts.third_moment**2, np.inf)
    fill = np.where(counts.expected_variance > 0, events / _FEWEST_EVENTS, 0)
    starts = [group[0] for group in filled_groups(range(len(fill)), fill)]
    if (ndf := len(starts) - 1) < 1:
        return UNTESTED
    counts = counts.joined(np.array(starts))
    error = np.sqrt(counts.expected_variance)
    # The flux is fitted freely, and each shift under its unit Gaussian.
    level = counts.signal / error
    columns = np.column_stack([level / np.linalg.norm(level), counts.shifts / error[:, None]])
    priors = np.diag([0.0] + [1.0] * counts.shifts.shape[1])
    gain = np.linalg.solve(columns.T @ columns + priors, columns.T)
    pulls = counts.excess / error
    fitted = gain @ pulls
    freedom = 1 - (columns * gain.T).sum(axis=1)
    chi2 = ((pulls - columns @ fitted) ** 2).sum() + fitted @ priors @ fitted
    chi2 -= freedom @ (counts.variance / error**2 - 1)
    # The chi² distribution of the same first three moments stands in (Pearson's approximation).
    skewed = (counts.third_moment / error**3) ** 2 @ (freedom * (2 * freedom - 1)).clip(0)
    alike = ndf / (1 + skewed / (2 * ndf)) ** 2
    probability = chi2_probability(alike + (chi2 - ndf) * math.sqrt(alike / ndf), alike)
    return Constancy(max(float(chi2), 0.0), ndf, probability)


def excess_variance(counts: BinCounts) -> Measurement:
    """Return the normalised excess variance of Vaughan et al. (2003), with its error.

    It is NaN unless there are two bins and a well-measured mean. The error is theirs, and that of
    Gammapy's ``compute_fvar``, where all bins have equal errors. Otherwise their ⟨σ²⟩² gives less
    than the scatter of repeated measurements, so we take ⟨σ⁴⟩.
    """
    flux, variance = counts.excess / counts.signal, counts.variance / counts.signal**2
    bins, mean = len(flux), flux.mean()
    if bins < 2 or mean <= _WELL_MEASURED * math.sqrt(variance.sum()) / bins:
        return UNKNOWN
    shifts = counts.shifts / counts.signal[:, None]
    variance = variance + ((shifts - shifts.mean(axis=0)) ** 2).sum(axis=1) * bins / (bins - 1)
    found = flux.var(ddof=1) - variance.mean()
    error = math.sqrt((2 * (variance**2).mean() + 4 * variance.mean() * max(found, 0)) / bins)
    return Measurement(float(found / mean**2), float(error / mean**2))
