"""A histogram whose axes are known by role, whatever file it came from."""

from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, membership, on_grid
from magic_unfold.core.errors import UnfoldError

ROLES = ("est", "true", "zenith", "azimuth")


@dataclass(frozen=True)
class Grid:
    """Values over axes in the order of `ROLES`, in GeV and degrees."""

    name: str
    edges: dict[str, Array]
    values: Array
    variances: Array | None = None
    # The contents of ROOT's under- and overflow bins of one axis, over the other axes.
    est_flow: Array | None = None
    true_flow: Array | None = None

    def axis(self, role: str) -> int:
        """Return the place of an axis."""
        return list(self.edges).index(role)

    def summed_over(self, *roles: str) -> "Grid":
        """Return the grid without those of some axes that it has."""
        axes = tuple(self.axis(role) for role in roles if role in self.edges)
        if not axes:
            return self
        return Grid(
            self.name,
            {role: edges for role, edges in self.edges.items() if role not in roles},
            self.values.sum(axis=axes),
            None if self.variances is None else self.variances.sum(axis=axes),
        )

    def over_energy(self) -> "Grid":
        """Return the grid summed over all pointings."""
        return self.summed_over("zenith", "azimuth")

    def scaled(self, factor: float) -> "Grid":
        """Return the grid in another unit."""

        def times(values: Array | None, scale: float) -> Array | None:
            return None if values is None else values * scale

        return replace(
            self,
            values=self.values * factor,
            variances=times(self.variances, factor**2),
            est_flow=times(self.est_flow, factor),
            true_flow=times(self.true_flow, factor),
        )

    def in_est_bins(self, edges: Array) -> "Grid":
        """Join the measured bins into `edges`, which must be among its own."""
        into = membership(self.edges["est"], edges)
        return replace(
            self,
            edges=self.edges | {"est": edges},
            values=np.tensordot(into, self.values, 1),
            variances=None if self.variances is None else np.tensordot(into, self.variances, 1),
        )


def common_est_edges(*grids: Grid) -> Array:
    """Return the coarsest of the grids' measured binnings, where all of them reach."""
    binnings = [grid.edges["est"] for grid in grids]
    low = max(each[0] for each in binnings) * (1 - RANGE_TOLERANCE)
    high = min(each[-1] for each in binnings) * (1 + RANGE_TOLERANCE)
    for edges in binnings:
        inside = edges[(edges >= low) & (edges <= high)]
        if len(inside) > 1 and all(
            on_grid(inside, other, RANGE_TOLERANCE).all() for other in binnings
        ):
            return inside
    described = "; ".join(
        f"{grid.name} has {len(e) - 1} bins from {e[0]:g} to {e[-1]:g} GeV"
        for grid, e in zip(grids, binnings, strict=True)
    )
    raise UnfoldError(
        f"the edges in estimated energy do not match: {described}. Bin them alike, and check the "
        "units and the order of the axes."
    )
