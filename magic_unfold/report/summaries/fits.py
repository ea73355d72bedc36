"""The summary of a fit."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import short
from magic_unfold.core.statistics import deviations
from magic_unfold.core.units import FLUX_UNIT
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.models.built_in import ENERGY_PARAMETERS
from magic_unfold.models.flux_points import NOT_NEEDED, NOT_READ
from magic_unfold.observation.nuisance import BACKGROUND_PER_BIN, is_level
from magic_unfold.report.summaries.block import Block
from magic_unfold.report.summaries.numbers import chance, changes, measured, with_power
from magic_unfold.writers.fit_table import formula
from magic_unfold.writers.rounding import Rounding

SHIFTS = "A systematic gives the changes for its shift down / up. The errors leave it out."
_NOTICEABLE_MC = 0.5  # of the statistical error; it would add 12% to that


def _column_lines(columns: dict[str, str]) -> list[str]:
    """Say what each column of a table of points was read as, and name those that were not."""
    read = [
        heading if meaning.partition(" [")[0] == heading else f"{heading} as {meaning}"
        for heading, meaning in columns.items()
        if meaning not in (NOT_NEEDED, NOT_READ)
    ]
    lists = {"read": read}
    for fate in (NOT_NEEDED, NOT_READ):
        lists[fate] = [heading for heading, meaning in columns.items() if meaning == fate]
    return [f"Columns {title}: {', '.join(names)}" for title, names in lists.items() if names]


def _outside_lines(fit: ForwardFit) -> list[str]:
    """Return a line for each table of points, and for each scanned parameter."""
    lines = []
    for points in fit.outside_points:
        source = Path(points.files[0]).name if points.files else "a table"
        limits, (low, high) = (points.is_limit & points.usable).sum(), points.energy_range
        lines.append(
            f"with the {'intrinsic ' * points.is_intrinsic}points of {source}"
            f"{'' if points.covariance is None else ' and their covariance'}: {short(low)} to "
            f"{short(high)} GeV; measured {(~points.is_limit).sum()}, limits {limits}"
        )
        lines += _column_lines(points.columns)
    for name, profile in fit.profiles.items():
        value, error = fit.nuisance[name]
        ends = ("its limit" if np.isnan(end) else f"{end:.3g}" for end in profile.interval)
        lines.append(
            f"{name} = {measured(value, error)}; by its profile from {' to '.join(ends)} (68.3%)"
        )
    return lines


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
    if (peak := fit.peak_energy) and peak.error < peak.value:
        line += f" The SED peaks at {measured(*peak)} GeV"
        side = "below" if peak.value < signal[0] else "above" if peak.value > signal[1] else ""
        line += f", {side} the data: an extrapolation." if side else "."
    return [line]


def _nuisances(fit: ForwardFit) -> list[str]:
    """Give the fitted nuisance parameters. Those of single bins are only counted."""
    fitted = {name: each for name, each in fit.nuisance.items() if not is_level(name)}
    shown = {k: x for k, x in fitted.items() if not k.startswith(BACKGROUND_PER_BIN)}
    values = [f"{name} {measured(*each)}" for name, each in shown.items()]
    if hidden := len(fitted) - len(shown):
        values.append(f"{BACKGROUND_PER_BIN} in {hidden} bins")
    return [f"Fitted too, and included in the errors: {', '.join(values)}."] if values else []


def _mc_left_out(fit: ForwardFit) -> list[str]:
    """Name the parameters with a noticeable MC error, if their errors do not include it."""
    if fit.mc_covariance is not None:
        return []
    errors, statistical = fit.errors, fit.statistical_errors
    ratios = {
        name: ratio * errors[name] / statistical[name]
        for name, ratio in fit._mc_ratios.items()
        if statistical[name] > 0
    }
    sizes = [f"{ratio:.1f} for {name}" for name, ratio in ratios.items() if ratio > _NOTICEABLE_MC]
    if not sizes:
        return []
    return [
        "These errors leave out the MC's. In units of the statistical error it is "
        f"{', '.join(sizes)}. To include it, set mc_errors (--mc-errors)."
    ]


def _parameters(fit: ForwardFit) -> dict[str, Sequence[str]]:
    names, errors = list(fit.values), fit.errors
    roundings = [Rounding.of(value, [errors[name]]) for name, value in fit.values.items()]

    def column(write: Callable[[Any, Rounding], str], values: Iterable[Any]) -> list[str]:
        rows = zip(names, values, roundings, strict=True)
        return ["" if name in fit.fixed or x is None else write(x, own) for name, x, own in rows]

    def size(error: float, rounding: Rounding) -> str:
        return with_power(rounding.digits(error), rounding)

    columns: dict[str, Sequence[str]] = {
        "parameter": names,
        "value": [
            f"{value:.6g} (fixed)" if name in fit.fixed else measured(value, errors[name])
            for name, value in fit.values.items()
        ],
    }
    if fit.nuisance_covariance is not None:
        columns["stat. alone"] = column(size, fit.statistical_errors.values())
    if fit.mc_covariance is not None:
        columns["of which MC"] = column(size, deviations(fit.mc_covariance))
    if fit.minos:
        columns["MINOS"] = column(changes, map(fit.minos.get, names))
    for name, shifts in fit.systematics.items():
        columns[name] = column(changes, shifts.T)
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
        ", ".join(filter(None, (formula(fit), f"e0 = {fit.e0:g} GeV"))),
        f"Fitted from {low} to {high} GeV: {_goodness(fit)}, probability "
        f"{chance(fit.probability)}.",
    ]
    if fit.absorption:
        lines.append(f"The model is intrinsic, and absorbed by {fit.absorption.label}.")
    return Block(
        f"{title}: {fit.model}{'' if fit.valid else ' (NOT VALID)'}",
        [*lines, *_outside_lines(fit)],
        _parameters(fit),
        remarks=[*_mc_left_out(fit), *_nuisances(fit), *_energies(fit, signal or fit.energy_range)],
    )
