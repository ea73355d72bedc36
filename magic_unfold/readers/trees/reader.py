"""Reading the formulas of a TTree or an RNTuple in chunks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, nearest
from magic_unfold.core.errors import UnfoldError, unknown
from magic_unfold.core.io.root_files import TREE_CLASSES, classes
from magic_unfold.readers.formulas.evaluation import Undefined
from magic_unfold.readers.formulas.expression import ENTRY_NUMBERS, Expression, apply_cuts
from magic_unfold.readers.trees.leaves import field_reader, ntuple_fields, tree_leaves

# Returns the entries of a tree in the files before this one in its list, and in all of them.
Chain = Callable[[], tuple[int, int]]


@dataclass(frozen=True, eq=False)
class Quantity:
    """A per-event number: the first of some formulas that a tree has the branches for."""

    candidates: tuple[Expression, ...]
    factor: float = 1.0  # to our unit
    optional: bool = False


@dataclass(frozen=True)
class Chunk:
    """Consecutive events. The first `overlap` of them also ended the chunk before."""

    formulas: Mapping[Quantity | Expression, Expression]  # as bound to this tree
    columns: dict[str, Any]
    size: int
    overlap: int
    # By its text, where each quantity that has been asked for was undefined.
    undefined: dict[str, Undefined] = field(default_factory=dict)
    _values: dict[Quantity, Array] = field(default_factory=dict)

    def __getitem__(self, quantity: Quantity) -> Array:
        if quantity not in self._values:
            formula = self.formulas[quantity]
            values, self.undefined[formula.text] = formula.evaluate(
                self.columns.__getitem__, self.size
            )
            self._values[quantity] = values if quantity.factor == 1 else values * quantity.factor
        return self._values[quantity]

    def has(self, quantity: Quantity) -> bool:
        """Tell whether the tree has the branches of an optional quantity."""
        return quantity in self.formulas

    def apply(self, cuts: Sequence[Expression]) -> list[tuple[Array, Undefined]]:
        """Return for each term of a cut the events that pass, and those where it is undefined."""
        bound = [self.formulas[cut] for cut in cuts]
        return list(apply_cuts(bound, self.columns.__getitem__, self.size))


@contextmanager
def fast_decompression() -> Iterator[None]:
    """Have uproot use libdeflate, which is twice as fast as zlib.

    Its documented switch reaches only the writer, so this sets the reader's. If that is not as
    expected, uproot keeps its own choice.
    """
    import uproot

    reader = getattr(uproot.compression, "_decompress_ZLIB", None)
    if reader is None or not isinstance(before := getattr(reader, "library", None), str):
        yield
        return
    try:
        if not _switch_to_deflate(reader):
            reader.library = before
        yield
    finally:
        reader.library = before


def _switch_to_deflate(reader: Any) -> bool:
    """Set the switch, and tell whether the reader still unpacks a sample."""
    import zlib

    sample = b"events"
    try:
        reader.library = "deflate"
        return bytes(reader.decompress(zlib.compress(sample), len(sample))) == sample
    except Exception:
        return False


class Tree:
    """A TTree or an RNTuple, opened for some quantities, or else for listing all its branches.

    Branches are looked up by name: uproot is never given a string to evaluate.
    """

    def __init__(
        self, file: Any, name: str | None, needed: Iterable[Quantity | Expression | None] = ()
    ) -> None:
        self.name = _tree_name(file, name)
        self._is_ttree = file.classname_of(self.name) != "ROOT::RNTuple"
        wanted = [each for each in needed if each]
        self._tree: Any = _pruned(file, self.name, wanted) if wanted and self._is_ttree else None
        if self._tree is None or not self._resolve(wanted, {}):
            self._tree = file[self.name]
            self._resolve(wanted, self._tree.aliases if self._is_ttree and wanted else {})
        self.entries = int(self._tree.num_entries)
        names = dict.fromkeys(name for each in self.formulas.values() for name in each.names)
        self._counters = [name for name in names if name in ENTRY_NUMBERS]
        self._names = [name for name in names if name not in ENTRY_NUMBERS]
        for each in self._names:
            if self._find(each) is None:
                raise unknown(f"branch of {self.name}", each, self.branches)

    def _resolve(self, wanted: list[Quantity | Expression], aliases: Mapping[str, str]) -> bool:
        """Choose each quantity's formula, and tell whether all that are required can be read."""
        self.branches: Mapping[str, Any]
        self.branches, self._other_names = (
            tree_leaves(self._tree) if self._is_ttree else (ntuple_fields(self._tree), {})
        )
        self.formulas: dict[Quantity | Expression, Expression] = {}
        is_complete = True
        for each in wanted:
            bound = [formula.bound(self._has, aliases) for formula in _candidates(each)]
            readable = [formula for formula in bound if all(map(self._has, formula.names))]
            if readable or not (isinstance(each, Quantity) and each.optional):
                self.formulas[each] = (readable or bound)[0]
                is_complete &= bool(readable)
        return is_complete

    def _has(self, name: str) -> bool:
        return name in ENTRY_NUMBERS or self._find(name) is not None

    def _find(self, name: str) -> Any:
        # An RNTuple cannot have a dot in a name: ROOT's importer writes an underscore.
        for each in (name, name.replace(".", "_"), name.removeprefix(f"{self.name}.")):
            if (found := self.branches.get(each, self._other_names.get(each))) is not None:
                return found
        return None

    def chunks(
        self,
        size: int,
        piece: tuple[int, int] = (0, 1),
        overlap: int = 0,
        chain: Chain | None = None,
    ) -> Iterator[Chunk]:
        """Read the k-th of n nearly equal pieces of the tree, `size` events at a time."""
        start, stop = self._range(*piece)
        readers = {name: self._reader(name, stop) for name in self._names}
        in_chain = chain is not None and {"Entry$", "Entries$"}.intersection(self._counters)
        before, total = chain() if chain and in_chain else (0, self.entries)
        for first in range(start, stop, size):
            begin, end = max(first - overlap, 0), min(first + size, stop)
            columns = {name: reader.read(begin, end) for name, reader in readers.items()}
            if self._counters:
                local = np.arange(begin, end, dtype=float)
                ones = np.ones(len(local))
                numbers = local + before, total * ones, local, self.entries * ones
                columns |= zip(ENTRY_NUMBERS, numbers, strict=True)
            yield Chunk(self.formulas, columns, end - begin, first - begin)

    def _range(self, k: int, count: int) -> tuple[int, int]:
        """Return a piece's entries. It ends where a basket does, so that none is unpacked twice."""
        if count == 1:
            return 0, self.entries
        if self._is_ttree:
            ends: Any = min(
                (self._find(name).branch.entry_offsets for name in self._names), key=len, default=[]
            )
        else:
            ends = [cluster.num_first_entry for cluster in self._tree.cluster_summaries]
        grid = np.unique(np.clip([0, *ends, self.entries], 0, self.entries))
        start, stop = grid[nearest(grid, np.array([k, k + 1]) * self.entries / count)]
        return int(start), int(stop)

    def _reader(self, name: str, stop: int) -> Any:
        found = self._find(name)
        return found.reader(name, stop) if self._is_ttree else field_reader(self._tree, found, stop)


def _candidates(wanted: Quantity | Expression) -> tuple[Expression, ...]:
    return wanted.candidates if isinstance(wanted, Quantity) else (wanted,)


def _pruned(file: Any, name: str, wanted: list[Quantity | Expression]) -> Any:
    """Return the tree with few more branches than are wanted, or None if it must be read whole."""
    formulas = [formula for each in wanted for formula in _candidates(each)]
    branches = {each for formula in formulas for each in formula.branches}
    constants = {each for formula in formulas for each in formula.names} - branches
    try:
        from magic_unfold.readers.trees.pruning import pruned_tree
    except (ImportError, AttributeError, TypeError):  # uproot has moved what that module builds on
        return None
    return pruned_tree(file, name, branches, constants)


def _tree_name(file: Any, name: str | None) -> str:
    if name is not None and name in file and file.classname_of(name) in TREE_CLASSES:
        return name
    trees = [key for key, kind in classes(file).items() if kind in TREE_CLASSES]
    if name is not None:
        raise unknown("tree", name, trees)
    if len(trees) != 1:
        raise UnfoldError(f"has the trees {trees}. Name one with the key 'tree'.")
    return trees[0]
