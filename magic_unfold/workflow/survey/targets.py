"""Which runs of an archive belong to which target. Only headers are read."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from magic_unfold.core.errors import UnfoldError, unknown
from magic_unfold.core.io.files import some_names
from magic_unfold.core.parallel.workers import Workers
from magic_unfold.core.positions import Position
from magic_unfold.core.provenance import plain
from magic_unfold.observation.run import OutOfTimeError
from magic_unfold.readers.aims import Aim, by_position, is_within, letters
from magic_unfold.readers.dl3.field import SAME_SOURCE, ra_and_dec
from magic_unfold.readers.dl3.reduce import OTHER_FIELD
from magic_unfold.readers.dl3.run_choice import chosen_runs
from magic_unfold.readers.dl3.store import RunFiles, find_runs, is_text
from magic_unfold.readers.dl3.targets import aim_of_run
from magic_unfold.readers.events.melibea_layout import aim_of_file, chosen_files
from magic_unfold.settings.section import Section
from magic_unfold.workflow.inputs import Group
from magic_unfold.workflow.repeat.tables import table_of
from magic_unfold.workflow.survey.listed import Listed

_HEADERS_A_JOB = 64
_FEW_HEADERS = 1000  # fewer are read here, without starting workers
# Degrees from the source in a melibea file's header. Further out, MAGIC has hardly any area.
_MAGIC_FIELD = 1.5
_NO_POSITION = "its runs do not say where their source is. Give its ra and dec in targets."


@dataclass(frozen=True, eq=False)
class Sample:
    """One ``[[observation]]`` of the archive, with full paths, and the aim of each of its runs."""

    format: str
    table: dict[str, Any]
    aims: list[Aim]

    def for_target(self, aims: Sequence[Aim], position: Position | None) -> dict[str, Any]:
        """Return the table that reads some of the runs, for a source at a position."""
        table = {key: x for key, x in self.table.items() if key != "run_numbers"}
        if self.format == "dl3":
            return table | self._naming([aim.run for aim in aims]) | {"source": plain(position)}
        table["data"] = [str(aim.path) for aim in aims]
        stated = [aim.position for aim in aims if aim.position]
        if position and not all(is_within(position, each, SAME_SOURCE) for each in stated):
            table["source"] = list(position)
        return table

    def _naming(self, runs: Sequence[RunFiles]) -> dict[str, Any]:
        """Name runs by their numbers if an index has them, since it also finds their response."""
        indexes = {path for run in runs for path in run.indexes}
        loose = [str(path) for paths in runs[0].loose.values() for path in paths]
        if len(indexes) == len(runs[0].indexes) and all(run.number.isdecimal() for run in runs):
            numbers = list(dict.fromkeys(int(run.number) for run in runs))
            return {"files": [*map(str, runs[0].indexes), *loose], "run_numbers": numbers}
        return {"files": [*dict.fromkeys(str(run.path) for run in runs), *loose]}


@dataclass(frozen=True, eq=False)
class Target:
    """What is to be analysed under one name, or the `problem` that keeps it from that."""

    name: str
    position: Position | None
    aims: Sequence[Aim] = ()
    row: Listed | None = None
    problem: str = ""


@dataclass
class Archive:
    """The runs of all inputs."""

    samples: list[Sample] = field(default_factory=list)

    @classmethod
    def of(cls, groups: Sequence[Group], workers: Workers, by_zenith: bool) -> "Archive":
        """Read the headers of the runs that ``run_numbers``, and any ``zenith_range``, choose."""
        archive, none_left = cls(), []
        for group in groups:
            if group.binned or group.saved or group.events.keys() - {"dl3", "melibea"}:
                raise UnfoldError(
                    "a survey needs DL3 runs or a card of melibea files, whose headers name their "
                    "targets. Analyse other inputs with run, and join the results with to_table."
                )
            for name, section in group.events.items():
                try:
                    with group.blamed():
                        aims = _aims(name, section, workers, by_zenith)
                except OutOfTimeError as error:
                    none_left.append(error)
                    continue
                table = table_of(section) | plain(group.keys.given()) | {"format": name}
                archive.samples.append(Sample(name, table, aims))
        if not archive.samples:
            raise none_left[0] if none_left else UnfoldError("no data are given. Name an archive.")
        return archive

    @property
    def aims(self) -> list[Aim]:
        """Those of all runs."""
        return [aim for sample in self.samples for aim in sample.aims]

    def stated_targets(self, default_name: str) -> list[Target]:
        """Return the targets that the headers state, each with the runs that were aimed at it.

        Runs that state no position go by their name. A damaged file joins the target in its name.
        """
        placed, by_name = by_position(self.aims), defaultdict(list)
        named = {letters(aim.name): own for own in placed.values() for aim in own if aim.name}
        for aim in self.aims:
            if aim.position is None and aim.damage and letters(aim.name) in named:
                named[letters(aim.name)].append(aim)
            elif aim.position is None and (aim.name or not aim.damage):
                by_name[letters(aim.name)].append(aim)
        targets = [Target(_usual_name(x) or ra_and_dec(at), at, x) for at, x in placed.items()]
        for own in by_name.values():
            is_dl3 = any(isinstance(aim.run, RunFiles) for aim in own)
            name = _usual_name(own) or default_name
            targets.append(Target(name, None, own, problem=_NO_POSITION * is_dl3))
        return targets

    def lost(self) -> list[Aim]:
        """Return the files that are too damaged to say whose they are."""
        return [x for x in self.aims if x.damage and not (x.position or x.pointing or x.name)]

    def listed_target(self, row: Listed, stated: Sequence[Target]) -> Target:
        """Return a user's target, with all runs that have it in their field of view."""
        try:
            position = row.position()
            named = [x for x in stated if any(letters(a.name) == letters(row.name) for a in x.aims)]
            if position is None:
                target = _the_named(row.name, named, stated)
                if target.position is None:
                    return replace(target, name=row.name, row=row)
                position = target.position
        except UnfoldError as error:
            return Target(row.name, None, problem=str(error))
        aims = [aim for sample in self.samples for aim in _seeing(sample, position)]
        unplaced = (aim for target in named for aim in target.aims if aim.position is None)
        aims += [aim for aim in unplaced if isinstance(aim.run, Path)]
        problem = f"no run has {ra_and_dec(position)} in its field of view. Check ra and dec."
        return Target(row.name, position, aims, row, "" if aims else problem)


def _aims(name: str, section: Section, workers: Workers, by_zenith: bool) -> list[Aim]:
    if "source" in section:
        raise UnfoldError("source has no use in a survey. Give the positions in targets.")
    runs: Sequence[Any]
    read: Callable[[Any], Aim]
    if name == "dl3":
        paths = section.files("files")
        runs = find_runs([path for path in paths if not is_text(path)] or paths)
        zenith_range = section.optional("zenith_range") if by_zenith else None
        runs, read = chosen_runs(runs, section.optional("run_numbers"), zenith_range), aim_of_run
    else:
        runs, read = [path.absolute() for path in chosen_files(section)], aim_of_file(section)
    jobs = [runs[at : at + _HEADERS_A_JOB] for at in range(0, len(runs), _HEADERS_A_JOB)]
    found = workers.map(partial(_each, read), jobs, "headers", len(runs) < _FEW_HEADERS)
    return list(chain.from_iterable(found))


def _each(read: Callable[[Any], Aim], runs: Sequence[Any]) -> list[Aim]:
    return list(map(read, runs))


def _usual_name(aims: Sequence[Aim]) -> str:
    names = Counter(aim.name for aim in aims if aim.name)
    return max(names, key=names.__getitem__, default="")


def _the_named(name: str, named: Sequence[Target], stated: Sequence[Target]) -> Target:
    if len(named) > 1:
        raise UnfoldError("its name has several positions in the headers. Give its ra and dec.")
    if not named:
        known = unknown("source", name, (each.name for each in stated))
        raise UnfoldError(f"{known} Only the names in the headers are known: else give ra and dec.")
    return named[0]


def _seeing(sample: Sample, position: Position) -> list[Aim]:
    """Return the runs that may see a position. The reader of DL3 knows each response's reach."""
    reach = OTHER_FIELD if sample.format == "dl3" else _MAGIC_FIELD
    centres = ((aim, aim.pointing or aim.position) for aim in sample.aims)
    return [aim for aim, centre in centres if centre and is_within(centre, position, reach)]


def choose_targets(
    archive: Archive, rows: Sequence[Listed] | None, default_name: str, skips: bool
) -> tuple[list[Target], list[str]]:
    """Return the targets in the order of the user's `rows`, or else of the runs, and warnings."""
    targets, lost = archive.stated_targets(default_name), archive.lost()
    if rows is not None:
        targets = [archive.listed_target(row, targets) for row in rows]
    elif not skips:
        targets += [Target(aim.path.name, None, problem=aim.damage) for aim in lost]
    said = (
        "These files are too damaged to say whose they are, so a target may lack their time: "
        f"{some_names([aim.path for aim in lost])}."
    )
    return _with_distinct_names(targets), [said] * bool(lost)


def _with_distinct_names(targets: Sequence[Target]) -> list[Target]:
    """Add the position to a name that the headers give to several, and if need be a number."""
    counts, distinct = Counter(each.name for each in targets), {}
    for target in targets:
        name = base = target.name
        if counts[name] > 1 and target.position:
            name = base = f"{name} ({ra_and_dec(target.position)})"
        for number in range(2, len(targets) + 2):
            if name not in distinct:
                break
            name = f"{base} ({number})"
        distinct[name] = replace(target, name=name)
    return list(distinct.values())
