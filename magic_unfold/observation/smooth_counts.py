"""The smooth shape of a background, or of any steeply falling counts, from few events."""

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.newton import PlainSlope, descend

# How far the background's power-law index may drift over a decade, at one sigma. It is nearly a
# power law above its peak, and turns over sharply at the threshold below.
_DRIFT_ABOVE_PEAK, _DRIFT_BELOW_PEAK = 1.0, 6.0
_PEAK_WIDTH = 0.15  # decades
_INDEX, _INDEX_ERROR = -1.7, 1.5  # of counts per decade; it speaks only where the counts do not
_FEWEST_COUNTS = 0.5  # in all; a background without any count still needs a shape
_TOLERANCE = 1e-2  # of −2 ln L, before the last step
_MOST_RATES = 256  # that are fitted; the work grows with their third power, and the rate is smooth
_LN10 = np.log(10)


def smooth_counts(counts: Array, decades: Array, weights: Array) -> Array:
    """Return the expected counts in bins at rising log10 energies, under a smooth rate.

    A bin expects μ = `weight` × the rate at its energy. With the power-law index g between
    neighbouring bins, the logarithm of the rate minimises

        2 Σ (μ − n ln μ) + Σ Δg² / (drift² Δlog10 E) + ((last g − `_INDEX`) / `_INDEX_ERROR`)².
    """
    if len(counts) > _MOST_RATES:
        return _in_joined_bins(counts, decades, weights)
    steps, unit = decades[1:] - decades[:-1], np.eye(len(counts))
    counts = counts + max(_FEWEST_COUNTS - counts.sum(), 0) * unit[0]
    # `slopes`, `bends` and `last` turn the log rates into g and into the two pulls of the penalty.
    slopes = (unit[1:] - unit[:-1]) / (steps[:, None] * _LN10)
    sure_rate = (counts - np.sqrt(counts)) / weights  # one sigma low, so that one event is no peak
    peak = decades[sure_rate.argmax()]
    drift = np.where(decades[1:-1] < peak + _PEAK_WIDTH, _DRIFT_BELOW_PEAK, _DRIFT_ABOVE_PEAK)
    bends = (slopes[1:] - slopes[:-1]) / (drift * np.sqrt((steps[1:] + steps[:-1]) / 2))[:, None]
    last = slopes[-1] / _INDEX_ERROR
    penalty = bends.T @ bends + last[:, None] * last
    wanted = last * (_INDEX / _INDEX_ERROR)
    # Start from the counts themselves, and let the empty bins follow the filled ones.
    log_rate, precision = np.log((counts + 0.1) / weights), counts + 1e-6
    log_rate = np.linalg.solve(unit * precision + penalty, precision * log_rate + wanted)

    def cost(log_rate: Array, _: Array) -> PlainSlope:
        expected, pull = weights * np.exp(log_rate), penalty @ log_rate
        value = 2 * expected.sum() + log_rate @ (pull - 2 * (counts + wanted))
        return PlainSlope(value, counts - expected - pull + wanted, unit * expected + penalty)

    end = descend(cost, log_rate, _TOLERANCE)  # the cost is convex, so it has one minimum
    return weights * np.exp(end.values + end.step)[0]


def _in_joined_bins(counts: Array, decades: Array, weights: Array) -> Array:
    """Return `smooth_counts` for very many bins: join neighbours, and interpolate the log rate."""
    group = np.arange(len(counts)) * _MOST_RATES // len(counts)
    joined_weights = np.bincount(group, weights)
    joined_decades = np.bincount(group, weights * decades) / joined_weights
    joined = smooth_counts(np.bincount(group, counts), joined_decades, joined_weights)
    return weights * np.exp(np.interp(decades, joined_decades, np.log(joined / joined_weights)))
