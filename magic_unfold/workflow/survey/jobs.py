"""The work on one target, in a worker: analysing it, or taking it over from an earlier survey."""

import hashlib
import json
import math
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from magic_unfold.core.errors import UnfoldError, quietly
from magic_unfold.core.io.files import files_in
from magic_unfold.core.positions import Position
from magic_unfold.core.provenance import has_changed, is_plain, plain, versions
from magic_unfold.readers.dl3.store import RunFiles
from magic_unfold.studies.result import Result
from magic_unfold.studies.side_by_side import Row, row_of
from magic_unfold.studies.survey import MARK
from magic_unfold.workflow.inputs import Excerpt
from magic_unfold.workflow.repeat.record import RESULT_CARD
from magic_unfold.workflow.run import run_quietly
from magic_unfold.workflow.save import write_folder
from magic_unfold.writers.result_json import read_json

_NUMBERS = ("effective_time", "significance", "e_min", "flux", "upper_limit")
_IN_EVERY_FOLDER = ("result.json", "result.root", "report.html", RESULT_CARD)


class Outcome(NamedTuple):
    """A target's row. Unless it failed it has a `mark`, and its result if that was asked for."""

    row: Row
    mark: str = ""
    result: Result | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs for one target, but for any MC that was counted for all."""

    name: str
    position: Position | None
    excerpt: Excerpt
    settings: Mapping[str, Any]  # those that can change the result
    reading: Mapping[str, Any]  # and those that cannot
    folder: Path | None
    plots: bool
    keeps_result: bool

    @property
    def runs(self) -> list[RunFiles]:
        """Its DL3 runs."""
        return [run for own in self.excerpt.prepared if isinstance(own, list) for run in own]

    def fingerprint(self) -> str:
        """Return a checksum of the settings, the versions, and each input's size and times.

        An index counts only by what it says of these runs, so that an archive may grow. A function
        or a table among the settings cannot be compared, and gives a mark that never comes again.
        """
        excerpt, runs = self.excerpt, self.runs
        given: list[Any] = [excerpt.tables, excerpt.settings, self.settings]
        given += [card.true_edges for card in excerpt.flute_cards]
        if not is_plain(given):
            return uuid.uuid4().hex
        indexes = {str(path) for run in runs for path in run.indexes}
        names = {*_texts(plain(given)), *(str(run.path) for run in runs)}
        names |= {str(path) for run in runs for path, _ in run.links.values()}
        states = {name: _state(name) for name in names - indexes if os.path.isabs(name)}
        listed = [(run.path, run.links, run.listed) for run in runs]
        whole = plain([self.name, self.plots, versions(), given, states, listed])
        return hashlib.sha256(json.dumps(whole, sort_keys=True).encode()).hexdigest()


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)


def _state(name: str) -> Any:
    """Return what changes when a file, or any file of a folder, is written."""
    if os.path.isdir(name):
        return [(each.name, _state(str(each))) for each in files_in(Path(name))]
    with suppress(OSError, ValueError):
        status = os.stat(name)
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def failed(name: str, position: Position | None, problem: str, folder: Path | None) -> Outcome:
    """Return the row of a target that has no result."""
    if folder and os.path.exists(folder / "result.json"):
        problem += f" The folder {folder.name} is from an earlier analysis."
    cells = {"name": name, **_place(position), **dict.fromkeys(_NUMBERS, math.nan)}
    return Outcome(Row(cells | {"detected": False, "problem": problem}))


def killed(work: tuple[Job, Sequence[Any]]) -> Outcome:
    """Return the row of a target whose worker died in `analyse`."""
    job, _ = work
    problem = (
        "its worker process died, perhaps out of memory. Give it more memory or a smaller "
        "chunk_size, and repeat the survey."
    )
    return failed(job.name, job.position, problem, job.folder)


def _place(position: Position | None) -> dict[str, float]:
    return dict(zip(("ra", "dec"), position or (math.nan, math.nan), strict=True))


def _outcome(job: Job, result: Result) -> Outcome:
    cause = result.failures.get("integral flux")
    problem = f"the integral flux gave no result: {cause}" if cause else ""
    row = row_of(result)
    lacking = {column: math.nan for column in _NUMBERS if column not in row.cells}
    row = row.with_cells(name=job.name, problem=problem, **_place(job.position), **lacking)
    return Outcome(row, result.provenance[MARK], result if job.keeps_result else None)


def take_over(job: Job) -> Outcome | None:
    """Return what a target's folder holds, if it is whole and was made as the job would make it."""
    assert job.folder is not None
    try:
        result = read_json(job.folder / "result.json")
    except UnfoldError:
        return None
    if not isinstance(result, Result) or result.provenance.get(MARK) != job.fingerprint():
        return None
    # A killed job may have moved only some of the files in. Its scratch folder then shows that.
    is_whole = all((job.folder / name).is_file() for name in _IN_EVERY_FOLDER)
    if not is_whole or any(job.folder.glob(".partial-*/ready")):
        return None
    # A setting's file may bring another with it, as flux points do their covariance.
    of_data = set(result.observation.origin.files)
    if any(has_changed(x) for x in result.provenance["inputs"] if x["path"] not in of_data):
        return None
    return _outcome(job, result)


def analyse(work: tuple[Job, Sequence[Any]]) -> Outcome:
    """Analyse a target and write its folder. The MC is that of each of its tables, or None."""
    job, shared = work
    prepared = [mc or own for mc, own in zip(shared, job.excerpt.prepared, strict=True)]
    given = {**job.settings, **job.reading, "name": job.name}
    try:
        with quietly():
            mark = job.fingerprint()  # first, so that a file that changes meanwhile will show
            result = run_quietly(replace(job.excerpt, prepared=prepared), given)
            result = replace(result, provenance={**result.provenance, MARK: mark})
            if job.folder:
                write_folder(result, job.folder, job.plots, progress=False)
            return _outcome(job, result)
    except UnfoldError as error:
        problem = str(error)
    except Exception as error:  # a fault of ours, or no memory, must not cost the other targets
        problem = f"{type(error).__name__}: {error}."
    return failed(job.name, job.position, problem, job.folder)
