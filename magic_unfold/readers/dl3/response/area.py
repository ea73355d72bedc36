"""The effective area at a source's offset, as a smooth curve in true energy."""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.observation.threshold import risen_at
from magic_unfold.readers.dl3.response import grids
from magic_unfold.readers.dl3.response.cubic import monotone_cubic
from magic_unfold.sky.filling import typical_photons

# Degrees. Between offset bins of up to 1 degree, as CTAO's are, the area is interpolated to a few
# per cent. A lone bin has no neighbour, and MAGIC's area falls by a fifth over half a degree.
_WIDEST_BIN, _WIDEST_LONE_BIN = 1.05, 0.55
# Of a source's events. An area that is taken from other offsets is off by up to a tenth, so this
# moves the flux by 1%.
_MOST_PATCHED = 0.1


@dataclass(frozen=True, eq=False)
class Area:
    """The area in m² at the true energies in GeV where it is not zero, and the range they span."""

    energies: Array
    values: Array
    span: tuple[float, float]
    warnings: tuple[str, ...]

    def at(self, energies: Array) -> Array:
        """Return the area in m² at true energies in GeV.

        The curve is a monotone cubic in log area against log energy. It follows the steep rise at
        the threshold, where a straight line between coarse bins would lie too high, and it does
        not overshoot. Over the outer half bins it goes on as a power law if that falls.
        """
        x, nodes, logs = np.log(energies), np.log(self.energies), np.log(self.values)
        curve = np.full(len(x), logs[0])
        if len(nodes) > 1:
            slopes = np.diff(logs) / np.diff(nodes)
            curve = monotone_cubic(nodes, logs, x)
            curve += max(slopes[0], 0) * (x - nodes[0]).clip(max=0)
            curve += min(slopes[-1], 0) * (x - nodes[-1]).clip(min=0)
        return np.exp(curve) * ((energies >= self.span[0]) & (energies <= self.span[1]))


def read_area(table: FitsTable, offsets: Array) -> Area:
    """Read AEFF_2D, as the mean over some angles from the pointing in degrees.

    An empty offset means that there was no MC, so the axis is taken to lack it.
    """
    energy, theta = grids.read_axis(table, "ENERG"), grids.read_axis(table, "THETA")
    values = grids.read_array(table, "EFFAREA", [energy, theta], (units.AREA, "m2"))
    values = grids.not_negative(values, table)
    warnings = _coarse_offsets(theta, values, offsets, table)
    if not (has_mc := values.max(axis=0) > 0).all():
        grids.require_filled(has_mc, table)
        theta = grids.GridAxis(
            theta.name, theta.low[has_mc], theta.high[has_mc], theta.order[has_mc]
        )
    entries, weights = grids.around_offsets(theta, offsets, table, extend=True)
    columns = np.flatnonzero(has_mc)[entries]
    stated = values[:, columns] @ weights
    values = _without_holes(energy.centres, values[:, columns]) @ weights
    filled = values > 0
    grids.require_filled(filled, table)
    photons = typical_photons(energy.edges)
    is_patched = stated @ photons < (1 - _MOST_PATCHED) * values @ photons
    skips_an_offset = np.ptp(columns) >= len(columns)
    if is_patched or skips_an_offset:
        warnings.append(
            "The effective area has holes at the source's offset, which were filled from other "
            "offsets. The flux may be off by several per cent: check the response."
        )
    return Area(energy.centres[filled], values[filled], energy.span(filled), tuple(warnings))


def _coarse_offsets(
    theta: grids.GridAxis, values: Array, offsets: Array, table: FitsTable
) -> list[str]:
    """Warn if the area [energy, offset] is a mean over too much of the camera to hold at `offsets`.

    An area that is the same at several nodes was made for one offset, as V2DL3 writes it.
    """
    has_mc = values.max(axis=0) > 0
    entries = np.searchsorted(theta.edges[1:-1], offsets)
    widest = entries[np.diff(theta.edges)[entries].argmax()]
    low, high = theta.edges[widest : widest + 2]
    if high - low <= (_WIDEST_BIN if has_mc.sum() > 1 else _WIDEST_LONE_BIN):
        return []
    if theta.low[widest] == theta.high[widest]:  # a node, which holds for its own offset
        if (abs(offsets - theta.low[widest]) <= grids.OFFSET_TOLERANCE).all():
            return []
        if len(has_mc) > 1 and (values == values[:, :1]).all():
            return []
    return [
        f"One offset bin of {table.name} covers {low:.3g} to {high:.3g} degrees, which is too wide "
        "to give the area at the source. If it is a mean over the camera, the flux can be off by "
        "half or more: get a response with finer offset bins, or one made for the source's offset."
    ]


def _without_holes(energies: Array, values: Array) -> Array:
    """Fill the cells [energy, offset] that lack MC in proportion to the other offsets.

    A hole gets the largest area of the other offsets, times the ratio of its own offset to them at
    the energies around it. Only below the threshold does an empty cell mean that there is no area.
    """
    largest = values.max(axis=1)
    risen = np.arange(len(energies)) >= risen_at(energies, largest)
    holes = (values == 0) & (risen & (largest > 0))[:, None]
    for column in np.flatnonzero(holes.any(axis=0)):
        others = np.delete(values, column, axis=1).max(axis=1)
        both, rows = np.flatnonzero(values[:, column] * others), np.flatnonzero(holes[:, column])
        ratio = np.interp(rows, both, values[both, column] / others[both]) if len(both) else 1
        values[rows, column] = ratio * others[rows]
    return values
