"""The keys of a card for melibea files and for trees of any layout."""

from typing import Annotated, Any

import numpy as np
from msgspec import defstruct, field

from magic_unfold.core import times, units
from magic_unfold.core.positions import as_position
from magic_unfold.readers.event_keys import (
    OFF_POSITIONS,
    USUAL_OFF_POSITIONS,
    EstEdges,
    OffPhase,
    Phase,
    RunNumbers,
    ZenithRange,
)
from magic_unfold.readers.events.mc.showers import ZENITH_LAWS
from magic_unfold.readers.events.melibea_layout import BRANCHES, TREES
from magic_unfold.readers.events.partners import NORMALISATION
from magic_unfold.readers.events.time.livetime import DEAD_TIME
from magic_unfold.settings.declaration import About, Declared, interval, quantity
from magic_unfold.settings.kinds import (
    CUT,
    NUMBER,
    OBJECT,
    POSITIVE,
    TEXT,
    THETA2,
    Kind,
    choice,
    count_up_to,
)
from magic_unfold.settings.reading import Files, SkipBadFiles

SAME_RUN, WOBBLE_PARTNER = "same-run", "wobble-partner"
_TRUE_EDGES = 10 ** (np.arange(20, 241) / 40)  # 3 GeV to 1 PeV, 40 a decade

_Formula = Annotated[str | None, About(TEXT, "a branch, or a formula of branches")]
_Cuts = Annotated[str, About(TEXT, "what an event must pass")]
_Law = Annotated[str, About(choice(*ZENITH_LAWS), "what of the zenith angle was drawn evenly")]
_ImpactMax = Annotated[Any, quantity("m", "the radius within which showers were thrown")]
_Alpha = Annotated[Any, About(OBJECT, "the exposure of ON over that of OFF")]


class _EventKeys(Declared, frozen=True, kw_only=True):
    """What both formats have."""

    cuts: _Cuts = ""
    alpha: _Alpha = None
    est_edges: EstEdges = field(default_factory=lambda: {"min": 50, "max": 50_000, "bins": 30})
    true_edges: Annotated[
        Any, About(Kind(units.energy_edges), "the fine true bins", unit="GeV")
    ] = field(default_factory=lambda: _TRUE_EDGES)
    zenith_edges: Annotated[Any, About(OBJECT, "the bins of zenith angle", unit="deg")] = None
    zenith_range: ZenithRange = (0, 90)
    skip_bad_files: SkipBadFiles = False


class _Efficiency(Declared, frozen=True, kw_only=True):
    """A cut that is set in each measured bin by the MC events that it keeps."""

    efficiency: Annotated[float | None, About(POSITIVE, "the share that passes")] = None
    min: Annotated[float, About(NUMBER, "the tightest cut")] = 0
    max: Annotated[float, About(NUMBER, "the loosest cut")] = 1e9


def _texts(name: str, defaults: dict[str, Any]) -> Any:
    """Declare a table whose values are all text, for the roles in melibea's layout."""
    fields = [(role, _Formula, default) for role, default in defaults.items()]
    return defstruct(name, fields, bases=(Declared,), frozen=True, kw_only=True)


_Branches, _Trees = _texts("Branches", dict.fromkeys(BRANCHES)), _texts("Trees", TREES)
_OffFrom = Annotated[str, About(choice(SAME_RUN, WOBBLE_PARTNER), "the runs of the background")]


class MelibeaKeys(_EventKeys, frozen=True, kw_only=True):
    """The keys of an observation of melibea files."""

    mc: Files = None
    data: Files = None
    off: Files = None
    run_numbers: RunNumbers = None
    source: Annotated[Any, About(Kind(as_position), "RA and Dec", unit="deg")] = None
    hadronness: Annotated[Any, About(CUT, "the upper cut", table=_Efficiency)] = None
    theta2: Annotated[Any, About(THETA2, "the upper cut", unit="deg2", table=_Efficiency)] = None
    theta2_min: Annotated[Any, About(THETA2, "the lower cut", unit="deg2")] = None
    off_positions: Annotated[int, About(OFF_POSITIONS, "the OFF regions")] = USUAL_OFF_POSITIONS
    off_from: _OffFrom = SAME_RUN
    normalisation_theta2: Annotated[
        Any, interval("deg2", "where wobble partners are normalised")
    ] = NORMALISATION
    phase: Phase = None
    off_phase: OffPhase = None
    on_cuts: _Cuts = ""
    off_cuts: _Cuts = ""
    data_cuts: _Cuts = ""
    time_cuts: _Cuts = ""
    flux_factor: Annotated[float, About(POSITIVE, "multiplies all fluxes")] = 1
    azimuth_bins: Annotated[
        int, About(count_up_to(72, "12 is usual."), "equal bins from 0 to 360 degrees")
    ] = 1
    dead_time: Annotated[Any, quantity("s", "lost after each event", zero=True)] = DEAD_TIME
    max_gap: Annotated[Any, quantity("s", "a longer time between events is a pause")] = None
    impact_max: _ImpactMax = None
    generated_evenly_in: _Law = "cos"
    branches: Annotated[Any, About(OBJECT, "formulas by role", table=_Branches)] = field(
        default_factory=dict
    )
    trees: Annotated[Any, About(OBJECT, "the trees' names by role", table=_Trees)] = field(
        default_factory=dict
    )


class TreeKeys(Declared, frozen=True, kw_only=True):
    """What any tree of events or showers may have."""

    files: Files = None
    tree: Annotated[str | None, About(TEXT, "its name (default: the only one)")] = None
    zenith: _Formula = None
    weight: _Formula = None
    cuts: _Cuts = ""
    energy_unit: Annotated[str, About(TEXT, "of the formulas for energies")] = "GeV"
    zenith_unit: Annotated[str, About(TEXT, "of the formula for the zenith angle")] = "deg"


class _DataTree(TreeKeys, frozen=True, kw_only=True):
    est_energy: _Formula = None
    event_time: _Formula = None


class _McTree(TreeKeys, frozen=True, kw_only=True):
    est_energy: _Formula = None
    true_energy: _Formula = None


class _Generated(TreeKeys, frozen=True, kw_only=True):
    """The generated showers: a tree of them, or their count and the laws they were drawn from."""

    true_energy: _Formula = None
    area: Annotated[Any, quantity("m2", "over which showers were thrown")] = None
    impact_max: _ImpactMax = None
    count: Annotated[float | None, About(POSITIVE, "the number of showers")] = None
    slope: Annotated[float | None, About(NUMBER, "of their differential spectrum")] = None
    energy_range: Annotated[Any, interval("GeV", "their true energies")] = None
    zenith_range: Annotated[Any, interval("deg", "their zenith angles")] = None
    evenly_in: _Law = "cos"


class _TimeEntry(Declared, frozen=True, kw_only=True):
    zenith: Annotated[Any, interval("deg", "over which the time is spread evenly")] = None
    seconds: Annotated[Any, quantity("s", "the effective time", zero=True)] = None
    gti: Annotated[Any, About(Kind(times.as_intervals), "when it was, as MJD or ISO dates")] = None


class TreesKeys(_EventKeys, frozen=True, kw_only=True):
    """The keys of an observation of trees of any layout."""

    mc: Annotated[Any, About(OBJECT, "the MC events", table=_McTree)] = None
    generated: Annotated[Any, About(OBJECT, "the generated showers", table=_Generated)] = None
    on: Annotated[Any, About(OBJECT, "the ON events", table=_DataTree)] = None
    off: Annotated[Any, About(OBJECT, "the OFF events", table=_DataTree)] = None
    excess: Annotated[Any, About(OBJECT, "weighted events", table=_DataTree)] = None
    time: Annotated[
        Any, About(OBJECT, "the effective time, or a list of its parts", unit="s", table=_TimeEntry)
    ] = None
