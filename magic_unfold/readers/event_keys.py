"""The keys of a card that DL3 runs and ROOT trees share."""

from typing import Any

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, as_count
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.section import Section

_MOST_OFF_POSITIONS = 100


def off_positions(section: Section) -> int:
    """Return the number of OFF regions of a wobble observation."""
    positions = as_count(section.get("off_positions", 3), "off_positions")
    if positions > _MOST_OFF_POSITIONS:
        raise UnfoldError(f"off_positions must be at most {_MOST_OFF_POSITIONS}.")
    return positions


def as_est_edges(value: Any) -> Array:
    """Convert the value of ``est_edges`` to GeV."""
    edges = units.energy_edges(value, "est_edges")
    units.refuse_tev_for_gev(edges, "est_edges", "Convert them, or write '0.08 TeV'.")
    return edges
