"""Reading FITS tables, with their null cells, units and keywords."""

import gzip
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.caps import MAX_FITS_BYTES, require_at_most
from magic_unfold.core.errors import UnfoldError, blame, reading
from magic_unfold.core.io.files import first_bytes
from magic_unfold.core.parallel.threads import muted

GZIP, FITS = b"\x1f\x8b", b"SIMPLE  ="
_UNIT_IN_COMMENT = re.compile(r"\s*\[([^\]]+)\]")


@dataclass(frozen=True)
class Extension:
    """A FITS table: its header, and its columns by upper-case name. Null cells are NaN.

    `unit_of` holds the units of the columns, and those that open a keyword's comment, as in
    ``[s] live time``. An image is a table with the one column ``DATA``.
    """

    path: Path
    number: int
    name: str
    header: dict[str, Any]
    columns: dict[str, Any]
    unit_of: dict[str, str]

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(next(iter(self.columns.values())))

    def text(self, keyword: str) -> str:
        """Return a keyword's text, or nothing."""
        value = self.header.get(keyword)
        return "" if value is None else str(value).strip()

    def word(self, keyword: str) -> str:
        """Return a keyword's text in upper case, or nothing."""
        return self.text(keyword).upper()

    def number_in(self, keyword: str) -> float | None:
        """Return a keyword's number, or None if the header lacks the keyword."""
        if keyword not in self.header:
            return None
        value = self.header[keyword]
        try:
            number = math.nan if isinstance(value, bool | np.bool_) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise self._wrong_type(keyword, "a number")
        return number

    def flag(self, keyword: str) -> bool | None:
        """Return a logical keyword, or None if the header lacks it."""
        if keyword not in self.header:
            return None
        if self.word(keyword) not in ("T", "TRUE", "F", "FALSE"):
            raise self._wrong_type(keyword, "T or F")
        return self.word(keyword).startswith("T")

    def _wrong_type(self, keyword: str, wanted: str) -> UnfoldError:
        return UnfoldError(
            f"{self.path}: {keyword} of {self.name} is {self.text(keyword)!r}, not {wanted}. "
            "Mend the header."
        )

    def column(self, name: str, default: float | None = None) -> Array:
        """Return a number for each row, from a column or else a keyword."""
        if name in self.columns:
            try:
                return np.array(self.columns[name], float).reshape(len(self.columns[name]))
            except ValueError:
                raise UnfoldError(f"{self.path}: {name} must hold one number a row.") from None
        value = self.number_in(name) if name in self.header else default
        if value is None:
            raise UnfoldError(f"{self.path}: {self.name} has no {name}. Is it an OGIP file?")
        return np.full(self.rows, float(value))

    def factor(self, name: str, kind: units.Units, standard: str) -> float:
        """Return what takes a column or keyword to our unit; unstated, it is in the standard's."""
        with blame(self.path), blame(name):
            return units.factor(self.unit_of.get(name) or standard, kind)

    def converted(
        self, name: str, kind: units.Units, standard: str, default: float | None = None
    ) -> Array:
        """Return a column or keyword in our unit."""
        return self.column(name, default) * self.factor(name, kind, standard)

    def limit(self, name: str, keyword: str) -> float | None:
        """Return the TLMIN or TLMAX of a column, if it is stated."""
        return self.number_in(f"{keyword}:{name}")


def read_extensions(path: Path) -> list[Extension]:
    """Read every table and image extension of a FITS file, which may be gzipped."""
    from astropy.io import fits

    with reading(path, "a FITS file"), muted(Warning):
        content = first_bytes(path, cap=MAX_FITS_BYTES)
        if content.startswith(GZIP):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FITS_BYTES + 1)
            require_at_most(len(content), MAX_FITS_BYTES, "bytes", "Is it the right file?")
        found = []
        with fits.open(io.BytesIO(content)) as hdus:
            for number, hdu in enumerate(hdus):
                place = hdu.fileinfo()
                if place["datLoc"] + place["datSpan"] > len(content):
                    raise EOFError(f"it ends inside extension {number}")
                is_image = isinstance(hdu, fits.ImageHDU) and hdu.size > 0
                if is_image or isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                    found.append(_extension(path, number, hdu))
        return found


def _extension(path: Path, number: int, hdu: Any) -> Extension:
    header, stated = dict(hdu.header), {}
    for card in hdu.header.cards:
        if unit := _UNIT_IN_COMMENT.match(card.comment):
            stated[card.keyword] = unit[1]
    if hdu.is_image:
        stated["DATA"] = str(header.get("BUNIT") or "").strip()
        return Extension(path, number, hdu.name.upper(), header, {"DATA": hdu.data}, stated)
    columns = {}
    for position, column in enumerate(hdu.columns, 1):
        name = column.name.upper()
        columns[name], stated[name] = _cells(hdu.data, column), (column.unit or "").strip()
        for keyword in ("TLMIN", "TLMAX"):  # by name, which outlasts a column's position
            if f"{keyword}{position}" in header:
                header[f"{keyword}:{name}"] = header[f"{keyword}{position}"]
    return Extension(path, number, hdu.name.upper(), header, columns, stated)


def _cells(data: Any, column: Any) -> Any:
    """Return a column, with NaN where it holds its TNULL."""
    values = data[column.name]
    if column.null is None or column.null == "" or values.dtype.kind in "SU":
        return values
    if values.dtype == object:  # arrays of variable length
        return [np.where(cell == column.null, np.nan, cell) for cell in values]
    stored = data.view(np.ndarray)[column.name]  # before TSCAL and TZERO
    if stored.dtype.kind == "S":
        is_null = np.char.strip(stored) == str(column.null).strip().encode()
    else:
        is_null = (stored == column.null).reshape(values.shape)
    return np.where(is_null, np.nan, values) if is_null.any() else values
