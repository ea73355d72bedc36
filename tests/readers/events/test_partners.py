"""The background from wobble partners."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.readers.events.partners import PartnerAlphas
from magic_unfold.simulation.telescope import Telescope, crab
from magic_unfold.simulation.wobble import FIRST_NIGHT, Scene, schedule
from tests.readers.events.files import assert_same, read_card, read_runs, write_card
from tests.readers.events.tracked import background, flux_ratio, write_runs

PARTNER = {"off_from": "wobble-partner"}


@pytest.mark.parametrize(
    ("changes", "ratio", "error"),
    [({"azimuth_bins": 1}, 1.28, 0.02), ({}, 1.0, 0.02), ({"mc": "diffuse"}, 0.97, 0.03)],
)
def test_the_independent_figures(tmp_path, independent, changes, ratio, error):
    keys = independent | PARTNER | {"azimuth_bins": 12} | changes
    if "mc" in changes:
        keys["mc"] = independent["mc"].with_name("GA_diffuse*.root")
    found = read_card(tmp_path, **keys)
    # The two calculations normalise in different regions, each good to about 1%.
    assert background(found) == pytest.approx(1516, rel=0.012)
    assert flux_ratio(found, lambda e: 8e-11 * (e / 1000) ** -2.2) == pytest.approx(
        ratio, abs=error
    )
    # The other calculation has errors of 3% and, with the diffuse MC, of 6%.
    expected = ["too high"] * ("azimuth_bins" in changes) + ["about 6%"] * ("mc" in changes)
    assert all(words in each for words, each in zip(expected, found.warnings, strict=True))


@pytest.mark.parametrize(
    ("seconds", "wanted"),
    [([5, 1], [1, 1]), ([1, 1], [1, 1]), ([5, 1, 3, 0.5], [1, 1, 1, 1]), ([1, 2, 2], [1, 0, 0])],
)
def test_the_background_has_no_bias_and_its_error_is_its_scatter(seconds, wanted):
    """The ring is here only as large as the ON region, so that its error matters as much."""
    seconds, wanted, rng = np.array(seconds), np.array(wanted, bool), np.random.default_rng(0)
    are, rate = ~np.eye(len(seconds), dtype=bool), np.array([300, 60, 5, 1])
    acceptance = np.linspace(1.2, 0.8, len(seconds))
    # The second pointing sees fewer events at the lowest energy, as at a larger zenith angle.
    events = seconds[:, None] * rate
    events[1, 0] /= 2
    means, rule = (
        np.vstack([acceptance[:, None] * (are @ events), events]),
        PartnerAlphas(are, seconds),
    )
    off, alpha = np.array(
        [rule.background(rng.poisson(means), wanted, rule.by_time) for _ in range(1500)]
    ).transpose(1, 0, 2)
    found, truth = alpha * off, (wanted * acceptance) @ events
    assert np.abs((found.mean(axis=0) - truth) / found.std(axis=0)).max() < 0.1
    variance = (alpha**2 * off).mean(axis=0)
    assert_allclose(np.sqrt(variance[:1]), found[:, :1].std(axis=0), rtol=0.06)
    assert np.sqrt(variance.sum()) == pytest.approx(found.sum(axis=1).std(), rel=0.06)


@pytest.mark.slow
def test_a_lopsided_camera_fakes_a_source_unless_the_partners_are_used(tmp_path, on_track):
    runs = schedule(1000, {35: 0.7, 215: 0.3})
    data = write_runs(tmp_path, Scene(lambda e: 0 * e), runs, telescope=Telescope(background=4))
    keys = on_track | {"data": data, "hadronness": 1, "est_edges": [60, 100, 200, 5000]}
    assert read_card(tmp_path, **keys).significance < -5
    found = read_card(tmp_path, **keys | PARTNER)
    assert abs(found.significance) < 2.5
    beyond = found.theta2.edges[:-1] > 0.03
    on, under = (each[:, beyond].sum() for each in (found.theta2.on, found.theta2.background))
    assert on == pytest.approx(under, rel=0.03)


def test_a_flare_does_not_leak_into_the_normalisation(tmp_path, on_track):
    """At right angles, one pointing's source lies in the ring about the other's."""
    first, second = schedule(400, {35: 0.5, 125: 0.5})
    sky = Scene(crab, relative_flux=lambda mjd: 300 * (mjd > second.start))
    keys = on_track | PARTNER | {"data": write_runs(tmp_path, sky, [first, second])}
    ring = {"normalisation_theta2": [0.05, 0.35], "hadronness": 1}
    quiet = read_runs(tmp_path, **keys | ring)[0].whole
    assert background(quiet) == pytest.approx(quiet.on.sum(), rel=0.2)
    assert abs(quiet.significance) < 2.5


def test_one_pointing_falls_back_on_the_same_run(tmp_path, tracked, on_track, keys):
    for own, why in (
        (on_track | {"data": tracked / "run0[15].root"}, "has no other that is far"),
        (on_track | {"time_range": [FIRST_NIGHT, FIRST_NIGHT + 0.005]}, "has no other that is far"),
        (keys | {"data": keys["data"].with_name("run3.root")}, "does not state its pointing"),
    ):
        with pytest.warns(mu.UnfoldWarning, match=f"3 OFF positions in the same run.*{why}"):
            found = read_card(tmp_path, **own | PARTNER)
        assert_same(found, read_card(tmp_path, **own))


def test_pieces_of_runs_share_the_background_out(tmp_path, on_track):
    keys = on_track | PARTNER
    total = read_card(tmp_path, **keys)
    assert_same(total, read_card(tmp_path, {"chunk_size": 20_001}, **keys))
    edges = FIRST_NIGHT + np.arange(0, 1.1, 100 / 86_400)
    intervals = np.column_stack([edges[:-1], edges[1:]])
    pieces = [each for run in read_runs(tmp_path, **keys) for each in run.cut(intervals) if each]
    assert sum(each.on.sum() for each in pieces) == total.on.sum()
    assert sum(map(background, pieces)) == pytest.approx(background(total), rel=0.02)
    variances = [(each.alpha**2 * each.off).sum() for each in (total, *pieces)]
    assert sum(variances[1:]) / variances[0] == pytest.approx(1.1, abs=0.1)


@pytest.mark.slow
def test_a_light_curve(tmp_path, on_track):
    sky = Scene(crab, relative_flux=lambda mjd: 2.0 if mjd < FIRST_NIGHT + 0.5 else 6.0)
    data = write_runs(tmp_path, sky, schedule(2400, nights=2))
    card = write_card(tmp_path, **on_track | PARTNER | {"data": data})
    curve = mu.light_curve(card, by="night", above=150, spectrum=crab)
    energy = np.geomspace(*curve.energy_range, 2000)
    truth = np.trapezoid(crab(energy), energy / 1000) * np.array([2, 6])
    errors = np.hypot((curve.flux_high - curve.flux_low) / 2, curve.mc_error)
    assert (np.abs(curve.flux - truth) < 2.5 * errors).all()
    assert (errors < 0.15 * truth).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"off_from": "partner"}, "Did you mean 'wobble-partner'"),
        ({"normalisation_theta2": [0.2, 0.3]}, "no use unless off_from"),
        (PARTNER | {"off": "x.root"}, "no use with separate OFF runs"),
        (PARTNER | {"phase": [0, 0.1], "off_phase": [0.5, 0.9]}, "from other phases"),
    ],
)
def test_bad_cards(tmp_path, on_track, changes, message):
    with pytest.raises(mu.UnfoldError, match=message):
        read_card(tmp_path, **on_track | changes)
