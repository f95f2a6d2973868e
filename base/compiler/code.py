"""The text of a module and of its functions, as it is written."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from .kinds import BOOL, COMPLEX, FLOAT, NOTHING, Block, Kind, Untranslatable, Value, group, integer


class Module:
    def __init__(self) -> None:
        self.lines: dict[str, None] = {}  # in order, and each once
        self._tables: dict[bytes, str] = {}
        self._tags: dict[str, int] = {}

    def add(self, text: str) -> None:
        self.lines[text] = None

    def constant(self, value: Any) -> Value:
        """A number, array or tuple of Python's, frozen into the code."""
        if isinstance(value, np.generic):
            value = value.item()
        match value:
            case None:
                return Value(NOTHING, ())
            case bool():
                return Value(BOOL, (str(value).lower(),))
            case int():
                return integer(int(value))
            case float():
                return Value(FLOAT, (literal(value),))
            case complex():
                return Value(COMPLEX, (literal(value.real), literal(value.imag)))
            case tuple():
                return group([self.constant(member) for member in value], getattr(value, "_fields", ()))
            case np.ndarray():
                data = value.tobytes()
                name = self._tables.setdefault(data, f"@table{len(self._tables)}")
                escaped = "".join(f"\\{byte:02x}" for byte in data)
                self.add(f'{name} = private constant [{len(data)} x i8] c"{escaped}", align 64')
                return Value(Block(value.dtype, value.ndim), (name, *map(str, value.shape)))
        raise Untranslatable(f"{value!r} is no number, array or tuple")

    def tag(self, name: str) -> str:
        """Marks a load or store. LLVM takes it that those with different names never touch the same memory."""
        number = self._tags.setdefault(name, 2 * len(self._tags))
        self.add(f'!{number} = !{{!"{name}", !{{!"memory"}}}}')
        self.add(f"!{number + 1} = !{{!{number}, !{number}, i64 0}}")
        return f"!tbaa !{number + 1}"


class Code:
    """The body of one function. Instructions go to the end of the basic block named `here`."""

    def __init__(self, module: Module) -> None:
        self.module, self.here = module, "start"
        self._numbers = count()
        self._slots: list[str] = []
        self._blocks: dict[str, list[str]] = {"start": []}

    def do(self, instruction: str) -> None:
        self._blocks[self.here].append(instruction)

    def let(self, instruction: str) -> str:
        """The register that holds the instruction's result."""
        register = f"%v{next(self._numbers)}"
        self.do(f"{register} = {instruction}")
        return register

    def call(self, name: str, result: str, *arguments: Value, flags: str = "") -> str:
        """Call a function of LLVM's or of the C library."""
        kinds = ", ".join(part for argument in arguments for part in argument.kind.parts)
        self.module.add(f"declare {result} @{name}({kinds}) nounwind willreturn memory(none)")
        return self.let(f"call {flags} {result} @{name}({group(list(arguments)).typed})")

    def block(self) -> str:
        label = f"b{next(self._numbers)}"
        self._blocks[label] = []
        return label

    def jump(self, target: str, then: str | None = None) -> None:
        """End this block, and go on writing in `then`, or else at the target."""
        self.do(f"br label %{target}")
        self.here = then or target

    def branch(self, condition: Value, yes: str, no: str) -> None:
        self.do(f"br {condition.typed}, label %{yes}, label %{no}")
        self.here = yes

    def variable(self, kind: Kind) -> Value:
        """A place for each part, which starts at zero. LLVM turns them into registers."""
        places = tuple(f"%v{next(self._numbers)}" for _ in kind.parts)
        for part, place in zip(kind.parts, places, strict=True):
            self._slots += [f"{place} = alloca {part}", f"store {part} zeroinitializer, ptr {place}"]
        return Value(kind, places)

    def read(self, variable: Value) -> Value:
        pairs = zip(variable.kind.parts, variable.parts, strict=True)
        return Value(variable.kind, tuple(self.let(f"load {part}, ptr {place}") for part, place in pairs))

    def write(self, variable: Value, value: Value) -> None:
        for kind, part, place in zip(variable.kind.parts, value.parts, variable.parts, strict=True):
            self.do(f"store {kind} {part}, ptr {place}")

    def text(self) -> str:
        blocks = (f"{label}:\n" + "\n".join(lines) for label, lines in self._blocks.items())
        return "\n".join([*self._slots, "br label %start", *blocks])


@dataclass(frozen=True)
class Intrinsic:
    """A function that writes its own instructions: it is given the `Code` and the values of its arguments."""

    write: Callable[..., Value]


def literal(value: float) -> str:
    return "0x" + struct.pack(">d", value).hex()
