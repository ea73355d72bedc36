"""Notes: what was chosen or done for the user. Unlike a warning, a note casts no doubt on a number.

A reader puts its notes in ``Origin.notes``, and `notes_on` adds those that follow from the bins. A
result's ``notes`` begin with these, and go on with those of the analysis. Summaries, the report and
saved files all show that one list.
"""

from magic_unfold.core.errors import unique
from magic_unfold.observation.held_back import held_back_notes
from magic_unfold.observation.observation import Observation


def notes_on(observation: Observation) -> tuple[str, ...]:
    """Return the notes on an observation and on its runs, each once."""
    of_readers = [note for each in (observation, *observation.parts) for note in each.origin.notes]
    return unique([*of_readers, *held_back_notes(observation)])
