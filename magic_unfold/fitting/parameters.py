"""What the user says about a model's parameters: starts, fixed values, bounds and priors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from magic_unfold.core import units
from magic_unfold.core.arrays import as_number
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.core.statistics import Measurement
from magic_unfold.likelihood.terms import Constraint
from magic_unfold.models.built_in import ENERGY_PARAMETERS, Bounds, BuiltIn, Model
from magic_unfold.models.user_models import UserModel
from magic_unfold.observation.nuisance import KINDS, is_nuisance


@dataclass(frozen=True)
class ParameterChoices:
    """Checked values by parameter name. `start` includes the fixed values."""

    start: dict[str, float]
    fixed: tuple[str, ...]
    bounds: Bounds
    priors: dict[str, Measurement]

    @classmethod
    def of(
        cls,
        model: Model,
        start: Any,
        fixed: Any,
        limits: Any,
        priors: Any = None,
        *,
        nuisances: Sequence[str] = (),
    ) -> "ParameterChoices":
        """Check and convert the arguments of a fit, which may also name its `nuisances`."""

        def checked(given: Mapping[str, Any] | None, convert: Any) -> dict[str, Any]:
            for name in given or {}:
                if name not in model.parameters and is_nuisance(str(name)):
                    _require_nuisance(name, nuisances)
                one_of(f"parameter of {model.name}", name, (*model.parameters, *nuisances))
            return {name: convert(model, name, x) for name, x in (given or {}).items()}

        starts, held = checked(start, _value), checked(fixed, _value)
        bounds = (model.limits if isinstance(model, UserModel) else {}) | checked(limits, _range)
        for name, value in (starts | held).items():
            if name not in model.parameters and value <= -1 and name.partition("[")[0] in KINDS:
                raise UnfoldError(f"{name} is a relative change, and must be above -1.")
        for name, value in (starts | held).items():
            low, high = bounds.get(name, (-math.inf, math.inf))
            if not low <= value <= high:
                raise UnfoldError(f"{name} = {value:g} is outside its limits, {low:g} to {high:g}.")
        return cls(starts | held, tuple(held), bounds, checked(priors, _prior))

    def terms(self) -> list[Constraint]:
        """Return the priors as a term of the likelihood, if there are any."""
        means, widths = ({name: x[part] for name, x in self.priors.items()} for part in (0, 1))
        return [Constraint(means, widths)] if self.priors else []


def without_nuisances(model: Model, given: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out what is said of nuisance parameters, for a fit that has none."""
    return {k: x for k, x in given.items() if k in model.parameters or not is_nuisance(k)}


def _require_nuisance(name: str, nuisances: Sequence[str]) -> None:
    if name not in nuisances:
        known = f" Those of this fit are {', '.join(nuisances)}." if nuisances else ""
        raise UnfoldError(f"{name} is not fitted. Name it in the nuisance of a forward fit.{known}")


def _prior(model: Model, name: str, given: Any) -> Measurement:
    if not (isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1) or len(given) != 2:
        raise UnfoldError(f"the prior of {name} must be two values, its mean and its width.")
    if name in ENERGY_PARAMETERS and units.has_unit(given[0]) != units.has_unit(given[1]):
        raise UnfoldError(f"the prior of {name} needs a unit on both its mean and its width.")
    mean, width = (_value(model, name, each) for each in given)
    if width <= 0:
        raise UnfoldError(f"the prior of {name} needs a width above zero. To hold it, use fixed.")
    return Measurement(mean, width)


def _value(model: Model, name: str, value: Any) -> float:
    if name not in model.parameters:
        return as_number(units.convert(value, units.NUMBER, name), name)
    built_in = isinstance(model, BuiltIn)
    if built_in and name in ENERGY_PARAMETERS:
        return units.scalar(value, units.ENERGY, name)
    if not built_in:
        value = units.parameter(value, name)
    elif units.has_unit(value):
        value = units.convert(value, units.FLUX if name == "f0" else units.NUMBER, name)
    return as_number(value, name, positive=built_in and name in ("f0", "beta", "gamma"))


def _range(model: Model, name: str, given: Any) -> tuple[float, float]:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise UnfoldError(f"the limits of {name} must be two values, low and high.")
    low, high = (
        end if value is None or value == end else 0.0 if value == 0 else _value(model, name, value)
        for value, end in zip(given, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise UnfoldError(f"the limits of {name} must run from low to high.")
    return low, high
