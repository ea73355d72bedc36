"""What a summary is made of: titled blocks that the terminal and HTML both lay out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, short

MOST_ROWS = 60  # of a table that may be very long
TEXT_COLUMNS = (
    "",
    "method",
    "model",
    "parameter",
    "run",
    "sample",
    "step",
    "target",
    "unit",
)  # flush left


@dataclass(frozen=True)
class Block:
    """A title, some sentences, a table as columns of text by heading, and remarks below it."""

    title: str
    lines: Sequence[str] = ()
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    is_warning: bool = False
    remarks: Sequence[str] = ()
    links: Sequence[str] = ()  # for HTML: where each row's first cell leads, or nothing


def cells(values: Any, form: str, hidden: Any = False) -> list[str]:
    """Return numbers as text. NaN, and what is marked as `hidden`, stay empty."""
    pairs = zip(*np.broadcast_arrays(np.asarray(values, float), hidden), strict=True)
    return ["" if hide or np.isnan(value) else format(value, form) for value, hide in pairs]


def bin_columns(edges: Array) -> dict[str, Sequence[str]]:
    """Return the ends of some bins."""
    return {"E min": [short(e) for e in edges[:-1]], "E max": [short(e) for e in edges[1:]]}


def warning_blocks(sentences: Sequence[str]) -> list[Block]:
    """Return the warnings as a block, if there are any."""
    return [Block("Warnings", sentences, is_warning=True)] if sentences else []
