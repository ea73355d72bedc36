"""The notes of a summary. A short one shows only those on data that are left out."""

from collections.abc import Sequence

from magic_unfold.core.errors import unique
from magic_unfold.observation.expected import DRAWN, EXPECTED
from magic_unfold.observation.held_back import held_back_notes
from magic_unfold.observation.notes import notes_on
from magic_unfold.report.summaries.block import Block
from magic_unfold.studies.result import Result


def note_blocks(sentences: Sequence[str]) -> list[Block]:
    """Return the notes as a block, if there are any."""
    return [Block("Notes", sentences)] if sentences else []


def all_notes(result: Result) -> tuple[str, ...]:
    """Return a result's notes. One of an earlier release lacks those on its observation."""
    return unique([*notes_on(result.observation), *result.notes])


def chief_notes(result: Result, more: str) -> list[str]:
    """Return the notes on measured bins that are left out, and say where the others are."""
    chief = held_back_notes(result.observation)
    count = len(set(all_notes(result)) - {*chief, EXPECTED, DRAWN})  # those two head the summary
    if not count:
        return chief
    others = f"{count}{' more' if chief else ''} {'note' if count == 1 else 'notes'}"
    return [*chief, f"For {others} on the data and the methods, see {more}."]
