"""The likelihoods of a loaded result, which are found by making its fits again.

A file holds the observation and the settings, and no likelihood. A fit takes milliseconds, and the
way to it is then the one that the analysis took.
"""

from dataclasses import replace
from functools import partial

from magic_unfold.core.errors import UnfoldError, quietly
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.results.ownership import snapshot
from magic_unfold.fitting.fit import CODE_IS_NOT_SAVED, ForwardFit
from magic_unfold.fitting.log_likelihood import LogLikelihood, refuse
from magic_unfold.fitting.minimise import SAME_MINIMUM
from magic_unfold.models.built_in import BuiltIn
from magic_unfold.models.varied_absorption import REDSHIFT
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.studies.points import fit_spectrum
from magic_unfold.studies.quoted_fit import ModelFits
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.analysis import SplineAnalysis

_FORWARD, _POINTS = "forward", "points_fit"
_NEEDLESS = ("minos", "mc_errors", "systematics", "spectrum")  # these change no likelihood
_BY_PARAMETER = ("start", "fixed", "limits", "priors")
_REMEDY = "Fit its observation with forward, and take the log_likelihood of that fit."


def with_likelihoods(result: Result) -> Result:
    """Let each fit of a loaded result find its likelihood on first use."""
    saved = snapshot(result)

    def ready(name: str, fit: ForwardFit) -> ForwardFit:
        return replace(fit, deferred=partial(_log_likelihood, saved, name))

    return replace(
        result,
        forward=result.forward and ready(_FORWARD, result.forward),
        points_fit=result.points_fit and ready(_POINTS, result.points_fit),
        models={name: ready(name, fit) for name, fit in result.models.items()},
    )


def _log_likelihood(saved: Result, name: str) -> LogLikelihood:
    fit: ForwardFit = saved.models.get(name) or getattr(saved, name)
    if not isinstance(fit.function, BuiltIn):
        refuse(CODE_IS_NOT_SAVED)
    try:
        with quietly(), single_threaded():
            again = _fitted(saved, name, _settings(saved, fit))
    except UnfoldError as error:
        refuse(f"the saved analysis cannot be repeated: {error} {_REMEDY}")
    if again is None or not abs(again.stat - fit.stat) < SAME_MINIMUM:
        refuse(
            "this release does not find the saved minimum again, as when an earlier one wrote the "
            f"file. {_REMEDY}"
        )
    return again.log_likelihood


def _settings(saved: Result, fit: ForwardFit) -> Settings:
    """Return the settings, with the tables that the result holds in place of their files."""
    known = declared(Settings).keys() - _NEEDLESS
    given = {key: value for key, value in saved.settings.items() if key in known}
    given |= {"e0": f"{fit.e0!r} GeV", "statistic": fit.statistic}  # defaults may have changed
    given |= {"points": fit.outside_points or None, "stack": None}  # it is stacked already
    if given.get("est_edges") is not None:
        # The saved bins are these, cut to est_range. Until 0.3 one could reach beyond that range.
        given |= {"est_edges": saved.observation.est_edges, "est_range": None}
    if fit.levels is None:  # an earlier release took every source as steady
        given["variable"] = False
    nominal = next((each.absorption for each in saved.methods.values()), None)
    if nominal and "attenuation" in given and REDSHIFT not in (saved.forward or fit).nuisance:
        given |= {"attenuation": nominal, "redshift": None}
    if saved.forward and not isinstance(saved.forward.function, BuiltIn):
        for key in given.keys() & _BY_PARAMETER:  # what is said of a user's function goes with it
            given[key] = {k: x for k, x in given[key].items() if k not in saved.forward.values}
        del given["model"]
    return Settings.of(given)


def _fitted(saved: Result, name: str, settings: Settings) -> ForwardFit | None:
    if name == _POINTS:
        return fit_spectrum(saved.spectrum, settings, resolution=False)
    fits = ModelFits(SplineAnalysis.of(saved.observation, settings), saved.significance or 0.0)
    return fits.forward if name == _FORWARD else fits.models.get(name)
