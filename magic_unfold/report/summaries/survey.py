"""The summary of a survey."""

import math
from collections.abc import Sequence

import numpy as np

from magic_unfold.core.arrays import Array, short
from magic_unfold.core.units import TIME
from magic_unfold.report.summaries.block import MOST_ROWS, Block, cells, warning_blocks
from magic_unfold.report.summaries.numbers import limit, measured
from magic_unfold.studies.side_by_side import Row
from magic_unfold.studies.survey import Survey

_MEANINGS = (
    "RA and Dec are in degrees. The flux is in cm-2 s-1, above E min in GeV. A target that is not "
    "detected has its upper limit. The significance is Li and Ma's, unless the likelihood decided."
)


def of_undetected(survey: Survey) -> Array:
    """Return Li and Ma's significance of each target that was analysed and is not detected."""
    sigmas = np.array([row.number("li_ma") for row in survey._rows if not row.cells["detected"]])
    return sigmas[np.isfinite(sigmas)]


def _flux(row: Row) -> str:
    if "is_limit" not in row.cells:
        return ""
    if row.cells["is_limit"]:
        return limit(row.number("upper_limit"))
    return measured(*map(row.number, ("flux", "flux_errn", "flux_errp")))


def _remark(row: Row) -> str:
    words = {"problem": "FAILED", "doubt": "doubtful", "warnings": "warnings"}
    return next((word for column, word in words.items() if row.cells.get(column)), "")


def _columns(rows: Sequence[Row]) -> dict[str, Sequence[str]]:
    def numbers(column: str) -> Array:
        return np.array([row.number(column) for row in rows])

    return {
        "target": [" ".join(row.cells["name"].split()) for row in rows],
        "RA": cells(numbers("ra"), ".3f"),
        "Dec": cells(numbers("dec"), ".3f"),
        "hours": cells(numbers("effective_time") / TIME["h"], ".2f"),
        "sigma": cells([row.quoted_significance for row in rows], "z.1f"),
        "E min": ["" if math.isnan(each) else short(each) for each in numbers("e_min")],
        "flux": list(map(_flux, rows)),
        "": list(map(_remark, rows)),
    }


def survey_blocks(survey: Survey, most_rows: int | None = MOST_ROWS) -> list[Block]:
    """Return the table of the targets, and why any has failed."""
    rows = survey._rows
    detected = sum(row.cells["detected"] for row in rows)
    failed = [f"{x.cells['name']}: {x.cells['problem']}" for x in rows if x.cells["problem"]]
    counts = f"{len(rows)} target{'s' * (len(rows) > 1)}, {detected} detected"
    lines = list(survey.notes)
    if len(sigmas := of_undetected(survey)) > 1:
        lines.append(
            f"Those not detected have a mean significance of {sigmas.mean():z.2f} and a width of "
            f"{sigmas.std(ddof=1):.2f}. Empty fields would give 0 +- {len(sigmas) ** -0.5:.2f} "
            f"and 1 +- {(2 * (len(sigmas) - 1)) ** -0.5:.2f}."
        )
    if most_rows and len(rows) > most_rows:
        order = np.argsort([-row.quoted_significance for row in rows], kind="stable")
        rows = tuple(rows[at] for at in order[:most_rows])
        lines.append(f"These are the {most_rows} most significant. The table has them all.")
    title = f"{survey.name or 'Survey'}: {counts}" + f", {len(failed)} failed" * bool(failed)
    blocks = [Block(title, lines, _columns(rows), remarks=[_MEANINGS])]
    blocks += [Block("Failed", failed[:most_rows], is_warning=True)] * bool(failed)
    return blocks + warning_blocks(survey.warnings)
