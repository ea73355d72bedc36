"""The analysis beside its peers, on the same input, with the answers compared.

python -m tests.benchmarks.speed [gammapy] [bayes] [pyunfold] [minuit] [process] [large] [--cpu]

--cpu compares CPU times, for a machine that is busy. It leaves out those of child processes.
"""

import logging
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from iminuit import Minuit

import magic_unfold as mu
from tests.benchmarks.timing import side_by_side
from tests.problems import gaussian_problem, image_problem, tikhonov_cost
from tests.toys import EDGES, REFERENCE, Toy, bin_means

CRAB_FILES = sorted((REFERENCE / "magic-crab-ogip").glob("pha_*.fits"))
RANGE = (80, 30_000)


def row(work, peer, ours, theirs):
    clock = time.process_time if "--cpu" in sys.argv else time.perf_counter
    ours, theirs = side_by_side(ours, theirs, rounds=7, seconds=0.2, clock=clock)
    print(
        f"| {work} | {ours * 1e3:.4g} ms | {peer} | {theirs * 1e3:.4g} ms | {theirs / ours:.3g} |",
        flush=True,
    )


def beside_gammapy():
    import astropy.units as u
    from gammapy.datasets import Datasets, SpectrumDatasetOnOff
    from gammapy.estimators import FluxPointsEstimator
    from gammapy.modeling import Fit
    from gammapy.modeling.models import LogParabolaSpectralModel, SkyModel

    datasets = Datasets([SpectrumDatasetOnOff.read(path) for path in CRAB_FILES])
    for each in datasets:
        each.mask_fit = each.counts.geom.energy_mask(*(RANGE * u.GeV))
    observation = mu.read(CRAB_FILES)
    edges = observation.est_edges[20:61:4]

    def their_fit():
        model = LogParabolaSpectralModel(
            amplitude="4e-11 TeV-1 cm-2 s-1", reference="1 TeV", alpha=2.5, beta=0.1
        )
        datasets.models = [SkyModel(model, name="crab")]
        Fit().run(datasets)
        return model

    def their_points():
        their_fit()
        return FluxPointsEstimator(energy_edges=edges * u.GeV, source="crab").run(datasets)

    def our_fit(statistic=None):
        return mu.forward(observation, "log-parabola", 1000, statistic, RANGE)

    def our_points():
        our_fit()
        return mu.unfold(observation, true_edges=edges, est_range=RANGE)

    def with_limits():
        spectrum = our_points()
        return spectrum.flux_low, spectrum.significance, spectrum.upper_limit

    # Gammapy's statistic is our "poisson". The default, which is timed, does more work.
    model, fit = their_fit(), our_fit("poisson")
    for name, theirs, scale in (
        ("f0", model.amplitude, 1),
        ("a", model.alpha, -1),
        ("b", model.beta, -np.log(10)),
    ):
        assert abs(fit.values[name] - scale * theirs.value) < 0.1 * fit.errors[name]
        assert abs(fit.errors[name] / abs(scale * theirs.error) - 1) < 0.05
    points, spectrum = their_points(), our_points()
    flux, error = (x.quantity.to_value("cm-2 s-1").ravel() for x in (points.flux, points.flux_err))
    apart = np.abs(spectrum.flux * np.diff(edges) / 1e3 - flux) / error
    assert (apart[~spectrum.is_limit] < 1.5).all()
    row("joint log-parabola fit with HESSE, two Crab runs", "Gammapy `Fit.run`", our_fit, their_fit)
    row(
        "that fit and ten flux points",
        "the same and `FluxPointsEstimator`",
        our_points,
        their_points,
    )
    row("... with our intervals, significances and limits", "the same", with_limits, their_points)


def matrix_problem():
    """Return an observation, its migration matrix, a prior, and the flux for each event."""
    toy = Toy(hours=10)
    observation, truth = toy.draw(1), bin_means(toy.dnde, EDGES)
    # PyUnfold needs ten true bins in all, so its outer two take in everything beyond.
    into = np.eye(10)[np.searchsorted(EDGES[1:-1], toy.true_edges[:-1] * 1.001)].T
    counts = (toy.exposure * toy.photons) @ into.T
    events = counts.sum(axis=0)
    return observation, counts / events, events / events.sum(), truth / events


def pyunfold_problem(**stopping):
    """Return an observation, PyUnfold's unfolding of it, and the flux for each of its events."""
    from pyunfold import iterative_unfold

    observation, response, prior, flux_per_event = matrix_problem()

    def theirs():
        return iterative_unfold(
            data=observation.excess.clip(0),
            data_err=np.sqrt(observation.covariance.diagonal()),
            response=response,
            response_err=1e-6 * response,
            efficiencies=np.ones(10),
            efficiencies_err=np.full(10, 1e-6),
            prior=prior,
            **stopping,
        )

    return observation, theirs, flux_per_event


def bayes_beside_pyunfold():
    observation, migration, prior, _ = matrix_problem()
    covariance = np.diag(observation.covariance.diagonal().clip(1))  # an empty bin has none
    given = observation.excess.clip(0), covariance, migration
    for iterations in (1, 2, 4, 20):
        theirs = pyunfold_problem(max_iter=iterations, ts_stopping=0)[1]
        ours = partial(mu.solve, *given, "bayes", iterations, prior)
        found = theirs()
        assert found["num_iterations"] == iterations
        assert np.allclose(ours().unfolded, found["unfolded"], rtol=1e-6)
        row(f"`bayes`, {iterations} iterations, 24 by 10 bins", "PyUnfold", ours, theirs)
        from_counts = partial(mu.unfold, observation, "bayes", EDGES, strength=iterations)
        row("... from the observation, with the response averaged", "the same", from_counts, theirs)


def beside_pyunfold():
    observation, theirs, flux_per_event = pyunfold_problem()

    def ours():
        return mu.unfold(observation, true_edges=EDGES)

    def with_limits():
        spectrum = ours()
        return spectrum.flux_low, spectrum.significance, spectrum.upper_limit

    spectrum = ours()
    apart = np.abs(theirs()["unfolded"] * flux_per_event - spectrum.flux)
    assert (apart[1:-1] < 1.5 * np.sqrt(spectrum.covariance.diagonal())[1:-1]).all()
    row("`likelihood`, 24 by 10 bins", "PyUnfold", ours, theirs)
    row("... with its intervals, significances and limits", "the same", with_limits, theirs)


def beside_plain_minuit():
    y, k, m, _ = gaussian_problem(seed=1)
    solution = mu.solve(y, k, m, sum_constraint=False)

    def plain(strength):
        minuit = Minuit(tikhonov_cost(y, k, m, strength), (m / m.sum(axis=1, keepdims=True)).T @ y)
        minuit.errordef = 1
        return np.array(minuit.migrad().hesse().values)

    assert (np.abs(plain(solution.strength) - solution.unfolded) < 0.05 * solution.errors).all()
    row(
        "Tikhonov with its strength search, 14 by 10 bins",
        "30 strengths of plain MIGRAD and HESSE",
        lambda: mu.solve(y, k, m, sum_constraint=False),
        lambda: [plain(strength) for strength in solution.scan.strength],
    )


def whole_process():
    def process(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        fold = REFERENCE / "magic-pks1441" / "Output_fold.root"
        row(
            "`run` on the fold file, whole process, plots off",
            "only importing Gammapy",
            process("-m", "magic_unfold", "run", str(fold), "-o", folder, "--no-plots"),
            process("-c", "import gammapy.datasets, gammapy.modeling, gammapy.estimators"),
        )


def large_problems():
    toy = Toy(
        hours=500, est_edges=np.geomspace(50, 5e4, 241), true_edges=np.geomspace(10, 1e5, 801)
    )
    observation, edges = toy.draw(1), np.geomspace(100, 1e4, 101)
    y, k, m, _ = image_problem(side=20, seed=1)
    works = {
        "`likelihood`, 240 by 100 bins, 800 fine": lambda: mu.unfold(observation, true_edges=edges),
        "... with its intervals and limits": lambda: (
            s := mu.unfold(observation, true_edges=edges),
            s.flux_low,
            s.is_limit,
            s.upper_limit,
        ),
        "`tikhonov`, the same bins": lambda: mu.unfold(
            observation, "tikhonov", edges, est_edges=toy.est_edges
        ),
        "forward fit, the same bins": lambda: mu.forward(observation),
        **{
            f"`{method}`, 2-D, 576 by 400 bins": lambda method=method: mu.solve(y, k, m, method)
            for method in ("tikhonov", "schmelling", "bertero")
        },
    }
    print("\n| work | time | peak memory |\n|---|---|---|")
    for name, work in works.items():
        (seconds,) = side_by_side(work, rounds=1)
        tracemalloc.start()
        work()
        print(
            f"| {name} | {seconds:.2g} s | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB |",
            flush=True,
        )
        tracemalloc.stop()


PARTS = {
    "gammapy": beside_gammapy,
    "bayes": bayes_beside_pyunfold,
    "pyunfold": beside_pyunfold,
    "minuit": beside_plain_minuit,
    "process": whole_process,
    "large": large_problems,
}


def main():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    print("| work | ours | beside | theirs | times as fast |\n|---|---|---|---|---|")
    for name in [each for each in sys.argv[1:] if each != "--cpu"] or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
