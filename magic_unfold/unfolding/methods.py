"""The table of methods. Each of the paper's solvers is a method too, without another line."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from magic_unfold.core.arrays import Array
from magic_unfold.settings.analysis import Settings
from magic_unfold.solvers.table import SOLVERS, Solver
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.bins import Bins, paper_bins, paper_edges, spline_edges
from magic_unfold.unfolding.paper import points_by_solver, unfold_by_solver
from magic_unfold.unfolding.spectrum import Spectrum
from magic_unfold.unfolding.spline import methods as spline

Unfold = Callable[[SplineAnalysis, Bins, Settings], Spectrum]
Points = Callable[[SplineAnalysis, Bins, Settings, Array], tuple[Array, Array, Array, Array]]


@dataclass(frozen=True)
class Method:
    """How a method chooses its bins, and how it unfolds in them."""

    unfold: Unfold  # takes its strength and options from the settings
    true_edges: Callable[[SplineAnalysis], Array]
    bins: Callable[[SplineAnalysis], Bins]
    is_likelihood: bool  # else it works on the paper's chi², and takes the solvers' options
    is_regularised: bool
    is_on_request: bool = False  # left out of a comparison unless the user names it
    # A short cut for toys: only the flux, the ends of its interval, and `determined`. It is
    # told the true flux in each bin, and may leave out an end that faces away from that.
    points: Points | None = None


def _likelihood(name: str, prior: spline.Prior) -> Method:
    return Method(
        partial(spline.unfold_by_spline, name, prior),
        spline_edges,
        lambda analysis: Bins(spline_edges(analysis)),
        is_likelihood=True,
        is_regularised=True,
        points=partial(spline.points_by_spline, prior),
    )


def _paper(name: str, solver: Solver) -> Method:
    return Method(
        partial(unfold_by_solver, name),
        paper_edges,
        paper_bins,
        is_likelihood=False,
        is_regularised=solver.strengths is not None,
        is_on_request=solver.is_on_request,
        points=partial(points_by_solver, name),
    )


METHODS = {
    "likelihood": _likelihood("likelihood", spline.fixed_prior),
    "likelihood-smooth": _likelihood("likelihood-smooth", spline.adaptive_prior),
    **{name: _paper(name, solver) for name, solver in SOLVERS.items()},
}
