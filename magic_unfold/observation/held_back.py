"""Measured bins that a rule of ours leaves out, and that a user's ``est_range`` gives back.

Such a bin is not `usable`, but keeps its counts and its exposure. ``Observation._held_back`` holds
the `Reason` for each bin. The note and the warning are made from that, so however many runs were
combined, and whatever was cut since, each stands once and names the right bins.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from magic_unfold.core.arrays import Array, bins_inside, membership, spans
from magic_unfold.core.errors import unique
from magic_unfold.observation.checks.mc_reach import UNDESCRIBED_WARNING

if TYPE_CHECKING:
    from magic_unfold.observation.observation import Observation


class Reason(IntEnum):
    """Why a bin is held back. The values stand in saved files, where 0 is a bin that is not."""

    MC = 1  # see `checks.mc_reach`
    THRESHOLD = 2  # of our own choice, for a response that states none
    NO_EXPOSURE = 3  # it has events, but lies beyond the response; no range can give it back


# The reasons that share a note, and its cause.
_CAUSES = {
    (Reason.MC, Reason.NO_EXPOSURE): (
        "the MC cannot describe them: it has too few events there, or its true energies end too "
        "near"
    ),
    (Reason.THRESHOLD,): "they lie below the threshold that we chose",
}
# What is said of the bins inside a user's range.
_WARNINGS = {
    Reason.MC: UNDESCRIBED_WARNING,
    Reason.THRESHOLD: (
        "est_range includes the measured bins from {}, which lie below the threshold that we would "
        "choose. The response is less certain there: compare with the result without them."
    ),
    Reason.NO_EXPOSURE: (
        "The events from {} in estimated energy are not used, though est_range includes them: the "
        "response has no exposure there."
    ),
}


def reasons_of(run: "Observation") -> Array:
    """Return the `Reason` of each measured bin, or 0."""
    return np.zeros(len(run.usable), int) if run._held_back is None else run._held_back


def held_bins(run: "Observation", *reasons: Reason) -> Array:
    """Mark the measured bins that are held back for one of some reasons."""
    return np.isin(reasons_of(run), reasons)


def with_reasons(run: "Observation", usable: Array, reasons: Array) -> "Observation":
    """Return a run with other usable bins, and with these `reasons` for the rest."""
    reasons = reasons * ~usable
    return replace(run, usable=usable, _held_back=reasons if reasons.any() else None)


def hold_back(run: "Observation", bins: Array, reason: Reason) -> "Observation":
    """Leave out those of some marked bins that are usable."""
    if not (new := bins & run.usable).any():
        return run
    return with_reasons(run, run.usable & ~new, np.where(new, reason, reasons_of(run)))


def hold_back_undescribed(run: "Observation", bins: Array) -> "Observation":
    """Leave out more bins that a reader knows the MC not to describe, or warn if none is left."""
    if (run.usable & ~bins).any() or not run.usable.any():
        return hold_back(run, bins, Reason.MC)
    warning = UNDESCRIBED_WARNING.format(spans(run.est_edges, run.usable))
    return replace(run, warnings=unique([*run.warnings, warning]))


def named_by(run: "Observation", low: float, high: float) -> Array:
    """Mark the held bins that a range in GeV asks for. An open end, 0 or inf, asks for none."""
    is_below = run.usable.cumsum() == 0  # all usable bins
    has_end = np.where(is_below, low > 0, np.isfinite(high))
    return (reasons_of(run) > 0) & has_end & bins_inside(run.est_edges, low, high)


def given_back(run: "Observation", low: float, high: float) -> "Observation":
    """Return a run in which the held bins that a range in GeV asks for are usable."""
    if run._held_back is None:
        return run
    asked = named_by(run, low, high)
    usable = run.usable | (asked & ~held_bins(run, Reason.NO_EXPOSURE))
    return with_reasons(run, usable, run._held_back * ~asked)


def range_warnings(observation: "Observation", low: float, high: float) -> list[str]:
    """Warn of the held bins that a range in GeV asks for."""
    runs, warnings = _distinct(observation.runs), []
    for reason, sentence in _WARNINGS.items():
        asked = [held_bins(run, reason) & named_by(run, low, high) for run in runs]
        if (bins := _in_bins(observation.est_edges, runs, asked)).any():
            warnings.append(sentence.format(spans(observation.est_edges, bins)))
    return warnings


def held_back_notes(observation: "Observation") -> list[str]:
    """Say which bins are left out, and why."""
    runs, edges, notes = _distinct(observation.runs), observation.est_edges, []
    for reasons, cause in _CAUSES.items():
        bins = _in_bins(edges, runs, [held_bins(run, *reasons) for run in runs])
        if bins.any():
            of_some = " of some runs" if (bins & observation.usable).any() else ""
            notes.append(
                f"The measured bins from {spans(edges, bins)} are left out{of_some}, since "
                f"{cause}. An est_range overrides this."
            )
    return notes


def opened_for_sum(
    runs: Sequence["Observation"], est_edges: Array
) -> tuple[list["Observation"], Array]:
    """Return runs whose sum also holds the held bins, and the reasons for that sum's bins.

    That concerns only those bins of the sum that no run can use. So a range can still give them
    back once the runs are stacked. Where runs have several reasons, the first in `Reason` counts.
    """
    used = [run for run in runs if run.usable.any()]
    alike = list({_key(run): run for run in used}.values())
    is_free = ~_in_bins(est_edges, alike, [run.usable for run in alike])
    reasons = np.zeros(len(is_free), int)
    for reason in reversed(Reason):
        held = _in_bins(est_edges, alike, [held_bins(run, reason) for run in alike])
        reasons[held & is_free] = reason

    def opened(run: "Observation") -> "Observation":
        if run._held_back is None:
            return run
        goes_in = (is_free @ membership(run.est_edges, est_edges) > 0) & (run._held_back > 0)
        goes_in &= (run._held_back != Reason.NO_EXPOSURE) & run.usable.any()
        return replace(run, usable=run.usable | goes_in, _held_back=None)

    return [opened(run) for run in runs], reasons


def _key(run: "Observation") -> tuple[bytes, ...]:
    return run.est_edges.tobytes(), run.usable.tobytes(), reasons_of(run).tobytes()


def _distinct(runs: Sequence["Observation"]) -> list["Observation"]:
    """Return one run of each kind that has held bins."""
    return list({_key(run): run for run in runs if run._held_back is not None}.values())


def _in_bins(edges: Array, runs: Sequence["Observation"], marks: Sequence[Array]) -> Array:
    """Mark those of some bins that hold the centre of a marked bin of any run."""
    found = np.zeros(len(edges) - 1, bool)
    for run, marked in zip(runs, marks, strict=True):
        found |= membership(run.est_edges, edges) @ marked > 0
    return found
