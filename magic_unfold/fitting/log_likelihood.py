"""The whole likelihood of a fit as a plain function, for samplers and for joint fits."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, NoReturn

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.statistics import deviations
from magic_unfold.fitting.cost import scaled_inverse
from magic_unfold.fitting.minimise import Minimum, Search
from magic_unfold.likelihood.nuisance.effects import LEAST_FACTOR
from magic_unfold.likelihood.terms import ConstrainedSum
from magic_unfold.observation.nuisance import KINDS

_AT_ONCE = 64  # vectors; more are no quicker, and an energy scale needs a matrix for each


class LogLikelihood:
    """ln L of a fit's free parameters, with its priors, nuisances and outside points.

    It is −`stat`/2 at the fitted values, and so lacks a constant that no parameter changes.

    Attributes
    ----------
    parameters : tuple of str
        The names of the free ones, in order: the model's, and then the nuisance parameters.
    best : ndarray
        The fitted values.
    limits : ndarray
        Outside these ln L is −inf, [parameter, low and high]. They are the user's, and else the
        fit's own: no negative flux or factor, and a break or cut-off within reach of the data.
    """

    def __init__(self, search: Search, values: Array, free: Array, limits: Array) -> None:
        self._search, likelihood = search, search.likelihood
        self._likelihood, self._values, self._free = likelihood, values, np.flatnonzero(free)
        self.parameters = tuple(likelihood.parameters[index] for index in self._free)
        self.best, self.limits = values[free], limits[free]

    def __repr__(self) -> str:
        return f"log_likelihood({', '.join(self.parameters)})"

    @property
    def errors(self) -> Array:
        """The errors of `best` from the expected curvature, to spread a sampler's start.

        None is wider than its `limits`, and none is zero. Where the curvature says nothing, as of
        a cut-off beyond the data, the width of the limits stands in, or else the value, or 1.
        """
        with np.errstate(all="ignore"):
            information = self._likelihood.at(self._values).information
            errors = deviations(scaled_inverse(information[np.ix_(self._free, self._free)]))
        widths = self.limits[:, 1] - self.limits[:, 0]
        errors = np.minimum(np.where(errors > 0, errors, np.inf), widths)
        return np.where(np.isfinite(errors), errors, np.where(self.best, abs(self.best), 1.0))

    def __call__(self, values: Any) -> Any:
        """Return ln L, or −inf outside the limits and where the model is not finite.

        Parameters
        ----------
        values : array_like
            One vector in the order of `parameters`, or a stack [n, parameter], which is far
            quicker for each. Units are those of ``fit.values``.

        Returns
        -------
        float or ndarray
        """
        given = self._checked(values)
        low, high = self.limits.T
        is_inside = ((low <= given) & (given <= high) & np.isfinite(given)).all(axis=-1)
        if given.ndim == 1:
            return float(self._inside(given)) if is_inside else -np.inf
        log_l, (rows,) = np.full(len(given), -np.inf), is_inside.nonzero()
        for first in range(0, len(rows), _AT_ONCE):
            some = rows[first : first + _AT_ONCE]
            log_l[some] = self._inside(given[some])
        return log_l

    def _inside(self, given: Array) -> Array:
        whole = np.empty((*given.shape[:-1], len(self._values)))
        whole[:] = self._values
        whole[..., self._free] = given
        with np.errstate(all="ignore"):
            stat = self._likelihood.at(whole).value
        return np.where(np.isfinite(stat), -0.5 * stat, -np.inf)

    def _checked(self, values: Any) -> Array:
        try:
            given = None if hasattr(values, "unit") else np.asarray(values, float)
        except (TypeError, ValueError):
            given = None
        if given is None or given.ndim not in (1, 2) or given.shape[-1] != len(self.parameters):
            raise UnfoldError(
                f"log_likelihood takes {len(self.parameters)} plain numbers in the order "
                f"{', '.join(self.parameters)}, or a stack with such a row for each vector."
            )
        return given


def at_minimum(minimum: Minimum) -> Callable[[], LogLikelihood]:
    """Return what makes the function of a fit on first use."""
    point, search = minimum.point, minimum.search
    if any(isinstance(term, ConstrainedSum) for term in point.likelihood.terms):
        return partial(refuse, "a chi2 under the sum constraint is none. Leave the constraint out.")
    bounds = np.column_stack([search.low, search.high])
    for name in point.likelihood.nuisance:
        if name.partition("[")[0] in KINDS:  # each is a factor 1 + z
            bounds[point.place(name), 0] = max(bounds[point.place(name), 0], LEAST_FACTOR - 1)
    return partial(LogLikelihood, copy(search), point.values, minimum.free, bounds)


def refuse(reason: str) -> NoReturn:
    """Raise the error of a fit that cannot give its likelihood."""
    raise UnfoldError(f"this fit has no log_likelihood and no limit, since {reason}")
