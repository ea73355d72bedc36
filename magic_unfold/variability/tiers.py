"""Which runs share a level, and which share a parameter of the likelihood.

A free parameter for each of many faint runs would be biased and slow. So the runs are sorted into
a few *classes*, which are alike in threshold, in rate and in brightness, and each class gets a free
level. Within a class the runs keep the ratios that `RunFluxes` has found. These hardly matter,
because the responses are alike: their errors cancel in the sum.
"""

import numpy as np

from magic_unfold.core.arrays import Array, filled_groups
from magic_unfold.variability.run_fluxes import RunFluxes

_MOST_CLASSES = 8
_CLASS_SIGMAS = 3.0  # from which a class may have a level of its own
_ALONE_SIGMAS = 5.0  # from which a run has one; others join until they expect `_SHARED_SIGMAS`
_SHARED_SIGMAS = 4.0
# Adding up runs of unlike brightness costs precision but brings no bias, so it counts for less:
# so little that the noise of the levels splits no class.
_BRIGHTNESS_WEIGHT = 0.025
_LEAST_VARIANCE = 1e-4  # of a logarithm over all runs, for which a class is worth splitting
_FAINTEST = 0.5  # errors; a level must be positive
# Runs share no energies if this is the Bhattacharyya coefficient of what their bins tell.
_NO_OVERLAP = 0.05


def _together(fluxes: RunFluxes, runs: Array | list[int] | slice) -> tuple[float, float]:
    """Return the flux of some runs, and its error."""
    weights = fluxes.error[runs] ** -2
    return weights @ fluxes.flux[runs] / weights.sum(), weights.sum() ** -0.5


def has_signal(fluxes: RunFluxes) -> bool:
    """Tell whether the runs together, or one of them, would make a class."""
    flux, error = _together(fluxes, slice(None))
    return bool(max(flux / error, (fluxes.flux / fluxes.error).max()) >= _CLASS_SIGMAS)


def shared_levels(fluxes: RunFluxes, classes: Array, order: Array) -> Array:
    """Return each run's flux. A faint one takes that of its neighbours in `order` and its class."""
    sigmas, levels = fluxes.flux / fluxes.error, fluxes.flux.copy()
    fill = (max(_together(fluxes, slice(None))[0], 0) / fluxes.error / _SHARED_SIGMAS) ** 2
    faint = order[sigmas[order] < _ALONE_SIGMAS]
    for each in np.unique(classes):
        groups = filled_groups(faint[classes[faint] == each].tolist(), fill)
        if groups:
            runs, numbers = np.concatenate(groups), np.arange(len(groups))
            numbers, weights = numbers.repeat(list(map(len, groups))), fluxes.error[runs] ** -2
            total = np.bincount(numbers, weights)
            flux = np.bincount(numbers, weights * fluxes.flux[runs]) / total
            levels[runs] = np.maximum(flux, _FAINTEST / np.sqrt(total))[numbers]
    return levels


def classes_of(fluxes: RunFluxes, seconds: Array, order: Array) -> Array:
    """Return the class of each run. The most diverse one is halved, while that is of use."""
    classes = np.zeros(len(seconds), int)
    # The most sensitive runs may be the faint ones, so the mean over the time counts too.
    mean = max(_together(fluxes, slice(None))[0], np.average(fluxes.flux, weights=seconds))
    levels = shared_levels(fluxes, classes, order)
    features = np.array(
        [fluxes.energy, np.log(fluxes.rate + 1e-300), _BRIGHTNESS_WEIGHT * np.log(levels)]
    )
    # The mean flux rests on the time, and the shape on the signal.
    weights = np.mean([x / x.sum() for x in (seconds, (levels / fluxes.error) ** 2)], axis=0)

    def best_half(runs: Array) -> tuple[float, Array]:
        """Return the variance of the feature by which to split, and the runs above its mean."""
        offsets = features[:, runs] - np.average(features[:, runs], 1, weights[runs])[:, None]
        variances = offsets**2 @ weights[runs]
        for feature in (-variances).argsort():
            halves = runs[offsets[feature] > 0], runs[offsets[feature] <= 0]
            if variances[feature] > _LEAST_VARIANCE and all(map(len, halves)):
                flux, error = np.array([_together(fluxes, half) for half in halves]).T
                # Both would be measured at the mean flux, or they differ; and one has a signal.
                sigmas = max(
                    (np.maximum(flux, mean) / error).min(), np.ptp(flux) / np.hypot(*error)
                )
                if min(sigmas, (flux / error).max()) >= _CLASS_SIGMAS:
                    return variances[feature], halves[0]
        return 0.0, runs

    splits = [best_half(np.arange(len(classes)))]
    for new in range(1, _MOST_CLASSES):
        old = max(range(new), key=lambda number: splits[number][0])
        if not splits[old][0]:
            break
        classes[splits[old][1]] = new
        splits[old], last = (best_half(np.flatnonzero(classes == x)) for x in (old, new))
        splits.append(last)
    return classes


def gap(fluxes: RunFluxes) -> float | None:
    """Return the energy in GeV, if any, below which other runs see the source than above."""
    order = fluxes.energy.argsort()
    below = fluxes.information[order].cumsum(axis=0)
    below, above = below[:-1], (below[-1] - below[:-1]).clip(0)
    totals = np.array([below.sum(axis=1), above.sum(axis=1)]) + 1e-100
    overlap = np.sqrt(below * above).sum(axis=1) / np.sqrt(totals.prod(axis=0))
    is_apart = (overlap < _NO_OVERLAP) & (totals.min(axis=0) > _SHARED_SIGMAS**2)
    if not is_apart.any():
        return None
    cut = is_apart.argmax()
    return float(fluxes.edges[(above[cut] > below[cut]).argmax()])
