"""The check `off_regions`: whether the OFF regions agree with each other."""

import numpy as np

from magic_unfold.core.arrays import divide
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sky_record import Sky
from magic_unfold.sky.evidence import (
    IMPROBABLE,
    Check,
    bands,
    binomial_probability,
    coordinates,
    place,
)

_CIRCLE = 0.2  # degrees; holds nearly all of a point source
_OPPOSITE = 170  # degrees about the pointing


def check_off_regions(observation: Observation) -> Check | None:
    """Test each place against the other regions of its runs. None if no run has two regions.

    Given all N OFF events of those runs, a region's n are binomial with its even share p. The least
    probability is multiplied by the number of places and of bands. The other regions predict
    (N − n) p / (1 − p) for it, and it raises the ON region's background by (n − N p) p / (1 − p).
    """
    sky = observation.sky
    if sky is None or (regions := sky.regions) is None:
        return None
    compared = (regions.totals - regions.expected).sum(axis=1) > 0
    if not compared.any():
        return None
    arrays = np.array([regions.counts, regions.expected, regions.totals])[:, compared]
    first, into = regions.neighbours(compared)
    centres, turns = regions.centres[first], regions.places[first, 2]
    tested = bands(observation)
    trials = len(tested) * len(first)
    least, objection = 1.0, ""
    for band in tested:
        counts, expected, totals = (np.bincount(into, each) for each in arrays @ band.bins)
        share = divide(expected, totals)
        chances = trials * binomial_probability(counts, totals, share)
        # Of two regions either may be the odd one. A source is likelier than a hole.
        log_chances = np.log(chances + 1e-300).round(6)  # so that equal ones compare as equal
        worst = np.lexsort((expected - counts, log_chances))[0]
        least = min(least, chances[worst])
        # What the background gains by each place, over what the other regions would give.
        gains = (counts - expected) * divide(share, 1 - share)
        is_like_worst = (chances < IMPROBABLE) & (gains * gains[worst] > 0)
        gain = gains[is_like_worst].sum()
        if band.is_moved_by(gain) and not objection:
            others = (totals - counts)[worst] * share[worst] / (1 - share[worst])
            objection = (
                f"the OFF region at {place(sky, centres[worst])} has {counts[worst]:.0f} events"
                f"{band.words} where the others have {others:.0f}, {band.effect(gain)} "
                f"({_remedy(sky, centres[worst], turns[worst], others)})"
            )
    return Check(float(least), objection)


def _remedy(sky: Sky, centre: complex, turn: float, others: float) -> str:
    if sky.is_from_camera:
        clear_of_it = 2 if turn > _OPPOSITE else 1  # a single OFF position lies opposite the source
        return (
            f"if a source or a star lies there, set off_positions = {clear_of_it}; if "
            'the camera is uneven, set off_from = "wobble-partner"'
        )
    remedy = f"set exclude = [[{coordinates(sky, centre)}, {_CIRCLE}]]"
    if others == 0 and turn > _OPPOSITE:
        return f"{remedy}, or off_positions = 1 if the lists hold events at that position alone"
    return remedy
