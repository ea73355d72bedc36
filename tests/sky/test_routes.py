"""Whichever way the events take, an analysis warns once of what they show, and of nothing else."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import magic_unfold as mu
from tests.sky.fields import Source, observe

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")

POSITION, OFF_REGION = "from the position given", "the OFF region at"
RANGE, INDEX = (100, 3000), -2.6
ANALYSES = {
    "forward": lambda data, **keys: mu.forward(data, model="power-law", **keys),
    "unfold": mu.unfold,
    "compare": lambda data, **keys: mu.compare(data, methods=[], **keys),
    "integral_flux": lambda data: mu.integral_flux(data, RANGE, INDEX),
    "light_curve": lambda data, **keys: mu.light_curve(data, "run", (300, 3000), INDEX, **keys),
}


def timed(observation):
    runs = enumerate(observation.runs)
    return [replace(run, gti=np.array([[60_000.0 + n, 60_000.02 + n]])) for n, run in runs]


def count(words, value):
    return sum(words in each for each in value.warnings)


@pytest.fixture(scope="module")
def misplaced():
    """Runs that were never read, and so never checked, of a source 0.1 degrees off."""
    return timed(observe(Source(1000, 0.1)))


@pytest.fixture(scope="module")
def star():
    """Runs that were read, with a star in an OFF region that shows below 300 GeV alone."""
    with warnings.catch_warnings(action="ignore"):
        return mu.read(timed(observe(Source(300), Source(600, 1.0, spectrum=(1, 0, 0)))))


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_tests_the_sky_and_says_so_on_screen(name, misplaced):
    with pytest.warns(mu.UnfoldWarning, match=POSITION):
        assert count(POSITION, ANALYSES[name](mu.combine(misplaced))) == 1


@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize("name", ["forward", "light_curve"])
def test_runs_that_each_warned_warn_once_together(name, stack, misplaced):
    read = [mu.read(run) for run in misplaced]
    assert [count(POSITION, each) for each in read] == [1, 1]
    together = mu.combine(read, stack=stack)
    assert count(POSITION, together) == 1 and not any(x.warnings for x in together.parts)
    assert count(POSITION, ANALYSES[name](together)) == 1


@pytest.mark.parametrize("name", ["forward", "compare", "light_curve"])
def test_a_failure_below_est_range_is_dropped_also_after_saving(name, star, tmp_path):
    mu.save(star, tmp_path / "star.root")
    for data in (star, mu.read(tmp_path / "star.root")):
        assert count(OFF_REGION, data) == 1
        assert count(OFF_REGION, ANALYSES[name](data, est_range=(300, 3000))) == 0


def test_each_part_of_a_split_warns_of_its_own_events(misplaced):
    sound = replace(observe(Source(500), runs=1, seed=5), gti=np.array([[60_009, 60_009.02]]))
    whole = mu.read([*misplaced, sound])
    assert count(POSITION, whole) == 1
    assert [count(POSITION, each) for each in mu.split(whole, "run")] == [1, 1, 0]


def test_a_stack_that_loses_its_events_keeps_what_they_showed(misplaced):
    run = observe(Source(500), runs=1, seed=5)
    edges = run.est_edges
    binned = mu.Observation.from_counts(run.on, run.off, run.alpha, run.exposure, edges, edges)
    for stacked in (
        mu.read([*misplaced, binned], stack=True),
        mu.combine([*misplaced, binned], stack=True),
    ):
        assert count(POSITION, ANALYSES["forward"](stacked)) == 1


def test_what_a_user_masks_in_place_is_heeded():
    observation = observe(Source(300), Source(600, 1.0, spectrum=(1, 0, 0)), runs=1)
    assert count(OFF_REGION, ANALYSES["forward"](observation)) == 1
    observation.usable[0] = False
    assert count(OFF_REGION, ANALYSES["forward"](observation)) == 0


@pytest.mark.slow
@pytest.mark.parametrize("stack", [False, True])
def test_runs_with_two_radii_give_a_result_that_names_both(stack, reference):
    files = sorted((reference / "hess-dl3-extended").glob("*.fits.gz"))[:2]
    runs = [
        mu.read(path, source=(228.53, -59.16), radius=radius, workers=1)
        for path, radius in zip(files, (0.3, 0.35), strict=True)
    ]
    result = mu.compare(mu.combine(runs, stack=stack), methods=[])
    assert "within 0.3 to 0.35 degrees" in " ".join(str(result).split())
    assert count("Give all runs one radius", result) == stack
    assert "off_regions" in result.checks
    assert mu.plot.theta2(result).get_xlim()[1] == pytest.approx(0.2)


@pytest.mark.slow
def test_half_a_dl3_run_warns_of_a_wrong_position_as_read_does(reference):
    run = reference / "hess-dl3" / "hess_dl3_dr1_obs_id_023526.fits.gz"
    keys = {"source": (83.76, 22.0145), "workers": 1}  # 0.12 degrees east of the Crab Nebula
    gti = mu.read(run, **keys).gti
    half = (gti[0, 0], gti.mean())
    (piece,) = mu.split(run, [half], **keys)
    said = [each for each in mu.read(run, time_range=half, **keys).warnings if POSITION in each]
    assert len(said) == 1
    assert [each for each in piece.warnings if POSITION in each] == said


@pytest.mark.slow
def test_a_light_curve_of_melibea_files_warns_of_a_wrong_position(reference):
    card = reference / "melibea-wobble" / "analysis.toml"
    for dec, warned in ((22.0145, 0), (21.9, 1)):
        curve = mu.light_curve(card, "run", (300, None), -2.2, source=(83.633, dec), workers=1)
        assert count(POSITION, curve) == warned
