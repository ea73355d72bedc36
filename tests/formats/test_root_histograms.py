"""The quick ways to write and read a run's histograms give what uproot and hist give."""

import numpy as np
import pytest
import uproot
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.core.histograms import histogram
from magic_unfold.writers.root_histogram import histogram_values, root_histogram
from tests.toys import Toy

AXES = {"est": np.geomspace(50, 5e3, 4), "true": np.geomspace(9, 9e3, 6), "zenith": np.arange(3.0)}


def assert_same_object(ours, theirs):
    assert ours.classname == theirs.classname
    assert ours.all_members.keys() == theirs.all_members.keys()
    for name, member in theirs.all_members.items():
        if name.endswith("axis"):
            assert_same_object(ours.member(name), member)
        elif name.startswith("fTsum") or name == "fEntries":
            assert_allclose(ours.member(name), member, rtol=1e-13)
        else:
            assert np.array_equal(ours.member(name), member), name


def contents(count):
    axes = dict(list(AXES.items())[:count])
    shape = tuple(len(edges) - 1 for edges in axes.values())
    return axes, *np.random.default_rng(count).random((2, *shape))


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("has_variances", [True, False])
def test_a_histogram_is_the_one_that_uproot_makes_of_hist(tmp_path, count, has_variances):
    axes, values, variances = contents(count)
    arguments = (axes, values, variances if has_variances else None)
    with uproot.recreate(tmp_path / "h.root") as file:
        file["ours/h"], file["theirs/h"] = root_histogram(*arguments), histogram(*arguments)
    with uproot.open(tmp_path / "h.root") as file:
        assert_same_object(file["ours/h"], file["theirs/h"])
        assert_array_equal(file["ours/h"].values(flow=True), file["theirs/h"].values(flow=True))


@pytest.mark.parametrize("count", [1, 2, 3])
def test_values_are_read_without_parsing_the_histogram(tmp_path, monkeypatch, count):
    axes, values, variances = contents(count)
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = histogram(axes, values, variances)
    monkeypatch.delattr(uproot.reading.ReadOnlyKey, "get")
    with uproot.open(tmp_path / "h.root") as file:
        assert_array_equal(histogram_values(file, "h", values.shape), values)


@pytest.mark.parametrize(("kind", "expected"), [("f4", 3), ("f8", 2), ("f8", 4), ("f8", 900)])
def test_another_type_or_size_than_expected_is_read_as_it_is(tmp_path, kind, expected):
    with uproot.recreate(tmp_path / "h.root") as file:
        file["h"] = np.array([5, 6, 7], kind), np.arange(4.0)
    with uproot.open(tmp_path / "h.root") as file:
        assert_array_equal(histogram_values(file, "h", (expected,)), [5, 6, 7])


@pytest.mark.parametrize("has_zenith", [False, True])
def test_a_folder_has_the_histograms_of_its_run_and_leaves_no_gap(tmp_path, request, has_zenith):
    if has_zenith:
        run = mu.read(request.getfixturevalue("reference") / "melibea-layout" / "analysis.toml")
    else:
        run = mu.combine([Toy().draw(seed) for seed in range(20)])
    mu.save(run, tmp_path / "filled.root")
    theirs = run.runs[1].to_hist()
    assert ("area" in theirs) == has_zenith
    with uproot.open(tmp_path / "filled.root") as file:
        folder = file["observation_1"]
        assert set(folder.keys(cycle=False)) == {*theirs, "covariance", "usable", "alpha"}
        for name, each in theirs.items():
            assert_array_equal(folder[name].values(), each.values())
            assert_array_equal(folder[name].variances(), each.variances())
        assert file.file.nfree < 10
