"""Telling the user which source, cut, OFF positions and safe range the runs were reduced with."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from magic_unfold.core import times
from magic_unfold.core.arrays import short
from magic_unfold.core.errors import first_few, unique
from magic_unfold.observation import phases
from magic_unfold.observation.threshold import THRESHOLD_SHARE
from magic_unfold.readers.dl3.field import ra_and_dec
from magic_unfold.readers.dl3.options import ALL, DL3Options
from magic_unfold.readers.dl3.reduce import Reduced
from magic_unfold.readers.dl3.response.cut import CONTAINMENT_ENERGY, DEFAULT_CONTAINMENT
from magic_unfold.readers.dl3.response.safe_range import MOST_BIAS

_MOST_NAMES = 12  # in one sentence
_CUTS = {
    "file": "the point-like response's own (RAD_MAX)",
    "card": "as given",
    "psf": f"which holds {DEFAULT_CONTAINMENT:.0%} of each run's PSF at {CONTAINMENT_ENERGY:g} "
    "GeV, or at its threshold if that is higher",
}
_REGIONS = {
    "even": "the source rotated about the pointing",
    ALL: "as many as fit around the pointing",
    "events": "the only ones at which the list holds events",
}
_THRESHOLDS = {
    "file": "the file's LO_THRES",
    "area": f"where the area reaches {THRESHOLD_SHARE:.0%} of its largest, as LO_THRES gives none",
    "bias": f"where a typical source's events set in and their energies are biased by less than "
    f"{MOST_BIAS:.0%}, as LO_THRES gives none",
    "room": "the cut, which below is too wide for so many OFF positions",
    "card": "est_edges and the response, as no LO_THRES limits them",
}


def listed(names: Iterable[str]) -> str:
    """Name some runs, and count the rest."""
    return first_few(unique(names), _MOST_NAMES)


def _range(values: Iterable[str]) -> str:
    ordered = sorted(set(values), key=float)
    return " to ".join(dict.fromkeys((ordered[0], ordered[-1])))


def choices(runs: Sequence[Reduced], options: DL3Options) -> list[str]:
    """Return a sentence for each choice that the counts depend on."""
    origin = "from the header" if options.source is None or options.source_name else "as given"
    notes = [f"Source at {ra_and_dec(runs[0].source)} degrees, {origin}."]
    cuts: dict[str, list[str]] = defaultdict(list)
    thresholds: dict[str, list[str]] = defaultdict(list)
    for response in (run.response for run in runs if run.response.usable.any()):
        cuts[response.cut.chosen_by] += [
            f"{r**2:.3g}" for r in set(response.radii[response.usable])
        ]
        thresholds[response.threshold_from].append(short(options.edges[response.usable.argmax()]))
    if options.radius:
        notes.append(
            f"All flux within {options.radius:g} degrees is measured, with the mean response over "
            "that circle. What the PSF scatters out of it is missing."
        )
    else:
        notes += [f"Cut theta2 = {_range(each)} deg2, {_CUTS[by]}." for by, each in cuts.items()]
    notes += _background(runs, options)
    for by, each in thresholds.items():
        notes.append(f"The safe bins start at {_range(each)} GeV, set by {_THRESHOLDS[by]}.")
    if loose := [path.name for run in runs for path in run.loose]:
        notes.append(f"Runs without a response of their own use {listed(loose)}.")
    if classes := _classes(runs):
        notes.append(f"These come as event classes, whose time counts once: {listed(classes)}.")
    if outside := sum(run.outside_gti for run in runs):
        notes.append(f"Events left out for lying outside the good time intervals: {outside}.")
    for sentence, names in _runs_by_sentence(runs, lambda run: run.notes).items():
        notes.append(sentence if len(names) == len(runs) else f"{listed(names)}: {sentence}")
    return notes


def _background(runs: Sequence[Reduced], options: DL3Options) -> list[str]:
    notes = []
    if pulse := options.phase:
        notes.append(f"Phases {phases.describe(pulse.on)}. The flux is the mean over the period.")
        if pulse.off is not None:
            return [*notes, f"OFF is the ON region at the phases {phases.describe(pulse.off)}."]
        notes.append(
            "The background is from the sky, so steady emission at these phases is included."
        )
    for by, how in _REGIONS.items():
        if counts := [
            str(run.regions.off_positions) for run in runs if run.regions.chosen_by == by
        ]:
            count = options.off_positions if by == "even" else _range(counts)
            notes.append(f"OFF positions: {count}, {how}.")
    even = (run for run in runs if run.regions.chosen_by == "even")
    if fewer := [run for run in even if run.regions.off_positions != options.off_positions]:
        left = _range(str(run.regions.off_positions) for run in fewer)
        notes.append(f"exclude leaves {left} of them in {listed([run.name for run in fewer])}.")
    return notes


def _classes(runs: Sequence[Reduced]) -> dict[str, list[Reduced]]:
    """Return the lists of each run that has several for the same time."""
    by_name = defaultdict(list)
    for run in (each for each in runs if each.mark.number):
        by_name[run.name].append(run)
    return {
        name: own
        for name, own in by_name.items()
        if len(own) > 1
        and times.duration(times.intersection(own[0].gti, own[1].gti)) > times.SAME_TIME
    }


def classes_with_one_response(runs: Sequence[Reduced]) -> list[str]:
    """Warn of event classes that take their response from the same file."""
    names = [name for name, own in _classes(runs).items() if set(own[0].loose) & set(own[1].loose)]
    warning = (
        f"The event classes of {listed(names)} share a response. If it is that of all classes "
        "together, the flux is too low by their number: give each class its own."
    )
    return [warning] if names else []


def shared_warnings(runs: Sequence[Reduced]) -> dict[str, str]:
    """Return each warning with the names of its runs in front, so that it is given once."""
    names = _runs_by_sentence(runs, lambda run: run.warnings)
    return {sentence: f"{listed(each)}: {sentence}" for sentence, each in names.items()}


def _runs_by_sentence(
    runs: Sequence[Reduced], sentences: Callable[[Reduced], Iterable[str]]
) -> dict[str, list[str]]:
    """Return the names of the runs of which each sentence is said."""
    names = defaultdict(list)
    for run in runs:
        for sentence in unique(sentences(run)):
            names[sentence].append(run.name)
    return names
