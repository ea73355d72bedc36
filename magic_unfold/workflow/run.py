"""From inputs to a result, in one call."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from magic_unfold.core.errors import announce
from magic_unfold.core.io.files import PathLike, resolve
from magic_unfold.core.parallel.progress import step
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.provenance import describe_files, plain
from magic_unfold.fitting.checked_points import read_points
from magic_unfold.observation.observation import Observation, annotated
from magic_unfold.observation.run import RunRequest
from magic_unfold.observation.titles import title
from magic_unfold.readers.mars.combunfold import is_mars_card, with_mars_rule
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.settings.signatures import public
from magic_unfold.studies.compare import analyse, method_list
from magic_unfold.studies.record import beyond_values
from magic_unfold.studies.result import Result
from magic_unfold.workflow.assumed_spectrum import fit_record, opened_spectrum
from magic_unfold.workflow.read import Reader, merged_settings, split_options
from magic_unfold.workflow.repeat.settings import TakenOver
from magic_unfold.workflow.save import write_folder


@public(Settings, ReadOptions, is_open=True)
def run(
    inputs: Any, output: PathLike | None = None, *, plots: bool = True, **settings: Any
) -> Result:
    """Do what ``magic-unfold run`` does: read, analyse, and write.

    Parameters
    ----------
    inputs : path, Observation, or a list of them
        As in `read`. The analysis of a card applies, and so do the settings of an output folder.
    output : path, optional
        The folder to write. By default nothing is written.
    plots : bool
        Draw the SED and the report's figures.
    **settings
        The settings of `compare` and the options of `read`, which are listed below. They override
        a card's, and those of an output folder. None leaves one as it is.

    Returns
    -------
    Result

    Examples
    --------
    >>> result = mu.run("data/tables/analysis.toml", "out", plots=False, above="1 TeV")
    >>> points, fit, flux = result.spectrum, result.fit, result.integral_flux
    """
    result = run_quietly(inputs, settings)
    if output is not None:
        write_folder(result, resolve(output), plots, progress=settings.get("progress"))
    announce(result.warnings)
    return result


def prepare(
    inputs: Any, given: Mapping[str, Any], request: RunRequest | None = None
) -> tuple[Observation, Settings, Reader]:
    """Read the inputs, and merge the cards' settings with those given.

    Any stacking is left to the analysis, whose settings decide on the levels of the runs.
    """
    observation, settings, reader, taken = _prepared(inputs, given, request)
    return annotated(observation, *taken.warnings), _opened(settings), reader


def _opened(settings: Settings) -> Settings:
    """Put the fit in place of a result or a file that gives the assumed spectrum."""
    return settings.replace(spectrum=opened_spectrum(settings.spectrum))


def _prepared(
    inputs: Any, given: Mapping[str, Any], request: RunRequest | None = None
) -> tuple[Observation, Settings, Reader, TakenOver]:
    overrides, reading = split_options(given, Settings)
    method_list(overrides)  # a misspelt method is refused before the files are read
    reader = Reader(reading, overrides.est_range)
    with step("reading", reader.options.progress):
        observation = reader.collection(inputs, request)
    if not reader.name and (name := title(observation)) != observation.name:
        observation = replace(observation, name=name)
    reader.found.curve_options.clear()
    merged, taken = merged_settings(reader.found, overrides.given(), reading.recorded())
    settings = Settings.of(merged)
    if any(map(is_mars_card, reader.cards.values())):
        settings = Settings.of(with_mars_rule(settings.given()))
    settings = settings.replace(stack=reader.options.stack or None)
    return observation, settings, reader, taken


def run_quietly(inputs: Any, given: Mapping[str, Any]) -> Result:
    """Read and analyse without putting anything on screen."""
    observation, settings, reader, taken = _prepared(inputs, given)
    opened = _opened(settings)
    with step("unfolding and fitting", reader.options.progress), single_threaded():
        result = analyse(observation, opened)
    tables = [
        str(Path(value).absolute())
        for key, value in settings.given().items()
        if declared(Settings)[key].kind.is_path and isinstance(value, str)
    ]
    points = read_points(settings.points, settings.columns)
    tables += [name for each in points for name in each.files]
    provenance = {
        "inputs": describe_files((*observation.origin.files, *tables)),
        "cards": reader.cards,
        "stack": reader.options.stack,
        "versions": result.provenance["versions"],
        **beyond_values(settings.given()),
    }
    if assumed := fit_record(opened.spectrum):
        provenance["spectrum"] = assumed
    return replace(
        result,
        settings={**plain(settings.given()), **taken.kept, **reader.reading.options},
        provenance=taken.record(provenance),
        warnings=(*taken.warnings, *result.warnings, *taken.differences(result)),
    )
