"""Bins of zenith and azimuth, and whether the MC covers those that the data have time in."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, check_edges, spans
from magic_unfold.core.errors import UnfoldError
from magic_unfold.readers.formulas.expression import Expression
from magic_unfold.readers.trees.reader import Quantity
from magic_unfold.readers.trees.tally import Extent
from magic_unfold.settings.section import Section

# Near MARS's steps of 0.01 in the cosine, but on whole degrees, where productions begin and end.
DEFAULT_EDGES = np.array([0, 5, 8, 11, *range(14, 30, 2), *range(30, 91)], float)
ZENITH_KEYS = ("zenith_edges", "zenith_range")
NO_TIME = "the data have no time in the zenith range. Check it, the times, and any cut on them."
_ROUNDING = 0.05  # degrees; rounding carries this much of a production past its end
_UNCOVERED_COSINE = 0.015  # of a bin without MC; the threshold moves by 3 to 5% over as much
_ONE_ANGLE = 1e-9  # degrees; a narrower range is a single angle
_RIGHT_ANGLE = 1.6  # in radians, rounded up
_RANGE_STEPS = 90_000  # at which a cut on zenith is tried: thousandths of a degree
TRIAL_BINS = 12  # in which one bin is put to the test; the geomagnetic effect is smooth over 30°
# Degrees. CORSIKA's phi runs the other way round, from a magnetic north that is 7 degrees off.
_PHI_OF_NORTH = 173.0


def zenith_bins(
    section: Section,
    cuts: Sequence[Expression],
    zenith: Quantity | None,
    more: Sequence[float] = (),
) -> tuple[Array, tuple[Expression, ...], bool]:
    """Return the edges, the cuts less those on zenith, and whether the user limited the range.

    A cut on zenith must take time and generated showers with it, so it becomes the range.
    """
    if "zenith_edges" in section:
        edges = units.convert(section["zenith_edges"], units.ANGLE, "zenith_edges")
        check_edges(edges, "zenith_edges", positive=False)
        refuse_radians(edges[-1], "zenith_edges")
        if edges[0] < 0 or edges[-1] > 90:
            raise UnfoldError("zenith_edges must lie from 0 to 90 degrees.")
    else:
        edges = np.union1d(DEFAULT_EDGES, more)
    low, high = section["zenith_range"]
    refuse_radians(high, "zenith_range")
    others = []
    for cut in cuts:
        names = {name for each in zenith.candidates for name in each.branches} if zenith else set()
        if zenith is None or not cut.branches or not names.issuperset(cut.branches):
            others.append(cut)
        elif not all(map(_is_its_branch, zenith.candidates)):
            raise UnfoldError(
                f"the cut {cut.text!r} is on what the formula for the zenith angle is made of, so "
                "the time must follow it. Give it in degrees, as zenith_range."
            )
        else:
            a, b = _as_range(cut, zenith.factor)
            low, high = max(low, a), min(high, b)
    low, high = max(low, edges[0]), min(high, edges[-1])
    if low >= high:
        raise UnfoldError("the zenith range, edges and cuts leave no zenith angle. Widen them.")
    limited = any(key in section for key in ZENITH_KEYS) or len(others) < len(cuts)
    return np.array([low, *edges[(edges > low) & (edges < high)], high]), tuple(others), limited


def _is_its_branch(formula: Expression) -> bool:
    """Tell whether a formula leaves an angle as it is, as a plain name or abs(Zd) does."""
    angles = np.linspace(0, 90, 91)
    return len(formula.branches) == 1 and np.array_equal(
        formula.values(lambda _: angles, len(angles)), angles
    )


def _as_range(cut: Expression, factor: float) -> tuple[float, float]:
    """Return the one range of zenith angles that a cut keeps, to a thousandth of a degree."""
    edges = np.linspace(0, 90, _RANGE_STEPS + 1)
    middles = (edges[1:] + edges[:-1]) / 2 / factor
    kept = np.flatnonzero(cut.passes(lambda _: middles, len(middles)))
    if len(kept) == 0 or kept[-1] - kept[0] >= len(kept):
        raise UnfoldError(
            f"the cut {cut.text!r} does not keep one range of zenith angles. Use zenith_range, and "
            "one [[observation]] for each range."
        )
    return round(edges[kept[0]], 3), round(edges[kept[-1] + 1], 3)


def refuse_radians(largest: float, what: str) -> None:
    """Raise for zenith angles that all lie below a right angle in radians."""
    if 0 < largest < _RIGHT_ANGLE:
        raise UnfoldError(
            f"{what} reaches only {largest:.2g} degrees, which looks like radians or a cosine. "
            "Give degrees, or state the unit."
        )


def refuse_odd_extent(extent: Extent, what: str) -> None:
    """Raise if the zenith angles of some events cannot be in the unit that they were read in."""
    if 90 < extent.low < np.inf:
        raise UnfoldError(
            f"{what} starts at {extent.low:.0f} degrees. Were degrees read as radians? Check the "
            "unit."
        )
    refuse_radians(extent.high, what)


def spread(edges: Array, low: float, high: float, law: Any = None) -> Array:
    """Return the share of a zenith range in each bin: even in angle, or in `law` of it."""
    if high - low < _ONE_ANGLE:
        return np.diff((edges > low).astype(float))
    points = np.array([low, high, *edges.clip(low, high)])
    values = points if law is None else law(np.radians(points))
    return np.diff(values[2:]) / (values[1] - values[0])


def check_coverage(
    edges: Array, time: Array, showers: Array, extents: Sequence[Extent]
) -> list[str]:
    """Raise for a zenith bin with time but no MC; warn of one that the MC covers only in part."""
    covered, missing = np.zeros(len(time), bool), np.zeros(len(time))
    ranges = sorted({(each.low, each.high) for each in extents if each.low <= each.high})
    for index, (start, stop) in enumerate(pairwise(edges)):
        reached = start
        for low, high in ranges:
            if (
                min(high, stop) - max(low, start) > _ROUNDING
                or start <= low <= high < stop + _ROUNDING
            ):
                covered[index] = True
                missing[index] += max(np.cos(np.radians(reached)) - np.cos(np.radians(low)), 0)
                reached = max(reached, min(high, stop))
        missing[index] += np.cos(np.radians(reached)) - np.cos(np.radians(stop))
    if (bare := (time > 0) & ~(covered & (showers > 0))).any():
        whole = sum((Extent(*each) for each in ranges), Extent())
        raise UnfoldError(
            f"the data have {time[bare].sum():.0f} s at zenith {spans(edges, bare, 'degrees')}, "
            f"where there is no MC (it lies between {whole.low:.3g} and {whole.high:.3g} degrees). "
            "Add MC for that range, or leave those data out with zenith_range."
        )
    if (partly := (time > 0) & (missing > _UNCOVERED_COSINE)).any():
        return [
            f"The MC covers only part of the zenith bins from {spans(edges, partly, 'degrees')}, "
            "and stands for all of them."
        ]
    return []


def azimuth_of_phi(phi: Array) -> Array:
    """Convert the MC's direction phi to azimuth, in degrees but for whole turns."""
    azimuth = _PHI_OF_NORTH - phi
    return azimuth if np.isfinite(azimuth.sum()) else np.where(np.isfinite(azimuth), azimuth, 0)


def azimuth_bin(azimuth: Array, bins: int) -> Array:
    """Return the bin of each azimuth in degrees, or else `bins` where it is not finite."""
    with np.errstate(invalid="ignore"):
        found = np.floor(azimuth * (bins / 360)).astype(int) % bins
    return np.where(np.isfinite(azimuth), found, bins)
