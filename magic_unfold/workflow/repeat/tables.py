"""The ``[[observation]]`` tables that read a group of inputs again, from wherever they stand."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.provenance import plain
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.reading import Reading, Table, common_options, sums_of
from magic_unfold.observation.run import Run, Runs, overlapping
from magic_unfold.settings.kinds import NAMES
from magic_unfold.settings.reading import ObservationKeys
from magic_unfold.settings.section import Section
from magic_unfold.workflow.inspection.card_text import with_full_paths

# Days. A table's range is this much wider than a whole run, so that it keeps the last event too.
_MARGIN = times.SAME_TIME / times.SECONDS_PER_DAY / 2
_CHOOSING = {"time_range", "run_numbers", "zenith_range", "source"}


def table_of(section: Section) -> Table:
    """Return a table's values, with the files themselves in place of patterns and lists."""
    table = with_full_paths(plain(section.values), section.folder)
    for key, value in section.values.items():
        about = section.keys[key]
        if about.kind is NAMES:
            table[key] = [os.path.abspath(path) for path in section.files(key)]
        elif about.table and isinstance(value, Mapping):
            table[key] = table_of(section.section(key))
    return dict(table)


def of_events(
    name: str, section: Section, total: Observation, time_range: Array | None, skips: bool
) -> Reading:
    """Return the reading of a table of events in the format `name`, which gave `total`."""
    table = {"format": name} | table_of(section)
    table |= {} if time_range is None else {"time_range": plain(time_range)}
    table |= {"skip_bad_files": True} if skips else {}
    files = total.origin.files
    return Reading((_with_runs_listed(table, files),), inputs=tuple({"path": x} for x in files))


def of_binned(readings: Sequence[Reading], time_range: Array | None) -> list[Reading]:
    """Return the readings of a group's binned runs, in a range of time. Plain files share one."""
    if any(each.stacked_sums for each in readings) and (
        len(readings) > 1 or time_range is not None
    ):
        return [Reading()]
    tables = [table for each in readings for table in each.tables]
    are_files = all(table.keys() == {"files"} for table in tables)
    if len(readings) > 1 and are_files and all(each.tables for each in readings):
        files = {"files": [name for table in tables for name in table["files"]]}
        inputs = tuple(entry for each in readings for entry in each.inputs)
        readings = [Reading((files,), common_options(readings), inputs)]
    if time_range is None:
        return list(readings)
    return [
        replace(each, tables=own)
        for each in readings
        if (own := in_time(each.tables, time_range)) or not each.tables
    ]


def with_keys(readings: Sequence[Reading], keys: ObservationKeys, default: str) -> list[Reading]:
    """Add the keys that any ``[[observation]]`` may have to the tables of its readings."""
    own = {key: x for key, x in plain(keys.given()).items() if key != "time_range"}
    if keys.nuisance and not (keys.name or keys.instrument):
        own["name"] = default  # its parameters are named after it
    tables = [table for each in readings for table in each.tables]
    if (keys.nuisance and len(tables) > 1) or any(
        x.get(k, own[k]) != own[k] for x in tables for k in own
    ):
        return [Reading()]  # a card cannot share one table's keys among several, or apply two
    return [replace(each, tables=tuple(table | own for table in each.tables)) for each in readings]


def joined(readings: Sequence[Reading], options: dict[str, Any], found: Sequence[Runs]) -> Reading:
    """Return the one reading of all groups, which has `found` these runs with these `options`."""
    options = common_options(readings) | options
    if len(readings) == 1 and readings[0].stacked_sums:
        return replace(readings[0], options=options)
    if not all(each.tables and not each.stacked_sums for each in readings):
        return Reading(options=options)
    tables = tuple(table for each in readings for table in each.tables)
    inputs = {entry["path"]: entry for each in readings for entry in each.inputs}
    return Reading(tables, options, (*inputs.values(),), sums_of(*(each.total for each in found)))


def _with_runs_listed(table: Table, files: Sequence[str]) -> Table:
    """List the DL3 `files` that were read in place of their folder, to which runs may be added.

    A folder stays if it has an index, or if runs were chosen from it: another choice needs it all.
    """
    has_folder = table["format"] == "dl3" and any(map(os.path.isdir, table["files"]))
    has_index = any("index" in Path(name).name for name in files)
    if not has_folder or has_index or _CHOOSING & table.keys():
        return table
    return table | {"files": list(files)}


def in_time(tables: Sequence[Table], intervals: Array | None) -> tuple[Table, ...]:
    """Limit tables to a set of intervals in MJD. Those that lie wholly outside it are dropped."""
    if intervals is None:
        return tuple(tables)
    limited = []
    for table in tables:
        own = intervals
        if "time_range" in table:
            own = times.intersection(own, times.as_intervals(table["time_range"], "time_range"))
        if len(own):
            limited.append(table | {"time_range": plain(own)})
    return tuple(limited)


def reading_of_bin(reading: Reading, total: Observation, runs: Sequence[Run]) -> Reading:
    """Return the reading of the pieces in one bin of time, of the `runs` of a whole `reading`."""
    assert total.gti is not None
    span = np.array([[total.gti[0, 0], total.gti[-1, 1]]])
    inside = [run.gti for run in runs if run.gti is not None and len(overlapping(span, run.gti))]
    span[0, 0] -= _MARGIN * all(gti[0, 0] >= span[0, 0] for gti in inside)
    span[0, 1] += _MARGIN * all(gti[-1, 1] <= span[0, 1] for gti in inside)
    options: dict[str, Any] = {"time_range": reading.options.get("time_range", [[None, None]])}
    options = dict(reading.options) | in_time([options], span)[0]
    if len(inside) != len(total.runs):  # no range of time leaves the others out
        return Reading(options=options)
    tables = in_time(reading.tables, span)
    return replace(reading, tables=tables, options=options, sums=sums_of(total), stacked_sums=None)
