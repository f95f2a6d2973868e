"""Numba, set up once for the whole package.

`@inner` marks a function that only compiled code calls, and `@entry` one that Python calls. Neither may
allocate: callers pass work arrays. That spares every call the reference counting of its arrays. Entries are
cached on disk, keyed by the text of the modules that they are made from.
"""

import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

import llvmlite
import numba
from llvmlite import ir
from llvmlite.binding import Linkage, parse_assembly
from numba.core import compiler, serialize
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from . import cache as disk
from .arrays import Array
from .exclusive import EXCLUSIVE
from .progress import announce
from .sources import fingerprint
from .version import version

Function = TypeVar("Function", bound=Callable[..., Any])

# No flag here lets LLVM assume that numbers are finite, so NaN can still be detected.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """An inner function, left as IR. Numba would optimise it and emit it again for every level of callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # All that Numba needs of it in memory is the place for the function's Python environment.
        whole: Any = self._final_module  # type: ignore[has-type]
        places = (str(variable) for variable in whole.global_variables if "NumbaEnv" in variable.name)
        self._final_module = parse_assembly("\n".join(places))
        super()._finalize_final_module()
        self._final_module = whole


class _Whole(JITCodeLibrary):  # type: ignore[misc]
    """An entry with all that it calls. As private functions, those lose the arguments that they do not use."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._optimize_final_module()


@contextmanager
def _enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for the user's own functions. Ours call machine code, and cannot run as Python."""
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


def _pipeline(library: type) -> type:
    class Pipeline(compiler.Compiler):  # type: ignore[misc]
        @_enabled()
        def __init__(self, *args: Any, **options: Any) -> None:
            super().__init__(*args, **options)  # Numba loads its own library here

        @_enabled()
        def compile_extra(self, function: Callable[..., Any]) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            with EXCLUSIVE:  # Numba changes the warning filters as it infers types
                return super().compile_extra(function)

    return Pipeline


@_enabled()
def inner(function: Function) -> Function:
    return cast(
        Function, numba.njit(**_OPTIONS, no_cpython_wrapper=True, pipeline_class=_pipeline(_Part))(function)
    )


@_enabled()
def entry(function: Function) -> Function:
    dispatcher = numba.njit(**_OPTIONS, nogil=True, pipeline_class=_pipeline(_Whole))(function)
    dispatcher._cache = _DiskCache(function)
    return cast(Function, dispatcher)


if TYPE_CHECKING:

    def call(address: int, context: Array, table: Array, out: Array, count: int, stride: int) -> None:
        """Run a `Kernel` on the first `count` columns of a table whose rows, like out's, are `stride` apart."""

else:

    @intrinsic
    def call(typing, address, context, table, out, count, stride):
        def generate(target, builder, signature, args):
            arrays = zip(signature.args[1:4], args[1:4], strict=True)
            pointers = [target.make_array(kind)(target, builder, value).data for kind, value in arrays]
            shape = ir.FunctionType(ir.VoidType(), [value.type for value in (*pointers, *args[4:])])
            builder.call(builder.inttoptr(args[0], shape.as_pointer()), [*pointers, *args[4:]])
            return target.get_dummy_value()

        return numba.void(numba.int64, context, table, out, numba.int64, numba.int64), generate


class _DiskCache(NullCache):  # type: ignore[misc]
    """Numba's own cache misses edits to a callee's file, trusts damaged files and fails on a full disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name, self._file = function.__qualname__, Path(function.__code__.co_filename)

    def load_overload(self, signature: Any, target: Any) -> Any:
        if (stored := disk.fetch(self._key(signature, target.codegen()))) is None:
            announce("Compiling the numerical core. This happens once and takes up to a minute.")
            return None
        return compiler.CompileResult._rebuild(target, *pickle.loads(stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            disk.store(self._key(signature, result.codegen), serialize.dumps(result._reduce()))

    def _key(self, signature: Any, codegen: Any) -> str:
        versions = (sys.version, version(), numba.__version__, llvmlite.__version__)
        settings = (codegen.magic_tuple(), numba.config.OPT, numba.config.BOUNDSCHECK)
        return repr((versions, settings, self._name, signature, fingerprint(self._file)))
