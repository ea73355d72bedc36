"""From the text of a formula to a tree of nodes. The text is never run as code.

Operators group as in TTreeFormula, which is not quite as in C: ``u % 3 * 2`` is ``u % (3 * 2)``,
``1 << u + 1`` is ``(1 << u) + 1``, and ``a ^ b ^ c`` is ``(a ^ b) ^ c``.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from magic_unfold.core.caps import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH, require_at_most
from magic_unfold.core.errors import UnfoldError

_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
# From the loosest to the tightest.
_LEVELS = (
    *(("||",), ("&&",), ("|",), ("&",), _COMPARISONS, ("+",), ("-",)),
    *(("%",), (">>",), ("<<",), ("*",), ("/",), ("^",)),
)
_RANK = {sign: rank for rank, signs in enumerate(_LEVELS) for sign in signs}
_FROM_THE_RIGHT = ("%", ">>", "<<", "*")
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

    kind: str  # "number", "name", "call", "operator", or "all" for the empty index of v[]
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


class _Parser:
    """Reads tokens from left to right. The empty token ends the text."""

    def __init__(self, text: str) -> None:
        self._tokens = [
            (
                str(m.lastgroup),
                m[0].strip().replace("**", "^"),
                m.end() - len(m[0].strip()),
                m.end(),
            )
            for m in _TOKEN.finditer(text.rstrip())
        ]
        self._tokens.append(("end", "", len(text), len(text)))
        self._place = 0

    @property
    def _next(self) -> str:
        return self._tokens[self._place][1]

    def _take(self, token: str) -> bool:
        found = self._next == token
        self._place += found
        return found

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
        return self._tokens[first][2], self._tokens[self._place - 1][3]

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
        while (rank := _RANK.get(sign := self._next, -1)) >= loosest:
            self._place += 1
            right = self._binary(rank + (sign not in _FROM_THE_RIGHT))
            if sign in _COMPARISONS:
                _refuse_misread(left, sign, right)
            left = Node("operator", sign, (left, right), span=self._span(first))
        return left

    def _unary(self, loosest: int) -> Node:
        first, sign = self._place, self._next
        if sign not in ("-", "+", "!"):
            return self._operand()
        self._place += 1
        operand = self._binary(len(_LEVELS) if sign == "!" else max(loosest, _RANK["-"] + 1))
        return Node("operator", sign, (operand,), span=self._span(first))

    def _operand(self) -> Node:
        first, (kind, token, _, _) = self._place, self._tokens[self._place]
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
                if self._tokens[self._place][0] != "name":
                    raise self._unexpected()
                token, self._place = f"{token}.{self._next}", self._place + 1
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
    if (sign in ("<", ">") and _has_bare(left, 2 * sign)) or (
        sign == "<" and _has_bare(right, ">>")
    ):
        raise UnfoldError(
            f"ROOT misreads a shift beside {sign}. Put the shift in brackets, as in (u >> 2) > 1."
        )


def _has_bare(node: Node, sign: str) -> bool:
    if node.kind != "operator" or node.in_brackets:
        return False
    return node.name == sign or any(_has_bare(each, sign) for each in node.operands)
