"""Several instruments: what each sees alone, and whether they see one spectrum.

The test lets every instrument but one have a normalisation and a slope of its own, on top of the
joint spline, and asks how much that would gain (Rao's score test). So it needs no spectral model,
and any nuisance parameters take up what they are meant to.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.results.ownership import Owner
from magic_unfold.core.statistics import Measurement, chi2_probability
from magic_unfold.likelihood.folded import Folded, folded
from magic_unfold.observation.combine import with_parts
from magic_unfold.observation.nuisance import LEVEL, OF_BACKGROUND, Nuisance, Nuisances
from magic_unfold.observation.observation import Observation
from magic_unfold.settings.analysis import Settings
from magic_unfold.solvers.solution import LEAST_PROBABILITY
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.unfold import unfold_analysis

_UNNAMED = "unnamed"
_LEAST_INFORMATION = 1e-4  # of a normalisation or a slope: an error of 100 measures nothing


@dataclass(frozen=True, eq=False)
class Instrument(Owner):
    """What one instrument sees. Energies are GeV, and dN/dE is in TeV⁻¹ cm⁻² s⁻¹.

    Attributes
    ----------
    e_min, e_max, energy, flux, flux_low, flux_high : ndarray
        Its own points, in those of the joint spectrum's bins where it alone has a signal. Its area
        and energy scale are taken as nominal, so that any offset shows.
    folded : Folded
        Its excess, beside what the joint spectrum and the fitted nuisance parameters predict.
    ratio : (float, float)
        That of the excess to the prediction, over all energies, with its statistical error.
    """

    e_min: Array
    e_max: Array
    energy: Array
    flux: Array
    flux_low: Array
    flux_high: Array
    folded: Folded
    ratio: Measurement

    _UNLISTED = ("folded",)


@dataclass(frozen=True, eq=False)
class Agreement:
    """Each instrument by name, and the chi² of their differences in normalisation and slope."""

    instruments: Mapping[str, Instrument]
    chi2: float
    ndf: int

    @property
    def probability(self) -> float:
        """The chance that instruments which see one spectrum would differ by more."""
        return chi2_probability(self.chi2, self.ndf) if self.ndf else 1.0

    @property
    def agree(self) -> bool:
        """Whether that chance is at least 1%."""
        return self.probability >= LEAST_PROBABILITY

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to try if they do not agree."""
        if self.agree:
            return ()
        return (
            f"The instruments ({', '.join(self.instruments)}) do not agree: the probability is "
            f"{self.probability:.1g}. Unless the source has varied, allow for their calibration: "
            "give each its own [[observation]], with nuisance = { energy_scale = 0.15, area = 0.1 "
            "} or the widths that it publishes.",
        )


def by_instrument(runs: Sequence[Observation]) -> dict[str, list[Observation]]:
    """Group runs by their instrument, or without one by the owner of their nuisance parameters."""
    groups = defaultdict(list)
    for run in runs:
        owner = next((each.owner for each in run.nuisance if each.kind != LEVEL), "")
        groups[run.instrument or owner or _UNNAMED].append(run)
    return groups


def compare_instruments(analysis: SplineAnalysis, edges: Array) -> Agreement | None:
    """Return the instruments' points in some true bins (GeV), and their test. None for only one.

    The test is χ² = sᵀ V⁻¹ s, with the score s and its covariance V from `_scores`. The score and
    the information A of an instrument's normalisation give its ratio, 1 + s / A ± 1 / √A.
    """
    dataset = analysis.dataset
    groups = by_instrument(dataset.runs)
    if len(groups) < 2:
        return None
    score, alone, covariance = _scores(analysis, list(groups.values()))
    instruments = {}
    for number, (name, runs) in enumerate(groups.items()):
        own = with_parts(analysis.observation, runs)
        weight = alone[2 * number, 2 * number]  # of its normalisation; its slope comes next
        expected = dataset.expected_excess(own, analysis.spline[0].point)[0]
        ratio = 1 + divide(score[2 * number], weight), divide(1, np.sqrt(weight), np.inf)
        instruments[name] = Instrument(
            *_own_points(analysis, own, edges),
            folded(own, expected),
            Measurement(*map(float, ratio)),
        )
    # What all have in common is the spectrum's, so the most sensitive one gets no freedom.
    most_sensitive = alone.diagonal()[::2].argmax()
    free = np.arange(len(score)) // 2 != most_sensitive
    information, directions = np.linalg.eigh(covariance[np.ix_(free, free)])
    measured = information > _LEAST_INFORMATION
    chi2 = ((score[free] @ directions)[measured] ** 2 / information[measured]).sum()
    return Agreement(instruments, float(chi2), int(measured.sum()))


def _scores(
    analysis: SplineAnalysis, groups: Sequence[Sequence[Observation]]
) -> tuple[Array, Array, Array]:
    """Return the score of a normalisation and a slope for each group, and their information.

    The third array is the score's covariance after the joint fit, A − Bᵀ I⁻¹ B. Here A is that
    information, I that of the joint fit's parameters, and B that which they have with the new ones.
    The errors of each instrument's MC are added to it.
    """
    dataset, point = analysis.dataset, analysis.spline[0].point
    shapes = point.photons[:, None] * analysis.start.decades[:, None] ** np.arange(2)
    owners = np.array([dataset.rows_of(runs) for runs in groups]).T  # [row, group]
    score, alone, mixed, by_excess, first = [], [], [], [], 0
    for term in dataset.row_terms:
        state, rows = point.share(term)[1], owners[first : first + len(term.matrix)]
        columns = (rows[:, :, None] * state.folded(shapes)[:, None]).reshape(len(rows), -1)
        weighted = state.statistic.weigh(state.match, columns)
        score.append(state.match.score @ columns)
        alone.append(columns.T @ weighted)
        mixed.append(term.jacobian(point, state).T @ weighted)
        by_excess.append(weighted.T)
        first += len(rows)
    coupling = np.sum(mixed, axis=0)
    followed = np.linalg.solve(point.information, coupling).T  # Bᵀ I⁻¹
    information = np.sum(alone, axis=0)
    covariance = information - followed @ coupling
    if dataset.has_mc_errors:
        gain = np.hstack(by_excess) - followed @ dataset.sensitivity(point)
        covariance = covariance + dataset.mc_covariance(gain, point.photons)
    return np.sum(score, axis=0), information, covariance


def _uncalibrated(nuisances: Sequence[Nuisance]) -> tuple[Nuisance, ...]:
    return tuple(each for each in nuisances if each.kind in (*OF_BACKGROUND, LEVEL))


def _own_points(
    analysis: SplineAnalysis, own: Observation, edges: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """Unfold one instrument alone, and return its significant points as `Instrument` has them."""
    nominal = with_parts(own, [replace(x, nuisance=_uncalibrated(x.nuisance)) for x in own.runs])
    kept = Nuisances(_uncalibrated(analysis.nuisances.given))
    try:
        alone = unfold_analysis(
            replace(analysis.repeated(nominal, edges), nuisances=kept), Settings.of({})
        )
    except AnalysisError:  # it still takes part in the test
        return (np.zeros(0),) * 6
    found = ~alone.is_limit
    return (
        edges[:-1][found],
        edges[1:][found],
        alone.energy[found],
        alone.flux[found],
        alone.flux_low[found],
        alone.flux_high[found],
    )
