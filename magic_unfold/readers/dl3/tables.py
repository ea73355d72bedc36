"""The binary tables of a FITS file, read column by column.

The libraries are too slow for an archive. For eight H.E.S.S. runs this takes 37 ms, most of it for
unpacking. fitsio 1.4 takes 180 ms and astropy 370 ms, while all the rest of the reduction takes
70 ms. DL3 needs only binary tables, which are plain arrays behind a header.
"""

import gzip
import io
import math
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.caps import MAX_FITS_BYTES, require_at_most
from magic_unfold.core.errors import UnfoldError, blame, reading
from magic_unfold.core.io.files import first_bytes
from magic_unfold.core.io.fits_files import FITS, GZIP

_BLOCK = 2880  # bytes
_CARD = struct.Struct("8s72s")  # a keyword, and the rest of its card
_END = b"END".ljust(8)
_VALUE = re.compile(r"=\s*(?:'((?:[^']|'')*)'|([^/]*))")
_WITH_UNIT = re.compile(r"([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([A-Za-z]+)")
_UNIT_IN_COMMENT = re.compile(r"([^/]*)/\s*\[(\w+)\]")
_FORM = re.compile(r"(\d*)([BIJKEDXLACMPQ])([A-Z]?)")
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_BYTES = {"X": 1 / 8, "L": 1, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16}


@lru_cache(4096)  # most cards are the same in every run
def _value(card: bytes) -> str:
    found = _VALUE.match(card.decode("latin-1"))
    return (found[2] or (found[1] or "").replace("''", "'")).strip() if found else ""


class Header:
    """The keywords of one extension. A value is parsed only when it is asked for."""

    def __init__(self, cards: dict[bytes, bytes]) -> None:
        self._cards = cards  # the rest of each card, by its first eight characters

    def text(self, keyword: str) -> str:
        """Return a keyword's value as text, or nothing."""
        return _value(self._cards.get(keyword.ljust(8).encode(), b""))

    def word(self, keyword: str) -> str:
        """Return a keyword's text in upper case."""
        return self.text(keyword).upper()

    def number_in(self, keyword: str) -> float | None:
        """Return a keyword's number, or None if it is absent, blank or NaN."""
        text = self.word(keyword)
        if text in ("", "NAN", "NONE", "NULL", "N/A"):
            return None
        try:
            number = float(text.replace("D", "E"))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise UnfoldError(f"the keyword {keyword} is {text!r}. It must be a number.")
        return number

    def quantity(self, keyword: str, kind: units.Units, standard: str) -> float | None:
        """Return a keyword's number in our unit.

        It is in the `standard` unit, unless it is text such as '0.2 deg' or its comment starts
        with a unit in brackets.
        """
        written = _WITH_UNIT.fullmatch(self.text(keyword))
        number = float(written[1]) if written else self.number_in(keyword)
        if number is None:
            return None
        card = self._cards[keyword.ljust(8).encode()].decode("latin-1")
        stated = written or _UNIT_IN_COMMENT.match(card)
        with blame(keyword):
            return number * units.factor(stated[2] if stated else standard, kind)

    def count(self, keyword: str) -> int:
        """Return a keyword's whole number, or 0."""
        return int(self.number_in(keyword) or 0)

    @cached_property
    def columns(self) -> dict[str, int]:
        """The number of each column, from 1, by its name in upper case."""
        return {self.word(f"TTYPE{n}"): n for n in range(1, min(self.count("TFIELDS"), 999) + 1)}


@dataclass(frozen=True, eq=False)
class FitsTable:
    """A binary table: its header and its bytes."""

    header: Header
    content: memoryview

    @cached_property
    def columns(self) -> dict[str, int]:
        """The number of each column by its name."""
        return self.header.columns

    @property
    def name(self) -> str:
        """The extension's name."""
        return self.header.word("EXTNAME")

    def unconverted(self, name: str) -> Array:
        """Return a column of numbers in the file's type, with the rows one after another."""
        number = self._number(name)
        values = self._stored(number).reshape(-1)
        if not (self.header.text(f"TSCAL{number}") or self.header.text(f"TZERO{number}")):
            return values
        scale, zero = (
            self.header.number_in(f"TSCAL{number}"),
            self.header.number_in(f"TZERO{number}"),
        )
        return values.astype(float) * (scale or 1) + (zero or 0)

    def column(self, name: str) -> Array:
        """Return a column of numbers as float64."""
        return self.unconverted(name).astype(float)

    def factor(self, name: str, kind: units.Units, standard: str) -> float:
        """Return what brings a column to our unit; without TUNIT it is in the `standard` one."""
        unit = self.about(name, "TUNIT") or standard
        if unit in kind:
            return kind[unit]
        with blame(f"{name} in {self.name}"):
            return units.factor(unit, kind)

    def converted(self, name: str, kind: units.Units, standard: str) -> Array:
        """Return a column in our unit."""
        return self.column(name) * self.factor(name, kind, standard)

    def texts(self, name: str) -> list[str]:
        """Return a column of text or of whole numbers, as text."""
        values = self._stored(self._number(name))
        if values.dtype.kind != "S":
            return [str(int(each)) for each in self.column(name)]
        return [each.partition(b"\0")[0].decode(errors="replace").strip() for each in values]

    def about(self, name: str, keyword: str) -> str:
        """Return a keyword of a column, such as TUNIT or TDIM."""
        return self.header.text(f"{keyword}{self._number(name)}")

    def _number(self, name: str) -> int:
        if name not in self.columns:
            raise UnfoldError(
                f"the table {self.name} has no column {name}, which the DL3 format requires. "
                "Produce the file again."
            )
        return self.columns[name]

    @cached_property
    def _rows(self) -> Array:
        """A view of the rows as they are stored, with a field for each column."""
        count = self.header.count
        forms = tuple(self.header.word(f"TFORM{n + 1}") for n in range(count("TFIELDS")))
        if _row_type(forms).itemsize != count("NAXIS1"):
            raise ValueError(f"the columns of {self.name} do not fill its rows")
        return np.frombuffer(self.content, _row_type(forms), count("NAXIS2"))

    def _stored(self, number: int) -> Array:
        """Return a column as it is stored."""
        cells = self._rows[f"f{number - 1}"]
        if cells.dtype.names:  # arrays of variable length, on the heap
            heap, kind = self.header.count("THEAP") or self._rows.nbytes, cells.dtype.names[1]
            arrays = [np.frombuffer(self.content, kind, n, heap + at) for n, at in cells.tolist()]
            return np.concatenate([np.empty(0), *arrays])
        if cells.dtype.kind == "V":
            raise UnfoldError(f"column {number} of {self.name} holds no numbers. Is it a DL3 file?")
        return cells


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
        stored = first_bytes(path, cap=MAX_FITS_BYTES)
        content = memoryview(_gunzip(stored) if stored.startswith(GZIP) else stored)
        tables = []
        for header, start, size in _extensions(lambda at: bytes(content[at : at + _BLOCK])):
            if start + size > len(content):
                raise EOFError("the file ends inside a table")
            if header.word("XTENSION") == "BINTABLE":
                tables.append(FitsTable(header, content[start : start + size]))
        return tables


def read_headers(path: Path) -> Iterator[Header]:
    """Yield the headers of the binary tables, reading no further than the caller does."""
    opener: Any = gzip.open if first_bytes(path, len(GZIP)) == GZIP else open
    with reading(path, "a FITS file"), opener(path, "rb") as stream:

        @lru_cache(1)  # a gzipped stream goes back only by starting anew
        def block_at(start: int) -> bytes:
            stream.seek(start)
            return stream.read(_BLOCK)

        for header, _, _ in _extensions(block_at):
            if header.word("XTENSION") == "BINTABLE":
                yield header


def _gunzip(content: bytes) -> bytes:
    """Decompress with libdeflate, three times as fast as zlib, unless there are several members."""
    import deflate

    checksum, size = (int.from_bytes(each, "little") for each in (content[-8:-4], content[-4:]))
    if size <= MAX_FITS_BYTES:
        try:
            whole = deflate.gzip_decompress(content)
            if deflate.crc32(whole) == checksum:
                return whole
        except (deflate.DeflateError, ValueError):
            pass  # zlib reads it, or says what is wrong
    whole = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FITS_BYTES + 1)
    require_at_most(len(whole), MAX_FITS_BYTES, "bytes", "Is it the right file?")
    return whole


def _extensions(block_at: Callable[[int], bytes]) -> Iterator[tuple[Header, int, int]]:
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
        header = Header(cards)
        axes = [header.count(f"NAXIS{n + 1}") for n in range(min(header.count("NAXIS"), 999))]
        size = abs(header.count("BITPIX")) // 8 * (math.prod(axes or [0]) + header.count("PCOUNT"))
        if size < 0:
            raise ValueError("a table has a negative size")
        yield header, start, size
        start += size + -size % _BLOCK
        block = block_at(start)
