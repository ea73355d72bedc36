"""The thresholds of an acceptable solution, of its strength, and of the methods' agreement."""

import dataclasses

import numpy as np
import pytest
from scipy.stats import chi2

import magic_unfold as mu
from magic_unfold.settings.analysis import Settings
from magic_unfold.studies.verdict import judge
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.unfold import unfold_analysis
from tests.pinned.ideal import Ideal


@pytest.mark.parametrize(("probability", "acceptable"), [(0.012, True), (0.008, False)])
def test_a_solution_needs_a_chi2_probability_of_one_percent(probability, acceptable):
    """One true bin is measured twice, which leaves one degree of freedom."""
    measured = 100 + np.array([1, -1]) * np.sqrt(chi2.isf(probability, 1) * 100 / 2)
    solution = mu.solve(measured, [100, 100], [[0.5], [0.5]], "direct")
    assert solution.acceptable == acceptable


def test_a_noise_ratio_out_of_reach_falls_back_to_nine_tenths_of_its_rise():
    measured = np.array([900.0, 700, 500, 300])
    solution = mu.solve(measured, measured, np.eye(4), "spectral-window", noise_ratio=1.5)
    scanned = solution.scan.noise_ratio
    assert solution.noise_ratio == pytest.approx(scanned.min() + 0.9 * np.ptp(scanned), rel=1e-3)


@pytest.mark.parametrize(("sigmas", "objected"), [(1.6, False), (2.4, True)])
def test_methods_must_agree_within_twice_the_larger_error(sigmas, objected):
    """Without migration a window of strength i keeps i² / (1 + i²) of every bin."""
    ideal, error = Ideal(), 0.02
    kept = 1 - sigmas * error
    result = mu.compare(
        ideal.excess(ideal.signal(), (error * ideal.signal()) ** 2),
        method="spectral-window",
        strength=np.sqrt(kept / (1 - kept)),
        methods=["likelihood"],
        true_edges=ideal.edges,
        est_edges=ideal.edges,
    )
    assert any("differs" in each for each in result.objections) == objected


@pytest.mark.parametrize(
    ("pulls", "objected", "noted"),
    [
        ({5: 1.9}, False, False),
        ({5: 2.4}, False, True),
        ({5: 3.1}, True, False),
        ({4: 2.4, 5: -2.4}, False, True),
        ({4: 2.4, 6: -2.4}, True, False),
        ({4: 2.4, 5: 2.4, 6: 2.4}, True, False),
    ],
)
def test_chance_explains_one_place_among_many_and_no_more(toy, pulls, objected, noted):
    """Among 6 to 14 points, 2.7 to 2.95 errors are as rare as two errors are for one point."""
    analysis = SplineAnalysis.of(toy.draw(1), Settings.of({}))
    main = unfold_analysis(analysis, analysis.settings)
    assert 6 <= (~main.is_limit).sum() <= 14
    flux = main.flux.copy()
    for index, pull in pulls.items():
        flux[index] += pull * np.sqrt(main.covariance[index, index])
    objections, notes = judge(analysis, main, [dataclasses.replace(main, flux=flux)])
    assert (bool(objections), any("chance" in each for each in notes)) == (objected, noted)
