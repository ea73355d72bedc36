"""Reading the melibea MC that suits the data, point-like or a ring of diffuse, and judging it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide
from magic_unfold.core.errors import UnfoldError, blame
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.observation.observation import Observation, ZenithResponse
from magic_unfold.readers.events.angles import TRIAL_BINS
from magic_unfold.readers.events.data import Sample
from magic_unfold.readers.events.mc.pool import McPool
from magic_unfold.readers.events.mc.selected import SelectedCounter
from magic_unfold.readers.events.mc.showers import Production, ShowerTree, ShowerViews
from magic_unfold.readers.events.mc.views import Views
from magic_unfold.readers.events.runs import RunData, RunMaker
from magic_unfold.readers.events.selection import require_events
from magic_unfold.readers.trees.reader import Quantity, Tree
from magic_unfold.readers.trees.scan import Piece, Scanner
from magic_unfold.readers.trees.tally import Tally

_SAME_OFFSET = 0.05  # degrees; MAGIC's area changes by a few per cent over as much
_SAME_RADIUS = 1e-3  # m; covers single precision
_HEADER = ("impact_max", "showers", "slope", "energy_min", "energy_max", "zenith_min", "zenith_max")
_OF_THE_ERROR = 0.5  # a smaller shift of the flux is not worth a warning
_BEYOND_MC_NOISE = 3.0  # standard deviations, in one trial
_SMALL_MC_ERROR = 0.02  # relative; this is lost in any telescope's systematic errors


@dataclass(frozen=True, eq=False)
class McCounter:
    """Counts a melibea MC file: its events, and its showers from OriginalMC or the headers."""

    selected: SelectedCounter
    roles: Mapping[str, Quantity]
    trees: Mapping[str, str]
    required: tuple[str, ...]  # trees that the card named, and that therefore must be there
    impact_max: float | None

    def _headers(self, file: Any, roles: tuple[str, ...]) -> list[tuple[float, ...]]:
        wanted = [self.roles[role] for role in roles]
        tree = require_events(Tree(file, self.trees["headers"], wanted))
        chunk = next(tree.chunks(tree.entries))
        return list(zip(*(chunk[each].tolist() for each in wanted), strict=True))

    def __call__(self, file: Any, piece: Piece) -> Tally:
        """Count one piece. What holds for the whole file comes with the first."""
        tally, is_first = self.selected(file, piece), piece.share[0] == 0
        if self.selected.gives_up(tally):
            return tally
        radii = (
            [self.impact_max]
            if self.impact_max
            else [r for (r,) in self._headers(file, _HEADER[:1])]
        )
        if not (np.isfinite(radii).all() and min(radii) > 0):
            raise UnfoldError("its run headers give no impact radius. Set impact_max in the card.")
        name = self.trees["generated"]
        # OriginalMC does not say which run a shower is from, so it needs one radius for all.
        if (name in file or "generated" in self.required) and np.ptp(radii) < _SAME_RADIUS:
            role, views = self.roles, self.selected.views
            assert views is not None
            place = role["generated_source_x"], role["generated_source_y"]
            showers = ShowerTree(
                name,
                role["generated_energy"],
                role["generated_zenith"],
                views=ShowerViews(views, role["generated_phi"], place),
            )
            tally |= showers.count(
                file, piece, self.selected.true_edges, self.selected.zenith_edges
            )
            return tally | {"area": math.pi * radii[0] ** 2 if is_first else 0.0}
        if not is_first:
            return tally
        roles = _HEADER[1:] if self.impact_max else _HEADER
        productions = []
        with blame(self.trees["headers"]):
            for row in self._headers(file, roles):
                radius, count, slope, *ends = (self.impact_max, *row) if self.impact_max else row
                area = math.pi * radius**2
                productions.append(
                    Production(count, slope, (ends[0], ends[1]), (ends[2], ends[3]), area)
                )
        return tally | {"productions": tuple(productions)}


def pooled_mc(
    scanner: Scanner,
    paths: Sequence[Path],
    counter: McCounter,
    data: Sample,
    law: str,
    uses_azimuth: bool,
    counted: Callable[[Scanner, Array, Views], Iterable[tuple[Path, Tally]]] | None = None,
) -> tuple[McPool, list[str]]:
    """Return the pool and warnings. Once a file proves diffuse, all are read again, in rings.

    Point-like MC may have been `counted` already, as `SharedMc.scan` gives it.
    """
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
        if counted:
            tallies = counted(scanner, pool.zenith_edges, views)
        else:
            tallies = scanner.scan(paths, replace(counter, selected=own), "MC")
        for path, tally in tallies:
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


def view_warnings(pool: McPool, maker: RunMaker, runs: Sequence[RunData]) -> list[str]:
    """Judge whether the flux needs the response by view, and whether the MC can give it.

    The flux is that of a typical power law. The `runs` are judged one by one too, since shifts that
    cancel in the total still fake variability.
    """
    warnings = _thin_mc_warnings(maker.total) if pool.in_use else []
    if pool.uses_azimuth:
        return warnings
    of_total = [(maker.total, pool.by_view.during(pool.by_view.views.time))]
    of_runs = ((maker.whole(run), maker.response_of(run.stretches, pool.by_view)) for run in runs)
    return warnings + (_azimuth_warnings(of_total) or _azimuth_warnings(of_runs))


def _fit(run: Observation) -> tuple[Array, Array, float, float]:
    """Return the photons, the measured bins' weights, their signal, and the flux over its error.

    With the power law's signal s and the excess's variance V, the weights are w = s / (V + 1).
    The flux is Σ w excess / Σ w s, and its error 1 / √(Σ w s).
    """
    photons = centres(run.true_edges) ** TYPICAL_INDEX * np.diff(run.true_edges)
    signal = run.exposure @ photons
    weight = run.usable * signal / (run.covariance.diagonal() + 1)
    total = weight @ signal
    return photons, weight, total, float(divide(weight @ run.excess, np.sqrt(total)))


def _shift(run: Observation, in_bins: ZenithResponse) -> tuple[float, float]:
    """Return how much too high the flux is without bins of azimuth, and the square of its sigmas.

    The shift is Σ w s(in bins) / Σ w s(as used) − 1. The sigmas are those of the MC's noise.
    A shift that does not matter beside the flux's error is returned as zero.
    """
    assert run.exposure_variance is not None
    photons, weight, used, sigmas = _fit(run)
    exposure, variance = in_bins.exposure()
    right = weight @ exposure @ photons
    if right <= 0 or abs((used / right - 1) * sigmas) < _OF_THE_ERROR:
        return 0.0, 0.0
    # The MC of some azimuths is a part of all, so the variances subtract.
    noise = weight**2 @ (variance - run.exposure_variance).clip(0) @ photons**2
    return right / used - 1, float(divide((right - used) ** 2, noise, np.inf))


def _azimuth_warnings(runs: Iterable[tuple[Observation, ZenithResponse]]) -> list[str]:
    """Warn if for any of these runs the response in bins of azimuth gives another flux."""
    found = [(*_shift(run, in_bins), run.name) for run, in_bins in runs]
    least = _BEYOND_MC_NOISE**2 + 2 * np.log(len(found) or 1)  # as rare by chance, however many
    shifts = [(abs(shift), shift, name) for shift, chi2, name in found if chi2 > least]
    if not shifts:
        return []
    size, shift, name = max(shifts)
    return [
        "The MC's area at the azimuths of the data is not its mean over azimuth, so the flux "
        f"{f'of {name} ' * bool(name)}is about {size:.0%} too {'low' if shift < 0 else 'high'}. "
        f"Set azimuth_bins = {TRIAL_BINS}, or flute.nBinsAz."
    ]


def _thin_mc_warnings(total: Observation) -> list[str]:
    """Warn if the part of the MC that is used leaves the flux less certain than the counts do."""
    assert total.exposure_variance is not None
    photons, weight, signal, sigmas = _fit(total)
    error = float(divide(np.sqrt(weight**2 @ total.exposure_variance @ photons**2), signal))
    if error * sigmas <= 1 or error < _SMALL_MC_ERROR:
        return []
    return [
        "So little of the MC lies at the data's azimuths and offset that it gives the flux an "
        f"error of about {error:.0%}, beside {1 / sigmas:.1%} from the counts. Add the MC error "
        "to your errors (mc_errors does so for the fit), or use more MC or fewer azimuth_bins."
    ]
