"""The exponential, logarithm, power, sine, cosine and tanh in plain arithmetic.

A call of the C library would keep a kernel's loop from being vectorised, and cost ten times as much.
"""

import math
from collections.abc import Callable, Sequence

from .graph import Node, apply, constant, select

# log 2 in two parts, of which the first times a whole number is exact (Cody and Waite).
_LOG_2, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10
# π / 2 likewise in three, of which the first two have 33 bits.
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)


def _series(x: Node, coefficients: Sequence[float]) -> Node:
    """By Estrin's scheme, whose chain of dependent operations is short."""
    terms = [constant(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        terms = [
            terms[i] + x * terms[i + 1] if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)
        ]
        x = x * x
    return terms[0]


def _less(a: Node | float, b: Node | float) -> Node:
    return apply("gt", b, a)


def exp(x: Node) -> Node:
    """Results below 1e-307 are 0."""
    inside = _less(-708, x) & _less(x, 709.78)
    whole = apply("floor", select(inside, x, 1) * (1 / math.log(2)) + 0.5)
    rest = x - whole * _LOG_2 - whole * _LOG_2_REST
    mantissa = 1 + rest * _series(rest, [1 / math.factorial(k) for k in range(1, 14)])
    return select(inside, 2 * mantissa * apply("two to the", whole - 1), select(_less(x, 0), 0, x + math.inf))


def log(x: Node) -> Node:
    subnormal = _less(x, 1e-300)
    scaled = select(subnormal, x * 2.0**200, x * 0.25)
    whole = apply("binary exponent", scaled * math.sqrt(2))
    mantissa = scaled * apply("two to the", -whole)
    ratio = (mantissa - 1) / (mantissa + 1)
    whole = whole + select(subnormal, -200, 2)
    series = ratio * _series(ratio * ratio, [2 / (2 * k + 1) for k in range(11)])
    special = select(apply("eq", x, 0), -math.inf, select(_less(0, x), x, math.nan))
    return select(_less(0, x) & _less(x, math.inf), whole * _LOG_2 + (whole * _LOG_2_REST + series), special)


def power(base: Node, exponent: Node) -> Node:
    size = exp(exponent * log(abs(base)))
    half = apply("floor", exponent / 2)
    sign = select(
        apply("eq", 2 * half, exponent), 1, select(apply("eq", 2 * half + 1, exponent), -1, math.nan)
    )
    return select(apply("eq", exponent, 0), 1, select(_less(base, 0), sign * size, size))


def tanh(x: Node) -> Node:
    near_zero = x * _series(x * x, [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925, 21844 / 6081075])
    return select(_less(abs(x), 0.1), near_zero, 1 - 2 / (exp(2 * x) + 1))


def sin(x: Node, quarters: int = 0) -> Node:
    """Of x plus so many quarter turns. Beyond 1e6 it errs by as much as the rounding of x implies anyway."""
    whole = apply("floor", x * (2 / math.pi) + 0.5)
    rest = x - whole * _HALF_PI[0] - whole * _HALF_PI[1] - whole * _HALF_PI[2]
    rest = select(_less(1, abs(rest)), 0, rest)
    square = rest * rest
    odd = rest + rest * square * _series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
    even = 1 + square * _series(square, [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)])
    quadrant = whole + quarters - 4 * apply("floor", (whole + quarters) * 0.25)
    value = select(apply("eq", abs(quadrant - 2), 1), even, odd)
    return select(_less(quadrant, 2), value, -value)


def cos(x: Node) -> Node:
    return sin(x, 1)


SPELLED_OUT: dict[str, Callable[..., Node]] = {
    "exp": exp,
    "log": log,
    "pow": power,
    "sin": sin,
    "cos": cos,
    "tanh": tanh,
}
