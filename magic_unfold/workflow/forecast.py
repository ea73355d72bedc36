"""From inputs and a spectrum to a forecast, in one call."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from magic_unfold.core import units
from magic_unfold.core.errors import UnfoldError, announce, one_of
from magic_unfold.core.io.files import PathLike, resolve
from magic_unfold.core.parallel.progress import step
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.provenance import describe_files, plain, versions
from magic_unfold.forecasting.forecast import Forecast, make_forecast
from magic_unfold.forecasting.source import source_of
from magic_unfold.observation.expected import FORECAST, is_expected
from magic_unfold.observation.observation import Observation, sourced
from magic_unfold.observation.run import Planned, RunRequest
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.forecast import ForecastOptions
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.settings.signatures import public
from magic_unfold.studies.result import Result
from magic_unfold.workflow.formats import detect
from magic_unfold.workflow.run import prepare
from magic_unfold.workflow.save import load, write_forecast_folder


@public(Settings, ReadOptions)
def forecast(
    inputs: Any,
    spectrum: Any = None,
    *,
    time: Any = None,
    crab: float | None = None,
    values: Mapping[str, Any] | None = None,
    offset: Any = None,
    min_significance: float | None = None,
    min_events: float | None = None,
    min_background_share: float | None = None,
    output: PathLike | None = None,
    plots: bool = True,
    **settings: Any,
) -> Forecast:
    """Forecast an observation: the time to a detection, the spectrum, and the sensitivity.

    The expected counts get the analysis that `run` will give the real ones, with any of its
    settings. A ``redshift`` or an ``attenuation`` absorbs the spectrum, in place of any absorption
    that a fit has.

    Parameters
    ----------
    inputs : path, Observation, Result, or a list of them
        The telescope. Of anything that `run` takes, the response is scaled to the time, and the
        background is a smooth curve through the OFF counts. It may also be a DL3 response with a
        background model and no events.
    spectrum : callable, ForwardFit, Result, Spectrum, astropy.table.Table or path, optional
        The source: dN/dE in TeV⁻¹ cm⁻² s⁻¹ as a function of energy in GeV, a fit, the fit that a
        result quotes, or points. A path is a saved one of these. Without a source there is only
        the sensitivity, for an index of −2.6.
    time : float, str or astropy.units.Quantity, optional
        The effective time: seconds, or as in ``"20 h"``. By default 50 hours.
    crab : float, optional
        In place of `spectrum`: this share of the Crab Nebula's.
    values : mapping, optional
        In place of `spectrum`: all parameters of ``model``, at ``e0`` or else at 1 TeV. That model
        is also fitted. By default it is the simplest built-in one that has these parameters.
    offset : float, optional
        For a response without events: degrees from the pointing to the source. By default 0.5.
    min_significance, min_events, min_background_share : float, optional
        What the sensitivity asks of an excess: by default 5 sigma, 10 events, and 0.05 of the
        background.
    output : path, optional
        The folder to write. By default nothing is written.
    plots : bool
        Draw the figure there.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> plan = mu.forecast("data/tables/analysis.toml", crab=0.05, time="20 h", methods=[])
    >>> hours = plan.detection_time / 3600
    """
    own = {key: value for key, value in locals().items() if key in declared(ForecastOptions)}
    plan = forecast_quietly(inputs, settings | own)
    if output is not None:
        write_forecast_folder(plan, resolve(output), plots)
    announce(plan.warnings)
    return plan


def forecast_quietly(inputs: Any, given: Mapping[str, Any]) -> Forecast:
    """Read and forecast without putting anything on screen."""
    abouts = declared(ForecastOptions)
    for key in given:
        one_of("setting", key, abouts | declared(Settings) | declared(ReadOptions))
    own = ForecastOptions.of({key: x for key, x in given.items() if key in abouts}).given()
    others = {key: x for key, x in given.items() if key not in abouts}
    edges = others.get("est_edges")
    planned = Planned(
        own.get("offset"), None if edges is None else units.energy_edges(edges, "est_edges")
    )
    reference, settings, reader = prepare(
        _with_results_opened(inputs), others, RunRequest(planned=planned)
    )
    displaced = {other for key in own for other in abouts[key].displaces}
    of_cards = {k: x for k, x in reader.found.forecast.items() if k not in displaced}
    options = ForecastOptions.of(of_cards | own)
    if options.offset is not None and not any(map(is_expected, reference.runs)):
        raise UnfoldError(
            "offset is for a response without events. These inputs have their own: leave it out."
        )
    opened = options
    if isinstance(path := options.spectrum, str | os.PathLike):
        reference = sourced(reference, *reference.origin.files, resolve(path))
        opened = options.replace(spectrum=_opened(resolve(path)))
    with step("forecasting", reader.options.progress), single_threaded():
        source, settings = source_of(opened, settings)
        plan = make_forecast(reference, source, options, settings, _name(reader.name, reference))
    recorded = settings.given() | reader.options.recorded() | options.given()
    files = describe_files(reference.origin.files)
    return replace(
        plan,
        notes=(*plan.notes, *_notes_of_responses(reference)),
        settings=plain(recorded),
        provenance={"inputs": files, "cards": reader.cards, "versions": versions()},
    )


def _with_results_opened(inputs: Any) -> Any:
    """Put the observation of a result or of a forecast in its place, also if that is in JSON."""
    if isinstance(inputs, list | tuple):
        return [_with_results_opened(each) for each in inputs]
    if isinstance(inputs, str | os.PathLike) and os.fspath(inputs).lower().endswith(".json"):
        if not isinstance(saved := load(inputs), Result | Forecast):
            raise UnfoldError(f"{inputs}: holds no counts. Give the result.json of an analysis.")
        return sourced(saved.observation, resolve(inputs))
    return inputs.observation if isinstance(inputs, Result | Forecast) else inputs


def _opened(path: Path) -> Any:
    """Load a saved result or fit. The name of a table of points is left as it is."""
    is_saved = path.is_dir() or detect(path) in ("json", "filled")
    return load(path) if is_saved else path


def _name(chosen: str, reference: Observation) -> str:
    """Name the forecast after the telescope, since the input's source is not the planned one."""
    subject = chosen or reference.instrument
    return f"{FORECAST} for {subject}" if subject else FORECAST


def _notes_of_responses(reference: Observation) -> list[str]:
    """Return what the reader chose for each response without events, after the first, its mark."""
    return [note for run in reference.runs if is_expected(run) for note in run.origin.notes[1:]]
