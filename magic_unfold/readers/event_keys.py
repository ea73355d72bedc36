"""The keys of a card that DL3 runs and ROOT trees share."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array
from magic_unfold.core.caps import require_room_for
from magic_unfold.core.errors import UnfoldError, first_few
from magic_unfold.observation.phases import PhaseCut, width
from magic_unfold.settings import kinds
from magic_unfold.settings.declaration import About, about
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.settings.section import Section

USUAL_OFF_POSITIONS = 3
OFF_POSITIONS = kinds.count_up_to(100)
_MOST_NUMBERS = 12  # of runs that are there, in one message


def as_est_edges(value: Any, what: str = "est_edges") -> Array:
    """Convert the measured edges to GeV."""
    edges = units.energy_edges(value, what)
    require_room_for(len(edges) - 1)
    units.refuse_tev_for_gev(edges, what, "Convert them, or write '0.08 TeV'.")
    return edges


EstEdges = Annotated[Any, About(kinds.Kind(as_est_edges), "the measured bins", unit="GeV")]
Phase = Annotated[Any, about(ReadOptions, "phase", kind=kinds.Kind(times.as_phases))]
OffPhase = Annotated[Any, about(ReadOptions, "off_phase", kind=kinds.Kind(times.as_phases))]
RunNumbers = Annotated[Any, about(ReadOptions, "run_numbers")]
ZenithRange = Annotated[Any, about(ReadOptions, "zenith_range")]


def require_numbers(wanted: Sequence[int], present: Iterable[int | None]) -> None:
    """Raise if any of the ``run_numbers`` is not among those of the runs. None is a run without."""
    present = set(present)
    if not (missing := [str(number) for number in wanted if number not in present]):
        return
    known = [str(number) for number in sorted(x for x in present if x is not None)]
    found = f"The runs are {first_few(known, _MOST_NUMBERS)}. " if known else ""
    unnumbered = "Some files state no run number, or are damaged. " if None in present else ""
    raise UnfoldError(
        f"run_numbers has {', '.join(missing)}, which the inputs do not hold. {found}{unnumbered}"
        "Correct the numbers, or add the files."
    )


def phase_cut(section: Section) -> PhaseCut | None:
    """Return what the keys ``phase`` and ``off_phase`` of a card's observation select."""
    if "phase" not in section:
        section.refuse("without phase", "off_phase")
        return None
    on = section["phase"]
    if "off_phase" not in section:
        return PhaseCut(on, None)
    section.refuse("beside off_phase, which takes the background from ON", "off_positions")
    off = section["off_phase"]
    if width(times.intersection(on, off)) > times.SAME_PHASE:
        raise UnfoldError(
            "phase and off_phase overlap, so the pulse would count as background. Part them. A "
            "range runs forward from its first number, through 1 if the second is smaller."
        )
    return PhaseCut(on, off)
