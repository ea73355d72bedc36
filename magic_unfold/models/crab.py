"""The Crab Nebula's published spectrum: the reference in plots, and the unit "Crab"."""

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.models.built_in import BuiltIn

# The log-parabola that MAGIC fitted: Aleksić et al. 2015, JHEAp 5, 30.
CRAB_LABEL = "Crab Nebula (Aleksić et al. 2015)"
CRAB_RANGE = (50.0, 30_000.0)  # GeV, of the data behind it
_MODEL = BuiltIn("log-parabola", e0=1000.0)
_F0, _A, _B = 3.23e-11, -2.47, -0.24


def crab_dnde(energy: Array) -> Array:
    """Return dN/dE in TeV⁻¹ cm⁻² s⁻¹ at energies in GeV. Beyond `CRAB_RANGE` it is extrapolated."""
    return _MODEL(energy, np.array([_F0, _A, _B]))
