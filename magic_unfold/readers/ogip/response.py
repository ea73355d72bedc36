"""The OGIP response: RMF and ARF.

The MATRIX holds the area if its unit or its sums say so. Otherwise each true bin must add up to
about 1, or to less with HDUCLAS3 = DETECTOR. Units come from TUNIT, and are else keV and cm².
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, as_array, edges_from_bounds, same_edges
from magic_unfold.core.caps import MAX_CELLS, require_at_most
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.observation.checks.response import MIGRATION_SUM_REFUSED, migration_sums

_LOWEST_END = 1e-2  # GeV; an axis without a unit that ends below this in keV is in TeV or GeV
_SAME_AREA = 0.3  # relative; between a matrix that holds the area and the ARF beside it
_NEGLIGIBLE_AREA = 1e-3  # of the largest


@dataclass(frozen=True)
class Response:
    """Area × migration in m², [channel, true], with both axes rising in energy."""

    channels: Array
    est_edges: Array
    true_edges: Array
    area: Array
    warnings: list[str]
    tables: list[FitsTable]  # that it was read from


def find(extensions: Sequence[FitsTable], column: str, what: str) -> FitsTable:
    """Return the one extension that has a column."""
    found = [each for each in extensions if column in each.columns]
    if len(found) != 1:
        where = f"{extensions[0].path.name} has" if extensions else "there are"
        raise UnfoldError(f"{where} {len(found)} extensions with {what}, not one. Check the link.")
    return found[0]


def _axis(table: FitsTable, low: str, high: str) -> tuple[Array, Array]:
    """Return rising edges in GeV, and the order of the rows that gives them."""
    bounds = np.sort(
        [table.converted_per_row(name, units.ENERGY, "keV") for name in (low, high)], axis=0
    )
    if not table.unit(low) and bounds.max() < _LOWEST_END:
        raise UnfoldError(
            f"{low} has no unit, and in the standard's keV it ends at {bounds.max() * 1e6:g}. If "
            "it is in TeV or GeV, say so in its TUNIT."
        )
    order = as_array(bounds, low)[0].argsort()
    edges = edges_from_bounds(bounds[0, order], bounds[1, order], low)
    return edges, order


def _expand(table: FitsTable, channels: Array) -> Array:
    """Return the compressed matrix as [row of EBOUNDS, row of the matrix].

    A row is a true bin, and stores N_GRP groups of channels. Group k starts at the channel
    F_CHAN[k] and is N_CHAN[k] long. MATRIX holds the values of one group after another.
    """
    rows = len(table.columns["MATRIX"])
    require_at_most(rows * len(channels), MAX_CELLS, "matrix cells", "Use wider bins.")
    stated = table.bound("F_CHAN", "TLMIN")
    first = int(channels.min() if stated is None else stated)
    matrix = np.zeros((len(channels), rows))
    for row, groups in enumerate(as_array(table.per_row("N_GRP", 1), "N_GRP").astype(int)):
        starts, lengths, values = (
            np.ravel(table.columns[name][row]) for name in ("F_CHAN", "N_CHAN", "MATRIX")
        )
        starts, lengths, done = starts[:groups], lengths[:groups], 0
        if not (
            len(starts) == len(lengths) == groups
            and np.isfinite(starts).all()
            and (lengths >= 0).all()
            and lengths.sum() <= len(values)
        ):
            raise UnfoldError(
                f"in row {row + 1}, N_GRP, F_CHAN, N_CHAN and MATRIX are null or do not fit "
                "together. Produce the file again."
            )
        for start, length in zip(starts.astype(int) - first, lengths.astype(int), strict=True):
            if length and (start < 0 or start + length > len(channels)):
                raise UnfoldError(
                    f"row {row + 1} reaches outside the {len(channels)} channels that start at "
                    f"{first}. Check the TLMIN of F_CHAN, which is the first channel."
                )
            matrix[start : start + length, row] = values[done : done + length]
            done += length
    rank = channels.argsort().argsort()  # of each row of EBOUNDS among the channel numbers
    return as_array(matrix, "MATRIX", non_negative=True)[rank]


def read_response(
    rmf: Sequence[FitsTable], arf: Sequence[FitsTable] | None, pha: Sequence[FitsTable]
) -> Response:
    """Multiply the matrix by the area, unless it holds the area already."""
    table = find(rmf, "MATRIX", "a response matrix")
    bounds = find(rmf if any("E_MIN" in each.columns for each in rmf) else pha, "E_MIN", "EBOUNDS")
    warnings: list[str] = []
    with blame(table.path):
        est_edges, order = _axis(bounds, "E_MIN", "E_MAX")
        true_edges, true_order = _axis(table, "ENERG_LO", "ENERG_HI")
        channels = as_array(bounds.per_row("CHANNEL"), "CHANNEL")
        if est_edges[0] <= 0:  # it only labels the channel, and must have a logarithm
            est_edges[0] = est_edges[1] / 2
        matrix = _expand(table, channels)[order][:, true_order]
        in_m2, as_probability = _matrix_units(table)
        sums = matrix.sum(axis=0) * (as_probability or 1)
        holds_area = as_probability is None or sums.max() > MIGRATION_SUM_REFUSED
        says_area = (
            as_probability is None
            or table.name == "SPECRESP MATRIX"
            or table.header.word("HDUCLAS3") == "FULL"
        )
        if holds_area and not says_area and arf is not None:
            raise UnfoldError(
                f"the matrix is not normalised: a true bin adds up to {sums.max():.3g}. If it "
                "holds the area, set ANCRFILE to none."
            )
        if holds_area:
            matrix *= in_m2
        elif arf is None:
            raise UnfoldError(
                "the matrix holds no area, and the spectrum names no ANCRFILE. Add it."
            )
        else:
            matrix *= as_probability or 1
            # A matrix of this class says that it holds the detector's efficiency.
            if table.header.word("HDUCLAS3") != "DETECTOR" or sums.max() > 1:
                warnings += [f"{table.path.name}: {w}" for w in migration_sums(matrix, est_edges)]
    used = [table, bounds]
    if arf is not None:
        used.append(find(arf, "SPECRESP", "an area"))
        area = _area(used[-1], true_edges)
        if not holds_area:
            matrix *= area
        elif np.allclose(matrix.sum(axis=0).max(), area.max(), rtol=_SAME_AREA):
            warnings.append(
                f"{table.path.name} holds the area already, so the ANCRFILE is not applied."
            )
        else:
            raise UnfoldError(
                "both the RESPFILE and the ANCRFILE hold an area, and they differ. Keep one."
            )
    if true_edges[0] <= 0:  # no spectrum can be integrated down to zero
        if matrix[:, 0].sum() > _NEGLIGIBLE_AREA * matrix.sum(axis=0).max():
            warnings.append(f"{table.path.name}: the true bin that starts at zero is left out.")
        true_edges, matrix = true_edges[1:], matrix[:, 1:]
    return Response(channels[order], est_edges, true_edges, matrix, warnings, used)


def _matrix_units(table: FitsTable) -> tuple[float, float | None]:
    """Return the matrix's factor to m², and that to a probability unless its unit is an area."""
    try:
        return units.AREA["cm2"], table.factor("MATRIX", units.NUMBER, "")
    except UnfoldError:
        return table.factor("MATRIX", units.AREA, "cm2"), None


def _area(table: FitsTable, true_edges: Array) -> Array:
    """Return an ARF's area in m², in the true bins of the matrix."""
    with blame(table.path):
        edges, order = _axis(table, "ENERG_LO", "ENERG_HI")
        if not same_edges(edges, true_edges, RANGE_TOLERANCE):
            raise UnfoldError(
                "its energy edges do not match the matrix's. Do they belong together?"
            )
        return as_array(
            table.converted_per_row("SPECRESP", units.AREA, "cm2"), "SPECRESP", non_negative=True
        )[order]
