"""R's expression syntax as a tree.

Python's parser cannot stand in: it reads ^ as XOR, gives it another precedence, and takes the dot
in `time.1` for attribute access. A tree is only ever walked, so no formula can run code.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxnmix.data.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH
from jaxnmix.errors import InputError

_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
    |(?P<name>{_NAME})|`(?P<quoted>[^`]+)`|(?P<string>"[^"]*"|'[^']*')
    |(?P<symbol>\*\*|[<>=!]=|%%|%/%|%in%|\|\||\S))""",
    re.VERBOSE,
)
_PRECEDENCE = {
    **dict.fromkeys(("|", "||"), 1),
    "&": 2,
    **dict.fromkeys(("==", "!=", "<", "<=", ">", ">="), 4),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/"), 6),
    **dict.fromkeys(("%%", "%/%", "%in%"), 7),
    ":": 8,
    "^": 10,
}
_PREFIX = {"!": 3, "-": 9, "+": 9}
_TRUTH = {"TRUE": "TRUE", "True": "TRUE", "FALSE": "FALSE", "False": "FALSE"}


class Node(NamedTuple):
    """One of: number, string, truth, name, call, keyword, operator, or group for parentheses."""

    kind: str
    value: str
    args: tuple["Node", ...] = ()

    def __str__(self) -> str:
        """The expression, spaced as R prints it."""
        args = [str(arg) for arg in self.args]
        if self.kind in ("call", "group"):
            return f"{self.value}({', '.join(args)})"
        if self.kind == "keyword":
            return f"{self.value} = {args[0]}"
        if self.kind == "operator":
            tight = self.value in ("^", "/", ":", "%%", "%/%")
            joint = self.value if tight else f" {self.value} "
            return joint.join(args) if len(args) == 2 else self.value + args[0]
        if self.kind == "name" and not re.fullmatch(_NAME, self.value):
            return f"`{self.value}`"
        return f'"{self.value}"' if self.kind == "string" else self.value

    def walk(self) -> Iterator["Node"]:
        """This node and all below it, in the order written."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    def variables(self) -> tuple[str, ...]:
        """The covariates that the expression names."""
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))


def parse(formula: str) -> Node:
    """The tree of a one-sided formula, whose ~ may be left out."""
    if len(formula) > MAX_FORMULA_LENGTH:
        raise InputError(f"it is longer than the limit of {MAX_FORMULA_LENGTH:,} characters.")
    parser = _FormulaParser(formula.strip())
    parser.accept("~")
    if ("symbol", "~") in parser.tokens:
        raise InputError('it must have one ~, with nothing to its left, as in "~ elev".')
    if len(parser.tokens) == 1:
        raise InputError('it is empty. Write "~ 1" for a constant.')
    tree = parser.expression(0, 0)
    if parser.tokens[-1][0] != "end":
        raise parser.unexpected()
    return tree


def _with_infinity(node: Node) -> Node:
    """Inf is a number in a list of breaks. Elsewhere it may be a covariate's name."""
    if node == Node("name", "Inf"):
        return Node("number", "Inf")
    return node._replace(args=tuple(map(_with_infinity, node.args)))


class _FormulaParser:
    """Precedence climbing over a stack of tokens, the next one last."""

    def __init__(self, text: str) -> None:
        found = [(str(m.lastgroup), m[str(m.lastgroup)]) for m in _TOKEN.finditer(text)]
        spelt = [("symbol", "^") if token == ("symbol", "**") else token for token in found]
        self.tokens = [("end", ""), *reversed(spelt)]

    def accept(self, symbol: str) -> bool:
        found = self.tokens[-1] == ("symbol", symbol)
        if found:
            self.tokens.pop()
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected()

    def unexpected(self) -> InputError:
        kind, text = self.tokens[-1]
        if kind == "end":
            return InputError("it ends too soon. Look for a missing term or closing parenthesis.")
        return InputError(
            f"{text!r} is out of place. Join terms with +, and put `backticks` round a name that "
            "has spaces or signs in it."
        )

    def expression(self, floor: int, depth: int) -> Node:
        left = self.operand(depth)
        while self.tokens[-1][0] == "symbol" and _PRECEDENCE.get(self.tokens[-1][1], 0) > floor:
            symbol = self.tokens.pop()[1]
            depth += 1
            # Only ^ groups from the right.
            right = self.expression(_PRECEDENCE[symbol] - (symbol == "^"), depth)
            left = Node("operator", symbol, (left, right))
        return left

    def operand(self, depth: int) -> Node:
        if depth > MAX_FORMULA_DEPTH:
            raise InputError(f"it chains or nests more than {MAX_FORMULA_DEPTH} operations.")
        for symbol, precedence in _PREFIX.items():
            if self.accept(symbol):
                return Node("operator", symbol, (self.expression(precedence, depth + 1),))
        if self.accept("("):
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return Node("group", "", (inner,))
        if self.tokens[-1][0] in ("symbol", "end"):
            raise self.unexpected()
        kind, text = self.tokens.pop()
        if kind == "name" and self.accept("("):
            call = Node("call", text, self.arguments(depth + 1))
            return _with_infinity(call) if text == "c" else call
        if kind == "name" and text in _TRUTH:
            return Node("truth", _TRUTH[text])
        if kind == "string":
            return Node(kind, text[1:-1])
        return Node("name" if kind == "quoted" else kind, text)

    def arguments(self, depth: int) -> tuple[Node, ...]:
        args: list[Node] = []
        while not self.accept(")"):
            if args:
                self.expect(",")
            arg = self.expression(0, depth)
            if arg.kind == "name" and self.accept("="):
                value = self.expression(0, depth)
                if value.kind == "name" and value.value in ("T", "F"):
                    value = Node("truth", "TRUE" if value.value == "T" else "FALSE")
                arg = Node("keyword", arg.value, (value,))
            args.append(arg)
        return tuple(args)
