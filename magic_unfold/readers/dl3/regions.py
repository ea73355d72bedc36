"""Placing a run's OFF regions: the ON region, turned about the pointing."""

import math
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.positions import separation
from magic_unfold.readers.dl3.event_list import RunEvents
from magic_unfold.readers.dl3.field import Circle, Field, ra_and_dec
from magic_unfold.readers.dl3.options import ALL, DL3Options

SOURCE_SIZE = 0.1  # degrees; most of a point source's events lie within this
_MOST_REGIONS = 100  # more would take only 1% off the variance of the background in ON
# A list holds no field of view if this share of its events outside ON, and at least so many, lie
# in a few even OFF regions. Those cover a tenth of a camera at most.
_LISTED_SHARE, _FEWEST_LISTED, _MOST_LISTED_REGIONS = 0.98, 5, 7
_NEVER_EMPTY = 20  # events in one region, beside which chance leaves no other without any


@dataclass(frozen=True, eq=False)
class SkyRegions:
    """The centres of the ON region and of the OFF regions.

    Attributes
    ----------
    turns : ndarray
        Radians about the pointing, rising from 0 for ON.
    wedge : float
        An event belongs to the centre whose turn is within this of its own, if any. That changes
        nothing inside the cut. Beyond it, it keeps the source out of the OFF histogram of theta²,
        while ON and each OFF position cover equal areas.
    chosen_by : str
        even, all, phase, or events if the list holds no others than those in the regions.
    """

    field: Field
    turns: Array
    wedge: float
    chosen_by: str

    @property
    def off_positions(self) -> int:
        """The number of OFF regions."""
        return len(self.turns) - 1

    def near(self, ra: Array, dec: Array, reach: float) -> tuple[Array, Array, Array]:
        """Find the events within `reach` degrees of their centre.

        Return their indices, the number of each one's region, and its angle to the centre.
        """
        rows = np.flatnonzero(abs(dec - self.field.pointing[1]) <= self.field.offset + reach)
        offset, turn = self.field.polar(ra[rows], dec[rows])
        region = np.searchsorted(self.turns, (turn + self.wedge) % math.tau, "right") - 1
        from_centre = turn - self.turns[region]
        theta = self.field.angle(offset, from_centre)
        in_wedge = (from_centre + self.wedge) % math.tau <= 2 * self.wedge
        kept = in_wedge & (theta <= reach)
        return rows[kept], region[kept], theta[kept]


def place_regions(
    field: Field, radii: Array, events: RunEvents | None, options: DL3Options
) -> tuple[SkyRegions, list[str]]:
    """Return a run's regions, and warnings. `radii` are degrees, or 0 in the bins not used."""
    radius, wanted, warnings = float(radii.max()), options.off_positions, []
    listed = None if events is None else _listed_regions(field, radius, events)
    if options.phase and options.phase.off is not None:
        return SkyRegions(field, np.zeros(1), math.pi, "events" if listed else "phase"), []
    if listed:
        regions, count = listed, listed.off_positions
        if options.has_off_positions and wanted not in (count, ALL):
            warnings.append(
                f"The list holds events only at the source and at {count} OFF positions, so "
                f"off_positions = {wanted} was not used. Leave it out."
            )
    elif wanted == ALL or (options.radius and radius >= field.offset):
        return _reflected(field, radius, options.exclude), []
    else:
        regions = _even(field, int(wanted), "even")
        _require_apart(regions, radii, options.edges)
    is_free = ~times.contains(_blocked(field, radius, options.exclude), regions.turns)
    turns = np.append(0.0, regions.turns[1:][is_free[1:]])
    if len(turns) == 1 and not options.radius:
        raise UnfoldError(
            "exclude leaves it no OFF position. Raise off_positions, or make the circles smaller."
        )
    return SkyRegions(field, turns, regions.wedge, regions.chosen_by), warnings


def room_for_regions(field: Field, options: DL3Options) -> float:
    """Return the largest radius in degrees at which ON and the OFF regions asked for stay apart."""
    if options.radius or (options.phase and options.phase.off is not None):
        return math.inf
    count = 1 if options.off_positions == ALL else int(options.off_positions)
    return float(field.angle(field.offset, math.tau / (count + 1))) / 2


def touches(regions: SkyRegions, radius: float, circle: Circle) -> bool:
    """Tell whether an OFF region of `radius` degrees reaches into a circle."""
    return bool(times.contains(_blocked(regions.field, radius, (circle,)), regions.turns[1:]).any())


def _even(field: Field, off_positions: int, chosen_by: str) -> SkyRegions:
    step = math.tau / (off_positions + 1)
    return SkyRegions(field, step * np.arange(off_positions + 1), step / 2, chosen_by)


def _reflected(field: Field, radius: float, exclude: tuple[Circle, ...]) -> SkyRegions:
    """Put regions side by side wherever there is room, clear of what spills out of ON."""
    step = max(field.turn_within(field.offset, 2 * radius), math.tau / (_MOST_REGIONS + 1))
    # The margin gives way where it would cost the only region, which lies opposite.
    spill = Circle(field.source, radius + min(SOURCE_SIZE, 1.99 * (field.offset - radius)))
    blocked = _blocked(field, radius, (spill, *exclude))
    turns = [0.0]
    for start, stop in times.difference(np.array([[step, math.tau - step]]), blocked):
        turns += np.arange(max(start, turns[-1] + step), stop, step).tolist()
    return SkyRegions(field, np.array(turns), step / 2, ALL)


def _blocked(field: Field, radius: float, circles: tuple[Circle, ...]) -> Array:
    """Return the intervals of turns at which a region would reach into one of the circles."""
    arcs = []
    for circle in circles:
        offset, turn = map(float, field.polar(*circle.centre))
        half = field.turn_within(offset, radius + circle.radius)
        centres = turn + math.tau * np.array([-1, 0, 1])  # an arc may wrap round either end
        arcs.append(np.column_stack([centres - half, centres + half]))
    return times.union(*(each.round(12) for each in arcs))


def _require_apart(regions: SkyRegions, radii: Array, est_edges: Array) -> None:
    """Raise if evenly spaced regions overlap in a measured bin that is used."""
    field, radius = regions.field, float(radii.max())
    spacing = float(field.angle(field.offset, regions.turns[1]))
    wide = np.flatnonzero(2 * radii > spacing * (1 + 1e-6))
    if len(wide) == 0:
        return
    remedy = "Check source and theta2, or leave the run out"
    if radius < field.offset:
        most = int(math.tau / field.turn_within(field.offset, 2 * radius)) - 1
        remedy = f"Set off_positions = {max(most, 1)}"
    if radii[wide[-1] + 1 :].any():
        remedy += f", or start est_edges at {est_edges[wide[-1] + 1]:.4g} GeV"
    raise UnfoldError(
        f"its ON and OFF regions overlap: they have a radius of {radius:.3g} degrees and lie "
        f"{spacing:.3g} degrees apart, since the source is {field.offset:.3g} degrees from the "
        f"pointing. {remedy}."
    )


def _listed_regions(field: Field, radius: float, events: RunEvents) -> SkyRegions | None:
    """Return the regions of a list that holds no events outside them, or else None.

    A source-dependent analysis, such as lstchain's, selects events for the source and for each OFF
    position apart, and writes that position as their direction.
    """
    if radius == 0:
        return None
    target = events.target or field.source
    reach = separation(events.pointing, target) + radius
    in_reach = abs(events.dec - events.pointing[1]) <= reach
    if np.count_nonzero(in_reach) < _LISTED_SHARE * len(in_reach):
        return None
    own = Field(events.pointing, target)
    for count in range(1, _MOST_LISTED_REGIONS + 1):
        regions = _even(own, count, "events")
        held = np.bincount(regions.near(events.ra, events.dec, radius)[1], minlength=count + 1)
        if held[1:].sum() >= max(_LISTED_SHARE * (len(events.ra) - held[0]), _FEWEST_LISTED):
            break
    else:
        return None
    if separation(target, field.source) > radius / 2:
        raise UnfoldError(
            f"holds only the events selected for {ra_and_dec(target)} and its OFF positions, so "
            "no other source can be measured. Leave source out."
        )
    is_listed = np.append(True, (held[1:] > 0) | (held[1:].max() < _NEVER_EMPTY))
    return replace(regions, field=field, turns=regions.turns[is_listed])
