"""The energy dispersion: the chance of each measured bin for a gamma ray of some true energy."""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.readers.dl3.response import grids
from magic_unfold.readers.dl3.response.cubic import monotone_cubic

# The integral of the density over migra, at a typical energy. It is below 1 by the events that
# fall outside the table. Outside this range the table cannot be a probability density.
_POSSIBLE_INTEGRAL = (0.5, 1.02)
_USUAL_INTEGRAL = 0.95  # tables in use lose less than this; a lower one gets a warning


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The cumulative distribution of migra = estimated / true, as [true energy, edge of migra]."""

    energies: Array
    migra: Array
    cumulative: Array
    span: tuple[float, float]
    warnings: tuple[str, ...]

    def migration(self, est_edges: Array, energies: Array) -> Array:
        """Return the chance [measured bin, true energy] for edges and true energies in GeV.

        A monotone cubic through the cumulative distribution leaves each bin of migra its
        probability, and gives a density without steps. Between the table's true energies, the
        distributions are mixed linearly in log energy, which keeps their integral too.
        """
        below, above, weight = grids.neighbours(np.log(self.energies), np.log(energies))
        ratios = est_edges[:, None] / energies
        totals = self.cumulative[:, -1]
        cumulative = (ratios > self.migra[0]) * (
            totals[below] + (totals[above] - totals[below]) * weight
        )
        edge, true = inside = np.nonzero((ratios > self.migra[0]) & (ratios < self.migra[-1]))
        if len(edge):
            curves = np.array([below[true], above[true]])
            lower, upper = monotone_cubic(self.migra, self.cumulative, ratios[inside], curves)
            cumulative[inside] = lower + (upper - lower) * weight[true]
        chance = cumulative[1:] - cumulative[:-1]
        return np.where(chance > 1e-12, chance, 0.0)  # less is rounding


def read_dispersion(table: FitsTable, offsets: Array) -> Dispersion:
    """Read EDISP_2D, as the mean over some angles from the pointing in degrees."""
    energy, migra, theta = (grids.read_axis(table, name) for name in ("ENERG", "MIGRA", "THETA"))
    entries, weights = grids.around_offsets(theta, offsets, table)
    density = grids.read_array(table, "MATRIX", [energy, migra, theta], entries=entries)
    density = grids.not_negative(density, table).transpose(0, 2, 1)
    widths, scales, warnings = _normalisation(density, np.diff(migra.edges), table.name)
    density *= scales[:, :, None]
    cumulative = (grids.blend(density, weights) * widths).cumsum(axis=1)
    filled = cumulative[:, -1] > 0
    grids.require_filled(filled, table)
    cumulative = np.column_stack([np.zeros(len(filled)), cumulative])[filled]
    return Dispersion(
        energy.centres[filled], migra.edges, cumulative, energy.span(filled), warnings
    )


def _normalisation(
    density: Array, widths: Array, name: str
) -> tuple[Array, Array, tuple[str, ...]]:
    """Return the widths to integrate the density with, and its scale [true energy, offset].

    The file's normalisation is kept unless it is impossible.
    """
    integrals = density @ widths
    filled = integrals > 0
    typical = grids.typical(integrals)
    at_most_one = 1 / np.maximum(integrals, 1)
    if _USUAL_INTEGRAL <= typical <= _POSSIBLE_INTEGRAL[1]:
        return widths, at_most_one, ()
    if np.allclose(density.sum(axis=2)[filled], 1, atol=1e-3):
        warning = (
            f"{name} holds the probability of each bin of migra, where the format asks for a "
            "density. It was read as probabilities. Check the program that made the response."
        )
        return np.ones(len(widths)), np.ones(integrals.shape), (warning,)
    warning = f"{name} integrates to {typical:.2g} rather than 1. "
    if _POSSIBLE_INTEGRAL[0] <= typical < _USUAL_INTEGRAL:
        warning += (
            "The rest is taken to lie outside its range of migra. If the table is only badly "
            "normalised, the flux is too high: check the response."
        )
        return widths, at_most_one, (warning,)
    warning += "It was scaled to 1 at each true energy. Check the response."
    return widths, divide(1, integrals), (warning,)
