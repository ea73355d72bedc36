"""Arrays get the checks that files get."""

import astropy.units as u
import hist
import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from tests.toys import Toy

TOY = Toy()
RUN = TOY.draw(1)
IN_CM2_H = (TOY.exposure * u.m**2 * u.s).to("cm2 h")


def test_quantities_are_converted():
    found = TOY.observation(
        RUN.on * u.count,
        list(RUN.off * u.count),
        alpha=25 * u.percent,
        exposure=IN_CM2_H,
        exposure_variance=(0.1 * IN_CM2_H) ** 2,
    )
    assert_allclose(found.excess, RUN.on - RUN.off / 4)
    assert_allclose(np.sqrt(found.exposure_variance), 0.1 * TOY.exposure, atol=1e-9)


@pytest.mark.parametrize(
    "changes",
    [
        {"on": RUN.on / u.s},
        {"off": RUN.off / u.TeV},
        {"alpha": 0.3 * u.deg},
        {"usable": np.ones(24) * u.s},
        {"exposure_variance": IN_CM2_H},
        {"exposure": IN_CM2_H, "exposure_variance": IN_CM2_H.value**2},
    ],
)
def test_quantities_of_another_kind_are_refused(changes):
    with pytest.raises(mu.UnfoldError, match=list(changes)[-1]):
        TOY.observation(**{"on": RUN.on, "off": RUN.off} | changes)


def test_an_excess_is_no_rate():
    response = TOY.exposure, TOY.est_edges, TOY.true_edges
    for given in ((RUN.excess / u.s, RUN.covariance), (RUN.excess, RUN.covariance / u.s**2)):
        with pytest.raises(mu.UnfoldError, match="no kind of"):
            mu.Observation.from_excess(*given, *response)


@pytest.mark.parametrize(
    ("on", "off", "alpha"),
    [(1, 1 / 3, 1 / 3), (1.07, 1, 1 / 3), (1, *[np.geomspace(0.2, 0.4, 24)] * 2)],
)
def test_scaled_counts_are_noticed(on, off, alpha):
    with pytest.warns(mu.UnfoldWarning, match="were scaled"):
        TOY.observation(RUN.on * on, (RUN.off * off).astype(np.float32), alpha=alpha)


def test_expected_counts_are_not_taken_for_scaled_ones():
    assert TOY.expected().warnings == ()
    assert TOY.observation(RUN.on, TOY.background * 3).warnings == ()


def test_a_weighted_histogram_is_no_count():
    off = hist.Hist(hist.axis.Variable(TOY.est_edges), storage="weight")
    off[...] = np.column_stack([RUN.off, RUN.off])
    assert_allclose(TOY.observation(RUN.on, off).off, RUN.off)
    with pytest.raises(mu.UnfoldError, match="off is weighted or scaled"):
        TOY.observation(RUN.on, off * 3)


def test_a_true_axis_that_starts_too_late():
    late = {"exposure": TOY.exposure[:, 20:], "true_edges": TOY.true_edges[20:]}
    found = TOY.draw(1, **late)
    assert not found.warnings and 150 < found.est_edges[found.usable.argmax()] < 220
    with pytest.warns(mu.UnfoldWarning, match="from 66.7 to 211 GeV are used, though the MC"):
        TOY.draw(1, usable=TOY.est_edges[:-1] > 60, **late)
    assert TOY.draw(1, usable=TOY.est_edges[:-1] > 200, **late).warnings == ()


def test_a_response_that_was_changed_in_place_is_read_again():
    exposure = TOY.exposure.copy()
    first = TOY.draw(1, exposure=exposure)
    exposure *= 2
    assert_allclose(TOY.draw(1, exposure=exposure).exposure, 2 * first.exposure)
    assert_allclose(first.exposure, TOY.exposure)
