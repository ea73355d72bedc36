"""Maximising a likelihood by Fisher scoring: Newton steps with the expected curvature.

A search is a generator. It yields the values at which it wants the likelihood, and is sent what
was found there. Each search is thus written as if it were alone, while many can share every
evaluation of the likelihood.
"""

from collections.abc import Callable, Generator, Sequence
from functools import cache
from itertools import islice
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.likelihood.likelihood import Likelihood, Point

T = TypeVar("T")

_RIDGE = 1e-9  # keeps the information invertible in directions that nothing constrains
LARGEST_STEP = 3.0  # of a coefficient, which is a logarithm of flux
_MOST_STEPS = 100
_MOST_SHORTENINGS = 20
_LEAST_GAIN = 0.2  # of the fall of −2 ln L that a step promises
_NEARLY_THERE = 0.1  # of −2 ln L; a search that stalls this close counts as converged


class Local(NamedTuple):
    """The likelihood around some values, as a parabola. One parameter may be held."""

    values: Array
    value: float  # −2 ln L
    step: Array  # to the parabola's best point
    promised: float  # the fall of `value` there
    # Of the held parameter, with the others at their best:
    slope: float = 0.0  # the derivative of ln L
    error: float = 0.0
    valley: Array | float = 0.0  # how the others move with it


Search: TypeAlias = Generator[Array, Local, T]


def climb(
    values: Array, tolerance: Callable[[Local], float], largest_step: float = LARGEST_STEP
) -> Search[tuple[Local, bool]]:
    """Step until −2 ln L can fall by less than the `tolerance` at that place.

    Also tell whether that was reached.
    """
    here = yield values
    for _ in range(_MOST_STEPS):
        if here.promised < tolerance(here):
            return here, True
        length = min(1, largest_step / max(map(abs, here.step.tolist())))
        for _ in range(_MOST_SHORTENINGS):
            trial = yield here.values + length * here.step
            if trial.value < here.value - _LEAST_GAIN * length * here.promised:
                break
            length *= 0.4
        else:
            return here, here.promised < _NEARLY_THERE
        here = trial
    return here, False


def together(
    searches: Sequence[Search[T]],
    evaluate: Callable[[list[int], Array], Sequence[Local]],
    likelihoods: Sequence[int],
    most: int,
) -> list[T]:
    """Run searches side by side, each on the one of some `likelihoods` that has its number.

    `evaluate` gets at `most` so many of these numbers, with the values that are wanted of them.
    """
    results: dict[int, T] = {}
    waiting: dict[tuple[int, bytes], tuple[Array, list[int]]] = {}  # the values, and who wants them

    def advance(number: int, found: Local | None) -> None:
        try:
            search = searches[number]
            values = next(search) if found is None else search.send(found)
        except StopIteration as end:
            results[number] = end.value
        else:
            key = likelihoods[number], values.tobytes()
            waiting.setdefault(key, (values, []))[1].append(number)

    for number in range(len(searches)):
        advance(number, None)
    while keys := list(islice(waiting, most)):
        values, askers = zip(*map(waiting.pop, keys), strict=True)
        answers = evaluate([each for each, _ in keys], np.array(values))
        for numbers, found in zip(askers, answers, strict=True):
            for number in numbers:
                advance(number, found)
    return [results[number] for number in range(len(searches))]


@cache
def _ridge(size: int) -> Array:
    return _RIDGE * np.eye(size)


def held_parabolas(point: Point, held: int) -> list[Local]:
    """Describe the likelihood around each row of a point's values, with one parameter held."""
    score, information = point.score, point.information
    stiffness, sides = information + _ridge(score.shape[1]), np.empty((*score.shape, 2))
    alone = information[:, held, held]
    sides[..., 0], sides[..., 1] = score, stiffness[:, held]
    sides[:, held] = stiffness[:, held] = stiffness[:, :, held] = 0
    stiffness[:, held, held] = 1
    solved = np.linalg.solve(stiffness, sides)
    products = solved.swapaxes(1, 2) @ sides
    precision = np.maximum(alone - products[:, 1, 1], 1e-6 * alone + 1e-300)
    valley = -solved[..., 1]
    columns = (point.value, products[:, 0, 0], score[:, held] - products[:, 0, 1], precision**-0.5)
    value, promised, slope, error = (each.tolist() for each in columns)
    return list(map(Local, point.values, value, solved[..., 0], promised, slope, error, valley))


def maximise(likelihood: Likelihood, values: Array, tolerance: float) -> tuple[Point, bool]:
    """Climb from `values` with all parameters free. Also tell whether the search converged."""
    search = climb(values, lambda _: tolerance)
    point = likelihood.at(next(search))
    while True:
        step = np.linalg.solve(point.information + _ridge(len(values)), point.score)
        try:
            values = search.send(Local(point.values, point.value, step, step.dot(point.score)))
        except StopIteration as stop:
            end, converged = stop.value
            return point if point.values is end.values else likelihood.at(end.values), converged
        point = likelihood.at(values)
