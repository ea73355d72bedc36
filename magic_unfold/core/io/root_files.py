"""Opening ROOT files with uproot, so that every failure names the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from magic_unfold.core.errors import UnfoldError, reading
from magic_unfold.core.io.files import first_bytes
from magic_unfold.core.io.writing import atomic

TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple")


@contextmanager
def open_root(path: Path) -> Iterator[Any]:
    """Open a local ROOT file for reading."""
    import uproot

    with reading(path, "a ROOT file"):
        if first_bytes(path, 4) != b"root":
            raise UnfoldError("is not a ROOT file. Check the path.")
        # The dict keeps a colon in the name from being read as a path to an object.
        with uproot.open(
            {str(path.absolute()): None},
            handler=uproot.MemmapSource,
            array_cache=None,
            object_cache=None,
        ) as file:
            if (size := path.stat().st_size) < file.file.fEND:
                raise UnfoldError(
                    f"is truncated: {size:,} of {file.file.fEND:,} bytes. Copy or produce it again."
                )
            yield file


def classes(directory: Any) -> dict[str, str]:
    """Return the class of every object by its path. Of several cycles only one is listed."""
    return dict(directory.classnames(cycle=False))


@contextmanager
def create_root(path: Path) -> Iterator[Any]:
    """Open a ROOT file for writing. It appears only once it is whole."""
    import uproot

    with (
        atomic(path) as temporary,
        temporary.open("w+b") as stream,
        uproot.recreate(stream) as file,
    ):
        yield file
