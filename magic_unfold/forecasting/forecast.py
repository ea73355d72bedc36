"""A forecast: the expected counts, and everything that follows from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array, as_count, centres, short
from magic_unfold.core.errors import UnfoldError, quietly, unique
from magic_unfold.core.results.display import Displayed
from magic_unfold.core.results.lazy import Lazy, known
from magic_unfold.core.results.ownership import snapshot
from magic_unfold.core.units import TIME
from magic_unfold.core.warning_codes import Code, code_of
from magic_unfold.forecasting import times
from magic_unfold.forecasting.sensitivity import Rule, Sensitivity, sensitivity_of
from magic_unfold.forecasting.source import Source
from magic_unfold.forecasting.telescope import draw, in_time, signal_of, telescope_of, with_source
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.models.integrals import photons
from magic_unfold.observation.observation import Observation
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.forecast import ForecastOptions
from magic_unfold.settings.signatures import public
from magic_unfold.studies.assumed_shape import Shape
from magic_unfold.studies.compare import analyse
from magic_unfold.studies.integral_flux import has_uncertain_background
from magic_unfold.studies.quoted_fit import DETECTION
from magic_unfold.studies.result import Result

_USUAL_TIME = 50 * TIME["h"]  # for which sensitivities are quoted
_FEWEST_EVENTS = 1e-3  # in the longest time; a source that leaves fewer gives none
_MOST_EVENTS = 1e11  # beyond, −2 ln L loses its last digits
_MOST_EXTRAPOLATED = 0.1  # of the gamma rays; more from outside a table or a fit is noted
_TRUSTED_SHARE = 0.05  # of the background; the customary least excess, for ON and OFF may differ
_CURVE_POINTS = 200
_TIMES_A_DECADE = 4
# The input's warnings that concern its own source, and not the telescope.
_OF_ITS_SOURCE = (Code.FAILED_CHECK, Code.OUTSIDE_RADIUS, Code.EXCESS_BELOW_THRESHOLD)
_NO_CURVE = np.zeros((2, 0))


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Displayed):
    """What an observation is expected to show. Without a spectrum, what needs one is None.

    Attributes
    ----------
    observation : Observation
        The expected counts, which are not whole numbers.
    sensitivity : object
        Its ``edges`` in GeV, and for each bin ``e2dnde`` in TeV cm⁻² s⁻¹, the same in ``crab``
        units, and the limiting ``criterion``: "significance", "events" or "background". For all
        above each bin's lower edge it has ``integral_flux`` in cm⁻² s⁻¹, ``integral_crab`` and
        ``integral_criterion``. ``is_rough`` marks the bins whose background is poorly known.
    spectrum : str or None
        The source, in words.
    result : Result or None
        What `run` says of the expected counts: the points, limits and errors to expect.
    detection_time : float or None
        Seconds in which `run` detects half of all observations. Infinite if it never does: with
        an uncertain background, that is if 10,000 hours are not enough.
    li_ma_time, li_ma_threshold : float or None
        Seconds to five sigma by Li and Ma, for all events above the best threshold in GeV.
    curvature_time : float or None
        Seconds in which `run` prefers a curved model to the power law in half of all
        observations. Infinite if 10,000 hours are not enough.
    notes, warnings : tuple of str
    settings, provenance : mapping
        The arguments; and the input files with their checksums, any card, and the versions.
    """

    observation: Observation
    sensitivity: Sensitivity
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    spectrum: str | None = None
    result: Result | None = None
    detection_time: float | None = None
    li_ma_time: float | None = None
    li_ma_threshold: float | None = None
    curvature_time: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    provenance: Mapping[str, Any] = field(default_factory=dict)
    # For the figure: energies in GeV over the dN/dE that arrives, and times in s over the median
    # significance.
    _dnde: Lazy[Array] = known(_NO_CURVE)  # noqa: RUF009
    _growth: Lazy[Array] = known(_NO_CURVE)  # noqa: RUF009

    @property
    def name(self) -> str:
        """What plots and tables are called. It always says that they are a forecast."""
        return self.observation.name

    @property
    def time(self) -> float:
        """The effective time, s."""
        return self.observation.effective_time or 0.0

    @property
    def excess(self) -> float:
        """The gamma rays that are expected in the usable bins."""
        return float(self.observation.excess[self.observation.usable].sum())

    @property
    def significance(self) -> float:
        """Li and Ma's, of the expected counts in all usable bins."""
        return self.observation.significance

    @public()
    def draw(self, seed: int = 0) -> Observation:
        """Return one random observation: Poisson counts about the expected ones.

        Parameters
        ----------
        seed : int
            The same seed gives the same counts.

        Returns
        -------
        Observation
        """
        return draw(self.observation, np.random.default_rng(as_count(seed, "seed", 0)))


def make_forecast(
    reference: Observation,
    source: Source | None,
    options: ForecastOptions,
    settings: Settings,
    name: str,
) -> Forecast:
    """Forecast with the telescope of an observation, without putting anything on screen."""
    with quietly():
        telescope = telescope_of(reference, settings, name)
        time = options.time or _USUAL_TIME
        empty = in_time(telescope.empty_field, time)
        expected = with_source(empty, source.dnde) if source else empty
        _require_countable(expected)
        events = sum(signal_of(run, source.dnde).sum() for run in empty.runs) if source else 0
        is_seen = events * times.LONGEST / time >= _FEWEST_EVENTS
        shape = source.dnde if source and is_seen else Shape.of(TYPICAL_INDEX).dnde
        rule = Rule(options.min_significance, options.min_events, options.min_background_share)
        has_own_edges = settings.est_edges is not None
        plan = Forecast(
            expected,
            sensitivity_of(empty, shape, rule, telescope.rough_from, has_own_edges),
            tuple(telescope.notes),
            tuple(x for x in reference.warnings if code_of(x) not in _OF_ITS_SOURCE),
        )
        if source is None:
            return plan
        settings = settings.replace(stack=None, variable=None)  # both concern the input's runs
        result = analyse(expected, settings)
        to_expect = [f"The real data would get a warning. {each}" for each in result.warnings]
        plan = replace(
            plan,
            spectrum=source.label,
            result=result,
            notes=(*plan.notes, *source.notes, *to_expect),
            warnings=unique([*plan.warnings, *source.warnings]),
        )
        return _with_times(plan, result, source, settings) if is_seen else _never_seen(plan)


def _require_countable(expected: Observation) -> None:
    assert expected.on is not None and expected.off is not None
    if not (events := (expected.on + expected.off)[expected.usable].sum()) < _MOST_EVENTS:
        raise UnfoldError(
            f"{events:.2g} events are expected, which no telescope records. Check the time, and "
            "that the spectrum takes GeV and gives TeV-1 cm-2 s-1."
        )


def _never_seen(plan: Forecast) -> Forecast:
    note = (
        "The source gives no events in the usable bins. The spectrum must take GeV, and give "
        f"TeV-1 cm-2 s-1. The sensitivity is for an index of {TYPICAL_INDEX} instead."
    )
    return replace(
        plan,
        detection_time=math.inf,
        li_ma_time=math.inf,
        curvature_time=math.inf,
        notes=(note, *plan.notes),
    )


def _with_times(plan: Forecast, result: Result, source: Source, settings: Settings) -> Forecast:
    """Add the times to a detection and to a curved model, and the curves of the figure."""
    expected = snapshot(plan.observation)
    # The counts are in the settings' bins already, and no time depends on the further errors.
    plain = settings.replace(est_edges=None, est_range=None, minos=None, systematics=None)
    analysis = Analysis.of(expected, plain, compare_runs=False, check_sky=False)
    # The longest time has the most digits, also of a source that leaves a trace of an event.
    best = times.best_threshold(in_time(expected, times.LONGEST))
    li_ma_time = times.LONGEST * (DETECTION / max(best.significance, 1e-100)) ** 2
    detection_time = times.detection_time(analysis, li_ma_time)
    notes = [*plan.notes, *_extrapolation_notes(expected, source)]
    if best.excess < _TRUSTED_SHARE * best.background and not has_uncertain_background(analysis):
        notes.append(
            f"The excess is only {best.excess / best.background:.1%} of the background above "
            f"{short(best.energy)} GeV, and ON and OFF are taken to match perfectly. To allow for "
            "the usual mismatch, set nuisance background = 0.01."
        )
    edges, used = expected.est_edges, np.flatnonzero(expected.usable)
    energy = np.geomspace(edges[used[0]], edges[used[-1] + 1], _CURVE_POINTS)
    return replace(
        plan,
        detection_time=detection_time,
        li_ma_time=li_ma_time,
        li_ma_threshold=best.energy,
        curvature_time=times.curvature_time(analysis, result.models, detection_time),
        notes=tuple(notes),
        _dnde=known(np.array([energy, source.dnde(energy)])),
        _growth=Lazy(partial(_growth, analysis, plan.time, min(detection_time, times.LONGEST))),
    )


def _extrapolation_notes(expected: Observation, source: Source) -> list[str]:
    """Say so if many gamma rays come from energies at which the spectrum was not given."""
    events = expected.usable @ expected.exposure * photons(source.dnde, expected.true_edges)
    (low, high), energy = source.known, centres(expected.true_edges)
    share = events[(energy < low) | (energy > high)].sum() / events.sum()
    if share <= _MOST_EXTRAPOLATED:
        return []
    return [
        f"The spectrum is known from {short(low)} to {short(high)} GeV, and {share:.0%} of the "
        "gamma rays come from its extrapolation."
    ]


def _growth(analysis: Analysis, *marked: float) -> Array:
    """Return times in s around the `marked` ones, over the median significance after each."""
    first, last = min(marked) / 5, max(marked) * 3
    count = math.ceil(_TIMES_A_DECADE * math.log10(last / first)) + 1
    after = np.union1d(np.geomspace(first, last, count), marked)
    with quietly():
        return np.array([after, [times.median_significance(analysis, time) for time in after]])
