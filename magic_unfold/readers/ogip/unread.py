"""What OGIP files hold beside what is read. Each thing is known to be harmless, or is named.

What may change a flux gets a warning: a correction that is not applied, or an unknown column. An
unknown keyword or extension gets a note, since every program adds some of its own.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array
from magic_unfold.core.errors import first_few, unique
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.readers.ogip.links import ROW

_SHOWN = 12  # names in a message
_READ_COLUMNS = (
    *("CHANNEL", "COUNTS", "RATE", "STAT_ERR", "QUALITY", "BACKSCAL", "AREASCAL", "EXPOSURE"),
    *("ENERG_LO", "ENERG_HI", "SPECRESP", "N_GRP", "F_CHAN", "N_CHAN", "MATRIX", "E_MIN", "E_MAX"),
    *("SYS_ERR", "GROUPING"),  # named below, where they ask for something
)
# These repeat the channels, their energies or the counts, or label a row of type II.
_HARMLESS_COLUMNS = ("PI", "PHA", "COUNT_RATE", "BIN_LO", "BIN_HI", "SPEC_NUM", "ROWID")
# Patterns of the other keywords. Any column may be a keyword too.
_READ_KEYWORDS = (
    "(BACK|RESP|ANCR|CORR)FILE|POISSERR|DETCHANS|(LO|HI)_THRES|DEADAPP|TELESCOP|INSTRUME|OBJECT",
    r"HDUCLAS[S\d]|EXTNAME|EXTVER|T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DIM|LMIN|LMAX|BCOL)\d+",
    "MJDREF[IF]?|TIME(SYS|UNIT|ZERO|ZERI|ZERF|OFFS)|TSTART|TSTOP|(DATE|TIME|MJD)[-_](OBS|BEG|END)",
    f"NOMINALT|MULEVELS|MUEMPTY|{ROW}",
)
_HARMLESS_KEYWORDS = (
    # The layout of the table
    r"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|T(DISP|DMIN|DMAX|COMM|UCD)\d+|LONGSTRN",
    r"HDU(NAME|VERS\d?|DOC)|(PHA|RMF|ARF)VERSN|CHANTYPE|NUMGRP|NUMELT|CHECKSUM|DATASUM",
    # Who made it, and from what
    r"|COMMENT|HISTORY|DATE|CREATOR|CREATED|ORIGIN|AUTHOR|OBSERVER|MUFORMAT|NAME|OBS_ID|OBS_MODE",
    r"FILTER|DETNAM|DATAMODE|FILENAME|PHAFILE|C(CLS|DTP|CNM|VSD|VST|DES|BD\d)\d{4}",
    # Conditions and cuts, which the response holds already
    r"(RA|DEC|ALT|AZ|ZEN)_(OBJ|PNT|NOM|TARG)|EQUINOX|RADE(C)?SYS|OFFSET|ZENITH|MUONEFF|RAD_MAX",
    # Times that EXPOSURE sums up, and a scale that acts only with a CORRFILE
    "ONTIME|LIVETIME|TELAPSE|DEADC|TIMEREF|TASSIGN|CLOCKAPP|CORRSCAL",
)
_KNOWN_COLUMNS = {*_READ_COLUMNS, *_HARMLESS_COLUMNS}
_KNOWN_KEYWORD = re.compile("|".join([*_KNOWN_COLUMNS, *_READ_KEYWORDS, *_HARMLESS_KEYWORDS]))
_KNOWN_EXTENSION = re.compile(r"(STD)?GTI\d*|REG(ION|\d+)|EBOUNDS")  # BACKSCAL sums a region up
_CONTENTS = {
    "COUNTS",
    "RATE",
    "SPECRESP",
    "MATRIX",
    "E_MIN",
}  # of the tables that links choose from


def of_tables(
    used: Sequence[FitsTable], beside: Iterable[FitsTable]
) -> tuple[list[str], list[str]]:
    """Return warnings and notes on the `used` tables, and on the extensions `beside` them."""
    warnings = [
        f"{table.path.name}: the columns {first_few(columns, _SHOWN)} of {table.name} are not "
        "known, and are not used. If one is a correction, apply it to the file."
        for table in used
        if (columns := [name for name in table.columns if name not in _KNOWN_COLUMNS])
    ]
    warnings += [
        f"{table.path.name} is the area for FULL-ENCLOSURE. Unless it has been multiplied by the "
        "share of the source inside the ON region, the flux is too low."
        for table in used
        if "SPECRESP" in table.columns and table.header.word("HDUCLAS3") == "FULL-ENCLOSURE"
    ]
    keywords = (key for table in used for key in table.header.values)
    extensions = (each.name or "unnamed" for each in beside if not _CONTENTS & each.columns.keys())
    unknown = {
        "keywords": unique(key for key in keywords if not _KNOWN_KEYWORD.fullmatch(key)),
        "extensions": unique(name for name in extensions if not _KNOWN_EXTENSION.fullmatch(name)),
    }
    notes = [
        f"These {kind} of the OGIP files are not used: {first_few(names, _SHOWN)}."
        for kind, names in unknown.items()
        if names
    ]
    return warnings, notes


def corrections(spectrum: FitsTable) -> Iterator[str]:
    """Warn of the corrections that a spectrum asks for."""
    name, header = spectrum.path.name, spectrum.header
    if spectrum.per_row("SYS_ERR", 0).any() or header.word("CORRFILE") not in ("", "NONE"):
        yield f"{name}: its SYS_ERR or CORRFILE is not applied."
    if header.word("DEADAPP") in ("F", "FALSE") and header.number_in("DEADC") not in (None, 1):
        yield (
            f"{name}: DEADAPP says that its dead time is not corrected, and DEADC is not applied. "
            "Make sure that EXPOSURE is the live time."
        )


def grouping(spectrum: FitsTable) -> Iterator[str]:
    """Note channels that are grouped, for a chi² fit in another program."""
    if "GROUPING" in spectrum.columns and (spectrum.per_row("GROUPING") < 0).any():
        yield "GROUPING is not used, since the fit needs no least count. est_edges joins channels."


def other_channels(tables: Iterable[FitsTable], est_edges: Array) -> Iterator[str]:
    """Warn of an EBOUNDS beside a spectrum whose energies are not the response's `est_edges`."""
    for table in tables:
        if "E_MAX" in table.columns and table.rows == len(est_edges) - 1:
            upper = np.sort(table.converted_per_row("E_MAX", units.ENERGY, "keV"))
            if not np.allclose(upper, est_edges[1:], RANGE_TOLERANCE, 0):
                yield (
                    f"{table.path.name}: its EBOUNDS differ from the response's, which are used. "
                    "Check that RESPFILE is the one for this spectrum."
                )
