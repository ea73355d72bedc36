"""Sound data of each kind raise no warning, and what was chosen for them stands in the notes."""

import json

import pytest

import magic_unfold as mu
from magic_unfold.report.page import report_page
from magic_unfold.report.summaries.result import result_blocks
from tests.flares import Flare

pytestmark = pytest.mark.filterwarnings("error::magic_unfold.UnfoldWarning")

CRAB, FLARE = (83.633, 22.0145), (329.7169, -30.2256)
OTHER_FIELDS = "outside their field of view: 8."


@pytest.mark.parametrize(
    ("pattern", "options", "has_times"),
    [
        # Its background is 6 times its excess, so it is sound only with an error on that.
        ("magic-pks1441/Output_fold.root", {"nuisance": {"background": 0.01}}, False),
        ("magic-crab-ogip", {}, False),
        ("magic-crab-dl3", {}, True),
        ("hess-dl3", {"source": CRAB}, True),
        ("hess-dl3/*", {"source": "Crab Nebula"}, True),
        ("hess-dl3", {"source": FLARE}, True),
        ("hess-dl3-extended/*0203*", {"source": (228.53, -59.16), "radius": 0.3}, True),
        ("melibea-layout/analysis.toml", {}, True),
    ],
)
def test_reference_data(reference, pattern, options, has_times):
    result = mu.run(reference / pattern, workers=1, **options)
    assert result.detected and not result.warnings
    if has_times:
        assert not mu.light_curve(reference / pattern, workers=1, **options).warnings


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["trees", "melibea", "wobble"])
def test_simulations(tmp_path, layout):
    card = mu.simulate(tmp_path, layout=layout)
    assert not mu.run(card, workers=1).warnings
    if layout != "trees":  # those have no times
        assert not mu.light_curve(card, workers=1).warnings


def test_toys(toy):
    assert not mu.run(toy.draw(1)).warnings
    # With twice the events, a usual error of the background matters for one point.
    assert not mu.run([toy.draw(2), toy.draw(3)], nuisance={"background": 0.01}).warnings


def test_a_variation_that_gets_levels_is_a_note():
    result = mu.compare(Flare(1, 2, 10, 4).draw(), methods=[])
    assert not result.warnings
    assert sum("The source varies" in note for note in result.notes) == 1
    assert "means over the effective time" in str(result.forward)


def test_a_note_stands_once_in_every_output_but_the_tables(reference, tmp_path):
    result = mu.run(reference / "hess-dl3", source=CRAB, methods=[])
    mu.save(result, tmp_path / "result.json")
    mu.save(result.spectrum, tmp_path / "points.tex")
    saved = json.loads((tmp_path / "result.json").read_text())["notes"]
    verbose = [line for block in result_blocks(result, verbose=True) for line in block.lines]
    assert saved == list(result.notes)
    assert [sum(OTHER_FIELDS in x for x in each) for each in (saved, verbose)] == [1, 1]
    assert report_page(result).count(OTHER_FIELDS) == 1
    assert "Warning" not in (tmp_path / "points.tex").read_text()
    assert OTHER_FIELDS not in str(result) and f"{len(saved)} notes" in str(result)
