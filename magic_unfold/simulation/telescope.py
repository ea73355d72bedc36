"""A MAGIC-like telescope, as formulas. Energies are GeV and zenith angles degrees."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.models.integrals import quadrature


def crab(energy: Array) -> Array:
    """Return dN/dE of the Crab Nebula as MAGIC measured it (Aleksić et al. 2015, JHEAp 5, 30)."""
    return 3.23e-11 * (energy / 1000) ** (-2.47 - 0.24 * np.log10(energy / 1000))


@dataclass(frozen=True)
class Telescope:
    """The response after all cuts."""

    threshold: float = 60.0  # GeV at the zenith: the peak of dN/dE for an E^-2.6 source
    plateau: float = 1e5  # m² at the zenith
    resolution: float = 0.15  # of ln E at high energies; 0.10 more below the threshold
    tail_share: float = 0.08
    tail_width: float = 2.5  # in units of the core's
    background: float = 1.0  # relative to a dark night of MAGIC
    # These two act through `acceptance`, in simulations that know azimuths and offsets.
    azimuth_loss: float = 0.35  # of the area when looking east; there is none to the west
    field_width: float = 0.8  # degrees; the standard deviation of the area about the centre

    def _scaled(self, energy: Any, zenith: Any) -> Array:
        """Return x = E cos(zenith)^2.3 / threshold: the energy over that zenith's threshold."""
        return np.asarray(energy * np.cos(np.radians(zenith)) ** 2.3 / self.threshold)

    def area(self, energy: Any, zenith: Any) -> Array:
        """Return the area in m²: plateau exp(−2.6/x) / cos(zenith), for the `_scaled` x."""
        rise = np.exp(-2.6 / self._scaled(energy, zenith))
        return self.plateau / np.cos(np.radians(zenith)) * rise

    def acceptance(self, azimuth: Any, offset: Any) -> Array:
        """Return the share of `area` that is left at an azimuth and an offset in the camera.

        It is (1 − azimuth_loss (1 + sin azimuth) / 2) exp(−offset² / (2 field_width²)).
        """
        by_azimuth = 1 - self.azimuth_loss * (1 + np.sin(np.radians(azimuth))) / 2
        return np.asarray(by_azimuth * np.exp(-((offset / self.field_width) ** 2) / 2))

    def _migration(self, energy: Any, zenith: Any) -> tuple[Array, Array]:
        """Return the mean of ln E_est and the width of its core, for the `_scaled` energy x.

        The mean is ln E + ln(1 + (0.6/x)²) / 2, so events near the threshold seem more energetic.
        The width is resolution + 0.1 / (1 + (x/3)²).
        """
        scaled = self._scaled(energy, zenith)
        mean = np.log(energy) + 0.5 * np.log1p((0.6 / scaled) ** 2)
        return mean, self.resolution + 0.10 / (1 + (scaled / 3) ** 2)

    def estimate(self, energy: Array, zenith: Array, rng: np.random.Generator) -> Array:
        """Draw estimated energies. Their logarithm is Gaussian, in the core or the tail."""
        mean, width = self._migration(energy, zenith)
        width = width * np.where(rng.random(len(energy)) < self.tail_share, self.tail_width, 1)
        return np.exp(rng.normal(mean, width))

    def response(self, est_edges: Array, true_edges: Array, zenith: float) -> Array:
        """Return area × migration in m², [estimated, true], averaged over each true bin.

        The average is weighted with E^−2.6.
        """
        from scipy.special import ndtr

        energies, weights = quadrature(true_edges)
        weights = weights * energies**-2.6
        mean, width = self._migration(energies, zenith)
        pull = (np.log(est_edges)[:, None, None] - mean) / width
        below = (1 - self.tail_share) * ndtr(pull) + self.tail_share * ndtr(pull / self.tail_width)
        cells = np.maximum(np.diff(below, axis=0), 0) * self.area(energies, zenith)
        return (cells * weights).sum(axis=2) / weights.sum(axis=1)

    def background_rate(self, est_edges: Array, zenith: float) -> Array:
        """Return the background events per second in one region, in narrow measured bins.

        Per unit of ln E they are (0.45 x^−2.6 + 0.006 x^−1.2) exp(−(0.7/x)³), for the `_scaled` x.
        """
        scaled = self._scaled(quadrature(est_edges)[0], zenith)
        per_log = (0.45 * scaled**-2.6 + 0.006 * scaled**-1.2) * np.exp(-((0.7 / scaled) ** 3))
        return self.background * per_log.mean(axis=1) * np.diff(np.log(est_edges))
