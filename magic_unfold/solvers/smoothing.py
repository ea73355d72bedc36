"""MARS's smoothing of the migration: each column of M becomes a Gaussian.

Its mean and its width are parabolas in the column's position t,

    μ = a0 + a1 t + a2 t²        s = b0 + b1 t + b2 t²,

and the six parameters are fitted to the well-measured cells. That takes the noise of a thin MC out
of M, and its tails too. The sums of the columns stay as they are.
"""

from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.core.statistics import chi2_probability
from magic_unfold.solvers.solution import LEAST_PROBABILITY

_LARGEST_ERROR = 0.3  # relative, of a cell that enters the fit; as in MARS
_LEAST_SHARE = 1e-10  # MARS sets smaller cells of a Gaussian to zero, and does not fit them
_ASSUMED_EVENTS = 2000  # in a column of M that has no errors; only the choice of cells needs it
# Of chi² over its degrees of freedom. One unit is the noise that the smoothing takes out, and the
# rest is the bias that it brings in.
_BREAK_EVEN = 2.0
_PARAMETERS = 6
_STEP = 1e-7  # of a parameter, for the numerical derivatives


@dataclass(frozen=True)
class Smoothing:
    """A matrix M before and after. They are the same if the fit failed."""

    raw: Array
    migration: Array
    warnings: tuple[str, ...]
    # The derivatives of the unit columns by the parameters, [row, column, parameter], and those of
    # the parameters by the raw unit columns, likewise. Zero in columns that stay as they are.
    slopes: Array | None = None
    gain: Array | None = None

    def nearby(self, raw: Array) -> Array:
        """Return the smoothed M for a `raw` one that differs slightly from ours, or for a stack.

        The fit is not repeated but linearised: the parameters move by `gain` times the change of
        the unit columns, and the Gaussians by `slopes` times that.
        """
        if self.slopes is None or self.gain is None:
            return raw
        change = np.einsum("...ij,ijp->...p", _unit(raw) - _unit(self.raw), self.gain)
        shares = _unit(self.migration) + np.einsum("...p,ijp->...ij", change, self.slopes)
        is_smoothed = self.slopes.any(axis=(0, 2))
        return np.where(is_smoothed, shares * raw.sum(axis=-2, keepdims=True), raw)


def _unit(migration: Array) -> Array:
    """Return M with each column divided by its sum."""
    return divide(migration, migration.sum(axis=-2, keepdims=True))


def _gaussians(parameters: Array, ends: Array, powers: Array) -> Array:
    """Return Φ((high − μ)/s) − Φ((low − μ)/s) in each cell, with the columns scaled to sum to 1.

    `ends` [2, row] holds the rows' low and high, and `powers` [column, 3] holds 1, t and t².
    """
    from scipy.special import ndtr

    mean, width = parameters.reshape(2, 3) @ powers.T
    low, high = ndtr(divide(ends[..., None] - mean, np.abs(width)))
    return _unit(np.where(high - low < _LEAST_SHARE, 0, high - low))


def _straight_lines(shares: Array, ends: Array, powers: Array) -> Array:
    """Return the parameters of lines through the columns' means and standard deviations."""
    centres = ends.mean(axis=0)
    mean = centres @ shares
    width = np.sqrt(((centres[:, None] - mean) ** 2 * shares).sum(axis=0))
    lines = np.linalg.lstsq(powers[:, :2], np.column_stack([mean, width]))[0]
    return np.pad(lines.T, ((0, 0), (0, 1))).ravel()


def smoothed(migration: Array, errors: Array | None, ends: Array, positions: Array) -> Smoothing:
    """Fit the Gaussians.

    `errors` are those of M, if known. `ends` [2, row] are the ends of the measured bins, and
    `positions` the t of the true ones. A column whose t is NaN stays as it is.
    """
    from scipy.optimize import least_squares

    sums, warnings = migration.sum(axis=0), []
    used = (sums > 0) & np.isfinite(positions)
    shares = _unit(migration)[:, used]
    sigma = np.sqrt(shares / _ASSUMED_EVENTS) if errors is None else errors[:, used] / sums[used]
    is_well_measured = sigma <= _LARGEST_ERROR * shares
    weights = divide(is_well_measured, sigma)  # 1/σ in the cells that are fitted, else 0
    powers = np.vander(positions[used], 3, increasing=True)

    def failed(cause: str) -> Smoothing:
        return Smoothing(migration, migration, (f"The migration is not smoothed, since {cause}.",))

    def residuals(parameters: Array) -> Array:
        gaussians = _gaussians(parameters, ends, powers)
        return (weights * (gaussians > 0) * (gaussians - shares)).ravel()

    fitted_columns = weights.any(axis=0).sum()  # each loses a degree of freedom to its sum
    ndf = np.count_nonzero(weights) - fitted_columns - _PARAMETERS
    if ndf < 1 or fitted_columns < 3:
        return failed(f"too few of its cells are known to {_LARGEST_ERROR:.0%}. Use wider bins")
    fit = least_squares(residuals, _straight_lines(shares, ends, powers), x_scale="jac")
    gaussians, chi2 = _gaussians(fit.x, ends, powers), 2 * fit.cost
    widths = powers @ fit.x[3:]
    if not (fit.success and (widths > 0).all() and gaussians.any(axis=0).all()):
        return failed("the fit found no Gaussians for it. Leave smooth_migration out")
    if errors is None:
        warnings.append(
            f"The migration has no MC errors, so its smoothing assumed {_ASSUMED_EVENTS} events in "
            "each true bin. Smoothing cuts off the tails, and helps only with a thin MC."
        )
    elif chi2 > _BREAK_EVEN * ndf and chi2_probability(chi2, ndf) < LEAST_PROBABILITY:
        warnings.append(
            f"Gaussians do not describe the migration (chi2 {chi2:.0f} for {ndf} degrees "
            "of freedom), so smoothing biases the result. Leave smooth_migration out."
        )
    result = migration.copy()
    result[:, used] = gaussians * sums[used]
    slopes, gain = np.zeros((2, *migration.shape, _PARAMETERS))
    for index, step in enumerate(_STEP * np.eye(_PARAMETERS)):
        slopes[:, used, index] = (_gaussians(fit.x + step, ends, powers) - gaussians) / _STEP
    gain[:, used] = np.linalg.pinv(fit.jac).T.reshape(*shares.shape, -1) * weights[..., None]
    return Smoothing(migration, result, tuple(warnings), slopes, gain)
