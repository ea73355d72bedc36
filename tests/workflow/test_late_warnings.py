"""What a spectrum's searches warn of is saved, even if nobody has asked for a limit yet."""

from dataclasses import replace

import pytest
import uproot

import magic_unfold as mu
from magic_unfold.core.results.lazy import known


@pytest.mark.parametrize("ending", ["json", "root", "tex"])
def test_a_late_warning_is_in_the_file(toy, tmp_path, ending):
    spectrum, path = mu.unfold(toy.draw(1)), tmp_path / f"points.{ending}"
    late = replace(spectrum.deferred, warnings=known(("Found late.",)))
    mu.save(replace(spectrum, deferred=late), path)
    if ending == "root":
        with uproot.open(path) as file:
            assert "Found late." in str(file["magic_unfold"])
    else:
        assert "Found late." in path.read_text()
