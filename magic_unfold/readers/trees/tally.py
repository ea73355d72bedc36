"""What is counted in a piece of a file. Tallies add up, so pieces may be cut anywhere."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array

Tally = dict[str, Any]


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

    def add_to(self, dense: Array, factor: float | Array = 1.0) -> Array:
        """Add into an array [quantity, ...], times a factor or one for each cell. Return it."""
        dense.reshape(len(dense), -1)[:, self.index] += self.sums[: len(dense)] * factor
        return dense

    def dense(self) -> Array:
        """Return the whole array [quantity, ...]."""
        return self.add_to(np.zeros((len(self.sums), *self.shape)))


class CutFlow:
    """Narrows a selection step by step, and counts what is left after each."""

    def __init__(self, size: int, overlap: int = 0) -> None:
        self.kept = np.ones(size, bool)
        self.kept[:overlap] = False
        self.tally: Tally = {"step: all events": size - overlap}

    def require(self, label: str, passes: Array) -> None:
        """Apply one more step."""
        self.kept &= passes
        self.tally[f"step: {label}"] = int(np.count_nonzero(self.kept))


def steps(tally: Tally) -> dict[str, int]:
    """Return the events left after each step."""
    return {key[6:]: int(value) for key, value in tally.items() if key.startswith("step: ")}
