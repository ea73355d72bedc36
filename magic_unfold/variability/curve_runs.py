"""The runs behind the bins of a light curve: their levels, their table, and what they share."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from magic_unfold.core import times
from magic_unfold.core.arrays import Array, centres, divide, filled_groups, membership
from magic_unfold.models.integrals import Function, photons, scaled
from magic_unfold.observation.mc.errors import anticorrelation, mc_groups, mc_sigma
from magic_unfold.observation.nuisance import ENERGY_SCALE, Tier
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.sums import alike_runs, common_edges
from magic_unfold.variability.folded_runs import FoldedRuns, photons_of

# For some runs, a dN/dE and measured edges in GeV: how one sigma of each nuisance parameter moves
# the excess in each measured bin. The likelihood knows that, and it lies above this package.
NuisanceShifts = Callable[[Sequence[Observation], Function, Array], Mapping[str, Array]]


class RunLevel(NamedTuple):
    """How one run counts in its bin's mean flux."""

    level: float = 1.0
    tier: Tier | None = None  # None if the source is taken as steady
    seconds: float = 1.0  # the time by which the level counts in its family's mean


class CurveBin(NamedTuple):
    """One bin of a light curve. Its times, its flux and every statistic are of these runs.

    Attributes
    ----------
    observation : Observation
        The runs as they were taken, with only the measured bins that count for the flux.
    dnde : callable
        The spectrum. If the bins have different ones, all must have one integral flux.
    shape_variance : float
        The relative variance that a fit of that spectrum adds to the flux.
    levels : sequence of RunLevel
        One for each run if the source varies within the bin, and otherwise none.
    """

    observation: Observation
    dnde: Function
    shape_variance: float = 0.0
    levels: Sequence[RunLevel] = ()

    def compact(self) -> "CurveBin":
        """Return a bin that takes far less memory, and is the same while it keeps its dN/dE."""
        return self._replace(observation=_in_one_true_bin(self.observation, self.dnde))


def _in_one_true_bin(run: Observation, dnde: Function) -> Observation:
    """Average a response over true energy, with the photons of a spectrum as weights.

    An energy scale and anticorrelated MC errors need the true bins, so such a run stays as it is.
    """
    if any(
        each.mc_fixed_share is not None or ENERGY_SCALE in (x.kind for x in each.nuisance)
        for each in run.runs
    ):
        return run
    ends = run.true_edges[[0, -1]]
    shares = photons(dnde, run.true_edges)[None] / photons(dnde, ends)
    variance, zenith = run.exposure_variance, run.zenith
    return replace(
        run,
        true_edges=ends,
        exposure=run.exposure @ shares.T,
        exposure_variance=None if variance is None else variance @ shares.T**2,
        zenith=zenith
        and replace(zenith, area=shares @ zenith.area, variance=shares**2 @ zenith.variance),
        parts=tuple(_in_one_true_bin(part, dnde) for part in run.parts),
    )


@dataclass(frozen=True, eq=False)
class CurveRuns:
    """The runs of all bins, one after another.

    A *row* is a tier of one bin, or all the bin's runs that have no level. So a bin in which the
    source is steady is one row.

    Attributes
    ----------
    bin_of_run, row_of_run : ndarray of int
    run_levels : list of RunLevel
    edges : ndarray
        The measured bins that all have in common, GeV.
    photons : list of ndarray
        Of each run's spectrum at the level 1, per m² and s in its true bins.
    """

    bins: Sequence[CurveBin]
    runs: Sequence[Observation]
    bin_of_run: Array
    row_of_run: Array
    run_levels: Sequence[RunLevel]
    edges: Array
    photons: Sequence[Array]

    @classmethod
    def of(cls, bins: Sequence[CurveBin]) -> "CurveRuns":
        """List the runs of some bins."""
        runs: list[Observation] = []
        numbers: list[int] = []
        levels: list[RunLevel] = []
        for number, each in enumerate(bins):
            own = each.observation.runs
            runs += own
            numbers += [number] * len(own)
            levels += each.levels or [RunLevel()] * len(own)
        in_true_bins: list[Array] = []
        for dnde, alike in groupby(bins, lambda each: each.dnde):
            with_shape = [run for each in alike for run in each.observation.runs]
            in_true_bins += photons_of(with_shape, partial(photons, dnde))
        return cls(
            bins,
            runs,
            bin_of_run=np.array(numbers),
            row_of_run=_numbered(zip(numbers, (each.tier for each in levels), strict=True)),
            run_levels=levels,
            edges=common_edges(runs),
            photons=in_true_bins,
        )

    @property
    def levels(self) -> Array:
        """Each run's flux over its bin's mean."""
        return np.array([each.level for each in self.run_levels])

    @property
    def first_runs(self) -> Array:
        """The number of the first run of each row."""
        return np.unique(self.row_of_run, return_index=True)[1]

    @property
    def bin_of_row(self) -> Array:
        """The number of each row's bin."""
        return self.bin_of_run[self.first_runs]

    def folded(self) -> FoldedRuns:
        """Return the table of the runs, whose signal is that of a flux of 1 times their levels."""
        at_levels = [level * own for level, own in zip(self.levels, self.photons, strict=True)]
        return FoldedRuns.of(self.runs, at_levels, self.edges)

    def row_seconds(self) -> Array:
        """Return each row's share of its bin's effective time; event classes count once."""
        of_bins = np.array([_seconds(each.observation) for each in self.bins])
        of_runs = np.array([_seconds(run) for run in self.runs])
        shares = of_runs / np.bincount(self.bin_of_run, of_runs)[self.bin_of_run]
        return np.bincount(self.row_of_run, shares * of_bins[self.bin_of_run])

    def row_factors(self, signal: Array) -> Array:
        """Return the factors c with which the rows add up to each bin's mean flux over the time.

        The plain sum would count the most sensitive runs most. With its level L, its time T and
        its `signal` s, which includes L, a run's row gets

            c = (Σ_row L T / Σ L T) × (Σ s / L) / Σ_row s.

        The sums without a subscript are over the runs of the row's family. So each tier
        measures its own flux, as it does in the likelihood, and counts by its time. Σ c s is the
        signal of a steady source. A row without levels has c = 1.
        """
        rows, first, levels = self.row_of_run, self.first_runs, self.levels
        tiers = [each.tier for each in self.run_levels]
        has_level = np.array([tier is not None for tier in tiers])
        families = (tier and tier.family for tier in tiers)
        family = _numbered(zip(self.bin_of_run.tolist(), families, strict=True))
        fluence = levels * np.array([each.seconds for each in self.run_levels])
        share = np.bincount(rows, fluence) / np.bincount(family, fluence)[family[first]]
        steady_signal = np.bincount(family, signal / levels)[family[first]]
        factors = divide(share * steady_signal, np.bincount(rows, signal))
        return np.where(has_level[first], factors, 1.0)

    def in_own_bins(self, weights: Array) -> list[Array]:
        """Turn weights, [run, common measured bin], into those of each run's own bins."""
        own = [np.zeros(len(run.usable)) for run in self.runs]
        for numbers in alike_runs(self.runs):
            first = self.runs[numbers[0]]
            moved = weights[numbers] @ membership(first.est_edges, self.edges) * first.usable
            for number, row in zip(numbers, moved, strict=True):
                own[number] = row
        return own

    def observed_variance(self, weights: Array) -> Array:
        """Return Σ wᵀ K w over each row's runs, for `weights` as [row, measured bin].

        A run's excess may be correlated between energies, so K is its whole covariance.
        """
        pairs = zip(self.in_own_bins(weights[self.row_of_run]), self.runs, strict=True)
        return np.bincount(self.row_of_run, [own @ run.covariance @ own for own, run in pairs])

    def shared_out(
        self, background: Array, fill: Array, is_exposed: Array, table: FoldedRuns
    ) -> Array:
        """Share the background of sparse rows out by their time. Arrays are [row, energy].

        Neighbours in the `_sharing_order` of the rows' `table` are grouped until their `fill` is 1.
        """
        smooth, seconds = background.copy(), self.row_seconds()
        for order in map(np.array, self._sharing_order(table)):
            for energy, own_fill in enumerate(fill.T):
                exposed = order[is_exposed[order, energy]].tolist()
                for group in filled_groups(exposed, own_fill):
                    share = seconds[group] / seconds[group].sum()
                    smooth[group, energy] = share * background[group, energy].sum()
        return smooth

    def _sharing_order(self, table: FoldedRuns) -> list[list[int]]:
        """Return the rows of each instrument, sorted by their threshold and then by their time.

        Near the threshold the background's rate changes tenfold with the zenith angle, so
        neighbours in threshold are the ones to share it. The signal's mean ln E stands for that.
        """
        instruments = defaultdict(set)
        for row, run in zip(self.row_of_run.tolist(), self.runs, strict=True):
            instruments[row].add(run.instrument)
        signal = table.signal
        thresholds = signal @ np.log(centres(table.edges)) / (signal.sum(axis=1) + 1e-300)
        orders = defaultdict(list)
        for row in thresholds.round(6).argsort(kind="stable").tolist():
            orders[frozenset(instruments[row])].append(row)
        return list(orders.values())

    def shifts(self, weights: Array, fluxes: Array, of_nuisances: NuisanceShifts | None) -> Array:
        """Return how one sigma of each MC error and nuisance moves a weighted excess, [bin, cause].

        `weights` is [row, measured bin], and `fluxes` has each bin's factor on its spectrum.
        """
        causes = self._mc_shifts(weights, fluxes)
        if of_nuisances is not None:
            causes += self._nuisance_shifts(weights, fluxes, of_nuisances)
        return np.array(causes).reshape(-1, len(self.bins)).T

    def _mc_shifts(self, weights: Array, fluxes: Array) -> list[Array]:
        """Return the shift of each bin by the MC of each zenith angle, which bins may share.

        A run's is √(Σ w² σ² N²) over the cells of its exposure, which has the errors σ and meets N
        photons. `Dataset.mc_covariance` knows that too, but its matrix would grow with the square
        of the bins.
        """
        causes: dict[Hashable, Array] = defaultdict(lambda: np.zeros(len(self.bins)))
        own_weights = self.in_own_bins(weights[self.row_of_run])
        brightness = fluxes[self.bin_of_run] * self.levels
        for sample, numbers in enumerate(mc_groups(self.runs)):
            for number in numbers:
                run, own = self.runs[number], own_weights[number]
                squared_photons = (brightness[number] * self.photons[number]) ** 2
                for zenith, sigma in mc_sigma(run).items():
                    variance = own**2 @ sigma**2
                    if run.mc_fixed_share is not None:
                        variance -= (own @ anticorrelation(run.mc_fixed_share, sigma**2)) ** 2
                    shift = np.sqrt(max(variance @ squared_photons, 0))
                    causes[sample, zenith][self.bin_of_run[number]] += shift
        return list(causes.values())

    def _nuisance_shifts(
        self, weights: Array, fluxes: Array, of_nuisances: NuisanceShifts
    ) -> list[Array]:
        """Return the shift of each bin by each nuisance parameter."""
        causes: dict[str, Array] = defaultdict(lambda: np.zeros(len(self.bins)))
        rows = defaultdict(list)
        for row, run, level in zip(self.row_of_run, self.runs, self.levels, strict=True):
            if run.nuisance:
                rows[row].append(run if level == 1 else replace(run, exposure=level * run.exposure))
        bin_of_row = self.bin_of_row
        spectra = {id(each.dnde): each.dnde for each in self.bins}

        @cache  # bins with the same content share their runs
        def of_row(runs: tuple[Observation, ...], dnde: int, flux: float) -> Mapping[str, Array]:
            return of_nuisances(runs, scaled(spectra[dnde], flux), self.edges)

        for row, runs in rows.items():
            number = bin_of_row[row]
            shifts = of_row(tuple(runs), id(self.bins[number].dnde), fluxes[number])
            for name, shift in shifts.items():
                causes[name][number] += weights[row] @ shift
        return list(causes.values())


def _seconds(observation: Observation) -> float:
    """Return the effective time, or else the good time, which everything in a light curve has."""
    assert observation.gti is not None
    return observation.effective_time or times.duration(observation.gti)


def _numbered(keys: Iterable[Hashable]) -> Array:
    """Give equal keys one number, counting from zero in the order in which they first come."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])
