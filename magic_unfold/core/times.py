"""Times as MJD in UTC, and sets of intervals in time or in a pulsar's phase.

A set of intervals is an array [n, 2] of starts and stops, in order and without overlaps. Nothing
here reaches for the network: leap seconds come from the table built into ERFA.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_array
from magic_unfold.core.errors import UnfoldError, briefly

SECONDS_PER_DAY = 86400.0
SAME_TIME = 0.01  # s; covers the rounding of an MJD written with eight decimals
SAME_PHASE = 1e-9  # of a period; 1.05 − 1 is not quite 0.05
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_JD_OF_MJD_ZERO = 2400000.5
# 1968 to 2132. A year, a Julian date or a Unix time given for an MJD falls outside.
_PLAUSIBLE_MJD = (40000.0, 100000.0)
# TDB is within 2 ms of TT. TCG and TCB were level with TT in 1977, and gain on it at these rates.
_SECONDS_AHEAD_OF_TAI = {"TAI": 0.0, "GPS": -19.0} | dict.fromkeys(
    ("TT", "TDB", "TCG", "TCB"), 32.184
)
_GAIN_ON_TT, _LEVEL_WITH_TT = {"TCG": 6.969290134e-10, "TCB": 1.550519768e-8}, 43144.0003725
_OLD_SCALE_NAMES = {"TDT": "TT", "ET": "TT", "IAT": "TAI", "GMT": "UTC", "UT": "UT1"}

_MJD = re.compile(r"(?:MJD\s*[=:]?\s*)?([^_]*?)(?:\s*MJD)?", re.I)  # float would drop any _
_UTC = re.compile(r"\s*\(?(UTC?|GMT)\)?$", re.I)
_DAY_AND_CLOCK = re.compile(r"(.*?)(?:(?:,?\s+|[T_])(\d\d?)(:\d\d.*))?", re.I)
# The year comes first or the month is a word: 07/08/2006 is July to some, and August to others.
_DAYS = ("%Y %m %d", "%Y %b %d", "%Y %B %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_LONGEST_TIME = 100  # characters


def as_mjd(value: Any, what: str) -> float:
    """Convert an MJD, a date and time as text, a datetime or an astropy Time to MJD in UTC.

    A time that names no zone is UTC, and a date alone is its midnight.
    """
    given = value
    if hasattr(value, "jd1") and hasattr(value, "scale"):
        value = float(from_astropy(value)) if value.isscalar else None
    elif isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    elif isinstance(value, str):
        value = _from_text(value.strip())
    if isinstance(value, date):
        moment = value if isinstance(value, datetime) else datetime(*value.timetuple()[:3])
        value = (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)
    if not isinstance(value, int | float | np.integer | np.floating):
        raise UnfoldError(
            f"{what} is {briefly(given)}. Write an MJD such as 53343.9, or a date in UTC with "
            "the year first, such as '2004-12-04 21:30'."
        )
    if not _PLAUSIBLE_MJD[0] <= value <= _PLAUSIBLE_MJD[1]:
        raise UnfoldError(
            f"{what} is {briefly(given)}, which is no time of an observation. A plain number "
            "is an MJD, such as 53343.9; write a date as '2004-12-04'."
        )
    return float(value)


def _from_text(text: str) -> float | datetime | None:
    """Read an MJD, an ISO time, or a day as people type it with a time of day after it."""
    text = _UTC.sub("", text) if len(text) < _LONGEST_TIME else ""
    if number := _MJD.fullmatch(text):
        with suppress(ValueError):
            return float(number[1])
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if parts := _DAY_AND_CLOCK.fullmatch(text):
        clock = f"{parts[2]:0>2}{parts[3]}" if parts[2] else "00:00"
        for layout in _DAYS:
            with suppress(ValueError):
                day = datetime.strptime(re.sub(r"[-/_.,]", " ", parts[1]), layout)
                return datetime.fromisoformat(f"{day.date()}T{clock}")
    return None


def from_astropy(time: Any) -> Array:
    """Return an astropy Time as MJD in UTC. Its own conversion may download the leap seconds."""
    mjd = np.asarray(time.mjd, float)
    return mjd if time.scale == "utc" else mission_to_mjd(mjd * SECONDS_PER_DAY, 0.0, time.scale)


def as_intervals(value: Any, what: str) -> Array:
    """Convert one pair (start, stop), or several, to a set of intervals. None is an open end."""
    if _is_single(value) or len(value) == 0:
        raise UnfoldError(f"{what} must be a start and a stop, or a list of such pairs.")
    bounds = []
    for pair in [value] if _is_single(value[0]) else value:
        if _is_single(pair) or len(pair) != 2:
            raise UnfoldError(f"{what} must be a start and a stop, or a list of such pairs.")
        start, stop = _end(pair[0], -math.inf, what), _end(pair[1], math.inf, what)
        if start >= stop:
            raise UnfoldError(
                f"{what} must start before it stops, not run from {pair[0]} to {pair[1]}. A date "
                "alone means 00:00 UTC."
            )
        bounds.append((start, stop))
    return union(np.array(bounds))


def as_phases(value: Any, what: str) -> Array:
    """Convert a range (start, stop) of a pulsar's phase, or several, to intervals from 0 to 1.

    A range may wrap: (0.95, 0.05), (0.95, 1.05) and (−0.05, 0.05) are the same.
    """
    pairs = np.atleast_2d(as_array(value, what))
    if pairs.shape[1:] != (2,) or len(pairs) == 0:
        raise UnfoldError(f"{what} must be a start and a stop such as [0.95, 0.05], or several.")
    start, stop = pairs.T
    length = stop - start + (stop < start)
    if ((start < -1) | (stop > 2) | (length < SAME_PHASE) | (length > 1 + SAME_PHASE)).any():
        raise UnfoldError(
            f"{what} is {briefly(value)}. Give a part of the period, which runs from 0 to 1, "
            "such as [0.95, 0.05]."
        )
    turn = np.column_stack([start % 1, start % 1 + length])
    return union(turn.round(12).clip(0, 1), (turn - 1).round(12).clip(0, 1))


def _is_single(value: Any) -> bool:
    return not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0


def _end(value: Any, open_end: float, what: str) -> float:
    is_open = value is None or (isinstance(value, float) and value == open_end)
    return open_end if is_open else as_mjd(value, what)


def union(*sets: Array) -> Array:
    """Return the times in any of the intervals, which may overlap and be in any order."""
    bounds = np.concatenate([np.empty((0, 2)), *sets])
    bounds = bounds[bounds[:, 1] > bounds[:, 0]]
    if len(bounds) < 2:
        return bounds
    starts, stops = bounds[bounds[:, 0].argsort()].T
    reached = np.maximum.accumulate(stops)  # the latest stop so far
    gap = starts[1:] > reached[:-1]
    opens, closes = np.append(True, gap), np.append(gap, True)
    return np.column_stack([starts[opens], reached[closes]])


def intersection(first: Array, second: Array) -> Array:
    """Return the times in both sets."""
    cuts = np.unique(np.concatenate([first, second]))
    pieces = np.column_stack([cuts[:-1], cuts[1:]])
    is_in_both = contains(first, cuts[:-1]) & contains(second, cuts[:-1])
    return union(pieces[is_in_both])


def difference(first: Array, second: Array) -> Array:
    """Return the times in the first set that are not in the second."""
    gaps = np.concatenate([[-math.inf], second.ravel(), [math.inf]]).reshape(-1, 2)
    return intersection(first, union(gaps))


def contains(intervals: Array, times: Any) -> Array:
    """Mark the times inside a set. An interval holds its start, but not its stop."""
    ends_passed = np.searchsorted(intervals.ravel(), times, side="right")
    return np.asarray(ends_passed % 2 == 1)  # after a start, and before its stop


def duration(intervals: Array) -> float:
    """Return the length of a set of intervals in MJD, in seconds."""
    return float((intervals[:, 1] - intervals[:, 0]).sum() * SECONDS_PER_DAY)


def mission_to_mjd(seconds: Any, reference: float, scale: str) -> Array:
    """Convert an instrument's clock to MJD in UTC.

    Parameters
    ----------
    seconds : array_like
        Seconds elapsed since the reference, leap seconds included, as FITS counts them.
    reference : float
        The MJD at which the clock started, in `scale`: MJDREFI + MJDREFF.
    scale : str
        TIMESYS: any scale of the FITS standard but LOCAL, in either case. UT1 is taken for UTC,
        which leap seconds keep within 0.9 s of it. Its own days all have 86400 s.

    Returns
    -------
    ndarray
    """
    name, days = time_scale(scale), np.asarray(seconds, float) / SECONDS_PER_DAY
    if name == "UT1":
        return np.asarray(reference + days)
    tai = _reference_in_tai(reference, name) + days * (1 - _GAIN_ON_TT.get(name, 0.0))
    rough_utc = tai - _leap_days(tai)  # the leap seconds are listed by UTC, not by TAI
    return np.asarray(tai - _leap_days(rough_utc))


def mjd_to_mission(mjd: Any, reference: float, scale: str) -> Array:
    """Convert MJD in UTC to an instrument's clock in seconds. Open ends stay infinite."""
    name, mjd = time_scale(scale), np.asarray(mjd, float)
    if name == "UT1":
        return np.asarray((mjd - reference) * SECONDS_PER_DAY)
    days = mjd - _reference_in_tai(reference, name) + _leap_days(mjd)
    return np.asarray(days / (1 - _GAIN_ON_TT.get(name, 0.0)) * SECONDS_PER_DAY)


def time_scale(written: str) -> str:
    """Return today's name of a time scale, without the realisation that TT(TAI) adds."""
    name = written.partition("(")[0].strip().upper()
    return _OLD_SCALE_NAMES.get(name, name)


def _reference_in_tai(reference: float, scale: str) -> float:
    """Convert an MJD in a `time_scale` to TAI."""
    if scale == "UTC":
        return reference + float(_leap_days(np.asarray(reference)))
    if scale not in _SECONDS_AHEAD_OF_TAI:
        raise UnfoldError(
            f"the time scale {scale!r} cannot be converted to UTC. Give times in a scale such "
            "as TT or UTC."
        )
    gained = _GAIN_ON_TT.get(scale, 0.0) * (reference - _LEVEL_WITH_TT)
    return reference - gained - _SECONDS_AHEAD_OF_TAI[scale] / SECONDS_PER_DAY


def _leap_days(utc: Array) -> Array:
    """Return TAI − UTC in days."""
    import erfa

    within = np.clip(np.nan_to_num(utc), 0.0, _PLAUSIBLE_MJD[1])
    # The bare ufunc returns a status, where the wrapper warns of years beyond its table.
    seconds, _ = erfa.ufunc.dat(*erfa.jd2cal(_JD_OF_MJD_ZERO, within))
    return np.asarray(seconds / SECONDS_PER_DAY)
