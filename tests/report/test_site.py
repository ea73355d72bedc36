import subprocess
import sys

import pytest

from tests.toys import PROJECT


@pytest.mark.slow
def test_the_manuals_brackets_stretch_around_a_fraction(tmp_path, page):
    pytest.importorskip("ziamath", reason="needs the docs extra")
    (tmp_path / "index.md").write_text("# A\n\n$$\\left( \\frac{E^2}{E_0} \\right)$$\n")
    build = ["-m", "sphinx", "-q", "-c", PROJECT / "docs" / "site", tmp_path, tmp_path / "site"]
    subprocess.run([sys.executable, *build], check=True)
    page.goto((tmp_path / "site" / "index.html").as_uri())
    page.evaluate("document.fonts.ready")
    bracket, fraction, above, below = (
        page.locator(each).first.bounding_box() for each in ("mo", "mfrac", "msup", "msub")
    )
    assert bracket["height"] > 0.9 * fraction["height"]
    assert below["y"] - above["y"] - above["height"] > 5
