"""The keys and options that hold for any format: names, and ranges of energy and time."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import magic_unfold as mu
from magic_unfold.cli.main import main
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.workflow.formats import FORMATS, Format
from magic_unfold.workflow.read import Reader
from tests.toys import Toy

NIGHT = 53343  # 2004-12-04
TOY = Toy(hours=0.4)


def run_of(night):
    gti = np.array([[0.90, 0.92]]) + NIGHT + night
    return replace(TOY.draw(night), gti=gti, name=f"night {night}")


@pytest.fixture
def nights(tmp_path, monkeypatch):
    """Four files of a format that is added as the manual says: one reader and one line."""
    for night in range(4):
        (tmp_path / f"{night}.night").write_text(f"NIGHT {night}")
    line = Format(
        "a night",
        lambda file: file.text.startswith("NIGHT"),
        read_file=lambda path: run_of(int(path.read_text().split()[1])),
    )
    table = {"night": line, **FORMATS}
    monkeypatch.setitem(FORMATS, "night", line)
    FORMATS.clear()
    FORMATS.update(table)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def card(*tables):
    with open("card.toml", "w") as stream:
        stream.writelines(f"[[observation]]\n{table}\n" for table in tables)
    return "card.toml"


def names(observation):
    return [run.name for run in observation.runs]


def test_flags_select_times_and_the_record_repeats_them(nights):
    words = f"--time-range none 2004-12-05 --time-range {NIGHT + 2.5} 2004-12-07T12:00 --name Crab"
    assert main(["run", ".", *words.split(), "--methods", "likelihood", "--no-plots"]) == 0
    saved = mu.load("out")
    assert (saved.observation.name, names(saved.observation)) == ("Crab", ["night 0", "night 2"])
    assert mu.run(".", **saved.settings).forward.values == saved.forward.values


def test_each_table_has_its_own_ranges(nights):
    observation = mu.read(
        card(
            'files = "[01].night"\ntime_range = [2004-12-05, inf]\nest_range = [500, "5 TeV"]',
            'files = "2.night"',
        )
    )
    first, second = observation.runs
    assert names(observation) == ["night 1", "night 2"]
    assert first.est_edges[:-1][first.usable][[0, -1]] == pytest.approx([500, 3749], rel=1e-3)
    assert_array_equal(second.usable, run_of(2).usable)


def test_a_table_outside_the_time_is_left_out_and_none_inside_is_an_error(nights):
    both = card('files = "0.night"\nname = "early"', 'files = "1.night"')
    observation = mu.read(both, time_range=(NIGHT + 1.5, None))
    assert names(observation) == ["night 1"]
    assert observation.warnings[0].startswith("early is left out")
    with pytest.raises(mu.UnfoldError, match="no run lies in time_range"):
        mu.read(both, time_range=(60000, 60001))


def test_an_argument_overrides_the_cards_times_and_warns_if_it_is_wider(nights):
    given = card(f'files = "*.night"\ntime_range = [{NIGHT}, {NIGHT + 2}]')
    narrow = mu.read(given, time_range=(NIGHT + 1, NIGHT + 2))
    assert (names(narrow), narrow.warnings) == (["night 1"], ())
    wide = mu.read(given, time_range=(NIGHT + 1, NIGHT + 3))
    assert names(wide) == ["night 1", "night 2"]
    assert "times that the card leaves out" in wide.warnings[0]


@pytest.mark.parametrize(
    ("key", "options", "message"),
    [
        ("time_range = [2004, 2005]", {}, "card.toml: time_range in observation is 2004"),
        ("est_range = [1, 30]", {}, "card.toml: no usable bin lies wholly inside est_range"),
        ("time_rang = [1, 2]", {}, "Did you mean 'time_range'"),
        ("", {"source": (83.6, 22.0)}, "there are none among the inputs"),
        ("", {"source": "83.6"}, "source must be RA and Dec"),
    ],
)
def test_mistakes(nights, key, options, message):
    with pytest.raises(mu.UnfoldError, match=message):
        mu.read(card(f'files = "*.night"\n{key}'), **options)


def test_binned_runs_go_whole_into_the_interval_that_holds_most(nights):
    runs = Reader(ReadOptions()).runs(card('files = "*.night"\nest_range = [500, 5000]'))
    assert [(run.name, run.has_events) for run in runs] == [(f"night {n}", False) for n in range(4)]
    early, late = runs[1].cut(NIGHT + np.array([[1, 1.905], [1.905, 2]]))
    assert early is None
    assert_array_equal(late.on, run_of(1).on)
    assert late.usable.sum() == 8
    assert runs[0].cut(NIGHT + np.array([[1.0, 2.0]])) == [None]
    with pytest.raises(mu.UnfoldError, match="same events"):
        Reader(ReadOptions()).runs(["0.night", "0.night"])
