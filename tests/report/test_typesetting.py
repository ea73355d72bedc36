import numpy as np
import pytest

from magic_unfold.report.markup import layout, typeset
from magic_unfold.report.summaries.block import Block
from magic_unfold.report.summaries.numbers import limit, measured


@pytest.mark.parametrize(
    ("numbers", "written"),
    [
        ((7.303e-10, 3.94e-11), "(7.30 +- 0.39)e-10"),
        ((3.4e-9, 3.67e-10, 4.12e-10), "(3.40 -0.37 +0.41)e-9"),
        ((-2.0861, 0.072), "-2.086 +- 0.072"),
        ((3848, 1553), "3800 +- 1600"),
        ((-1e-9, 0.15), "0.00 +- 0.15"),
        ((-2e-13, 3e-12, np.inf), "(-0.2 -3.0 +inf)e-12"),
        ((2.5e7, 3e5), "(2.500 +- 0.030)e7"),
        ((0.0, 0.0), "0.000 +- 0.000"),
    ],
)
def test_a_value_has_the_digits_of_its_error(numbers, written):
    assert measured(*numbers) == written


def test_a_limit_is_rounded_up_or_absent():
    assert [limit(x) for x in (2.81e-13, np.inf, np.nan)] == ["< 2.9e-13", "no limit", "no limit"]


@pytest.mark.parametrize(
    ("plain", "html"),
    [
        ("(7.30 +- 0.39)e-10", "(7.30 ± 0.39) × 10<sup>−10</sup>"),
        ("< 2.9e-03 cm-2 s-1, or", "&lt; 2.9 × 10<sup>−3</sup> cm<sup>−2</sup> s<sup>−1</sup>, or"),
        ("chi2 9.7, -0.9 sigma.", "χ² 9.7, −0.9σ."),
        ("1e+06 GeV", "1 × 10<sup>6</sup> GeV"),
        (
            "dN/dE = f0 (E/e0)^(a + b log10(E/e0)) exp(-E/ecut)",
            "dN/dE = f<sub>0</sub> (E/e<sub>0</sub>)<sup>a + b log<sub>10</sub>(E/e<sub>0</sub>)"
            "</sup> exp(−E/e<sub>cut</sub>)",
        ),
    ],
)
def test_units_and_powers_are_set(plain, html):
    assert typeset(plain).replace("&nbsp;", " ") == html


def test_the_upper_error_stands_above_the_lower():
    assert ">+0.41<br>−0.37</span>)&nbsp;×&nbsp;10<sup>−9" in typeset("(3.40 -0.37 +0.41)e-9")


@pytest.mark.parametrize(
    "name",
    ["PKS 2155-304", "1E 1740.7-2942", "1es1959", "run_1e5.root", "2e3.fits", "2006-07-29", "s-12"],
)
def test_a_name_stays_as_it_is(name):
    assert typeset(f"of {name} and") == f"of {name} and"


def test_titles_warnings_and_names_of_runs_are_not_set():
    blocks = [
        Block("1e5", ["f0=1e-11 or -1"], is_warning=True),
        Block("", columns={"run": ["1e5"]}),
    ]
    assert layout(blocks).count(">1e5<") == 2 and ">f0=1e-11 or -1<" in layout(blocks)
