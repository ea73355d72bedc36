import copy
import json
import pickle
from dataclasses import replace

import pytest

import magic_unfold as mu
from magic_unfold.core.warning_codes import Code, Coded, code_of, prefixed
from tests.toys import PROJECT, Toy

WARNINGS = ("Plain.", Coded("Any words will do.", Code.WIDE_TRUE_BINS))
CODES = [None, Code.WIDE_TRUE_BINS]
FORMAT_3 = PROJECT / "tests" / "formats" / "format_3"


def codes(value):
    return [code_of(each) for each in value.warnings]


def test_a_coded_warning_is_its_sentence_and_keeps_its_code():
    warning = WARNINGS[1]
    assert {warning} == {"Any words will do."}
    assert repr(warning) == "'Any words will do.'"
    for again in (pickle.loads(pickle.dumps(warning)), copy.deepcopy(warning)):
        assert (again, code_of(again)) == (warning, CODES[1])
    assert prefixed("run 1", warning) == "run 1: Any words will do."
    assert [code_of(prefixed("run 1", each)) for each in WARNINGS] == CODES


def test_codes_survive_a_root_file(tmp_path):
    runs = [replace(Toy().draw(seed), warnings=WARNINGS) for seed in (1, 2)]
    mu.save(mu.combine(runs), tmp_path / "runs.root")
    with pytest.warns(mu.UnfoldWarning):
        loaded = mu.read(tmp_path / "runs.root")
    assert codes(loaded) == codes(loaded.runs[1]) == CODES


@pytest.mark.parametrize("name", ["result_no_source", "light_curve"])
def test_codes_survive_json(name, tmp_path):
    mu.save(replace(mu.load(FORMAT_3 / f"{name}.json"), warnings=WARNINGS), tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text())["warnings"] == list(WARNINGS)
    assert codes(mu.load(tmp_path / "a.json")) == CODES


def test_a_failed_check_in_a_file_without_codes_is_still_known(tmp_path):
    document = json.loads((FORMAT_3 / "result_no_source.json").read_text())
    document["warnings"] = ["Plain.", "A check of the events fails: the excess lies elsewhere."]
    (tmp_path / "old.json").write_text(json.dumps(document))
    assert codes(mu.load(tmp_path / "old.json")) == [None, Code.FAILED_CHECK]
