"""Deciding whether a source varies, and measuring the levels of its runs if it does.

Runs are tested against those of their own *calibration*: the same instrument, with the same
parameters of area and energy scale. A calibration whose runs disagree becomes a *family*, whose
levels have a mean of 1. If the user says that the source varies, all runs are one family.

Targets that were combined with weights never share a family, so levels leave the weights as they
are. Whether the targets' fluxes bear the weights out is a test of its own.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array, short
from magic_unfold.observation.checks.run_marks import event_classes
from magic_unfold.observation.nuisance import (
    BACKGROUND,
    LEVEL,
    OF_BACKGROUND,
    USUAL_BACKGROUND_ERROR,
    Nuisances,
    Tier,
)
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import add_up
from magic_unfold.observation.targets import by_target, target_name
from magic_unfold.variability.run_fluxes import RunFluxes
from magic_unfold.variability.steadiness import among
from magic_unfold.variability.tiers import Tiers, gap, has_signal, shared_fluxes

VARIES_BELOW = 0.015  # the probability; a steady source is taken to vary this often
WRONG_WEIGHTS_BELOW = 1e-3  # the probability; right weights are warned of this often
_WIDTH = 2.0  # of the prior on a tier's logarithm, about its measured level; it keeps that finite
_SAME_LEVEL = 1e-9  # levels that differ by less are one, but for rounding


@dataclass(frozen=True, eq=False)
class Levels:
    """What was found of an observation's runs.

    Attributes
    ----------
    of_runs : ndarray
        Each run's flux over the mean of its family.
    tiers : tuple
        For each run the parameter that it shares with its tier, or None if it has no level.
    seconds : ndarray
        Each run's share of the effective time.
    probability : float or None
        That the runs of a steady source would differ as much. None if there are none to compare.
    variations : tuple of str
        A sentence on each family that was found to vary.
    doubts : tuple of str
        What levels cannot mend.
    of_weights : float or None
        The probability that targets would depart as much from their weights. None without any.
    """

    of_runs: Array
    tiers: tuple[Tier | None, ...]
    seconds: Array
    probability: float | None = None
    variations: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    of_weights: float | None = None

    @classmethod
    def steady(cls, count: int) -> "Levels":
        """Return those of some runs that are not compared."""
        return cls(np.ones(count), (None,) * count, np.ones(count))

    @property
    def are_free(self) -> bool:
        """Whether any run has a level of its own."""
        return any(self.tiers)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is doubtful in a joint fit."""
        if self.are_free:
            return self.doubts
        harm = (
            "The poisson statistic fits one level to all, which can tilt the spectrum. Set "
            "variable = true (--variable), or use the default statistic."
        )
        return (*self.doubts, *(f"{found} {harm}" for found in self.variations))

    @property
    def notes(self) -> tuple[str, ...]:
        """The variations that a joint fit allows for, and that therefore do no harm."""
        done = (
            "They are fitted with levels of their own, and fluxes are means over the effective "
            "time. For one level, set variable = false (--no-variable)."
        )
        return tuple(f"{found} {done}" for found in self.variations if self.are_free)

    def take(self, numbers: Array) -> "Levels":
        """Return those of some runs. Several of one number share its time."""
        tiers = tuple(self.tiers[number] for number in numbers)
        seconds = (self.seconds / np.bincount(numbers))[numbers]
        return replace(self, of_runs=self.of_runs[numbers], tiers=tiers, seconds=seconds)


def calibrations_of(runs: Sequence[Observation], nuisances: Nuisances) -> list[list[int]]:
    """Group the numbers of the usable runs by calibration. A background is no part of that."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, run in enumerate(runs):
        if run.usable.any():
            applying = nuisances.of_run(run.instrument, run.nuisance)
            of_response = tuple(each for each in applying if each.kind not in OF_BACKGROUND)
            groups[run.instrument, of_response].append(number)
    return list(groups.values())


class RoughSpectra(NamedTuple):
    """Spectra under which runs can be compared, as photons per m² per s in fine bins."""

    edges: Array  # GeV
    fitted: Array
    typical: Array  # for counts without a signal, whose fitted shape is noise


class _Compared(NamedTuple):
    """Some runs and their fluxes. The event classes of one run have one flux, and one *place*."""

    numbers: list[int]  # of the runs among all
    places: Array  # of each of these runs; the other arrays have an entry for each place
    seconds: Array
    order: Array  # in time
    fluxes: RunFluxes


def find_levels(
    runs: Sequence[Observation],
    nuisances: Nuisances,
    spectra: RoughSpectra,
    variable: bool | None,
    is_allowed: bool,
) -> Levels:
    """Test whether the runs agree, and give them levels if they do not.

    `variable` overrides the test. Levels that are not `is_allowed` are only warned of.
    """
    calibrations = calibrations_of(runs, nuisances)
    groups = [own for numbers in calibrations for own in by_target(runs, numbers)]
    testable = [numbers for numbers in groups if len(numbers) > 1]
    found, probabilities = Levels.steady(len(runs)), []

    @cache
    def compare(numbers: tuple[int, ...], as_typical: bool = False) -> _Compared | None:
        photons = spectra.typical if as_typical else spectra.fitted
        return _compared(runs, list(numbers), nuisances, spectra.edges, photons)

    for numbers in testable:
        if not (compared := compare(tuple(numbers))):
            continue
        probabilities.append(among(compared.fluxes.probability, 1 / len(testable)))
        if variable is None:
            first = runs[numbers[0]]
            whose = " with ".join(filter(None, [target_name(first), first.instrument]))
            who = f"the runs of {whose}" if whose else "the runs"
            found = _as_tested(found, compared, who, probabilities[-1], is_allowed)
    for numbers in by_target(runs, chain(*groups)) if variable else []:
        compared = compare(tuple(numbers))
        if compared and not has_signal(compared.fluxes):
            compared = compare(tuple(numbers), as_typical=True)
        if compared:
            found = _as_told(found, compared, [len(each) for each in groups if each[0] in numbers])
    found = _with_weights_tested(found, runs, calibrations, nuisances, spectra)
    return replace(found, probability=min(probabilities, default=None))


def _with_weights_tested(
    found: Levels,
    runs: Sequence[Observation],
    calibrations: list[list[int]],
    nuisances: Nuisances,
    spectra: RoughSpectra,
) -> Levels:
    """Test whether the targets of each calibration agree on the common flux, as runs are tested."""
    probabilities = []
    for targets in (by_target(runs, numbers) for numbers in calibrations):
        if len(targets) < 2:
            continue
        sums = [
            # Targets in one field of view have the same runs, but are no event classes.
            replace(add_up([runs[n] for n in own], levels=found.of_runs[own]), gti=None)
            for own in targets
        ]
        if compared := _compared(sums, [*range(len(sums))], nuisances, *spectra[:2]):
            probabilities.append(compared.fluxes.probability)
    if not probabilities:
        return found
    probability, doubts = among(min(probabilities), 1 / len(probabilities)), found.doubts
    if probability < WRONG_WEIGHTS_BELOW:
        doubts += (_weights_warning(probability),)
    return replace(found, of_weights=probability, doubts=doubts)


def _as_tested(
    found: Levels, compared: _Compared, who: str, probability: float, is_allowed: bool
) -> Levels:
    """Add the levels of one calibration's runs, if they disagree."""
    found = replace(found, doubts=(*found.doubts, *_gap_warnings(who, compared.fluxes)))
    if probability >= VARIES_BELOW:
        return found
    one_calibration = np.zeros(len(compared.seconds), int)
    tiers = Tiers(compared.fluxes, compared.seconds, compared.order, one_calibration, False)
    levels = _levels(compared, tiers)
    if np.ptp(levels) < _SAME_LEVEL:  # the source is too faint for any
        doubts = [_faint_warning(who, probability)] if has_signal(compared.fluxes) else []
        return replace(found, doubts=(*found.doubts, *doubts))
    found = replace(found, variations=(*found.variations, _variation(who, probability, levels)))
    return _with_family(found, compared, tiers, levels) if is_allowed else found


def _as_told(found: Levels, compared: _Compared, sizes: list[int]) -> Levels:
    """Give levels to runs that stand in the order of their calibrations, of these `sizes`."""
    of_runs = np.arange(len(sizes)).repeat(sizes)
    first_runs = np.unique(compared.places, return_index=True)[1]
    calibrations = np.unique(of_runs[first_runs], return_inverse=True)[1]
    tiers = Tiers(compared.fluxes, compared.seconds, compared.order, calibrations, True)
    found = replace(found, doubts=(*found.doubts, *_gap_warnings("the runs", compared.fluxes)))
    levels = _levels(compared, tiers)
    if not tiers.of_runs.any() and np.ptp(levels) < _SAME_LEVEL:
        return found  # the runs are alike, so their sum measures the mean whatever the levels
    return _with_family(found, compared, tiers, levels)


def _levels(compared: _Compared, tiers: Tiers) -> Array:
    """Return l = F Σ t / Σ t F for each place, with its flux F and its effective time t.

    If no tier has a signal their fluxes are noise, and levels that followed it would make a source
    of it. Each tier's error then stands in for F, as the flux that could hide in it.
    """
    if all(tiers.too_faint()):
        errors = np.bincount(tiers.of_runs, compared.fluxes.error**-2) ** -0.5
        fluxes = errors[tiers.of_runs]
    else:
        fluxes = shared_fluxes(compared.fluxes, tiers.of_runs, compared.order)
    return fluxes * (compared.seconds.sum() / (fluxes @ compared.seconds))


def _with_family(found: Levels, compared: _Compared, tiers: Tiers, levels: Array) -> Levels:
    """Add the levels of one more family, whose tiers are numbered on from those before."""
    first = len(set(found.tiers) - {None}) + 1
    parameters = [
        Tier(LEVEL, _WIDTH, str(first + tier), family=first, is_faint=is_faint)
        for tier, is_faint in enumerate(tiers.too_faint())
    ]
    numbers, places = compared.numbers, compared.places
    of_runs, seconds, own = found.of_runs.copy(), found.seconds.copy(), list(found.tiers)
    of_runs[numbers] = levels[places]
    seconds[numbers] = (compared.seconds / np.bincount(places))[places]
    for number, tier in zip(numbers, tiers.of_runs[places], strict=True):
        own[number] = parameters[tier]
    return replace(found, of_runs=of_runs, tiers=tuple(own), seconds=seconds)


def _compared(
    runs: Sequence[Observation],
    numbers: list[int],
    nuisances: Nuisances,
    edges: Array,
    photons: Array,
) -> _Compared | None:
    """Measure the fluxes of some runs. None if they are all event classes of one run."""
    own = [runs[number] for number in numbers]
    places, seconds, order = _times(own)
    if len(seconds) < 2:
        return None
    common, separate = _background_errors(own, nuisances)
    of_places = np.bincount(places, separate) / np.bincount(places)
    fluxes = RunFluxes.of(own, places, seconds, (edges, photons), common, of_places)
    return _Compared(numbers, places, seconds, order, fluxes)


def _background_errors(runs: Sequence[Observation], nuisances: Nuisances) -> tuple[float, Array]:
    """Return the relative error of the background that all runs share, and each one's own."""
    applying = [
        {each for each in nuisances.of_run(run.instrument, run.nuisance) if each.kind == BACKGROUND}
        for run in runs
    ]
    shared = set.intersection(*applying)
    common = math.hypot(*(each.width for each in shared)) or USUAL_BACKGROUND_ERROR
    return common, np.array([math.hypot(*(x.width for x in own - shared)) for own in applying])


def _times(runs: Sequence[Observation]) -> tuple[Array, Array, Array]:
    """Return the place of each run, and the effective times of the places and their order.

    Without effective times, the exposure where it is largest stands in. Without dates, the order
    is the given one.
    """
    seconds = np.array([run.effective_time or 0.0 for run in runs])
    if not seconds.all():
        seconds = np.array([(run.usable @ run.exposure).max() for run in runs])
    places, groups = np.arange(len(runs)), event_classes(runs)
    if len(groups) < len(runs):
        for place, group in enumerate(groups):
            places[group] = place
        runs = [runs[group[0]] for group in groups]
        seconds = np.array([seconds[group].max() for group in groups])
    starts = [run.gti[0, 0] for run in runs if run.gti is not None and len(run.gti)]
    order = np.argsort(starts, kind="stable") if len(starts) == len(runs) else np.arange(len(runs))
    return places, seconds, order


def _chance(probability: float) -> str:
    return f"{probability:.1g}" if probability > 1e-9 else "below 1e-09"


def _weights_warning(probability: float) -> str:
    return (
        "The targets' fluxes do not stand in the ratios of their weights: the probability is "
        f"{_chance(probability)}. The common spectrum is a mean in which the most sensitive "
        "targets count most. Check the weights, or analyse each target alone."
    )


def _variation(who: str, probability: float, levels: Array) -> str:
    return (
        f"The source varies: {who} have from {levels.min():.2f} to {levels.max():.2f} times the "
        f"mean flux, and the probability of a steady one is {_chance(probability)}."
    )


def _faint_warning(who: str, probability: float) -> str:
    return (
        f"The source may vary: {who} agree with a probability of {probability:.1g}, but are too "
        "faint for levels of their own. The flux is a mean in which the most sensitive runs count "
        "most. For the mean over the time, set variable = true (--variable)."
    )


def _gap_warnings(who: str, fluxes: RunFluxes) -> tuple[str, ...]:
    if (energy := gap(fluxes)) is None:
        return ()
    return (
        f"Some of {who} measure only below about {short(energy)} GeV and the others only above, "
        "so a variation of the source cannot be told apart from the spectrum's shape. If it is "
        "known to be steady, set variable = false (--no-variable).",
    )
