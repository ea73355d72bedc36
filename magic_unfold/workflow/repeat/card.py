"""Writing the card that repeats an analysis from its original files."""

import os
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from magic_unfold.core.provenance import describe_files
from magic_unfold.core.version import VERSION
from magic_unfold.observation.reading import Reading, reading_of
from magic_unfold.observation.titles import title
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.result import Result
from magic_unfold.workflow.inspection.card_text import card_lines
from magic_unfold.workflow.repeat.record import CURVE_CARD, RESULT_CARD

_NO_FILES = (
    "No card can read these data: they were made, changed or taken apart in Python, or saved by a "
    "release before 0.4. To repeat the analysis, give this folder in place of the card."
)


def result_card(result: Result, folder: Path) -> str:
    """Return the text of a result's card, which is to stand in `folder`."""
    observation = result._uncut or result.observation
    settings = {key: x for key, x in result.settings.items() if key in declared(Settings)}
    is_named = observation.name != title(replace(observation, name=""))
    tables = {"name": observation.name} if is_named and observation.name else {}
    reading = reading_of(observation)
    command = f"run {RESULT_CARD}"
    return _text(command, tables | {"analysis": settings}, reading, result.provenance, folder)


def curve_card(curve: LightCurve, reading: Reading, folder: Path) -> str:
    """Return the text of a light curve's card, which is to stand in `folder`."""
    tables = {key: curve.provenance[key] for key in ("analysis", "light_curve")}
    named = {"name": curve.name} if curve.name else {}
    return _text(f"light-curve {CURVE_CARD}", named | tables, reading, curve.provenance, folder)


def _text(
    command: str,
    card: dict[str, Any],
    reading: Reading,
    provenance: Mapping[str, Any],
    folder: Path,
) -> str:
    if not reading.tables:
        return _comment(_NO_FILES)
    objects, paths = provenance.get("objects", []), provenance.get("paths", {})
    for name in card.keys() & {"analysis", "light_curve"}:
        card[name] = {k: paths.get(k, x) for k, x in card[name].items() if k not in objects}
    if reading.stacked_sums:
        card["analysis"]["stack"] = True
    record = {
        "release": VERSION,
        "folder": os.path.abspath(folder),
        "excess": reading.sums[0],
        "exposure": reading.sums[1],
        "inputs": _inputs(reading, provenance),
    }
    card |= {"observation": list(reading.tables), "record": record}
    heading = _comment(f"Repeats the analysis from its original files: magic-unfold {command}")
    if objects:
        card["record"]["needs"] = objects
        heading += _comment(
            f"No card can hold what was given as a Python object: {', '.join(objects)}. Give it "
            "again beside the card."
        )
    return heading + "\n" + "\n".join(card_lines(_with_open_ends(card))) + "\n"


def _inputs(reading: Reading, provenance: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Describe the files of the data and of the settings, as they were when first analysed."""
    known = {each["path"]: each for each in (*reading.inputs, *provenance.get("inputs", ()))}
    known |= {each["path"]: each for each in reading.inputs if "bytes" in each}
    names = [each["path"] for each in reading.inputs]
    for named in provenance.get("paths", {}).values():
        names += [named] if isinstance(named, str) else named
    unknown = tuple(name for name in names if "bytes" not in known.get(name, {}))
    known |= {each["path"]: each for each in describe_files(unknown)}
    return [known[name] for name in dict.fromkeys(names)]


def _with_open_ends(value: Any) -> Any:
    """Write None as a card does, since TOML has none: as "none" in a pair, and else not at all."""
    if isinstance(value, Mapping):
        return {key: _with_open_ends(each) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return ["none" if each is None else _with_open_ends(each) for each in value]
    return value


def _comment(text: str) -> str:
    return "".join(f"# {line}\n" for line in textwrap.wrap(text, 98, break_on_hyphens=False))
