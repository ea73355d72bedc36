"""Finding the files that an index names, in a folder that may have been copied or moved."""

import filecmp
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from magic_unfold.core.io.fits_tables import Header


@dataclass(frozen=True)
class Located:
    """The file that a row of an index stands for, and what the user must hear of that choice."""

    path: Path
    note: str = ""
    warning: str = ""


@dataclass(frozen=True)
class IndexFolder:
    """The places where an index may mean its files to be.

    Programs write the folder in which they made an index into its BASE_DIR, or into an absolute
    FILE_DIR. A copy still names the original there, so the files beside the index come first.
    """

    index: Path
    header: Header

    def locate(self, folder: str, name: str) -> Located:
        """Find the file of a row's FILE_DIR and FILE_NAME. A missing one is refused later."""
        written = Path(os.path.expandvars(folder), name)
        if written.is_absolute():
            return self._from_absolute(written)
        if beside := _existing(self.index.parent / written):
            return Located(beside)
        if self._base and (in_base := _existing(self._base / written)):
            note = (
                f"Files that are not beside {self.index.name} are from its BASE_DIR, {self._base}."
            )
            return Located(in_base, note)
        return Located(Path(os.path.abspath(self.index.parent / written)))

    @cached_property
    def _base(self) -> Path | None:
        text = os.path.expanduser(os.path.expandvars(self.header.text("BASE_DIR")))
        return self.index.parent / text if text else None

    def _from_absolute(self, written: Path) -> Located:
        """Follow an absolute path, unless it is gone or lies in BASE_DIR, and a copy is at hand."""
        here, named = self.index.parent, _existing(written)
        if named and named.is_relative_to(here):
            return Located(named)
        endings = (Path(*written.parts[at:]) for at in range(1, len(written.parts)))
        copy = next(filter(None, (_existing(here / ending) for ending in endings)), None)
        if copy is None:
            return Located(named or written)
        if named is None or (self._base and written.is_relative_to(self._base)):
            note = f"{self.index.name} names {written.parent}, but the files beside it are used."
            return Located(copy, note)
        if filecmp.cmp(named, copy):
            return Located(named)
        warning = (
            f"FILE_DIR of {self.index.name} leads to {named.parent}, whose files were read. Those "
            f"of the same name in {copy.parent} differ. To use them, make FILE_DIR relative."
        )
        return Located(named, warning=warning)


def _existing(path: Path) -> Path | None:
    """Return the path of a file, which may have been gzipped or unpacked since, if it is there."""
    name = os.path.abspath(path)
    others = (name, name + ".gz", name.removesuffix(".gz"))
    return next((Path(each) for each in others if os.path.isfile(each)), None)
