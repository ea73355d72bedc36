"""Tables of numbers in text: CSV, ECSV or whitespace, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, blame, unknown
from magic_unfold.core.files import read_text

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")
_NAME_AND_UNIT = re.compile(r"([^\[(/]*)(?:[\[(/]\s*([^\])]*)[\])]?)?\s*")
_SPACED_CELL = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?|\S')
_COMMENT = re.compile(r"\s*\"?(#|%|//|!)")
_LONGEST_CELL = 200


@dataclass(frozen=True)
class Table:
    """Numbers [row, column], with column names and units where the file has a header."""

    values: Array
    names: tuple[str, ...] = ()
    stated_units: tuple[str, ...] = ()

    def only(self, columns: Mapping[str, Sequence[str]]) -> "Table":
        """Rename columns from their synonyms, refusing any that is not known."""
        synonyms = {_key(other): name for name, rest in columns.items() for other in (name, *rest)}
        if not self.names:
            raise UnfoldError(f"has no header line. Name its columns: {', '.join(columns)}.")
        for name in self.names:
            if _key(name) not in synonyms:
                raise unknown("column", name, columns)
        names = tuple(synonyms[_key(name)] for name in self.names)
        if len(set(names)) < len(names):
            raise UnfoldError(f"names a column twice: {', '.join(self.names)}. Remove one.")
        return Table(self.values, names, self.stated_units)

    def unit(self, name: str) -> str:
        """Return the unit that the header gives for a column, or nothing."""
        if name not in self.names:
            raise UnfoldError(f"has no column {name!r}. It has: {', '.join(self.names)}.")
        return self.stated_units[self.names.index(name)]

    def column(self, name: str, kind: units.Units | None = None, default_unit: str = "") -> Array:
        """Return a column, converted from its own unit or else from `default_unit`."""
        unit = self.unit(name) or default_unit
        values = self.values[:, self.names.index(name)]
        return values * units.factor(unit, kind) if kind and unit else values


def _key(name: str) -> str:
    return re.sub(r"[\s_\-.]", "", name).lower()


def read_table(path: Path) -> Table:
    """Read a table from a file."""
    with blame(path):
        return parse_table(read_text(path))


def parse_table(text: str) -> Table:
    """Parse a table. Titles, comments and empty rows are passed over; nothing else is."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;|\"'")]
    body = [(n, line.split("#")[0]) for n, line in lines if not _COMMENT.match(line)]
    if not body:
        raise UnfoldError("holds no numbers. Is it the right file?")
    last = body[-1][1]
    delimiter = next((each for each in ";\t|" if each in last.strip()), None)
    if delimiter is None and "," in last:
        delimiter = (
            None
            if re.fullmatch(r"\s*\S*[^\s,](\s+[^\s,](\S*[^\s,])?)+\s*", last)
            and (all(_is_number(cell) for cell in last.split()))
            else ","
        )
    rows = [(n, _cells(line, delimiter)) for n, line in body]
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise UnfoldError(f"holds no row of numbers; the last is {last[:60]!r}.")
    header = rows[first - 1][1] if first else None
    above = [line for n, line in lines if n < rows[first][0]]
    data = [(n, cells) for n, cells in rows[first:] if cells != header]
    width = len(data[0][1])
    if header is None and above:  # numpy.savetxt writes its header as a comment
        header = _cells(above[-1].lstrip("#%/! "), delimiter)
        header = header if len(header) == width and not _is_data(header) else None
    if header is not None and len(header) != width:
        raise UnfoldError(
            f"line {data[0][0]} has {width} values, but the header above it names {len(header)} "
            "columns. Check the separator, and write decimals with a point."
        )
    values = _numbers(data, width, delimiter)
    names, stated = _split_header(header or [])
    if text.startswith("# %ECSV"):
        stated = _ecsv_units(text, names)
    return Table(values, names, stated)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = _SPACED_CELL.findall(line) if re.search(r'["\[(]', line) else line.split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error as error:
            raise UnfoldError(f"is not a table ({error}).") from None
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    return cells


def _is_number(cell: str) -> bool:
    return len(cell) < _LONGEST_CELL and bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def _is_data(cells: list[str]) -> bool:
    """Tell a row of numbers, even a damaged one, from a title or a header."""
    numbers = sum(map(_is_number, cells))
    return bool(cells) and (2 * numbers > len(cells) or _is_number(cells[0]))


def _numbers(rows: list[tuple[int, list[str]]], width: int, delimiter: str | None) -> Array:
    for line, cells in rows:
        if len(cells) != width:
            raise UnfoldError(
                f"line {line} has {len(cells)} values, but the first row has {width}. Fill in "
                "what is missing, or start the line with # to leave it out."
            )
        for cell in cells:
            if not _is_number(cell):
                raise UnfoldError(
                    f"line {line}: {cell[:40]!r} is not a number. Write plain numbers, such as "
                    "1234.5 or 1.2e3."
                )
    _refuse_ambiguous_marks([(n, cell) for n, cells in rows for cell in cells], delimiter)
    plain = str.maketrans(",dD", ".ee")
    values = np.array([[float(cell.translate(plain)) for cell in cells] for _, cells in rows])
    if not np.isfinite(values).all():
        raise UnfoldError("holds a number too large to be real. Check its exponent.")
    return values


def _refuse_ambiguous_marks(cells: list[tuple[int, str]], delimiter: str | None) -> None:
    """Accept decimal commas only where they cannot be thousands separators, and points alike."""
    commas = [(line, cell) for line, cell in cells if "," in cell]
    points = [(line, cell) for line, cell in cells if "." in cell]
    suspects = commas or (points if delimiter == ";" else [])
    if (commas and points) or (suspects and all(_GROUPED.fullmatch(c) for _, c in suspects)):
        line, cell = suspects[0]
        raise UnfoldError(
            f"line {line}: the mark in {cell!r} may be a decimal or a thousands separator. Write "
            "decimals with a point, and no separator in thousands."
        )


def _split_header(header: list[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    matches = [(cell, _NAME_AND_UNIT.fullmatch(cell[:_LONGEST_CELL])) for cell in header]
    names = tuple(match[1].strip() if match else cell for cell, match in matches)
    return names, tuple((match[2] or "").strip() if match else "" for _, match in matches)


def _ecsv_units(text: str, names: tuple[str, ...]) -> tuple[str, ...]:
    from astropy.table import meta

    header = [line[2:] for line in text.split("\n")[1:] if line.startswith("# ")]
    try:
        columns = meta.get_header_from_yaml(header)["datatype"]
        stated = {column["name"]: str(column.get("unit", "")) for column in columns}
        return tuple(stated[name] for name in names)
    except Exception:
        raise UnfoldError(
            "its ECSV header is damaged, or does not name the table's columns. Write it again."
        ) from None
