"""Which model to quote: the simplest that the data allow."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from magic_unfold.core.errors import AnalysisError
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.fitting.forward import fit_analysis
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.models.built_in import MODELS
from magic_unfold.models.user_models import model_from
from magic_unfold.observation.nuisance import is_nuisance
from magic_unfold.observation.selection import restrict
from magic_unfold.settings.analysis import Settings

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


def in_fit_range(analysis: Analysis) -> Analysis:
    """Return the analysis for the fits, which keep inside any `fit_range`."""
    settings = analysis.settings
    if settings.fit_range is None:
        return analysis
    inside = settings.replace(est_range=settings.fit_range, est_edges=None)
    selected = restrict(analysis.observation, settings.fit_range)
    return replace(analysis.repeated(selected), settings=inside, selected=analysis.selected)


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


def recommend(fits: Mapping[str, ForwardFit]) -> str | None:
    """Return the power law, unless a curved model is better by three sigma.

    A fit that is not valid starts with a handicap of `NOT_VALID`.
    """
    if SIMPLEST not in fits:
        return None
    stat = {name: fit.stat + NOT_VALID * (not fit.valid) for name, fit in fits.items()}
    better = [name for name in CURVED if name in fits and stat[SIMPLEST] - stat[name] >= CURVATURE]
    return min(better, key=lambda x: stat[x] + _UNDECIDED * CURVED.index(x), default=SIMPLEST)
