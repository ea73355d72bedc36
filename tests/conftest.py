"""Shared fixtures. With MAGIC_UNFOLD_STRICT set, as in CI, a skipped test is a failure."""

import os
import warnings
from xml.etree import ElementTree

import matplotlib
import pytest
from hypothesis import settings

import magic_unfold as mu
from tests.toys import REFERENCE, Toy

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--unless-passed-in", help="leave out what passed in this JUnit XML report")


def pytest_collection_modifyitems(config, items):
    if report := config.getoption("--unless-passed-in"):
        cases = ElementTree.parse(report).iter("testcase")
        passed = {(x.get("classname"), x.get("name")) for x in cases if len(x) == 0}
        items[:] = [x for x in items if (x.module.__name__, x.name) not in passed]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("MAGIC_UNFOLD_STRICT"):
        report.outcome, report.longrepr = "failed", f"skipped in a strict run: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def reference():
    if not (REFERENCE / "magic-pks1441").is_dir():
        pytest.skip(f"no reference data in {REFERENCE}: set MAGIC_UNFOLD_REFERENCE_DATA")
    return REFERENCE


@pytest.fixture(scope="session")
def root():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip("ROOT", reason="needs real ROOT: pip install root")


@pytest.fixture(scope="session")
def gammapy():
    return pytest.importorskip("gammapy", reason="needs Gammapy: install the dev extra")


@pytest.fixture(scope="session")
def toy():
    return Toy()


@pytest.fixture(scope="session")
def result(toy):
    """A result with every optional part: two observations, MC errors, absorption, systematics."""
    parts = [toy.draw(n, exposure_variance=(toy.exposure / (20 + n)) ** 2) for n in (1, 2)]
    table = ([10, 1e3, 1e5], [1, 0.8, 0.3])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UnfoldWarning)
        return mu.run(
            parts, attenuation=table, minos=True, mc_errors=True, systematics={"area": 0.1}
        )
