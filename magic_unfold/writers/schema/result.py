"""What is saved of a whole analysis: ``result.json``."""

from typing import Any, Self

from magic_unfold.observation.observation import Observation, totals
from magic_unfold.studies.refit import with_likelihoods
from magic_unfold.studies.result import Result
from magic_unfold.writers.schema.fit import FitRecord
from magic_unfold.writers.schema.instruments import AgreementRecord
from magic_unfold.writers.schema.integral_flux import IntegralFluxRecord
from magic_unfold.writers.schema.observation import ObservationRecord
from magic_unfold.writers.schema.record import Derived, Private, Record, WarningCodes
from magic_unfold.writers.schema.spectrum import PointsRecord, SpectrumRecord
from magic_unfold.writers.schema.values import Number, Numbers


class TotalsRecord(Record, kw_only=True):
    """The counts in the usable bins, and the time."""

    on: Number | None
    off: Number | None
    excess: Number
    effective_time: Number | None
    significance: Number | None = None

    @classmethod
    def of(cls, value: Any, /, **given: Any) -> Self:
        """Return the totals of an observation."""
        return super().of(value, **totals(value), **given)


class ResultRecord(Record, kw_only=True):
    """A result, with what most people look for first."""

    builds = Result

    name: Derived[str]
    data: Derived[TotalsRecord]
    verdict: Derived[str]
    representative: Derived[bool]
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    notes: tuple[str, ...] = ()
    checks: dict[str, Number] = {}
    failed_checks: dict[str, str] = {}
    detected: Derived[bool] = True
    significance: Number | None = None
    integral_flux: IntegralFluxRecord | None = None
    spectrum: Derived[PointsRecord | None]
    forward: FitRecord | None
    points_fit: FitRecord | None
    recommended: str | None = None
    models: dict[str, FitRecord] = {}
    agreement: AgreementRecord | None = None
    methods: dict[str, SpectrumRecord]
    method: str
    failures: dict[str, str]
    spread: Numbers | None
    objections: tuple[str, ...]
    settings: dict[str, Any]
    provenance: dict[str, Any]
    observation: ObservationRecord
    uncut: Private[ObservationRecord | None] = None

    @classmethod
    def of(cls, value: Result, /, **given: Any) -> Self:
        """Return the record of a result."""
        observation, main = value.observation, value.methods.get(value.method)
        return super().of(value, name=observation.name, data=observation, spectrum=main, **given)

    def build(self) -> Result:
        """Return the result, whose fits can give their likelihoods."""
        return with_likelihoods(super().build())

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method not in self.methods and self.method not in self.failures:
            raise ValueError(f"{self.method!r} is in neither `methods` nor `failures`")


class ResultInRootRecord(ResultRecord, kw_only=True):
    """A result in a ROOT file, which holds the observation as histograms."""

    observation: None  # type: ignore[assignment]

    def build_with(self, observation: Observation) -> Result:
        """Return the result of that observation."""
        fields = self.arguments()
        fields["observation"] = observation
        return with_likelihoods(Result(**fields))
