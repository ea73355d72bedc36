"""Laying summaries out as HTML. Every piece of text is escaped here."""

import re
from collections.abc import Iterable
from html import escape
from urllib.parse import quote

from magic_unfold.report.summaries.block import TEXT_COLUMNS, Block
from magic_unfold.writers.fit_table import EXPONENT

_NUMBER = r"(?:\d+(?:\.\d+)?|inf)"
_START, _END = r"(?<![^\s(/])", r"(?![\w-]|\.\w)"  # of a word, and not inside a file's name
# Inline, since a notebook has no style sheet of ours.
_STACKED = "display:inline-block;vertical-align:middle;font-size:.75em;line-height:1.1"
_SIGNS = {"+-": "±", "chi2": "χ²", "deg2": "deg²"}
# The summaries are plain ASCII. These rules, in their order, turn its forms into those of print.
_RULES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (rf"{_START}(\+-|chi2|deg2){_END}", lambda found: _SIGNS[found[1]]),
        (r"(?<=\d) sigma\b|^sigma$", "σ"),
        (rf"{_START}(TeV|cm|s)-(\d){_END}", r"\1<sup>−\2</sup>"),
        (
            rf"({_START}[-+]?{_NUMBER}|\))e(?:\+|(-))?0?(\d+){_END}",
            r"\1&nbsp;×&nbsp;10<sup>\2\3</sup>",
        ),
        (
            rf"(?<=\d) -({_NUMBER}) \+({_NUMBER})",
            rf' <span style="{_STACKED}">+\2<br>−\1</span>',
        ),
        (r"(?<![^\s(>])-(?=\d|E/|\(E/)|(?<= )-(?= )", "−"),
        (r"\binf\b", "∞"),
    )
]
_INDEXED = re.compile(r"\b(f(?=0)|e(?=0|cut|break)|a(?=2)|log(?=10))(0|2|10|cut|break)\b")


def text(value: object) -> str:
    """Return HTML that shows a value as it is. A notebook would take dollar signs for maths."""
    return escape(str(value)).replace("$", "<span>$</span>")


def typeset(plain: str) -> str:
    """Return HTML in which units, powers of ten, errors and a model's formula are set."""
    html = text(plain)
    for pattern, replacement in _RULES:
        html = pattern.sub(replacement, html)
    if plain.startswith("dN/dE = "):
        html = EXPONENT.sub(lambda found: f"<sup>{found[1] or found[2]}</sup>", html)
        html = _INDEXED.sub(r"\1<sub>\2</sub>", html)
    return html


def _table(block: Block) -> str:
    def cell(tag: str, heading: str, content: str, link: str = "") -> str:
        if heading in TEXT_COLUMNS:
            shown = typeset(content) if heading == "unit" else text(content)
            shown = f'<a href="{quote(link)}">{shown}</a>' if link else shown
            kind = ' class="name"' * (heading in ("run", "target"))  # a file's may be long
            return f'<{tag} style="text-align:left"{kind}>{shown}</{tag}>'
        return f"<{tag}>{typeset(content)}</{tag}>"

    head = "".join(cell("th", heading, heading) for heading in block.columns)
    columns = [[cell("td", key, each) for each in cells] for key, cells in block.columns.items()]
    if block.links:
        key, cells = next(iter(block.columns.items()))
        columns[0] = [cell("td", key, *each) for each in zip(cells, block.links, strict=True)]
    rows = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    return f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"


def layout(blocks: Iterable[Block], heading: str = "h4") -> str:
    """Return the blocks as sections.

    Titles and warnings stay as they are: they hold the user's names, and settings to copy.
    """
    sections = []
    for block in blocks:
        if block.is_warning:
            body = "".join(f"<li>{text(line)}</li>" for line in block.lines)
            body = f'<ul class="warnings">{body}</ul>'
        else:
            body = "".join(f"<p>{typeset(line)}</p>" for line in block.lines)
        body += _table(block) if block.columns else ""
        body += "".join(f'<p class="remark">{typeset(line)}</p>' for line in block.remarks)
        title = f"<{heading}>{text(block.title)}</{heading}>" if block.title else ""
        sections.append(f'<section class="tex2jax_ignore mathjax_ignore">{title}{body}</section>')
    return "\n".join(sections)
