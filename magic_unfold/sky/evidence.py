"""What the checks of the sky share: their outcome, the rule for failing, and the PSF."""

from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array, divide, short
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sky_record import PSF_RADII, Sky
from magic_unfold.sky.geometry import position_of, share_inside

IMPROBABLE = 1e-3  # four checks at this probability fail 0.4% of sound observations at most
# Real telescopes mispoint by an arcminute and real cameras are not quite even, which a bright
# source shows beyond doubt. A check fails only for this share of the flux and of its error.
_LEAST_SHARE, _LEAST_ERRORS = 0.05, 0.5
# Gamma rays are harder than the background, and would drown in a sum over all energies. So the
# counts are also tested above the energies that leave these shares of the background.
_BACKGROUND_LEFT = (1.0, 0.1, 0.01)
_CLEAR_EXCESS = 3  # errors; a share of a smaller excess is mostly noise
_FINE_RADII = np.linspace(0, PSF_RADII[-1], 226)  # degrees


@dataclass(frozen=True)
class Check:
    """The probability of the events if an assumption holds, and the objection if it fails."""

    probability: float
    objection: str = ""


@dataclass(frozen=True, eq=False)
class Band:
    """The usable bins above an energy, with the excess in the ON region and its error in events.

    `words` are empty for all usable bins, and else like " above 500 GeV".
    """

    bins: Array
    excess: float
    error: float
    words: str

    def is_moved_by(self, events: float) -> bool:
        """Tell whether a change of the excess by so many events matters for the flux."""
        return abs(events) > max(_LEAST_SHARE * abs(self.excess), _LEAST_ERRORS * self.error)

    @property
    def has_flux(self) -> bool:
        """Whether the excess is clear enough for a share of it to mean something."""
        return self.excess > _CLEAR_EXCESS * self.error

    def effect(self, gain: float) -> str:
        """Say what a background that is too high by `gain` events does."""
        side = "low" if gain > 0 else "high"
        right = replace(self, excess=self.excess + gain)
        if self.has_flux and right.has_flux:
            return f"so the flux is about {abs(gain) / right.excess:.0%} too {side}"
        return f"so the flux or its limit is too {side} by {abs(gain) / self.error:.1f} errors"


def bands(observation: Observation) -> list[Band]:
    """Return all usable bins, and then the higher ones alone."""
    assert observation.theta2 is not None
    usable, found = observation.usable, list[Band]()
    background = observation.theta2.background.sum(axis=1) * usable
    from_here_up = background[::-1].cumsum()[::-1]
    first_bins = set()
    for share in _BACKGROUND_LEFT:
        high_enough = usable & (from_here_up <= share * from_here_up[0])
        if high_enough.any():
            first_bins.add(high_enough.argmax())
    for first in sorted(first_bins):
        bins = usable & (np.arange(len(usable)) >= first)
        error = float(np.sqrt(max(observation.covariance.diagonal()[bins].sum(), 1)))
        words = f" above {short(observation.est_edges[first])} GeV" if found else ""
        found.append(Band(bins, float(observation.excess[bins].sum()), error, words))
    return found


def binomial_probability(counts: Array, totals: Array, share: Array | float) -> Array:
    """Return twice the probability of the nearer tail."""
    from scipy.special import bdtr

    counts, totals = np.rint([counts, totals]).astype(int)
    tails = bdtr(counts, totals, share), bdtr(totals - counts, totals, 1 - share)
    return np.asarray(2 * np.minimum(*tails))


def psf_shares(
    observation: Observation, radii: Array, offset: float, otherwise: float
) -> tuple[Array, Array]:
    """Return the events of a point source `offset` degrees off, within radii and within the cut.

    They are [estimated, radius] and [estimated], and 1 is what the cut holds of a centred source.
    Without a PSF, it is a Gaussian of which the cut c holds the share p = `otherwise`, so that
    1 − (1 − p)^(r²/c²) lies within r. The PSF is cut into thin rings about the source, and each
    counts with its share inside the circle about the position given.
    """
    sky, theta2 = observation.sky, observation.theta2
    assert sky is not None and theta2 is not None
    cuts = np.sqrt((theta2.cut_min + theta2.cut_max) / 2)[:, None]
    within = (1 - (1 - otherwise) ** divide(_FINE_RADII**2, cuts**2)) / otherwise
    if sky.psf is not None and sky.psf_in_cut is not None:
        for row in np.flatnonzero(sky.psf_in_cut > 0):
            within[row] = np.interp(_FINE_RADII, PSF_RADII, sky.psf[row] / sky.psf_in_cut[row])
    in_ring, ring_radii = np.diff(within), (_FINE_RADII[1:] + _FINE_RADII[:-1]) / 2
    within_radii = in_ring @ share_inside(ring_radii, radii[:, None], offset).T
    in_cut = (in_ring * share_inside(ring_radii, cuts, offset)).sum(axis=1)
    if_centred = (in_ring * share_inside(ring_radii, cuts, 0.0)).sum(axis=1)
    return within_radii, divide(in_cut, if_centred, 1.0)


def coordinates(sky: Sky, offset: complex) -> str:
    """Return "RA, Dec" of a direction in degrees, or nothing if the record cannot tell."""
    if sky.centre is None or not sky.is_north_up:
        return ""
    return "{:.3f}, {:.3f}".format(*position_of(offset, sky.centre))


def place(sky: Sky, offset: complex) -> str:
    """Say where a direction is."""
    if known := coordinates(sky, offset):
        return "RA {}, Dec {}".format(*known.split(", "))
    if not sky.is_north_up:
        return f"x {offset.real:+.2f}, y {offset.imag:+.2f} degrees from the source in the camera"
    east, north = "east" if offset.real > 0 else "west", "north" if offset.imag > 0 else "south"
    return f"{abs(offset.real):.2f} degrees {east} and {abs(offset.imag):.2f} {north} of the source"
