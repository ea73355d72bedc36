"""Whether forecasts come true, and their speed beside Gammapy.

python -m tests.benchmarks.forecast [--draws 300] [--only draws halves closure speed]
"""

import argparse
import time
import warnings
from itertools import combinations
from unittest import mock

import numpy as np

import magic_unfold as mu
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.settings.analysis import Settings
from magic_unfold.simulation.telescope import crab
from magic_unfold.studies import closure
from magic_unfold.studies.integral_flux import detection
from tests.benchmarks.timing import side_by_side
from tests.toys import REFERENCE, Toy

INPUTS = {
    "MAGIC DL3": "magic-crab-dl3",
    "fold": "magic-pks1441/Output_fold.root",
    "melibea": "melibea-layout/analysis.toml",
}
SOURCES = {"faint": ({"f0": 1e-12, "a": -2.6}, "50 h"), "bright": ({"f0": 3e-11, "a": -2.6}, "1 h")}
EDGES = np.geomspace(100, 1e4, 11)


def significance(observation):
    """Return `mu.run(observation).significance`, without the fits and the points."""
    return detection(Analysis.of(observation, Settings()))


def detected_share(plan, draws):
    assert significance(plan.draw(0)) == mu.run(plan.draw(0), methods=[]).significance
    with single_threaded():
        return np.mean([significance(plan.draw(seed)) >= 5 for seed in range(draws)])


def come_true(draws):
    print("|input|source|time to a detection|detected|index's error|scatter|\n" + "|---" * 6 + "|")
    for number, (name, path) in enumerate(INPUTS.items()):
        telescope = mu.read(REFERENCE / path, workers=1)
        for label, (values, planned) in SOURCES.items():
            plan = mu.forecast(telescope, values=values, time=planned)
            seeds = range(number * draws, (number + 1) * draws)
            indices = [mu.forward(plan.draw(seed), "power-law").values["a"] for seed in seeds]
            then = mu.forecast(telescope, values=values, time=plan.detection_time)
            print(
                f"|{name}|{label}|{plan.detection_time:.0f} s|{detected_share(then, draws):.0%}|"
                f"{plan.result.forward.errors['a']:.4f}|{np.std(indices, ddof=1):.4f}|"
            )


def halves(_):
    """Forecast each pair of the four H.E.S.S. runs on the Crab from the other pair."""
    paths, keys = sorted(REFERENCE.glob("hess-dl3/*_0235*")), {"model": "power-law", "e0": 2000}
    for pair in combinations(paths, 2):
        first, second = (mu.read(x, workers=1) for x in (pair, sorted({*paths} - {*pair})))
        plan = mu.forecast(first, mu.forward(first, **keys), time=second.effective_time, **keys)
        foretold, found = plan.result.forward.errors, mu.forward(second, **keys).errors
        ratios = ", ".join(f"{name} {found[name] / foretold[name]:.2f}" for name in found)
        sigmas = f"{second.significance:.1f} sigma for {plan.significance:.1f}"
        print(f"{[run.name[-5:] for run in second.runs]}: errors over foretold: {ratios}; {sigmas}")


def sparse_closure(draws):
    """Compare closure's coverage on sparse runs with that under the true background."""
    edges, inputs = np.geomspace(100, 1e4, 6), 6
    keys = {"toys": draws // 3, "workers": 1, "methods": [], "true_edges": edges}
    for runs, hours, share in ((1, 0.3, 1.0), (10, 0.1, 0.15)):
        toy = Toy(lambda energy, share=share: share * crab(energy), hours=hours)

        def coverage(each, seed, toy=toy):
            return mu.closure(each, toy.dnde, seed=seed, **keys).methods["likelihood"].coverage

        def as_counted(each, seed):
            with mock.patch.object(closure, "with_smooth_background", list):
                return coverage(each, seed)

        seen = [mu.combine([toy.draw(100 * n + k) for k in range(runs)]) for n in range(inputs)]
        exact = mu.combine(
            [toy.observation(toy.draw(k).on, 3 * toy.background) for k in range(runs)]
        )
        rows = {
            "true": [as_counted(exact, seed) for seed in range(inputs)],
            "OFF counts": [as_counted(each, seed) for seed, each in enumerate(seen)],
            "smooth": [coverage(each, seed) for seed, each in enumerate(seen)],
        }
        for name, found in rows.items():
            means = np.nanmean(found, axis=0)
            print(f"{runs} x {hours} h, {name}: {means.round(2)}, mean {means.mean():.3f}")


def _gammapy_dataset(path):
    import astropy.units as u
    from astropy.coordinates import SkyCoord
    from gammapy.data import FixedPointingInfo, Observation
    from gammapy.datasets import SpectrumDataset, SpectrumDatasetOnOff
    from gammapy.irf import load_irf_dict_from_file
    from gammapy.makers import SpectrumDatasetMaker
    from gammapy.maps import MapAxis, RegionGeom

    axis = MapAxis.from_energy_edges(EDGES * u.GeV)
    true = MapAxis.from_energy_bounds("10 GeV", "100 TeV", 20, per_decade=True, name="energy_true")
    geom = RegionGeom.create("icrs;circle(0, 0.5, 0.1)", axes=[axis])
    pointing = FixedPointingInfo(fixed_icrs=SkyCoord(0, 0, unit="deg"))
    run = Observation.create(pointing, livetime=50 * u.h, irfs=load_irf_dict_from_file(path))
    maker = SpectrumDatasetMaker(["exposure", "edisp", "background"], containment_correction=True)
    made = maker.run(SpectrumDataset.create(geom, energy_axis_true=true), run)
    return SpectrumDatasetOnOff.from_spectrum_dataset(dataset=made, acceptance=1, acceptance_off=3)


def _gammapy_forecast(empty):
    import astropy.units as u
    from gammapy.estimators import FluxPointsEstimator, SensitivityEstimator
    from gammapy.modeling import Fit
    from gammapy.modeling.models import ExpCutoffPowerLawSpectralModel, SkyModel

    dataset = empty.copy()
    model = ExpCutoffPowerLawSpectralModel(
        index=2.3, amplitude="1e-12 TeV-1 cm-2 s-1", lambda_="0.2 TeV-1"
    )
    dataset.models = SkyModel(spectral_model=model, name="source")
    dataset.counts = dataset.npred_signal() + dataset.alpha * dataset.counts_off
    Fit().run([dataset])
    FluxPointsEstimator(EDGES * u.GeV, selection_optional=["errn-errp", "ul"]).run([dataset])
    SensitivityEstimator(spectral_model=model).run(dataset.copy())
    return model.index.error


def speed(_):
    (path,) = REFERENCE.glob("ctao-prod5/*.gz")
    keys = {"values": {"f0": 1e-12, "a": -2.3, "ecut": 5000}, "true_edges": EDGES}
    of_file = {"offset": 0.5, "theta2": 0.01, "est_edges": EDGES}

    def ours(telescope, **more):
        plan = mu.forecast(telescope, **keys, **more)
        _ = plan.result.spectrum.upper_limit, plan.result.spectrum.flux_low  # made on first use
        return plan.result.forward.errors["a"]

    empty, field = _gammapy_dataset(path), mu.forecast(path, **of_file).observation
    print(f"error of the index: {ours(field):.4f}, Gammapy {_gammapy_forecast(empty):.4f}")
    works = {
        "from the reduced response": (lambda: ours(field), lambda: _gammapy_forecast(empty)),
        "from the file": (
            lambda: ours(path, **of_file),
            lambda: _gammapy_forecast(_gammapy_dataset(path)),
        ),
    }
    for name, pair in works.items():
        own, peer = side_by_side(*pair, rounds=3, seconds=0.5, clock=time.process_time)
        print(f"{name}: {own:.3f} s, Gammapy {peer:.2f} s, {peer / own:.0f} times as fast")


PARTS = {"draws": come_true, "halves": halves, "closure": sparse_closure, "speed": speed}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.only:
        PARTS[part](arguments.draws)
