"""Scaling separate OFF runs to the data."""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide, nearest, spans
from magic_unfold.core.errors import UnfoldError
from magic_unfold.readers.events.data import Sample, Stretch

_SAME_ZENITH = 2.5  # degrees between quantiles, within which ON and OFF runs are alike
_QUANTILES = np.linspace(0.05, 0.95, 10)
_BAND = 5.0  # degrees


def normalise_off_runs(on: Sample, off: Sample, edges: Array) -> tuple[Array, Array, list[str]]:
    """Return the OFF counts and alpha for separate OFF runs, and warnings.

    Alpha is the ratio of the times. If the zenith distributions differ, it is taken in bands, and
    the weighted OFF events become the equivalent number of plain ones.
    """
    _require_time(off)
    ratio = on.time.sum() / off.time.sum()
    ours, theirs = (
        np.interp(_QUANTILES, np.append(0, t.cumsum()) / t.sum(), edges)
        for t in (on.time, off.time)
    )
    if np.abs(ours - theirs).max() <= _SAME_ZENITH:
        return off.on[0].sum(axis=1), np.full(len(off.on[0]), ratio), []
    band = _bands(edges)
    on_time, off_time = (np.bincount(band, each.time)[band] for each in (on, off))
    if (bare := (on.time > 0) & (off_time == 0)).any():
        raise UnfoldError(
            f"the data have time at zenith {spans(edges, bare, 'degrees')}, where the OFF runs "
            "have none. Add OFF runs, or leave those data out with zenith_range."
        )
    weight = divide(on_time, off_time)
    background, variance = off.on[0] @ weight, off.on[0] @ weight**2
    warning = (
        f"The OFF runs differ from the data in zenith, and were weighted in bands of {_BAND:g} "
        "degrees. OFF counts are equivalent numbers."
    )
    return divide(background**2, variance), divide(variance, background, ratio), [warning]


@dataclass(frozen=True, eq=False)
class OffRunShares:
    """Shares the OFF runs' counts out among stretches of the data, so that none is used twice.

    A stretch takes Σ_z r_z t_z / Σ_z r_z T_z of each measured bin. r is the OFF runs' `rate`
    [estimated, zenith], t the stretch's time in each zenith bin, and T the `time` of all the data.
    """

    rate: Array
    time: Array

    @classmethod
    def of(cls, on: Sample, off: Sample, edges: Array) -> "OffRunShares":
        """Take each zenith bin's rate from the nearest band in which the OFF runs have time."""
        _require_time(off)
        band = _bands(edges)
        filled = np.unique(band[off.time > 0])
        in_band = (band[:, None] == filled[nearest(filled, band)]).astype(float)
        return cls(off.on[0] @ in_band / (off.time @ in_band), on.time)

    def __call__(self, stretch: Stretch) -> Array:
        """Return a stretch's share in each measured bin."""
        own = stretch.time.sum(axis=0)
        return divide(self.rate @ own, self.rate @ self.time, own.sum() / self.time.sum())


def _bands(edges: Array) -> Array:
    return (edges[:-1] // _BAND).astype(int)


def _require_time(off: Sample) -> None:
    if not off.time.any():
        raise UnfoldError("the OFF runs have no time in the zenith range. Check it.")
