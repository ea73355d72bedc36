"""A method's estimates along a scan of strengths, solved as far as they are needed."""

import math
from dataclasses import replace

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.solvers.problem import Inversion, Problem
from magic_unfold.solvers.solution import Scan, fit_quantities, regularisations
from magic_unfold.solvers.table import Solver


class Path:
    """The estimates from strong regularisation to weak, each continuing the one before.

    `like` is the path of nearly the same problem, with the same active columns, to start from.
    """

    def __init__(
        self, problem: Problem, method: Solver, strengths: Array, like: "Path | None" = None
    ) -> None:
        self.problem, self.method, self.strengths = problem, method, strengths
        self.stepped = method.is_stepped(problem)
        start = like._stack if like else None
        self._stack: Inversion | None = (
            method.together(problem, strengths, start) if problem.is_small else None
        )
        self._singles: dict[int, Inversion] = {}
        self._between: dict[float, tuple[Inversion, Array]] = {}  # what `at` has given
        # The rows are the `fit_quantities`, at the strengths solved so far.
        self.quantities = np.zeros((4, 0))
        if self._stack is not None:
            self.quantities = np.array(fit_quantities(problem, self._stack))

    @property
    def solved(self) -> int:
        """How many of the strengths are solved."""
        return self.quantities.shape[1]

    def solve_first(self, count: int) -> None:
        """Go on until so many strengths are solved, or all."""
        for index in range(self.solved, min(count, len(self.strengths))):
            last = self.estimate(index - 1) if index else None
            new = self.method.estimate(self.problem, self.strengths[index], last)
            self._singles[index] = new
            self.quantities = np.column_stack([self.quantities, fit_quantities(self.problem, new)])

    def all_quantities(self) -> Array:
        """Return `quantities` at all strengths."""
        self.solve_first(len(self.strengths))
        return self.quantities

    def estimate(self, index: int) -> Inversion:
        """Return the estimate at one scan point."""
        self.solve_first(index + 1)
        if index in self._singles or self._stack is None:
            return self._singles[index]
        return self._stack.row(index)

    def unfolded(self) -> Array:
        """Return S at all strengths, one a row."""
        return np.array([self.estimate(i).unfolded for i in range(len(self.strengths))])

    def converged(self) -> Array:
        """Mark the strengths at which the method converged."""
        return np.array([self.estimate(i).converged for i in range(len(self.strengths))])

    def scan(self) -> Scan:
        """Tabulate the paper's five quantities."""
        penalties = regularisations(self.problem, self.unfolded())
        chi2, noise_ratio, trace_r, _ = self.all_quantities()
        return Scan(self.strengths, chi2, noise_ratio, trace_r, *penalties)

    def at(self, strength: float) -> tuple[Inversion, Array]:
        """Solve at any strength. Return the estimate, and its column of `quantities`."""
        if strength not in self._between:
            estimate = self.method.estimate(self.problem, strength, self._start(strength))
            self._between[strength] = estimate, np.array(fit_quantities(self.problem, estimate))
        return self._between[strength]

    def _start(self, strength: float) -> Inversion:
        """Return the estimate from which to start at a strength between the scan points.

        That is the next stronger point's. If the method descends, and the stack holds minima on
        both sides, S is interpolated between them.
        """
        index = max(int(self.strengths.searchsorted(strength, "right")) - 1, 0)
        start, stack = self.estimate(index), self._stack
        if stack is None or not self.method.descends:
            return start
        stacked = self.strengths[: len(stack.gain)]
        if not stacked[0] < strength < stacked[-1]:
            return start
        # Interpolate ln S linearly in ln w, between the nearest minima on either side.
        known = dict(zip(self.strengths[index : index + 2], stack.unfolded[index:], strict=False))
        known |= {each: found.unfolded for each, (found, _) in self._between.items()}
        low = max(each for each in known if each <= strength)
        high = min(each for each in known if each > strength)
        share = math.log(strength / low) / math.log(high / low)
        return replace(start, unfolded=known[low] * (known[high] / known[low]) ** share)

    def refined(self, index: int) -> "Path":
        """Return a path of 25 strengths, from two scan points below this one to two above."""
        if self.stepped:
            return self
        ends = self.strengths[[max(index - 2, 0), min(index + 2, len(self.strengths) - 1)]]
        return Path(self.problem, self.method, np.geomspace(ends[0], ends[1], 25))
