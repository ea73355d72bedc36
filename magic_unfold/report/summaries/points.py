"""The summary of flux points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from magic_unfold.core.arrays import Array, divide, spans
from magic_unfold.core.statistics import deviations
from magic_unfold.core.units import FLUX_UNIT
from magic_unfold.models.integrals import Function, mean_flux
from magic_unfold.observation.binning import SIGNIFICANT
from magic_unfold.report.summaries.block import Block, bin_columns, cells
from magic_unfold.report.summaries.fits import SHIFTS
from magic_unfold.report.summaries.numbers import limit, measured
from magic_unfold.unfolding.detection import GROUP_SIGNIFICANCE, UNEXPECTED_SIGNIFICANCE, detected
from magic_unfold.unfolding.methods import METHODS
from magic_unfold.unfolding.spectrum import Spectrum

# A reader stumbles over a point below this significance, whose error suggests that many times more.
_WEAK, _SURPRISING = 3.5, 1.5
_MEANINGS = {
    "stat. alone": "the error without the nuisance parameters, which the errors include.",
    "MC error": "from the finite number of simulated showers. The errors leave it out.",
    "spread": "half the range of the methods' fluxes, as the uncertainty of the unfolding.",
}


def _fluxes(spectrum: Spectrum) -> list[str]:
    ends = spectrum.flux_low, spectrum.flux_high, spectrum.upper_limit
    return [
        limit(top) if is_limit else measured(value, value - low, high - value)
        for value, low, high, top, is_limit in zip(
            spectrum.flux, *ends, spectrum.is_limit, strict=True
        )
    ]


def _explanations(spectrum: Spectrum) -> list[str]:
    """Explain a small error on a weak point, and a limit above two sigma, where they occur."""
    sigma, lines = spectrum.significance, []
    error = divide(spectrum.flux_high - spectrum.flux_low, 2 * np.abs(spectrum.flux), np.inf)
    weak = ~spectrum.is_limit & (sigma < _WEAK) & (error * _SURPRISING < divide(1, sigma))
    if weak.any() and METHODS[spectrum.method].is_regularised:
        at = int(np.where(weak, sigma, np.inf).argmin())
        lines.append(
            f"{spans(spectrum.edges, np.arange(len(sigma)) == at)} has an error of {error[at]:.0%} "
            f"but only {sigma[at]:.1f} sigma: the error assumes a smooth spectrum, while the "
            "significance lets the neighbouring bins take up its events."
        )
    if (lone := spectrum.is_limit & spectrum.determined & (sigma >= SIGNIFICANT)).any():
        at = int(np.where(lone, sigma, 0).argmax())
        need = f"a point needs {GROUP_SIGNIFICANCE} sigma, alone or with its neighbours"
        if detected(sigma)[at]:
            need = (
                f"where the fit expects no signal a point needs {UNEXPECTED_SIGNIFICANCE:g} sigma"
            )
        lines.append(
            f"{spans(spectrum.edges, np.arange(len(sigma)) == at)} is a limit despite "
            f"{sigma[at]:.1f} sigma: one bin of many may reach that by chance, so {need}."
        )
    return lines


def points_block(
    spectrum: Spectrum, spread: Array | None = None, truth: Function | None = None
) -> Block:
    """Return the flux points, with limits in place of the bins that are not significant."""
    is_limit = spectrum.is_limit

    def shares(sizes: Array, form: str = ".1%") -> list[str]:
        return cells(divide(sizes, spectrum.flux, np.nan), form, is_limit)

    columns = bin_columns(spectrum.edges) | {
        "dN/dE": _fluxes(spectrum),
        "sigma": cells(spectrum.significance, "z.1f"),
    }
    if spectrum.nuisance_covariance is not None:
        columns["stat. alone"] = shares(deviations(spectrum.statistical_covariance))
    if spectrum.mc_covariance is not None:
        columns["MC error"] = shares(deviations(spectrum.mc_covariance))
    if spread is not None:
        columns["spread"] = shares(spread)
    for name, changes in spectrum.systematics.items():
        pairs = zip(*(shares(each, "+z.0%") for each in changes), strict=True)
        columns[name] = [" / ".join(filter(None, pair)) for pair in pairs]
    if truth is not None:
        columns["truth"] = cells(mean_flux(truth, spectrum.edges), ".2e")
    filled: dict[str, Sequence[str]] = {name: x for name, x in columns.items() if any(x)}
    kind = "Intrinsic" if spectrum.is_intrinsic else "Observed" if spectrum.absorption else "Flux"
    title = f"{kind} {'limits' if is_limit.all() else 'points'} ({spectrum.method})"
    errors = [] if is_limit.all() else ["68.3% errors"]
    limits = [f"{100 * spectrum.confidence:g}% limits"] if is_limit.any() else []
    line = ", ".join(["E in GeV", f"mean dN/dE in {FLUX_UNIT}", *errors, *limits])
    remarks = [] if spectrum.is_intrinsic else _explanations(spectrum)
    if filled.keys() & spectrum.systematics and not spectrum.is_intrinsic:
        remarks.append(SHIFTS)
    return Block(title, [line], filled, remarks=remarks)


def compact_points_block(spectrum: Spectrum, truth: Function | None = None) -> Block:
    """Return the observed points, with any intrinsic ones as one more column."""
    block = points_block(spectrum, truth=truth)
    if intrinsic := spectrum.intrinsic:
        return replace(block, columns={**block.columns, "intrinsic": _fluxes(intrinsic)})
    return block


def spectrum_blocks(
    spectrum: Spectrum, spread: Array | None = None, truth: Function | None = None
) -> list[Block]:
    """Return the observed points, and the intrinsic ones if there are any."""
    block, intrinsic = points_block(spectrum, spread, truth), spectrum.intrinsic
    meanings = [f"{name}: {text}" for name, text in _MEANINGS.items() if name in block.columns]
    return [
        replace(block, remarks=[*block.remarks, *meanings]),
        *([points_block(intrinsic)] if intrinsic else []),
    ]
