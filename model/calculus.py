"""Exact derivatives of formulas, between thresholds."""

from collections.abc import Mapping, Sequence

from .graph import ONE, ZERO, Node, Operand, apply, constant, select, walk


def derivative(roots: Sequence[Node], direction: Mapping[Node, Operand]) -> list[Node]:
    """How fast the formulas change when each symbol in `direction` changes at the rate given for it."""
    slope = {node: constant(rate) for node, rate in direction.items()}
    for node in walk(roots):
        if node not in slope:
            inner = [slope[arg] for arg in node.args]
            slope[node] = ZERO if all(d is ZERO for d in inner) else _chain_rule(node, inner)
    return [slope[root] for root in roots]


def gradients(roots: Sequence[Node], variables: Sequence[Node]) -> list[dict[int, Node]]:
    """For each formula, its derivatives that are not 0, by the variable's index.

    One pass carries them all, so a node costs only as much as it has variables under it.
    """
    slopes = {variable: {j: ONE} for j, variable in enumerate(variables)}
    for node in walk(roots):
        if node in slopes:
            continue
        inner = [slopes[arg] for arg in node.args]
        if node.op == "add":  # a long sum only gathers the derivatives of its terms
            a, b = inner
            slopes[node] = a | b | {j: a[j] + b[j] for j in a.keys() & b.keys()}
        else:
            found = {j: _chain_rule(node, [d.get(j, ZERO) for d in inner]) for j in set().union(*inner)}
            slopes[node] = {j: slope for j, slope in found.items() if slope is not ZERO}
    return [{j: d for j, d in sorted(slopes[root].items()) if d is not ZERO} for root in roots]


def jacobian(roots: Sequence[Node], variables: Sequence[Node]) -> list[list[Node]]:
    """The derivative of formula i by variable j, at [i][j]."""
    return [[row.get(j, ZERO) for j in range(len(variables))] for row in gradients(roots, variables)]


def _chain_rule(node: Node, slopes: list[Node]) -> Node:
    a, b, da, db = node.args[0], node.args[-1], slopes[0], slopes[-1]
    match node.op:
        case "add" | "sub" | "neg":
            return apply(node.op, *slopes)
        case "mul":
            return da * b + a * db
        case "div":
            return (da - node * db) / b
        case "pow":
            return da * (b * a ** (b - 1)) + db * select(apply("gt", a, 0), node * apply("log", a), 0)
        case "exp":
            return da * node
        case "log":
            return da / a
        case "sqrt":
            return da / (2 * node)
        case "sin":
            return da * apply("cos", a)
        case "cos":
            return -da * apply("sin", a)
        case "tanh":
            return da * (1 - node * node)
        case "abs":
            return select(apply("ge", a, 0), da, -da)
        case "min":
            return select(apply("ge", a, b), db, da)
        case "max":
            return select(apply("ge", a, b), da, db)
        case "mod":
            return da - db * apply("floor", a / b)
        case "select":
            return select(a, slopes[1], db)
    return ZERO  # conditions, counters and table entries are constant between thresholds
