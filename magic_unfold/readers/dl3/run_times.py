"""When a run took data, and for how long: the header, the GTIs and the events set side by side."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.fits_tables import FitsTable, Header
from magic_unfold.observation.time_bins import elapsed
from magic_unfold.readers.fits_times import Epoch, read_epoch, stated_date, time_zero

ROUNDED_TIME = 1.0  # s; H.E.S.S. rounds a run's start and stop to the second
_SAME_DURATION = 0.01  # relative; times that differ by less agree, since the flux hardly moves
_SAME_DATE = 10.0  # s; no light curve has bins so short that less would matter
_LONGEST_WAIT = 3600.0  # s from DATE-OBS to the first good time
_LOWEST_LIVE_FRACTION = 0.8  # cameras in use are dead for less than a fifth of the time
# A gap is a pause if this many events are missing in it, at the lower of the rates of so many
# events before and after. Chance does that to (1 + 30/50)^−50 = 6e-11 of all gaps.
_MISSING_EVENTS, _NEIGHBOURS = 30, 50


def good_times(
    header: Header, gti: FitsTable | None, time: Array
) -> tuple[Array, Array, list[str]]:
    """Return the good time intervals in the seconds of `time` and in MJD (UTC), and warnings."""
    epoch = _epoch(header, *([gti.header] if gti else []))
    good = _intervals(header, gti, epoch, time)
    first, last = _dates(header)
    if epoch is None:
        if first is None:
            raise UnfoldError(
                "does not say what its times mean. Write MJDREFI, MJDREFF and TIMESYS in the "
                "header of EVENTS."
            )
        start = _seconds(header, "TSTART")
        since = good - (good[0, 0] if start is None else start)
        doubt = (
            "MJDREFI or TIMESYS is missing, so the times count from DATE-OBS, taken as UTC. They "
            "may be a minute off: complete the header if that matters."
        )
        return good, first + since / times.SECONDS_PER_DAY, [doubt]
    mjd = epoch.mjd(good)
    if first is None:
        return good, mjd, []
    # Some producers write dates in UTC and some in TIMESYS, where the days are simply counted on.
    other = replace(epoch, skips_leap_seconds=not epoch.skips_leap_seconds).mjd(good)
    misses = [_miss(each, first, last) for each in (mjd, other)]
    if epoch.scale == "UTC" and misses[1] < ROUNDED_TIME < misses[0]:
        return good, other, []
    if misses[0] < _SAME_DATE or (epoch.scale != "UTC" and misses[1] < _SAME_DATE):
        return good, mjd, []
    doubt = (
        f"By MJDREF and TIMESYS the good times lie {misses[0]:.2g} s outside DATE-OBS to DATE-END. "
        "The dates were not used. For a light curve or a time_range, check which is right."
    )
    return good, mjd, [doubt]


def _miss(mjd: Array, first: float, last: float | None) -> float:
    """Return by how many seconds intervals reach beyond the dates of the header."""
    start, stop = mjd[0, 0], mjd[-1, 1]
    late = start - first - _LONGEST_WAIT / times.SECONDS_PER_DAY if last is None else stop - last
    return float(max(first - start, late, 0) * times.SECONDS_PER_DAY)


def _dates(header: Header) -> tuple[float | None, float | None]:
    """Return the dates as MJD. They only confirm the clock, so unclear ones are passed over."""
    first = last = None
    with suppress(UnfoldError):
        first = stated_date(header, "BEG") or stated_date(header, "OBS")
        last = stated_date(header, "END")
    return first, last


def _second(header: Header) -> float:
    with blame("TIMEUNIT"):
        return units.factor(header.text("TIMEUNIT") or "s", units.TIME)


def _seconds(header: Header, keyword: str) -> float | None:
    return None if (value := header.number_in(keyword)) is None else value * _second(header)


def _epoch(header: Header, *others: Header) -> Epoch | None:
    return read_epoch([header, *others], time_zero(header) * _second(header))


def _intervals(header: Header, gti: FitsTable | None, epoch: Epoch | None, time: Array) -> Array:
    """Return the GTI table, or else TSTART to TSTOP, or else the span of the events."""
    if gti is not None:
        unit = gti.header.text("TIMEUNIT") or header.text("TIMEUNIT") or "s"
        bounds = np.array([gti.converted(end, units.TIME, unit) for end in ("START", "STOP")]).T
        if epoch and (own := _epoch(gti.header, header)) and own != epoch:
            bounds = epoch.seconds(own.mjd(bounds))
    else:
        start, stop = _seconds(header, "TSTART"), _seconds(header, "TSTOP")
        if None in (start, stop) and len(time) == 0:
            raise UnfoldError("has no GTI table, nor TSTART and TSTOP. Produce the file again.")
        start = time[0] if start is None else start
        if stop is None:
            stop = max(time[-1], start + (header.quantity("ONTIME", units.TIME, "s") or 0))
        bounds = np.array([[start, stop]])
    if not np.isfinite(bounds).all() or len(good := times.union(bounds)) == 0:
        raise UnfoldError("has no good time interval. Leave the run out.")
    return good


def without_pauses(good: Array, time: Array) -> Array:
    """Return the good time intervals less the times in which the events cease.

    `time` holds the events inside them, in order. Pauses that hardly matter are left in.
    """
    before = elapsed(good)
    marks = np.concatenate([good[:1, 0], time, good[-1:, 1]])
    # In good time alone, where the gaps between the intervals are closed.
    running = marks - marks[0] if len(good) == 1 else np.interp(marks, good.ravel(), before)
    gaps = np.diff(running)
    if gaps.max() * len(time) < _MISSING_EVENTS * before[-1]:
        return good
    distinct = np.append(True, gaps > 0)  # or else rounded times would have an endless rate
    marks, running = marks[distinct], running[distinct]
    gaps, at = np.diff(running), np.arange(len(running) - 1)
    # The time that the neighbours take, on the side of each gap where they are slower.
    spacing = np.maximum(
        running[at] - running[(at - _NEIGHBOURS).clip(0)],
        running[(at + 1 + _NEIGHBOURS).clip(max=len(at))] - running[at + 1],
    )
    paused = gaps * _NEIGHBOURS > _MISSING_EVENTS * spacing
    if len(at) <= 2 * _NEIGHBOURS or gaps[paused].sum() < _SAME_DURATION * before[-1]:
        return good
    # An event at the edge of a pause keeps the time that it stands for.
    margin = spacing[paused] / _NEIGHBOURS / 2
    starts = marks[:-1][paused] + margin * (at[paused] > 0)
    stops = marks[1:][paused] - margin * (at[paused] < at[-1])
    return times.difference(good, np.column_stack([starts, stops]))


def live_time(header: Header, good: float, running: float) -> tuple[float, list[str]]:
    """Return the live time in seconds, and a warning for each doubt that moves the flux.

    `good` is the length of the GTIs in seconds, and `running` that without the pauses. The result
    is LIVETIME × running / span, where the span is the time that LIVETIME refers to. It is LIVETIME
    itself if the span is no longer than `running`.
    """
    # These are in seconds whatever TIMEUNIT says. Converters write 0 for what they do not know.
    live, on = (header.quantity(key, units.TIME, "s") for key in ("LIVETIME", "ONTIME"))
    fraction = header.number_in("DEADC")
    fraction = fraction if fraction and 0 < fraction <= 1 else None
    is_confirmed = bool(live and fraction and fraction < 1)
    if not live:
        if fraction is None:
            raise UnfoldError("has no live time. Write LIVETIME in the header of EVENTS.")
        live = fraction * (on := on or good)
    # The time to which LIVETIME refers. A DEADC of 1 may only stand for an unknown one.
    by_deadc = live / fraction if fraction and (fraction < 1 or not on) else None
    stated = [each for each in (on, by_deadc) if each] or [good]
    span = next((x for x in (running, good) if any(_agree(x, y) for y in stated)), stated[0])
    if not 0 < live <= span * (1 + _SAME_DURATION):
        raise UnfoldError(
            f"its live time is {live:.6g} s, in a run of {span:.6g} s. Correct LIVETIME, ONTIME "
            "or the GTI table."
        )
    warnings = []
    if by_deadc and not _agree(by_deadc, span):
        warnings.append(
            f"LIVETIME is {live / span:.0%} of the run's time, but DEADC says {fraction:.0%}. "
            "LIVETIME was used, and the flux is off by their ratio if it is wrong. Check both."
        )
    if live < _LOWEST_LIVE_FRACTION * min(span, running) and not is_confirmed:
        warnings.append(
            f"The header says that only {live / span:.0%} of the time is live. If not, the flux is "
            "too high: LIVETIME must be in seconds, and DEADC the share that is not dead."
        )
    if _agree(span, running):
        return live, warnings
    if span < running:
        doubt = (
            "ONTIME is shorter than the good time intervals, but the events show no pause. If "
            "ONTIME is wrong, the flux may be too high. If the GTI table is, parts of a run get "
            "too much time. Check both."
        )
        return live, [*warnings, doubt] if on or fraction != 1 else warnings
    pause = f"No events came for {good - running:.0f} s of the {good:.0f} s of good time."
    if not _agree(span, good):
        doubt = (
            "The good time intervals are shorter than ONTIME, so LIVETIME was cut to their share "
            "of it. If LIVETIME already allows for the gaps, correct ONTIME."
        )
    elif live <= min(running, _LOWEST_LIVE_FRACTION * good):
        doubt = f"{pause} LIVETIME is so short that it was taken to allow for that. Check it."
        return live, [*warnings, doubt]
    else:
        doubt = (
            f"{pause} That was taken for a pause, and LIVETIME was cut in proportion. If it "
            "already allows for the pause, correct ONTIME and the GTI table."
        )
    return live * running / span, [*warnings, doubt]


def _agree(first: float, second: float) -> bool:
    return abs(first - second) <= _SAME_DURATION * max(first, second)
