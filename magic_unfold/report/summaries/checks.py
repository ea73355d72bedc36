"""What a result assumes about the sky, and how the events bear that out."""

from magic_unfold.report.summaries.block import Block
from magic_unfold.report.summaries.numbers import chance
from magic_unfold.report.summaries.runs import levels_of
from magic_unfold.sky.evidence import IMPROBABLE
from magic_unfold.studies.result import Result
from magic_unfold.variability.decision import VARIES_BELOW, WRONG_WEIGHTS_BELOW

_NEEDS = {
    "off_regions": "two or more OFF regions in a run",
    "position": "the directions of the events",
    "point_like": "events around the ON region",
    "phases": "events away from the source",
}


def assumptions_block(result: Result) -> Block:
    """Return what is assumed, the probability of each check, and the checks that are left out."""
    runs = [run for run in result.observation.runs if run.usable.any()]
    skies = [run.sky for run in runs if run.sky is not None]
    extended = sum(sky.is_extended for sky in skies)
    wanted = ["off_regions", "position", "point_like"]
    assumed = "A point source at the given position is assumed"
    if extended == len(runs):
        wanted, assumed = wanted[:1], "No point source is assumed, and all flux in a circle counts"
    elif extended:
        assumed += ", except in the runs read with radius"
    if not skies:
        lines = [f"{assumed}. That and the OFF regions cannot be tested without event directions."]
    else:
        lines = [f"{assumed}."]
        lines += [
            f"{name} is not tested, since it needs {_NEEDS[name]}."
            for name in wanted
            if name not in result.checks
        ]
        if len(skies) < len(runs):
            lines.append(f"Only {len(skies)} of {len(runs)} runs have event directions to test.")
        if any(sky.psf is None and not sky.is_extended for sky in skies):
            lines.append("The response has no PSF, so point_like finds only a very wide source.")
    if any(run.phase_counts for run in runs) and "phases" not in result.checks:
        lines.append(f"phases is not tested, since it needs {_NEEDS['phases']}.")
    stacks = [run._stacking for run in result.observation.runs if run._stacking]
    if levels_of(result) is not None or any(each.has_levels for each in stacks):
        lines.insert(1, "The flux may change from run to run, but not the spectral shape.")
    else:
        lack = "" if "steady" in result.checks else ", which these runs cannot test"
        lines.insert(1, f"The flux is taken as steady{lack}.")
    if result.checks:
        listed = ", ".join(_outcome(result, name) for name in result.checks)
        lines.insert(2, f"Probabilities of the checks: {listed}.")
    return Block("Assumptions", lines)


def _outcome(result: Result, name: str) -> str:
    probability, remark = result.checks[name], ""
    if name in result.failed_checks:
        remark = " (FAILS)"
    elif name in _NEEDS and probability < IMPROBABLE:
        remark = " (but the effect is small)"
    elif name == "steady" and probability < VARIES_BELOW:
        remark = " (it varies)"
    elif name == "weights" and probability < WRONG_WEIGHTS_BELOW:
        remark = " (the targets do not follow them)"
    return f"{name} {chance(probability)}{remark}"
