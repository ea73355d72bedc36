import contextlib
import operator

import awkward as ak
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import magic_unfold as mu
from magic_unfold.readers.formulas.expression import Expression, parse_cuts
from magic_unfold.readers.formulas.loops import Lists

X, Y = np.array([-2.0, 0.0, 0.5, 3.0]), np.array([1.0, 0.0, -4.0, 3.0])
J = Lists.of(ak.Array([[1.0, 5], [], [2], [7, 0, 3]]))
COLUMNS = {"M_1.fX": X, "y": Y, "j": J}.__getitem__


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-M_1.fX^2 + 1/2", 0.5 - X**2),
        ("TMath::Abs(y) - fabs(M_1.fX) * 2.f", abs(Y) - 2 * abs(X)),
        ("max(y, 0) + TMath::Min(y, 0)", Y),
        ("(y > 0) + (y > 2)", [1, 0, 0, 2]),
        ("!(y > 0) && M_1.fX >= 0 || y == 3", [0, 1, 1, 1]),
        ("y * TMath::RadToDeg()", Y * (180 / np.pi)),
        ("j[1]", [5, np.nan, np.nan, 0]),
        ("j[1] < 9", [1, np.nan, np.nan, 1]),
        ("Alt$(j[1], -1)", [5, -1, -1, 0]),
        ("j[Length$(j) - 1]", [5, np.nan, 2, 3]),
        ("y / M_1.fX", [-0.5, 0, -8, 1]),
        ("sum(j) + ln(exp1) + arctan2(0, 1) + kTRUE + Power(2, 2)", [12, 6, 8, 16]),
        ("Sum$(j > 1) + 10 * Length$(j)", [21, 0, 11, 32]),
        ("Max$(j) - Min$(j * y)", [4, 0, 10, 7]),
    ],
)
def test_values(text, expected):
    assert_array_equal(Expression.parse(text).values(COLUMNS, 4), expected)


def test_any_element_passes_an_event():
    assert_array_equal(Expression.parse("j > 4").passes(COLUMNS, 4), [True, False, False, True])


def test_cuts_split_into_the_terms_that_must_all_pass():
    cuts = parse_cuts("(a>1 && (b<2 && (c))) && (d || e && f)")
    assert [cut.text for cut in cuts] == ["a>1", "b<2", "(c)", "(d || e && f)"]
    assert len(parse_cuts("a && b || c")) == len(parse_cuts("!(a && b)")) == 1


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "y.real()",
        "y = 1",
        "y > 1 &",
        "[y for y in j]",
        "TMath::Prob(y, 1)",
        "(" * 500 + "y" + ")" * 500,
        "y+" * 6000 + "y",
        "y" + "+y" * 3000,
        "-1 < y < 1",
        "y > 0 == 1",
        "y >> 1 > 2",
        "j[-1]",
        "j[2 * y]",
        "j.size()",
        "@j.size()",
        "Entri$",
        'y == "a"',
        "y : y",
        "1e999",
    ],
)
def test_what_is_not_a_cut_is_refused(text):
    with pytest.raises(mu.UnfoldError):
        parse_cuts(text)


OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "<": operator.lt,
    ">=": operator.ge,
    "!=": operator.ne,
    "&&": np.logical_and,
    "||": np.logical_or,
}
LEAVES = st.sampled_from([("M_1.fX", X), ("y", Y), ("2", 2 + 0 * X), ("0.5", 0.5 + 0 * X)])


def joined(left, sign, right):
    return f"({left[0]} {sign} {right[0]})", 1.0 * OPERATORS[sign](left[1], right[1])


@given(
    st.recursive(
        LEAVES,
        lambda inner: st.builds(joined, inner, st.sampled_from(list(OPERATORS)), inner),
        max_leaves=10,
    )
)
def test_random_formulas_equal_numpy(formula):
    assert_array_equal(Expression.parse(formula[0]).values(COLUMNS, 4), formula[1])


@given(
    st.lists(
        st.sampled_from([*"yj()[]<>!^%,.$-* 01e", "&&", "||", "Sum$(", "abs(", "?", ":", "Alt$("]),
        max_size=12,
    ).map("".join)
    | st.text(max_size=20)
)
def test_any_text_is_a_cut_or_a_clear_error(text):
    with contextlib.suppress(mu.UnfoldError):
        for cut in parse_cuts(text):
            assert cut.passes(lambda name: COLUMNS("j" if name == "j" else "y"), 4).shape == (4,)
