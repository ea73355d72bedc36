"""Which blocks make up the summary of each kind of object."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.forecasting.forecast import Forecast
from magic_unfold.observation.notes import notes_on
from magic_unfold.observation.observation import Observation
from magic_unfold.report.summaries.block import MOST_ROWS, Block, bin_columns, cells, warning_blocks
from magic_unfold.report.summaries.data import data_block, selection_blocks
from magic_unfold.report.summaries.fits import fit_block
from magic_unfold.report.summaries.forecast import forecast_blocks
from magic_unfold.report.summaries.integral import flux_block
from magic_unfold.report.summaries.light_curve import light_curve_blocks, profile_block
from magic_unfold.report.summaries.methods import methods_block
from magic_unfold.report.summaries.notes import note_blocks
from magic_unfold.report.summaries.points import spectrum_blocks
from magic_unfold.report.summaries.result import RUNS_DIFFER, result_blocks
from magic_unfold.report.summaries.runs import runs_block
from magic_unfold.report.summaries.survey import survey_blocks
from magic_unfold.solvers.solution import Solution
from magic_unfold.studies.closure import Closure
from magic_unfold.studies.integral_flux import IntegralFlux
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.profile_fit import ProfileFit
from magic_unfold.studies.survey import Survey
from magic_unfold.unfolding.spectrum import Spectrum


@singledispatch
def blocks(value: Any) -> list[Block]:
    """Return the summary of any observation or result."""
    return result_blocks(value, more="its notes, or the report")


@blocks.register
def _(value: Observation) -> list[Block]:
    runs = [runs_block(value, MOST_ROWS)] if value.parts else []
    said = [*note_blocks(notes_on(value)), *warning_blocks(value.warnings)]
    return [data_block(value), *runs, *selection_blocks(value), *said]


@blocks.register
def _(value: ForwardFit) -> list[Block]:
    varies = value.levels is not None and (value.levels != 1).any()
    not_quoted = f"The result quotes the {value._quoted_instead} instead. That fit is result.fit."
    notes = note_blocks([RUNS_DIFFER] * bool(varies) + [not_quoted] * bool(value._quoted_instead))
    return [fit_block(value), *notes, *warning_blocks(value.warnings)]


@blocks.register
def _(value: IntegralFlux) -> list[Block]:
    sigma = f"Its significance is {value.significance:z.1f} sigma, by the likelihood of this shape."
    return [flux_block(value), Block("", [sigma]), *warning_blocks(value.warnings)]


blocks.register(Survey, survey_blocks)
blocks.register(LightCurve, light_curve_blocks)


@blocks.register
def _(value: ProfileFit) -> list[Block]:
    return [profile_block(value), *warning_blocks(value.warnings)]


blocks.register(Forecast, forecast_blocks)


def _judged(value: Spectrum | Solution) -> list[Block]:
    reasons = [f"Not acceptable, since {reason}." for reason in value.reasons]
    return [methods_block([value]), *warning_blocks([*reasons, *value.warnings])]


@blocks.register
def _(value: Spectrum) -> list[Block]:
    return [*spectrum_blocks(value), *_judged(value)]


@blocks.register
def _(value: Solution) -> list[Block]:
    shown = min(value.unfolded.size, MOST_ROWS)
    columns: dict[str, Sequence[str]] = {
        "bin": [",".join(map(str, index)) for index in np.ndindex(value.unfolded.shape)][:shown],
        "S": cells(value.unfolded.ravel()[:shown], ".5g"),
        "error": cells(value.errors.ravel()[:shown], ".3g"),
    }
    lines = [f"{shown} of {value.unfolded.size} true bins; rank of G {value.rank}"]
    return [Block(f"Solution: {value.method}", lines, columns), *_judged(value)]


@blocks.register
def _(value: Closure) -> list[Block]:
    found = []
    for name, figures in value.methods.items():
        columns = bin_columns(figures.edges) | {
            "truth": cells(figures.truth, ".3e"),
            "bias": cells(figures.bias, "+.1%"),
            "pull mean": cells(figures.pull_mean, "+.2f"),
            "pull width": cells(figures.pull_width, ".2f"),
            "coverage": cells(figures.coverage, ".2f"),
        }
        toys = f"{value.toys - figures.failed} toys, seed {value.seed}"
        truth = f"; the truth is {value.truth}" if value.truth else ""
        line = f"{toys}{truth}; E in GeV; nominal coverage 0.68"
        found.append(Block(f"Closure: {name}", [line], columns))
    return found + warning_blocks(value.warnings)
