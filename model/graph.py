"""Formulas as a graph in which equal subformulas are one node.

Work on a formula is linear in the number of its distinct parts, however often a `define` is reused, and
nothing is rearranged: a formula is evaluated as it was written.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np


class Node:
    """One operation on other nodes. Build nodes with the functions below; equal ones are identical."""

    __slots__ = ("__weakref__", "args", "index", "kinds", "op", "value")
    op: str  # for a symbol, its kind
    args: tuple[Node, ...]
    value: float  # of a constant
    index: int  # of a symbol
    kinds: frozenset[str]  # the kinds of symbol that it depends on

    def __add__(self, other: Operand) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Node:
        return apply("pow", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __abs__(self) -> Node:
        return apply("abs", self)

    def __and__(self, other: Operand) -> Node:
        return select(self, truth(other), 0)

    def __or__(self, other: Operand) -> Node:
        return select(self, 1, truth(other))

    def __invert__(self) -> Node:
        return apply("eq", self, 0)

    def __reduce__(self) -> tuple[Any, ...]:
        """As a flat list, since a formula can be deeper than pickle recurses."""
        places = {node: place for place, node in enumerate(walk([self]))}
        return _rebuild, ([(n.op, [places[arg] for arg in n.args], n.value, n.index) for n in places],)

    @property
    def is_symbol(self) -> bool:
        return not self.args and self.op != "const"


Operand: TypeAlias = Node | float

# How each operation acts on numbers. Four more have no value until a model gives them one:
#   once(c)                  c has held at some time for this individual
#   cap(a, b)                min(a, b), where the bend is no threshold for a stepper to locate
#   load(i)                  entry i of the model's table data
#   cell(x, start, count)    how many of the `count` ascending entries of the table data from `start` are <= x
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
    "mod": lambda a, b: a - b * np.floor(np.divide(a, b)),
    "ge": lambda a, b: np.greater_equal(a, b) * 1.0,
    "gt": lambda a, b: np.greater(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "select": lambda condition, a, b: np.where(condition != 0, a, b),
}

_NODES: WeakValueDictionary[tuple[object, ...], Node] = WeakValueDictionary()
_INTERNING = threading.Lock()


def _intern(op: str, args: tuple[Node, ...] = (), value: float = 0.0, index: int = 0) -> Node:
    key = (op, args, value.hex(), index)
    if (node := _NODES.get(key)) is None:
        node = Node()
        node.op, node.args, node.value, node.index = op, args, value, index
        node.kinds = frozenset([op] if node.is_symbol else [])
        for arg in args:  # most nodes can share an argument's set
            if not arg.kinds <= node.kinds:
                node.kinds = arg.kinds if node.kinds <= arg.kinds else node.kinds | arg.kinds
        if op in ("once", "load", "cell"):
            node.kinds |= {"once" if op == "once" else "data"}
        with _INTERNING:  # another thread may have made it meanwhile
            node = _NODES.setdefault(key, node)
    return node


def _rebuild(steps: Sequence[tuple[str, Sequence[int], float, int]]) -> Node:
    nodes: list[Node] = []
    for op, args, value, index in steps:
        nodes.append(_intern(op, tuple(nodes[arg] for arg in args), value, index))
    return nodes[-1]


def constant(value: Operand) -> Node:
    return value if isinstance(value, Node) else _intern("const", value=float(value) + 0.0)


def symbol(kind: str, index: int = 0) -> Node:
    return _intern(kind, index=index)


ZERO, ONE = constant(0), constant(1)


def is_condition(node: Node) -> bool:
    """Whether the node can only be 0 or 1."""
    if node.op == "select":
        return all(arg.op != "select" and is_condition(arg) for arg in node.args[1:])
    return node in (ZERO, ONE) or node.op in ("ge", "gt", "eq", "once", "class", "other class")


def truth(value: Operand) -> Node:
    node = constant(value)
    return node if is_condition(node) else ~~node


def select(condition: Operand, then: Operand, otherwise: Operand) -> Node:
    """`then if condition else otherwise`. The branch not taken has no effect, even if it is NaN."""
    return apply("select", condition, then, otherwise)


def total(terms: Iterable[Operand]) -> Node:
    return sum(terms, ZERO)  # type: ignore[return-value]


def apply(op: str, *operands: Operand) -> Node:
    args = tuple(map(constant, operands))
    if op in OPERATIONS and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return constant(float(OPERATIONS[op](*(arg.value for arg in args))))
    return _simplify(op, args) or _intern(op, args)


def _simplify(op: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    match op:
        case "add" | "sub" if b is ZERO:
            return a
        case "add" | "sub" if a is ZERO:
            return b if op == "add" else -b
        case "mul":
            return _simplify_product(a, b) or _simplify_product(b, a)
        case "div" | "pow" if b is ONE:
            return a
        case "div" if a is ZERO:
            return ZERO
        case "div" if a.op == "select" and a.args[2] is ZERO and a.args[1].op != "select":
            return select(a.args[0], a.args[1] / b, 0)
        case "pow" if b is ZERO:
            return ONE
        case "neg" if a.op == "neg":
            return a.args[0]
        case "select" if a.op == "const":
            return args[1] if a.value != 0 else b
        case "select" if args[1] is b:
            return b
    return None


def _simplify_product(a: Node, b: Node) -> Node | None:
    if a is ZERO or b is ONE:
        return a
    if (b.op == "const" and b.value in (0, 1)) or a is ONE:
        return None
    # A factor that is switched off switches the product off, so that 0 * NaN is 0 there.
    if is_condition(a):
        return select(a, b, 0)
    if a.op == "select" and a.args[2] is ZERO and a.args[1].op != "select":
        return select(a.args[0], a.args[1] * b, 0)
    return None


def walk(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """Every node under the roots, once, each after its arguments. It does not enter those that are `known`."""
    seen: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if node in seen or node in known:
            continue
        if expanded or not node.args:
            seen[node] = None
        else:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(seen)


def symbols(roots: Iterable[Node], kind: str) -> list[int]:
    """The indices of the symbols of one kind on which the roots depend."""
    return sorted(node.index for node in walk(r for r in roots if kind in r.kinds) if node.op == kind)


def dependencies(roots: Sequence[Node], variables: Sequence[Node]) -> list[frozenset[int]]:
    """For each root, the places in `variables` of those on which it depends."""
    found = {variable: frozenset([place]) for place, variable in enumerate(variables)}
    for node in walk(roots, found):
        found[node] = frozenset().union(*(found[arg] for arg in node.args))
    return [found[root] for root in roots]


def rewrite(roots: Sequence[Node], rule: Callable[[Node], Node]) -> list[Node]:
    """Rebuild formulas from the leaves up. The rule sees each node with its arguments already rewritten."""
    new: dict[Node, Node] = {}
    for node in walk(roots):
        args = tuple(new[arg] for arg in node.args)
        rebuilt = node if args == node.args else apply(node.op, *args)
        # A node that simplified to one of its arguments has been through the rule already.
        new[node] = rebuilt if rebuilt in args else rule(rebuilt)
    return [new[root] for root in roots]


class Substitution(dict[Node, Node]):
    """Replaces nodes, all at once. It remembers what it has rebuilt, so many calls cost no more than one."""

    def __call__(self, *roots: Node) -> list[Node]:
        for node in walk(roots, self):
            args = tuple(self[arg] for arg in node.args)
            self[node] = node if args == node.args else apply(node.op, *args)
        return [self[root] for root in roots]


def substitute(roots: Sequence[Node], values: Mapping[Node, Operand]) -> list[Node]:
    """Replace nodes, all at once."""
    return Substitution({node: constant(value) for node, value in values.items()})(*roots)


def terms(node: Node) -> list[Node]:
    """The summands of a formula, with their signs. Beyond the first 64, sums stay whole."""
    found: list[Node] = []
    stack = [(node, False)]
    while stack:
        part, negated = stack.pop()
        if part.op in ("add", "sub") and len(found) + len(stack) < 64:
            stack += [(part.args[1], negated != (part.op == "sub")), (part.args[0], negated)]
        else:
            found.append(-part if negated else part)
    return found


def is_nan(node: Node) -> Node:
    return ~apply("eq", node, node)


def is_infinite(node: Node) -> Node:
    return apply("eq", abs(node), math.inf)
