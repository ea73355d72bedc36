"""What is saved of a forecast: ``forecast.json``."""

from typing import Annotated, Any, Self

import numpy as np

from magic_unfold.core.results.lazy import known
from magic_unfold.forecasting.forecast import Forecast
from magic_unfold.forecasting.sensitivity import Sensitivity
from magic_unfold.writers.schema.observation import ObservationRecord
from magic_unfold.writers.schema.record import Axes, Derived, Record, WarningCodes
from magic_unfold.writers.schema.result import ResultRecord
from magic_unfold.writers.schema.values import Flags, Number, Numbers, UpperEnd, UpperEnds

_Events = Annotated[Numbers, Axes("bin")]
_Fluxes = Annotated[UpperEnds, Axes("bin")]


class SensitivityRecord(Record, kw_only=True):
    """The sensitivity in each bin, and above each bin's lower edge."""

    builds = Sensitivity

    edges: Annotated[Numbers, Axes("bin+1")]
    e2dnde: _Fluxes
    criterion: tuple[str, ...]
    excess: _Events
    background: _Events
    crab: _Fluxes
    integral_flux: _Fluxes
    integral_criterion: tuple[str, ...]
    integral_excess: _Events
    integral_background: _Events
    integral_crab: _Fluxes
    is_rough: Annotated[Flags, Axes("bin")]
    min_significance: float
    min_events: float
    min_background_share: float

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of a Sensitivity, whose criteria are arrays too."""
        fields = super().arguments()
        return fields | {key: np.array(fields[key]) for key in ("criterion", "integral_criterion")}


class ForecastRecord(Record, kw_only=True):
    """A forecast. Where it has a `spectrum`, a time that is null is infinite."""

    builds = Forecast

    name: Derived[str]
    spectrum: str | None
    time: Derived[float]
    excess: Derived[Number]
    significance: Derived[Number]
    detection_time: UpperEnd | None
    li_ma_time: UpperEnd | None
    li_ma_threshold: Number | None
    curvature_time: UpperEnd | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    sensitivity: SensitivityRecord
    settings: dict[str, Any]
    provenance: dict[str, Any]
    dnde: Annotated[Numbers, Axes("pair", "energy")]
    growth: Annotated[Numbers, Axes("pair", "time")]
    observation: ObservationRecord
    result: ResultRecord | None

    @classmethod
    def of(cls, value: Forecast, /, **given: Any) -> Self:
        """Return the record of a forecast."""
        return super().of(value, dnde=value._dnde.get(), growth=value._growth.get(), **given)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of a Forecast."""
        fields = super().arguments()
        for key in ("dnde", "growth"):
            fields[f"_{key}"] = known(fields.pop(key))
        for key in ("detection_time", "li_ma_time", "curvature_time"):
            if fields["spectrum"] is not None and fields[key] is None:
                fields[key] = np.inf
        return fields
