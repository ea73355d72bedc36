"""The runs of a melibea observation as its parts, so that each can have a level of its own.

The parts share the total's alpha and usable bins, so that their counts and exposures add up to
its own. Masking a bin in which a run's few MC events give no exposure would bias that sum.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array
from magic_unfold.observation.observation import Observation, Origin, ZenithResponse, excess_of
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.readers.events.data import DataFile
from magic_unfold.readers.events.mc.views import ViewResponse
from magic_unfold.readers.events.melibea_data import Counted
from magic_unfold.readers.trees.tally import Tally, added
from magic_unfold.sky.filling import against_other_phases, with_histograms

_SUBRUN = re.compile(r"\d{8}_(?:M\d_)?(\d{8})(?:\.\d+)?_")  # the date, the run and the subrun


def with_runs(
    total: Observation, counted: Counted, by_view: ViewResponse | None, psf: Array | None
) -> Observation:
    """Give an observation its runs in the order of time, if it has several.

    Separate OFF runs do not tell how the background changes from run to run, so they give none.
    """
    runs: dict[str | Path, list[DataFile]] = defaultdict(list)
    for file in counted.data.files:
        if file.time.any():
            found = _SUBRUN.match(file.path.name)
            runs[f"run {int(found[1])}" if found else file.path].append(file)
    if len(runs) < 2 or "OFF" in counted.samples:
        return total
    first_bin = int(np.flatnonzero(counted.data.time)[0])
    parts = []
    for key, files in runs.items():
        zenith = _response(total, by_view, files, first_bin)
        parts.append(_run(total, files, zenith, psf, key if isinstance(key, str) else key.name))
    if total.gti is not None:
        parts.sort(key=lambda run: 0 if run.gti is None else run.gti[0, 0])
    steps = total.origin.selection
    steps = {f"data of all {len(parts)} runs": steps["data"], "MC": steps["MC"]}
    parts[0] = replace(parts[0], origin=replace(parts[0].origin, selection=steps))
    return replace(total, parts=tuple(parts))


def _response(
    total: Observation, by_view: ViewResponse | None, files: list[DataFile], first_bin: int
) -> ZenithResponse:
    """Return the response in a run's own zenith bins. `first_bin` of the card's is the total's."""
    whole = total.zenith
    assert whole is not None
    time = np.sum([file.time for file in files], axis=0)[:, first_bin:][:, : len(whole.time)]
    if by_view is not None:
        return by_view.of_run(max(files, key=lambda file: file.time.sum()).offset, time)
    first, last = np.flatnonzero(seconds := time.sum(axis=0))[[0, -1]]
    own = np.s_[..., first : last + 1]
    return ZenithResponse(
        whole.edges[first : last + 2], seconds[own], whole.area[own], whole.variance[own]
    )


def _run(
    total: Observation, files: list[DataFile], zenith: ZenithResponse, psf: Array | None, name: str
) -> Observation:
    assert total.off is not None and total.alpha is not None
    assert total.theta2 is not None and total.sky is not None
    counts: Tally = added(file.counts for file in files)
    on, (theta2_on, theta2_off) = counts["on"], counts["theta2"]
    if "share" in counts:  # of the wobble partners' background
        off, share, whole = counts["share"] * total.off, counts["share"][:, None], total.theta2
        under = share * whole.background, share * whole.background_variance
        theta2 = Theta2(whole.edges, theta2_on.astype(float), *under, whole.cut_min, whole.cut_max)
    else:
        off = counts["off"][0]
        theta2 = Theta2.from_counts(theta2_on, theta2_off, total.alpha, total.theta2.cut_max)
    gtis, phases = [file.gti for file in files if file.gti is not None], total.phase_counts
    zenith_angle = np.average(zenith.edges[1:] + zenith.edges[:-1], weights=zenith.time) / 2
    run = Observation(
        total.est_edges,
        total.true_edges,
        *zenith.exposure(),
        *excess_of(on, off, total.alpha),
        on,
        off,
        total.alpha,
        total.usable,
        float(zenith.time.sum()),
        zenith,
        name=name,
        origin=Origin(
            files=tuple(str(file.path.absolute()) for file in files),
            data_ids=tuple(f"{file.identity}/" for file in files),
            mc_id=total.origin.mc_id,
            cuts=total.origin.cuts,
            zenith_angle=float(zenith_angle),
        ),
        instrument=total.instrument,
        source_name=total.source_name,
        gti=times.union(*gtis) if len(gtis) == len(files) else None,
    )
    by_phase = phases and replace(phases, counts=counts["phases"])
    sky = replace(counts["sky"], centre=total.sky.centre, counted=total.sky.counted)
    if "other sky" in counts:
        sky = against_other_phases(sky, counts["other sky"], total.sky.alpha)
    return with_histograms(run, theta2, sky, psf, by_phase)
