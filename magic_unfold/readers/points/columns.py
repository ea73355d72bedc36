"""Opening files of flux points as astropy tables, and taking their columns to our units."""

from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, blame, reading
from magic_unfold.core.io.files import first_bytes, read_text
from magic_unfold.core.io.fits_files import FITS, GZIP, read_extensions
from magic_unfold.core.parallel.threads import muted
from magic_unfold.readers.points.text import parse_points

Table = Any  # astropy's, which is imported only where one is made


def in_one_case(table: Table) -> Table:
    """Return a table with its columns in lower case, and its keywords in upper case."""
    columns = {name.lower(): table[name] for name in table.colnames}
    return type(table)(columns, meta={str(key).upper(): x for key, x in table.meta.items()})


def column(table: Table, name: str, kind: units.Units = units.NUMBER, width: int = 1) -> Array:
    """Return `width` numbers a row in our unit. What is masked, or absent, is NaN."""
    if name not in table.columns:
        return np.full(len(table), np.nan)
    cells, unit = table[name], str(getattr(table[name], "unit", None) or "")
    with blame(f"column {name}"):
        try:
            values = np.where(getattr(cells, "mask", False), np.nan, np.array(cells, float))
        except (TypeError, ValueError):
            raise UnfoldError("must hold numbers.") from None
        if values.size != len(table) * width:
            raise UnfoldError(f"must have {width} number(s) in each row, as of one spectrum.")
        if not unit and "" not in kind:
            raise UnfoldError(f"has no unit. Give it one, as in '{name} [{next(iter(kind))}]'.")
        return values.reshape((-1, width) if width > 1 else -1) * units.factor(unit, kind)


def open_tables(path: Path) -> list[Table]:
    """Read the table of a text file, or all those of a FITS file."""
    from astropy.table import Table

    with reading(path, "a table"), muted(Warning):
        if first_bytes(path, len(FITS)).startswith((FITS, GZIP)):
            tables = [
                Table(x.columns, units={n: x.unit(n) for n in x.columns}, meta=x.header.values)
                for x in read_extensions(path)
            ]
        elif (text := read_text(path).lstrip()).startswith("# %ECSV"):
            tables = [Table.read(text.splitlines(), format="ascii.ecsv", guess=False)]
        else:
            columns, unit_of, keywords = parse_points(read_text(path))
            tables = [Table(columns, units=unit_of, meta=keywords)]
        return list(map(in_one_case, tables))
