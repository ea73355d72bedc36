"""From any inputs to an Observation, or to runs that can be cut in time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, TypeVar

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, announce, blame, one_of, quietly, unique
from magic_unfold.core.parallel.workers import open_workers
from magic_unfold.core.provenance import plain
from magic_unfold.observation.checks.repeats import refuse_repeats
from magic_unfold.observation.combine import collection_of
from magic_unfold.observation.observation import Observation, annotated, sourced
from magic_unfold.observation.reading import Reading, with_reading
from magic_unfold.observation.run import FOR_A_LIGHT_CURVE, OutOfTimeError, Run, RunRequest, Runs
from magic_unfold.observation.selection import restrict, select_time, with_bins_asked_for
from magic_unfold.observation.threshold import counts_of, with_excess_below
from magic_unfold.observation.titles import source_title
from magic_unfold.readers.event_keys import require_numbers
from magic_unfold.readers.trees.scan import CHUNK_SIZE, Scanner
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import Declared, declared
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.settings.section import Section
from magic_unfold.settings.signatures import public
from magic_unfold.sky.checks import checked, unchecked
from magic_unfold.studies.stacking import stack_runs
from magic_unfold.workflow.folders import RECORDS
from magic_unfold.workflow.formats import FORMATS
from magic_unfold.workflow.inputs import Group, Inputs
from magic_unfold.workflow.repeat.record import check_data
from magic_unfold.workflow.repeat.settings import TakenOver, refuse_without
from magic_unfold.workflow.repeat.tables import joined, of_binned, of_events, with_keys

D = TypeVar("D", bound=Declared)
_OTHER_FLUX = ("radius", "phase")  # options that change which flux is measured
_OF_RUNS = ("run_numbers", "zenith_range")  # options that leave runs out


@public()
def read(
    inputs: Any,
    *,
    stack: bool | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    skip_bad_files: bool = False,
    progress: bool | None = None,
    time_range: Any = None,
    source: Any = None,
    name: str | None = None,
    theta2: Any = None,
    radius: Any = None,
    off_positions: int | str | None = None,
    exclude: Any = None,
    phase: Any = None,
    off_phase: Any = None,
    run_numbers: Any = None,
    zenith_range: Any = None,
) -> Observation:
    """Read an observation. Files are recognised by their content.

    Parameters
    ----------
    inputs : path, Gammapy dataset, or a list of them
        TOML or MARS cards, fold, flute and filled files, OGIP spectra and DL3 runs. Globs are
        expanded. A folder stands for its card, or else for the files in it that need none.
        An output folder stands for the runs that it holds. Of that or a card only the
        observations are read: `run` applies the analysis too.
    stack : bool, optional
        Add several observations up, and drop the parts. By default likelihoods are joint.
    workers : int, optional
        Processes for reading events. By default one for each core.
    scheduler : distributed.Client or str, optional
        Read events on this Dask cluster, or the one at this address.
    chunk_size : int, optional
        Events read at a time.
    skip_bad_files : bool
        Leave out unreadable, empty or repeated event files, with their time or showers.
    progress : bool, optional
        Show a progress bar. By default only in a terminal.
    time_range : (start, stop), or a list of such pairs, optional
        Use only these times, as MJD or ISO dates in UTC. None leaves an end open. Runs with
        events are cut; a binned run is kept if most of it lies inside. It overrides a card's.
    source : (float, float), str or SkyCoord, optional
        RA and Dec of the source, in degrees or as in ``"05:34:31.9 +22:00:52"``, or a name in the
        headers of DL3 runs. It overrides a card's and the files' own.
    name : str, optional
        The name of the observation, as on plots.
    theta2 : float, optional
        The cut on the squared angle to a point source, deg². This and the following override the
        key of the same name in each ``[[observation]]`` whose format has it.
    radius : float, optional
        Measure all flux within this many degrees of `source`, for an extended source in DL3 runs.
    off_positions : int or "all", optional
        The number of OFF regions. By default 3, and with `radius` as many as fit.
    exclude : (float, float, float), or a list of such, optional
        Circles that no OFF region may touch, as RA, Dec and radius in degrees.
    phase : (float, float), or a list of such, optional
        Use only these phases of a pulsar. A range may wrap, as (0.95, 0.05) does. The flux is the
        mean over the whole period.
    off_phase : (float, float), or a list of such, optional
        Take the background from the ON region at these phases, instead of from the sky.
    run_numbers : int or list of int, optional
        Use only these DL3 or melibea runs. A number that no input holds is an error.
    zenith_range : (float, float), optional
        Use only these zenith angles, in degrees. A DL3 run is kept whole if its mean lies inside,
        and trees are cut event by event.

    Returns
    -------
    Observation

    Examples
    --------
    >>> observation = mu.read("data/crab/analysis.toml", workers=1)
    >>> sigma, hours = observation.significance, observation.effective_time / 3600
    """
    options = {key: value for key, value in locals().items() if key != "inputs"}
    options["skip_bad_files"] = skip_bad_files or None  # False leaves it to the cards
    observation = Reader(ReadOptions.of(options)).read(inputs)
    announce(observation.warnings)
    return observation


def split_options(given: Mapping[str, Any], group: type[D]) -> tuple[D, ReadOptions]:
    """Check the settings of one call, and part those of `group` from the options of reading."""
    named, reading = {k: v for k, v in given.items() if v is not None}, declared(ReadOptions)
    for key in named:
        one_of("setting", key, declared(group) | reading)
    return (
        group.of({k: v for k, v in named.items() if k not in reading}),
        ReadOptions.of({k: v for k, v in named.items() if k in reading}),
    )


def merged_settings(
    found: Inputs, given: Mapping[str, Any], others: Mapping[str, Any]
) -> tuple[dict[str, Any], TakenOver]:
    """Merge the `Settings` that were given with those of the cards and the output folders.

    `others` are the further arguments of the call. A card's setting that means nothing once another
    is changed is dropped.
    """
    earlier = {k: v for k, v in found.settings.items() if k not in declared(ReadOptions)}
    kept, warnings, whose = dict(earlier), [], "the saved" if found.saved else "the card's"
    for key, about in declared(Settings).items():
        if key in given and about.displaces and plain(given[key]) != plain(earlier.get(key)):
            dropped = [k for k in about.displaces if kept.pop(k, None) and k not in given]
            if dropped:
                warnings.append(
                    f"Since {key} is overridden, {whose} {', '.join(dropped)} no longer apply."
                )
    merged, arguments = {**kept, **given}, {**given, **others}
    for path, record in found.card_records.items():
        refuse_without((key for key in record.needs if key not in arguments), path, "card")
    taken = TakenOver.of(found.saved, {*merged, *found.curve_options}, arguments)
    for file, _, _ in found.result_files:
        warnings += file.left_out(merged)
    taken.warnings = warnings
    return merged | {k: x for k, x in taken.held.items() if k in declared(Settings)}, taken


@dataclass
class Reader:
    """Reads inputs once, and keeps what the cards among them say. It puts nothing on screen."""

    options: ReadOptions  # afterwards also those that the cards set
    est_range: Any = None  # of the analysis, for which a result.root may have to give bins back
    records: tuple[str, ...] = RECORDS  # as in `Inputs`
    found: Inputs = field(init=False)
    reading: Reading = field(init=False)
    sources: str = field(init=False, default="")  # the title of what `runs` has read
    _out_of_time: list[str] = field(init=False, default_factory=list)

    @property
    def cards(self) -> dict[str, str]:
        """The text of each card, by its path."""
        return self.found.cards

    @property
    def card_settings(self) -> dict[str, Any]:
        """The cards' settings of the analysis."""
        return {k: v for k, v in self.found.settings.items() if k not in declared(ReadOptions)}

    @property
    def name(self) -> str:
        """The name given to the whole, or nothing."""
        return self.options.name or self.found.name

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those that concern the inputs as a whole, and no one run."""
        return unique(self.found.warnings)

    def read(self, inputs: Any) -> Observation:
        """Return all the inputs combined, and stacked if the options say so."""
        return self.stacked(self.collection(inputs))

    def stacked(self, observation: Observation) -> Observation:
        """Stack the runs if the options say so, with the levels that the cards' analysis finds."""
        if not self.options.stack:
            return observation
        return checked(stack_runs(observation, self.card_settings))

    def collection(self, inputs: Any, request: RunRequest | None = None) -> Observation:
        """Return all the inputs combined, with their runs."""
        with quietly():
            observations = [each.total for each in self._read(inputs, request or RunRequest())]
            whole = _named(collection_of(observations), self.name)
            whole = sourced(annotated(whole, *self.warnings), *self.cards, *whole.origin.files)
            whole = with_reading(whole, self.reading)
            binned = [run for run in whole.runs if run.theta2 is None]  # DL3 reports by itself
            return checked(with_excess_below(whole, counts_of(binned)))

    def runs(self, inputs: Any, request: RunRequest = FOR_A_LIGHT_CURVE) -> list[Run]:
        """Return each run of the inputs. The time range is that of the options and the cards.

        The sky is not checked, since that depends on which runs are then used together.
        """
        with quietly():
            found = self._read(inputs, request)
            self.sources = source_title(each.total for each in found)
            runs = [run for x in found for run in replace(x, total=unchecked(x.total)).each()]
            refuse_repeats([run.whole for run in runs])
            return runs

    def _read(self, inputs: Any, request: RunRequest) -> list[Runs]:
        """Read every group, and apply those settings of the cards that had to wait for the data."""
        groups = self.gather(inputs)
        if request.planned and request.planned.offset is None:
            in_cards = self.found.forecast.get("offset")
            request = replace(request, planned=replace(request.planned, offset=in_cards))
        results, readings = [], []
        for group in groups:
            with group.blamed():
                of_group = replace(request, time_range=self._time_range(group))
                found, how = self._read_group(group, of_group)
            results.append(found)
            readings += how
        everything = list(chain(*results))
        if self._out_of_time and not everything:
            raise UnfoldError(self._out_of_time[0])
        read_files = (each.total.origin.files for each in everything)
        binned_files = (each.origin.files for group in groups for each in group.binned)
        self.found.check_unread(chain(*read_files, *binned_files))
        if not everything:
            where = "".join(f"{name}: " for name in self.cards)
            raise UnfoldError(
                f"{where}no observation is given. Name a file, or add [[observation]]."
            )
        for path, card, own in self.found.waiting:
            if (first := next(chain(*results[own]), None)) is not None:
                with blame(path):
                    self.found.take(card.ranges(first.total))
        self.reading = joined(readings, plain(self.options.recorded()), everything)
        self._check_against_record()
        return everything

    def _check_against_record(self) -> None:
        """Compare the data with those of a card that we wrote, if that alone has chosen them."""
        is_overridden = self.options.format_keys() or self.options.time_range is not None
        for path, record in self.found.card_records.items():
            groups = (x for x in self.found.groups if x.binned or x.saved or x.events)
            if not is_overridden and all(group.card == path for group in groups):
                self.found.warnings += check_data(record, self.reading, path)

    def gather(self, inputs: Any) -> list[Group]:
        """Open the cards and sort the files, and apply the options. No event is read yet."""
        self.found = Inputs(self.options.skip_bad_files, self.records)
        self.found.add(inputs)
        in_cards = {k: v for k, v in self.found.settings.items() if k in declared(ReadOptions)}
        self.options = ReadOptions.of(in_cards | self.options.given())
        est_range = (
            self.card_settings.get("est_range") if self.est_range is None else self.est_range
        )
        for file, group, place in self.found.result_files:
            group.binned[place], warnings = file.widened(group.binned[place], est_range)
            self.found.warnings += warnings
        owners = [group.nuisance[0].owner for group in self.found.groups if group.nuisance]
        if len(set(owners)) < len(owners):
            raise UnfoldError(
                f"two observations with nuisance parameters have one name: {', '.join(owners)}. "
                "Give each its own name."
            )
        for key in self.options.format_keys():
            self._require_use(key)
        self._apply_options()
        return self.found.groups

    def _require_use(self, key: str) -> None:
        """Refuse an option that no input has a key for, and warn if it makes the inputs differ."""
        groups = self.found.groups
        value = plain(getattr(self.options, key))
        takes = [key in each.keys for group in groups for each in group.events.values()]
        takes += [each.had(key, value) for group in groups for each in group.readings]
        takes += [True for group in groups for _ in group.saved]  # these speak for themselves
        if not any(takes):
            formats = " or ".join(name for name, each in FORMATS.items() if key in each.keys)
            hint = " The name on the plots is set by name." if key == "source" else ""
            raise UnfoldError(
                f"{key} selects events in the format {formats}, and there are none among the "
                f"inputs. Leave it out.{hint}"
            )
        if not all(takes) and key in (*_OTHER_FLUX, *_OF_RUNS):
            aim = "they measure the same flux" if key in _OTHER_FLUX else "you want them"
            self.found.warnings.append(
                f"Some of the inputs cannot be selected by {key}, and are used as they are. Make "
                f"sure that {aim}, or leave them out."
            )

    def _apply_options(self) -> None:
        """Put the options in place of the keys of their names, in each table of events."""
        for group in self.found.groups:
            for name, section in group.events.items():
                given = {k: x for k, x in self.options.format_keys().items() if k in section.keys}
                displaced = (each for key in given for each in declared(ReadOptions)[key].displaces)
                group.events[name] = section.overridden(**dict.fromkeys(displaced) | given)
        if self.options.run_numbers is not None:
            _share_out_numbers(self.options.run_numbers, self.found.groups)

    def _time_range(self, group: Group) -> Array | None:
        given, in_card = self.options.time_range, group.keys.time_range
        if given is None:
            return in_card
        if in_card is not None and len(times.difference(given, in_card)):
            self.found.warnings.append(
                f"Since time_range is overridden, {group.keys.name or group.default_name} may "
                "include times that the card leaves out."
            )
        return given

    @contextmanager
    def _unless_out_of_time(self, group: Group) -> Iterator[None]:
        """Go on without the binned runs, or one format's events, if none is in the time range."""
        try:
            with group.blamed():
                yield
        except OutOfTimeError as error:
            self._out_of_time.append(str(error))
            name = group.keys.name or group.default_name
            if not name or bool(group.binned) + len(group.saved) + len(group.events) > 1:
                name = f"Some of {name or 'the input'}"
            self.found.warnings.append(f"{name} is left out: {error}")

    def _binned(self, group: Group, time_range: Array | None) -> list[Observation]:
        if time_range is None or not group.binned:
            return list(group.binned)
        with self._unless_out_of_time(group):
            return [select_time(collection_of(group.binned), time_range)]
        return []

    def _scan(
        self,
        read: Callable[[Section, Scanner, RunRequest], Runs],
        section: Section,
        request: RunRequest,
    ) -> Runs:
        """Call a reader of events with the workers."""
        options = self.options
        skip = section["skip_bad_files"] or options.skip_bad_files
        with open_workers(options.workers, options.scheduler, options.progress) as workers:
            scanner = Scanner(workers, options.chunk_size or CHUNK_SIZE, skip)
            return read(section, scanner, request)

    def _read_group(self, group: Group, request: RunRequest) -> tuple[list[Runs], list[Reading]]:
        """Read a group. That of a card's table becomes one observation, which obeys its keys.

        Also return what would read it again.
        """
        time_range = request.time_range
        found = [Runs.binned(each) for each in self._binned(group, time_range)]
        readings = of_binned(group.readings, time_range) if found else []
        for saved in group.saved:
            with self._unless_out_of_time(group):
                runs, reading = saved.runs(self.options, time_range)
                total = sourced(runs.total, saved.path, *runs.total.origin.files)
                found.append(replace(runs, total=total))
                readings.append(reading)
        for name, section in group.events.items():
            if read := FORMATS[name].read_events:
                with self._unless_out_of_time(group):
                    found.append(self._scan(read, section, request))
                    skips = self.options.skip_bad_files
                    readings.append(of_events(name, section, found[-1].total, time_range, skips))
        if not (group.default_name and found):
            return found, readings
        readings = with_keys(readings, group.keys, group.default_name)
        total = _with_keys(collection_of(each.total for each in found), group)
        return [Runs(total, [events for each in found for events in each.events])], readings


def _share_out_numbers(wanted: tuple[int, ...], groups: list[Group]) -> None:
    """Give each of several tables those run numbers that it holds, and drop one that holds none."""
    tables = [
        (group, name, numbers_in)
        for group in groups
        for name in group.events
        if (numbers_in := FORMATS[name].run_numbers)
    ]
    if len(tables) < 2:
        return  # its reader looks for them all
    present = set[int | None]()
    for group, name, numbers_in in tables:
        with group.blamed():
            own = set(numbers_in(group.events[name]))
        present |= own
        if held := [number for number in wanted if number in own]:
            group.events[name] = group.events[name].overridden(run_numbers=held)
        else:
            del group.events[name]
    require_numbers(wanted, present)


def _with_keys(total: Observation, group: Group) -> Observation:
    """Apply the keys that any ``[[observation]]`` may have. The runs keep their order."""
    if group.keys.est_range is not None:
        total = restrict(with_bins_asked_for(total, group.keys.est_range), group.keys.est_range)
    given: dict[str, Any] = {"nuisance": group.nuisance, "instrument": group.keys.instrument}
    if own := {key: value for key, value in given.items() if value}:
        total = replace(total, parts=tuple(replace(run, **own) for run in total.parts), **own)
    return _named(total, group.keys.name or total.name or group.default_name)


def _named(observation: Observation, name: str) -> Observation:
    return replace(observation, name=name) if name else observation
