"""The share of a point source's gamma rays within a radius, for the three kinds of PSF."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.readers.dl3.response import grids
from magic_unfold.readers.dl3.response.cubic import monotone_cubic

# The column that marks each kind. Of several PSFs in one file, the first kind here is used.
KINDS = ("RPSF", "SIGMA_1", "GAMMA")
_DEG2_PER_SR = (180 / math.pi) ** 2
_PER_SOLID_ANGLE = {"deg-2": 1.0} | dict.fromkeys(("sr-1", "sr^-1", "1/sr"), 1 / _DEG2_PER_SR)
_DEGREES = (units.ANGLE, "deg")
# A table may stop short of the tails, or sample the peak coarsely. Beyond this its unit is wrong.
_POSSIBLE_INTEGRAL = (0.5, 1.25)
_RADII = np.geomspace(0.005, 2, 120)  # degrees; searched for the radius that holds some share

# Which entries [true energy, offset, 1] have MC, and the function from radii in degrees to the
# share within them, as [true energy, offset, radius], which is zero for the others.
_Shares = tuple[Array, Callable[[Array], Array]]


@dataclass(frozen=True, eq=False)
class PSF:
    """A PSF at one offset, over the true energies in GeV at which it is filled."""

    energies: Array
    span: tuple[float, float]
    _within: Callable[[Array], Array]  # radii to [true energy, radius]

    def containment(self, radii: Array, energies: Array) -> Array:
        """Return the share [true energy, radius] for energies in GeV and radii in degrees."""
        below, above, weight = grids.neighbours(np.log(self.energies), np.log(energies))
        shares = self._within(radii)
        return shares[below] + (shares[above] - shares[below]) * weight[:, None]

    def radius(self, share: float, energy: float) -> float:
        """Return the radius in degrees that holds `share` at a true energy in GeV."""
        (curve,) = self.containment(_RADII, np.array([energy]))
        if curve[-1] < share:
            raise UnfoldError(f"the PSF holds less than {share:.0%} at any radius. Give theta2.")
        return float(np.interp(share, curve, _RADII))


def read_psf(table: FitsTable, offset: float) -> PSF:
    """Read PSF_TABLE, PSF_3GAUSS or PSF_KING for a source `offset` degrees from the pointing."""
    energy, theta = grids.read_axis(table, "ENERG"), grids.read_axis(table, "THETA")
    entries, weights = grids.around_offsets(theta, np.array([offset]), table)
    read = _table if "RPSF" in table.columns else _gauss if "SIGMA_1" in table.columns else _king
    has_mc, shares = read(table, [energy, theta], entries)
    filled = has_mc[:, :, 0] @ weights > 0
    grids.require_filled(filled, table)
    return PSF(
        energy.centres[filled],
        energy.span(filled),
        lambda radii: grids.blend(shares(radii), weights)[filled],
    )


def _table(table: FitsTable, axes: list[grids.GridAxis], entries: Array) -> _Shares:
    """Sum a density per solid angle over rings, and interpolate that in radius squared."""
    rad = grids.read_axis(table, "RAD")
    density = grids.read_array(table, "RPSF", [*axes, rad], (_PER_SOLID_ANGLE, "sr-1"), entries)
    squares = rad.edges.clip(0) ** 2
    squares[0] = 0
    cumulative = (grids.not_negative(density, table) * math.pi * np.diff(squares)).cumsum(axis=2)
    integrals = cumulative[:, :, -1:]
    typical = grids.typical(integrals)
    if not _POSSIBLE_INTEGRAL[0] <= typical <= _POSSIBLE_INTEGRAL[1]:
        raise UnfoldError(
            f"{table.name} integrates to {typical:.3g} rather than 1. Check the unit of RPSF."
        )
    cumulative = np.concatenate([0 * integrals, cumulative / np.maximum(integrals, 1)], axis=2)
    curves = np.arange(integrals.size).reshape(integrals.shape)
    return integrals > 0, lambda radii: monotone_cubic(squares, cumulative, radii**2, curves)


def _parameter(table: FitsTable, axes: list[grids.GridAxis], entries: Array, name: str) -> Array:
    unit = _DEGREES if name.startswith("SIGMA") else None
    return grids.read_array(table, name, axes, unit, entries)[:, :, None]


def _gauss(table: FitsTable, axes: list[grids.GridAxis], entries: Array) -> _Shares:
    """Add three Gaussians, each holding a share in proportion to its height × sigma².

    The sum is normalised to 1 and SCALE only marks the filled entries, since programs differ in
    its unit and its factors of 2 and pi.
    """
    read = partial(_parameter, table, axes, entries)
    variances = np.array([read(f"SIGMA_{n}") for n in (1, 2, 3)]) ** 2
    filled = read("SCALE") > 0
    parts = np.array([filled, filled * read("AMPL_2"), filled * read("AMPL_3")]) * variances
    parts = divide(parts, parts.sum(axis=0))

    def within(radii: Array) -> Array:
        return (parts * -np.expm1(-divide(radii**2, 2 * variances))).sum(axis=0)

    return parts.sum(axis=0) > 0, within


def _king(table: FitsTable, axes: list[grids.GridAxis], entries: Array) -> _Shares:
    """Integrate the King function: 1 − (1 + r² / (2 gamma sigma²))^(1 − gamma)."""
    gamma, sigma = (_parameter(table, axes, entries, name) for name in ("GAMMA", "SIGMA"))
    gamma = np.maximum(gamma, 1)  # at or below 1 it has no integral, and counts as empty
    has_mc = (gamma > 1) & (sigma != 0)
    return has_mc, lambda radii: 1 - (1 + divide(radii**2, 2 * gamma * sigma**2)) ** (1 - gamma)
