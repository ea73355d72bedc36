"""The cards and command lines of every release still work. An unknown key or flag is an error."""

import shlex
import shutil
import tomllib

import pytest

import magic_unfold as mu
from tests.promises.inventory import RELEASES, command_line, recorded

# These need a cluster or take long, so only their place in --help is checked.
NOT_RUN = {"--scheduler", "demo"}
REFUSED = {("survey", "--source")}  # it is listed, but only says to give --targets


def cards(pattern):
    found = [card for release in RELEASES for card in sorted((release / "cards").glob(pattern))]
    return pytest.mark.parametrize("card", found, ids=lambda x: f"{x.parent.parent.name}-{x.stem}")


def lines(release):
    text = (release / "command_lines.txt").read_text().replace("\\\n", "")
    return [words for line in text.splitlines() if (words := shlex.split(line, comments=True))]


@cards("read_*.toml")
def test_a_card_is_read(card, inputs):
    observation = mu.read(shutil.copy(card, inputs), workers=1)
    assert observation.excess.sum() > 10
    assert observation.exposure.sum() > 0


@cards("reference_*.toml")
def test_a_card_of_reference_data_is_read(card, reference, tmp_path):
    (tmp_path / card.name).write_text(card.read_text().replace("REFERENCE", reference.as_posix()))
    assert mu.read(tmp_path / card.name).excess.sum() > 10


def test_flute_is_a_format(tmp_path):
    """There is no public file of it, so the card gets only as far as looking for one."""
    (tmp_path / "card.toml").write_text('[[observation]]\nformat = "flute"\nfiles = "absent.root"')
    with pytest.raises(mu.UnfoldError, match=r"absent\.root"):
        mu.read(tmp_path / "card.toml")


@cards("analysis_*.toml")
@pytest.mark.slow
def test_an_analysis_takes_every_setting_from_a_card_or_by_keyword(card, inputs, monkeypatch):
    monkeypatch.chdir(inputs)
    result = mu.run(shutil.copy(card, inputs))
    settings = tomllib.loads(card.read_text())["analysis"]
    assert bool(result.observation.parts) != settings.pop("stack")
    assert not result.failures
    assert settings.keys() <= result.settings.keys()
    again = mu.compare(mu.read(card.name), **settings)
    assert again.forward.values == pytest.approx(result.forward.values, rel=1e-6, abs=0)


@cards("curve_*.toml")
@pytest.mark.slow
def test_a_light_curve_takes_every_argument_from_a_card(card, inputs):
    record = mu.light_curve(shutil.copy(card, inputs), workers=1).provenance
    applied = record["analysis"] | record["light_curve"]
    assert tomllib.loads(card.read_text())["light_curve"].keys() <= applied.keys()


@cards("forecast_*.toml")
@pytest.mark.slow
def test_a_forecast_takes_every_argument_from_a_card(card, inputs):
    plan = mu.forecast(shutil.copy(card, inputs))
    assert tomllib.loads(card.read_text())["forecast"].keys() <= plan.settings.keys()
    assert plan.excess > 10


@cards("*.rc")
def test_no_key_of_a_mars_card_is_ignored(card, inputs):
    """The first lines of the card hold, as TOML in comments, the settings that it stands for."""
    comments = [line[2:] for line in card.read_text().splitlines() if line.startswith("#=")]
    expected = tomllib.loads("\n".join(comments))
    result = mu.run(shutil.copy(card, inputs), methods=[])
    assert {key: result.settings[key] for key in expected} == expected
    assert {"est_range", "true_edges", "attenuation"} <= result.settings.keys()
    # A step size has no meaning here.
    assert not [
        x for x in result.warnings if "ignored" in x and not x.endswith(": MCallUnfold.ParamStep.")
    ]


@pytest.mark.parametrize("words", [x for each in RELEASES for x in lines(each)], ids=lambda x: x[0])
@pytest.mark.slow
def test_a_command_line_succeeds(words, inputs, monkeypatch):
    monkeypatch.chdir(inputs)
    status, output = command_line(*words)
    assert status == 0, output
    if words[0] == "survey":  # which goes on after a target that fails
        assert not any(mu.load("survey").to_table()["problem"]), output


def test_the_command_lines_use_every_flag():
    used = {(words[0], word) for each in RELEASES for words in lines(each) for word in words}
    for release in RELEASES:
        for command, flags in recorded(release)["commands"].items():
            unused = {flag for flag in flags if (command or flag, flag) not in used | REFUSED}
            assert command in NOT_RUN or unused <= NOT_RUN | {"-h", "--help", "-o", "--output"}


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        ("power-law", "f0 a"),
        ("power-law-cutoff", "f0 a ecut"),
        ("log-parabola", "f0 a b"),
        ("log-parabola-cutoff", "f0 a b ecut"),
        ("broken-power-law", "f0 a a2 ebreak beta"),
        ("broken-log-parabola", "f0 a b a2 ebreak beta"),
        ("broken-power-law-cutoff", "f0 a a2 ebreak beta ecut"),
        ("broken-log-parabola-cutoff", "f0 a b a2 ebreak beta ecut"),
        ("super-exponential-cutoff", "f0 a ecut gamma"),
    ],
)
def test_a_model_keeps_its_name_and_the_order_of_its_parameters(toy, model, parameters):
    held = {"a": -2.4, "b": -0.2, "a2": -2.8, "ebreak": 900, "beta": 2, "ecut": 9000, "gamma": 1}
    names = parameters.split()
    fit = mu.forward(toy.expected(), model, 1000, fixed={name: held[name] for name in names[1:]})
    assert list(fit.values) == names
