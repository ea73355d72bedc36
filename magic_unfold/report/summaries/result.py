"""The summary of a whole analysis, with the answer first."""

from collections.abc import Sequence
from dataclasses import replace

from magic_unfold.core.arrays import spans
from magic_unfold.core.units import TIME
from magic_unfold.observation.sky.checks import is_failure
from magic_unfold.report.summaries.block import Block, cells, warning_blocks
from magic_unfold.report.summaries.checks import assumptions_block
from magic_unfold.report.summaries.data import counts_line, data_block, selection_blocks
from magic_unfold.report.summaries.fits import fit_block
from magic_unfold.report.summaries.integral import flux_block
from magic_unfold.report.summaries.methods import methods_block
from magic_unfold.report.summaries.points import compact_points_block, spectrum_blocks
from magic_unfold.spectra.integrals import Function
from magic_unfold.studies.instruments import Agreement
from magic_unfold.studies.integral_flux import DETECTION
from magic_unfold.studies.models import CURVATURE, SIMPLEST, names_a_model
from magic_unfold.studies.result import Result, leading_fit

_SAME_SIGNIFICANCE = 0.5  # sigma
_RULE = (
    f"The power law is kept unless a curved model lowers -2 ln L by {CURVATURE:g}, which is 3 "
    "sigma. That fall is the likelihood ratio. A lower AIC (Akaike's information criterion) is "
    "better. The probability is the chance of a worse fit if the model were true. At the "
    "decorrelation energy a model's relative error is least."
)


def detection_block(result: Result) -> Block:
    """Return whether there is a source, and in which data it was sought."""
    observation, weighted = result.observation, result.significance
    plain, runs, time = observation.significance, len(observation.runs), observation.effective_time
    title = "detected" if result.detected else "not detected"
    title += f", {plain:.1f} sigma ({'excess over error' if observation.on is None else 'Li & Ma'})"
    data = [
        *[observation.instrument] * bool(observation.instrument),
        *[f"{runs} runs"] * (runs > 1),
        *([f"{time / TIME['h']:.3g} h"] if time else []),
        spans(observation.est_edges, observation.usable),
    ]
    lines = [f"{', '.join(data)}: {counts_line(observation)}"]
    # Far above the threshold of detection, a second significance would only distract.
    if weighted is not None and min(weighted, plain) < 2 * DETECTION:
        is_decisive = (plain >= DETECTION) != result.detected
        if is_decisive or (abs(weighted - plain) > _SAME_SIGNIFICANCE and max(weighted, plain) > 2):
            lines.append(
                f"The likelihood, which weighs the energies and knows of any uncertain background, "
                f"gives {weighted:.1f} sigma. A detection needs {DETECTION:g}."
            )
    return Block(f"The source is {title}", lines)


def _signal_range(result: Result) -> tuple[float, float] | None:
    main, fit = result.methods.get(result.method), leading_fit(result)
    if main is None or main.is_limit.all() or fit is None or fit.outside_points:
        return None
    found = ~main.is_limit
    return main.edges[:-1][found][0], main.edges[1:][found][-1]


def fit_blocks(result: Result, explained: bool) -> list[Block]:
    """Return the fit to quote, if there is one, and the models that were tried beside it."""
    fit, blocks = leading_fit(result), []
    if fit:
        is_chosen = result.recommended and not names_a_model(result.settings)
        title = "Recommended model" if is_chosen else "Fitted model"
        blocks.append(fit_block(fit, title, _signal_range(result)))
    if result.recommended:
        fits, simplest = list(result.models.values()), result.models[SIMPLEST]
        columns: dict[str, Sequence[str]] = {
            "model": list(result.models),
            "likelihood ratio": cells([max(simplest.stat - x.stat, 0) for x in fits], ".1f"),
            "AIC": cells([each.aic for each in fits], ".1f"),
            "probability": cells([each.probability for each in fits], ".2g"),
            "": ["recommended" * (each.model == result.recommended) for each in fits],
        }
        blocks.append(Block("" if fit else "Models", columns=columns, remarks=[_RULE] * explained))
    return blocks


def integral_blocks(result: Result) -> list[Block]:
    """Return the integral flux or its limit, if it could be measured."""
    is_absorbed = any(x.absorption for x in (*result.methods.values(), result.forward) if x)
    flux = result.integral_flux
    return [flux_block(flux, result.detected, is_absorbed)] if flux else []


def agreement_line(agreement: Agreement) -> str:
    """Say whether the instruments agree."""
    ratios = (
        f"{name} {each.ratio.value:.2f}+-{each.ratio.error:.2f}"
        for name, each in agreement.instruments.items()
    )
    return (
        f"The instruments {'agree' if agreement.agree else 'DISAGREE'} (probability "
        f"{agreement.probability:.2g}). Data over joint spectrum: {', '.join(ratios)}."
    )


def other_fit_blocks(result: Result) -> list[Block]:
    """Return the fits of a detected source that are not the one to quote."""
    if not result.detected:
        return []
    leading, signal = leading_fit(result), _signal_range(result)
    others = (x for x in result.models.values() if not leading or x.model != leading.model)
    blocks = [fit_block(each, "Other model", signal) for each in others]
    if result.points_fit and result.points_fit.ndf > 0:
        blocks.append(fit_block(result.points_fit, "Fit to the flux points, as a check", signal))
    return blocks


def method_blocks(result: Result) -> list[Block]:
    """Return how the methods fared on a detected source, and the notes."""
    is_compared = result.methods and result.detected
    return [
        *([methods_block(list(result.methods.values()))] if is_compared else []),
        *([Block("Notes", result.notes)] if result.notes else []),
    ]


def warnings_beside_verdict(result: Result) -> list[Block]:
    """Return the warnings, but for those of failed checks, which the verdict has."""
    return warning_blocks([each for each in result.warnings if not is_failure(each)])


def result_blocks(
    result: Result, truth: Function | None = None, verbose: bool = False, more: str = "the report"
) -> list[Block]:
    """Return the answer, and if `verbose` all the rest. `more` says where the notes are."""
    main, first = result.methods.get(result.method), detection_block(result)
    if name := result.observation.name:
        first = replace(first, title=f"{name}: {first.title.removeprefix('The source is ')}")
    points = []
    if main:
        points = (
            spectrum_blocks(main, result.spread, truth)
            if verbose
            else [compact_points_block(main, truth)]
        )
    verdict = [result.verdict, *([agreement_line(result.agreement)] if result.agreement else [])]
    if (count := len(result.notes)) and not verbose:
        notes = "is 1 note" if count == 1 else f"are {count} notes"
        verdict.append(f"There {notes} on the other methods and fits: see {more}.")
    answer = [
        first,
        *fit_blocks(result, explained=verbose),
        *integral_blocks(result),
        *points,
        assumptions_block(result),
        Block("Verdict", verdict),
        *warnings_beside_verdict(result),
    ]
    if not verbose:
        return answer
    data = [data_block(result.observation), *selection_blocks(result.observation)]
    return [*answer, *data, *method_blocks(result), *other_fit_blocks(result)]
