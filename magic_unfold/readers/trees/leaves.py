"""The leaves of a TTree or an RNTuple: their names in a formula, and reading their values."""

import struct
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.readers.formulas.loops import Lists

_BLOCK = 1_000_000  # entries that are read through awkward at a time, since each call is slow
_KEY = struct.Struct(">6xi4xh")  # of a ROOT key: the length of its unpacked object, and its own
_ZLIB = b"ZL"  # the start of a block that zlib has packed
_BLOCK_HEADER = 9  # bytes before the packed data: the algorithm, and the block's two lengths


@dataclass(frozen=True)
class Leaf:
    """A branch, or one member of a branch that is a list of leaves."""

    branch: Any
    member: str | None = None

    def reader(self, name: str, stop: int) -> "BasketReader | BlockReader":
        """Return a reader of its entries before `stop`."""
        import uproot

        kind = self.branch.interpretation
        if isinstance(kind, Exception):
            raise UnfoldError(
                f"the branch {name} has a layout that uproot cannot read. Use another."
            )
        is_one_number = type(kind) is uproot.AsDtype and kind.to_dtype.kind in "biuf"
        if is_one_number:  # a boolean, an integer, an unsigned one or a float
            return BasketReader(self.branch)
        return BlockReader(name, self.branch.array, stop, self.member)


def tree_leaves(tree: Any) -> tuple[dict[str, Leaf], dict[str, Leaf]]:
    """Return every leaf by its full name, and by the other names that ROOT's formulas accept.

    A full name is ``branch``, ``parent.branch``, or ``branch.leaf`` in a list of leaves. The others
    are a leaf's name alone, ``branch.leaf`` for a single leaf, and the name of a list for its first
    leaf. One that would stand for several leaves is left out.
    """
    full: dict[str, Leaf] = {}
    others: list[tuple[str, Leaf]] = []
    for path, branch in tree.iteritems(recursive=True):
        if branch.branches:
            continue
        name = branch.name.partition("[")[0]  # a class's array has its size in its name
        parent = path.rpartition("/")[0].rpartition("/")[2].rstrip(".")
        members = [each.member("fName") for each in branch.member("fLeaves")]
        if len(members) > 1:
            leaves = {member: Leaf(branch, member) for member in members}
            full |= {f"{name}.{member}": leaf for member, leaf in leaves.items()}
            others += [(name, leaves[members[0]]), *leaves.items()]
            continue
        leaf = Leaf(branch)
        full.setdefault(name, leaf)
        if parent and not name.startswith(parent):
            full[f"{parent}.{name}"] = leaf
        others += [(f"{name}.{member}", leaf) for member in members]
        others += [(member, leaf) for member in members if member != name]
    uses = Counter(name for name, _ in others)
    return full, {name: leaf for name, leaf in others if uses[name] == 1}


def ntuple_fields(ntuple: Any) -> dict[str, str]:
    """Return every field that holds values."""
    keys = ntuple.keys()
    parents = {key.rpartition(".")[0] for key in keys}
    return {key: key for key in keys if key not in parents}


def field_reader(ntuple: Any, field: str, stop: int) -> "BlockReader":
    """Return a reader of a field's entries before `stop`."""
    return BlockReader(field, partial(ntuple.arrays, filter_name=field), stop)


class BasketReader:
    """Reads a flat branch basket by basket. uproot's own call walks all baskets every time."""

    def __init__(self, branch: Any) -> None:
        self._branch = branch
        self._offsets = np.array(branch.entry_offsets)  # each basket's first entry, and the end
        self._index, self._values = -1, np.zeros(0)  # the basket that was read last

    def read(self, start: int, stop: int) -> Array:
        """Return some entries as doubles."""
        out, offsets = np.empty(stop - start), self._offsets
        if stop > offsets[-1]:
            raise UnfoldError(
                f"{self._branch.name} has fewer entries than its tree. Produce it again."
            )
        first, last = np.searchsorted(offsets, [start, stop - 1], side="right") - 1
        for index in range(first, last + 1):
            if index != self._index:
                self._load(index)
            begin = offsets[index]
            low, high = max(start, begin), min(stop, offsets[index + 1])
            out[low - start : high - start] = self._values[low - begin : high - begin]
        return out

    def _load(self, index: int) -> None:
        """Hold the values of one basket."""
        values = self._unpacked(index).view(self._branch.interpretation.from_dtype)
        if len(values) != self._offsets[index + 1] - self._offsets[index]:
            raise UnfoldError(f"a basket of {self._branch.name} is damaged. Copy the file again.")
        self._index, self._values = index, values

    def _unpacked(self, index: int) -> Array:
        """Return a basket's bytes. With MARS's small baskets, uproot's objects add half the time.

        So a basket that is one block of zlib, and holds nothing but values, is unpacked here. All
        others, and damaged ones, are left to uproot.
        """
        import deflate

        entries = self._offsets[index + 1] - self._offsets[index]
        with suppress(IndexError, struct.error, deflate.DeflateError):
            stored = self._branch.basket_chunk_cursor(index)[0].raw_data
            size, start = _KEY.unpack_from(stored)
            is_plain = size == entries * self._branch.interpretation.from_dtype.itemsize
            is_packed = len(stored) - start < size and bytes(stored[start : start + 2]) == _ZLIB
            if is_plain and is_packed:
                data = deflate.zlib_decompress(stored[start + _BLOCK_HEADER :], size)
                if len(data) == size:
                    return np.frombuffer(data, np.uint8)
        return np.asarray(self._branch.basket(index).data)


class BlockReader:
    """Reads lists, a list of leaves or an RNTuple field through awkward, many chunks at a time."""

    def __init__(
        self, name: str, read: Callable[..., Any], stop: int, member: str | None = None
    ) -> None:
        self._name, self._read, self._stop, self._member = name, read, stop, member
        self._held: tuple[int, int, Any] = (0, 0, None)  # start, stop and values of a block

    def read(self, start: int, stop: int) -> Array | Lists:
        """Return some entries as doubles."""
        import awkward as ak

        if stop > self._held[1]:
            end = min(max(stop, start + _BLOCK), self._stop)
            block = self._read(entry_start=start, entry_stop=end)
            self._held = (start, end, self._numbers(block))
        first, _, values = self._held
        values = values[start - first : stop - first]
        if values.ndim > 1:
            return Lists.of(values)
        return np.asarray(ak.fill_none(values, np.nan), float)

    def _numbers(self, values: Any) -> Any:
        """Take an awkward array out of the records around it, and refuse all but numbers."""
        import awkward as ak

        if self._member is not None:
            values = values[self._member]
        while len(values.fields) == 1:
            values = values[values.fields[0]]
        inner = values.type.content
        # Go down through the lists. A string is a list too, but has parameters that say so.
        while hasattr(inner, "content") and not inner.parameters:
            inner = inner.content
        if not isinstance(inner, ak.types.NumpyType):
            raise UnfoldError(f"the branch {self._name} does not hold numbers. Use another.")
        return values
