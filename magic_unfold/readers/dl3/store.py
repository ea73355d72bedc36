"""Finding the runs among files and folders, and the tables that belong to each.

In a folder with an index, the runs are those that obs-index lists, or else all in hdu-index, and
other files are ignored. Without one, subfolders are searched too, and a response file that names
an OBS_ID goes with that run.
"""

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from pathlib import Path

from magic_unfold.core.errors import UnfoldError, reading, unique
from magic_unfold.core.io.files import first_bytes
from magic_unfold.core.io.fits_files import FITS, GZIP
from magic_unfold.core.io.fits_tables import FitsTable, Header
from magic_unfold.readers.dl3.index_paths import IndexFolder, Located
from magic_unfold.readers.dl3.tables import read_headers, read_tables

RESPONSES = ("aeff", "edisp", "psf", "rad_max")
_INDEXES = ("hdu-index", "obs-index")
_ENDINGS = tuple(name + gz for name in (".fits", ".fit", ".fts") for gz in ("", ".gz"))
_TEXT_SAMPLE = 2**16  # bytes; binary data of this length hold a zero byte
_INDEX_LEVELS = 4  # folders above a run in which its index is sought; data/baseline/gps/ needs 4
_FROM_INDEX = (
    "RA_PNT",
    "DEC_PNT",
    "ALT_PNT",
    "ZEN_PNT",
    "RA_OBJ",
    "DEC_OBJ",
    "QUALITY",
    "SAFE_ENERGY_LO",
    "SAFE_ENERGY_HI",
)
_Link = tuple[str, Located, str]  # a row of the index: a table's role, its file and its name
_CLASSES = {
    "AEFF_2D": "aeff",
    "EDISP_2D": "edisp",
    "RAD_MAX_2D": "rad_max",
    **dict.fromkeys(("PSF_TABLE", "PSF_3GAUSS", "PSF_KING"), "psf"),
}
# For tables without HDUCLAS4, as in version 0.1 of the format: the columns that give each away.
_COLUMNS = (
    ("hdu-index", {"OBS_ID", "HDU_TYPE", "FILE_NAME"}),
    ("aeff", {"EFFAREA", "THETA_LO"}),
    ("edisp", {"MATRIX", "MIGRA_LO"}),
    ("psf", {"RPSF", "THETA_LO"}),
    ("psf", {"SIGMA_1", "THETA_LO"}),
    ("psf", {"GAMMA", "SIGMA", "THETA_LO"}),
    ("rad_max", {"RAD_MAX", "THETA_LO"}),
    ("events", {"RA", "DEC", "ENERGY"}),
    ("gti", {"START", "STOP"}),
    ("obs-index", {"OBS_ID", "RA_PNT"}),
)


@dataclass(frozen=True)
class RunFiles:
    """Where the tables of one run are.

    Attributes
    ----------
    path : Path
        The file with the events.
    links : dict
        The file and extension name of each kind of table that an index names.
    loose : dict
        The files of responses alone, by the OBS_ID that they name, if any. They serve a run that
        has none in its own file or in an index.
    listed : dict
        What the index of observations says of the run.
    indexes : tuple of Path
        The index files that name it.
    notes, warnings : tuple of str
        On where its files were taken from.
    number : str
        Its OBS_ID, if an index gives it.
    """

    path: Path
    links: dict[str, tuple[Path, str]] = field(default_factory=dict)
    loose: dict[str, list[Path]] = field(default_factory=dict)
    listed: dict[str, float] = field(default_factory=dict)
    indexes: tuple[Path, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    number: str = ""


@lru_cache(32)  # each of a run's tables is asked for each role
def role(header: Header) -> str:
    """Return events, gti, hdu-index, obs-index, one of RESPONSES, or nothing."""
    if header.word("HDUCLAS4") in _CLASSES:
        return _CLASSES[header.word("HDUCLAS4")]
    if "RECO" in header.word("HDUCLAS4") + header.word("EXTNAME"):
        return ""  # an area against estimated energy
    if header.word("EXTNAME") == "META_TABLE":
        return ""  # of a Gammapy dataset, with the columns of an index
    if "EVENTS" in (header.word("HDUCLAS1"), header.word("EXTNAME")):
        return "events"
    if header.word("HDUCLAS2") == "OBS" or header.word("EXTNAME") == "OBS_INDEX":
        return "obs-index"
    names = header.columns.keys()
    return next((kind for kind, needed in _COLUMNS if needed <= names), "")


def is_dl3(path: Path) -> bool:
    """Tell whether a FITS file is part of a DL3 data set, or a folder holds runs."""
    if path.is_dir():
        return any(_content(each) in ("events", "hdu-index") for each in _fits_files(path))
    return _content(path) not in ("", "damaged")


def is_text(path: Path) -> bool:
    """Tell a file such as a licence from a damaged run, by both its name and its content."""
    if any(suffix.lower() in (*_ENDINGS, ".gz") for suffix in path.suffixes):
        return False
    try:
        start = first_bytes(path, _TEXT_SAMPLE)
    except UnfoldError:
        return False
    return b"\0" not in start and not start.startswith((FITS, GZIP))


def find_runs(paths: Sequence[Path]) -> list[RunFiles]:
    """Return the runs that files and folders stand for, in order."""
    paths = [Path(os.path.abspath(each)) for each in paths]
    kinds = {path: "folder" if path.is_dir() else _content(path) for path in paths}
    data = [path for path, kind in kinds.items() if kind in ("events", "folder")]
    shared = [path for path, kind in kinds.items() if kind == "response"]
    indexes, runs = _Indexes(), []
    for path in paths:
        if kinds[path] == "folder":
            runs += _folder(path, indexes, shared)
        elif kinds[path] in _INDEXES:
            # A glob that catches the index with some of its runs asks for those runs only.
            if not any(each.is_relative_to(path.parent) for each in data):
                runs += indexes.named(path, kinds[path], paths)
        elif kinds[path] != "response":
            runs += indexes.around(path) or [RunFiles(path)]
    if not runs:
        raise UnfoldError(
            f"{paths[0]}: holds no DL3 run. Give files with an EVENTS table, or their folder."
        )
    loose: dict[str, list[Path]] = {}
    for path in dict.fromkeys(shared):
        loose.setdefault(_run_named_in(path), []).append(path)
    return [replace(run, loose=loose) for run in runs]


def _run_named_in(path: Path) -> str:
    """Return the first OBS_ID in a file's headers, or nothing."""
    for header in read_headers(path):
        if number := header.text("OBS_ID"):
            return number
    return ""


def _folder(folder: Path, indexes: "_Indexes", shared: list[Path]) -> list[RunFiles]:
    """Return the runs of a folder's index, or else all in it. Response files go to `shared`."""
    if (index := _index_in(folder, "hdu-index")) is not None:
        return indexes.selected(index, _index_in(folder, "obs-index"))
    runs = []
    for path in _fits_files(folder):
        kind = _content(path)
        if kind == "response":
            shared.append(path)
        elif kind in ("events", "damaged"):
            runs += indexes.around(path) or [RunFiles(path)]
    return runs


def _content(path: Path) -> str:
    """Return what a file is: events, hdu-index, obs-index, response, damaged, or nothing of DL3.

    A damaged one is refused or skipped later, as a run.
    """
    try:
        status = path.stat()
    except OSError:
        return "damaged"
    version = (status.st_ino, status.st_size, status.st_ctime_ns)
    return _content_of_version(path.absolute(), version)


@lru_cache(1024)  # a file is looked at to recognise its format, and again to find the runs
def _content_of_version(path: Path, version: tuple[int, ...]) -> str:
    """Return `_content`. The `version` only keeps the cache from answering for a changed file."""
    found = ""
    try:
        for header in read_headers(path):
            kind = role(header)
            if kind in ("events", *_INDEXES):
                return kind
            if kind in RESPONSES or header.word("HDUCLAS4") in ("BKG_2D", "BKG_3D"):
                found = "response"
    except UnfoldError:
        return "damaged"
    return found


def _fits_files(folder: Path) -> list[Path]:
    """Return the files in and below a folder that are named as FITS files, but for hidden ones."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [Path(parent, name) for name in names if name.lower().endswith(_ENDINGS)]
    return sorted(path for path in found if not path.name.startswith("."))


def _index_in(folder: Path, kind: str) -> Path | None:
    """Return a folder's index file, named as in hdu-index.fits.gz or hdu_index.fits, if any."""
    stems = (kind, kind.replace("-", "_"))
    paths = (folder / (stem + ending) for stem in stems for ending in _ENDINGS)
    return next((path for path in paths if os.path.isfile(path)), None)


class _Indexes:
    """The index files met so far. Each is read once."""

    def __init__(self) -> None:
        self._by_file: dict[Path, dict[Path, list[RunFiles]]] = {}

    def named(self, path: Path, kind: str, given: Sequence[Path]) -> list[RunFiles]:
        """Return the runs of an index file that the user named, among the inputs `given`."""
        beside = [each for each in given if each.parent == path.parent]
        if kind == "hdu-index":
            if any(_content(each) == "obs-index" for each in beside):
                return []  # that one lists them
            return self.selected(path, _index_in(path.parent, "obs-index"))
        index = next((each for each in beside if _content(each) == "hdu-index"), None)
        if (index := index or _index_in(path.parent, "hdu-index")) is None:
            raise UnfoldError(f"{path}: has no hdu-index.fits.gz beside it. Give the runs' files.")
        return self.selected(index, path)

    def selected(self, index: Path, listing: Path | None) -> list[RunFiles]:
        """Return the runs that the index of observations lists, or all if there is none."""
        runs = _read_hdu_index(index)
        listed = _read_obs_index(listing) if listing else {number: {} for number in runs}
        if missing := [number for number in listed if number not in runs]:
            raise UnfoldError(
                f"{listing}: lists run {missing[0]}, whose events are not in {index.name}. Make "
                "the index files again, or give the runs' files."
            )
        indexes = (index, listing) if listing else (index,)
        return [
            replace(run, listed=row, indexes=indexes)
            for number, row in listed.items()
            for run in runs[number]
        ]

    def around(self, path: Path) -> list[RunFiles]:
        """Return the runs of a file according to an index in its folder or above, if any."""
        for folder in path.parents[:_INDEX_LEVELS]:
            if folder not in self._by_file:
                self._by_file[folder] = self._files_in(folder)
            if runs := self._by_file[folder].get(path):
                return runs
        return []

    def _files_in(self, folder: Path) -> dict[Path, list[RunFiles]]:
        """Return the runs of a folder's index by their event files, listed in obs-index or not."""
        by_file = defaultdict(list)
        if (index := _index_in(folder, "hdu-index")) is not None:
            listing = _index_in(folder, "obs-index")
            listed = _read_obs_index(listing) if listing else {}
            for number, runs in _read_hdu_index(index).items():
                for run in runs:
                    own = replace(run, listed=listed.get(number, {}), indexes=(index,))
                    by_file[run.path].append(own)
        return by_file


def _index_table(path: Path, kind: str) -> FitsTable:
    for table in read_tables(path):
        if role(table.header) == kind or (kind == "obs-index" and "OBS_ID" in table.columns):
            return table
    raise UnfoldError("holds no index table. Make the index files again, or remove them.")


def _read_hdu_index(path: Path) -> dict[str, list[RunFiles]]:
    """Return the event lists of each run: one, or one for each of its event classes."""
    with reading(path, "an index"):
        table = _index_table(path, "hdu-index")
        locate = cache(IndexFolder(path, table.header).locate)
        rows: dict[str, list[_Link]] = defaultdict(list)
        names = ("OBS_ID", "HDU_TYPE", "FILE_DIR", "FILE_NAME", "HDU_NAME")
        for number, kind, folder, name, extension in zip(*map(table.texts, names), strict=True):
            if (kind := kind.lower()) in ("events", "gti", *RESPONSES):
                rows[number].append((kind, locate(folder, name), extension.upper()))
        by_run = {number: _event_lists(number, own) for number, own in rows.items()}
        return {number: lists for number, lists in by_run.items() if lists}


def _event_lists(number: str, rows: Sequence[_Link]) -> list[RunFiles]:
    """Tie a run's tables together. Of several event lists, each takes those in its own file."""
    files = list(dict.fromkeys(file.path for kind, file, _ in rows if kind == "events"))
    lists = []
    for own in files:
        links: dict[str, tuple[Path, str]] = {}
        own_rows = [row for row in rows if len(files) == 1 or row[1].path == own]
        for kind, file, extension in own_rows:
            link = file.path, extension
            first = links.setdefault(kind, link)
            if link != first and kind != "psf":  # a PSF may be listed in each parametrisation
                raise UnfoldError(f"names two {kind} tables for run {number}. Keep one of them.")
        notes = unique(file.note for _, file, _ in own_rows if file.note)
        warnings = unique(file.warning for _, file, _ in own_rows if file.warning)
        lists.append(RunFiles(own, links, notes=notes, warnings=warnings, number=number))
    return lists


def _read_obs_index(path: Path) -> dict[str, dict[str, float]]:
    """Return the values of the columns `_FROM_INDEX` for each run, by its OBS_ID."""
    with reading(path, "an index"):
        table = _index_table(path, "obs-index")
        columns = {name: table.column(name) for name in _FROM_INDEX if name in table.columns}
        return {
            number: {name: float(values[row]) for name, values in columns.items()}
            for row, number in enumerate(table.texts("OBS_ID"))
        }
