"""The angular cut: a point-like response's own, the user's, or one chosen from the PSF."""

import math
from dataclasses import dataclass

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, centres
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.readers.dl3.response import grids
from magic_unfold.readers.dl3.response.psf import PSF

DEFAULT_CONTAINMENT = 0.68  # of the PSF at CONTAINMENT_ENERGY; near the best for a faint source
CONTAINMENT_ENERGY = 1000.0  # GeV
_SAME_RADIUS = 2e-3  # relative; covers a theta2 typed with three digits


@dataclass(frozen=True, eq=False)
class Cut:
    """The radius of the regions in degrees, in bins of estimated energy with edges in GeV."""

    edges: Array
    radii: Array
    chosen_by: str  # file, card, psf or radius

    @classmethod
    def fixed(cls, radius: float, chosen_by: str) -> "Cut":
        """Return one radius for all energies."""
        return cls(np.array([0, math.inf]), np.array([radius]), chosen_by)

    def at(self, energies: Array) -> Array:
        """Return the radius for events of these energies."""
        return self.radii[np.searchsorted(self.edges[1:-1], energies, side="right")]

    def range_in(self, est_edges: Array) -> tuple[Array, Array]:
        """Return the smallest and largest radius in each measured bin; 0 where it has none."""
        # Beyond its own bins the cut has a radius of 0.
        edges = np.concatenate([[-1], self.edges, [math.inf]])
        radii = np.concatenate([[0], self.radii, [0]])
        # The measured bins shrink a little, so that a rounded edge does not reach the next radius.
        middles = centres(est_edges)
        low = np.minimum(est_edges[:-1] * (1 + RANGE_TOLERANCE), middles)[:, None]
        high = np.maximum(est_edges[1:] * (1 - RANGE_TOLERANCE), middles)[:, None]
        overlaps = (edges[1:] > low) & (edges[:-1] <= high)  # [measured bin, bin of the cut]
        smallest = np.where(overlaps, radii, math.inf).min(axis=1)
        largest = (overlaps * radii).max(axis=1)
        return smallest, largest


def chosen_cut(psf: PSF, threshold: float, theta2: float | None) -> Cut:
    """Return the user's `theta2` in deg², or else the default for a run's `threshold` in GeV."""
    if theta2 is not None:
        return Cut.fixed(math.sqrt(theta2), "card")
    radius = psf.radius(DEFAULT_CONTAINMENT, max(CONTAINMENT_ENERGY, threshold))
    # Two digits of theta2, so that the value that is printed repeats the analysis.
    rounded_theta2 = float(f"{radius**2:.2g}")
    return Cut.fixed(math.sqrt(rounded_theta2), "psf")


def own_cut(
    table: FitsTable | None, aeff: FitsTable, edisp: FitsTable, offset: float, theta2: float | None
) -> Cut:
    """Return a point-like response's cut: a RAD_MAX `table`, a keyword, or a constant column.

    Of a table, the bin that holds the source's `offset` in degrees is taken as it is: the response
    was made with that cut, and not with an interpolated one. The user's `theta2` in deg² serves
    only if the response states no cut.
    """
    if table is not None:
        energy, theta = grids.read_axis(table, "ENERG"), grids.read_axis(table, "THETA")
        grids.require_offsets(theta, np.array([offset]), table)
        radii = grids.read_array(table, "RAD_MAX", [energy, theta], (units.ANGLE, "deg"))
        offset_bin = np.searchsorted(theta.edges[1:-1], offset)
        return Cut(energy.edges, radii[:, offset_bin].clip(0), "file")
    if "RAD_MAX" in aeff.columns:
        radii = aeff.converted("RAD_MAX", units.ANGLE, "deg")
        if not np.allclose(radii, radii[0]) or radii[0] <= 0:
            raise UnfoldError(
                f"RAD_MAX in {aeff.name} varies with true energy, which events do not have. Give "
                "it as a RAD_MAX_2D table."
            )
        return Cut.fixed(float(radii[0]), "file")
    for each in (aeff, edisp):
        radius = each.header.quantity("RAD_MAX", units.ANGLE, "deg")
        if radius is not None and radius > 0:
            return Cut.fixed(radius, "file")
    if theta2 is None:
        raise UnfoldError(
            "its response is point-like, but has no RAD_MAX. Give theta2 as the response was made."
        )
    return Cut.fixed(math.sqrt(theta2), "card")


def require_own_radius(radii: Array, theta2: float | None) -> None:
    """Raise if the user gave a `theta2` other than that of the `radii` in the bins used."""
    if theta2 is None or (abs(radii / math.sqrt(theta2) - 1) <= _SAME_RADIUS).all():
        return
    own = " to ".join(dict.fromkeys(f"{each**2:.4g}" for each in (radii.min(), radii.max())))
    raise UnfoldError(
        f"its response is point-like, and holds only for its own cut RAD_MAX, which is theta2 = "
        f"{own}, not {theta2:g}. Remove theta2."
    )
