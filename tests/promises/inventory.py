"""The public interface of the package that is imported, as plain data.

A release records its own in ``releases/VERSION``, and every later one must hold all of it:

    python -m tests.promises.inventory tests/promises/releases/VERSION

Beside that file, ``cards/`` and ``command_lines.txt`` use each card key and flag that the release
added; write them by hand. The tests find every such folder. Never change an earlier one.
"""

import contextlib
import inspect
import io
import json
import re
import runpy
import sys
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

import magic_unfold as mu
from magic_unfold.writers.result_json import SAVED_TYPES
from tests.toys import PROJECT

GOLDEN = PROJECT / "tests" / "formats"
RELEASES = sorted(path for path in (Path(__file__).parent / "releases").iterdir() if path.is_dir())
# These are records for the package's own use, and outside the promise; Scan.of takes private types.
NOT_PROMISED = {
    "Spectrum": {
        *("slope", "folded", "smearing", "deferred", "absorption", "transmission"),
        *("is_intrinsic", "response", "nuisance_covariance", "unexpected", "instrument", "title"),
    },
    "ForwardFit": {"goodness", "nuisance_covariance", "depth_errors", "deferred"},
    "Observation": {"mc", "mc_fixed_share", "nuisance", "theta2", "sky", "phase_counts"},
    "Scan": {"of"},
}
# The keys of these tables are paths, sentences or a card's, and not part of the format.
FREE_TABLES = ("cards", "selection", "failures", "tables")
JSON_KINDS = {
    dict: "table",
    list: "list",
    str: "text",
    bool: "truth",
    int: "number",
    float: "number",
}


def recorded(release):
    return json.loads((release / "inventory.json").read_text())


def command_line(*words):
    """Run ``python -m magic_unfold`` in this process. Return its exit status and its output."""
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["magic-unfold", *words]),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
    ):
        try:
            runpy.run_module("magic_unfold", run_name="__main__")
        except SystemExit as stop:
            return stop.code or 0, output.getvalue()
    return 0, output.getvalue()


@cache
def samples():
    """Return one of each object that the package hands out, with every optional part."""
    cards = [PROJECT / "data" / name / "analysis.toml" for name in ("crab", "tables")]
    bins = {"true_edges": np.geomspace(200, 5000, 5), "methods": ["tikhonov"]}
    result = mu.run(
        cards,
        workers=1,
        attenuation=([10, 1e3, 1e5], [1, 0.8, 0.3]),
        fixed={"b": -0.2},
        minos=True,
        mc_errors=True,
        systematics={"area": 0.1},
        **bins,
    )
    trees, solution = result.observation.parts[0], result.methods["tikhonov"].solution
    closure = mu.closure(trees, result.forward, toys=2, workers=1, **bins | {"methods": []})
    plan = mu.load(GOLDEN / "format_4" / "forecast.json")
    curve = mu.load(GOLDEN / "format_4" / "curve_melibea")
    return {
        "Result": result,
        "Observation": trees,
        "Observation, combined": result.observation,
        "Origin": trees.origin,
        "ZenithResponse": trees.zenith,
        "Spectrum": result.spectrum,
        "Measurement": result.forward.integral_flux(300, 3000),
        "ModelComparison": mu.compare_model(result.spectrum, result.forward),
        "ForwardFit": result.forward,
        "ForwardFit, of a function": mu.forward(trees, lambda e, f0=1e-3, a=-2.5: f0 * e**a),
        "Solution": solution,
        "Scan": solution.scan,
        "Closure": closure,
        "IntegralFlux": result.integral_flux,
        "LightCurve": mu.load(GOLDEN / "format_3" / "light_curve.json"),
        "LightCurve, with a profile": curve,
        "ProfileFit": curve.profile_fit,
        "Forecast": plan,
        "Sensitivity": plan.sensitivity,
        "Survey": mu.load(GOLDEN / "format_4" / "survey"),
        "Figures": closure.methods["likelihood"],
    }


def arguments(function):
    """Return the arguments in order, as "name kind" with " optional" where there is a default."""
    return [
        f"{each.name} {each.kind.name.lower()}" + " optional" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
    ]


def members(owner, names):
    """Return the arguments of each function, the public bases of each class, and else None."""

    def described(value):
        if inspect.isclass(value):
            bases = [each for each in value.__mro__[1:] if issubclass(each, BaseException)]
            return {"bases": [each.__name__ for each in bases]}
        return {"arguments": arguments(value)} if inspect.isroutine(value) else None

    return {name: described(getattr(owner, name)) for name in sorted(names)}


def python_interface():
    found = {
        "magic_unfold": members(mu, [*mu.__all__, "__version__", "plot"]),
        "magic_unfold.plot": members(mu.plot, mu.plot.__all__),
    }
    for label, value in samples().items():
        names = {name for name in dir(value) if not name.startswith("_")}
        names |= {"_repr_html_"} & set(dir(value))
        names |= {name for name in getattr(value, "_UNLISTED", ()) if hasattr(value, name)}
        private = NOT_PROMISED.get(label.partition(",")[0], set())
        found[label] = members(value, names - private - set(dir(tuple)))
    return found


def commands():
    """Return the flags that ``--help`` lists, by command; those without one under ""."""

    def flags(text):
        listed = re.findall(r"^ {2}(-.*?)(?: {2}|$)", text, re.M)
        return sorted(re.findall(r"(?<![\w-])--?[a-z][\w-]*", " ".join(listed)))

    top = command_line("--help")[1]
    names = re.findall(r"^ {4}([a-z][\w-]*)", top, re.M)
    return {"": flags(top)} | {name: flags(command_line(name, "--help")[1]) for name in names}


def keys_of(value, path=""):
    """Yield the path of every key, with the kind of its value unless that is null."""
    if isinstance(value, list):
        for each in value:
            yield from keys_of(each, f"{path}[]")
    elif isinstance(value, dict):
        for key, each in value.items():
            yield f"{path}/{key}"
            if each is not None:
                yield f"{path}/{key}: {JSON_KINDS[type(each)]}"
            if key not in FREE_TABLES:
                yield from keys_of(each, f"{path}/{key}")


def json_keys():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for label, value in samples().items():
            if isinstance(value, SAVED_TYPES):
                mu.save(value, path := Path(folder) / "saved.json")
                found[label] = sorted(set(keys_of(json.loads(path.read_text()))))
    return found


def _without_repeats(keys):
    typed = {key.partition(": ")[0] for key in keys if ": " in key}
    return [key for key in keys if key not in typed]


if __name__ == "__main__":
    inventory = {
        "python": python_interface(),
        "commands": commands(),
        "json": {label: _without_repeats(keys) for label, keys in json_keys().items()},
    }
    Path(sys.argv[1]).mkdir(exist_ok=True)
    with (Path(sys.argv[1]) / "inventory.json").open("x") as file:
        file.write(json.dumps(inventory, indent=1) + "\n")
