"""Where MARS keeps things in a melibea file."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from magic_unfold.core import units
from magic_unfold.readers.events.pointing import Survey, Tracking
from magic_unfold.readers.events.selection import MM_TO_DEG
from magic_unfold.readers.events.time.livetime import Clock
from magic_unfold.readers.formulas.expression import Expression
from magic_unfold.readers.trees.reader import Quantity
from magic_unfold.settings.section import Section

TREES = {"events": "Events", "generated": "OriginalMC", "headers": "RunHeaders"}
_RADIANS, _HOURS = units.ANGLE["rad"], 15.0
# By role: the branch, with # for the stereo suffix, and the factor to our unit.
BRANCHES = {
    "est_energy": ("MEnergyEst#.fEnergy", 1.0),
    "hadronness": ("MHadronness#.fHadronness", 1.0),
    "direction_x": ("MStereoParDisp.fDirectionX", 1.0),
    "direction_y": ("MStereoParDisp.fDirectionY", 1.0),
    "valid": ("MStereoParDisp.fValid", 1.0),
    "source_x": ("MSrcPosCam#.fX", MM_TO_DEG),
    "source_y": ("MSrcPosCam#.fY", MM_TO_DEG),
    "zenith": ("MPointingPos#.fZd", 1.0),
    "azimuth": ("MPointingPos#.fAz", 1.0),
    "pointing_ra": ("MPointingPos#.fRa", _HOURS),
    "pointing_dec": ("MPointingPos#.fDec", 1.0),
    "deviation_ha": ("MPointingPos#.fDevHa", _HOURS),
    "deviation_dec": ("MPointingPos#.fDevDec", -1.0),
    "source_ra": ("MRawRunHeader#.fSourceRA", _HOURS / 3600),
    "source_dec": ("MRawRunHeader#.fSourceDEC", 1 / 3600),
    "phase": ("MPhase#.fPhase", 1.0),
    "time_diff": ("MRawEvtHeader#.fTimeDiff", 1.0),
    "mjd": ("MTime#.fMjd", 1.0),
    "millisec": ("MTime#.fTime.fMilliSec", 1.0),
    "nanosec": ("MTime#.fNanoSec", 1.0),
    "true_energy": ("MMcEvt#.fEnergy", 1.0),
    "mc_zenith": ("MMcEvt#.fTelescopeTheta", _RADIANS),
    "mc_phi": ("MMcEvt#.fTelescopePhi", _RADIANS),
    "generated_energy": ("MMcEvtBasic#.fEnergy", 1.0),
    "generated_zenith": ("MMcEvtBasic#.fTelescopeTheta", _RADIANS),
    "generated_phi": ("MMcEvtBasic#.fTelescopePhi", _RADIANS),
    "generated_source_x": ("MSrcPosCam#.fX", MM_TO_DEG),
    "generated_source_y": ("MSrcPosCam#.fY", MM_TO_DEG),
    "impact_max": ("MMcRunHeader#.fImpactMax", units.LENGTH["cm"]),
    "showers": ("MMcRunHeader#.fNumSimulatedShowers", 1.0),
    "zenith_min": ("MMcRunHeader#.fShowerThetaMin", 1.0),
    "zenith_max": ("MMcRunHeader#.fShowerThetaMax", 1.0),
    "slope": ("MMcCorsikaRunHeader#.fSlopeSpec", 1.0),
    "energy_min": ("MMcCorsikaRunHeader#.fELowLim", 1.0),
    "energy_max": ("MMcCorsikaRunHeader#.fEUppLim", 1.0),
}
CLOCK_ROLES = ("mjd", "millisec", "nanosec")
AZIMUTH_ROLES = ("azimuth", "mc_phi", "generated_phi")
_OPTIONAL = (
    *("valid", *AZIMUTH_ROLES, "generated_source_x", "generated_source_y"),
    *("pointing_ra", "pointing_dec", "deviation_ha", "deviation_dec", "source_ra", "source_dec"),
)


def quantities(overrides: Section, required: tuple[str, ...] = ()) -> dict[str, Quantity]:
    """Return each role's branch: the card's formula, else the stereo or the mono name."""
    found = {}
    for role, (pattern, factor) in BRANCHES.items():
        suffixes = (
            ("", "_1")
            if pattern.startswith(("MEnergyEst", "MHadronness", "MMcCors", "MPhase"))
            else ("_1", "")
        )
        formulas = tuple(Expression.branch(pattern.replace("#", suffix)) for suffix in suffixes)
        if role in overrides:
            formulas = (Expression.parse(overrides[role]),)
        is_optional = role in _OPTIONAL and role not in overrides and role not in required
        found[role] = Quantity(formulas, factor, is_optional)
    return found


def source_name(paths: Iterable[Path]) -> str:
    """Return the sources in names such as ``20141209_05039000_Q_CrabNebula-W0.40+035.root``."""
    found = (re.search(r"_Q_(.+)-W\d\.\d\d[+-]\d{3}", path.name) for path in paths)
    return " + ".join(sorted({each[1] for each in found if each}))


def survey(roles: Mapping[str, Quantity], trees: Mapping[str, str], clock: Clock) -> Survey:
    """Return what finds the data's pointings: as stored, or with the starguider's corrections."""
    ra, dec = roles["pointing_ra"], roles["pointing_dec"]
    trackings = (
        Tracking((ra,), (dec,), clock.in_days),
        Tracking((ra, roles["deviation_ha"]), (dec, roles["deviation_dec"]), clock.in_days),
    )
    stored = roles["source_x"], roles["source_y"]
    return Survey(trees, trackings, stored, (roles["source_ra"], roles["source_dec"]))
