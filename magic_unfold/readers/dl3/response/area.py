"""The effective area at a source's offset, as a smooth curve in true energy."""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.readers.dl3.response import grids
from magic_unfold.readers.dl3.response.cubic import monotone_cubic
from magic_unfold.readers.dl3.tables import Table


@dataclass(frozen=True, eq=False)
class Area:
    """The area in m² at the true energies in GeV where it is not zero, and the range they span."""

    energies: Array
    values: Array
    span: tuple[float, float]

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


def read_area(table: Table, offset: float) -> Area:
    """Read AEFF_2D for a source `offset` degrees from the pointing."""
    energy, theta = grids.read_axis(table, "ENERG"), grids.read_axis(table, "THETA")
    grids.require_offset(theta, offset, table)
    values = grids.read_array(table, "EFFAREA", [energy, theta], (units.AREA, "m2"))
    entries, weights = grids.around_offset(theta, offset, extend=True)
    values = grids.not_negative(values, table)[:, entries] @ weights
    filled = values > 0
    grids.require_filled(filled, offset, table)
    return Area(energy.centres[filled], values[filled], energy.span(filled))
