"""Choosing the regularisation strength.

The paper's criterion is Trace(T) = Trace(K), which `by_noise_ratio` solves. By default `weakened`
then goes on if that regularises too much. `CRITERIA` holds the other criteria.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.statistics import chi2_probability, correlation
from magic_unfold.solvers.brent import root_between
from magic_unfold.solvers.path import Path
from magic_unfold.solvers.solution import (
    CHI2,
    JUDGED_CHI2,
    LARGEST_NOISE_RATIO,
    LEAST_PROBABILITY,
    LEAST_SHARE_OF_RANK,
    NOISE_RATIO,
    TRACE_R,
)

_RATIO_TOLERANCE = 0.01  # a crossing that misses by more is a jump between two minima
_FALL_BACK_SHARE = 0.9  # of the rise in noise, where the wanted ratio is out of reach
_CLOSE_ENOUGH = 1e-4  # relative; Newton's minima give the ratio little better
_TINY = 1e-300  # stands in for zero under a logarithm or a division
_MARGIN = 1.01  # keeps a result that is just acceptable so, after rounding and Minuit's last step
# Where a weakened strength stops. On the coverage benchmark, stops from a probability of 10% to
# 50% scored within 1% of each other, and for Tikhonov better than one at 1%.
_SHARE_OF_BEST_PROBABILITY = 0.5
_LEAST_MOVE = 1e-3  # on the L-curve; between closer points its curvature is rounding noise
NEAR_LEAST_CHI2 = 2.0  # times the least chi0² of a scan: MARS's demand where nothing fits


@dataclass(frozen=True)
class Choice:
    """A strength, and a warning if it is not what the criterion asks for."""

    strength: float
    warnings: tuple[str, ...] = ()


def _ndf(path: Path, quantities: Array) -> float:
    """Return the degrees of freedom: the measured bins less Trace(R), and at least one."""
    return float(max(len(path.problem.measured) - quantities[TRACE_R], 1))


def _misfit(path: Path, quantities: Array, probability: float = LEAST_PROBABILITY) -> float:
    """Return chi0² over the chi² that has a probability, 1%. Up to 1, the counts are fitted.

    Any errors of M are allowed for, so that no strength is weakened to follow the MC's noise.
    """
    from scipy.special import chdtri

    return float(quantities[JUDGED_CHI2] / chdtri(_ndf(path, quantities), probability))


def _fits(path: Path, index: int) -> bool:
    """Tell whether the estimate at a solved scan point fits the counts."""
    return _misfit(path, path.quantities[:, index]) <= 1


def first_fitting_crossing(path: Path, wanted: float) -> float | None:
    """Return the first strength at which Trace(T) = wanted · Trace(K) and the counts are fitted.

    If there is one, `by_noise_ratio` takes it too. This short cut scans no further than to it.
    """
    if path.stepped:
        return None
    for index in range(len(path.strengths) - 1):
        path.solve_first(index + 2)
        before, after = path.quantities[NOISE_RATIO, index : index + 2].tolist()
        if (before >= wanted) != (after >= wanted) and _fits(path, index + 1):
            return _crossing(path, index, wanted)[0]
    return None


def by_noise_ratio(path: Path, wanted: float) -> Choice:
    """Solve Trace(T) = wanted · Trace(K).

    Of several crossings, take the strongest that fits the counts. If the ratio stays below, take
    the strength at which it has made most of its rise; if above, the least noise that fits.
    """
    ratios = path.all_quantities()[NOISE_RATIO]
    warnings = []
    if len(ratios) == 1:
        return Choice(path.strengths[0])
    fits = np.array([_fits(path, index) for index in range(len(ratios))])
    if ratios.min() >= wanted:
        candidates = np.where(fits, ratios, np.inf) if fits.any() else ratios
        index = int(candidates.argmin())
        warning = (
            f"Trace(T)/Trace(K) never falls to {wanted:g}. Fell back to {ratios[index]:.3g}, the "
            "least noise that fits the counts."
        )
        return Choice(path.strengths[index], (warning,))
    if ratios.max() < wanted:
        reachable = ratios.min() + _FALL_BACK_SHARE * np.ptp(ratios)
        warnings.append(
            f"Trace(T)/Trace(K) never reaches {wanted:g}, as happens when the problem is well "
            f"constrained. Fell back to {reachable:.3g}, near its largest value."
        )
        wanted = reachable
    crossings = np.flatnonzero(np.diff(ratios >= wanted))
    if len(crossings) == 0:  # the ratio does not depend on the strength
        return Choice(path.strengths[-1], tuple(warnings))
    fitting = crossings[fits[crossings + 1]]
    index = int(fitting[0] if len(fitting) else crossings[-1])
    if len(crossings) > 1:
        which = "strongest that fits the counts" if len(fitting) else "weakest"
        warnings.append(
            f"Trace(T)/Trace(K) passes {wanted:.3g} {len(crossings)} times. Took the {which}."
        )
    if path.stepped:
        miss_before, miss_after = np.abs(np.log(ratios[index : index + 2] / wanted))
        nearer = index + 1 if miss_after < miss_before else index
        return Choice(path.strengths[nearer], tuple(warnings))
    strength, ratio = _crossing(path, index, wanted)
    if abs(ratio / wanted - 1) > _RATIO_TOLERANCE:
        warnings.append(f"Trace(T)/Trace(K) jumps past {wanted:.3g}. Fell back to {ratio:.3g}.")
    return Choice(strength, tuple(warnings))


def weakened(path: Path, strength: float) -> Choice:
    """Go on from a strength that regularises too much, to one that does not.

    First go until the counts are fitted and enough of Trace(R) is kept, whatever the noise: noise
    shows in the errors, and bias does not. That result is only just acceptable, with all the bias
    that the test allows, so `_well_inside` takes it further.

    A method that `stays_if_too_noisy` does not go on if the first step makes it unacceptable.
    """
    weaker, aim = _first_to_fit(path, strength)
    if weaker == strength:
        return Choice(strength)
    chi2, ratio = path.at(strength)[1][[CHI2, NOISE_RATIO]]
    needed_ratio = path.at(weaker)[1][NOISE_RATIO]
    if path.method.stays_if_too_noisy and needed_ratio > LARGEST_NOISE_RATIO:
        warning = (
            f"At Trace(T)/Trace(K) = {ratio:.3g} the chi2 is {chi2:.1f}, but a strength that {aim} "
            f"has a ratio of {needed_ratio:.3g}, so it was not taken. Try a weighted method."
        )
        return Choice(strength, (warning,))
    weaker = _well_inside(path, weaker)
    new_chi2, new_ratio = path.at(weaker)[1][[CHI2, NOISE_RATIO]]
    warning = (
        f"At Trace(T)/Trace(K) = {ratio:.3g} the regularisation is too strong, with a chi2 of "
        f"{chi2:.1f}. Went on to a weaker one that {aim}, with a ratio of {new_ratio:.3g} and "
        f"a chi2 of {new_chi2:.1f}. The strength 'trace' does not go on."
    )
    return Choice(weaker, (warning,))


def _first_to_fit(path: Path, strength: float) -> tuple[float, str]:
    """Return the first strength from this one on that is not too strong, and what it achieves.

    If none fits the counts, it is the first that comes near the least chi0².
    """

    def too_strong(quantities: Array) -> float:
        """Return a ratio that is above 1 while either condition fails."""
        smoothing = LEAST_SHARE_OF_RANK * path.problem.rank / max(quantities[TRACE_R], _TINY)
        return _MARGIN * max(_misfit(path, quantities), smoothing)

    if (weaker := _first_below(path, strength, too_strong)) is not None:
        return weaker, "describes the counts"
    if _misfit(path, path.at(strength)[1]) > 1:
        largest_chi2 = max(NEAR_LEAST_CHI2 * path.all_quantities()[CHI2].min(), _TINY)
        weaker = _first_below(path, strength, lambda each: each[CHI2] / largest_chi2)
    return weaker or strength, f"has at most {NEAR_LEAST_CHI2:g} times the least chi2"


def _well_inside(path: Path, strength: float) -> float:
    """Go on until the probability is half the best of the scan, or the noise as large as allowed.

    Where the weakest strength fits exactly, that is the chi² of median probability, as the
    discrepancy principle asks. Half of the best can be reached however the counts fluctuated.
    """
    scan = path.all_quantities().T
    best = max(chi2_probability(each[JUDGED_CHI2], _ndf(path, each)) for each in scan)
    wanted = _SHARE_OF_BEST_PROBABILITY * best
    if wanted <= LEAST_PROBABILITY:
        return strength

    def has_room(quantities: Array) -> float:
        """Return a ratio that is above 1 until either end is reached."""
        for_noise = LARGEST_NOISE_RATIO / (_MARGIN * max(quantities[NOISE_RATIO], _TINY))
        return min(_misfit(path, quantities, wanted), for_noise)

    weaker = _first_below(path, strength, has_room) or strength
    is_too_noisy = path.at(weaker)[1][NOISE_RATIO] > LARGEST_NOISE_RATIO  # after a whole step
    return strength if is_too_noisy else weaker


def _first_below(path: Path, strength: float, ratio: Callable[[Array], float]) -> float | None:
    """Return the first strength from this one on at which a ratio is at most 1, if there is one."""
    last = {strength: path.at(strength)[1]}
    if ratio(last[strength]) <= 1:
        return strength
    for index in range(path.strengths.searchsorted(strength, "right"), len(path.strengths)):
        path.solve_first(index + 1)
        here = {path.strengths[index]: path.quantities[:, index]}
        if ratio(path.quantities[:, index]) <= 1:
            return path.strengths[index] if path.stepped else _root(path, last | here, ratio)
        last = here
    return None


def _crossing(path: Path, index: int, wanted: float) -> tuple[float, float]:
    """Return the strength between two scan points with the wanted ratio, and the ratio there."""
    ends = {path.strengths[each]: path.quantities[:, each] for each in (index, index + 1)}
    strength = _root(path, ends, lambda quantities: quantities[NOISE_RATIO] / wanted)
    _, at_root = path.at(strength)
    return strength, at_root[NOISE_RATIO]


def _root(path: Path, ends: dict[float, Array], ratio: Callable[[Array], float]) -> float:
    """Return the strength at which a ratio, made of a path's quantities, passes 1.

    `ends` holds the quantities at a strength on either side. If the ratio jumps past 1, as between
    two minima, the answer is on the side where it is lower.
    """
    # In logarithms the curve is nearly straight, and three steps are usual.
    misses = {math.log(each): _log(ratio(quantities)) for each, quantities in ends.items()}

    def miss(x: float) -> float:
        if x not in misses:
            misses[x] = _log(ratio(path.at(math.exp(x))[1]))
        return misses[x] if abs(misses[x]) > _CLOSE_ENOUGH else 0.0

    first, second = misses
    root = root_between(miss, first, second, tolerance=1e-6)
    if miss(root) > 0:
        root = min((x for x in misses if misses[x] < 0), key=lambda x: abs(x - root))
    return math.exp(root)


def _log(ratio: float) -> float:
    return math.log(max(ratio, _TINY))


def _best(path: Path, merit: Callable[[Path], Array], failure: str) -> Choice:
    """Maximise a merit on the scan, then on a finer one around the best point."""
    merits = np.where(path.converged(), merit(path), -np.inf)
    index = int(merits.argmax())
    if index in (0, len(merits) - 1) or not np.isfinite(merits[index]):
        fall_back = by_noise_ratio(path, 1.0)
        warning = f"{failure} Fell back to Trace(T) = Trace(K)."
        return Choice(fall_back.strength, (warning, *fall_back.warnings))
    finer = path.refined(index)
    merits = np.where(finer.converged(), merit(finer), -np.inf)
    if not np.isfinite(merits.max()):
        return Choice(path.strengths[index])
    return Choice(finer.strengths[merits.argmax()])


def _corner(path: Path) -> Array:
    """Return the curvature of the L-curve, which is ln of the method's `size` against ln chi0².

    It is that of the circle through three points in a row: 2 |a × b| / (|a| |b| |a + b|), for the
    steps a and b between them. It is −∞ at the ends, and where the curve bends away from an L.
    """
    sizes = path.method.size(path.problem, path.unfolded())
    chi2 = path.all_quantities()[CHI2]
    points = np.log(np.maximum(chi2, 1e-12)) + 1j * np.log(np.maximum(sizes, _TINY))  # x + iy
    steps = np.diff(points)
    before, after = steps[:-1], steps[1:]
    clockwise = -(before.conj() * after).imag  # −a × b; an L runs to the left, and then up
    with np.errstate(divide="ignore", invalid="ignore"):
        curvature = 2 * clockwise / abs(before * after * (before + after))
    is_moving = np.minimum(abs(before), abs(after)) > _LEAST_MOVE
    corners = np.where(is_moving & (curvature > 0), curvature, -np.inf)
    return np.pad(corners, 1, constant_values=-np.inf)


def _independence(path: Path) -> Array:
    """Return minus the mean of the global correlation coefficients, at each strength.

    That of bin j is ρ_j = √(1 − 1 / (C⁻¹)_jj), for the correlation matrix C of S.
    """
    merits = []
    for index in range(len(path.strengths)):
        values, vectors = np.linalg.eigh(correlation(path.estimate(index).covariance))
        inverse_diagonal = vectors**2 @ (1 / np.maximum(values, 1e-14))
        coefficients = np.sqrt(np.maximum(1 - 1 / inverse_diagonal, 0))
        merits.append(-coefficients.mean())
    return np.array(merits)


CRITERIA: dict[str, Callable[[Path], Choice]] = {
    "l-curve": lambda path: _best(path, _corner, "The L-curve has no corner."),
    "correlation": lambda path: _best(
        path, _independence, "The global correlation has no minimum inside the scan."
    ),
}
