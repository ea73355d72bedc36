"""Testing what an analysis assumes: a point source at the given position, and a sound OFF."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

from magic_unfold.core.errors import unique
from magic_unfold.core.warning_codes import Code, Coded, code_of
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up
from magic_unfold.sky.evidence import IMPROBABLE, Check
from magic_unfold.sky.off_regions import check_off_regions
from magic_unfold.sky.point_like import beyond_radius, check_point_like
from magic_unfold.sky.position import check_position

# Degrees. Up to here a wrong position is allowed for in the source's width. Further out, what looks
# like a point source may be the brightest part of a large one.
_SMALL_OFFSET = 0.15


def check_sky(observation: Observation) -> dict[str, Check]:
    """Return the checks that the input supports, by name.

    Each instrument is tested alone, on those of its runs that were read from events. Their least
    probability is multiplied by their number.
    """
    instruments = defaultdict(list)
    for run in observation.runs:
        if run.sky is not None and run.theta2 is not None and run.usable.any():
            instruments[run.instrument, run.sky.is_extended, run.sky.psf is None].append(run)
    found = defaultdict(list)
    for (instrument, *_), runs in instruments.items():
        is_all = len(runs) == len(observation.runs)
        for name, check in _checks(observation if is_all else add_up(runs)).items():
            whose = f"for {instrument}, " * bool(check.objection and instrument and not is_all)
            found[name].append(replace(check, objection=whose + check.objection))
    return {
        name: Check(
            min(len(checks) * min(each.probability for each in checks), 1.0),
            "; ".join(each.objection for each in checks if each.objection),
        )
        for name, checks in found.items()
    }


def _checks(observation: Observation) -> dict[str, Check]:
    assert observation.sky is not None
    checks = {"off_regions": (regions := check_off_regions(observation))}
    if not observation.sky.is_extended:
        checks["position"], offset = check_position(observation)
        allowed = abs(offset) if abs(offset) <= _SMALL_OFFSET else 0.0
        is_uneven = regions is not None and regions.probability < IMPROBABLE
        width = check_point_like(observation, allowed, is_uneven)
        if width and width.objection and abs(offset) > _SMALL_OFFSET:
            width = replace(width, objection=f"if the position given is right, {width.objection}")
        checks["point_like"] = width
    return {name: check for name, check in checks.items() if check}


def with_failures(warnings: Iterable[str], checks: Mapping[str, Check]) -> tuple[str, ...]:
    """Return warnings with one for each failed check, in place of those of earlier checks."""
    failures = [
        Coded(f"A check of the events fails: {each.objection}.", Code.FAILED_CHECK)
        for each in checks.values()
        if each.objection
    ]
    return (*(each for each in warnings if code_of(each) is not Code.FAILED_CHECK), *failures)


def checked(observation: Observation) -> Observation:
    """Return an observation that warns of the checks that it fails."""
    known = unique([*observation.warnings, *beyond_radius(observation)])
    warnings = with_failures(known, check_sky(observation))
    is_same = warnings == observation.warnings
    return observation if is_same else replace(observation, warnings=warnings)
