"""Recording what would repeat a result."""

import hashlib
import math
import os
import platform
from collections.abc import Mapping
from datetime import date
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.version import VERSION

_LIBRARIES = ("numpy", "scipy", "iminuit", "uproot", "awkward", "hist", "astropy", "ebltable")
_LARGEST_HASHED = 64 * 2**20  # bytes in all; past that, hashing would double the reading time


@cache
def versions() -> dict[str, str]:
    """Return the versions of this package, of Python and of the libraries behind the numbers."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"magic-unfold": VERSION, "python": platform.python_version(), **libraries}


def describe_files(names: tuple[str, ...]) -> list[dict[str, Any]]:
    """Return each file's path and size, and while they are small its SHA-256."""
    described, budget = [], _LARGEST_HASHED
    for path in map(Path, names):
        entry: dict[str, Any] = {"path": str(path)}
        if path.is_file():
            entry["bytes"] = path.stat().st_size
            if entry["bytes"] <= budget:
                budget -= entry["bytes"]
                entry["sha256"] = hashlib.sha256(path.read_bytes()).hexdigest()
        described.append(entry)
    return described


def has_changed(entry: Mapping[str, Any]) -> bool:
    """Tell whether a file is no longer as `describe_files` found it."""
    path = Path(entry["path"])
    if "bytes" not in entry or not path.is_file():
        return False
    if path.stat().st_size != entry["bytes"]:
        return True
    return "sha256" in entry and hashlib.sha256(path.read_bytes()).hexdigest() != entry["sha256"]


def is_plain(value: Any) -> bool:
    """Tell whether `plain` keeps all of a value. Of a function or a table it keeps only a name."""
    if isinstance(value, Mapping | list | tuple):
        return all(map(is_plain, value.values() if isinstance(value, Mapping) else value))
    kinds = str, int, float, np.ndarray, np.generic, os.PathLike, date, range
    return value is None or isinstance(value, kinds)


def plain(value: Any) -> Any:
    """Turn settings into strict JSON that can be given as settings again."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if hasattr(value, "unit"):
        return (
            [plain(each) for each in value]
            if value.shape
            else f"{float(value.value)!r} {value.unit}"
        )
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, list | tuple | range):
        return [plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int):
        return value
    return str(getattr(value, "__name__", type(value).__name__))
