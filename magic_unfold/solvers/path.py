"""A method's estimates along a scan of strengths, solved as far as they are needed."""

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.solvers.problem import Inversion, Problem
from magic_unfold.solvers.solution import Scan, fit_quantities, regularisations
from magic_unfold.solvers.table import Solver


class Path:
    """The estimates from strong regularisation to weak, each continuing the one before."""

    def __init__(
        self, problem: Problem, method: Solver, strengths: Array, like: "Path | None" = None
    ) -> None:
        self.problem, self.method, self.strengths = problem, method, strengths
        self.stepped = method.is_stepped(problem)
        is_alike = like is not None and np.array_equal(like.problem.active, problem.active)
        start = like._stack if like and is_alike else None
        self._stack: Inversion | None = (
            method.together(problem, strengths, start) if problem.is_small else None
        )
        self._singles: dict[int, Inversion] = {}
        self._last_at: dict[float, Inversion] = {}  # what `at` gave last, by strength
        self.crossings: dict[tuple[int, float], tuple[float, float]] = {}  # those found so far
        # The rows are chi0², Trace(T)/Trace(K) and Trace(R), at the strengths solved so far.
        self.quantities = np.zeros((3, 0))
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
            self._singles[index] = new = self.method.estimate(
                self.problem, self.strengths[index], last
            )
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

    def scan(self) -> Scan:
        """Tabulate the paper's five quantities."""
        penalties = regularisations(self.problem, self.unfolded())
        chi2, noise_ratio, trace_r = self.all_quantities()
        return Scan(self.strengths, chi2, noise_ratio, trace_r, *penalties)

    def at(self, strength: float, start: Inversion | None = None) -> Inversion:
        """Solve at any strength, from `start` or else from the next stronger scan point."""
        if strength not in self._last_at:
            if start is None:
                start = self.estimate(
                    max(int(self.strengths.searchsorted(strength, "right")) - 1, 0)
                )
            self._last_at = {strength: self.method.estimate(self.problem, strength, start)}
        return self._last_at[strength]

    def minima(self, near: slice) -> dict[float, Array]:
        """Return ln S by ln strength at some scan points, if those are minima in one valley."""
        if not self.method.descends or self._stack is None or near.stop > len(self._stack.gain):
            return {}
        logs = np.log(self._stack.unfolded[near])
        return dict(zip(np.log(self.strengths[near]).tolist(), logs, strict=True))

    def refined(self, index: int) -> "Path":
        """Return a finer path around one scan point."""
        if self.stepped:
            return self
        ends = self.strengths[[max(index - 2, 0), min(index + 2, len(self.strengths) - 1)]]
        return Path(self.problem, self.method, np.geomspace(ends[0], ends[1], 25))
