"""What is saved of flux points."""

from typing import Annotated, Any, Self

from magic_unfold.core.results.lazy import known
from magic_unfold.core.statistics import Measurement
from magic_unfold.likelihood.folded import Folded
from magic_unfold.models.absorption import Absorption
from magic_unfold.models.smearing import Shift, Smearing
from magic_unfold.unfolding.averaging import AveragedResponse
from magic_unfold.unfolding.spectrum import Deferred, Spectrum
from magic_unfold.writers.schema.record import Axes, Derived, Record, WarningCodes
from magic_unfold.writers.schema.solution import SolutionRecord
from magic_unfold.writers.schema.values import Flags, Number, Numbers, UpperEnds

_PerPoint = Annotated[Numbers, Axes("point")]
_PointByPoint = Annotated[Numbers, Axes("point", "point")]
_UpperEnds = Annotated[UpperEnds, Axes("point")]
_DEFERRED = ("flux_low", "flux_high", "significance", "upper_limit", "mc_covariance")


class MeasurementRecord(Record, kw_only=True):
    """A value and its error."""

    builds = Measurement

    value: Number
    error: Number


class AbsorptionRecord(Record, kw_only=True):
    """Optical depth against energy."""

    builds = Absorption

    energy: Annotated[Numbers, Axes("energy")]
    depth: Annotated[Numbers, Axes("energy")]
    label: str


class FoldedRecord(Record, kw_only=True):
    """The excess, and what a result predicts for it."""

    builds = Folded

    est_edges: Annotated[Numbers, Axes("est+1")]
    used: Annotated[Flags, Axes("est")]
    excess: Annotated[Numbers, Axes("est")]
    error: Annotated[Numbers, Axes("est")]
    expected: Annotated[Numbers, Axes("est")]


class ShiftRecord(Record, kw_only=True):
    """An uncertain area or energy scale of the points."""

    builds = Shift

    width: float
    kernel: Annotated[Numbers, Axes("point", "fine")]


class SmearingRecord(Record, kw_only=True):
    """The expectation of the points for any spectrum."""

    builds = Smearing

    fine_edges: Annotated[Numbers, Axes("fine+1")]
    kernel: Annotated[Numbers, Axes("point", "fine")]
    baseline: _PerPoint
    noise: _PointByPoint
    shifts: dict[str, ShiftRecord] = {}
    attenuation: Annotated[Numbers | None, Axes("fine")] = None
    of_shifts: Annotated[Numbers | None, Axes("point", "point")] = None


class ResponseRecord(Record, kw_only=True):
    """The response in the bins of an unfolding."""

    builds = AveragedResponse

    est_edges: Annotated[Numbers, Axes("est+1")]
    true_edges: Annotated[Numbers, Axes("true+1")]
    used: Annotated[Flags, Axes("est")]
    migration: Annotated[Numbers, Axes("used", "true")]
    exposure: Annotated[Numbers, Axes("true")]
    iterations: int


class IntrinsicRecord(Record, kw_only=True):
    """The points before absorption."""

    flux: _PerPoint
    flux_low: _PerPoint
    flux_high: _UpperEnds
    upper_limit: _UpperEnds
    covariance: _PointByPoint
    mc_covariance: Numbers | None


class PointsRecord(Record, kw_only=True):
    """What a script most likely wants of a spectrum."""

    method: str
    e_min: Derived[_PerPoint]
    e_max: Derived[_PerPoint]
    energy: Derived[_PerPoint]
    flux: _PerPoint
    flux_low: _PerPoint
    flux_high: _UpperEnds
    upper_limit: _UpperEnds
    covariance: _PointByPoint
    mc_covariance: Annotated[Numbers | None, Axes("point", "point")]
    significance: _PerPoint
    is_limit: Derived[Flags]
    confidence: float
    acceptable: Derived[bool]
    systematics: Annotated[dict[str, Numbers], Axes("shift", "point")]
    intrinsic: Derived[IntrinsicRecord | None]

    @classmethod
    def of(cls, value: Spectrum, /, **given: Any) -> Self:
        """Return the record of a spectrum."""
        given["is_limit"] = value.is_limit  # first, since its searches may add to the warnings
        return super().of(value, e_min=value.edges[:-1], e_max=value.edges[1:], **given)


class SpectrumRecord(PointsRecord, kw_only=True):
    """A whole spectrum."""

    builds = Spectrum

    edges: Annotated[Numbers, Axes("point+1")]
    resolution: _PointByPoint
    determined: Annotated[Flags, Axes("point")]
    strength: Number | None
    chi2: Number
    ndf: Number
    noise_ratio: Number
    trace_r: Number
    reasons: tuple[str, ...]
    name: str
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    slope: _PerPoint
    folded: FoldedRecord
    smearing: SmearingRecord
    absorption: AbsorptionRecord | None
    transmission: _PerPoint
    is_intrinsic: bool
    response: ResponseRecord | None
    solution: SolutionRecord | None
    unexpected: Annotated[Flags | None, Axes("point")] = None
    instrument: str = ""
    title: str | None = None
    nuisance: dict[str, MeasurementRecord] = {}
    nuisance_covariance: Annotated[Numbers | None, Axes("point", "point")] = None

    def arguments(self) -> dict[str, Any]:
        """Return the arguments, with what a spectrum computes on first use already known."""
        arguments = super().arguments()
        deferred = Deferred(**{name: known(arguments.pop(name)) for name in _DEFERRED})
        return arguments | {"deferred": deferred}
