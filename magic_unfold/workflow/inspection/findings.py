"""What the files of each format hold, and their part of a card."""

import os
import tomllib
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from magic_unfold.core.caps import MAX_CARD_BYTES
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.files import first_bytes, read_text, some_names
from magic_unfold.core.io.fits_files import read_extensions
from magic_unfold.core.io.tables import read_table
from magic_unfold.observation.combine import collection_of
from magic_unfold.readers.dl3.store import find_runs
from magic_unfold.readers.dl3.targets import find_targets
from magic_unfold.readers.mars.combunfold import parse_mars_card, with_mars_rule
from magic_unfold.readers.mars.flute_card import parse_flute_card
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.workflow.cards import parse_card
from magic_unfold.workflow.formats import FORMATS, detect
from magic_unfold.workflow.inspection import drafts
from magic_unfold.workflow.inspection.card_text import (
    UNKNOWN,
    Draft,
    file_names,
    with_full_paths,
)
from magic_unfold.workflow.inspection.contents import RootContents, root_contents, table_part
from magic_unfold.workflow.read import Reader


@dataclass
class Finding:
    """What the files of one format hold, and their part of the card."""

    lines: list[str] = field(default_factory=list)
    observations: list[Draft] = field(default_factory=list)
    analysis: Draft = field(default_factory=dict)
    has_counts: bool = True

    @property
    def open_keys(self) -> int:
        """How many values are left to the user."""
        return repr(self.observations).count(UNKNOWN)


def examine(name: str, paths: list[Path]) -> Finding:
    """Look into the files of one format."""
    return _FINDERS.get(name, _self_describing)(name, paths)


def parse_card_at(path: Path) -> tuple[Draft, str]:
    """Return a TOML card's values, once they are checked, and a line about it."""
    with blame(path):
        text = read_text(path, MAX_CARD_BYTES)
        card = parse_card(text, path.parent)
    return tomllib.loads(text), f"{len(card.observations)} observations; analysis: {card.settings}"


def _heading(name: str, paths: Sequence[Path]) -> str:
    description = FORMATS[name].description
    if len(paths) == 1:
        return f"{paths[0]} is {description}."
    return f"Each of {some_names(list(paths))} is {description}."


def _self_describing(name: str, paths: list[Path]) -> Finding:
    """Read the files, and leave out of the card those that others link to, or that fail."""
    finding, read_file = Finding([_heading(name, paths)]), FORMATS[name].read_file
    if len(paths) == 1 and paths[0].is_file():
        finding.lines += ["", *_listing(paths[0])]
    good, failed = {}, {}
    for path in paths:
        try:
            if read_file:
                good[path] = read_file(path)
        except UnfoldError as error:
            failed[path] = error
    linked = {Path(file) for each in good.values() for file in each.origin.files}
    finding.lines += [
        f"It cannot be analysed as it is: {error}"
        for path, error in failed.items()
        if Path(os.path.abspath(path)) not in linked
    ]
    files = list(good) or paths
    if good or not failed:
        try:
            whole = collection_of(good.values()) if good else Reader(ReadOptions()).read(files)
            finding.lines += ["", repr(whole)]
        except UnfoldError as error:
            finding.lines += ["", f"It cannot be analysed as it is: {error}"]
    finding.observations, finding.has_counts = (
        [{"files": file_names(files)}],
        not failed or bool(good),
    )
    return finding


def _dl3(name: str, paths: list[Path]) -> Finding:
    """Take the runs of the source that has the most: a card is for one source."""
    ranked = []
    with suppress(UnfoldError):  # the reader says why
        ranked = find_targets(find_runs(paths))
    if len(ranked) > 1:
        runs = ranked[0].runs
        responses = (path for own in runs[0].loose.values() for path in own)
        paths = list(dict.fromkeys([*(run.path for run in runs), *responses]))
    finding = _self_describing(name, paths)
    if len(ranked) > 1:
        finding.lines += ["", "The runs are of several sources, and the card takes the first."]
        finding.lines += [f"  {x}: {some_names([run.path for run in x.runs])}" for x in ranked]
    finding.observations[0] = {"format": name, **finding.observations[0]}
    if [each.position for each in ranked] == [None]:
        finding.observations[0]["source"] = UNKNOWN
    return finding


def _listing(path: Path) -> list[str]:
    with blame(path):
        if first_bytes(path, 4) == b"root":
            return root_contents(path).lines
        return [
            f"{each.name}: {each.header.count('NAXIS2')} rows of {', '.join(each.columns)}"
            if "TFIELDS" in each.header
            else f"{each.name}: an image"
            for each in read_extensions(path)
        ]


def _root_files(
    draft: Callable[[Mapping[Path, RootContents]], list[Draft]], name: str, paths: list[Path]
) -> Finding:
    """List the first of each set of files with the same objects and branches."""
    files = {path: root_contents(path) for path in paths}
    alike = defaultdict(list)
    for path, own in files.items():
        alike[repr((own.trees, own.histograms))].append(path)
    lines = []
    for same in alike.values():
        first = f" {same[0].name} holds:" if len(same) > 1 else ""
        lines += ["", _heading(name, same) + first, "", *files[same[0]].lines]
    observations = draft(files)
    return Finding(lines[1:], observations, has_counts=drafts.have_counts(observations))


def _tables(name: str, paths: list[Path]) -> Finding:
    finding, parts, has_alpha = Finding(), defaultdict(list), False
    for path in paths:
        try:
            table = read_table(path)
        except UnfoldError as error:
            is_meant = path.suffix.lower() in (".csv", ".ecsv", ".tsv", ".dat")
            finding.lines.append(f"Not read: {error}" if is_meant else f"{path} is no table.")
            continue
        part = table_part(path, table)
        parts[part].append(path)
        names = {each.lower() for each in table.names}
        has_alpha |= part == "counts" and ("alpha" in names or not {"on", "n_on", "counts"} & names)
        finding.lines += [
            _heading(name, [path]) + (f" It seems to hold the {part}." if part else ""),
            f"    {len(table.values)} rows of {table.values.shape[1]} columns: "
            f"{', '.join(table.names) or 'no header'}",
        ]
    finding.has_counts = "counts" in parts
    if "counts" not in parts and len(parts.get("", [])) == 1:
        parts["counts"] = parts[""]
    if parts.keys() - {"attenuation"}:
        finding.observations = drafts.tables(parts, has_alpha)
    elif parts:
        finding.analysis = {"attenuation": parts["attenuation"][0]}
    return finding


def _mars_cards(name: str, paths: list[Path]) -> Finding:
    finding = Finding([_heading(name, paths)])
    with blame(paths[0]):
        card = parse_mars_card(read_text(paths[0], MAX_CARD_BYTES), paths[0].parent)
    finding.lines += card.warnings
    finding.lines += [
        f"Bins {axis}: {ends}, not in the card below." for axis, ends in card.bins.items()
    ]
    inner = [path for path in card.files if path.is_file() and detect(path) == "card"]
    if files := [path for path in card.files if path not in inner]:
        finding.observations.append({"files": files})
    for path in inner:  # a TOML card cannot name another
        tables = with_full_paths(parse_card_at(path)[0], path.parent).get("observation", [])
        finding.observations += tables if isinstance(tables, list) else [tables]
    finding.analysis = with_mars_rule({key: x for key, x in card.settings.items() if x != {}})
    return finding


def _flute_cards(name: str, paths: list[Path]) -> Finding:
    with blame(paths[0]):
        card = parse_flute_card(read_text(paths[0], MAX_CARD_BYTES), paths[0].parent)
    lines = [_heading(name, paths), *card.warnings]
    return Finding(lines, [card.tables["observation"]], card.tables["analysis"])


def _cards(name: str, paths: list[Path]) -> Finding:
    finding = Finding()
    for path in paths:
        try:
            finding.lines += [_heading(name, [path]), parse_card_at(path)[1]]
        except UnfoldError as error:
            is_meant = path.suffix.lower() == ".toml"
            finding.lines.append(f"Not read: {error}" if is_meant else f"{path} is no card.")
    return finding


# Formats that need more than their files' names in a card.
_FINDERS: dict[str, Callable[[str, list[Path]], Finding]] = {
    "melibea": partial(_root_files, drafts.melibea),
    "trees": partial(_root_files, drafts.trees),
    "histograms": partial(_root_files, drafts.histograms),
    "dl3": _dl3,
    "tables": _tables,
    "mars-card": _mars_cards,
    "flute-card": _flute_cards,
    "card": _cards,
    "json": lambda name, paths: Finding([f"{some_names(paths)}: JSON, which is no input."]),
}
