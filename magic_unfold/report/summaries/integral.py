"""The summary of an integral flux."""

from magic_unfold.core.arrays import short
from magic_unfold.report.summaries.block import Block
from magic_unfold.studies.integral_flux import IntegralFlux

_UNIT = "cm-2 s-1"
_AS_OBSERVED = "This is the flux that arrives. It is not corrected for absorption."


def _measured(flux: IntegralFlux) -> str:
    """Write a flux and its errors with one exponent."""
    power = int(f"{flux.flux:.3e}".partition("e")[2] or 0)
    value, low, high = (x / 10.0**power for x in (flux.flux, flux.flux_low, flux.flux_high))
    return (
        f"({value:.3f} -{value - low:.3f} +{high - value:.3f})e{power} {_UNIT}, or "
        f"{flux.flux / flux.crab_flux:.3g} Crab ({flux.significance:.1f} sigma)"
    )


def flux_block(flux: IntegralFlux, is_detected: bool = True, is_absorbed: bool = False) -> Block:
    """Return an integral flux, or its limit. For a source that is not detected, the limit leads."""
    low, high = map(short, flux.energy_range)
    remarks = [_AS_OBSERVED] * is_absorbed
    if is_detected and not flux.is_limit:
        title = f"Integral flux from {low} to {high} GeV, for {flux.spectrum}"
        return Block(title, [_measured(flux), *remarks])
    lines = [
        f"< {flux.upper_limit:.2e} {_UNIT}, or {flux.upper_limit / flux.crab_flux:.2g} Crab, at "
        f"{100 * flux.confidence:g}% confidence",
        f"It is {flux.convention}.",
        *([] if flux.is_limit else [f"If the excess is real: {_measured(flux)}"]),
        *remarks,
    ]
    return Block(f"Limit on the integral flux from {low} to {high} GeV, for {flux.spectrum}", lines)
