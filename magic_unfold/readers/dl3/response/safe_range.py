"""The energies at which a run's response can be trusted: as its file says, or by our own rule."""

import math
from dataclasses import dataclass

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_tables import FitsTable
from magic_unfold.observation.threshold import area_reached_at, typical_rate
from magic_unfold.readers.dl3.response.area import Area
from magic_unfold.readers.dl3.response.dispersion import Dispersion

MOST_BIAS = 0.1  # of the energy. The LO_THRES of H.E.S.S. and MAGIC lie about where it is this.
_LEAST_RATE = 0.5  # of its peak; below, the area is too steep to be trusted
_SAME_THRESHOLD = 1.01  # ratio; covers an energy written with three digits
OWN_RULES = ("area", "bias")


@dataclass(frozen=True)
class SafeRange:
    """Energies in GeV, and what set the lower one: file, card, or one of OWN_RULES."""

    low: float
    high: float
    set_by: str


def safe_range(
    table: FitsTable, area: Area, dispersion: Dispersion, energies: Array, has_edges: bool
) -> SafeRange:
    """Return the range of the area's `table`. Without one, the user's edges set it, or else we do.

    Our threshold is one of the finely spaced true `energies`, GeV. A LO_THRES that cuts nothing off
    the area is none: V2DL3 writes the start of the axis there.
    """
    low, high = (
        max(table.header.quantity(keyword, units.ENERGY, "TeV") or 0, 0)
        for keyword in ("LO_THRES", "HI_THRES")
    )
    high = high or math.inf
    if low >= min(high, area.span[1]):
        raise UnfoldError(
            f"its safe range is empty: LO_THRES of {table.name} is {low / units.GEV_PER_TEV:g} "
            "TeV. Correct it, or leave the run out."
        )
    if low > area.span[0] * _SAME_THRESHOLD:
        return SafeRange(low, high, "file")
    if has_edges:
        return SafeRange(low, high, "card")
    values = area.at(energies)
    by_area = area_reached_at(values)
    by_bias = _unbiased_at(energies, values, dispersion, energies[by_area])
    first = max(min(by_area, by_bias) - 1, 0)
    return SafeRange(float(energies[first]), high, "area" if by_area <= by_bias else "bias")


def _unbiased_at(energies: Array, areas: Array, dispersion: Dispersion, well_above: float) -> int:
    """Return the index of the first true energy that is measured well, or else their number.

    Near the threshold only the showers that look too bright are seen, so the median of estimated
    over true energy rises. It may exceed 1, or its usual value from `well_above` GeV on if that is
    larger, by MOST_BIAS. Since a table may show no bias at all, a typical source's rate of events
    must also have reached _LEAST_RATE of its peak.
    """
    medians = np.interp(np.log(energies), np.log(dispersion.energies), dispersion.medians())
    usual = max(float(np.median(medians[energies >= well_above])), 1.0)
    rate = typical_rate(energies, areas)
    has_risen = np.maximum.accumulate(rate) >= _LEAST_RATE * rate.max()
    is_sound = has_risen & (medians <= (1 + MOST_BIAS) * usual)
    return int(is_sound.argmax()) if is_sound.any() else len(energies)
