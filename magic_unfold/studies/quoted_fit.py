"""The one choice of the fit to quote, for a result, a closure test and an assumed shape alike."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from magic_unfold.core.errors import AnalysisError
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.fitting.forward import fit_analysis
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.studies.models import fit_models, in_fit_range, names_a_model, recommend

DETECTION = 5.0  # sigma, as is the custom
_EVIDENCE = 3.0  # sigma; below it the free parameters of a model only follow the noise
_CONSTRAINTS = ("fixed", "priors", "points")  # with these a model can be fitted to no signal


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

    analysis: Analysis
    significance: float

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

    @property
    def recommended(self) -> str | None:
        """The simplest of the `models` that the data allow."""
        return recommend(self.models)
