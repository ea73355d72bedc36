"""The axes and arrays of a response table, and interpolation along them."""

import math
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import permutations

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_tables import FitsTable

# Degrees that a source may lie beyond a response's offsets. A response for one offset has an axis
# as narrow as 0.39 to 0.41, which real pointings miss; the area changes by about 1% over this.
OFFSET_TOLERANCE = 0.05
# Of an array's sum. Smoothing leaves negative entries of up to 0.1% in H.E.S.S. responses.
_MOST_NEGATIVE = 0.02
LITTLE_LOST = 0.02  # of a distribution; a flux that is off by less needs no word
_AXIS_UNITS = {
    "ENERG": (units.ENERGY, "TeV"),
    "THETA": (units.ANGLE, "deg"),
    "RAD": (units.ANGLE, "deg"),
}


class OutsideResponseError(UnfoldError):
    """The source lies at an offset for which the run has no response."""


@dataclass(frozen=True, eq=False)
class GridAxis:
    """Rising bins, or nodes where low equals high, in GeV or degrees."""

    name: str
    low: Array
    high: Array
    order: Array  # of the entries in the file

    @cached_property
    def centres(self) -> Array:
        """The middle of each bin; for energy in the logarithm."""
        return np.sqrt(self.low * self.high) if self.name == "ENERG" else (self.low + self.high) / 2

    @cached_property
    def edges(self) -> Array:
        """The bins' edges. Those of nodes lie half-way between them, and on the outer two."""
        before, after = self.high[:-1], self.low[1:]
        inner = np.sqrt(before * after) if self.name == "ENERG" else (before + after) / 2
        return np.concatenate([self.low[:1], inner, self.high[-1:]])

    def span(self, filled: Array) -> tuple[float, float]:
        """Return the range from the first to the last of the bins marked."""
        where = np.flatnonzero(filled)
        return float(self.edges[where[0]]), float(self.edges[where[-1] + 1])


def read_axis(table: FitsTable, name: str) -> GridAxis:
    """Read the axis ENERG, THETA, MIGRA or RAD."""
    stem = "ETRUE" if name == "ENERG" and "ETRUE_LO" in table.columns else name
    low, high = (
        table.converted(column, *_AXIS_UNITS[name]) if name in _AXIS_UNITS else table.column(column)
        for column in (f"{stem}_LO", f"{stem}_HI")
    )
    if (axis := _sorted_axis(name, low.tobytes(), high.tobytes())) is None:
        raise UnfoldError(
            f"{stem}_LO and {stem}_HI of {table.name} are not the bounds of distinct bins. "
            "Produce the file again."
        )
    return axis


@lru_cache(64)  # a telescope's runs share their axes
def _sorted_axis(name: str, lows: bytes, highs: bytes) -> GridAxis | None:
    low, high = np.frombuffer(lows), np.frombuffer(highs)
    if not len(low) == len(high) > 0:
        return None
    order = np.argsort(low + high)
    axis = GridAxis(name, low[order], high[order], order)
    positive = name != "ENERG" or (low > 0).all()
    sound = positive and np.isfinite(high).all() and (high >= low).all()
    return axis if sound and (axis.centres[1:] > axis.centres[:-1]).all() else None


def read_array(
    table: FitsTable,
    column: str,
    axes: list[GridAxis],
    unit: tuple[units.Units, str] | None = None,
    entries: Array | None = None,
    missing: float = 0.0,
) -> Array:
    """Read an array with its `axes` in the order given, which is the one that GADF recommends.

    Only these `entries` of the offset axis are read, if given. NaN marks an entry without
    MC, and becomes `missing`.
    """
    values = table.unconverted(column)
    shape, named = table.about(column, "TDIM"), table.about(column, "CREF")
    if (stored := _stored_order(shape, named, tuple(axes), len(values))) is None:
        raise UnfoldError(
            f"the shape of {column} in {table.name} does not tell which axis is which: it has "
            f"{len(values)} values as {shape or 'one row'}, and the axes have "
            f"{[len(a.low) for a in axes]} bins. Write its TDIM and CREF keywords."
        )
    values = values.reshape([len(axis.low) for axis in stored], order="F")
    values = values.transpose([stored.index(axis) for axis in axes])
    for number, axis in enumerate(axes):
        if axis.name == "THETA" and entries is not None:
            values = values[(slice(None),) * number + (axis.order[entries],)]
        elif (axis.order[1:] < axis.order[:-1]).any():
            values = values.take(axis.order, number)
    values = values.astype(float)
    if unit is not None:
        values *= table.factor(column, *unit)
    values[~np.isfinite(values)] = missing
    return values


def whole_distributions(density: Array, widths: Array) -> Array:
    """Return densities [true energy, offset, bin] without NaN, for bins of these `widths`.

    A distribution that NaN has cost a part of its integral is emptied, so that its neighbours
    stand in for it. In the others NaN marks a bin without events.
    """
    is_missing = np.isnan(density)
    if not is_missing.any():
        return density
    density = np.where(is_missing, 0.0, density)
    integrals = density @ widths
    is_missing &= density.any(axis=(0, 1))  # a bin that none has lies beyond the table's end
    is_damaged = is_missing.any(axis=-1) & (integrals < (1 - LITTLE_LOST) * typical(integrals))
    return density * ~is_damaged[..., None]


def not_negative(values: Array, table: FitsTable) -> Array:
    """Return an area or a density without the negative entries that smoothing leaves."""
    if values.min() >= 0:
        return values
    if -values.clip(max=0).sum() > _MOST_NEGATIVE * values.sum():
        raise UnfoldError(f"{table.name} holds negative values. Produce the response again.")
    return values.clip(0)


@lru_cache(64)
def _stored_order(
    tdim: str, cref: str, axes: tuple[GridAxis, ...], size: int
) -> tuple[GridAxis, ...] | None:
    """Return the axes with the fastest first: as CREF says, or else as only TDIM allows."""
    shape = [int(each) for each in re.findall(r"\d+", tdim)]
    named = re.findall(r"([A-Z]+)_LO", cref.upper())
    named = [name.replace("ETRUE", "ENERG") for name in named]
    possible = list(permutations(axes)) if size == math.prod(len(a.low) for a in axes) else []
    if len(shape) > 1:  # an axis of one bin may stand anywhere, or be left out
        lengths = [length for length in shape if length > 1]
        possible = [
            each for each in possible if [len(a.low) for a in _with_several_bins(each)] == lengths
        ]
    for wanted in (named, [axis.name for axis in axes]):
        for order in possible:
            if [axis.name for axis in order] == wanted:
                return order
    return possible[0] if len({_with_several_bins(order) for order in possible}) == 1 else None


def _with_several_bins(axes: tuple[GridAxis, ...]) -> tuple[GridAxis, ...]:
    return tuple(axis for axis in axes if len(axis.low) > 1)


def require_offsets(axis: GridAxis, offsets: Array, table: FitsTable) -> None:
    """Raise if a source at these angles from the pointing, in degrees, lies outside a response."""
    low, high = axis.low[0], axis.high[-1]
    for offset in (offsets.max(), offsets.min()):
        if not low - OFFSET_TOLERANCE <= offset <= high + OFFSET_TOLERANCE:
            covered = f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"
            raise OutsideResponseError(
                f"the source lies outside the response: it reaches {offset:.3g} degrees from the "
                f"pointing, and {table.name} is filled for {covered} degrees. Check source, or "
                "leave the run out."
            )


def require_filled(filled: Array, table: FitsTable) -> None:
    """Raise if a response is `filled` nowhere."""
    if not filled.any():
        raise OutsideResponseError(
            f"the source lies outside the response: {table.name} is empty at its offset. Check "
            "source, or leave the run out."
        )


def typical(integrals: Array) -> float:
    """Return the median integral of the distributions that are filled, or 1 if none is."""
    filled = np.sort(integrals[integrals > 0])
    return float(filled[len(filled) // 2]) if len(filled) else 1.0


def neighbours(nodes: Array, points: Array, *, extend: bool = False) -> tuple[Array, Array, Array]:
    """Return the node below and above each point, and the linear weight of the upper one.

    Beyond the outer nodes their value holds, or with `extend` the line goes on.
    """
    below = np.searchsorted(nodes[1:-1], points)
    if len(nodes) == 1:
        return below, below, np.zeros(len(points))
    weight = (points - nodes[below]) / (nodes[below + 1] - nodes[below])
    return below, below + 1, weight if extend else weight.clip(0, 1)


def around_offsets(
    axis: GridAxis, offsets: Array, table: FitsTable, *, extend: bool = False
) -> tuple[Array, Array]:
    """Return the entries of an offset axis, and their weights in the mean over `offsets`.

    Each offset is interpolated linearly between the centres of the two nearest entries.
    """
    require_offsets(axis, offsets, table)
    inside = offsets.clip(axis.low[0], axis.high[-1])
    below, above, weight = neighbours(axis.centres, inside, extend=extend)
    entries, shares = np.concatenate([below, above]), np.concatenate([1 - weight, weight])
    weights = np.bincount(entries, shares)
    first = below.min()
    return np.arange(first, len(weights)), weights[first:] / len(offsets)


def blend(chances: Array, weights: Array) -> Array:
    """Average distributions [energy, offset, value] over the offsets at which they are filled.

    An empty one means that there was no MC. Averaging it in would lose probability.
    """
    shares = chances.any(axis=2) * weights
    shares = divide(shares, shares.sum(axis=1, keepdims=True))
    return (shares[:, None] @ chances)[:, 0]
