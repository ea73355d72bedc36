"""What a result is called, where nobody has named it."""

import re
from collections.abc import Iterable
from pathlib import Path

from magic_unfold.observation.observation import Observation

# What a reader or `combine` makes up, and what files are called whatever is in them.
_MADE_UP = re.compile(r"|\d+ observations|(.* )?run \d+")
_ANY_FILE = re.compile(
    r"(output|status)_\w+|(analysis|repeat\w*)( \d+)?|filled|result", re.IGNORECASE
)


def title(observation: Observation) -> str:
    """Return a name that somebody chose, or else the source that the files name, or nothing."""
    name, files = observation.name, [Path(each) for each in observation.origin.files]
    of_files = {each.name.partition(".")[0] for each in files} | {each.stem for each in files}
    is_made_up = all(
        _MADE_UP.fullmatch(each) or _ANY_FILE.fullmatch(each) or each in of_files
        for each in name.split(" + ")
    )
    is_joined = bool(observation.parts) and " + " in name
    if observation.source_name and (is_made_up or is_joined):
        return _sources(observation.source_name)
    # One file may well be named after its source, as m87.root is.
    is_telling = not observation.parts and not _ANY_FILE.fullmatch(name)
    return name if is_telling or not is_made_up else ""


def source_title(inputs: Iterable[Observation]) -> str:
    """Return the sources that the files of some inputs name, or nothing.

    The headers of one target's runs may give it several names. Where the reader has called the
    input by one of them, that stands for all.
    """
    names = set()
    for each in inputs:
        stated = each.source_name.split(" + ")
        names |= {each.name} if each.name in stated else {*stated}
    return _sources(" + ".join(sorted(names - {""})))


def _sources(joined: str) -> str:
    """Name each source once, though one file has ``CrabNebula`` and another ``Crab Nebula``."""
    spellings = sorted(joined.split(" + "), key=len)
    by_letters = {re.sub(r"[\s_]", "", each).casefold(): each for each in spellings}
    return " + ".join(by_letters.values())
