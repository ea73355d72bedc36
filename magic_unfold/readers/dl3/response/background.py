"""A response's background model: events by estimated energy, time and solid angle.

GADF has two forms. BKG_2D depends on the offset from the pointing, and BKG_3D on two coordinates
in the field of view. A plan does not say in which direction the source will lie from the pointing,
so we take the mean over all directions. How the coordinates are aligned then does not matter.
"""

import math
import re
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, centres, membership, merge_edges, subdivide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_tables import FitsTable, Header
from magic_unfold.readers.dl3.response import grids
from magic_unfold.readers.dl3.response.cut import Cut

_STANDARD_UNIT = "s-1 MeV-1 sr-1"
_RATE = {"s-1 GeV-1 sr-1": 1.0, _STANDARD_UNIT: 1e3, "s^-1 MeV^-1 sr^-1": 1e3}
_RATE_COLUMNS = ("BKG", "BGD")  # GADF's name, and that of CTA's first data challenge
_COORDINATES = (("DETX", "DETY"), ("FOV_LON", "FOV_LAT"))
_DIRECTIONS = np.exp(1j * math.tau * (np.arange(36) + 0.5) / 36)  # about the pointing
_WIDEST_STEP = 0.01  # decades, of the integral over energy


@dataclass(frozen=True, eq=False)
class BackgroundModel:
    """The background in s⁻¹ GeV⁻¹ sr⁻¹ at estimated `energies` in GeV, which holds over `span`."""

    energies: Array
    rates: Array
    span: tuple[float, float]

    def at(self, energies: Array) -> Array:
        """Return the rate, which is a power law from each of the table's energies to the next."""
        below, above, weight = grids.neighbours(
            np.log(self.energies), np.log(energies), extend=True
        )
        return np.asarray(self.rates[below] ** (1 - weight) * self.rates[above] ** weight)

    def inside(self, cut: Cut, est_edges: Array) -> Array:
        """Return the events per second in one region, ∫ rate × 2π (1 − cos radius) dE, by bin."""
        steps = cut.edges[(cut.edges > est_edges[0]) & (cut.edges < est_edges[-1])]
        fine = subdivide(merge_edges(est_edges, steps) if len(steps) else est_edges, _WIDEST_STEP)
        energies = centres(fine)
        solid_angle = math.tau * (1 - np.cos(np.radians(cut.at(energies))))
        return membership(fine, est_edges) @ (self.at(energies) * solid_angle * np.diff(fine))


def is_background(header: Header) -> bool:
    """Tell a background model by its class or, in older files, by its columns."""
    has_rates = any(name in header.columns for name in _RATE_COLUMNS)
    is_table = has_rates and "ENERG_LO" in header.columns
    return header.word("HDUCLAS4") in ("BKG_2D", "BKG_3D") or is_table


def read_background(table: FitsTable, offsets: Array) -> BackgroundModel:
    """Return the mean background at some angles from the pointing, in degrees."""
    energy = grids.read_axis(table, "ENERG")
    names = next((pair for pair in _COORDINATES if f"{pair[0]}_LO" in table.columns), None)
    if names is None:
        axes, places = [grids.read_axis(table, "THETA")], [offsets]
    else:
        ring = (offsets[:, None] * _DIRECTIONS).ravel()
        axes, places = [_coordinate(table, name) for name in names], [ring.real, ring.imag]
    for axis in axes:
        # A coordinate runs to both sides of the pointing, so only its reach is in question.
        grids.require_offsets(axis, offsets if names is None else offsets.max()[None], table)
    rates = _mean_at(_rates(table, energy, axes), axes, places)
    grids.require_filled(filled := rates > 0, table)
    _require_falling(energy.centres[filled], rates[filled], table)
    return BackgroundModel(energy.centres[filled], rates[filled], energy.span(filled))


def _coordinate(table: FitsTable, name: str) -> grids.GridAxis:
    """Read an axis of the field of view in degrees, named as it is found in a CREF keyword."""
    axis, factor = grids.read_axis(table, name), table.factor(f"{name}_LO", units.ANGLE, "deg")
    return replace(
        axis, name=name.rpartition("_")[2], low=axis.low * factor, high=axis.high * factor
    )


def _rates(table: FitsTable, energy: grids.GridAxis, axes: list[grids.GridAxis]) -> Array:
    """Return the table as [energy, *axes].

    GADF puts the energy first, and the files of H.E.S.S. and of CTA's data challenge last. The
    lengths in TDIM tell which, unless a CREF keyword names the axes.
    """
    column = next((name for name in _RATE_COLUMNS if name in table.columns), _RATE_COLUMNS[0])
    table.unconverted(column)  # refuses a table without it
    lengths = [int(each) for each in re.findall(r"\d+", table.about(column, "TDIM"))]
    bins = len(energy.low)
    place = lengths.index(bins) if bins in lengths else 0
    expected = [*axes[:place], energy, *axes[place:]]
    values = grids.read_array(table, column, expected, (_RATE, _STANDARD_UNIT))
    return np.moveaxis(grids.not_negative(values, table), expected.index(energy), 0)


def _mean_at(rates: Array, axes: list[grids.GridAxis], places: list[Array]) -> Array:
    """Average a table [energy, *axes] over some places, which have a coordinate for each axis.

    The logarithm is interpolated linearly. An empty cell means that there was no MC, and is left
    out, as is a place with none but such around it.
    """
    sides = []
    for axis, place in zip(axes, places, strict=True):
        below, above, weight = grids.neighbours(axis.centres, place)
        sides.append([(below, 1 - weight), (above, weight)])
    log_sum, weight_sum = np.zeros((2, len(rates), len(places[0])))
    for corner in product(*sides):
        cells, weights = zip(*corner, strict=True)
        values = rates[(slice(None), *cells)]
        weight = np.prod(weights, axis=0) * (values > 0)
        log_sum += weight * np.log(np.where(values > 0, values, 1))
        weight_sum += weight
    is_filled = weight_sum > 0
    at_places = np.exp(log_sum / np.where(is_filled, weight_sum, 1)) * is_filled
    return np.asarray(at_places.sum(axis=1) / is_filled.sum(axis=1).clip(1))


def _require_falling(energies: Array, rates: Array, table: FitsTable) -> None:
    """Refuse a rate that nowhere falls faster than 1/E, as cosmic rays do by far.

    That shows axes in another order than the one that was taken, where their lengths are equal.
    """
    per_decade = rates * energies
    if len(rates) > 2 and per_decade.argmax() == len(rates) - 1 and rates[-1] != rates[0]:
        raise UnfoldError(
            f"the background of {table.name} does not fall with energy as cosmic rays do. Its axes "
            "may be in another order: write its TDIM and CREF keywords."
        )
