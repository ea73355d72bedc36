"""The summary of an integral flux."""

from magic_unfold.core.arrays import short
from magic_unfold.report.summaries.block import Block
from magic_unfold.report.summaries.numbers import NO_LIMIT, limit, measured
from magic_unfold.studies.integral_flux import IntegralFlux

_UNIT = "cm-2 s-1"
_AS_OBSERVED = "This is the flux that arrives. It is not corrected for absorption."


def _measured(flux: IntegralFlux) -> str:
    errors = flux.flux - flux.flux_low, flux.flux_high - flux.flux
    return f"{measured(flux.flux, *errors)} {_UNIT}, or {flux.flux / flux.crab_flux:.3g} Crab"


def _systematics(flux: IntegralFlux) -> list[str]:
    shares = [
        "{} {:+z.0%} / {:+z.0%}".format(name, *(each / flux.flux))
        for name, each in flux.systematics.items()
    ]
    return [f"Systematics, for a shift down / up: {', '.join(shares)}."] if shares else []


def _limit(flux: IntegralFlux) -> str:
    confidence = f"at {100 * flux.confidence:g}% confidence"
    written = limit(flux.upper_limit)
    if written == NO_LIMIT:
        return f"There is no limit {confidence}: the data allow any flux."
    return f"{written} {_UNIT}, or {flux.upper_limit / flux.crab_flux:.2g} Crab, {confidence}"


def flux_block(flux: IntegralFlux, is_detected: bool = True, is_absorbed: bool = False) -> Block:
    """Return an integral flux, or its limit. For a source that is not detected, the limit leads."""
    low, high = map(short, flux.energy_range)
    remarks = [_AS_OBSERVED] if is_absorbed else []
    if is_detected and not flux.is_limit:
        title = f"Integral flux from {low} to {high} GeV, for {flux.spectrum}"
        return Block(title, [_measured(flux), *_systematics(flux), *remarks])
    lines = [_limit(flux), f"It is {flux.convention}."]
    if not flux.is_limit:
        lines.append(f"If the excess is real: {_measured(flux)}")
    if flux.systematics:
        lines.append("The limit leaves the systematics out. To include one, give it as a nuisance.")
    lines += remarks
    return Block(f"Limit on the integral flux from {low} to {high} GeV, for {flux.spectrum}", lines)
