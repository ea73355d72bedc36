"""Pooling sparse counts, so that a result does not depend on how they were split into runs.

WStat takes each bin's background from that bin's own counts. Where those are few, it takes some
signal for background. The error has the same sign in every bin of every run, so it adds up while
the statistical error shrinks. Two steps remove it:

1. In a measured bin where some run has few OFF counts, like runs are added up.
2. Neighbouring bins that still have few share one background level, with a smooth shape.

ON counts never leave their measured bin, and well-filled counts stay as they are.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, groupby

import numpy as np

from magic_unfold.core.arrays import Array, filled_groups, renumbered
from magic_unfold.core.statistics import WELL_FILLED
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.smooth_counts import smooth_counts
from magic_unfold.observation.sums import ALIKE, common_edges
from magic_unfold.variability.folded_runs import FoldedRuns, photons_of
from magic_unfold.variability.steadiness import clearly_varies


def enough_off(runs: int = 1) -> float:
    """Return the OFF counts from which a bin's own background is known well enough.

    WStat's bias in a bin falls with its counts. Over n runs it grows against the error as √n.
    """
    return WELL_FILLED * max(1, runs**0.5 / 2)


@dataclass(frozen=True, eq=False)
class Cells:
    """The usable measured bins of some runs, one after another."""

    run: Array  # the number of each cell's run
    low: Array  # GeV
    high: Array
    on: Array
    off: Array
    alpha: Array
    edges: Array  # those that the runs have in common, GeV
    bins: Array  # the one of these bins that each cell lies in

    @classmethod
    def of(cls, runs: Sequence[Observation]) -> "Cells":
        """Collect the cells of runs that have ON and OFF counts."""
        usable = np.concatenate([run.usable for run in runs])
        columns = zip(
            *((run.est_edges[:-1], run.est_edges[1:], run.on, run.off, run.alpha) for run in runs),
            strict=True,
        )
        numbers = np.arange(len(runs)).repeat([len(run.usable) for run in runs])
        low, high, on, off, alpha = (np.concatenate(each)[usable] for each in columns)
        edges = common_edges(runs)
        bins = edges.searchsorted((low + high) / 2, "right") - 1
        return cls(numbers[usable], low, high, on, off, alpha, edges, bins)


@dataclass(frozen=True, eq=False)
class Pooling:
    """How cells make the rows of a statistic.

    Attributes
    ----------
    row : ndarray of int
        The row that each cell is added to.
    level : ndarray of int
        For each row, the number of the background level that it shares; −1 if it has its own.
    share : ndarray
        For each row, its share of that level's OFF counts.
    """

    row: Array
    level: Array
    share: Array

    @classmethod
    def none(cls, cells: Cells) -> "Pooling":
        """Leave every cell as it is."""
        size = len(cells.run)
        return cls(np.arange(size), np.full(size, -1), np.ones(size))


def pool(runs: Sequence[Observation], cells: Cells, classes: Array) -> Pooling:
    """Decide how to pool the cells of one instrument. Runs of different `classes` stay apart."""
    if len(runs) == 1:
        return _pool_alike(cells, WELL_FILLED)
    sizes = np.bincount(cells.run)
    width = np.bincount(cells.run, np.log(np.log(cells.high / cells.low))) / sizes
    kind = _classes(width) + len(runs) * classes
    # WStat is biased by a source that varies too, however many the counts. Sums are not.
    varies = clearly_varies(FoldedRuns.of(runs, photons_of(runs, _typical_photons), cells.edges))
    if not varies:
        kind = kind * len(runs) + _classes(np.bincount(cells.run, np.log(cells.alpha)) / sizes)
    enough = np.inf if varies else enough_off(len(runs))
    if not kind.any():
        return _pool_alike(cells, enough)
    row, levels, shares, rows = np.zeros(len(cells.run), int), [], [], 0
    for number, each in enumerate(np.unique(kind)):
        own = _pool_alike(Cells.of(list(compress(runs, kind == each))), enough)
        row[kind[cells.run] == each] = rows + own.row
        levels.append(np.where(own.level < 0, -1, number * len(row) + own.level))
        shares.append(own.share)
        rows += len(own.level)
    return Pooling(row, np.concatenate(levels), np.concatenate(shares))


def _classes(logs: Array) -> Array:
    """Return a class for each run. Those of one class are alike in a logarithm."""
    classes, rising, first = np.zeros(len(logs), int), sorted(logs.tolist()), 0
    while (first := bisect_left(rising, rising[first] + math.log(ALIKE) - 1e-9)) < len(logs):
        classes += logs >= rising[first]
    return classes


def _typical_photons(edges: Array) -> Array:
    """Return those of a typical power law between edges in GeV, up to a factor."""
    above = edges ** (TYPICAL_INDEX + 1)
    return above[:-1] - above[1:]


def _pool_alike(cells: Cells, enough: float) -> Pooling:
    """Pool the cells of like runs. One with `enough` OFF counts may stay alone."""
    occupied, bins = renumbered(cells.bins)
    edges, off, count = cells.edges, cells.off, len(occupied)
    is_added = np.bincount(bins, off < enough) > 0
    # The sums come first, in the order of energy, and then the cells that stay alone.
    keys, row = renumbered(np.where(is_added[bins], bins, count + np.arange(len(bins))))
    level, share = np.full(count + len(bins), -1), np.ones(count + len(bins))
    total = np.bincount(bins, off)
    if count > 1 and total.min() < WELL_FILLED:
        decades = np.log10(edges[occupied] * edges[occupied + 1]) / 2
        expected = smooth_counts(total, decades, _weights(cells, bins, total))
        # Going by the counts themselves would end every group on an upward fluctuation.
        for group in _groups(expected, is_added & (expected < WELL_FILLED)):
            part = slice(group[-1], group[0] + 1)
            level[part], share[part] = group[0], expected[part] / expected[part].sum()
    return Pooling(row, level[keys], share[keys])


def _weights(cells: Cells, bins: Array, total: Array) -> Array:
    """Return what each bin's OFF counts are proportional to, besides the rate at its energy.

    That is its width, times the size of the runs that reach it: their ranges may differ.
    """
    run, width = cells.run, np.log(cells.high / cells.low)
    typical = (total / np.bincount(bins, width))[bins] * width
    size = (np.bincount(run, cells.off) + 1) / (np.bincount(run, typical) + 1)
    return np.bincount(bins, width * size[run])


def _groups(expected: Array, is_sparse: Array) -> list[list[int]]:
    """Group neighbouring sparse bins, from the top down, until each group is well filled."""
    groups, fill = [], expected / WELL_FILLED
    for sparse, stretch in groupby(range(len(fill)), is_sparse.tolist().__getitem__):
        if sparse:
            groups += filled_groups(list(stretch)[::-1], fill)
    return [group for group in groups if len(group) > 1]
