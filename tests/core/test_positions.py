import astropy.units as u
import pytest
from astropy.coordinates import SkyCoord

import magic_unfold as mu
from magic_unfold.cli.arguments import parse
from magic_unfold.cli.flags import flag_values
from magic_unfold.core.positions import as_position
from magic_unfold.settings.reading import ReadOptions

PLACE = (15 * (21 + 58 / 60 + 52 / 3600), -(13 / 60 + 32 / 3600))


@pytest.mark.parametrize(
    "value",
    [
        "21:58:52 -00:13:32",
        "21h58m52s, -0d13m32s",
        "21 58 52.0 −00 13 32",
        ["21:58:52", "-0°13'32\""],
        ["329d43m00s", "-0.22555556 deg"],
        "329.7166667 -0.22555556",
        PLACE * u.deg,
        SkyCoord(*PLACE, unit="deg").galactic,
    ],
)
def test_every_way_to_write_a_position(value):
    assert as_position(value, "source") == pytest.approx(PLACE, abs=1e-6)


@pytest.mark.parametrize(
    "value", ["83:37:59 22:00:52", "5:74:31 22:00:52", "5 34 22", "", [1, 2, 3], [22, 183], 5]
)
def test_what_is_no_position_is_refused(value):
    with pytest.raises(mu.UnfoldError, match="source must be RA and Dec"):
        as_position(value, "source")


@pytest.mark.parametrize(
    ("words", "source"),
    [
        (["21:58:52", "-00:13:32"], pytest.approx(PLACE)),
        (["21 58 52", "-00 13 32"], pytest.approx(PLACE)),
        (["21:58:52 -00:13:32"], pytest.approx(PLACE)),
        (["83.5", "-22"], [83.5, -22]),
        (["1ES 1959+650"], "1ES 1959+650"),
        (["3C279"], "3C279"),
    ],
)
def test_the_flag_leaves_the_inputs_that_follow_it(words, source):
    flags = parse(["run", "--source", *words, "2013"])
    assert flags["inputs"] == ["2013"]
    assert ReadOptions.of(flag_values(flags, ReadOptions)).source == source
