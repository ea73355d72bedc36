"""Light curves: the flare beside Gammapy, speed, pulls over zenith, bias, indices and blocks.

python -m tests.benchmarks.light_curve [STUDY ...]

The studies are flare, many, zenith, bias, constancy, index, many_indices, steady_flux, blocks
and fitted_blocks.
"""

import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.stats import kstest

import magic_unfold as mu
from magic_unfold.simulation.nights import simulate_nights
from magic_unfold.simulation.telescope import crab
from magic_unfold.variability.blocks import block_starts
from magic_unfold.variability.steadiness import constancy as test_constancy
from tests.benchmarks.dl3 import CARD, KEYS, PATTERN
from tests.benchmarks.timing import side_by_side
from tests.readers.dl3.peer import gammapy_datasets
from tests.studies.test_bin_index import common_indices
from tests.studies.timed import ABOVE, CRAB_FLUX, TOP, WIDE, Runs, crab_counts, power_law
from tests.toys import REFERENCE, integral

RANGE, INDEX = (500, 10_000), -3.5


def gammapy_curve(datasets):
    import astropy.units as u
    from gammapy.datasets import Datasets
    from gammapy.estimators import LightCurveEstimator
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    shape = PowerLawSpectralModel(index=-INDEX, amplitude="1e-10 TeV-1 cm-2 s-1")
    joint = Datasets([each.copy(name=str(n)) for n, each in enumerate(datasets)])
    joint.models = SkyModel(spectral_model=shape, name="source")
    estimator = LightCurveEstimator(
        energy_edges=RANGE * u.GeV, selection_optional=["ul"], n_sigma_ul=1.96
    )
    with warnings.catch_warnings(action="ignore"):
        return estimator.run(joint)


def gammapy_indices(datasets):
    """Return each run's index and its error, from the loop that Gammapy's users write."""
    from gammapy.modeling import Fit
    from gammapy.modeling.models import PowerLawSpectralModel, SkyModel

    found = []
    for dataset in datasets:
        shape = PowerLawSpectralModel(index=-INDEX, amplitude="1e-10 TeV-1 cm-2 s-1")
        dataset.models = SkyModel(spectral_model=shape, name="source")
        with warnings.catch_warnings(action="ignore"):
            assert Fit().run([dataset]).success
        found.append((-shape.index.value, shape.index.error))
    return np.array(found).T


def flare(folder):
    (card := folder / "flare.toml").write_text(CARD)
    observation, paths = mu.read(card), sorted(REFERENCE.glob(PATTERN))

    def reduced():
        return gammapy_datasets(paths, KEYS["source"], observation.est_edges, KEYS["theta2"])

    def ours(inputs, **options):
        return mu.light_curve(inputs, "run", RANGE, INDEX, workers=1, **options)

    datasets = reduced()
    curve, peer = ours(card), gammapy_curve(datasets)
    for name, own in (("flux", curve.flux), ("flux_ul", curve.upper_limit)):
        shift = (own - getattr(peer, name).data.ravel()) / peer.flux_err.data.ravel()
        print(f"{name}: at most {abs(shift).max():.3f} errors from Gammapy's")
    curve, (index, error) = ours(card, free_index=True), gammapy_indices(datasets)
    print(f"Gammapy's indices {index.round(3)} +- {error.round(3)}")
    print(f"index: at most {abs((curve.bin_index - index) / error).max():.3f} errors from these")
    print(f"its error: {(curve.bin_index_error / error).round(3)} times Gammapy's")
    unpooled = [mu.forward(x, "power-law", statistic="poisson") for x in mu.split(card, "run")]
    shift = ([fit.values["a"] for fit in unpooled] - index) / error
    print(f"with Gammapy's statistic: at most {abs(shift).max():.3f} errors")
    works = {
        "light curve, read": (lambda: ours(observation), lambda: gammapy_curve(datasets)),
        "light curve, files": (lambda: ours(card), lambda: gammapy_curve(reduced())),
        "indices, files": (lambda: ours(card, free_index=True), lambda: gammapy_indices(reduced())),
    }
    print("\n| work | ours | Gammapy | times as fast |\n|---|---|---|---|")
    for name, pair in works.items():
        own, other = side_by_side(*pair, rounds=2, seconds=0.5, clock=time.process_time)
        print(f"| {name} | {own:.3f} s | {other:.2f} s | {other / own:.0f} |")


def many(folder):
    (card := folder / "flare.toml").write_text(CARD)
    print("\n| by | bins | CPU time, with reading |\n|---|---|---|")
    for by in ("run", "run", "140 s", "13.6 s"):
        start = time.process_time()
        curve = mu.light_curve(card, by, RANGE, INDEX, workers=1)
        print(f"| {by} | {len(curve.flux)} | {time.process_time() - start:.2f} s |")


def zenith(folder, seeds=9):
    print("\n| seed | bins | mean / truth | pull width | with MC errors | P(constant) |")
    for seed in range(seeds):
        card = simulate_nights(folder / str(seed), seed=seed)
        curve = mu.light_curve(card, "2 min", (ABOVE, TOP), crab, workers=1)
        truth = integral(crab, ABOVE, TOP) / 1e3
        towards_truth = np.where(curve.flux < truth, curve.flux_high, curve.flux_low)
        pulls = (curve.flux - truth) / abs(towards_truth - curve.flux)
        whole = (curve.flux - truth) / np.hypot(towards_truth - curve.flux, curve.mc_error)
        print(
            f"| {seed} | {len(pulls)} | {curve.mean_flux / truth:.3f} | {pulls.std(ddof=1):.2f} | "
            f"{whole.std(ddof=1):.2f} | {curve.probability:.2f} |"
        )


def bias(_, bins=800):
    print("\n| Crab | bin, s | ON a bin | mean − truth, in one bin's errors |\n" + "|---" * 4 + "|")
    for flux, seconds in ((1, 10), (1, 40), (0.1, 120), (0, 120), (0, 1200)):
        runs = Runs([seconds] * bins).draw(np.random.default_rng(seconds), flux)
        curve = mu.light_curve(runs, "run", (ABOVE, TOP), crab)
        pull = (curve.flux.mean() - flux * CRAB_FLUX) / curve.flux.std()
        print(f"| {flux} | {seconds} | {curve.on.mean():.1f} | {pull:+.3f} ± {bins**-0.5:.3f} |")


def constancy(_, toys=400):
    print("\n| Crab | bins | alpha | ON a bin | P < 0.01 | P < 0.05 | P < 0.5 | KS test |")
    uneven = np.random.default_rng(0).permutation(np.geomspace(1, 1200, 30))
    cases = [
        *((1, [seconds] * bins, 1 / 3) for seconds, bins in ((5, 100), (40, 30), (1200, 8))),
        *((0, [seconds] * bins, 1 / 3) for seconds, bins in ((120, 100),)),
        (0, [600] * 30, 1),
        (0.1, uneven, 1 / 3),
        (0, [60] * 60, 1 / 3, *WIDE),
        (1, [20] * 60, 1, *WIDE),
    ]
    for number, (flux, seconds, *setup) in enumerate(cases):
        rng, runs = np.random.default_rng(number), Runs(seconds, *setup)
        drawn = (crab_counts(runs.draw(rng, flux)) for _ in range(toys))
        found = np.array([test_constancy(each).probability for each in drawn])
        on = (flux * np.sum(runs.signal) + np.sum(runs.background)) / len(seconds)
        shares = " | ".join(f"{(found < level).mean():.3f}" for level in (0.01, 0.05, 0.5))
        uniform = kstest(found, "uniform").pvalue
        print(
            f"| {flux} | {len(seconds)} | {runs.alpha:.2f} | {on:.1f} | {shares} | {uniform:.2f} |"
        )


def index(_, toys=60, bins=10):
    print("\n| Crab | bin, s | ON | with index | index pulls | flux pulls | P < 0.05 | KS test |")
    for flux, seconds in ((1, 150), (1, 250), (1, 1200), (0.1, 7200), (0.1, 30_000)):
        rng, runs = np.random.default_rng(seconds), Runs([seconds] * bins, dnde=power_law(-2.8))
        curves = [
            mu.light_curve(runs.draw(rng, flux), "run", (ABOVE, TOP), -2.5, free_index=True)
            for _ in range(toys)
        ]
        names = ("bin_index", "bin_index_error", "flux", "flux_low", "flux_high", "on")
        value, error, found, low, high, on = (np.ravel([vars(x)[k] for x in curves]) for k in names)
        truth, known = flux * CRAB_FLUX, np.isfinite(value)
        of_flux = (found - truth) / np.where(found < truth, high - found, found - low)
        pulls = " | ".join(
            f"{np.median(x):+.2f}, width {x.std():.2f}"
            for x in (((value + 2.8) / error)[known], of_flux)
        )
        chances = np.array([x.index_probability for x in curves])
        chances = chances[np.isfinite(chances)]
        print(
            f"| {flux} | {seconds} | {on.mean():.0f} | {known.mean():.2f} | {pulls} | "
            f"{(chances < 0.05).mean():.3f} | {kstest(chances, 'uniform').pvalue:.2f} |"
        )


def many_indices(_, toys=100):
    """The common index of many bins and its test, without the time that their own fits take."""
    print("\n| bins | Crab | ON | OFF | bias | scatter | P < 0.05 | P > 0.95 | KS test |")
    cases = ((1000, 1, 80, 1), (1000, 0.5, 400, 4), (30, 1, 80, 1))
    for bins, flux, seconds, moon in cases:
        runs = Runs([seconds] * bins, 1 / 3, *WIDE, power_law(-2.6))
        runs.background = np.array(runs.background) * np.resize([1, 1, moon], bins)[:, None]
        fluxes = flux * np.resize([1, 2, 0.7, 1], bins)
        indices, chances = common_indices(runs, fluxes, toys if bins > 100 else 5 * toys)
        background = runs.background.sum() / bins
        on = fluxes @ np.sum(runs.signal, axis=1) / bins + background
        print(
            f"| {bins} | {flux} | {on:.0f} | {3 * background:.0f} | {indices.mean() + 2.6:+.4f} | "
            f"{indices.std():.4f} | {(chances < 0.05).mean():.3f} | {(chances > 0.95).mean():.3f} "
            f"| {kstest(chances, 'uniform').pvalue:.2f} |"
        )


def steady_flux(_, toys=100):
    """The test of a constant flux, where the index swings but the flux does not."""
    print(
        "\n| bin, s | used from, GeV | ON | P < 0.01 | P < 0.05 | P < 0.5 | index held: P < 0.05 |"
    )
    for seconds, lowest in ((300, 0), (3600, 0), (1200, 400), (20_000, 400)):
        rng = np.random.default_rng(seconds)
        states = [Runs([seconds] * 8, dnde=power_law(each)) for each in (-2.2, -3.0)]
        chances = []
        for _ in range(toys):
            drawn = [each.draw(rng) for each in states]
            runs = [drawn[n % 2][n] for n in range(8)]
            runs = [replace(run, usable=run.est_edges[:-1] > lowest) for run in runs]
            curves = [
                mu.light_curve(runs, "run", (ABOVE, TOP), -2.6, free_index=x) for x in (True, False)
            ]
            chances.append([each.probability for each in curves])
        free, held = np.transpose(chances)
        shares = " | ".join(f"{(free < level).mean():.2f}" for level in (0.01, 0.05, 0.5))
        on = curves[0].on.mean()
        print(f"| {seconds} | {lowest} | {on:.0f} | {shares} | {(held < 0.05).mean():.2f} |")


def blocks(_, toys=200):
    print("\n| Crab | slices | s | alpha | one block |")
    cases = [
        (1, 400, 10, 1 / 3),
        (0, 400, 30, 1),
        (0.1, 400, 300, 1),
        (10, 200, 10, 1),
        (1, 12, 1200, 1 / 3),
    ]
    for number, (flux, count, seconds, alpha) in enumerate(cases):
        rng, runs = np.random.default_rng(number), Runs([seconds] * count, alpha, *WIDE)
        found = [len(block_starts(crab_counts(runs.draw(rng, flux)))) for _ in range(toys)]
        print(f"| {flux} | {count} | {seconds} | {alpha:.2f} | {found.count(1) / toys:.3f} |")


def fitted_blocks(_, toys=100):
    """Blocks as a user finds them, with the shape fitted to the same counts."""
    print("\n| Crab | runs | s | above, GeV | steady: one block | doubled for a sixth: three |")
    for flux, count, seconds, above in (
        (1, 60, 120, None),
        (3, 24, 1200, 100),
        (0.1, 48, 1200, 100),
    ):
        rng, runs = np.random.default_rng(count), Runs([seconds] * count, 1 / 3, *WIDE)
        flare = 1 + (np.arange(count) * 6 // count == 2)
        steady, flaring = (
            np.array([len(mu.light_curve(x, "blocks", above=above).flux) for x in drawn])
            for drawn in ([runs.draw(rng, flux * each) for _ in range(toys)] for each in (1, flare))
        )
        shares = f"{(steady == 1).mean():.2f} | {(flaring == 3).mean():.2f}"
        print(f"| {flux} | {count} | {seconds} | {above or 'default'} | {shares} |")


def main():
    every = [flare, many, zenith, bias, constancy, index, many_indices, steady_flux]
    every += [blocks, fitted_blocks]
    studies = {each.__name__: each for each in every}
    for name in sys.argv[1:] or studies:
        with tempfile.TemporaryDirectory() as folder:
            studies[name](Path(folder))


if __name__ == "__main__":
    main()
