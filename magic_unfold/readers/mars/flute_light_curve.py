"""What flute.rc says about the light curve and the assumed spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, nearest
from magic_unfold.core.errors import UnfoldError, blame, choose
from magic_unfold.models.absorption import absorption_from
from magic_unfold.readers.formulas.expression import Expression
from magic_unfold.readers.mars.tenv import TEnv

LIGHT_CURVE_KEYS = (
    *("EminLC", "EmaxLC", "LCbinning", "LCbinlowedge", "LCbinupedge"),
    *("spectralIndex", "AssumedSpectrum"),
)
ALL_TIME = (15_020.0, 88_069.0)  # MJD; the years 1900 to 2100
_BINNINGS = {"night-wise": "night", "run-wise": "run", "single-bin": ALL_TIME, "custom": None}
_DEFAULT_INDEX, _DEFAULT_THRESHOLD = 2.6, 300.0  # flute's; GeV
_TRIAL_ENERGIES = np.geomspace(10, 1e5, 41)  # GeV; the range of flute's own function


@dataclass(frozen=True)
class AssumedSpectrum:
    """The shape of dN/dE as a formula of x in GeV, absorbed if there is a redshift."""

    formula: str
    redshift: float | None = None
    ebl: str | None = None

    def __call__(self, energy: Array) -> Array:
        """Return the shape at energies in GeV."""
        energy = np.asarray(energy, float)
        shape = Expression.parse(self.formula).values(lambda _: energy.ravel(), energy.size)
        absorption = absorption_from(self.redshift, self.ebl, None)
        return shape.reshape(energy.shape) * (absorption(energy) if absorption else 1)


@dataclass(frozen=True)
class LightCurveSettings:
    """The arguments of a light curve.

    Attributes
    ----------
    by : str or tuple of float
        ``"night"``, ``"run"``, or edges in MJD. One bin for all has the edges `ALL_TIME`.
    energy_range : (float, float or None)
        GeV.
    spectrum : float or AssumedSpectrum
        An index such as −2.6, or the observed shape.
    time_range : tuple of (float, float), or None
        The bins in MJD, where the card leaves gaps between them: no other time is to be used.
    """

    by: str | tuple[float, ...]
    energy_range: tuple[float, float | None]
    spectrum: float | AssumedSpectrum
    time_range: tuple[tuple[float, float], ...] | None = None


def light_curve_range(keys: TEnv, edges: Array) -> tuple[Array, tuple[float, float | None]]:
    """Return the measured edges and the light curve's range, in GeV, made to meet as by flute.

    Without an upper end all edges are scaled to meet the lower one. Otherwise both are rounded.
    """
    low = keys.number("flute.EminLC", _DEFAULT_THRESHOLD)
    if not edges[0] <= low < edges[-1]:
        raise UnfoldError(f"flute.EminLC is {low:g} GeV, outside the bins in estimated energy.")
    first = float(edges[nearest(edges, np.array(low))])
    if (keys.text("flute.EmaxLC") or "inf").lower() == "inf":
        return edges * (low / first), (low, None)
    last = float(edges[nearest(edges, np.array(keys.number("flute.EmaxLC", 0)))])
    if last <= first:
        raise UnfoldError("flute.EmaxLC must be at least one bin above flute.EminLC.")
    return edges, (first, last)


def light_curve_settings(
    keys: TEnv, energy_range: tuple[float, float | None], absorption: Mapping[str, Any]
) -> LightCurveSettings:
    """Read the bins in time and the assumed spectrum."""
    spectrum = _spectrum(keys, absorption)
    by: Any = choose("flute.LCbinning", keys.text("flute.LCbinning") or "night-wise", _BINNINGS)
    if by is not None:
        return LightCurveSettings(by, energy_range, spectrum)
    lows, highs = (keys.numbers(f"flute.LCbin{end}edge") or [] for end in ("low", "up"))
    if not lows or len(lows) != len(highs):
        raise UnfoldError("custom bins need as many flute.LCbinlowedge as flute.LCbinupedge.")
    bins = tuple(sorted(zip(lows, highs, strict=True)))
    steps = np.diff(np.ravel(bins))
    widths, gaps = steps[::2], steps[1::2]
    if (widths <= 0).any() or (gaps < 0).any():
        raise UnfoldError("each flute.LCbinlowedge must be below its upedge, and no bins overlap.")
    edges = tuple(np.unique(bins).tolist())
    return LightCurveSettings(edges, energy_range, spectrum, bins if gaps.any() else None)


def _spectrum(keys: TEnv, absorption: Mapping[str, Any]) -> float | AssumedSpectrum:
    """Return the card's formula, or else (E / 500 GeV)^−index, which unabsorbed is its index."""
    formula = keys.text("flute.AssumedSpectrum")
    if formula is None:
        index = keys.number("flute.spectralIndex", _DEFAULT_INDEX)
        if index <= 0:
            raise UnfoldError("flute.spectralIndex is given without its minus sign, as in 2.6.")
        return AssumedSpectrum(f"pow(x/500, -{index!r})", **absorption) if absorption else -index
    with blame("flute.AssumedSpectrum"):
        if Expression.parse(formula).branches != ("x",):
            raise UnfoldError("must be a formula of x, the energy in GeV, and of no other name.")
        shape = AssumedSpectrum(formula)(_TRIAL_ENERGIES)
        if not (np.isfinite(shape).all() and shape.min() >= 0 and shape.any()):
            raise UnfoldError("must be finite and not negative from 10 GeV to 100 TeV.")
    return AssumedSpectrum(formula, **absorption)
