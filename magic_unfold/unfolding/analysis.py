"""What all methods of unfolding share: the spline, and what the counts say of each true bin."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.results.ownership import snapshot
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.likelihood.shape import SmoothFit
from magic_unfold.likelihood.sources import LogLinear
from magic_unfold.observation.combine import require_observation
from magic_unfold.observation.observation import Observation
from magic_unfold.settings.analysis import Settings
from magic_unfold.unfolding.default_bins import DefaultBins
from magic_unfold.unfolding.detection import Evidence, Findings
from magic_unfold.unfolding.spline import smoothness


class SplineAnalysis(Analysis):
    """An analysis with the spline under the light prior, from which every limit comes."""

    @classmethod
    def lasting(cls, observation: Observation, settings: Settings) -> Self:
        """Return an analysis whose spectra may go on computing when the user has them.

        Only their MC errors read the runs again, which must then be arrays that no user holds.
        """
        has_errors = any(
            x.exposure_variance is not None for x in require_observation(observation).runs
        )
        return cls.of(snapshot(observation) if has_errors else observation, settings)

    @cached_property
    def spline(self) -> tuple[SmoothFit, smoothness.Knots]:
        """The fitted spline, and its knots."""
        basis, knots = smoothness.spline_basis(self.start.decades)
        source = LogLinear(basis, self.start.log_photons)
        penalty = smoothness.penalty(knots, smoothness.LIGHT)
        # The rough line knows of no nuisance, and would take a background's mismatch for a source.
        level, slope = (0, 0) if self.dataset.uncertainties else self.start.rough_line(self.dataset)
        return SmoothFit.of(self.dataset, source, penalty, level + slope * knots.positions), knots

    @property
    def level_fit(self) -> SmoothFit:
        """The spline, which assumes least."""
        return self.spline[0]

    @cached_property
    def _unabsorbed(self) -> "SplineAnalysis":
        other = replace(self, absorption=None)
        other.cache.dataset = self.dataset  # the counts know of no absorption
        return other

    @property
    def as_observed(self) -> "SplineAnalysis":
        """The analysis without absorption: what we say is observed must not rest on a redshift."""
        return self if self.absorption is None else self._unabsorbed

    @cached_property
    def default_bins(self) -> DefaultBins:
        """The true bins to use where the user gave none."""
        return DefaultBins(self.as_observed)

    @cached_property
    def evidence(self) -> Evidence:
        """What the counts say of any true bin."""
        return Evidence(self, self.as_observed.spline[0])

    def findings(self, edges: Array, confidence: float) -> Findings:
        """Return `Evidence.of_bins`, which is the same for all methods."""
        return self.shared(_findings, tuple(edges), confidence)

    def significance_up_to_one(self, edges: Array) -> Array:
        """Return that of `Evidence`, which is the same for all methods."""
        return self.shared(_significance_up_to_one, tuple(edges))


def _findings(analysis: SplineAnalysis, edges: tuple[float, ...], confidence: float) -> Findings:
    return analysis.evidence.of_bins(np.array(edges), confidence)


def _significance_up_to_one(analysis: SplineAnalysis, edges: tuple[float, ...]) -> Array:
    return analysis.evidence.significance_up_to_one(np.array(edges))
