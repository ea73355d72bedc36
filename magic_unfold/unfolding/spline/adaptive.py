"""Letting the data choose the smoothness, everywhere and locally.

The candidates are three degrees of overall roughness, each alone or with one local feature: a
bump or dip, a break, or a cut-off, at any knot. Around a fit the likelihood is Gaussian, so each
candidate's evidence and posterior have closed forms, and a feature is a rank-one update.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.likelihood.likelihood import Likelihood
from magic_unfold.likelihood.shape import SmoothFit
from magic_unfold.unfolding.spline.smoothness import LIGHT, Knots, Roughness, penalty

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
