"""Every public function names its keywords, refuses others in our words, and has an example."""

import doctest
import inspect
import pickle
import shutil
import warnings
from dataclasses import replace

import pytest
from matplotlib import pyplot

import magic_unfold as mu
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared, defaults
from magic_unfold.settings.forecast import ForecastOptions
from magic_unfold.settings.light_curve import LightCurveOptions
from magic_unfold.settings.reading import ReadOptions
from tests.toys import PROJECT

FUNCTIONS = [name for name in mu.__all__ if name.islower()]
EVERY = {name: getattr(mu, name) for name in FUNCTIONS}
EVERY |= {f"plot.{name}": getattr(mu.plot, name) for name in mu.plot.__all__}
SLOW_EXAMPLES = ("light_curve", "split", "simulate", "survey", "forecast")


def keywords(function):
    return inspect.signature(function).parameters


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        ("run", (Settings, ReadOptions)),
        ("survey", (Settings, ReadOptions)),
        ("compare", (Settings,)),
        ("closure", (Settings,)),
        ("read", (ReadOptions,)),
        ("split", (ReadOptions,)),
        ("light_curve", (LightCurveOptions, ReadOptions)),
        ("forecast", (ForecastOptions, Settings, ReadOptions)),
    ],
)
def test_each_declared_setting_is_in_the_signature_and_the_help(name, groups):
    for setting in (setting for group in groups for setting in declared(group)):
        assert setting in keywords(EVERY[name])
        assert setting in EVERY[name].__doc__


@pytest.mark.parametrize("name", ["unfold", "forward", "fit_points", "integral_flux"])
def test_a_default_that_is_written_out_is_the_declared_one(name):
    for setting, argument in keywords(EVERY[name]).items():
        if setting in declared(Settings) and argument.default not in (None, argument.empty):
            assert argument.default == defaults(Settings)[setting]


@pytest.mark.parametrize("name", EVERY)
def test_a_misspelt_keyword_gets_the_nearest_name(name):
    function = EVERY[name]
    *_, last = (x.name for x in keywords(function).values() if x.kind is not x.VAR_KEYWORD)
    with pytest.raises(mu.UnfoldError, match=f"Did you mean '{last}'.* {last}.$"):
        function(**{f"{last}x": 1})
    assert pickle.loads(pickle.dumps(function)) is function


def test_a_setting_of_another_function_is_sent_there(toy):
    with pytest.raises(TypeError, match="'true_edges': it is one of run, but not of forward"):
        mu.forward(toy.expected(), true_edges=[100, 1000])
    with pytest.raises(mu.UnfoldError, match="'theta2': it is one of read, but not of unfold"):
        mu.unfold(toy.expected(), theta2=0.02)


def test_a_warning_points_at_the_line_of_the_user(toy):
    with pytest.warns(mu.UnfoldWarning) as caught:
        mu.forward(toy.expected(), "power-law", fixed={"a": -4})
    assert {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize(
    "setting", [None, "model", "confidence", "est_range", "minos", "fixed", "source"]
)
def test_no_summary_is_pasted_into_an_error(result, setting):
    inputs, settings = (result.observation, {setting: result}) if setting else (result, {})
    with pytest.raises(mu.UnfoldError, match="a Result") as caught:
        mu.run(inputs, **settings)
    assert len(str(caught.value)) < 250


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "offered", "hidden"),
    [
        ("mu.run('x', fit_r", "fit_range=", None),
        ("mu.light_curve('x', zenith_r", "zenith_range=", None),
        ("spectrum.", "e2dnde", "deferred"),
    ],
)
def test_ipython_completes(result, typed, offered, hidden, tmp_path, monkeypatch):
    completer = pytest.importorskip("IPython.core.completer", reason="needs the dev extra")
    from IPython.core.interactiveshell import InteractiveShell
    from traitlets.config import Config

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    names = {"mu": mu, "spectrum": result.spectrum}
    shell = InteractiveShell(config=Config({"HistoryManager": {"enabled": False}}))
    shell.push(names)
    with completer.provisionalcompleter():
        found = {each.text.lstrip(".") for each in shell.Completer.completions(typed, len(typed))}
    assert offered in found
    assert hidden not in found


def run_example(function, names):
    examples = doctest.DocTestParser().get_examples(function.__doc__)
    assert examples
    with warnings.catch_warnings():
        warnings.simplefilter("error", mu.UnfoldWarning)
        exec("".join(each.source for each in examples), {"mu": mu, **names})  # noqa: S102


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW_EXAMPLES)) for x in FUNCTIONS]
)
def test_the_example_of_a_function(name, tmp_path, monkeypatch):
    shutil.copytree(PROJECT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    run_example(EVERY[name], {})


@pytest.fixture(scope="module")
def to_draw(result, toy, tmp_path_factory):
    """What the examples of the plots take as given."""
    folder = tmp_path_factory.mktemp("simulated")
    card = mu.simulate(folder, hours=0.2, showers=200_000, layout="wobble")
    tables = mu.read(PROJECT / "data" / "tables" / "analysis.toml")
    nights = [toy.draw(n, gti=[[58_000 + n, 58_000.9 + n]]) for n in (1, 2)]
    runs = zip(result.observation.runs, "AB", strict=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UnfoldWarning)
        return {
            "result": result,
            "observation": mu.read(card, workers=1),
            "pulsar": mu.read(card, phase=(0.95, 0.05), off_phase=(0.3, 0.7), workers=1),
            "curve": mu.light_curve(nights, free_index=True),
            "test": mu.closure(tables, toys=2, methods=[], workers=1),
            "joint": mu.run([replace(run, instrument=name) for run, name in runs], methods=[]),
            "fit": mu.forward(tables, "power-law", redshift=0.03, nuisance={"ebl_scale": 0.2}),
            "survey": mu.survey(card, methods=[], workers=1),
            "plan": mu.forecast(tables, crab=0.1, methods=[]),
        }


@pytest.mark.slow
@pytest.mark.parametrize("name", mu.plot.__all__)
def test_the_example_of_a_plot(name, to_draw, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(getattr(mu.plot, name), to_draw)
    assert pyplot.gcf().axes[0].has_data()
    pyplot.close("all")
