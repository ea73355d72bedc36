"""The built-in spectral models: one formula, of which each model frees some terms.

dN/dE = f0 (E/e0)^α · [1 + (E/ebreak)^beta]^((a2 − α)/beta) · exp(−(E/ecut)^gamma),
with α = a + b log10(E/e0). Energies are GeV, and f0 is in TeV⁻¹ cm⁻² s⁻¹.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from magic_unfold.core.arrays import Array

Bounds = dict[str, tuple[float, float]]

MODELS = {
    "power-law": ("f0", "a"),
    "power-law-cutoff": ("f0", "a", "ecut"),
    "log-parabola": ("f0", "a", "b"),
    "log-parabola-cutoff": ("f0", "a", "b", "ecut"),
    "broken-power-law": ("f0", "a", "a2", "ebreak", "beta"),
    "broken-log-parabola": ("f0", "a", "b", "a2", "ebreak", "beta"),
    "broken-power-law-cutoff": ("f0", "a", "a2", "ebreak", "beta", "ecut"),
    "broken-log-parabola-cutoff": ("f0", "a", "b", "a2", "ebreak", "beta", "ecut"),
    "super-exponential-cutoff": ("f0", "a", "ecut", "gamma"),
}
TYPICAL_INDEX = -2.6  # about the Crab Nebula's; assumed where the data do not say
ENERGY_PARAMETERS = ("ecut", "ebreak")
_LARGEST_LOG = 150  # of dN/dE over f0; keeps a fit's wild trial from overflowing
_LOG10_E = 1 / np.log(10)


class Model(Protocol):
    """dN/dE of energy in GeV and of an array of parameters, or of several rows of them."""

    @property
    def name(self) -> str:
        """The name that results show."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""

    def __call__(self, energy: Array, values: Array) -> Array:
        """Return dN/dE."""

    def gradient(self, energy: Array, values: Array, dnde: Array) -> Array:
        """Return the derivatives [parameter, ..., energy], given dN/dE at these values."""

    def starts(self, low: float, high: float, given: Mapping[str, float]) -> list[Array]:
        """Return values to start from, for data between two energies."""

    def bounds(self, low: float, high: float) -> Bounds:
        """Return the bounds without which a fit would run away."""

    def scale(self, energy: Array, values: Array) -> int | None:
        """Return the index of the parameter that dN/dE is proportional to."""


@dataclass(frozen=True)
class BuiltIn:
    """One of `MODELS`, with its reference energy in GeV."""

    name: str
    e0: float

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, in order."""
        return MODELS[self.name]

    def _terms(self, energy: Array, values: Array) -> tuple[dict[str, Any], Array, Array]:
        """Return the parameters by name, x = ln(E/e0), and the index α = a + b log10(E/e0)."""
        columns = values.tolist() if values.ndim == 1 else values.T[..., None]
        p = dict(zip(MODELS[self.name], columns, strict=True))
        x = np.log(energy * (1 / self.e0))
        return p, x, p["a"] + (p.get("b", 0.0) * _LOG10_E) * x

    def __call__(self, energy: Array, values: Array) -> Array:
        """Return dN/dE = f0 exp(α x + (a2 − α) s − (E/ecut)^gamma), with x = ln(E/e0).

        s = ln(1 + (E/ebreak)^beta) / beta is the softened break. It is zero far below ebreak, and
        ln(E/ebreak) far above.
        """
        p, x, index = self._terms(energy, values)
        log = index * x
        if "ebreak" in p:
            softened = np.logaddexp(0, p["beta"] * np.log(energy / p["ebreak"])) / p["beta"]
            log += (p["a2"] - index) * softened
        if "ecut" in p:
            log -= (energy / p["ecut"]) ** p.get("gamma", 1)
        return p["f0"] * np.exp(np.minimum(log, _LARGEST_LOG))

    def gradient(self, energy: Array, values: Array, dnde: Array) -> Array:
        """Return the derivatives [parameter, ..., energy].

        That by f0 is the shape, dN/dE for f0 = 1. The others are dN/dE times those of its
        logarithm.
        """
        p, x, index = self._terms(energy, values)
        of_log = {"a": x}
        if "ebreak" in p:
            beyond = np.log(energy / p["ebreak"])
            change = p["a2"] - index
            softened = np.logaddexp(0, p["beta"] * beyond) / p["beta"]
            step = np.exp(p["beta"] * (beyond - softened))  # ∂s/∂ ln E, from 0 to 1
            of_log = {
                "a": x - softened,
                "a2": softened,
                "ebreak": -change * step / p["ebreak"],
                "beta": change * (step * beyond - softened) / p["beta"],
            }
        of_log["b"] = of_log["a"] * x * _LOG10_E
        if "ecut" in p:
            depth = (energy / p["ecut"]) ** p.get("gamma", 1)
            of_log["ecut"] = depth * p.get("gamma", 1) / p["ecut"]
            of_log["gamma"] = -depth * np.log(energy / p["ecut"])
        if values[..., 0].all():
            shape = dnde / p["f0"]
        else:  # an f0 of zero cannot be divided out
            shape = self(energy, np.insert(values[..., 1:], 0, 1.0, axis=-1))
        return np.array([shape, *(of_log[name] * dnde for name in self.parameters[1:])])

    def starts(self, low: float, high: float, given: Mapping[str, float]) -> list[Array]:
        """Return a Crab-like slope, with any break or cut-off at several places."""
        places = [low * (high / low) ** share for share in (0.25, 0.5, 0.75)]
        tried = {
            "f0": [1e-11],
            "a": [-2.5],
            "b": [0.0],
            "a2": [-3.0],
            "ebreak": places,
            "beta": [3.0],
            "ecut": [*places[1:], 3 * high],
            "gamma": [1.0],
        } | {name: [value] for name, value in given.items()}
        choices = [tried[name] for name in self.parameters]
        return [np.array(each) for each in itertools.product(*choices)]

    def bounds(self, low: float, high: float) -> Bounds:
        """Keep breaks inside the data, and cut-offs and sharpnesses where they mean something."""
        bounds = {
            "ebreak": (low, high),
            "beta": (0.5, 30.0),
            "ecut": (low / 10, high * 1000),
            "gamma": (0.1, 10.0),
        }
        return {name: bounds[name] for name in self.parameters if name in bounds}

    def scale(self, energy: Array, values: Array) -> int | None:
        """Return the index of f0."""
        return 0


# The reference in plots, and the unit "Crab", is the log-parabola that MAGIC fitted to the Crab
# Nebula: Aleksić et al. 2015, JHEAp 5, 30.
CRAB_LABEL = "Crab Nebula (Aleksić et al. 2015)"
CRAB_RANGE = (50.0, 30_000.0)  # GeV, of the data behind it
_CRAB_MODEL = BuiltIn("log-parabola", e0=1000.0)
_F0, _A, _B = 3.23e-11, -2.47, -0.24


def crab_dnde(energy: Array) -> Array:
    """Return dN/dE in TeV⁻¹ cm⁻² s⁻¹ at energies in GeV. Beyond `CRAB_RANGE` it is extrapolated."""
    return _CRAB_MODEL(energy, np.array([_F0, _A, _B]))
