"""The columns of a table of flux points: as they are headed, and by their meanings."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, blame

GAP = re.compile(r"[-–—.…]*|nan|\+?inf|n/?a|null|none", re.I)  # what stands in a cell for nothing
_YES = re.compile(r"1([.,]0*)?|t|true|y|yes|ul|<", re.I)
_NO = re.compile(r"0([.,]0*)?|f|false|n|no|=", re.I)


def yes_or_no(word: str) -> bool | None:
    """Read a flag such as 1, True or no. Return None for any other word."""
    return True if _YES.fullmatch(word) else False if _NO.fullmatch(word) else None


def is_of_kind(unit: str, kind: units.Units) -> bool:
    """Tell whether a unit can be converted to that `kind`."""
    with suppress(UnfoldError):
        return bool(unit and units.factor(unit, kind))
    return False


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table.

    Attributes
    ----------
    place : int
        Counted from 1.
    heading : str
        Without the unit.
    unit : str
    cells : array_like
        Numbers or text, possibly masked, and possibly several in each row.
    has_borrowed_unit : bool
        Whether the unit is that of another column, as an error's is that of its value.
    """

    place: int
    heading: str
    unit: str
    cells: Any
    has_borrowed_unit: bool = False

    @property
    def label(self) -> str:
        """What the user knows the column by."""
        return self.heading or str(self.place)

    def words(self) -> list[str]:
        """Return the cells as text, which is empty for a gap."""
        texts = (x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in self.cells)
        return ["" if GAP.fullmatch(text.strip()) else text.strip() for text in texts]

    def holds_flags(self) -> bool:
        """Tell whether it has a yes or a no, and nothing else."""
        words = set(self.words()) - {""}
        return bool(words) and all(yes_or_no(word) is not None for word in words)

    def numbers(self) -> Array:
        """Return the cells in the column's own unit. What is masked is NaN."""
        try:
            numbers = np.array(self.cells, float)
        except (TypeError, ValueError):
            raise UnfoldError(f"column {self.label}: must hold numbers.") from None
        return np.where(getattr(self.cells, "mask", False), np.nan, numbers)


@dataclass(frozen=True, eq=False)
class HeadedTable:
    """A table as it was given, with its keywords in upper case.

    For plain text, the cells are still text. `lines` then has each row's line in the file, and
    `delimiter` is what parts the cells, or None for white space.
    """

    columns: list[Column]
    keywords: dict[str, Any]
    rows: int
    lines: list[int] | None = None
    delimiter: str | None = None

    def has(self, heading: str) -> bool:
        """Tell whether a column is headed so, in any case."""
        return any(each.heading.lower() == heading for each in self.columns)


@dataclass(frozen=True, eq=False)
class NamedTable:
    """The columns by their meanings. It notes those that are `used`, so that the user can be told.

    `chosen` are the meanings that the user gave. The `unknown` columns have none.
    """

    headed: HeadedTable
    columns: dict[str, Column]
    chosen: frozenset[str] = frozenset()
    unknown: tuple[Column, ...] = ()
    used: set[str] = field(default_factory=set)

    @classmethod
    def by_headings(cls, table: HeadedTable) -> "NamedTable":
        """Take a table whose headings are its meanings, such as our table of the covariance."""
        return cls(table, {each.heading.lower(): each for each in table.columns})

    @property
    def keywords(self) -> dict[str, Any]:
        """In upper case."""
        return self.headed.keywords

    def __len__(self) -> int:
        return self.headed.rows

    def __contains__(self, meaning: str) -> bool:
        return meaning in self.columns

    def numbers(self, meaning: str, kind: units.Units = units.NUMBER, width: int = 1) -> Array:
        """Return `width` numbers a row in our unit. What is masked, or absent, is NaN."""
        if meaning not in self:
            return np.full(len(self), np.nan)
        self.used.add(meaning)
        column = self.columns[meaning]
        numbers = column.numbers()
        with blame(f"column {column.label}"):
            if numbers.size != len(self) * width:
                raise UnfoldError(f"must have {width} number(s) in each row, as of one spectrum.")
            if not column.unit and "" not in kind:
                unit = next(iter(kind))
                raise UnfoldError(
                    f"has no unit. Give it one in its heading, as in '{column.label} [{unit}]', or "
                    f"with columns={{{column.label!r}: '{meaning} [{unit}]'}}."
                )
            factor = units.factor(column.unit, kind)
        return numbers.reshape((-1, width) if width > 1 else -1) * factor

    def flags(self, meaning: str, default: bool = False) -> Array:
        """Return a yes or no for each row. A gap, or an absent column, gives the `default`."""
        if meaning not in self:
            return np.full(len(self), default)
        self.used.add(meaning)
        column = self.columns[meaning]
        flags = [yes_or_no(word) if word else default for word in column.words()]
        if None in flags:
            raise UnfoldError(
                f"column {column.label}: {meaning} must be true or false in every row, not "
                f"{column.words()[flags.index(None)][:40]!r}."
            )
        return np.array(flags, bool)
