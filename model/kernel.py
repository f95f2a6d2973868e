"""Compile formulas to machine code, for use from Python and from compiled steppers."""

import ctypes
import threading
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from llvmlite.binding.newpassmanagers import NewPassManager

from ..base import cache as disk
from ..numerics.work import CALL, spend
from .codegen import write_kernel
from .definition import Array
from .graph import Node

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)
_LOCK = threading.Lock()


class Kernel:
    """Evaluates a list of formulas for many individuals. Compiled code calls `address` by `jit.call`.

    The code is freed with the kernel. `System.kernel` makes kernels that last as long as their system.
    """

    def __init__(
        self, formulas: Sequence[Node], shared: Mapping[Node, int], rows: Sequence[Node], data: range
    ):
        self.size, self._row_count = len(formulas), len(rows)
        self._source = write_kernel(formulas, shared, {symbol: row for row, symbol in enumerate(rows)}, data)
        self._link()

    def _link(self) -> None:
        with _LOCK:
            self._engine, self.address = _load(self._source)
        self._function = _SIGNATURE(self.address)

    def __getstate__(self) -> tuple[int, int, str]:
        return self.size, self._row_count, self._source

    def __setstate__(self, state: tuple[int, int, str]) -> None:
        self.size, self._row_count, self._source = state
        self._link()

    def __call__(self, context: Array, table: Array | None = None) -> Array:
        """The values, [formula, individual] for a table [row, individual], or [formula] for one individual."""
        columns = np.ascontiguousarray(np.zeros(0) if table is None else table, dtype=np.float64)
        if len(columns) < self._row_count:
            raise ValueError(f"the kernel reads {self._row_count} rows, and the table has {len(columns)}")
        count = columns[0].size if columns.ndim > 1 and len(columns) else 1
        out = np.empty((self.size, *columns.shape[1:]))
        self._function(context.ctypes.data, columns.ctypes.data, out.ctypes.data, count, count)
        spend(CALL + count)
        return out


@lru_cache(maxsize=64)  # about 40 kB each: enough for a model that is loaded again and again
def _load(source: str) -> tuple[object, int]:
    """The engine that owns the code, and the code's address, which holds only while the engine lives."""
    key = "\n".join([llvmlite.__version__, llvm.get_process_triple(), *_host(), source])
    if (code := disk.fetch(key)) is None:
        disk.store(key, code := _compile(source))
    # An engine keeps its machine, and a machine that has compiled anything is 20 times as large.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, engine.get_function_address("kernel")


def _compile(source: str) -> bytes:
    machine = _new_machine()
    # The global context would keep every constant that it has seen.
    with llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
        passes = builder.getModulePassManager()
        passes.run(module, builder)
        # llvmlite never frees a pass manager, since its other base class hides this method.
        NewPassManager._dispose(passes)
        passes.detach()
        return bytes(machine.emit_object(module))


def _new_machine() -> Any:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


@cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor
        return llvm.get_host_cpu_name(), ""
