"""The rank-one updates of the adaptive prior, against each candidate solved in full."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import multivariate_normal

from magic_unfold.unfolding.spline.smoothness import Knots, candidates, weigh_candidates


def test_the_candidates_are_weighted_by_their_evidence():
    knots, rng = Knots(-4, 10), np.random.default_rng(0)
    noise = np.diag(rng.uniform(0.05, 0.2, knots.count) ** 2)
    measured = 0.5 * np.exp(-((knots.positions / 0.1) ** 2)) + rng.normal(0, 0.1, knots.count)
    penalties, _, features, log_priors = candidates(knots)
    log_weights, means, covariances = [], [], []
    for penalty in penalties:
        for feature, log_prior in zip(features.T, log_priors, strict=True):
            prior = np.linalg.inv(penalty) + np.outer(feature, feature)
            log_weights.append(multivariate_normal(cov=prior + noise).logpdf(measured) + log_prior)
            gain = np.linalg.solve(prior + noise, prior).T
            means.append(gain @ measured)
            covariances.append(gain @ noise)
    weights = softmax(log_weights)

    information = np.linalg.inv(noise)
    penalty, scatter = weigh_candidates(information, information @ measured, knots)

    # The variances are near 0.01. Inverting a prior of condition 1e12 rounds their fifth digit.
    mean_covariance = np.average(covariances, axis=0, weights=weights)
    assert_allclose(np.linalg.inv(information + penalty), mean_covariance, atol=1e-6)
    assert_allclose(scatter, np.cov(np.array(means).T, aweights=weights, bias=True), atol=1e-6)
