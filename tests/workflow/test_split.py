"""An observation for each bin of time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from tests.readers.dl3.test_pulsar import pulsar
from tests.studies.timed import START, Runs, at
from tests.workflow.test_light_curve import flare as flare


def test_a_state_is_what_reading_its_times_gives(flare):
    pairs = [(53946.01, None), (53945.92, 53945.96)]  # they cut through runs
    for state, pair in zip(mu.split(flare, pairs, workers=1), pairs, strict=True):
        alone = mu.read(flare, time_range=pair, workers=1)
        for key in ("on", "off", "exposure", "effective_time", "gti"):
            assert_allclose(getattr(state, key), getattr(alone, key), rtol=1e-6)
        ours, theirs = (mu.forward(each, "power-law", e0=1000) for each in (state, alone))
        assert ours.values == pytest.approx(theirs.values, rel=1e-4, abs=0)
        assert set(state.origin.files) <= set(alone.origin.files)


def test_a_night_keeps_its_runs_with_their_directions(flare):
    (night,) = mu.split(flare, workers=1)
    assert len(night.runs) == 8 and night.name == "PKS 2155-304, MJD 53945.9135 to 53946.0868"
    assert_allclose(night.theta2.on, mu.read(flare, workers=1).theta2.on)
    assert len(mu.split(flare, stack=True, workers=1)[0].runs) == 1


@pytest.mark.parametrize("by", ["run", "7 min", "blocks"])
def test_the_pieces_are_the_light_curves_bins_and_can_be_combined_again(flare, by):
    pieces, curve = mu.split(flare, by, workers=1), mu.light_curve(flare, by, workers=1)
    assert_allclose([each.effective_time for each in pieces], curve.effective_time)
    whole = mu.combine(pieces)
    assert (whole.on.sum(), whole.off.sum()) == (3174, 152) and len(pieces) > 2


def test_an_observation_is_split_into_its_nights():
    runs = Runs([600] * 4).draw(np.random.default_rng(0))
    runs = [
        at(run, START + day, START + day + 0.01)
        for run, day in zip(runs, [3, 0, 0.1, 1], strict=True)
    ]
    nights = mu.split(mu.combine(runs), name="A")
    assert [each.on.sum() for each in nights] == [
        sum(runs[n].on.sum() for n in own) for own in ([1, 2], [3], [0])
    ]
    assert nights[2].name == "A, MJD 58003.0000 to 58003.0100"
    with pytest.raises(mu.UnfoldError, match="Did you mean 'stack'"):
        mu.split(runs, stak=True)


@pytest.mark.parametrize(
    "options",
    [
        {"radius": 0.2},
        {"theta2": 0.01, "off_positions": 1},
        {"phase": (0.95, 0.05), "off_phase": (0.2, 0.8)},
    ],
)
def test_the_options_of_reading_reach_every_bin(tmp_path, options):
    path = pulsar(tmp_path / "run.fits", 6)
    whole = mu.read(path, workers=1, **options)
    again = mu.combine(mu.split(path, "5 min", workers=1, **options))
    assert len(again.runs) > 1
    for key in ("on", "off", "alpha", "exposure"):
        assert_allclose(getattr(again, key)[whole.usable], getattr(whole, key)[whole.usable], 1e-6)
    curve = mu.light_curve(path, "5 min", (300, 10_000), -2.5, workers=1, **options)
    flux = mu.integral_flux(whole, (300, 10_000), -2.5).flux
    assert curve.mean_flux == pytest.approx(flux, rel=0.03, abs=0)
