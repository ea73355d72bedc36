"""The profile of the likelihood along one parameter, and whether it is a parabola.

`likelihood.profile` looks for the ends of a flux's interval in as few fits as it can. This walks in
small steps, since it gives the whole curve of an absorption's parameter, with all its valleys.
"""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.statistics import Measurement, deviations
from magic_unfold.fitting.cost import FAR
from magic_unfold.fitting.minimise import Minimum
from magic_unfold.likelihood.likelihood import Point

_HIGHEST_RISE = 9.0  # of −2 ln L: three sigma
_FIRST_STEP = 0.15  # errors
_STEP_GROWTH = 1.12
_STEP_RANGE = (1e-5, 1 / 200)  # of the distance between the bounds; the longest is for the first
_MOST_STEPS = 60  # on each side
_SAME_ERROR = 0.3  # by which an end of the interval may differ from the error, as a share of it


@dataclass(frozen=True, eq=False)
class Profile:
    """The least −2 ln L at each value of one parameter, with all others fitted again.

    Attributes
    ----------
    values : ndarray
        Of the parameter, rising.
    stat : ndarray
        As the fit's `stat`.
    """

    values: Array
    stat: Array

    @property
    def interval(self) -> tuple[float, float]:
        """The outermost values at which `stat` has risen by 1, or NaN if it never does."""
        root = np.sqrt(self.stat - self.stat.min())
        inside = np.flatnonzero(root < 1)

        def crossing(last: int, beyond: int) -> float:
            if not 0 <= beyond < len(root):
                return np.nan
            return float(np.interp(1, root[[last, beyond]], self.values[[last, beyond]]))

        return crossing(inside[0], inside[0] - 1), crossing(inside[-1], inside[-1] + 1)


def scan(minimum: Minimum, name: str, nominal: float) -> tuple[Profile, Point]:
    """Walk away from the minimum on both sides, to three sigma and past the `nominal` value.

    Also return the lowest point that was met.
    """
    search, best, place = minimum.search, minimum.point, minimum.point.place(name)
    ends = search.low[place], search.high[place]
    error = np.nan_to_num(deviations(minimum.inverse_information())[place])
    first = np.clip(_FIRST_STEP * error, *np.multiply(_STEP_RANGE, ends[1] - ends[0]))
    found = [best]
    for side, end in zip((-1, 1), ends, strict=True):
        point, step = best, first
        for _ in range(_MOST_STEPS):
            is_high = point.value > best.value + _HIGHEST_RISE
            if point[name] == end or (is_high and side * (point[name] - nominal) >= 0):
                break
            values = point.values.copy()
            values[place] = np.clip(values[place] + side * step, *ends)
            with np.errstate(all="ignore"):
                point = search.follow(values, place)
            if not point.value < FAR:
                break
            found.append(point)
            step *= _STEP_GROWTH
    found.sort(key=lambda each: float(each[name]))
    profile = Profile(np.array([x[name] for x in found]), np.array([x.value for x in found]))
    return profile, min(found, key=lambda each: each.value)


def profile_warnings(name: str, profile: Profile, fitted: Measurement) -> list[str]:
    """Say so if the profile is not the parabola that the error stands for."""
    low, high = profile.interval
    opening = f"The error of {name} is not to be trusted:"
    if np.isnan([low, high]).any():
        known = ""
        if not np.isnan(low):
            known = f"above {low:.3g}"
        elif not np.isnan(high):
            known = f"below {high:.3g}"
        return [
            f"{opening} within its limits, the profile "
            + (f"only puts it {known} (1 sigma)." if known else "does not constrain it.")
            + " Choose a simpler model, or add points or a prior."
        ]
    distances = np.array([fitted.value - low, high - fitted.value])
    if (np.abs(distances - fitted.error) > _SAME_ERROR * fitted.error).any():
        return [
            f"{opening} its profile is no parabola. Quote the profile's interval, {low:.3g} to "
            f"{high:.3g}."
        ]
    return []
