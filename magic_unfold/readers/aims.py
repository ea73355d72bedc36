"""What the headers of runs say they were aimed at, and which of the runs have one target."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from magic_unfold.core.positions import Position, separation
from magic_unfold.readers.dl3.field import SAME_SOURCE


@dataclass(frozen=True, eq=False)
class Aim:
    """A run, or a file of one. Positions are RA and Dec in degrees, or None if not stated.

    `run` is what its reader takes. `damage` says why its header could not be read.
    """

    run: Any
    path: Path
    position: Position | None
    name: str = ""
    pointing: Position | None = None
    damage: str = ""


def is_within(first: Position, second: Position, degrees: float) -> bool:
    """Tell whether two positions are at most so far apart."""
    # The declinations come first, since an archive has hundreds of targets.
    return abs(first[1] - second[1]) <= degrees and separation(first, second) <= degrees


def by_position(aims: Iterable[Aim]) -> dict[Position, list[Aim]]:
    """Sort those runs that state a position by their target. Each has its first run's position."""
    targets: dict[Position, list[Aim]] = {}
    for aim in aims:
        if own := aim.position:
            known = (each for each in targets if is_within(each, own, SAME_SOURCE))
            targets.setdefault(next(known, own), []).append(aim)
    return targets


def letters(name: str) -> str:
    """Return what the spellings of a source's name have in common."""
    return re.sub(r"[\s_]", "", name).casefold()
