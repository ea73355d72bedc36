"""Putting counted data and pooled MC together as an Observation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from magic_unfold.observation.observation import Observation, Origin, ZenithResponse
from magic_unfold.readers.events.data import Sample
from magic_unfold.readers.events.mc.pool import McPool
from magic_unfold.readers.trees.scan import Scanner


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
    notes: Sequence[str] = (),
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
    source = next(iter(samples.values()))
    origin = Origin(
        files=tuple(str(path.absolute()) for path in scanner.identities),
        data_ids=tuple(f"{each}/{selection_mark}" for each in source.identities),
        mc_id=pool.fingerprint(),
        selection={name: each.steps for name, each in samples.items()} | {"MC": pool.cut_flow()},
        cuts=cuts or {},
        skipped=tuple(scanner.skipped),
        notes=tuple(notes),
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
