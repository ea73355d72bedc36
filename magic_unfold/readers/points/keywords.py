"""What the keywords of a table of flux points say: the confidence of its limits, and its origin."""

import re

from magic_unfold.core.arrays import as_number
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.version import FORMAT
from magic_unfold.models.flux_points import gammapy_confidence
from magic_unfold.readers.points.columns import GAP, NamedTable, yes_or_no
from magic_unfold.readers.points.text import constant

_OF_CONFIDENCE = ("UL_CONF", "CL", "UL_CONFIDENCE_LEVEL")  # the convention's, naima's, gamma-cat's
_AMOUNT = re.compile(r"(\d*\.?\d+) *(%|sigmas?|σ)?", re.I)
_LEAST_PERCENT = 50  # a confidence from here to 100 can only be a percentage


def require_known_format(table: NamedTable) -> None:
    """Refuse a table that a later release of ours wrote."""
    stated = str(table.keywords.get("MUFORMAT", FORMAT))
    if not (amount := _AMOUNT.fullmatch(stated)) or float(amount[1]) > FORMAT:
        raise UnfoldError("has a later format than this release reads. Upgrade magic-unfold.")


def is_intrinsic(table: NamedTable) -> bool:
    """Tell whether the points are corrected for absorption already."""
    stated = str(table.keywords.get("DEABSORB", False))
    answer = {"intrinsic": True, "observed": False}.get(stated.lower(), yes_or_no(stated))
    if answer is None:
        raise UnfoldError(f"DEABSORB must be true or false, not {stated!r}.")
    return answer


def sigmas_of_errors(table: NamedTable) -> float:
    """Return how many standard deviations an error is: one, unless Gammapy was asked for more."""
    stated = table.keywords.get("N_SIGMA")
    return 1.0 if stated is None else as_number(stated, "n_sigma", positive=True)


def confidence(table: NamedTable) -> float | None:
    """Return the confidence of the upper limits, if the table states it in any known way."""
    # Fermipy writes UL_CONF = 0.95 whatever the confidence of its dnde_ul.
    if asked := re.search(r'"ul_confidence": (0\.\d+)', str(table.keywords.get("CONFIG"))):
        return float(asked[1])
    statements = [str(table.keywords.get(key)).strip() for key in _OF_CONFIDENCE]
    if "ul_conf" in table:
        table.used.add("ul_conf")
        statements.insert(0, constant(table.columns["ul_conf"]))
    if (sigmas := table.keywords.get("N_SIGMA_UL")) is not None:
        statements.append(f"{sigmas} sigma")
    return next((_fraction(each) for each in statements if not GAP.fullmatch(each)), None)


def _fraction(stated: str) -> float:
    """Read a confidence such as 0.95, 95% or 2 sigma."""
    if amount := _AMOUNT.fullmatch(stated.replace(",", ".")):
        number, unit = float(amount[1]), amount[2]
        if unit == "%" or (unit is None and number >= _LEAST_PERCENT):
            number /= 100
        elif unit:
            number = gammapy_confidence(number)
        if 0 < number < 1:
            return number
    raise UnfoldError(f"UL_CONF must be a fraction, such as 0.95, not {stated!r}.")
