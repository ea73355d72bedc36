"""What is saved of a light curve."""

import math
from typing import Annotated, Any

from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.profile_fit import ProfileFit
from magic_unfold.variability.timed_counts import TimedCounts
from magic_unfold.writers.schema.record import Axes, Derived, Private, Record, WarningCodes
from magic_unfold.writers.schema.values import Flags, Intervals, Number, Numbers, Packed, UpperEnds

_IN_TIME = Axes("time")
_UNKNOWN: Any = math.nan  # as a `Number` is once it has been read


class TimedCountsRecord(Record, kw_only=True):
    """What a fit of a profile needs."""

    builds = TimedCounts

    excess: Annotated[Numbers, _IN_TIME]
    signal: Annotated[Numbers, _IN_TIME]
    variance: Annotated[Numbers, _IN_TIME]
    variance_terms: Annotated[Packed, Axes("time", "power")]
    shared_background: Annotated[Numbers, _IN_TIME]
    event_weight: Annotated[Numbers, _IN_TIME]
    background_shifts: Annotated[Packed, Axes("time", "cause")]
    signal_shifts: Annotated[Packed, Axes("time", "cause")]
    gti: Annotated[Intervals, Axes("interval", "end")]
    gti_shares: Annotated[Numbers, Axes("interval")]
    gti_bins: Annotated[Numbers, Axes("interval")]
    unit_flux: float

    def arguments(self) -> dict[str, Any]:
        """Return the arguments, with the numbers of bins as integers."""
        fields = super().arguments()
        if {*fields["gti_bins"].tolist()} != {*range(len(fields["excess"]))}:
            raise ValueError("`gti_bins` must hold the number of every bin, and no other")
        return fields | {"gti_bins": fields["gti_bins"].astype(int)}


class ProfileFitRecord(Record, kw_only=True):
    """A fitted function of time. Its code is never stored."""

    builds = ProfileFit

    profile: str
    is_built_in: Private[bool]
    values: dict[str, Number]
    errors: dict[str, Number]
    probability: Number
    chi2: Number
    ndf: int
    valid: bool
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    time: Annotated[Numbers, _IN_TIME]
    flux: Annotated[Numbers, _IN_TIME]


class LightCurveRecord(Record, kw_only=True):
    """Fluxes in bins of time, and their variability."""

    builds = LightCurve

    name: str
    by: str
    energy_range: tuple[float, float]
    spectrum: str
    index: float | None
    time_min: Annotated[Numbers, _IN_TIME]
    time_max: Annotated[Numbers, _IN_TIME]
    flux: Annotated[Numbers, _IN_TIME]
    flux_low: Annotated[Numbers, _IN_TIME]
    flux_high: Annotated[UpperEnds, _IN_TIME]
    significance: Annotated[Numbers, _IN_TIME]
    upper_limit: Annotated[UpperEnds, _IN_TIME]
    is_limit: Derived[Flags]
    mc_error: Annotated[Numbers | None, _IN_TIME]
    effective_time: Annotated[Numbers, _IN_TIME]
    on: Annotated[Numbers, _IN_TIME]
    off: Annotated[Numbers, _IN_TIME]
    mean_flux: Number
    probability: Number
    chi2: Number
    ndf: int
    excess_variance: Number
    excess_variance_error: Number
    fractional_variability: Derived[Number]
    fractional_variability_error: Derived[Number]
    confidence: float
    convention: str
    crab_flux: Number
    nuisance: dict[str, float]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    provenance: dict[str, Any]
    shape_parameters: dict[str, float] = {}
    bin_index: Annotated[Numbers | None, _IN_TIME] = None
    bin_index_error: Annotated[Numbers | None, _IN_TIME] = None
    index_flux_correlation: Annotated[Numbers | None, _IN_TIME] = None
    mean_index: Number = _UNKNOWN
    index_probability: Number = _UNKNOWN
    index_meaning: str = ""
    profile_fit: ProfileFitRecord | None = None
    counts: Private[TimedCountsRecord | None] = None
