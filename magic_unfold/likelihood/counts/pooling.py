"""Pooling sparse counts, so that a result does not depend on how they were split into runs.

WStat takes each bin's background from that bin's own counts. Where those are few, it takes some
signal for background. The error has the same sign in every bin of every run, so it adds up while
the statistical error shrinks. Two steps remove it:

1. In a measured bin where some run has few OFF counts, like runs are added up.
2. Neighbouring bins that still have few share the norm of one background, with a smooth shape.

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
from magic_unfold.observation.targets import weight_of
from magic_unfold.variability.folded_runs import FoldedRuns, photons_of
from magic_unfold.variability.steadiness import clearly_varies


def enough_off(runs: int = 1) -> float:
    """Return the OFF counts from which a bin's own background is known well enough.

    That is 10 × max(1, √n / 2) for n runs. WStat's bias in a bin falls with its counts, and over
    the runs it grows against the error as √n.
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
        numbers = np.arange(len(runs)).repeat([len(run.usable) for run in runs])
        usable = np.concatenate([run.usable for run in runs])
        of_runs = [(x.est_edges[:-1], x.est_edges[1:], x.on, x.off, x.alpha) for x in runs]
        columns = (np.concatenate(each) for each in zip(*of_runs, strict=True))
        low, high, on, off, alpha = (each[usable] for each in columns)
        edges = common_edges(runs)
        bins = edges.searchsorted((low + high) / 2, "right") - 1
        return cls(numbers[usable], low, high, on, off, alpha, edges, bins)

    def run_means(self, values: Array) -> Array:
        """Return the mean of a value of each cell, for each run."""
        return np.bincount(self.run, values) / np.bincount(self.run)


@dataclass(frozen=True, eq=False)
class Pooling:
    """How cells make the rows of a statistic.

    Attributes
    ----------
    row : ndarray of int
        The row that each cell is added to.
    norm : ndarray of int
        For each row, the number of the background's norm that it shares; −1 if it has its own.
    share : ndarray
        For each row, its share of that norm's OFF counts.
    """

    row: Array
    norm: Array
    share: Array

    @classmethod
    def none(cls, cells: Cells) -> "Pooling":
        """Leave every cell as it is."""
        size = len(cells.run)
        return cls(np.arange(size), np.full(size, -1), np.ones(size))


def pool(runs: Sequence[Observation], cells: Cells, tiers: Array) -> Pooling:
    """Decide how to pool the cells of one instrument.

    The runs of a *pool* may be added up. They have one of the `tiers`, bins of like widths, and
    like alphas. A source that varies biases WStat however many the counts, but it does not bias a
    sum. So its runs are added up in every bin, and whatever their alphas.

    Targets of unlike weight are never added up: the background of a faint one would count in full
    against the signal of a bright one.
    """
    if len(runs) == 1:
        return _pool_alike(cells, WELL_FILLED)
    varies = clearly_varies(FoldedRuns.of(runs, photons_of(runs, _typical_photons), cells.edges))
    # A pool is numbered by its tier, widths, weights and alphas, as digits in the base len(runs).
    log_widths = cells.run_means(np.log(np.log(cells.high / cells.low)))
    pools = tiers * len(runs) + _alike(log_widths)
    pools = pools * len(runs) + _alike(np.log([weight_of(run) for run in runs]))
    if not varies:
        pools = pools * len(runs) + _alike(cells.run_means(np.log(cells.alpha)))
    enough = np.inf if varies else enough_off(len(runs))
    if not pools.any():
        return _pool_alike(cells, enough)
    row, norms, shares = np.zeros(len(cells.run), int), [], []
    rows_before = 0
    for number, each in enumerate(np.unique(pools)):
        is_member = pools == each
        own = _pool_alike(Cells.of(list(compress(runs, is_member))), enough)
        row[is_member[cells.run]] = rows_before + own.row
        norms.append(np.where(own.norm < 0, -1, number * len(row) + own.norm))
        shares.append(own.share)
        rows_before += len(own.norm)
    return Pooling(row, np.concatenate(norms), np.concatenate(shares))


def _alike(logs: Array) -> Array:
    """Group the runs by a logarithm, from the lowest up. No group spans a factor `ALIKE`."""
    groups, rising = np.zeros(len(logs), int), sorted(logs.tolist())
    span = math.log(ALIKE) - 1e-9
    first = bisect_left(rising, rising[0] + span)
    while first < len(rising):
        groups += logs >= rising[first]
        first = bisect_left(rising, rising[first] + span)
    return groups


def _typical_photons(edges: Array) -> Array:
    """Return those of a typical power law between edges in GeV, up to a factor."""
    above = edges ** (TYPICAL_INDEX + 1)
    return above[:-1] - above[1:]


def _pool_alike(cells: Cells, enough: float) -> Pooling:
    """Pool the cells of like runs. One with `enough` OFF counts may stay alone."""
    occupied, bins = renumbered(cells.bins)
    edges, count = cells.edges, len(occupied)
    is_added = np.bincount(bins, cells.off < enough) > 0
    # The sums come first, in the order of energy, and then the cells that stay alone.
    places = np.where(is_added[bins], bins, count + np.arange(len(bins)))
    taken, row = renumbered(places)
    norm, share = np.full(count + len(bins), -1), np.ones(count + len(bins))
    total = np.bincount(bins, cells.off)
    if count > 1 and total.min() < WELL_FILLED:
        decades = np.log10(edges[occupied] * edges[occupied + 1]) / 2
        expected = smooth_counts(total, decades, _weights(cells, bins, total))
        # Going by the counts themselves would end every group on an upward fluctuation.
        for group in _groups(expected, is_added & (expected < WELL_FILLED)):
            part = slice(group[-1], group[0] + 1)
            norm[part] = group[0]
            share[part] = expected[part] / expected[part].sum()
    return Pooling(row, norm[taken], share[taken])


def _weights(cells: Cells, bins: Array, total: Array) -> Array:
    """Return what each bin's OFF counts are proportional to, besides the rate at its energy.

    That is Σ width × size over the runs that reach it, since their ranges may differ. The width is
    in ln E. A run's size is (its OFF + 1) / (the OFF of an average run in its bins + 1).
    """
    run, width = cells.run, np.log(cells.high / cells.low)
    typical = (total / np.bincount(bins, width))[bins] * width
    size = (np.bincount(run, cells.off) + 1) / (np.bincount(run, typical) + 1)
    return np.bincount(bins, width * size[run])


def _groups(expected: Array, is_sparse: Array) -> list[list[int]]:
    """Group neighbouring sparse bins, from the top down, until each group is well filled."""
    groups, fill, flags = [], expected / WELL_FILLED, is_sparse.tolist()
    for sparse, stretch in groupby(range(len(fill)), lambda number: flags[number]):
        if sparse:
            groups += filled_groups(list(stretch)[::-1], fill)
    return [group for group in groups if len(group) > 1]
