"""What is saved of an integral flux."""

from typing import Annotated

from magic_unfold.studies.integral_flux import IntegralFlux
from magic_unfold.writers.schema.record import Axes, Derived, Record, WarningCodes
from magic_unfold.writers.schema.values import Number, Numbers, UpperEnd


class IntegralFluxRecord(Record, kw_only=True):
    """An integral flux and its limit."""

    builds = IntegralFlux

    energy_range: tuple[float, float]
    flux: Number
    flux_low: Number
    flux_high: UpperEnd
    significance: Number
    upper_limit: UpperEnd
    is_limit: Derived[bool]
    confidence: float
    convention: Derived[str]
    spectrum: str
    index: float | None
    crab_flux: Number
    mc_error: Number | None
    nuisance: dict[str, float]
    name: str
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    systematics: Annotated[dict[str, Numbers], Axes("shift")] = {}
