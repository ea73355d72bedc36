"""Checked float64 arrays, and bin edges."""

import math
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from magic_unfold.core.caps import MAX_BINS, require_at_most
from magic_unfold.core.errors import UnfoldError, briefly

Array: TypeAlias = NDArray[Any]

SAME_EDGE = 1e-5  # relative; covers float32 and edges printed with six digits
RANGE_TOLERANCE = 1e-3  # relative; covers a range typed with three or four digits


def as_array(value: Any, what: str, *, non_negative: bool = False) -> Array:
    """Copy numbers, or a histogram's contents, into a finite float64 array."""
    if hasattr(value, "axes") and callable(getattr(value, "values", None)):
        value = value.values()
    if value is None:
        raise UnfoldError(f"{what} is missing. Give it as an array of numbers.")
    if (unit := _unit_of(value)) is not None:
        raise UnfoldError(f"{what} is in {unit}, but must be plain numbers. Leave the unit out.")
    if np.ma.is_masked(value):
        raise UnfoldError(f"{what} has masked entries. Fill them, or leave those bins out.")
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise UnfoldError(f"{what} must be numbers in a regular array.") from None
    if not np.isfinite(array).all():
        raise UnfoldError(f"{what} holds NaN or infinity. Mend or leave out those bins.")
    if non_negative and (array < 0).any():
        raise UnfoldError(f"{what} holds negative values, down to {array.min():g}. It must not.")
    return array


def _unit_of(value: Any) -> str | None:
    """Return the unit of a quantity, or of one in a list, that numpy would silently drop."""
    if isinstance(value, list | tuple):
        return next(filter(None, map(_unit_of, value)), None)
    unit = getattr(value, "unit", None)
    return None if unit is None else str(unit) or None


def as_number(value: Any, what: str, *, positive: bool = False) -> float:
    """Return one finite number."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (positive and number <= 0):
        kind = "a positive number" if positive else "a finite number"
        raise UnfoldError(f"{what} must be {kind}, not {briefly(value)}.")
    return number


def as_count(value: Any, what: str, least: int = 1) -> int:
    """Return one whole number of at least `least`."""
    number = as_number(value, what)
    if number != int(number) or number < least:
        raise UnfoldError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(number)


def check_edges(edges: Array, what: str, *, positive: bool = True) -> Array:
    """Return `edges` if they can be bin edges."""
    if edges.ndim != 1 or len(edges) < 2:
        raise UnfoldError(f"{what} must be a list of at least two bin edges.")
    require_at_most(len(edges) - 1, MAX_BINS, f"bins in {what}", "Use wider bins.")
    if (edges[1:] <= edges[:-1]).any():
        raise UnfoldError(f"{what} must rise from each edge to the next. Sort them, drop repeats.")
    if positive and edges[0] <= 0:
        raise UnfoldError(f"{what} must be positive energies, not logarithms or zero.")
    return edges


def edges_from_bounds(low: Array, high: Array, what: str) -> Array:
    """Join the lower and upper bounds of adjacent, rising bins into edges."""
    if len(low) == 0:
        raise UnfoldError(f"{what} has no bins.")
    apart = ~np.isclose(low[1:], high[:-1], rtol=RANGE_TOLERANCE, atol=0)
    if apart.any():
        first = int(apart.argmax())
        raise UnfoldError(
            f"the bins of {what} do not join: one ends at {high[first]:g} and the next starts at "
            f"{low[first + 1]:g}. Give every bin once, without gaps."
        )
    return check_edges(np.append(low, high[-1]), what, positive=False)


def centres(edges: Array) -> Array:
    """Return the geometric centre of each bin."""
    return np.sqrt(edges[1:] * edges[:-1])


def bins_inside(edges: Array, low: float, high: float) -> Array:
    """Mark the bins wholly inside a range, with a tolerance for rounding."""
    return (edges[:-1] >= low * (1 - RANGE_TOLERANCE)) & (edges[1:] <= high * (1 + RANGE_TOLERANCE))


def nearest(grid: Array, values: Array) -> Array:
    """Return the index of the point of a rising `grid` nearest to each value."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values)


def on_grid(values: Array, grid: Array, tolerance: float = SAME_EDGE) -> Array:
    """Mark the values that are points of `grid`."""
    return np.abs(grid[nearest(grid, values)] - values) <= tolerance * np.abs(values)


def same_edges(first: Array, second: Array, tolerance: float = SAME_EDGE) -> bool:
    """Tell whether two binnings are one."""
    return len(first) == len(second) and bool(on_grid(first, second, tolerance).all())


def merge_edges(first: Array, *others: Array) -> Array:
    """Return the union of binnings, taking edges that differ by rounding as one."""
    for other in others:
        new = other[~on_grid(other, first)]
        if len(new):
            first = np.sort(np.concatenate([first, new]))
    return first


def subdivide(edges: Array, widest: float) -> Array:
    """Split every bin wider than `widest` decades into parts that are equal in the logarithm."""
    logs = np.log10(edges)
    parts = np.ceil((logs[1:] - logs[:-1]) / widest - 1e-3)
    if parts.max() <= 1:
        return edges
    position = np.append(0, parts.clip(1).cumsum()).astype(int)  # of each old edge among the new
    finer = 10 ** np.interp(np.arange(position[-1] + 1), position, logs)
    finer[position] = edges
    return finer


def membership(fine_edges: Array, edges: Array) -> Array:
    """Return the 0/1 matrix [bin, fine bin] that puts each fine bin where its centre lies."""
    middle = (fine_edges[1:] + fine_edges[:-1]) / 2
    # The first row takes what lies below the edges, and the last what lies above.
    matrix = np.zeros((len(edges) + 1, len(middle)))
    matrix[np.searchsorted(edges, middle, "right"), np.arange(len(middle))] = 1
    return matrix[1:-1]


def resample(values: Array, edges: Array, finer_edges: Array) -> Array:
    """Repeat per-bin values (last axis) on a finer grid. They are zero outside `edges`."""
    index = np.searchsorted(edges, (finer_edges[1:] + finer_edges[:-1]) / 2) - 1
    inside = (index >= 0) & (index < len(edges) - 1)
    return values.take(index * inside, -1) * inside


def renumbered(numbers: Array) -> tuple[Array, Array]:
    """Return the different ones of some small natural numbers, and the index of each among them.

    That is ``np.unique`` with its inverse, but several times as quick.
    """
    present = np.bincount(numbers) > 0
    return present.nonzero()[0], present.cumsum()[numbers] - 1


def filled_groups(order: Iterable[int], fill: Array) -> list[list[int]]:
    """Group bins, taken in some order, until the `fill` of each group adds up to 1.

    What is left over at the end joins the last full group.
    """
    groups: list[list[int]] = [[]]
    held, fills = 0.0, fill.tolist()
    for index in order:
        groups[-1].append(index)
        held += fills[index]
        if held >= 1:
            groups.append([])
            held = 0.0
    rest = groups.pop()
    if not groups:
        return [rest] if rest else []
    return [*groups[:-1], groups[-1] + rest]


def divide(numerator: Any, denominator: Any, otherwise: float = 0.0) -> Array:
    """Divide, with `otherwise` where the denominator is zero."""
    is_array = isinstance(denominator, np.ndarray) and denominator.ndim > 0
    if is_array and np.count_nonzero(denominator) == denominator.size:  # usual, and far quicker
        return np.divide(numerator, denominator, dtype=float)
    out = np.full(np.broadcast(numerator, denominator).shape, otherwise)
    return np.divide(numerator, denominator, out=out, where=denominator != 0)


def spans(edges: Array, chosen: Array, unit: str = "GeV") -> str:
    """Name the stretches of chosen bins, as in ``50 to 79.2 GeV and 500 to 629 GeV``."""
    padded = np.concatenate([[0], chosen, [0]]).astype(int)
    steps = np.flatnonzero(np.diff(padded))  # the edges at which a stretch starts or ends, in turn
    names = [short(edge) for edge in edges[steps]]
    return " and ".join(f"{a} to {b} {unit}" for a, b in zip(names[::2], names[1::2], strict=True))


def short(number: float) -> str:
    """Print three significant digits, without an exponent for ordinary energies."""
    return f"{float(f'{number:.3g}'):g}"
