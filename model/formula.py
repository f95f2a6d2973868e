"""Parse the text of a formula. It is data: nothing in it is ever run."""

import ast
import math
import re
from collections.abc import Callable, Mapping
from functools import reduce

from .errors import InputError, suggest
from .graph import Node, apply, constant, select, truth

MAX_LENGTH = 100_000
MAX_NESTING = 200

# The least and the most arguments of each function.
FUNCTIONS = dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "once"), (1, 1)) | {
    "min": (2, 1000),
    "max": (2, 1000),
    "mod": (2, 2),
}
KEYWORDS = ("and", "or", "not", "if", "else")
NAME = r"[^\W\d]\w*"

_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME}(?:\.{NAME})*)|(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),])|(?P<space>\s+)|(?P<other>.)"
)
_HINTS = {
    "%": "Write mod(a, b).",
    "=": "Write == to compare.",
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "!": "Write 'not'.",
    "−": "Write the minus sign as '-'.",
    "×": "Write '*'.",
}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_COMPARISONS: dict[type, Callable[[Node, Node], Node]] = {
    ast.GtE: lambda a, b: apply("ge", a, b),
    ast.Gt: lambda a, b: apply("gt", a, b),
    # Written as negations, `x < c` and `x >= c` are one threshold.
    ast.Lt: lambda a, b: ~apply("ge", a, b),
    ast.LtE: lambda a, b: ~apply("gt", a, b),
    ast.Eq: lambda a, b: apply("eq", a, b),
    ast.NotEq: lambda a, b: ~apply("eq", a, b),
}


class Formula:
    """A parsed formula whose names are not yet bound. `where` starts each of its messages."""

    def __init__(self, text: str, where: str) -> None:
        self.where = where
        if len(text) > MAX_LENGTH:
            raise self._error(
                f"the formula is longer than {MAX_LENGTH:,} characters. Split it with [define]."
            )
        self._words: list[str] = []
        # Python's parser sees only operators and numbered placeholders, so any word can be a user's name.
        source = " ".join(self._disguise(token) for token in _TOKEN.finditer(text)).strip()
        try:
            self._tree = ast.parse(source, mode="eval").body
        except SyntaxError as error:
            if "nested" in error.msg:
                raise self._too_deep() from None
            raise self._error(
                f"cannot read {text[:80]!r} as a formula. Check its brackets, write * in every product, "
                "and give every 'if' an 'else'."
            ) from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        called = {call.func for call in ast.walk(self._tree) if isinstance(call, ast.Call)}
        used = (self._word(n) for n in ast.walk(self._tree) if isinstance(n, ast.Name) and n not in called)
        self.names = tuple(dict.fromkeys(word for word in used if not word[0].isdigit() and word[0] != "."))

    def bind(self, names: Mapping[str, Node], tables: Mapping[str, Callable[[Node], Node]]) -> Node:
        """The formula as a graph. `names` must hold all of `self.names`."""

        def build(tree: ast.expr, depth: int) -> Node:
            if depth > MAX_NESTING:
                raise self._too_deep()

            def part(child: ast.expr) -> Node:
                return build(child, depth + 1)

            match tree:
                case ast.Name():
                    return self._leaf(self._word(tree), names)
                case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                    return apply(_ARITHMETIC[type(op)], part(left), part(right))
                case ast.UnaryOp(op, operand):
                    inner = part(operand)
                    return (
                        ~inner if isinstance(op, ast.Not) else -inner if isinstance(op, ast.USub) else inner
                    )
                case ast.BoolOp(op, values):
                    return reduce(Node.__and__ if isinstance(op, ast.And) else Node.__or__, map(part, values))
                case ast.Compare(left, ops, comparators):
                    sides = [part(side) for side in (left, *comparators)]
                    links = (_COMPARISONS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops))
                    return reduce(Node.__and__, links)
                case ast.IfExp(test, body, orelse):
                    return select(part(test), part(body), part(orelse))
                case ast.Call(ast.Name() as function, args, []):
                    return self._call(self._word(function), [part(arg) for arg in args], tables)
            raise self._error(
                "a formula may hold only arithmetic, comparisons, conditions and the built-in functions. "
                "Write * in every product and a point in decimals."
            )

        return build(self._tree, 0)

    def _disguise(self, token: re.Match[str]) -> str:
        word = token.group()
        if token.lastgroup == "other":
            hint = _HINTS.get(word, "A formula holds only arithmetic, conditions and the built-in functions.")
            raise self._error(f"the character {word!r} is not allowed. {hint}")
        if token.lastgroup == "space":
            return ""
        if token.lastgroup == "sign" or word in KEYWORDS:
            return "**" if word == "^" else word
        self._words.append(word)
        return f"w{len(self._words) - 1}"

    def _word(self, name: ast.Name) -> str:
        return self._words[int(name.id[1:])]

    def _leaf(self, word: str, names: Mapping[str, Node]) -> Node:
        if word in self.names:
            return names[word]
        if not math.isfinite(number := float(word)):
            raise self._error(f"the number {word[:30]} is too large. Rescale the model.")
        return constant(number)

    def _call(self, name: str, args: list[Node], tables: Mapping[str, Callable[[Node], Node]]) -> Node:
        if name not in FUNCTIONS and name not in tables:
            remedy = suggest(name.rpartition(".")[2], [*FUNCTIONS, *tables])
            raise self._error(f"{name!r} is not a function that a formula may call. {remedy}")
        least, most = FUNCTIONS.get(name, (1, 1))
        if not least <= len(args) <= most:
            count = "one argument" if most == 1 else "two arguments" + " or more" * (most > 2)
            raise self._error(f"{name} is given {len(args)} arguments. Give it {count}.")
        if name in tables:
            return tables[name](args[0])
        if name == "once":
            return apply(name, truth(args[0]))
        return apply(name, *args) if most == 1 else reduce(lambda a, b: apply(name, a, b), args)

    def _too_deep(self) -> InputError:
        return self._error(f"the formula nests more than {MAX_NESTING} operations. Split it with [define].")

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")
