"""Results, fits and integral fluxes side by side: a row for each, and the table of the rows."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import Struct, structs

from magic_unfold.core import units
from magic_unfold.core.errors import UnfoldError, unique
from magic_unfold.core.statistics import total_shifts
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.models.built_in import ENERGY_PARAMETERS, BuiltIn
from magic_unfold.settings.signatures import public
from magic_unfold.studies.integral_flux import IntegralFlux
from magic_unfold.studies.quoted_fit import DETECTION, quoted_fit
from magic_unfold.studies.result import Result

if TYPE_CHECKING:
    from astropy.table import Table

Cells = dict[str, Any]  # a number, a truth value or a text by its column

_FLUX_UNIT = "cm-2 s-1"
_FLUXES = ("flux", "flux_errn", "flux_errp", "flux_err_mc", "flux_sysn", "flux_sysp", "upper_limit")
_OF_FIT = {"model": "", "absorption": "", "e0": "GeV", "chi2": "", "ndf": "", "probability": ""}
# The columns in their order, with their units. The parameters stand after e0.
_COLUMNS = {
    "name": "",
    **{"ra": "deg", "dec": "deg", "effective_time": "s"},
    **{"significance": "", "li_ma": "", "detected": "", "e_min": "GeV", "e_max": "GeV"},
    **dict.fromkeys(_FLUXES, _FLUX_UNIT),
    **{"is_limit": "", "confidence": "", "assumed_spectrum": "", "convention": ""},
    **_OF_FIT,
    **{"doubt": "", "warnings": "", "problem": ""},
}
_TRUTHS = ("detected", "is_limit")
_TEXTS = (
    *("name", "assumed_spectrum", "convention", "model", "absorption"),
    *("doubt", "warnings", "problem"),
)
_PARAMETER_UNITS = {"f0": units.FLUX_UNIT} | dict.fromkeys(ENERGY_PARAMETERS, "GeV")
_SUFFIXES = ("_err", "_errn", "_errp", "_sysn", "_sysp")
_NOT_VALID = "The fit is not valid, and its errors do not hold."


class Row(Struct, frozen=True):
    """What a table says of one object. It holds no arrays, so a survey can keep any number.

    Attributes
    ----------
    cells : dict
    parameters : dict of dict
        Of the fit. Each has its value under "", and its errors under their suffixes.
    is_built_in : bool
        Whether the model is one of ours. Only those say what their parameters' units are.
    """

    cells: Cells
    parameters: dict[str, dict[str, float]] = {}
    is_built_in: bool = True

    def with_cells(self, **cells: Any) -> "Row":
        """Return a copy in which some cells are added or changed."""
        return structs.replace(self, cells=self.cells | cells)

    def without_fit(self) -> "Row":
        """Return a result's row with its flux alone."""
        return Row({name: x for name, x in self.cells.items() if name not in _OF_FIT})

    def number(self, column: str) -> float:
        """Return the number in a column, or NaN."""
        return float(self.cells.get(column, math.nan))

    @property
    def quoted_significance(self) -> float:
        """Li and Ma's, unless there is none, or the likelihood has decided otherwise."""
        li_ma = self.number("li_ma")
        agrees = not math.isnan(li_ma) and (li_ma >= DETECTION) == self.cells["detected"]
        return li_ma if agrees else self.number("significance")


@public()
def to_table(values: Any) -> "Table":
    """Put results, fits or integral fluxes side by side.

    Parameters
    ----------
    values : list or dict of Result, ForwardFit or IntegralFlux
        The keys of a dict are the names of the rows. Those of a list have their own names.

    Returns
    -------
    astropy.table.Table
        A row for each, with its ``name``. A number that a row lacks is NaN.

        An integral flux gives ``significance``, ``detected``, ``e_min`` and ``e_max`` (GeV), and
        ``flux``, ``flux_errn``, ``flux_errp`` and ``upper_limit`` (cm⁻² s⁻¹). Quote the limit where
        ``is_limit``, with its ``confidence``, ``assumed_spectrum`` and ``convention``.

        A fit gives ``model``, ``e0`` (GeV), each parameter with its error, as in ``a`` and
        ``a_err``, and ``chi2``, ``ndf`` and ``probability``. MINOS adds ``_errn`` and ``_errp``,
        and systematics add ``_sysn`` and ``_sysp``.

        A result gives its integral flux, the fit that its summary quotes, ``effective_time`` (s),
        its own ``significance``, and Li and Ma's as ``li_ma``.

        ``doubt`` is empty unless a verdict or a fit speaks against the row. ``warnings`` has the
        others.

    Examples
    --------
    >>> observation = mu.read("data/tables/analysis.toml")
    >>> fits = {name: mu.forward(observation, name) for name in ("power-law", "log-parabola")}
    >>> indices = mu.to_table(fits)["name", "a", "a_err"]
    """
    return table_of(rows_of(values))


def rows_of(values: Any) -> list[Row]:
    """Return the rows of a dict, of a list, or of one object."""
    if isinstance(values, Mapping):
        rows = [row_of(each).with_cells(name=str(name)) for name, each in values.items()]
    elif isinstance(values, Iterable) and not isinstance(values, str | bytes):
        rows = list(map(row_of, values))
    else:
        rows = [row_of(values)]
    if not rows:
        raise UnfoldError("there is nothing to put in a table. Give at least one result.")
    return rows


def row_of(value: Any) -> Row:
    """Return the row of a result, a fit or an integral flux."""
    if isinstance(value, Result):
        row = _result_row(value)
    elif isinstance(value, ForwardFit):
        row = _fit_row(value)
    elif isinstance(value, IntegralFlux):
        row = Row({"name": value.name, **_flux_cells(value)})
    else:
        raise UnfoldError(
            f"a table takes results, fits and integral fluxes, not a {type(value).__name__}. "
            "Flux points give a fit with fit_points, and a saved result is opened with load."
        )
    return row.with_cells(warnings=" ".join(value.warnings))


def _flux_cells(flux: IntegralFlux) -> Cells:
    cells = {
        "significance": flux.significance,
        "detected": bool(flux.significance >= DETECTION),
        "e_min": flux.energy_range[0],
        "e_max": flux.energy_range[1],
        "flux": flux.flux,
        "flux_errn": flux.flux - flux.flux_low,
        "flux_errp": flux.flux_high - flux.flux,
        "upper_limit": flux.upper_limit,
        "is_limit": bool(flux.is_limit),
        "confidence": flux.confidence,
        "assumed_spectrum": flux.spectrum,
        "convention": flux.convention,
    }
    if flux.mc_error is not None:
        cells["flux_err_mc"] = flux.mc_error
    if flux.systematics:
        cells["flux_sysn"], cells["flux_sysp"] = map(float, total_shifts(flux.systematics.values()))
    return cells


def _fit_row(fit: ForwardFit) -> Row:
    chi2, ndf = (fit.goodness.chi2, fit.goodness.ndf) if fit.goodness else (fit.stat, fit.ndf)
    cells = {"name": fit.name, "model": fit.model, "e0": fit.e0, "chi2": chi2, "ndf": ndf}
    cells |= {"probability": fit.probability, "doubt": "" if fit.valid else _NOT_VALID}
    if fit.absorption:
        cells["absorption"] = fit.absorption.label
    return Row(cells, parameters_of(fit), isinstance(fit.function, BuiltIn))


def parameters_of(fit: ForwardFit) -> dict[str, dict[str, float]]:
    """Return each parameter's value under "", and its errors under their suffixes.

    MINOS knows nothing of the MC, so that share is added to its errors in quadrature.
    """
    found = {}
    for index, (name, value) in enumerate(fit.values.items()):
        own = {"": value, "_err": fit.errors[name]}
        if name in fit.minos:
            of_mc = 0.0 if fit.mc_covariance is None else fit.mc_covariance[index, index]
            own["_errn"], own["_errp"] = np.sqrt(np.square(fit.minos[name]) + of_mc)
        if fit.systematics:
            own["_sysn"], own["_sysp"] = (x[index] for x in total_shifts(fit.systematics.values()))
        found[name] = {suffix: float(number) for suffix, number in own.items()}
    return found


def _result_row(result: Result) -> Row:
    observation, flux, fit = result.observation, result.integral_flux, quoted_fit(result).fit
    row = _fit_row(fit) if fit else Row({})
    if flux:
        row = row.with_cells(**_flux_cells(flux))
        row = row.with_cells(is_limit=bool(flux.is_limit or not result.detected))
    li_ma, time = observation.significance, observation.effective_time
    doubts = bad_verdict(result), row.cells.get("doubt", "")
    return row.with_cells(
        name=observation.name,
        effective_time=math.nan if time is None else time,
        significance=li_ma if result.significance is None else result.significance,
        li_ma=li_ma,
        detected=bool(result.detected),
        doubt=" ".join(filter(None, doubts)),
    )


def bad_verdict(result: Result) -> str:
    """Return the verdict if it speaks against quoting the numbers, and else nothing."""
    is_bad = result.failed_checks or (result.detected and not result.representative)
    return result.verdict if is_bad else ""


def parameter_units(rows: Sequence[Row]) -> dict[str, str]:
    """Return the unit of every parameter of some rows. One of a user's function has none."""
    of_users = {name for row in rows if not row.is_built_in for name in row.parameters}
    names = unique(name for row in rows for name in row.parameters)
    return {name: "" if name in of_users else _PARAMETER_UNITS.get(name, "") for name in names}


def table_of(rows: Sequence[Row]) -> "Table":
    """Return the columns that any of the rows has."""
    from astropy.table import Column, Table

    columns = []
    for name, unit in _COLUMNS.items():
        if any(name in row.cells for row in rows):
            columns.append(_column(name, unit, [row.cells.get(name) for row in rows]))
        if name == "e0":
            columns += [Column(x, heading, unit=u or None) for heading, u, x in _fitted(rows)]
    return Table(columns)


def _column(name: str, unit: str, cells: list[Any]) -> Any:
    from astropy.table import Column, MaskedColumn

    if name in _TEXTS:
        return Column([each or "" for each in cells], name, dtype=str)
    if name not in _TRUTHS:
        return Column(np.array(cells, float), name, unit=unit or None)
    truths, absent = list(map(bool, cells)), [each is None for each in cells]
    if any(absent):
        return MaskedColumn(truths, name, mask=absent, fill_value=False)
    return Column(truths, name)


def _fitted(rows: Sequence[Row]) -> list[tuple[str, str, list[float]]]:
    """Return the heading, the unit and the numbers of each column of a parameter or its errors."""
    found, taken = [], set(_COLUMNS)
    for name, unit in parameter_units(rows).items():
        heading = name
        # A user's parameter may have the name of another column, and FITS ignores the case.
        while taken & (own := {(heading + suffix).lower() for suffix in ("", *_SUFFIXES)}):
            heading = f"fit_{heading}"
        taken |= own
        given = [row.parameters.get(name, {}) for row in rows]
        found += [
            (heading + suffix, unit, [each.get(suffix, math.nan) for each in given])
            for suffix in ("", *_SUFFIXES)
            if any(suffix in each for each in given)
        ]
    return found
