"""Conversion to MAGIC's units at the door: GeV, m², s, degrees and TeV⁻¹ cm⁻² s⁻¹."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_array, as_count, check_edges
from magic_unfold.core.caps import MAX_BINS, require_at_most
from magic_unfold.core.errors import UnfoldError, blame, briefly, unknown

# The one place where the mixed units meet: dN/dE × GeV × this = photons per m² per s.
PHOTONS_PER_FLUX_GEV = 1e-3 * 1e4
CM2_PER_M2 = 1e4
GEV_PER_TEV = 1e3
FLUX_UNIT = "TeV-1 cm-2 s-1"

# A kind of unit is a table whose first entry is our own. The others are common spellings, listed
# so that ordinary files are read without importing astropy's units: that would add 0.4 s to the
# 0.7 s in which data/tables is read and fitted. Any other unit is left to astropy.
Units = Mapping[str, float]

ENERGY = {"GeV": 1.0, "eV": 1e-9, "keV": 1e-6, "MeV": 1e-3, "TeV": 1e3, "PeV": 1e6}
AREA = {"m2": 1.0, "cm2": 1e-4, "km2": 1e6}
LENGTH = {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "km": 1e3}
TIME = {"s": 1.0, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "min": 60.0, "h": 3600.0, "d": 86400.0}
ANGLE = {"deg": 1.0, "rad": 180 / math.pi}
ANGLE_SQUARED = {"deg2": 1.0}
EXPOSURE = {"m2 s": 1.0, "cm2 s": 1e-4, "s m2": 1.0, "s cm2": 1e-4, "m2 h": 3600.0}
COUNTS = {"count": 1.0, "": 1.0}
RATE = {"count/s": 1.0, "s-1": 1.0, "Hz": 1.0}
NUMBER = {"": 1.0, "%": 0.01, "count": 1.0}  # alpha, probabilities and other ratios
FLUX = {FLUX_UNIT: 1.0}
ENERGY_FLUX = {"TeV cm-2 s-1": 1.0}
BY_OUR_UNIT = {
    next(iter(kind)): kind for kind in (ENERGY, AREA, LENGTH, TIME, ANGLE, ANGLE_SQUARED, NUMBER)
}

# Words for a unit, by astropy's symbol. Their case cannot change their meaning, whereas that of
# the prefixes m, M, p and P does.
_WORDS = {
    **{symbol: symbol for symbol in ("eV", "keV", "GeV", "TeV", "Hz", "cm", "km", "sr")},
    "m": "m|met(er|re)s?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    "yr": "yrs?|years?",
    "deg": "degs?|degrees?",
    "rad": "rads?|radians?",
    "erg": "ergs?",
    "count": "counts?|cn?ts?|events?|evts?|entries|ph|photons?",
    "%": "percent|pct",
}
# Units that count in free text only as written, case and all, such as "MeV", "ns" or "arcmin".
_PREFIXED = re.compile(r"[numckMGTPE](eV|m|s|Hz|rad)|arcmin|arcsec|ha|%")
# How ROOT's TLatex, LaTeX and print write what astropy writes plainly, in the order of mending.
# Without this and _WORDS, astropy 8.0 reads 14 of the 29 spellings in tests/core/test_units.py.
_NOTATION = (
    # Fonts, dollars and LaTeX's spaces go: "$\mathrm{cm}$" gives "{cm}".
    (r"[#\\](mathrm|text|rm|it|bf)\b|[$~]|\\[,;! ]", " "),
    # "^{#circ}" and "°" give "deg".
    (r"\^?\{?([#\\]circ|°)\}?", " deg "),
    # "#mu s" and "µs" give "us".
    (r"[#\\]mu\s*|[µμ]", "u"),
    (r"\\%", "%"),
    # A power loses its brackets: "^{-2}" and "**(-2)" give "^-2".
    (r"(\^|\*\*)\s*[{(]\s*([-+]?\d+)\s*[})]", r"^\2 "),
    # After a letter it needs no sign: "cm^-2" gives "cm-2".
    (r"(?<=[A-Za-z])\s*(\^|\*\*)\s*", ""),
    # Elsewhere it has one sign: "10**4" gives "10^4".
    (r"\*\*", "^"),
    # Every sign of a product becomes a space, and so do braces. A decimal point stays.
    (r"[#\\](upoint|times|cdot|bullet)|[*·⋅×{}]|\bx\b|(?<!\d)\.|\.(?!\d)", " "),
    # "m2s" gives "m2 s", but "1e4" stays one number.
    (r"(?<=\d)(?![eE][-+]?\d)(?=[A-Za-z])", " "),
    # "counts per s" gives "counts/s".
    (r"\bper\b", "/"),
    (r"\s*/\s*", "/"),
    # Nobody means milli-electronvolts by these.
    (r"\b(MEV|Mev)\b", "MeV"),
    # "Ge V", as is left of "Ge\,V", gives "GeV".
    (r"(?<=e) V\b", "V"),
    # A lone "-", "1" or "#" says that there is no unit.
    (r"^\s*[-1#]\s*$", ""),
)
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_WORD = re.compile(r"(?<!\d)[A-Za-z]+|%")  # but not the "e" of "1e4"
_LONGEST_UNIT = 200  # characters
_NUMBER_AND_UNIT = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"  # group 1: "30", "-.5" or "1.5e3"
    r"\s*(.*?)\s*",  # group 2: all the rest, which may be empty
    re.S,
)

# Edges in GeV that start below the first and end below the second are no Cherenkov telescope's.
_LOWEST_GEV, _HIGHEST_TEV = 1.0, 1000.0


@dataclass(frozen=True)
class Stated:
    """Values that a file gave with a unit, already converted: no need to check their scale."""

    values: Array
    unit: str = "ours"


@lru_cache(maxsize=256)
def _symbol(word: str) -> str:
    """Return astropy's symbol for a word such as "Hours", or else the word itself."""
    for symbol, spellings in _WORDS.items():
        if re.fullmatch(spellings, word, re.I):
            return symbol
    return word


@lru_cache(maxsize=256)
def _plain_notation(unit: str) -> str:
    """Rewrite a unit as astropy writes it: "cm^{-2}#upoint s⁻¹" gives "cm-2 s-1"."""
    unit = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: f"^{power[0]} ", unit[:_LONGEST_UNIT])
    unit = unit.translate(_SUPERSCRIPTS)
    for pattern, plain in _NOTATION:
        unit = re.sub(pattern, plain, unit)
    return " ".join(unit.split())


def unit_words(text: str) -> list[bool]:
    """Tell for each word of a free text whether it names a unit of our field.

    astropy cannot be asked: to it "MC" is a megacoulomb. A lone capital is a label, as in "M1".
    """
    words = _WORD.findall(_plain_notation(text))
    return [
        bool(_PREFIXED.fullmatch(word))
        or (_symbol(word) in _WORDS and not re.fullmatch("[A-Z]", word))
        for word in words
    ]


def factor(unit: str, units: Units) -> float:
    """Return what a value in `unit` is multiplied by to be in ours, the first of `units`."""
    if unit in units:
        return units[unit]
    spelt = _WORD.sub(lambda word: _symbol(word[0]), _plain_notation(unit))
    if spelt in units:
        return units[spelt]
    ours = next(iter(units))
    stated, wanted = _parsed(spelt), _parsed(ours)
    if stated is None or wanted is None:
        raise unknown("unit", unit, filter(None, units))
    if not stated.is_equivalent(wanted) or ("%" in spelt and "count" in ours):
        raise UnfoldError(f"the unit {unit!r} is no kind of {ours or 'plain number'}.")
    return float(stated.to(wanted))


def _parsed(unit: str) -> Any:
    """Return astropy's unit, in which events are plain numbers, or None if it knows none."""
    from astropy import units as u

    if square := re.fullmatch(r"\((.*)\)\^2", unit):  # as `squared` writes it
        root = _parsed(square[1])
        return None if root is None else root**2
    # astropy warns of a second slash, and reads a/b/c as everyone does.
    has_slash_in_brackets = re.search(r"\([^)]*/", unit)
    first, *divisors = [unit] if has_slash_in_brackets else unit.split("/")
    try:
        parsed = u.Unit(first)
        for divisor in divisors:
            parsed = parsed / u.Unit(divisor)
        if u.count in parsed.bases:
            parsed = parsed / u.count ** parsed.powers[parsed.bases.index(u.count)]
    except (ValueError, TypeError, AttributeError, ArithmeticError, u.UnitsError):
        return None
    return parsed if 0 < parsed.scale < math.inf else None


def squared(units: Units) -> Units:
    """Return the kind of unit that a variance has."""
    ours = next(iter(units))
    return {f"({ours})^2" if ours else "": 1.0}


def kind_of(value: Any) -> Units | None:
    """Return the kind whose own unit is that of a quantity, or of the first in a list."""
    if isinstance(value, list | tuple):
        return next(filter(None, map(kind_of, value)), None)
    unit = getattr(value, "unit", None)
    return None if unit is None else {str(unit): 1.0}


def has_unit(value: Any) -> bool:
    """Tell whether a value states its unit."""
    if isinstance(value, list | tuple):
        return any(has_unit(each) for each in value)
    return isinstance(value, str) or getattr(value, "unit", None) is not None


def convert(value: Any, units: Units, what: str) -> Array:
    """Convert numbers, astropy quantities or strings such as ``"30 TeV"`` to our unit."""
    ours = next(iter(units))
    if isinstance(value, bool):
        raise UnfoldError(f"{what} must be a number{f' in {ours}' * bool(ours)}, not {value}.")
    if isinstance(value, Stated):
        return as_array(value.values, what)
    if isinstance(value, str):
        match = _NUMBER_AND_UNIT.fullmatch(value[:_LONGEST_UNIT])
        if match is None:
            example = f"and a unit, as in '30 {ours}'" if ours else "such as 0.2"
            raise UnfoldError(f"{what} is {briefly(value)}. Write a number {example}.")
        with blame(f"{what} is {briefly(value)}"):
            return as_array(float(match[1]) * factor(match[2] or ours, units), what)
    if getattr(value, "unit", None) is not None:
        value = getattr(value, "physical", value)  # of a logarithmic quantity
        with blame(what):
            scale = factor(str(value.unit), units)
        return as_array(getattr(value, "value", None), what) * scale
    if hasattr(value, "units") and hasattr(value, "magnitude"):
        raise UnfoldError(f"{what} is a pint quantity. Give an astropy one, or plain numbers.")
    if isinstance(value, list | tuple) and has_unit(value):
        return as_array([convert(each, units, what) for each in value], what)
    return as_array(value, what)


def parameter(value: Any, what: str) -> Any:
    """Convert a quantity for a user's function, which works in our units. Others are kept."""
    if getattr(value, "unit", None) is None:
        return value
    for kind in (NUMBER, ENERGY, FLUX):
        with suppress(UnfoldError):
            return convert(value, kind, what)
    raise UnfoldError(f"{what} is {value}, which is no energy, flux or ratio. Give a plain number.")


def scalar(value: Any, units: Units, what: str, *, zero: bool = False) -> float:
    """Convert one positive value; with `zero`, one that is not negative."""
    array = convert(value, units, what)
    if array.ndim != 0 or array < 0 or (array == 0 and not zero):
        raise UnfoldError(f"{what} must be one positive value, not {briefly(value)}.")
    return float(array)


def interval(value: Any, units: Units, what: str) -> tuple[float, float]:
    """Convert a pair (low, high). An end that is None or infinite is open."""
    try:
        low, high = [value] if isinstance(value, str | Mapping) else value
    except (TypeError, ValueError):
        raise UnfoldError(
            f"{what} must be two values, low and high, not {briefly(value)}."
        ) from None
    number = getattr(high, "value", high)  # of a quantity
    open_above = high is None or (isinstance(number, float) and number == math.inf)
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
    if edges[0] < _LOWEST_GEV and edges[-1] <= _HIGHEST_TEV:
        raise UnfoldError(
            f"{what} run from {edges[0]:g} to {edges[-1]:g}, which looks like TeV or a logarithm, "
            f"but a plain number is GeV. {remedy}"
        )


def sed_factor(energy: Array) -> Array:
    """Return what turns dN/dE at energies in GeV into E² dN/dE in TeV cm⁻² s⁻¹."""
    return (energy / GEV_PER_TEV) ** 2
