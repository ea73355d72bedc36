"""The ON and OFF counts behind an excess, or behind a background with Gaussian errors.

Events of unit weight give Y = ON − alpha OFF and K = ON + alpha² OFF. For any alpha,
OFF = (K − Y) / (alpha (1 + alpha)) and ON = Y + alpha OFF therefore have the same Y and K, and
the right alpha is the one that makes them whole numbers.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.observation.observation import Observation

# With this alpha and no OFF counts, WStat is the plain Poisson likelihood.
NO_BACKGROUND = 1e-9
# Stands in where no OFF event tells alpha. It gives the least significance of the usual values.
CAUTIOUS_ALPHA = 1.0

_EXACT_BACKGROUND = 1e6  # OFF events that stand for a background without an error: 0.1%
_FLOAT32 = 1e-6  # relative; a few roundings in single precision
_PRECISIONS = (_FLOAT32, 1e-4, 2e-3)  # relative; also tables printed with five and four digits
_ALPHA_RANGE = (0.01, 10.0)
_MOST_TRIALS = 20_000
_CHANCE_MATCH = 0.01  # that whole numbers come out with a wrong alpha

# Where runs or bins differ in alpha, no alpha makes OFF whole. ON still is, nearly, in bins with
# few events and about one background event at most.
_FEW_EVENTS, _LITTLE_BACKGROUND = 10.0, 1.5  # bounds on K, and on K − Y
_HEAVIEST_EVENT = 1.2
_NEARLY_WHOLE = 0.15  # events
_COARSE_ROUNDING = 0.05  # relative; of a variance whose error was printed with two digits
_TRIAL_ALPHAS = np.geomspace(CAUTIOUS_ALPHA, _ALPHA_RANGE[0], 100)


def from_background(on: Array, background: Array, variance: Array, **rest: Any) -> Observation:
    """Make a run of ON counts and a background with Gaussian errors, keeping ON Poisson.

    The background, in events of the ON region, must not be negative. The other arguments are
    those of `Observation.from_counts`.
    """
    off, alpha = _off_of_background(background, variance)
    made = Observation.from_counts(on, np.zeros(len(off)), alpha, **rest)
    return replace(made, off=off, excess=on - background, covariance=np.diag(on + variance))


def _off_of_background(background: Array, variance: Array) -> tuple[Array, Array]:
    """Return the OFF and alpha that stand for a background b ± σ: (b/σ)² and σ²/b.

    A background without an error is taken as exact. Where there is none, alpha is its error,
    which is the weight of one event, or else the mean of the other bins.
    """
    filled = background > 0
    mean = float(divide(variance[filled].sum(), background[filled].sum())) or CAUTIOUS_ALPHA
    alpha = np.maximum(divide(variance, background), background / _EXACT_BACKGROUND)
    alpha = np.where(filled, alpha, np.where(variance > 0, np.sqrt(variance), mean))
    return _snapped(background / alpha), alpha


def exact_alpha(excess: Array, variance: Array) -> float | None:
    """Return the one alpha that gives whole ON and OFF counts in every bin, if it is certain.

    K − Y = alpha (1 + alpha) OFF, so it is a multiple of one step in all bins. The largest step
    that fits is taken, unless so many trials within so much rounding could have fitted by chance.
    """
    size, of_background = variance + np.abs(excess), variance - excess
    for precision in _PRECISIONS:
        rounding = precision * size
        telling = np.flatnonzero(of_background > 2 * rounding)
        if len(telling) == 0 or (of_background < -rounding).any():
            continue
        # Try each number of OFF events in the bin that has fewest.
        first = telling[of_background[telling].argmin()]
        trials = min(int(of_background[first] / _ALPHA_RANGE[0]), _MOST_TRIALS)
        steps = of_background[first] / np.arange(1, trials + 1)  # alpha (1 + alpha)
        slack = rounding + np.abs(of_background) * rounding[first] / of_background[first]
        # A few bins rule out most trials.
        for bins in (telling[-2:], np.flatnonzero(size)):
            steps = steps[_give_counts(steps[:, None], excess[bins], variance[bins], slack[bins])]
        if len(steps) == 0:
            continue
        others = telling[telling != first]
        chance_of_whole_on = np.prod(np.minimum(2 * slack[telling], 1))
        chance_of_whole_off = np.prod(np.minimum(2 * slack[others] / steps[0], 1))
        tried = of_background[first] / steps[0]
        if chance_of_whole_on * chance_of_whole_off * tried < _CHANCE_MATCH:
            return float(_alpha_of_step(steps[0]))
    return None


def _alpha_of_step(step: Array) -> Array:
    """Solve alpha (1 + alpha) = step."""
    return np.asarray(np.sqrt(0.25 + step) - 0.5)


def _give_counts(steps: Array, excess: Array, variance: Array, slack: Array) -> Array:
    """Mark the trials of alpha (1 + alpha), a column, that make ON and OFF whole in all bins."""
    off, alphas = (variance - excess) / steps, _alpha_of_step(steps)
    on = excess + alphas * off.round()
    is_whole = (np.abs(off - off.round()) * steps <= slack) & (np.abs(on - on.round()) <= slack)
    return np.asarray((is_whole & (on.round() >= 0) & (alphas <= _ALPHA_RANGE[1])).all(axis=1))


def rough_alpha(excess: Array, variance: Array) -> float | None:
    """Return an alpha that makes ON nearly whole in the emptiest bins, if events have unit weight.

    Alpha itself matters little: whatever it is, the variance of a bin is its expected signal plus
    K − Y, which no fluctuation of ON can change.
    """
    of_background = variance - excess
    if (of_background < -_COARSE_ROUNDING * variance).any():
        return None
    telling = (variance > 0) & (variance < _FEW_EVENTS) & (of_background < _LITTLE_BACKGROUND)
    # K / Y is at least the weight of an ON event, and reaches it where there is no OFF event.
    if not telling.any() or not (variance < _HEAVIEST_EVENT * excess).any():
        return None
    on = excess[telling] + of_background[telling].clip(0) / (1 + _TRIAL_ALPHAS[:, None])
    misses = np.abs(on - on.round().clip(0))
    allowed = _NEARLY_WHOLE + _COARSE_ROUNDING * variance[telling] * (of_background[telling] > 0)
    fits = (misses <= allowed).all(axis=1)
    if not fits.any():
        return None
    best = (misses[fits] ** 2).sum(axis=1).argmin()
    return float(_TRIAL_ALPHAS[fits][best])


def has_no_off(excess: Array, variance: Array) -> bool:
    """Tell whether an excess is whole numbers that are their own variances, as OFF = 0 gives."""
    is_whole = np.abs(excess - excess.round()) <= _FLOAT32 * excess
    return bool((is_whole & (np.abs(variance - excess) <= _PRECISIONS[-1] * excess)).all())


def counts_of_excess(excess: Array, variance: Array, alpha: float) -> tuple[Array, Array, Array]:
    """Return ON, OFF and alpha in each bin. A bin's alpha is lowered if ON would be negative."""
    alphas = np.where(excess < 0, np.minimum(alpha, divide(variance, -excess)), alpha)
    alphas = np.where(alphas > 0, alphas, alpha)
    off = (variance - excess).clip(0) / (alphas * (1 + alphas))
    return _snapped((excess + alphas * off).clip(0)), _snapped(off), alphas


def _snapped(counts: Array) -> Array:
    """Round the counts that are whole but for rounding errors."""
    whole = counts.round()
    return np.where(np.abs(counts - whole) <= 10 * _FLOAT32 * (counts + 1), whole, counts)
