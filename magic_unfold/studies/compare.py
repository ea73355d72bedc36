"""All methods side by side, with a verdict on whether they agree."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from magic_unfold.core.errors import AnalysisError, announce, one_of, quietly, unique
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.provenance import plain, versions
from magic_unfold.core.results.ownership import snapshot
from magic_unfold.core.warning_codes import prefixed
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.observation.notes import notes_on
from magic_unfold.observation.observation import Observation
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.signatures import public
from magic_unfold.studies import verdict
from magic_unfold.studies.assumed_shape import Shape, misfit_notes
from magic_unfold.studies.instruments import compare_instruments
from magic_unfold.studies.integral_flux import (
    IntegralFlux,
    checked_range,
    default_shape,
    detection,
    measure_all,
)
from magic_unfold.studies.points import fit_spectrum
from magic_unfold.studies.quoted_fit import DETECTION, ModelFits, quoted_fit
from magic_unfold.studies.record import beyond_values
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.methods import METHODS
from magic_unfold.unfolding.spectrum import Spectrum
from magic_unfold.unfolding.unfold import (
    METHOD_OPTIONS,
    unfold_analysis,
)

T = TypeVar("T")

REGULARISED = tuple(name for name, each in METHODS.items() if each.is_regularised)
_ALL = "all"
_DEFAULT_METHODS = tuple(name for name in REGULARISED if not METHODS[name].is_on_request)


@public(Settings, is_open=True)
def compare(observation: Observation, **settings: Any) -> Result:
    """Apply the methods and the forward fit to the same bins, and judge their agreement.

    One that fails is recorded in the result, and the rest go on.

    Parameters
    ----------
    observation : Observation
    **settings
        Those listed below, which `unfold`, `forward` and `integral_flux` describe more fully.
        ``method`` is the main one, which alone gets ``strength`` and ``options``. ``methods`` are
        those beside it, or ``"all"``. ``fit_range`` limits the fits alone. ``spectrum`` changes no
        point, fit or significance of a detection.

    Returns
    -------
    Result

    Examples
    --------
    >>> observation = mu.read("data/tables/analysis.toml")
    >>> result = mu.compare(observation, methods="all")
    >>> tikhonov, verdict = result.methods["tikhonov"], result.verdict
    """
    with single_threaded():
        result = analyse(observation, Settings.of(settings))
    announce(result.warnings, known=observation.warnings)
    return result


def method_list(settings: Settings) -> tuple[str, ...]:
    """Return the main method, then the others. Unknown names are refused."""
    for key in settings.options:
        one_of("option", key, METHOD_OPTIONS)
    main = one_of("method", settings.method, METHODS)
    others = _DEFAULT_METHODS if settings.methods is None else settings.methods
    for name in others:
        one_of("method", name, (*METHODS, _ALL))
    return unique((main, *(METHODS if _ALL in others else others)))


def settings_for(name: str, settings: Settings) -> Settings:
    """Return one method's settings: only the main one gets strength, options and systematics."""
    if name == settings.method:
        return settings
    return settings.replace(method=name, strength=None, options=None, systematics=None)


def analyse(observation: Observation, settings: Settings) -> Result:
    """Compare without putting anything on screen."""
    assumed = None if settings.spectrum is None else Shape.of(settings.spectrum)
    analysis = SplineAnalysis.lasting(observation, settings)
    if assumed:
        analysis = analysis.assuming(assumed.dnde)
    with quietly():
        result = verdict.with_checks(_result(analysis, settings, assumed))
    is_cut = settings.est_range is not None or settings.est_edges is not None
    is_stacked = settings.stack and bool(observation.parts)
    return snapshot(replace(result, _uncut=observation if is_cut or is_stacked else None))


def _result(analysis: SplineAnalysis, settings: Settings, assumed: Shape | None) -> Result:
    """Make the fits, the spectra and the integral flux, and judge them together."""
    names = method_list(settings)
    failures: dict[str, str] = {}

    def attempt(name: str, work: Callable[[], T]) -> T | None:
        try:
            return work()
        except AnalysisError as error:
            failures[name] = str(error)
            return None

    fits = ModelFits(analysis, detection(analysis))
    is_detected = fits.significance >= DETECTION
    fit, quoted = fits.forward, quoted_fit(fits)
    if fits.failure:
        failures["forward"] = fits.failure
    spectra = {}
    for name in names:
        own = settings_for(name, settings)
        if spectrum := attempt(name, partial(unfold_analysis, analysis, own)):
            spectra[name] = spectrum
            _ = spectrum.is_limit  # its searches may add to the warnings
    main, points_fit = spectra.get(names[0]), None
    if main and fit:
        same = settings.replace(e0=f"{fit.e0!r} GeV", minos=None)
        points_fit = attempt("points fit", lambda: fit_spectrum(main, same, resolution=False))
    ends = checked_range(analysis.selected, (settings.above, None))

    def in_range() -> IntegralFlux:
        return measure_all(analysis, assumed or default_shape(analysis, ends, fits), ends, settings)

    flux = attempt("integral flux", in_range)
    agreement = compare_instruments(analysis, main.edges) if main and is_detected else None

    regularised = [each for name, each in spectra.items() if name in REGULARISED]
    others = [each for each in regularised if each is not main]
    needed = {names[0], "integral flux"} | ({"forward"} if quoted.rests_on_forward else set())
    objections = [
        f"{name} gave no result (see the warnings)" for name in failures if name in needed
    ]
    notes: list[str] = []
    if not is_detected:
        objections.append("the source is not detected")
    elif main:
        against, notes = verdict.judge(analysis, main, others)
        against_fit, on_fit = fits.judge(quoted.fit) if quoted.fit else ([], [])
        objections, notes = objections + against + against_fit, notes + on_fit
        if not set(names[1:]) & set(REGULARISED):
            objections.append("no other regularised method was there to compare with (add methods)")
    if assumed and flux and is_detected:
        notes += misfit_notes(analysis, assumed, ends)
    # Only what concerns a number that is shown is a warning.
    everything = {
        **spectra,
        "forward": quoted.best_available,
        "points fit": points_fit,
        "integral flux": flux,
    }
    shown = needed | ({"forward"} if quoted.fit else set())
    known = analysis.observation.warnings
    needed_failures = {name: cause for name, cause in failures.items() if name in needed}
    warnings = _gathered_warnings(everything, needed_failures, shown, known)
    if is_detected:  # what the others warn of besides is a note
        hidden = {*everything, *failures} - shown
        said = {each for name in shown if (x := everything.get(name)) for each in x.warnings}
        notes += _gathered_warnings(everything, failures, hidden, (*known, *said))
    of_runs = {"steady": analysis.levels.probability, "weights": analysis.levels.of_weights}
    return Result(
        observation=analysis.selected,
        method=names[0],
        methods=spectra,
        forward=fit,
        points_fit=points_fit,
        failures=failures,
        spread=verdict.spread(main, regularised) if main and others else None,
        objections=tuple(objections),
        warnings=(*known, *warnings, *(agreement.warnings if agreement else ())),
        settings=plain(settings.given()),
        provenance={"versions": versions(), **beyond_values(settings.given())},
        significance=fits.significance,
        integral_flux=flux,
        models=fits.models,
        recommended=fits.recommended,
        notes=(*notes_on(analysis.selected), *analysis.levels.notes, *notes),
        agreement=agreement,
        checks={name: chance for name, chance in of_runs.items() if chance is not None},
    )


def _gathered_warnings(
    results: Mapping[str, Spectrum | ForwardFit | IntegralFlux | None],
    failures: Mapping[str, str],
    names: set[str],
    known: tuple[str, ...],
) -> list[str]:
    """Gather what some results warn of, each sentence once, with all that it concerns."""
    concerned = defaultdict(list)
    for name, each in results.items():
        if each and name in names:
            reasons = each.reasons if isinstance(each, Spectrum) else ()
            for text in (*each.warnings, *(f"Not acceptable, since {x}." for x in reasons)):
                concerned[text].append(name)
    for name, cause in failures.items():
        if name in names:
            concerned[f"No result, since {cause}"].append(name)
    return [prefixed(", ".join(who), text) for text, who in concerned.items() if text not in known]
