"""A likelihood as Minuit sees it: a finite cost, with its gradient and its Hessian."""

from dataclasses import dataclass, field

import numpy as np

from magic_unfold.core.arrays import Array, divide
from magic_unfold.likelihood.likelihood import Likelihood, Point

FAR = 1e30  # the cost where a model is not finite
_REMEMBERED = 8  # points


@dataclass(frozen=True, eq=False)
class Cost:
    """−2 ln L. The Hessian is taken from the gradient at small `steps`, zero if a value is fixed.

    `scale` is the index of the parameter that the flux is proportional to.
    """

    likelihood: Likelihood
    steps: Array
    scale: int | None
    # Minuit comes back to the same values, and asks for the cost and the gradient separately.
    _recent: dict[bytes, Point] = field(default_factory=dict, init=False)

    @property
    def _parameters(self) -> dict[str, None]:
        """The names, where iminuit looks for them before it turns to slower ways."""
        return dict.fromkeys(self.likelihood.parameters)

    def at(self, values: Array) -> Point:
        """Evaluate the likelihood, unless that was just done."""
        if (point := self._recent.get(key := values.tobytes())) is None:
            if len(self._recent) >= _REMEMBERED:
                self._recent.clear()
            with np.errstate(all="ignore"):
                point = self._recent[key] = self.likelihood.at(values.copy())
        return point

    def __call__(self, values: Array) -> float:
        """Return the cost."""
        value = self.at(values).value
        return float(value) if value < FAR else FAR

    def slope(self, values: Array) -> Array:
        """Return the gradient, for one set of values or for rows of them."""
        with np.errstate(all="ignore"):
            # Rows are asked for once, and a fit that kept them would be far larger.
            point = self.at(values) if values.ndim == 1 else self.likelihood.at(values)
            gradient = -2 * point.score
        return np.where(np.isfinite(gradient), gradient, 0)

    def curvature(self, values: Array) -> Array:
        """Return H_ij = (g_j(x + h_i) − g_j(x − h_i)) / 2h_i, made symmetric; g is the gradient.

        Far from e0 the valley of f0 is sharply bent, and differences of the cost itself give errors
        that are wrong many times over. In ln f0 it is straight, so the curvature is taken there,
        which adds g / f0 to its diagonal element.
        """
        hessian, free = np.eye(len(values)), np.flatnonzero(self.steps)
        steps = np.diag(self.steps)[free]
        gradients = self.slope(values + np.concatenate([steps, -steps]))
        up, down = gradients[: len(free)], gradients[len(free) :]
        hessian[free] = (up - down) / (2 * self.steps[free, None])
        if (scale := self.scale) in free and values[scale]:
            hessian[scale, scale] += (up + down)[free == scale, scale][0] / (2 * values[scale])
        return (hessian + hessian.T) / 2


def scaled_inverse(information: Array, damping: float = 1e-10) -> Array:
    """Invert a matrix whose rows differ hugely in scale. Null rows stay null.

    It is S (S I S + damping)⁻¹ S, where the diagonal S gives S I S a diagonal of ones.
    """
    scale = divide(1.0, np.sqrt(information.diagonal()))
    scale = scale[:, None] * scale
    return np.linalg.inv(information * scale + damping * np.eye(len(scale))) * scale
