"""A folder's name for each target, which is safe on any file system."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence

_LONGEST = 80  # characters
# Windows keeps the first names for itself, and the others are those of the survey's own files.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|(survey|significances)\..*", re.I)


def folder_names(names: Sequence[str]) -> dict[str, str]:
    """Return a distinct folder for each name, made of ASCII letters, digits and ``+-._``.

    It cannot lead out of the survey's folder, be hidden, or pass for a flag. Where two names would
    give the same one, whatever its case, both get a short checksum of the whole name.
    """
    simple = {x: re.sub(r"[^A-Za-z0-9+.-]+", "_", x)[:_LONGEST].strip("._-") for x in names}
    counts = Counter(each.lower() for each in simple.values())
    for name, folder in simple.items():
        if not folder or counts[folder.lower()] > 1 or _RESERVED.fullmatch(folder):
            checksum = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:8]
            simple[name] = f"{folder.replace('.', '_') or 'target'}_{checksum}"
    return simple
