"""Bounds on formulas over intervals of time, by interval arithmetic (Moore 1966).

A bound may be wider than the true range, by an amount proportional to the interval. Rounding is ignored.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .definition import Array
from .graph import OPERATIONS, Node, walk

Interval: TypeAlias = tuple[Array, Array]
_INCREASING = ("add", "exp", "tanh", "floor", "min", "max")


def enclose(formulas: Sequence[Node], times: Interval, data: Array) -> list[Interval]:
    """The least and greatest value of formulas of the time alone. What cannot be bounded is infinite."""
    bounds: dict[Node, Interval] = {}
    with np.errstate(all="ignore"):
        for node in walk(formulas):
            if not node.args:
                constant = np.full_like(times[0], node.value)
                bounds[node] = times if node.op == "time" else (constant, constant)
                continue
            low, high = _enclose(node, [bounds[arg] for arg in node.args], data)
            bounds[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)
    return [bounds[formula] for formula in formulas]


def _enclose(node: Node, args: Sequence[Interval], data: Array) -> Interval:
    a, b, operation = args[0], args[-1], OPERATIONS.get(node.op)
    match node.op:
        case op if op in _INCREASING and operation:
            return operation(*(low for low, _ in args)), operation(*(high for _, high in args))
        case "log" | "sqrt" if operation:
            return operation(np.maximum(a[0], 0)), operation(np.maximum(a[1], 0))
        case "sub" | "ge" | "gt" if operation:
            return operation(a[0], b[1]), operation(a[1], b[0])
        case "neg":
            return -a[1], -a[0]
        case "abs":
            return _absolute(a)
        case "mul":
            return _product(_absolute(a), _absolute(a)) if node.args[0] is node.args[1] else _product(a, b)
        case "div":
            return _product(a, _reciprocal(b))
        case "pow":
            return _power(a, b, node.args[1])
        case "sin":
            return _cosine((a[0] - math.pi / 2, a[1] - math.pi / 2))
        case "cos":
            return _cosine(a)
        case "mod":
            first, last = np.floor(_product(a, _reciprocal(b)))
            low, high = _product(b, (first, last))
            wraps = first != last
            return (
                np.where(wraps, np.minimum(b[0], 0), a[0] - high),
                np.where(wraps, np.maximum(b[1], 0), a[1] - low),
            )
        case "eq":
            possible = (a[0] <= b[1]) & (b[0] <= a[1])
            certain = possible & (a[0] == a[1]) & (b[0] == b[1])
            return certain.astype(np.float64), possible.astype(np.float64)
        case "select":
            never, always = (a[0] == 0) & (a[1] == 0), (a[0] > 0) | (a[1] < 0)
            then = np.where(never, b, args[1])
            otherwise = np.where(always, args[1], b)
            return np.minimum(then[0], otherwise[0]), np.maximum(then[1], otherwise[1])
        case "cell":
            start, count = (int(arg.value) for arg in node.args[1:])
            low, high = np.searchsorted(data[start : start + count], a, "right").astype(np.float64)
            return low, high
        case "load":
            known = (a[0] == a[1]) & (a[0] >= 0) & (a[0] < len(data))
            value = np.where(known, data[np.where(known, a[0], 0).astype(np.int64)], np.nan)
            return value, value
    return np.full_like(a[0], -np.inf), np.full_like(a[0], np.inf)


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _product(a: Interval, b: Interval) -> Interval:
    corners = np.array([x * y for x in a for y in b])
    corners[np.isnan(corners)] = 0  # 0 times an infinite bound
    return corners.min(axis=0), corners.max(axis=0)


def _reciprocal(a: Interval) -> Interval:
    pole = (a[0] < 0) & (a[1] > 0)
    return np.where(pole | (a[1] == 0), -np.inf, 1 / a[1]), np.where(pole | (a[0] == 0), np.inf, 1 / a[0])


def _power(base: Interval, exponent: Interval, written: Node) -> Interval:
    if written.op == "const" and written.value.is_integer():
        low, high = base if written.value % 2 else _absolute(base)
        powers = low ** abs(written.value), high ** abs(written.value)
        return powers if written.value > 0 else _reciprocal(powers)
    corners = np.array([np.maximum(x, 0) ** y for x in base for y in exponent])
    return corners.min(axis=0), corners.max(axis=0)


def _cosine(a: Interval) -> Interval:
    ends = np.cos(a)
    first, last = np.array(a) / (2 * math.pi)
    has_peak, has_trough = np.floor(last) >= first, np.floor(last - 0.5) >= first - 0.5
    return np.where(has_trough, -1, ends.min(axis=0)), np.where(has_peak, 1, ends.max(axis=0))
