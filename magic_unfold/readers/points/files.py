"""Opening tables of flux points: FITS, ECSV, IPAC, plain text, or astropy's in memory."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from magic_unfold.core.caps import MAX_POINTS, require_at_most
from magic_unfold.core.errors import reading
from magic_unfold.core.io.files import first_bytes, read_text
from magic_unfold.core.io.fits_files import FITS, GZIP, read_extensions
from magic_unfold.core.io.tables import split_heading
from magic_unfold.core.parallel.threads import muted
from magic_unfold.readers.points.columns import Column, HeadedTable
from magic_unfold.readers.points.text import parse_text

# IPAC's headings stand between bars, and so do its types, which no other table has beneath them.
_IPAC_TYPES = re.compile(r"^\|( *(double|float|real|int|long|char) *\|)+ *$", re.M)
_ROW = re.compile(r"^[^#\n\d]*\d", re.M)  # a line with a digit, and no comment
_MOST_HEADER_LINES = 1000


def require_few_points(rows: int) -> None:
    """Refuse a table with more rows than the cap."""
    require_at_most(rows, MAX_POINTS, "rows", "Join the points into wider bins.")


def from_astropy(table: Any) -> HeadedTable:
    """Take an astropy table. A unit may also stand in a column's name, as in ``E [TeV]``."""
    columns = []
    for place, name in enumerate(table.colnames, 1):
        unit = str(getattr(table[name], "unit", None) or "")
        heading, unit_in_name = split_heading(name)
        columns.append(Column(place, heading, unit or unit_in_name, table[name]))
    return HeadedTable(columns, _keywords(table.meta), len(table))


def open_tables(path: Path) -> list[HeadedTable]:
    """Read the table of a text file, or all those of a FITS file."""
    with reading(path, "a table"), muted(Warning):
        if first_bytes(path, len(FITS)).startswith((FITS, GZIP)):
            return _fits_tables(path)
        text = read_text(path)
        if (rows := len(_ROW.findall(text))) > MAX_POINTS + _MOST_HEADER_LINES:
            require_few_points(rows)  # before the time is spent on parsing them
        if text.lstrip().startswith("# %ECSV"):
            return [_read_by_astropy(text, "ascii.ecsv")]
        if _IPAC_TYPES.search(text):
            return [_read_by_astropy(text, "ascii.ipac")]
        return [parse_text(text)]


def _fits_tables(path: Path) -> list[HeadedTable]:
    tables = []
    for each in read_extensions(path):
        columns = [
            Column(place, name, each.unit(name), cells)
            for place, (name, cells) in enumerate(each.columns.items(), 1)
        ]
        rows = len(columns[0].cells) if columns else 0
        tables.append(HeadedTable(columns, _keywords(each.header.values), rows))
    return tables


def _read_by_astropy(text: str, form: str) -> HeadedTable:
    from astropy.table import Table

    return from_astropy(Table.read(text.lstrip().splitlines(), format=form, guess=False))


def _keywords(meta: Mapping[Any, Any]) -> dict[str, Any]:
    """Return them in upper case. astropy nests those of IPAC and DAOphot files, which naima has."""
    nested = meta.get("keywords")
    entries = nested.items() if isinstance(nested, Mapping) else ()
    flat = {key: x.get("value") if isinstance(x, Mapping) else x for key, x in entries}
    return {str(key).upper(): value for key, value in (flat | dict(meta)).items()}
