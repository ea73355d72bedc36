"""Laying summaries out as plain text."""

from collections.abc import Iterable
from textwrap import TextWrapper

from magic_unfold.report.summaries.block import TEXT_COLUMNS, Block

_WIDTH = 100


def printable(text: str) -> str:
    """Show control characters as escapes, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def _table(block: Block) -> list[str]:
    columns = []
    for heading, cells in block.columns.items():
        width = max(map(len, [heading, *cells]))
        pad = str.ljust if heading in TEXT_COLUMNS else str.rjust
        columns.append([pad(cell, width) for cell in (heading, *cells)])
    return ["  " + "  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def wrapped(line: str, first: str = "  ", rest: str = "  ") -> str:
    """Break a line to the width of the screen, with an indent for its `first` part and the rest."""
    wrapper = TextWrapper(_WIDTH, first, rest, break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(line)


def layout(blocks: Iterable[Block]) -> str:
    """Return the blocks as text. One without a title goes on from the one before."""
    lines = []
    for block in blocks:
        if block.title:
            lines += ["", " ".join(block.title.split("\n"))]
        indents = ("  - ", "    ") if block.is_warning else ()
        lines += [wrapped(line, *indents) for line in block.lines]
        lines += [*_table(block), *map(wrapped, block.remarks)]
    return printable("\n".join(lines).lstrip("\n"))
