"""A run's events, with the pointing, the good time intervals and the live time."""

import hashlib
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_tables import FitsTable, Header
from magic_unfold.core.positions import Position
from magic_unfold.readers.dl3 import run_times

_JUST_INSIDE = 1e-5  # s; more than the rounding of an MJD
_PHASE_COLUMNS = ("PHASE", "PULSE_PHASE")
_MOST_TURNS = 2.0  # a larger phase is in radians or degrees, or marks a missing one
_SAME_PHASE = 1e-3  # turns; covers a column of lower precision
_MOST_UNFILLED = 0.01  # share of phases at exactly 0; rounding to two decimals leaves no more
_UNSET_TARGET = ("OBJ", 0.0, 0.0)  # what converters write for a source that they do not know


@dataclass(frozen=True, eq=False)
class RunEvents:
    """The events inside the good time intervals, and what the header says of the run.

    Attributes
    ----------
    time, ra, dec, energy : ndarray
        MJD (UTC), degrees, degrees and GeV, in order of time.
    phase : ndarray or None
        Of a pulsar, where it was asked for.
    gti : ndarray
        [interval, start and stop] in MJD (UTC).
    live_fraction : float
        Live time over good time.
    pointing, target : (float, float)
        RA and Dec in degrees. The target is None if the run names no position for it.
    fingerprint : str
        Equal for two lists of the same events; empty if there are none.
    outside_gti : int
        How many events were dropped for their time.
    """

    time: Array
    ra: Array
    dec: Array
    energy: Array
    phase: Array | None
    gti: Array
    live_fraction: float
    pointing: Position
    target: Position | None
    target_name: str
    instrument: str
    number: str
    fingerprint: str
    outside_gti: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def only(self, rows: Array) -> "RunEvents":
        """Return the list of some of the events."""
        columns = {name: getattr(self, name) for name in ("time", "ra", "dec", "energy", "phase")}
        return replace(self, **{name: x[rows] for name, x in columns.items() if x is not None})


def read_event_list(
    table: FitsTable, gti: FitsTable | None, listed: Mapping[str, float], with_phase: bool
) -> RunEvents:
    """Read EVENTS and GTI. `listed` is the run's row of the index of observations, if any."""
    header = table.header
    _require_fixed_sky(header)
    pointing = stated_position(header, listed, "PNT")
    if pointing is None:
        raise UnfoldError("has no pointing. Write RA_PNT and DEC_PNT in the header of EVENTS.")
    target = stated_position(header, listed, "OBJ")
    time = table.converted("TIME", units.TIME, header.text("TIMEUNIT") or "s")
    fingerprint = hashlib.sha1(time.tobytes(), usedforsecurity=False).hexdigest()
    ra, dec = (table.converted(name, units.ANGLE, "deg") for name in ("RA", "DEC"))
    energy = table.converted("ENERGY", units.ENERGY, header.text("EUNIT") or "TeV")
    if not len(time) == len(ra) == len(dec) == len(energy) == header.count("NAXIS2"):
        raise UnfoldError("the columns of EVENTS must hold one number for each event.")
    valid = np.isfinite(time + ra + dec + energy)
    rows = np.flatnonzero(valid)
    rows = _distinct(rows[time[rows].argsort(kind="stable")], time, ra, dec, energy)
    time = time[rows]
    good, mjd, warnings = run_times.good_times(header, gti, time)
    if len(rows) < valid.sum():
        warnings.append("The list repeats events. Each was counted once: check how it was made.")
    start, stop = good[0, 0], good[-1, 1]
    # A few events may lie outside the rounded ends. If none lies further out, they are moved in.
    if len(time) and max(start - time[0], time[-1] - stop) <= run_times.ROUNDED_TIME:
        time = time.clip(start + _JUST_INSIDE, stop - _JUST_INSIDE)
    kept = times.contains(good, time)
    time, rows = time[kept], rows[kept]
    running = run_times.without_pauses(good, time)
    lengths = [float(np.diff(each).sum()) for each in (good, running)]
    live_time, doubts = run_times.live_time(header, *lengths)
    warnings += doubts
    if len(valid) == 0:
        warnings.append("The event list is empty. Its time counts, with no events: check the file.")
    elif not kept.any():
        raise UnfoldError(
            "none of its events lies within its good time intervals. Check the units and the "
            "reference time of TIME and of the GTI table."
        )
    if not valid.all():
        warnings.append("Events whose time, direction or energy is not a number were left out.")
    if listed.get("QUALITY", 0) > 0:
        warnings.append("The index marks the run as unfit for spectra. Consider leaving it out.")
    phase, notes, doubts = _phases(table, rows) if with_phase else (None, [], [])
    return RunEvents(
        np.interp(time, good.ravel(), mjd.ravel()),
        ra[rows],
        dec[rows],
        energy[rows],
        phase,
        np.interp(running, good.ravel(), mjd.ravel()),
        live_time / lengths[1],
        pointing,
        target,
        header.text("OBJECT"),
        header.text("TELESCOP") or header.text("INSTRUME"),
        header.text("OBS_ID"),
        fingerprint if len(time) else "",
        int((~kept).sum()),
        (*warnings, *doubts),
        tuple(notes),
    )


def _distinct(rows: Array, time: Array, *others: Array) -> Array:
    """Return rows that are in order of time, without those that equal another in all columns."""
    if np.diff(time[rows]).all():
        return rows
    columns = np.array([each[rows] for each in (*others, time)])
    order = np.lexsort(columns)
    return rows[order[np.append(True, np.diff(columns[:, order]).any(axis=0))]]


def _phases(table: FitsTable, rows: Array) -> tuple[Array, list[str], list[str]]:
    """Return the phases of the first column that holds any, with notes and warnings."""
    columns = {name: table.column(name)[rows] for name in _PHASE_COLUMNS if name in table.columns}
    if not columns:
        raise UnfoldError(
            "its events have no column PHASE. Compute the phases from the pulsar's ephemeris, with "
            "a timing program such as PINT, and add them to EVENTS."
        )
    unfit = {
        name: f"column {name} runs from {phase.min():g} to {phase.max():g}"
        for name, phase in columns.items()
        if not (abs(phase) <= _MOST_TURNS).all() or (len(phase) > 1 and np.ptp(phase) == 0)
    }
    if len(unfit) == len(columns):
        raise UnfoldError(
            f"its {', and its '.join(unfit.values())}. Each event needs its phase, as a share of "
            "the period. Check that the ephemeris covers the run."
        )
    fit = [name for name in columns if name not in unfit]
    if len(fit) > 1 and _is_partly_filled(columns[fit[0]], columns[fit[1]]):
        unfit[fit[0]] = f"column {fit[0]} is only partly filled"
        del fit[0]
    used, *others = fit
    notes = [f"The phases are those of {used}, since the {why}." for why in unfit.values()]
    warnings = [
        f"The columns {used} and {other} hold different phases, and {used} was used. If {other} is "
        f"from the ephemeris that you want, remove {used}."
        for other in others
        if (abs((columns[used] - columns[other] + 0.5) % 1 - 0.5) > _SAME_PHASE).any()
    ]
    return columns[used], notes, warnings


def _is_partly_filled(phase: Array, other: Array) -> bool:
    """Tell whether many more phases are exactly 0 than in an `other` column."""
    return bool(np.mean(phase == 0) > np.mean(other == 0) + _MOST_UNFILLED) if len(phase) else False


def _require_fixed_sky(header: Header) -> None:
    """Raise unless the telescope tracks, and the coordinates are those of J2000."""
    frame = header.word("RADESYS") or header.word("RADECSYS")
    is_2000 = header.word("EQUINOX").startswith("J2000") or header.number_in("EQUINOX") in (
        None,
        2000,
    )
    if frame != "ICRS" and not (frame in ("", "FK5") and is_2000):
        raise UnfoldError(
            f"its coordinates are {frame} of equinox {header.text('EQUINOX')}. Convert them to "
            "ICRS, or to FK5 of 2000."
        )
    if (mode := header.word("OBS_MODE")) in ("DRIFT", "SLEW", "SCAN", "RASTER"):
        raise UnfoldError(
            f"its OBS_MODE is {mode}, so the source moves across the camera. Leave the run out."
        )


def stated_zenith(header: Header, listed: Mapping[str, float]) -> float | None:
    """Return the zenith angle in degrees of the header, or else of the index. It is only shown."""
    for lookup in (header.number_in, listed.get):
        for keyword in ("ALT_PNT", "ZEN_PNT"):
            with suppress(UnfoldError):
                if (angle := lookup(keyword)) and 0 < angle <= 90:  # converters write 0 for none
                    return 90 - angle if keyword == "ALT_PNT" else angle
    return None


def stated_position(header: Header, listed: Mapping[str, float], ending: str) -> Position | None:
    """Return the pointing (PNT) or the target (OBJ) of the header, or else of the index."""
    for lookup in (header.number_in, listed.get):
        ra, dec = lookup(f"RA_{ending}"), lookup(f"DEC_{ending}")
        if ra is not None and dec is not None and math.isfinite(ra) and abs(dec) <= 90:
            return None if (ending, ra, dec) == _UNSET_TARGET else (ra % 360, dec)
    return None
