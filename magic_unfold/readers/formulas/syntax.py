"""From the text of a formula to a tree of nodes. The text is never run as code.

Operators group as in TTreeFormula, which is not quite as in C: ``u % 3 * 2`` is ``u % (3 * 2)``,
``1 << u + 1`` is ``(1 << u) + 1``, and ``a ^ b ^ c`` is ``(a ^ b) ^ c``.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from magic_unfold.core.caps import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH, require_at_most
from magic_unfold.core.errors import UnfoldError

_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
# From the loosest to the tightest.
_PRECEDENCE = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    _COMPARISONS,
    ("+",),
    ("-",),
    ("%",),
    (">>",),
    ("<<",),
    ("*",),
    ("/",),
    ("^",),
)
_RANK = {sign: rank for rank, signs in enumerate(_PRECEDENCE) for sign in signs}
_FROM_THE_RIGHT = ("%", ">>", "<<", "*")  # a % b % c is a % (b % c)
# A number is as 0x1F, 2, .5 or 1.5e3f. A name is as x, MHillas_1.fSize, TMath::Pi or Sum$. Any
# other character becomes a token too, so that the error can name it.
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?f?)
      | (?P<name>[^\W\d]\w*(?:(?:\.|::)\w+)*\$?)
      | (?P<sign>&&|\|\||<<|>>|<=|>=|==|!=|\*\*|[-+*/%^&|<>!?:,()\[\]])
      | (?P<other>\S)
    )""",
    re.VERBOSE,
)
_REMEDIES = {
    "=": "Compare with ==, <= or >=.",
    "@": "For the length of a list write Length$(v).",
    '"': "Text cannot be compared. Cut on a branch that holds numbers.",
    "~": "For 'not' write !.",
}
_USUAL_REMEDY = "Join cuts with && and ||, compare with ==, and close every bracket."


@dataclass(frozen=True, eq=False)
class Node:
    """A number, a name with its indices, a call or an operator with its operands."""

    # "number", "name", "call", "operator", or "all" for the empty index of v[]. A call of Sum$ or
    # the like later becomes a "list function".
    kind: str
    name: str = ""
    operands: tuple["Node", ...] = ()
    value: float = 0.0
    span: tuple[int, int] = (0, 0)  # its place in the text
    in_brackets: bool = False
    depth: int = field(init=False)

    def __post_init__(self) -> None:
        depth = 1 + max((each.depth for each in self.operands), default=0)
        require_at_most(depth, MAX_EXPRESSION_DEPTH, "nested operations", "Use fewer.")
        object.__setattr__(self, "depth", depth)

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, from left to right."""
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending += reversed(node.operands)

    def is_bare(self, *signs: str) -> bool:
        """Tell whether it is one of some operators, with no brackets around it."""
        return self.kind == "operator" and self.name in signs and not self.in_brackets


def parse(text: str) -> Node:
    """Return the tree of a formula."""
    require_at_most(len(text), MAX_EXPRESSION_LENGTH, "characters", "Shorten the expression.")
    parser = _Parser(text)
    try:
        node = parser.choice()
    except RecursionError:
        raise UnfoldError("the expression is nested too deeply. Simplify it.") from None
    parser.expect("")
    return node


class _Token(NamedTuple):
    """A piece of a formula, and its place in the text."""

    kind: str  # a group of `_TOKEN`, or "end"
    text: str
    start: int
    stop: int


def _tokens(text: str) -> list[_Token]:
    """Cut a formula into tokens, with an empty one at the end. ``**`` is another way to write ^."""
    tokens = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = str(match.lastgroup)
        tokens.append(_Token(kind, match[kind].replace("**", "^"), *match.span(kind)))
    return [*tokens, _Token("end", "", len(text), len(text))]


class _Parser:
    """Reads tokens from left to right. The empty token ends the text."""

    def __init__(self, text: str) -> None:
        self._tokens = _tokens(text)
        self._place = 0

    @property
    def _next(self) -> str:
        return self._tokens[self._place].text

    def _take(self, token: str) -> bool:
        """Step over a token if it comes next, and tell whether it did."""
        if self._next != token:
            return False
        self._place += 1
        return True

    def _unexpected(self) -> UnfoldError:
        _, token, start, _ = self._tokens[self._place]
        cause = (
            f"{token[:40]!r} at character {start + 1} is not expected"
            if token
            else "the expression ends too early"
        )
        return UnfoldError(f"{cause}. {_REMEDIES.get(token, _USUAL_REMEDY)}")

    def expect(self, token: str) -> None:
        """Step over a token that must come next."""
        if not self._take(token):
            raise self._unexpected()

    def _span(self, first: int) -> tuple[int, int]:
        """Return the place in the text of all that was read from the token `first` on."""
        return self._tokens[first].start, self._tokens[self._place - 1].stop

    def choice(self) -> Node:
        """Read a whole formula, which may be ``a ? b : c``."""
        first, condition = self._place, self._binary(0)
        if not self._take("?"):
            return condition
        then = self.choice()
        self.expect(":")
        return Node("operator", "?:", (condition, then, self.choice()), span=self._span(first))

    def _binary(self, loosest: int) -> Node:
        """Read operands that are joined by operators of rank `loosest` or tighter."""
        first, left = self._place, self._unary(loosest)
        while _RANK.get(self._next, -1) >= loosest:
            sign = self._next
            self._place += 1
            # The right operand takes in further operators of this rank only if they group that way.
            right = self._binary(_RANK[sign] if sign in _FROM_THE_RIGHT else _RANK[sign] + 1)
            if sign in _COMPARISONS:
                _refuse_misread(left, sign, right)
            left = Node("operator", sign, (left, right), span=self._span(first))
        return left

    def _unary(self, loosest: int) -> Node:
        """Read an operand with any sign before it: ``-a^2`` is ``-(a^2)``, but ! binds first."""
        first, sign = self._place, self._next
        if sign not in ("-", "+", "!"):
            return self._operand()
        self._place += 1
        rank = len(_PRECEDENCE) if sign == "!" else max(loosest, _RANK["-"] + 1)
        operand = self._binary(rank)
        return Node("operator", sign, (operand,), span=self._span(first))

    def _operand(self) -> Node:
        """Read a formula in brackets, a number, a call, or a name with its indices."""
        first = self._place
        kind, token, _, _ = self._tokens[first]
        if self._take("("):
            inner = self.choice()
            self.expect(")")
            return replace(inner, span=self._span(first), in_brackets=True)
        if kind not in ("number", "name"):
            raise self._unexpected()
        self._place += 1
        if kind == "number":
            return Node(kind, token, value=_number(token), span=self._span(first))
        operands: list[Node] = []
        if self._take("("):
            while not self._take(")"):
                if operands:
                    self.expect(",")
                operands.append(self.choice())
            return Node("call", token, tuple(operands), span=self._span(first))
        while True:
            if self._take("["):
                operands.append(Node("all") if self._next == "]" else self._index())
                self.expect("]")
            elif operands and self._take("."):  # the member of an element, as in hits[0].charge
                if self._tokens[self._place].kind != "name":
                    raise self._unexpected()
                token = f"{token}.{self._next}"
                self._place += 1
            else:
                return Node("name", token, tuple(operands), span=self._span(first))

    def _index(self) -> Node:
        first, index = self._place, self.choice()
        kind, token, _, _ = self._tokens[first]
        # ROOT reads the digits at the start of an index, and ignores what follows them.
        if token in ("-", "+") or (kind == "number" and not (token.isdigit() and index.depth == 1)):
            raise UnfoldError(
                "an index must be a whole number from 0, or a formula that starts with a name, "
                "as in v[n - 1]."
            )
        return index


def _number(token: str) -> float:
    try:
        value = float(int(token, 16) if token[:2].lower() == "0x" else token.removesuffix("f"))
    except OverflowError:
        value = math.inf
    if math.isinf(value):
        raise UnfoldError("a number is too large. Check its digits.")
    return value


def _refuse_misread(left: Node, sign: str, right: Node) -> None:
    """Refuse the comparisons that ROOT accepts, but reads as nobody means them."""
    if left.is_bare(*_COMPARISONS):
        raise UnfoldError(
            f"'a {left.name} x {sign} b' would compare the truth of one comparison with a number. "
            f"Write 'a {left.name} x && x {sign} b', or add brackets."
        )
    is_after_shift = sign in ("<", ">") and _has_bare(left, 2 * sign)  # a << b < c, a >> b > c
    is_before_shift = sign == "<" and _has_bare(right, ">>")  # a < b >> c
    if is_after_shift or is_before_shift:
        raise UnfoldError(
            f"ROOT misreads a shift beside {sign}. Put the shift in brackets, as in (u >> 2) > 1."
        )


def _has_bare(node: Node, sign: str) -> bool:
    """Tell whether an operator stands anywhere in a node outside all brackets."""
    if node.kind != "operator" or node.in_brackets:
        return False
    return node.name == sign or any(_has_bare(each, sign) for each in node.operands)
