"""TEnv's syntax, against ROOT's own."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import magic_unfold as mu
from magic_unfold.readers.mars.combunfold import is_mars_card, parse_mars_card
from magic_unfold.readers.mars.tenv import TEnv

KEYS = ["A.x", "A.y[0]"]
LINE = st.tuples(
    st.sampled_from(["", "", " \t", "+", "#", "# "]),
    st.sampled_from(["", "", "*.", "*.*.", "Unix.*.", "WinNT.*.", "Unix.{0}.", "{0}.", "other."]),
    st.sampled_from(KEYS),
    st.sampled_from([":", ": ", ":\t ", " ", "(int): ", "(string):"]),
    st.sampled_from(["1", "2.5 3", "a:b(c)", "$(MU_FOLDER)/f", "$(MU_FOLDER)$(MU_FOLDER)x", "x#y"]),
).map("".join)


def test_values_are_those_of_root(tmp_path, root, monkeypatch):
    monkeypatch.setenv("MU_FOLDER", "/data")
    program = root.gROOT.GetName()

    @given(st.lists(LINE, max_size=8))
    def check(lines):
        text = "\n".join(lines).format(program)
        (tmp_path / "card").write_text(text)
        peer, ours = root.TEnv(), TEnv(text, [program])
        peer.IgnoreDuplicates(True)
        peer.ReadFile(str(tmp_path / "card"), root.kEnvLocal)
        for key in KEYS:
            assert (ours.text(key) or "") == peer.GetValue(key, "")

    check()


def test_numbers_are_those_of_root(tmp_path, root):
    for value in ("OK", "not", "Yes", "OFF", "+3", "4# four", "5 // five", "6;"):
        (tmp_path / "card").write_text(f"A.x: {value}")
        peer = root.TEnv()
        peer.ReadFile(str(tmp_path / "card"), root.kEnvLocal)
        assert TEnv(f"A.x: {value}", []).number("A.x", None) == peer.GetValue("A.x", -1)


@pytest.mark.parametrize(
    ("value", "count", "message"),
    [
        ("80,5", 1, "decimal points"),
        ("0,1 0,2", 4, "decimal points"),
        ("80 TeV", 1, "one number"),
        ("$(MU_UNSET)", 1, "environment variable MU_UNSET"),
    ],
)
def test_what_root_would_misread_is_refused(value, count, message):
    with pytest.raises(mu.UnfoldError, match=message):
        TEnv(f"A.x: {value}", []).numbers("A.x", count)


def test_a_combunfold_card_in_every_syntax(tmp_path, monkeypatch):
    monkeypatch.setenv("MU_FOLDER", str(tmp_path))
    text = """
        *.MCombineDataForUnfolding.InputFiles[0](string): $(MU_FOLDER)/a.root  # the first night
        +MCombineDataForUnfolding.InputFiles[1]: ${MU_FOLDER}/b.root
        Unix.*.MCallUnfold.FlagUnfold(int): 2
        *.MCallUnfold.FlagUnfold: 3
        *.MCallUnfold.nminAnmaxA: 2
        +*.MCallUnfold.nminAnmaxA: 10
    """
    assert is_mars_card(text)
    card = parse_mars_card(text, tmp_path / "elsewhere")
    assert card.files == [tmp_path / "a.root", tmp_path / "b.root"]
    assert (card.settings, card.bins, card.warnings) == ({"method": "tikhonov"}, {"A": (2, 10)}, [])


def test_each_of_several_patterns_may_stand_in_quotes(tmp_path):
    keys = TEnv('A.files: "a*.root"\n+A.files: "b*.root" c.root', [])
    names = [str(tmp_path / name) for name in ("a*.root", "b*.root", "c.root")]
    assert keys.patterns("A.files", tmp_path) == names
