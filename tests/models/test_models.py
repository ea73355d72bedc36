import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.models.absorption import absorption_from
from magic_unfold.models.built_in import MODELS, BuiltIn

VALUES = {
    "f0": 4e-11,
    "a": -2.0,
    "b": -0.1,
    "a2": -3.1,
    "ebreak": 700.0,
    "beta": 3.0,
    "ecut": 6000.0,
    "gamma": 1.6,
}


def formula(name, energy):
    """The documented formula, written out."""
    p = {key: VALUES[key] for key in MODELS[name]}
    index = p["a"] + p.get("b", 0) * np.log10(energy / 1000)
    dnde = p["f0"] * (energy / 1000) ** index
    if "ebreak" in p:
        dnde *= (1 + (energy / p["ebreak"]) ** p["beta"]) ** ((p["a2"] - index) / p["beta"])
    return dnde * np.exp(-((energy / p.get("ecut", np.inf)) ** p.get("gamma", 1)))


@pytest.mark.parametrize("name", MODELS)
def test_formula_and_gradient(name):
    model, energy = BuiltIn(name, 1000), np.geomspace(50, 2e4, 9)
    values = np.array([VALUES[key] for key in model.parameters])
    assert_allclose(model(energy, values), formula(name, energy))
    for row, step in zip(
        model.gradient(energy, values, model(energy, values)), np.diag(values * 1e-6), strict=True
    ):
        numeric = (model(energy, values + step) - model(energy, values - step)) / (2 * step.sum())
        assert_allclose(row, numeric, rtol=1e-4, atol=1e-9 * np.abs(numeric).max())


def test_ebl_equals_ebltable():
    from ebltable.tau_from_model import OptDepth

    energy = np.array([55.0, 130, 420])
    depth = OptDepth.readmodel("finke").opt_depth(0.5, energy / 1000)
    assert_allclose(absorption_from(0.5, "finke", None)(energy), np.exp(-depth), rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "10 1\n1000 0.25\n",
        "energy [TeV], attenuation\n1, 0.25\n0.01, 1\n",
        "E(GeV) tau\n10 0\n1e3 1.3862944\n",
    ],
)
def test_attenuation_tables(tmp_path, text):
    (tmp_path / "table").write_text(text)
    assert absorption_from(None, None, tmp_path / "table")(np.array([100.0])) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.01 1\n10 0.2\n", "looks like TeV"),
        ("10 0\n1e4 3.5\n", "optical depths"),
        ("10 0.01\n1e4 0.9\n", "optical depths"),
        ("# Optical depth at z = 0.03. Energy in TeV\n0.1 0.01\n10 0.9\n", "optical depths"),
        ("10 1 2\n20 1 2\n", "two columns"),
    ],
)
def test_ambiguous_attenuation_tables(tmp_path, text, message):
    (tmp_path / "table.txt").write_text(text)
    with pytest.raises(mu.UnfoldError, match=f"table.txt.*{message}"):
        absorption_from(None, None, tmp_path / "table.txt")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1, None, None), "from 0"),
        ((9, None, None), "from 0"),
        ((1, "dominges", None), "Did you mean"),
        ((None, "finke", None), "needs a redshift"),
    ],
)
def test_bad_redshifts(arguments, message):
    with pytest.raises(mu.UnfoldError, match=message):
        absorption_from(*arguments)
