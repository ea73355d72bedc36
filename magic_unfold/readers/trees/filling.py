"""Filling hist histograms quickly, with exactly the bins that comparisons with the edges give."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.readers.trees.tally import SparseHistogram

# Moves a value that lies on an edge into the upper bin, whatever rounding did to it.
_ROUNDING = 1e-12
_EVEN = 1e-13  # bins whose widths differ by less are equal, well within the above


@dataclass(frozen=True, eq=False)
class Axis:
    """Bin edges, and whether they are energies, which are filled as logarithms.

    A `circular` axis has even bins, and takes every value modulo its length.
    """

    edges: Array
    log: bool = False
    circular: bool = False

    @property
    def _filled_edges(self) -> Array:
        """The edges that are filled: even ones if possible, since those need no search."""
        if self.log:
            return np.log(self.edges)
        whole = (self.edges % 1 == 0).all() and not self.circular
        return np.arange(self.edges[0], self.edges[-1] + 1) if whole else self.edges


class Filler:
    """A histogram that is filled chunk by chunk. Values outside its edges are dropped."""

    def __init__(self, *axes: Axis, weighted: bool = False) -> None:
        import hist

        self._axes, self._weighted = axes, weighted
        made: list[Any] = []
        for axis in axes:
            edges = axis._filled_edges - _ROUNDING
            even = len(edges) - 1, edges[0], edges[-1]
            if axis.circular:
                made.append(hist.axis.Regular(*even, circular=True))
            elif np.ptp(np.diff(edges)) < _EVEN:
                made.append(hist.axis.Regular(*even, flow=False))
            else:
                made.append(hist.axis.Variable(edges, flow=False))
        storage = hist.storage.Weight() if weighted else hist.storage.Double()
        self._hist = hist.Hist(*made, storage=storage)

    def fill(self, *values: Array, weight: Array | None = None) -> None:
        """Add events, which must be finite."""
        with np.errstate(all="ignore"):
            filled = [np.log(x) if a.log else x for a, x in zip(self._axes, values, strict=True)]
        self._hist.fill(*filled, weight=weight)

    def cells(self) -> SparseHistogram:
        """Return the sums of the weights and of their squares."""
        view: Any = self._hist.view()
        sums = [view["value"], view["variance"]] if self._weighted else [view]
        for number, axis in enumerate(self._axes):
            if len(axis._filled_edges) != len(axis.edges):
                starts = (axis.edges[:-1] - axis.edges[0]).astype(int)
                sums = [np.add.reduceat(each, starts, axis=number) for each in sums]
        return SparseHistogram.of(sums[0], sums[-1])
