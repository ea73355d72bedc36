"""The summary of a whole analysis, with the answer first."""

from collections.abc import Sequence

from magic_unfold.core.arrays import spans
from magic_unfold.core.units import TIME
from magic_unfold.core.warning_codes import Code, code_of
from magic_unfold.fitting.fit import ForwardFit, gain_over
from magic_unfold.likelihood.goodness import Goodness
from magic_unfold.models.integrals import Function
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.observation.expected import DRAWN, EXPECTED
from magic_unfold.report.summaries.block import MOST_ROWS, Block, cells, warning_blocks
from magic_unfold.report.summaries.checks import assumptions_block
from magic_unfold.report.summaries.data import (
    counts_line,
    data_block,
    kind_of_flux,
    selection_blocks,
)
from magic_unfold.report.summaries.fits import fit_block
from magic_unfold.report.summaries.integral import flux_block
from magic_unfold.report.summaries.methods import methods_block
from magic_unfold.report.summaries.notes import all_notes, chief_notes, note_blocks
from magic_unfold.report.summaries.numbers import chance
from magic_unfold.report.summaries.points import compact_points_block, spectrum_blocks
from magic_unfold.report.summaries.runs import levels_of, runs_block
from magic_unfold.solvers.solution import LEAST_PROBABILITY
from magic_unfold.studies.instruments import Agreement
from magic_unfold.studies.quoted_fit import (
    CURVATURE,
    DETECTION,
    NOT_VALID,
    SIMPLEST,
    Reason,
    preferred,
    quoted_fit,
)
from magic_unfold.studies.result import Result

RUNS_DIFFER = "The runs differ in flux. All fluxes are means over the effective time."
_SAME_SIGNIFICANCE = 1.0  # sigma
_RULE = (
    f"The power law is kept unless a curved model gains {CURVATURE:g} in -2 ln L (3 sigma), and "
    "the log-parabola unless the cut-off is clearly better."
)
_HANDICAP = f"A fit that is not valid must gain {NOT_VALID:g} more."
_WITH_MC = "The gains allow for the MC's errors, and the AIC does not."
_MEANINGS = (
    "A lower AIC (Akaike's information criterion) is better. The probability is the chance of a "
    "worse fit if the model were true. At the decorrelation energy the relative error is least."
)


def headline(result: Result) -> tuple[str, list[str]]:
    """Return whether the source is detected, with one significance, and any word on the other.

    That is Li and Ma's, which everybody quotes, unless the likelihood's has decided otherwise.
    """
    observation, weighted = result.observation, result.significance
    plain = observation.significance
    name = "excess over error" if observation.on is None else "Li & Ma"
    found = "detected" if result.detected else "not detected"
    own = f"{plain:z.1f} sigma ({name})"
    if weighted is None:
        return f"{found}, {own}", []
    why = "allows for the uncertain background"
    if weighted > plain:
        why = "gives less weight to the energies at which the background is large"
    needs = f"A detection needs {DETECTION:g} sigma."
    if (plain >= DETECTION) != result.detected:
        other = f"All events in one sum give {own}, but the likelihood {why}. {needs}"
        return f"{found}, {weighted:z.1f} sigma (likelihood)", [other]
    # Far from the threshold of detection, a second significance would only distract.
    is_near = min(weighted, plain) < 2 * DETECTION and max(weighted, plain) > SIGNIFICANT
    other = f"The likelihood {why}, and finds {weighted:z.1f} sigma. {needs}"
    differs = abs(weighted - plain) > _SAME_SIGNIFICANCE
    return f"{found}, {own}", [other] if is_near and differs else []


def detection_lines(result: Result) -> list[str]:
    """Say in which data the source was sought, and what its flux means."""
    observation = result.observation
    runs, time = len(observation.runs), observation.effective_time
    data = [observation.instrument] if observation.instrument else []
    if runs > 1:
        data.append(f"{runs} runs")
    if time:
        data.append(f"{time / TIME['h']:.3g} h")
    data.append(spans(observation.est_edges, observation.usable))
    counts = f"{', '.join(data)}: {counts_line(observation)}"
    made_up = [note for note in (EXPECTED, DRAWN) if note in observation.origin.notes]
    lines = [*made_up, counts, *headline(result)[1], *kind_of_flux(observation)]
    if levels_of(result) is not None:
        lines.append(RUNS_DIFFER)
    return lines


def alarm(result: Result) -> str:
    """Return what must be known before any number is read, if a check of the sky has failed."""
    if not result.failed_checks:
        return ""
    what = "fluxes" if result.detected else "limits"
    return f"FAILED checks: {', '.join(result.failed_checks)}. The {what} below are biased."


def _signal_range(result: Result) -> tuple[float, float] | None:
    """Return the range of the significant points in GeV, if the fit rests on those alone."""
    main, fit = result.methods.get(result.method), quoted_fit(result).fit
    if main is None or main.is_limit.all() or fit is None or fit.outside_points:
        return None
    found = ~main.is_limit
    return main.edges[:-1][found][0], main.edges[1:][found][-1]


def fit_blocks(result: Result, explained: bool) -> list[Block]:
    """Return the fit to quote, if there is one, and the models that were tried beside it."""
    fit, reason, _ = quoted_fit(result)
    blocks = []
    if fit:
        title = "Recommended model" if reason is Reason.RECOMMENDED else "Fitted model"
        blocks.append(fit_block(fit, title, _signal_range(result)))
    if result.recommended:
        blocks.append(_models_block(result, "" if fit else "Models", explained))
    return blocks


def _models_block(result: Result, title: str, explained: bool) -> Block:
    """Return the models side by side. The rule is always given if the best one is passed over."""
    fits, simplest = list(result.models.values()), result.models[SIMPLEST]
    judged = [each.goodness or Goodness(each.stat, each.ndf) for each in fits]
    marks = (
        ["recommended"] * (x.model == result.recommended) + ["not valid"] * (not x.valid)
        for x in fits
    )
    columns: dict[str, Sequence[str]] = {
        "model": list(result.models),
        "gain in -2 ln L": cells([max(gain_over(simplest, x), 0) for x in fits], ".1f"),
        "AIC": cells([each.aic for each in fits], ".1f"),
        "WStat / ndf" if simplest.statistic == "poisson" else "chi2 / ndf": [
            f"{each.chi2:.1f} / {each.ndf:.0f}" for each in judged
        ],
        "probability": [chance(each.probability) for each in fits],
        "": list(map(", ".join, marks)),
    }
    best = min(fits, key=lambda each: each.aic)
    remarks = []
    if explained or best.model != result.recommended:
        sentences = [_RULE] if best.valid else [_RULE, _HANDICAP]
        if simplest._mc_ratios:
            sentences.append(_WITH_MC)
        if explained:
            sentences.append(_MEANINGS)
        remarks.append(" ".join(sentences))
    if (first := preferred(result.models)) and first != result.recommended:
        remarks.append(f"The {first} is passed over, since {_fault(result.models[first])}.")
    return Block(title, columns=columns, remarks=remarks)


def _fault(fit: ForwardFit) -> str:
    """Say in brief why the verdict would reject a fit."""
    if not fit.valid:
        return "its fit is not valid"
    if fit.probability < LEAST_PROBABILITY:
        return f"its probability is below {LEAST_PROBABILITY:.0%}"
    return "it lies above an upper limit"


def integral_blocks(result: Result) -> list[Block]:
    """Return the integral flux or its limit, if it could be measured."""
    is_absorbed = any(x.absorption for x in (*result.methods.values(), result.forward) if x)
    flux = result.integral_flux
    return [flux_block(flux, result.detected, is_absorbed)] if flux else []


def agreement_line(agreement: Agreement) -> str:
    """Say whether the instruments agree."""
    ratios = (
        f"{name} {each.ratio.value:.2f} +- {each.ratio.error:.2f}"
        for name, each in agreement.instruments.items()
    )
    return (
        f"The instruments {'agree' if agreement.agree else 'DISAGREE'} (probability "
        f"{chance(agreement.probability)}). Data over joint spectrum: {', '.join(ratios)}."
    )


def other_fit_blocks(result: Result) -> list[Block]:
    """Return the fits of a detected source that are not the one to quote."""
    if not result.detected:
        return []
    leading, signal = quoted_fit(result).fit, _signal_range(result)
    others = (x for x in result.models.values() if not leading or x.model != leading.model)
    blocks = [fit_block(each, "Other model", signal) for each in others]
    if result.points_fit and result.points_fit.ndf > 0:
        blocks.append(fit_block(result.points_fit, "Fit to the flux points, as a check", signal))
    return blocks


def method_blocks(result: Result) -> list[Block]:
    """Return how the methods fared on a detected source."""
    is_compared = result.methods and result.detected
    return [methods_block(list(result.methods.values()))] if is_compared else []


def warnings_beside_verdict(result: Result) -> list[Block]:
    """Return the warnings, but for those of failed checks, which the verdict has."""
    if not result.failed_checks:  # a sum that has lost its events may still warn of a check
        return warning_blocks(result.warnings)
    return warning_blocks([x for x in result.warnings if code_of(x) is not Code.FAILED_CHECK])


def result_blocks(
    result: Result, truth: Function | None = None, verbose: bool = False, more: str = "the report"
) -> list[Block]:
    """Return the answer, and if `verbose` all the rest. `more` says where the notes are."""
    main, observation = result.methods.get(result.method), result.observation
    subject = f"{observation.name}:" if observation.name else "The source is"
    failure = [f"{alarm(result)} Read the verdict."] if result.failed_checks else []
    first = Block(f"{subject} {headline(result)[0]}", [*detection_lines(result), *failure])
    points = []
    if main:
        points = (
            spectrum_blocks(main, result.spread, truth)
            if verbose
            else [compact_points_block(main, truth)]
        )
    verdict = [result.verdict, *([agreement_line(result.agreement)] if result.agreement else [])]
    answer = [
        first,
        *([Block("Repeated", [said])] if (said := result.provenance.get("repeats")) else []),
        *fit_blocks(result, explained=verbose),
        *integral_blocks(result),
        *points,
        assumptions_block(result),
        Block("Verdict", verdict),
        *note_blocks(all_notes(result) if verbose else chief_notes(result, more)),
        *warnings_beside_verdict(result),
    ]
    if not verbose:
        return answer
    runs = runs_block(observation, MOST_ROWS, levels_of(result))
    data = [data_block(observation), runs, *selection_blocks(observation)]
    return [*answer, *data, *method_blocks(result), *other_fit_blocks(result)]
