"""What each command does. It gets the parsed flags, and raises if it fails.

What `run` does not need is imported by the command that does, since imports take most of its time.
"""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from magic_unfold.cli.flags import flag_values
from magic_unfold.core.errors import AnalysisError, UnfoldError
from magic_unfold.core.io.files import resolve
from magic_unfold.core.io.writing import protect
from magic_unfold.core.parallel.progress import step
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.fitting.forward import reference_energy
from magic_unfold.models.integrals import Function
from magic_unfold.report.summaries.result import result_blocks
from magic_unfold.report.terminal import layout, printable, wrapped
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.forecast import ForecastOptions
from magic_unfold.settings.kinds import pairs, typed
from magic_unfold.settings.light_curve import LightCurveOptions
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.studies.closure import closure as closure_test
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.workflow.read import Reader
from magic_unfold.workflow.run import prepare, run_quietly
from magic_unfold.workflow.save import (
    SURVEY_FILES,
    load,
    write_closure_folder,
    write_curve_folder,
    write_folder,
    write_forecast_folder,
)
from magic_unfold.writers.filled import write_filled
from magic_unfold.writers.ogip import write_ogip


def _show(summary: str) -> None:
    with suppress(BrokenPipeError):  # a reader who has seen enough still wants the files
        print(summary, flush=True)


def _wrote(*paths: Path) -> None:
    """List the files, with each stem once: ``sed.{pdf,png}``."""
    endings = defaultdict(list)
    for path in paths:
        endings[path.stem].append(path.suffix)
    names = (
        stem + (own[0] if len(own) == 1 else f".{{{','.join(each[1:] for each in own)}}}")
        for stem, own in endings.items()
    )
    print("\n" + printable(wrapped(f"Wrote {paths[0].parent}/: {', '.join(names)}", "", "  ")))


def _analyse(
    inputs: Any,
    given: dict[str, Any],
    output: str,
    plots: bool,
    verbose: bool,
    truth: Function | None = None,
) -> None:
    result, folder = run_quietly(inputs, given), resolve(output)
    progress, may_fork = given.get("progress"), given.get("workers") != 1
    with step("finding errors and limits", progress):  # they are computed on first use
        summary = layout(result_blocks(result, truth, verbose, more="--verbose, or the report"))
    _show(summary)
    _wrote(*write_folder(result, folder, plots, truth, progress=progress, may_fork=may_fork))
    needed = [result.method, "forward"] if quoted_fit(result).rests_on_forward else [result.method]
    for name in needed:
        if name in result.failures:
            raise AnalysisError(f"{name} gave no result: {result.failures[name]}")


def run(inputs: list[str], output: str, plots: bool, verbose: bool, **flags: Any) -> None:
    """Unfold and fit."""
    _analyse(inputs, flag_values(flags, ReadOptions, Settings), output, plots, verbose)


def light_curve(inputs: list[str], output: str, plots: bool, **flags: Any) -> None:
    """Measure the flux in bins of time."""
    from magic_unfold.workflow.light_curve import light_curve as measure_light_curve

    given = flag_values(flags, LightCurveOptions, ReadOptions)
    with step("measuring", given.get("progress")):
        curve = measure_light_curve(inputs, **given)
    _show(repr(curve))
    with step("writing and drawing", given.get("progress")):
        written = write_curve_folder(curve, resolve(output), plots)
    _wrote(*written)


def forecast(inputs: list[str], output: str, plots: bool, **flags: Any) -> None:
    """Forecast an observation."""
    from magic_unfold.workflow.forecast import forecast_quietly

    given = flag_values(flags, ReadOptions, Settings, ForecastOptions)
    plan = forecast_quietly(inputs, given)
    _show(repr(plan))
    with step("writing and drawing", given.get("progress")):
        written = write_forecast_folder(plan, resolve(output), plots)
    _wrote(*written)


def survey(inputs: list[str], output: str, plots: bool, targets: str | None, **flags: Any) -> None:
    """Analyse many targets. It has failed only if all of them have."""
    from magic_unfold.workflow.survey.survey import survey_quietly

    given, folder = flag_values(flags, ReadOptions, Settings), resolve(output)
    found = survey_quietly(inputs, targets, folder, plots, given, keeps_results=False)
    _show(repr(found))
    _wrote(*(folder / name for name in SURVEY_FILES if (folder / name).exists()))
    if not found.results:
        raise AnalysisError("no target could be analysed.")
    print("Each target that was analysed has its folder there, and survey.html links the reports.")


def demo(output: str, plots: bool, verbose: bool) -> None:
    """Simulate the Crab Nebula, read the trees back, and show the result beside the truth."""
    from magic_unfold.simulation.simulate import simulate as simulate_files
    from magic_unfold.simulation.telescope import crab

    with step("simulating"):
        card = simulate_files(Path(output) / "simulation")
    print(printable(f"Simulated 5 h of the Crab Nebula: {card}"))
    print("The truth is a log-parabola: f0 = 3.23e-11, a = -2.47, b = -0.24 at e0 = 1000 GeV.\n")
    _analyse(card, {}, output, plots, verbose, crab)


def fill(inputs: list[str], output: str, **flags: Any) -> None:
    """Write the observation as a ROOT file, or as OGIP if the name ends in .pha."""
    reader, path = Reader(ReadOptions.of(flag_values(flags, ReadOptions))), resolve(output)
    path = path / "filled.root" if path.is_dir() else path
    with step("reading", reader.options.progress):
        observation = reader.read(inputs)
    protect([path], observation.origin.files)
    with step("writing", reader.options.progress):
        (write_ogip if path.suffix.lower() == ".pha" else write_filled)(observation, path)
    print(repr(observation))
    _wrote(path)
    if reader.card_settings:
        print("The card's analysis is not stored. Give it to run as flags, or in a card.")


def inspect(inputs: list[str]) -> None:
    """Say what is in files and folders."""
    from magic_unfold.workflow.inspection.describe import inspect as describe

    with step("reading"):
        description = describe(inputs)
    print(description)


def closure(
    inputs: list[str],
    output: str,
    plots: bool,
    toys: int,
    seed: int,
    truth: str | None,
    **flags: Any,
) -> None:
    """Run a closure test."""
    fit = None if truth is None else load(truth)
    fit = quoted_fit(fit).best_available if isinstance(fit, Result) else fit
    if truth is not None and not isinstance(fit, ForwardFit):
        raise UnfoldError(
            f"{truth}: holds no fit to simulate. Give the result.json of an analysis."
        )
    given = flag_values(flags, ReadOptions, Settings)
    observation, settings, reader = prepare(inputs, given)
    if given.get("spectrum") is None:  # a card's is meant for `run`, and is worth no warning
        settings = settings.replace(spectrum=None)
    test = closure_test(
        observation,
        fit,
        toys=toys,
        seed=seed,
        workers=reader.options.workers,
        progress=reader.options.progress,
        **settings.given(),
    )
    _show(repr(test))
    with step("writing and drawing", reader.options.progress):
        written = write_closure_folder(test, resolve(output), plots, observation.origin.files)
    _wrote(*written)
    if not test.methods:
        raise AnalysisError("no method gave a result in any toy.")


def simulate(
    output: str, model: str | None, values: list[str] | None, e0: str, **flags: Any
) -> None:
    """Write simulated trees."""
    from magic_unfold.forecasting.source import model_source
    from magic_unfold.simulation.simulate import simulate as simulate_files

    spectrum = None
    if model or values:
        at = reference_energy(typed(e0), model, 1000)
        spectrum = model_source(model or "log-parabola", pairs(values or []), at).dnde
    with step("simulating"):
        card = simulate_files(output, spectrum, **flags)
    print(printable(f"Wrote the trees, truth.json and the card {card}. Give the card to 'run'."))
