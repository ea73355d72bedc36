"""−2 ln L of an expected signal: for Poisson ON and OFF counts, or for a Gaussian excess.

A statistic knows rows of counts and nothing else: no energies, no exposure, no spectrum.
"""

import copy
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from magic_unfold.core.arrays import Array

_TINY = 1e-100
_MOST_STEPS = 30
_NORM_TOLERANCE = 1e-2  # of a Newton step, whose square is then left as the error


class Match(NamedTuple):
    """How an expected signal matches the counts."""

    value: Any  # −2 ln L, zero for a perfect match
    score: Array  # the derivative of ln L by the signal
    variance: Array  # of each row's excess, without that of a background's norm which rows share
    background: Array | float = 0.0  # in each row's ON counts


class Statistic(Protocol):
    """Rows of data. The last axis of a signal runs over them."""

    excess: Array
    rough_variance: Array  # from the counts alone: for starting values, never for a result
    filled_rows: int

    def match(self, signal: Array) -> Match:
        """Compare a signal with the data."""

    def weigh(self, match: Match, columns: Array) -> Array:
        """Multiply `columns`, [row, any], by the inverse covariance of the excess."""

    def information(self, match: Match, columns: Array) -> Array:
        """Return the product of `columns` with those that are weighed."""


class OnOff:
    """WStat: Poisson counts, with each row's background profiled in closed form.

    For a signal s and a background b in the ON region, a row expects s + b ON counts and b / α
    OFF counts. With n for each count and μ for what it expects,

        −2 ln L = 2 Σ (μ − n + n ln(n / μ)).
    """

    _is_own: Array | bool = True  # of a row's background; the closed form gives zero for others

    def __init__(self, on: Array, off: Array, alpha: Array) -> None:
        self.on, self.off, self._ones = on, off, np.ones(len(on))
        counts = np.concatenate([on, off])
        self._saturated = float(counts @ np.log(counts + _TINY) - counts.sum())
        self.rough_variance = on + alpha**2 * off + 1
        self.filled_rows = int(np.count_nonzero(on + off))
        self._take(alpha)

    def _take(self, alpha: Array) -> None:
        """Prepare what depends on alpha but not on the signal."""
        self.alpha, self.excess = alpha, self.on - alpha * self.off
        self._own_alpha = alpha * self._is_own
        share = self._own_alpha / (1 + alpha)
        self._half_sum, self._product = share * (self.on + self.off) / 2, share * self.off

    def scaled(self, factor: Array) -> Self:
        """Return the statistic with each row's alpha multiplied by a factor."""
        changed = copy.copy(self)
        changed._take(self.alpha * factor)
        return changed

    def _background(self, signal: Array) -> Array:
        """Return the likeliest background in each row's ON counts.

        It is b = h + √(h² + q OFF s), with q = α / (1 + α) and h = (q (ON + OFF) − s) / 2.
        """
        half = self._half_sum - 0.5 * signal
        return half + np.sqrt(half * half + self._product * signal)

    def match(self, signal: Array) -> Match:
        """Compare a signal with the data.

        The score is ON / (s + b) − 1, and the variance of the excess is s + b + α b.
        """
        background = self._background(signal) + _TINY
        in_on, in_off = signal + background, background / self.alpha
        log_likelihood = np.log(in_on).dot(self.on) + np.log(in_off).dot(self.off)
        value = 2 * (self._saturated + (in_on + in_off).dot(self._ones) - log_likelihood)
        variance = in_on + background * self._own_alpha
        return Match(value, self.on / in_on - self._ones, variance, background)

    def residuals(self, match: Match, signal: Array) -> Array:
        """Return the signed root of each row's share of WStat: nearly a unit Gaussian."""
        counts = np.array([self.on, self.off])
        expected = np.array([signal + match.background, match.background / self.alpha]) + _TINY
        shares = 2 * (counts * np.log(counts / expected + _TINY) - counts + expected).sum(axis=0)
        return np.sign(self.excess - signal) * np.sqrt(np.maximum(shares, 0))

    def weigh(self, match: Match, columns: Array) -> Array:
        """Multiply `columns`, [row, any], by the inverse covariance of the excess."""
        return columns * (1 / match.variance)[..., None]

    def information(self, match: Match, columns: Array) -> Array:
        """Return the product of `columns` with those that are weighed."""
        return _square(columns * (match.variance**-0.5)[..., None])


class Pooled(OnOff):
    """WStat, but some rows share the norm of one background, of which each has a known `share`.

    `norm` numbers the shared norms, and is negative for a row that has its own. A norm B is the
    expected total of its rows' OFF counts, and only that total matters. Each row then has the
    background b = α × share × B in its ON counts.
    """

    def __init__(self, on: Array, off: Array, alpha: Array, norm: Array, share: Array) -> None:
        self._is_own = norm < 0
        shared = sorted(set(norm[norm >= 0].tolist()))
        self._members = (norm[:, None] == shared).astype(float)  # [row, norm]
        self._share = share * ~self._is_own
        self._off = off @ self._members + _TINY  # the total of each norm
        shared_out = self._members @ self._off * share
        self._on = on[:, None] * self._members  # each row's ON counts, in the column of its norm
        super().__init__(on, off * self._is_own + shared_out, alpha)

    def _take(self, alpha: Array) -> None:
        super()._take(alpha)
        self._per_norm = alpha * self._share  # ON background for each OFF count of the norm
        self._exposure = 1 + self._per_norm @ self._members  # ON and OFF events for each of those
        self._largest = (self._off + self.on @ self._members) / self._exposure  # with no signal
        self._first = np.where(self._off > _TINY, self._off, self._largest)
        self._at_first = self._spread(self._first)

    def _spread(self, norm: Array) -> Array:
        """Return the background that the norms put into each row's ON counts."""
        return norm.dot(self._members.T) * self._per_norm

    def _background(self, signal: Array) -> Array:
        """Return the likeliest background in each row's ON counts.

        With the fraction f = b / (s + b) of a row's ON counts, the likeliest norm solves

            OFF + Σ ON f = (1 + Σ α share) B.

        The left side is concave in B, so two or three Newton steps find it and cannot fail. They
        stand inside every evaluation, where the general minimiser would be too slow.
        """
        positive = signal + _TINY
        norm, background = self._first, self._at_first
        for step in range(_MOST_STEPS):
            fraction = background / (positive + background)
            squares = (fraction * fraction).dot(self._on)
            slope = self._exposure - (fraction.dot(self._on) - squares) / norm
            counts = self._off + squares
            last, norm = norm, counts / np.maximum(slope, counts / self._largest)
            background = self._spread(norm)
            if step and (abs(norm - last) / (norm + _NORM_TOLERANCE)).max() < _NORM_TOLERANCE:
                break
        return super()._background(signal) + background

    def _coupling(self, match: Match) -> Array:
        """Return U, [norm, row]. The rows' correlation takes Uᵀ U from the inverse covariance.

        The rows of one norm have the covariance diag(V) + B a aᵀ, where a = α × share. By Sherman
        and Morrison's formula, U = (a / V) √(B / (1 + B Σ a² / V)). Written so, it leaves positive
        information also where there is no event at all, and B is only a floor.
        """
        background, members = np.asarray(match.background), self._members
        ratio = self._per_norm / match.variance
        norm = background.dot(members) / (self._exposure - 1)
        damping = norm / (1 + norm * (self._per_norm * ratio).dot(members))
        return ratio[..., None, :] * members.T * np.sqrt(damping)[..., None]

    def weigh(self, match: Match, columns: Array) -> Array:
        """Multiply `columns`, [row, any], by the inverse covariance of the excess."""
        coupling = self._coupling(match)
        return super().weigh(match, columns) - coupling.mT @ (coupling @ columns)

    def information(self, match: Match, columns: Array) -> Array:
        """Return the product of `columns` with those that are weighed."""
        return super().information(match, columns) - _square(self._coupling(match) @ columns)


class Gaussian:
    """chi², for rows that are whitened: independent, and of unit variance."""

    def __init__(self, whitened: Array) -> None:
        self.excess, self.rough_variance = whitened, np.ones(len(whitened))
        self.filled_rows = len(whitened)

    def match(self, signal: Array) -> Match:
        """Compare a signal with the data."""
        residual = self.excess - signal
        return Match(np.vecdot(residual, residual), residual, self.rough_variance)

    def weigh(self, match: Match, columns: Array) -> Array:
        """Return `columns`, since the covariance is the unit matrix."""
        return columns

    def information(self, match: Match, columns: Array) -> Array:
        """Return the product of `columns` with themselves."""
        return _square(columns)


def _square(columns: Array) -> Array:
    return columns.mT @ columns
