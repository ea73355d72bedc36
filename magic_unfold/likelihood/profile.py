"""What the counts alone say of the flux in some true energies: its significance and its interval.

That flux is a free parameter which no prior touches. The rest of the spectrum and any nuisance
parameters are fitted again for every value of it, so that spill-over from the neighbours is
accounted for. The least −2 ln L as a function of the flux is its *profile*.

Each array here has a row for each profile, and all rows are searched in step. A limit is nearly
always within 1% of the exact one. Where the counts say almost nothing the steps can stop on a
plateau, and where two curves fit equally well we report the one that is reached from a power law.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.newton import NEARLY_THERE, descend, solved
from magic_unfold.likelihood.likelihood import Likelihood, Point
from magic_unfold.likelihood.shape import LARGEST_STEP, SmoothFit
from magic_unfold.likelihood.sources import FreeBin
from magic_unfold.likelihood.terms import NormalisationPrior

_TOLERANCE = 0.01  # of −2 ln L; the rest of the way is covered along the local parabola
_MOST_TRIES = 40
_GROWTH = 4.0  # of an end's distance from the best photons, from one try to the next
# A profile that is still too low at this many times the first guess has levelled off: a factor on
# the response is then nearly zero, and any flux is allowed.
_ENDLESS = 200.0
# A fit that stays above a threshold by this many times the fall it promises will end above it.
_SAFE_MARGIN = 10.0
_MOST_CELLS = 130_000  # of the Jacobians in one stack, to bound the memory


class ProfileValues(NamedTuple):
    """A significance or an end for each profile, and whether its search has converged."""

    values: Array
    converged: Array


@dataclass(eq=False)
class OnProfile:
    """One place on each profile, and the parabola that the profile follows there."""

    place: int  # of the photons among the parameters
    values: Array
    least: Array  # −2 ln L
    score: Array
    information: Array
    follows: Array  # marks the other parameters that are not at a bound
    converged: Array
    _valley: Array | None = None  # once it has been solved for

    def _arrays(self) -> tuple[Array, ...]:
        return self.values, self.least, self.score, self.information, self.follows, self.converged

    def take(self, rows: Array | slice) -> "OnProfile":
        """Return some of the rows."""
        taken = OnProfile(self.place, *(each[rows] for each in self._arrays()))
        if self._valley is not None:
            taken._valley = self._valley[rows]
        return taken

    @classmethod
    def joined(cls, parts: list["OnProfile"]) -> "OnProfile":
        """Put rows one after another."""
        columns = zip(*(each._arrays() for each in parts), strict=True)
        return cls(parts[0].place, *map(np.concatenate, columns))

    @property
    def valley(self) -> Array:
        """How all parameters move with the photons p: 1 for p, and −I_oo⁻¹ I_op for the others.

        I is the information.
        """
        if self.values.shape[1] == 1:
            return np.ones(self.values.shape)
        if self._valley is None:
            valley = -solved(self.information, self.information[:, self.place], self.follows)
            valley[:, self.place] = 1
            self._valley = valley
        return self._valley

    @property
    def slope(self) -> Array:
        """The derivative of ln L by the photons along the profile: `valley` · score."""
        return np.vecdot(self.valley, self.score)

    @cached_property
    def error(self) -> Array:
        """The error of the photons p: (I_pp − I_po I_oo⁻¹ I_op)^−½, at most 1000 times I_pp^−½."""
        own = self.information[:, self.place]
        precision = np.maximum(np.vecdot(self.valley, own), 1e-6 * own[:, self.place])
        return (precision + 1e-300) ** -0.5


class Profiles:
    """The profiles of the photons per m² per s in the fine bins that each row of `masks` marks.

    These bins share their photons out as the fit does, or as those of an `assumed` spectrum do.
    """

    def __init__(
        self,
        fit: SmoothFit,
        masks: Array,
        tolerance: float = _TOLERANCE,
        assumed: Array | None = None,
    ) -> None:
        self._fit, self._masks, self._tolerance = fit, masks, tolerance
        self._place = place = len(fit.source.parameters)
        fitted, values = masks @ fit.photons, fit.point.values
        shape = fit.photons if assumed is None else assumed
        self._outside, self._templates = 1.0 - masks, masks * shape / (masks @ shape)[:, None]
        self._start = np.empty((len(masks), len(values) + 1))
        self._start[:, :place], self._start[:, place + 1 :] = values[:place], values[place:]
        self._start[:, place] = fitted
        self._is_photons = np.arange(len(values) + 1) == place
        self._largest_step = np.where(self._is_photons, np.inf, LARGEST_STEP)
        lowest = np.concatenate([np.full(place, -np.inf), [0], fit.data.lowest])
        self._bounds = lowest, np.full(len(lowest), np.inf)
        self._rows = np.arange(len(masks))
        self.is_poisson = fit.data.is_poisson
        # These two are fitted on first use, or beside others in one stack.
        self._best: OnProfile | None = None
        self._null: OnProfile | None = None

    @cached_property
    def events(self) -> Array:
        """The signal that one photon per m² per s gives. Where it is zero, nothing is measured."""
        return np.abs(self._templates @ self._fit.data.matrix.T).sum(axis=1)

    def _at(self, rows: Array, values: Array) -> Point:
        fit = self._fit
        source = FreeBin(fit.source, self._outside[rows], self._templates[rows])
        priors = (
            (fit.penalty, NormalisationPrior(fit.data.gram, source.outside)) if self._place else ()
        )
        return Likelihood(source, fit.data.terms + priors).at(values)

    def _fitted(
        self,
        rows: Array,
        start: Array,
        is_held: Array,
        tolerance: Callable[[Array, Array], Array] | None = None,
    ) -> OnProfile:
        """Fit all parameters, or all but the photons. `tolerance` takes rows and their −2 ln L."""
        most = _MOST_CELLS // (max(self._fit.data.matrix.shape) * start.shape[1]) + 1
        if len(rows) > most:
            parts = (slice(first, first + most) for first in range(0, len(rows), most))
            return OnProfile.joined(
                [self._fitted(rows[x], start[x], is_held[x], tolerance) for x in parts]
            )
        others, lowest = ~self._is_photons, self._bounds[0]
        end = descend(
            lambda values, moving: self._at(rows[moving], values),
            start,
            self._tolerance if tolerance is None else lambda value: tolerance(rows, value),
            self._largest_step,
            others | ~is_held[:, None],
            self._bounds,
        )
        is_small = (end.promised < NEARLY_THERE) & (np.abs(end.step) < self._largest_step).all(1)
        values = np.maximum(end.values + np.where(is_small[:, None], end.step, 0), lowest)
        least, follows = end.value - np.fmin(end.promised, self._tolerance), end.values > lowest
        return OnProfile(
            self._place, values, least, end.score, end.information, follows & others, end.converged
        )

    def _held_at(self, rows: Array, start: Array, tolerance: Any = None) -> OnProfile:
        return self._fitted(rows, start, np.ones(len(rows), bool), tolerance)

    def _at_start(self) -> Array:
        """Return −2 ln L at the fit itself, with the masks left out of its `NormalisationPrior`."""
        point, gram = self._fit.point, self._fit.data.gram
        whole, own = (
            NormalisationPrior(gram, each).evaluate(point)[0] for each in (1.0, self._outside)
        )
        return point.value + (own - whole) * bool(self._place)

    def _without_photons(self) -> Array:
        return self._start * ~self._is_photons

    @property
    def best(self) -> OnProfile:
        """The likeliest photons that are not negative."""
        if self._best is None:
            self._best = self._fitted(self._rows, self._start, np.zeros(len(self._rows), bool))
        return self._best

    @property
    def null(self) -> OnProfile:
        """The place without any photons."""
        if self._null is None:
            self._null = self._held_at(self._rows, self._without_photons())
        return self._null

    @property
    def photons(self) -> Array:
        """Those at `best`."""
        return self.best.values[:, self._place]

    @cached_property
    def deficit(self) -> Array:
        """By how many sigma the counts would prefer negative photons to none: −slope × error."""
        return np.maximum(-self.best.slope * self.best.error, 0) * (self.photons == 0)

    def significance(self) -> ProfileValues:
        """Return √(2 ln L(best) − 2 ln L(no photons)), which is zero for a deficit."""
        if self._best is None and self._null is None:
            self._null = self._null_and_best([self])
        ratio = (self.null.least - self.best.least) * (self.photons > 0) * (self.events > 0)
        return ProfileValues(np.sqrt(ratio.clip(0)), self.null.converged & self.best.converged)

    def _null_and_best(self, others: Sequence["Profiles"], tolerance: Any = None) -> OnProfile:
        """Return `null`, and find the `best` of profiles of the same fit, all in one stack."""
        others = [each for each in others if each._best is None]
        stack = Profiles(self._fit, np.vstack([x._masks for x in (self, *others)]), self._tolerance)
        is_held, first = stack._rows < len(self._rows), len(self._rows)
        start = np.where(is_held[:, None], stack._without_photons(), stack._start)
        found = stack._fitted(stack._rows, start, is_held, tolerance)
        for each in others:
            last = first + len(each._rows)
            each._best, first = found.take(slice(first, last)), last
        return found.take(slice(len(self._rows)))

    def significance_up_to(
        self, caps: Array, weak: Array, beside: Sequence["Profiles"]
    ) -> ProfileValues:
        """Return `significance`, or the `caps` if they are less, which spares the slowest fits.

        With nuisance parameters every fit is finished, because they can open a valley far from
        the start, which no parabola foresees. It costs little to find the `best` of other profiles
        `beside` these, and that of the `weak` ones, which will probably stay below their caps.
        """
        # The best is no worse than the start, so a null above this is beyond the cap.
        enough = self._at_start() + caps**2
        margin = np.inf if self._fit.data.uncertainties else _SAFE_MARGIN

        def tolerance(rows: Array, value: Array) -> Array:
            above = np.where(rows < len(caps), value - enough.take(rows, mode="clip"), 0)
            return np.maximum(above / margin, self._tolerance)

        rest = Profiles(self._fit, self._masks[weak], self._tolerance)
        null = self._null_and_best([rest, *beside], tolerance)
        found, below = ProfileValues(caps.copy(), null.converged), null.least < enough
        if not below.any():
            return found
        if (below & ~weak).any():
            rest, weak = Profiles(self._fit, self._masks[below], self._tolerance), below
        rest._null = null.take(weak)
        sigmas, converged = rest.significance()
        found.values[below] = np.minimum(sigmas[below[weak]], caps[below])
        found.converged[below] = converged[below[weak]]
        return found

    @np.errstate(all="ignore")
    def ends(self, rows: Array, sigmas: Array) -> ProfileValues:
        """Return the photons at which some profiles have risen by `sigmas` squared.

        Negative `sigmas` ask for the end below the best photons, which is zero at the lowest. An
        upper end is infinite if there is none, or if the search has failed.

        This is Newton's method on the root of the rise, which is nearly a straight line, kept
        inside a bracket. It needs two or three fits. scipy's root finders for arrays cannot use
        the slope, and need a bracket first.
        """
        side, goal, error = np.sign(sigmas), np.abs(sigmas), self.best.error[rows]
        here = self.best.take(rows)
        centre, least, converged = self.photons[rows], here.least, here.converged
        # The first guess is exact for a parabola: √(n² + d²) − d errors, for n sigma and a deficit
        # of d. Few counts skew the profile, which moves an end up by n² / 3 events.
        deficit, event = self.deficit[rows], self.is_poisson / self.events[rows]
        distance = error * (np.hypot(goal, deficit) - deficit) + side * event * goal**2 / 3
        distance = np.where(
            side > 0, np.maximum(distance, event * goal), distance.clip(centre / 1e3, 0.9 * centre)
        )
        endless = _ENDLESS * (centre + distance) if self._fit.data.uncertainties else np.inf
        near, far = np.zeros(len(rows)), np.where(side > 0, np.inf, centre)
        unseen = self.events[rows] == 0
        distance[unseen] = far[unseen]
        is_open = ~unseen & (far > 0)
        here = here.take(is_open)
        for _ in range(_MOST_TRIES):
            if not is_open.any():
                break
            (at,) = is_open.nonzero()
            tried = distance[at]
            here = self._held_at(rows[at], self._along(here, centre[at] + side[at] * tried))
            rise = np.sqrt(np.maximum(here.least - least[at], 0))
            near[at], far[at] = np.where(rise < goal[at], (tried, far[at]), (near[at], tried))
            steepness = -side[at] * here.slope / rise
            guess = tried + (goal[at] - rise) / np.where(steepness > 0, steepness, np.nan)
            # What is left after a small correction is about its square.
            is_close = (guess / tried - 1) ** 2 < self._tolerance / 4
            is_close &= np.abs(goal[at] - rise) < goal[at] / 4
            ceiling = np.minimum(far[at], _GROWTH * tried)
            is_inside = is_close | ((near[at] < guess) & (guess < ceiling))
            distance[at] = np.where(is_inside, guess, np.fmin(ceiling, (near + far)[at] / 2))
            is_done = is_close | (near[at] > 0.999 * far[at])
            converged[at] &= here.converged | ~is_done
            distance[near > endless] = np.inf
            is_open[at] = ~is_done & np.isfinite(distance[at])
            here = here.take(is_open[at])
        converged &= ~is_open
        return ProfileValues(
            (centre + side * np.where(converged, distance, np.inf)).clip(0), converged
        )

    def _along(self, here: OnProfile, photons: Array) -> Array:
        """Return where the valley leads for other photons, as far as it can be trusted."""
        move = here.valley * (photons - here.values[:, self._place])[:, None] * ~self._is_photons
        # No coefficient moves by more than 1, and no factor falls to less than a third.
        trusted = np.minimum((here.values - self._bounds[0]) * 2 / 3, 1) + 1e-3
        values = here.values + move / np.abs(move / trusted).max(axis=1, initial=1, keepdims=True)
        return np.where(self._is_photons, photons[:, None], np.maximum(values, self._bounds[0]))
