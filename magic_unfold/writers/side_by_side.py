"""The table of results side by side, as ECSV, FITS, CSV or LaTeX."""

import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from magic_unfold.core import units
from magic_unfold.core.io.writing import atomic, write_text
from magic_unfold.core.version import FORMAT
from magic_unfold.studies.side_by_side import Row, table_of
from magic_unfold.writers.side_by_side_latex import latex_tables
from magic_unfold.writers.spreadsheet import one_line, write_columns

TABLE_ENDINGS = (".ecsv", ".fits", ".csv", ".tex")
_CSV_DIGITS = 8  # a position in degrees needs more than a flux
_HEADING_UNITS = (units.FLUX_UNIT, "cm-2 s-1")  # which people write unlike astropy


def write_rows(rows: Sequence[Row], path: Path, remark: str = "") -> None:
    """Write rows in the format that the path's ending names. A `remark` joins LaTeX's caption."""
    ending = path.suffix.lower()
    if ending == ".tex":
        write_text(path, latex_tables(rows, remark))
        return
    table = table_of(rows)
    table.meta["MUFORMAT"] = FORMAT
    {".ecsv": _write_ecsv, ".fits": _write_fits, ".csv": _write_csv}[ending](table, path)


def _change_texts(table: Any, change: Callable[[str], str]) -> None:
    for name in table.colnames:
        if table[name].dtype.kind == "U":
            table[name] = [change(each) for each in table[name].tolist()]


def _write_ecsv(table: Any, path: Path) -> None:
    from astropy.io.ascii import Ecsv

    _change_texts(table, one_line)
    writer = Ecsv()
    if any(name.startswith("#") for name in table["name"]):  # else its row would be a comment
        writer.data.splitter.quoting = csv.QUOTE_ALL
    write_text(path, "\n".join(writer.write(table)) + "\n")


def _write_fits(table: Any, path: Path) -> None:
    def in_ascii(text: str) -> str:  # FITS has no other letters
        return one_line(text).encode("ascii", "backslashreplace").decode()

    _change_texts(table, in_ascii)
    table.rename_columns(table.colnames, list(map(in_ascii, table.colnames)))
    with atomic(path) as temporary:
        table.filled().write(temporary, format="fits")


def _write_csv(table: Any, path: Path) -> None:
    columns = {}
    for name, column in table.columns.items():
        unit = next((each for each in _HEADING_UNITS if column.unit == each), column.unit)
        columns[f"{name} [{unit}]" if unit else name] = column.tolist()
    write_columns(columns | {"format": [FORMAT] * len(table)}, path, _CSV_DIGITS)
