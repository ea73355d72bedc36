"""The phase histogram of a pulsar."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from magic_unfold.core.errors import UnfoldError
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.phases import PHASE_EDGES, width
from magic_unfold.report.plots import style
from magic_unfold.settings.signatures import public


@public()
def phases(observation: Any, ax: Axes | None = None) -> Axes:
    """Draw the events of the ON region against the pulsar's phase, over two periods.

    The events have passed every other cut, and lie in the usable measured bins. The ranges of
    `phase` and `off_phase` are shaded, and a line shows the background that is subtracted.

    Parameters
    ----------
    observation : Observation or Result
        Read with `phase`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = mu.plot.phases(pulsar)
    """
    observation = style.expect(observation, Observation)
    record, usable = observation.phase_counts, observation.usable
    if record is None or observation.off is None or observation.alpha is None:
        raise UnfoldError(
            "the phase histogram needs the phases of the events. Read melibea files or DL3 event "
            "lists, with the same phase and off_phase for every run."
        )
    ax = style.prepared(ax, "phase", "events per bin")
    counts, edges = np.tile(usable @ record.counts, 2), np.append(PHASE_EDGES, PHASE_EDGES[1:] + 1)
    ax.stairs(counts, edges, baseline=None, color=style.BLACK, label="ON region")
    middles = (edges[1:] + edges[:-1]) / 2
    ax.errorbar(middles, counts, np.sqrt(counts), linestyle="none", color=style.GREY, elinewidth=1)
    background = usable @ (observation.alpha * observation.off)  # in the ON phases
    per_bin = background * PHASE_EDGES[1] / width(record.on)
    ax.axhline(per_bin, color=style.BLUE, linestyle="--", label="background")
    shaded = ("phase", record.on, style.ORANGE), ("off_phase", record.off, style.SKY)
    for name, ranges, colour in shaded:
        for number, (start, stop) in enumerate([*ranges, *(ranges + 1)]):
            label = None if number else name
            ax.axvspan(start, stop, color=colour, alpha=0.25, linewidth=0, zorder=0, label=label)
    low, high = ax.get_ylim()
    ax.set(xlim=(0, 2), ylim=(max(low, 0), high + 0.12 * (high - low)))  # room for the legend
    style.legend(ax, loc="upper center", ncols=4, columnspacing=1)
    return ax
