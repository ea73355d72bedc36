"""TOML cards: what to read, and how to analyse it."""

import os
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from msgspec import field

from magic_unfold.core.caps import MAX_CARD_BYTES
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.core.io.files import decode, first_bytes, resolve
from magic_unfold.settings import kinds
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import About, Declared, declared
from magic_unfold.settings.forecast import ForecastOptions
from magic_unfold.settings.light_curve import LightCurveOptions
from magic_unfold.settings.reading import FileKeys, Name, ObservationKeys
from magic_unfold.settings.section import Section
from magic_unfold.studies.compare import method_list
from magic_unfold.workflow.formats import FORMATS
from magic_unfold.workflow.repeat.record import CardRecord, relocated

_OBSERVATION = re.compile(r"^\s*(\[\[?\s*observation\b|observation\s*=)", re.M)


class _CardKeys(Declared, frozen=True, kw_only=True):
    name: Name = ""
    observation: Annotated[Any, About(kinds.OBJECT, "a table, or several, of what to read")] = (
        field(default_factory=list)
    )
    analysis: Annotated[Any, About(kinds.OBJECT, "the settings", table=Settings)] = field(
        default_factory=dict
    )
    forecast: Annotated[Any, About(kinds.OBJECT, "what to forecast", table=ForecastOptions)] = (
        field(default_factory=dict)
    )
    light_curve: Annotated[Any, About(kinds.OBJECT, "the arguments of a light curve")] = field(
        default_factory=dict
    )
    record: Annotated[Any, About(kinds.OBJECT, "of a card that repeats an analysis")] = field(
        default_factory=dict
    )


class _FormatKey(Declared, frozen=True, kw_only=True):
    format: Annotated[Any, About(kinds.OBJECT, "of the files, unless they are to tell")] = None


@dataclass(frozen=True)
class Entry:
    """One ``[[observation]]``: the keys that hold for any format, and its format's own."""

    format: str  # empty if the files are to tell
    keys: ObservationKeys
    section: Section


@dataclass(frozen=True)
class Card:
    """A card with every key of its tables known."""

    name: str
    observations: list[Entry]
    settings: dict[str, Any]
    forecast: dict[str, Any]
    curve_options: dict[str, Any]
    record: CardRecord


def states_observations(path: Path) -> bool:
    """Tell a card that names data from any other TOML file."""
    text = decode(first_bytes(path, MAX_CARD_BYTES)) if path.stat().st_size else ""
    return bool(_OBSERVATION.search(text))


def parse_card(text: str, folder: Path) -> Card:
    """Parse and check a card, without opening the files that it names."""
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UnfoldError(
            f"is not valid TOML: {error}. Put text in straight quotes, write decimals with a "
            "point, and use / in paths."
        ) from None
    return card_from(relocated(_with_none(values), folder), folder)


def _with_none(value: Any) -> Any:
    """Read "none" in a pair as its open end, as the flags do."""
    if isinstance(value, dict):
        return {key: _with_none(each) for key, each in value.items()}
    if isinstance(value, list):
        return [None if len(value) == 2 and each == "none" else _with_none(each) for each in value]
    return value


def card_from(values: dict[str, Any], folder: Path) -> Card:
    """Check a card's tables."""
    top = Section(values, "the card", folder, _CardKeys)
    given = top["observation"]
    tables = given if isinstance(given, list) else [given]
    observations = [
        _entry(table, "observation" + (f" {n}" if len(tables) > 1 else ""), folder)
        for n, table in enumerate(tables, 1)
    ]
    settings = Settings.of(top["analysis"], "analysis", folder)
    method_list(settings)
    forecast = ForecastOptions.of(top["forecast"], "forecast", folder)
    curve = LightCurveOptions.of(top["light_curve"], "light_curve", folder).given()
    if isinstance(curve.get("spectrum"), str):
        curve["spectrum"] = os.path.abspath(resolve(curve["spectrum"], folder))
    record = CardRecord.of(top["record"], "record")
    return Card(top["name"], observations, settings.given(), forecast.given(), curve, record)


def _entry(table: Any, where: str, folder: Path) -> Entry:
    common = _FormatKey, ObservationKeys
    of_any_format = [each.declaration for each in FORMATS.values() if each.declaration]
    name = _format(Section(table, where, folder, *common, *of_any_format))
    own, suffix = (FORMATS[name].declaration, FORMATS[name].suffix) if name else (None, "")
    section = Section(table, where, folder, *common, own or FileKeys, suffix=suffix)
    keys = {key: table[key] for key in declared(ObservationKeys) if key in table}
    return Entry(name, ObservationKeys.of(keys, where, folder), section)


def _format(section: Section) -> str:
    """Return the format that a table names, or that its keys give away."""
    names = [name for name, each in FORMATS.items() if each.keys]
    given = "auto" if "files" in section and "format" not in section else section["format"]
    if one_of("format", given, ["auto", *names]) != "auto":
        return given
    further = section.values.keys() - {"files", "format", *declared(ObservationKeys)}
    fitting = [n for n in names if FORMATS[n].needs_no_card and further <= set(FORMATS[n].keys)]
    return fitting[0] if further and len(fitting) == 1 else ""
