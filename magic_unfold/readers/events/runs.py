"""Putting counted data and pooled MC together: as a total, as its runs, and as their pieces.

A run and a piece of one are made in the same way, from stretches of data. They share the total's
usable bins, so that their counts and exposures add up to its own. Masking a bin in which a run's
few MC events give no exposure would bias that sum.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.core.caps import require_room_for
from magic_unfold.observation.field_phases import count_kinds
from magic_unfold.observation.held_back import hold_back_undescribed
from magic_unfold.observation.observation import Observation, Origin, ZenithResponse, excess_of
from magic_unfold.observation.run import Runs
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.readers.events.data import HISTOGRAMS, Sample, Stretch
from magic_unfold.readers.events.mc.pool import McPool
from magic_unfold.readers.events.mc.views import ViewResponse
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.readers.trees.tally import Tally, added
from magic_unfold.sky.filling import against_other_phases, with_histograms


def assemble(
    counts: Mapping[str, Any],
    samples: Mapping[str, Sample],
    pool: McPool,
    scanner: Scanner,
    warnings: list[str],
    *,
    cuts: Mapping[str, tuple[float, ...]] | None = None,
    has_zenith: bool = True,
    selection_mark: str = "",
) -> tuple[Observation, ZenithResponse]:
    """Return the observation of ON, OFF and alpha, or of an excess and its covariance.

    Its response comes with it, since an observation without zenith angles does not show that.
    One file may hold several observations in different trees; `selection_mark` tells them apart.
    """
    true_edges, zenith, of_the_mc = pool.response(has_zenith)
    exposure, variance = zenith.exposure()
    make: Any = Observation.from_counts if "on" in counts else Observation.from_excess
    made: Observation = make(
        **counts,
        exposure=exposure,
        est_edges=pool.est_edges,
        true_edges=true_edges,
        exposure_variance=variance,
        effective_time=zenith.time.sum(),
    )
    made = hold_back_undescribed(made, pool.undescribed())
    source = next(iter(samples.values()))
    origin = Origin(
        files=tuple(str(path.absolute()) for path in scanner.identities),
        data_ids=tuple(f"{each}/{selection_mark}" for each in source.identities),
        mc_id=pool.fingerprint(),
        selection={name: each.steps for name, each in samples.items()} | {"MC": pool.cut_flow()},
        cuts=cuts or {},
        skipped=tuple(scanner.skipped),
    )
    sentences = [
        *(f"Skipped {cause}" for cause in scanner.skipped),
        *(sentence for each in samples.values() for sentence in each.warnings),
        *warnings,
        *of_the_mc,
        *made.warnings,
    ]
    shown = zenith if has_zenith else None
    made = replace(made, zenith=shown, origin=origin, warnings=tuple(sentences), gti=source.gti)
    return made, zenith


@dataclass(frozen=True, eq=False)
class SharedBackground:
    """A background that is not from each run's own events: of wobble partners, or of OFF runs.

    Attributes
    ----------
    share_of : callable
        Returns a stretch's share of the total's background, in each measured bin.
    measured : callable or None
        Returns OFF and alpha for some stretches, from events that serve no others. A light
        curve needs that. Without it, they take their share of the total's OFF.
    """

    share_of: Callable[[Stretch], Array]
    measured: Callable[[Sequence[Stretch]], tuple[Array, Array]] | None = None


@dataclass(frozen=True)
class RunData:
    """A run's name, the ``data_ids`` of its `Origin`, and its stretches, which all have time."""

    name: str
    data_ids: tuple[str, ...]
    stretches: Sequence[Stretch]


@dataclass(frozen=True, eq=False)
class RunMaker:
    """Gives stretches of data the response and the background of the total that they are part of.

    Attributes
    ----------
    total : Observation
    response : ZenithResponse
        The total's, also where it shows no zenith axis.
    zenith_edges : ndarray
        The card's, in which stretches count their time. The response spans only some of them.
    by_view : ViewResponse or None
        Where the response depends on azimuth or offset too.
    shared : SharedBackground or None
    psf : ndarray or None
        As in `with_histograms`.
    """

    total: Observation
    response: ZenithResponse
    zenith_edges: Array
    by_view: ViewResponse | None = None
    shared: SharedBackground | None = None
    psf: Array | None = None

    def runs(self, data: Sequence[RunData]) -> Runs:
        """Return the total with its runs in the order of time. A single run is the total itself."""
        if self.total.gti is not None:
            data = sorted(data, key=lambda run: _start(run.stretches))
        events = [_KeptEvents(self, run.stretches) if run.stretches[0].on else None for run in data]
        if len(data) == 1:
            return Runs(self.total, events)
        require_room_for(*[len(self.total.usable)] * len(data))
        parts = [self.whole(run) for run in data]
        # Steps are counted for all runs together, and the first run shows them.
        steps = {
            name if name == "MC" else f"{name} of all {len(parts)} runs": left
            for name, left in self.total.origin.selection.items()
        }
        parts[0] = replace(parts[0], origin=replace(parts[0].origin, selection=steps))
        return Runs(replace(self.total, parts=tuple(parts)), events)

    def whole(self, run: RunData) -> Observation:
        """Return one run. The total speaks for it in its warnings and notes."""
        origin = Origin(
            files=tuple(str(each.path.absolute()) for each in run.stretches if each.path),
            data_ids=run.data_ids,
            mc_id=self.total.origin.mc_id,
            cuts=self.total.origin.cuts,
        )
        template = replace(self.total, name=run.name, origin=origin, warnings=(), _histograms=None)
        return self.filled(template, run.stretches, has_histograms=True)

    def filled(
        self, template: Observation, stretches: Sequence[Stretch], has_histograms: bool
    ) -> Observation:
        """Return `template` with the counts, the times and the response of some stretches."""
        counts = _summed_counts(stretches, has_histograms)
        zenith = self.response_of(stretches, self.by_view)
        exposure, variance = zenith.exposure()
        on, off, alpha = None, None, None
        if self.total.alpha is None:
            excess, covariance = counts["on"], np.diag(counts["variance"])
        else:
            on, (off, alpha) = counts["on"], self._off_and_alpha(stretches, counts)
            excess, covariance = excess_of(on, off, alpha)
        origin, has_zenith = template.origin, self.total.zenith is not None
        if has_zenith:
            middles = (zenith.edges[1:] + zenith.edges[:-1]) / 2
            origin = replace(origin, zenith_angle=float(np.average(middles, weights=zenith.time)))
        gtis = [each.gti for each in stretches if each.gti is not None]
        made = replace(
            template,
            exposure=exposure,
            exposure_variance=variance,
            excess=excess,
            covariance=covariance,
            on=on,
            off=off,
            alpha=alpha,
            effective_time=float(zenith.time.sum()),
            zenith=zenith if has_zenith else None,
            origin=origin,
            gti=times.union(*gtis) if len(gtis) == len(stretches) else None,
        )
        return self._with_histograms(made, stretches, counts) if "theta2" in counts else made

    def response_of(
        self, stretches: Sequence[Stretch], by_view: ViewResponse | None
    ) -> ZenithResponse:
        """Return the response in the zenith bins that some stretches span."""
        response = self.response
        first_bin = int(np.searchsorted(self.zenith_edges, response.edges[0]))
        time = np.sum([each.time for each in stretches], axis=0)
        time = time[:, first_bin : first_bin + len(response.time)]
        if by_view is not None:
            longest = max(stretches, key=lambda each: each.time.sum())
            return by_view.of_run(longest.offset, time)
        seconds = time.sum(axis=0)
        first, last = np.flatnonzero(seconds)[[0, -1]]
        own = np.s_[..., first : last + 1]
        edges = response.edges[first : last + 2]
        return ZenithResponse(edges, seconds[own], response.area[own], response.variance[own])

    def _share(self, stretches: Sequence[Stretch]) -> Array:
        assert self.shared is not None
        return np.asarray(np.sum([self.shared.share_of(each) for each in stretches], axis=0))

    def _off_and_alpha(self, stretches: Sequence[Stretch], counts: Tally) -> tuple[Array, Array]:
        assert self.total.off is not None and self.total.alpha is not None
        if self.shared is None:
            return counts["off"][0], self.total.alpha
        if self.shared.measured is not None:
            return self.shared.measured(stretches)
        return self._share(stretches) * self.total.off, self.total.alpha

    def _with_histograms(
        self, run: Observation, stretches: Sequence[Stretch], counts: Tally
    ) -> Observation:
        total = self.total
        assert total.theta2 is not None and total.sky is not None and total.alpha is not None
        on, off = counts["theta2"]
        if self.shared is None:
            theta2 = Theta2.from_counts(on, off, total.alpha, total.theta2.cut_max)
        else:
            share = self._share(stretches)[:, None]
            theta2 = replace(
                total.theta2,
                on=on.astype(float),
                background=share * total.theta2.background,
                background_variance=share * total.theta2.background_variance,
            )
        sky = replace(counts["sky"], centre=total.sky.centre, counted=total.sky.counted)
        if "other sky" in counts:
            sky = against_other_phases(sky, counts["other sky"], total.sky.alpha)
        by_phase = total.phase_counts and replace(
            total.phase_counts, counts=counts["phases"], _field=counts["field"]
        )
        return with_histograms(run, theta2, sky, self.psf, by_phase)


@dataclass(frozen=True, eq=False)
class _KeptEvents:
    """The `KeptEvents` of a run from trees."""

    maker: RunMaker
    stretches: Sequence[Stretch]

    def piece(
        self, run: Observation, start: float, stop: float, with_histograms: bool
    ) -> Observation | None:
        """Make the run of what its stretches hold between two times."""
        parts = (each.between(start, stop, with_histograms) for each in self.stretches)
        inside = [each for each in parts if each is not None]
        return self.maker.filled(run, inside, with_histograms) if inside else None

    def content(self, run: Observation, start: float, stop: float) -> Hashable:
        """Return the counts of each stretch, and its times in µs. An MJD resolves no less."""
        parts = (each.between(start, stop, with_histograms=False) for each in self.stretches)
        return tuple(
            part and (_filled(part.time.round(6)), *map(_filled, _region_counts(part)))
            for part in parts
        )

    def phase_kinds(self, start: float, stop: float) -> Array:
        """Count a pulsar's events between two times, as [place, kind]."""
        lists = (each.field_events for each in self.stretches if each.field_events)
        cells = [each.est_bin[slice(*each.time.searchsorted([start, stop]))] for each in lists]
        return count_kinds(np.concatenate(cells))


def _region_counts(stretch: Stretch) -> list[Array]:
    return [values for key, values in stretch.counts.items() if key not in HISTOGRAMS]


def _filled(values: Array) -> bytes:
    """Return the places and the values of those cells that are not zero."""
    places = np.flatnonzero(values)
    return places.tobytes() + values.ravel()[places].tobytes()


def _summed_counts(stretches: Sequence[Stretch], has_histograms: bool) -> Tally:
    """Add up the counts that all the stretches have."""
    keys = set.intersection(*(set(each.counts) for each in stretches))
    if not has_histograms:
        keys.difference_update(HISTOGRAMS)
    return added({key: each.counts[key] for key in keys} for each in stretches)


def _start(stretches: Sequence[Stretch]) -> float:
    return min(float(each.gti[0, 0]) for each in stretches if each.gti is not None)
