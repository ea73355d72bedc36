"""Where MARS keeps things in a melibea file."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from magic_unfold.core import units
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.root_files import open_root
from magic_unfold.readers.aims import Aim
from magic_unfold.readers.event_keys import require_numbers
from magic_unfold.readers.events.pointing import Survey, Tracking, header_source
from magic_unfold.readers.events.selection import MM_TO_DEG
from magic_unfold.readers.events.time.livetime import Clock
from magic_unfold.readers.formulas.expression import Expression
from magic_unfold.readers.trees.reader import Quantity, Tree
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
_SUBRUN = re.compile(r"\d{8}_(?:M\d_)?(\d{8})(?:\.\d+)?_")  # the date, the run and the sub-run
_RUN_IN_NAME = re.compile(r"(?<![a-z])run[-_]?(\d+)", re.IGNORECASE)
_RUN_NUMBER = Quantity(
    tuple(Expression.branch(f"MRawRunHeader{suffix}.fRunNumber") for suffix in ("_1", ""))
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


def number_in_name(path: Path) -> int | None:
    """Return the run of a file that MARS has named, as ``20141209_05039000.002_Q_Crab.root``."""
    named = _SUBRUN.match(path.name)
    return int(named[1]) if named else None


def run_number(path: Path, headers: str) -> int | None:
    """Return the number in MARS's name of a file, else in its `headers`, else after "run"."""
    if (number := number_in_name(path)) is not None:
        return number
    with suppress(UnfoldError), open_root(path) as file:  # a damaged file then has none
        tree = Tree(file, headers, [_RUN_NUMBER])
        if tree.entries:
            return int(next(tree.chunks(1))[_RUN_NUMBER][0])
    named = _RUN_IN_NAME.search(path.name)
    return int(named[1]) if named else None


def run_numbers_in(section: Section) -> list[int | None]:
    """Return the run of each file of a card's ``data``."""
    headers = section.section("trees")["headers"]
    return [run_number(path, headers) for path in section.files("data")]


def chosen_files(section: Section) -> list[Path]:
    """Return a card's files of ``data``, or those that belong to its ``run_numbers``."""
    paths, wanted = section.files("data"), section.optional("run_numbers")
    if wanted is None:
        return paths
    numbers = run_numbers_in(section)
    require_numbers(wanted, numbers)
    return [path for path, number in zip(paths, numbers, strict=True) if number in wanted]


def aim_of_file(section: Section) -> Callable[[Path], Aim]:
    """Return the function that reads the source in the header and in the name of a card's file."""
    roles = quantities(section.section("branches"))
    return partial(
        _aim, section.section("trees")["headers"], roles["source_ra"], roles["source_dec"]
    )


def _aim(headers: str, ra: Quantity, dec: Quantity, path: Path) -> Aim:
    try:
        with open_root(path) as file:
            position = header_source(file, headers, (ra, dec))
    except UnfoldError as error:
        return Aim(path, path, None, source_name([path]), damage=str(error))
    is_stated = position and any(position) and abs(position[1]) <= 90
    return Aim(path, path, position if is_stated else None, source_name([path]))


def survey(roles: Mapping[str, Quantity], trees: Mapping[str, str], clock: Clock) -> Survey:
    """Return what finds the data's pointings: as stored, or with the starguider's corrections."""
    ra, dec = roles["pointing_ra"], roles["pointing_dec"]
    trackings = (
        Tracking((ra,), (dec,), clock.in_days),
        Tracking((ra, roles["deviation_ha"]), (dec, roles["deviation_dec"]), clock.in_days),
    )
    stored = roles["source_x"], roles["source_y"]
    return Survey(trees, trackings, stored, (roles["source_ra"], roles["source_dec"]))
