"""What a folder stands for, where one is given in place of files."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.files import files_in, first_bytes, some_names
from magic_unfold.readers.mars.status import refuse_status
from magic_unfold.workflow.cards import states_observations
from magic_unfold.workflow.formats import FORMATS, detect
from magic_unfold.workflow.repeat.record import OUR_CARDS

# A file with one of these endings is data, and is not passed over without a word.
_DATA_SUFFIXES = {".root", ".fits", ".fit", ".fts", ".pha"}
SAVED = "saved"  # in place of a format, for the record in an output folder
RECORDS = ("result.json", "light_curve.json")
_OUR_DATA = ("result.root", "flux_points.fits", "flux_points_intrinsic.fits", "light_curve.fits")


@dataclass(frozen=True)
class Folder:
    """The inputs in a folder, each with its format, and the data files that are not among them."""

    inputs: list[tuple[Path, str]]
    unused: list[Path]


def is_data(path: Path) -> bool:
    """Tell whether a file is named as ROOT and FITS files are."""
    return Path(path.name.lower().removesuffix(".gz")).suffix in _DATA_SUFFIXES


def by_format(folder: Path) -> dict[str, list[Path]]:
    """Sort a folder's files by format. A data set that its reader looks through stays a folder."""
    found = defaultdict(list)
    for name, each in FORMATS.items():
        if each.takes_folder and each.takes_folder(folder):
            found[name].append(folder)
    whole = set(found)
    for path in files_in(folder):
        try:
            name = detect(path)
            if whole and (read_file := FORMATS[name].read_file):
                read_file(path)
        except UnfoldError:
            # A damaged run is for the reader of its data set to refuse or to skip.
            if is_data(path) and not whole:
                raise
        else:
            if name not in whole:
                found[name].append(path)
    return dict(found)


def saved_record(folder: Path, names: Sequence[str] = RECORDS) -> Path | None:
    """Return the first of some records that we wrote into a folder, if it is an output folder."""
    found = (folder / name for name in names if (folder / name).is_file())
    return next((path for path in found if b"magic-unfold" in first_bytes(path, 200)), None)


def look_in(
    folder: Path, cards_allowed: bool, wanted: str = "", records: Sequence[str] = RECORDS
) -> Folder:
    """Return a user's card in a folder, else a saved analysis, else its files that need no card.

    Those must be of one format, or of the `wanted` one: two formats side by side are mostly the
    same data at two stages, which would count twice.
    """
    record = None if wanted else saved_record(folder, records)
    tomls = [path for path in files_in(folder, ".toml") if not (record and path.name in OUR_CARDS)]
    if cards_allowed and (cards := list(filter(states_observations, tomls))):
        return Folder([(_the_card(folder, cards), "card")], [])
    if record:
        others = [path for path in files_in(folder) if is_data(path) and path.name not in _OUR_DATA]
        return Folder([(record, SAVED)], others)
    found = by_format(folder)
    displays = found.pop("mars-status", [])  # they hold only plots, so nothing is lost with them
    ready = [name for name in found if FORMATS[name].needs_no_card and wanted in ("", name)]
    if len(ready) > 1:
        listed = "; ".join(f"{name} ({some_names(found[name])})" for name in ready)
        raise UnfoldError(
            f"{folder}: holds several formats, which may be the same data: {listed}. Name the "
            "files that you want."
        )
    if ready:
        others = [path for name in found.keys() - ready for path in found[name] if is_data(path)]
        inputs = [(path, ready[0]) for path in found[ready[0]]]
        return Folder(inputs, [] if wanted else sorted(others))
    for name in ("mars-card", "flute-card"):
        if cards_allowed and name in found:
            return Folder([(_the_card(folder, found[name]), name)], [])
    if displays:
        refuse_status(displays[0])
    if wanted or not any(FORMATS[name].keys for name in found):
        raise UnfoldError(f"{folder}: holds no {wanted or 'data'} file. Check the path.")
    raise UnfoldError(
        f"{folder}: holds no card, and no file that can be read without one. 'magic-unfold "
        "inspect' prints a card for a folder."
    )


def _the_card(folder: Path, cards: list[Path]) -> Path:
    if len(cards) > 1:
        raise UnfoldError(f"{folder}: holds several cards, {some_names(cards)}. Name one of them.")
    return cards[0]
