"""Any mixture of data and options gives a sound answer, or a clear refusal."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from scipy.special import xlogy

import magic_unfold as mu
from magic_unfold.simulation.telescope import Telescope
from tests.toys import Toy, bin_means, integral

TELESCOPES = {
    "MAGIC": {},
    "small": {
        "telescope": Telescope(threshold=400, plateau=4e4, resolution=0.25),
        "est_edges": np.geomspace(300, 30_000, 11),
        "alpha": 0.2,
    },
    "fine": {"est_edges": np.geomspace(70, 20_000, 40), "alpha": 1.0},
}
OPTIONS = {
    "statistic": ["poisson", "chi2"],
    "method": ["likelihood-smooth", "tikhonov", "bertero", "schmelling"],
    "model": ["power-law", "power-law-cutoff", "log-parabola-cutoff"],
    "true_edges": [np.geomspace(300, 10_000, n) for n in (3, 6, 12)],
    "est_range": [(290, 8000)],
    "fit_range": [(500, 20_000)],
    "above": [500, "1 TeV"],
    "confidence": [0.68, 0.99],
    "limit_floor": [0.03],
    "variable": [True, False],
    "redshift": [0.001],
    "minos": [True],
    "mc_errors": [True],
    "stack": [True],
    "priors": [{"a": (-2.6, 2)}],
    "systematics": [{"energy_scale": 0.15}, {"area": 0.1, "background": 0.01}],
}
NUISANCES = {"background": 0.01, "background_per_bin": 0.02, "area": 0.2, "energy_scale": 0.1}


def source(crabs, index, cut_off, energy):
    return crabs * 1.8e-10 * (energy / 500) ** index * np.exp(-energy / cut_off)


@cache
def one_hour(name, zenith):
    return Toy(hours=1, zenith=zenith, **TELESCOPES[name])


def random_case(seed):
    """Return the mean spectrum, the runs and the options."""
    rng = np.random.default_rng(seed)

    def any_of(choices):
        return choices[rng.integers(len(choices))]

    dnde = partial(
        source, any_of([0, 0.02, 0.2, 1, 10]), rng.uniform(-3.8, -1.9), any_of([np.inf, 3000])
    )
    options = {key: any_of(choices) for key, choices in OPTIONS.items() if rng.random() < 0.2}
    options["nuisance"] = {key: width for key, width in NUISANCES.items() if rng.random() < 0.15}
    keeps_one_level = options.get("variable") is False or options.keys() & {"stack", "statistic"}
    photons, runs = Toy(dnde).photons, []
    for name in rng.permutation(list(TELESCOPES))[: any_of([1, 1, 2])]:
        count, hours = any_of([(1, 0.05), (1, 10), (3, 0.3), (12, 0.3), (3, 30)])
        levels = rng.lognormal(0, any_of([0, 0 if keeps_one_level else 0.8]), count)
        for level in levels / levels.mean():
            toy = one_hour(name, any_of([15.0, 30.0, 45.0]))
            exposure, background = hours * toy.exposure, hours * toy.background
            counts = rng.poisson([level * exposure @ photons + background, background / toy.alpha])
            runs.append(
                toy.observation(
                    *counts, exposure=exposure, effective_time=hours * 3600, instrument=str(name)
                )
            )
    dated = [replace(run, gti=np.array([[0, 1.5]]) + 60_000 + 2 * n) for n, run in enumerate(runs)]
    return dnde, dated, options


def largest_significance(runs):
    """Return that of a source with a free flux in every bin of every run."""
    on, off, alpha = np.hstack([(run.on, run.off, run.alpha) for run in runs])
    both = np.maximum(on + off, 1) / (1 + alpha)
    ratios = xlogy(on, on / (alpha * both)) + xlogy(off, off / both)
    return np.sqrt(2 * ratios[on > alpha * off].sum())


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(n, marks=pytest.mark.slow) for n in range(6, 40))]
)
def test_the_result_is_sound(seed, tmp_path):
    dnde, runs, options = random_case(seed)
    try:
        result = mu.compare(mu.combine(runs), methods=[], **options)
        points = result.spectrum
    except mu.UnfoldError as error:
        is_matrix_method = options.get("method", "likelihood")[:10] != "likelihood"
        assert is_matrix_method or "chi2 fit takes no nuisance" in str(error)
        return
    shown, truth, flux = ~points.is_limit, bin_means(dnde, points.edges), result.integral_flux
    assert (points.flux_low <= points.flux)[shown].all()
    assert ((points.flux <= points.flux_high) & np.isfinite(points.flux_high))[shown].all()
    assert (points.upper_limit > truth / 3).all()
    assert points.significance.max() <= largest_significance(runs) + 1
    assert 0 < flux.upper_limit < np.inf
    mu.save(result, tmp_path / "result.json")
    assert repr(mu.load(tmp_path / "result.json")) == repr(result)
    if options.get("statistic") == "poisson" and len(runs) > 8:
        return  # WStat is biased over many runs, and says so
    if "method" not in options:
        error = np.where(
            truth > points.flux, points.flux_high - points.flux, points.flux - points.flux_low
        )
        assert (np.abs(points.flux - truth) < 5 * error)[shown].all()
    if result.detected:
        total = integral(dnde, *flux.energy_range) / 1e3
        assert abs(flux.flux - total) < 5 * max(flux.flux_high - flux.flux, 0.02 * total)
    kept = {key: options[key] for key in options.keys() & {"nuisance", "true_edges", "variable"}}
    first, second = (mu.unfold(mu.combine(each), **kept) for each in (runs, runs[::-1]))
    np.testing.assert_array_equal(first.edges, second.edges)
    assert (np.abs(first.flux - second.flux) <= 0.1 * (first.flux_high - first.flux_low)).all()
