"""Results side by side for a paper: a table of their fluxes and limits, and one of their fits.

What all rows share, such as the range of energy, stands in the caption and not in a column.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from magic_unfold.core.errors import unique
from magic_unfold.core.units import TIME
from magic_unfold.studies.side_by_side import Row, parameter_units
from magic_unfold.writers import latex
from magic_unfold.writers.fit_table import UNITS, errors_of, maths

_MARK = r"$^\dagger$"


@dataclass
class _Table:
    """The columns of some rows, each with its heading and unit, and the sentences of a caption."""

    rows: Sequence[Row]
    caption: list[str]
    columns: list[list[str]] = field(default_factory=list)

    def add(self, heading: str, unit: str, cell: Callable[[Row], str], shared: str = "") -> None:
        """Add a column, unless it is empty.

        If its cells are all alike, the sentence `shared` stands for it, with the cell at its {}.
        """
        cells = [cell(row) for row in self.rows]
        distinct = unique(filter(None, cells))
        is_alike = len(distinct) == 1 and all(
            own or row.cells.get("problem") for own, row in zip(cells, self.rows, strict=True)
        )
        if shared and is_alike:
            self.caption.append(shared.replace("{}", distinct[0]))
        elif distinct:
            head = [heading, f"({unit})" if unit else ""]
            self.columns.append([*head, *(each or latex.MISSING for each in cells)])

    def text(self) -> str:
        """Return the LaTeX, with the names first, and all that speaks against a row in comments."""
        names, comments = ["", ""], []
        for row in self.rows:
            name, doubt, problem = (row.cells.get(key, "") for key in ("name", "doubt", "problem"))
            names.append(latex.text(name) + _MARK * bool(doubt))
            said = filter(None, (problem, doubt, row.cells.get("warnings")))
            comments += [f"Warning: {name}: {each}" for each in said]
        caption = list(self.caption)
        if any(row.cells.get("doubt") for row in self.rows):
            caption.append(rf"\textbf{{{_MARK}A check speaks against this row.}}")
        if any(row.cells.get("problem") for row in self.rows):
            caption.append("A row without numbers could not be analysed.")
        lines = list(zip(names, *self.columns, strict=True))
        return latex.table("\n  ".join(caption), lines[:2], lines[2:], comments)


def latex_tables(rows: Sequence[Row], remark: str = "") -> str:
    """Return ``table`` environments that need no package. A `remark` is for that of the fits."""
    measured = [row for row in rows if "significance" in row.cells]
    fitted = [row for row in rows if row.parameters or "significance" not in row.cells]
    tables = [_flux_table(measured)] * bool(measured) + [_fit_table(fitted, remark)] * bool(fitted)
    return "\n".join(each.text() for each in tables)


def _number(column: str, form: str, unit: float = 1) -> Callable[[Row], str]:
    return lambda row: _written(row.number(column) / unit, form)


def _written(value: float, form: str) -> str:
    return f"${value:{form}}$" if math.isfinite(value) else ""


def _text(column: str) -> Callable[[Row], str]:
    return lambda row: latex.text(row.cells.get(column, ""))


def _has_limit(row: Row) -> bool:
    return "convention" in row.cells and (row.cells["is_limit"] or not row.cells["detected"])


def _flux(row: Row) -> str:
    """Return the flux or its limit. One of two to five sigma has both."""
    if "convention" not in row.cells:
        return ""
    limit = latex.upper_limit(row.number("upper_limit"))
    if row.cells["is_limit"]:
        return limit
    kinds = [kind for kind in ("err", "sys") if f"flux_{kind}n" in row.cells]
    errors = [[row.number(f"flux_{kind}{side}") for side in "np"] for kind in kinds]
    flux = latex.measurement(row.number("flux"), np.array(errors))
    return f"{flux} ({limit})" if _has_limit(row) else flux


def _energies(row: Row) -> str:
    ends = row.number("e_min"), row.number("e_max")
    return "" if math.isnan(ends[0]) else "--".join(map(latex.energy, ends))


def _flux_table(rows: Sequence[Row]) -> _Table:
    table = _Table(rows, ["Integral fluxes, as observed."])
    table.add("RA", "deg", _number("ra", ".3f"))
    table.add("Dec", "deg", _number("dec", ".3f"))
    table.add("Time", "h", _number("effective_time", ".2f", TIME["h"]))
    table.add("Signif.", r"$\sigma$", lambda row: _written(row.quoted_significance, "z.1f"))
    table.add("Energies", "GeV", _energies, "The range of energy is {} GeV.")
    table.add("Flux", latex.PER_AREA, _flux)
    if any("convention" in row.cells and not row.cells["is_limit"] for row in rows):
        table.caption.append(r"Errors are at 68.3\% confidence, and any second ones systematic.")
    # Each assumption is said once in the caption, with its rows if they differ in it.
    limits = [row for row in rows if _has_limit(row)]
    shapes = unique(row.cells["assumed_spectrum"] for row in rows if "convention" in row.cells)
    if len(shapes) == 1:
        table.caption.append(f"The fluxes and limits are for {latex.text(shapes[0])}.")
    else:  # a detected source mostly has its own fit, which the other table gives
        table.caption += _assumed(limits, "assumed_spectrum", "Limits{} are for {}.")
    table.caption += _assumed(limits, "convention", "A limit{} is {}.")
    return table


def _assumed(rows: Sequence[Row], column: str, sentence: str) -> list[str]:
    """Return a sentence for each value of a column. All but the commonest name their rows."""
    names: dict[str, list[str]] = {}
    for row in rows:
        names.setdefault(row.cells[column], []).append(row.cells["name"])
    values = sorted(names, key=lambda value: len(names[value]))
    whose = [f" of {', '.join(names[value])}" for value in values[:-1]]
    whose.append(" of the others" if whose else "")
    return [latex.text(sentence.format(*pair)) for pair in zip(whose, values, strict=False)]


def _parameter(name: str) -> Callable[[Row], str]:
    def cell(row: Row) -> str:
        if not (own := row.parameters.get(name)):
            return ""
        if own["_err"] == 0 and not row.cells["doubt"]:
            return latex.measurement(own[""], np.array([])) + " (fixed)"
        return latex.measurement(own[""], errors_of(own) if own["_err"] else np.array([]))

    return cell


def _goodness(row: Row) -> str:
    return f"${row.number('chi2'):.1f} / {row.number('ndf'):.0f}$" if row.parameters else ""


def _fit_table(rows: Sequence[Row], remark: str) -> _Table:
    errors = r"Errors are at 68.3\% confidence, and any second ones systematic."
    table = _Table(rows, ["Fitted spectra.", *filter(None, [latex.text(remark)]), errors])
    table.add("Model", "", _text("model"), "The model is {}.")
    table.add("Absorbed by", "", _text("absorption"), "It is intrinsic, and absorbed by {}.")
    table.add("$E_0$", "GeV", _number("e0", "g"), "$E_0$ is {} GeV.")
    of_users = {name for row in rows if not row.is_built_in for name in row.parameters}
    for name in parameter_units(rows):
        heading = (latex.text(name), "") if name in of_users else (maths(name), UNITS.get(name, ""))
        table.add(*heading, _parameter(name))
    table.add(r"$\chi^2$ / d.o.f.", "", _goodness)
    return table
