"""Translate an entry and all that it calls, each function once for each set of kinds of its arguments."""

import ast
import inspect
import textwrap
from typing import Any

from .arithmetic import convert, members
from .code import Code, Module
from .kinds import BOOL, FLOAT, INT, NOTHING, Group, Kind, Stored, Untranslatable, Value, group
from .memory import unpacked
from .statements import RESULT, Body

# In the notation of `struct`. Each part of a result takes a word.
_FORMATS = {BOOL: "?7x", INT: "q", FLOAT: "d"}
# Instructions. LLVM would merge every function that has one caller, and is slow to optimise the vast result.
_LONGEST_INLINED = 400


def translate(function: Any, arguments: Group) -> tuple[str, str]:
    """IR for `entry(arguments, results)`, which both point to words, and the format of the results."""
    program = _Program()
    code = Code(program.module)
    result = program.call(code, function, unpacked(code, Value(Stored(arguments), ("%arguments",))))
    results = members(result) if isinstance(result.kind, Group) else [result]
    if any(value.kind not in _FORMATS for value in results):
        raise Untranslatable(f"the entry {function.__name__} may return only real numbers")
    for k, value in enumerate(results):
        code.do(f"store {value.typed}, ptr " + code.let(f"getelementptr i64, ptr %results, i64 {k}"))
    code.do("ret void")
    program.module.add(f"define void @entry(ptr %arguments, ptr %results) nounwind {{\n{code.text()}\n}}")
    return "\n".join(program.module.lines), "".join(_FORMATS[value.kind] for value in results)


class _Program:
    def __init__(self) -> None:
        self.module = Module()
        self._defined: dict[tuple[Any, Kind], tuple[str, Kind]] = {}

    def call(self, code: Code, function: Any, arguments: list[Value]) -> Value:
        # An integer given for a float would cost a second copy of the function.
        hints = [function.__annotations__.get(name) for name in inspect.signature(function).parameters]
        pairs = zip(arguments, hints, strict=True)
        given = group(
            [convert(code, x, FLOAT) if hint is float and x.kind == INT else x for x, hint in pairs]
        )
        if (function, given.kind) not in self._defined:
            self._defined[function, given.kind] = self._define(function, given.kind)
        name, kind = self._defined[function, given.kind]
        result = code.let(f"call {_struct(kind)} {name}({given.typed})")
        parts = (code.let(f"extractvalue {_struct(kind)} {result}, {k}") for k in range(len(kind.parts)))
        return Value(kind, tuple(parts))

    def _define(self, function: Any, arguments: Group) -> tuple[str, Kind]:
        given = members(Value(arguments, tuple(f"%a{k}" for k in range(len(arguments.parts)))))
        body = self._settled(function, given)
        code = body.code
        code.jump(body.end)
        result = code.read(body.variables.get(RESULT, Value(NOTHING, ())))
        packed, whole = "zeroinitializer", _struct(result.kind)
        for k, (kind, part) in enumerate(zip(result.kind.parts, result.parts, strict=True)):
            packed = code.let(f"insertvalue {whole} {packed}, {kind} {part}, {k}")
        code.do(f"ret {whole} {packed}")
        name = f'@"{function.__name__}.{len(self._defined)}"'
        parameters = ", ".join(_parameter(value) for value in given if value.parts)
        text = code.text()
        marks = "nounwind noinline" if text.count("\n") > _LONGEST_INLINED else "nounwind"
        self.module.add(f"define internal {whole} {name}({parameters}) {marks} {{\n{text}\n}}")
        return name, result.kind

    def _settled(self, function: Any, given: list[Value]) -> Body:
        """The body, from the first pass that widens no name."""
        lines, first = inspect.getsourcelines(function)
        tree: Any = ast.increment_lineno(ast.parse(textwrap.dedent("".join(lines))), first - 1).body[0]
        kinds: dict[str, Kind] = {}
        while True:
            body = Body(Code(self.module), function, self.call, kinds)
            for name, value in zip(inspect.signature(function).parameters, given, strict=True):
                body.set(name, value)
            body.run(tree.body)
            if not body.widened:
                return body


def _struct(kind: Kind) -> str:
    return f"{{{', '.join(kind.parts)}}}"


def _parameter(value: Value) -> str:
    if isinstance(value.kind, Stored):  # so that LLVM may read its members ahead of a loop
        return f"ptr align 8 dereferenceable({8 * len(value.kind.group.parts)}) {value.only}"
    return value.typed
