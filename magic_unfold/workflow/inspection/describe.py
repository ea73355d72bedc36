"""Saying what is in files and folders, and printing one card for them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.files import PathLike, expand
from magic_unfold.core.io.tables import read_table
from magic_unfold.report.terminal import printable
from magic_unfold.workflow.folders import by_format
from magic_unfold.workflow.formats import FORMATS, detect
from magic_unfold.workflow.inspection.card_text import (
    UNKNOWN,
    Draft,
    card_lines,
    with_full_paths,
)
from magic_unfold.workflow.inspection.findings import Finding, examine, parse_card_at
from magic_unfold.writers.result_json import read_json


def inspect(inputs: Iterable[PathLike]) -> str:
    """Return the contents of files and folders as comments, then one card to start from."""
    given = list(dict.fromkeys(expand(inputs)))
    found: dict[str, list[Path]] = defaultdict(list)
    for path in given:
        for name, paths in (by_format(path) if path.is_dir() else {detect(path): [path]}).items():
            found[name] += paths
    if not found:
        raise UnfoldError(f"{given[0]}: holds no file that can be read. Check the path.")
    is_one_file = len(given) == 1 and not given[0].is_dir()
    if is_one_file and "json" in found:
        with blame(given[0]):
            return repr(read_json(given[0]))
    if is_one_file and "tables" in found:
        read_table(given[0])  # among several files, one that is no table is only mentioned
    findings = {
        name: examine(name, list(dict.fromkeys(found[name]))) for name in FORMATS if name in found
    }
    lines = [line for finding in findings.values() for line in (*finding.lines, "")]
    if is_one_file and "card" in found:
        parse_card_at(given[0])
        return printable("\n".join(lines).strip())
    card, remarks = _own_card(found.get("card", []), given) or _drafted(findings, given)
    text = "\n".join([*lines, *remarks])
    if not card:
        return printable(text.strip())
    comments = [f"# {line}".rstrip() for line in printable(text).strip().split("\n")]
    return "\n".join([*comments, "", "# A card to start from:", *card_lines(card)])


def _own_card(cards: Sequence[Path], given: Sequence[Path]) -> tuple[Draft, list[str]] | None:
    """Return the one card that lies with the files: it knows what they cannot say."""
    usable = {}
    for path in cards:
        try:
            values, _ = parse_card_at(path)
        except UnfoldError:
            continue
        if values.get("observation"):
            usable[path] = values
    if len(usable) != 1:
        return None
    ((path, values),) = usable.items()
    if not all(each.absolute().is_relative_to(path.absolute().parent) for each in given):
        return None
    return with_full_paths(values, path.parent), [
        f"The card below is {path.name}, with full paths."
    ]


def _drafted(findings: Mapping[str, Finding], given: Sequence[Path]) -> tuple[Draft, list[str]]:
    """Join the drafts. Formats that lie together are mostly the same data, so one is taken."""
    drafted = {name: each for name, each in findings.items() if each.observations}
    taken = [name for name, each in drafted.items() if each.has_counts] or list(drafted)
    remarks = []
    is_one_place = len({path if path.is_dir() else path.parent for path in given}) == 1
    if taken and (is_one_place or not drafted[taken[0]].has_counts):
        best = min(taken, key=lambda name: drafted[name].open_keys)
        if others := [name for name in taken if name != best and drafted[name].has_counts]:
            remarks.append(
                f"The card takes {best} and leaves out {', '.join(others)}, which may be the same "
                "data. Inspect those files alone for their card."
            )
        taken = [best]
    card: Draft = {}
    if taken:
        card["observation"] = [table for name in taken for table in drafted[name].observations]
    used = [findings[name] for name in taken or findings]
    if analysis := {key: value for each in used for key, value in each.analysis.items()}:
        card["analysis"] = analysis
    if UNKNOWN in repr(card):
        remarks.append(f"No file says what is marked {UNKNOWN}. Put it in before you run the card.")
    return card, remarks
