"""The ``[record]`` of a card that we wrote: what its files were, and what they gave."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from magic_unfold.core.errors import UnfoldError, first_few
from magic_unfold.core.provenance import has_changed
from magic_unfold.core.version import VERSION
from magic_unfold.observation.reading import Reading
from magic_unfold.settings import kinds
from magic_unfold.settings.declaration import About, Declared

RESULT_CARD, CURVE_CARD = OUR_CARDS = ("repeat.toml", "repeat_light_curve.toml")
_MOST_NAMED = 10  # files in one message
# Data that differ by less than half an event, and this share of the exposure, give one result.
_SAME_EXCESS, _SAME_EXPOSURE = 0.5, 1e-3


def _files(value: Any, what: str) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not all(
        isinstance(each, Mapping) and isinstance(each.get("path"), str) for each in value
    ):
        raise UnfoldError(f"{what} must be a list of tables with a path. Mend it, or remove it.")
    return value


class CardRecord(Declared, frozen=True, kw_only=True):
    """The keys of the table."""

    release: Annotated[str, About(kinds.TEXT, "that wrote the card")] = VERSION
    folder: Annotated[str, About(kinds.TEXT, "into which it was written")] = ""
    excess: Annotated[float | None, About(kinds.NUMBER, "in all usable bins")] = None
    exposure: Annotated[float | None, About(kinds.NUMBER, "of those, summed", unit="m2 s")] = None
    inputs: Annotated[Any, About(kinds.Kind(_files), "each file's path, bytes and sha256")] = ()
    needs: Annotated[Any, About(kinds.TEXTS, "settings that were given as Python objects")] = ()


def relocated(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return a card's values with the new paths of files that have moved together with it."""
    written_in = CardRecord.of(values.get("record", {}), "record").folder
    if not written_in or written_in == os.path.abspath(folder):
        return values

    def moved(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: moved(each) for key, each in value.items()}
        if isinstance(value, list):
            return [moved(each) for each in value]
        if not (isinstance(value, str) and os.path.isabs(value)) or os.path.exists(value):
            return value
        if os.path.splitdrive(value)[0] != os.path.splitdrive(written_in)[0]:
            return value
        beside = os.path.abspath(folder / os.path.relpath(value, written_in))
        return beside if os.path.exists(beside) else value

    return dict(moved(values))


def check_inputs(record: CardRecord, card: Path) -> list[str]:
    """Raise if any of the original files is missing, and warn of those that have changed."""
    if missing := [each["path"] for each in record.inputs if not os.path.exists(each["path"])]:
        raise UnfoldError(
            f"these of its inputs are missing: {first_few(missing, _MOST_NAMED)}. Put them back, "
            "or correct their paths throughout the card. To repeat the analysis without them, "
            "give the output folder in place of its card."
        )
    if changed := [each["path"] for each in record.inputs if has_changed(each)]:
        return [
            f"These inputs have changed since {card.name} was written, so the result may differ: "
            f"{first_few(changed, _MOST_NAMED)}."
        ]
    return []


def check_data(record: CardRecord, reading: Reading, card: Path) -> list[str]:
    """Warn if the card no longer gives the data that it was written for.

    This also finds a change in a file too large for a checksum, and runs added to an archive.
    """
    if record.excess is None or not record.exposure:
        return []
    excess, exposure = reading.sums
    change = exposure / record.exposure - 1
    if abs(excess - record.excess) < _SAME_EXCESS and abs(change) < _SAME_EXPOSURE:
        return []
    known = {each["path"] for each in record.inputs}
    if new := [each["path"] for each in reading.inputs if each["path"] not in known]:
        cause = f"These files were not read then: {first_few(new, _MOST_NAMED)}."
    elif record.release != VERSION:
        cause = f"Release {record.release} read them: see the manual's page on upgrading."
    else:
        cause = "An input or the card has changed, or the runs were cut in Python after reading."
    return [
        f"The data are not those that {card.name} was written for: the excess is {excess:.1f} for "
        f"{record.excess:.1f}, and the exposure differs by {change:+.1%}. {cause} If you mean "
        "that, remove the card's [record]."
    ]
