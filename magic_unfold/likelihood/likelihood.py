"""The likelihood: a sum of terms over named parameters.

A *source* turns the first parameters into photons on the fine grid of true energy. Each *term*
adds its share of −2 ln L, and may bring parameters of its own.

Parameter values may have leading axes. Many small fits are then made at once, which is much
quicker than making them one after another.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from magic_unfold.core.arrays import Array


class Source(Protocol):
    """A spectrum on the fine grid, as a function of its parameters."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""

    def evaluate(self, values: Array) -> tuple[Array, Array]:
        """Return the photons per m² per s in each fine bin, and what `slopes` can reuse."""

    def slopes(self, values: Array, state: Array) -> Array:
        """Return the derivatives of the photons, as [fine bin, parameter]."""


class Term(Protocol):
    """One share of −2 ln L."""

    @property
    def parameters(self) -> Mapping[str, float]:
        """The parameters that it adds to the source's, with their starting values."""

    def evaluate(self, point: "Point") -> tuple[Any, Any]:
        """Return its share, and whatever `derivatives` can reuse."""

    def derivatives(self, point: "Point", state: Any) -> tuple[Array, Array]:
        """Return its `Point.score` and its `Point.information`, over all parameters."""


class Likelihood:
    """A source and some terms. ``likelihood + term`` has one term more."""

    def __init__(self, source: Source, terms: Sequence[Term]) -> None:
        self.source, self.terms = source, tuple(terms)
        self.nuisance = {name: x for term in terms for name, x in term.parameters.items()}
        self.of_source = slice(len(names := source.parameters))
        self.parameters = names + tuple(self.nuisance)

    def __add__(self, term: Term) -> "Likelihood":
        return Likelihood(self.source, (*self.terms, term))

    def start(self, of_source: Array) -> Array:
        """Complete the source's values with the starting values of the terms' own parameters."""
        return np.append(of_source, list(self.nuisance.values()))

    def at_start(self, of_source: Array) -> "Point":
        """Evaluate the likelihood with the terms' own parameters at their starting values."""
        return self.at(self.start(of_source))

    def at(self, values: Array) -> "Point":
        """Evaluate the likelihood."""
        return Point(self, values)


class Point:
    """The likelihood at some values of its parameters. Derivatives are computed on first use.

    Attributes
    ----------
    values : ndarray
    photons : ndarray
        Per m² per s, in the fine bins.
    value : float or ndarray
        −2 ln L.
    """

    def __init__(self, likelihood: Likelihood, values: Array) -> None:
        self.likelihood, self.values = likelihood, values
        self._of_source = values[..., likelihood.of_source]
        self._slopes: Array | None = None
        self._derivatives: tuple[Array, Array] | None = None
        self.photons, self._state = likelihood.source.evaluate(self._of_source)
        self._shares = [term.evaluate(self) for term in likelihood.terms]
        self.value: Any = self._shares[0][0]
        for value, _ in self._shares[1:]:
            self.value = self.value + value

    def __getitem__(self, name: str) -> Array:
        return self.values[..., self.place(name)]

    def place(self, name: str) -> int:
        """Return the index of a parameter."""
        return self.likelihood.parameters.index(name)

    def share(self, term: Term) -> tuple[Any, Any]:
        """Return what one term's `evaluate` gave here."""
        return self._shares[self.likelihood.terms.index(term)]

    @property
    def slopes(self) -> Array:
        """The derivatives of `photons`, as [fine bin, parameter]."""
        if self._slopes is None:
            slopes = self.likelihood.source.slopes(self._of_source, self._state)
            if extra := len(self.likelihood.nuisance):
                slopes = np.concatenate([slopes, np.zeros((*slopes.shape[:-1], extra))], axis=-1)
            self._slopes = slopes
        return self._slopes

    def _derived(self) -> tuple[Array, Array]:
        if self._derivatives is None:
            pairs = zip(self.likelihood.terms, self._shares, strict=True)
            (score, information), *others = (t.derivatives(self, state) for t, (_, state) in pairs)
            for more_score, more_information in others:
                score, information = score + more_score, information + more_information
            self._derivatives = score, information
        return self._derivatives

    @property
    def score(self) -> Array:
        """The gradient of ln L."""
        return self._derived()[0]

    @property
    def information(self) -> Array:
        """Fisher's information: the expected curvature of −ln L."""
        return self._derived()[1]
