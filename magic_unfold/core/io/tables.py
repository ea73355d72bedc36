"""Tables of numbers in text: CSV, ECSV or whitespace, as people and spreadsheets save them.

astropy reads the units and the ECSV header. Its table reader is not used. With astropy 8.0 it takes
0.5 s to import, where reading and fitting data/tables takes 0.7 s in all. Of the files in
tests/core/test_tables.py it reads 4 of the 10 ordinary ones rightly, and refuses none of the 10
damaged ones: it drops a row that starts with #DIV/0! as a comment.
"""

import csv
import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from magic_unfold.core import titles, units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, blame, unknown
from magic_unfold.core.io.files import read_text

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?", re.ASCII)
_LIMIT_OR_ERROR = re.compile(r"<[.\d]|\(?[-+]?[.\d][^±]*±")  # as in <5 or 3±1
_NO_NUMBER = re.compile(r"[-–—]+|nan|true|false|yes|no", re.I)  # yet at home in a row of numbers
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")  # as 1,250 or 1.250 may be
_IN_PARENTHESES = r"(?:[^()]|\([^()]*\))*"
_NAME_AND_UNIT = re.compile(  # the slash in dN/dE is part of the name
    rf"((?:[^\[(/]|/\s*(?i:d ?e)\b)*)(?:/?\s*\[([^\]]*)\]?|/?\s*\(({_IN_PARENTHESES})\)?|/(.*))?\s*"
)
# Where white space parts the cells: quoted text, or a word with any unit in brackets after it.
_SPACED_CELL = re.compile(rf'"[^"]*"|[^\s\[(]+(?:\s*(?:\[[^\]]*\]|\({_IN_PARENTHESES}\)))?|\S')
# A spreadsheet's error, such as #DIV/0!, is a damaged cell and not a comment.
_REMARK = re.compile(r"#(?!DIV/0|N/A|VALUE!|REF!|NAME\?|NUM!|NULL!)")
_COMMENT = re.compile(rf"\s*\"?({_REMARK.pattern}|%|//|!|```)")
_COMMENT_SIGNS = re.compile(r"^[#/! ]*(%(?! ?(err|unc|sigma))[#%/! ]*)?", re.I)  # not of "% error"
_EMPTY_ROW = " \t,;|\"'"  # what a spreadsheet leaves of a row without values
_LONGEST_CELL = 200  # characters
_MOST_REMARKS = 100  # lines
_MISSPELT = 0.7  # the likeness to a missing column's name from which an unknown one is a slip

Rows = list[tuple[int, list[str]]]  # line numbers and cells


@dataclass(frozen=True)
class Layout:
    """The cells of a table as text, with what stands above them."""

    rows: Rows
    delimiter: str | None
    names: tuple[str, ...]
    stated_units: tuple[str, ...]
    remarks: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    """Numbers [row, column], with column names and units where the file has a header."""

    values: Array
    names: tuple[str, ...] = ()
    stated_units: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # the titles and comments above the numbers

    def only(self, columns: Mapping[str, Sequence[str]]) -> "Table":
        """Rename columns from their synonyms, refusing any that looks misspelt."""
        synonyms = {_key(other): name for name, rest in columns.items() for other in (name, *rest)}
        if not self.names:
            raise UnfoldError(f"has no header line. Name its columns: {', '.join(columns)}.")
        names = tuple(synonyms.get(_key(name), name) for name in self.names)
        unused = tuple(name for name in names if name not in columns)
        absent = [key for key, name in synonyms.items() if name not in names]
        for name in unused:
            if difflib.get_close_matches(_key(name), absent, cutoff=_MISSPELT):
                raise unknown("column", name, columns)
        if len(set(names)) < len(names):
            raise UnfoldError(f"names a column twice: {', '.join(self.names)}. Remove one.")
        return replace(self, names=names, unused=unused)

    def unit(self, name: str) -> str:
        """Return the unit that the header gives for a column, or nothing."""
        if name not in self.names:
            raise UnfoldError(f"has no column {name!r}. It has: {', '.join(self.names)}.")
        return self.stated_units[self.names.index(name)]

    def column(self, name: str, kind: units.Units, default_unit: str = "") -> Array:
        """Return a column, converted from its own unit or else from `default_unit`."""
        unit = self.unit(name) or default_unit
        with blame(f"the column {name}"):
            factor = units.factor(unit, kind) if unit else 1.0
        return self.values[:, self.names.index(name)] * factor

    def remarked_factor(self, kind: units.Units) -> float | None:
        """Return the factor for a unit of this kind that the remarks state, if they do."""
        factors = {each for remark in self.remarks for each in titles.factors_in(remark, kind)}
        if len(factors) > 1:
            raise UnfoldError("its comments state different units. Give the unit in the header.")
        return factors.pop() if factors else None


def _key(name: str) -> str:
    """Return what is the same in all spellings of a name, such as ``E_min`` and ``e min``."""
    return re.sub(r"[\s_\-.]", "", name).lower()


def read_table(path: Path) -> Table:
    """Read a table from a file."""
    with blame(path):
        return parse_table(read_text(path))


def parse_table(text: str) -> Table:
    """Parse a table. Titles, comments, empty rows and columns of notes are passed over."""
    layout = parse_layout(text)
    kept = _numeric_columns(layout)
    rows = [(line, [cells[index] for index in kept]) for line, cells in layout.rows]
    values = parse_numbers(rows, layout.delimiter)
    with_heading = kept if layout.names else []
    names = tuple(layout.names[index] for index in with_heading)
    if text.startswith("# %ECSV"):
        return Table(values, names, _ecsv_units(text, names))
    stated_units = tuple(layout.stated_units[index] for index in with_heading)
    return Table(values, names, stated_units, remarks=layout.remarks)


def parse_layout(text: str, has_gaps: bool = False) -> Layout:
    """Find the header and the rows. With `has_gaps`, a row may end early if a sign parts cells.

    The last line shows the separator. The rows begin at the first line that is mostly numbers, and
    the header is the text just above it, or else the last comment if that has a word for each cell.
    """
    numbered = enumerate(text.split("\n"), 1)
    lines = [(n, line) for n, line in numbered if line.strip(_EMPTY_ROW)]
    body = [(n, _before_remark(line)) for n, line in lines if not _COMMENT.match(line)]
    if not body:
        raise UnfoldError("holds no numbers. Is it the right file?")
    last_line = body[-1][1]
    delimiter = _delimiter(_unquoted(last_line.strip()))
    rows = [(n, _cells(line, delimiter)) for n, line in body]
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise UnfoldError(f"holds no row of numbers; the last is {last_line[:60]!r}.")
    first_line, first_cells = rows[first]
    text_rows = [cells for _, cells in rows[:first]]
    preamble = [line for n, line in lines if n < first_line]
    header = _header(text_rows) or _header_in_comment(preamble, delimiter, len(first_cells))
    # Where files were joined, the header and its units stand again among the rows.
    data = [(n, cells) for n, cells in rows[first:] if cells not in text_rows[-2:]]
    width = len(header) or len(first_cells)
    if has_gaps and delimiter:
        data = [(n, cells + [""] * (width - len(cells))) for n, cells in data]
    remarks = tuple(line.lstrip("#%/! ").rstrip("#/! ") for line in preamble[:_MOST_REMARKS])
    layout = Layout(data, delimiter, *_split_header(header), remarks)
    _require_full_rows(layout, width, may_lack_notes=not has_gaps)
    return layout


def _header_in_comment(preamble: list[str], delimiter: str | None, width: int) -> list[str]:
    """Return the last comment if it has a heading for each column, as numpy.savetxt writes it."""
    cells = _cells(_COMMENT_SIGNS.sub("", preamble[-1]), delimiter) if preamble else []
    return cells if len(cells) == width and not _is_data(cells) else []


def _require_full_rows(layout: Layout, width: int, may_lack_notes: bool) -> None:
    """Refuse a row that has not `width` cells, unless it only lacks notes at its end."""
    if layout.names and all(len(cells) != width for _, cells in layout.rows):
        line, cells = layout.rows[0]
        raise UnfoldError(
            f"line {line} has {len(cells)} values, but the header above it names {width} columns. "
            "Check the separator, and write decimals with a point."
        )
    least = max(_numeric_columns(layout), default=-1) + 1 if may_lack_notes else width
    for line, cells in layout.rows:
        if not least <= len(cells) <= width:
            raise UnfoldError(
                f"line {line} has {len(cells)} values, but the table has {width} columns. Fill in "
                "what is missing, or start the line with # to leave it out."
            )


def _unquoted(line: str) -> str:
    """Put zeros in place of quoted text, in which a separator or a # means nothing."""
    return re.sub(r'"[^"]*"', lambda text: "0" * len(text[0]), line)


def _before_remark(line: str) -> str:
    remark = _REMARK.search(_unquoted(line))
    return line[: remark.start()] if remark else line


def _delimiter(row: str) -> str | None:
    """Return what separates the cells of a row of numbers; None for white space."""
    words = row.split()
    has_decimal_commas = len(words) > 1 and all(map(_is_number, words)) and ", " not in row
    candidates = ";\t|" if has_decimal_commas else ";\t|,"
    return next((each for each in candidates if each in row), None)


def _header(above: list[list[str]]) -> list[str]:
    """Return the last row of text, or the last two joined if the second gives units."""
    if len(above) < 2:
        return above[0] if above else []
    names, last = above[-2:]
    if len(last) > len(names) or not all(map(_is_unit, last)):
        return last
    pairs = zip_longest(names, (unit.strip("[]()- ") for unit in last))
    return [f"{name} [{unit}]" if unit and "[" not in name else name for name, unit in pairs]


def _is_unit(cell: str) -> bool:
    return cell in ("", "-") or cell[0] + cell[-1] in ("[]", "()") or titles.is_unit(cell)


def _numeric_columns(layout: Layout) -> list[int]:
    """Return the columns with any number: not the empty ones, or notes under a heading."""
    holds = _is_number if layout.names else bool
    return [
        index
        for index in range(len(layout.names) or len(layout.rows[0][1]))
        if any(holds(cells[index]) for _, cells in layout.rows if index < len(cells))
    ]


def _cells(line: str, delimiter: str | None) -> list[str]:
    """Split a line into cells, without their quotes and without empty ones at its end."""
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
    return cells


def _is_number(cell: str) -> bool:
    return len(cell) < _LONGEST_CELL and bool(_NUMBER.fullmatch(cell.replace(",", ".")))


def _is_data(cells: list[str]) -> bool:
    """Tell a row of numbers, even a damaged one, from a title or a header."""
    filled = [cell for cell in cells if cell and not _NO_NUMBER.fullmatch(cell)]
    numeric = [_is_number(cell) or bool(_LIMIT_OR_ERROR.match(cell)) for cell in filled]
    return any(numeric) and (2 * sum(numeric) >= len(filled) or numeric[0])


def parse_numbers(rows: Rows, delimiter: str | None, has_gaps: bool = False) -> Array:
    """Return the cells as numbers. With `has_gaps`, an empty one is NaN."""
    for line, cells in rows:
        for cell in cells:
            if not (_is_number(cell) or (has_gaps and not cell)):
                raise UnfoldError(
                    f"line {line}: {cell[:40]!r} is not a number. Write plain numbers, such as "
                    "1234.5 or 1.2e3."
                )
    _refuse_ambiguous_marks([(n, cell) for n, cells in rows for cell in cells], delimiter)
    plain = str.maketrans(",dD", ".ee")
    values = np.array([[float(x.translate(plain) or "nan") for x in cells] for _, cells in rows])
    if np.isinf(values).any():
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
    pairs = [split_heading(cell) for cell in header]
    return tuple(name for name, _ in pairs), tuple(unit for _, unit in pairs)


def split_heading(cell: str) -> tuple[str, str]:
    """Return the name and the unit in ``E [TeV]``, ``E (TeV)`` or ``E/TeV``. It may have none."""
    match = _NAME_AND_UNIT.fullmatch(cell[:_LONGEST_CELL])
    return (match[1].strip(), "".join(match.groups("")[1:]).strip()) if match else (cell, "")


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
