"""The summary of a light curve."""

from collections.abc import Sequence

import numpy as np

from magic_unfold.core.arrays import short
from magic_unfold.core.times import SECONDS_PER_DAY
from magic_unfold.models.built_in import ENERGY_PARAMETERS
from magic_unfold.observation.time_bins import BLOCKS
from magic_unfold.report.summaries.block import MOST_ROWS, Block, cells, warning_blocks
from magic_unfold.report.summaries.notes import note_blocks
from magic_unfold.report.summaries.numbers import chance, limit, measured
from magic_unfold.studies.bin_index import FAINTEST
from magic_unfold.studies.light_curve import LightCurve
from magic_unfold.studies.profile_fit import DURATIONS, ProfileFit

_SECONDS_IN = {"d": SECONDS_PER_DAY, "h": 3600.0, "min": 60.0, "s": 1.0}
_EARLIEST_MJD = 40_000
_UNITS = {"baseline": "cm-2 s-1", "amplitude": "cm-2 s-1", "rate": "doublings a day"}
_MEANINGS = {
    "flare": "The flux above the baseline doubles and halves in these times, away from the peak.",
    "exponential": "The amplitude is the flux at the reference time.",
}


def light_curve_blocks(curve: LightCurve) -> list[Block]:
    """Return the bins, the variability, and what else must be known."""
    notes = note_blocks(curve.notes)
    results = [_bins_block(curve), _variability_block(curve), *_index_blocks(curve)]
    results += [profile_block(curve.profile_fit)] if curve.profile_fit else []
    return [*results, *notes, *warning_blocks(curve.warnings)]


def profile_block(fit: ProfileFit) -> Block:
    """Return the parameters of a fitted profile, and how well it fits."""
    lines = [f"{name} = {parameter_text(fit, name)}" for name in fit.values]
    lines += [_MEANINGS[fit.profile]] if fit._is_built_in else []
    if np.isnan(fit.probability):
        lines.append("The fit is not tested, which needs fixed bins and more of them with events.")
    else:
        lines.append(
            f"Probability of this profile {chance(fit.probability)} (chi2 {fit.chi2:.1f} for "
            f"{fit.ndf} degrees of freedom)"
        )
    return Block(f"Profile: {fit.profile}" + ("" if fit.valid else " (not valid)"), lines)


def parameter_text(fit: ProfileFit, name: str) -> str:
    """Write a parameter with its error. A duration is in the unit that suits it."""
    value, error, unit = fit.values[name], fit.errors[name], ""
    if fit._is_built_in and name in DURATIONS:
        seconds = value * SECONDS_PER_DAY
        unit = next((name for name, each in _SECONDS_IN.items() if seconds >= 2 * each), "s")
        value, error = (each * SECONDS_PER_DAY / _SECONDS_IN[unit] for each in (value, error))
    elif fit._is_built_in:
        unit = _UNITS.get(name, "MJD")
    if not 0 < error < np.inf:
        return f"{value:.10g} {unit}".strip() + (" (fixed)" if error == 0 else " (no error)")
    if value > _EARLIEST_MJD:  # an MJD reads best without a power
        decimals = max(0, 1 - int(np.floor(np.log10(error))))
        return f"{value:.{decimals}f} +- {error:.{decimals}f} {unit}".strip()
    return f"{measured(value, error)} {unit}".strip()


def _bins_block(curve: LightCurve) -> Block:
    """Return the bins, with limits in place of the fluxes that are not significant."""
    is_limit, flux = curve.is_limit, curve.flux
    low, high = map(short, curve.energy_range)
    below, above = flux - curve.flux_low, curve.flux_high - flux
    columns = {
        "from MJD": cells(curve.time_min, ".5f"),
        "to MJD": cells(curve.time_max, ".5f"),
        "live s": cells(curve.effective_time, ".0f"),
        "ON": cells(curve.on, ".0f"),
        "OFF": cells(curve.off, ".0f"),
        "flux": [
            limit(curve.upper_limit[n]) if is_limit[n] else measured(flux[n], below[n], above[n])
            for n in range(min(len(flux), MOST_ROWS))
        ],
        "sigma": cells(curve.significance, ".1f"),
    }
    if curve.mc_error is not None:
        columns["MC error"] = cells(curve.mc_error, ".1e", is_limit)
    own_index = "" if curve.bin_index is None else ", but for their own index where they have one"
    parameters = ", ".join(
        f"{name} = {value:.4g}" + " GeV" * (name in ("e0", *ENERGY_PARAMETERS))
        for name, value in curve.shape_parameters.items()
    )
    lines = [
        f"Flux from {low} to {high} GeV in cm-2 s-1, with 68.3% errors",
        f"All bins assume {curve.spectrum}{own_index}.",
        *([f"Its parameters are {parameters}."] if parameters else []),
        *([f"A limit is {curve.convention}."] if is_limit.any() else []),
        *([f"Errors include the nuisances {', '.join(curve.nuisance)}."] if curve.nuisance else []),
        *([f"The first {MOST_ROWS} of {len(flux)} bins:"] if len(flux) > MOST_ROWS else []),
    ]
    title = f"Light curve by {curve.by}" + (f": {curve.name}" if curve.name else "")
    return Block(title, lines, {key: each[:MOST_ROWS] for key, each in columns.items()})


def _variability_block(curve: LightCurve) -> Block:
    """Return the mean flux, and whether and how much the flux varies."""
    mean, excess = curve.mean_flux, curve.excess_variance
    lines = [
        f"Mean flux {mean:.3e} cm-2 s-1, or {mean / curve.crab_flux:.3g} Crab",
        "This mean is weighted by exposure. That of run is weighted by time, so the two can differ "
        "if the source varies.",
    ]
    if curve.by == BLOCKS:
        lines.append("The test of a constant flux is not valid for bins that the data chose.")
        return Block("Variability", lines)
    if np.isnan(curve.probability):
        lack = "is one bin" if len(curve.flux) == 1 else "are too few events"
        return Block("Variability", [*lines, f"There {lack}, so a constant flux is not tested."])
    lines.append(
        f"Probability of a constant flux {chance(curve.probability)} (chi2 {curve.chi2:.1f} for "
        f"{curve.ndf} degrees of freedom)"
    )
    if np.isnan(excess):
        lines.append("No fractional variability, since the mean of the bins is below 3 sigma.")
    elif excess > 0:
        value, error = curve.fractional_variability, curve.fractional_variability_error
        # That error is propagated through a square root, so it grows without bound near zero.
        lines.append(
            f"Fractional variability {measured(value, error)}"
            if error < value
            else "The fractional variability is consistent with zero: the normalised excess "
            f"variance is {measured(excess, curve.excess_variance_error)}."
        )
    else:
        lines.append(
            "No fractional variability, since the bins scatter less than their errors: the "
            f"normalised excess variance is {measured(excess, curve.excess_variance_error)}."
        )
    return Block("Variability", lines)


def _index_blocks(curve: LightCurve) -> list[Block]:
    """Return the bins that have an index, and whether it varies; nothing if it was not free."""
    if curve.bin_index is None or curve.bin_index_error is None:
        return []
    title, known = "Spectral index", np.flatnonzero(np.isfinite(curve.bin_index))
    faint = (
        f"have no index, which needs a flux {FAINTEST:g} times its error and enough range in "
        "energy. Longer bins may help."
    )
    if not len(known):
        return [Block(title, [f"The bins {faint}"])]
    lines = [f"The index is {curve.index_meaning}. Its mean is {curve.mean_index:.3f}."]
    if len(known) > 1:
        lines.append(f"Probability of a constant index {chance(curve.index_probability)}")
    if missing := len(curve.flux) - len(known):
        lines.append(f"{missing} of {len(curve.flux)} bins {faint}")
    if len(known) > MOST_ROWS:
        lines.append(f"The first {MOST_ROWS} of {len(known)} bins:")
    shown, correlations = known[:MOST_ROWS], cells(curve.index_flux_correlation, ".2f")
    columns: dict[str, Sequence[str]] = {
        "from MJD": cells(curve.time_min[shown], ".5f"),
        "index": [measured(curve.bin_index[n], curve.bin_index_error[n]) for n in shown],
        "correlation with flux": [correlations[n] for n in shown],
    }
    return [Block(title, lines, columns)]
