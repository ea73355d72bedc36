import copy
import dataclasses
import json
import pickle
from collections.abc import Mapping

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import magic_unfold as mu
from tests.problems import image_problem
from tests.toys import EDGES


def containers(value):
    """Yield every array that a value holds, however deep."""
    if isinstance(value, np.ndarray):
        yield value
    if dataclasses.is_dataclass(value):
        inside = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, Mapping):
        inside = value.values()
    else:
        inside = value if isinstance(value, tuple) else ()
    for each in inside:
        yield from containers(each)


LATER = ("flux_low", "flux_high", "significance", "upper_limit", "mc_covariance")


def wipe(value):
    found = list(containers(value))
    assert len(found) >= 3  # the fewest, in a fit to points
    for each in found:
        each[...] = 0


def test_every_array_of_a_loaded_or_copied_result_can_be_written(result, tmp_path):
    mu.save(result, tmp_path / "result.json")
    mu.save(result.observation, tmp_path / "filled.root")
    wipe(mu.load(tmp_path))
    wipe(mu.read(tmp_path / "filled.root"))
    wipe(pickle.loads(pickle.dumps(result, 5)))
    wipe(copy.deepcopy(result.spectrum))
    assert result.spectrum.flux.all()


@pytest.mark.parametrize("method", ["likelihood", "tikhonov"])
@pytest.mark.parametrize("compared", [False, True])
@pytest.mark.parametrize(("count", "has_mc_errors"), [(2, True), (2, False), (1, False)])
def test_what_is_computed_later_ignores_writes(toy, method, compared, count, has_mc_errors):
    def made():
        variance = (toy.exposure / 20) ** 2 if has_mc_errors else None
        runs = [toy.draw(n, exposure_variance=variance) for n in range(count)]
        settings = {"method": method, "true_edges": np.array(EDGES)}
        if compared:
            result = mu.compare(mu.combine(runs), methods=[], **settings)
            return result.spectrum, (result, *runs, settings)
        spectrum = mu.unfold(mu.combine(runs), **settings)
        return spectrum, (spectrum, *runs, settings)

    (spectrum, held), (untouched, _) = made(), made()
    wipe(held)
    assert (spectrum.mc_covariance is not None) == has_mc_errors
    for name in LATER if has_mc_errors else LATER[:-1]:
        assert_array_equal(getattr(spectrum, name), getattr(untouched, name))
        getattr(spectrum, name)[...] = 0
        assert not getattr(spectrum, name).any()


def test_a_mask_written_into_an_observation_counts_and_reaches_no_other(toy):
    observation = toy.draw(1)
    other, whole = dataclasses.replace(observation), mu.forward(observation).ndf
    observation.usable[:4] = False
    assert mu.forward(observation).ndf == whole - 4
    assert mu.forward(other).ndf == whole


def test_the_callers_arrays_stay_the_callers(toy):
    y, k, m, _ = image_problem()
    edges, before = np.array(EDGES, float), y.copy()
    solution, spectrum = mu.solve(y, k, m), mu.unfold(toy.draw(1), true_edges=edges)
    y *= 2
    edges /= 1000
    assert_array_equal(solution.measured.ravel(), before.ravel())
    assert_array_equal(spectrum.upper_limit, mu.unfold(toy.draw(1), true_edges=EDGES).upper_limit)


def test_replace_copies_its_arrays(result):
    spectrum, flux = result.spectrum, result.spectrum.flux * 2
    view = flux.view()
    view.setflags(write=False)
    doubled = [dataclasses.replace(spectrum, flux=each) for each in (flux, view)]
    flux[:] = 0
    for each in doubled:
        assert_array_equal(each.flux, spectrum.flux * 2)
        assert not np.shares_memory(each.covariance, spectrum.covariance)


def test_arrays_and_mappings_can_be_passed_on(result):
    run, values = result.observation.parts[0], result.forward.values
    again = mu.Observation.from_counts(
        run.on, run.off, run.alpha, run.exposure, run.est_edges, run.true_edges, usable=run.usable
    )
    assert_array_equal(mu.unfold(again, true_edges=result.spectrum.edges).folded.excess, run.excess)
    assert json.loads(json.dumps(values)) == values


def test_mappings_stay_ordinary_dicts_of_their_own(toy):
    """Programs change a result's settings to repeat it, or take a value out of a fit's."""
    fit = mu.forward(toy.draw(1), "power-law")
    other = dataclasses.replace(fit)
    assert other.values.pop("a") == fit.values["a"]
