"""Cuts and formulas as the readers use them: parsed once, then bound to each tree's names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.caps import MAX_EXPRESSION_LENGTH, require_at_most
from magic_unfold.core.errors import UnfoldError, blame, unknown
from magic_unfold.readers.formulas.evaluation import NO_SUCH_ELEMENT, Evaluation, Undefined, truth
from magic_unfold.readers.formulas.loops import ELEMENT_NUMBERS, Columns, Loop
from magic_unfold.readers.formulas.operations import CONSTANTS, function
from magic_unfold.readers.formulas.syntax import Node, parse

# The reader gives these as if they were branches. The local ones count within a file, and the
# others through all the files of a list, as in a TChain.
ENTRY_NUMBERS = ("Entry$", "Entries$", "LocalEntry$", "LocalEntries$")
_SHOWN = 80  # characters of a formula in a message
_MOST_NESTED_ALIASES = 20


@dataclass(frozen=True, eq=False)
class Expression:
    """A formula over branches, evaluated in double precision as ROOT does."""

    text: str
    node: Node

    @classmethod
    def branch(cls, name: str) -> "Expression":
        """Return the expression that is one branch."""
        return cls(name, Node("name", name))

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Parse a formula."""
        with blame(f"in {text[:_SHOWN]!r}"):
            return cls(text, _checked(parse(text)))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every name in it that a tree may define, as a branch or as an alias."""
        found = (each.name for each in self.node.walk() if each.kind == "name")
        return tuple(name for name in dict.fromkeys(found) if name not in ELEMENT_NUMBERS)

    @property
    def branches(self) -> tuple[str, ...]:
        """The names that a tree must define."""
        return tuple(name for name in self.names if name not in CONSTANTS)

    @property
    def is_branch(self) -> bool:
        """Whether it is a name and nothing else."""
        return self.node.kind == "name" and not self.node.operands

    def bound(self, is_branch: Callable[[str], bool], aliases: Mapping[str, str]) -> "Expression":
        """Return it with aliases and constants filled in. A branch wins over both, as in ROOT."""
        if all(is_branch(name) for name in self.names):
            return self
        with blame(f"in {self.text[:_SHOWN]!r}"):
            return Expression(self.text, _Binder(is_branch, aliases).bind(self.node))

    def evaluate(self, columns: Columns, size: int) -> tuple[Array, Undefined]:
        """Return a bound formula's number for each event, and the events where it is undefined."""
        if self.is_branch and self.names:  # Iteration$ and Length$ are not among the names
            column = columns(self.node.name)
            if isinstance(column, np.ndarray):
                return column, {}
        with np.errstate(all="ignore"), blame(f"in {self.text[:_SHOWN]!r}"):
            return Evaluation(Loop([self.node], columns, size), columns).one_each(self.node)

    def _with_constants(self) -> "Expression":
        """Return it with pi and the like filled in, and every other name taken for a branch."""
        return self.bound(lambda name: name not in CONSTANTS, {})

    def values(self, columns: Columns, size: int) -> Array:
        """Return one number for each event, where there is no tree to bind it to."""
        return self._with_constants().evaluate(columns, size)[0]

    def passes(self, columns: Columns, size: int) -> Array:
        """Mark the events that pass, where there is no tree to bind it to."""
        return next(apply_cuts([self._with_constants()], columns, size))[0]


def parse_cuts(text: str) -> tuple[Expression, ...]:
    """Parse a cut into the terms that ``&&`` joins, also inside brackets.

    Each can then be counted, and one on the zenith angle or the clock can take its time with it.
    """
    if not text.strip():
        return ()
    terms = _terms(Expression.parse(text).node)
    return tuple(Expression(text[slice(*each.span)], each) for each in terms)


def _terms(node: Node) -> list[Node]:
    """Return a, b and c for a && b && c, however that is bracketed."""
    if node.name != "&&":
        return [node]
    left, right = node.operands
    return _terms(left) + _terms(right)


def apply_cuts(
    cuts: Sequence[Expression], columns: Columns, size: int
) -> Iterator[tuple[Array, Undefined]]:
    """Yield for each bound term the events that pass, and those where it is undefined.

    The terms are one cut, joined by ``&&``. An event passes if one instance passes them all, so
    ``v > 0 && v < 1`` needs one element of v that does both.
    """
    loops = []
    for cut in cuts:
        with blame(f"in {cut.text[:_SHOWN]!r}"):
            loops.append(Loop([cut.node], columns, size))
    # The terms that depend on the instance share one loop. The others have one value an event.
    in_step = [
        index
        for index, (cut, loop) in enumerate(zip(cuts, loops, strict=True))
        if loop.over_lists
        or any(each.name in (*ELEMENT_NUMBERS, "Alt$") for each in cut.node.walk())
    ]
    if len(in_step) > 1:
        common = Loop([cuts[index].node for index in in_step], columns, size)
        loops = [common if index in in_step else loop for index, loop in enumerate(loops)]
    left: dict[Loop, Array] = {}  # the instances that have passed so far
    for cut, loop in zip(cuts, loops, strict=True):
        evaluation = Evaluation(loop, columns, notes_nan=True)
        with np.errstate(all="ignore"), blame(f"in {cut.text[:_SHOWN]!r}"):
            value, undefined = evaluation.of(cut.node)
        passes = truth(value)
        if NO_SUCH_ELEMENT in undefined:
            passes = passes & ~undefined[NO_SUCH_ELEMENT]
        if loop in left:
            passes = passes & left[loop]
            undefined = {cause: marked & left[loop] for cause, marked in undefined.items()}
        left[loop] = passes
        yield loop.any(passes), evaluation.by_event(undefined)


def _checked(node: Node) -> Node:
    """Refuse unknown functions, and mark the calls that are constants or list functions."""
    if node.kind == "name" and node.name.endswith("$"):
        if node.name not in (*ENTRY_NUMBERS, *ELEMENT_NUMBERS):
            raise unknown("variable", node.name, (*ENTRY_NUMBERS, *ELEMENT_NUMBERS))
        if node.operands:
            raise UnfoldError(f"{node.name} is one number. Remove its index.")
    node = replace(node, operands=tuple([_checked(each) for each in node.operands]))
    meaning = function(node.name, len(node.operands)) if node.kind == "call" else None
    if isinstance(meaning, str):
        return replace(node, kind="list function", name=meaning)
    return replace(node, kind="number", value=meaning) if isinstance(meaning, float) else node


class _Binder:
    """Replaces the names that are not branches."""

    def __init__(self, is_branch: Callable[[str], bool], aliases: Mapping[str, str]) -> None:
        self._is_branch, self._aliases, self._length = is_branch, aliases, 0

    def bind(self, node: Node, inside: tuple[str, ...] = ()) -> Node:
        """Return a node with its names replaced. `inside` are the aliases that led to it."""
        node = replace(node, operands=tuple([self.bind(each, inside) for each in node.operands]))
        if node.kind != "name" or node.name.endswith("$") or self._is_branch(node.name):
            return node
        alias = node.name if node.name in self._aliases else node.name.partition(".")[0]
        if alias not in self._aliases:
            is_constant = node.name in CONSTANTS and not node.operands
            return Node("number", value=CONSTANTS[node.name]) if is_constant else node
        if alias in inside or len(inside) == _MOST_NESTED_ALIASES:
            raise UnfoldError(f"the tree's alias {alias} never ends. Write the formula out.")
        self._length += len(self._aliases[alias])
        require_at_most(self._length, MAX_EXPRESSION_LENGTH, "characters of aliases", "Use fewer.")
        with blame(f"the alias {alias}"):
            meaning = Expression.parse(self._aliases[alias]).node
        if node.operands or alias != node.name:  # alias[0] or alias.member
            if meaning.kind != "name":
                raise UnfoldError(
                    f"the alias {alias} is a formula, so it has no elements or members. Write the "
                    "formula out."
                )
            name = meaning.name + node.name.removeprefix(alias)
            meaning = Node("name", name, meaning.operands + node.operands)
        return self.bind(meaning, (*inside, alias))
