"""Y = M S problems with a known S, and the paper's formulas written out plainly."""

import numpy as np
from scipy.special import ndtr


def smearing(measured, true, width):
    """Return a Gaussian M with unit columns, for equal bins over one range."""
    centres = (np.arange(true) + 0.5) / true
    m = np.diff(ndtr((np.linspace(0, 1, measured + 1)[:, None] - centres) / width), axis=0)
    return m / m.sum(axis=0)


def gaussian_problem(measured=14, true=10, width=0.06, seed=None, correlation=0.0):
    """Return Y, K, M and S. Without a seed, Y has no noise."""
    x = (np.arange(true) + 0.5) / true
    s, m = 4000 * np.exp(-(((x - 0.3) / 0.4) ** 2)), smearing(measured, true, width)
    sigma = np.sqrt(m @ s + 200)
    k = np.outer(sigma, sigma) * correlation ** np.abs(
        np.subtract.outer(*[np.arange(measured)] * 2)
    )
    y = m @ s if seed is None else np.random.default_rng(seed).multivariate_normal(m @ s, k)
    return y, k, m, s


def image_problem(side=5, seed=None):
    """Return a 2-D problem with variances; M is [measured x, measured y, true x, true y]."""
    measured = side + max(side // 5, 1)
    m = np.einsum(
        "ik,jl->ijkl", smearing(measured, side, 0.5 / side), smearing(measured, side, 0.6 / side)
    )
    x, y = np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij")
    s = 3000 * np.exp(-2 * x - (y - 0.4) ** 2)
    expected = np.tensordot(m, s)
    noise = 0 if seed is None else np.random.default_rng(seed).normal(0, np.sqrt(expected))
    return expected + noise, expected, m, s


def eq13(s):
    return sum(
        (2 * ((s[j + 1] - s[j]) / (s[j + 1] + s[j]) - (s[j] - s[j - 1]) / (s[j] + s[j - 1]))) ** 2
        for j in range(1, len(s) - 1)
    )


def cross_entropy(s, prior):
    p = s / s.sum()
    return (p * np.log(p / (prior / prior.sum()))).sum()


def tikhonov_cost(y, k, m, weight):
    """Return chi0² + (2/w) Reg as a user would write it with numpy."""
    inverse = np.linalg.inv(k)

    def cost(s):
        residual, second = y - m @ s, 2 * np.diff(np.diff(s) / (s[1:] + s[:-1]))
        return residual @ inverse @ residual + 2 / weight * (second @ second)

    return cost
