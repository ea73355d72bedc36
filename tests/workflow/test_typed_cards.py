"""Cards and flags as people type and save them."""

import pytest

import magic_unfold as mu
from magic_unfold.cli.main import main
from tests.toys import Toy


@pytest.fixture
def folder(tmp_path):
    runs = [Toy(hours=1).draw(n, gti=[[53945.9 + n, 53945.95 + n]]) for n in (0, 1)]
    mu.save(mu.combine(runs), tmp_path / "data.root")
    return tmp_path


@pytest.mark.parametrize(
    ("name", "encoding", "warns"),
    [("Łódź", "cp1250", True), ("Größe", "cp1252", True), ("Łódź", "utf-8", False),
     ("Łódź", "utf-16", False), ("Crab #1", "cp1250", False)],
)  # fmt: skip
def test_a_name_in_a_code_page_is_not_garbled_in_silence(folder, name, encoding, warns):
    text = f'name = "{name}"  # für\n[[observation]]\nfiles = "data.root"\n'
    (folder / "card.toml").write_bytes(text.encode(encoding))
    found = mu.read(folder / "card.toml")
    assert any("UTF-8" in each and found.name in each for each in found.warnings) == warns
    assert warns or found.name == name


def test_mars_dates_on_the_command_line(folder):
    flags = ["--time-range", "2006_07_29", "MJD 53946.5", "-o", str(folder / "night.root")]
    assert not main(["fill", str(folder / "data.root"), *flags])
    assert mu.read(folder / "night.root").gti.tolist() == [[53945.9, 53945.95]]
