"""Models whose signature names no parameters, as functions that do: Gammapy's, and fixed shapes.

A Gammapy model is known by what it offers, so Gammapy is never imported.
"""

import copy
import inspect
import math
import threading
from collections import Counter
from collections.abc import Callable, Mapping
from inspect import Parameter, Signature
from typing import Any

from magic_unfold.core import units
from magic_unfold.core.errors import UnfoldError
from magic_unfold.models.built_in import Bounds

_SETTING_VALUES = threading.RLock()  # a Gammapy model holds the values at which it is evaluated


def with_parameters(model: Callable[..., Any]) -> Callable[..., Any]:
    """Return a user's model as ``function(energy, parameter, ...)``, if it is not one yet."""
    if hasattr(getattr(model, "parameters", None), "free_parameters"):
        return GammapyModel(model)
    try:
        arguments = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        return model
    takes_any = any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in arguments)
    is_fixed = not inspect.isroutine(model) if takes_any else len(arguments) == 1
    return FixedShape(model) if is_fixed else model


def name_of(model: Any) -> str:
    """Return the name of a function, or of the class of another callable."""
    return str(getattr(model, "__name__", type(model).__name__))


def plain_dnde(result: Any) -> Any:
    """Take what a user's function has returned to our unit of dN/dE, if it has a unit."""
    unit = getattr(result, "unit", None)
    if unit is None:
        return result
    if hasattr(unit, "is_equivalent") and unit.is_equivalent(units.FLUX_UNIT):
        return result.value * unit.to(units.FLUX_UNIT)  # it may hold powers such as (GeV/TeV)^2.3
    return result.value * units.factor(str(unit), units.FLUX)


class FixedShape:
    """A dN/dE of the energy alone, times a ``norm`` that is fitted."""

    def __init__(self, shape: Callable[..., Any]) -> None:
        self._shape, self.__name__ = shape, name_of(shape)

    def __call__(self, energy: Any, norm: float = 1.0) -> Any:
        """Return dN/dE."""
        return norm * self._shape(energy)


class GammapyModel:
    """A copy of a spectral model of Gammapy, as a function of its free parameters.

    Energies among them are in GeV and dN/dE in our unit, as in any fit. Others keep their own
    unit. Their values are the starts, their ranges the `limits`, and a frozen reference is ``e0``.
    """

    def __init__(self, model: Any) -> None:
        self._model, self.__name__ = copy.deepcopy(model), name_of(model)
        self._parameters = _by_name(self._model)
        self._to_ours = {name: _to_our_unit(x.unit, name) for name, x in self._parameters.items()}
        self.limits: Bounds = {}
        arguments = [Parameter("energy", Parameter.POSITIONAL_OR_KEYWORD)]
        for name, each in self._parameters.items():
            if getattr(each, "prior", None) is not None:
                raise UnfoldError(
                    f"{name} of {self.__name__} has a prior of Gammapy's, which we do not read. "
                    "Remove it, and give it as priors."
                )
            start, low, high = (
                float(x) * self._to_ours[name] for x in (each.value, each.min, each.max)
            )
            arguments.append(Parameter(name, Parameter.KEYWORD_ONLY, default=start))
            if name != "e0" and not (math.isnan(low) and math.isnan(high)):
                self.limits[name] = (
                    -math.inf if math.isnan(low) else low,
                    math.inf if math.isnan(high) else high,
                )
        if self._parameters.keys() <= {"e0"}:
            raise UnfoldError(f"{self.__name__} has no free parameter to fit. Unfreeze one.")
        self.__signature__ = Signature(arguments)

    def __call__(self, energy: Any, **values: float) -> Any:
        """Return dN/dE at energies in GeV."""
        from astropy.units import Quantity

        with _SETTING_VALUES:
            for name, value in values.items():
                self._parameters[name].value = value / self._to_ours[name]
            return plain_dnde(self._model(Quantity(energy, "GeV")))


def _by_name(model: Any) -> Mapping[str, Any]:
    """Return the free parameters, numbered where the parts of a sum share a name, and ``e0``."""
    distinct = list({id(each): each for each in model.parameters}.values())
    free = [each for each in distinct if not each.frozen]
    counts, seen, named = Counter(each.name for each in free), Counter[str](), {}
    for each in free:
        seen[each.name] += 1
        named[f"{each.name}_{seen[each.name]}" if counts[each.name] > 1 else each.name] = each
    references = [each for each in distinct if each.name == "reference" and each.frozen]
    return named | {"e0": references[0]} if len(references) == 1 else named


def _to_our_unit(unit: Any, name: str) -> float:
    """Return what a value in a unit is multiplied by to be in ours, or 1 if we have none."""
    try:
        return float(units.parameter(1.0 * unit, name))
    except UnfoldError:
        return 1.0
