"""Both ways of reading FITS tables give the same, against astropy's writing."""

import numpy as np
import pytest
from astropy.io import fits

from magic_unfold.core import units
from magic_unfold.core.errors import UnfoldError
from magic_unfold.core.io.fits_files import read_extensions
from magic_unfold.readers.dl3.tables import read_tables
from tests.readers.dl3.files import table, write


@pytest.mark.parametrize("read", [read_tables, read_extensions])
def test_every_kind_of_column_is_read_or_stepped_over(tmp_path, read):
    columns = [
        fits.Column("bits", "11X", array=np.ones((2, 11), bool)),
        fits.Column("flag", "L", array=[True, False]),
        fits.Column("name", "7A", array=["a b", "c"]),
        fits.Column("complex", "C", array=[1j, 2]),
        fits.Column("unsigned", "J", bzero=2**31, array=np.array([1, 2**32 - 1], np.uint32)),
        fits.Column("varying", "PE()", array=[np.array([1.5]), np.array([2.5, 3.5])]),
        fits.Column("pair", "2D", unit="TeV", array=[[1, 2], [3, 4]]),
        fits.Column("scaled", "I", array=[3, -4]),
    ]
    written = fits.BinTableHDU.from_columns(columns, name="Mixed")
    written.header.update(OBJECT="Barnard's / loop", HIGH=1.5e20, BLANK1=None)
    written.header.update(LIVETIME=(2, "[min] of the run"), POISSERR=True, TLMIN8=-4)
    path = write(tmp_path / "table.fits", fits.ImageHDU(np.ones((40, 50))), written, written.copy())
    fits.setval(path, "TSCAL8", value=0.5, ext=3)
    table, scaled = read(path)[-2:]
    assert (table.number, scaled.number, table.path) == (2, 3, path)
    assert (table.name, table.header.text("OBJECT")) == ("MIXED", "Barnard's / loop")
    assert (table.header.number_in("HIGH"), table.header.number_in("BLANK1")) == (1.5e20, None)
    assert table.texts("NAME") == ["a b", "c"]
    assert table.texts("UNSIGNED") == ["1", "4294967295"]
    assert table.column("VARYING").tolist() == [1.5, 2.5, 3.5]
    assert table.column("PAIR").tolist() == [1, 2, 3, 4]
    assert scaled.column("SCALED").tolist() == [1.5, -2]
    assert table.converted("PAIR", units.ENERGY, "keV").tolist() == [1e3, 2e3, 3e3, 4e3]
    assert table.header.quantity("LIVETIME", units.TIME, "s") == 120
    assert table.converted_per_row("LIVETIME", units.TIME, "s").tolist() == [120, 120]
    assert table.per_row("SCALED").tolist() == [3, -4]
    assert (table.bound("SCALED", "TLMIN"), table.header.flag("POISSERR")) == (-4, True)


def random_text(random, longest):
    """A quote is followed by a letter: before a slash, astropy misreads its own card."""
    pieces = random.choice([*"aB 7/&=[]-", "'s"], random.integers(longest))
    return "".join(pieces).strip().rstrip("& ")


def random_column(random, name, rows):
    form = random.choice(["B", "I", "J", "K", "E", "D", "L", "X", "A", "PE()", "QJ()", "unsigned"])
    shape = [(), (3,), (2, 3)][random.integers(3)]
    size, whole = int(np.prod(shape)), random.integers(0, 9, (rows, *shape))
    dim = "(3,2)" if len(shape) == 2 else None
    if form == "A":
        texts = np.array([random_text(random, 4) for _ in whole.flat], "U6").reshape(whole.shape)
        dim = str((6, *shape[::-1])) if shape else None
        return fits.Column(name, f"{6 * size}A", dim=dim, array=texts)
    if form in ("PE()", "QJ()"):
        return fits.Column(name, form, array=[np.arange(random.integers(4)) for _ in range(rows)])
    if form == "X":
        return fits.Column(name, "11X", array=random.random((rows, 11)) < 0.5)
    if form == "unsigned":
        bits, code = [(16, "I"), (32, "J"), (64, "K")][random.integers(3)]
        array = whole.astype(f"uint{bits}")
        return fits.Column(name, f"{size}{code}", bzero=2 ** (bits - 1), dim=dim, array=array)
    null = 3 if form in "IJK" and random.random() < 0.5 else None
    array = whole > 4 if form == "L" else whole / 8 if form in "ED" else whole
    return fits.Column(name, f"{size}{form}", null=null, dim=dim, array=array)


def random_table(random):
    rows = random.integers(1, 5)
    if random.random() < 0.2:
        columns = [fits.Column("n", "I6", array=random.integers(-99, 99, rows))]
        columns.append(fits.Column("x", "E15.7", array=random.normal(size=rows)))
        table = fits.TableHDU.from_columns(columns)
    else:
        columns = [random_column(random, f"c{n}", rows) for n in range(random.integers(1, 7))]
        table = fits.BinTableHDU.from_columns(columns)
    for n in range(random.integers(50)):
        keyword = random.choice([f"KEY{n}", f"HIERARCH LONG KEY {n}", f"HIERARCH K{n}", "TWICE"])
        values = [
            None,
            bool(n % 2),
            n - 9,
            10 ** random.uniform(-30, 30),
            complex(n, 1),
            "END     ",
        ]
        values += [random_text(random, 20), random_text(random, 20 if " " in keyword else 200)]
        comment = random.choice(["", "a / b", "[s] time", "[m2 s] exposure"])
        table.header.append((keyword, values[random.integers(len(values))], comment))
    table.header.add_history("of the file")
    return table


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@pytest.mark.parametrize("seed", range(25))
def test_a_random_file_is_read_as_astropy_reads_it(tmp_path, seed):
    random = np.random.default_rng(seed)
    image = fits.ImageHDU(np.ones(random.integers(1, 40, 2), np.int16))
    path = tmp_path / random.choice(["random.fits", "random.fits.gz"])
    write(path, random_table(random), image, random_table(random))
    with fits.open(path) as hdus:
        for ours, theirs in zip(read_tables(path), hdus[1::2], strict=True):
            assert set(ours.header.values) == set(theirs.header)
            for keyword in set(theirs.header) - {"HISTORY"}:
                assert ours.header.values[keyword] == theirs.header[keyword], keyword
                unit = theirs.header.comments[keyword].partition("]")[0].partition("[")[2]
                assert ours.header.unit_in_comment(keyword) == (unit or None)
            for column in theirs.columns:
                name, cells = column.name.upper(), theirs.data[column.name]
                flat = np.concatenate([np.ravel(cell) for cell in cells])
                if flat.dtype.kind == "U":
                    assert ours.texts(name) == [each.strip() for each in flat]
                else:
                    expected = np.where(flat == column.null, np.nan, flat.astype(float))
                    np.testing.assert_array_equal(ours.column(name), expected)


@pytest.mark.parametrize("read", [read_tables, read_extensions])
@pytest.mark.parametrize(
    ("card", "value"),
    [
        (b"livetime= 12.5", 12.5),
        (b"LIVETIME= 1.25d1", 12.5),
        (b"LIVETIME= 1.25D1 / \xb5s", 12.5),
        (b"LIVETIME= unknown", "unknown"),
        (b"HIERARCH LIVETIME = 12.5", 12.5),
    ],
)
def test_a_card_outside_the_standard_is_read_too(tmp_path, read, card, value):
    path = write(tmp_path / "a.fits", table("T", {"X": ([1], None)}, LIVETIME=1))
    content = path.read_bytes()
    at = content.index(b"LIVETIME")
    path.write_bytes(content[:at] + card.ljust(80) + content[at + 80 :])
    assert read(path)[0].header.values["LIVETIME"] == value


def test_a_column_that_stands_twice_is_refused(tmp_path):
    path = write(tmp_path / "a.fits", table("T", {name: ([1], None) for name in ("x", "X", "Y")}))
    (found,) = read_tables(path)
    assert found.column("Y") == [1]
    with pytest.raises(UnfoldError, match="two columns X"):
        found.column("X")
