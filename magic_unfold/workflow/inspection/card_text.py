"""Writing a card as TOML, with file names that hold wherever it is saved."""

import glob
import json
import os
import re
from collections.abc import Mapping, Sequence
from datetime import date
from itertools import takewhile
from pathlib import Path
from typing import Any

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.files import expand, resolve

UNKNOWN = "FILL IN"
Draft = dict[str, Any]  # a card, or a table of one

_MOST_LISTED = 4  # files; more are written as a pattern if one fits them
_LONGEST_LINE = 100
_FILE_KEYS = (
    *("files", "file", "mc", "data", "off"),
    *("counts", "exposure", "migration", "area", "attenuation", "points"),
)


def card_lines(card: Draft) -> list[str]:
    """Write a card: its name, each ``[[observation]]``, the ``[analysis]``, and any others."""
    blocks = [[f"name = {_value(card['name'])}"]] if "name" in card else []
    given = card.get("observation", [])
    for table in given if isinstance(given, list) else [given]:
        blocks += _blocks("[[observation]]", table)
    for name in ("analysis", "light_curve", "record"):
        if name in card:
            blocks += _blocks(f"[{name}]", card[name])
    return [line for block in blocks for line in ("", *block)][1:]


def _blocks(header: str, table: Draft) -> list[list[str]]:
    """Write one table. Those inside it that describe a tree get headers of their own."""
    inner = {k: v for k, v in table.items() if isinstance(v, Mapping) and {"files", "tree"} & {*v}}
    blocks = [[header, *(_entry(k, v) for k, v in table.items() if k not in inner)]]
    for key, each in inner.items():
        blocks += _blocks(f"[{header.strip('[]')}.{key}]", dict(each))
    return blocks


def _entry(key: str, value: Any) -> str:
    """Write a key and its value. A long list of files or tables has a line for each."""
    line = f"{key} = {_value(value)}"
    is_list = isinstance(value, list) and all(isinstance(each, str | Mapping) for each in value)
    if not is_list or len(line) <= _LONGEST_LINE:
        return line
    return "\n".join([f"{key} = [", *(f"  {_value(each)}," for each in value), "]"])


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.A) else _value(key) for key in value)
        pairs = (f"{key} = {_value(each)}" for key, each in zip(keys, value.values(), strict=True))
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):  # TOML has no None for the open end of a range
        ends = ((0 if n == 0 else 1e30) if x is None else x for n, x in enumerate(value))
        return "[" + ", ".join(map(_value, ends)) + "]"
    if isinstance(value, float):
        return repr(float(value))
    if isinstance(value, date):
        return value.isoformat()
    text = json.dumps(
        os.path.abspath(value) if isinstance(value, Path) else value, ensure_ascii=False
    )
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


def file_names(paths: Sequence[Path]) -> Any:
    """Return one name, a pattern that matches these files and no other, or their list."""
    names = [os.path.abspath(path) for path in paths]
    if len(names) > _MOST_LISTED:
        start = _common_start(names)
        end = _common_start([name[len(start) :][::-1] for name in names])[::-1]
        pattern = f"{glob.escape(start)}*{glob.escape(end)}"
        if sorted(glob.glob(pattern)) == sorted(names):
            return pattern
    return names if len(names) > 1 else names[0] if names else UNKNOWN


def _common_start(texts: list[str]) -> str:
    columns = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in columns)


def with_full_paths(value: Any, folder: Path, key: str = "") -> Any:
    """Return a card's values with the names of files in `folder` made absolute."""
    if isinstance(value, Mapping):
        return {name: with_full_paths(each, folder, name) for name, each in value.items()}
    if isinstance(value, list):
        return [with_full_paths(each, folder, key) for each in value]
    if not (isinstance(value, str) and key in _FILE_KEYS):
        return value
    try:
        if not all(path.exists() for path in expand([value], folder)):
            return value  # a histogram's name, or an area with its unit
    except (UnfoldError, OSError):
        return value
    name = value.removeprefix("@")
    base = folder.absolute()
    base = base if resolve(name, base).exists() else Path(glob.escape(str(base)))
    return value.removesuffix(name) + str(resolve(name, base))
