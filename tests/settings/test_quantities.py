"""Every setting and key that is declared with a unit takes any other unit of that kind.

The keys are found from the declarations, so a new one fails here until it has an example.
"""

from copy import deepcopy
from functools import reduce

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import declared
from magic_unfold.settings.light_curve import LightCurveOptions
from magic_unfold.settings.reading import ObservationKeys, ReadOptions
from magic_unfold.workflow.formats import FORMATS
from tests.promises.card_inputs import write_inputs
from tests.readers.dl3.files import write_run
from tests.readers.events.files import toml, write_card

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")]

OTHER_UNIT = {"GeV": "TeV", "deg": "arcmin", "deg2": "arcmin2", "s": "h", "m": "km", "m2": "cm2"}
EDGES = {"min": 100, "max": 10_000, "bins": 4}
SOURCE, CIRCLE = [83.65, 22.0], [[83.6, 23.0, 0.3]]
ZENITHS = [1, 60]
_EVENTS = {"est_edges": EDGES, "true_edges": [20, 200, 2000, 50_000]}
_EVENTS |= {"zenith_edges": [5, 30, 50], "zenith_range": [10, 45]}
_TREE = {"files": "trees/data.root", "est_energy": "Eest", "zenith": "Zd"}
_TREES = {
    "alpha": 0.3,
    "mc": _TREE | {"files": "trees/mc.root", "tree": "Events", "true_energy": "Etrue"},
    "on": _TREE | {"tree": "On"},
    "off": _TREE | {"tree": "Off"},
    "time": [{"zenith": [10, 45], "seconds": 360}],
}
_SHOWERS = {"count": 4e4, "slope": -1.6, "energy_range": [10, 1e5], "zenith_range": [5, 50]}
_MELIBEA = {"mc": "wobble/GA_*.root", "data": "wobble/run*.root", "theta2": 0.02}
# By format, sound observations in plain numbers. A key is tried in the first that has it.
CARDS = {
    "dl3": [
        {"files": "dl3", "theta2": 0.0121, "est_edges": EDGES, "est_range": [300, 9000]},
        {"files": "dl3", "radius": 0.15, "exclude": CIRCLE, "source": SOURCE},
        {"files": "dl3", "zenith_range": ZENITHS},
    ],
    "melibea": [
        _MELIBEA | _EVENTS | {"theta2_min": 0.001, "dead_time": 1e-4, "max_gap": 2},
        _MELIBEA | {"off_from": "wobble-partner", "normalisation_theta2": [0.04, 0.1]},
        _MELIBEA | {"impact_max": 250, "source": SOURCE},
    ],
    "trees": [
        _TREES | _EVENTS | {"generated": _SHOWERS | {"area": 3e5}},
        _TREES | {"generated": _SHOWERS | {"impact_max": 300}},
    ],
    "histograms": [
        {"file": "histograms.root", "on": "on", "off": "off", "alpha": 0.3, "time": 3600}
        | {"migration": {"path": "migration", "axes": ["true", "est"], "energy_unit": "TeV"}}
        | {"migration_is": "probabilities", "area": {"path": "area", "unit": "cm2"}}
    ],
    "tables": [
        {"counts": "tables/counts.csv", "alpha": 0.3, "time": 3600}
        | {"migration": "tables/migration.txt", "area": "tables/area.csv"},
        {"counts": "counts.txt", "energy_unit": "TeV", "alpha": 0.3, "exposure": "exposure.txt"}
        | {"true_edges": {"min": 40, "max": 40_000, "bins": 60}},
    ],
}
READING = {"theta2": 0.0121, "radius": 0.15, "exclude": CIRCLE, "source": SOURCE}
READING |= {"zenith_range": ZENITHS}
RANGES = {"est_range": [300, 9000], "fit_range": [300, 9000], "energy_range": [400, 4000]}
ANALYSIS = RANGES | {"true_edges": [300, 1000, 3000, 9000], "above": 500, "e0": 700}


def with_units(group, above=()):
    """The path and the unit of each key with one. A table's keys stand in place of its own."""
    for key, about in declared(group).items():
        inner = list(with_units(about.table, (*above, key))) if about.table else []
        yield from inner or [((*above, key), about.unit)] * bool(about.unit)


def keys_of(group):
    return [(key, unit) for (key,), unit in with_units(group)]


def spelt(value, unit, spell):
    """Write each number of a value in another unit."""
    if isinstance(value, dict):
        return {k: spelt(x, unit, spell) if k in ("min", "max") else x for k, x in value.items()}
    if isinstance(value, list):
        return [spelt(each, unit, spell) for each in value]
    return spell(u.Quantity(value, unit).to(OTHER_UNIT[unit]))


def as_text(value, unit):
    return spelt(value, unit, lambda x: f"{float(x.value)!r} {x.unit}")


def spellings(value, unit):
    """As text, as a quantity for each number, and as one quantity for all."""
    whole = u.Quantity(value, unit).to(OTHER_UNIT[unit])
    return as_text(value, unit), spelt(value, unit, lambda x: x), whole


def holder(card, path):
    """The table that holds the last key of a path. Of a list of tables, the first."""

    def inner(table, key):
        found = table.get(key, {})
        return found[0] if isinstance(found, list) else found

    return reduce(inner, path[:-1], card)


def assert_same(found, right):
    for name in ("on", "off", "alpha", "usable", "est_edges", "true_edges", "exposure"):
        assert_allclose(getattr(found, name), getattr(right, name), 1e-7, err_msg=name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_inputs(made := tmp_path_factory.mktemp("inputs"))
    write_run(made / "dl3" / "run.fits", ALT_PNT=70.0)
    return made


def read(folder, kind, card):
    return mu.read(write_card(folder, format=kind, **card), workers=1)


CARD_KEYS = [
    pytest.param(kind, path, unit, id=".".join([kind, *path]))
    for kind, group in [*((k, x.declaration) for k, x in FORMATS.items()), ("dl3", ObservationKeys)]
    if group
    for path, unit in with_units(group)
]


@pytest.mark.parametrize(("kind", "path", "unit"), CARD_KEYS)
def test_a_key_of_an_observation(folder, kind, path, unit):
    card = deepcopy(next(each for each in CARDS[kind] if path[-1] in holder(each, path)))
    right, table, key = read(folder, kind, card), holder(card, path), path[-1]
    table[key] = as_text(table[key], unit)
    assert_same(read(folder, kind, card), right)
    table[key] = in_kilograms(table[key], OTHER_UNIT[unit])
    with pytest.raises(mu.UnfoldError, match="kg"):
        read(folder, kind, card)


def in_kilograms(value, unit):
    if isinstance(value, dict):
        return {key: in_kilograms(each, unit) for key, each in value.items()}
    if isinstance(value, list):
        return [in_kilograms(each, unit) for each in value]
    return value.replace(unit, "kg") if isinstance(value, str) else value


@pytest.mark.parametrize("cut", [[0.02, 0.03, 0.02, 0.01], {"efficiency": 0.9, "max": 0.011}])
def test_the_other_forms_of_a_theta2_cut(folder, cut):
    card = _MELIBEA | {"est_edges": EDGES}
    right = read(folder, "melibea", card | {"theta2": cut})
    assert_same(read(folder, "melibea", card | {"theta2": as_text(cut, "deg2")}), right)
    given = spelt(cut, "deg2", lambda x: x)
    assert_same(mu.read(write_card(folder, format="melibea", **card), theta2=given), right)


def test_an_angle_is_no_theta2(folder):
    with pytest.raises(mu.UnfoldError, match=r"theta2.*'deg' is no kind of deg2"):
        mu.read(folder / "dl3", theta2=0.1 * u.deg)


@pytest.mark.parametrize(("key", "unit"), keys_of(ReadOptions))
def test_an_option_of_reading(folder, tmp_path, key, unit):
    right = mu.read(folder / "dl3", **{key: READING[key]})
    for value in spellings(READING[key], unit):
        assert_same(mu.read(folder / "dl3", **{key: value}), right)
    mu.run(folder / "dl3", tmp_path, plots=False, methods=[], **{key: value})
    assert_same(mu.load(tmp_path).observation, right)


def numbers(result):
    fit, total = result.forward, result.integral_flux
    return [*result.spectrum.edges, *fit.values.values(), fit.stat, total.flux]


@pytest.mark.parametrize(("key", "unit"), keys_of(Settings))
def test_a_setting_of_the_analysis(tmp_path, toy, key, unit):
    mu.save(toy.draw(1), data := tmp_path / "data.root")
    plain = (ANALYSIS | {"est_edges": toy.est_edges[::2].tolist()})[key]
    right = numbers(mu.run(data, methods=[], **{key: plain}))
    text, *quantities = spellings(plain, unit)
    card = write_card(tmp_path, files=data.name)
    card.write_text(f"{card.read_text()}\n[analysis]\n{key} = {toml(text)}")
    assert_allclose(numbers(mu.run(card, methods=[])), right, 1e-4)
    for value in quantities:
        mu.save(mu.run(data, methods=[], **{key: value}), tmp_path / "result.json")
        assert_allclose(numbers(mu.load(tmp_path)), right, 1e-4)


@pytest.mark.parametrize(("key", "unit"), [*keys_of(LightCurveOptions), ("by", "s")])
def test_a_setting_of_a_light_curve(folder, tmp_path, key, unit):
    plain = (ANALYSIS | {"by": 600})[key]
    shape = {"model": "power-law"} if key in ("e0", "fit_range") else {"spectrum": -2.5}
    right = mu.light_curve(folder / "dl3", **shape, **{key: "600 s" if key == "by" else plain})
    for value in spellings(plain, unit):
        mu.save(mu.light_curve(folder / "dl3", **shape, **{key: value}), tmp_path / "a.json")
        assert_allclose(mu.load(tmp_path / "a.json").flux, right.flux, 1e-6)


def test_a_range_with_a_unit_may_be_open(toy):
    found, right = (
        mu.forward(toy.draw(1), est_range=each) for each in ([0.3, np.inf] * u.TeV, (300, None))
    )
    assert found.values == pytest.approx(right.values)
