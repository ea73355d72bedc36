"""The binary tables of a FITS file, read column by column.

The libraries are too slow for an archive. For eight H.E.S.S. runs this takes 37 ms, most of it for
unpacking. fitsio 1.4 takes 180 ms and astropy 370 ms, while all the rest of the reduction takes
70 ms. DL3 needs only binary tables, which are plain arrays behind a header. A keyword or a
column is decoded only when it is asked for, and TNULL is not applied.
"""

import gzip
import math
import re
import struct
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, reading
from magic_unfold.core.io.files import first_bytes
from magic_unfold.core.io.fits_files import FITS, GZIP, read_content
from magic_unfold.core.io.fits_tables import MOST_FIELDS, FitsTable, Header

_BLOCK = 2880  # bytes
_CARD = struct.Struct("8s72s")  # a keyword, and the rest of its card
_END = b"END".ljust(8)
_VALUE = re.compile(r"=\s*(?:'((?:[^']|'')*)'|([^/]*))")
_UNIT_IN_COMMENT = re.compile(r"([^/]*)/\s*\[(\w+)\]")
_FORM = re.compile(r"(\d*)([BIJKEDXLACMPQ])([A-Z]?)")
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_BYTES = {"X": 1 / 8, "L": 1, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16}


@lru_cache(4096)  # most cards are the same in every run
def _value(card: bytes) -> str:
    found = _VALUE.match(card.decode("latin-1"))
    return (found[2] or (found[1] or "").replace("''", "'")).strip() if found else ""


class _Cards(Mapping[str, str]):
    """The text of each keyword's value."""

    def __init__(self, cards: dict[bytes, bytes]) -> None:
        self._cards = cards  # the rest of each card, by its first eight characters

    def __getitem__(self, keyword: str) -> str:
        return _value(self._cards[keyword.ljust(8).encode()])

    def get(self, keyword: str, default: Any = None) -> Any:
        """Look a keyword up without the cost of an exception, since many are absent."""
        card = self._cards.get(keyword.ljust(8).encode())
        return default if card is None else _value(card)

    def __iter__(self) -> Iterator[str]:
        return (keyword.decode("latin-1").rstrip() for keyword in self._cards)

    def __len__(self) -> int:
        return len(self._cards)

    def unit_in_comment(self, keyword: str) -> str | None:
        """Return the unit in brackets that opens a keyword's comment."""
        card = self._cards.get(keyword.ljust(8).encode(), b"")
        found = _UNIT_IN_COMMENT.match(card.decode("latin-1"))
        return found[2] if found else None


class _Columns(Mapping[str, Any]):
    """The cells of each column of a binary table, from its header and its bytes."""

    def __init__(self, header: Header, content: memoryview) -> None:
        self._header, self._content = header, content

    def __contains__(self, name: object) -> bool:
        return name in self._header.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._header.columns)

    def __len__(self) -> int:
        return len(self._header.columns)

    def __getitem__(self, name: str) -> Any:
        number = self._header.columns[name]
        cells = self._rows[f"f{number - 1}"]
        if cells.dtype.names:  # arrays of variable length, on the heap
            heap, kind = self._header.count("THEAP") or self._rows.nbytes, cells.dtype.names[1]
            arrays = [np.frombuffer(self._content, kind, n, heap + at) for n, at in cells.tolist()]
            return [self._scaled(each, number) for each in arrays]
        if cells.dtype.kind == "V":
            table = self._header.word("EXTNAME")
            raise UnfoldError(f"column {number} of {table} holds no numbers. Is it a DL3 file?")
        return cells if cells.dtype.kind == "S" else self._scaled(cells, number)

    def _scaled(self, stored: Array, number: int) -> Array:
        """Return stored × TSCAL + TZERO."""
        scale = self._header.number_in(f"TSCAL{number}")
        zero = self._header.number_in(f"TZERO{number}")
        if scale is None and zero is None:
            return stored
        return stored.astype(float) * (scale or 1) + (zero or 0)

    @cached_property
    def _rows(self) -> Array:
        """A view of the rows as they are stored, with a field for each column."""
        header = self._header
        forms = tuple(header.word(f"TFORM{n + 1}") for n in range(header.count("TFIELDS")))
        row = _row_type(forms)
        if row.itemsize != header.count("NAXIS1"):
            raise ValueError(f"the columns of {header.word('EXTNAME')} do not fill its rows")
        return np.frombuffer(self._content, row, header.count("NAXIS2"))


@lru_cache(64)
def _row_type(forms: tuple[str, ...]) -> np.dtype[Any]:
    """Translate the TFORM keywords. A place on the heap is named after the type that lies there."""
    fields: list[tuple[Any, ...]] = []
    for text in forms:
        if (form := _FORM.match(text)) is None:
            raise ValueError(f"{text!r} is no format of a column")
        repeat, code, element = int(form[1] or 1), form[2], form[3]
        if code in _NUMBERS:
            fields.append(("", _NUMBERS[code], (repeat,)))
        elif code in "PQ" and element in _NUMBERS and repeat:
            whole = ">i4" if code == "P" else ">i8"
            fields.append(("", [("length", whole), (_NUMBERS[element], whole)]))
        else:
            fields.append(("", f"{'S' if code == 'A' else 'V'}{math.ceil(repeat * _BYTES[code])}"))
    return np.dtype(fields)


def read_tables(path: Path) -> list[FitsTable]:
    """Read the binary tables of a FITS file, which may be gzipped."""
    with reading(path, "a FITS file"):
        content = memoryview(read_content(path))
        tables = []
        extensions = _extensions(path, lambda at: bytes(content[at : at + _BLOCK]))
        for number, (header, start, size) in enumerate(extensions):
            if start + size > len(content):
                raise EOFError("the file ends inside a table")
            if header.word("XTENSION") == "BINTABLE":
                columns = _Columns(header, content[start : start + size])
                tables.append(FitsTable(number, header, columns))
        return tables


def read_headers(path: Path) -> Iterator[Header]:
    """Yield the headers of the binary tables, reading no further than the caller does."""
    opener: Any = gzip.open if first_bytes(path, len(GZIP)) == GZIP else open
    with reading(path, "a FITS file"), opener(path, "rb") as stream:

        @lru_cache(1)  # a gzipped stream goes back only by starting anew
        def block_at(start: int) -> bytes:
            stream.seek(start)
            return stream.read(_BLOCK)

        for header, _, _ in _extensions(path, block_at):
            if header.word("XTENSION") == "BINTABLE":
                yield header


def _extensions(path: Path, block_at: Callable[[int], bytes]) -> Iterator[tuple[Header, int, int]]:
    """Yield each header, with where its data start and their size in bytes."""
    start, block = 0, block_at(0)
    if not block.startswith(FITS):
        raise UnfoldError("is not a FITS file. Give DL3 event lists, or their folder.")
    while block.startswith((FITS, b"XTENSION=")):
        cards: dict[bytes, bytes] = {}
        while _END not in cards:
            if len(block := block_at(start)) < _BLOCK:
                raise EOFError("the file ends inside a header")
            cards = dict(reversed(list(_CARD.iter_unpack(block)))) | cards  # the first one counts
            start += _BLOCK
        values = _Cards(cards)
        header = Header(values, values.unit_in_comment, path)
        dimensions = min(header.count("NAXIS"), MOST_FIELDS)
        axes = [header.count(f"NAXIS{n + 1}") for n in range(dimensions)]
        size = abs(header.count("BITPIX")) // 8 * (math.prod(axes or [0]) + header.count("PCOUNT"))
        if size < 0:
            raise ValueError("a table has a negative size")
        yield header, start, size
        start += size + -size % _BLOCK
        block = block_at(start)
