"""Pooling the melibea MC that suits the data: point-like, or a ring of diffuse."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.readers.events.data import Sample
from magic_unfold.readers.events.mc.pool import McPool
from magic_unfold.readers.events.mc.views import Views
from magic_unfold.readers.events.melibea_layout import McCounter
from magic_unfold.readers.trees.scan import Scanner
from magic_unfold.readers.trees.tally import Tally

_SAME_OFFSET = 0.05  # degrees; MAGIC's area changes by a few per cent over as much


def pooled_mc(
    scanner: Scanner,
    paths: Sequence[Path],
    counter: McCounter,
    data: Sample,
    law: str,
    uses_azimuth: bool,
) -> tuple[McPool, list[str]]:
    """Return the pool and warnings. Once a file proves diffuse, all are read again, in rings."""
    selected, times = counter.selected, [each.time for each in data.files]
    offsets = np.array([each.offset for each in data.files])
    for in_rings in (False, True):
        if in_rings and np.isnan(offsets).all():
            raise UnfoldError(
                "no data event passes, so the diffuse MC has no ring. Check the cuts."
            )
        views = Views.of(selected.zenith_edges, times, offsets if in_rings else None)
        edges = selected.selection.est_edges, selected.true_edges, selected.zenith_edges
        pool = McPool(*edges, data.time, views=views, uses_azimuth=uses_azimuth)
        own = replace(selected, zenith_edges=pool.zenith_edges, views=views)
        from_headers, mc_offsets = 0, []
        for path, tally in scanner.scan(paths, replace(counter, selected=own), "MC"):
            if own.gives_up(tally):
                break
            from_headers += "productions" in tally
            mc_offsets.append(tally["offset"].middle)
            with blame(path):
                _add(pool, tally, scanner.identities[path], law)
        else:
            break
    warnings = [] if in_rings else _other_offsets(data, np.array(mc_offsets))
    if from_headers:
        warnings.append(
            f"The showers of {from_headers} MC files were taken from the run headers, as generated "
            f"evenly in the {law} of zenith{' and in azimuth' * uses_azimuth}. The flux is too "
            "high if the files hold only part of their runs, and wrong if generated_evenly_in is."
        )
    return pool, warnings


def _add(pool: McPool, tally: Tally, identity: str, law: str) -> None:
    """Add a file, whose showers were either counted or are described by its run headers."""
    area, productions = tally.pop("area", None), tally.pop("productions", ())
    if productions:
        edges = pool.true_edges, pool.zenith_edges
        by_production = np.array([each.showers(*edges, law) for each in productions])
        showers = by_production.sum(axis=0)
        density = (by_production.T @ [1 / each.area for each in productions]).T
    else:
        showers = tally["generated"].dense()[0]
        density = showers / area
    pool.add_views(tally, showers, density)
    for production in productions:
        pool.add_production(production, law)
    pool.add(tally, area, identity)


def _other_offsets(data: Sample, mc: np.ndarray) -> list[str]:
    """Warn if point-like MC files lie at other offsets than the data."""
    own = np.array([each.offset for each in data.files if each.time.any()])
    own, mc = own[np.isfinite(own)], mc[np.isfinite(mc)]
    if not (len(own) and len(mc)) or max(own.max() - mc.min(), mc.max() - own.min()) < _SAME_OFFSET:
        return []
    ranges = [" to ".join(dict.fromkeys(f"{x:.2f}" for x in (min(k), max(k)))) for k in (own, mc)]
    return [
        f"The source is {ranges[0]} degrees from the camera's centre in the data, and {ranges[1]} "
        "in the MC. The area falls with that offset, so the flux is too low where the data's is "
        "the larger, and else too high. Use diffuse MC, or MC at the data's offset."
    ]
