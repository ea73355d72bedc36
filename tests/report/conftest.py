import os
import shutil

import pytest


@pytest.fixture
def page():
    """A page of Chromium, without a network."""
    playwright = pytest.importorskip("playwright.sync_api", reason="needs the dev extra")
    browser_path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    if browser_path is None:
        pytest.skip("needs chromium on the PATH, or its path in CHROMIUM")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=browser_path).new_page(offline=True)
