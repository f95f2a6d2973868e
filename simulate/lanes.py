"""The values at a panel's nodes as one number, which the processor's vector unit computes with.

Left to itself, LLVM does not vectorise loops this short over arrays that might overlap.
"""

import ast
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.compiler.arithmetic import binary, convert, extreme, function, select
from ..base.compiler.code import Code
from ..base.compiler.kinds import BOOL, FLOAT, INT, NOTHING, Block, Number, Untranslatable, Value, integer
from ..base.compiler.memory import access
from ..base.jit import inner, intrinsic
from .state import NODE_COUNT

# In compiled code, one float for each node. Arithmetic and comparisons act on each, and mix with floats.
Lanes = Any
Mask = Any

_LANES = Number(float, NODE_COUNT)
(_VECTOR,), (_WHOLE,) = _LANES.parts, Number(int, NODE_COUNT).parts


def _row(code: Code, array: Value, index: tuple[Value, ...]) -> str:
    """The last axis is known to be the nodes', so rows lie at fixed distances. No index may be negative."""
    if array.kind != Block(np.dtype(float), len(index) + 1) or any(i.kind != INT for i in index):
        raise Untranslatable("lanes are the last axis of a contiguous array of floats, at whole indices")
    row = integer(0)
    for place, length in zip(index, array.parts[1:], strict=False):
        row = binary(code, ast.Add, binary(code, ast.Mult, row, integer(length)), place)
    address = code.let(f"getelementptr inbounds {_VECTOR}, ptr {array.parts[0]}, {row.typed}")
    return f"ptr {address}, {access(code, array.kind.dtype)}"


@intrinsic
def get(code: Code, array: Value, *index: Value) -> Value:
    """array[*index, :]"""
    return Value(_LANES, (code.let(f"load {_VECTOR}, {_row(code, array, index)}"),))


@intrinsic
def put(code: Code, value: Value, array: Value, *index: Value) -> Value:
    """array[*index, :] = value"""
    code.do(f"store {_spread(code, value).typed}, {_row(code, array, index)}")
    return Value(NOTHING, ())


@intrinsic
def where(code: Code, mask: Value, then: Value, otherwise: Value) -> Value:
    return select(code, mask, _spread(code, then), otherwise)


@intrinsic
def larger(code: Code, a: Value, b: Value) -> Value:
    """b where it is larger, and otherwise a: a NaN in b is passed over."""
    return extreme(code, ast.Gt, _spread(code, a), b)


@intrinsic
def smaller(code: Code, a: Value, b: Value) -> Value:
    return extreme(code, ast.Lt, _spread(code, a), b)


@intrinsic
def _two_to_the(code: Code, whole: Value) -> Value:
    """Adding 2^52 leaves the integer in the lowest bits. Few processors can convert a whole vector."""
    shifted = code.let(f"fadd {whole.typed}, splat ({code.module.constant(2.0**52 + 1023).typed})")
    biased = code.let(f"bitcast {_VECTOR} {shifted} to {_WHOLE}")
    bits = code.let(f"shl {_WHOLE} {biased}, splat (i64 52)")
    return Value(_LANES, (code.let(f"bitcast {_WHOLE} {bits} to {_VECTOR}"),))


def _spread(code: Code, value: Value) -> Value:
    return convert(code, value, _LANES)


def _anywhere(code: Code, mask: Value) -> Value:
    bits = code.let(f"bitcast {mask.typed} to i{NODE_COUNT}")
    return Value(BOOL, (code.let(f"icmp ne i{NODE_COUNT} {bits}, 0"),))


def _total(code: Code, value: Value) -> Value:
    name, zero = f"llvm.vector.reduce.fadd.v{NODE_COUNT}f64", code.module.constant(0.0)
    return Value(FLOAT, (code.call(name, "double", zero, _spread(code, value), flags="reassoc nsz"),))


def _outermost(code: Code, operator: type, value: Value) -> Value:
    """Each lane meets its neighbour, then the next pair, and so on."""
    for distance in (1 << bit for bit in range(NODE_COUNT.bit_length() - 1)):
        order = ", ".join(f"i32 {lane ^ distance}" for lane in range(NODE_COUNT))
        other = code.let(f"shufflevector {value.typed}, {value.typed}, <{NODE_COUNT} x i32> <{order}>")
        value = extreme(code, operator, value, Value(_LANES, (other,)))
    return Value(FLOAT, (code.let(f"extractelement {value.typed}, i32 0"),))


spread: Callable[[float], Lanes] = intrinsic(_spread)
anywhere: Callable[[Mask], bool] = intrinsic(_anywhere)
total: Callable[[Lanes], float] = intrinsic(_total)
highest: Callable[[Lanes], float] = intrinsic(lambda code, value: _outermost(code, ast.Gt, value))
lowest: Callable[[Lanes], float] = intrinsic(lambda code, value: _outermost(code, ast.Lt, value))
_rounded = intrinsic(lambda code, value: function(code, "rint", value))

_TAYLOR = tuple(1 / math.factorial(k) for k in range(13))
_LOG_2 = math.log(2)


@inner
def exp(x: Lanes) -> Lanes:
    """With the error that the rounding of x implies anyway."""
    bounded = smaller(larger(spread(-700.0), x), 700.0)
    whole = _rounded(bounded * (1 / _LOG_2))
    rest = bounded - whole * _LOG_2
    series = spread(_TAYLOR[12])
    for k in range(11, -1, -1):
        series = series * rest + _TAYLOR[k]
    return where(x >= -700.0, series * _two_to_the(whole), where(x < 0.0, 0.0, x))
