"""The tables of a FITS file, read column by column.

The libraries are too slow for an archive. For eight H.E.S.S. runs this takes 37 ms, most of it for
unpacking. fitsio 1.4 takes 180 ms and astropy 370 ms, while all the rest of the reduction takes
70 ms. So what is plain is read here, and only when it is asked for: a card with one number, truth
value or text, and a binary column of numbers or of text. Everything else is handed to astropy.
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
from magic_unfold.core.io.fits_files import (
    FITS,
    GZIP,
    UNIT_IN_COMMENT,
    parse_header,
    read_content,
    read_extensions,
)
from magic_unfold.core.io.fits_tables import MOST_FIELDS, FitsTable, Header

_BLOCK = 2880  # bytes
_CARD = struct.Struct("8s72s")  # a keyword, and the rest of its card
_END = b"END".ljust(8)
_TABLES = ("BINTABLE", "A3DTABLE", "TABLE")
_KEYWORD_LETTERS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_- "
_CONTINUE, _HIERARCH = b"CONTINUE", b"HIERARCH"
_PLAIN_CARD = re.compile(
    r"= +(?:'(?P<text>(?:[ -&(-~]|'')*)'|(?P<truth>[TF])|(?P<whole>[-+]?\d+)"
    r"|(?P<real>[-+]?(?:\d+\.?\d*|\.\d+)(?:[DE][-+]?\d+)?))? *(?:/(?P<comment>.*))?"
)
_NOT_PLAIN = b"?"  # stands for the rest of a card that only astropy can read
_FORM = re.compile(r"(\d*)([BIJKEDXLACMPQ])([A-Z]?)")
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_BYTES = {"X": 1 / 8, "L": 1, "A": 1, "C": 8, "M": 16, "P": 8, "Q": 16}


@lru_cache(4096)  # most cards are the same in every run
def _plain_card(rest: bytes) -> tuple[Any, str | None] | None:
    """Return the value of a card and the unit in its comment, or None if the card is not plain."""
    if (found := _PLAIN_CARD.fullmatch(rest.decode("latin-1"))) is None:
        return None
    value: Any = None
    if found["text"] is not None:
        value = found["text"].replace("''", "'").rstrip()
    elif found["truth"]:
        value = found["truth"] == "T"
    elif found["whole"]:
        value = int(found["whole"])
    elif found["real"]:
        value = float(found["real"].replace("D", "E"))  # Fortran's exponent
    unit = UNIT_IN_COMMENT.match(found["comment"] or "")
    return value, unit[1] if unit else None


def _by_keyword(blocks: bytes) -> dict[bytes, bytes]:
    """Return the rest of each card of a header, by its keyword filled to eight characters.

    Of two cards with one keyword the first counts.
    """
    pairs = list(_CARD.iter_unpack(blocks))
    cards = dict(reversed(pairs))
    has_odd_letters = b"".join(cards).translate(None, _KEYWORD_LETTERS)
    if not (has_odd_letters or _CONTINUE in cards or _HIERARCH in cards):
        return cards
    named: list[tuple[bytes, bytes]] = []
    for start, rest in pairs:
        if start == _CONTINUE and named:
            named[-1] = named[-1][0], _NOT_PLAIN
        elif start == _HIERARCH or start.translate(None, _KEYWORD_LETTERS):
            keyword = (start + rest).partition(b"=")[0].upper().removeprefix(_HIERARCH)
            named.append((keyword.strip().ljust(8), _NOT_PLAIN))
        else:
            named.append((start, rest))
    return dict(reversed(named))


class _Cards(Mapping[str, Any]):
    """The value of each keyword, from the `blocks` of a header up to its END card."""

    def __init__(self, blocks: bytes, path: Path) -> None:
        self._blocks, self._path = blocks, path
        self._cards = _by_keyword(blocks)

    def __contains__(self, keyword: object) -> bool:
        return f"{keyword:8}".encode() in self._cards

    def __getitem__(self, keyword: str) -> Any:
        if keyword not in self:
            raise KeyError(keyword)
        return self.get(keyword)

    def get(self, keyword: str, default: Any = None) -> Any:
        """Look a keyword up without the cost of an exception, since many are absent."""
        if (rest := self._cards.get(keyword.ljust(8).encode())) is None:
            return default
        plain = _plain_card(rest)
        return plain[0] if plain else self._by_astropy.values.get(keyword)

    def __iter__(self) -> Iterator[str]:
        return iter(_keywords(tuple(self._cards)))

    def __len__(self) -> int:
        return len(self._cards)

    def unit_in_comment(self, keyword: str) -> str | None:
        """Return the unit in brackets that opens a keyword's comment."""
        if (rest := self._cards.get(keyword.ljust(8).encode())) is None:
            return None
        plain = _plain_card(rest)
        return plain[1] if plain else self._by_astropy.unit_in_comment(keyword)

    @cached_property
    def _by_astropy(self) -> Header:
        whole = self._blocks + _END
        return parse_header(whole + b" " * (-len(whole) % _BLOCK), self._path)


@lru_cache(64)  # a telescope's runs share their keywords
def _keywords(filled: tuple[bytes, ...]) -> tuple[str, ...]:
    return tuple(keyword.decode("ascii", "replace").rstrip() for keyword in reversed(filled))


@lru_cache(64)
def _alters_numbers(keywords: tuple[str, ...]) -> bool:
    return any(keyword.startswith(("TNULL", "TSCAL", "TZERO")) for keyword in keywords)


class _Columns(Mapping[str, Any]):
    """The cells of each column of a table, from its header, its bytes and its place in the file."""

    def __init__(self, header: Header, content: memoryview, place: int) -> None:
        self._header, self._content, self._place = header, content, place

    def __contains__(self, name: object) -> bool:
        return name in self._header.columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._header.columns)

    def __len__(self) -> int:
        return len(self._header.columns)

    def __getitem__(self, name: str) -> Any:
        number = self._header.columns[name]
        if name in self._repeated:
            raise UnfoldError(f"{self._header.word('EXTNAME')} has two columns {name}. Remove one.")
        if (
            self._holds_bare_numbers
            and (stored := self._rows[f"f{number - 1}"]).dtype.kind in "iuf"
        ):
            return stored
        if not self._is_plain(number):
            return self._by_astropy.columns[name]
        cells = self._rows[f"f{number - 1}"]
        if cells.dtype.names:  # arrays of variable length, on the heap
            heap, kind = self._header.count("THEAP") or self._rows.nbytes, cells.dtype.names[1]
            arrays = [np.frombuffer(self._content, kind, n, heap + at) for n, at in cells.tolist()]
            return [self._scaled(each, number) for each in arrays]
        return cells if cells.dtype.kind == "S" else self._scaled(cells, number)

    @cached_property
    def _repeated(self) -> set[str]:
        """The names that several columns have."""
        header, count = self._header, min(self._header.count("TFIELDS"), MOST_FIELDS)
        if len(header.columns) == count:
            return set()
        names = [header.word(f"TTYPE{n + 1}") for n in range(count)]
        return {name for name in names if names.count(name) > 1}

    @cached_property
    def _is_binary(self) -> bool:
        if "ZTABLE" in self._header:
            name = self._header.word("EXTNAME")
            raise UnfoldError(f"{name} is compressed. Unpack it with funpack.")
        return self._header.word("XTENSION") == "BINTABLE"

    @cached_property
    def _holds_bare_numbers(self) -> bool:
        """Whether no column is scaled or has nulls, as in nearly every file."""
        return self._is_binary and not _alters_numbers(tuple(self._header.values))

    def _is_plain(self, number: int) -> bool:
        """Tell whether a column is binary, and holds one text a row or numbers without nulls."""
        header = self._header
        if not self._is_binary or f"TNULL{number}" in header:
            return False
        stored = self._rows.dtype[number - 1].base
        if stored.kind == "S":
            return f"TDIM{number}" not in header
        if stored == _NUMBERS["K"]:  # scaled as a float, it would lose digits
            return f"TZERO{number}" not in header
        return stored.kind != "V" or stored.names is not None

    @cached_property
    def _by_astropy(self) -> FitsTable:
        return next(x for x in read_extensions(self._header.path) if x.number == self._place)

    def _scaled(self, stored: Array, number: int) -> Array:
        """Return stored × TSCAL + TZERO."""
        scale = self._header.number_in(f"TSCAL{number}")
        zero = self._header.number_in(f"TZERO{number}")
        if scale is None and zero is None:
            return stored
        return stored.astype(float) * (1 if scale is None else scale) + (zero or 0)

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
    """Read the tables of a FITS file, which may be gzipped."""
    with reading(path, "a FITS file"):
        content = memoryview(read_content(path))
        tables = []
        extensions = _extensions(path, lambda at: bytes(content[at : at + _BLOCK]))
        for number, (header, start, size) in enumerate(extensions):
            if start + size > len(content):
                raise EOFError("the file ends inside a table")
            if header.word("XTENSION") in _TABLES:
                columns = _Columns(header, content[start : start + size], number)
                tables.append(FitsTable(number, header, columns))
        return tables


def read_headers(path: Path) -> Iterator[Header]:
    """Yield the headers of the tables, reading no further than the caller does."""
    opener: Any = gzip.open if first_bytes(path, len(GZIP)) == GZIP else open
    with reading(path, "a FITS file"), opener(path, "rb") as stream:

        @lru_cache(1)  # a gzipped stream goes back only by starting anew
        def block_at(start: int) -> bytes:
            stream.seek(start)
            return stream.read(_BLOCK)

        for header, _, _ in _extensions(path, block_at):
            if header.word("XTENSION") in _TABLES:
                yield header


def _extensions(path: Path, block_at: Callable[[int], bytes]) -> Iterator[tuple[Header, int, int]]:
    """Yield each header, with where its data start and their size in bytes."""
    start, block = 0, block_at(0)
    if not block.startswith(FITS):
        raise UnfoldError("is not a FITS file. Give DL3 event lists, or their folder.")
    while block.startswith((FITS, b"XTENSION=")):
        blocks, end = b"", None
        while end is None:
            if len(block := block_at(start)) < _BLOCK:
                raise EOFError("the file ends inside a header")
            end = _end_card(block)
            blocks += block[:end]
            start += _BLOCK
        values = _Cards(blocks, path)
        header = Header(values, values.unit_in_comment, path)
        size = _data_size(header)
        yield header, start, size
        start += size + -size % _BLOCK
        block = block_at(start)


def _end_card(block: bytes) -> int | None:
    """Return where in a block the END card starts, if it does."""
    at = block.find(_END)
    while at > 0 and at % _CARD.size:
        at = block.find(_END, at + 1)
    return None if at < 0 else at


def _data_size(header: Header) -> int:
    """Return the bytes behind a header: |BITPIX| / 8 × GCOUNT × (PCOUNT + NAXIS1 × NAXIS2 × …)."""
    dimensions = min(header.count("NAXIS"), MOST_FIELDS)
    axes = [header.count(f"NAXIS{n + 1}") for n in range(dimensions)]
    if "GROUPS" in header and axes[:1] == [0]:  # random groups, whose NAXIS1 only marks them
        axes = axes[1:]
    values = (header.count("GCOUNT") or 1) * (header.count("PCOUNT") + math.prod(axes or [0]))
    if values < 0:
        raise ValueError("a table has a negative size")
    return abs(header.count("BITPIX")) // 8 * values
