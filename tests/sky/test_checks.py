import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binomtest, ncx2, norm

import magic_unfold as mu
from magic_unfold.observation.selection import restrict
from magic_unfold.observation.sky_record import PIXELS
from magic_unfold.sky.checks import check_sky, checked
from magic_unfold.sky.evidence import bands
from tests.sky.fields import CUT, SIGMA, SIGNAL, Source, observe, with_other_sky
from tests.toys import Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


def failed(observation):
    return {name: x.objection for name, x in check_sky(observation).items() if x.objection}


def percent(objection):
    return int(re.search(r"(\d+)%", objection)[1]) / 100


def lost(offset=0.0, size=0.0):
    """The share of the flux that the cut loses, from the Rice distribution."""
    variance = SIGMA**2 + size**2
    kept = ncx2.cdf(CUT**2 / variance, 2, offset**2 / variance + 1e-12)
    return 1 - SIGNAL @ kept / (SIGNAL @ -np.expm1(-(CUT**2) / (2 * SIGMA**2)))


@pytest.mark.slow
def test_sound_observations_pass_and_have_honest_probabilities():
    cases = [(0, 100), (20, 3), (300, 30), (3000, 30)]
    found = [
        check_sky(observe(Source(events), background=background, seed=seed))
        for seed, (events, background) in enumerate(cases * 60)
    ]
    assert sum(any(x.objection for x in each.values()) for each in found) <= 2
    below = {k: np.mean([x[k].probability < 0.2 for x in found if k in x]) for k in found[0]}
    assert 0.12 < below["position"] < 0.27
    # These two allow generously for their trials.
    assert 0.03 < below["point_like"] < 0.25
    assert 0.03 < below["off_regions"] < 0.25


def test_a_wrong_position_is_found_and_not_called_extended():
    objections = failed(observe(Source(5000, 0.06 + 0.07j)))
    assert set(objections) == {"position"}
    given = re.search(r"source = \[(.*), (.*)\]", objections["position"]).groups()
    assert np.array(given, float) == pytest.approx([180.06, 0.07], abs=0.006)
    assert percent(objections["position"]) == pytest.approx(lost(offset=0.0922), abs=0.03)


def test_a_source_far_from_its_position_is_called_extended_only_with_a_condition():
    objections = failed(observe(Source(1500, 0.22j)))
    assert "0.22 degrees" in objections["position"]
    assert objections["point_like"].startswith("if the position given is right")


def test_an_arcminute_of_mispointing_is_seen_but_does_not_fail():
    checks = check_sky(observe(Source(20_000, 1j / 60)))
    assert checks["position"].probability < 1e-20
    assert not any(each.objection for each in checks.values())


def test_an_extended_source_fails_with_the_flux_that_it_loses():
    objections = failed(observe(Source(5000, size=0.1)))
    assert set(objections) == {"point_like"}
    assert percent(objections["point_like"]) == pytest.approx(lost(size=0.1), abs=0.04)
    assert "radius = 0.3 " in objections["point_like"]  # 90% lie within 2.15 × 0.128 degrees


@pytest.mark.parametrize("has_psf", [True, False])
def test_a_shell_is_found_around_an_empty_on_region(has_psf):
    observation = observe(Source(500, shell=0.35), background=200, has_psf=has_psf)
    assert observation.significance < 3
    objection = failed(observation)["point_like"]
    assert "around the ON region" in objection
    assert ("full-enclosure" in objection) != has_psf


def test_a_hard_shell_is_found_under_a_soft_background():
    observation = observe(Source(100, shell=0.3, spectrum=(0, 0, 1)), background=500)
    assert "above 1000 GeV" in failed(observation)["point_like"]


def test_the_error_of_the_excess_inside_the_cut_counts_against_a_surplus_outside():
    """The cut holds 59% of this PSF, so k² σ²(S) is a third of the variance."""
    run = observe(Source(20_000, size=0.035, spectrum=(1, 0, 0)), runs=1, background=10)
    run = restrict(with_other_sky(run, clear=0.25), (100, 300))  # one band, and one ring twice
    inner, outer = 3, 12  # the edges at 0.015 and 0.06 deg²
    in_cut, *in_edges = -np.expm1(-np.array([CUT**2, 0.015, 0.06]) / (2 * SIGMA[0] ** 2))
    k = np.diff(in_edges)[0] / in_cut
    ring, inside = run.theta2.on[0, inner:outer].sum(), run.on[0]
    surplus = ring - run.theta2.background[0, inner:outer].sum() - k * run.excess[0]
    z = norm.isf(check_sky(run)["point_like"].probability / 2)
    assert z > 8
    assert z == pytest.approx(surplus / np.sqrt(ring + k**2 * inside), rel=0.04)


def test_a_point_source_passes_without_a_psf():
    assert not failed(observe(Source(5000), has_psf=False))


def test_a_slightly_uneven_camera_is_no_extended_source():
    checks = check_sky(observe(background=8000, runs=1, tilt=-0.06))
    assert checks["point_like"].probability < 1e-3
    assert not checks["point_like"].objection


def test_an_excluded_neighbour_is_no_extension():
    observation = observe(Source(300), Source(600, 0.4j, spectrum=(0, 0, 1)), runs=1)
    assert "point_like" in failed(observation)
    assert not failed(with_other_sky(observation, clear=0.2))


def test_a_source_in_an_off_region_is_named_with_its_effect():
    other = Source(1200, 0.5 + 0.5j)
    observation = observe(Source(600), other, runs=4)
    objections = failed(observation)
    assert set(objections) == {"off_regions"}
    assert "exclude = [[180.500, 0.500, 0.2]]" in objections["off_regions"]
    # It is in one of three regions for half of the time.
    assert percent(objections["off_regions"]) == pytest.approx(1200 / 6 / 600, abs=0.06)
    assert "too low" in objections["off_regions"]
    background = 0
    for regions in (run.sky.regions for run in observation.runs):
        background += regions.counts[abs(regions.centres - other.at) > 0.1].sum(axis=1).mean()
    right = 1 - observation.excess.sum() / (observation.on.sum() - background)
    assert percent(objections["off_regions"]) == pytest.approx(right, abs=0.006)


def test_the_probability_of_the_off_regions_is_binomial():
    observation = restrict(observe(Source(150, 1.0), runs=1), (100, 300))
    counts = observation.sky.regions.counts[:, 0].astype(int)
    tail = binomtest(counts.max(), counts.sum(), 1 / 3, alternative="greater").pvalue
    assert len(bands(observation)) == 1
    assert check_sky(observation)["off_regions"].probability == pytest.approx(
        6 * tail, abs=0, rel=1e-6
    )


def test_an_odd_off_region_passes_beside_a_bright_source():
    check = check_sky(observe(Source(20_000), Source(300, 1.0), runs=1))["off_regions"]
    assert check.probability < 1e-10
    assert not check.objection


def test_leaving_out_the_energies_at_fault_ends_the_warning():
    observation = checked(observe(Source(300), Source(600, 1.0, spectrum=(1, 0, 0))))
    assert ["OFF region" in each for each in observation.warnings] == [True]
    assert checked(restrict(observation, (300, 3000))).warnings == ()


def test_checks_that_the_input_cannot_support_are_left_out():
    assert check_sky(Toy().draw(1)) == {}
    assert set(check_sky(observe(off_positions=1))) == {"position", "point_like"}
    run = observe(Source(3000, size=0.1), runs=1)
    assert set(check_sky(with_other_sky(run, is_extended=True))) == {"off_regions"}


def test_each_instrument_is_tested_alone():
    good = replace(observe(Source(50_000), runs=1), instrument="A")
    bad = replace(observe(Source(500, 0.1), runs=1, seed=1), instrument="B", name="other")
    assert failed(mu.combine([good, bad, Toy().draw(1)]))["position"].startswith("for B, ")


@pytest.mark.slow
def test_a_real_gradient_of_the_background_is_no_extended_source(reference):
    """South of both pointings, the rings hold 11% more background than those of the OFF regions."""
    keys = {"source": (228.57, -60.17), "exclude": [[228.53, -59.16, 0.4]]}
    check = check_sky(mu.read(reference / "hess-dl3-extended", **keys))["point_like"]
    assert check.probability < 1e-3
    assert not check.objection


@pytest.mark.parametrize(
    ("pattern", "keys", "failing"),
    [
        ("magic-crab-dl3", {}, []),
        ("hess-dl3/*0235*", {}, []),
        ("hess-dl3/*0337*", {}, []),
        ("hess-dl3/*0235*", {"source": (83.633, 22.1045)}, ["position"]),
        ("hess-dl3-extended", {"source": (228.53, -59.16)}, ["point_like"]),
        ("hess-dl3-extended", {"source": (228.53, -59.16), "radius": 0.3}, []),
        ("magic-crab-dl3/*035.fits", {"source": (84.3333, 22.4737)}, ["off_regions"]),
    ],
)
def test_real_runs(reference, pattern, keys, failing):
    observation = mu.read(reference / pattern, **keys)
    assert list(failed(observation)) == failing
    assert " ".join(observation.warnings).count("A check of the events fails") == len(failing)


def test_a_lopsided_camera_fails_until_the_background_is_from_wobble_partners(reference, tmp_path):
    """The ON region has 1542 background events, where the OFF regions say 1378: 7% of the flux."""
    folder = reference / "melibea-wobble"
    (objection,) = failed(mu.read(folder / "analysis.toml")).values()
    assert objection.startswith("either the camera is uneven")
    assert 'too high (set off_from = "wobble-partner")' in objection
    assert percent(objection) == pytest.approx(0.067, abs=0.025)
    card = (folder / "analysis.toml").read_text()
    card = re.sub(r'(mc|data) = "', rf"\g<0>{folder}/", card)
    (tmp_path / "card.toml").write_text(re.sub(r'data = ".*"', f'data = "{folder}/*01_Q*"', card))
    assert "the camera is uneven" in failed(mu.read(tmp_path / "card.toml"))["point_like"]
    (tmp_path / "card.toml").write_text(card + 'off_from = "wobble-partner"\n')
    assert not failed(mu.read(tmp_path / "card.toml"))


def test_a_tilted_background_does_not_move_the_source():
    run = observe(Source(500), runs=1)
    tilted = with_other_sky(run, counts=run.sky.counts + 100 * (1 + 0.5 * PIXELS.real))
    assert check_sky(tilted)["position"].probability > 0.1
