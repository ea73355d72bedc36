"""A user's table of targets: names, positions, and settings of their own."""

import csv
import difflib
import io
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.caps import MAX_TABLE_BYTES
from magic_unfold.core.errors import UnfoldError, blame, first_few, reading, unknown
from magic_unfold.core.io.files import first_bytes, read_text, resolve
from magic_unfold.core.io.fits_files import FITS, GZIP
from magic_unfold.core.io.tables import split_heading
from magic_unfold.core.positions import Position, as_position
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.kinds import Kind, pairs, typed
from magic_unfold.settings.reading import ReadOptions

_OWN = {
    key: about
    for key, about in (declared(Settings) | declared(ReadOptions)).items()
    if about.recorded and key not in ("name", "source")
}
_COLUMNS = ("name", "ra", "dec", *_OWN)
_SYNONYMS = {
    **dict.fromkeys(("source", "source_name", "target", "object"), "name"),
    **{"raj2000": "ra", "dej2000": "dec", "decj2000": "dec", "z": "redshift"},
}
_MISSPELT = 0.8  # the likeness to a setting's name from which an unknown heading is a slip
_ECSV = b"# %ECSV"

Cells = dict[str, Any]


@dataclass(frozen=True)
class Listed:
    """A row of the table. Its empty cells are left out, and the others are not yet checked."""

    name: str
    cells: Cells
    folder: Path  # to which its file names are relative

    def position(self) -> Position | None:
        """Return RA and Dec in degrees, or None if the row leaves them to the headers."""
        if not self.cells.keys() & {"ra", "dec"}:
            return None
        return as_position([typed_text(self.cells.get(key)) for key in ("ra", "dec")], "its place")

    def settings(self) -> dict[str, Any]:
        """Return its own settings. Text is read as the flag of that name would read it."""
        return {
            key: _from_text(value, _OWN[key].kind) if isinstance(value, str) else value
            for key, value in self.cells.items()
            if key in _OWN
        }


def typed_text(value: Any) -> Any:
    """Return the number that a text stands for, if it does, and anything else as it is."""
    return typed(value) if isinstance(value, str) else value


def _from_text(text: str, kind: Kind) -> Any:
    if not kind.metavar:  # a switch
        return pairs([f"switch={text}"])["switch"]
    if kind.nargs is None:
        return kind.parse(text)
    words = text.split()
    if kind.action == "append" and isinstance(kind.nargs, int):  # as if the flag were repeated
        return kind.parse([words[at : at + kind.nargs] for at in range(0, len(words), kind.nargs)])
    return kind.parse(words)


def read_listed(targets: Any) -> tuple[list[Listed], list[str]]:
    """Return the rows of a file, an astropy table, a list or a dict, and any warnings."""
    if not isinstance(targets, str | os.PathLike):
        return _checked(_rows(targets), Path.cwd())
    path = resolve(targets)
    with blame(path):
        return _checked(_rows_of_file(path), path.absolute().parent)


def _rows_of_file(path: Path) -> list[Cells]:
    start = first_bytes(path, len(_ECSV) + len(FITS), MAX_TABLE_BYTES)
    if not start.startswith((_ECSV, FITS, GZIP)):
        return _rows_of_csv(read_text(path))
    from astropy.table import Table

    with reading(path, "a table of targets"):
        return _rows(Table.read(path, format="ascii.ecsv" if start.startswith(_ECSV) else "fits"))


def _rows_of_csv(text: str) -> list[Cells]:
    """Keep every cell as text, since a name may look like a number. Comments stand at the top."""
    lines = text.split("\n")
    while lines and (lines[0].startswith("#") or not lines[0].strip()):
        del lines[0]
    if not lines:
        return []
    delimiter = max(",;\t", key=lines[0].count)
    try:
        reader = csv.reader(
            io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True
        )
        headings, *rows = (row for row in reader if any(map(str.strip, row)))
    except (csv.Error, ValueError) as error:
        raise UnfoldError(f"is not a CSV table ({error}). Save it as CSV or ECSV.") from None
    if len(set(named := list(filter(None, headings)))) < len(named):
        raise UnfoldError(f"names a column twice: {', '.join(named)}. Remove one.")
    for row in rows:
        if any(map(str.strip, row[len(headings) :])):
            raise UnfoldError(
                f"the row of {row[0]!r} has more cells than there are headings. Put a cell that "
                f"holds a {delimiter!r} in double quotes."
            )
    return [dict(zip(headings, row, strict=False)) for row in rows]


def _rows(targets: Any) -> list[Cells]:
    if hasattr(targets, "colnames"):  # astropy's; a row of a plain Table has lost its units
        units = {name: getattr(targets[name], "unit", None) for name in targets.colnames}
        return [{name: _with_unit(row[name], units[name]) for name in units} for row in targets]
    if hasattr(targets, "to_dict"):  # pandas's
        return list(targets.to_dict("records"))
    if isinstance(targets, Mapping) and any(str(key).lower() == "name" for key in targets):
        if len({len(x) if np.ndim(x) else -1 for x in targets.values()} - {-1}) != 1:
            raise UnfoldError("the columns of targets must be lists of one length.")
        return [dict(zip(targets, x, strict=True)) for x in zip(*targets.values(), strict=True)]
    if isinstance(targets, Mapping):
        return [{"name": name} | _of_one(own, name) for name, own in targets.items()]
    if isinstance(targets, Iterable):
        rows = [{"name": each} if isinstance(each, str) else each for each in targets]
        if all(isinstance(row, Mapping) for row in rows):
            return list(map(dict, rows))
    raise UnfoldError("targets must be a table or its file, or a list of names or of dicts.")


def _of_one(value: Any, name: Any) -> Cells:
    if value is None or isinstance(value, Mapping):
        return dict(value or {})
    return dict(zip(("ra", "dec"), as_position(value, f"the place of {name}"), strict=True))


def _with_unit(value: Any, unit: Any) -> Any:
    is_bare = unit and not _is_empty(value) and not isinstance(value, str | bytes)
    return value * unit if is_bare and not hasattr(value, "unit") else value


def _is_empty(value: Any) -> bool:
    if isinstance(value, str | bytes):
        return not value.strip()
    number = getattr(value, "value", value)
    is_nan = isinstance(number, float | np.floating) and math.isnan(number)
    return value is None or np.ma.is_masked(value) or is_nan


def _plain(value: Any, unit: str) -> Any:
    """Return a cell as a Python value, with the `unit` of its heading if it is a bare number."""
    value = value.item() if isinstance(value, np.generic) else value
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    value = value.strip() if isinstance(value, str) else value
    if unit and all(isinstance(typed(word), float) for word in str(value).split()):
        return " ".join(word + unit for word in str(value).split())
    return value


def _checked(rows: list[Cells], folder: Path) -> tuple[list[Listed], list[str]]:
    """Give each column its setting's name. A heading that looks misspelt is refused."""
    listed, unused = [], dict[str, None]()
    for number, row in enumerate(rows, 1):
        cells: Cells = {}
        for heading, value in row.items():
            word, unit = split_heading(str(heading))
            key = word.strip().lower().replace("-", "_").replace(" ", "_")
            key = _SYNONYMS.get(key, key)
            if key not in _COLUMNS and difflib.get_close_matches(key, _COLUMNS, cutoff=_MISSPELT):
                raise unknown("column of targets", heading, _COLUMNS)
            if _is_empty(value):
                continue
            if key in cells:
                raise UnfoldError(f"two columns of targets give {key}. Remove one.")
            if key in _COLUMNS:
                cells[key] = _plain(value, "" if key == "name" else unit)
            else:
                unused[repr(heading)] = None
        if "name" not in cells:
            raise UnfoldError(
                f"target {number} has no name. The table needs a column name, and may have ra, "
                "dec and any setting. In a text file, put commas between them."
            )
        listed.append(Listed(str(cells.pop("name")), cells, folder))
    if not listed:
        raise UnfoldError("targets has no rows. Leave it out to analyse all targets.")
    if twice := [name for name, n in Counter(each.name for each in listed).items() if n > 1]:
        raise UnfoldError(f"targets has {first_few(twice, 5)} twice. Give each row its own name.")
    said = f"These columns of targets are no settings, and are not used: {', '.join(unused)}."
    return listed, [said] * bool(unused)
