import re
from dataclasses import replace

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.models.built_in import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


def source_of(fit, folder):
    mu.save(fit, folder / "fit.tex")
    return (folder / "fit.tex").read_text("ascii")


def test_the_table_has_the_values_with_both_errors(toy, tmp_path):
    fit = mu.forward(toy.expected(), e0=1000, fixed={"b": -0.24}, systematics={"area": 0.1})
    source = source_of(replace(fit, covariance=np.diag([1.2e-12, 0.031, 0]) ** 2), tmp_path)
    # The Crab's 3.23, and that over 0.9 and over 1.1.
    assert r"$f_0$ & $(3.23 \pm 0.12\,{}^{+0.36}_{-0.29}) \times 10^{-11}$ & TeV$^{-1}$" in source
    assert re.search(r"\$a\$ & \$-2\.4[67]\d \\pm 0\.031", source)
    assert r"$b$ & $-0.2400$ (fixed)" in source
    assert r"$E_0$ & $1000$ (fixed) & GeV" in source
    assert r"f_0 (E/E_0)^{a + b \log_{10}(E/E_0)}$" in source
    assert "Errors are statistical" in source and "systematic (area)" in source


def test_the_caption_says_what_a_reader_must_know(result, tmp_path):
    source = source_of(replace(result.forward, valid=False, name="50%_&"), tmp_path)
    for words in (r"of 50\%\_\&", "intrinsic", "statistics of the MC", "not valid"):
        assert words in source


@pytest.mark.parametrize("model", MODELS)
def test_every_formula_can_be_set(toy, tmp_path, model):
    from matplotlib.mathtext import MathTextParser

    fit = mu.forward(toy.expected(), model)
    source = source_of(fit, tmp_path)
    assert "^(" not in source and source.count(r" \\") == len(fit.values) + 4
    for maths in re.findall(r"The model is (\$.*?\$)", source):
        MathTextParser("path").parse(maths)


def test_a_folder_has_the_table_of_the_quoted_fit_and_keeps_no_stale_one(toy, tmp_path):
    mu.run(toy.draw(1), tmp_path, plots=False, methods=[], model="power-law")
    assert "The power-law fit" in (tmp_path / "fit.tex").read_text()
    background = toy.observation(toy.background.round(), (3 * toy.background).round())
    mu.run(background, tmp_path, plots=False, methods=[])
    assert not (tmp_path / "fit.tex").exists()


def test_a_bad_verdict_stands_above_both_tables(result, tmp_path):
    mu.run(result.observation, tmp_path, plots=False, methods=[])
    for name in ("fit.tex", "flux_points.tex"):
        assert "% Warning: Not confirmed by the cross-checks" in (tmp_path / name).read_text()
