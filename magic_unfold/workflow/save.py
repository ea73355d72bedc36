"""Writing results and observations, and loading results."""

import os
from collections.abc import Callable, Iterable, Mapping, ValuesView
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.files import PathLike, first_bytes, resolve
from magic_unfold.core.io.writing import atomic, protect, staging, write_text
from magic_unfold.core.parallel.forked import meanwhile
from magic_unfold.core.parallel.progress import step
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.forecasting.forecast import Forecast
from magic_unfold.observation.observation import Observation
from magic_unfold.readers.points.table import read_flux_points
from magic_unfold.report.page import forecast_page, report_page, survey_page
from magic_unfold.settings.signatures import public
from magic_unfold.studies.closure import Closure
from magic_unfold.studies.integral_flux import IntegralFlux
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.method_fits import METHODS_REMARK, method_rows
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.studies.side_by_side import bad_verdict, row_of, rows_of
from magic_unfold.studies.survey import Survey
from magic_unfold.unfolding.spectrum import Spectrum
from magic_unfold.workflow.formats import FORMATS, detect
from magic_unfold.workflow.repeat.card import curve_card, result_card
from magic_unfold.workflow.repeat.record import CURVE_CARD, RESULT_CARD
from magic_unfold.workflow.repeat.saved import CURVE_RUNS
from magic_unfold.writers.filled import write_filled
from magic_unfold.writers.fit_table import write_fit_latex
from magic_unfold.writers.flux_points import (
    write_csv,
    write_csv_and_covariance,
    write_ecsv,
    write_fits,
    write_latex,
)
from magic_unfold.writers.light_curve_table import FORMATS as CURVE_FORMATS
from magic_unfold.writers.light_curve_table import write_curve_table
from magic_unfold.writers.ogip import write_ogip
from magic_unfold.writers.result_json import SAVED_TYPES, read_json, read_root_result, write_json
from magic_unfold.writers.result_root import write_root
from magic_unfold.writers.saved_runs import read_curve_runs, write_curve_runs
from magic_unfold.writers.sensitivity_table import write_sensitivity
from magic_unfold.writers.side_by_side import TABLE_ENDINGS, write_rows
from magic_unfold.writers.survey_json import SURVEY_RECORD, read_survey_json, write_survey_json


def _write_pdf(value: Result | Spectrum | ForwardFit, path: Path) -> None:
    from magic_unfold.report.figures import sed_files

    with atomic(path) as temporary:
        temporary.write_bytes(sed_files(value, ["pdf"])["pdf"])


def _write_curve_plots(curve: LightCurve, *paths: Path, plot: str = "light_curve") -> None:
    from magic_unfold.report.figures import files_of
    from magic_unfold.report.plots import light_curves

    draw = partial(getattr(light_curves, plot), curve)
    _write_pictures(files_of(draw, [path.suffix.lower()[1:] for path in paths]), paths)


def _write_pictures(pictures: dict[str, bytes], paths: Iterable[Path]) -> None:
    for path, content in zip(paths, pictures.values(), strict=True):
        with atomic(path) as temporary:
            temporary.write_bytes(content)


def _write_forecast_plots(plan: Forecast, *paths: Path) -> None:
    from magic_unfold.report.figures import forecast_files

    _write_pictures(forecast_files(plan, [path.suffix.lower()[1:] for path in paths]), paths)


def _write_side_by_side(values: Any, path: Path) -> None:
    write_rows(rows_of(values), path)


def _write_significances(survey: Survey, *paths: Path) -> None:
    from magic_unfold.report.figures import files_of
    from magic_unfold.report.plots import significances

    kinds = [path.suffix.lower()[1:] for path in paths]
    _write_pictures(files_of(partial(significances, survey), kinds), paths)


_SEVERAL = list, tuple, Mapping, ValuesView
_IN_FOLDER = (".ecsv", ".csv", ".tex")  # of the small tables of a result
_CURVE, _PICTURES = "light_curve", (".png", ".pdf")
_TABLES = {".ecsv": write_ecsv, ".fits": write_fits, ".csv": write_csv, ".tex": write_latex}
_WRITERS: list[tuple[Any, str, Callable[[Any, Path], None]]] = [
    (Observation, ".root", write_filled),
    (Observation, ".pha", write_ogip),
    (Result, ".pha", lambda result, path: write_ogip(result.observation, path, result.settings)),
    (SAVED_TYPES, ".json", write_json),
    ((Result, Spectrum), ".root", write_root),
    *((Spectrum, ending, write) for ending, write in _TABLES.items() if ending != ".csv"),
    (Spectrum, ".csv", write_csv_and_covariance),
    (Result, ".csv", lambda result, path: write_csv_and_covariance(result.spectrum, path)),
    (Result, ".tex", lambda x, path: write_latex(_with_verdict(x.spectrum, x), path)),
    (ForwardFit, ".tex", write_fit_latex),
    *(((*_SEVERAL, IntegralFlux), ending, _write_side_by_side) for ending in TABLE_ENDINGS),
    ((Result, Spectrum, ForwardFit), ".pdf", _write_pdf),
    *((LightCurve, ending, write_curve_table) for ending in TABLE_ENDINGS),
    *((LightCurve, ending, _write_curve_plots) for ending in _PICTURES),
    *((Forecast, ending, write_sensitivity) for ending in CURVE_FORMATS),
    *((Forecast, ending, _write_forecast_plots) for ending in _PICTURES),
    *((Survey, ending, lambda x, path: write_rows(x._rows, path)) for ending in TABLE_ENDINGS),
    *((Survey, ending, _write_significances) for ending in _PICTURES),
]
_HISTOGRAMS = tuple(f"significances{ending}" for ending in _PICTURES)
SURVEY_FILES = (SURVEY_RECORD, *(f"survey{end}" for end in (*TABLE_ENDINGS, ".html")), *_HISTOGRAMS)
_OPTIONAL_OUTPUTS = (
    "sed.png",
    "sed.pdf",
    "fit.tex",
    *(name + ending for name in ("integral_flux", "method_fits") for ending in _IN_FOLDER),
    *(
        f"flux_points{kind}{end}"
        for kind in ("", "_intrinsic")
        for end in (*_TABLES, "_covariance.ecsv")
    ),
)


@public()
def save(value: Any, path: PathLike) -> None:
    """Write an observation or a result, in the format that the path's ending names.

    Parameters
    ----------
    value : Observation, any result, or a list or dict as for `to_table`
    path : path
        ``.root`` for an Observation, a Result or a Spectrum; ``.json`` for any result; ``.ecsv`` or
        ``.fits`` for a Spectrum. ``.csv`` and ``.tex`` give the points of a Result or a Spectrum as
        a table, and ``.pdf`` draws their SED or that of a fit. For a ForwardFit, ``.tex`` is a
        table of its parameters. A LightCurve can be ``.ecsv``, ``.fits``, ``.csv``, ``.tex``,
        ``.png`` or ``.pdf``. With any other name a Result is written as a folder, and so is a
        LightCurve if the name has no ending. A Forecast is saved as a LightCurve is, but not as
        ``.tex``; its table is the sensitivity.

        A list, a dict or an IntegralFlux gives the table of `to_table`, as ``.ecsv``, ``.fits``,
        ``.csv`` or ``.tex``. So does a Survey, which can also be a picture or a folder.

        ``.pha`` gives an Observation, or that of a Result, as OGIP: the sum of its runs, with the
        background, the ARF and the RMF beside it. ``.ecsv`` and ``.csv`` points have their
        covariance beside them.

    Examples
    --------
    >>> observation = mu.read("data/tables/analysis.toml")
    >>> mu.save(mu.unfold(observation), "points.ecsv")
    """
    path = resolve(path)
    if isinstance(value, Spectrum):
        _ = value.is_limit  # its searches may add to the warnings, which are written too
    fitting = {suffix: writer for kinds, suffix, writer in _WRITERS if isinstance(value, kinds)}
    if path.suffix.lower() in fitting:
        protect([path], _inputs(value))
        fitting[path.suffix.lower()](value, path)
    elif isinstance(value, Result):
        write_folder(value, path)
    elif isinstance(value, LightCurve) and (path.is_dir() or not path.suffix):
        write_curve_folder(value, path)
    elif isinstance(value, Forecast) and (path.is_dir() or not path.suffix):
        write_forecast_folder(value, path)
    elif isinstance(value, Survey) and (path.is_dir() or not path.suffix):
        for name, result in value.results.items():
            write_folder(result, path / value._folders[name])
        write_survey_files(value, path)
    else:
        endings = " or ".join(fitting) or "nothing"
        kind = "Observation" if isinstance(value, Observation) else type(value).__name__
        article = "an" if kind[0] in "AEIOU" else "a"
        raise UnfoldError(f"{path}: {article} {kind} can be saved as {endings}.")


@public()
def load(path: PathLike) -> Any:
    """Load a result that was saved as JSON, or a ``result.root``.

    Parameters
    ----------
    path : path
        The file, or the folder that holds ``result.json``, or else ``light_curve.json``,
        ``forecast.json`` or ``survey.json``.

    Returns
    -------
    Result, Spectrum, ForwardFit, Solution, Closure, IntegralFlux, LightCurve, Forecast or Survey
        Whole, but for a fit's live Minuit object.

    Examples
    --------
    >>> mu.save(mu.forward(mu.read("data/tables/analysis.toml")), "fit.json")
    >>> fit = mu.load("fit.json")
    """
    path = resolve(path)
    if path.is_dir():
        records = [path / f"{name}.json" for name in ("result", _CURVE, "forecast", "survey")]
        path = next(filter(Path.exists, records), records[0])
        if path.stem == _CURVE and (runs := path.with_name(CURVE_RUNS)).exists():
            return replace(read_json(path), _runs=read_curve_runs(runs))  # so that save keeps them
    if path.name == SURVEY_RECORD and b'"kind": "survey"' in first_bytes(path, 200):
        return read_survey_json(path)
    kind = detect(path)
    if kind == "filled":
        return read_root_result(path)
    if kind != "json" and path.suffix.lower() != ".json":
        raise UnfoldError(f"{path}: {_not_a_result(path, kind)}")
    return read_json(path)


def _not_a_result(path: Path, kind: str) -> str:
    """Say what a file is that `load` was given, and what takes it."""
    what, remedy = FORMATS[kind].description, "Counts are opened with read, and tables with astropy"
    if kind in ("ogip", "tables", "card"):
        with suppress(UnfoldError):
            read_flux_points(path)
            what, remedy = (
                "a table of flux points",
                "Give it to fit_points, compare_model or plot.sed",
            )
    return f"is {what}, and load opens only saved results, such as result.json. {remedy}."


def _inputs(value: Any) -> list[str]:
    if isinstance(value, _SEVERAL):
        several = value.values() if isinstance(value, Mapping) else value
        return [name for each in several for name in _inputs(each)]
    if isinstance(value, LightCurve | Forecast):
        return [each["path"] for each in value.provenance.get("inputs", ())]
    if isinstance(value, Result):
        recorded = [each["path"] for each in value.provenance.get("inputs", ())]
        return [*recorded, *value.observation.origin.files, *_inputs(value.forward)]
    if isinstance(value, ForwardFit):
        return [name for each in value.outside_points for name in each.files]
    return list(value.origin.files) if isinstance(value, Observation) else []


def _with_verdict(value: Any, result: Result) -> Any:
    """Add a bad verdict to the warnings of a spectrum or a fit, whose table goes into a paper."""
    verdict = bad_verdict(result)
    return replace(value, warnings=(verdict, *value.warnings)) if verdict else value


def _write_tables(result: Result, stage: Path) -> None:
    main = result.methods.get(result.method)
    if fit := quoted_fit(result).fit:
        write_fit_latex(_with_verdict(fit, result), stage / "fit.tex")
    flux = [row_of(result).without_fit()] if result.integral_flux else []
    for name, rows in (("integral_flux", flux), ("method_fits", method_rows(result))):
        for ending in _IN_FOLDER if rows else ():
            write_rows(rows, stage / f"{name}{ending}", METHODS_REMARK)
    for kind, spectrum in (("", main), ("_intrinsic", main and main.intrinsic)):
        if spectrum:
            for ending, write in _TABLES.items():
                own = _with_verdict(spectrum, result) if ending == ".tex" else spectrum
                write(own, stage / f"flux_points{kind}{ending}")


def _write_all(
    result: Result,
    card: str,
    stage: Path,
    plots: bool,
    truth: Any,
    progress: bool | None,
    may_fork: bool,
) -> None:
    with step("writing", progress):
        write_json(result, stage / "result.json")  # first, since it computes all that is deferred
        write_text(stage / RESULT_CARD, card)
        draws = plots and result.method in result.methods
        if draws:
            from magic_unfold.report import diagnostics, figures
    if not draws:
        # One process loads uproot while the other loads astropy, which is most of the work.
        with (
            meanwhile(partial(write_root, result, stage / "result.root"), may_fork) as written,
            step("writing", progress),
        ):
            _write_tables(result, stage)
            write_text(stage / "report.html", report_page(result, truth=truth))
            written()
        return
    with (
        meanwhile(lambda: list(diagnostics.diagnostics(result)), may_fork) as drawn,
        step("writing and drawing", progress),
    ):
        write_root(result, stage / "result.root")
        _write_tables(result, stage)
        sed = figures.sed_files(result, ["png", "pdf"], truth)
        for kind, content in sed.items():
            (stage / f"sed.{kind}").write_bytes(content)
        instruments = figures.instruments_png(result) if result.agreement else None
        page = report_page(result, sed["png"], instruments, drawn(), truth)
        write_text(stage / "report.html", page)


def write_folder(
    result: Result,
    folder: Path,
    plots: bool = True,
    truth: Any = None,
    *,
    progress: bool | None = None,
    may_fork: bool = False,
) -> list[Path]:
    """Write every output. The folder changes only once all of them are ready.

    Only the command line, whose process is its own, `may_fork` to use a second core.
    """
    write = partial(
        _write_all,
        result,
        result_card(result, folder),
        plots=plots,
        truth=truth,
        progress=progress,
        may_fork=may_fork,
    )
    return _replace_files(folder, write, "result.json", _OPTIONAL_OUTPUTS, _inputs(result))


def write_curve_folder(curve: LightCurve, folder: Path, plots: bool = True) -> list[Path]:
    """Write a light curve in every format. The folder changes only once all of them are ready."""
    record, names = f"{_CURVE}.json", (_CURVE, "index_curve", "index_flux")
    pictures = [name + ending for name in names for ending in _PICTURES]
    drawn = () if not plots else names[:1] if curve.bin_index is None else names

    def write(stage: Path) -> None:
        write_json(curve, stage / record)
        if curve._runs:
            write_curve_runs(curve._runs, stage / CURVE_RUNS)
            write_text(stage / CURVE_CARD, curve_card(curve, curve._runs.reading, folder))
        for ending in TABLE_ENDINGS:
            write_curve_table(curve, stage / f"{_CURVE}{ending}")
        for name in drawn:
            _write_curve_plots(curve, *(stage / (name + end) for end in _PICTURES), plot=name)

    return _replace_files(
        folder, write, record, [*pictures, CURVE_RUNS, CURVE_CARD], _inputs(curve)
    )


def write_forecast_folder(plan: Forecast, folder: Path, plots: bool = True) -> list[Path]:
    """Write a forecast in every format. Each file's name starts with that word."""
    record, figures = "forecast.json", [f"forecast{ending}" for ending in _PICTURES]
    points = [f"forecast_points{ending}" for ending in (*_TABLES, "_covariance.ecsv")]

    def write(stage: Path) -> None:
        write_json(plan, stage / record)
        for ending in CURVE_FORMATS:
            write_sensitivity(plan, stage / f"forecast_sensitivity{ending}")
        if plan.result and (spectrum := plan.result.methods.get(plan.result.method)):
            for ending, write_points in _TABLES.items():
                write_points(spectrum, stage / f"forecast_points{ending}")
        if plots:
            _write_forecast_plots(plan, *(stage / name for name in figures))
        png = (stage / figures[0]).read_bytes() if plots else None
        write_text(stage / "forecast.html", forecast_page(plan, png))

    return _replace_files(folder, write, record, [*figures, *points], _inputs(plan))


def write_survey_files(survey: Survey, folder: Path, plots: bool = True) -> list[Path]:
    """Write what stands beside the targets' folders: the table, the page and the histogram."""

    def write(stage: Path) -> None:
        write_survey_json(survey, stage / SURVEY_RECORD)
        for ending in TABLE_ENDINGS:
            write_rows(survey._rows, stage / f"survey{ending}")
        if plots:
            _write_significances(survey, *(stage / name for name in _HISTOGRAMS))
        png = (stage / _HISTOGRAMS[0]).read_bytes() if plots else None
        write_text(stage / "survey.html", survey_page(survey, png))

    return _replace_files(folder, write, SURVEY_RECORD, _HISTOGRAMS, ())


def write_closure_folder(
    test: Closure, folder: Path, plots: bool, inputs: Iterable[str]
) -> list[Path]:
    """Write a closure test of the observation that was read from `inputs`."""

    def write(stage: Path) -> None:
        write_json(test, stage / "closure.json")
        if plots:
            from magic_unfold.report.figures import closure_png

            (stage / "closure.png").write_bytes(closure_png(test))

    return _replace_files(folder, write, "closure.json", ["closure.png"], inputs)


def _replace_files(
    folder: Path,
    write: Callable[[Path], None],
    record: str,
    optional: Iterable[str],
    inputs: Iterable[str],
) -> list[Path]:
    """Write files in a scratch folder, move them into `folder`, and return their paths.

    Where the file `record` shows that an earlier analysis was there, those `optional` files that
    are not written again are removed: they would pass for part of this one.
    """
    earlier = list(optional) if os.path.exists(folder / record) else []
    with staging(folder, earlier) as stage:
        write(stage)
        written = [folder / each.name for each in sorted(stage.iterdir())]
        protect([*written, *(folder / name for name in earlier)], inputs)
    return written
