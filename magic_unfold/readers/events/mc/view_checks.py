"""Whether the flux needs the response by view, and whether the MC is large enough to give it.

The flux here is that of a typical power law, fitted to the excess by least squares.
"""

from collections.abc import Iterable

import numpy as np

from magic_unfold.core.arrays import Array, centres, divide
from magic_unfold.models.built_in import TYPICAL_INDEX
from magic_unfold.observation.observation import Observation, ZenithResponse
from magic_unfold.readers.events.azimuth import TRIAL_BINS

_OF_THE_ERROR = 0.5  # a smaller shift of the flux is not worth a warning
_BEYOND_MC_NOISE = 3.0  # standard deviations, in one trial
_SMALL_MC_ERROR = 0.02  # relative; this is lost in any telescope's systematic errors


def _fit(run: Observation) -> tuple[Array, Array, float, float]:
    """Return the photons, the measured bins' weights, their signal, and the flux over its error.

    With the power law's signal s and the excess's variance V, the weights are w = s / (V + 1).
    The flux is Σ w excess / Σ w s, and its error 1 / √(Σ w s).
    """
    photons = centres(run.true_edges) ** TYPICAL_INDEX * np.diff(run.true_edges)
    signal = run.exposure @ photons
    weight = run.usable * signal / (run.covariance.diagonal() + 1)
    total = weight @ signal
    return photons, weight, total, float(divide(weight @ run.excess, np.sqrt(total)))


def _shift(run: Observation, in_bins: ZenithResponse) -> tuple[float, float]:
    """Return how much too high the flux is without bins of azimuth, and the square of its sigmas.

    The shift is Σ w s(in bins) / Σ w s(as used) − 1. The sigmas are those of the MC's noise.
    A shift that does not matter beside the flux's error is returned as zero.
    """
    assert run.exposure_variance is not None
    photons, weight, used, sigmas = _fit(run)
    exposure, variance = in_bins.exposure()
    right = weight @ exposure @ photons
    if right <= 0 or abs((used / right - 1) * sigmas) < _OF_THE_ERROR:
        return 0.0, 0.0
    # The MC of some azimuths is a part of all, so the variances subtract.
    noise = weight**2 @ (variance - run.exposure_variance).clip(0) @ photons**2
    return right / used - 1, float(divide((right - used) ** 2, noise, np.inf))


def azimuth_warnings(runs: Iterable[tuple[Observation, ZenithResponse]]) -> list[str]:
    """Warn if for any of these runs the response in bins of azimuth gives another flux."""
    found = [(*_shift(run, in_bins), run.name) for run, in_bins in runs]
    least = _BEYOND_MC_NOISE**2 + 2 * np.log(len(found) or 1)  # as rare by chance, however many
    shifts = [(abs(shift), shift, name) for shift, chi2, name in found if chi2 > least]
    if not shifts:
        return []
    size, shift, name = max(shifts)
    return [
        "The MC's area at the azimuths of the data is not its mean over azimuth, so the flux "
        f"{f'of {name} ' * bool(name)}is about {size:.0%} too {'low' if shift < 0 else 'high'}. "
        f"Set azimuth_bins = {TRIAL_BINS}, or flute.nBinsAz."
    ]


def thin_mc_warnings(total: Observation) -> list[str]:
    """Warn if the part of the MC that is used leaves the flux less certain than the counts do."""
    assert total.exposure_variance is not None
    photons, weight, signal, sigmas = _fit(total)
    error = float(divide(np.sqrt(weight**2 @ total.exposure_variance @ photons**2), signal))
    if error * sigmas <= 1 or error < _SMALL_MC_ERROR:
        return []
    return [
        "So little of the MC lies at the data's azimuths and offset that it gives the flux an "
        f"error of about {error:.0%}, beside {1 / sigmas:.1%} from the counts. Add the MC error "
        "to your errors (mc_errors does so for the fit), or use more MC or fewer azimuth_bins."
    ]
