"""A sum of the runs of a varying source gives its mean spectrum, by every route."""

from dataclasses import replace

import numpy as np
import pytest

import magic_unfold as mu
from tests.flares import E0, INDEX, Flare

FLARE, MILD, STEADY = Flare(1, 4, 60, 10), Flare(1, 2, 60, 1.15), Flare(1, 4, 60)
OPTIONS = {"model": "power-law", "e0": E0, "methods": []}


def assert_is_mean(fit, flare, errors=0.2):
    assert fit.values["a"] == pytest.approx(INDEX, abs=errors * fit.errors["a"])
    assert fit.values["f0"] == pytest.approx(flare.dnde(E0), abs=errors * fit.errors["f0"])


def fitted(observation, **options):
    return mu.forward(observation, "power-law", E0, **options)


def saved(value, path):
    mu.save(value, path)
    return path


def card(folder, runs, keys):
    tables = []
    for number, (run, own) in enumerate(zip(runs, keys, strict=True)):
        mu.save(run, folder / f"{number}.root")
        tables.append(f'[[observation]]\nname = "night {number}"\nfiles = "{number}.root"\n{own}\n')
    (folder / "card.toml").write_text("".join(tables))
    return folder / "card.toml"


ROUTES = {
    "combine": lambda whole, _: mu.combine(whole.runs, stack=True),
    "read": lambda whole, folder: mu.read(saved(whole, folder / "a.root"), stack=True),
    "setting": lambda whole, _: mu.compare(whole, stack=True, **OPTIONS).observation,
    "run": lambda whole, _: mu.run(whole, stack=True, **OPTIONS).observation,
    "ogip": lambda whole, folder: mu.read(saved(whole, folder / "a.pha")),
    "ogip of a result": lambda whole, folder: mu.read(
        saved(mu.compare(whole, **OPTIONS), folder / "a.pha")
    ),
    "saved stack": lambda whole, folder: mu.read(
        saved(mu.combine([whole], stack=True), folder / "a.root")
    ),
    "stack of stacks": lambda whole, _: mu.combine(
        [mu.combine(whole.runs[n::2], stack=True) for n in (0, 1)], stack=True
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_stack_of_a_flare_gives_the_mean_spectrum(route, tmp_path):
    stack = ROUTES[route](FLARE.draw(), tmp_path)
    assert not stack.parts and stack.effective_time == pytest.approx(4 * 3600)
    assert any("weighed by their levels" in each for each in stack.warnings)
    assert_is_mean(fitted(stack), FLARE)
    assert_is_mean(fitted(stack, variable=True), FLARE)
    assert any("cannot undo" in each for each in fitted(stack, variable=False).warnings)


@pytest.mark.parametrize("route", ROUTES)
def test_a_stack_of_a_steady_source_is_the_plain_sum_and_refuses_variable(route, tmp_path):
    whole = STEADY.draw()
    stack = ROUTES[route](whole, tmp_path)
    plain = sum(run.exposure * run.usable[:, None] for run in whole.runs)
    np.testing.assert_allclose(stack.exposure, plain, rtol=1e-9, atol=1e-9 * plain.max())
    assert not stack.warnings
    with pytest.raises(mu.UnfoldError, match="variable = true needs the runs"):
        fitted(stack, variable=True)


def test_a_stack_beside_more_runs_keeps_its_levels_and_gets_one_more():
    *early, last = FLARE.parts()
    assert_is_mean(fitted(mu.combine([mu.combine(early, stack=True), last])), FLARE)
    *early, last = STEADY.parts()
    fit = fitted(mu.combine([mu.combine(early, stack=True), last]), variable=True)
    assert any("one level to each stack" in each for each in fit.warnings)


def test_variable_decides_on_a_stack_and_on_a_results_ogip_files(tmp_path):
    whole = MILD.draw()
    assert abs(fitted(mu.combine([whole], stack=True)).values["a"] - INDEX) > 0.01
    result = mu.run(whole, stack=True, variable=True, est_range=(100, None), **OPTIONS)
    assert len(result.observation.runs) == 1
    assert_is_mean(result.forward, MILD)
    loaded = mu.load(saved(result, tmp_path / "result.json"))
    assert loaded.forward.log_likelihood.parameters == ("f0", "a")
    assert_is_mean(fitted(loaded.observation, variable=True), MILD)
    joint = mu.compare(whole, variable=True, **OPTIONS)
    assert_is_mean(fitted(mu.read(saved(joint, tmp_path / "a.pha"))), MILD)
    one_level = mu.run(FLARE.draw(), stack=True, variable=False, **OPTIONS)
    np.testing.assert_array_equal(one_level.observation.exposure, FLARE.draw().exposure)


def test_a_card_may_ask_for_both(tmp_path):
    path = card(tmp_path, MILD.parts(), ["", "[analysis]\nstack = true\nvariable = true"])
    assert_is_mean(fitted(mu.read(path)), MILD)
    assert_is_mean(mu.run(path, **OPTIONS).forward, MILD)


def test_a_stack_keeps_the_test_of_steadiness():
    whole = STEADY.draw(1)
    joint, stack = (mu.compare(x, **OPTIONS) for x in (whole, mu.combine([whole], stack=True)))
    assert stack.checks["steady"] == pytest.approx(joint.checks["steady"])


def test_variable_says_so_if_it_finds_one_long_set_of_counts():
    long, short = Flare(1, 2, 300).parts()[0], Flare(1, 2, 20).parts()[0]
    assert any("no runs to give levels" in x for x in fitted(long, variable=True).warnings)
    assert not fitted(short, variable=True).warnings


@pytest.mark.parametrize(
    ("keys", "variable"),
    [
        (["nuisance = { background = 0.01 }"] * 2, None),
        (["nuisance = { background = 0.01 }", ""], True),
        (["nuisance = { area = 0.02 }"] * 2, True),
        (["nuisance = { energy_scale = 0.02 }", ""], True),
        (['instrument = "A"', 'instrument = "B"'], True),
    ],
)
def test_runs_with_nuisances_or_instruments_of_their_own_get_levels(keys, variable, tmp_path):
    flare = Flare(1, 2, 120, 3)
    fit = mu.run(card(tmp_path, flare.parts(), keys), variable=variable, **OPTIONS).forward
    assert_is_mean(fit, flare)
    np.testing.assert_allclose(fit.levels, [0.5, 1.5], rtol=0.01)


def test_the_errors_of_own_areas_enter_the_mean_by_their_shares_of_the_flux(tmp_path):
    flare = Flare(3, 2, 600, 3)
    plain = fitted(flare.draw())
    path = card(tmp_path, flare.parts(), ["nuisance = { area = 0.1 }"] * 2)
    fit = fitted(mu.read(path), variable=True)
    of_areas = 0.1 * np.hypot(0.25, 0.75) * flare.dnde(E0)
    assert fit.errors["f0"] == pytest.approx(np.hypot(plain.errors["f0"], of_areas), rel=0.02)


def test_backgrounds_that_differ_within_their_own_errors_are_no_variation(tmp_path):
    runs = Flare(0.02, 2, 30_000, zeniths=(20, 20)).parts()
    runs = [replace(x, alpha=x.alpha * f) for x, f in zip(runs, (0.98, 1.02), strict=True)]
    runs = [replace(x, excess=x.on - x.alpha * x.off) for x in runs]
    own = mu.run(card(tmp_path, runs, ["nuisance = { background = 0.03 }"] * 2), **OPTIONS)
    assert own.checks["steady"] > 0.2
    assert mu.compare(mu.combine(runs), **OPTIONS).checks["steady"] < 0.01
