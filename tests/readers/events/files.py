"""Small event files and cards for the tests."""

import json

import numpy as np
import uproot

import magic_unfold as mu
from magic_unfold.settings.reading import ReadOptions
from magic_unfold.workflow.read import Reader


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value if isinstance(value, int | float) else str(value))


def write_card(folder, **keys):
    lines = [f"{key} = {toml(value)}" for key, value in keys.items() if value is not None]
    (folder / "card.toml").write_text("\n".join(["[[observation]]", *lines]))
    return folder / "card.toml"


def read_card(folder, options=None, **keys):
    return mu.read(write_card(folder, **keys), **options or {})


def read_runs(folder, **keys):
    return Reader(ReadOptions.of({})).runs(write_card(folder, **keys))


def load_trees(path):
    with uproot.open(path) as file:
        return {name: file[name].arrays(library="np") for name in file.keys(cycle=False)}


def write_trees(path, trees, rntuple=False):
    with uproot.recreate(path) as file:
        for name, columns in trees.items():
            (file.mkrntuple if rntuple else file.mktree)(name, columns)
    return path


def rows(columns, which):
    return {name: values[which] for name, values in columns.items()}


def assert_same(first, second):
    for name in ("on", "off", "exposure", "exposure_variance", "effective_time"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    assert first.origin.selection == second.origin.selection
