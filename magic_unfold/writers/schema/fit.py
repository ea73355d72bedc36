"""What is saved of a fit."""

from typing import Annotated, Any, Self

from magic_unfold.fitting.fit import ForwardFit, without_code
from magic_unfold.fitting.profile_scan import Profile
from magic_unfold.likelihood.goodness import Goodness
from magic_unfold.models.built_in import MODELS, BuiltIn
from magic_unfold.models.flux_points import FluxPoints
from magic_unfold.models.user_models import Tabulated
from magic_unfold.models.varied_absorption import DepthErrors
from magic_unfold.writers.schema.record import Axes, Derived, Private, Record, WarningCodes
from magic_unfold.writers.schema.spectrum import (
    AbsorptionRecord,
    FoldedRecord,
    MeasurementRecord,
    SmearingRecord,
)
from magic_unfold.writers.schema.values import Flags, Number, Numbers, UpperEnds

_PerPoint = Annotated[Numbers, Axes("point")]


class FunctionRecord(Record, kw_only=True, omit_defaults=True):
    """A built-in model with its `e0`, or a table of a user's function: code is never saved."""

    name: str
    e0: float | None = None
    energy: Annotated[Numbers | None, Axes("energy")] = None
    dnde: Annotated[Numbers | None, Axes("energy")] = None
    of_log: Annotated[Numbers | None, Axes("parameter", "energy")] = None

    @classmethod
    def of(cls, value: BuiltIn | Tabulated, /, **given: Any) -> Self:
        """Return the record of a model."""
        if isinstance(value, BuiltIn):
            return super().of(value, energy=None, dnde=None, of_log=None)
        return super().of(value, e0=None)

    def build(self) -> BuiltIn | Tabulated:
        """Return the model."""
        if self.energy and self.dnde and self.of_log:
            return Tabulated(self.name, self.energy.value, self.dnde.value, self.of_log.value)
        if self.name not in MODELS or self.e0 is None:
            raise ValueError(f"The function {self.name!r} is neither built in nor tabulated")
        return BuiltIn(self.name, self.e0)


class GoodnessRecord(Record, kw_only=True):
    """The chi² in well-filled bins by which a fit is judged."""

    builds = Goodness

    chi2: Number
    ndf: Number


class ProfileRecord(Record, kw_only=True):
    """The profile of the likelihood along one parameter."""

    builds = Profile

    values: Annotated[Numbers, Axes("value")]
    stat: Annotated[Numbers, Axes("value")]
    interval: Derived[tuple[Number, Number]]


class DepthErrorsRecord(Record, kw_only=True):
    """How uncertain a fitted absorption is."""

    builds = DepthErrors

    slopes: Annotated[Numbers, Axes("own", "energy")]
    covariance: Annotated[Numbers, Axes("parameter", "parameter")]
    systematics: Annotated[dict[str, Numbers], Axes("shift", "own")]


class FluxPointsRecord(Record, kw_only=True):
    """A table of flux points that joined a fit."""

    builds = FluxPoints

    quantity: str
    energy: _PerPoint
    e_min: _PerPoint
    e_max: _PerPoint
    value: _PerPoint
    error_low: _PerPoint
    error_high: _PerPoint
    upper_limit: Annotated[UpperEnds, Axes("point")]
    is_limit: Annotated[Flags, Axes("point")]
    to_dnde: _PerPoint
    covariance: Annotated[Numbers | None, Axes("point", "point")]
    confidence: float | None
    name: str
    files: tuple[str, ...]
    is_intrinsic: bool
    is_unfolded: bool
    smearing: SmearingRecord | None = None
    columns: dict[str, str] = {}
    doubts: Private[tuple[str, ...]] = ()


class FitRecord(Record, kw_only=True):
    """A fitted model."""

    builds = ForwardFit

    model: str
    statistic: str
    e0: float
    values: dict[str, Number]
    errors: Derived[dict[str, Number]]
    covariance: Annotated[Numbers, Axes("parameter", "parameter")]
    fixed: tuple[str, ...]
    stat: Number
    ndf: int
    rank: int
    energy_range: tuple[float, float]
    valid: bool
    name: str
    warnings: tuple[str, ...]
    warning_codes: WarningCodes = None
    function: FunctionRecord
    absorption: AbsorptionRecord | None
    mc_covariance: Annotated[Numbers | None, Axes("parameter", "parameter")]
    minos: dict[str, tuple[Number, Number]]
    systematics: Annotated[dict[str, Numbers], Axes("shift", "parameter")]
    folded: FoldedRecord | None
    minuit: None
    profiles: dict[str, ProfileRecord] = {}
    depth_errors: DepthErrorsRecord | None = None
    outside_points: tuple[FluxPointsRecord, ...] = ()
    levels: Annotated[Numbers | None, Axes("run")] = None
    goodness: GoodnessRecord | None = None
    mc_ratios: Private[dict[str, Number]] = {}
    nuisance: dict[str, MeasurementRecord] = {}
    nuisance_covariance: Annotated[Numbers | None, Axes("parameter", "parameter")] = None
    statistical_errors: Derived[dict[str, Number]] = {}
    probability: Derived[Number | None] = None
    aic: Derived[Number | None] = None
    decorrelation_energy: Derived[Number | None] = None
    peak_energy: Derived[MeasurementRecord | None] = None

    @classmethod
    def of(cls, value: ForwardFit, /, **given: Any) -> Self:
        """Return the record of a fit, without its live Minuit object."""
        return super().of(without_code(value), **given)

    def arguments(self) -> dict[str, Any]:
        """Return the arguments. The order of `values` is that of the covariance, and matters."""
        arguments = super().arguments()
        function, names = arguments["function"], tuple(self.values)
        expected = function.parameters if isinstance(function, BuiltIn) else names
        if sorted(names) != sorted(expected) or len(names) != len(self.covariance.value):
            raise ValueError(f"The `values` of the fit are not those of {self.model}")
        if errors := arguments["depth_errors"]:
            energies = len(self.absorption.energy.value) if self.absorption else 0
            if errors.slopes.shape != (len(errors.covariance) - len(names), energies):
                raise ValueError("The `depth_errors` of the fit are not those of its absorption")
        # A tool that has sorted the keys has not moved the rows of the covariance.
        return arguments | {"values": {name: arguments["values"][name] for name in expected}}
