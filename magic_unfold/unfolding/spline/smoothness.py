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

# Wide enough to matter only where the data say nothing: the widths of the logarithm of the
# normalisation, of the power-law index, and of the b of a log-parabola.
_LOG_NORM, _INDEX, _CURVATURE = 300.0, 2.0, 0.7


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

    At the share u of the way from one knot to the next, and with v = 1 − u, the four that are not
    zero are (v³, 4 − 3u²(1 + v), 4 − 3v²(1 + u), u³) / 6. They are written out, since importing
    scipy's would add 0.3 s to every command.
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
    """Return the prior covariance of the coefficients, which are logarithms of flux at the knots.

    It is the sum of three independent parts, with x in decades:

    - A log-parabola, n + ln 10 (a x + b x²), with wide Gaussians on n, a and b.
    - A power-law index that walks at random away from the pivot. At each knot it kinks, with a
      variance of drift² × the spacing.
    - Local features with Matérn's covariance, feature² (1 + d) e^(−d), where d = √3 |x − x′| /
    width.
    """
    x = knots.positions
    parabola = np.array([_LOG_NORM + 0 * x, _INDEX * _LN10 * x, _CURVATURE * _LN10 * x**2])
    outwards = np.where(x >= 0, 1, -1)
    kinks = np.maximum((x[:, None] - x) * outwards, 0)  # [knot, place of the kink]
    distance = np.sqrt(3) * np.abs(x[:, None] - x) / roughness.width
    return (
        parabola.T @ parabola
        + (roughness.drift * _LN10) ** 2 * KNOT_SPACING * kinks @ kinks.T
        + roughness.feature**2 * (1 + distance) * np.exp(-distance)
        + 1e-6 * np.eye(len(x))
    )


@lru_cache(maxsize=128)
def penalty(knots: Knots, roughness: Roughness) -> Array:
    """Return P, the inverse of the `prior_covariance`. The prior adds cᵀ P c to −2 ln L."""
    return np.linalg.inv(prior_covariance(knots, roughness))


_OVERALL = (Roughness(0.1, 0.0), Roughness(0.7, 0.0), LIGHT)
_NO_FEATURE = 0.2  # its prior probability
_BUMP_HEIGHT, _BUMP_WIDTHS = 0.5, (0.08, 0.16)  # in the logarithm; Gaussian sigmas in decades
_BREAK = 1.5  # change of index
_DEEPEST_CUT_OFF = 30.0  # in the logarithm
_ROUNDS = 2  # of weighing the candidates around a fit, and fitting again


class Regularised(NamedTuple):
    """The spline, fitted under some prior."""

    fit: SmoothFit
    # The light penalty's trace over this one's: as elsewhere, larger is weaker.
    strength: float
    # What not knowing the right candidate adds to the coefficients' covariance.
    choice_covariance: Array | None = None


@lru_cache(maxsize=16)
def candidates(knots: Knots) -> tuple[Array, Array, Array, Array]:
    """Return the overall penalties, their log determinants, the features and their log priors.

    A feature is a column f [knot] that is added to the logarithm of the flux, times a height with a
    unit Gaussian prior. The first is zero. The others lie at each knot in turn, at a distance of d
    decades: Gaussian bumps of two widths, a break ∝ |d|, and a cut-off 10^d = E/E_cut.
    """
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
    """Return the information I and the score s of the coefficients c, without their prior.

    Any nuisance parameters n are profiled: I = I_cc − I_cn I_nn⁻¹ I_nc and s = s_c − I_cn I_nn⁻¹
    s_n.
    """
    point = Likelihood(fit.source, fit.data.terms).at(fit.point.values)
    count, information = len(fit.source.parameters), point.information
    # Any nuisance parameters follow the coefficients to their best values.
    follow = np.linalg.solve(information[count:, count:], information[count:, :count]).T
    return (
        information[:count, :count] - follow @ information[count:, :count],
        point.score[:count] - follow @ point.score[count:],
    )


def weigh_candidates(information: Array, target: Array, knots: Knots) -> tuple[Array, Array]:
    """Return the one penalty that stands for all candidates, and the scatter of their means.

    Of the coefficients c, the data say ln L = tᵀ c − cᵀ I c / 2, with the `target` t. Under an
    overall penalty P the posterior has the covariance Σ = (I + P)⁻¹ and the mean m = Σ t, and the
    evidence Z is given by 2 ln Z = mᵀ t + ln |P| + ln |Σ|.

    Of a feature f, the part l = f − Σ I f is left that the overall prior cannot take up. Its height
    has the precision q = 1 + fᵀ I l and the mean h = (tᵀ f − mᵀ I f) / q. It adds h l to m, l lᵀ /
    q to Σ, and h² q − ln q to 2 ln Z.

    The candidates are weighted by Z times their prior. The penalty is (mean of their Σ)⁻¹ − I.
    """
    penalties, log_determinants, features, log_prior = candidates(knots)
    posteriors = np.linalg.inv(information + penalties)
    means = posteriors @ target
    evidence = means @ target + log_determinants + np.linalg.slogdet(posteriors)[1]
    seen = information @ features
    left = features - posteriors @ seen  # [overall, knot, feature]
    precision = np.maximum(1 + (seen * left).sum(axis=1), 1)
    height = (target @ features - means @ seen) / precision
    log_weight = (evidence[:, None] + height**2 * precision - np.log(precision)) / 2 + log_prior
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    # The weighted mean of the posteriors is itself the posterior under one Gaussian prior.
    mean_posterior = np.tensordot(weight.sum(axis=1), posteriors, 1)
    mean_posterior += np.hstack(left * (weight / precision)[:, None, :]) @ np.hstack(left).T
    equivalent = np.linalg.inv(mean_posterior) - information
    all_means = np.hstack(means[:, :, None] + left * height[:, None, :])  # [knot, candidate]
    offsets = all_means - (all_means @ weight.ravel())[:, None]
    scatter = (offsets * weight.ravel()) @ offsets.T
    return (equivalent + equivalent.T) / 2, scatter


def adapt(fit: SmoothFit, knots: Knots) -> Regularised:
    """Refit under the evidence-weighted prior, starting from a `fit` under the light prior."""
    for _ in range(_ROUNDS):
        information, score = _of_data(fit)
        target = score + information @ fit.point.values[: knots.count]
        equivalent, scatter = weigh_candidates(information, target, knots)
        fit = fit.under(equivalent)
    strength = penalty(knots, LIGHT).trace() / equivalent.trace()
    return Regularised(fit, float(strength), scatter)
