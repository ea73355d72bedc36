"""A FITS table with its header and units, as every reader of FITS files sees it.

Two functions make them: `fits_files.read_extensions` through astropy, and for DL3 runs the quick
`readers.dl3.tables.read_tables`. What uses a table need not know which did.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, blame

IMAGE = "DATA"  # the name of an image's one column
MOST_FIELDS = 999  # columns or axes, by the standard
_NO_NUMBER = ("", "NAN", "NONE", "NULL", "N/A")
_WITH_UNIT = re.compile(r"([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([A-Za-z]+)")


@dataclass(frozen=True, eq=False)
class Header:
    """The keywords of one extension.

    Attributes
    ----------
    values : mapping
        By keyword. A value may be a number or a truth value, or else the text that spells it.
    unit_in_comment : callable
        Gives the unit that opens a keyword's comment, as in ``[s] live time``, or None.
    path : Path
        The file, for messages.
    """

    values: Mapping[str, Any]
    unit_in_comment: Callable[[str], str | None] = lambda keyword: None
    path: Path = Path()

    def __contains__(self, keyword: str) -> bool:
        return keyword in self.values

    def text(self, keyword: str) -> str:
        """Return a keyword's value as text, or nothing."""
        value = self.values.get(keyword)
        return "" if value is None else str(value).strip()

    def word(self, keyword: str) -> str:
        """Return a keyword's text in upper case, or nothing."""
        return self.text(keyword).upper()

    def number_in(self, keyword: str) -> float | None:
        """Return a keyword's number, or None if it is absent, blank or NaN."""
        word = self.word(keyword)
        if word in _NO_NUMBER:
            return None
        try:
            number = float(word.replace("D", "E"))  # Fortran's exponent
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self.wrong_type(keyword, "a number")
        return number

    def count(self, keyword: str) -> int:
        """Return a keyword's whole number, or 0."""
        value = self.values.get(keyword, 0)
        return value if type(value) is int else int(self.number_in(keyword) or 0)

    def flag(self, keyword: str) -> bool | None:
        """Return a logical keyword, or None if it is absent."""
        if keyword not in self:
            return None
        if self.word(keyword) not in ("T", "TRUE", "F", "FALSE"):
            raise self.wrong_type(keyword, "T or F")
        return self.word(keyword).startswith("T")

    def quantity(self, keyword: str, kind: units.Units, standard: str) -> float | None:
        """Return a keyword's number in our unit.

        It is in the `standard` unit, unless it is text such as '0.2 deg' or its comment starts
        with a unit in brackets.
        """
        if written := _WITH_UNIT.fullmatch(self.text(keyword)):
            number, unit = float(written[1]), written[2]
        elif (plain := self.number_in(keyword)) is not None:
            number, unit = plain, self.unit_in_comment(keyword) or standard
        else:
            return None
        with blame(keyword):
            return number * units.factor(unit, kind)

    @cached_property
    def columns(self) -> dict[str, int]:
        """The number of each column, from 1, by its name in upper case."""
        count = min(self.count("TFIELDS"), MOST_FIELDS)
        return {self.word(f"TTYPE{n}"): n for n in range(1, count + 1)}

    def wrong_type(self, keyword: str, wanted: str) -> UnfoldError:
        """Return the error for a keyword whose value is not what is `wanted`."""
        return UnfoldError(
            f"{self.path}: {keyword} of {self.word('EXTNAME')} is {self.text(keyword)!r}, not "
            f"{wanted}. Mend the header."
        )


@dataclass(frozen=True, eq=False)
class FitsTable:
    """A table, or an image as a table with the one column `IMAGE`.

    Attributes
    ----------
    number : int
        Its place in the file, where the primary header has 0.
    columns : mapping
        By name in upper case, the cell of each row, after TSCAL and TZERO.
    """

    number: int
    header: Header
    columns: Mapping[str, Any]

    @property
    def path(self) -> Path:
        """The file."""
        return self.header.path

    @property
    def name(self) -> str:
        """The extension's name in upper case."""
        return self.header.word("EXTNAME")

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.header.count("NAXIS2") if "TFIELDS" in self.header else len(self.columns[IMAGE])

    def with_keywords(self, values: Mapping[str, Any]) -> "FitsTable":
        """Return a copy in which some keywords are added or changed."""
        return replace(self, header=replace(self.header, values={**self.header.values, **values}))

    def unconverted(self, name: str) -> Array:
        """Return a column of numbers in the file's type, with the rows one after another."""
        cells = self._cells(name)
        if isinstance(cells, list) or cells.dtype == object:  # arrays of variable length
            return np.concatenate([np.empty(0), *cells])
        return np.asarray(cells).reshape(-1)

    def column(self, name: str) -> Array:
        """Return a column of numbers as float64, with the rows one after another."""
        return self.unconverted(name).astype(float)

    def converted(self, name: str, kind: units.Units, standard: str) -> Array:
        """Return a column in our unit."""
        return self.column(name) * self.factor(name, kind, standard)

    def texts(self, name: str) -> list[str]:
        """Return a column of text or of whole numbers, as text."""
        values = self.unconverted(name)
        if values.dtype.kind == "S":
            return [each.partition(b"\0")[0].decode(errors="replace").strip() for each in values]
        if values.dtype.kind == "U":
            return [each.strip() for each in values.tolist()]
        return [str(int(each)) for each in values.astype(float)]

    def per_row(self, name: str, default: float | None = None) -> Array:
        """Return one number for each row: from a column, else a keyword, else the `default`."""
        if name in self.columns:
            try:
                return np.array(self.columns[name], float).reshape(len(self.columns[name]))
            except ValueError:
                raise UnfoldError(f"{self.path}: {name} must hold one number a row.") from None
        if name not in self.header:
            if default is None:
                raise UnfoldError(f"{self.path}: {self.name} has no {name}. Is it an OGIP file?")
            return np.full(self.rows, float(default))
        if (value := self.header.number_in(name)) is None:
            raise self.header.wrong_type(name, "a number")
        return np.full(self.rows, value)

    def converted_per_row(
        self, name: str, kind: units.Units, standard: str, default: float | None = None
    ) -> Array:
        """Return `per_row` in our unit."""
        return self.per_row(name, default) * self.factor(name, kind, standard)

    def unit(self, name: str) -> str:
        """Return the unit that a column or keyword states, or nothing."""
        if name in self.header.columns:
            return self.about(name, "TUNIT")
        if name == IMAGE:
            return self.header.text("BUNIT")
        return self.header.unit_in_comment(name) or ""

    def factor(self, name: str, kind: units.Units, standard: str) -> float:
        """Return what takes a column or keyword to our unit; unstated, it is in the `standard`."""
        unit = self.unit(name) or standard
        if unit in kind:
            return kind[unit]
        with blame(self.path), blame(f"{name} in {self.name}"):
            return units.factor(unit, kind)

    def about(self, name: str, keyword: str) -> str:
        """Return a keyword of a column, such as TUNIT or TDIM."""
        return self.header.text(f"{keyword}{self.header.columns[name]}")

    def bound(self, name: str, keyword: str) -> float | None:
        """Return the TLMIN or TLMAX of a column, if it is stated."""
        number = self.header.columns.get(name)
        return None if number is None else self.header.number_in(f"{keyword}{number}")

    def _cells(self, name: str) -> Any:
        if name not in self.columns:
            raise UnfoldError(
                f"the table {self.name} has no column {name}, which its format requires. "
                "Produce the file again."
            )
        return self.columns[name]
