"""What the times in a FITS file mean, and the good time intervals of a binned spectrum."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_tables import FitsTable, Header

_CLOCK_KEYWORDS = ("MJDREFI", "MJDREFF", "MJDREF", "TIMESYS", "TIMEUNIT")
_GTI_NAME = re.compile(r"(STD)?GTI\d*")
_DEFAULT_SCALE = "UTC"  # of the FITS standard
_UNIX_EPOCH = 40587.0  # MJD of 1970-01-01


@dataclass(frozen=True)
class Epoch:
    """From when a table counts its seconds.

    Attributes
    ----------
    reference : float
        MJD in the time `scale`.
    zero : float
        Seconds that are added to each time.
    skips_leap_seconds : bool
        Whether every day has 86400 s, as in Unix time. The FITS standard counts all seconds.
    """

    reference: float
    scale: str
    zero: float
    skips_leap_seconds: bool

    def mjd(self, seconds: Array) -> Array:
        """Convert times in seconds to MJD (UTC)."""
        if self.skips_leap_seconds:
            return self.reference + (seconds + self.zero) / times.SECONDS_PER_DAY
        return times.mission_to_mjd(seconds + self.zero, self.reference, self.scale)

    def seconds(self, mjd: Array) -> Array:
        """Convert MJD (UTC) to times in seconds."""
        if self.skips_leap_seconds:
            return (mjd - self.reference) * times.SECONDS_PER_DAY - self.zero
        return times.mjd_to_mission(mjd, self.reference, self.scale) - self.zero


def read_epoch(headers: Sequence[Header], zero: float, scale: str = "") -> Epoch | None:
    """Take MJDREF and TIMESYS each from the first header that has it. `scale` is the default.

    Seconds since 1970 in UTC are Unix time, which FACT and the CTAO pipelines write.
    """
    references = (_in_two_parts(each, "MJDREF", "MJDREF") for each in headers)
    reference = next((each for each in references if each is not None), None)
    scale = next(filter(None, (each.text("TIMESYS").upper() for each in headers)), scale)
    if reference is None or not scale:
        return None
    scale = times.time_scale(scale)
    return Epoch(reference, scale, zero, (reference, scale) == (_UNIX_EPOCH, "UTC"))


def time_zero(header: Header) -> float:
    """Return what is added to a table's times: OGIP's TIMEZERO, or the standard's TIMEOFFS."""
    zero, offset = _in_two_parts(header, "TIMEZERO", "TIMEZER"), header.number_in("TIMEOFFS")
    if zero and offset and zero != offset:
        raise UnfoldError("TIMEZERO and TIMEOFFS mean the same, but differ. Keep one of them.")
    return zero or offset or 0.0


def _in_two_parts(header: Header, keyword: str, stem: str) -> float | None:
    if (whole := header.number_in(f"{stem}I")) is None:
        return header.number_in(keyword)
    return whole + (header.number_in(f"{stem}F") or 0.0)


def stated_date(header: Header, which: str) -> float | None:
    """Return the date OBS, BEG or END as an MJD in the header's own time scale, if it is there."""
    if (mjd := header.number_in(f"MJD-{which}")) is not None:
        return mjd
    day, hour = header.text(f"DATE-{which}"), header.text(f"TIME-{which}")
    if not day:
        return None
    if ":" not in day and not hour:
        raise UnfoldError(f"DATE-{which} has no time of day. Add TIME-{which}.")
    return times.as_mjd(day if ":" in day else f"{day}T{hour}", f"DATE-{which}")


def good_times(
    spectrum: FitsTable, extensions: Sequence[FitsTable]
) -> tuple[Array | None, tuple[str, ...]]:
    """Return the intervals in MJD (UTC), or None, and a note if the file's times are unclear.

    A spectrum needs no times, so unclear ones are no reason to refuse it.
    """
    try:
        intervals = _intervals(spectrum, extensions)
        if intervals is None or len(intervals) == 0:
            return None, ()
        for end in (intervals.min(), intervals.max()):
            times.as_mjd(end, "its time")
    except UnfoldError as error:
        cause = str(error).removeprefix(f"{spectrum.path}: ")
        return None, (f"The times of {spectrum.path.name} are not used: {cause}",)
    return intervals, ()


def _intervals(spectrum: FitsTable, extensions: Sequence[FitsTable]) -> Array | None:
    tables = [each for each in extensions if _GTI_NAME.fullmatch(each.name)]
    tables = [_with_clock(each, spectrum) for each in tables if "START" in each.columns]
    good = times.union(*(_on_clock(each, "START", "STOP") for each in tables)) if tables else None
    if {"TSTART", "TSTOP"} <= spectrum.header.values.keys():
        span = _on_clock(_with_clock(spectrum, *tables), "TSTART", "TSTOP")
        return span if good is None else times.intersection(good, span)
    return _dates(spectrum.header) if good is None else good


def _with_clock(table: FitsTable, *others: FitsTable) -> FitsTable:
    """Return a table with the keywords of the clock, from another if it has none."""
    for each in (table, *others):
        if {"MJDREF", "MJDREFI"} & each.header.values.keys():
            stated = each.header.values
            lacking = (key for key in _CLOCK_KEYWORDS if key not in table.header)
            return table.with_keywords({key: stated[key] for key in lacking if key in stated})
    raise UnfoldError("they have no reference. Add MJDREFI, MJDREFF and TIMESYS.")


def _on_clock(table: FitsTable, start: str, stop: str) -> Array:
    unit = table.header.text("TIMEUNIT") or "s"
    bounds = [table.converted_per_row(name, units.TIME, unit) for name in (start, stop)]
    zero = time_zero(table.header) * table.factor("TIMEZERO", units.TIME, unit)
    seconds = np.column_stack(bounds)
    if not (seconds[:, 1] >= seconds[:, 0]).all():
        raise UnfoldError(f"{start} is null, or later than {stop}. Mend them.")
    epoch = read_epoch([table.header], zero, _DEFAULT_SCALE)
    assert epoch is not None
    return times.union(epoch.mjd(seconds))


def _dates(header: Header) -> Array | None:
    ends = [stated_date(header, "BEG") or stated_date(header, "OBS"), stated_date(header, "END")]
    scale = header.word("TIMESYS") or _DEFAULT_SCALE
    in_utc = [times.mission_to_mjd(0.0, end, scale) for end in ends if end is not None]
    return times.union(np.array([in_utc])) if len(in_utc) == len(ends) else None
