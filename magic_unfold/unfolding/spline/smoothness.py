"""A spline for the logarithm of a distribution, and Gaussian priors on its shape.

The abscissa is in decades from a pivot. Priors are stated per decade and in relative terms, so
they do not depend on the bins, the knots or the instrument.

The prior is either the fixed `LIGHT` one, or the data choose it (`adapt`). The candidates are then
three degrees of overall roughness, each alone or with one local feature: a bump or dip, a break,
or a cut-off, at any knot. Around a fit the likelihood is Gaussian, so each candidate's evidence
and posterior have closed forms, and a feature is a rank-one update.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.likelihood.likelihood import Likelihood
from magic_unfold.likelihood.shape import SmoothFit

KNOT_SPACING = 0.1  # decades
_LN10 = np.log(10)

# Wide enough to matter only where the data say nothing: the level, the power-law index, and the
# b of a log-parabola.
_LEVEL, _INDEX, _CURVATURE = 300.0, 2.0, 0.7


@dataclass(frozen=True)
class Knots:
    """Uniform knots, numbered from the pivot."""

    first: int
    count: int

    @property
    def positions(self) -> Array:
        """Where each coefficient's B-spline peaks, in decades."""
        return (self.first + np.arange(self.count)) * KNOT_SPACING


@dataclass(frozen=True)
class Roughness:
    """How far a distribution may stray from a log-parabola, at one sigma."""

    drift: float  # the random change of the power-law index over one decade
    feature: float  # the height of local features, in the logarithm
    width: float = 0.2  # their correlation length in decades


# The principle: a feature that changes the flux by a factor 1.4 over a fifth of a decade is
# ordinary, a one-sigma event. It costs about one unit of chi², so data that see it keep it.
LIGHT = Roughness(drift=1.0, feature=float(np.log(1.4)))


def spline_basis(x: Array) -> tuple[Array, Knots]:
    """Return the cubic B-splines [point, coefficient] at rising `x`, and their knots.

    They are written out, since importing scipy's would add 0.3 s to every command.
    """
    cell = np.floor(x / KNOT_SPACING).astype(int)
    u = x / KNOT_SPACING - cell
    knots = Knots(int(cell[0]) - 1, int(cell[-1] - cell[0]) + 4)
    v = 1 - u
    weights = np.array([v**3, 4 - 3 * u * u * (1 + v), 4 - 3 * v * v * (1 + u), u**3]) / 6
    basis = np.zeros((len(x), knots.count))
    basis[np.arange(len(x)), cell - cell[0] + np.arange(4)[:, None]] = weights
    return basis, knots


@lru_cache(maxsize=128)
def prior_covariance(knots: Knots, roughness: Roughness) -> Array:
    """Return the covariance of a log-parabola, plus a drifting index, plus Matérn features."""
    x = knots.positions
    parabola = np.array([_LEVEL + 0 * x, _INDEX * _LN10 * x, _CURVATURE * _LN10 * x**2])
    kinks = np.maximum((x[:, None] - x) * np.where(x >= 0, 1, -1), 0)
    distance = np.sqrt(3) * np.abs(x[:, None] - x) / roughness.width
    return (
        parabola.T @ parabola
        + (roughness.drift * _LN10) ** 2 * KNOT_SPACING * kinks @ kinks.T
        + roughness.feature**2 * (1 + distance) * np.exp(-distance)
        + 1e-6 * np.eye(len(x))
    )


@lru_cache(maxsize=128)
def penalty(knots: Knots, roughness: Roughness) -> Array:
    """Return P of the penalty cᵀ P c."""
    return np.linalg.inv(prior_covariance(knots, roughness))


_OVERALL = (Roughness(0.1, 0.0), Roughness(0.7, 0.0), LIGHT)
_NO_FEATURE = 0.2  # its prior probability
_BUMP_HEIGHT, _BUMP_WIDTHS = 0.5, (0.08, 0.16)  # in the logarithm; Gaussian sigmas in decades
_BREAK = 1.5  # change of index
_DEEPEST_CUT_OFF = 30.0
_ROUNDS = 2


class Regularised(NamedTuple):
    """The spline, fitted under some prior."""

    fit: SmoothFit
    # The light penalty's trace over this one's: as elsewhere, larger is weaker.
    strength: float
    # What not knowing the right candidate adds to the coefficients' covariance.
    choice_covariance: Array | None = None


@lru_cache(maxsize=16)
def _candidates(knots: Knots) -> tuple[Array, Array, Array, Array]:
    """Return the overall penalties, their log determinants, the features and their log priors."""
    penalties = np.array([penalty(knots, each) for each in _OVERALL])
    distance = knots.positions[:, None] - knots.positions
    features = np.hstack(
        [
            np.zeros((knots.count, 1)),
            *(_BUMP_HEIGHT * np.exp(-0.5 * (distance / width) ** 2) for width in _BUMP_WIDTHS),
            _BREAK * np.log(10) * np.abs(distance) / 2,
            np.minimum(10**distance, _DEEPEST_CUT_OFF),
        ]
    )
    prior = np.full(features.shape[1], (1 - _NO_FEATURE) / (features.shape[1] - 1))
    prior[0] = _NO_FEATURE
    return penalties, np.linalg.slogdet(penalties)[1], features, np.log(prior)


def _of_data(fit: SmoothFit) -> tuple[Array, Array]:
    """Return the information and the score of the coefficients, without their prior."""
    point = Likelihood(fit.source, fit.data.terms).at(fit.point.values)
    count, information = len(fit.source.parameters), point.information
    # Any nuisance parameters follow the coefficients to their best values.
    follow = np.linalg.solve(information[count:, count:], information[count:, :count]).T
    return (
        information[:count, :count] - follow @ information[count:, :count],
        point.score[:count] - follow @ point.score[count:],
    )


def _weigh(fit: SmoothFit, knots: Knots) -> tuple[Array, Array]:
    """Return the penalty that gives the candidates' weighted mean, and their scatter about it."""
    penalties, log_determinants, features, log_prior = _candidates(knots)
    information, score = _of_data(fit)
    target = score + information @ fit.point.values[: knots.count]
    posteriors = np.linalg.inv(information + penalties)
    means = posteriors @ target
    evidence = means @ target + log_determinants + np.linalg.slogdet(posteriors)[1]
    # [overall, knot, feature]: the part of a feature that the overall prior cannot take up.
    seen = information @ features
    left = features - posteriors @ seen
    precision = np.maximum(1 + (seen * left).sum(axis=1), 1)
    height = (target @ features - means @ seen) / precision
    log_weight = (evidence[:, None] + height**2 * precision - np.log(precision)) / 2 + log_prior
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    # The weighted mean of the posteriors is itself the posterior under one Gaussian prior.
    mean_posterior = np.tensordot(weight.sum(axis=1), posteriors, 1)
    mean_posterior += np.hstack(left * (weight / precision)[:, None, :]) @ np.hstack(left).T
    equivalent = np.linalg.inv(mean_posterior) - information
    each = np.hstack(means[:, :, None] + left * height[:, None, :])
    each -= (each @ weight.ravel())[:, None]
    return (equivalent + equivalent.T) / 2, (each * weight.ravel()) @ each.T


def adapt(fit: SmoothFit, knots: Knots) -> Regularised:
    """Refit under the evidence-weighted prior, starting from a `fit` under the light prior."""
    for _ in range(_ROUNDS):
        equivalent, scatter = _weigh(fit, knots)
        fit = fit.under(equivalent)
    strength = penalty(knots, LIGHT).trace() / equivalent.trace()
    return Regularised(fit, float(strength), scatter)
