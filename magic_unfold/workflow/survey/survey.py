"""From an archive to the results for all its targets, in one call."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from magic_unfold.core.errors import UnfoldError, announce, first_few, quietly, unique
from magic_unfold.core.io.files import PathLike, resolve
from magic_unfold.core.io.writing import protect, staging
from magic_unfold.core.parallel.progress import step
from magic_unfold.core.parallel.workers import Workers, open_workers
from magic_unfold.readers.events.keys import MelibeaKeys
from magic_unfold.readers.events.melibea import count_shared_mc
from magic_unfold.readers.events.shared_mc import mc_key
from magic_unfold.readers.mars.flute_card import FluteCard
from magic_unfold.readers.trees.scan import CHUNK_SIZE, Scanner
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.reading import ObservationKeys, ReadOptions
from magic_unfold.settings.section import Section
from magic_unfold.settings.signatures import public
from magic_unfold.studies.compare import method_list
from magic_unfold.studies.survey import Survey
from magic_unfold.workflow.inputs import Excerpt
from magic_unfold.workflow.read import Reader, split_options
from magic_unfold.workflow.save import SURVEY_FILES, write_survey_files
from magic_unfold.workflow.survey.folders import folder_names
from magic_unfold.workflow.survey.jobs import Job, Outcome, analyse, failed, killed, take_over
from magic_unfold.workflow.survey.listed import read_listed
from magic_unfold.workflow.survey.targets import Archive, Target, choose_targets
from magic_unfold.writers.survey_json import SavedResults

_MOST_NAMED = 8  # targets in one message
_FEW_FOLDERS = 100  # fewer are opened here, without starting workers
_FEW_RUNS = 40  # of DL3; fewer are analysed in less time than workers take to start


@public(Settings, ReadOptions)
def survey(
    inputs: Any,
    targets: Any = None,
    output: PathLike | None = None,
    *,
    plots: bool = True,
    **settings: Any,
) -> Survey:
    """Analyse many targets as `run` does one. One that fails gets a row with its reason.

    It takes the settings of `run`, but for ``source``. The targets are shared out among the
    ``workers``, or on the cluster of ``scheduler``. ``name`` is that of the survey.

    Parameters
    ----------
    inputs : path, or a list of them
        A DL3 archive, or a card of DL3 or melibea data, whose analysis applies.
    targets : path, astropy.table.Table, list or dict, optional
        By default each position that the headers state is a target, with the runs aimed at it.
        A table, as CSV, ECSV or FITS, has a ``name``, and may have ``ra`` and ``dec`` (degrees or
        sexagesimal) and any setting, such as ``redshift``, which overrides the others for its row.
        Each row takes all runs that see it. Without a position its name is sought in the headers.
        A list holds names, or rows as dicts. A dict gives each name's position or row.
    output : path, optional
        The folder to write, with one for each target inside. A target that is already there is
        taken over, if its settings and its input files are unchanged.
    plots : bool
        Draw each target's figures, which takes most of the time, and the histogram.

    Returns
    -------
    Survey

    Examples
    --------
    >>> card = mu.simulate("simulated", hours=0.2, showers=50_000, layout="melibea")
    >>> table = mu.survey(card, above="1 TeV", workers=1).to_table()
    """
    found = survey_quietly(inputs, targets, output, plots, settings, keeps_results=True)
    announce(found.warnings)
    return found


def survey_quietly(
    inputs: Any,
    targets: Any,
    output: PathLike | None,
    plots: bool,
    given: Mapping[str, Any],
    keeps_results: bool,
) -> Survey:
    """Survey without a warning on screen. Results that are not kept are opened from `output`."""
    _checked(given, Path.cwd())
    options = split_options(given, Settings)[1]
    if options.source is not None:
        raise UnfoldError("source has no use in a survey. Give the positions in targets.")
    rows, warnings = (None, []) if targets is None else read_listed(targets)
    folder = None if output is None else resolve(output).absolute()
    if folder:
        named = [resolve(targets)] if isinstance(targets, str | os.PathLike) else []
        protect([folder / name for name in SURVEY_FILES], named)
    reader = Reader(options)
    with quietly(), open_workers(options.workers, options.scheduler, options.progress) as workers:
        with step("finding the runs", options.progress):
            groups = reader.gather(inputs)
        archive = Archive.of(groups, workers, by_zenith=rows is None)
        reader.found.check_unread(str(aim.path) for aim in archive.aims)
        plan = _Plan(reader, archive, given, folder, plots, keeps_results)
        skips = reader.options.skip_bad_files
        chosen, of_runs = choose_targets(archive, rows, reader.name or plan.path.stem, skips)
        places = folder_names([target.name for target in chosen])
        outcomes, taken = _work(plan, chosen, places, workers)
    marks = {name: each.mark for name, each in outcomes.items() if each.mark}
    folders = {name: places[name] for name in marks}
    kept = {name: each.result for name, each in outcomes.items() if each.result}
    note = f"Taken over from the earlier survey in this folder: {taken} of {len(chosen)} targets."
    found = Survey(
        SavedResults(folder, folders, marks) if folder and not keeps_results else kept,
        reader.name,
        (note,) * bool(taken),
        unique([*warnings, *reader.warnings, *of_runs, *_about(outcomes)]),
        tuple(each.row for each in outcomes.values()),
        folders,
        marks,
    )
    if folder:
        with step("writing and drawing", options.progress):
            write_survey_files(found, folder, plots)
    return found


def _checked(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return those settings that can change a result, with their files found from `folder`."""
    settings, options = split_options(given, Settings)
    method_list(settings)
    found = Settings.of(settings.given(), folder=folder).given() | options.recorded()
    if isinstance(found.get("spectrum"), str) and resolve(found["spectrum"], folder).exists():
        found["spectrum"] = str(resolve(found["spectrum"], folder))
    return found


@dataclass(frozen=True)
class _Plan:
    """What all targets share."""

    reader: Reader
    archive: Archive
    given: Mapping[str, Any]
    folder: Path | None
    plots: bool
    keeps_results: bool

    @property
    def path(self) -> Path:
        """The card, or else the folder of the first input. It stands in front of an error."""
        if cards := list(self.reader.cards):
            return Path(cards[0])
        first = Path(self.archive.samples[0].table["files"][0])
        return first if first.is_dir() else first.parent

    def job(self, target: Target, folder: Path | None, is_alone: bool) -> Job:
        """Return a target's job. Raise if it has a problem, or a setting that cannot be used."""
        if target.problem:
            raise UnfoldError(target.problem)
        own = _checked(target.row.settings(), target.row.folder) if target.row else {}
        about = declared(Settings) | declared(ReadOptions)
        # The runs have been chosen by their numbers already.
        lapsed = {"name", "run_numbers", *(x for key in own for x in about[key].displaces)}
        common = {k: x for k, x in _checked(self.given, Path.cwd()).items() if k not in lapsed}
        tables, prepared, wanted = [], list[Any](), set(target.aims)
        for sample in self.archive.samples:
            if aims := [aim for aim in sample.aims if aim in wanted]:
                tables.append(sample.for_target(aims, target.position))
                prepared.append([aim.run for aim in aims] if sample.format == "dl3" else None)
        found, options = self.reader.found, self.reader.options
        flutes = [card for _, card, _ in found.waiting if isinstance(card, FluteCard)]
        excerpt = Excerpt(self.path, tables, prepared, found.settings, flutes)
        workers = options.workers if is_alone and options.scheduler is None else 1
        reading = {"workers": workers, "chunk_size": options.chunk_size, "progress": False}
        return Job(
            target.name,
            target.position,
            excerpt,
            common | own,
            reading,
            folder,
            self.plots,
            self.keeps_results,
        )


def _work(
    plan: _Plan, targets: Sequence[Target], places: Mapping[str, str], workers: Workers
) -> tuple[dict[str, Outcome], int]:
    """Return each target's outcome in their order, and how many of them were taken over."""
    if any(not isinstance(card, FluteCard) for _, card, _ in plan.reader.found.waiting):
        raise UnfoldError("a CombUnfold card is for one target. Give a TOML or a flute card.")
    if plan.folder:
        with staging(plan.folder):  # a folder that cannot be written is refused before the work
            pass
    outcomes, jobs = dict[str, Outcome](), list[Job]()
    for target in targets:
        folder = plan.folder / places[target.name] if plan.folder else None
        try:
            jobs.append(plan.job(target, folder, is_alone=len(targets) == 1))
        except UnfoldError as error:
            outcomes[target.name] = failed(target.name, target.position, str(error), folder)
    earlier = [job for job in jobs if job.folder and os.path.exists(job.folder / "result.json")]
    found = workers.map(take_over, earlier, "earlier targets", len(earlier) < _FEW_FOLDERS)
    taken = {job.name: each for job, each in zip(earlier, found, strict=True) if each}
    jobs = [job for job in jobs if job.name not in taken]
    work = list(zip(jobs, _shared_mc(jobs, plan.reader.options, workers), strict=True))
    is_drawn = bool(plan.folder and plan.plots)
    small = not is_drawn and sum(len(job.runs) or _FEW_RUNS for job in jobs) < _FEW_RUNS
    done = workers.map(analyse, work, "targets", small, if_killed=killed)
    outcomes |= taken | {job.name: each for job, each in zip(jobs, done, strict=True)}
    return {target.name: outcomes[target.name] for target in targets}, len(taken)


def _shared_mc(jobs: Sequence[Job], options: ReadOptions, workers: Workers) -> list[list[Any]]:
    """Count each MC that several jobs need alike. Return it, or None, for each table of each."""
    sections = [[_of_melibea(table, job) for table in job.excerpt.tables] for job in jobs]
    keys = [[each and mc_key(each) for each in own] for own in sections]
    by_key = {mc_key(each): each for own in sections for each in own if each}
    uses, shared = Counter(key for own in keys for key in own), {}
    for key, section in by_key.items():
        if uses[key] > 1:
            with suppress(UnfoldError):  # each of its targets meets the error, and says it
                skips = section["skip_bad_files"] or options.skip_bad_files
                scanner = Scanner(workers, options.chunk_size or CHUNK_SIZE, skips)
                shared[key] = workers.share(count_shared_mc(section, scanner))
    return [[shared.get(key) if key else None for key in own] for own in keys]


def _of_melibea(table: Mapping[str, Any], job: Job) -> Section | None:
    """Return a table of melibea files as a job will read it, with the job's options in place."""
    if table["format"] != "melibea":
        return None
    values = {key: x for key, x in table.items() if key != "format"}
    section = Section(values, "observation", Path(), ObservationKeys, MelibeaKeys, suffix=".root")
    options = split_options(job.settings, Settings)[1].format_keys()
    return section.overridden(**{key: x for key, x in options.items() if key in section.keys})


def _about(outcomes: Mapping[str, Outcome]) -> list[str]:
    """Name the targets whose rows must be read."""
    sentences = {
        "problem": "These targets failed: {}. The column problem says why.",
        "doubt": "Checks speak against these targets: {}. See their reports, or the column doubt.",
        "warnings": "These targets have warnings: {}. See their reports, or the column warnings.",
    }
    return [
        sentence.format(first_few(names, _MOST_NAMED))
        for column, sentence in sentences.items()
        if (names := [name for name, each in outcomes.items() if each.row.cells.get(column)])
    ]
