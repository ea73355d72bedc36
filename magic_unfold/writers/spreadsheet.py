"""CSV for a spreadsheet, in which a user's text stays text."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from magic_unfold.core.io.writing import write_text

_DIGITS = 6  # far below any error, yet enough for bins to join when they are read again
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def one_line(text: str) -> str:
    """Return a text with spaces in place of line breaks and control characters."""
    return "".join(c if c.isprintable() else " " for c in text).strip()


def _cell(value: Any, digits: int) -> Any:
    """Return what stands in a cell: text that is no formula, or a rounded number."""
    if value is None:
        return ""
    if isinstance(value, str):
        text = one_line(value)
        return "'" + text if text.startswith(_FORMULA_STARTS) else text
    if isinstance(value, float):
        return float(f"{value:.{digits}g}") if math.isfinite(value) else ""
    return int(value)


def write_columns(columns: Mapping[str, Iterable[Any]], path: Path, digits: int = _DIGITS) -> None:
    """Write a line of headings, and then the rows.

    A text that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerow(columns)
    writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in zip(*columns.values(), strict=True):
        writer.writerow(_cell(each, digits) for each in row)
    write_text(path, stream.getvalue())
