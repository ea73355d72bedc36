"""MARS CombUnfold cards, in ROOT's TEnv syntax."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.units import GEV_PER_TEV
from magic_unfold.models.built_in import ENERGY_PARAMETERS
from magic_unfold.observation.observation import Observation
from magic_unfold.readers.mars.tenv import TEnv, has_key
from magic_unfold.solvers.mars import MARS_METHODS, RULE

_DATA, _CALL = "MCombineDataForUnfolding.", "MCallUnfold."
_METHODS = {
    "1": "schmelling",
    "2": "tikhonov",
    "3": "bertero",
    "4": "likelihood",  # forward unfolding: the fit is always made, and needs no other method
    "5": "schmelling",
    "6": "bertero-weighted",
}
# By F1Type: our model, and its parameters in MARS's order. The last is always r, our e0.
_MODELS = {
    "1": ("power-law", "f0 a"),
    "2": ("power-law-cutoff", "f0 a ecut"),
    "3": ("log-parabola", "f0 a b"),
    "4": ("log-parabola-cutoff", "f0 a b ecut"),
    "5": ("broken-power-law", "f0 a a2 ebreak beta"),
    "6": ("broken-log-parabola", "f0 a a2 ebreak beta b"),
    "7": ("broken-power-law-cutoff", "f0 a a2 ebreak beta ecut"),
    "8": ("broken-log-parabola-cutoff", "f0 a a2 ebreak beta ecut b"),
}
_CALL_KEYS = [
    "FlagUnfold",
    "F1Type",
    "Npar",
    "ParamVinit",
    "ParamStep",
    "ParamLimlo",
    "ParamLimup",
    "ParamFix",
    "FitMinUser",
    "FitMaxUser",
    "RangeAutoSelectA",
    "RangeAutoSelectB",
    "nminAnmaxA",
    "nminBnmaxB",
    "AttFactorFile",
]
_KNOWN = (f"{_DATA}NumFiles", f"{_DATA}InputFiles[]", *(_CALL + key for key in _CALL_KEYS))
_PROGRAMS = ("root.exe", "root", "Rint")  # CombUnfold is a macro
_NARROWEST_TRUE_BIN = 0.1  # decades; an input's true bins that are finer are joined
_JOINED_TRUE_BIN = 0.2  # decades; about as wide as flute's


def is_mars_card(text: str) -> bool:
    """Tell a CombUnfold card by its keys."""
    return has_key(text, r"(MCallUnfold|MCombineDataForUnfolding)\.")


def with_mars_rule(settings: dict[str, Any]) -> dict[str, Any]:
    """Make MARS's rule the default strength, once all cards and flags have been merged."""
    is_free = settings.get("options", {}).get("noise_ratio") is None
    applies = is_free and settings.get("method") in MARS_METHODS
    return {"strength": RULE} | settings if applies else settings


@dataclass(frozen=True)
class MarsCard:
    """A card's inputs and settings. Its ranges are bin numbers, so they wait for the data."""

    files: list[Path]
    settings: dict[str, Any]
    warnings: list[str]
    bins: dict[str, tuple[int, int]] = field(default_factory=dict)

    def ranges(self, observation: Observation) -> dict[str, Any]:
        """Return the settings that the bin numbers stand for."""
        first, found = observation.runs[0], dict[str, Any]()
        if "A" in self.bins:
            found["est_range"] = self._edges("A", first.est_edges)[[0, -1]].tolist()
        if "B" in self.bins:
            edges = self._edges("B", np.array(first.origin.coarse_edges or first.true_edges))
            found["true_edges"] = _joined_if_narrow(edges).tolist()
        return found

    def _edges(self, axis: str, edges: Array) -> Array:
        first, last = self.bins[axis]
        if not 1 <= first <= last < len(edges):
            raise UnfoldError(
                f"nmin{axis}nmax{axis} is {first} {last}, but the input's bins are 1 to "
                f"{len(edges) - 1}. Mend it, or set RangeAutoSelect{axis} to 1."
            )
        return edges[first - 1 : last + 1]


def _joined_if_narrow(edges: Array) -> Array:
    """Keep evenly spaced ones of some true edges, if their bins are too narrow to unfold."""
    bins, decades = len(edges) - 1, np.log10(edges[-1] / edges[0])
    if decades / bins >= 0.99 * _NARROWEST_TRUE_BIN:  # with room for rounding
        return edges
    joined = max(round(decades / _JOINED_TRUE_BIN), 1)
    return edges[np.linspace(0, bins, joined + 1).round().astype(int)]


def parse_mars_card(text: str, folder: Path) -> MarsCard:
    """Translate a card. Its files are looked for beside it, then in the working folder."""
    keys, settings, warnings = TEnv(text, _PROGRAMS), dict[str, Any](), list[str]()
    keys.refuse_misspelt(_KNOWN)
    files = _input_files(keys, folder)
    if method := keys.choice(f"{_CALL}FlagUnfold", _METHODS):
        settings["method"] = method
    if model := keys.choice(f"{_CALL}F1Type", _MODELS):
        settings |= {"model": model[0]} | _parameters(keys, model[1].split(), warnings)
    low, high = (keys.number(f"{_CALL}Fit{end}User", 0) for end in ("Min", "Max"))
    if low > 0 or high > 0:
        settings["fit_range"] = [low if low > 0 else None, high if high > 0 else None]
    if path := keys.path(f"{_CALL}AttFactorFile", folder):
        settings["attenuation"] = str(path.absolute())
    bins = _bin_numbers(keys)
    if ignored := keys.unused():
        warnings.append(f"These keys of the MARS card are ignored: {', '.join(ignored)}.")
    return MarsCard(files, settings, warnings, bins)


def _input_files(keys: TEnv, folder: Path) -> list[Path]:
    """Return the first NumFiles inputs, or without that key all that are listed."""
    listed = sum(key.startswith(f"{_DATA}InputFiles[") for key in keys.names())
    wanted = keys.number(f"{_DATA}NumFiles", listed)
    files = []
    for index in range(int(min(wanted, listed + 1))):
        if (path := keys.path(f"{_DATA}InputFiles[{index}]", folder)) is None:
            raise UnfoldError(f"{_DATA}InputFiles[{index}] is missing. Add it, or lower NumFiles.")
        files.append(path)
    return files


def _bin_numbers(keys: TEnv) -> dict[str, tuple[int, int]]:
    """Return the first and last bin, from 1, of the measured axis A and the true axis B.

    An axis whose range is chosen automatically is left out.
    """
    bins = {}
    for axis in "AB":
        key = f"{_CALL}nmin{axis}nmax{axis}"
        is_automatic = keys.number(f"{_CALL}RangeAutoSelect{axis}", default=key not in keys)
        if not is_automatic:
            if (ends := keys.numbers(key, 2)) is None:
                raise UnfoldError(f"RangeAutoSelect{axis} is off, so {key} is needed. Add it.")
            bins[axis] = (int(ends[0]), int(ends[1]))
    return bins


def _parameters(keys: TEnv, names: list[str], warnings: list[str]) -> dict[str, Any]:
    """Return the settings e0, start, fixed and limits, with MARS's energies taken from TeV to GeV.

    Each of the card's lists has a number for each of `names`, and then one for r. Bounds of 0 and
    0 mean none.
    """
    count = len(names) + 1
    if keys.number(f"{_CALL}Npar", count) != count:
        raise UnfoldError(f"Npar must be {count} for this F1Type: {' '.join(names)} r.")
    values = keys.numbers(f"{_CALL}ParamVinit", count)
    if values is None:
        return {}
    lows, highs, held = (
        keys.numbers(f"{_CALL}Param{key}", count) for key in ("Limlo", "Limup", "Fix")
    )
    # Minuit holds a parameter whose first step is 0. The size of any other changes no minimum.
    steps = keys.numbers(f"{_CALL}ParamStep") or []
    without_step = {name for name, step in zip([*names, "r"], steps, strict=False) if step == 0}
    if held and not held[-1] and "r" not in without_step:
        warnings.append("The reference energy r is held fixed, though the MARS card frees it.")
    found: dict[str, Any] = {"e0": values[-1] * GEV_PER_TEV, "start": {}, "fixed": {}, "limits": {}}
    for index, name in enumerate(names):
        scale = GEV_PER_TEV if name in ENERGY_PARAMETERS else 1
        is_fixed = bool(held and held[index])
        if name in without_step and not is_fixed:
            is_fixed = True
            warnings.append(
                f"{name} is held fixed as in Minuit, since its ParamStep is 0. Give it a step to "
                "free it."
            )
        found["fixed" if is_fixed else "start"][name] = values[index] * scale
        low, high = (each[index] * scale if each else 0 for each in (lows, highs))
        if (low or high) and not is_fixed:
            found["limits"][name] = [low if lows else None, high if highs else None]
    return found
