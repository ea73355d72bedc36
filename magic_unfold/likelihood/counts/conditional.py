"""A test for a source that assumes nothing of the background's spectrum.

Pooling takes the smooth shape of a sparse background as known. A few ON events where that shape is
too low then look more significant than they are: at alpha = 1, fields without a source passed
three sigma in 3% of toys. But without a source, each of a row's events is an ON event with the
probability p = α / (1 + α), whatever the background is.
"""

import numpy as np

from magic_unfold.core.arrays import Array

_LARGEST_RATIO = 1e4  # of signal to background; beyond it an ON event tells no more
_STRENGTHS = np.geomspace(1 / 8, 8, 49)[:, None]  # t; the best of these is within 0.2% of the peak


def conditional_significance(on: Array, off: Array, alpha: Array, ratio: Array) -> float:
    """Return the sigmas by which ON exceeds its share of the events, weighed as a signal would.

    A signal of `ratio` times the background raises the logarithm of the odds for ON by
    w = ln(1 + ratio). The square of the significance is the binomial likelihood ratio for t w,

        max over t of 2 Σ (t w ON − (ON + OFF) ln(1 − p + p exp(t w))).

    For one row that is Li and Ma's.
    """
    log_odds = _STRENGTHS * np.log1p(ratio.clip(0, _LARGEST_RATIO))
    share = alpha / (1 + alpha)
    gains = log_odds @ on - np.log1p(share * np.expm1(log_odds)) @ (on + off)
    return float(np.sqrt(2 * max(gains.max(), 0)))
