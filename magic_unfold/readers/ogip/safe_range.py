"""The safe range of an OGIP spectrum, from the keywords LO_THRES and HI_THRES.

The gamma-ray data format puts them in the ARF, and Gammapy once wrote them in the spectra. In a
response matrix LO_THRES is something else: the smallest probability that is stored.
"""

import math
from collections.abc import Iterable

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, bins_inside, spans
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.core.io.fits_tables import FitsTable

# The keywords are in TeV. No telescope has a bound above this number, unless it is in OGIP's keV.
_MOST_TEV = 1e5


def in_safe_range(
    tables: Iterable[FitsTable], edges: Array, usable: Array
) -> tuple[Array, list[str]]:
    """Keep the `usable` channels that lie wholly inside each table's range, and note the others."""
    notes = []
    for table in tables:
        low, high = _bound(table, "LO_THRES"), _bound(table, "HI_THRES") or math.inf
        safe = usable & bins_inside(edges, low, high)
        if usable.any() and not safe.any():
            raise UnfoldError(
                f"LO_THRES and HI_THRES of {table.path.name} give a safe range from {low:g} to "
                f"{high:g} GeV, which holds no good channel. Correct them, or leave the run out."
            )
        if (safe != usable).any():
            notes.append(
                f"LO_THRES and HI_THRES of {table.path.name} leave the channels from "
                f"{spans(edges, safe)}."
            )
        usable = safe
    return usable, notes


def _bound(table: FitsTable, keyword: str) -> float:
    """Return a keyword in GeV, or 0 if it sets no bound."""
    with blame(table.path):
        in_tev, in_kev = (
            table.header.quantity(keyword, units.ENERGY, unit) or 0 for unit in ("TeV", "keV")
        )
    return max(in_kev if in_tev > _MOST_TEV * units.GEV_PER_TEV else in_tev, 0)
