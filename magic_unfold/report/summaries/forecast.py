"""The summary of a forecast, with the time to a detection first."""

import math
from collections.abc import Sequence
from dataclasses import replace

from magic_unfold.core.arrays import short, spans
from magic_unfold.core.units import TIME
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.forecasting.forecast import Forecast
from magic_unfold.forecasting.times import LONGEST
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.observation.expected import NO_MEASUREMENT
from magic_unfold.observation.observation import totals
from magic_unfold.report.summaries.block import Block, bin_columns, cells, warning_blocks
from magic_unfold.report.summaries.fits import fit_block
from magic_unfold.report.summaries.points import compact_points_block
from magic_unfold.report.summaries.result import integral_blocks
from magic_unfold.studies.quoted_fit import DETECTION, quoted_fit
from magic_unfold.studies.result import Result


def duration(seconds: float) -> str:
    """Write a time with three digits, in seconds, minutes or hours."""
    unit = "s" if seconds < 2 * TIME["min"] else "min" if seconds < TIME["h"] else "h"
    return f"{float(f'{seconds / TIME[unit]:.3g}'):g} {unit}"


def forecast_blocks(plan: Forecast) -> list[Block]:
    """Return the answer, the results to expect, the sensitivity, and what they rest on."""
    expected = _expected_blocks(plan.result) if plan.result else []
    return [
        _answer_block(plan),
        *expected,
        _sensitivity_block(plan),
        *([Block("Notes", plan.notes)] if plan.notes else []),
        *warning_blocks(plan.warnings),
    ]


def _answer_block(plan: Forecast) -> Block:
    observation, total = plan.observation, totals(plan.observation)
    where = spans(observation.est_edges, observation.usable)
    background = (total["on"] or 0) - plan.excess
    title = f"{plan.name}: {duration(plan.time)}"
    if plan.result is None:
        line = f"From {where}, expect {background:.1f} background events in the ON region."
        return Block(title, [NO_MEASUREMENT, line, "Give a spectrum for the time to a detection."])
    lines = [
        f"{NO_MEASUREMENT} The source is {plan.spectrum}.",
        f"From {where}, expect an excess of {plan.excess:z.1f} events over a background of "
        f"{background:.1f}: {plan.significance:z.1f} sigma (Li & Ma). The analysis, which also "
        f"weighs the energies, finds {plan.result.significance:z.1f} sigma.",
        *_time_lines(plan),
    ]
    return Block(
        f"{title}, {'detection' if plan.result.detected else 'no detection'} expected", lines
    )


def _time_lines(plan: Forecast) -> list[str]:
    detected, curved = plan.detection_time or math.inf, plan.curvature_time or math.inf
    if plan.li_ma_threshold is None or plan.li_ma_time is None:
        return ["The source is never detected, since it gives no events."]
    never = f"not even in {duration(LONGEST)}"
    lines = [
        f"Time to a detection, in half of all observations: {duration(detected)}."
        if detected < math.inf
        else f"The source is never detected, {never}: the background's uncertainty hides it.",
        f"Time to {DETECTION:g} sigma by Li & Ma, above the best threshold of "
        f"{short(plan.li_ma_threshold)} GeV: {duration(plan.li_ma_time)}.",
        f"Time to tell a curved model from a power law at 3 sigma: {duration(curved)}."
        if curved < math.inf
        else f"The spectrum cannot be told from a power law, {never}.",
    ]
    return lines


def _expected_blocks(result: Result) -> list[Block]:
    """Return the fit, the integral flux and the points, each titled as expected."""
    fit, main = quoted_fit(result).fit, result.methods.get(result.method)
    blocks = [
        *([_fit_block(fit)] if fit else []),
        *integral_blocks(result),
        *([compact_points_block(main)] if main else []),
    ]
    return [replace(x, title=f"Expected {x.title[0].lower()}{x.title[1:]}") for x in blocks]


def _fit_block(fit: ForwardFit) -> Block:
    """Return a fit without its goodness, which means nothing for counts that have no noise."""
    block = fit_block(fit)
    return replace(block, lines=[x for x in block.lines if not x.startswith("Fitted from")])


def _sensitivity_block(plan: Forecast) -> Block:
    found = plan.sensitivity
    unseen, unseen_above = found.e2dnde == math.inf, found.integral_flux == math.inf
    columns: dict[str, Sequence[str]] = bin_columns(found.edges) | {
        "E2 dN/dE": cells(found.e2dnde, ".2e", unseen),
        "% Crab": cells(100 * found.crab, ".3g", unseen),
        "limited by": found.criterion.tolist(),
        "flux above": cells(found.integral_flux, ".2e", unseen_above),
        "% Crab above": cells(100 * found.integral_crab, ".3g", unseen_above),
        "above, by": found.integral_criterion.tolist(),
    }
    remarks = []
    if found.is_rough.any():
        columns[""] = ["*" * rough for rough in found.is_rough.tolist()]
        remarks.append("* The background is poorly known here.")
    has_shape = plan.li_ma_threshold is not None
    lines = [
        f"The faintest flux that gives {found.min_significance:g} sigma, {found.min_events:g} "
        f"events and {100 * found.min_background_share:g}% of the background, for "
        + ("the source's spectral shape." if has_shape else f"an index of {TYPICAL_INDEX}."),
        "Estimated E in GeV, E2 dN/dE in TeV cm-2 s-1, the flux above E min in cm-2 s-1",
    ]
    return Block(f"Expected sensitivity in {duration(plan.time)}", lines, columns, remarks=remarks)
