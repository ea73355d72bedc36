"""Ticks of a logarithmic axis that suit its range, also after a zoom.

On an axis of about a decade, matplotlib labels the minor ticks as 3×10², 4×10² and so on, which
run into each other. Ours are few, and are plain numbers where those are shorter.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

_ENOUGH = 3  # labels, from which an axis can be read
_FINER = ((1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7))  # to label, where the decades are too few
_IN_FULL = (1e-3, 1e5)  # labels from the first to below the second are not written as powers
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def label_log_axis(axis: Axis) -> None:
    """Give a logarithmic axis labels that stand apart."""
    axis.set_major_locator(_RoundNumbers())
    axis.set_major_formatter(_Labels(is_typeset=True))
    axis.set_minor_formatter(NullFormatter())


def label_whole_numbers(axis: Axis) -> None:
    """Put no tick between the numbers of two bins."""
    axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def label_quickly(axis: Axis) -> None:
    """Do without minor ticks and typeset labels, which take most of the time of a small figure."""
    if axis.get_scale() != "linear":
        axis.set_major_formatter(_Labels(is_typeset=False))
        axis.set_minor_locator(NullLocator())


class _RoundNumbers(LogLocator):
    """The decades, or else the roundest numbers of which there are enough in view."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        if low <= 0 or math.floor(math.log10(high)) - math.ceil(math.log10(low)) + 1 >= _ENOUGH:
            return super().tick_values(vmin, vmax)
        decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for digits in _FINER:
            ticks = np.outer(decades, digits).ravel()
            if len(seen := ticks[(low <= ticks) & (ticks <= high)]) >= _ENOUGH:
                return seen
        even = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
        return even[even > 0]


class _Labels(Formatter):
    """Plain numbers if all in view are short, and else powers of ten."""

    def __init__(self, is_typeset: bool) -> None:
        self._is_typeset, self._in_full = is_typeset, True

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        seen = [abs(value) for value in values if value and low <= value <= high]
        self._in_full = all(_IN_FULL[0] <= value < _IN_FULL[1] for value in seen)
        return [self(value) for value in values]

    def __call__(self, x: float, pos: int | None = None) -> str:
        if x == 0 or self._in_full:
            return self.fix_minus(f"{x:g}")
        mantissa, power = f"{x:.5e}".split("e")
        digits = f"{float(mantissa):g}"
        factor = digits.removesuffix("1") if digits in ("1", "-1") else f"{digits}×"
        if self._is_typeset:
            factor = factor.replace("×", r"\times")
            return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"
        return self.fix_minus(f"{factor}10") + str(int(power)).translate(_SUPERSCRIPTS)

    def format_data_short(self, value: float) -> str:
        """Return the pointer's position, for a window's status line."""
        return f"{value:.4g}"
