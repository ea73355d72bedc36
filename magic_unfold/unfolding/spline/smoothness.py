"""A spline for the logarithm of a distribution, and Gaussian priors on its shape.

The abscissa is in decades from a pivot. Priors are stated per decade and in relative terms, so
they do not depend on the bins, the knots or the instrument.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from magic_unfold.core.arrays import Array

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
