"""Small statistical tools."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, divide, short

# The events from which a bin may stand alone: its counts fix its own background, and a Gaussian
# error means something. A rule that needs more or fewer says why, as a multiple of this.
WELL_FILLED = 10.0
_SINGULAR = 1e-8  # an eigenvalue below this share of the largest is rounding


class Measurement(NamedTuple):
    """A value and its one-sigma error, in one unit."""

    value: float
    error: float


class _Described(Measurement):
    """A measurement that says on screen what it is of."""

    _meaning: str

    def __repr__(self) -> str:
        return f"{Measurement(*self)!r}  # {self._meaning}"


def integral(
    value: float, error: float, power: int, ends: tuple[float, float], is_intrinsic: bool
) -> Measurement:
    """Return ∫ E^power dN/dE dE between two `ends` in GeV as a measurement that says what it is."""
    found = _Described(value, error)
    name, unit = ("energy flux", "TeV cm-2 s-1") if power else ("flux", "cm-2 s-1")
    state = "intrinsic" if is_intrinsic else "observed"
    found._meaning = f"the {state} {name} from {short(ends[0])} to {short(ends[1])} GeV, in {unit}"
    return found


def chi2_probability(chi2: float, ndf: float) -> float:
    """Return the chance of a larger chi². With no freedom left, only a perfect match passes."""
    from scipy.special import chdtrc

    if ndf < 1e-6:
        return float(chi2 < 1e-4)
    return float(chdtrc(ndf, max(chi2, 0.0)))


def add_counts(into: Array, on: Array, off: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """Add ON and OFF counts up. Return ON, OFF and alpha of the sums.

    `into` gives the number of the sum that each count joins. Where the alphas differ, OFF becomes
    the equivalent count that gives the background both its value and, nearly, its variance:

        alpha = (Σ α² OFF + ᾱ²) / (Σ α OFF + ᾱ)        OFF = Σ α OFF / alpha

    The terms in the mean ᾱ are one more event, which decides for a sum that has none.
    """
    mean = np.bincount(into, alpha) / np.bincount(into)
    background = np.bincount(into, alpha * off)
    variance = np.bincount(into, alpha**2 * off)
    common = (variance + mean**2) / (background + mean)
    return np.bincount(into, on), background / common, common


def li_ma(on: float, off: float, alpha: float) -> float:
    """Return the significance of equation 17 of Li and Ma (1983), negative for a deficit.

    Its square is 2 Σ n ln(n/μ) over ON and OFF. Without a source they expect μ = α N / (1 + α) and
    μ = N / (1 + α), where N = ON + OFF.
    """
    expected = (alpha * (on + off) / (1 + alpha), (on + off) / (1 + alpha))
    half = sum(n * math.log(n / mean) for n, mean in zip((on, off), expected, strict=True) if n)
    return math.copysign(math.sqrt(max(2 * half, 0)), on - alpha * off)


def deviations(covariance: Array) -> Array:
    """Return the standard deviations."""
    return np.sqrt(np.maximum(covariance.diagonal(), 0))


def total_shifts(shifts: Iterable[Array]) -> tuple[Array, Array]:
    """Add independent systematics in quadrature, each as [shift down and up, value].

    Returns the sizes of the errors below and above the values. Either shift may move a value
    either way, and on each side the larger one counts.
    """
    changes = np.array(list(shifts))
    below, above = changes.min(axis=1).clip(max=0), changes.max(axis=1).clip(min=0)
    return np.linalg.norm(below, axis=0), np.linalg.norm(above, axis=0)


def correlation(covariance: Array) -> Array:
    """Return the correlation matrix C_ij / (σ_i σ_j); zero for a quantity without variance."""
    sigma = deviations(covariance)
    return divide(divide(covariance, sigma), sigma[:, None])


def whitening(covariance: Array) -> Array:
    """Return W, [rank, n], with W C Wᵀ = 1, dropping directions in which C is singular.

    That is judged on the correlation matrix V Λ Vᵀ, since fluxes span many decades. So
    W = Λ^(−1/2) Vᵀ diag(1/σ).
    """
    values, vectors = np.linalg.eigh(correlation(covariance))
    kept = values > _SINGULAR * max(values[-1], 0)
    return divide((vectors[:, kept] / np.sqrt(values[kept])).T, deviations(covariance))
