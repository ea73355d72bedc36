"""The one record of a run's events beyond its counts: against theta², on the sky and in phase."""

from collections.abc import Sequence
from dataclasses import dataclass

from magic_unfold.core.arrays import Array
from magic_unfold.observation.phases import PhaseCounts, add_phase_counts
from magic_unfold.observation.sky_record import Sky, add_sky
from magic_unfold.observation.theta2 import Theta2, add_theta2


@dataclass(frozen=True, eq=False)
class EventHistograms:
    """What an observation keeps of its events for the checks of the sky and for the plots.

    It is kept, added and dropped as a whole, so that its parts always describe the same events.
    Readers make it with `sky.filling.with_histograms`.

    Attributes
    ----------
    theta2 : Theta2
    sky : Sky or None
        None if the event lists hold the ON and OFF regions alone, and no field of view.
    phases : PhaseCounts or None
        None unless the events were selected by a pulsar's phase.
    """

    theta2: Theta2
    sky: Sky | None = None
    phases: PhaseCounts | None = None


def add_histograms(
    records: Sequence[EventHistograms | None], rows: Sequence[Array]
) -> EventHistograms | None:
    """Add the records of several runs in new measured bins. With one run, that rebins it.

    Each of `rows` is a matrix [new measured bin, the run's measured bin] that is 1 where a usable
    bin goes, and 0 elsewhere. The sum has only what every run has, since the histogram of some runs
    would not match the counts of all.
    """
    known = [each for each in records if each is not None]
    if not known or len(known) < len(records):
        return None
    skies = [each.sky for each in known if each.sky is not None]
    phases = [each.phases for each in known if each.phases is not None]
    return EventHistograms(
        add_theta2([each.theta2 for each in known], rows),
        add_sky(skies, rows) if len(skies) == len(known) else None,
        add_phase_counts(phases, rows) if len(phases) == len(known) else None,
    )
