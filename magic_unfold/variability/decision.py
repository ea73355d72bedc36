"""Deciding whether a source varies, and giving its runs their levels if it does."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array, short
from magic_unfold.observation.checks.run_marks import event_classes
from magic_unfold.observation.nuisance import (
    BACKGROUND,
    LEVEL,
    USUAL_BACKGROUND_ERROR,
    Nuisance,
    Nuisances,
    level_of,
)
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import ALIKE, stacked
from magic_unfold.variability.run_fluxes import RunFluxes
from magic_unfold.variability.tiers import classes_of, gap, has_signal, shared_levels
from magic_unfold.variability.steadiness import among

VARIES_BELOW = 0.015  # the probability; a steady source is taken to vary this often
_WIDTH = 2.0  # of the prior on a class's logarithm, about its measured level; it keeps that finite


@dataclass(frozen=True, eq=False)
class Levels:
    """What was found of an observation's runs.

    Attributes
    ----------
    of_runs : ndarray
        Each run's flux over its instrument's mean, before any fit.
    classes : tuple
        For each run the parameter that it shares with its class, or None if it has no level.
    seconds : ndarray
        Each run's share of the effective time.
    probability : float or None
        That the runs of a steady source would differ as much. None if there are none to compare.
    """

    of_runs: Array
    classes: tuple[Nuisance | None, ...]
    seconds: Array
    probability: float | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def steady(cls, count: int) -> "Levels":
        """Return those of some runs that are not compared."""
        return cls(np.ones(count), (None,) * count, np.ones(count))

    def take(self, numbers: Array) -> "Levels":
        """Return those of some runs."""
        classes = tuple(self.classes[number] for number in numbers)
        return replace(
            self, of_runs=self.of_runs[numbers], classes=classes, seconds=self.seconds[numbers]
        )

    def parts(self, runs: Sequence[Observation], keep_runs: bool) -> list[Observation]:
        """Return the runs with their levels in their exposures, and added up in their classes.

        The effective time of such a part is that in which the mean flux would give its signal.
        """
        alike: dict[Hashable, list[int]] = defaultdict(list)
        for number, (run, own) in enumerate(zip(runs, self.classes, strict=True)):
            if own and not keep_runs:
                # Adding up runs of unlike alpha would cost precision.
                alpha = None if run.alpha is None else run.alpha[run.usable.argmax()]
                kind = alpha and math.log(alpha) // math.log(ALIKE)
                alike[own, kind, run.est_edges.tobytes()].append(number)
            else:
                alike[number].append(number)
        parts = []
        for numbers in alike.values():
            part, levels = runs[numbers[0]], self.of_runs[numbers]
            if own := self.classes[numbers[0]]:
                part = replace(
                    stacked([runs[number] for number in numbers], levels=levels),
                    name=part.name,
                    nuisance=(*part.nuisance, own),
                    effective_time=float(levels @ self.seconds[numbers]),
                )
            parts.append(part)
        return parts


def at_level(part: Observation, factor: float) -> Observation:
    """Return one of `Levels.parts`, brighter by a factor."""
    if not level_of(part.nuisance):
        return part
    seconds = factor * (part.effective_time or 0)
    return replace(
        stacked([part], levels=np.array([factor])), name=part.name, effective_time=seconds
    )


Families = dict[tuple[str, tuple[Nuisance, ...]], list[int]]  # by instrument and nuisances


def comparable(runs: Sequence[Observation], nuisances: Nuisances) -> Families:
    """Group the numbers of the runs that share a calibration, where there are several."""
    families = defaultdict(list)
    for number, run in enumerate(runs):
        if run.usable.any():
            families[run.instrument, nuisances.of_run(run.instrument, run.nuisance)].append(number)
    return {key: numbers for key, numbers in families.items() if len(numbers) > 1}


def find_levels(
    runs: Sequence[Observation],
    families: Families,
    spectrum: tuple[Array, Array],
    variable: bool | None,
    is_allowed: bool,
) -> Levels:
    """Compare the runs of each instrument, for photons on a fine grid as in `RunFluxes`.

    `variable` overrides the decision. Levels that are not `is_allowed` are only warned of.
    """
    found = Levels.steady(len(runs))
    classes, probabilities, warnings = list(found.classes), [], []
    for (instrument, applying), numbers in families.items():
        own = [runs[number] for number in numbers]
        places, seconds, order = _times(own)
        if len(seconds) < 2:
            continue
        widths = [each.width for each in applying if each.kind == BACKGROUND]
        error = math.hypot(*widths) or USUAL_BACKGROUND_ERROR
        fluxes = RunFluxes.of(own, places, seconds, spectrum, error)
        probabilities.append(probability := among(fluxes.probability, 1 / len(families)))
        who = f"the runs of {instrument}" if instrument else "the runs"
        if variable is not False and (apart := gap(fluxes)) is not None:
            warnings.append(_gap_warning(who, apart))
        varies = variable is None and probability < VARIES_BELOW
        if not (varies or variable):
            continue
        sorted_into = classes_of(fluxes, seconds, order)
        levels = shared_levels(fluxes, sorted_into, order)
        levels *= seconds.sum() / (levels @ seconds)
        if np.ptp(levels) < 1e-9:  # the source is too faint for any
            if varies and has_signal(fluxes):
                warnings.append(_faint_warning(who, probability))
            continue
        if varies:
            warnings.append(_variation_warning(who, probability, levels, is_allowed))
        if is_allowed:
            first = len(set(classes) - {None}) + 1
            named = [Nuisance(LEVEL, _WIDTH, str(first + x)) for x in range(sorted_into.max() + 1)]
            for number, each in zip(numbers, sorted_into[places], strict=True):
                classes[number] = named[each]
            found.of_runs[numbers] = levels[places]
            found.seconds[numbers] = (seconds / np.bincount(places))[places]
    least = min(probabilities, default=None)
    return replace(found, classes=tuple(classes), probability=least, warnings=tuple(warnings))


def _times(runs: Sequence[Observation]) -> tuple[Array, Array, Array]:
    """Return a number for each run, which its event classes share, and their times and order.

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
        runs, seconds = [runs[x[0]] for x in groups], np.array([seconds[x].max() for x in groups])
    starts = [run.gti[0, 0] for run in runs if run.gti is not None and len(run.gti)]
    order = np.argsort(starts, kind="stable") if len(starts) == len(runs) else np.arange(len(runs))
    return places, seconds, order


def _variation_warning(who: str, probability: float, levels: Array, is_allowed: bool) -> str:
    chance = f"{probability:.1g}" if probability > 1e-9 else "below 1e-09"
    found = (
        f"The source varies: {who} have from {levels.min():.2f} to {levels.max():.2f} times the "
        f"mean flux, and the probability of a steady one is {chance}."
    )
    if not is_allowed:
        return (
            f"{found} The poisson statistic fits one level to all, which can tilt the spectrum. "
            "Set variable = true (--variable), or use the default statistic."
        )
    return (
        f"{found} They are fitted with levels of their own, and fluxes are means over the "
        "effective time. For one level, set variable = false (--no-variable)."
    )


def _faint_warning(who: str, probability: float) -> str:
    return (
        f"The source may vary: {who} agree with a probability of {probability:.1g}, but are too "
        "faint for levels of their own. The flux is a mean in which the most sensitive runs count "
        "most. Look at a light curve."
    )


def _gap_warning(who: str, energy: float) -> str:
    return (
        f"Some of {who} measure only below about {short(energy)} GeV and the others only above, "
        "so a variation of the source cannot be told apart from the spectrum's shape. If it is "
        "known to be steady, set variable = false (--no-variable)."
    )
