"""What is saved of an observation."""

from typing import Annotated, Any

import numpy as np

from magic_unfold.observation.event_histograms import EventHistograms
from magic_unfold.observation.field_phases import CELLS, FieldPhases
from magic_unfold.observation.mc.sample import McSample
from magic_unfold.observation.nuisance import Nuisance
from magic_unfold.observation.observation import (
    Observation,
    Origin,
    Stacking,
    Target,
    ZenithResponse,
)
from magic_unfold.observation.phases import PHASE_EDGES, PhaseCounts
from magic_unfold.observation.reading import Reading
from magic_unfold.observation.sky_record import PIXELS, PSF_RADII, OffRegions, Sky
from magic_unfold.observation.theta2 import THETA2_EDGES, Theta2
from magic_unfold.writers.schema.record import Axes, Private, Record, WarningCodes
from magic_unfold.writers.schema.values import Flags, Intervals, Number, Packed, UpperEnds


class ReadingRecord(Record, kw_only=True):
    """How an observation was read."""

    builds = Reading

    tables: tuple[dict[str, Any], ...]
    options: dict[str, Any]
    inputs: tuple[dict[str, Any], ...]
    sums: tuple[float, float]
    stacked_sums: tuple[float, float] | None


class OriginRecord(Record, kw_only=True):
    """The files and the selection that an observation came from."""

    builds = Origin

    files: tuple[str, ...]
    data_ids: tuple[str, ...]
    mc_id: str
    selection: dict[str, dict[str, int]]
    cuts: dict[str, tuple[Number, ...]]
    skipped: tuple[str, ...]
    coarse_edges: tuple[Number, ...]
    notes: tuple[str, ...] = ()
    zenith_angle: Number | None = None
    readings: Private[tuple[ReadingRecord, ...]] = ()


class McRecord(Record, kw_only=True):
    """The identity of an MC sample."""

    builds = McSample

    name: str
    relative_errors: tuple[float, ...]


class NuisanceRecord(Record, kw_only=True):
    """A nuisance parameter of some runs."""

    builds = Nuisance

    kind: str
    width: float
    owner: str


class Theta2Record(Record, kw_only=True):
    """ON and OFF events against theta²."""

    builds = Theta2

    edges: Annotated[Packed, Axes("theta2+1")]
    on: Annotated[Packed, Axes("est", "theta2")]
    background: Annotated[Packed, Axes("est", "theta2")]
    background_variance: Annotated[Packed, Axes("est", "theta2")]
    cut_min: Annotated[UpperEnds, Axes("est")]
    cut_max: Annotated[UpperEnds, Axes("est")]


class OffRegionsRecord(Record, kw_only=True):
    """The events of each OFF region."""

    builds = OffRegions

    places: Annotated[Packed, Axes("region", "place")]
    counts: Annotated[Packed, Axes("region", "est")]
    expected: Annotated[Packed, Axes("region", "est")]
    totals: Annotated[Packed, Axes("region", "est")]


class SkyRecord(Record, kw_only=True):
    """The events about the source."""

    builds = Sky

    counts: Annotated[Packed, Axes("north", "east")]
    background: Annotated[Packed, Axes("north", "east")]
    alpha: float
    regions: OffRegionsRecord | None
    counted: Annotated[Packed, Axes("ring")]
    clear: float
    centre: tuple[float, float] | None
    is_from_camera: bool
    is_north_up: bool
    is_extended: bool
    psf: Annotated[Packed | None, Axes("est", "ring+1")]
    psf_in_cut: Annotated[Packed | None, Axes("est")]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.counts.value.shape != PIXELS.shape or len(self.counted.value) + 1 != len(PSF_RADII):
            raise ValueError("The map or the PSF has other bins than this version's")


class FieldPhasesRecord(Record, kw_only=True):
    """The phases of the events around a pulsar."""

    builds = FieldPhases

    histogram: Annotated[Packed, Axes("phase")]
    kinds: Annotated[Packed, Axes("place", "kind")]
    steps: Annotated[Packed, Axes("steps and turns")]

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.histogram.value) + 1 != len(PHASE_EDGES) or self.kinds.value.shape != CELLS:
            raise ValueError("The field's phases have other bins than this version's")


class PhaseCountsRecord(Record, kw_only=True):
    """The events of the ON region against a pulsar's phase."""

    builds = PhaseCounts

    counts: Annotated[Packed, Axes("est", "phase")]
    on: Intervals
    off: Intervals
    field: Private[FieldPhasesRecord | None] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.counts.value.shape[1] + 1 != len(PHASE_EDGES):
            raise ValueError("The phases have other bins than this version's")


class ZenithRecord(Record, kw_only=True):
    """The response before the average over zenith."""

    builds = ZenithResponse

    edges: Annotated[Packed, Axes("zenith+1")]
    time: Annotated[Packed, Axes("zenith")]
    area: Annotated[Packed, Axes("est", "true", "zenith")]
    variance: Annotated[Packed, Axes("est", "true", "zenith")]


class StackingRecord(Record, kw_only=True):
    """How the runs of a stack were added up."""

    builds = Stacking

    has_levels: bool
    probability: Number | None


class TargetRecord(Record, kw_only=True):
    """A target whose weight is in the exposure."""

    builds = Target

    name: str
    weight: float


class DescriptionRecord(Record, kw_only=True):
    """All of an observation that is no histogram in a ROOT file, and so stands in its header."""

    name: str
    effective_time: Number | None
    origin: OriginRecord
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    instrument: str = ""
    source_name: str = ""
    gti: Intervals | None = None
    mc: tuple[McRecord, ...] = ()
    theta2: Theta2Record | None = None
    nuisance: tuple[NuisanceRecord, ...] = ()
    mc_fixed_share: Annotated[Packed | None, Axes("true")] = None
    sky: SkyRecord | None = None
    phase_counts: PhaseCountsRecord | None = None
    stacking: Private[StackingRecord | None] = None
    held_back: Private[Annotated[Packed | None, Axes("est")]] = None  # each bin's `Reason`
    targets: Private[tuple[TargetRecord, ...]] = ()

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of an Observation, with the events' three histograms as one."""
        fields = super().arguments()
        if fields["_held_back"] is not None:
            fields["_held_back"] = fields["_held_back"].astype(int)
        theta2, sky, phases = (fields.pop(key) for key in ("theta2", "sky", "phase_counts"))
        if theta2 is None and (by_energy := phases or (sky and sky.regions)):
            # Format 3 has no theta² histogram for a sum of runs with unlike radii.
            empty = np.zeros((by_energy.counts.shape[0 if phases else 1], len(THETA2_EDGES) - 1))
            theta2 = Theta2.from_counts(empty, empty, alpha=1.0, cut=0.0)
        if theta2 is not None:
            fields["_histograms"] = EventHistograms(theta2, sky, phases)
        return fields


class ObservationRecord(DescriptionRecord, kw_only=True):
    """An observation in a JSON file."""

    builds = Observation

    est_edges: Annotated[Packed, Axes("est+1")]
    true_edges: Annotated[Packed, Axes("true+1")]
    exposure: Annotated[Packed, Axes("est", "true")]
    exposure_variance: Annotated[Packed | None, Axes("est", "true")]
    excess: Annotated[Packed, Axes("est")]
    covariance: Annotated[Packed, Axes("est", "est")]
    on: Annotated[Packed | None, Axes("est")]
    off: Annotated[Packed | None, Axes("est")]
    alpha: Annotated[Packed | None, Axes("est")]
    usable: Annotated[Flags, Axes("est")]
    zenith: ZenithRecord | None
    parts: "tuple[ObservationRecord, ...]"
