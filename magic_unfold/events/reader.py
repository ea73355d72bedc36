"""Reading named branches of a TTree or an RNTuple in chunks."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, unknown
from magic_unfold.core.root_files import TREE_CLASSES, classes
from magic_unfold.events.expression import Expression


@dataclass(frozen=True)
class Quantity:
    """A per-event number: the first of some formulas that a tree has the branches for."""

    candidates: tuple[Expression, ...]
    factor: float = 1.0  # to our unit


@dataclass(frozen=True)
class Chunk:
    """Consecutive events. The first `overlap` of them also ended the chunk before."""

    tree: "Tree"
    columns: dict[str, Any]
    size: int
    overlap: int

    def __getitem__(self, quantity: Quantity) -> Array:
        values = self.tree.formula(quantity).values(self.columns.__getitem__, self.size)
        return values if quantity.factor == 1 else values * quantity.factor

    def passes(self, cut: Expression) -> Array:
        """Mark the events that pass a cut."""
        return cut.passes(self.columns.__getitem__, self.size)


@contextmanager
def fast_decompression() -> Iterator[None]:
    """Have uproot use libdeflate, which is twice as fast as zlib.

    Its documented switch reaches only the writer, so this sets the reader's, if it is there.
    """
    import uproot

    reader = getattr(uproot.compression, "_decompress_ZLIB", uproot.ZLIB)
    before, reader.library = reader.library, "deflate"
    try:
        yield
    finally:
        reader.library = before


class Tree:
    """A TTree or an RNTuple. Branches are looked up by name: uproot never evaluates anything."""

    def __init__(self, file: Any, name: str | None) -> None:
        if name is None or name not in file or file.classname_of(name) not in TREE_CLASSES:
            trees = [key for key, kind in classes(file).items() if kind in TREE_CLASSES]
            if name is not None:
                raise unknown("tree", name, trees)
            if len(trees) != 1:
                raise UnfoldError(f"has the trees {trees}. Name one with the key 'tree'.")
            name = trees[0]
        self.name, self._tree = name, file[name]
        self._is_ttree = hasattr(self._tree, "branches")
        self.entries = int(self._tree.num_entries)

    @cached_property
    def branches(self) -> dict[str, Any]:
        """Every branch that holds values, by the name that ROOT's formulas use."""
        if not self._is_ttree:
            keys = self._tree.keys()
            return {key: key for key in keys if not any(k.startswith(f"{key}.") for k in keys)}
        found = {}
        for path, branch in self._tree.iteritems(recursive=True):
            if not branch.branches:
                parent = path.rpartition("/")[0].rpartition("/")[2].rstrip(".")
                found.setdefault(branch.name, branch)
                if parent and not branch.name.startswith(parent):
                    found[f"{parent}.{branch.name}"] = branch
        return found

    def _find(self, name: str) -> Any:
        # An RNTuple cannot have a dot in a name: ROOT's importer writes an underscore.
        return self.branches.get(name, self.branches.get(name.replace(".", "_")))

    def has(self, quantity: Quantity) -> bool:
        """Tell whether the quantity can be read."""
        return any(self._is_readable(each) for each in quantity.candidates)

    def _is_readable(self, formula: Expression) -> bool:
        return all(self._find(name) is not None for name in formula.branches)

    def formula(self, quantity: Quantity) -> Expression:
        """Return the first candidate that can be read, or else the first."""
        return next(filter(self._is_readable, quantity.candidates), quantity.candidates[0])

    def chunks(
        self,
        needed: Iterable[Quantity | Expression | None],
        size: int,
        piece: tuple[int, int] = (0, 1),
        overlap: int = 0,
    ) -> Iterator[Chunk]:
        """Read the k-th of n equal pieces of the tree, `size` events at a time."""
        formulas = [self.formula(x) if isinstance(x, Quantity) else x for x in needed if x]
        names = dict.fromkeys(name for formula in formulas for name in formula.branches)
        for name in names:
            if self._find(name) is None:
                raise unknown(f"branch of {self.name}", name, self.branches)
        start, stop = (self.entries * k // piece[1] for k in (piece[0], piece[0] + 1))
        if start == stop:
            return
        readers = {name: self._reader(name, max(start - overlap, 0), stop) for name in names}
        for first in range(start, stop, size):
            begin, end = max(first - overlap, 0), min(first + size, stop)
            columns = {name: reader.read(begin, end) for name, reader in readers.items()}
            yield Chunk(self, columns, end - begin, first - begin)

    def _reader(self, name: str, start: int, stop: int) -> "_Baskets | _Whole":
        import uproot

        found = self._find(name)
        if not self._is_ttree:
            values = self._tree.arrays(filter_name=found, entry_start=start, entry_stop=stop)
            while values.fields:
                values = values[values.fields[0]]
        elif (
            type(found.interpretation) is uproot.AsDtype
            and found.interpretation.to_dtype.kind in "biuf"
        ):
            return _Baskets(found)
        else:
            values = found.array(entry_start=start, entry_stop=stop)
        return _Whole(name, values, start)


class _Baskets:
    """Reads a flat branch basket by basket. uproot's own call walks all baskets every time."""

    def __init__(self, branch: Any) -> None:
        self._branch, self._offsets = branch, np.array(branch.entry_offsets)
        self._index, self._values = -1, np.zeros(0)

    def read(self, start: int, stop: int) -> Array:
        out, offsets = np.empty(stop - start), self._offsets
        if stop > offsets[-1]:
            raise UnfoldError(
                f"{self._branch.name} has fewer entries than its tree. Produce it again."
            )
        first, last = np.searchsorted(offsets, [start, stop - 1], side="right") - 1
        for index in range(first, last + 1):
            if index != self._index:
                data = self._branch.basket(index).data
                self._index, self._values = index, data.view(self._branch.interpretation.from_dtype)
            a, b = max(start, offsets[index]), min(stop, offsets[index + 1])
            out[a - start : b - start] = self._values[a - offsets[index] : b - offsets[index]]
        return out


class _Whole:
    """Holds one piece of a jagged branch or of an RNTuple field."""

    def __init__(self, name: str, values: Any, start: int) -> None:
        import awkward as ak

        inner = values.type.content
        while hasattr(inner, "content") and not inner.parameters:
            inner = inner.content
        if not isinstance(inner, ak.types.NumpyType):
            raise UnfoldError(f"the branch {name} does not hold numbers. Use another.")
        self._values, self._start = values, start

    def read(self, start: int, stop: int) -> Any:
        import awkward as ak

        values = ak.values_astype(self._values[start - self._start : stop - self._start], float)
        return np.asarray(values) if values.ndim == 1 else ak.from_regular(values, axis=None)
