"""Flux points from a table or a file, with what the user must be told of their reading."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import Array
from magic_unfold.core.caps import MAX_BINS, require_at_most
from magic_unfold.core.errors import UnfoldError, blame, first_few, unknown
from magic_unfold.core.io.files import resolve
from magic_unfold.models.flux_points import UNNAMED_TABLE, FluxPoints
from magic_unfold.readers.points import keywords, values
from magic_unfold.readers.points.columns import HeadedTable, NamedTable
from magic_unfold.readers.points.covariance import covariance_path, with_covariance
from magic_unfold.readers.points.files import from_astropy, open_tables, require_few_points
from magic_unfold.readers.points.headings import TIME
from magic_unfold.readers.points.naming import how_read, matches, name_columns

_OF_POINTS = ("SED", "FLUXPOINTS")  # the names of the extension in Fermipy's files and Gammapy's
_OF_FERMIPYS_MODEL = ("MODEL_FLUX", "PARAMS")  # a curve of dnde, and its parameters' covariance
_SAYS_LIMIT = re.compile(r"\b(u\.?l|upper[ _-]?limit)\b|^limit$|^<$", re.I)
_MOST_NAMED = 12  # columns in one sentence


def is_points_table(value: Any) -> bool:
    """Tell whether a value is of a type that `read_flux_points` takes."""
    return isinstance(value, str | os.PathLike) or hasattr(value, "colnames")


def read_flux_points(source: Any, columns: Mapping[Any, Any] | None = None) -> FluxPoints:
    """Read an astropy table, or a file with the covariance that this package wrote for it.

    `columns` gives meanings by heading, as in ``{"F": "dnde [TeV-1 cm-2 s-1]"}``.
    """
    return read_several([source], columns)[0]


def read_several(sources: Sequence[Any], columns: Mapping[Any, Any] | None) -> list[FluxPoints]:
    """Read tables or files. Each heading in `columns` must be in at least one of them."""
    if not isinstance(columns, Mapping | None):
        raise UnfoldError(f"columns must be as in {{'E': 'e_ref'}}, not {columns!r}.")
    opened = [_opened(each) for each in sources]
    present = [column for _, tables in opened for table in tables for column in table.columns]
    for key in columns or {}:
        if not any(matches(key, each) for each in present):
            raise unknown("heading in columns", key, [each.label for each in present])
    return [_read(path, tables, columns or {}) for path, tables in opened]


def _opened(source: Any) -> tuple[Path | None, list[HeadedTable]]:
    if not is_points_table(source):
        raise UnfoldError(
            f"flux points must be an astropy table or a file name, not a {type(source).__name__}."
        )
    if hasattr(source, "colnames"):
        return None, [from_astropy(source)]
    path = resolve(source)
    return path, [
        x for x in open_tables(path) if x.keywords.get("EXTNAME") not in _OF_FERMIPYS_MODEL
    ]


def _read(path: Path | None, tables: list[HeadedTable], columns: Mapping[Any, Any]) -> FluxPoints:
    with blame(path or UNNAMED_TABLE):
        table = _the_points(tables, columns)
        with _naming_unknown(table):
            _require_spectrum(table)
            quantity = values.quantity_to_read(table)
            points = _points(table, quantity)
    matrix, beside = _the_covariance(table, tables, path)
    if matrix is not None:
        with blame(beside or path or UNNAMED_TABLE):
            points = with_covariance(points, table, matrix, quantity, values.QUANTITIES[quantity])
    doubts = _doubts(table, points, path.name if path else UNNAMED_TABLE)
    points = replace(points, columns=how_read(table), _doubts=doubts)
    if path is None:
        return points
    stem = Path(path.name.removesuffix(".gz")).stem
    if points.is_unfolded and "DEABSORB" not in table.keywords:  # format 1 has only the name
        points = replace(points, is_intrinsic=stem.endswith("_intrinsic"))
    files = tuple(str(each.absolute()) for each in (path, beside) if each)
    return replace(points, name=points.name or stem, files=files)


def _the_points(tables: list[HeadedTable], columns: Mapping[Any, Any]) -> NamedTable:
    """Return the table that declares itself to be the points, or else the one that has fluxes."""
    if not tables:
        raise UnfoldError("holds no table of flux points. Is it the right file?")
    declared = [each for each in tables if each.keywords.get("EXTNAME") in _OF_POINTS]
    named = [name_columns(each, columns) for each in declared or tables if not each.has("kernel")]
    found = [each for each in named if values.stated_quantities(each)]
    if not found and (tables[0].has("covariance") or not named):
        raise UnfoldError("is the covariance of flux points. Give their own file, which finds it.")
    if len(found) > 1:
        raise UnfoldError(
            f"holds {len(found)} tables of flux points. Read one with astropy, and pass that."
        )
    return (found or named)[0]


def _the_covariance(
    table: NamedTable, tables: list[HeadedTable], path: Path | None
) -> tuple[NamedTable | None, Path | None]:
    """Return the table that has the covariance, and its file if it stands beside the points'."""
    if "covariance" in table:
        return table, None
    for each in tables:
        if each is not table.headed and each.has("covariance"):
            return NamedTable.by_headings(each), None
    if path and "MUFORMAT" in table.keywords and (beside := covariance_path(path)).exists():
        for each in open_tables(beside):
            # That of an earlier release cannot be checked against its CSV, which has no dnde_err.
            if "dnde_err" in table or each.has("kernel"):
                return NamedTable.by_headings(each), beside
    return None, None


@contextmanager
def _naming_unknown(table: NamedTable) -> Iterator[None]:
    """Add the columns that were not read to a refusal, since what it misses may stand in them."""
    try:
        yield
    except UnfoldError as error:
        if not table.unknown:
            raise
        raise UnfoldError(f"{error} {_not_read(table, 'it')}") from None


def _require_spectrum(table: NamedTable) -> None:
    keywords.require_known_format(table)
    require_few_points(len(table))
    if not table.chosen and not any(each.heading for each in table.headed.columns):
        raise UnfoldError(
            "has no line of headings. Add one, such as 'e_ref [TeV], dnde [TeV-1 cm-2 s-1], "
            "dnde_err'."
        )
    if not len(table):
        raise UnfoldError("has no rows.")
    if _is_light_curve(table):
        raise UnfoldError(
            "is a light curve, with a flux for each time. Flux points have a row for each energy: "
            "give the spectrum of one period."
        )


def _is_light_curve(table: NamedTable) -> bool:
    """Tell a flux against time from a spectrum whose rows say when they were measured."""
    if TIME not in table:
        return False
    energies = [table.columns[name].numbers() for name in values.ENERGIES if name in table]
    if not energies or energies[0].ndim > 1:
        return True
    return len(set(energies[0])) < len(table) and len(set(table.columns[TIME].words())) > 1


def _points(table: NamedTable, quantity: str) -> FluxPoints:
    """Return the points without their covariance. E² dN/dE is turned into dN/dE."""
    is_integral = quantity in values.INTEGRALS
    if quantity == "flux":
        values.require_plain_flux(table)
    if is_integral:  # each takes the model at many energies
        require_at_most(len(table), MAX_BINS, "integral fluxes", "Join them, or give dnde.")
    energies = values.read_energies(table, needs_bins=is_integral)
    rows = values.read_values(table, quantity, energies.reference)
    scale = units.sed_factor(energies.reference) if quantity == "e2dnde" else 1.0
    stated = table.keywords
    return FluxPoints(
        quantity if is_integral else "dnde",
        *energies,
        value=rows.value / scale,
        error_low=rows.error_low / scale,
        error_high=rows.error_high / scale,
        upper_limit=np.where(np.isnan(rows.limit), np.inf, rows.limit / scale),
        is_limit=rows.is_limit,
        to_dnde=values.to_dnde(table, quantity, energies) if is_integral else np.ones(len(table)),
        confidence=keywords.confidence(table),
        name=str(stated.get("OBJECT") or stated.get("SRCNAME") or ""),
        is_intrinsic=keywords.is_intrinsic(table),
        is_unfolded="METHOD" in stated and ("mean_dnde" in table or "MUFORMAT" in stated),
    )


def _doubts(table: NamedTable, points: FluxPoints, label: str) -> tuple[str, ...]:
    """Name the columns and the rows that were left out, unless they are known to be harmless."""
    sentences = [_not_read(table, label)] if table.unknown else []
    failed = ~table.flags("success", default=True)
    if failed.any():
        sentences.append(
            f"{failed.sum()} of the rows in {label} are not used, since their success is false."
        )
    if (empty := ~points.usable & ~failed).any() and not points.is_unfolded:
        sentences.append(
            f"{empty.sum()} of the rows in {label} have neither a value nor a limit of "
            f"{points.quantity}, and are not used. A column of limits is named as in dnde_ul."
        )
    if (remarked := _remarked_as_limits(table) & ~points.is_limit).any():
        sentences.append(
            f"{remarked.sum()} of the rows in {label} have a remark that calls them limits, but "
            "were taken as measurements. Mark the limits with 1 in a column named ul."
        )
    return tuple(sentences)


def _not_read(table: NamedTable, label: str) -> str:
    names = [repr(each.label) for each in table.unknown]
    return (
        f"These columns of {label} were not read: {first_few(names, _MOST_NAMED)}. Say what each "
        f"holds, as in columns={{{names[0]}: 'dnde_err'}}, or 'ignore'."
    )


def _remarked_as_limits(table: NamedTable) -> Array:
    """Mark the rows for which a column of remarks says "UL" or "upper limit"."""
    marked = np.full(len(table), False)
    read = {each.place for each in (*table.columns.values(), *table.unknown)}
    for column in table.headed.columns:
        if column.place not in read and isinstance(column.cells[0], str | bytes):
            marked |= [bool(_SAYS_LIMIT.search(word)) for word in column.words()]
    return marked
