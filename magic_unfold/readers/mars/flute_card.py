"""flute.rc, translated to a card with one melibea observation."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array, as_count, centres
from magic_unfold.core.errors import UnfoldError, blame, choose
from magic_unfold.observation.observation import Observation
from magic_unfold.readers.formulas.expression import Expression
from magic_unfold.readers.mars.flute_light_curve import (
    LIGHT_CURVE_KEYS,
    LightCurveSettings,
    light_curve_range,
    light_curve_settings,
)
from magic_unfold.readers.mars.getters import in_branches
from magic_unfold.readers.mars.tenv import TEnv, has_key

_PULSAR_KEYS = ("onSelection", "offSelection", "fixedBckgNormalization")
_FLOOR_KEY, _DEFAULT_FLOOR = "MinAllowedUpperLimitAsFractionOfBackground", 0.03
_FOLLOWED = (
    *("data", "mcdata", "posContainer", "NameEnergyEst", "deadTimePerEvent"),
    *("nBinsEnergyEst", "minEnergyEst", "maxEnergyEst", "estTrueFactor", "minZd", "maxZd"),
    *("StartMJD", "EndMJD", "minSize", "UserCuts", "bckgMode", "numSimultaneousBgPositions"),
    *("FindCutsFromEfficiency", "FindHadCutsFromEfficiencyTheta2Fix", "HadEffi", "Theta2Effi"),
    *("hadCut", "hadCuts", "theta2Cut", "theta2Cuts", "allowedHadRange", "allowedTheta2Range"),
    *("nBinsTheta2", "maxTheta2", "SourceRedshift", "EBLModel", *LIGHT_CURVE_KEYS),
    *("normRangeTheta2Min", "normRangeTheta2Max", "thetaMin2Cut", "thetaMin2Cuts", "nBinsAz"),
    *("sourceRa", "sourceDec", "fluxCorrectionFactor", _FLOOR_KEY, *_PULSAR_KEYS),
)
# These change the displays only, or act only with a key that we refuse. Diffuse MC is always used
# in a ring, whatever McRingAnalysis says.
_WITHOUT_EFFECT = (
    *("LIDARRecalib", "LIDARUseGDAS", "AtmCorrDisplay"),
    *("McRingAnalysis", "RingMcEdges", "StoreMcEvents"),
)
# What we cannot do, by the key that asks for it.
_REFUSED = {
    "AeffAtmCorr": "the LIDAR correction",
    "ReDoEnergyAverage": "averaging the telescopes' energies again",
}
_MODES = {"0": "partner", "1": "same run", "3": "pulsar"}
# What we do in our own way, by key: flute's default, and our way.
_OWN_LIMITS = "which points are limits, and the limits, follow our own rules"
_OWN_MC_ERRORS = "MC errors are handled as for any other input"
_NOT_FOLLOWED = {
    "maximumRelError": (0.5, _OWN_LIMITS),
    "maximumRelErrorLC": (0.5, _OWN_LIMITS),
    "AllowNegativeExcessInUpperLimit": (1, _OWN_LIMITS),
    "PropagateEffAreaError": (1, _OWN_MC_ERRORS),
    "PropagateEffAreaErrorToLightCurve": (1, _OWN_MC_ERRORS),
}
KEYS = (*_FOLLOWED, *_WITHOUT_EFFECT, *_REFUSED, *_NOT_FOLLOWED)
_EBL_MODELS = {
    "D11": "dominguez",
    "F08": "franceschini",
    "FI10": "finke",
    "G12": "gilmore",
    "I13": "inoue",
    "K10": "kneiske",
}
# By our key: flute's keys for the efficiency, its allowed range with the default, and a fixed cut.
_CUTS = {
    "hadronness": ("HadEffi", "allowedHadRange", (0.15, 0.95), "hadCut"),
    "theta2": ("Theta2Effi", "allowedTheta2Range", (0.01, 0.2), "theta2Cut"),
}
_LEAST_EXPOSURE = 0.05  # of its peak; true bins below that are under the threshold


def is_flute_card(text: str) -> bool:
    """Tell flute.rc by its keys."""
    return has_key(text, r"flute\.\w+(\(\w*\))?[ \t]*[:\w/$~.]")


@dataclass(frozen=True)
class FluteCard:
    """What flute.rc asks for.

    Attributes
    ----------
    tables : dict
        The same as the tables of a TOML card.
    light_curve : LightCurveSettings
    warnings : list of str
        What is not done as the card says.
    true_edges : ndarray or None
        flute's true bins in GeV, if the card sets them. They reach far beyond the data.
    """

    tables: dict[str, Any]
    light_curve: LightCurveSettings
    warnings: list[str]
    true_edges: Array | None

    def ranges(self, observation: Observation) -> dict[str, Any]:
        """Return the settings that wait for the data: the true bins that have an exposure."""
        if self.true_edges is None:
            return {}
        exposure = observation.exposure[observation.usable].sum(axis=0)
        seen = centres(observation.true_edges)[exposure > _LEAST_EXPOSURE * exposure.max()]
        edges = self.true_edges[(self.true_edges >= seen[0]) & (self.true_edges <= seen[-1])]
        return {"true_edges": edges.tolist()}


def parse_flute_card(text: str, folder: Path) -> FluteCard:
    """Translate a card. Its files are looked for beside it, then in the working folder."""
    keys, warnings = TEnv(text, ("flute",)), list[str]()
    keys.refuse_misspelt(f"flute.{key}" for key in KEYS)
    _refuse_what_we_cannot_do(keys)
    edges, energy_range = light_curve_range(keys, _est_edges(keys))
    observation = {
        "format": "melibea",
        "data": _required(keys.patterns("flute.data", folder) or None, "data"),
        "mc": _required(keys.patterns("flute.mcdata", folder) or None, "mcdata"),
        "est_edges": edges.tolist(),
        "zenith_range": [keys.number("flute.minZd", 0), keys.number("flute.maxZd", 90)],
        "cuts": _event_cuts(keys) or None,
        **_gamma_cuts(keys, len(edges) - 1, warnings),
        **_background(keys, warnings),
        "source": _source(keys),
        "azimuth_bins": _changed(as_count(keys.number("flute.nBinsAz", 1), "flute.nBinsAz"), 1),
        "flux_factor": _changed(keys.number("flute.fluxCorrectionFactor", 1), 1),
        "dead_time": keys.number("flute.deadTimePerEvent", None),
        "time_range": _pair(keys, "StartMJD", "EndMJD"),
        "branches": _branches(keys) or None,
    }
    absorption = _absorption(keys)
    light_curve = light_curve_settings(keys, energy_range, absorption)
    analysis = absorption | {"limit_floor": _limit_floor(keys)}
    true_edges = _true_edges(keys, edges)
    warnings += _not_followed(keys) + _cuts_on_the_stored_source(keys)
    given = {key: value for key, value in observation.items() if value is not None}
    return FluteCard(
        {"observation": given, "analysis": analysis}, light_curve, warnings, true_edges
    )


def _required(value: Any, key: str) -> Any:
    if value is None:
        raise UnfoldError(f"flute.{key} is missing. Add it.")
    return value


def _number(keys: TEnv, key: str) -> float:
    return _required(keys.number(f"flute.{key}", None), key)


def _changed(value: float, default: float) -> float | None:
    """Return None for a default, so that it is left out of our card."""
    return None if value == default else value


def _refuse_what_we_cannot_do(keys: TEnv) -> None:
    for key, what in _REFUSED.items():
        if keys.number(f"flute.{key}", 0):
            raise UnfoldError(
                f"flute.{key} asks for {what}, which only flute can do. Run flute and give its "
                "output file instead, or remove the key."
            )


def _not_followed(keys: TEnv) -> list[str]:
    """Name the keys that ask for something that we do in our own way, and the unknown ones."""
    by_reason: dict[str, list[str]] = {}
    for key, (default, reason) in _NOT_FOLLOWED.items():
        if keys.number(f"flute.{key}", default) != default:
            by_reason.setdefault(reason, []).append(f"flute.{key}")
    warnings = [f"Not followed: {', '.join(names)}. Here {x}." for x, names in by_reason.items()]
    if unknown := [key for key in keys.unused() if key.removeprefix("flute.") not in KEYS]:
        warnings.append(f"These keys of the MARS card are ignored: {', '.join(unknown)}.")
    return warnings


def _cuts_on_the_stored_source(keys: TEnv) -> list[str]:
    """Name the cuts that see the source where melibea put it, whereas flute moves it."""
    if _source(keys) is None:
        return []
    return [
        f"MSrcPosCam in flute.{key} is the source that melibea stored, and not the one at "
        "flute.sourceRa and sourceDec. If they differ, give melibea the new position."
        for key in ("UserCuts", "onSelection", "offSelection")
        if "MSrcPosCam" in (keys.text(f"flute.{key}") or "")
    ]


def _est_edges(keys: TEnv) -> Array:
    bins = as_count(_number(keys, "nBinsEnergyEst"), "flute.nBinsEnergyEst")
    given = {end: _number(keys, f"{end}EnergyEst") for end in ("min", "max")}
    return units.energy_edges(given | {"bins": bins}, "flute's bins in estimated energy")


def _true_edges(keys: TEnv, est_edges: Array) -> Array | None:
    """Return floor(N / estTrueFactor) bins, equal in log, over the range of the N measured ones."""
    if (factor := keys.number("flute.estTrueFactor", None)) is None:
        return None
    if not 1 <= factor < len(est_edges):
        raise UnfoldError("flute.estTrueFactor must be from 1 to the number of measured bins.")
    bins = int((len(est_edges) - 1) / factor)
    return np.geomspace(est_edges[0], est_edges[-1], bins + 1)


def _formula(keys: TEnv, key: str) -> str | None:
    """Return a cut of the card as one on the branches."""
    if (text := keys.text(f"flute.{key}")) is None:
        return None
    formula = in_branches(text)
    with blame(f"flute.{key}"):
        Expression.parse(formula)
    return formula


def _event_cuts(keys: TEnv) -> str:
    """Join the least size in both telescopes and the user's cuts into one formula."""
    size, cuts = keys.number("flute.minSize", None), []
    if size is not None:
        cuts += [f"MHillas_{telescope}.fSize >= {size!r}" for telescope in (1, 2)]
    if (own := _formula(keys, "UserCuts")) is not None:
        cuts.append(f"({own})")
    return " && ".join(cuts)


def _gamma_cuts(keys: TEnv, bins: int, warnings: list[str]) -> dict[str, Any]:
    """Return the cuts on hadronness and theta²: by an efficiency, or a value a measured bin."""
    fixed_theta2 = keys.number("flute.FindHadCutsFromEfficiencyTheta2Fix", 0)
    any_found = fixed_theta2 or keys.number("flute.FindCutsFromEfficiency", 0)
    by_efficiency = {"hadronness": any_found, "theta2": any_found and not fixed_theta2}
    cuts: dict[str, Any] = {}
    for name, (efficiency, allowed, default, fixed) in _CUTS.items():
        if by_efficiency[name]:
            low, high = keys.numbers(f"flute.{allowed}", 2) or default
            cuts[name] = {"efficiency": _number(keys, efficiency), "min": low, "max": high}
        else:
            cuts[name] = keys.numbers(f"flute.{fixed}s", bins) or [_number(keys, fixed)] * bins
    rounded = _theta2_rounding(keys)
    if rounded and not by_efficiency["theta2"]:
        cuts["theta2"] = rounded(cuts["theta2"])
    inner = keys.numbers("flute.thetaMin2Cuts", bins) or [keys.number("flute.thetaMin2Cut", 0)]
    if max(inner) > 0 and any_found:
        warnings.append("As in flute, thetaMin2Cut is not applied with cuts by efficiency.")
    elif max(inner) > 0:
        inner = inner if len(inner) == bins else inner * bins
        cuts["theta2_min"] = rounded(inner) if rounded else inner
    differences = []
    if any_found and keys.text("flute.UserCuts"):
        differences.append("after flute.UserCuts")
    if rounded and by_efficiency["theta2"]:
        differences.append("without regard to flute.nBinsTheta2 and flute.maxTheta2")
    if differences:
        warnings.append(
            f"The efficiencies are taken {' and '.join(differences)}, so the cuts and counts "
            "differ a little from flute's. For the same counts, give its hadCuts and theta2Cuts."
        )
    return cuts


def _theta2_rounding(keys: TEnv) -> Callable[[list[float]], list[float]] | None:
    """Return what moves cuts to the nearest edge of flute's theta² bins, if the card has such."""
    if keys.text("flute.nBinsTheta2") is None and keys.text("flute.maxTheta2") is None:
        return None
    bins = as_count(_number(keys, "nBinsTheta2"), "flute.nBinsTheta2")
    width = units.scalar(_number(keys, "maxTheta2"), units.NUMBER, "flute.maxTheta2") / bins
    return lambda cuts: [max(round(cut / width), 1) * width for cut in cuts]


def _background(keys: TEnv, warnings: list[str]) -> dict[str, Any]:
    """Return our keys for where OFF comes from: partners, the same run, or other phases."""
    mode = keys.choice("flute.bckgMode", _MODES) or "partner"
    on, off = _formula(keys, "onSelection"), _formula(keys, "offSelection")
    alpha = _changed(keys.number("flute.fixedBckgNormalization", -1), -1)
    if mode == "pulsar":
        given = map(_required, (on, off, alpha), _PULSAR_KEYS)
        return dict(zip(("on_cuts", "off_cuts", "alpha"), given, strict=True))
    if mode == "partner" and (on or off):
        raise UnfoldError("flute.onSelection and offSelection need flute.bckgMode 1 or 3. Set it.")
    if off or alpha is not None:
        warnings.append(
            "Outside flute.bckgMode 3, offSelection and fixedBckgNormalization are not followed. "
            "The OFF regions have the same selection as ON, and alpha follows from them."
        )
    # With wobble partners, the OFF positions are the fall-back.
    key = "flute.numSimultaneousBgPositions"
    found = {"off_positions": as_count(keys.number(key, 3), key), "on_cuts": on}
    if mode != "partner":
        return found
    ring = _pair(keys, "normRangeTheta2Min", "normRangeTheta2Max")
    return found | {"off_from": "wobble-partner", "normalisation_theta2": ring}


def _source(keys: TEnv) -> list[float] | None:
    """Return RA and Dec in degrees. flute's RA is in hours, of 15 degrees each."""
    if (given := _pair(keys, "sourceRa", "sourceDec")) is None:
        return None
    if not 0 <= given[0] <= 24:
        raise UnfoldError(f"flute.sourceRa is {given[0]:g}, but it is in hours, from 0 to 24.")
    return [15 * given[0], given[1]]


def _pair(keys: TEnv, *names: str) -> list[float] | None:
    """Return the numbers of keys that need each other, or None if none is given."""
    if all(keys.text(f"flute.{name}") is None for name in names):
        return None
    return [_number(keys, name) for name in names]


def _branches(keys: TEnv) -> dict[str, str]:
    """Return by role the branches that lie in other containers than the usual ones."""

    def container(key: str, usual: str) -> str | None:
        name = keys.text(f"flute.{key}") or usual
        if not re.fullmatch(r"[A-Za-z_]\w*", name):
            raise UnfoldError(f"flute.{key} must be a name such as {usual}, not {name[:80]!r}.")
        return None if name == usual else name

    branches = {}
    if energy := container("NameEnergyEst", "MEnergyEst"):
        branches["est_energy"] = f"{energy}.fEnergy"
    if position := container("posContainer", "MStereoParDisp"):
        members = {"direction_x": "fDirectionX", "direction_y": "fDirectionY", "valid": "fValid"}
        branches |= {role: f"{position}.{member}" for role, member in members.items()}
    return branches


def _limit_floor(keys: TEnv) -> float:
    floor = keys.number(f"flute.{_FLOOR_KEY}", _DEFAULT_FLOOR)
    if not 0 <= floor < 1:
        raise UnfoldError(f"flute.{_FLOOR_KEY} is {floor:g}. Give a fraction, such as 0.03.")
    return floor


def _absorption(keys: TEnv) -> dict[str, Any]:
    redshift = keys.number("flute.SourceRedshift", 0)
    if redshift <= 0:
        return {}
    name = (keys.text("flute.EBLModel") or "D11").upper()
    return {"redshift": redshift, "ebl": choose("flute.EBLModel", name, _EBL_MODELS)}
