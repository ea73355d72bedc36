"""Working a formula out for many events at once, and noting where it was undefined."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import UnfoldError
from magic_unfold.readers.formulas.loops import (
    Columns,
    Lists,
    Loop,
    first_places,
    has_computed_index,
    indices,
    looped_names,
)
from magic_unfold.readers.formulas.operations import NOT_FINITE, OPERATORS, Operation, function
from magic_unfold.readers.formulas.syntax import Node

# For each cause, a mask of the instances or of the events that it touched. Mostly empty.
Undefined = dict[str, Any]
HOLDS_NAN = "a branch holds NaN, which fails every comparison but !="
UNEQUAL = "lists differ in length, and are read only as far as the shortest goes"
NO_SUCH_ELEMENT = "a computed index lies outside its list, and that element was left out"


@dataclass(frozen=True)
class Evaluation:
    """Evaluates nodes in double precision, for each instance of a loop.

    With `notes_nan`, as for a cut, a NaN in a branch is reported as undefined too.
    """

    loop: Loop
    columns: Columns
    notes_nan: bool = False

    def of(self, node: Node) -> tuple[Any, Undefined]:
        """Return the values, or one for all instances, and the instances where it was undefined."""
        if node.kind == "number":
            return np.float64(node.value), {}
        if node.kind == "name":
            return self._name(node)
        if node.kind == "list function":
            return self._alternative(node) if node.name == "Alt$" else self._reduction(node)
        values, found = [], []
        for each in node.operands:
            value, undefined = self.of(each)
            values.append(value)
            found.append(undefined)
        if node.name in ("&&", "||", "?:"):
            return _conditional(node.name, values, found)
        count = len(values)
        operation = (
            function(node.name, count) if node.kind == "call" else OPERATORS[node.name, count]
        )
        assert isinstance(operation, Operation)
        if operation.function in (np.isnan, np.isfinite):  # these are how one deals with NaN
            found = [{k: v for k, v in found[0].items() if k not in (HOLDS_NAN, NOT_FINITE)}]
        value, undefined = _apply(operation, values)
        return value, merged(undefined, *found)

    def by_event(self, undefined: Undefined) -> Undefined:
        """Turn masks of instances into masks of events, and add the loop's own."""
        found = {cause: self.loop.any(marked) for cause, marked in undefined.items()}
        if len(self.loop.unequal) == 0:
            return found
        is_unequal = np.bincount(self.loop.unequal, minlength=self.loop.size) > 0
        return merged(found, {UNEQUAL: is_unequal})

    def one_each(self, node: Node) -> tuple[Array, Undefined]:
        """Return one value for each event: NaN for an event that has no instance."""
        if self.loop.over_lists:
            raise UnfoldError(
                "there are several values in an event. Pick one, as in 'x[0]', or reduce them "
                "with Sum$, Min$ or Max$."
            )
        value, undefined = self.of(node)
        if NO_SUCH_ELEMENT in undefined:
            value = np.where(undefined[NO_SUCH_ELEMENT], np.nan, value)
        if self.loop.event is None:
            return self.loop.filled(np.asarray(value, float)), self.by_event(undefined)
        values = np.full(self.loop.size, np.nan)
        values[self.loop.event] = value
        return values, self.by_event(undefined)

    def _inner(self, *nodes: Node) -> "Evaluation":
        """Return the evaluation of some nodes in a loop of their own, over the same events."""
        return Evaluation(Loop(nodes, self.columns, self.loop.size), self.columns, self.notes_nan)

    def _per_instance(self, values: Array, undefined: Undefined) -> tuple[Any, Undefined]:
        """Repeat each event's value and masks for its instances."""
        repeat = self.loop.per_instance
        return repeat(values), {cause: repeat(marked) for cause, marked in undefined.items()}

    def _name(self, node: Node) -> tuple[Any, Undefined]:
        """Return the values of a branch, or of one of the loop's own numbers."""
        if node.name == "Iteration$":
            return self.loop.iteration.astype(float), {}
        if node.name == "Length$":
            return self.loop.per_instance(self.loop.counts.astype(float)), {}
        if has_computed_index(node):
            return self._per_instance(*self._element(node))
        column = self.columns(node.name)
        is_list = isinstance(column, Lists)
        values = self.loop.elements(node) if is_list else self.loop.per_instance(column)
        return values, _marked(HOLDS_NAN, np.isnan(values)) if self.notes_nan else {}

    def _element(self, node: Node) -> tuple[Array, Undefined]:
        """Return each event's element for indices that are formulas."""
        column, size = self.columns(node.name), self.loop.size
        event = np.arange(size)  # those whose indices have so far been inside their lists
        place = np.arange(size)  # where each of them stands in the next dimension
        found = []
        for dimension, index in enumerate(indices(node, column)):
            assert index is not None
            number, undefined = self._inner(index).one_each(index)
            starts, lengths = column.at(dimension, place)
            inside = (number[event] > -1) & (number[event] < lengths)  # -0.5 is cut to 0
            event = event[inside]
            place = starts[inside] + number[event].astype(int)
            found.append(undefined)
        values, outside = np.full(size, np.nan), np.ones(size, bool)
        values[event], outside[event] = column.content[place], False
        nan = _marked(HOLDS_NAN, np.isnan(values) & ~outside) if self.notes_nan else {}
        return values, merged(_marked(NO_SUCH_ELEMENT, outside), nan, *found)

    def _reduction(self, node: Node) -> tuple[Any, Undefined]:
        """Apply Sum$, Length$, Min$, Max$, MinIf$ or MaxIf$. All are 0 for an empty list."""
        inner, size = self._inner(*node.operands), self.loop.size
        if node.name == "Length$":
            return self._per_instance(inner.loop.counts.astype(float), inner.by_event({}))
        value, undefined = inner.of(node.operands[0])
        values, events = inner.loop.filled(np.asarray(value, float)), inner.loop.events
        if len(node.operands) == 2:
            condition, in_condition = inner.of(node.operands[1])
            chosen = inner.loop.filled(truth(condition))
            undefined = merged(_where(undefined, chosen), in_condition)
            values, events = values[chosen], events[chosen]
        if node.name == "Sum$":
            reduced = np.bincount(events, weights=values, minlength=size).astype(float)
        else:
            extreme = np.fmin if node.name.startswith("Min") else np.fmax
            reduced = _extremes(extreme, values, events, size)
        return self._per_instance(reduced, inner.by_event(undefined))

    def _alternative(self, node: Node) -> tuple[Any, Undefined]:
        """Apply Alt$: instance k takes the first argument's k-th value, or else the second."""
        primary, alternative = node.operands
        for name in looped_names(alternative):
            column = self.columns(name.name) if not name.name.endswith("$") else None
            if isinstance(column, Lists) and None in (*column.sizes, *indices(name, column)):
                raise UnfoldError(
                    f"the second argument of Alt$ must always have one value, and {name.name} "
                    "need not. Put it in an Alt$ of its own."
                )
        inner = self._inner(primary)
        value, undefined = inner.of(primary)
        counts, events, iteration = inner.loop.counts, self.loop.events, self.loop.iteration
        exists = iteration < counts[events]
        # Each instance's place among the inner ones. Those without one point just past the end.
        place = np.where(exists, first_places(counts)[events] + iteration, counts.sum())

        def taken(values: Any) -> Array:
            return np.append(inner.loop.filled(values), False)[place]

        found = {cause: taken(marked) for cause, marked in undefined.items()}
        _, unequal = self._per_instance(counts, inner.by_event({}))
        other, in_other = self.of(alternative)
        chosen = np.where(exists, taken(value), other)
        return chosen, merged(found, unequal, _where(in_other, ~exists))


def truth(value: Any) -> Any:
    """Return where a value counts as true: everywhere but at 0, so also at NaN."""
    return value if value.dtype == bool else value != 0


def merged(*many: Undefined) -> Undefined:
    """Return the union of some masks, cause by cause."""
    total: Undefined = {}
    for undefined in many:
        for cause, marked in undefined.items():
            total[cause] = total[cause] | marked if cause in total else marked
    return total


def _extremes(extreme: np.ufunc, values: Array, events: Array, size: int) -> Array:
    """Return the least or greatest of each event's values, and 0 for an event that has none."""
    firsts = np.flatnonzero(np.diff(events, prepend=-1))  # each event's first instance
    found = extreme.reduceat(values, firsts)
    reduced = np.zeros(size)
    # ROOT starts from the first element, and no comparison replaces a NaN.
    reduced[events[firsts]] = np.where(np.isnan(values[firsts]), np.nan, found)
    return reduced


def _marked(cause: str, marked: Any) -> Undefined:
    """Return a cause with its mask, or nothing if the mask is empty."""
    return {cause: marked} if marked.any() else {}


def _where(undefined: Undefined, is_reached: Any) -> Undefined:
    """Keep the marks only where that part of the formula decides the value."""
    return {cause: marked & is_reached for cause, marked in undefined.items()}


def _conditional(sign: str, values: list[Any], found: list[Undefined]) -> tuple[Any, Undefined]:
    """Apply &&, || or ?:. What the first operand rules out is not undefined, as in z && x/z."""
    first = truth(values[0])
    if sign == "?:":
        undefined = merged(found[0], _where(found[1], first), _where(found[2], ~first))
        return np.where(first, values[1], values[2]), undefined
    if sign == "&&":
        return first & truth(values[1]), merged(found[0], _where(found[1], first))
    return first | truth(values[1]), merged(found[0], _where(found[1], ~first))


def _apply(operation: Operation, values: list[Any]) -> tuple[Any, Undefined]:
    """Return an operation's result, and where it is undefined.

    One with a cause but no rule for that is undefined where finite arguments give no finite result.
    """
    values = [each.astype(float) if each.dtype == bool else each for each in values]
    result = operation.function(*values)
    if operation.undefined is not None:
        marked = operation.undefined(*values)
    elif operation.cause and not np.isfinite(result).all():
        marked = ~np.isfinite(result)
        for each in values:
            marked = marked & np.isfinite(each)
    else:
        return result, {}
    undefined = _marked(operation.cause, marked)
    if undefined and operation.instead is not None:
        result = np.where(marked, operation.instead(*values), result)
    return result, undefined
