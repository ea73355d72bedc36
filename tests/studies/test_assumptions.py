"""The checks of the sky in the result, the verdict, the summary and the report."""

from dataclasses import replace

import numpy as np
import pytest

import magic_unfold as mu
from magic_unfold.report.page import report_page
from magic_unfold.sky.checks import checked
from magic_unfold.studies.verdict import with_checks
from tests.sky.fields import Source, observe, with_other_sky
from tests.toys import Toy

pytestmark = pytest.mark.filterwarnings("ignore::magic_unfold.UnfoldWarning")


@pytest.fixture(scope="module")
def sound():
    return mu.compare(Toy().draw(1))


def seen_as(result, observation):
    return with_checks(
        replace(result, observation=observation, warnings=checked(observation).warnings, checks={})
    )


def text(result):
    return " ".join(str(result).split())


def test_binned_counts_are_said_to_be_untested(sound):
    assert not {"off_regions", "position", "point_like"} & set(sound.checks)
    assert "A point source at the given position is assumed. That and the OFF" in text(sound)


def test_a_sound_source_keeps_its_verdict(sound):
    result = seen_as(sound, observe(Source(500), off_positions=1))
    assert result.representative
    assert set(result.checks) == {"position", "point_like"}
    assert "off_regions is not tested" in text(result)
    assert "off_regions is not tested" in report_page(result)


def test_a_failed_check_turns_the_verdict_and_is_saved(sound, tmp_path):
    result = seen_as(sound, observe(Source(500, 0.1)))
    mu.save(result, tmp_path / "result.json")
    for each in (result, mu.load(tmp_path / "result.json")):
        assert not each.representative
        assert each.checks == result.checks
        assert list(each.failed_checks) == ["position"]
        assert "too low (if that is the source, set source = [180." in each.verdict
        assert sum("set source" in warning for warning in each.warnings) == 1
        assert text(each).count("set source") == 1


def test_the_limits_of_an_extended_source_are_not_to_be_quoted(sound):
    faint = replace(sound, significance=1.0)
    assert seen_as(faint, observe()).verdict.endswith("Quote the upper limits.")
    result = seen_as(faint, observe(Source(500, shell=0.35)))
    assert "do not quote the upper limits" in result.verdict
    assert "verdict confirmed" not in report_page(result)


def test_no_point_source_is_assumed_with_radius(sound):
    run = observe(Source(2000, size=0.1), runs=1)
    result = seen_as(sound, with_other_sky(run, is_extended=True))
    assert result.representative
    assert "No point source is assumed" in text(result)
    assert "not tested" not in text(result)


def test_a_fit_above_a_limit_is_objected_to():
    """The cut-off is too weak for the fit's probability, but leaves the last bin empty."""
    toy = Toy(lambda e: 3e-11 * (e / 1000) ** -2.4 * np.where(e < 10_000, 1, 1e-6), hours=2)
    settings = {"model": "power-law", "true_edges": [100, 300, 1000, 3000, 10_000, 50_000]}
    result = mu.compare(toy.expected(), **settings)
    (objection,) = result.objections
    mean = result.forward.integral_flux(10_000, 50_000).value / 40
    factor = mean / result.spectrum.upper_limit[-1]
    assert f"upper limit from 10000 to 50000 GeV, by a factor of {factor:.2f}" in objection
    assert mu.compare(toy.expected(), fit_range=(50, 9000), **settings).representative
