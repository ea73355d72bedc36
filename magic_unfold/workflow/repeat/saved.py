"""An output folder as an input: the runs that it holds, and the settings that they had."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, first_few
from magic_unfold.core.provenance import plain
from magic_unfold.models.built_in import MODELS
from magic_unfold.observation.combine import collection_of
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.reading import Reading, reading_of
from magic_unfold.observation.run import OutOfTimeError, Run, Runs
from magic_unfold.observation.saved_pieces import SavedPieces
from magic_unfold.observation.selection import select_time
from magic_unfold.readers.event_keys import require_numbers
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.record import CUTTING
from magic_unfold.studies.result import Result
from magic_unfold.workflow.formats import FORMATS
from magic_unfold.workflow.repeat.record import CURVE_CARD, RESULT_CARD
from magic_unfold.workflow.repeat.tables import in_time
from magic_unfold.writers.result_json import read_json
from magic_unfold.writers.saved_runs import read_curve_runs

CURVE_RUNS = "light_curve_runs.json"
_NUMBERED = re.compile(r"(?:.* )?run (\d+)")  # as the readers name DL3 and melibea runs


@dataclass
class Saved:
    """What an output folder holds.

    Attributes
    ----------
    path : Path
        Of ``result.json`` or ``light_curve.json``.
    earlier : Result or LightCurve
    total : Observation
        As it was read.
    pieces : list of SavedPieces or None
        For each of its runs that came from events.
    settings, curve_options : dict
        In plain values: those of `Settings`, and a light curve's own.
    cut : dict
        Those settings that an earlier release applied before it saved the runs.
    found : mapping
        As in `CurveRuns`.
    """

    path: Path
    earlier: Result | LightCurve
    total: Observation
    pieces: list[SavedPieces | None]
    reading: Reading
    settings: dict[str, Any]
    curve_options: dict[str, Any] = field(default_factory=dict)
    cut: dict[str, Any] = field(default_factory=dict)
    found: Mapping[str, Any] = field(default_factory=dict)

    @property
    def objects(self) -> list[str]:
        """The settings that were given as Python objects. Before 0.4 only the model shows it."""
        listed = list(self.earlier.provenance.get("objects", ()))
        is_own_model = self.settings.get("model", "power-law") not in MODELS
        return [*listed, "model"] if is_own_model and "model" not in listed else listed

    @property
    def remedy(self) -> str:
        """How to make a change for which the folder holds too little."""
        if self.reading.tables:
            card = RESULT_CARD if isinstance(self.earlier, Result) else CURVE_CARD
            return f"Give {self.path.parent / card} instead, which reads the original files."
        return _from_the_inputs(self.earlier)

    def runs(self, options: ReadOptions, time_range: Array | None) -> tuple[Runs, Reading]:
        """Return the runs that some options choose, and the reading that would give them."""
        remedy, reading = self.remedy, self.reading
        events = [own and replace(own, remedy=remedy) for own in self.pieces]
        everything = Runs(self.total, events)
        keys = {k: x for k, x in options.format_keys().items() if not reading.had(k, plain(x))}
        if time_range is not None and reading.had("time_range", plain(time_range)):
            time_range = None
        if not keys and time_range is None:
            return everything, reading
        runs = everything.each()
        for key, value in keys.items():
            runs = self._chosen(runs, key, value)
        if time_range is not None:
            runs = self._in_time(runs, time_range)
        if not runs:
            raise OutOfTimeError(f"{self.path.parent}: none of its runs is chosen. {remedy}")
        total = collection_of(run.whole for run in runs)
        tables = [
            table | plain(keys) if table.get("format") in ("dl3", "melibea") else table
            for table in reading.tables
        ]
        if "run_numbers" in keys and len(tables) > 1:  # which table holds which is not known
            tables = []
        chosen = replace(reading, tables=in_time(tables, time_range))
        return Runs(total, [run.events for run in runs]), chosen

    def _needs_events(self, change: str) -> UnfoldError:
        return UnfoldError(
            f"{self.path.parent}: {change} needs events that were not saved. {self.remedy}"
        )

    def _before(self, key: str) -> list[Any]:
        """Return the values that an option of reading had, as such or in any table."""
        places = (self.reading.options, *self.reading.tables)
        return [place[key] for place in places if key in place]

    def _chosen(self, runs: list[Run], key: str, value: Any) -> list[Run]:
        """Apply an option for which whole runs are enough, and refuse any other."""
        if key == "run_numbers":
            named = (_NUMBERED.fullmatch(run.name) for run in runs)
            numbers = [int(each[1]) if each else None for each in named]
            try:
                require_numbers(value, numbers)
            except UnfoldError as error:
                raise UnfoldError(f"{self.path.parent}: {error} {self.remedy}") from None
            return [run for run, number in zip(runs, numbers, strict=True) if number in value]
        angles = [run.whole.origin.zenith_angle for run in runs]
        is_dl3 = all(run.whole.origin.data_ids[0].startswith("dl3/") for run in runs if run.events)
        if key == "zenith_range" and is_dl3 and all(run.events for run in runs) and all(angles):
            low, high = value
            earlier = (ReadOptions.of({key: each}).zenith_range for each in self._before(key))
            if all(start <= low and high <= end for start, end in earlier):
                return [run for run, x in zip(runs, angles, strict=True) if low <= x < high]
        raise self._needs_events(f"a change of {key}")

    def _in_time(self, runs: list[Run], intervals: Array) -> list[Run]:
        """Keep the runs inside a range that cuts none which had events, and asks for no others."""
        for earlier in self._before("time_range"):
            if len(times.difference(intervals, times.as_intervals(earlier, "time_range"))):
                raise self._needs_events("a time_range beyond the saved one")
        kept = []
        for run in runs:
            if run.has_events and run.gti is not None:
                inside = times.duration(times.intersection(run.gti, intervals))
                if min(inside, times.duration(run.gti) - inside) >= times.SAME_TIME:
                    raise self._needs_events(f"a time_range that cuts through {run.name}")
            try:
                kept.append(replace(run, whole=select_time(run.whole, intervals)))
            except OutOfTimeError:
                continue
        return kept


def open_saved(path: Path) -> Saved:
    """Open the folder whose ``result.json`` or ``light_curve.json`` this is."""
    earlier = read_json(path)
    if isinstance(earlier, LightCurve):
        return _of_curve(path, earlier)
    if not isinstance(earlier, Result):
        raise UnfoldError(f"{path}: holds no whole result, and so no runs. Open it with load.")
    total = earlier._uncut or earlier.observation
    settings = {key: x for key, x in earlier.settings.items() if key in declared(Settings)}
    cut = earlier.provenance.get("cut", {})
    if earlier._uncut is None:
        cut = {key: settings[key] for key in CUTTING if settings.get(key)}
    reading = _with_record(reading_of(total), earlier.settings, earlier.provenance)
    formats = (FORMATS.get(table.get("format", "")) for table in reading.tables)
    had_events = any(each and each.read_events for each in formats)
    pieces = [SavedPieces() if had_events else None for _ in total.runs]
    return Saved(path, earlier, total, pieces, reading, settings, cut=cut)


def _of_curve(path: Path, curve: LightCurve) -> Saved:
    if "light_curve" not in curve.provenance or not path.with_name(CURVE_RUNS).exists():
        raise UnfoldError(
            f"{path.parent}: has no {CURVE_RUNS}, which light curves have from release 0.4, so "
            f"its runs were not saved. {_from_the_inputs(curve)}"
        )
    runs, record = read_curve_runs(path.with_name(CURVE_RUNS)), curve.provenance
    reading = _with_record(runs.reading, record["settings"], record)
    total, settings, own = collection_of(runs.wholes), record["analysis"], record["light_curve"]
    return Saved(path, curve, total, [*runs.pieces], reading, settings, own, found=runs.found)


def _with_record(
    reading: Reading, settings: Mapping[str, Any], provenance: Mapping[str, Any]
) -> Reading:
    """Add the options among a result's settings, and what its inputs were when it was made."""
    options = {key: x for key, x in settings.items() if key in declared(ReadOptions)}
    described = {each["path"]: each for each in provenance.get("inputs", ())}
    inputs = (x if "bytes" in x else described.get(x["path"], x) for x in reading.inputs)
    return replace(reading, options=options | dict(reading.options), inputs=tuple(inputs))


def _from_the_inputs(earlier: Result | LightCurve) -> str:
    record = earlier.provenance
    names = [*record.get("cards", ())] or [each["path"] for each in record.get("inputs", ())]
    names = [name for name in names if not name.endswith(".json")]  # folders that it repeats
    if not names:
        return "Its data came from Python: make them again there."
    settings = earlier.settings if isinstance(earlier, Result) else record.get("settings", {})
    with_settings = f", with {listed_settings(settings)}" if settings else ""
    return f"Start again from {first_few(names, 3)}{with_settings}."


def listed_settings(settings: Mapping[str, Any]) -> str:
    """List settings for a message, each with its value unless that is long."""
    longest = 60
    shown = {key: repr(value) for key, value in settings.items()}
    return ", ".join(f"{key} = {x}" if len(x) <= longest else key for key, x in shown.items())
