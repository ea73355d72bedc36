"""Flux points from a table, such as those that another instrument has published."""

from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np

from magic_unfold.core.arrays import RANGE_TOLERANCE, Array
from magic_unfold.core.results.ownership import Owner
from magic_unfold.models.smearing import Smearing

UNNAMED_TABLE = "the table of flux points"  # in messages, for one that came from no file
NOT_NEEDED, NOT_READ = (
    "not needed",
    "not read",
)  # a column that is harmless, and one that is unknown
USUAL_CONFIDENCE = 0.95
# Gammapy states a limit at n sigma by the two-sided confidence, and leaves no other mark in its
# tables. No one-sided confidence that is in use comes this close to a whole number of sigma, or is
# in all its seven decimals that of an n such as 1.96 or 1.645.
_WHOLE_SIGMA, _DECIMALS_OF_SIGMA = 0.01, 3


def gammapy_confidence(sigmas: float) -> float:
    """Return 2 Φ(n) − 1 to seven decimals: the UL_CONF that Gammapy writes for ``n_sigma_ul``."""
    return round(2 * NormalDist().cdf(sigmas) - 1, 7)


@dataclass(frozen=True, eq=False)
class FluxPoints(Owner):
    """Measurements and upper limits of one quantity, in the order of their table.

    Attributes
    ----------
    quantity : {"dnde", "flux", "eflux"}
        dN/dE at `energy` in TeV⁻¹ cm⁻² s⁻¹; its integral over the bin in cm⁻² s⁻¹; or that of
        E dN/dE in TeV cm⁻² s⁻¹. The values, errors and limits are in that unit.
    energy, e_min, e_max : ndarray
        GeV. For a point without a bin all three are equal.
    value, error_low, error_high : ndarray
        The errors are one sigma and positive. NaN where the table has none.
    upper_limit : ndarray
        Infinite where the table has none.
    is_limit : ndarray of bool
        The rows of which `upper_limit` is to be used, and not `value`.
    to_dnde : ndarray
        The factor from `quantity` to dN/dE at `energy`. For the integrals it rests on a spectrum
        inside the bin: the table's reference model if it has one, or else E⁻². It serves to draw
        the points. A fit should integrate its own model.
    covariance : ndarray or None
        Of `value`.
    confidence : float or None
        That of the limits, if the table states it.
    name : str
    files : tuple of str
        Those that were read.
    is_intrinsic : bool
        Whether the points are corrected for absorption already.
    is_unfolded : bool
        Whether this package made them. They are then correlated, and their limits two-sided.
    smearing : Smearing or None
        Where it is known, `value` is the mean dN/dE in each bin, and is compared with a model
        through it. Every row with noise then counts as a measurement, also a limit's.
    columns : dict of str
        For each heading of the table, what its column was read as, such as ``dnde_err [%]``; or
        else "not needed" if the points do not depend on it, or "not read" if it is not known.
    """

    quantity: str
    energy: Array
    e_min: Array
    e_max: Array
    value: Array
    error_low: Array
    error_high: Array
    upper_limit: Array
    is_limit: Array
    to_dnde: Array
    covariance: Array | None = None
    confidence: float | None = None
    name: str = ""
    files: tuple[str, ...] = ()
    is_intrinsic: bool = False
    is_unfolded: bool = False
    smearing: Smearing | None = None
    columns: dict[str, str] = field(default_factory=dict)
    _doubts: tuple[str, ...] = ()  # the reader's warnings

    _UNLISTED = ("smearing",)

    @property
    def usable(self) -> Array:
        """The rows that have a measurement or a finite limit."""
        if self.smearing:
            return np.asarray(self.smearing.noise.diagonal() > 0)
        return ~self.is_limit | np.isfinite(self.upper_limit)

    @property
    def energy_range(self) -> tuple[float, float]:
        """Of the usable rows, GeV."""
        return float(self.e_min[self.usable].min()), float(self.e_max[self.usable].max())

    @property
    def limit_sigmas(self) -> float:
        """The root of the rise of −2 ln L at a limit: at 95%, 1.64 if one-sided and else 1.96."""
        confidence = self.confidence or USUAL_CONFIDENCE
        two_sided = NormalDist().inv_cdf((1 + confidence) / 2)
        is_gammapys = gammapy_confidence(round(two_sided, _DECIMALS_OF_SIGMA)) == confidence
        if self.is_unfolded or is_gammapys or abs(two_sided - round(two_sided)) < _WHOLE_SIGMA:
            return two_sided
        return NormalDist().inv_cdf(confidence)


def inside(points: FluxPoints, low: float, high: float) -> FluxPoints:
    """Return the points with only those rows usable that lie wholly between two energies in GeV."""
    used = points.e_min >= low * (1 - RANGE_TOLERANCE)
    used &= points.e_max <= high * (1 + RANGE_TOLERANCE)
    return replace(
        points,
        is_limit=points.is_limit | ~used,
        upper_limit=np.where(used, points.upper_limit, np.inf),
        smearing=points.smearing and points.smearing.only(used),
    )
