"""What a DL3 run holds beside what is read. Each thing is known to be harmless, or is named.

What may change a flux gets a warning: weights, an unknown column of a response, or a response for
another class of events. Other things get a note, since every program adds some of its own.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

from magic_unfold.core.errors import first_few, unique
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.readers.dl3.store import role

_SHOWN = 12  # names in a message


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns))


_EVENT_COLUMN = _any_of(
    "TIME|RA|DEC|ENERGY|PHASE|PULSE_PHASE|START|STOP",  # these are read
    # Labels, the direction in other frames, and the truth of a simulation
    r"(EVENT|OBS|BUNCH)_ID|GLON|GLAT|ALT|AZ|DET[XY]|FOV_L(ON|AT)|THETA|PHI|MC_\w+|\w+_TRUE",
    # How the shower was reconstructed. The list and its response were cut on these alike.
    r"MULTIP|TELMASK|GAMMANESS|HADRONNESS|CORE[XY]|[XH]_?MAX|HIL_\w+|\w+_ERR",
)
_WEIGHT = re.compile(r"\w*WEIGHT\w*")
_RESPONSE_COLUMN = _any_of(
    "(ENERG|ETRUE|THETA|MIGRA|RAD)_(LO|HI)|EFFAREA|MATRIX|RAD_MAX",
    "RPSF|SCALE|SIGMA(_[123])?|AMPL_[23]|GAMMA",
    "EFFAREA_RECO",  # against estimated energy, which the dispersion gives us
)
_KEYWORD = _any_of(
    # These are read.
    r"XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|TFIELDS|THEAP|T(TYPE|FORM|UNIT|NULL|SCAL|ZERO|DIM|BCOL)\d+",
    r"EXTNAME|HDUCLAS[S\d]|CREF\d+|(LO|HI)_THRES|RAD_MAX|EUNIT|EV_CLASS|OBS_ID|OBS_MODE|OBJECT",
    "TELESCOP|INSTRUME|(RA|DEC)_(OBJ|PNT)|(ALT|ZEN)_PNT|EQUINOX|RADE(C)?SYS",
    "MJDREF[IF]?|TIME(SYS|UNIT|ZERO|ZERI|ZERF|OFFS|REF)|TSTART|TSTOP|(DATE|TIME|MJD)-(OBS|BEG|END)",
    "ONTIME|LIVETIME|DEADC",
    # The layout of the table, who made it, and from what
    r"T(DISP|[LD]MIN|[LD]MAX|COMM|UCD)\d+|LONGSTRN|EXTVER|HDU(NAME|VERS\d?|DOC)|CHECKSUM|DATASUM",
    "|COMMENT|HISTORY|DATE|CREATOR|CREATED|ORIGIN|AUTHOR|OBSERVER|VERSION|EVTVER|(CAL|ANA|DST)_VER",
    r"CALDB|IRF|CONFIG|C(CLS|DTP|CNM|VSD|VST|DES|BD\d)\d{4}",
    r"CONV_(DEP|RA|DEC)|CTA .*|N?MCIDS|M(ID|MN)\d+",
    # The site and the conditions, which the response holds already
    "GEOL(ON|AT)|ALTITUDE|GEOALT|OBSGEO-[BLHXYZ]|(AZ|GLON|GLAT)_PNT|ZENITH|AZIMUTH|FOVALIGN",
    "N_TELS|TELLIST|TELPAT|MUONEFF|NSBLEVEL|TRGRATE|ZTRGRATE|BROKPIX|AIRTEMP|PRESSURE|RELHUM",
    # Times that the good time intervals give too
    "TELAPSE|TASSIGN|(DATE|MJD)-AVG|(TSTART|TSTOP)_STR",
)
# The background is measured in the OFF regions, and the pointing is fixed on the sky.
_HARMLESS_TABLE = re.compile("BKG.*|BACKGROUND.*|POINTING|TELARRAY")


def of_run(
    events: FitsTable,
    gti: FitsTable | None,
    response: Mapping[str, Sequence[FitsTable]],
    in_file: Sequence[FitsTable],
    listed: Mapping[str, float],
) -> tuple[list[str], list[str]]:
    """Return warnings and notes on a run's tables, and on the others `in_file` with its events.

    `response` holds its tables of each kind, and `listed` its row of the index of observations.
    """
    lists = [events, gti] if gti else [events]
    responses = [table for tables in response.values() for table in tables]
    columns = [name for table in lists for name in _unknown(_EVENT_COLUMN, tuple(table.columns))]
    weights = list(filter(_WEIGHT.fullmatch, columns))
    unknown = {
        "columns": [name for name in columns if name not in weights],
        "keywords": [
            keyword
            for table in lists + responses
            for keyword in _unknown(_KEYWORD, tuple(table.header.values))
        ],
        "tables": [table.name or "unnamed" for table in in_file if _is_unknown(table)],
    }
    notes = [
        f"These {kind} of the DL3 files are not used: {first_few(unique(names), _SHOWN)}."
        for kind, names in unknown.items()
        if names
    ]
    notes += _misplaced_thresholds(response["aeff"], [events, *responses], listed)
    if (place := events.header.word("TIMEREF")) not in ("", "LOCAL"):
        notes.append(f"The times are for TIMEREF = {place}, and were not moved to the telescope.")
    warnings = [
        f"The column {name} is not applied: each event counts once. If the response allows for the "
        "weights, the flux is wrong."
        for name in weights
        if (events.column(name) != 1).any()
    ]
    return [*warnings, *_doubts_of_response(events, responses)], notes


@lru_cache(64)  # a telescope's runs share their names
def _unknown(known: re.Pattern[str], names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if not known.fullmatch(name))


def _is_unknown(table: FitsTable) -> bool:
    names = table.name, table.header.word("HDUCLAS2")
    return not (any(map(_HARMLESS_TABLE.fullmatch, names)) or role(table.header))


def _misplaced_thresholds(
    areas: Sequence[FitsTable], tables: Sequence[FitsTable], listed: Mapping[str, float]
) -> Iterator[str]:
    """Name an end of the safe range that the area lacks, and that stands somewhere else."""
    for keyword, column in (("LO_THRES", "SAFE_ENERGY_LO"), ("HI_THRES", "SAFE_ENERGY_HI")):
        if not any(keyword in area.header for area in areas):
            places = [f"{keyword} of {table.name}" for table in tables if keyword in table.header]
            places += [f"{column} of the index"] if column in listed else []
            for place in places:
                yield f"{place} is not used. The format has it as {keyword} of the effective area."


def _doubts_of_response(events: FitsTable, responses: Sequence[FitsTable]) -> Iterator[str]:
    own_class = events.header.word("EV_CLASS")
    for table in responses:
        if columns := _unknown(_RESPONSE_COLUMN, tuple(table.columns)):
            yield (
                f"The columns {first_few(columns, _SHOWN)} of {table.name} are not known, and are "
                "not used. If one is a correction, apply it to the file."
            )
        if own_class and (other := table.header.word("EV_CLASS")) not in ("", own_class):
            yield (
                f"The events have EV_CLASS = {own_class}, but their response has {other}. The flux "
                "is right only if both were made with the same cuts."
            )
