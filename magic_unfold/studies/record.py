"""What the record of a result must say of its settings, beyond their plain values."""

import os
from collections.abc import Mapping
from typing import Any

from magic_unfold.core.io.files import resolve
from magic_unfold.core.provenance import is_plain, plain
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared

# The settings that drop bins or runs, so that a result's observation holds less than was read.
CUTTING = ("est_range", "est_edges", "stack")


def beyond_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entries of the provenance for some settings. One that is empty is left out.

    ``objects`` lists the settings that were given as Python objects, of which the record has only
    a name. ``paths`` has those that name files, as they hold from any working folder.
    """
    objects = [key for key, value in given.items() if not is_plain(value)]
    paths = {
        key: _absolute(plain(given[key]))
        for key, about in declared(Settings).items()
        if about.kind.is_path and key in given and key not in objects
    }
    paths = {key: value for key, value in paths.items() if value}
    return {key: found for key, found in (("objects", objects), ("paths", paths)) if found}


def _absolute(value: Any) -> Any:
    """Return one full path or a list of them, or None for a value that names no file."""
    if isinstance(value, str):
        return os.path.abspath(resolve(value))
    are_names = isinstance(value, list) and all(isinstance(x, str) for x in value)
    return list(map(_absolute, value)) if are_names else None
