"""What a card may say about DL3 runs, checked and converted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, as_number
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.positions import Position, as_position
from magic_unfold.observation.phases import PhaseCut
from magic_unfold.observation.run import RunRequest
from magic_unfold.readers.dl3.field import Circle
from magic_unfold.readers.event_keys import (
    OFF_POSITIONS,
    USUAL_OFF_POSITIONS,
    EstEdges,
    OffPhase,
    Phase,
    RunNumbers,
    ZenithRange,
    phase_cut,
)
from magic_unfold.settings.declaration import Declared, about, quantity
from magic_unfold.settings.kinds import CUT
from magic_unfold.settings.reading import Files, ReadOptions, SkipBadFiles
from magic_unfold.settings.section import Section

ALL = "all"  # for off_positions: as many as fit
# GeV. Every run is reduced in these, and the bins that no run needs are dropped afterwards.
DEFAULT_EST_EDGES = 10 ** (np.arange(10, 61) / 10)
TRUE_EDGES = 10 ** (np.arange(0, 281) / 40)
_WIDEST_THETA2 = 4.0  # deg²; no cut on a point source is wider


class DL3Keys(Declared, frozen=True, kw_only=True):
    """The keys of an observation of DL3 runs."""

    files: Files = None
    source: Annotated[Any, about(ReadOptions, "source")] = None
    theta2: Annotated[Any, about(ReadOptions, "theta2")] = None
    radius: Annotated[Any, quantity("deg", "measure all flux inside this circle")] = None
    off_positions: Annotated[Any, about(ReadOptions, "off_positions", kind=CUT)] = None
    est_edges: EstEdges = None
    exclude: Annotated[Any, about(ReadOptions, "exclude")] = ()
    phase: Phase = None
    off_phase: OffPhase = None
    run_numbers: RunNumbers = None
    zenith_range: ZenithRange = None
    skip_bad_files: SkipBadFiles = False


@dataclass(frozen=True, eq=False)
class DL3Options:
    """How to reduce each run. None leaves a choice to the files.

    Attributes
    ----------
    source : (float, float) or None
        RA and Dec, degrees.
    source_name : str
        The name in the headers by which the source was asked for, if any.
    theta2 : float or None
        The cut, deg².
    radius : float or None
        Degrees. In place of the cut, for all flux inside a circle.
    off_positions : int or ALL
    has_off_positions : bool
        Whether the user chose that.
    phase : PhaseCut or None
    est_edges : ndarray or None
        GeV.
    exclude : tuple of Circle
        No OFF region may reach into these.
    request : RunRequest
    run_numbers : tuple of int or None
    zenith_range : (float, float) or None
        Degrees.
    """

    source: Position | None
    source_name: str
    theta2: float | None
    radius: float | None
    off_positions: int | str
    has_off_positions: bool
    phase: PhaseCut | None
    est_edges: Array | None
    exclude: tuple[Circle, ...]
    request: RunRequest
    run_numbers: tuple[int, ...] | None = None
    zenith_range: tuple[float, float] | None = None

    @property
    def edges(self) -> Array:
        """The measured edges in which a run is reduced, GeV."""
        return DEFAULT_EST_EDGES if self.est_edges is None else self.est_edges


def read_options(section: Section, request: RunRequest) -> DL3Options:
    """Check the keys of an observation in a card."""
    source, theta2, edges = (section.optional(key) for key in ("source", "theta2", "est_edges"))
    if theta2 is not None:
        theta2 = as_number(theta2, "theta2 of DL3 runs, in deg2,", positive=True)
        if theta2 > _WIDEST_THETA2:
            raise UnfoldError(f"theta2 is {theta2:g}, but it is in deg2: 0.01 is a radius of 0.1.")
    if "radius" in section:
        section.refuse("beside radius, which is the cut", "theta2")
    radius = section.optional("radius")
    if (phase := phase_cut(section)) and phase.off is not None:
        section.refuse("beside off_phase, which needs no OFF region", "exclude")
    positions = section.optional("off_positions")
    if positions is None:
        positions = ALL if radius else USUAL_OFF_POSITIONS
    if isinstance(positions, str) and positions != ALL:
        raise UnfoldError(f"off_positions must be a number or {ALL!r}, not {positions!r}.")
    return DL3Options(
        (source[0], source[1]) if isinstance(source, list) else None,
        source if isinstance(source, str) else "",
        theta2,
        radius,
        ALL if isinstance(positions, str) else OFF_POSITIONS.check(positions, "off_positions"),
        "off_positions" in section,
        phase,
        edges,
        _circles(section["exclude"]),
        request,
        section.optional("run_numbers"),
        section.optional("zenith_range"),
    )


def _as_lists(value: Any) -> Any:
    """Take arrays apart into nested lists, whose numbers keep any unit."""
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)
    return [_as_lists(each) for each in value] if is_list else value


def _circles(value: Any) -> tuple[Circle, ...]:
    """Convert one circle or several, each [RA, Dec, radius] or a table with those keys."""
    value = _as_lists(value)
    several = isinstance(value, list | tuple) and all(
        isinstance(each, list | tuple | Mapping) for each in value
    )
    circles = []
    for given in value if several else [value]:
        each = given
        if isinstance(given, Mapping) and given.keys() == {"ra", "dec", "radius"}:
            each = [given["ra"], given["dec"], given["radius"]]
        if not isinstance(each, list | tuple) or len(each) != 3:
            raise UnfoldError(
                f"exclude has {given!r}. Give circles as RA, Dec and radius in degrees, such as "
                "[[84.41, 21.14, 0.3]]."
            )
        radius = units.scalar(each[2], units.ANGLE, "a radius in exclude")
        circles.append(Circle(as_position(list(each[:2]), "a centre in exclude"), radius))
    return tuple(circles)
