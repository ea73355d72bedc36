"""Measured bins: up to the cap an analysis finishes, and past it the input is refused at once."""

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.core import caps
from magic_unfold.core.caps import MAX_MEASURED_BINS
from tests.readers.dl3.files import Telescope, write_run
from tests.toys import CRAB, Toy

TOO_MANY = MAX_MEASURED_BINS + 1
REFUSAL = "2,049 measured bins are more than the 2,048 allowed. Use wider bins"


def toy(bins):
    return Toy(est_edges=np.geomspace(50, 50_000, bins + 1))


@pytest.mark.slow
def test_as_many_as_allowed_give_the_true_spectrum():
    fit = mu.forward(toy(MAX_MEASURED_BINS).draw(1), "log-parabola", e0=1000)
    assert all(abs(fit.values[name] - CRAB[name]) < 3 * fit.errors[name] for name in CRAB)


def test_more_are_refused_in_arrays():
    ones = np.ones(TOO_MANY)
    with pytest.raises(mu.UnfoldError, match=REFUSAL):
        mu.Observation.from_counts(
            ones, ones, 1, np.ones((TOO_MANY, 2)), toy(TOO_MANY).est_edges, [10, 100, 1e5]
        )
    with pytest.raises(mu.UnfoldError, match=REFUSAL):
        mu.solve(ones, ones, np.ones((TOO_MANY, 2)) / TOO_MANY)


@pytest.mark.parametrize(("kind", "files"), [("melibea", ["data", "mc"]), ("dl3", ["files"])])
def test_more_are_refused_in_a_card_before_any_file_is_opened(tmp_path, kind, files):
    (tmp_path / "unreadable").write_bytes(b"\0")
    lines = ["[[observation]]", f"format = '{kind}'", *(f"{key} = 'unreadable'" for key in files)]
    lines.append(f"est_edges = {{ min = 100, max = 10000, bins = {TOO_MANY} }}")
    (tmp_path / "card.toml").write_text("\n".join(lines))
    with pytest.raises(mu.UnfoldError, match=REFUSAL):
        mu.read(tmp_path / "card.toml", workers=1)


def test_many_runs_of_many_bins_are_refused():
    run = toy(500).draw(1)
    with pytest.raises(mu.UnfoldError, match="covariance cells of 201 runs are more than"):
        mu.combine([run] * 201)


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    """Return a function that gives the card of a run of 1200 s, in so many measured bins."""
    path = write_run(tmp_path_factory.mktemp("caps") / "run.fits", Telescope(), flux=3)

    def card(bins):
        lines = ["[[observation]]", "format = 'dl3'", "files = 'run.fits'"]
        lines.append(f"est_edges = {{ min = 1000, max = 10000, bins = {bins} }}")
        path.with_name("card.toml").write_text("\n".join(lines))
        return path.with_name("card.toml")

    return card


def test_many_bins_of_time_with_many_measured_bins_are_refused(events):
    with pytest.raises(mu.UnfoldError, match=r"cells of 12,00. pieces .* longer bins of time"):
        mu.split(events(300), "0.1 s", workers=1)


@pytest.mark.parametrize(("by", "remedy"), [("10 s", "longer bins"), ("blocks", "For blocks")])
def test_a_light_curve_needs_room_for_its_pieces(events, monkeypatch, by, remedy):
    monkeypatch.setattr(caps, "MAX_CELLS_OF_PIECES", 100 * 4**2)
    with pytest.raises(mu.UnfoldError, match=rf"cells of 12. pieces .* {remedy}"):
        mu.light_curve(events(4), by, spectrum=-2.5, workers=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")
def test_bins_with_the_same_counts_need_room_only_once(events, monkeypatch):
    monkeypatch.setattr(caps, "MAX_CELLS_OF_PIECES", 600 * 2**2)
    curve = mu.light_curve(events(2), "1 s", spectrum=-2.5, workers=1)
    assert len(curve.flux) >= 1200
