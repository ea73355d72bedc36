"""The one rule for the measured bins that the MC behind a response cannot describe.

A bin is not described if it has no exposure, if too few MC events stand behind it, or if it takes
events from beyond the MC's range of true energy. The rule looks only at the response, for a typical
spectrum, so it selects no fluctuation of the counts.
"""

import numpy as np

from magic_unfold.core.arrays import Array, centres, nearest
from magic_unfold.models.built_in import TYPICAL_INDEX

# Equivalent MC events. With fewer, a bin's exposure is off by a third or more, and its own error
# is too uncertain to allow for that.
FEWEST_MC_EVENTS = 10
# If the outermost 0.1 decades of true energy give this share of a bin's signal, 1 to 2% are missing
# from beyond them. That is the error of a well-filled bin. A narrower end may hold no MC event.
_END_WIDTH, _MOST_FROM_THE_ENDS = 0.1, 0.1
# Without migration a true bin feeds one measured bin, or two if it lies across an edge.
_MOST_FED_WITHOUT_MIGRATION = 1.5  # measured bins, in the mean
# Decades. Narrower measured bins are judged together, since a fit joins their information too.
_JUDGED_WIDTH = 0.1

UNDESCRIBED_WARNING = (
    "The measured bins from {} are used, though the MC cannot describe them: it has too few events "
    "there, or its true energies end too near. Their flux may come out too high. Narrow est_range, "
    "or add MC."
)


def typical_photons(true_edges: Array) -> Array:
    """Return the photons of a typical power law in each true bin, in arbitrary units."""
    return centres(true_edges) ** (TYPICAL_INDEX + 1) * np.diff(np.log10(true_edges))


def signal_from_the_ends(true_edges: Array, exposure: Array, simulated: Array) -> Array:
    """Return each measured bin's signal from the outermost `_END_WIDTH` decades, at both ends.

    `exposure` is [estimated, true], and `simulated` marks the true bins that the MC covers. A
    response without migration misses nothing, so its ends count for none.
    """
    signal = np.zeros(len(exposure))
    if not simulated.any():
        return signal
    logs, photons = np.log10(true_edges), typical_photons(true_edges)
    lowest, highest = logs[:-1][simulated][0], logs[1:][simulated][-1]
    for start in (lowest, highest - _END_WIDTH):
        inside = np.diff(logs.clip(start, start + _END_WIDTH)) / np.diff(logs)  # each bin's share
        fed = np.count_nonzero(exposure[:, inside > 0], axis=0)
        if fed.any() and fed[fed > 0].mean() > _MOST_FED_WITHOUT_MIGRATION:
            signal += exposure @ (photons * inside)
    return signal


def undescribed_bins(
    est_edges: Array,
    true_edges: Array,
    exposure: Array,
    variance: Array | None,
    from_the_ends: Array | None = None,
) -> Array:
    """Mark the measured bins below the first that the MC describes, and above the last.

    A bin's signal is s = Σ X p, for the exposure X and the `typical_photons` p. The MC events
    behind it are s² / Σ var(X) p². `from_the_ends` is `signal_from_the_ends`, by default for the
    true bins that have an exposure.

    Bins in between are never marked: leaving out those whose MC fluctuated down would lower the
    flux. If the MC describes no bin at all, all are marked.
    """
    if from_the_ends is None:
        is_exposed = np.asarray(exposure.any(axis=0))
        from_the_ends = signal_from_the_ends(true_edges, exposure, is_exposed)
    photons = typical_photons(true_edges)
    signal = exposure @ photons
    noise = np.zeros(len(signal)) if variance is None else variance @ photons**2
    sums, logs = np.array([signal, noise, from_the_ends]), np.log10(est_edges)
    first = _first_described(logs, sums)
    end = len(signal) - _first_described(-logs[::-1], sums[:, ::-1])  # the same, in the mirror
    numbers = np.arange(len(signal))
    return np.asarray((numbers < first) | (numbers >= end))


def _first_described(logs: Array, sums: Array) -> int:
    """Return the first bin with a signal that starts a described stretch of `_JUDGED_WIDTH`.

    The rows of `sums` are each bin's signal, its MC variance, and its signal from the ends.
    """
    bins = sums.shape[1]
    stops = nearest(logs, logs[:-1] + _JUDGED_WIDTH)
    for start in np.flatnonzero(sums[0]).tolist():
        signal, noise, from_the_ends = sums[:, start : max(stops[start], start + 1)].sum(axis=1)
        has_events = signal**2 >= FEWEST_MC_EVENTS * noise
        if has_events and from_the_ends <= _MOST_FROM_THE_ENDS * signal:
            return int(start)
    return int(bins)
