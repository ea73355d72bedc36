"""Flux points in plain text: our own CSV, or a table that was typed from a paper."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.tables import Layout, parse_layout, parse_numbers
from magic_unfold.readers.points.columns import GAP, Column, HeadedTable
from magic_unfold.readers.points.headings import STEMS, TIME

_IN_REMARK = re.compile(r"\b(UL_CONF|DEABSORB)\s*[=:]\s*([\w.]+(?:,\d+)? ?(?:%|sigma|σ)?)", re.I)
_OF_OUR_CSV = {"method": "METHOD", "format": "MUFORMAT", "kind": "DEABSORB"}  # constant columns
_NOT_NUMBERS = ("is_ul", "ul", "success", "ul_conf", TIME)
_PLUS_MINUS = re.compile(r" *(?:±|\+/?-) *")
_POWER = re.compile(r"(?:\s*[×x*·]\s*10\s*\^?\s*\{?|[eE])([-+]?\d+)\}?")
_WITH_SHARED_POWER = re.compile(rf"\((.*)±(.*)\){_POWER.pattern}")
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def parse_text(text: str) -> HeadedTable:
    """Find the headings, cells and keywords. The cells stay text until their meaning is known."""
    joined = re.sub("< +", "<", _PLUS_MINUS.sub("±", text))  # so that spaces do not part them
    layout = parse_layout(joined, has_gaps=True)
    by_column = zip(*(cells for _, cells in layout.rows), strict=True)
    headings = list(zip(layout.names, layout.stated_units, strict=True))
    columns = [
        Column(place, *(headings[place - 1] if headings else ("", "")), cells)
        for place, cells in enumerate(by_column, 1)
    ]
    lines = [line for line, _ in layout.rows]
    return HeadedTable(columns, _keywords(layout, columns), len(lines), lines, layout.delimiter)


def _keywords(layout: Layout, columns: list[Column]) -> dict[str, Any]:
    """Take them from comments such as ``# UL_CONF = 0.95``, and from our CSV's constant columns."""
    found = {key.upper(): x for line in layout.remarks for key, x in _IN_REMARK.findall(line)}
    by_heading = {each.heading.lower(): each for each in columns}
    if {"ul_conf", *_OF_OUR_CSV} <= by_heading.keys():
        found |= {key: constant(by_heading[heading]) for heading, key in _OF_OUR_CSV.items()}
    return {key: value.strip() for key, value in found.items() if value}


def constant(column: Column) -> str:
    """Return the one word that a column has in all its filled rows, or nothing."""
    words = set(column.words()) - {""}
    if len(words) > 1:
        raise UnfoldError(
            f"its column {column.label} must be the same in every row. Split the file."
        )
    return words.pop() if words else ""


def with_numbers(table: HeadedTable, columns: dict[str, Column]) -> dict[str, Column]:
    """Turn the text of `columns`, which are by meaning, into numbers.

    Errors and limits that stand in the cells of a value become columns of their own. All cells are
    parsed together, since a comma is a decimal mark either in all of them or in none.
    """
    numeric = {name: each for name, each in columns.items() if name not in _NOT_NUMBERS}
    if table.lines is None or not numeric:
        return columns
    rows = [
        (line, [part for each in numeric.values() for part in _parts(each.cells[row])])
        for row, line in enumerate(table.lines)
    ]
    numbers = parse_numbers(rows, table.delimiter, has_gaps=True).T.reshape(-1, 3, table.rows)
    parsed = dict(columns)
    for (name, column), (value, error, limit) in zip(numeric.items(), numbers, strict=True):
        if name.endswith("_ul"):
            value, limit = np.fmin(value, limit), np.nan * limit
        parsed[name] = replace(column, cells=value)
        for ending, cells in (("_err", error), ("_ul", limit)):
            if np.isnan(cells).all() or name == "e_ref":  # its ± is the bin, and is not needed
                continue
            if name not in STEMS or name + ending in columns:
                raise UnfoldError(
                    f"has ± or < in the column {column.label}. Write plain numbers there."
                )
            parsed[name + ending] = replace(column, cells=cells)
    return parsed


def _parts(cell: str) -> tuple[str, str, str]:
    """Return the value, the error and the limit in a cell such as (1.2 ± 0.3)e-11 or <2e-12."""
    if GAP.fullmatch(cell):
        return "", "", ""
    cell = cell.translate(_SUPERSCRIPTS)
    if shared := _WITH_SHARED_POWER.fullmatch(cell):
        return f"{shared[1]}e{shared[3]}", f"{shared[2]}e{shared[3]}", ""
    cell = _POWER.sub(r"e\1", cell)
    if cell.startswith("<"):
        return "", "", cell[1:]
    value, _, error = cell.partition("±")
    if error and ("e" in value) != ("e" in error):
        return cell, "", ""  # in 1.2 ± 0.3e-11 the power may be meant for both, so it is refused
    return value, error, ""
