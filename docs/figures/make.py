"""Draws the manual's figures from simulated data: ``python docs/figures/make.py [NAME...]``."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib import colors, patches, pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy.special import xlogy

import magic_unfold as mu
from magic_unfold.core.arrays import Array, centres
from magic_unfold.models.integrals import Function, mean_flux, photons
from magic_unfold.simulation.nights import FIRST_START, simulate_nights
from magic_unfold.simulation.telescope import Telescope, crab
from magic_unfold.unfolding.spline.smoothness import LIGHT, prior_covariance, spline_basis

HERE = Path(__file__).parent
BLUE, RED, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"
MEASURED, FINE = np.geomspace(50, 50_000, 31), np.geomspace(10, 100_000, 161)
ZENITH, ALPHA = 20.0, 1 / 3
RESPONSE = Telescope().response(MEASURED, FINE, ZENITH)


def _observe(dnde: Function, hours: float, seed: int) -> mu.Observation:
    rng, seconds = np.random.default_rng(seed), 3600 * hours
    background = Telescope().background_rate(MEASURED, ZENITH) * seconds
    on = rng.poisson(RESPONSE @ photons(dnde, FINE) * seconds + background)
    off = rng.poisson(background / ALPHA)
    return mu.Observation.from_counts(on, off, ALPHA, RESPONSE * seconds, MEASURED, FINE)


def _bump(energy: Array) -> Array:
    return 1 + 0.5 * np.exp(-0.5 * (np.log10(energy / 1000) / 0.12) ** 2)


def _crab_with_bump(energy: Array) -> Array:
    return crab(energy) * _bump(energy)


def _panels(count: int, **options: bool) -> tuple[Figure, list[Axes]]:
    size = (5.6 if count == 1 else 8.4, 3.3)
    figure, axes = pyplot.subplots(1, count, figsize=size, layout="constrained", **options)
    return figure, list(np.atleast_1d(axes))


def _over_crab(ax: Axes, spectra: list[mu.Spectrum], shift: float = 1.0, **style: str) -> None:
    """Draw the mean of some flux points, over the Crab Nebula's flux in the same bins."""
    edges = spectra[0].edges
    points = np.mean([(each.flux, each.flux_low, each.flux_high) for each in spectra], axis=0)
    flux, low, high = points / mean_flux(crab, edges)
    ax.errorbar(centres(edges) * shift, flux, (flux - low, high - flux), ms=4, **style)
    ax.set(xscale="log", xlabel="true energy (GeV)")
    ax.set_xticks([200, 1000, 4000], ["200", "1000", "4000"])
    ax.tick_params(which="minor", labelbottom=False)


def unfolding() -> Figure:
    """Show the migration, and what it does to the counts."""
    figure, (left, right) = _panels(2)
    response = Telescope().response(FINE, FINE, ZENITH)
    migration = (response / response.sum(axis=0)).clip(1e-9)
    mesh = left.pcolormesh(FINE, FINE, migration, norm=colors.LogNorm(1e-4), cmap="Blues")
    figure.colorbar(mesh, label="probability")
    left.set(xscale="log", yscale="log", xlim=(20, 2e4), ylim=(20, 2e4))
    left.set(xlabel="true energy (GeV)", ylabel="estimated energy (GeV)")
    events = response * photons(lambda energy: crab(energy) * np.exp(-energy / 500), FINE) * 3600
    for axis, label, color in ((0, "in true energy", BLUE), (1, "in estimated energy", RED)):
        counts = events.sum(axis=axis).reshape(-1, 4).sum(axis=1)
        right.stairs(counts, FINE[::4], label=label, color=color, lw=1.5)
    right.set(xscale="log", yscale="log", xlim=(12, 1e4), ylim=(1e-3, 300))
    right.set(xlabel="energy (GeV)", ylabel="gamma rays in an hour")
    right.legend(loc="lower center")
    return figure


def tutorial() -> Figure:
    """Show the tutorial's result."""
    figure, (ax,) = _panels(1)
    mu.plot.sed(mu.run(HERE.parents[1] / "data" / "crab", methods=[]), ax, truth=crab).set_title("")
    return figure


def regularisation() -> Figure:
    """Show the trade between noise and bias."""
    figure, axes = _panels(3, sharey=True)
    observation, edges = _observe(_crab_with_bump, 10, 1), FINE[45:106:5]
    cases = {
        "none": ("direct", None),
        "moderate": ("tikhonov", None),
        "too much": ("tikhonov", 2e-4),
    }
    energy = np.geomspace(edges[0], edges[-1], 200)
    for ax, (title, (method, strength)) in zip(axes, cases.items(), strict=True):
        spectrum = mu.unfold(
            observation, method, true_edges=edges, est_edges=MEASURED, strength=strength
        )
        _over_crab(ax, [spectrum], fmt="o", color=BLUE)
        ax.plot(energy, _bump(energy), "--", color=GREY, label="truth")
        ax.set(title=f"{title} ({method})", ylim=(0.3, 2))
    axes[0].set_ylabel("flux over that without the bump")
    axes[-1].legend()
    return figure


def prior() -> Figure:
    """Show what the likelihood's prior allows, and what that does to a bump."""
    figure, (left, right) = _panels(2)
    decades = np.linspace(-1, 1, 200)
    basis, knots = spline_basis(decades)
    root = np.linalg.cholesky(prior_covariance(knots, LIGHT))
    for draw in np.random.default_rng(1).normal(size=(3, knots.count)):
        curve = basis @ root @ draw
        curve -= np.polyval(np.polyfit(decades, curve, 2), decades)
        left.loglog(1000 * 10**decades, np.exp(curve))
    left.set(xlabel="true energy (GeV)", ylabel="flux over its log-parabola", yscale="linear")

    observations = [_observe(_crab_with_bump, 5, seed) for seed in range(30)]
    for method, shift, style in (("likelihood", 0.97, "o"), ("likelihood-smooth", 1.03, "s")):
        spectra = [mu.unfold(each, method, true_edges=FINE[47:108:6]) for each in observations]
        _over_crab(right, spectra, shift, fmt=style, label=method)
    energy = np.geomspace(150, 5000, 200)
    right.plot(energy, _bump(energy), "--", color=GREY, label="truth")
    right.set_ylabel("flux over that without the bump")
    right.legend(loc="upper left", fontsize="small")
    return figure


def filters() -> Figure:
    """Show the factors of the eigenvalues at a strength of 30."""
    figure, (ax,) = _panels(1)
    ratio, strength = np.geomspace(1e-4, 1, 200), 30
    left = (1 - ratio) ** strength
    ax.axhline(1, color=GREY, ls="--", label="direct")
    ax.plot(ratio, 1 / (1 + (strength * ratio) ** -2), label="spectral-window, i = 30")
    ax.plot(ratio, 1 - left, label="bertero from zero, i = 30")
    ax.set(xscale="log", xlabel="eigenvalue over the largest one", ylabel="factor f")
    ax.legend(loc="center left")
    return figure


def pooling() -> Figure:
    """Show the bias of WStat on many short runs."""
    figure, (ax,) = _panels(1)

    def faint(energy: Array) -> Array:
        return 1e-12 * (energy / 1000) ** -2.3

    observation = mu.combine([_observe(faint, 1 / 3, seed) for seed in range(150)])
    energy = np.geomspace(100, 1e4)
    for statistic, color in (("pooled", BLUE), ("poisson", RED)):
        fit = mu.forward(observation, "power-law", statistic=statistic)
        ax.plot(energy, fit.dnde(energy) / faint(energy), color=color, label=statistic)
        band = np.array(fit.band(energy)) / faint(energy)
        ax.fill_between(energy, *band, color=color, alpha=0.2, lw=0)
    ax.axhline(1, color=GREY, ls="--", label="truth")
    ax.set(xscale="log", xlabel="true energy (GeV)", ylabel="fitted over true flux")
    ax.set_title("3% of the Crab Nebula, in 150 runs of 20 minutes")
    ax.legend()
    return figure


def limit() -> Figure:
    """Show the profile likelihood of one bin."""
    figure, (ax,) = _panels(1)
    on, off, signal, background = (
        26,
        60,
        np.linspace(-5, 24, 300),
        np.linspace(8, 40, 2000)[:, None],
    )
    total = signal + background
    stat = 2 * (total - xlogy(on, total) + background / ALPHA - xlogy(off, background))
    rise = stat.min(axis=0) - stat.min()
    ax.plot(signal, rise, color=BLUE)
    ax.hlines(1, *signal[rise < 1][[0, -1]], color=GREEN, label="68.3% interval: a rise of 1")
    end = signal[rise < 3.84][-1]
    ax.plot([-5, end, end], [3.84, 3.84, 0], "--", color=RED, label="95% limit: a rise of 3.84")
    ax.set(xlabel="signal events s", ylabel="rise of −2 ln L", xlim=(-5, 24), ylim=(0, 7))
    ax.set_title(f"ON {on}, OFF {off}, α = 1/3")
    ax.legend(loc="upper center")
    return figure


def wobble() -> Figure:
    """Show the ON and OFF regions."""
    figure, ax = pyplot.subplots(figsize=(3.3, 3.3), layout="constrained")
    ax.add_patch(patches.Circle((0, 0), 0.4, fill=False, ls="--", color=GREY))
    for step in range(4):
        centre = 0.4 * np.cos(step * np.pi / 2), 0.4 * np.sin(step * np.pi / 2)
        ax.add_patch(patches.Circle(centre, 0.14, color=BLUE if step else RED))
        ax.text(*centre, "OFF" if step else "ON", ha="center", va="center", color="white")
    ax.plot(0, 0, "k+")
    ax.text(0, -0.12, "pointing", ha="center")
    ax.set(xlim=(-0.65, 0.65), ylim=(-0.65, 0.65), aspect=1, xlabel="degrees", ylabel="degrees")
    return figure


def light_curve() -> Figure:
    """Show a flare."""
    figure, (ax,) = _panels(1)

    def flare(mjd: Array) -> Array:
        return 0.3 + 2 * np.exp(-0.5 * ((mjd - FIRST_START - 0.04) / 0.012) ** 2)

    with tempfile.TemporaryDirectory() as folder:
        card = simulate_nights(Path(folder), crab, flare, nights=1, runs_a_night=6, showers=300_000)
        mu.light_curve(card, by="10 min", energy_range=(300, None), workers=1).plot(ax=ax)
    ax.set_title("")
    return figure


FIGURES = (unfolding, tutorial, regularisation, prior, filters, pooling, limit, wobble, light_curve)


def main(names: list[str]) -> None:
    """Write the named figures, or all."""
    # Several figures show on purpose what we warn of.
    warnings.simplefilter("ignore", mu.UnfoldWarning)
    pyplot.rc("axes", prop_cycle=pyplot.cycler(color=[BLUE, RED, GREEN, GREY]), titlesize="medium")
    for draw in FIGURES:
        if not names or draw.__name__ in names:
            path = HERE / f"{draw.__name__}.png"
            draw().savefig(path, dpi=100)
            # A palette makes the file a third as large.
            Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
