"""Collecting runs into one observation."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from magic_unfold.core.caps import require_room_for
from magic_unfold.core.errors import UnfoldError, announce, unique
from magic_unfold.observation.checks.repeats import refuse_repeats
from magic_unfold.observation.observation import Observation, Origin, label
from magic_unfold.observation.sums import add_up

_MOST_NAMES = 3  # that are joined into the name of a collection


def collection_of(observations: Iterable[Observation]) -> Observation:
    """Collect the runs of observations that hold different events, with their plain sums.

    The result is their sum, with the runs as its ``parts``. It has the files, notes and warnings
    of all, each once. A single observation is returned as it is.
    """
    given = [require_observation(each) for each in observations]
    if not given:
        raise UnfoldError("there is nothing to combine. Give at least one observation.")
    if len(given) == 1:
        return given[0]
    parts = [part for each in given for part in each.runs]
    require_room_for(*(len(part.usable) for part in parts))
    refuse_repeats(parts)
    known = [sentence for each in given for sentence in each.warnings]
    warnings = [
        f"{label(parts, index)} has no usable bin and adds nothing."
        for index, part in enumerate(parts)
        if not part.usable.any()
    ]
    announce(warnings, set(known))
    names = unique(each.name for each in given if each.name)
    total = add_up(parts)
    of_many = total.source_name or f"{len(parts)} observations"
    return replace(
        total,
        parts=tuple(parts),
        name=" + ".join(names) if len(names) <= _MOST_NAMES else of_many,
        origin=_joined([each.origin for each in given]),
        warnings=unique([*known, *warnings]),
    )


def _joined(origins: Sequence[Origin]) -> Origin:
    """Return the origin of a collection. Cuts and selections differ, so they stay with the runs."""
    return Origin(
        files=unique(name for each in origins for name in each.files),
        data_ids=unique(name for each in origins for name in each.data_ids),
        _readings=tuple(reading for each in origins for reading in each._readings),
        coarse_edges=origins[0].coarse_edges,
        skipped=unique(name for each in origins for name in each.skipped),
        notes=unique(note for each in origins for note in each.notes),
    )


def require_observation(value: Any) -> Observation:
    """Return `value` if it is an Observation."""
    if not isinstance(value, Observation):
        raise UnfoldError(
            f"an Observation is needed, not a {type(value).__name__}. Make one with read, combine "
            "or Observation.from_counts."
        )
    return value


def with_parts(observation: Observation, parts: Sequence[Observation]) -> Observation:
    """Return the observation rebuilt from changed runs."""
    if not observation.parts:
        return parts[0]
    kept = {key: getattr(observation, key) for key in ("name", "origin", "warnings")}
    return replace(add_up(parts), parts=tuple(parts), **kept)
