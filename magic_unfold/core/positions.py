"""A position on the sky, as users write it."""

import math
import re
from contextlib import suppress
from typing import Any

from magic_unfold.core import units
from magic_unfold.core.errors import UnfoldError, briefly
from magic_unfold.core.parallel.threads import muted

Position = tuple[float, float]  # RA and Dec in degrees (ICRS)

_SEXAGESIMAL = re.compile(r"""[-+−]?\d+[:hd° ]\s*\d[\d.:ms'"′″ ]*""")


def as_position(value: Any, what: str) -> Position:
    """Convert RA and Dec: a SkyCoord, a pair, or one text that holds both.

    Plain numbers are degrees. In ``05:34:31.9 +22:00:52`` and ``05 34 31.9 +22 00 52``, RA is in
    hours.
    """
    pair = value
    if hasattr(value, "icrs"):
        pair = [value.icrs.ra.deg, value.icrs.dec.deg]
    elif isinstance(value, str):
        words = value.replace(",", " ").split()
        pair = [" ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])]
        pair = pair if len(words) % 2 == 0 else []
    with suppress(UnfoldError, ValueError, TypeError):
        ra, dec = map(_degrees, pair, ("hourangle", "deg"))
        if len(pair) == 2 and 0 <= ra <= 360 and abs(dec) <= 90:
            return ra, dec
    raise UnfoldError(
        f"{what} must be RA and Dec, as in [83.633, 22.0145] in degrees or '05:34:31.9 "
        f"+22:00:52', not {briefly(value)}."
    )


def separation(first: Position, second: Position) -> float:
    """Return the angle between two positions in degrees."""
    import erfa  # it loads numpy, which --help does without

    return math.degrees(erfa.seps(*map(math.radians, (*first, *second))))


def _degrees(value: Any, sexagesimal_unit: str) -> float:
    if isinstance(value, str) and _SEXAGESIMAL.fullmatch(value.strip()):
        from astropy.coordinates import Angle

        with muted(Warning):  # of 60 seconds, which rounding leaves
            return float(Angle(value, sexagesimal_unit).deg)
    return float(units.convert(value, units.ANGLE, "an angle"))
