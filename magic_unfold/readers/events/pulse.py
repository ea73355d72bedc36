"""Selecting a pulsar's events: by ranges of phase, or by any cuts with a given alpha."""

from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array, as_number
from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation import phases
from magic_unfold.observation.field_phases import without_placeholders
from magic_unfold.observation.phases import PhaseCounts, PhaseCut
from magic_unfold.readers.event_keys import phase_cut
from magic_unfold.readers.events.regions import InCamera
from magic_unfold.readers.formulas.expression import Expression, parse_cuts
from magic_unfold.readers.trees.reader import Chunk, Quantity
from magic_unfold.readers.trees.tally import Extent, Tally, count_undefined
from magic_unfold.settings.section import Section

PULSE_KEYS = ("phase", "off_phase", "on_cuts", "off_cuts")
_UNPULSED = 0.15  # deg² from the source, beyond which events are background, even in phase
# Their share in the signal's phases is wrong if it is off by both of these.
_SIGMAS, _RELATIVE = 5.0, 0.01
_PHASES = (-1.0, 2.0)  # beyond these, a phase is more likely in radians or degrees than in turns


@dataclass(frozen=True, eq=False)
class Pulse:
    """Which events are the signal's, and which measure the background in the ON region.

    Either `ranges` of the `phase` say so, or the two cuts. `alpha` is None if the background is
    from the sky, at the phases of the signal.
    """

    phase: Quantity
    ranges: PhaseCut | None
    on_cuts: tuple[Expression, ...]
    off_cuts: tuple[Expression, ...]
    alpha: float | None

    @classmethod
    def of(cls, section: Section, phase: Quantity) -> "Pulse | None":
        """Return what a card selects, if anything."""
        if ranges := phase_cut(section):
            section.refuse("beside phase", "on_cuts", "off_cuts", "alpha")
            return cls(phase, ranges, (), (), None if ranges.off is None else ranges.alpha)
        on_cuts, off_cuts = (parse_cuts(section[key]) for key in ("on_cuts", "off_cuts"))
        if not on_cuts:
            section.refuse("without on_cuts", "off_cuts")
            return None
        if not off_cuts:
            return cls(phase, None, on_cuts, (), None)
        section.refuse("beside off_cuts, which takes the background from ON", "off_positions")
        alpha = as_number(section["alpha"], "alpha", positive=True)
        return cls(phase, None, on_cuts, off_cuts, alpha)

    def needed(self) -> list[Quantity | Expression]:
        """Return what must be read."""
        return [self.phase] if self.ranges else [*self.on_cuts, *self.off_cuts]

    def mark(self, chunk: Chunk, which: Array, seen: InCamera) -> tuple[InCamera, Tally]:
        """Give events their `phase` and `in_phase`. `which` are their places in the chunk."""
        marked, phase = np.zeros((2, len(which)), bool), None
        found: Tally = {}
        if self.ranges:
            phase = chunk[self.phase][which]
            found["phase"] = Extent.of(phase)
            phase = without_placeholders(chunk[self.phase])[which]
            marked = self.ranges.marks(phase)
        for row, cuts in enumerate((self.on_cuts, self.off_cuts)):
            if outcomes := chunk.apply(cuts):
                kept = np.logical_and.reduce([passes for passes, _ in outcomes])
                marked[row], concerned = kept[which], np.bincount(which, None, chunk.size) > 0
                pairs = zip(cuts, outcomes, strict=True)
                found |= count_undefined([(x.text, y, concerned) for x, (_, y) in pairs], kept)
        if self.off_cuts:
            found["unpulsed"] = marked[:, seen.theta2(seen.source) > _UNPULSED].sum(axis=1)
        found["in both"] = int(marked.all(axis=0).sum())
        found["step: the signal's phases"] = int(marked[0].sum())
        return replace(seen, phase=phase, in_phase=marked), found

    def review(self, tally: Tally) -> list[str]:
        """Refuse phases or cuts that cannot be right, and warn if the background disputes alpha.

        That concerns only an alpha that was given with cuts. Ranges have the check `phases`.
        """
        if tally["in both"]:
            raise UnfoldError(
                f"{tally['in both']:,} events pass both on_cuts and off_cuts, so the pulse would "
                "count as background. Part the two."
            )
        if self.ranges and (tally["phase"].low < _PHASES[0] or tally["phase"].high > _PHASES[1]):
            raise UnfoldError(
                f"the events' phases run from {tally['phase'].low:.3g} to "
                f"{tally['phase'].high:.3g}, but must be parts of a turn, from 0 to 1. Give a "
                "formula for phase in branches."
            )
        if self.alpha is None or not self.off_cuts:
            return []
        on, off = tally["unpulsed"].tolist()
        expected = (on + off) * self.alpha / (1 + self.alpha)
        if abs(on - expected) <= max(_SIGMAS * np.sqrt(expected + 1), _RELATIVE * expected):
            return []
        return [
            f"Away from the source, {on:,} events have the signal's phases where {expected:,.0f} "
            "should, so the flux is wrong. Check alpha."
        ]

    def phase_counts(self, tally: Tally) -> PhaseCounts | None:
        """Return the histogram of the phases, if they are known."""
        if self.ranges is None:
            return None
        off = np.zeros((0, 2)) if self.ranges.off is None else self.ranges.off
        return PhaseCounts(tally["phases"], self.ranges.on, off, tally["field"])

    def note(self) -> str:
        """Say what the flux means."""
        on = f"phases {phases.describe(self.ranges.on)}" if self.ranges else "the selected phases"
        steady = (
            "includes any steady flux at those phases"
            if self.alpha is None
            else "is that above the other phases"
        )
        return f"The flux is from {on}, as a mean over the whole period. It {steady}."
