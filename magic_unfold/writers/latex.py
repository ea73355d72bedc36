"""Text, numbers and tables in plain LaTeX: ASCII only, and without packages."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.version import FORMAT
from magic_unfold.writers.rounding import Rounding, rounded_up

MISSING = r"\ldots"
PER_AREA = "cm$^{-2}$ s$^{-1}$"
_ROWS_A_PAGE = 32  # a table cannot be broken without a package, so a longer one becomes several

_SPECIALS = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    '"': "''",
    "`": "{}`",  # after ! or ? it would make a Spanish sign
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "°": r"$^\circ$",
    "–": "--",
    "—": "---",
    "’": "'",
    "λ": r"$\lambda$",  # Unicode spells it otherwise
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ"


def _character(sign: str) -> str:
    if sign in _SPECIALS:
        return _SPECIALS[sign]
    if not sign.isprintable():
        return " "
    if sign.isascii():
        return sign
    if sign in _GREEK:
        name = unicodedata.name(sign).split()[-1]
        return f"$\\{name.lower() if sign.islower() else name.title()}$"
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"[U+{ord(sign):04X}]"


def text(given: str) -> str:
    """Return LaTeX that prints a user's text. A sign that it lacks is given by its number."""
    # Two hyphens would make a dash, so each run of them is written apart.
    pieces = re.split("(?<=-)(?=-)", unicodedata.normalize("NFKC", given))
    return "{}".join("".join(map(_character, piece)) for piece in pieces)


def energy(value: float) -> str:
    """Return three significant digits, without an exponent."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def measurement(value: float, errors: Array) -> str:
    """Return a value with errors [kind, lower and upper]. The first kind sets the digits."""
    if not math.isfinite(value):
        return MISSING
    rounding = Rounding.of(value, errors[:1].ravel())

    def digits(number: float) -> str:
        if math.isfinite(number):
            return rounding.digits(number)
        return r"\infty" if number > 0 else "?"

    written = digits(value)
    for low, high in (map(digits, pair) for pair in errors):
        written += rf" \pm {low}" if low == high else rf"\,{{}}^{{+{high}}}_{{-{low}}}"
    if not rounding.power:
        return f"${written}$"
    written = f"({written})" if len(errors) else written
    return rf"${written} \times 10^{{{rounding.power}}}$"


def upper_limit(value: float) -> str:
    """Return a limit with two digits, rounded up so that it still holds."""
    if not 0 < value < math.inf:
        return MISSING
    digits, power = rounded_up(value)
    return rf"$< {digits} \times 10^{{{power}}}$"


def table(
    caption: str,
    head: Sequence[Sequence[str]],
    rows: Sequence[Sequence[str]],
    comments: Sequence[str] = (),
) -> str:
    """Return a ``table`` environment for each page of rows.

    The comments are plain text, and all the rest is LaTeX.
    """
    said = (f"magic-unfold format {FORMAT}", *comments)
    lines = ["% " + re.sub(r"[^ -~]", "?", each) for each in said]
    for first in range(0, max(len(rows), 1), _ROWS_A_PAGE):
        lines += [
            r"\begin{table}",
            r"\centering\footnotesize",
            rf"\caption{{{'The table before, continued.' if first else caption}}}\medskip",
            r"\renewcommand{\arraystretch}{1.5}\setlength{\tabcolsep}{4pt}",
            rf"\begin{{tabular}}{{{'c' * len(head[0])}}}",
            r"  \hline",
            *_lines(head),
            *_lines(rows[first : first + _ROWS_A_PAGE]),
            r"\end{tabular}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return rows with a rule below. The break before a row would swallow a leading [ or *."""
    joined = (" & ".join(row) for row in rows)
    lines = ("  " + "{}" * each.lstrip().startswith(("[", "*")) + each + r" \\" for each in joined)
    return [*lines, r"  \hline"]
