"""What is saved of a light curve."""

import math
from typing import Annotated, Any

from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.writers.schema.record import Axes, Derived, Record, WarningCodes
from magic_unfold.writers.schema.values import Flags, Number, Numbers, UpperEnds

_IN_TIME = Axes("time")
_UNKNOWN: Any = math.nan  # as a `Number` is once it has been read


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
