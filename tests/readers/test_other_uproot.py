"""What happens with an uproot whose internals are not those that we know."""

import sys

import numpy as np
import pytest
import uproot
from numpy.testing import assert_array_equal

import magic_unfold as mu
from magic_unfold.core.io.root_files import create_root, open_root
from magic_unfold.readers import mars_classes
from magic_unfold.readers.formulas.expression import Expression
from magic_unfold.readers.trees import pruning
from magic_unfold.readers.trees.reader import Quantity, Tree, fast_decompression
from magic_unfold.writers import root_graph
from tests.readers.events.files import write_trees

VALUES = np.arange(5000.0)


def changed(*_, **__):
    raise TypeError("takes other arguments now")


def read_tree(folder):
    """Return the number of branches that were parsed, and the library that unpacked them."""
    path = write_trees(folder / "tree.root", {"T": {"a": VALUES, "b": -VALUES}})
    quantity = Quantity((Expression.branch("a"),))
    with fast_decompression(), open_root(path) as file:
        tree = Tree(file, "T", [quantity])
        assert_array_equal(next(tree.chunks(5000))[quantity], VALUES)
        return len(tree.branches), getattr(uproot.compression._decompress_ZLIB, "library", None)


def test_this_uproot_takes_the_fast_paths(tmp_path):
    assert read_tree(tmp_path) == (1, "deflate")
    assert uproot.compression._decompress_ZLIB.library == "zlib"
    assert root_graph._graphs_come_back()


@pytest.mark.parametrize("compression", [uproot.ZLIB(1), uproot.LZMA(1), None])
def test_only_baskets_of_zlib_are_unpacked_without_uproot(tmp_path, monkeypatch, compression):
    with uproot.recreate(tmp_path / "tree.root", compression=compression) as file:
        file.mktree("T", {"a": VALUES})
    if isinstance(compression, uproot.ZLIB):
        monkeypatch.setattr(uproot.TBranch, "basket", changed)
    quantity = Quantity((Expression.branch("a"),))
    with open_root(tmp_path / "tree.root") as file:
        assert_array_equal(next(Tree(file, "T", [quantity]).chunks(5000))[quantity], VALUES)


def test_the_whole_tree_is_parsed_if_a_function_has_moved(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, pruning.__name__, None)  # so that importing it fails
    assert read_tree(tmp_path)[0] == 2


def test_the_whole_tree_is_parsed_if_a_function_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(pruning, "read_object_any", changed)
    assert read_tree(tmp_path)[0] == 2


def test_zlib_unpacks_if_the_switch_fails_or_is_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(uproot.extras, "deflate", changed)
    assert read_tree(tmp_path)[1] == "zlib"
    known = type(uproot.compression._decompress_ZLIB)()
    members = {"name": known.name, "_2byte": known._2byte, "decompress": known.decompress}
    monkeypatch.setattr(uproot.compression, "_decompress_ZLIB", type("Reader", (), members))
    assert read_tree(tmp_path)[1] is None


def test_plain_objects_are_still_read_and_mars_classes_name_the_remedy(reference, monkeypatch):
    path = reference / "magic-pks1441" / "Output_fold.root"
    monkeypatch.setattr(mars_classes, "_reading_version_zero", changed)
    with mars_classes.open_with_classes(path) as file:
        assert file["hobserved_events"].values().sum() > 28_000
    with (
        pytest.raises(mu.UnfoldError, match=r"Output_fold.root: .* Install 'uproot<"),
        mars_classes.open_with_classes(path) as file,
    ):
        [file[key] for key in file]


def test_a_table_stands_in_for_a_graph_that_cannot_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr(uproot, "as_TGraph", changed)
    monkeypatch.setattr(root_graph, "_graphs_come_back", root_graph._graphs_come_back.__wrapped__)
    rows = np.arange(18.0).reshape(6, 3)
    with pytest.warns(mu.UnfoldWarning, match="as a table"), create_root(tmp_path / "g.root") as f:
        f["sed"] = root_graph.asymmetric_graph("", ("", ""), rows[0], rows[1], rows[2:])
    with uproot.open(tmp_path / "g.root") as file:
        assert_array_equal(file["sed"].arrays()["y_errors_low"], rows[4])
