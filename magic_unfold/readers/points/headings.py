"""The known headings of a table of flux points. Any other is not read, and is named to the user.

A meaning is a name in the gamma-astro-data-formats, such as ``dnde_err``. Beside each stands a
regular expression for its headings, as `spelling` leaves them.
"""

import re
from typing import NamedTuple

IGNORE = "ignore"  # the meaning of a column on which the points do not depend
TIME = "time"  # only tells a light curve from a spectrum
SOME_FLUX = "some flux"  # a heading such as F, whose unit has to tell the quantity

_ENERGY = "(e|energy)"
_ERROR = "(err|error|sigma|unc|uncertainty|delta)"
_LOWER, _UPPER = "(n|lo|low|lower|down|minus|neg)", "(p|hi|high|upper|up|plus|pos)"
_STAT = "(stat|statistical)"

_PLAIN = {
    "e_ref": f"{_ENERGY}(ref|mean|median|ctr|cent(er|re))?",
    "e_min": f"{_ENERGY}(edge)?(min|lo|low|lower)",
    "e_max": f"{_ENERGY}(edge)?(max|hi|high|upper)",
    "is_ul": "is(ul|limit|upperlimit)",
    "ul": "(ul|limit|upperlimit)flag|flag(ul|limit|upperlimit)",  # the row's value is the limit
    "ul_conf": "ulconf|cl",
    "success": "success",
    "ts": "ts",
    "sqrt_ts": "sqrtts|signif(icance)?",
    "ref_dnde": "refdnde",
    "ref_e2dnde": "refe2dnde",
    "ref_flux": "refflux",
    "ref_eflux": "refeflux",
    "covariance": "covariance",
    "mean_dnde": "meandnde",
}
_FREQUENCY = "nu|freq|frequency"
_TIMES = r"time(min|max|binstart|binsize|start|stop|ref)?|t(start|stop|min|max)|mjd\w*|date"

# A flux's columns are headed by its stem and an ending, in either order, or by the ending alone.
STEMS = {
    "dnde": "d(n|f|phi)de|diff(erential)?flux",
    "e2dnde": "e2x?(d(n|f|phi)de|f|flux|phi)|nufnu|sed",
    "eflux": "eflux|energyflux",
    "flux": "(int|integral)flux",
    "norm": "norm",
    SOME_FLUX: "flux|f|phi",
}
ENDINGS = {
    "": "",
    "_err": f"{_ERROR}|±|plusminus",
    "_errn": f"{_STAT}?({_ERROR}{_STAT}?{_LOWER}|(low|lower|minus){_ERROR}){_STAT}?",
    "_errp": f"{_STAT}?({_ERROR}{_STAT}?{_UPPER}|(high|upper|plus){_ERROR}){_STAT}?",
    "_ul": "ul|upperlimit|uplims?|limit",
    "_min": "min",
    "_max": "max",
}
# These also head a significance, a fit statistic, a bin's edges or a part of the whole error.
_LAST_RESORTS = {
    "_err": f"sigma|{_STAT}|{_STAT}{_ERROR}|{_ERROR}{_STAT}",
    "_min": "min",
    "_max": "max",
}
_DIFFERENCE = "d(f|flux|phi)"  # dF, beside F

_ANY_STEM = f"({'|'.join(STEMS.values())})?"
_HARMLESS = (
    # The width of a bin, beside its energy.
    f"{_ENERGY}({_ERROR}({_LOWER}|{_UPPER})?|width)|(d|{_ERROR}){_ENERGY}({_LOWER}|{_UPPER})?",
    # Systematic errors, which move all points together, and those of our MC.
    f"{_ANY_STEM}{_ERROR}?(sys|syst|systematic|mc){_ERROR}?({_LOWER}|{_UPPER})?",
    # What Gammapy and Fermipy record of each point's fit.
    f"{_ANY_STEM}(sensitivity|scan|scanvalues)|stat(null|scan)|d?loglike(null|scan)?|niter|ndof",
    "npred(excess|background|null)?|refnpred|refdndee(min|max)|fit(quality|status)",
    # The events behind a point.
    f"n?(on|off|excess|counts|events|background|bkg){_ERROR}?|alpha|acceptance(on|off)|livetime",
    # Labels. A spreadsheet or pandas leaves the column of row numbers without a heading.
    "|unnamed0|#|bin|row|id|group|name|source|instrument|telescope|experiment|dataset|paper",
    "ref|reference|bibcode|notes?|comments?|remarks?|kind|method|format",
)

_SIGNS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⟨⟩", "0123456789<>")
_LETTERS = {"ν": "nu", "φ": "phi", "ϕ": "phi", "σ": "sigma", "δ": "delta"}
_LETTERS |= {"∆": "delta", "√": "sqrt", "+": "plus"}
_TYPESETTING = re.compile(r"\\(mathrm|rm|text|times|cdot)|gamma|[γ\s_\-.,:?/^{}()$\\*×·⋅†‡]")


class Heading(NamedTuple):
    """What a heading says by itself.

    Attributes
    ----------
    stem : str
        A meaning, one of `STEMS`, or nothing if only an ending such as "error" stands there.
    ending : str
        One of `ENDINGS`.
    is_last_resort : bool
        Whether it is read so only in a table that has no other column for the purpose.
    """

    stem: str
    ending: str = ""
    is_last_resort: bool = False


MEANINGS = (
    *_PLAIN,
    *(stem + ending for stem in STEMS if stem != SOME_FLUX for ending in ENDINGS),
    IGNORE,
)


def spelling(heading: str) -> str:
    """Return a heading in lower case, with Greek spelt out, and without spaces or typesetting.

    Every sign that can change its meaning, such as % or >, stays.
    """
    text = re.sub(r"^-|-\)?$", "minus", heading.strip().lower().translate(_SIGNS))
    for letter, name in _LETTERS.items():
        text = text.replace(letter, name)
    text = re.sub(r"^<(.*)>$", r"\1", text)  # a mean, such as <E>
    text = re.sub(r"(?<=.)±.*", "", text)  # "flux ± error" heads cells that have both
    return _TYPESETTING.sub("", text)


def from_meaning(meaning: str) -> Heading:
    """Split one of `MEANINGS` into its stem and its ending."""
    stem, _, ending = meaning.partition("_")
    return Heading(stem, f"_{ending}" if ending else "") if stem in STEMS else Heading(meaning)


def look_up(heading: str) -> Heading | None:
    """Return what a heading without its unit means, or None if it is not known."""
    spelt = spelling(heading)
    if meaning := _first(_PLAIN | {TIME: _TIMES}, spelt):
        return Heading(meaning)
    if re.fullmatch(_FREQUENCY, spelt):
        return Heading("e_ref", is_last_resort=True)
    if any(re.fullmatch(pattern, spelt) for pattern in _HARMLESS):
        return Heading(IGNORE)
    if ending := _first(_LAST_RESORTS, spelt):
        return Heading("", ending, is_last_resort=True)
    if ending := _first(ENDINGS, spelt):
        return Heading("", ending)
    for stem, pattern in STEMS.items():
        if (ending := _first(_beside(pattern, ENDINGS), spelt)) is not None:
            return Heading(stem, ending)
        if ending := _first(_beside(pattern, _LAST_RESORTS), spelt):
            return Heading(stem, ending, is_last_resort=True)
        if sided := re.fullmatch(f"{_ERROR}(?:{pattern})(?P<side>{_LOWER}|{_UPPER})", spelt):
            return Heading(stem, "_errn" if re.fullmatch(_LOWER, sided["side"]) else "_errp")
    return Heading(SOME_FLUX, "_err") if re.fullmatch(_DIFFERENCE, spelt) else None


def _beside(stem: str, endings: dict[str, str]) -> dict[str, str]:
    return {name: f"({stem})({ending})|({ending})({stem})" for name, ending in endings.items()}


def _first(patterns: dict[str, str], spelt: str) -> str | None:
    return next((name for name, pattern in patterns.items() if re.fullmatch(pattern, spelt)), None)
