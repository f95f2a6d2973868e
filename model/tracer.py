"""A stand-in for a number that writes down, as formula text, whatever is done to it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from datetime import date, timedelta
from functools import partial, reduce
from numbers import Real
from typing import Any, NoReturn, Protocol

import numpy as np

from .data.arrays import values_of
from .formula import AND, ATOM, CHOICE, COMPARISON, MAX_LENGTH, NOT, OR, POWER, PRODUCT, SIGN, SUM


class Untraceable(Exception):  # not a TypeError, which NumPy would catch and replace
    """The message says what to write instead."""


class Trace(Protocol):
    def decide(self, condition: Tracer) -> bool: ...

    def add_table(self, table: dict[str, Any]) -> str: ...


ACTIVE: ContextVar[Trace] = ContextVar("trace")

_TIMES = (np.datetime64, np.timedelta64, date, timedelta)
_LEVELS = {"or": OR, "and": AND, "+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT, "^": POWER}


def lift(value: object) -> Tracer:
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = values_of(value)
    if isinstance(value, Tracer):
        return value
    if not isinstance(value, Real):
        raise Untraceable(
            f"it gives or uses {value!r:.40} where one number is needed. Return one number "
            "on every path, and read measured values with np.interp."
        )
    if not math.isfinite(value):
        raise Untraceable(f"it uses the number {value}. Use finite numbers; 'max_age' ends life at an age.")
    return Tracer(repr(float(value)).removesuffix(".0"), SIGN if math.copysign(1, value) < 0 else ATOM)


def binary(sign: str, left: object, right: object) -> Tracer:
    level = _LEVELS.get(sign, COMPARISON)
    if level == POWER:
        return Tracer(f"{lift(left).within(ATOM)}^{lift(right).within(SIGN)}", POWER)
    first = lift(left).within(level + (level == COMPARISON))
    return Tracer(f"{first} {sign} {lift(right).within(level + 1)}", level)


def call(function: str, *arguments: object) -> Tracer:
    return Tracer(f"{function}({', '.join(lift(argument).text for argument in arguments)})")


def choose(condition: object, then: object, otherwise: object) -> Tracer:
    return Tracer(
        f"{lift(then).within(OR)} if {lift(condition).within(OR)} else {lift(otherwise).text}", CHOICE
    )


def _operator(sign: str, reflected: bool = False) -> Callable[[Tracer, object], Any]:
    def method(self: Tracer, other: object) -> Any:
        if isinstance(other, np.ndarray) and other.ndim:
            return NotImplemented  # the array then applies it to each of its entries
        left, right = (other, self) if reflected else (self, other)
        return _UFUNCS[sign](left, right) if sign in _UFUNCS else binary(sign, left, right)

    return method


class Tracer:
    def __init__(self, text: str, level: int = ATOM) -> None:
        if len(text) > MAX_LENGTH:
            raise Untraceable(
                f"its formula is longer than {MAX_LENGTH:,} characters. Move parts to 'define'."
            )
        self.text, self.level = text, level

    def within(self, level: int) -> str:
        return self.text if self.level >= level else f"({self.text})"

    __add__, __radd__ = _operator("+"), _operator("+", True)
    __sub__, __rsub__ = _operator("-"), _operator("-", True)
    __mul__, __rmul__ = _operator("*"), _operator("*", True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", True)
    __pow__, __rpow__ = _operator("^"), _operator("^", True)
    __and__, __rand__ = _operator("and"), _operator("and", True)
    __or__, __ror__ = _operator("or"), _operator("or", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))
    __eq__, __ne__ = _operator("=="), _operator("!=")

    def __neg__(self) -> Tracer:
        return Tracer(f"-{self.within(SIGN)}", SIGN)

    def __pos__(self) -> Tracer:
        return self

    def __abs__(self) -> Tracer:
        return call("abs", self)

    def __invert__(self) -> Tracer:
        return Tracer(f"not {self.within(NOT)}", NOT)

    def __floor__(self) -> Tracer:
        return binary("-", self, call("mod", self, 1))

    def __ceil__(self) -> Tracer:
        return -(-self).__floor__()

    def __bool__(self) -> bool:
        return ACTIVE.get().decide(self)

    def __call__(self, *arguments: object) -> Tracer:
        return call(self.text, *arguments)

    def __repr__(self) -> str:
        return self.text

    def astype(self, kind: object) -> Tracer:
        if kind is not float and self.level not in (COMPARISON, NOT, AND, OR):
            self.__index__()
        return self

    def __xor__(self, other: object) -> NoReturn:
        raise Untraceable("in Python ^ is not a power. Write **.")

    __rxor__ = __xor__

    def __float__(self) -> NoReturn:
        raise Untraceable(
            f"it needs the value of {self.text:.40}, which is not known yet. Write np.exp and np.sqrt "
            "in place of math.exp and math.sqrt, and leave out float(...)."
        )

    def __index__(self, *digits: object) -> NoReturn:
        raise Untraceable(
            f"it uses {self.text:.40} as a whole number, an index or a key. Write np.floor(x) to round down, "
            "np.interp(x, xs, ys) to look a value up, and np.where(condition, a, b) to choose."
        )

    __int__ = __round__ = __hash__ = __index__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            raise _unknown(ufunc.__name__)
        rule = _UFUNCS[ufunc.__name__]
        if not any(isinstance(x, np.ndarray | list | tuple) and np.ndim(x) for x in operands):
            return rule(*map(lift, operands))
        return np.frompyfunc(lambda *entries: rule(*map(lift, entries)), len(operands), 1)(
            *(np.array([x] if isinstance(x, Tracer) else x, dtype=object) for x in operands)
        )

    def __array_function__(self, function: Any, types: object, arguments: Any, options: Any) -> Any:
        if function.__name__ not in _FUNCTIONS:
            raise _unknown(function.__name__)
        return _FUNCTIONS[function.__name__](*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if self.text in ("other", "life_table") and not name.startswith("_"):
            return Tracer(f"{self.text}.{name}")
        # NumPy applies np.exp to an array of objects by calling each one's method `exp`.
        if name in _UFUNCS:
            return partial(_UFUNCS[name], self)
        raise AttributeError(f"{self.text:.40} is one number, and has no {name!r}")


def _unknown(name: str) -> Untraceable:
    return Untraceable(
        f"{name} cannot be part of a formula. Build it from arithmetic, np.exp, np.log, np.sqrt, np.sin, "
        "np.cos, np.tanh, np.minimum, np.maximum and np.where, or tabulate it for np.interp. To sum over "
        "individuals, use 'integrals'."
    )


def _clip(a: object, a_min: object = None, a_max: object = None, **ends: object) -> Tracer:
    for function, end in (("max", ends.get("min", a_min)), ("min", ends.get("max", a_max))):
        if end is not None and not (isinstance(end, float) and math.isinf(end)):
            a = call(function, a, end)
    return lift(a)


def _select(condlist: Sequence[object], choicelist: Sequence[object], default: object = 0) -> Tracer:
    cases = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda rest, case: choose(case[0], case[1], rest), cases, lift(default))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Tracer:
    if any(isinstance(value, Tracer) for value in (*xp, *fp)):
        raise Untraceable("np.interp needs plain numbers as its points. Apply parameters outside it.")
    if any(isinstance(value, _TIMES) for value in (*np.asarray(xp), *np.asarray(fp))):
        raise Untraceable(
            "np.interp would read dates and durations as nanoseconds. Give them to an entry of 'tables', "
            "with an 'origin' for dates."
        )
    xs, ys = (np.asarray(values, dtype=np.float64).tolist() for values in (xp, fp))
    rule = {"outside": "hold"} if period is None else {"outside": "repeat", "period": float(period)}
    value = call(ACTIVE.get().add_table({"x": xs, "y": ys, **rule}), x)
    if period is None and left is not None:
        value = choose(x < xs[0], left, value)
    return choose(x > xs[-1], right, value) if period is None and right is not None else value


_SIGNS = {
    **{"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "^", "float_power": "^"},
    **{
        "less": "<",
        "less_equal": "<=",
        "greater": ">",
        "greater_equal": ">=",
        "equal": "==",
        "not_equal": "!=",
    },
    **{"logical_and": "and", "bitwise_and": "and", "logical_or": "or", "bitwise_or": "or"},
}
_CALLS = {
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    **{"absolute": "abs", "fabs": "abs", "remainder": "mod"},
    **{"minimum": "min", "fmin": "min", "maximum": "max", "fmax": "max"},
}
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: partial(binary, sign) for name, sign in _SIGNS.items()},
    **{name: partial(call, function) for name, function in _CALLS.items()},
    "negative": Tracer.__neg__,
    "positive": Tracer.__pos__,
    "logical_not": Tracer.__invert__,
    "invert": Tracer.__invert__,
    "floor": Tracer.__floor__,
    "ceil": Tracer.__ceil__,
    "floor_divide": lambda a, b: binary("/", a, b).__floor__(),
    "square": lambda x: x**2,
    "reciprocal": lambda x: 1 / x,
    "cbrt": lambda x: choose(x >= 0, x ** (1 / 3), -((-x) ** (1 / 3))),
    "hypot": lambda a, b: call("sqrt", a**2 + b**2),
    "sign": lambda x: (x > 0) - (x < 0),
    "heaviside": lambda x, at_zero: choose(x > 0, 1, choose(x < 0, 0, at_zero)),
    "exp2": lambda x: 2**x,
    "log2": lambda x: call("log", x) / call("log", 2),
    "log10": lambda x: call("log", x) / call("log", 10),
    # These two forms keep the digits near 0 for which the functions are chosen.
    "expm1": lambda x: call("tanh", x / 2) * (call("exp", x) + 1),
    "log1p": lambda x: choose(1 + x == 1, x, call("log", 1 + x) * x / (1 + x - 1)),
    "tan": lambda x: call("sin", x) / call("cos", x),
    "sinh": lambda x: call("tanh", x) * _UFUNCS["cosh"](x),
    "cosh": lambda x: (call("exp", x) + call("exp", -x)) / 2,
    "expit": lambda x: (1 + call("tanh", x / 2)) / 2,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": choose,
    "clip": _clip,
    "select": _select,
    "interp": _interp,
    "polyval": lambda p, x: reduce(lambda value, coefficient: value * x + coefficient, map(lift, p)),
    "zeros_like": lambda a, dtype=None: lift(0),
    "ones_like": lambda a, dtype=None: lift(1),
    "full_like": lambda a, fill_value, dtype=None: lift(fill_value),
}
