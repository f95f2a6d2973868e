"""Translate the statements of one function."""

import ast
from collections.abc import Callable
from typing import Any

from .arithmetic import binary, compare, convert, select
from .code import Code
from .expressions import Expressions
from .kinds import BOOL, INT, NOTHING, Block, Kind, Untranslatable, Value, common, integer
from .memory import field, item, length, load, store, unpacked, view

RESULT = "return"  # the variable that holds it, under a name that no other can have


class Body(Expressions):
    """A name has one kind throughout: the widest that is assigned to it.

    `kinds` holds those found so far. If a pass over the function widens one, its code is void, and another follows.
    """

    def __init__(
        self,
        code: Code,
        function: Any,
        call: Callable[[Code, Any, list[Value]], Value],
        kinds: dict[str, Kind],
    ) -> None:
        super().__init__(code, function, call)
        self._kinds, self.widened, self.end = kinds, False, code.block()
        self._loops: list[tuple[str, str]] = []  # where `continue` and `break` lead

    def run(self, statements: list[ast.stmt]) -> None:
        for node in statements:
            try:
                self._statement(node)
            except Untranslatable as error:
                error.add_note(f"in {self._function.__code__.co_filename}, line {node.lineno}")
                raise

    def set(self, name: str, value: Value) -> None:
        known = self._kinds.setdefault(name, value.kind)
        kind = self._kinds[name] = common(known, value.kind)
        self.widened |= kind != known
        if name not in self.variables or kind != known:
            self.variables[name] = self.code.variable(kind)
        self.code.write(self.variables[name], convert(self.code, value, kind))

    def _statement(self, node: ast.stmt) -> None:
        code = self.code
        match node:
            case ast.Pass() | ast.Expr(ast.Constant()):
                pass
            case ast.Expr(value):
                self.value(value)
            case ast.Assign(targets, value):
                assigned = self.value(value)
                for target in targets:
                    self._assign(target, assigned)
            case ast.AnnAssign(target, _, value) if value:
                self._assign(target, self.value(value))
            case ast.AugAssign(ast.Name(name) as target, operator, value):
                self.set(name, binary(code, type(operator), self.value(target), self.value(value)))
            case ast.AugAssign(target, operator, value):
                place, tag = self._place(target)
                store(
                    code, place, binary(code, type(operator), load(code, place, tag), self.value(value)), tag
                )
            case ast.If(test, then, otherwise):
                yes, no, after = code.block(), code.block(), code.block()
                code.branch(self.truth(test), yes, no)
                self.run(then)
                code.jump(after, no)
                self.run(otherwise)
                code.jump(after)
            case ast.While(test):
                self._loop(node, lambda: self.truth(test), lambda: None, lambda: None)
            case ast.For():
                self._for(node)
            case ast.Continue() | ast.Break():
                code.jump(self._loops[-1][isinstance(node, ast.Break)], code.block())
            case ast.Return(value):
                self.set(RESULT, self.value(value) if value else Value(NOTHING, ()))
                code.jump(self.end, code.block())
            case _:
                raise Untranslatable(f"{type(node).__name__} is not translated")

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name("_"):
                pass
            case ast.Name(name):
                self.set(name, value)
            case ast.Tuple(targets):
                if isinstance(value.kind, Block):
                    values = [item(self.code, value, [integer(k)]) for k in range(len(targets))]
                else:
                    values = unpacked(self.code, value)
                for pair in zip(targets, values, strict=True):
                    self._assign(*pair)
            case _:
                place, tag = self._place(target)
                store(self.code, place, value, tag)

    def _place(self, target: ast.expr) -> tuple[Value, str]:
        match target:
            case ast.Subscript(owner, index):
                return view(self.code, self.value(owner), self.indices(index)), ""
            case ast.Attribute(owner, name):
                return field(self.code, self.value(owner), name), f".{name}"
        raise Untranslatable(f"{type(target).__name__} cannot be assigned to")

    def _for(self, node: ast.For) -> None:
        code, start, step, sequence = self.code, integer(0), integer(1), None
        if isinstance(node.iter, ast.Call) and self.outer(node.iter.func) is range:
            bounds = [self.value(argument) for argument in node.iter.args]
            if any(bound.kind not in (INT, BOOL) for bound in bounds):
                raise Untranslatable("a range is of integers. A name has one kind throughout its function")
            bounds = [convert(code, bound, INT) for bound in bounds]
            start, stop, step = (start, *bounds, step) if len(bounds) == 1 else (*bounds, step)[:3]
        else:
            stop = length(code, sequence := self.value(node.iter))
        counter = code.variable(INT)
        code.write(counter, start)

        def goes_on() -> Value:
            below, above = (compare(code, order, code.read(counter), stop) for order in (ast.Lt, ast.Gt))
            return select(code, compare(code, ast.Gt, step, integer(0)), below, above)

        def enter() -> None:
            index = code.read(counter)
            self._assign(node.target, index if sequence is None else item(code, sequence, [index]))

        self._loop(
            node, goes_on, enter, lambda: code.write(counter, binary(code, ast.Add, code.read(counter), step))
        )

    def _loop(
        self,
        node: ast.For | ast.While,
        goes_on: Callable[[], Value],
        enter: Callable[[], None],
        advance: Callable[[], None],
    ) -> None:
        code = self.code
        head, body, onward, exhausted, after = (code.block() for _ in range(5))
        code.jump(head)
        code.branch(goes_on(), body, exhausted)
        enter()
        self._loops.append((onward, after))
        self.run(node.body)
        self._loops.pop()
        code.jump(onward)
        advance()
        code.jump(head, exhausted)
        self.run(node.orelse)
        code.jump(after)
