"""Operators on numbers. They mean what they do in NumPy: nothing raises, and a float divided by 0 is infinite."""

import ast
from functools import reduce

from .code import Code
from .kinds import (
    BOOL,
    COMPLEX,
    FLOAT,
    INT,
    Group,
    Kind,
    Number,
    Untranslatable,
    Value,
    common,
    group,
    integer,
)

# No flag here lets LLVM assume that numbers are finite, so NaN can still be detected.
FAST = "contract reassoc nsz"
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_ON_BITS = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor"}
_ON_INTEGERS = {
    ast.Add: "add nsw",
    ast.Sub: "sub nsw",
    ast.Mult: "mul nsw",
    ast.LShift: "shl",
    ast.RShift: "ashr",
}
# For integers, and for floats, where only != holds with a NaN.
_COMPARISONS = {
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
}


def members(value: Value) -> list[Value]:
    """Of a tuple, or the real and imaginary parts of a complex number."""
    parts = iter(value.parts)
    kinds = (FLOAT, FLOAT) if value.kind == COMPLEX else value.kind.members
    return [Value(kind, tuple(next(parts) for _ in kind.parts)) for kind in kinds]


def convert(code: Code, value: Value, kind: Kind) -> Value:
    if value.kind == kind:
        return value
    if isinstance(kind, Group):
        pairs = zip(members(value), kind.members, strict=True)
        return group([convert(code, *pair) for pair in pairs], kind.fields)
    if not (isinstance(kind, Number) and isinstance(value.kind, Number) and value.kind.lanes <= kind.lanes):
        raise Untranslatable(f"{value.kind} cannot become {kind}")
    to = kind.parts[0]
    if kind.lanes > value.kind.lanes:
        first = code.let(f"insertelement {to} poison, {convert(code, value, Number(kind.base)).typed}, i32 0")
        part = code.let(f"shufflevector {to} {first}, {to} poison, <{kind.lanes} x i32> zeroinitializer")
    elif kind.base is bool:
        return compare(code, ast.NotEq, value, integer(0))
    elif kind == COMPLEX:
        return Value(COMPLEX, (convert(code, value, FLOAT).only, "0.0"))
    elif value.kind == COMPLEX:
        raise Untranslatable("a complex number cannot become a real one")
    elif value.kind.base is float:  # without `freeze`, LLVM may assume that it is no NaN
        part = code.let(f"freeze {to} " + code.let(f"fptosi {value.typed} to {to}"))
    else:
        cast = "zext" if kind.base is int else "uitofp" if value.kind.base is bool else "sitofp"
        part = code.let(f"{cast} {value.typed} to {to}")
    return Value(kind, (part,))


def alike(code: Code, *values: Value, least: Number = BOOL) -> list[Value]:
    """Numbers, all as their common kind."""
    if not all(isinstance(value.kind, Number) for value in values):
        raise Untranslatable("arithmetic is on numbers. Write a loop over an array's elements")
    kind = common(least, *(value.kind for value in values))
    return [convert(code, value, kind) for value in values]


def select(code: Code, condition: Value, then: Value, otherwise: Value) -> Value:
    kind = common(then.kind, otherwise.kind)
    sides = zip(
        kind.parts, convert(code, then, kind).parts, convert(code, otherwise, kind).parts, strict=True
    )
    return Value(kind, tuple(code.let(f"select {condition.typed}, {t} {a}, {t} {b}") for t, a, b in sides))


def compare(code: Code, operator: type, a: Value, b: Value) -> Value:
    a, b = alike(code, a, b, least=INT)
    if a.kind == COMPLEX and operator in (ast.Eq, ast.NotEq):
        each = (compare(code, operator, *pair) for pair in zip(members(a), members(b), strict=True))
        return binary(code, ast.BitAnd if operator is ast.Eq else ast.BitOr, *each)
    if a.kind == COMPLEX or operator not in _COMPARISONS:
        raise Untranslatable(f"there is no {operator.__name__} for {a.kind}")
    on_integers, on_floats = _COMPARISONS[operator]
    test = f"icmp {on_integers}" if a.kind.base is int else f"fcmp {FAST} {on_floats}"
    return Value(Number(bool, a.kind.lanes), (code.let(f"{test} {a.typed}, {b.only}"),))


def extreme(code: Code, operator: type, *values: Value) -> Value:
    """max for `ast.Gt` and min for `ast.Lt`. As in Python, a NaN is passed over unless it comes first."""
    return reduce(lambda a, b: select(code, compare(code, operator, b, a), b, a), values)


def negative(code: Code, value: Value) -> Value:
    if value.whole is not None:
        return integer(-value.whole)
    if value.kind.base in (bool, int):
        return binary(code, ast.Sub, integer(0), value)
    return Value(value.kind, tuple(code.let(f"fneg {value.kind.parts[0]} {part}") for part in value.parts))


def function(code: Code, name: str, *arguments: Value) -> Value:
    """One of LLVM's functions of floats."""
    values = alike(code, *arguments, least=FLOAT)
    kind = values[0].kind
    if kind == COMPLEX:
        raise Untranslatable(f"there is no {name} of a complex number")
    suffix = "f64" if kind.lanes == 1 else f"v{kind.lanes}f64"
    return Value(kind, (code.call(f"llvm.{name}.{suffix}", kind.parts[0], *values, flags=FAST),))


def binary(code: Code, operator: type, a: Value, b: Value) -> Value:
    if operator is ast.Pow:
        return _power(code, a, b)
    if COMPLEX in (a.kind, b.kind):
        return _complex(code, operator, a, b)
    a, b = alike(code, a, b, least=FLOAT if operator is ast.Div else BOOL if operator in _ON_BITS else INT)
    if a.kind == INT and operator in (ast.FloorDiv, ast.Mod):
        return _divide(code, a, b)[operator is ast.Mod]
    if operator is ast.Mult and b.whole == 1:  # as in most indices
        return a
    known = _ON_FLOATS if a.kind.base is float else _ON_INTEGERS | _ON_BITS
    if operator not in known:
        raise Untranslatable(f"there is no {operator.__name__} for {a.kind}")
    flags = FAST if a.kind.base is float else ""
    return Value(a.kind, (code.let(f"{known[operator]} {flags} {a.typed}, {b.only}"),))


def _divide(code: Code, a: Value, b: Value) -> tuple[Value, Value]:
    """divmod. The processor rounds towards 0 rather than down, and would stop the process for a divisor of 0."""
    zero = integer(0)
    b = select(code, compare(code, ast.Eq, b, zero), integer(1), b)
    quotient, rest = (integer(code.let(f"{name} {a.typed}, {b.only}")) for name in ("sdiv", "srem"))
    signs_differ = compare(code, ast.Lt, binary(code, ast.BitXor, rest, b), zero)
    rounded_up = binary(code, ast.BitAnd, signs_differ, convert(code, rest, BOOL))
    floor = binary(code, ast.Sub, quotient, rounded_up)
    return floor, binary(code, ast.Add, rest, select(code, rounded_up, b, zero))


def _power(code: Code, base: Value, exponent: Value) -> Value:
    if (whole := exponent.whole) is None or whole < 1:
        return function(code, "pow", base, exponent)
    if whole == 1:
        return base
    half = _power(code, binary(code, ast.Mult, base, base), integer(whole // 2))
    return binary(code, ast.Mult, half, base) if whole % 2 else half


def _complex(code: Code, operator: type, a: Value, b: Value) -> Value:
    def on(operator: type, x: Value, y: Value) -> Value:
        return binary(code, operator, x, y)

    def joined(real: Value, imaginary: Value) -> Value:
        return Value(COMPLEX, (real.only, imaginary.only))

    if operator is ast.Mult and a.kind != COMPLEX:
        a, b = b, a
    (p, q), (r, s) = (members(convert(code, value, COMPLEX)) for value in (a, b))
    if operator in (ast.Add, ast.Sub):
        return joined(on(operator, p, r), on(operator, q, s))
    if operator in (ast.Mult, ast.Div) and b.kind != COMPLEX:
        return joined(on(operator, p, r), on(operator, q, r))
    if operator is ast.Mult:
        real = on(ast.Sub, on(ast.Mult, p, r), on(ast.Mult, q, s))
        return joined(real, on(ast.Add, on(ast.Mult, p, s), on(ast.Mult, q, r)))
    raise Untranslatable(f"there is no {operator.__name__} by a complex number")
