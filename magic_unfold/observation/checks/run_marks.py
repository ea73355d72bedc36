"""Telling whether two event lists of the same time are one run twice, or its event classes.

Lists with a loose and a tight cut share events, and must not be combined. Event classes share none:
their counts and exposures add up, while their time counts once. Headers do not tell the two apart,
so each run keeps the times of its first events among its ``data_ids``.
"""

import base64
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import pdtrc

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.observation.observation import Observation

_PREFIX = "run/"
_SAMPLE = 100  # events; enough to show that a twentieth of them repeat
_SAME_EVENT = 1e-3  # of the mean time between events; twice this share of them meet by chance
_CHANCE = 1e-6  # that disjoint lists are taken for a repeat
_FEWEST_COMPARED = 4  # events; fewer could all meet by such a chance
_SAME_START = 2.0  # s; some producers start the good time with the first event of the list
_SAME_LENGTH = 0.01  # relative; the classes of a run have the same good time
_SIMULTANEOUS = 8  # lists with other numbers that each is compared with; toys may all start at once


@dataclass(frozen=True)
class RunMark:
    """What a run is known by.

    Attributes
    ----------
    instrument, number : str
        Empty if unknown.
    start, length : float
        Of its good time, as MJD (UTC) and in seconds.
    sample : str
        The seconds from then to its first events, as text.
    """

    instrument: str
    number: str
    start: float
    length: float
    sample: str

    @classmethod
    def of(cls, instrument: str, number: str, gti: Array, time: Array) -> "RunMark":
        """Mark a run whose events came at these rising times in MJD (UTC)."""
        seconds = ((time[:_SAMPLE] - gti[0, 0]) * times.SECONDS_PER_DAY).astype("<f4")
        sample = base64.urlsafe_b64encode(seconds.tobytes()).decode()
        return cls(
            telescope(instrument), number, float(gti[0, 0]), round(times.duration(gti)), sample
        )

    @classmethod
    def parsed(cls, data_id: str) -> "RunMark | None":
        """Return the mark that one of ``data_ids`` stands for, if any."""
        if not data_id.startswith(_PREFIX):
            return None
        _, instrument, start, length, sample, number = data_id.split("/", 5)
        return cls(instrument, number, float(start), float(length), sample)

    @property
    def data_id(self) -> str:
        """The mark as text."""
        return (
            f"{_PREFIX}{self.instrument}/{self.start!r}/{self.length}/{self.sample}/{self.number}"
        )

    @property
    def seconds(self) -> Array:
        """The times of the first events since the start."""
        return np.frombuffer(base64.urlsafe_b64decode(self.sample), "<f4").astype(float)


def telescope(instrument: str) -> str:
    """Spell an instrument so that H.E.S.S. is HESS."""
    return "".join(filter(str.isalnum, instrument)).upper()


def marks_of(run: Observation) -> list[RunMark]:
    """Return the marks of the event lists that went into an observation."""
    return list(filter(None, map(RunMark.parsed, run.origin.data_ids)))


def repeating_pairs(marks: Sequence[RunMark]) -> list[tuple[int, int]]:
    """Return the pairs of lists that share events if they share any time, as rising indices."""
    by_number = defaultdict(list)
    for index, mark in enumerate(marks):
        by_number[(mark.instrument, mark.number) if mark.number else index].append(index)
    numbered = {pair for same in by_number.values() for pair in combinations(same, 2)}
    found = {(a, b) for a, b in numbered if not _are_classes(marks[a], marks[b])}
    order = sorted(range(len(marks)), key=lambda index: marks[index].start)
    for at, a in enumerate(order):
        for b in order[at + 1 : at + 1 + _SIMULTANEOUS]:
            if _share_events(marks[a], marks[b]):
                found.add((min(a, b), max(a, b)))
    return sorted(found)


def _are_classes(first: RunMark, second: RunMark) -> bool:
    """Tell whether two lists with one run number are its event classes."""
    same_length = abs(first.length - second.length) <= _SAME_LENGTH * first.length + 1
    return same_length and _share_events(first, second) is False


def _share_events(first: RunMark, second: RunMark) -> bool | None:
    """Tell whether the same events are in both samples. None if these cannot tell."""
    later = (second.start - first.start) * times.SECONDS_PER_DAY
    if not (first.sample and second.sample and abs(later) < _SAME_START):
        return None
    if_starts_differ = _coincide(first.seconds, second.seconds + later)
    if_clocks_differ = _coincide(first.seconds, second.seconds)
    return first.sample == second.sample or if_clocks_differ or if_starts_differ


def _coincide(*samples: Array) -> bool | None:
    """Tell whether more times are in both samples than chance allows, or None if there are too few.

    Of the sparser sample's n times, a Poisson number of mean 2 n `_SAME_EVENT` meet one by chance.
    """
    dense, sparse = sorted(samples, key=lambda each: np.ptp(each) / len(each))
    tolerance = _SAME_EVENT * np.ptp(dense) / len(dense)
    sparse = sparse[(sparse >= dense[0] - tolerance) & (sparse <= dense[-1] + tolerance)]
    met = np.count_nonzero((abs(sparse[:, None] - dense) <= tolerance).any(axis=1))
    if met and pdtrc(met - 1, 2 * _SAME_EVENT * len(sparse)) < _CHANCE:
        return True
    return False if len(sparse) >= _FEWEST_COMPARED else None


def event_classes(runs: Sequence[Observation]) -> list[list[int]]:
    """Group the indices of the runs that are one run at one time. Most groups have one member."""
    groups: dict[object, list[list[int]]] = defaultdict(list)
    ends: dict[object, float] = {}
    starts = [np.inf if run.gti is None or not len(run.gti) else run.gti[0, 0] for run in runs]
    for index in np.argsort(starts, kind="stable").tolist():
        gti = runs[index].gti
        names = {(each.instrument, each.number) for each in marks_of(runs[index]) if each.number}
        if not names or gti is None or not len(gti):
            groups[index].append([index])
            continue
        key = frozenset(names)
        if (ends.get(key, 0) - starts[index]) * times.SECONDS_PER_DAY < times.SAME_TIME:
            groups[key].append([])
        groups[key][-1].append(index)
        ends[key] = max(ends.get(key, 0), gti[-1, 1])
    return [group for own in groups.values() for group in own]


def total_time(runs: Sequence[Observation]) -> float | None:
    """Add up the effective times in seconds, with that of a run's event classes once."""
    if any(run.effective_time is None for run in runs):
        return None
    seconds = [run.effective_time or 0.0 for run in runs]
    for group in event_classes(runs) if len(runs) > 1 else []:
        if len(group) > 1:
            gtis = [gti for index in group if (gti := runs[index].gti) is not None]
            share = times.duration(times.union(*gtis)) / sum(map(times.duration, gtis))
            for index in group:
                seconds[index] *= share
    return sum(seconds)
