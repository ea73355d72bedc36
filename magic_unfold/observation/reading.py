"""What an observation remembers of how it was read, so that a card can read it again.

Users and our own steps change observations in many ways, and none of them has to keep this record
true. Instead it holds two sums, and counts only while the observation still has them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from magic_unfold.core.results.ownership import Owner

if TYPE_CHECKING:
    from magic_unfold.observation.observation import Observation

Table = dict[str, Any]
_ROUNDING = 1e-9  # relative, between sums of the same numbers in another order


@dataclass(frozen=True, eq=False)
class Reading(Owner):
    """One call of `read`, in plain values.

    Attributes
    ----------
    tables : tuple of dict
        The ``[[observation]]`` tables that give the same data: with full paths, and with the
        options in place of their keys. Empty if no card can, as for counts that came from Python.
    options : mapping
        Those that were given, and on which a result can depend.
    inputs : tuple of dict
        The ``path`` of each file that the tables need, and its size and checksum once known.
    sums : (float, float)
        The `sums_of` the runs as they were read.
    stacked_sums : (float, float) or None
        Those of their stack, if the observation is that.
    """

    tables: tuple[Table, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    inputs: tuple[dict[str, Any], ...] = ()
    sums: tuple[float, float] = (0.0, 0.0)
    stacked_sums: tuple[float, float] | None = None

    def had(self, key: str, value: Any) -> bool:
        """Tell whether an option had this plain value, as an option or as the tables' key."""
        in_tables = [table[key] for table in self.tables if key in table]
        known = [self.options[key]] if key in self.options else in_tables
        return bool(known) and all(each == value for each in known)


def sums_of(*observations: "Observation") -> tuple[float, float]:
    """Return the excess, and the exposure in m² s, summed over the usable bins of all runs."""
    runs = [run for each in observations for run in each.runs]
    excess = sum(run.excess @ run.usable for run in runs)
    return float(excess), float(sum(run.exposure.sum(axis=1) @ run.usable for run in runs))


def common_options(readings: Sequence[Reading]) -> dict[str, Any]:
    """Return the options that all readings had alike."""
    options = readings[0].options if readings else {}
    return {k: x for k, x in options.items() if all(each.options.get(k) == x for each in readings)}


def reading_of(observation: "Observation") -> Reading:
    """Return the one reading that stands for all those that an observation was combined from."""
    readings = observation.origin._readings
    if not readings:
        return Reading()
    (first, *others), options = readings, common_options(readings)
    sums = np.sum([each.stacked_sums or each.sums for each in readings], axis=0)
    is_unchanged = np.allclose(sums, sums_of(observation), rtol=_ROUNDING, atol=_ROUNDING)
    # A card stacks all of its observations or none.
    has_a_stack = bool(others) and any(each.stacked_sums for each in readings)
    if has_a_stack or not (is_unchanged and all(each.tables for each in readings)):
        return Reading(options=options)
    if not others:
        return first
    tables = tuple(table for each in readings for table in each.tables)
    inputs = {entry["path"]: entry for each in readings for entry in each.inputs}
    return Reading(tables, options, tuple(inputs.values()), sums_of(observation))


def with_reading(observation: "Observation", reading: Reading) -> "Observation":
    """Return a copy that remembers this reading alone."""
    return replace(observation, origin=replace(observation.origin, _readings=(reading,)))


def as_stack_of(stack: "Observation", runs: "Observation") -> "Observation":
    """Return a stack that remembers how its runs were read."""
    if not runs.origin._readings or stack.parts or not runs.parts:
        return stack
    return with_reading(stack, replace(reading_of(runs), stacked_sums=sums_of(stack)))
