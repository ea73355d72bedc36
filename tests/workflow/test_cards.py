import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.readers.mars.combunfold import parse_mars_card
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.workflow.cards import parse_card
from magic_unfold.workflow.formats import FORMATS
from magic_unfold.workflow.run import prepare
from tests.readers.events.files import toml, write_card
from tests.toys import PROJECT

TABLES = PROJECT / "data" / "tables"
OBSERVATION = {
    "format": "tables",
    "alpha": 1 / 3,
    "time": "3 h",
    **{
        key: TABLES / name
        for key, name in [
            ("counts", "counts.csv"),
            ("area", "area.csv"),
            ("migration", "migration.txt"),
        ]
    },
}
VALUES = st.recursive(
    st.integers(-5, 10**6)
    | st.floats(-1e9, 1e9)
    | st.booleans()
    | st.sampled_from(["", "x", "1 TeV", "chi2", "tikhonov", "*"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["a", "min", "max", "bins", "area"]), inner, max_size=3)
    ),
    max_leaves=4,
)


def with_analysis(folder, text):
    card = write_card(folder, **OBSERVATION)
    card.write_text(f"{card.read_text()}\n[analysis]\n{text}")
    return card


def test_arguments_override_the_card(tmp_path):
    card = with_analysis(
        tmp_path, 'model = "log-parabola"\nfixed = { b = -0.2 }\ne0 = "0.5 TeV"\nmethods = []'
    )
    assert mu.run(card).forward.values["b"] == -0.2
    with pytest.warns(mu.UnfoldWarning, match="the card's fixed no longer apply"):
        fit = mu.run(card, model="power-law").forward
    assert (fit.model, fit.e0) == ("power-law", 500)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('modell = "power-law"', "Did you mean 'model'"),
        ('method = "bertro"', "Did you mean 'bertero'"),
        ('minos = "no"', "true or false"),
        ("e0 = 0,3", "not valid TOML"),
        ("[analyis]", "Did you mean 'analysis'"),
    ],
)
def test_mistakes_name_the_card(tmp_path, text, message):
    with pytest.raises(mu.UnfoldError, match=f"card.toml.*{message}"):
        mu.run(with_analysis(tmp_path, text))


@given(st.text() | st.text('[]observation=."\n1{}'))
def test_any_text_is_a_card_or_a_clear_error(text):
    with contextlib.suppress(mu.UnfoldError):
        assert isinstance(parse_card(text, Path()).settings, dict)


@given(st.sampled_from(list(declared(Settings))), VALUES)
def test_any_setting_gives_a_result_or_a_clear_error(tmp_path_factory, key, value):
    card = with_analysis(tmp_path_factory.getbasetemp(), f"{key} = {toml(value)}")
    with contextlib.suppress(mu.UnfoldError):
        result = mu.run(card, **{} if key == "methods" else {"methods": []})
        assert result.methods or result.failures


@given(st.sampled_from(FORMATS["tables"].keys), VALUES)
def test_any_value_gives_an_observation_or_a_clear_error(tmp_path_factory, key, value):
    with contextlib.suppress(mu.UnfoldError):
        observation = mu.read(
            write_card(tmp_path_factory.getbasetemp(), **OBSERVATION | {key: value})
        )
        assert np.isfinite(observation.exposure).all()


MARS = f"""
MCallUnfold.FlagUnfold: 3
MCallUnfold.FlagUnfold: 2
MCombineDataForUnfolding.NumFiles: 1
MCombineDataForUnfolding.InputFiles[0]: {TABLES / "analysis.toml"}
MCombineDataForUnfolding.InputFiles[1]: not counted
MCallUnfold.F1Type: 4
MCallUnfold.ParamVinit: 1.e-10 -2 0 30 0.5  # TeV
MCallUnfold.ParamStep: 1 1 1 1 0
MCallUnfold.ParamLimlo: 1.e-15 0 -2 0.1 0
MCallUnfold.ParamLimup: 1.e-7 0 2 100 0
MCallUnfold.ParamFix: 0 0 0 1 1
MCallUnfold.FitMinUser: 200
MCallUnfold.RangeAutoSelectA: 0
MCallUnfold.nminAnmaxA: 2 10
MCallUnfold.AttFactorFile: {TABLES / "attenuation.txt"}
MCallUnfold.FlagCriterion: 1
"""


def test_a_mars_card_equals_the_same_calls(tmp_path):
    (tmp_path / "card").write_text(MARS)
    with pytest.warns(
        mu.UnfoldWarning, match=r"ignored: .*InputFiles\[1\], MCallUnfold.FlagCriterion"
    ):
        result = mu.run(tmp_path / "card")
    observation, absorbed = (
        mu.read(TABLES / "analysis.toml"),
        {"attenuation": TABLES / "attenuation.txt"},
    )
    low, high = observation.est_edges[[1, 10]]
    fit = mu.forward(
        observation,
        "log-parabola-cutoff",
        500,
        est_range=(200, high),
        fixed={"ecut": 3e4},
        **absorbed,
    )
    assert result.forward.values == pytest.approx(fit.values, rel=5e-3, abs=0)
    spectrum = mu.unfold(observation, "bertero", None, (low, high), "mars", **absorbed)
    assert_allclose(result.spectrum.flux, spectrum.flux)


@pytest.mark.parametrize(
    ("given", "strength"),
    [
        ({"method": "tikhonov"}, "mars"),
        ({"strength": "trace"}, "trace"),
        ({"options": {"noise_ratio": 0.8}}, None),
        ({"method": "likelihood"}, None),
    ],
)
def test_a_mars_card_takes_the_rule_of_mars_unless_told_otherwise(tmp_path, given, strength):
    (tmp_path / "card.rc").write_text(MARS)
    assert prepare(tmp_path / "card.rc", given)[1].strength == strength


def test_the_first_of_two_keys_wins_as_in_root(tmp_path, root):
    (tmp_path / "card.rc").write_text(MARS)
    assert root.TEnv(str(tmp_path / "card.rc")).GetValue("MCallUnfold.FlagUnfold", 0) == 3
    assert parse_mars_card(MARS, tmp_path).settings["method"] == "bertero"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("MCallUnfold.FlagUnfld: 1", "Did you mean 'MCallUnfold.FlagUnfold'"),
        ("MCalUnfold.F1Type: 1", "Did you mean 'MCallUnfold.F1Type'"),
        ("MCallUnfold.F1Type: 9", "unknown MCallUnfold.F1Type"),
        ("MCallUnfold.Npar: 3", "Npar must be 5"),
        ("MCallUnfold.ParamFix: 0 0", "5 numbers"),
        ("MCallUnfold.nminAnmaxA: 0 40", "bins are 1 to 12"),
        ("MCombineDataForUnfolding.NumFiles: 3", r"InputFiles\[2\] is missing"),
    ],
)
def test_mistakes_in_a_mars_card(tmp_path, line, message):
    (tmp_path / "card.rc").write_text(line + MARS)
    with pytest.raises(mu.UnfoldError, match=f"card.rc.*{message}"):
        mu.read(tmp_path / "card.rc")


@given(
    st.sampled_from([line.split(":")[0] for line in MARS.split("\n")]),
    st.text("0123456789 .-enaif#") | st.text(),
)
def test_any_mars_value_is_read_or_a_clear_error(key, value):
    with contextlib.suppress(mu.UnfoldError):
        assert parse_mars_card(f"{key}: {value}{MARS}", Path()).warnings


def test_a_step_of_zero_fixes_a_parameter_of_a_mars_card(tmp_path):
    (tmp_path / "card").write_text("MCallUnfold.ParamStep: 1 1 0 1 0" + MARS)
    with pytest.warns(mu.UnfoldWarning, match="b is held fixed as in Minuit"):
        fit = mu.run(tmp_path / "card", methods=[]).forward
    assert fit.values["b"] == 0
    assert fit.errors["a"] > 0
