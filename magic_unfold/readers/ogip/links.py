"""Following the links between OGIP files, and taking type II tables apart.

A linked file may lie beside the PHA, may be gzipped, or may be one of its extensions. A link may
choose an extension or a row, as in ``bkg.fits[SPECTRUM]{2}``. In type II each row is a run, and any
keyword may be a column.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_files import read_extensions
from magic_unfold.core.io.fits_tables import FitsTable

ROW = "row of type II"  # the header entry that numbers a row, from 1
_LINK = re.compile(r"(.*?)(?:\[([^\]]+)\])?(?:\{(\d+)\})?", re.S)
_CONTENTS = ("COUNTS", "RATE", "SPECRESP")


class Files:
    """The files that one spectrum file links to. Each is read once."""

    def __init__(self, path: Path, extensions: Sequence[FitsTable]) -> None:
        self.own = _as_type_one(extensions)
        self._read = {path.resolve(): self.own}

    def tables_of(self, path: Path) -> list[FitsTable]:
        """Return all the tables of a file that has been read."""
        return self._read[path.resolve()]

    def linked(self, source: FitsTable, keyword: str) -> list[FitsTable] | None:
        """Return the tables that a link such as ``file[name]{row}`` means; None for no link."""
        link = source.header.text(keyword)
        if link.lower() in ("", "none", "%match%"):
            return None
        match = _LINK.fullmatch(link)
        assert match is not None
        name, selector, row = match[1], (match[2] or "").strip().upper(), match[3]
        folder = source.path.parent
        places = [folder / (each + end) for each in (name, Path(name).name) for end in ("", ".gz")]
        path = next((each for each in places if each.is_file()), None) if name else source.path
        if path is None:
            raise UnfoldError(f"its {keyword} is {link!r}, which is not in {folder}. Put it there.")
        if path.resolve() not in self._read:
            self._read[path.resolve()] = _as_type_one(read_extensions(path))
        tables = [each for each in self._read[path.resolve()] if each is not source]
        if selector:
            label, _, version = (each.strip() for each in selector.partition(","))
            tables = [
                each
                for each in tables
                if label in (each.name, str(each.number))
                and version in ("", str(each.header.values.get("EXTVER", 1)))
            ]
        if row:
            tables = [each for each in tables if each.header.values.get(ROW, 1) == int(row)]
        return tables


def _as_type_one(extensions: Sequence[FitsTable]) -> list[FitsTable]:
    """Return the tables, with one in place of each row of those that hold a spectrum a row."""
    tables = []
    for table in extensions:
        name = next((name for name in _CONTENTS if name in table.columns), None)
        cells = table.columns.get(name or "", [])
        if name is not None and len(cells) and np.size(cells[0]) > 1:
            tables += [_row(table, index, name) for index in range(len(cells))]
        else:
            tables.append(table)
    return tables


def _row(table: FitsTable, index: int, contents: str) -> FitsTable:
    """Return one row as a table, in which a cell of one value is a keyword."""
    size = np.size(table.columns[contents][index])
    keywords: dict[str, Any] = {ROW: index + 1, "NAXIS2": size}
    columns = {}
    for name, cells in table.columns.items():
        cell = np.ravel(cells[index])
        if len(cell) == 1:
            keywords[name] = cell[0].decode() if cell.dtype.kind == "S" else cell[0].item()
        elif len(cell) == size:
            columns[name] = cell
        else:  # refused if it is asked for
            keywords[name] = f"{len(cell)} values for {size} channels"
    return replace(table.with_keywords(keywords), columns=columns)
