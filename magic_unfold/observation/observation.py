"""The Observation: counts in estimated energy, and the exposure that produced them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from magic_unfold.core import times, units
from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.errors import UnfoldError, announce
from magic_unfold.core.histograms import histogram
from magic_unfold.core.results.display import Displayed
from magic_unfold.core.results.ownership import Owner
from magic_unfold.core.statistics import add_counts, li_ma
from magic_unfold.observation.checks import counts as checks
from magic_unfold.observation.checks.response import CheckedResponse, checked_response
from magic_unfold.observation.event_histograms import EventHistograms
from magic_unfold.observation.mc.sample import McSample
from magic_unfold.observation.nuisance import Nuisance
from magic_unfold.observation.phases import PhaseCounts
from magic_unfold.observation.reading import Reading
from magic_unfold.observation.sky_record import Sky
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.settings.signatures import public

if TYPE_CHECKING:
    from hist import Hist


@dataclass(frozen=True, eq=False)
class ZenithResponse(Owner):
    """The response before the average over zenith.

    Attributes
    ----------
    edges : ndarray
        Degrees.
    time : ndarray
        Effective time in each zenith bin, s.
    area, variance : ndarray
        Area × migration in m², and its MC variance in m⁴, as [estimated, true, zenith].
    """

    edges: Array
    time: Array
    area: Array
    variance: Array

    def exposure(self) -> tuple[Array, Array]:
        """Return the exposure in m² s and its variance: the zenith integrals of eq44x and eq60."""
        return self.area @ self.time, self.variance @ self.time**2


@dataclass(frozen=True)
class Origin(Owner):
    """Where an observation came from.

    Attributes
    ----------
    files : tuple of str
        Every file read.
    data_ids : tuple of str
        Identify the data files, so that none is counted twice.
    mc_id : str
        Equal for observations made with the same MC, whose errors are then correlated.
    selection : mapping
        For each sample of events, how many were left after each step.
    cuts : mapping
        The value of each energy-dependent cut in each measured bin.
    skipped : tuple of str
        The files left out, each with the reason.
    coarse_edges : tuple of float
        The true bins that MARS would unfold into, GeV, where the input has such.
    notes : tuple of str
        What the reader chose, such as the position of the source. They are no warnings.
    zenith_angle : float or None
        The mean zenith angle of a run's pointing in degrees, where its file states one.
    """

    files: tuple[str, ...] = ()
    data_ids: tuple[str, ...] = ()
    mc_id: str = ""
    selection: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    cuts: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    skipped: tuple[str, ...] = ()
    coarse_edges: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    zenith_angle: float | None = None
    _readings: tuple[Reading, ...] = field(default=(), compare=False, repr=False)


@dataclass(frozen=True)
class Stacking:
    """What a stack remembers of the runs that it stands in for.

    Attributes
    ----------
    has_levels : bool
        Whether every run's exposure was weighed by its level. If not, the source was taken as
        steady.
    probability : float or None
        That the runs of a steady source would differ as much. None if they could not be compared.
    """

    has_levels: bool
    probability: float | None = None


@dataclass(frozen=True)
class Target:
    """One of several sources, whose flux is its `weight` times their common spectrum."""

    name: str
    weight: float


_NO_ORIGIN = Origin()
_ROUNDED_GTI = 1.1  # an MJD typed with three decimals makes a run of 20 minutes up to 7% shorter


@dataclass(frozen=True, eq=False, repr=False)
class Observation(Displayed):
    """Counts and their response. Made by `magic_unfold.read`, `from_counts` or `from_excess`.

    An observation is either one run, or a collection of runs together with their sums. These
    are plain sums: an analysis gives the runs of a varying source their levels, as does a stack.

    Attributes
    ----------
    est_edges, true_edges : ndarray
        Edges of the measured bins and of the fine true bins, GeV.
    exposure : ndarray
        Area × migration × time in m² s, as [estimated, true].
    exposure_variance : ndarray or None
        Its MC variance, m⁴ s².
    excess, covariance : ndarray
        The paper's Y and K, in events.
    on, off, alpha : ndarray or None
        Counts and their normalisation, where they are known.
    usable : ndarray of bool
        The measured bins that an analysis may use. Those that the MC cannot describe are not among
        them, unless an ``est_range`` asks for them.
    effective_time : float or None
        Seconds.
    zenith : ZenithResponse or None
        The zenith axis, where the input had one.
    parts : tuple of Observation
        Those it was combined from. A likelihood is joint over them.
    name : str
    origin : Origin
    warnings : tuple of str
    instrument, source_name : str
        Empty if unknown.
    gti : ndarray or None
        The good time intervals, as [interval, start and stop] in MJD (UTC).
    """

    est_edges: Array
    true_edges: Array
    exposure: Array
    exposure_variance: Array | None
    excess: Array
    covariance: Array
    on: Array | None
    off: Array | None
    alpha: Array | None
    usable: Array
    effective_time: float | None = None
    zenith: ZenithResponse | None = None
    parts: "tuple[Observation, ...]" = ()
    name: str = ""
    origin: Origin = _NO_ORIGIN
    warnings: tuple[str, ...] = ()
    instrument: str = ""
    source_name: str = ""
    gti: Array | None = None
    # Not part of the promised interface from here on.
    # The MC behind the exposure's errors, which runs may share. A sum of runs may have several.
    # Replace it by () together with an exposure from another MC.
    mc: tuple[McSample, ...] = ()
    nuisance: tuple[Nuisance, ...] = ()  # those that a card gave to this run's [[observation]]
    # For each true bin, the share by which the MC variance of its total exposure is less than the
    # sum of its cells'. It is near 1 for a migration that was normalised apart from the area, whose
    # cells are anticorrelated. None if they are independent.
    mc_fixed_share: Array | None = None
    _histograms: EventHistograms | None = None  # where the input had the events' directions
    _stacking: Stacking | None = None  # where it is a stack of runs from several times
    _held_back: Array | None = None  # where a rule of ours left bins out; see `held_back`
    _targets: tuple[Target, ...] = ()  # those whose weights are in the exposure; see `targets`

    _UNLISTED = ("mc", "mc_fixed_share", "nuisance", "theta2", "sky", "phase_counts")

    def __post_init__(self) -> None:
        if self.origin.mc_id:
            object.__setattr__(self, "mc", (McSample(self.origin.mc_id),))
        elif not self.mc and self.exposure_variance is not None:
            sample = McSample.of_exposure(self.exposure, self.exposure_variance)
            object.__setattr__(self, "mc", (sample,))
        super().__post_init__()

    @property
    def runs(self) -> "tuple[Observation, ...]":
        """The runs of a collection, or the one run itself."""
        return self.parts or (self,)

    @property
    def theta2(self) -> Theta2 | None:
        """The events against theta², where the input had their directions."""
        return self._histograms.theta2 if self._histograms else None

    @property
    def sky(self) -> Sky | None:
        """The events about the source, where the input had a field of view."""
        return self._histograms.sky if self._histograms else None

    @property
    def phase_counts(self) -> PhaseCounts | None:
        """The events against a pulsar's phase, where they were selected by it."""
        return self._histograms.phases if self._histograms else None

    @property
    def significance(self) -> float:
        """Li and Ma's significance over the usable bins; negative for a deficit.

        Without ON and OFF counts it is the excess over its error.
        """
        if not self.usable.any():
            return 0.0
        if self.on is None:
            variance = self.covariance[np.ix_(self.usable, self.usable)].sum()
            return float(divide(self.excess[self.usable].sum(), np.sqrt(variance)))
        counts = np.hstack([np.array([x.on, x.off, x.alpha])[:, x.usable] for x in self.runs])
        return li_ma(*np.ravel(add_counts(np.zeros(counts.shape[1], int), *counts)).tolist())

    @classmethod
    @public()
    def from_counts(
        cls,
        on: Any,
        off: Any,
        alpha: Any,
        exposure: Any,
        est_edges: Any,
        true_edges: Any,
        *,
        exposure_variance: Any = None,
        effective_time: Any = None,
        usable: Any = None,
        name: str = "",
        gti: Any = None,
        instrument: str = "",
    ) -> "Observation":
        """Make an observation from ON and OFF counts.

        Parameters
        ----------
        on, off : array_like or hist.Hist
            Events in each measured bin.
        alpha : float or array_like
            The background in the ON region is alpha × OFF.
        exposure : array_like or hist.Hist
            Area × migration × time in m² s, as [estimated, true].
        est_edges, true_edges : array_like
            GeV, or with a unit. The true bins should be fine: 20 a decade or more.
        exposure_variance : array_like, optional
            The MC variance of the exposure, m⁴ s². By default a weighted histogram's own.
        effective_time : float, optional
            Seconds.
        usable : array_like of bool, optional
            The measured bins that may be used. At an end where it masks none, and by default,
            those that the response cannot describe are left out.
        name : str, optional
        gti : array_like, optional
            When the counts were taken: a start and a stop, or a list of such pairs, as MJD (UTC),
            dates or astropy times. A light curve needs them.
        instrument : str, optional
            The telescope. Runs of one instrument share its calibration.

        Returns
        -------
        Observation
        """
        response = checked_response(exposure, exposure_variance, est_edges, true_edges)
        edges = response.est_edges
        on, off = checks.counts(on, edges, "on"), checks.counts(off, edges, "off")
        usable = checks.mask(usable, edges)
        alpha = checks.alphas(alpha, edges, usable)
        warnings = checks.scaled_counts(on[usable], off[usable], alpha[usable])
        counts = (*excess_of(on, off, alpha), on, off, alpha)
        return cls._completed(
            response, counts, usable, effective_time, gti, name, instrument, warnings
        )

    @classmethod
    @public()
    def from_excess(
        cls,
        excess: Any,
        covariance: Any,
        exposure: Any,
        est_edges: Any,
        true_edges: Any,
        *,
        exposure_variance: Any = None,
        effective_time: Any = None,
        usable: Any = None,
        name: str = "",
        gti: Any = None,
        instrument: str = "",
    ) -> "Observation":
        """Make an observation from an excess with Gaussian errors.

        Parameters
        ----------
        excess : array_like or hist.Hist
            Excess events in each measured bin.
        covariance : array_like
            Their variances, or their full covariance matrix, in events².
        exposure, est_edges, true_edges, exposure_variance, effective_time, usable, name
            As in `from_counts`: m² s, GeV, GeV, m⁴ s², s.
        gti, instrument
            As in `from_counts`: MJD (UTC), and the telescope's name.

        Returns
        -------
        Observation
        """
        response = checked_response(exposure, exposure_variance, est_edges, true_edges)
        excess = checks.per_bin(excess, response.est_edges, "excess")
        usable = checks.mask(usable, response.est_edges)
        covariance = checks.excess_covariance(covariance, excess, usable)
        counts = (excess, covariance, None, None, None)
        return cls._completed(response, counts, usable, effective_time, gti, name, instrument, [])

    @classmethod
    def _completed(
        cls,
        response: CheckedResponse,
        counts: tuple[Array, Array, Array | None, Array | None, Array | None],
        usable: Array,
        effective_time: Any,
        gti: Any,
        name: str,
        instrument: str,
        warnings: list[str],
    ) -> "Observation":
        """Make a run of checked arrays, masking the measured bins that the MC cannot describe."""
        time = None
        if effective_time is not None:
            time = units.scalar(effective_time, units.TIME, "effective_time")
        good = None if gti is None else _good_times(gti, time)
        filled = counts[1].diagonal() > 0
        reasons = response.reasons_for(usable, filled)
        usable = usable & (reasons == 0)
        warnings = warnings + response.warnings_for(usable & filled, time)
        announce(warnings)
        arrays = (
            response.est_edges,
            response.true_edges,
            response.exposure,
            response.variance,
            *counts,
            usable & response.exposed,
        )
        return cls(
            *arrays,
            time,
            name=str(name),
            warnings=tuple(warnings),
            instrument=str(instrument),
            gti=good,
            mc=response.mc,
            _held_back=reasons if reasons.any() else None,
        )

    def to_hist(self) -> "dict[str, Hist[Any]]":
        """Return the contents as histograms with variances, on axes in GeV and degrees.

        Returns
        -------
        dict of hist.Hist
            ``excess`` (events) and ``exposure`` (m² s); where known also ``on``, ``off``,
            ``area`` (m², estimated by true by zenith) and ``time`` (s, by zenith).
        """
        est, true = {"est": self.est_edges}, {"true": self.true_edges}
        made = {
            "excess": histogram(est, self.excess, self.covariance.diagonal()),
            "exposure": histogram(est | true, self.exposure, self.exposure_variance),
        }
        if self.on is not None and self.off is not None:
            made["on"] = histogram(est, self.on, self.on)
            made["off"] = histogram(est, self.off, self.off)
        if self.zenith is not None:
            zenith = {"zenith": self.zenith.edges}
            made["area"] = histogram(est | true | zenith, self.zenith.area, self.zenith.variance)
            made["time"] = histogram(zenith, self.zenith.time)
        return made


def _good_times(gti: Any, effective_time: float | None) -> Array:
    """Return a user's good time intervals in MJD, if they can hold the effective time in s."""
    good = times.as_intervals(gti, "gti")
    if not np.isfinite(good).all():
        raise UnfoldError("gti has an open end. Give a start and a stop for each interval.")
    seconds = times.duration(good)
    if effective_time is not None and effective_time > _ROUNDED_GTI * seconds:
        raise UnfoldError(
            f"gti lasts {seconds:.6g} s, less than the effective_time of {effective_time:.6g} s. "
            "Check both: plain numbers are MJD and seconds."
        )
    return good


def label(runs: Sequence[Observation], index: int) -> str:
    """Return what a message calls one of the runs."""
    return runs[index].name or f"Observation {index + 1}"


def excess_of(on: Array, off: Array, alpha: Array) -> tuple[Array, Array]:
    """Return the paper's Y and K for ON and OFF counts."""
    return on - alpha * off, np.diag(on + alpha**2 * off)


def without_histograms(observation: Observation) -> Observation:
    """Return a copy without what only its own events could fill, for a piece of it or a toy."""
    return replace(observation, _histograms=None)


def annotated(observation: Observation, *warnings: str, **fields: Any) -> Observation:
    """Return a copy with more warnings, and with other fields replaced."""
    return replace(observation, warnings=(*observation.warnings, *warnings), **fields)


def sourced(observation: Observation, *paths: object, **origin: Any) -> Observation:
    """Return a copy that records the files it was read from."""
    files = tuple(dict.fromkeys(os.path.abspath(str(path)) for path in paths))
    return replace(observation, origin=replace(observation.origin, files=files, **origin))


def totals(observation: Observation) -> dict[str, float | None]:
    """Return ON, OFF, the excess and its significance in the usable bins, and the time."""
    usable, on, off = observation.usable, observation.on, observation.off
    return {
        "on": None if on is None else float(on[usable].sum()),
        "off": None if off is None else float(off[usable].sum()),
        "excess": float(observation.excess[usable].sum()),
        "effective_time": observation.effective_time,
        "significance": observation.significance,
    }
