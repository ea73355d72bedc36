"""What unfolded points would be for any spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from magic_unfold.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Smearing:
    """The expectation of the flux points for any spectrum: baseline + kernel · photons.

    Attributes
    ----------
    fine_edges : ndarray
        The bins of the photons, GeV. The photons are per m² per s.
    kernel, baseline : ndarray
        As [point, fine bin] and [point]. They give dN/dE in TeV⁻¹ cm⁻² s⁻¹.
    noise : ndarray
        The covariance of the points about that expectation.
    shifts : mapping of ndarray
        How the kernel changes with one width of each nuisance of the area or the energy scale.
    of_shifts : ndarray or None
        Their share of `noise`. It is made of the measured points, and a chi² that is weighted with
        it prefers a low flux (Peelle's puzzle). So a fit applies `shifts` to its model instead.
    """

    fine_edges: Array
    kernel: Array
    baseline: Array
    noise: Array
    shifts: Mapping[str, Array] = field(default_factory=dict)
    of_shifts: Array | None = None

    def scaled(self, of_points: Array, of_photons: Array | float = 1.0) -> "Smearing":
        """Return that of points times a factor, for photons that have yet to get theirs."""
        both, factor = np.outer(of_points, of_points), of_points[:, None] * of_photons
        return Smearing(
            self.fine_edges,
            self.kernel * factor,
            self.baseline * of_points,
            self.noise * both,
            {name: shift * factor for name, shift in self.shifts.items()},
            None if self.of_shifts is None else self.of_shifts * both,
        )

    def only(self, used: Array) -> "Smearing":
        """Leave all other points without noise, which takes them out of a chi²."""
        kept = self.scaled(used.astype(float))
        return replace(self, noise=kept.noise, of_shifts=kept.of_shifts)
