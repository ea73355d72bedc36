"""The loop over the elements of the lists in a formula, by the rules of TTreeFormula.

All lists of a formula run in step, dimension by dimension, as far as the shortest goes. One pass
of the loop is an instance. An event that lacks an element which the formula names, such as v[1],
has no instance at all.

For example, let three events have v = [1, 2], [] and [3], and x = 10, 20 and 30. Then ``v + x`` has
three instances, with the values 11, 12 and 33. Their `events` are 0, 0 and 2, their `iteration` is
0, 1 and 0, and the `counts` of the events are 2, 0 and 1.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.readers.formulas.syntax import Node

# By a branch's name: an array with a number for each event, or Lists.
Columns = Callable[[str], Any]
ELEMENT_NUMBERS = ("Iteration$", "Length$")
_BEYOND_ANY_LIST = 2**31


@dataclass(frozen=True, eq=False)
class Lists:
    """A list of numbers for each event, or a list of lists, and so on."""

    content: Array
    offsets: tuple[Array, ...]  # for each dimension, where its lists begin in the next
    sizes: tuple[int | None, ...]  # of the dimensions that are fixed

    @classmethod
    def of(cls, values: Any) -> "Lists":
        """Convert an awkward array of two or more dimensions."""
        import awkward as ak

        offsets, sizes = [], []
        while values.ndim > 1:
            sizes.append(getattr(values.type.content, "size", None))
            offsets.append(np.append(0, np.cumsum(np.asarray(ak.num(values, axis=1)))))
            values = ak.flatten(values, axis=1)
        return cls(np.asarray(ak.fill_none(values, np.nan), float), tuple(offsets), tuple(sizes))

    def at(self, dimension: int, place: Array) -> tuple[Array, Array]:
        """Return where some lists of a dimension begin, and their lengths."""
        starts = self.offsets[dimension][place]
        return starts, self.offsets[dimension][place + 1] - starts


def first_places(lengths: Array) -> Array:
    """Return where lists of some lengths begin if they are laid end to end."""
    return lengths.cumsum() - lengths


def has_computed_index(node: Node) -> bool:
    """Tell whether a name has an index that is a formula, as in v[n - 1]."""
    return any(each.kind not in ("number", "all") for each in node.operands)


def looped_names(node: Node) -> Iterator[Node]:
    """Yield the names that run in a formula's own loop, and not in that of a Sum$ or the like."""
    if node.kind == "name":
        yield node
    elif node.kind != "list function":
        for each in node.operands:
            yield from looped_names(each)
    elif node.name == "Alt$":
        yield from looped_names(node.operands[1])


def indices(node: Node, column: Any) -> list[Node | None]:
    """Return a name's index in each dimension of its branch: None for one that is looped over."""
    sizes = column.sizes if isinstance(column, Lists) else ()
    if len(node.operands) > len(sizes):
        holds = f"only {len(sizes)} dimensions" if sizes else "one value an event"
        raise UnfoldError(f"{node.name} has {holds}. Check its indices.")
    given = [None if each.kind == "all" else each for each in node.operands]
    for index, size in zip(given, sizes, strict=False):
        if index and index.kind == "number" and size is not None and index.value >= size:
            raise UnfoldError(f"{node.name} has {size} elements, so its last index is {size - 1}.")
    given += [None] * (len(sizes) - len(given))
    if has_computed_index(node) and None in given:
        raise UnfoldError(f"{node.name} has a computed index, so give all its other indices too.")
    return given


class Loop:
    """The instances of some formulas, in the order of their events.

    Attributes
    ----------
    event : ndarray or None
        The event of each instance. None if each event has exactly one.
    over_lists : bool
        Whether an event can have several instances.
    unequal : ndarray
        The events in which lists of different lengths ran in step.
    """

    def __init__(self, formulas: Iterable[Node], columns: Columns, size: int) -> None:
        self.size, self.over_lists = size, False
        self.event: Array | None = None
        self.unequal = np.zeros(0, int)
        self._lists: dict[Node, Lists] = {}
        # For each list, the dimensions still to go, each with its index or None.
        pending: dict[Node, list[tuple[int, Node | None]]] = {}
        for node in (each for formula in formulas for each in looped_names(formula)):
            if node.name in ELEMENT_NUMBERS:
                continue
            column = columns(node.name)
            own_indices = indices(node, column)
            if own_indices and not has_computed_index(node):
                self._lists[node] = column
                pending[node] = list(enumerate(own_indices))
        # For each list, where each instance stands in its next dimension, and at last its content.
        self._places = {node: np.arange(size) for node in pending}
        if pending:
            self.event = np.arange(size)
        while any(pending.values()):
            # Each list follows its given indices up to its next free dimension. Those run in step.
            free = {}
            for node, rest in pending.items():
                while rest:
                    dimension, index = rest.pop(0)
                    if index is None:
                        free[node] = dimension
                        break
                    self._pick(node, dimension, int(min(index.value, _BEYOND_ANY_LIST)))
            if free:
                self._run_in_step(free)

    def _keep(self, which: Array) -> None:
        """Keep the instances of a mask, or repeat them as an array of their numbers says."""
        assert self.event is not None
        self.event = self.event[which]
        self._places = {node: place[which] for node, place in self._places.items()}

    def _pick(self, node: Node, dimension: int, index: int) -> None:
        """Go to one element of a list, and drop the instances that lack it."""
        starts, lengths = self._lists[node].at(dimension, self._places[node])
        self._places[node] = starts + index
        self._keep(lengths > index)

    def _run_in_step(self, dimensions: dict[Node, int]) -> None:
        """Turn each instance into one for every element of the shortest of some lists."""
        assert self.event is not None
        lengths = []
        for node, dimension in dimensions.items():
            self._places[node], length = self._lists[node].at(dimension, self._places[node])
            lengths.append(length)
        shortest = np.min(lengths, axis=0)
        self.unequal = np.append(self.unequal, self.event[shortest != np.max(lengths, axis=0)])
        parent = np.repeat(np.arange(len(shortest)), shortest)
        self._keep(parent)
        element = np.arange(len(parent)) - first_places(shortest)[parent]
        for node in dimensions:
            self._places[node] += element
        self.over_lists = True

    @property
    def events(self) -> Array:
        """The event of each instance."""
        return np.arange(self.size) if self.event is None else self.event

    @property
    def counts(self) -> Array:
        """The number of instances of each event."""
        return np.bincount(self.events, minlength=self.size)

    @property
    def iteration(self) -> Array:
        """The number of each instance within its event."""
        counts, events = self.counts, self.events
        return np.arange(len(events)) - first_places(counts)[events]

    def elements(self, node: Node) -> Array:
        """Return a list's value in each instance."""
        return self._lists[node].content[self._places[node]]

    def per_instance(self, values: Any) -> Any:
        """Repeat a value of each event for its instances."""
        return values if self.event is None or np.ndim(values) == 0 else values[self.event]

    def filled(self, values: Any) -> Array:
        """Return a value for each instance, from that or from one for all."""
        return np.broadcast_to(values, self.size if self.event is None else len(self.event))

    def any(self, marked: Any) -> Array:
        """Mark the events that have a marked instance."""
        if self.event is None:
            return self.filled(marked)
        found = np.zeros(self.size, bool)
        found[self.event[self.filled(marked)]] = True
        return found
