"""Testing what an analysis assumes: a point source in place, a sound OFF and even phases.

`checked` is the one way by which these tests become warnings. Every analysis begins with it, in its
own measured bins. `read` and `split` call it too, so that the user hears of a failure at once.
"""

import hashlib
import pickle
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from magic_unfold.core.errors import unique
from magic_unfold.core.warning_codes import Code, Coded, code_of, prefixed
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up
from magic_unfold.observation.targets import target_name
from magic_unfold.sky.even_phases import check_phases, field_of
from magic_unfold.sky.evidence import IMPROBABLE, Check
from magic_unfold.sky.off_regions import check_off_regions
from magic_unfold.sky.point_like import beyond_radius, check_point_like
from magic_unfold.sky.position import check_position

_OF_THE_SKY = (Code.FAILED_CHECK, Code.OUTSIDE_RADIUS)
# Degrees. Up to here a wrong position is allowed for in the source's width. Further out, what looks
# like a point source may be the brightest part of a large one.
_SMALL_OFFSET = 0.15
# The checks take a sixth of the time of a forward fit, and users fit the same events many times.
# So the latest outcomes are kept, by a digest of all that they depend on.
_remembered: dict[bytes, dict[str, Check]] = {}
_MOST_REMEMBERED = 256


def checked(observation: Observation) -> Observation:
    """Return an observation that warns of what its events show now, in its usable bins.

    These warnings take the place of earlier ones, which were about other runs or other bins.
    """
    if not any(_has_events(run) and run.usable.any() for run in observation.runs):
        return observation
    found = [*_radius_warnings(observation), *failure_warnings(check_sky(observation))]
    if found == _sky_warnings(observation.warnings) and not _in_parts(observation):
        return observation
    cleared = unchecked(observation)
    return replace(cleared, warnings=unique([*cleared.warnings, *found]))


def unchecked(observation: Observation) -> Observation:
    """Return an observation without the warnings that `checked` can give again, also in its parts.

    A stack that has lost its events keeps what was found while it had them.
    """
    if not (_sky_warnings(observation.warnings) or _in_parts(observation)):
        return observation
    untested = (run for run in observation.runs if not _has_events(run))
    lasting = {each for run in untested for each in run.warnings}
    warnings = (x for x in observation.warnings if code_of(x) not in _OF_THE_SKY or x in lasting)
    parts = tuple(map(unchecked, observation.parts))
    return replace(observation, warnings=tuple(warnings), parts=parts)


def failure_warnings(checks: Mapping[str, Check]) -> list[str]:
    """Return a warning for each check that fails."""
    return [
        Coded(f"A check of the events fails: {each.objection}.", Code.FAILED_CHECK)
        for each in checks.values()
        if each.objection
    ]


def check_sky(observation: Observation) -> dict[str, Check]:
    """Return the checks that the input supports, by name.

    Each instrument and target is tested alone, on those of its runs that were read from events.
    Their least probability is multiplied by their number.
    """
    groups = defaultdict(list)
    for run in filter(_can_be_tested, observation.runs):
        assert run.sky is not None
        groups[run.instrument, run._targets, run.sky.is_extended, run.sky.psf is None].append(run)
    found = defaultdict(list)
    for runs in groups.values():
        total = _total(runs, observation)
        who = " with ".join(filter(None, [target_name(runs[0]), runs[0].instrument]))
        whose = f"for {who}, " if who and total is not observation else ""
        for name, check in _remembered_checks(total).items():
            objection = whose + check.objection if check.objection else ""
            found[name].append(Check(check.probability, objection))
    if of_phases := check_phases(observation.runs):
        found["phases"] = of_phases
    return {name: _worst(checks) for name, checks in found.items()}


def _worst(checks: Sequence[Check]) -> Check:
    """Return the least probability times the number of checks, with all their objections."""
    least = min(each.probability for each in checks)
    objections = "; ".join(each.objection for each in checks if each.objection)
    return Check(min(len(checks) * least, 1.0), objections)


def _has_events(run: Observation) -> bool:
    return run.sky is not None or field_of(run) is not None


def _can_be_tested(run: Observation) -> bool:
    return run.sky is not None and bool(run.usable.any())


def _sky_warnings(warnings: Iterable[str]) -> list[str]:
    return [each for each in warnings if code_of(each) in _OF_THE_SKY]


def _in_parts(observation: Observation) -> bool:
    """Tell whether a part has a warning from when it was checked alone."""
    return any(_sky_warnings(part.warnings) for part in observation.parts)


def _total(runs: Sequence[Observation], observation: Observation) -> Observation:
    """Return the sum of some of an observation's runs."""
    return observation if len(runs) == len(observation.runs) else add_up(runs)


def _radius_warnings(observation: Observation) -> list[str]:
    """Ask of the runs of each target and radius whether an extended source goes on outside it."""
    by_radii = defaultdict(list)
    for run in observation.runs:
        if run.sky and run.theta2 and run.sky.is_extended:
            by_radii[target_name(run), tuple(run.theta2.radii(run.usable))].append(run)
    warnings: list[str] = []
    for (target, radii), runs in by_radii.items():
        if len(radii) == 1:
            found = beyond_radius(_total(runs, observation))
            warnings += [prefixed(target, each) if target else each for each in found]
        elif radii:
            sentence = (
                f"Runs with a radius of {radii[0]:.3g} to {radii[1]:.3g} degrees are stacked, so "
                "it cannot be tested whether each circle holds the whole source. Give all runs one "
                "radius, or leave stack out."
            )
            warnings.append(Coded(sentence, Code.OUTSIDE_RADIUS))
    return warnings


def _remembered_checks(total: Observation) -> dict[str, Check]:
    counts = total.est_edges, total.usable, total.on, total.excess, total.covariance
    digest = hashlib.sha1(pickle.dumps((counts, total.theta2, total.sky))).digest()
    if (checks := _remembered.get(digest)) is None:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        checks = _remembered[digest] = _checks(total)
    return checks


def _checks(total: Observation) -> dict[str, Check]:
    """Test one sum of runs. The width of the source is judged in the light of the other two."""
    assert total.sky is not None
    regions = check_off_regions(total)
    checks = {"off_regions": regions}
    if not total.sky.is_extended:
        checks["position"], offset = check_position(total)
        is_near = abs(offset) <= _SMALL_OFFSET
        is_uneven = regions is not None and regions.probability < IMPROBABLE
        width = check_point_like(total, abs(offset) if is_near else 0.0, is_uneven)
        if width and width.objection and not is_near:
            width = replace(width, objection=f"if the position given is right, {width.objection}")
        checks["point_like"] = width
    return {name: check for name, check in checks.items() if check}
