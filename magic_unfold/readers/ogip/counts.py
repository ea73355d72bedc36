"""The counts of one OGIP spectrum, in the channels of its response.

Whole counts are Poisson if their STAT_ERR is absent, √n or Gehrels's. Others need STAT_ERR.
Channels may count from 0 or 1, and a spectrum that lacks some is aligned by its TLMIN.
"""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.fits_tables import FitsTable

# These cover a rate in single precision times its exposure.
_WHOLE_RELATIVE, _WHOLE_ABSOLUTE = 1e-5, 1e-3
_SAME_VARIANCE = 1e-3  # relative


@dataclass(frozen=True)
class OgipCounts:
    """A spectrum, with one value for each of the response's channels.

    Attributes
    ----------
    counts, variance : ndarray
        In events, also where the file has a RATE.
    good : ndarray of bool
        Where QUALITY is 0. A channel that the spectrum lacks is not good.
    seconds, area_scale : ndarray
        EXPOSURE and AREASCAL.
    acceptance : ndarray
        EXPOSURE × BACKSCAL × AREASCAL.
    """

    counts: Array
    variance: Array
    is_poisson: bool
    good: Array
    seconds: Array
    area_scale: Array
    acceptance: Array


def read_counts(table: FitsTable, channels: Array, region_unit: str) -> OgipCounts:
    """Return a spectrum in the response's `channels`, with BACKSCAL in `region_unit`."""
    with blame(table.path):
        good = _good(table)
        seconds = np.nan_to_num(table.converted_per_row("EXPOSURE", units.TIME, "s"), posinf=0)
        if not (seconds[good] > 0).all() or not (seconds > 0).any():
            raise UnfoldError("EXPOSURE must be a positive number in every good channel. Mend it.")
        counts, variance, is_poisson = _events(table, good, seconds)
        area_scale = np.nan_to_num(
            table.converted_per_row("AREASCAL", units.NUMBER, "", 1), posinf=0
        )
        region = table.per_row("BACKSCAL", 1)
        if table.unit("BACKSCAL") != region_unit:
            region = region * table.factor("BACKSCAL", {region_unit: 1.0}, "")
        rows = _rows(table, channels)

    def ordered(values: Array) -> Array:
        return np.where(rows >= 0, values[rows], values.dtype.type(0))

    return OgipCounts(
        ordered(counts),
        ordered(variance),
        is_poisson,
        ordered(good),
        ordered(seconds),
        ordered(area_scale),
        ordered(seconds * np.nan_to_num(region, posinf=0) * area_scale),
    )


def _good(table: FitsTable) -> Array:
    """Mark the channels whose QUALITY is 0, or false. A null is not."""
    if "QUALITY" not in table.columns and isinstance(table.header.values.get("QUALITY"), bool):
        return np.full(table.rows, not table.header.values["QUALITY"])
    return np.asarray(table.per_row("QUALITY", 0) == 0)


def _events(table: FitsTable, good: Array, seconds: Array) -> tuple[Array, Array, bool]:
    """Return the events, their variance, and whether they are Poisson counts."""
    is_rate = "COUNTS" not in table.columns
    name, kind = ("RATE", units.RATE) if is_rate else ("COUNTS", units.COUNTS)
    scale = seconds if is_rate else 1.0
    unit = table.unit(name) or next(iter(kind))
    counts = table.converted_per_row(name, kind, unit) * scale
    error = table.converted_per_row("STAT_ERR", kind, unit, 0) * scale
    said_poisson, is_net = table.header.flag("POISSERR"), table.header.word("HDUCLAS2") == "NET"
    if said_poisson and not is_net and np.isnan(error).all():
        error = np.zeros(len(error))
    if not np.isfinite(counts[good] + error[good]).all():
        raise UnfoldError(f"{name} or STAT_ERR is null in a good channel. Flag it in QUALITY.")
    counts, variance = np.nan_to_num(counts, posinf=0), np.nan_to_num(error, posinf=0) ** 2
    used, stated = counts[good], variance[good]
    is_whole = np.allclose(used, used.round(), _WHOLE_RELATIVE, _WHOLE_ABSOLUTE)
    if is_whole and not is_net and (said_poisson or _are_errors_of_counts(used, stated)):
        counts = np.where(good | (counts > 0), counts.round(), 0)  # a bad channel may hold −1
        return counts, counts, True
    if not variance.any() and (used.any() or not is_net):
        raise UnfoldError(
            f"its {name} are net or scaled counts, so they are not Poisson, and it has no errors. "
            "Add STAT_ERR, or give the total counts as they were counted."
        )
    return counts, variance, False


def _are_errors_of_counts(counts: Array, variance: Array) -> bool:
    """Tell whether errors are absent, or one of the usual stand-ins for Poisson's.

    For n counts those are √n, √max(n, 1), and Gehrels's 1 + √(n + 0.75).
    """
    n = counts.clip(0)
    gehrels = (1 + np.sqrt(n + 0.75)) ** 2
    usual = (0 * n, n, n.clip(1), gehrels)
    return any(np.allclose(variance, each, rtol=_SAME_VARIANCE) for each in usual)


def _rows(table: FitsTable, wanted: Array) -> Array:
    """Return the spectrum's row for each of the response's channels; -1 where it has none."""
    count = table.rows
    has_column = "CHANNEL" in table.columns
    channels = table.per_row("CHANNEL") if has_column else np.arange(count)
    if count == len(wanted):  # one file may count from 0 and the other from 1
        channels = channels - channels.min() + wanted.min()
    elif has_column:
        channels = channels + _shift(table, wanted)
    is_same_detector = table.header.number_in("DETCHANS") in (None, len(wanted))
    is_numbered = has_column or count == len(wanted)
    has_each_once = np.isin(channels, wanted).all() and len(set(channels)) == count
    if not (is_same_detector and is_numbered and has_each_once):
        raise UnfoldError(
            f"its {count} channels do not match the response's {len(wanted)}. Do they belong "
            "together? Check CHANNEL, its TLMIN, and DETCHANS."
        )
    row_of = {channel: row for row, channel in enumerate(channels.tolist())}
    return np.array([row_of.get(channel, -1) for channel in wanted.tolist()])


def _shift(table: FitsTable, wanted: Array) -> float:
    """Return what to add to the channels of a spectrum that lacks some, to number them alike."""
    first, last = table.bound("CHANNEL", "TLMIN"), table.bound("CHANNEL", "TLMAX")
    if first is None or first == wanted.min():
        return 0.0
    if last is not None and last - first + 1 != len(wanted):
        if first > 1:  # the bounds are those of the rows, and not of the detector
            return 0.0
        raise UnfoldError(
            f"its channels count from {first:g} to {last:g}, and the response's from "
            f"{wanted.min():g} to {wanted.max():g}. Set TLMIN and TLMAX to the detector's."
        )
    return float(wanted.min() - first) if last is not None or first <= 1 else 0.0
