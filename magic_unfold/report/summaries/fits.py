"""The summary of a fit."""

from collections.abc import Sequence

from magic_unfold.core.arrays import short
from magic_unfold.core.statistics import deviations
from magic_unfold.core.units import FLUX_UNIT
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.observation.nuisance import BACKGROUND_PER_BIN
from magic_unfold.report.summaries.block import Block, cells
from magic_unfold.report.summaries.outside import outside_lines
from magic_unfold.spectra.models import ENERGY_PARAMETERS, BuiltIn


def _formula(fit: ForwardFit) -> str:
    """Return the formula of a built-in model, with its reference energy."""
    if not isinstance(fit.function, BuiltIn):
        return f"e0 = {fit.e0:g} GeV"
    names = fit.values
    index = "(a + b log10(E/e0))" if "b" in names else "a"
    factors = [f"f0 (E/e0)^{index}"]
    if "ebreak" in names:
        factors.append(f"(1 + (E/ebreak)^beta)^((a2 - {index})/beta)")
    if "ecut" in names:
        factors.append("exp(-(E/ecut)^gamma)" if "gamma" in names else "exp(-E/ecut)")
    return f"dN/dE = {' '.join(factors)}, e0 = {fit.e0:g} GeV"


def _goodness(fit: ForwardFit) -> str:
    if fit.goodness:
        return f"chi2 {fit.goodness.chi2:.1f} for {fit.goodness.ndf:.0f} degrees of freedom"
    name, rank = ("chi2", f" (rank {fit.rank})") if fit.statistic == "chi2" else ("WStat", "")
    return f"{name} {fit.stat:.2f} for {fit.ndf} degrees of freedom{rank}"


def _energies(fit: ForwardFit, signal: tuple[float, float]) -> list[str]:
    """Say where the fit is best known, and where its SED peaks. `signal` is a range in GeV."""
    if not (fit.valid and fit.covariance.any()):
        return []
    line = f"Decorrelation energy {short(fit.decorrelation_energy)} GeV."
    if peak := fit.peak_energy:
        line += f" The SED peaks at {short(peak.value)} +- {float(f'{peak.error:.2g}'):g} GeV"
        side = "below" if peak.value < signal[0] else "above" if peak.value > signal[1] else ""
        line += f", {side} the data: an extrapolation." if side else "."
    return [line]


def _nuisances(fit: ForwardFit) -> list[str]:
    """Give the fitted nuisance parameters. Those of single bins are only counted."""
    shown = {k: x for k, x in fit.nuisance.items() if not k.startswith(BACKGROUND_PER_BIN)}
    # Without spaces inside, a value is not torn apart at the end of a line.
    values = [f"{name}={x.value:.4f}+-{x.error:.4f}" for name, x in shown.items()]
    if hidden := len(fit.nuisance) - len(shown):
        values.append(f"{BACKGROUND_PER_BIN} in {hidden} bins")
    return [f"Fitted too: {', '.join(values)}"] if values else []


def _digits(number: float, count: int) -> str:
    """Write so many significant digits, with any zeros at the end."""
    return f"{number:#.{count}g}".rstrip(".")


def _parameters(fit: ForwardFit) -> dict[str, Sequence[str]]:
    names = list(fit.values)

    def errors(of: dict[str, float]) -> list[str]:
        return ["fixed" if name in fit.fixed else _digits(of[name], 3) for name in names]

    columns: dict[str, Sequence[str]] = {
        "parameter": names,
        "value": [_digits(value, 4) for value in fit.values.values()],
    }
    if fit.nuisance:
        columns["stat. error"] = errors(fit.statistical_errors)
    columns["total error" if fit.nuisance else "error"] = errors(fit.errors)
    if fit.minos:
        columns["MINOS"] = [
            "{:+.3g} {:+.3g}".format(*fit.minos[n]) if n in fit.minos else "" for n in names
        ]
    if fit.mc_covariance is not None:
        columns["of which MC"] = cells(deviations(fit.mc_covariance), ".2g")
    for name, changes in fit.systematics.items():
        columns[name] = [f"{down:+.2g} {up:+.2g}" for down, up in changes.T]
    columns["unit"] = [
        FLUX_UNIT if n == "f0" else "GeV" if n in ENERGY_PARAMETERS else "" for n in names
    ]
    return columns


def fit_block(
    fit: ForwardFit, title: str = "Fit", signal: tuple[float, float] | None = None
) -> Block:
    """Return a fit's parameters. `signal` is the range of the significant points, GeV."""
    low, high = map(short, fit.energy_range)
    lines = [
        _formula(fit),
        f"Fitted from {low} to {high} GeV: {_goodness(fit)}, probability {fit.probability:.2g}.",
    ]
    if fit.absorption:
        lines.append(f"The model is intrinsic, and absorbed by {fit.absorption.label}.")
    return Block(
        f"{title}: {fit.model}{'' if fit.valid else ' (NOT VALID)'}",
        [*lines, *outside_lines(fit)],
        _parameters(fit),
        remarks=[*_nuisances(fit), *_energies(fit, signal or fit.energy_range)],
    )
