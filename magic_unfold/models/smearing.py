"""What unfolded points would be for any spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from magic_unfold.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Shift:
    """An uncertain area or energy scale: its relative width, and the kernel's share that has it."""

    width: float
    kernel: Array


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
    shifts : mapping of Shift
        By the name of the nuisance, such as ``area`` or ``energy_scale[HESS]``.
    of_shifts : ndarray or None
        Their share of `noise`. It is made of the measured points, and a chi² that is weighted with
        it prefers a low flux (Peelle's puzzle). So a fit has these nuisances as parameters.
    attenuation : ndarray or None
        The factor in the kernels that absorbs the photons, if they are the intrinsic ones.
    """

    fine_edges: Array
    kernel: Array
    baseline: Array
    noise: Array
    shifts: Mapping[str, Shift] = field(default_factory=dict)
    of_shifts: Array | None = None
    attenuation: Array | None = None

    def scaled(self, of_points: Array, attenuation: Array | None = None) -> "Smearing":
        """Return the smearing of points that are each multiplied by a factor, `of_points`.

        With an `attenuation` in the fine bins, the new kernel takes photons before absorption.
        """
        both = np.outer(of_points, of_points)
        factor = of_points[:, None] * (1 if attenuation is None else attenuation)
        return Smearing(
            self.fine_edges,
            self.kernel * factor,
            self.baseline * of_points,
            self.noise * both,
            {name: Shift(x.width, x.kernel * factor) for name, x in self.shifts.items()},
            None if self.of_shifts is None else self.of_shifts * both,
            attenuation,
        )

    def only(self, used: Array) -> "Smearing":
        """Leave all other points without noise, which takes them out of a chi²."""
        kept = self.scaled(used.astype(float))
        return replace(self, noise=kept.noise, of_shifts=kept.of_shifts)
