"""A card's table is read by the declarations of its keys."""

from pathlib import Path

import pytest

import magic_unfold as mu
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.section import Section
from magic_unfold.workflow.formats import FORMATS


def table(name, **values):
    return Section(values, "observation", Path(), FORMATS[name].declaration)


def test_a_value_comes_in_its_declared_unit():
    melibea = table("melibea", dead_time="30 us", impact_max="35000 cm")
    assert (melibea["dead_time"], melibea["impact_max"]) == pytest.approx((3e-5, 350))
    assert (melibea.keys["dead_time"].unit, melibea.keys["impact_max"].unit) == ("s", "m")
    generated = table("trees", generated={"energy_range": [10, "30 TeV"]}).section("generated")
    assert generated["energy_range"] == (10, 30_000)


def test_an_absent_key_takes_its_default_or_is_asked_for():
    melibea = table("melibea")
    assert (melibea["dead_time"], melibea.optional("dead_time")) == (26e-6, None)
    with pytest.raises(mu.UnfoldError, match="observation needs the key 'mc'"):
        melibea.files("mc")


def test_a_bad_value_is_named_where_it_was_given():
    with pytest.raises(mu.UnfoldError, match=r"^area in observation\.generated must be one pos"):
        table("trees", generated={"area": -1}).section("generated")["area"]
    with pytest.raises(mu.UnfoldError, match=r"^radius must be one positive"):
        table("dl3", radius=0.2).overridden(radius=-1)["radius"]


@pytest.mark.parametrize("name", [name for name, each in FORMATS.items() if each.declaration])
def test_every_key_says_what_it_is(name):
    groups = [FORMATS[name].declaration]
    for group in groups:
        for about in declared(group).values():
            assert about.help
            groups += [about.table] if about.table else []
