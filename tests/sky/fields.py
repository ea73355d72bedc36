"""Wobble runs drawn event by event, with whatever lies on the sky."""

from dataclasses import dataclass, replace

import numpy as np

import magic_unfold as mu
from magic_unfold.observation.sky_record import PSF_RADII
from magic_unfold.observation.theta2 import THETA2_EDGES, Theta2
from magic_unfold.sky.filling import count_on_sky, with_histograms

CENTRE = (180.0, 0.0)  # on the equator, where RA and Dec are a plane
EDGES = np.array([100.0, 300, 1000, 3000])
SIGMA = np.array([0.09, 0.07, 0.055])  # of the Gaussian PSF in each measured bin
CUT = 0.12
SIGNAL, BACKGROUND = np.array([0.6, 0.3, 0.1]), np.array([0.89, 0.1, 0.01])
_FIELD, _ACCEPTANCE = 1.8, 1.0  # degrees


@dataclass
class Source:
    events: float  # in all runs
    at: complex = 0j
    size: float = 0.0  # a Gaussian's sigma
    shell: float = 0.0  # a thin ring's radius
    spectrum: tuple = tuple(SIGNAL)

    def draw(self, runs, rng):
        bins = np.repeat(range(3), rng.poisson(self.events / runs * np.array(self.spectrum)))
        normal = rng.normal(size=(len(bins), 2)) @ [1, 1j]
        ring = self.shell * np.exp(2j * np.pi * rng.random(len(bins)))
        return self.at + ring + np.hypot(SIGMA[bins], self.size) * normal, bins


def _background(in_on, pointing, tilt, rng):
    """Draw events of which `in_on` fall into the ON region, in a camera that may be uneven."""
    at_source = np.exp(-(abs(pointing) ** 2) / (2 * _ACCEPTANCE**2))
    drawn = in_on * (_FIELD / CUT) ** 2 / at_source * (1 + tilt * _FIELD)
    bins = np.repeat(range(3), rng.poisson(drawn * BACKGROUND))
    z = _FIELD * np.sqrt(rng.random(len(bins))) * np.exp(2j * np.pi * rng.random(len(bins)))
    even = (1 + tilt * z.real) / (1 + tilt * _FIELD)
    kept = rng.random(len(z)) < np.exp(-(abs(z) ** 2) / (2 * _ACCEPTANCE**2)) * even
    return z[kept] + pointing, bins[kept]


def _on_sky(z):
    return CENTRE[0] + np.real(z), CENTRE[1] + np.imag(z)


def _run(z, bins, pointing, off_positions, has_psf):
    positions = pointing * (1 - np.exp(2j * np.pi * np.linspace(0, 1, off_positions + 2)[:-1]))
    theta = abs(z - positions[:, None])
    is_off, theta = theta.argmin(axis=0) > 0, theta.min(axis=0)
    against = np.histogramdd((is_off, bins, theta**2), ([0, 1, 2], range(4), THETA2_EDGES))[0]
    on, off = (np.bincount(bins[(theta < CUT) & (is_off == x)], minlength=3) for x in (0, 1))
    exposure = np.diag(1e8 * SIGNAL * EDGES[:-1] ** 1.6 / EDGES[0] ** 1.6)
    run = mu.Observation.from_counts(on, off, 1 / off_positions, exposure, EDGES, EDGES)
    theta2 = Theta2.from_counts(*against, run.alpha, CUT**2)
    off_centres = list(zip(*_on_sky(positions[1:]), strict=True))
    sky = count_on_sky(*_on_sky(z), bins, np.full(3, CUT), CENTRE, _on_sky(pointing), off_centres)
    psf = -np.expm1(-(PSF_RADII**2) / (2 * SIGMA[:, None] ** 2))
    return with_histograms(replace(run, warnings=()), theta2, sky, psf if has_psf else None)


def with_other_sky(run, **changes):
    return with_histograms(run, run.theta2, replace(run.sky, **changes))


def with_phases(run, phases):
    return with_histograms(run, run.theta2, run.sky, phases=phases)


def observe(*sources, background=100, runs=2, seed=0, off_positions=3, has_psf=True, tilt=0.0):
    """Return runs that wobble by 0.5 degrees, east and west in turn."""
    rng, made = np.random.default_rng(seed), []
    for number in range(runs):
        pointing = 0.5 * (-1) ** number + 0j
        drawn = [each.draw(runs, rng) for each in sources]
        drawn.append(_background(background / runs, pointing, tilt, rng))
        z, bins = (np.concatenate(each) for each in zip(*drawn, strict=True))
        made.append(replace(_run(z, bins, pointing, off_positions, has_psf), name=f"run {number}"))
    return mu.combine(made)
