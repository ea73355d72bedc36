"""The manual's conversion of our parameters to Gammapy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from magic_unfold.models.built_in import BuiltIn

E0, F0, A, B, A2, EBREAK, BETA, ECUT, GAMMA = 300, 2e-10, -2.2, -0.3, -3.1, 800, 2.5, 4000, 1.7
VALUES = {"f0": F0, "a": A, "b": B, "a2": A2, "ebreak": EBREAK, "beta": BETA, "ecut": ECUT}
CUT = {"index": -A, "lambda_": f"{1 / ECUT} GeV-1"}
THEIRS = {
    "power-law": ("PowerLaw", {"index": -A}),
    "log-parabola": ("LogParabola", {"alpha": -A, "beta": -B / np.log(10)}),
    "power-law-cutoff": ("ExpCutoffPowerLaw", CUT),
    "super-exponential-cutoff": ("ExpCutoffPowerLaw", CUT | {"alpha": GAMMA}),
    "broken-power-law": (
        "SmoothBrokenPowerLaw",
        {"index1": -A, "index2": -A2, "ebreak": f"{EBREAK} GeV", "beta": abs(A - A2) / BETA},
    ),
}


@pytest.mark.parametrize("name", THEIRS)
def test_the_converted_model_is_the_same_curve(gammapy, name):
    from astropy import units as u
    from gammapy.modeling import models

    kind, parameters = THEIRS[name]
    theirs = getattr(models, f"{kind}SpectralModel")(
        amplitude=f"{F0} TeV-1 cm-2 s-1", reference=f"{E0} GeV", **parameters
    )
    ours, energy = BuiltIn(name, E0), np.geomspace(30, 3e4, 20)
    values = np.array([(VALUES | {"gamma": GAMMA})[each] for each in ours.parameters])
    assert_allclose(theirs(energy * u.GeV).to_value("TeV-1 cm-2 s-1"), ours(energy, values), 1e-9)
