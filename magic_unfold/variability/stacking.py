"""Adding up the runs of a source that may vary: in their tiers for a fit, or all into a stack.

Either way the counts add plainly, and the exposure is Σ l X, with each run's level l. The sum then
measures the mean flux over the effective time.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from magic_unfold.core.errors import UnfoldError, unique
from magic_unfold.observation.checks.run_marks import event_classes
from magic_unfold.observation.nuisance import level_of
from magic_unfold.observation.observation import Observation, Stacking, annotated
from magic_unfold.observation.sums import ALIKE, stacked
from magic_unfold.variability.decision import Levels

_LONGEST_RUN = 3600.0  # s; a longer input is taken for a sum of runs that another program made
_WEIGHED = (
    "The runs are added up with their exposures weighed by their levels, so fluxes are means over "
    "the effective time. Errors leave out those of the levels: for them, fit the runs jointly."
)
_TOO_FAINT = (
    "The source is too faint to measure the levels with which variable = true would add the runs "
    "up, so they are not stacked. A joint fit allows for any levels."
)


def tier_sums(runs: Sequence[Observation], levels: Levels, keep_runs: bool) -> list[Observation]:
    """Return the runs with their levels in their exposures, and added up in their tiers.

    The effective time of such a sum is Σ l t, in which the mean flux would give its signal.
    """
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, (run, tier) in enumerate(zip(runs, levels.tiers, strict=True)):
        groups[(tier, _kind(run)) if tier and not keep_runs else number].append(number)
    sums = []
    for numbers in groups.values():
        total, own = runs[numbers[0]], levels.of_runs[numbers]
        if tier := levels.tiers[numbers[0]]:
            total = replace(
                stacked([runs[number] for number in numbers], levels=own),
                name=total.name,
                nuisance=(*total.nuisance, tier),
                effective_time=float(own @ levels.seconds[numbers]),
            )
        sums.append(total)
    return sums


def _kind(run: Observation) -> Hashable:
    """Return what runs must have in common, for their sum to lose no precision or parameter."""
    alpha = None if run.alpha is None else run.alpha[run.usable.argmax()]
    like_alphas = alpha and math.log(alpha) // math.log(ALIKE)
    return like_alphas, run.est_edges.tobytes(), run.instrument, run.nuisance


def at_level(total: Observation, factor: float) -> Observation:
    """Return one of the `tier_sums`, brighter by a factor."""
    if not level_of(total.nuisance):
        return total
    brighter = stacked([total], levels=np.array([factor]))
    return replace(brighter, name=total.name, effective_time=factor * (total.effective_time or 0))


def require_stackable(observation: Observation) -> None:
    """Refuse runs whose own nuisance parameters a sum would lose."""
    if len({run.nuisance for run in observation.runs}) > 1:
        raise UnfoldError(
            "observations with nuisance parameters of their own cannot be stacked. Leave stack "
            "out, or give the nuisance in [analysis]."
        )


def as_stack(observation: Observation, levels: Levels, variable: bool | None) -> Observation:
    """Return one run that stands in for a collection, and records how its runs were weighed.

    If the source is said to be `variable` and is too faint for that, the collection is returned
    as it is, with a warning: no one sum holds for all the levels that the counts allow.
    """
    runs = observation.runs
    tiers = {tier for tier in levels.tiers if tier}
    if len(tiers) > 1 and any(tier.is_faint for tier in tiers):
        return annotated(observation, _TOO_FAINT)
    total = observation  # one that was read whole has a zenith axis already
    if levels.are_free or observation.zenith is None:
        total = stacked(runs, levels=levels.of_runs if levels.are_free else None)
    weighed = [" ".join([*levels.variations, _WEIGHED])] if levels.are_free else []
    return replace(
        observation,
        parts=(),
        exposure=total.exposure,
        exposure_variance=total.exposure_variance,
        zenith=total.zenith,
        warnings=unique([*observation.warnings, *levels.doubts, *weighed]),
        _stacking=_record(runs, levels, variable),
    )


def _record(runs: Sequence[Observation], levels: Levels, variable: bool | None) -> Stacking | None:
    used = [number for number, run in enumerate(runs) if run.usable.any()]
    earlier = [run._stacking for run in runs if run._stacking]
    if len(event_classes([runs[number] for number in used])) < 2:  # they were taken at one time
        return next(iter(earlier), None)
    families = {tier and tier.family for tier in (levels.tiers[number] for number in used)}
    has_levels = bool(variable) or (levels.are_free and len(families) == 1)
    return Stacking(has_levels and all(x.has_levels for x in earlier), levels.probability)


def with_sums(
    levels: Levels, runs: Sequence[Observation], compared: int, variable: bool | None
) -> Levels:
    """Add what is known from within runs that are sums, and say where `variable` cannot act.

    Of the `runs` that were given, only so many were `compared` if sparse excesses were added up.
    """
    records = [run._stacking for run in runs if run._stacking]
    doubts = []
    if variable and not all(each.has_levels for each in records):
        if len(runs) == 1:
            raise UnfoldError(
                "variable = true needs the runs, but these were added up as those of a steady "
                "source. Give the runs themselves: run and compare take stack beside variable."
            )
        doubts.append(
            "variable = true gives one level to each stack, whose runs were added up as those of a "
            "steady source. If it varied within a stack, give the runs themselves."
        )
    if variable is False and any(each.has_levels for each in records):
        doubts.append(
            "variable = false cannot undo the levels with which the runs were added up. For one "
            "level, give the runs without stack, or give stack and variable together."
        )
    if variable and len(runs) == 1 and not records and _is_long(runs[0]):
        doubts.append(
            "variable = true has no runs to give levels to, since the input is one set of counts. "
            "If the threshold changed while the source varied, give the runs one by one."
        )
    if variable and compared < len(runs):
        doubts.append(
            "variable = true cannot give levels to excesses that had to be added up. Give ON and "
            "OFF counts."
        )
    if not (records or doubts):
        return levels
    probabilities = [levels.probability, *(each.probability for each in records)]
    tested = [each for each in probabilities if each is not None]
    return replace(levels, probability=min(tested, default=None), doubts=(*levels.doubts, *doubts))


def _is_long(run: Observation) -> bool:
    return run.effective_time is None or run.effective_time > _LONGEST_RUN
