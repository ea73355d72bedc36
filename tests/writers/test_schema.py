import dataclasses
import inspect
import json
from functools import reduce
from operator import getitem

import msgspec
import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.observation.event_histograms import EventHistograms
from magic_unfold.observation.theta2 import Theta2
from magic_unfold.writers import documents
from magic_unfold.writers.schema.record import Record
from tests.formats.test_outputs import FORMAT_1, assert_equal
from tests.toys import EDGES


def golden(name="result.json"):
    return json.loads((FORMAT_1 / name).read_text())


def load(document, folder):
    (folder / "edited.json").write_text(json.dumps(document))
    return mu.load(folder / "edited.json")


def assert_holds(new, old):
    """Check that `new` has every key and value of `old`."""
    if isinstance(old, dict):
        for key in old.keys() - {"format", "written_by"}:
            assert_holds(new[key], old[key])
    elif isinstance(old, list) and old and isinstance(old[0], dict):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == old


def records(base=Record):
    for record in base.__subclasses__():
        yield record
        yield from records(record)


def test_every_field_in_memory_has_its_place_in_a_record():
    mu.load(FORMAT_1)
    building = [record for record in records() if hasattr(record, "builds")]
    assert len(building) > 12
    unsaved = {"deferred", "_runs"}  # the runs of a light curve have a file of their own
    for record in building:
        in_memory = set(inspect.signature(record.builds).parameters)
        saved = {field.name for field in msgspec.structs.fields(record)}
        saved |= {f"_{name}" for name in saved}
        if saved >= {"theta2", "sky", "phase_counts"}:
            saved |= {"_histograms"}
        assert in_memory - saved <= unsaved, f"add them to {record.__name__}, with defaults"


def test_an_old_closure_test_is_written_again_key_for_key(tmp_path):
    mu.save(mu.load(FORMAT_1 / "closure.json"), tmp_path / "again.json")
    assert_holds(json.loads((tmp_path / "again.json").read_text()), golden("closure.json"))


def test_an_old_result_is_written_again_key_for_key(tmp_path):
    mu.save(mu.load(FORMAT_1), tmp_path / "again.json")
    assert_holds(json.loads((tmp_path / "again.json").read_text()), golden())


@pytest.mark.parametrize("count", [1, 2])
def test_times_instruments_and_theta2_survive_every_file(toy, tmp_path, count):
    def run(seed):
        drawn = toy.draw(seed, exposure_variance=(toy.exposure / 20) ** 2)
        on, off = np.random.default_rng(seed).poisson(9, (2, len(drawn.on), 40))
        return dataclasses.replace(
            drawn,
            instrument=f"telescope {seed}",
            source_name="Crab",
            gti=56000.123456789012 + seed + np.array([[0, 0.01], [0.02, 0.03]]),
            _histograms=EventHistograms(Theta2.from_counts(on, off, 1 / 3, 0.02)),
            origin=dataclasses.replace(drawn.origin, notes=("Three OFF positions.",)),
        )

    result = mu.compare(mu.combine([run(n) for n in range(count)]), methods=[], true_edges=EDGES)
    observation = result.observation
    assert observation.gti.shape == (2 * count, 2)
    for value, name in ((result, "result.json"), (result, "result.root"), (observation, "f.root")):
        mu.save(value, tmp_path / name)
        read = mu.load(tmp_path).observation if "json" in name else mu.read(tmp_path / name)
        assert_equal(observation, read)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (("forward", "ndf"), "many", r"Expected `int`.*\$.forward.ndf"),
        (("forward", "values"), {"f0": 1e-10}, "not those of log-parabola"),
        (("forward", "function", "name"), "parabola", "neither built in nor tabulated"),
        (("methods", "likelihood", "flux"), [1.0, 2.0], "shape of `flux`"),
        (("methods", "likelihood", "flux"), None, r"array of numbers.*flux"),
        (("methods", "likelihood", "covariance", 0), [1.0], "regular array"),
        (("methods", "likelihood", "determined", 0), 0.5, "true and false"),
        (("methods",), {}, "neither `methods` nor `failures`"),
        (("observation", "on", 0), None, r"finite.*observation.on"),
        (("observation", "exposure", "float64_zlib_base64"), "eAEB", "not whole"),
        (("observation", "origin"), {}, "missing required field `files`"),
        (("observation", "gti"), [[2, 1]], "later stop"),
        (("format",), 0, "not written by magic-unfold"),
    ],
)
def test_a_damaged_file_is_refused_with_the_key_at_fault(tmp_path, place, value, message):
    document = golden()
    reduce(getitem, place[:-1], document)[place[-1]] = value
    with pytest.raises(mu.UnfoldError, match=f"edited.json: .*{message}"):
        load(document, tmp_path)


def test_sorting_the_keys_does_not_mix_up_the_parameters(tmp_path):
    sorted_keys = json.loads(json.dumps(golden(), sort_keys=True))
    assert load(sorted_keys, tmp_path).forward.errors == golden()["forward"]["errors"]


def test_migrations_run_in_order_from_the_format_of_the_file(tmp_path, monkeypatch):
    def step(letter):
        return lambda document: document | {"name": document["name"] + letter}

    monkeypatch.setattr(documents, "FORMAT", 5)
    monkeypatch.setattr(documents, "MIGRATIONS", {1: step("a"), 2: step("b"), 4: step("c")})
    for number, name in ((1, "abc"), (3, "c"), (5, "")):
        assert load(golden("closure.json") | {"format": number, "name": ""}, tmp_path).name == name
