import numpy as np
from numpy.testing import assert_allclose

from magic_unfold.models.built_in import CRAB_RANGE, crab_dnde


def test_the_crab_is_the_one_that_gammapy_quotes_from_magic(gammapy):
    from astropy import units
    from gammapy.modeling.models import create_crab_spectral_model

    energy = np.geomspace(*CRAB_RANGE, 7)
    theirs = create_crab_spectral_model("magic_lp")(energy * units.GeV)
    assert_allclose(crab_dnde(energy), theirs.to_value("TeV-1 cm-2 s-1"), rtol=1e-9)
