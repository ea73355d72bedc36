"""A fit for a paper: its formula, and its parameters as a LaTeX table."""

import re
from pathlib import Path

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.io.writing import write_text
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.models.built_in import ENERGY_PARAMETERS, BuiltIn
from magic_unfold.observation.nuisance import BACKGROUND_PER_BIN, is_level
from magic_unfold.studies.side_by_side import parameters_of
from magic_unfold.writers import latex

_SYMBOLS = {
    "f0": "f_0",
    "e0": "E_0",
    "a2": "a_2",
    "ecut": r"E_\mathrm{cut}",
    "ebreak": r"E_\mathrm{break}",
    "beta": r"\beta",
    "gamma": r"\gamma",
    "log10": r"\log_{10}",
    "exp": r"\exp",
    "dN": r"\mathrm{d}N",
    "dE": r"\mathrm{d}E",
}
UNITS = {"f0": "TeV$^{-1}$ cm$^{-2}$ s$^{-1}$"} | dict.fromkeys(ENERGY_PARAMETERS, "GeV")
# What follows a ^: a name, or brackets that may hold more brackets, three deep.
EXPONENT = re.compile(r"\^(?:(\w+)|\(((?:[^()]|\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\))*)\))")


def formula(fit: ForwardFit) -> str:
    """Return the formula of a built-in model as plain text, and nothing for a user's."""
    if not isinstance(fit.function, BuiltIn):
        return ""
    names = fit.values
    index = "(a + b log10(E/e0))" if "b" in names else "a"
    factors = [f"f0 (E/e0)^{index}"]
    if "ebreak" in names:
        factors.append(f"(1 + (E/ebreak)^beta)^((a2 - {index})/beta)")
    if "ecut" in names:
        factors.append("exp(-(E/ecut)^gamma)" if "gamma" in names else "exp(-E/ecut)")
    return f"dN/dE = {' '.join(factors)}"


def maths(plain: str) -> str:
    """Turn the plain text of a formula into LaTeX."""
    raised = EXPONENT.sub(lambda found: f"^{{{found[1] or found[2]}}}", plain)
    return "$" + re.sub(r"\w+", lambda word: _SYMBOLS.get(word[0], word[0]), raised) + "$"


def _caption(fit: ForwardFit) -> str:
    name = f" of {latex.text(fit.name)}" if fit.name else ""
    low, high = map(latex.energy, fit.energy_range)
    others = ", with other flux points" if fit.outside_points else ""
    sentences = [
        f"The {latex.text(fit.model)} fit to the spectrum{name} from {low} to {high} GeV{others}."
    ]
    if plain := formula(fit):
        sentences.append(f"The model is {maths(plain)}.")
    if fit.absorption:
        sentences.append(f"It is intrinsic, and absorbed by {latex.text(fit.absorption.label)}.")
    if any(map(is_level, fit.nuisance)):
        sentences.append("The runs have flux levels of their own, and this is their mean in time.")
    included = []
    if fit.nuisance_covariance is not None:
        included.append("the nuisance parameters")
    if fit.mc_covariance is not None:
        included.append("the statistics of the MC")
    kind = f"include {' and '.join(included)}, and are" if included else "are statistical,"
    sentences.append(rf"Errors {kind} at 68.3\% confidence.")
    if fit.systematics:
        sources = latex.text(", ".join(fit.systematics).replace("_", " "))
        sentences.append(f"The second errors are systematic ({sources}).")
    if not fit.valid:
        sentences.append(r"\textbf{The fit is not valid, and its errors do not hold.}")
    return "\n  ".join(sentences)


def errors_of(parameter: dict[str, float]) -> Array:
    """Return the errors [kind, lower and upper] of one of `parameters_of`, by MINOS if it ran."""
    errors = [[parameter.get(f"_err{side}", parameter["_err"]) for side in "np"]]
    if "_sysn" in parameter:
        errors.append([parameter["_sysn"], parameter["_sysp"]])
    return np.array(errors)


def _parameter_rows(fit: ForwardFit) -> list[list[str]]:
    """Return the name, value and unit of each parameter, and then of the nuisance parameters."""
    is_built_in, rows = isinstance(fit.function, BuiltIn), []
    for name, own in parameters_of(fit).items():
        errors = np.array([]) if name in fit.fixed else errors_of(own)
        cell = latex.measurement(own[""], errors) + " (fixed)" * (name in fit.fixed)
        # Only a built-in model says what its parameters' units are.
        label, unit = (maths(name), UNITS.get(name, "")) if is_built_in else (latex.text(name), "")
        rows.append([label, cell, unit])
    for name, (value, error) in fit.nuisance.items():
        if not (name in fit.fixed or is_level(name) or name.startswith(BACKGROUND_PER_BIN)):
            cell = latex.measurement(value, np.array([(error, error)]))
            rows.append([latex.text(name.replace("_", " ")), cell, ""])
    return rows


def write_fit_latex(fit: ForwardFit, path: Path) -> None:
    """Write a ``table`` environment that needs no package."""
    stat, ndf = (fit.goodness.chi2, fit.goodness.ndf) if fit.goodness else (fit.stat, fit.ndf)
    measure = r"$\chi^2$" if fit.goodness or fit.statistic == "chi2" else "WStat"
    digits, _, power = f"{fit.probability:.2g}".partition("e")
    rows = [
        *_parameter_rows(fit),
        ["$E_0$", f"${fit.e0:g}$ (fixed)", "GeV"],
        [f"{measure} / d.o.f.", f"${stat:.1f} / {ndf:.0f}$", ""],
        ["Probability", f"${digits}" + (rf" \times 10^{{{int(power)}}}$" if power else "$"), ""],
    ]
    comments = [f"Warning: {each}" for each in fit.warnings]
    write_text(path, latex.table(_caption(fit), [["Parameter", "Value", "Unit"]], rows, comments))
