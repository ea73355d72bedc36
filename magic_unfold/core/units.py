"""Conversion to MAGIC's units at the door: GeV, m², s, degrees and TeV⁻¹ cm⁻² s⁻¹."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_array, as_count, check_edges
from magic_unfold.core.errors import UnfoldError, unknown
from magic_unfold.core.limits import MAX_BINS, require_at_most

# The one place where the mixed units meet: dN/dE × GeV × this = photons per m² per s.
PHOTONS_PER_FLUX_GEV = 1e-3 * 1e4
CM2_PER_M2 = 1e4
GEV_PER_TEV = 1e3
FLUX_UNIT = "TeV-1 cm-2 s-1"

# The first unit of each kind is ours.
ENERGY = {"GeV": 1.0, "eV": 1e-9, "keV": 1e-6, "MeV": 1e-3, "TeV": 1e3, "PeV": 1e6}
AREA = {"m2": 1.0, "cm2": 1e-4, "km2": 1e6}
LENGTH = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3}
TIME = {"s": 1.0, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "min": 60.0, "h": 3600.0, "d": 86400.0}
ANGLE = {"deg": 1.0, "rad": 180 / math.pi, "degrees": 1.0, "radians": 180 / math.pi}
EXPOSURE = {"m2 s": 1.0, "cm2 s": 1e-4, "s m2": 1.0, "s cm2": 1e-4, "m2 h": 3600.0}

Units = Mapping[str, float]

_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.S)


@dataclass(frozen=True)
class Stated:
    """Values that a file gave with a unit, already converted: no need to doubt their scale."""

    values: Array
    unit: str = "ours"

    def to_value(self, unit: str) -> Array:
        """Return the values, as an astropy quantity would."""
        return self.values


def _plain(unit: str) -> str:
    return re.sub(r"[\s*^{}.·]", "", unit.replace("²", "2").replace("µ", "u")).lower()


def factor(unit: str, units: Units) -> float:
    """Return what a value in `unit` is multiplied by to be in ours."""
    for name, value in units.items():
        if _plain(name) == _plain(unit):
            return value
    raise unknown("unit", unit, units)


def has_unit(value: Any) -> bool:
    """Tell whether a value states its unit."""
    if isinstance(value, list | tuple):
        return any(has_unit(each) for each in value)
    return isinstance(value, str) or getattr(value, "unit", None) is not None


def convert(value: Any, units: Units, what: str) -> Array:
    """Convert numbers, astropy quantities or strings such as ``"30 TeV"`` to our unit."""
    ours = next(iter(units))
    if isinstance(value, bool):
        raise UnfoldError(f"{what} must be a number in {ours}, not {value}.")
    if isinstance(value, str):
        match = _NUMBER_AND_UNIT.fullmatch(value[:200])
        if match is None:
            raise UnfoldError(f"{what} is {value!r}. Write a number and a unit, as in '30 {ours}'.")
        try:
            return as_array(float(match[1]) * factor(match[2] or ours, units), what)
        except UnfoldError as error:
            raise UnfoldError(f"{what} is {value!r}: {error}") from None
    if getattr(value, "unit", None) is not None:
        try:
            return as_array(getattr(value, "quantity", value).to_value(ours), what)
        except ValueError:
            raise UnfoldError(f"{what} is in {value.unit}, which is no kind of {ours}.") from None
    if has_unit(value):
        return as_array([convert(each, units, what) for each in value], what)
    return as_array(value, what)


def scalar(value: Any, units: Units, what: str, *, zero: bool = False) -> float:
    """Convert one positive value; with `zero`, one that is not negative."""
    array = convert(value, units, what)
    if array.ndim != 0 or array < 0 or (array == 0 and not zero):
        raise UnfoldError(f"{what} must be one positive value, not {value!r}.")
    return float(array)


def interval(value: Any, units: Units, what: str) -> tuple[float, float]:
    """Convert a pair (low, high). An end that is None or infinite is open."""
    try:
        low, high = [value] if isinstance(value, str | Mapping) else value
    except (TypeError, ValueError):
        raise UnfoldError(f"{what} must be two values, low and high, not {value!r}.") from None
    open_above = high is None or (isinstance(high, float) and high == math.inf)
    low = 0.0 if low is None else scalar(low, units, what, zero=True)
    high = math.inf if open_above else scalar(high, units, what)
    if low >= high:
        raise UnfoldError(f"{what} must run from low to high, not from {low:g} to {high:g}.")
    return low, high


def energy_edges(value: Any, what: str) -> Array:
    """Convert bin edges in energy: a list, or ``{min, max, bins}`` for bins equal in log."""
    if isinstance(value, Mapping):
        for key in value:
            if key not in ("min", "max", "bins"):
                raise unknown(f"key of {what}", key, ("min", "max", "bins"))
        if len(value) < 3:
            raise UnfoldError(f"{what} needs min, max and bins.")
        bins = as_count(value["bins"], f"{what}.bins")
        require_at_most(bins, MAX_BINS, f"bins in {what}", "Use wider bins.")
        low, high = (scalar(value[end], ENERGY, f"{what}.{end}") for end in ("min", "max"))
        return check_edges(np.geomspace(low, high, bins + 1), what)
    return check_edges(convert(value, ENERGY, what), what)


def refuse_tev_for_gev(edges: Array, what: str, remedy: str) -> None:
    """Raise for energies without a unit that no Cherenkov telescope sees if they are GeV."""
    if edges[0] < 1 and edges[-1] <= 1000:
        raise UnfoldError(
            f"{what} run from {edges[0]:g} to {edges[-1]:g}, which looks like TeV or a logarithm, "
            f"but a plain number is GeV. {remedy}"
        )


def sed_factor(energy: Array) -> Array:
    """Return what turns dN/dE at energies in GeV into E² dN/dE in TeV cm⁻² s⁻¹."""
    return (energy / GEV_PER_TEV) ** 2
