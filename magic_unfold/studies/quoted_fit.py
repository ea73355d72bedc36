"""The one choice of the fit to quote, for a result, a closure test and an assumed shape alike."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from magic_unfold.core.errors import AnalysisError
from magic_unfold.fitting.fit import ForwardFit, gain_over
from magic_unfold.fitting.forward import fit_analysis, in_fit_range
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.models.built_in import MODELS
from magic_unfold.models.user_models import model_from
from magic_unfold.observation.nuisance import is_nuisance
from magic_unfold.settings.analysis import Settings
from magic_unfold.studies.objections import judge_fit
from magic_unfold.unfolding.analysis import SplineAnalysis

DETECTION = 5.0  # sigma, as is the custom
_EVIDENCE = 3.0  # sigma; below it the free parameters of a model only follow the noise
_CONSTRAINTS = ("fixed", "priors", "points")  # with these a model can be fitted to no signal
SIMPLEST, CURVED = "power-law", ("log-parabola", "power-law-cutoff")
# The fall of −2 ln L by which one more parameter must earn its place: three sigma. A true power
# law is then mistaken for curved in under 1% of observations.
CURVATURE = 9.0
# A difference in AIC that says nothing. Within it the customary log-parabola stays.
_UNDECIDED = 2.0
# What a fit that is not valid, say with a parameter at its limit, must make up for in −2 ln L. Its
# errors do not hold, but a model that is far worse would give wrong values too.
NOT_VALID = 9.0
_OF_ONE_MODEL = ("start", "fixed", "limits")


def names_a_model(given: Mapping[str, Any]) -> bool:
    """Tell from the settings that a user gave whether the model is theirs."""
    names = (name for key in _OF_ONE_MODEL for name in given.get(key) or ())
    return bool(given.get("model")) or not all(map(is_nuisance, names))


def _for_model(settings: Settings, model: str) -> Settings:
    """Keep what is said of the nuisances, and the priors of the parameters that a model has."""
    own = model_from(settings.model, 1.0).parameters

    def kept(key: str, shared: tuple[str, ...] = ()) -> dict[str, Any]:
        return {k: x for k, x in getattr(settings, key).items() if k not in own or k in shared}

    # A user's function may mean anything by the names of its parameters.
    priors = kept("priors", () if callable(settings.model) else MODELS[model])
    return settings.replace(model=model, priors=priors, **{k: kept(k) for k in _OF_ONE_MODEL})


def fit_models(analysis: Analysis, known: ForwardFit | None = None) -> dict[str, ForwardFit]:
    """Fit the power law and the curved models. A `known` fit lends its e0, and may be one."""
    settings, fits = analysis.settings, {}
    is_free = not names_a_model(settings.given() | {"model": None})
    plain = settings if known is None else settings.replace(e0=f"{known.e0!r} GeV")
    if names_a_model(settings.given()):  # nobody will quote the others
        plain = plain.replace(minos=None, systematics=None)
    for name in (SIMPLEST, *CURVED):
        if known and is_free and settings.model == name:
            fits[name] = known
        else:
            with suppress(AnalysisError):  # too few bins for it
                fits[name] = fit_analysis(analysis, _for_model(plain, name))
    return fits


def _is_better(fit: ForwardFit, other: ForwardFit, margin: float) -> bool:
    """Tell whether a fit gains a margin over another. One that is not valid has a handicap."""
    return gain_over(other, fit) + NOT_VALID * (fit.valid - other.valid) >= margin


def preferred(fits: Mapping[str, ForwardFit]) -> str | None:
    """Return the power law, unless a curved model is better by three sigma.

    Of the curved models, the cut-off must be better than the log-parabola by `_UNDECIDED`. Without
    a power law among the fits, only that is left to decide.
    """
    curved = [name for name in CURVED if name in fits]
    if SIMPLEST in fits:
        curved = [name for name in curved if _is_better(fits[name], fits[SIMPLEST], CURVATURE)]
    if not curved:
        return SIMPLEST if SIMPLEST in fits else None
    customary, other = curved[0], curved[-1]
    return other if _is_better(fits[other], fits[customary], _UNDECIDED) else customary


def recommend(fits: Mapping[str, ForwardFit], passes: Callable[[ForwardFit], bool]) -> str | None:
    """Return the `preferred` model. If the verdict would reject it, prefer one that it `passes`."""
    if SIMPLEST not in fits or (first := preferred(fits)) is None:
        return None
    if passes(fits[first]):
        return first
    return preferred({name: fit for name, fit in fits.items() if passes(fit)}) or first


class Fits(Protocol):
    """What the choice rests on. A `Result` has all this, and `ModelFits` makes it on demand."""

    @property
    def settings(self) -> Mapping[str, Any]:
        """Those that the user gave."""

    @property
    def significance(self) -> float | None:
        """Of the source, in sigma. A result of format 1 has none."""

    @property
    def forward(self) -> ForwardFit | None:
        """The fit of the model of the settings."""

    @property
    def models(self) -> Mapping[str, ForwardFit]:
        """The fits of the built-in models that were compared."""

    @property
    def recommended(self) -> str | None:
        """The simplest of those that the data allow."""


class Reason(Enum):
    """Why a fit is the one to quote, or why none is."""

    NAMED = auto()  # the user named its model
    RECOMMENDED = auto()  # it is the simplest that the data allow
    NOT_DETECTED = auto()
    NO_MODEL_FITS = auto()  # the source is detected, but not even a power law could be fitted


class QuotedFit(NamedTuple):
    """The fit to quote, which is None if there is none, and the reason.

    `best_available` is for what needs some fit and quotes no number of it, such as a plot of the
    residuals. It is `fit`, or else the fit of the settings' model, however little that means.
    """

    fit: ForwardFit | None
    reason: Reason
    best_available: ForwardFit | None

    @property
    def rests_on_forward(self) -> bool:
        """Whether a failure of the settings' model leaves the user without a fit that was due."""
        return self.reason in (Reason.NAMED, Reason.NO_MODEL_FITS)


def quoted_fit(fits: Fits) -> QuotedFit:
    """Choose the model that the user named, or else the recommended one of a detected source.

    A named model needs three sigma, or else something that constrains it.
    """
    given, significance = fits.settings, fits.significance
    if significance is None:  # format 1 knew of one fit only
        return QuotedFit(fits.forward, Reason.NAMED, fits.forward)
    is_constrained = any(given.get(key) is not None for key in _CONSTRAINTS)
    if names_a_model(given) and (significance >= _EVIDENCE or is_constrained):
        return QuotedFit(fits.forward, Reason.NAMED, fits.forward)
    if fits.recommended:
        fit = fits.models[fits.recommended]
        return QuotedFit(fit, Reason.RECOMMENDED, fit)
    reason = Reason.NO_MODEL_FITS if significance >= DETECTION else Reason.NOT_DETECTED
    return QuotedFit(None, reason, fits.forward)


@dataclass(frozen=True, eq=False)
class ModelFits:
    """The `Fits` of an analysis inside its `fit_range`. Each is made once, on first use."""

    analysis: SplineAnalysis
    significance: float
    _judged: dict[ForwardFit, tuple[list[str], list[str]]] = field(default_factory=dict, init=False)

    @property
    def settings(self) -> Mapping[str, Any]:
        """Those that the user gave."""
        return self.analysis.settings.given()

    @cached_property
    def _in_range(self) -> Analysis:
        return in_fit_range(self.analysis)

    @cached_property
    def _outcome(self) -> ForwardFit | str:
        for_fits = self._in_range
        try:
            return fit_analysis(for_fits, self.analysis.settings)
        except AnalysisError as error:
            return str(error)

    @property
    def forward(self) -> ForwardFit | None:
        """The fit of the model of the settings, unless there is a `failure`."""
        return None if isinstance(self._outcome, str) else self._outcome

    @property
    def failure(self) -> str | None:
        """Why there is no `forward`."""
        return self._outcome if isinstance(self._outcome, str) else None

    @cached_property
    def models(self) -> dict[str, ForwardFit]:
        """The power law and the curved models, if the source is detected."""
        return fit_models(self._in_range, self.forward) if self.significance >= DETECTION else {}

    def judge(self, fit: ForwardFit) -> tuple[list[str], list[str]]:
        """Return the objections to a fit and the notes on it, with the `models` as its rivals."""
        if fit not in self._judged:
            self._judged[fit] = judge_fit(self.analysis, fit, self.models.values())
        return self._judged[fit]

    @cached_property
    def recommended(self) -> str | None:
        """The simplest of the `models` that the data allow."""
        return recommend(self.models, lambda fit: not self.judge(fit)[0])
