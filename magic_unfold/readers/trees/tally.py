"""What is counted in a piece of a file. Tallies add up, so pieces may be cut anywhere.

They hold histograms, the events left after each cut, and those in which a formula was undefined.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.readers.formulas.evaluation import Undefined

Tally = dict[str, Any]

# Moves a value that lies on an edge into the upper bin, whatever rounding did to it.
_ROUNDING = 1e-12
_EVEN = 1e-13  # bins whose widths differ by less are equal, well within the above
_UNDEFINED = "undefined: "
_SHOWN = 80  # characters of a formula in a warning
_STEP = "step: "


def add_into(total: Tally, other: Tally) -> Tally:
    """Add each entry of `other` to the same one of `total`."""
    for key, value in other.items():
        total[key] = total[key] + value if key in total else value
    return total


def added(tallies: Iterable[Tally]) -> Tally:
    """Return the sum of tallies."""
    total: Tally = {}
    for each in tallies:
        add_into(total, each)
    return total


@dataclass(frozen=True)
class Extent:
    """The least and the largest of some values."""

    low: float = np.inf
    high: float = -np.inf

    @classmethod
    def of(cls, values: Array) -> "Extent":
        """Return the extent of the values that are not NaN."""
        return cls(np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf))

    @property
    def middle(self) -> float:
        """Halfway between the two, or NaN if there was no value."""
        return float(self.low + self.high) / 2 if self.low <= self.high else np.nan

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(min(self.low, other.low), max(self.high, other.high))


@dataclass(frozen=True)
class SparseHistogram:
    """The filled cells of a histogram, which is all that travels between processes."""

    shape: tuple[int, ...]
    index: Array
    sums: Array  # [quantity, cell]

    @classmethod
    def of(cls, *dense: Array) -> "SparseHistogram":
        """Keep the cells in which the last of some equally shaped arrays is not zero."""
        index = np.flatnonzero(dense[-1])
        where = np.unravel_index(index, dense[0].shape)
        return cls(dense[0].shape, index, np.array([each[where] for each in dense], float))

    def __add__(self, other: "SparseHistogram") -> "SparseHistogram":
        index, place = np.unique(np.concatenate([self.index, other.index]), return_inverse=True)
        sums = [np.bincount(place, row, len(index)) for row in np.hstack([self.sums, other.sums])]
        return SparseHistogram(self.shape, index, np.array(sums))

    def taken(self, bins: Array) -> "SparseHistogram":
        """Return the histogram of some `bins` of the last axis, given in rising order."""
        place = np.full(self.shape[-1], -1)
        place[bins] = np.arange(len(bins))
        before, last = np.divmod(self.index, self.shape[-1])
        kept = place[last] >= 0
        index = (before * len(bins) + place[last])[kept]
        return SparseHistogram((*self.shape[:-1], len(bins)), index, self.sums[:, kept])

    def add_to(self, dense: Array, factor: float | Array = 1.0) -> Array:
        """Add into an array [quantity, ...], times a factor or one for each cell. Return it."""
        dense.reshape(len(dense), -1)[:, self.index] += self.sums[: len(dense)] * factor
        return dense

    def dense(self) -> Array:
        """Return the whole array [quantity, ...]."""
        return self.add_to(np.zeros((len(self.sums), *self.shape)))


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
    """A histogram that is filled chunk by chunk. Values outside its edges are dropped.

    It is filled with hist, and has exactly the bins that comparisons with the edges give.
    """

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
                sums = [_joined(each, starts, number) for each in sums]
        return SparseHistogram.of(sums[0], sums[-1])


def _joined(cells: Array, starts: Array, axis: int) -> Array:
    """Sum from each start to the next. On hist's layout, np.add.reduceat is much slower."""
    return np.stack([part.sum(axis) for part in np.split(cells, starts[1:], axis)], axis)


class CutFlow:
    """Narrows a selection step by step, and counts what is left after each."""

    def __init__(self, size: int, overlap: int = 0) -> None:
        self.kept = np.ones(size, bool)
        self.kept[:overlap] = False
        self.tally: Tally = {f"{_STEP}all events": size - overlap}

    def require(self, label: str, passes: Array) -> None:
        """Apply one more step."""
        self.kept &= passes
        self.tally[f"{_STEP}{label}"] = int(np.count_nonzero(self.kept))


def steps(tally: Tally) -> dict[str, int]:
    """Return the events left after each step."""
    return {key.removeprefix(_STEP): int(tally[key]) for key in tally if key.startswith(_STEP)}


def count_undefined(
    found: Iterable[tuple[str, Undefined, Array]], kept: Array, what: str = "events"
) -> Tally:
    """Tally the events touched, and those of them that were `kept`.

    Each of `found` is a formula's text, where it was undefined, and the events that it concerned.
    """
    tally = {}
    for text, undefined, concerned in found:
        for cause, marked in undefined.items():
            if (touched := marked & concerned).any():
                key = f"{_UNDEFINED}{what}, in {text[:_SHOWN]!r}, {cause}"
                tally[key] = np.array([touched.sum(), (touched & kept).sum()])
    return tally


def undefined_warnings(sample: str, tally: Tally) -> list[str]:
    """Return a sentence for each formula and cause. `sample` is such as "ON"."""
    return [
        f"For {tally[key][0]:,} {sample} {key.removeprefix(_UNDEFINED)}. Of these, "
        f"{tally[key][1]:,} passed the cuts. To leave them out, put a cut on them first, as in "
        "'z != 0 && x / z < 1'."
        for key in sorted(tally)
        if key.startswith(_UNDEFINED)
    ]
