"""A user's Python function as a spectral model."""

import copy
import inspect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.models.built_in import MODELS, Bounds, BuiltIn, Model
from magic_unfold.models.foreign_models import GammapyModel, plain_dnde, with_parameters
from magic_unfold.models.integrals import Scanned, node_values

_MOST_GUESSED = 5  # parameters without a starting value; every combination of guesses is tried
_UNDERFLOWING = 1e-200  # of dN/dE, in the far wings of a line, where digits are lost


def model_from(model: Any, e0: float) -> Model:
    """Return the built-in model of that name, or wrap a function."""
    if callable(model):
        return UserModel(model, e0)
    return BuiltIn(one_of("model", model, MODELS), e0)


def evaluate(function: Callable[..., Any], energy: Array, /, **arguments: float) -> Array:
    """Call a user's function of energy in GeV or of astropy quantities, and return its dN/dE.

    One that turns plain numbers into plain numbers is of GeV. Any other is also given quantities,
    and that answer counts first if it has a unit: plain numbers may have been taken for TeV.
    """
    plain = _attempt(function, energy, arguments)
    if plain.dnde is not None and not plain.has_unit:
        return plain.dnde
    with_units = _attempt(function, *_as_quantities(function, energy, arguments))
    for each in (with_units, plain) if with_units.has_unit else (plain, with_units):
        if each.dnde is not None:
            return each.dnde
    error = with_units.error if with_units.has_unit and not plain.has_unit else plain.error
    if isinstance(error, UnfoldError):
        raise UnfoldError(f"the model must return dN/dE, but {error}") from None
    besides = "" if type(with_units.error) is type(error) else f" ({with_units.error}, with units)"
    raise UnfoldError(
        f"the model raised {type(error).__name__}: {error}{besides}. It must take an array of "
        "energies in GeV, or an astropy quantity, and return dN/dE at each."
    ) from error


class _Attempt(NamedTuple):
    """The outcome of one call of a user's function: dN/dE in our unit, or an error."""

    dnde: Array | None
    has_unit: bool
    error: Exception | None = None


def _attempt(function: Callable[..., Any], energy: Any, arguments: Mapping[str, Any]) -> _Attempt:
    has_unit = False
    try:
        with np.errstate(all="ignore"):
            result = function(energy, **arguments)
        has_unit = getattr(result, "unit", None) is not None
        dnde = np.broadcast_to(np.asarray(plain_dnde(result), float), energy.shape)
    except ArithmeticError:
        dnde = np.full(energy.shape, np.nan)
    except Exception as error:
        return _Attempt(None, has_unit, error)
    return _Attempt(dnde, has_unit)


def _as_quantities(
    function: Callable[..., Any], energy: Array, arguments: Mapping[str, float]
) -> tuple[Any, dict[str, Any]]:
    """Give units to the energy, to ``e0``, and to each argument whose default has one."""
    from astropy.units import Quantity

    converted: dict[str, Any] = dict(arguments)
    declared = inspect.signature(function).parameters if arguments else {}
    for name, value in arguments.items():
        if (unit := getattr(declared[name].default, "unit", None)) is not None:
            converted[name] = value / units.parameter(1.0 * unit, name) * unit
        elif name == "e0":
            converted[name] = Quantity(value, "GeV")
    return Quantity(energy, "GeV"), converted


def spectrum_function(given: Any, what: str) -> Scanned:
    """Wrap a user's dN/dE that has no parameters, refusing values that no spectrum has."""
    if not callable(given):
        raise UnfoldError(f"{what} must be a fit, or a function of energy in GeV.")

    def dnde(energy: Array) -> Array:
        values = evaluate(given, energy)
        if not np.isfinite(values).all() or (values < 0).any():
            raise UnfoldError(f"{what} must be finite and not negative at every true energy.")
        return values

    return Scanned(dnde, what)


class UserModel:
    """``function(energy, parameter, ...)``. Defaults are starting values; ``e0`` is not fitted.

    It is integrated as a smooth model is, until a fit finds that it `has_features`: a line or a
    step that needs a scan. Since these may move with the parameters, every integral is then one.
    """

    has_features = False
    _sums = 0  # for a copy that is `scanning`

    def __init__(self, function: Callable[..., Any], e0: float) -> None:
        function = with_parameters(function)
        try:
            arguments = list(inspect.signature(function).parameters.values())[1:]
        except (TypeError, ValueError):
            arguments = []
        if not arguments or any(a.kind in (a.VAR_POSITIONAL, a.VAR_KEYWORD) for a in arguments):
            raise UnfoldError("a model must name its parameters, as in model(energy, f0, a).")
        self.name = str(getattr(function, "__name__", "function"))
        self.parameters = tuple(each.name for each in arguments if each.name != "e0")
        self._function = function
        self.limits = function.limits if isinstance(function, GammapyModel) else {}
        self._constants = {each.name: e0 for each in arguments if each.name == "e0"}
        self._defaults = {
            each.name: float(units.parameter(each.default, each.name))
            for each in arguments
            if isinstance(each.default, int | float) or units.kind_of(each.default)
        }

    def __call__(self, energy: Array, values: Array) -> Array:
        """Return dN/dE."""
        if values.ndim > 1:
            return np.array([self(energy, row) for row in values])
        named = dict(zip(self.parameters, values, strict=True))

        def dnde(at: Array) -> Array:
            return evaluate(self._function, at, **named, **self._constants)

        if not self._sums:
            return dnde(energy)
        return node_values(dnde, energy.reshape(-1, self._sums).T).T.ravel()

    def scanning(self, sums: int = 1) -> Self:
        """Return the model that gives `node_values`, for flattened energies [node, sum]."""
        scanning = copy.copy(self)
        scanning._sums = sums
        return scanning

    def gradient(self, energy: Array, values: Array, dnde: Array) -> Array:
        """Return the derivatives [parameter, ..., energy], by central differences."""
        if values.ndim > 1:
            return np.stack([self.gradient(energy, row, dnde) for row in values], axis=1)
        rows = []
        for index, value in enumerate(values):
            shift = np.zeros(len(values))
            shift[index] = 1e-6 * (abs(value) or 1)
            difference = self(energy, values + shift) - self(energy, values - shift)
            rows.append(np.nan_to_num(difference / (2 * shift[index]), posinf=0, neginf=0))
        return np.array(rows)

    def starts(self, low: float, high: float, given: Mapping[str, float]) -> list[Array]:
        """Try what parameters tend to be: near 1, a slope of either sign, or an energy."""
        known = {**self._defaults, **given}
        if len(missing := [name for name in self.parameters if name not in known]) > _MOST_GUESSED:
            raise UnfoldError(f"give starting values for some of {', '.join(missing)}.")
        guesses = [1.0, 2.5, -2.5, 0.1, (low * high) ** 0.5, -10.0]
        choices = [[known[name]] if name in known else guesses for name in self.parameters]
        return [np.array(each, float) for each in itertools.product(*choices)]

    def bounds(self, low: float, high: float) -> Bounds:
        """Return none: only the user knows."""
        return {}

    def scale(self, energy: Array, values: Array) -> int | None:
        """Find a parameter that doubles dN/dE when it is doubled."""
        with np.errstate(all="ignore"):
            doubled = 2 * self(energy, values)
            for index, factors in enumerate(1 + np.eye(len(values))):
                changed = self(energy, values * factors)
                if doubled.any() and np.allclose(changed, doubled, atol=_UNDERFLOWING):
                    return index
        return None


def own_e0(model: Any) -> float | None:
    """Return the default of a user's function for ``e0``, in GeV, if it has one."""
    try:
        default = inspect.signature(with_parameters(model)).parameters["e0"].default
    except (TypeError, ValueError, KeyError):
        return None
    if default is None or default is inspect.Parameter.empty:
        return None
    return units.scalar(default, units.ENERGY, "e0", zero=True)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A user's function at its fitted values, as it is saved: code is never stored or run."""

    name: str
    energy: Array
    dnde: Array
    of_log: Array  # derivatives of ln dN/dE, [parameter, energy]

    def __call__(self, energy: Array, values: Array) -> Array:
        """Return dN/dE at the fitted values, as a power law between the tabulated energies."""
        if energy.min() < self.energy[0] or energy.max() > self.energy[-1]:
            raise UnfoldError(
                f"the saved fit of {self.name} is known from {self.energy[0]:g} to "
                f"{self.energy[-1]:g} GeV only. Evaluate your own function beyond."
            )
        logs = np.log(np.maximum(self.dnde, 1e-300))
        return np.exp(np.interp(np.log(energy), np.log(self.energy), logs))

    def gradient(self, energy: Array, values: Array, dnde: Array) -> Array:
        """Return the derivatives [parameter, energy] at the fitted values."""
        x = np.log(energy)
        return np.array([np.interp(x, np.log(self.energy), row) for row in self.of_log]) * dnde

    def scanning(self) -> "Tabulated":
        """Return the table that gives `node_values`, for the flattened nodes of some bins."""
        return _ScannedTable(self.name, self.energy, self.dnde, self.of_log)


class _ScannedTable(Tabulated):
    def __call__(self, energy: Array, values: Array) -> Array:
        return node_values(partial(Tabulated.__call__, self, values=values), energy)

    def gradient(self, energy: Array, values: Array, dnde: Array) -> Array:
        def derivative(of_log: Array, at: Array) -> Array:
            return np.interp(np.log(at), logs, of_log) * Tabulated.__call__(self, at, values)

        logs = np.log(self.energy)
        return np.array([node_values(partial(derivative, row), energy) for row in self.of_log])
