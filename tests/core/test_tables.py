import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

import magic_unfold as mu
from magic_unfold.core.io.tables import parse_table, read_table

CLEAN = "energy [TeV],on\n0.5,12\n1.25,3\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r").encode("utf-16-le"),
        f"# Größe\n{CLEAN}".encode("cp1252"),
        b"sep=;\nenergy (TeV);on;\n0,5;12;\n;;\n1,25;3;\n",
        b'Crab, 2 nights\n\n"energy [TeV]", "on"\n"0.5", "12"\n"1.25", "3"',
        b"energy [TeV]\ton\n0.5\t12\nenergy [TeV]\ton\n1.25\t3\n",
        b"# energy/TeV on\n 5.0D-01   12  # first\n +1.25 3\n",
        b",energy,on,,note\n,TeV,-\n,0.5,12,,checked\n,1.25,3\n",
        b"energy [TeV] on\n0,5 12\n1,25 3\n",
    ],
)
def test_ordinary_files_read_as_the_clean_one(tmp_path, content):
    (tmp_path / "table").write_bytes(content)
    table = read_table(tmp_path / "table")
    assert (table.names, table.stated_units) == (("energy", "on"), ("TeV", ""))
    assert_array_equal(table.values, [[0.5, 12], [1.25, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1;1,234\n", "line 2.*thousands"),
        ("a;b\n1;1.234\n", "line 2.*thousands"),
        ('a,b\n0.5,"1,234"\n', "thousands"),
        ("a,b\n1,2\n3\n4,5\n", "line 3 has 1 values"),
        ("a,b\n1,n/a\n4,5\n", "line 2: 'n/a'"),
        ("a,b\n1,2\nTotal,2\n", "line 3: 'Total'"),
        ("a,b,c\n,2,3\n1,2,3\n", "line 2"),
        ("a,b\n1,5,2,5\n", "header"),
        ("a,b\n#DIV/0!,2\n3,4\n", "line 2: '#DIV/0!'"),
        ("a,b\n", "no row of numbers"),
    ],
)
def test_ambiguous_files_name_the_cause(text, message):
    with pytest.raises(mu.UnfoldError, match=message):
        parse_table(text)


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(2, 5)), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
)
def test_numbers_survive_any_separator(values, separator):
    text = "\n".join(separator.join(f"{x:.17e}" for x in row) for row in values)
    assert_array_equal(parse_table(text).values, values)


@given(st.text('0123456789.,;e-+ \t\n"#[]a') | st.text())
def test_any_text_is_a_table_or_a_clear_error(text):
    with contextlib.suppress(mu.UnfoldError):
        assert np.isfinite(parse_table(text).values).all()


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge").open("wb") as stream:
        stream.truncate(10**9)
    with pytest.raises(mu.UnfoldError, match=r"huge.*more than the .* allowed"):
        read_table(tmp_path / "huge")
