"""Measured bins that the MC cannot describe: left out with one note, unless a range asks."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from tests.toys import CRAB, Toy

TOY = Toy(hours=50)
EST = TOY.est_edges
SHORT = slice(20, 66)  # an MC from 100 GeV to 20 TeV, whereas the counts come from all energies
SHORT_MC = {"exposure": TOY.exposure[:, SHORT], "true_edges": TOY.true_edges[20:67]}
MISSING = 1 - SHORT_MC["exposure"] @ TOY.photons[SHORT] / TOY.signal
NOTE = "are left out, since the MC cannot describe them"
WARNING = "are used, though the MC cannot describe them"

pytestmark = pytest.mark.filterwarnings("ignore:.*1% mismatch")


def text(value):
    return " ".join(str(value).split())


def runs(count=3):
    return [
        TOY.draw(n, gti=[60_000 + 20 * n, 60_010 + 20 * n], name=f"run {n}", **SHORT_MC)
        for n in range(count)
    ]


def test_the_bins_that_miss_events_are_left_out_and_the_fit_is_right():
    found = TOY.expected(**SHORT_MC)
    assert MISSING[found.usable].max() < 0.01
    assert MISSING[~found.usable].min() > 0.005
    assert not found.warnings and text(found).count(NOTE) == 1
    fit = mu.forward(found, "log-parabola", e0=1000)
    assert all(abs(fit.values[name] - CRAB[name]) < fit.errors[name] for name in CRAB)


@pytest.mark.parametrize(("events", "left_out"), [(9.0, 2), (11.0, 0)])
def test_outer_bins_need_ten_mc_events(events, left_out):
    exposure = np.eye(24, 80, 20) * 1e9  # one cell a bin, so that its error is that of the bin
    in_bins = np.where(np.isin(np.arange(24), [0, 10, 23]), events, 1000)
    edges = np.geomspace(50 / (1000 ** (20 / 24)), 50 * 1000 ** (60 / 24), 81)
    variance = exposure**2 / in_bins[:, None]
    found = TOY.draw(1, exposure=exposure, exposure_variance=variance, true_edges=edges)
    assert (~found.usable).sum() == left_out
    assert found.usable[10]


def test_a_last_true_bin_with_one_mc_event_does_not_hide_the_end():
    exposure = SHORT_MC["exposure"].copy()
    exposure[:, -1] *= np.arange(24) == 20
    found = TOY.draw(1, **SHORT_MC | {"exposure": exposure})
    assert MISSING[found.usable].max() < 0.03


def test_narrow_bins_are_judged_together():
    toy = Toy(est_edges=np.geomspace(100, 10_000, 401))
    events = 3 * toy.exposure / toy.exposure.sum(axis=1, keepdims=True)  # 60 in 0.1 decades
    variance = np.divide(toy.exposure**2, events, out=np.zeros_like(events), where=events > 0)
    assert toy.draw(1, exposure_variance=variance).usable.all()


def test_if_no_bin_is_described_all_are_used_with_the_warning():
    with pytest.warns(mu.UnfoldWarning, match=WARNING):
        assert TOY.draw(1, exposure_variance=100 * TOY.exposure**2).usable.all()


def test_a_range_wins_at_the_ends_that_it_names():
    found = TOY.draw(1, **SHORT_MC)
    default = mu.forward(found)
    with pytest.warns(mu.UnfoldWarning) as caught:
        wider = mu.forward(found, est_range=(110, None))
    assert any(f"from 119 to 211 GeV {WARNING}" in str(each.message) for each in caught)
    assert wider.energy_range == pytest.approx((EST[3], default.energy_range[1]))
    assert not [x for x in mu.forward(found, est_range=(300, None)).warnings if WARNING in x]
    assert mu.forward(found, est_edges=EST[::2]).energy_range[0] > EST[1]


def test_events_beyond_the_response_are_noted_and_cannot_be_asked_for():
    found = Toy().draw(1, exposure=Toy().exposure * (np.arange(24) > 0)[:, None])
    assert not found.warnings and f"50 to 66.7 GeV {NOTE}" in text(found)
    with pytest.warns(mu.UnfoldWarning, match="50 to 66.7 GeV in estimated energy are not used"):
        assert mu.forward(found, est_range=(50, 1e4)).energy_range[0] == pytest.approx(EST[1])


def saved(name):
    def route(observation, folder):
        mu.save(observation, folder / name)
        return mu.read(folder / name)

    return route


ROUTES = {
    "joint": lambda observation, _: observation,
    "stack": lambda observation, _: mu.combine([observation], stack=True),
    "pickle": lambda observation, _: pickle.loads(pickle.dumps(observation)),
    "filled": saved("filled.root"),
}


@pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
@pytest.mark.parametrize("route", ROUTES)
def test_the_bins_can_be_asked_for_after_any_route(route, tmp_path):
    parts = runs()
    found = ROUTES[route](mu.combine(parts), tmp_path)
    assert_array_equal(found.usable, parts[0].usable)
    assert text(found).count(NOTE) == 1
    result = mu.compare(found, est_range=(50, 50_000), methods=[], model="power-law")
    used = result.observation
    assert used.usable[:-2].all()
    assert_array_equal(used.on[used.usable], sum(run.on for run in parts)[used.usable])
    assert_allclose(used.exposure[used.usable], 3 * SHORT_MC["exposure"][used.usable])
    assert sum(WARNING in each for each in result.warnings) == 1
    assert NOTE not in text(result)


def test_a_result_shows_the_note_once_also_when_it_is_loaded(tmp_path):
    result = mu.compare(mu.combine(runs()), methods=[])
    mu.save(result, tmp_path / "result.json")
    assert text(result).count(NOTE) == text(mu.load(tmp_path / "result.json")).count(NOTE) == 1


def test_ogip_files_flag_the_bins(tmp_path):
    (run,) = runs(1)
    mu.save(run, tmp_path / "run.pha")
    assert_array_equal(mu.read(tmp_path / "run.pha").usable, run.usable)


@pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
def test_fluxes_and_light_curves_follow_the_same_rule():
    parts, given = runs(), {"energy_range": (50, 5000), "spectrum": -2.4}
    curve = mu.light_curve(parts, "run", **given)
    assert sum(NOTE in each for each in curve.notes) == 1
    assert curve.on[0] == parts[0].on[5:16].sum()
    assert curve.flux[0] == pytest.approx(mu.integral_flux(parts[0], **given).flux, rel=1e-6)
    wider = mu.light_curve(parts, "run", est_range=(50, None), **given)
    assert wider.on[0] == parts[0].on[:16].sum()
    assert sum(WARNING in each for each in wider.warnings) == 1
