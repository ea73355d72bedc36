"""Numbers with their errors as plain text. `report/markup.py` knows these forms, and sets them."""

import math
from collections.abc import Iterable

from magic_unfold.writers.rounding import Rounding, rounded_up

NO_LIMIT = "no limit"
_LEAST_CHANCE = 1e-99


def with_power(text: str, rounding: Rounding) -> str:
    """Add any power of ten to one number, or to several in brackets."""
    if not rounding.power:
        return text
    return f"({text})e{rounding.power}" if " " in text else f"{text}e{rounding.power}"


def measured(value: float, below: float, above: float | None = None) -> str:
    """Write a value with its errors, as in ``(3.63 +- 0.13)e-10`` or ``-2.60 -0.11 +0.12``."""
    errors = below, below if above is None else above
    rounding = Rounding.of(value, errors)
    low, high = map(rounding.digits, errors)
    both = f"+- {low}" if low == high else f"-{low} +{high}"
    return with_power(f"{rounding.digits(value)} {both}", rounding)


def changes(sizes: Iterable[float], rounding: Rounding) -> str:
    """Write the changes of a value in its own digits, as in ``(-1.2 / +1.3)e-10``."""
    written = [rounding.digits(each, "+") for each in sizes]
    return with_power(" / ".join(written), rounding) if any(map(float, written)) else "0"


def limit(value: float) -> str:
    """Write an upper limit, rounded up, or say that there is none."""
    return "< {}e{}".format(*rounded_up(value)) if 0 < value < math.inf else NO_LIMIT


def chance(probability: float) -> str:
    """Write a probability with two digits."""
    return f"below {_LEAST_CHANCE:g}" if probability < _LEAST_CHANCE else f"{probability:#.2g}"
