"""Cuts as a card gives them."""

import numpy as np
import pytest

import magic_unfold as mu
from tests.readers.events.files import read_card, write_trees

X, Z = np.linspace(-2, 2, 99), np.arange(99) % 3 * 1.0


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder, true = tmp_path_factory.mktemp("cuts"), np.geomspace(10, 1e5, 5000)
    for number in (1, 2):
        columns = {"E": np.full(99, 500.0), "x": X, "z": Z}
        write_trees(folder / f"on{number}.root", {"On": columns})
    write_trees(folder / "off.root", {"Off": {"E": np.full(50, 500.0)}})
    write_trees(folder / "mc.root", {"Mc": {"E": true}})

    def read(files="on1.root", **on):
        return read_card(
            folder,
            {"chunk_size": 40},
            format="trees",
            est_edges=[100, 300, 1000, 10_000],
            alpha=1,
            time=3600,
            mc={"files": "mc.root", "est_energy": "E", "true_energy": "E"},
            generated={"count": 2e4, "slope": -1, "energy_range": [10, 1e5], "impact_max": 300},
            on={"files": files, "est_energy": "E"} | on,
            off={"files": "off.root", "est_energy": "E"},
        )

    return read


def test_undefined_arithmetic_is_reported_with_what_became_of_the_events(read):
    found = read(cuts="abs(x / z) < 0.1 && x > 0")
    (warning,) = found.warnings
    assert "For 33 ON events, in 'abs(x / z) < 0.1', a number is divided by zero" in warning
    assert f"Of these, {((Z == 0) & (X > 0)).sum()} passed" in warning
    (warning,) = read(est_energy="E / z").warnings
    assert "For 33 ON events, in 'E / z'" in warning
    assert "Of these, 0 passed" in warning


@pytest.mark.parametrize(
    "on",
    [
        {"cuts": "z != 0 && x / z < 1"},
        {"cuts": "z == 0 || x / z < 1"},
        {"cuts": "(z > 0 ? log(z) : 1) > 0"},
        {"cuts": "z > 0", "est_energy": "E / z"},
    ],
)
def test_guarded_arithmetic_is_not_warned_of(read, on):
    assert read(**on).warnings == ()


@pytest.mark.parametrize(
    ("cuts", "expected"),
    [("Entry$ >= 90", 108), ("LocalEntry$ >= 90", 18), ("Entry$ == Entries$ - 1 && x == 2", 1)],
)
def test_entries_are_numbered_across_chunks_and_files_as_in_a_chain(read, cuts, expected):
    assert read("on*.root", cuts=cuts).on.sum() == expected


def test_brackets_do_not_hide_a_cut_on_time(read):
    with pytest.raises(mu.UnfoldError, match="the cut 'x < 0' is on the events' time"):
        read(event_time="57000 + x", cuts="(x < 0 && z >= 0)")


def test_a_chain_of_comparisons_is_refused(read):
    with pytest.raises(mu.UnfoldError, match="Write 'a < x && x < b'"):
        read(cuts="-1 < x < 1")
