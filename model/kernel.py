"""Compile formulas to machine code, for use from Python and from compiled steppers."""

import ctypes
import threading
from collections.abc import Mapping, Sequence
from functools import cache

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from . import cache as disk
from .codegen import write_kernel
from .definition import Array
from .graph import Node

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)
_LOCK = threading.Lock()


class Kernel:
    """Evaluates a list of formulas for many individuals. Compiled code calls `address` by `jit.call`."""

    def __init__(
        self, formulas: Sequence[Node], shared: Mapping[Node, int], rows: Sequence[Node], data: range
    ):
        self.size, self._row_count = len(formulas), len(rows)
        source = write_kernel(formulas, shared, {symbol: row for row, symbol in enumerate(rows)}, data)
        with _LOCK:
            self.address: int = _load(source)[1]
        self._function = _SIGNATURE(self.address)

    def __call__(self, context: Array, table: Array | None = None) -> Array:
        """The values, [formula, individual] for a table [row, individual], or [formula] for one individual."""
        columns = np.ascontiguousarray(np.zeros(0) if table is None else table, dtype=np.float64)
        if len(columns) < self._row_count:
            raise ValueError(f"the kernel reads {self._row_count} rows, and the table has {len(columns)}")
        count = columns[0].size if columns.ndim > 1 and len(columns) else 1
        out = np.empty((self.size, *columns.shape[1:]))
        self._function(context.ctypes.data, columns.ctypes.data, out.ctypes.data, count, count)
        return out


@cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor
        return llvm.get_host_cpu_name(), ""


@cache
def _load(source: str) -> tuple[object, int]:
    """The engine that owns the code, kept for the life of the process, and the code's address."""
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
    key = "\n".join([llvmlite.__version__, machine.triple, cpu, features, source])
    code = disk.fetch(key)
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    if code is None:
        builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
        builder.getModulePassManager().run(module, builder)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.set_object_cache(lambda _, compiled: disk.store(key, compiled), lambda _: code)
    engine.finalize_object()
    return engine, engine.get_function_address("kernel")
