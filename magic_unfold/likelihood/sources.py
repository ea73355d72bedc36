"""The kinds of spectrum that a likelihood can hold."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.models.absorption import OPAQUE, Absorption
from magic_unfold.models.built_in import Model
from magic_unfold.models.integrals import quadrature, sampled
from magic_unfold.models.user_models import UserModel
from magic_unfold.models.varied_absorption import VariedAbsorption, between

_LARGEST_LOG = 150.0  # keeps squares of photons finite


class ModelSums:
    """Weighted sums of an absorbed model's dN/dE. Energies and weights are [node, sum].

    The parameters are the model's, followed by any that the absorption has.
    """

    def __init__(
        self,
        model: Model,
        energies: Array,
        weights: Array,
        absorption: Absorption | VariedAbsorption | None,
    ) -> None:
        self.model, self.energy, self.parameters = model, energies.ravel(), model.parameters
        self._weights, self._count = weights.copy(), len(model.parameters)
        self._varied = absorption if isinstance(absorption, VariedAbsorption) else None
        if isinstance(absorption, Absorption):
            self._weights *= absorption(energies)
        elif self._varied:
            self.parameters += self._varied.parameters
            self._to_nodes = between(self._varied.nominal.energy, self.energy)

    @property
    def integrand(self) -> Model:
        """The model, as it must be evaluated at `energy` for the sums to hold."""
        model = self.model
        if isinstance(model, UserModel) and model.has_features and self._are_integrals:
            return model.scanning(self._weights.shape[1])
        return model

    @property
    def _are_integrals(self) -> bool:
        return len(self._weights) > 1  # a flux point at one energy has a single node

    def sampled_sums(self, values: Array) -> Array:
        """Return the sums of the model's `sampled` values, [3, sum]; zero for no integrals."""
        if not self._are_integrals:
            return np.zeros((3, self._weights.shape[1]))
        own, nodes = values[: self._count], self.energy.reshape(self._weights.shape).T
        three = sampled(lambda energy: self.model(energy, own), nodes).mT.reshape(3, -1)
        if self._varied:
            three *= self._attenuation(self._varied, values[: len(self.parameters)])[0]
        return self._summed(three)

    def _attenuation(self, varied: VariedAbsorption, values: Array) -> tuple[Array, Array]:
        """Return it at the nodes, and the depth's derivatives at its own energies."""
        depth, slopes = varied.depth(values[..., self._count :])
        return np.exp(-(depth @ self._to_nodes).clip(-OPAQUE, OPAQUE)), slopes

    def evaluate(self, values: Array) -> tuple[Array, Array]:
        """Return the sums, and the model's dN/dE at the nodes."""
        dnde = self.integrand(self.energy, values[..., : self._count])
        if self._varied is None:
            return self._summed(dnde), dnde
        return self._summed(dnde * self._attenuation(self._varied, values)[0]), dnde

    def slopes(self, values: Array, state: Array) -> Array:
        """Return the derivatives of the sums, as [sum, parameter]."""
        gradient = self.integrand.gradient(self.energy, values[..., : self._count], state)
        if self._varied:
            attenuation, of_depth = self._attenuation(self._varied, values)
            gradient = np.concatenate([gradient, -(of_depth @ self._to_nodes) * state])
            gradient *= attenuation
        slopes = self._summed(gradient)
        return slopes.transpose(*range(1, slopes.ndim), 0)

    def _summed(self, dnde: Array) -> Array:
        return np.add.reduce(
            dnde.reshape(dnde.shape[:-1] + self._weights.shape) * self._weights, -2
        )


class ModelSource(ModelSums):
    """A spectral model, absorbed, and integrated to the photons per m² per s in each fine bin."""

    def __init__(
        self, model: Model, fine_edges: Array, absorption: Absorption | VariedAbsorption | None
    ) -> None:
        energies, weights = quadrature(fine_edges)
        super().__init__(model, energies.T, weights.T, absorption)


@cache
def _coefficients(count: int) -> tuple[str, ...]:
    return tuple(f"c{index}" for index in range(count))


@dataclass(frozen=True, eq=False)
class LogLinear:
    """photons = exp(basis · c + offset): a log-parabola, or a spline in log flux."""

    basis: Array  # [fine bin, coefficient]
    offset: Array

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return _coefficients(self.basis.shape[1])

    def evaluate(self, values: Array) -> tuple[Array, Array]:
        """Return the photons per m² per s in each fine bin, twice."""
        log = np.minimum(np.maximum(values.dot(self.basis.T), -_LARGEST_LOG), _LARGEST_LOG)
        photons = np.exp(log + self.offset)
        return photons, photons

    def slopes(self, values: Array, state: Array) -> Array:
        """Return the derivatives of the photons, as [fine bin, parameter]."""
        return self.basis * state[..., None]


@dataclass(frozen=True, eq=False)
class FreeBin:
    """A smooth spectrum, but for some fine bins whose flux is a parameter of its own.

    That parameter comes last, and is their photons per m² per s. No prior touches it.
    """

    smooth: LogLinear
    outside: Array  # 0 in those bins, and 1 elsewhere
    template: Array  # how their photons are shared out; adds up to 1

    @property
    def parameters(self) -> tuple[str, ...]:
        """The smooth spectrum's parameters, then ``photons``."""
        return (*self.smooth.parameters, "photons")

    def evaluate(self, values: Array) -> tuple[Array, Array]:
        """Return the photons per m² per s in each fine bin, and the smooth spectrum's share."""
        smooth = self.smooth.evaluate(values[..., :-1])[0] * self.outside
        return smooth + values[..., -1:] * self.template, smooth

    def slopes(self, values: Array, state: Array) -> Array:
        """Return the derivatives of the photons, as [fine bin, parameter]."""
        slopes = np.empty((*state.shape, values.shape[-1]))
        np.multiply(self.smooth.basis, state[..., None], out=slopes[..., :-1])
        slopes[..., -1] = self.template
        return slopes
