"""The one table of input formats: how each is recognised, described and read."""

import re
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from magic_unfold.core.caps import MAX_CARD_BYTES
from magic_unfold.core.io.files import decode, first_bytes
from magic_unfold.core.io.fits_files import FITS, GZIP
from magic_unfold.core.io.root_files import TREE_CLASSES, classes, open_root
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.run import RunRequest, Runs
from magic_unfold.readers.binned import histograms, text_tables
from magic_unfold.readers.dl3 import run_choice
from magic_unfold.readers.dl3.options import DL3Keys
from magic_unfold.readers.dl3.store import is_dl3
from magic_unfold.readers.dl3.without_events import read_runs_or_response
from magic_unfold.readers.events import melibea_layout
from magic_unfold.readers.events.keys import MelibeaKeys, TreesKeys
from magic_unfold.readers.mars.combunfold import is_mars_card
from magic_unfold.readers.mars.flute import is_flute, read_flute
from magic_unfold.readers.mars.flute_card import is_flute_card
from magic_unfold.readers.mars.fold import is_fold, read_fold
from magic_unfold.readers.mars.status import is_status, refuse_status
from magic_unfold.readers.ogip.spectrum import read_ogip
from magic_unfold.readers.trees.reader import Tree
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.settings.declaration import Declared, declared
from magic_unfold.settings.reading import FileKeys
from magic_unfold.settings.section import Section
from magic_unfold.writers.filled import is_ours, read_filled

_TOML = re.compile(r"^\s*(\[\[?\s*[A-Za-z_][\w.]*\s*\]\]?\s*(#.*)?$|[A-Za-z_][\w.]*\s*=)", re.M)
_BINARY_START = 2**13  # bytes that tell a binary format; a card is recognised by all its text
_NEEDS_A_CARD = "A card must say how to read it: 'magic-unfold inspect' prints one to start from."
_NESTED = "is a card, and a card cannot name another. List its observations in this one."


@dataclass(frozen=True)
class Probe:
    """What a file is recognised by."""

    path: Path
    start: bytes
    root: Any = None  # the open file, if it is a ROOT file

    @cached_property
    def classes(self) -> dict[str, str]:
        """The class of each object in a ROOT file, by its path."""
        return {} if self.root is None else classes(self.root)

    @cached_property
    def text(self) -> str:
        """The start of the file, unless it is a ROOT file."""
        return decode(self.start) if self.root is None else ""

    @cached_property
    def is_fits(self) -> bool:
        """Whether it is a FITS file, or a gzipped one too damaged to tell."""
        if not self.start.startswith(GZIP):
            return self.start.startswith(FITS)
        try:
            return FITS.startswith(zlib.decompressobj(wbits=31).decompress(self.start, len(FITS)))
        except zlib.error:
            return True

    def has_branch(self, tree: str, prefix: str) -> bool:
        """Tell whether a tree is there, with a branch whose name starts so."""
        if self.classes.get(tree) not in TREE_CLASSES:
            return False
        return any(name.startswith(prefix) for name in Tree(self.root, tree).branches)


@dataclass(frozen=True)
class Format:
    """A kind of input. It has one of the three readers, unless it holds no observation.

    Attributes
    ----------
    description : str
        Completes "This file is".
    recognises : callable
        Asked only about files that no format higher in the table has claimed.
    declaration : type or None
        The keys of its table in a card. None if a card cannot name the format.
    read_file : callable
        Reads one file of binned counts that describes itself.
    read_binned : callable
        Reads the binned counts that a card's table describes.
    read_events : callable
        Reads all the files of a card's table at once with the workers, and returns their runs.
    run_numbers : callable
        Returns the numbers of the runs that a card's table names, without reading their events.
    takes_folder : callable
        Tells whether a folder is a data set that the reader will look through itself.
    suffix : str
        Otherwise a folder in its table stands for the files in it with this ending.
    refusal : str
        What to say of such a file where it cannot be read.
    """

    description: str
    recognises: Callable[[Probe], bool]
    declaration: type[Declared] | None = FileKeys
    read_file: Callable[[Path], Observation] | None = None
    read_binned: Callable[[Section], Observation] | None = None
    read_events: Callable[[Section, Scanner, RunRequest], Runs] | None = None
    run_numbers: Callable[[Section], Iterable[int | None]] | None = None
    takes_folder: Callable[[Path], bool] | None = None
    suffix: str = ""
    refusal: str = ""

    @property
    def keys(self) -> tuple[str, ...]:
        """The names of its own keys in a card."""
        return tuple(declared(self.declaration)) if self.declaration else ()

    @property
    def needs_no_card(self) -> bool:
        """Whether its files alone make an observation."""
        return "files" in self.keys


def _read_melibea(section: Section, scanner: Scanner, request: RunRequest) -> Runs:
    from magic_unfold.readers.events.melibea import read_melibea  # slow to import

    return read_melibea(section, scanner, request)


def _read_trees(section: Section, scanner: Scanner, request: RunRequest) -> Runs:
    from magic_unfold.readers.events.trees import read_trees  # slow to import

    return read_trees(section, scanner, request)


FORMATS = {
    "filled": Format(
        "a ROOT file of magic-unfold",
        lambda file: file.root is not None and is_ours(file.root),
        read_file=read_filled,
    ),
    "fold": Format(
        "the output of MARS fold", lambda file: is_fold(file.classes), read_file=read_fold
    ),
    "flute": Format(
        "the output of MARS flute", lambda file: is_flute(file.classes), read_file=read_flute
    ),
    "melibea": Format(
        "the output of MARS melibea",
        lambda file: file.has_branch("Events", "MEnergyEst"),
        MelibeaKeys,
        read_events=_read_melibea,
        run_numbers=melibea_layout.run_numbers_in,
        suffix=".root",
        refusal=f"holds event trees. {_NEEDS_A_CARD}",
    ),
    "trees": Format(
        "a ROOT file with event trees",
        lambda file: any(kind in TREE_CLASSES for kind in file.classes.values()),
        TreesKeys,
        read_events=_read_trees,
        suffix=".root",
        refusal=f"holds event trees. {_NEEDS_A_CARD}",
    ),
    "mars-status": Format(
        "a status file of MARS",
        lambda file: is_status(file.path, file.classes),
        declaration=None,
        read_file=refuse_status,
    ),
    "histograms": Format(
        "a ROOT file of histograms",
        lambda file: file.root is not None,
        histograms.HistogramKeys,
        read_binned=histograms.read_histograms,
        refusal=f"is a ROOT file in no layout that is known. {_NEEDS_A_CARD}",
    ),
    "dl3": Format(
        "DL3 data",
        lambda file: file.is_fits and is_dl3(file.path),
        DL3Keys,
        read_events=read_runs_or_response,
        run_numbers=run_choice.run_numbers_in,
        takes_folder=is_dl3,
    ),
    "ogip": Format("a FITS file", lambda file: file.is_fits, read_file=read_ogip),
    "json": Format(
        "a saved result",
        lambda file: file.text.lstrip().startswith("{"),
        declaration=None,
        refusal="is JSON. Open a saved result with load, or give its result.root to analyse it "
        "again.",
    ),
    "mars-card": Format(
        "a MARS CombUnfold card",
        lambda file: is_mars_card(file.text),
        declaration=None,
        refusal=_NESTED,
    ),
    "flute-card": Format(
        "a MARS flute card",
        lambda file: is_flute_card(file.text),
        declaration=None,
        refusal=_NESTED,
    ),
    "card": Format(
        "a TOML card",
        lambda file: bool(_TOML.search(file.text)) or file.path.suffix.lower() == ".toml",
        declaration=None,
        refusal=_NESTED,
    ),
    "tables": Format(
        "a text table",
        lambda file: True,
        text_tables.TableKeys,
        read_binned=text_tables.read_tables,
        refusal="is not a card, a ROOT file or a FITS file. If it is a text table: "
        + _NEEDS_A_CARD,
    ),
}


def detect(path: Path) -> str:
    """Return the name of a file's format, by its content."""

    def first(probe: Probe) -> str:
        return next(name for name, each in FORMATS.items() if each.recognises(probe))

    start = first_bytes(path, _BINARY_START)
    if not start.startswith((b"root\0", FITS, GZIP)):
        start = first_bytes(path, MAX_CARD_BYTES)
    if not start.startswith(b"root\0"):
        return first(Probe(path, start))
    with open_root(path) as file:
        return first(Probe(path, start, file))
