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
    notes: tuple[str, ...]

    def migration(self, est_edges: Array, energies: Array) -> Array:
        """Return the chance [measured bin, true energy] for edges and true energies in GeV.

        With the cumulative distribution F, a bin from a to b has F(b / E) − F(a / E) at the true
        energy E. A monotone cubic through F leaves each bin of migra its probability, and gives a
        density without steps. Between the table's true energies, the distributions are mixed
        linearly in log energy, which keeps their integral too.
        """
        below, above, weight = grids.neighbours(np.log(self.energies), np.log(energies))
        ratios = est_edges[:, None] / energies
        totals = self.cumulative[:, -1]
        total = totals[below] + (totals[above] - totals[below]) * weight
        cumulative = (ratios > self.migra[0]) * total  # right outside the table's range of migra
        inside = np.nonzero((ratios > self.migra[0]) & (ratios < self.migra[-1]))
        _, true = inside
        if len(true):
            curves = np.array([below[true], above[true]])
            lower, upper = monotone_cubic(self.migra, self.cumulative, ratios[inside], curves)
            cumulative[inside] = lower + (upper - lower) * weight[true]
        chance = cumulative[1:] - cumulative[:-1]
        return np.where(chance > 1e-12, chance, 0.0)  # less is rounding

    def medians(self) -> Array:
        """Return the median of migra at each of the table's true energies."""
        half, rows = self.cumulative[:, -1] / 2, np.arange(len(self.energies))
        after = (self.cumulative >= half[:, None]).argmax(axis=1)
        low, high = self.cumulative[rows, after - 1], self.cumulative[rows, after]
        share_of_bin = (half - low) / (high - low)
        return self.migra[after - 1] + share_of_bin * np.diff(self.migra)[after - 1]


def read_dispersion(table: FitsTable, offsets: Array) -> Dispersion:
    """Read EDISP_2D, as the mean over some angles from the pointing in degrees."""
    energy, migra, theta = (grids.read_axis(table, name) for name in ("ENERG", "MIGRA", "THETA"))
    entries, weights = grids.around_offsets(theta, offsets, table)
    density = grids.read_array(
        table, "MATRIX", [energy, migra, theta], entries=entries, missing=np.nan
    )
    density = grids.whole_distributions(density.transpose(0, 2, 1), np.diff(migra.edges))
    density = grids.not_negative(density, table)  # [true energy, offset, migra]
    widths, notes = np.diff(migra.edges), list[str]()
    if _holds_probabilities(density, widths):
        widths = np.ones(len(widths))
        notes.append(
            f"{table.name} holds the probability of each bin of migra, where the format asks for a "
            "density. It was read as probabilities."
        )
    scales, warnings = _normalisation(density @ widths, table.name)
    density *= scales[:, :, None]
    cumulative = (grids.blend(density, weights) * widths).cumsum(axis=1)
    filled = cumulative[:, -1] > 0
    grids.require_filled(filled, table)
    cumulative = np.column_stack([np.zeros(len(filled)), cumulative])[filled]
    energies, span = energy.centres[filled], energy.span(filled)
    return Dispersion(energies, migra.edges, cumulative, span, warnings, tuple(notes))


def _holds_probabilities(values: Array, widths: Array) -> bool:
    """Tell whether each distribution adds up to 1 without its bins' widths, as CTAO's do."""
    integrals = values @ widths
    if _USUAL_INTEGRAL <= grids.typical(integrals) <= _POSSIBLE_INTEGRAL[1]:
        return False
    return np.allclose(values.sum(axis=2)[integrals > 0], 1, atol=1e-3)


def _normalisation(integrals: Array, name: str) -> tuple[Array, tuple[str, ...]]:
    """Return the scale of distributions with these integrals [true energy, offset], and warnings.

    The file's normalisation is kept unless it is impossible.
    """
    typical = grids.typical(integrals)
    at_most_one = 1 / np.maximum(integrals, 1)
    if _USUAL_INTEGRAL <= typical <= _POSSIBLE_INTEGRAL[1]:
        return at_most_one, ()
    warning = f"{name} integrates to {typical:.2g} rather than 1. "
    if _POSSIBLE_INTEGRAL[0] <= typical < _USUAL_INTEGRAL:
        warning += (
            "The rest is taken to lie outside its range of migra. If the table is only badly "
            "normalised, the flux is too high: check the response."
        )
        return at_most_one, (warning,)
    warning += "It was scaled to 1 at each true energy. Check the response."
    return divide(1, integrals), (warning,)
