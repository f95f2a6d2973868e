"""The functions of Python, `math` and NumPy that compiled code may call."""

import ast
import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .arithmetic import alike, binary, compare, convert, extreme, function, members, negative
from .code import Code
from .kinds import BOOL, COMPLEX, FLOAT, INT, Value, integer
from .memory import length


def _absolute(code: Code, value: Value) -> Value:
    if value.kind == COMPLEX:
        return Value(FLOAT, (code.call("hypot", "double", *members(value)),))
    if value.kind in (BOOL, INT):
        return extreme(code, ast.Gt, value, negative(code, value))
    return function(code, "fabs", value)


def _complex(code: Code, real: Value, imaginary: Value | None = None) -> Value:
    if imaginary is None:
        return convert(code, real, COMPLEX)
    return Value(COMPLEX, tuple(convert(code, part, FLOAT).only for part in (real, imaginary)))


def _complex_exp(code: Code, value: Value) -> Value:
    real, angle = members(convert(code, value, COMPLEX))
    turn = _complex(code, function(code, "cos", angle), function(code, "sin", angle))
    return binary(code, ast.Mult, function(code, "exp", real), turn)


def _is_finite(code: Code, value: Value) -> Value:
    return compare(code, ast.Lt, function(code, "fabs", value), code.module.constant(math.inf))


def _named(name: str) -> Callable[..., Value]:
    return lambda code, *values: function(code, name, *values)


def _extreme(operator: type) -> Callable[..., Value]:
    return lambda code, *values: extreme(code, operator, *alike(code, *values))


LIBRARY: dict[Any, Callable[..., Value]] = {
    abs: _absolute,
    len: length,
    max: _extreme(ast.Gt),
    min: _extreme(ast.Lt),
    bool: partial(convert, kind=BOOL),
    int: partial(convert, kind=INT),
    float: partial(convert, kind=FLOAT),
    complex: _complex,
    cmath.exp: _complex_exp,
    math.isfinite: _is_finite,
    math.isnan: lambda code, value: compare(code, ast.NotEq, value, value),
    **{getattr(math, name): _named(name) for name in ("sqrt", "exp", "log", "sin", "cos", "copysign")},
    np.floor: _named("floor"),
    np.ceil: _named("ceil"),
    # An index that is known not to be negative costs less, and lets a loop be vectorised.
    np.uint64: lambda code, value: extreme(code, ast.Gt, convert(code, value, INT), integer(0)),
}
