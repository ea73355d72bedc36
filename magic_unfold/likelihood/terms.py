"""The terms that a likelihood adds up: data, and what is known beforehand."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np

from magic_unfold.core.arrays import Array, filled_groups, renumbered
from magic_unfold.core.statistics import WELL_FILLED, add_counts
from magic_unfold.likelihood.counts.statistic import Gaussian, Match, OnOff, Statistic
from magic_unfold.likelihood.likelihood import Point, Term
from magic_unfold.likelihood.nuisance.effects import Effects
from magic_unfold.observation.nuisance import is_level
from magic_unfold.solvers.stacks import times

_NO_PARAMETERS: Mapping[str, float] = MappingProxyType({})
# Without a prior on its normalisation, the logarithm of a spectrum of which the data show nothing
# would have no minimum. A hundredth of an event is enough, and moves no flux that is measured.
_PRIOR_EVENTS = 0.01
# ON counts from which a bin's WStat is nearly a chi². A joined bin mostly holds more than it must.
_FILLED_FOR_CHI2 = WELL_FILLED / 2


class _SourceOnly:
    """A term without parameters of its own."""

    @property
    def parameters(self) -> Mapping[str, float]:
        """None."""
        return _NO_PARAMETERS


class Measured(Term, Protocol):
    """A term that stands for a measurement, and so counts in errors and probabilities."""

    def score_covariance(self, point: Point) -> Array:
        """Return how the score would scatter if the measurement were repeated."""

    def residuals(self, point: Point, fewest: int) -> tuple[Array, Array]:
        """Return unit Gaussian residuals, `fewest` if possible, and their expectation's slopes."""


class OutsideTerm(Measured, Protocol):
    """A measurement that was made elsewhere, of `rows` independent numbers."""

    rows: int


class Expectation(NamedTuple):
    """What rows of data should hold at a point, and how that matches them."""

    match: Match
    statistic: Statistic  # with any change of the background
    matrix: Any  # with any change of the response, which leaves it only the operator @
    signal: Array
    by_scale: Array | None = None  # the signal's derivative by the log of the energy scale
    levels: Array | None = None  # the factor on each row of the matrix

    def folded(self, columns: Array) -> Array:
        """Turn photons, [fine bin, any], into the signal of each row."""
        rows = self.matrix @ columns
        return rows if self.levels is None else rows * self.levels[..., None]


class DataTerm:
    """Rows of data against the spectrum, folded with `matrix`, [row, fine bin].

    For counts the matrix is the exposure in m² s. For a chi² it is whitened as the rows are.
    `effects` are those of any nuisance parameters.

    The rows expect the signal μ = matrix · photons. With J = ∂μ/∂parameters, the score is
    Jᵀ ∂ln L/∂μ, and the information is Jᵀ V⁻¹ J, where V is the covariance of the rows' excess.
    """

    def __init__(self, statistic: Statistic, matrix: Array, effects: Effects | None = None) -> None:
        self.statistic, self.matrix, self.effects = statistic, matrix, effects
        self.parameters = dict.fromkeys(effects.widths if effects else (), 0.0)

    def evaluate(self, point: Point) -> tuple[Any, Expectation]:
        """Return the statistic, and the expectation behind it."""
        statistic, matrix, by_scale, levels = self.statistic, self.matrix, None, None
        if self.effects is None:
            signal = point.photons.dot(matrix.T)
        else:
            matrix, by_scale = self.effects.response(point, matrix)
            levels = self.effects.levels(point)
            signal = (matrix @ point.photons[..., None])[..., 0] * levels
            if isinstance(statistic, OnOff):
                signal = np.maximum(signal, 0)  # a moved step overshoots a little
                if (factor := self.effects.background(point)) is not None:
                    statistic = statistic.scaled(factor)
        match = statistic.match(signal)
        return match.value, Expectation(match, statistic, matrix, signal, by_scale, levels)

    def jacobian(self, point: Point, state: Expectation) -> Array:
        """Return the derivatives of the expected rows, as [row, parameter]."""
        jacobian = state.folded(point.slopes)
        if self.effects:
            self.effects.add_columns(
                jacobian, point, state.signal, state.by_scale, state.match.background
            )
        return jacobian

    def derivatives(self, point: Point, state: Expectation) -> tuple[Array, Array]:
        """Return the score and the information."""
        jacobian = self.jacobian(point, state)
        information = state.statistic.information(state.match, jacobian)
        return times(state.match.score, jacobian), information

    def sensitivity(self, point: Point) -> Array:
        """Return the derivative of the score by the rows' excess, [parameter, row]."""
        state = point.share(self)[1]
        return state.statistic.weigh(state.match, self.jacobian(point, state)).T

    def score_covariance(self, point: Point) -> Array:
        """Return how the score scatters with the data. For a likelihood: the information."""
        return self.derivatives(point, point.share(self)[1])[1]

    def residuals(self, point: Point, fewest: int) -> tuple[Array, Array]:
        """Return unit Gaussian residuals, `fewest` if possible, and their expectation's slopes."""
        state = point.share(self)[1]
        return state.match.score, self.jacobian(point, state)

    def residual_gain(self, point: Point, fewest: int) -> Array:
        """Return the derivative of the `residuals` by the rows' excess, [residual, row]."""
        return np.eye(len(self.matrix))


class CountsTerm(DataTerm):
    """ON and OFF counts of one instrument. `bins` numbers the measured bin of each row.

    `off` holds each row's own OFF counts, also where the statistic has pooled them.
    """

    def __init__(
        self, statistic: OnOff, matrix: Array, off: Array, bins: Array, effects: Effects | None
    ) -> None:
        super().__init__(statistic, matrix, effects)
        self.off, self._bins = off, bins
        # With alpha above 1, the background is known only as well as its OFF events tell.
        self._scaled_up = np.maximum(statistic.alpha - 1, 0) * off

    def _joined(self, point: Point, fewest: int) -> tuple[Array, Array]:
        """Return the residuals of the runs' sum in well-filled bins, and their `residual_gain`.

        The counts alone decide the bins, so all models of them are judged in the same ones.
        """
        state = point.share(self)[1]
        on, alpha, signal = state.statistic.on, state.statistic.alpha, state.signal
        counts = np.bincount(self._bins, on - self._scaled_up).clip(0)
        enough = min(_FILLED_FOR_CHI2, counts.sum() / (2 * fewest)) + 1e-30
        joined, from_the_top = [0] * len(counts), range(len(counts))[::-1]
        for number, group in enumerate(filled_groups(from_the_top, counts / enough)):
            for index in group:
                joined[index] = number
        into = renumbered(np.array(joined)[self._bins])[1]
        total = OnOff(*add_counts(into, on, self.off, alpha))
        signal = np.bincount(into, signal)
        match = total.match(signal)
        members = into == np.arange(len(signal))[:, None]
        return total.residuals(match, signal), members / np.sqrt(match.variance)[:, None]

    def residuals(self, point: Point, fewest: int) -> tuple[Array, Array]:
        """Return the residuals of the runs' sum in well-filled bins, and the signal's slopes."""
        residuals, gain = self._joined(point, fewest)
        slopes = gain @ self.jacobian(point, point.share(self)[1])
        # The differences between the runs have fixed any levels, which a sum must not move again.
        slopes[:, [is_level(name) for name in point.likelihood.parameters]] = 0
        return residuals, slopes

    def residual_gain(self, point: Point, fewest: int) -> Array:
        """Return the derivative of the `residuals` by the rows' excess, [residual, row]."""
        return self._joined(point, fewest)[1]


class ConstrainedSum(DataTerm):
    """The paper's chi² under its sum constraint.

    The shape is compared after scaling it to ΣY, and ΣY alone sets the normalisation. `total` is
    the row vector that gives ΣY over its error. The two parts are correlated, so this is no true
    likelihood: errors must be propagated, and HESSE does not hold.

    With the whitened excess y, the signal μ and t = `total`, it is
    χ² = |y − μ (t·y) / (t·μ)|² + (t·y − t·μ)².
    """

    def __init__(self, statistic: Gaussian, matrix: Array, total: Array) -> None:
        super().__init__(statistic, matrix)
        self._total, self._wanted = total, total @ statistic.excess

    def evaluate(self, point: Point) -> tuple[Any, Expectation]:
        """Return the chi², and the residuals of the shape and of the total."""
        signal = point.photons @ self.matrix.T
        found = signal @ self._total[:, None]
        shape = self.statistic.excess - signal * (self._wanted / found)
        residual = np.concatenate([shape, self._wanted - found], axis=-1)
        chi2 = (residual * residual).sum(axis=-1)
        match = Match(chi2, residual, np.ones(residual.shape))
        return chi2, Expectation(match, self.statistic, self.matrix, signal)

    def _jacobian(self, point: Point) -> tuple[Array, Array]:
        """Return the derivatives of the scaled shape and of the total, and the unit shape."""
        signal, slopes = self.matrix @ point.photons[..., None], self.matrix @ point.slopes
        found, of_total = self._total[None] @ signal, self._total[None] @ slopes
        of_shape = (slopes - signal / found * of_total) * (self._wanted / found)
        return np.concatenate([of_shape, of_total], axis=-2), (signal / found)[..., 0]

    def jacobian(self, point: Point, state: Expectation) -> Array:
        """Return the derivatives of the scaled shape and of the total, as [row, parameter]."""
        return self._jacobian(point)[0]

    def sensitivity(self, point: Point) -> Array:
        """Return the derivative of the score by the rows' excess, [parameter, row]."""
        jacobian, shape = self._jacobian(point)
        by_total = jacobian[-1] - shape @ jacobian[:-1]  # the scaled shape moves with ΣY too
        return jacobian[:-1].T + np.outer(by_total, self._total)

    def residual_gain(self, point: Point, fewest: int) -> Array:
        """Return the derivative of the `residuals` by the rows' excess, [residual, row]."""
        shape = self._jacobian(point)[1]
        return np.vstack([np.eye(len(shape)) - np.outer(shape, self._total), self._total])

    def score_covariance(self, point: Point) -> Array:
        """Return how the score scatters with the data."""
        sensitivity = self.sensitivity(point)
        return sensitivity @ sensitivity.T


class Constraint(_SourceOnly):
    """Σ ((mean − value) / width)² over some parameters: what a measurement elsewhere has found."""

    def __init__(self, means: Mapping[str, float], widths: Mapping[str, float]) -> None:
        self._names = list(widths)
        self._means, self._widths = (np.array([x[n] for n in self._names]) for x in (means, widths))
        self.rows = len(widths)

    def evaluate(self, point: Point) -> tuple[Any, tuple[Array, Array]]:
        """Return the chi², with its residuals and their expectation's slopes."""
        chosen = np.eye(point.values.shape[-1])[[point.place(name) for name in self._names]]
        residuals = (self._means - point.values @ chosen.T) / self._widths
        return (residuals * residuals).sum(axis=-1), (residuals, chosen / self._widths[:, None])

    def derivatives(self, point: Point, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the score and the information."""
        residuals, slopes = state
        return residuals @ slopes, slopes.T @ slopes

    def score_covariance(self, point: Point) -> Array:
        """Return how the score would scatter if that measurement were repeated."""
        return self.derivatives(point, point.share(self)[1])[1]

    def residuals(self, point: Point, fewest: int) -> tuple[Array, Array]:
        """Return unit Gaussian residuals, and their expectation's slopes."""
        return point.share(self)[1]


class Penalty(_SourceOnly):
    """cᵀ P c: a Gaussian prior on the coefficients c, which are the first parameters."""

    def __init__(self, precision: Array) -> None:
        self.precision = precision

    def evaluate(self, point: Point) -> tuple[Any, Array]:
        """Return the penalty, and P c."""
        c = point.values[..., : len(self.precision)]
        pulled = c.dot(self.precision)
        return np.vecdot(pulled, c), pulled

    def derivatives(self, point: Point, state: Array) -> tuple[Array, Array]:
        """Return the score and the information."""
        count, size = len(self.precision), point.values.shape[-1]
        if count == size:
            return -state, self.precision
        score, information = np.zeros(point.values.shape), np.zeros((size, size))
        score[..., :count], information[:count, :count] = -state, self.precision
        return score, information


class NormalisationPrior(_SourceOnly):
    """A prior of a hundredth of a signal event, from the fine bins that are `counted`.

    It adds −0.01 ln |μ|² to −2 ln L, for the rows' signal μ = M photons. `gram` is Mᵀ M, as
    [fine bin, fine bin].
    """

    def __init__(self, gram: Array, counted: Array | float = 1.0) -> None:
        self.gram, self._counted = gram, counted

    def evaluate(self, point: Point) -> tuple[Any, Array]:
        """Return the prior's share, and the derivative of the signal's log size by the photons."""
        photons = point.photons * self._counted
        folded = photons.dot(self.gram)
        size = np.vecdot(folded, photons) + 1e-300
        return -_PRIOR_EVENTS * np.log(size), folded * self._counted / size[..., None]

    def derivatives(self, point: Point, state: Array) -> tuple[Array, Array]:
        """Return the score and the information."""
        of_log_size = times(state, point.slopes)
        score = _PRIOR_EVENTS * of_log_size
        # Where a deficit balances this prior, that balance is all the normalisation's curvature.
        return score, of_log_size[..., None] * score[..., None, :]
