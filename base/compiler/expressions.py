"""Translate the expressions of one function."""

import ast
import builtins
import inspect
from collections.abc import Callable
from functools import reduce
from types import ModuleType
from typing import Any

from .arithmetic import binary, compare, convert, negative
from .code import Code, Intrinsic
from .kinds import BOOL, Untranslatable, Value, common, group
from .library import LIBRARY
from .memory import attribute, item, unpacked

Later = Callable[[], Value]  # writes its instructions only when it is called


class Expressions:
    """`call` writes a call of another compiled function. `variables` are the local names assigned so far."""

    def __init__(self, code: Code, function: Any, call: Callable[[Code, Any, list[Value]], Value]) -> None:
        self.code, self._function, self._call = code, function, call
        self.variables: dict[str, Value] = {}

    def value(self, node: ast.expr) -> Value:
        code = self.code
        match node:
            case ast.Constant(constant):
                return code.module.constant(constant)
            case ast.Name(name) if name in self.variables:
                return code.read(self.variables[name])
            case ast.Name() | ast.Attribute() if (known := self.outer(node)) is not None:
                return code.module.constant(known)
            case ast.Name(name):
                raise Untranslatable(f"{name} is read above its first assignment")
            case ast.Attribute(owner, name):
                return attribute(code, self.value(owner), name)
            case ast.Subscript(owner, index):
                return item(code, self.value(owner), self.indices(index))
            case ast.Tuple(members):
                return group([self.value(member) for member in members])
            case ast.BinOp(left, operator, right):
                return binary(code, type(operator), self.value(left), self.value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return negative(code, self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return binary(code, ast.BitXor, self.truth(operand), code.module.constant(True))
            case ast.IfExp(test, then, otherwise):
                return self._either(self.truth(test), lambda: self.value(then), lambda: self.value(otherwise))
            case ast.BoolOp(operator, operands):
                return self._lazy(isinstance(operator, ast.And), operands)
            case ast.Compare(left, operators, others):
                return self._chain(self.value(left), operators, others)
            case ast.Call():
                return self._called(node)
        raise Untranslatable(f"{type(node).__name__} is not translated")

    def truth(self, node: ast.expr) -> Value:
        return convert(self.code, self.value(node), BOOL)

    def indices(self, node: ast.expr) -> list[Any]:
        match node:
            case ast.Tuple(members):
                return [index for member in members for index in self.indices(member)]
            case ast.Slice(lower, upper, None):
                return [slice(*(end and self.value(end) for end in (lower, upper)))]
        return [self.value(node)]

    def outer(self, node: ast.expr) -> Any:
        """What a global name, or a name within a module, stands for. None for anything else."""
        match node:
            case ast.Name(name) if name not in self._function.__code__.co_varnames:
                return self._function.__globals__.get(name, getattr(builtins, name, None))
            case ast.Attribute(owner, name) if isinstance(module := self.outer(owner), ModuleType):
                return getattr(module, name)
        return None

    def _either(self, condition: Value, then: Later, otherwise: Later) -> Value:
        """Computes only the side that is taken."""
        code = self.code
        yes, no, after = code.block(), code.block(), code.block()
        code.branch(condition, yes, no)
        sides = []
        for code.here, side in ((yes, then), (no, otherwise)):
            sides.append((side(), code.here))
        result = code.variable(common(*(value.kind for value, _ in sides)))
        for value, code.here in sides:
            code.write(result, convert(code, value, result.kind))
            code.jump(after)
        return code.read(result)

    def _lazy(self, is_and: bool, operands: list[ast.expr]) -> Value:
        first = self.value(operands[0])
        if len(operands) == 1:
            return first
        sides = (lambda: self._lazy(is_and, operands[1:]), lambda: first)
        return self._either(convert(self.code, first, BOOL), *(sides if is_and else sides[::-1]))

    def _chain(self, left: Value, operators: list[ast.cmpop], others: list[ast.expr]) -> Value:
        code, operator, right = self.code, type(operators[0]), self.value(others[0])
        if operator in (ast.In, ast.NotIn):
            each, join = (ast.Eq, ast.BitOr) if operator is ast.In else (ast.NotEq, ast.BitAnd)
            tests = [compare(code, each, left, member) for member in unpacked(code, right)]
            holds = reduce(lambda a, b: binary(code, join, a, b), tests)
        else:
            holds = compare(code, operator, left, right)
        if len(operators) == 1:
            return holds
        return self._either(holds, lambda: self._chain(right, operators[1:], others[1:]), lambda: holds)

    def _called(self, node: ast.Call) -> Value:
        callee, arguments = self.outer(node.func), [self.value(argument) for argument in node.args]
        if isinstance(callee, Intrinsic) and not node.keywords:
            return callee.write(self.code, *arguments)
        if callee in LIBRARY and not node.keywords:
            return LIBRARY[callee](self.code, *arguments)
        if not (hasattr(callee, "is_compiled") or hasattr(callee, "_fields")):
            raise Untranslatable(
                f"{ast.unparse(node.func)} is neither @inner nor in base/compiler/library.py"
            )
        named = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        bound = inspect.signature(callee).bind(*arguments, **named)
        bound.apply_defaults()
        values = [
            x if isinstance(x, Value) else self.code.module.constant(x) for x in bound.arguments.values()
        ]
        if hasattr(callee, "_fields"):
            return group(values, callee._fields)
        return self._call(self.code, inspect.unwrap(callee), values)
