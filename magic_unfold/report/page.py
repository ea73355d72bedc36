"""The self-contained report.html: the answer first, and the diagnostics last."""

import base64
import json
from collections.abc import Sequence
from dataclasses import replace
from html import escape
from typing import NamedTuple

from magic_unfold.core.version import FORMAT
from magic_unfold.forecasting.forecast import Forecast
from magic_unfold.models.integrals import Function
from magic_unfold.report.markup import layout, text, typeset
from magic_unfold.report.summaries import result as summary
from magic_unfold.report.summaries.block import MOST_ROWS, Block
from magic_unfold.report.summaries.checks import assumptions_block
from magic_unfold.report.summaries.data import data_block, selection_blocks
from magic_unfold.report.summaries.forecast import forecast_blocks
from magic_unfold.report.summaries.notes import all_notes, note_blocks
from magic_unfold.report.summaries.points import spectrum_blocks
from magic_unfold.report.summaries.runs import levels_of, runs_block
from magic_unfold.report.summaries.survey import survey_blocks
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.studies.survey import Survey

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
h1 { margin-bottom: .4rem; } h3 { margin-bottom: .3rem; } p { margin: .2rem 0; }
section { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .4rem 0; }
th, td { padding: .15rem .55rem; text-align: right; overflow-wrap: normal; vertical-align: bottom; }
td { white-space: nowrap; vertical-align: middle; }
td.name { white-space: normal; overflow-wrap: anywhere; min-width: 8rem; }
th { border-bottom: 1px solid #888; } tbody tr:nth-child(even) { background: #f3f4f6; }
sup, sub { line-height: 0; }
.remark { font-size: .9em; color: #444; } .detection h2 { border: 0; margin: 0; }
.verdict, .warnings { border-left: 4px solid #e69f00; background: #fff8e6; padding: .6rem 1rem;
  margin: .8rem 0; }
.warnings { padding-left: 2rem; margin: .3rem 0; } .verdict ul { margin: .2rem 0; }
.confirmed { border-color: #0072b2; background: #eaf4fb; }
.failed { border-left: 4px solid #d55e00; background: #fdeee4; padding: .6rem 1rem;
  margin: .6rem 0; font-weight: bold; }
figure, tr { break-inside: avoid; }
.figures { display: grid; gap: 1rem;
  grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); }
figure { margin: .6rem 0; } .wide { grid-column: 1 / -1; } img { max-width: 100%; }
.main img { width: 44rem; } figcaption { font-size: .9em; color: #444; }
pre { background: #f3f4f6; padding: .6rem; white-space: pre-wrap; }
"""


class Picture(NamedTuple):
    """A figure as PNG. Its `kind` is "main", "wide" if it needs a whole row, or nothing."""

    png: bytes
    caption: str
    kind: str = ""


def _figure(picture: Picture) -> str:
    png, caption, kind = picture
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = f'<img src="{source}" alt="{escape(caption)}">'
    return f'<figure class="{kind}">{image}<figcaption>{text(caption)}</figcaption></figure>'


def _sed(result: Result, png: bytes) -> str:
    spectrum, fit = result.spectrum, quoted_fit(result).fit
    limits = spectrum.is_limit
    has_points = not limits.all()
    sentences = ["The spectral energy distribution (SED)."]
    if has_points:
        sentences.append("Points have 68.3% errors.")
    if limits.any():
        sentences.append("Arrows are upper limits.")
    sentences.append("Horizontal bars are the bins of true energy.")
    if has_points and spectrum.systematics:
        sentences.append("The pale band is the systematic errors, added in quadrature.")
    if has_points and fit:
        sentences.append("The fit was made to the counts, not to these points; its band is 68.3%.")
    return _figure(Picture(png, " ".join(sentences), "main"))


def _instruments(result: Result, png: bytes | None) -> str:
    if result.agreement is None:
        return ""
    caption = (
        "Above: each instrument unfolded alone, with its nominal calibration, in the bins where it "
        "has a signal. Below, against estimated energy: its excess over what the joint spectrum "
        "predicts, with any fitted nuisance parameters."
    )
    figure = _figure(Picture(png, caption, "main")) if png else ""
    return f"<h2>Instruments</h2><p>{typeset(summary.agreement_line(result.agreement))}</p>{figure}"


def _verdict(result: Result, is_sound: bool) -> str:
    """Return the verdict, with several objections as a list."""
    said = text(result.verdict)
    if (
        len(result.objections) > 1
        and (ending := f"{'; '.join(result.objections)}.") in result.verdict
    ):
        items = "".join(f"<li>{text(each)}</li>" for each in result.objections)
        said = f"{text(result.verdict.removesuffix(ending))}<ul>{items}</ul>"
    kind = "verdict confirmed" if is_sound else "verdict"
    return f'<div id="verdict" class="{kind}"><b>Verdict.</b> {said}</div>'


def _settings(result: Result | Forecast) -> str:
    provenance = dict(result.provenance)
    cards = "".join(
        f"<h3>{text(name)}</h3><pre>{text(card)}</pre>"
        for name, card in provenance.pop("cards", {}).items()
    )
    record = json.dumps({"settings": result.settings, **provenance}, indent=1, ensure_ascii=False)
    title = "<summary>Settings, input files and versions</summary>"
    return f"<details>{title}<pre>{text(record)}</pre>{cards}</details>"


def report_page(
    result: Result,
    sed: bytes | None = None,
    instruments: bytes | None = None,
    diagnostics: Sequence[Picture] = (),
    truth: Function | None = None,
) -> str:
    """Return the page, with those figures that are given as PNG."""
    main, observation = result.methods.get(result.method), result.observation
    answer = [
        *summary.fit_blocks(result, explained=True),
        *summary.integral_blocks(result),
        *(spectrum_blocks(main, result.spread, truth) if main else []),
        assumptions_block(result),
    ]
    data = layout([data_block(observation)], "h3")
    runs = layout([runs_block(observation, levels=levels_of(result))], "h3")
    count = len(observation.runs)
    data += (
        runs if count <= MOST_ROWS else f"<details><summary>{count} runs</summary>{runs}</details>"
    )
    if selection := layout(selection_blocks(observation), "h3"):
        data += f"<details><summary>The selection of events</summary>{selection}</details>"
    checks = layout([*summary.method_blocks(result), *summary.other_fit_blocks(result)], "h3")
    if diagnostics:
        checks += f'<h3>Figures</h3><div class="figures">{"".join(map(_figure, diagnostics))}</div>'
    has_limits = not result.detected and main is not None and not result.failed_checks
    is_sound = result.representative or has_limits
    reminder = ""
    if result.warnings or not is_sound:
        which = "verdict and the warnings" if result.warnings else "verdict"
        reminder = f'<a href="#verdict">Read the {which}</a> before you quote a number.'
        kind = "failed" if result.failed_checks else ""
        reminder = f'<p class="{kind}">{text(summary.alarm(result))} {reminder}</p>'
    detection = f"<h2>The source is {typeset(summary.headline(result)[0])}</h2>"
    detection += layout([Block("", summary.detection_lines(result))])
    name = observation.name or f"{observation.instrument or 'Unfolded'} spectrum"
    body = f"""<div class="detection">{detection}{reminder}</div>
{_sed(result, sed) if sed else ""}
{layout(answer, "h3")}
{_verdict(result, is_sound)}
{layout(summary.warnings_beside_verdict(result), "h3")}
{layout(note_blocks(all_notes(result)), "h3")}
{_instruments(result, instruments)}
<h2>Data</h2>
{data}
{_settings(result)}
{"<h2>Diagnostics</h2>" if checks else ""}
{checks}"""
    return _document(name, body)


def forecast_page(plan: Forecast, png: bytes | None) -> str:
    """Return a forecast's page, with its figure if that is given."""
    answer, *rest = forecast_blocks(plan)
    caption = (
        "A forecast. The points and their 68.3% errors are those of the expected counts, so they "
        "lack the scatter of real ones."
        if plan.result
        else "A forecast of the differential sensitivity."
    )
    figure = _figure(Picture(png, caption, "wide")) if png else ""
    parts = layout([answer], "h2"), figure, layout(rest, "h3"), _settings(plan)
    return _document(plan.name, "\n".join(parts))


def survey_page(survey: Survey, png: bytes | None) -> str:
    """Return a survey's page, whose table links the reports in the targets' folders."""
    table, *rest = survey_blocks(survey, most_rows=None)
    folders = (survey._folders.get(row.cells["name"]) for row in survey._rows)
    table = replace(table, links=[f"{each}/report.html" if each else "" for each in folders])
    caption = (
        "Without sources, and with a sound background, the significances follow the unit Gaussian. "
        "A wider histogram points to an error of the background, and a shifted one to faint "
        "sources or a wrong alpha."
    )
    figure = _figure(Picture(png, caption, "main")) if png else ""
    parts = layout([table], "h2"), layout(rest, "h3"), figure
    return _document(survey.name or "Survey", "\n".join(parts))


def _document(name: str, body: str) -> str:
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="magic-unfold-format" content="{FORMAT}">
<title>{escape(name)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{text(name)}</h1>
{body}
</body>
</html>
"""  # noqa: E501
