"""Both ways of reading FITS tables give the same, against astropy's writing."""

import numpy as np
import pytest
from astropy.io import fits

from magic_unfold.core import units
from magic_unfold.core.io.fits_files import read_extensions
from magic_unfold.readers.dl3.tables import read_tables
from tests.readers.dl3.files import write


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
