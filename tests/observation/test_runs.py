from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.observation.mc.errors import mc_groups
from magic_unfold.observation.observation import Origin, ZenithResponse
from magic_unfold.observation.selection import rebin, restrict, select_time
from tests.toys import Toy

TOY = Toy(hours=0.3)


def with_mc(seed, mc, scale=1.0, kind=float, rows=1, **changes):
    """A run whose relative MC errors are those of sample number `mc`."""
    exposure = TOY.exposure * scale * rows
    relative = np.random.default_rng(mc).uniform(0.05, 0.15, exposure.shape)
    variance = ((relative * exposure) ** 2).astype(kind)
    return TOY.draw(seed, exposure=exposure.astype(kind), exposure_variance=variance, **changes)


def timed(seed, start):
    return replace(TOY.draw(seed, name=f"run {seed}"), gti=np.array([[start, start + 0.02]]))


def test_arrays_from_one_mc_are_recognised():
    above = (np.arange(24) > 2)[:, None]
    runs = [
        with_mc(0, 1),
        with_mc(1, 2),
        with_mc(2, 1, 0.37, np.float32),
        with_mc(3, 1, 2.9, rows=above, usable=above[:, 0]),
        with_mc(4, 2, 5.0),
        TOY.draw(5),
    ]
    assert mc_groups(runs) == [[0, 2, 3], [1, 4]]


def test_the_mc_is_known_after_masking_rebinning_stacking_and_scaling():
    a, b, c = (with_mc(n, 1, usable=np.arange(24) >= n) for n in range(3))
    stack = mu.combine([a, b], stack=True)
    scaled = replace(c, exposure=c.exposure * 1.1)
    whole = restrict(mu.combine([stack, scaled, with_mc(4, 2)]), (60, None))
    assert mc_groups(rebin(whole, TOY.est_edges[::3]).runs) == [[0, 1], [2]]
    assert_allclose(
        whole.exposure_variance[5], 9 * a.exposure_variance[5] + whole.runs[2].exposure_variance[5]
    )


def test_stacking_keeps_the_zenith_bins_of_a_shared_mc_independent():
    area = np.dstack([TOY.exposure / 1080] * 2)

    def at(seed, time):
        zenith = ZenithResponse(np.array([5.0, 20, 35]), np.array(time), area, (0.1 * area) ** 2)
        run = TOY.draw(seed, exposure_variance=zenith.exposure()[1])
        return replace(run, zenith=zenith, origin=Origin(mc_id="one"))

    stack = mu.combine([at(1, [1080.0, 0]), at(2, [0, 1080.0])], stack=True)
    whole = rebin(mu.combine([stack, at(3, [1080.0, 0])]), TOY.est_edges)
    assert_allclose(whole.exposure_variance, (2**2 + 1) * (0.1 * TOY.exposure) ** 2, atol=1e-9)


def test_short_runs_may_have_equal_counts_but_copies_are_refused():
    one, none = np.eye(24)[3], np.zeros(24)
    runs = [TOY.observation(one, none) for _ in range(3)]
    assert mu.combine(runs).on.sum() == 3
    for copies in ([runs[0], runs[0]], [TOY.draw(1), TOY.draw(1)]):
        with pytest.raises(mu.UnfoldError, match="count twice"):
            mu.combine(copies)


def test_one_file_may_give_runs_at_different_times():
    def piece(seed, start):
        return replace(timed(seed, start), origin=Origin(data_ids=("file",)))

    assert_allclose(mu.combine([piece(1, 55000), piece(2, 55000.02)]).gti, [[55000, 55000.04]])
    with pytest.raises(mu.UnfoldError, match="count twice"):
        mu.combine([piece(1, 55000), piece(2, 55000.01)])


def test_runs_are_selected_whole_by_time():
    whole = mu.combine([timed(n, 55000 + n) for n in range(4)])
    chosen = select_time(whole, np.array([[55001, 55001.02], [55002.5, np.inf]]))
    assert (chosen.name, chosen.warnings) == ("run 1 + run 3", ())
    assert_allclose(chosen.on, whole.runs[1].on + whole.runs[3].on)
    with pytest.raises(mu.UnfoldError, match=r"span MJD 55000\.00000 to 55003\.02000"):
        select_time(whole, np.array([[56000.0, 56001]]))


def test_runs_that_cannot_be_selected_exactly_are_named():
    whole = mu.combine([timed(0, 55000), timed(1, 55001), TOY.draw(2, name="undated")])
    with pytest.warns(mu.UnfoldWarning):
        chosen = select_time(whole, np.array([[55000.005, 55001.005]]))
    assert chosen.name == "run 0"
    kept, dropped, undated = chosen.warnings
    assert kept.startswith("run 0 lies partly in time_range, 1296 s of its 1728 s")
    assert "kept whole" in kept
    assert dropped.startswith("run 1")
    assert "left out" in dropped
    assert undated.startswith("undated has no times")


def test_the_common_bins_do_not_depend_on_the_order_of_the_runs():
    runs = [Toy(est_edges=start * 4.0 ** np.arange(5)).draw(start) for start in (64, 128)]
    assert_allclose(mu.combine(runs).est_edges, mu.combine(runs[::-1]).est_edges)


def test_arrays_take_times_and_an_instrument():
    counts = TOY.draw(1, gti=["2004-12-04T12:00", 53343.6], instrument="MAGIC")
    arrays = counts.excess, counts.covariance, TOY.exposure, TOY.est_edges, TOY.true_edges
    excess = mu.Observation.from_excess(*arrays, gti=counts.gti, instrument="MAGIC")
    for each in (counts, excess):
        assert each.instrument == "MAGIC"
        assert each.gti.tolist() == [[53343.5, 53343.6]]


@pytest.mark.parametrize(
    ("gti", "cause"),
    [([0, 1200], "no time of an"), ([53343, None], "open end"), ([53343, 53343.001], "less than")],
)
def test_impossible_times_are_refused(gti, cause):
    with pytest.raises(mu.UnfoldError, match=cause):
        TOY.draw(1, gti=gti)
