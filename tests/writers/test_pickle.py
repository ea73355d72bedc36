import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from tests.formats.test_outputs import FORMAT_1, assert_equal
from tests.problems import gaussian_problem
from tests.toys import EDGES


def shown(value):
    return value, repr(value), value._repr_html_()


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        yield pool


MAKERS = {
    "run": lambda result: result.observation.runs[0],
    "runs": lambda result: result.observation,
    "result": lambda result: result,
    "loaded": lambda result: mu.load(FORMAT_1),
    "fit": lambda result: result.forward,
    "points fit": lambda result: result.points_fit,
    "intrinsic": lambda result: result.spectrum.intrinsic,
    "not yet computed": lambda result: mu.unfold(result.observation, true_edges=EDGES),
    "solution": lambda result: mu.solve(*gaussian_problem()[:3]),
    "closure": lambda result: mu.closure(result.observation, toys=2, methods=[], workers=1),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_everything_goes_to_a_worker_shows_itself_there_and_comes_back(result, pool, kind):
    value = MAKERS[kind](result)
    back, text, html = pool.submit(shown, value).result()
    assert_equal(value, back)
    assert (text, html) == shown(value)[1:]


def test_a_fit_of_a_users_lambda_pickles(toy):
    fit = mu.forward(toy.draw(1), lambda e, f0, a: f0 * (e / 500) ** a)
    back = pickle.loads(pickle.dumps(fit))
    assert_allclose(back.band([100, 3000]), fit.band([100, 3000]), 1e-5)


def test_importing_the_package_loads_neither_numpy_nor_the_report():
    code = "import sys, magic_unfold; print({'numpy', 'magic_unfold.report'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
