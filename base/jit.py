"""Functions that run as machine code.

`@inner` marks a function that only compiled code calls, and `@entry` one that Python calls. Neither may
allocate: callers pass work arrays. An entry is compiled when it is first called, together with all that it calls,
and is cached under the text of the modules that it is made from.
"""

import ctypes
import json
import struct
import threading
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from . import cache as disk
from . import machine
from .compiler.arithmetic import convert
from .compiler.code import Code, Intrinsic
from .compiler.kinds import INT, NOTHING, Block, Group, Kind, Number, Untranslatable, Value
from .progress import announce, report
from .sources import fingerprint
from .version import version

Function = TypeVar("Function", bound=Callable[..., Any])

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p)  # its calls release the GIL
_WORDS = {bool: "q", int: "q", float: "d", complex: "dd"}  # in the notation of `struct`
_LOCK = threading.RLock()


def inner(function: Function) -> Function:
    vars(function)["is_compiled"] = True
    return function


def entry(function: Function) -> Function:
    versions: dict[Any, _Compiled] = {}

    @wraps(function)
    def run(*arguments: Any) -> Any:
        words: list[Any] = []
        copies: list[Any] = []
        layout = _flatten(arguments, words, copies)
        if layout not in versions:
            with _LOCK:
                versions[layout] = versions.get(layout) or _Compiled(function, _kind(layout))
        result = versions[layout](words)
        for array, copy in copies:
            if array.flags.writeable:
                array[...] = copy
        return result

    return cast(Function, inner(run))


class Packed:
    """An argument that is passed to an entry many times, and is taken apart only once. Its arrays are contiguous."""

    def __init__(self, value: Any) -> None:
        self.value, self.words, copies = value, list[Any](), list[Any]()
        self.layout = _flatten(value, self.words, copies)
        assert not copies


def intrinsic(write: Callable[..., Value]) -> Callable[..., Any]:
    """A function for compiled code alone, from one that writes its instructions."""
    return cast(Callable[..., Any], Intrinsic(write))


@intrinsic
def call(
    code: Code, address: Value, context: Value, table: Value, out: Value, count: Value, stride: Value
) -> Value:
    """Run a `Kernel` on the first `count` columns of a table whose rows, like out's, are `stride` apart."""
    if any(array.kind.strided for array in (context, table, out)):
        raise Untranslatable("a kernel takes contiguous arrays")
    kernel = code.let(f"inttoptr {convert(code, address, INT).typed} to ptr")
    arrays = [f"ptr {array.parts[0]}" for array in (context, table, out)]
    sizes = [convert(code, size, INT).typed for size in (count, stride)]
    code.do(f"call void {kernel}({', '.join(arrays + sizes)})")
    return Value(NOTHING, ())


class _Compiled:
    """An entry, for one set of kinds of its arguments."""

    def __init__(self, function: Callable[..., Any], arguments: Any) -> None:
        task, file = f"Compiling {function.__name__.strip('_')}", Path(function.__code__.co_filename)

        def watch(fraction: float) -> None:
            announce("Compiling the numerical core. This happens once and takes some seconds.")
            report(task, fraction)

        key = repr((version(), function.__qualname__, arguments, fingerprint(file)))
        if (stored := disk.fetch(key)) is None:
            from .compiler.program import translate

            report(task, 0)
            disk.store(key, stored := json.dumps(translate(function, arguments)).encode())
        source, results = json.loads(stored)
        self._engine, address = machine.load(source, "entry", watch)
        report(task, 1)
        self._function = _SIGNATURE(address)
        self._arguments, self._results = struct.Struct(_format(arguments)), struct.Struct(results)

    def __call__(self, words: list[Any]) -> Any:
        space = ctypes.create_string_buffer(self._results.size)
        self._function(self._arguments.pack(*words), space)
        results = self._results.unpack(space)
        return results if len(results) > 1 else results[0] if results else None


def _flatten(value: Any, words: list[Any], copies: list[Any]) -> Any:
    """Append a value's parts to `words`, and return its layout, which is quicker to make than its kind.

    An array that is not contiguous is passed as a copy, which is noted beside it in `copies`.
    """
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            copies.append((value, value := value.copy()))
        words += (machine.address_of(value), *value.shape)
        return value.dtype, value.ndim
    if isinstance(value, Packed):
        words += value.words
        return value.layout
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), tuple([_flatten(member, words, copies) for member in value])
    number = value.item() if isinstance(value, np.generic) else value
    words += (number.real, number.imag) if isinstance(number, complex) else (number,)
    return type(number)


def _kind(layout: Any) -> Kind:
    match layout:
        case (np.dtype() as dtype, ndim):
            return Block(dtype, ndim)
        case (fields, members):
            return Group(tuple(map(_kind, members)), fields)
    if layout not in _WORDS:
        raise Untranslatable(f"compiled code takes numbers, arrays and tuples, and no {layout.__name__}")
    return Number(layout)


def _format(kind: Kind) -> str:
    if isinstance(kind, Group):
        return "".join(map(_format, kind.members))
    return _WORDS[kind.base] if isinstance(kind, Number) else "Q" * len(kind.parts)
