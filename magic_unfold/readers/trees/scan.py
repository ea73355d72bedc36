"""Running a count over many files in parallel, and dealing with the bad ones."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import groupby
from pathlib import Path
from typing import Any

from magic_unfold.core.errors import UnfoldError, UnknownNameError, reworded
from magic_unfold.core.io.root_files import open_root
from magic_unfold.core.parallel.workers import Workers
from magic_unfold.readers.formulas.expression import Expression
from magic_unfold.readers.trees.reader import Chunk, Tree, fast_decompression
from magic_unfold.readers.trees.tally import Tally, added

CHUNK_SIZE = 100_000  # events; a chunk's columns then stay in the processor's cache
JOB_BYTES = 24 * 2**20  # of files, in one job; this bounds the memory
_FILES_A_JOB = 8  # at most, so that a few hundred small files still keep all workers busy
_REMEMBERED_FILES = 2**16  # whose entries a worker has counted for Entry$
_SMALL_BYTES, _SMALL_FILES = 48 * 2**20, 40  # less is read here, without starting workers


@dataclass(frozen=True)
class Piece:
    """The k-th of n equal pieces of every tree in a file."""

    number: int  # of the file in its list
    path: Path
    share: tuple[int, int]
    chunk_size: int
    files: tuple[str, ...] = ()  # the whole list

    def chunks(self, tree: Tree, overlap: int = 0) -> Iterator[Chunk]:
        """Read this piece of a tree."""
        return tree.chunks(self.chunk_size, self.share, overlap, partial(self._chain, tree.name))

    def _chain(self, tree: str) -> tuple[int, int]:
        """Return a tree's entries in the files before this one, and in all of them."""
        found = {name: Path(name).stat() for name in self.files if Path(name).is_file()}
        entries = [
            _entries(name, tree, (found[name].st_mtime_ns, found[name].st_size))
            if name in found
            else 0
            for name in self.files
        ]
        return sum(entries[: self.number]), sum(entries)


@lru_cache(_REMEMBERED_FILES)
def _entries(name: str, tree: str, version: tuple[int, int]) -> int:
    """Return a tree's entries, remembered for this `version` of the file. A bad file has none."""
    try:
        with open_root(Path(name)) as file:
            return Tree(file, tree, [Expression.branch("LocalEntry$")]).entries
    except UnfoldError:
        return 0


# Counts one piece of an open file. It must pickle.
Count = Callable[[Any, Piece], Tally]


@dataclass
class Scanner:
    """Scans files, and remembers which were read and which were skipped."""

    workers: Workers
    chunk_size: int = CHUNK_SIZE
    skip_bad_files: bool = False
    skipped: dict[str, None] = field(default_factory=dict)
    identities: dict[Path, str] = field(default_factory=dict)
    _bad: set[Path] = field(default_factory=set)

    def scan(
        self, paths: Sequence[Path], count: Count, label: str, why_not_skip: str = ""
    ) -> Iterator[tuple[Path, Tally]]:
        """Yield each good file's whole tally, in order. A skipped file adds nothing at all."""
        paths = [path for path in paths if path not in self._bad]
        sizes = [path.stat().st_size if path.is_file() else 0 for path in paths]
        small = sum(sizes) < _SMALL_BYTES and len(paths) < _SMALL_FILES
        results = self.workers.map(partial(_run, count), self._jobs(paths, sizes), label, small)
        pieces = (each for job in results for each in job)
        seen: dict[object, Path] = {}
        causes = []
        for number, outcomes in groupby(pieces, key=lambda each: each[0]):
            path, found = paths[number], [outcome for _, outcome in outcomes]
            cause = next((each for each in found if isinstance(each, UnfoldError)), None)
            if cause is not None:
                self._bad.add(path)
            else:
                tally = added(each for each in found if not isinstance(each, UnfoldError))
                # A file repeats another if it has the same UUID, or the same times and events.
                marks = [tally.pop("file")[0]]
                if "times" in tally:
                    marks.append((tally["times"], tally["step: all events"]))
                earlier = next((seen[mark] for mark in marks if mark in seen), None)
                if earlier is None:
                    seen.update(dict.fromkeys(marks, path))
                    self.identities[path] = marks[0]
                    yield path, tally
                    continue
                cause = UnfoldError(
                    f"{path}: repeats {earlier}, so its events would count twice. List it once."
                )
            if why_not_skip or not self.skip_bad_files:
                if isinstance(cause, UnknownNameError):  # the card is at fault, not the file
                    raise cause
                hint = why_not_skip or "To leave such files out, set skip_bad_files."
                raise UnfoldError(f"{cause} {hint}")
            causes.append(cause)
            self.skipped[str(cause)] = None
        if not seen:
            raise UnfoldError(f"no file is left for {label}. {causes[0] if causes else ''}")

    def _jobs(self, paths: Sequence[Path], sizes: Sequence[int]) -> list[list[Piece]]:
        """Split large files and bundle small ones. The plan does not depend on the workers."""
        jobs: list[list[Piece]] = []
        held, files = math.inf, tuple(str(path.absolute()) for path in paths)
        for number, (path, size) in enumerate(zip(paths, sizes, strict=True)):
            count = max(math.ceil(size / JOB_BYTES), 1)
            for k in range(count):
                held += size / count
                if held > JOB_BYTES or len(jobs[-1]) == _FILES_A_JOB:
                    jobs.append([])
                    held = size / count
                jobs[-1].append(Piece(number, path.absolute(), (k, count), self.chunk_size, files))
        return jobs


def _run(count: Count, pieces: list[Piece]) -> list[tuple[int, Tally | UnfoldError]]:
    """Return each piece's tally, or why it has none."""
    outcomes: list[tuple[int, Tally | UnfoldError]] = []
    for piece in pieces:
        try:
            with fast_decompression(), open_root(piece.path) as file:
                identity = f"{file.file.uuid}/{file.file.fEND}"
                outcomes.append((piece.number, count(file, piece) | {"file": (identity,)}))
        except UnfoldError as error:
            # A copy has no traceback, which would keep the file's arrays alive.
            outcomes.append((piece.number, reworded(error, str(error))))
    return outcomes
