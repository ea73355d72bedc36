"""Sorting inputs out: opening cards and folders, and finding the reader of each file.

Binned counts are read at once. Events take long, so they wait until every card has been checked.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from magic_unfold.core.caps import MAX_CARD_BYTES, MAX_TABLE_BYTES
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.files import code_page_warnings, expand, read_text, some_names
from magic_unfold.observation.nuisance import Nuisance, owned
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.reading import Reading, reading_of
from magic_unfold.readers.dl3.store import is_text
from magic_unfold.readers.gammapy_datasets import from_dataset, is_dataset
from magic_unfold.readers.mars.combunfold import MarsCard, parse_mars_card
from magic_unfold.readers.mars.flute_card import FluteCard, parse_flute_card
from magic_unfold.readers.mars.flute_light_curve import LightCurveSettings
from magic_unfold.readers.ogip.spectrum import NotASourceError
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.reading import FileKeys, ObservationKeys, ReadOptions
from magic_unfold.settings.section import Section
from magic_unfold.workflow.cards import Card, card_from, parse_card
from magic_unfold.workflow.folders import RECORDS, SAVED, is_data, look_in, saved_record
from magic_unfold.workflow.formats import FORMATS, detect
from magic_unfold.workflow.repeat.record import OUR_CARDS, CardRecord, check_inputs
from magic_unfold.workflow.repeat.saved import Saved, open_saved
from magic_unfold.workflow.repeat.settings import ResultFile
from magic_unfold.workflow.repeat.tables import table_of
from magic_unfold.writers.result_json import read_json, root_settings


@dataclass
class Group:
    """The data of one ``[[observation]]``, or inputs that were given without a card."""

    keys: ObservationKeys = field(default_factory=ObservationKeys)
    card: Path | None = None
    default_name: str = ""
    binned: list[Observation] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)  # of each of the binned
    saved: list[Saved] = field(default_factory=list)
    events: dict[str, Section] = field(default_factory=dict)  # by format

    def add(self, observation: Observation, reading: Reading) -> None:
        """Add binned runs, and what would read them again."""
        self.binned.append(observation)
        self.readings.append(reading)

    def blamed(self) -> AbstractContextManager[None]:
        """Put the name of its card, if it has one, in front of any error."""
        return blame(self.card) if self.card else nullcontext()

    @property
    def nuisance(self) -> tuple[Nuisance, ...]:
        """The nuisance parameters that belong to its runs alone."""
        with self.blamed():
            return owned(
                self.keys.nuisance, self.keys.name or self.keys.instrument or self.default_name
            )


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The part of a survey's inputs that is one target's, as a card without a file.

    Attributes
    ----------
    path : Path
        Of the survey's card or archive, for messages.
    tables, prepared : sequence
        Each ``[[observation]]`` with full paths, and the `Section.prepared` of each.
    settings : mapping
        The ``[analysis]``.
    flute_cards : sequence of FluteCard
        Whose bins wait for the data.
    """

    path: Path
    tables: Sequence[dict[str, Any]]
    prepared: Sequence[Any]
    settings: Mapping[str, Any]
    flute_cards: Sequence[FluteCard]


@dataclass
class Inputs:
    """Groups of data in the order given, and what the cards among the inputs say."""

    skip_bad_files: bool = False
    records: tuple[str, ...] = RECORDS  # which an output folder stands for, if it has several
    groups: list[Group] = field(default_factory=list)
    cards: dict[str, str] = field(default_factory=dict)  # the text, by path
    settings: dict[str, Any] = field(default_factory=dict)
    forecast: dict[str, Any] = field(default_factory=dict)  # the keys of the cards' [forecast]
    name: str = ""
    warnings: list[str] = field(default_factory=list)
    light_curve: LightCurveSettings | None = None  # what a flute card says of it
    curve_options: dict[str, Any] = field(default_factory=dict)  # of a TOML card or a saved curve
    card_records: dict[Path, CardRecord] = field(default_factory=dict)  # of cards that we wrote
    # Each result.root, with its group and its place among that one's binned runs.
    result_files: list[tuple[ResultFile, Group, int]] = field(default_factory=list)
    # A MARS card's bin numbers wait for its data: the card's path, the card, and its groups.
    waiting: list[tuple[Path, MarsCard | FluteCard, slice]] = field(default_factory=list)
    # Files that must turn out to be linked by others, with the error if they were named.
    _unread: dict[Path, UnfoldError | None] = field(default_factory=dict)

    def add(self, inputs: Any) -> None:
        """Take paths, globs, observations and Gammapy datasets: one, or a list."""
        single = isinstance(inputs, str | bytes | os.PathLike) or is_dataset(inputs)
        is_list = not single and (isinstance(inputs, Iterable) or hasattr(inputs, "__getitem__"))
        self.groups.append(Group())
        paths = []
        for each in list(inputs) if is_list else [inputs]:
            if isinstance(each, Observation):
                self.groups[-1].add(each, reading_of(each))
            elif isinstance(each, Excerpt):
                self._excerpt(each)
            elif isinstance(getattr(each, "observation", None), Observation):
                raise UnfoldError(
                    f"a {type(each).__name__} is no input. Give its observation, as in "
                    "result.observation, or to take its settings too, the folder that save writes."
                )
            elif is_dataset(each):
                self.groups[-1].add(from_dataset(each), Reading())
            else:
                paths += expand([each])
        self._files(paths, ("card", "mars-card", "flute-card"))

    @property
    def saved(self) -> list[Saved]:
        """The output folders that stand for their settings too, since no card names them."""
        return [each for group in self.groups if group.card is None for each in group.saved]

    def take(self, settings: Mapping[str, Any]) -> None:
        """Add a card's settings, refusing those that contradict an earlier card's."""
        _merge(self.settings, settings)

    def check_unread(self, read: Iterable[str]) -> None:
        """Refuse, or warn of, files that were passed over and that no other file had `read`."""
        linked = set(read)
        left = {p: e for p, e in self._unread.items() if os.path.abspath(p) not in linked}
        for cause in filter(None, left.values()):
            raise cause
        if left:
            self.warnings.append(
                f"These files of the folder are not used: {some_names(list(left))}. 'magic-unfold "
                "inspect' says what they hold."
            )

    def _files(self, paths: Iterable[Path], cards: tuple[str, ...] = (), wanted: str = "") -> None:
        """Add files and folders to the last group, and the `cards` among them as further groups."""
        first, earlier = self.groups[-1], set(self._unread)
        together: dict[str, list[Path]] = {}
        damaged: dict[Path, UnfoldError] = {}
        text_files = []
        for given in paths:
            try:
                for path, name in self._contents(given, bool(cards), wanted):
                    if name in cards:
                        self._open_card(path, name)
                    elif name == SAVED:
                        self._open_saved(path)
                    elif FORMATS[name].needs_no_card and FORMATS[name].read_events:
                        together.setdefault(name, []).append(path)
                    elif name == "tables" and is_text(path):
                        text_files.append(path)
                    else:
                        self._file(path, name, is_named=path == given)
            except UnfoldError as error:
                if not (self.skip_bad_files and is_data(given)):
                    raise
                damaged[given] = error
        if "dl3" in together:  # a glob also catches a licence, which that reader names in a warning
            together["dl3"] += text_files
        elif text_files:
            raise UnfoldError(f"{text_files[0]}: {FORMATS['tables'].refusal}")
        if self.skip_bad_files and together and not first.binned:
            # With no spectrum to link to them, these are runs that have lost their tables.
            for path in self._unread.keys() - earlier:
                if cause := self._unread[path]:
                    damaged[path] = cause
                    del self._unread[path]
        if damaged and len(together) != 1:  # only a reader of events can skip a file
            raise next(iter(damaged.values()))
        for name, files in together.items():
            values = {"files": [str(each.absolute()) for each in (*files, *damaged)]}
            keys = FORMATS[name].declaration or FileKeys
            first.events[name] = Section(values, "the input", Path(), keys)

    def _contents(self, path: Path, cards_allowed: bool, wanted: str) -> list[tuple[Path, str]]:
        if not path.is_dir():
            return [(path, detect(path))]
        folder = look_in(path, cards_allowed, wanted, self.records)
        self._unread |= dict.fromkeys(folder.unused)
        return folder.inputs

    def _file(self, path: Path, name: str, is_named: bool) -> None:
        read_file = FORMATS[name].read_file
        if read_file is None:
            raise UnfoldError(f"{path}: {FORMATS[name].refusal}")
        try:
            observation = read_file(path)
        except NotASourceError as error:
            self._unread[path] = error if is_named else None
            return
        group, table = self.groups[-1], {"files": [os.path.abspath(path)]}
        if name != "filled":
            group.add(observation, _reading(table, observation.origin.files))
            return
        # Our own file also names those that it was made from, and remembers their options.
        settings = root_settings(path)
        settings = _settings_beside(path) if settings is None else settings
        options = {key: x for key, x in settings.items() if key in declared(ReadOptions)}
        if settings:
            self.result_files.append((ResultFile(path, settings), group, len(group.binned)))
        options = {**reading_of(observation).options, **options}
        group.add(observation, replace(_reading(table, table["files"]), options=options))

    def _open_saved(self, path: Path) -> None:
        group, saved = self.groups[-1], open_saved(path)
        group.saved.append(saved)
        if group.card is None:  # a card takes only the data
            with blame(path.parent):
                self.take(saved.settings)
            self.curve_options = saved.curve_options | self.curve_options

    def _open_card(self, path: Path, name: str) -> None:
        cap = MAX_TABLE_BYTES if path.name in OUR_CARDS else MAX_CARD_BYTES  # ours list every file
        text = self.cards[os.path.abspath(path)] = read_text(path, cap)
        self.warnings += code_page_warnings(path, cap)
        with blame(path):
            if path.name in OUR_CARDS and all(x.startswith("#") for x in text.splitlines()):
                raise UnfoldError(" ".join(text.replace("#", "").split()))  # why it is empty
            if name == "card":
                self._card(parse_card(text, path.parent), path)
            elif name == "flute-card":
                self._flute_card(parse_flute_card(text, path.parent), path)
            else:
                self._mars_card(parse_mars_card(text, path.parent), path)
        self.groups.append(Group())  # for the files that follow

    def _card(self, card: Card, path: Path) -> None:
        self.take(card.settings)
        _merge(self.forecast, card.forecast)
        self.name = self.name or card.name
        self.curve_options = card.curve_options | self.curve_options
        if card.record.given():
            self.card_records[path] = card.record
            self.warnings += check_inputs(card.record, path)
        for number, entry in enumerate(card.observations, 1):
            default = path.stem + (f" {number}" if len(card.observations) > 1 else "")
            self.groups.append(group := Group(entry.keys, path, default))
            kind = FORMATS.get(entry.format)
            if kind and kind.read_events:
                group.events[entry.format] = entry.section
            elif kind and kind.read_binned:
                observation = kind.read_binned(entry.section)
                group.add(observation, _reading(table_of(entry.section), observation.origin.files))
            else:
                self._files(entry.section.files("files"), wanted=entry.format)

    def _excerpt(self, excerpt: Excerpt) -> None:
        card = card_from(
            {"observation": list(excerpt.tables), "analysis": excerpt.settings}, Path()
        )
        for entry, prepared in zip(card.observations, excerpt.prepared, strict=True):
            entry.section.prepared = prepared
        start = len(self.groups)
        self._card(card, excerpt.path)
        own = slice(start, len(self.groups))
        self.waiting += [(excerpt.path, each, own) for each in excerpt.flute_cards]
        self.groups.append(Group())

    def _flute_card(self, card: FluteCard, path: Path) -> None:
        self._card(card_from(card.tables, path.parent), path)
        self.light_curve = self.light_curve or card.light_curve
        self.waiting.append((path, card, slice(len(self.groups) - 1, len(self.groups))))
        self.warnings += card.warnings

    def _mars_card(self, card: MarsCard, path: Path) -> None:
        if card.bins and not card.files:
            raise UnfoldError("gives bin numbers but no input. Add InputFiles[0].")
        start, settings, name = len(self.groups), self.settings, self.name
        self.groups.append(Group(card=path))
        for each in card.files:
            self.settings = {}  # a TOML input gives only its data
            self._files([each], ("card",))
        self.settings, self.name = settings, name
        self.take(card.settings)
        self.waiting.append((path, card, slice(start, len(self.groups))))
        self.warnings += card.warnings


def _merge(known: dict[str, Any], of_card: Mapping[str, Any]) -> None:
    for key, value in of_card.items():
        if known.setdefault(key, value) != value:
            raise UnfoldError(f"sets {key} differently from an earlier card. Set it once.")


def _settings_beside(path: Path) -> dict[str, Any]:
    """Return the settings of a result.root from before 0.3, which only result.json holds."""
    record = path.name == "result.root" and saved_record(path.parent, RECORDS[:1])
    return dict(getattr(read_json(record), "settings", {})) if record else {}


def _reading(table: dict[str, Any], files: Iterable[str]) -> Reading:
    return Reading((table,), inputs=tuple({"path": name} for name in files))
