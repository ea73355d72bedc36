"""The digits that a value deserves, which the summaries and the LaTeX tables share."""

import math
from collections.abc import Iterable
from sys import float_info
from typing import NamedTuple

_ERROR_DIGITS = 2  # of the smaller error; the value is rounded to the same place
_EXACT_DIGITS = 4  # of a value without an error
_MOST_DECIMALS = 6
_IN_FULL = range(-3, 6)  # numbers of these powers of ten are written without one


def _exponent(value: float, digits: int) -> int:
    """Return the power of ten of a value, once that is rounded to so many significant digits."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2] or 0)


class Rounding(NamedTuple):
    """How a value and its errors are written: as multiples of 10^`power`, down to 10^`place`."""

    power: int
    place: int

    @classmethod
    def of(cls, value: float, errors: Iterable[float] = ()) -> "Rounding":
        """Keep two digits of the smallest error, or four of a value that has none."""
        sizes = [each for each in errors if 0 < each < math.inf]
        digits = _ERROR_DIGITS if sizes else _EXACT_DIGITS
        first_digit = _exponent(min(sizes, default=value), digits)
        place = max(first_digit - digits + 1, float_info.min_10_exp)
        # A value that rounds to zero keeps its own size, and zero itself takes that of the place.
        size = round(float(value), -place) or value or 10.0**place
        power = max(_exponent(size, 15), place + 1)
        return cls(0 if power in _IN_FULL else power, max(place, power - _MOST_DECIMALS))

    def digits(self, number: float, sign: str = "") -> str:
        """Write a number without the power of ten. With `sign` "+" a positive one has that too."""
        scaled = round(float(number), -self.place) / 10.0**self.power
        return f"{scaled:{sign}z.{max(self.power - self.place, 0)}f}"


def rounded_up(limit: float) -> tuple[str, int]:
    """Round a positive, finite upper limit up to two digits, so that it still holds.

    Return the digits and their power of ten: ``("1.3", -11)`` for 1.21e-11.
    """
    step = 10.0 ** (math.floor(math.log10(limit)) - 1)
    digits, _, power = f"{math.ceil(round(limit / step, 9)) * step:.1e}".partition("e")
    return digits, int(power)
