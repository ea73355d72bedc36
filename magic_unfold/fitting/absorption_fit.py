"""Fitting the absorption: the scans of its parameters, and what they add to a fit."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.statistics import Measurement, deviations
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.fitting.minimise import SAME_MINIMUM, Minimum
from magic_unfold.fitting.profile_scan import Profile, profile_warnings, scan
from magic_unfold.likelihood.likelihood import Point
from magic_unfold.models.varied_absorption import DepthErrors, VariedAbsorption

_MOST_RESTARTS = 3


def scanned(
    minimum: Minimum, nominal: Mapping[str, float], again: Callable[[Point], Minimum]
) -> tuple[Minimum, dict[str, Profile]]:
    """Scan the free parameters of the absorption. From a lower point, fit and scan `again`."""
    names = [name for name in nominal if minimum.free[minimum.point.place(name)]]
    for left in reversed(range(_MOST_RESTARTS + 1)):
        scans = {name: scan(minimum, name, nominal[name]) for name in names}
        lowest = min((x for _, x in scans.values()), key=lambda x: x.value, default=minimum.point)
        if lowest.value > minimum.point.value - SAME_MINIMUM or not left:
            break
        minimum = again(lowest)
    return minimum, {name: profile for name, (profile, _) in scans.items()}


def with_absorption(
    fit: ForwardFit,
    varied: VariedAbsorption,
    profiles: Mapping[str, Profile],
    covariance: Array,
) -> ForwardFit:
    """Put the fitted absorption into a fit. `covariance` is of the model's and its parameters."""
    names = varied.parameters
    values = np.array([fit.nuisance[name].value for name in names])
    errors = deviations(covariance)[-len(names) :]
    measured = dict(zip(names, map(Measurement, values.tolist(), errors.tolist()), strict=True))
    # The profile is judged against the error without the MC's share, which it lacks too.
    warnings = (x for n in profiles for x in profile_warnings(n, profiles[n], fit.nuisance[n]))
    is_free = not set(names) <= set(fit.fixed)
    return replace(
        fit,
        absorption=varied.at(values),
        depth_errors=DepthErrors(varied.depth(values)[1], covariance) if is_free else None,
        nuisance={**fit.nuisance, **measured},
        profiles=profiles,
        warnings=(*fit.warnings, *warnings),
    )
