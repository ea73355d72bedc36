"""The share of a point source's gamma rays within a radius, for the three kinds of PSF."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, divide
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
_USUAL_INTEGRAL = 0.9  # a few events are reconstructed far away, beyond any smooth tail
_RADII = np.geomspace(0.005, 2, 120)  # degrees; searched for the radius that holds some share

# The share that a table would gain if its radius grew by a factor e at the slope of its end. That
# of H.E.S.S. is under 0.1. A Gaussian has 0.2 where 3% of it are still to come.
_STEEPEST_END = 0.2
_END_OF_TABLE = 0.8  # of its radius; the slope is taken from there on, to average the MC's noise


@dataclass(frozen=True, eq=False)
class _Shares:
    """A PSF's table at some offsets.

    Attributes
    ----------
    has_mc : ndarray of bool
        [true energy, offset, 1].
    within : callable
        From radii in degrees to the share within them, as [true energy, offset, radius]. It is zero
        for entries without MC.
    reach : float
        The radius in degrees at which the table ends.
    """

    has_mc: Array
    within: Callable[[Array], Array]
    reach: float = math.inf


@dataclass(frozen=True, eq=False)
class PSF:
    """A PSF at one offset, over the true energies in GeV at which it is filled.

    Beyond the radius `reach`, in degrees, it is extrapolated.
    """

    energies: Array
    span: tuple[float, float]
    reach: float
    _within: Callable[[Array], Array]  # radii to [true energy, radius]

    def containment(self, radii: Array, energies: Array) -> Array:
        """Return the share [true energy, radius] for energies in GeV and radii in degrees."""
        below, above, weight = grids.neighbours(np.log(self.energies), np.log(energies))
        shares = self._within(radii)
        return shares[below] + (shares[above] - shares[below]) * weight[:, None]

    def radius(self, share: float, energy: float) -> float:
        """Return the radius in degrees that holds `share` at a true energy in GeV."""
        for radii in (_RADII[self.reach >= _RADII], _RADII):  # the tail is seldom needed
            if len(radii):
                (curve,) = self.containment(radii, np.array([energy]))
                if curve[-1] >= share:
                    return float(np.interp(share, curve, radii))
        raise UnfoldError(f"the PSF holds less than {share:.0%} at any radius. Give theta2.")

    def doubts(self, cut: float, energies: Array, events: Array) -> list[str]:
        """Warn if the share within a `cut` in degrees rests on a tail that the table lacks.

        The shares are averaged over a source with these `events` at true `energies` in GeV.
        """
        if self.reach == math.inf or not events.any():
            return []
        radii = np.array([_END_OF_TABLE * self.reach, self.reach])
        before, held = events @ self.containment(radii, energies) / events.sum()
        slope = (held - before) / -math.log(_END_OF_TABLE)
        ends = f"The PSF's table ends at {self.reach:.3g} degrees"
        if held > 1 - grids.LITTLE_LOST:
            warning = (
                f"{ends}, where it is still dense, yet holds all events. If it was scaled to 1 "
                "without its tail, the flux is too low: get a table that reaches further."
            )
            return [warning] if slope > _STEEPEST_END else []
        if cut > self.reach * (1 + RANGE_TOLERANCE):
            return [
                f"{ends} and lacks {1 - held:.0%} of the events. The cut lies beyond it, so the "
                "tail was extrapolated, and the flux may be off by a part of that share. A theta2 "
                f"below {self.reach**2:.3g} needs no tail."
            ]
        if held < _USUAL_INTEGRAL and slope < (1 - held) / 2:
            return [
                f"{ends} and lacks {1 - held:.0%} of the events, more than its tail suggests. If "
                "it is only badly normalised, the flux is too high: check the response."
            ]
        return []


def read_psf(table: FitsTable, offset: float) -> PSF:
    """Read PSF_TABLE, PSF_3GAUSS or PSF_KING for a source `offset` degrees from the pointing."""
    energy, theta = grids.read_axis(table, "ENERG"), grids.read_axis(table, "THETA")
    entries, weights = grids.around_offsets(theta, np.array([offset]), table)
    read = _table if "RPSF" in table.columns else _gauss if "SIGMA_1" in table.columns else _king
    shares = read(table, [energy, theta], entries)
    filled = shares.has_mc[:, :, 0] @ weights > 0
    grids.require_filled(filled, table)
    return PSF(
        energy.centres[filled],
        energy.span(filled),
        shares.reach,
        lambda radii: grids.blend(shares.within(radii), weights)[filled],
    )


def _table(table: FitsTable, axes: list[grids.GridAxis], entries: Array) -> _Shares:
    """Sum a density per solid angle over rings, and interpolate that in radius squared.

    Beyond the table's last radius, `_king_tail` goes on.
    """
    rad = grids.read_axis(table, "RAD")
    unit = (_PER_SOLID_ANGLE, "sr-1")
    density = grids.read_array(table, "RPSF", [*axes, rad], unit, entries, missing=np.nan)
    squares = rad.edges.clip(0) ** 2
    squares[0] = 0
    rings = math.pi * np.diff(squares)
    density = grids.not_negative(grids.whole_distributions(density, rings), table)
    cumulative = (density * rings).cumsum(axis=2)
    integrals = cumulative[:, :, -1:]
    typical = grids.typical(integrals)
    if not _POSSIBLE_INTEGRAL[0] <= typical <= _POSSIBLE_INTEGRAL[1]:
        raise UnfoldError(
            f"{table.name} integrates to {typical:.3g} rather than 1. Check the unit of RPSF."
        )
    cumulative = np.concatenate([0 * integrals, cumulative / np.maximum(integrals, 1)], axis=2)
    curves = np.arange(integrals.size).reshape(integrals.shape)
    filled_rings = np.flatnonzero(density.any(axis=(0, 1)))  # zeros may only pad the table
    reach = float(rad.edges[filled_rings[-1] + 1 if len(filled_rings) else -1])

    def within(radii: Array) -> Array:
        shares = monotone_cubic(squares, cumulative, radii**2, curves)
        if radii.max() <= reach:
            return shares
        before = monotone_cubic(squares, cumulative, np.array([_END_OF_TABLE * reach]) ** 2, curves)
        tail = _king_tail(before, cumulative[:, :, -1:], radii / reach)
        return np.where(radii > reach, tail, shares)

    return _Shares(integrals > 0, within, reach)


def _king_tail(before: Array, held: Array, radii: Array) -> Array:
    """Return the share within `radii`, in units of the radius within which a table has `held`.

    It is that of a King function, C(r) = 1 − (1 + x r²)^(−b), which also holds `before` within
    q = _END_OF_TABLE. With L = −ln(1 − C), x solves L(q) / L(1) = ln(1 + x q²) / ln(1 + x).
    """
    depth_before, depth = (-np.log1p(-np.minimum(share, 1 - 1e-12)) for share in (before, held))
    trials = np.geomspace(1e-3, 1e30, 300)  # from a Gaussian to no tail at all
    ratios = np.log1p(trials * _END_OF_TABLE**2) / np.log1p(trials)
    x = np.interp(divide(depth_before, depth), ratios, trials)
    return np.asarray(-np.expm1(-depth * np.log1p(x * radii**2) / np.log1p(x)))


def _parameter(table: FitsTable, axes: list[grids.GridAxis], entries: Array, name: str) -> Array:
    """Read a parameter as [true energy, offset, 1], with NaN where it is missing."""
    unit = _DEGREES if name.startswith("SIGMA") else None
    return grids.read_array(table, name, axes, unit, entries, missing=np.nan)[:, :, None]


def _gauss(table: FitsTable, axes: list[grids.GridAxis], entries: Array) -> _Shares:
    """Add three Gaussians, each holding a share in proportion to its height × sigma².

    Each has 1 − exp(−r² / (2 sigma²)) of its share within r. The sum is normalised to 1 and SCALE
    only marks the filled entries, since programs differ in its unit and its factors of 2 and pi.
    """
    read = partial(_parameter, table, axes, entries)
    variances = np.array([read(f"SIGMA_{n}") for n in (1, 2, 3)]) ** 2
    scale = read("SCALE")
    heights = np.array([np.ones(scale.shape), read("AMPL_2"), read("AMPL_3")])
    # A Gaussian that is not in use has 0 or NaN for both. With only one of them, it is unknown.
    is_unknown = (np.isnan(variances) & (heights > 0)) | (np.isnan(heights) & (variances > 0))
    filled = (scale > 0) & ~is_unknown.any(axis=0)
    variances = np.nan_to_num(variances)
    parts = filled * np.nan_to_num(heights) * variances
    parts = divide(parts, parts.sum(axis=0))

    def within(radii: Array) -> Array:
        return (parts * -np.expm1(-divide(radii**2, 2 * variances))).sum(axis=0)

    return _Shares(parts.sum(axis=0) > 0, within)


def _king(table: FitsTable, axes: list[grids.GridAxis], entries: Array) -> _Shares:
    """Integrate the King function: 1 − (1 + r² / (2 gamma sigma²))^(1 − gamma)."""
    gamma, sigma = (
        np.nan_to_num(_parameter(table, axes, entries, name)) for name in ("GAMMA", "SIGMA")
    )
    gamma = np.maximum(gamma, 1)  # at or below 1 it has no integral, and counts as empty
    has_mc = (gamma > 1) & (sigma != 0)

    def within(radii: Array) -> Array:
        return 1 - (1 + divide(radii**2, 2 * gamma * sigma**2)) ** (1 - gamma)

    return _Shares(has_mc, within)
